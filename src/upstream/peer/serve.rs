//! The serving side: this box's answers to siblings that fetch from it.

use super::message::{Confirmation, Manifest, ManifestEntry, Order, Query, Route, SegmentFile};
use crate::cache::disk::{FileName, SegmentHeader};
use crate::cache::{Freshness, Layers, Segment, SegmentHold, Title, TitleKey};
use crate::clock::Instant;
use crate::cluster::Watermark;
use crate::engine::Engine;
use crate::wire::Micros;

const MAX_ENTRIES: usize = 256;
/// No segment of a steady track is longer than this.
const SEGMENT_SPAN: Micros = Micros::secs(5);
/// The age that is given for a check that lies in the future, and so was made under another clock.
const VERY_OLD: Micros = Micros::secs(1 << 30);

#[derive(Debug)]
pub enum Answer {
    Ready(Vec<u8>),
    /// The segment or its title's table is coming from the disk. Keep any hold, and ask again.
    Soon(Option<SegmentHold>),
    NotFound,
}

/// Answers a request for a manifest or a segment, or takes a confirmation. Preloads are not the
/// engine's to answer for.
pub fn answer(engine: &mut Engine, now: Instant, route: Route, body: &[u8]) -> Answer {
    let answer = match route {
        Route::Manifest => serde_json::from_slice(body).map(|query: Query| {
            without_table(engine, &query.key).unwrap_or_else(|| {
                manifest(engine, now, &query)
                    .map_or(Answer::NotFound, |manifest| Answer::Ready(manifest.encode()))
            })
        }),
        Route::Segment => serde_json::from_slice(body).map(|order: Order| {
            without_table(engine, &order.key).unwrap_or_else(|| segment(engine, order))
        }),
        Route::Confirm => serde_json::from_slice(body).map(|confirmation| {
            confirm(engine, now, confirmation);
            Answer::Ready(Vec::new())
        }),
        Route::Preload | Route::Progress | Route::Cancel => Ok(Answer::NotFound),
    };
    answer.unwrap_or(Answer::NotFound)
}

/// The answer for a title whose table is not loaded, which is asked for.
fn without_table(engine: &mut Engine, key: &TitleKey) -> Option<Answer> {
    let id = engine.cache.id_of(key)?;
    if engine.cache.request_table(id) {
        return None;
    }
    Some(if engine.cache.is_table_coming(id) { Answer::Soon(None) } else { Answer::NotFound })
}

/// Returns `None` if there is nothing that a sibling may have.
fn manifest(engine: &mut Engine, now: Instant, query: &Query) -> Option<Manifest> {
    let id = engine.cache.id_of(&query.key)?;
    if engine.directory.own.is_none() || engine.cache.purge_log().state().applied < query.purges {
        log::debug!("a sibling is refused a title, because this box may have missed a purge");
        return None;
    }
    let Freshness::Checked(checked) = engine.cache.title(id).freshness() else { return None };
    let unix_now = engine.calendar.unix_at(now);
    if query.is_play {
        engine.cache.count_play(id, unix_now);
    }

    let title = engine.cache.title(id);
    let run = title.generation() ^ engine.calendar.unix.0 as u64;
    let mark = Watermark { run, revision: title.revision() };
    let until = Micros(query.until);
    let earliest = match query.since {
        Some(_) => Micros(query.from),
        None => Micros(query.from) - title.gop() - SEGMENT_SPAN,
    };
    let entries: Vec<_> = title
        .starting_in(earliest, until)
        .filter_map(|id| engine.cache.segment(id))
        .filter(|segment| is_wanted(query, title, mark, segment))
        .take(MAX_ENTRIES)
        .map(|segment| entry(title, segment))
        .collect();
    let wants_the_rest = query.since.is_none() && until >= Micros::FOREVER / 2;
    Some(Manifest {
        identity: title.identity.clone(),
        generation: title.generation(),
        age: if checked <= unix_now { unix_now - checked } else { VERY_OLD },
        notes: title.notes().into(),
        mark,
        is_complete: wants_the_rest && engine.cache.index().coverage(title).complete,
        is_cut: entries.len() == MAX_ENTRIES,
        entries,
    })
}

fn is_wanted(query: &Query, title: &Title, mark: Watermark, segment: &Segment) -> bool {
    let meta = &segment.meta;
    let is_on_track = query.tracks.is_empty() || query.tracks.contains(&meta.track);
    if !is_on_track || meta.layers == Layers::Thinned {
        return false;
    }
    match query.since {
        // A viewer starts at the key frame before its target.
        None => meta.to.position >= Micros(query.from) - title.gop(),
        Some(since) => {
            // A revision from another run or another generation says nothing about this one.
            let revision = if since.run == mark.run { since.revision } else { 0 };
            segment.is_newer_than(revision) && !segment.is_open()
        }
    }
}

fn entry(title: &Title, segment: &Segment) -> ManifestEntry {
    let name = FileName { generation: title.generation(), serial: segment.serial() };
    let header = SegmentHeader { name, meta: segment.meta, len: segment.stored_len(), body_crc: 0 };
    ManifestEntry { header, is_open: segment.is_open() }
}

fn segment(engine: &mut Engine, order: Order) -> Answer {
    let cache = &engine.cache;
    let Some(title) = cache.find(&order.key) else { return Answer::NotFound };
    let position = Micros(order.position);
    let found = title
        .starting_in(position, position + Micros(1))
        .filter_map(|id| Some((id, cache.segment(id)?)))
        .find(|(_, segment)| segment.serial() == order.serial);
    let Some((id, segment)) = found else { return Answer::NotFound };

    let records = match segment.bytes() {
        Some(records) => records,
        None if segment.stored_len() == 0 => &[],
        // Our own viewers have the first call on the RAM.
        None if !cache.ram().can_hold(segment.stored_len() as u64) => return Answer::NotFound,
        None => {
            let hold = engine.cache.hold(id);
            engine.cache.promote(&hold);
            return Answer::Soon(Some(hold));
        }
    };
    let name = FileName { generation: title.generation(), serial: order.serial };
    let header = SegmentHeader::describing(name, segment.meta, records);
    engine.metrics.lent_bytes.inc_by(records.len() as u64);
    Answer::Ready(SegmentFile { is_open: segment.is_open(), header, records }.encode())
}

/// A sibling has compared our copy with the origin's.
fn confirm(engine: &mut Engine, now: Instant, confirmation: Confirmation) {
    let Some(id) = engine.cache.id_of(&confirmation.key) else { return };
    let title = engine.cache.title(id);
    if title.generation() == confirmation.generation && !engine.is_fresh(title, now) {
        log::debug!("a sibling has confirmed {} with its origin", title.identity.name);
        let checked = engine.calendar.unix_at(now) - Micros(confirmation.age.max(0));
        engine.cache.confirm(id, checked);
    }
}
