//! Content earns trust: a session is served from the cache only once the origin has been seen to
//! send the stored bytes, to this session or to another that asked in the same manner.
//!
//! Until then its viewer is fed by the origin, and the fill compares. After that, the few packets
//! that the origin sends before it is stopped are still compared, at each session's first play.

use super::{Context, Delivery};
use crate::cache::{Freshness, Record, Segment, SplicePointId, Timeline};
use crate::engine::fill::FillStart;
use crate::engine::title::{Demand, Opening, Standing, Viewer};
use crate::engine::{PlayPlan, TrackSpec, lead_track, uncertainty};
use crate::wire::Micros;
use crate::wire::codec::{Codec, Cutter};
use crate::wire::rtp::Media;

/// A smaller unit, such as a parameter set or a picture that has not changed, may be the same anywhere.
const MIN_TELLING_LEN: usize = 64;
/// An origin that has sent no report in this time sends none (RFC 3550 §6.2).
const REPORT_PATIENCE: Micros = Micros::secs(6);

/// Whether the cache may serve this session without another look at the origin's content.
pub fn is_earned<D: Demand>(cx: &Context<'_>, delivery: &Delivery<'_, D>) -> bool {
    let trust = &delivery.title(cx).trust;
    match delivery.upstream.standing {
        Standing::Author | Standing::Agreed => true,
        Standing::Newcomer => delivery.upstream.manner.is_none_or(|manner| trust.covers(manner)),
        Standing::Altered => false,
    }
}

/// Whether the title's first play has yet to bring a sender report. Until it has, the box knows
/// neither the origin's clock nor whether its RTCP holds more than the cache could repeat.
pub fn awaits_report<D: Demand>(cx: &Context<'_>, delivery: &Delivery<'_, D>) -> bool {
    delivery.title(cx).trust.awaits_report
}

/// Whether a viewer whose fill has come to cached media may be served from there on.
pub fn allows_move(cx: &Context<'_>, delivery: &Delivery<'_, Viewer>) -> bool {
    let upstream = &*delivery.upstream;
    let Some(fill) = upstream.fill() else { return false };
    let title = delivery.title(cx);
    let is_as_good_as_agreed =
        !fill.only_compares && (fill.has_matched() || is_earned(cx, delivery));
    let is_same_content = fill.has_agreed()
        || is_as_good_as_agreed && (delivery.is_fresh(cx) || delivery.is_live(cx));

    // Where the viewer would resume, or another take over, depends on whether the title is live. Only
    // a later play from its start shows that it is not.
    let is_later_play = upstream.standing == Standing::Agreed
        && upstream.came_after_first_gop
        && !upstream.has_fetched
        && upstream.seeks.last_seek.is_some_and(|seek| seek.is_first_from_start());
    let is_undecided = match title.freshness() {
        Freshness::Provisional => title.identity.duration.is_none() && !is_later_play,
        Freshness::Retired => true,
        Freshness::Live | Freshness::Checked(_) => false,
    };
    is_same_content && !is_undecided && !awaits_report(cx, delivery)
}

/// A fill is about to begin. If it lays the title's foundation, no earlier agreement counts.
pub fn note_fill<D: Demand>(
    cx: &mut Context<'_>,
    delivery: &mut Delivery<'_, D>,
    start: FillStart,
) {
    if delivery.upstream.standing == Standing::Altered {
        return;
    }
    let title = delivery.title(cx);
    let is_empty = title.segment_count() == 0;
    let lead = delivery.tracks()[lead_track(delivery.tracks())];
    let (is_foundation, is_alone) = if delivery.is_live(cx) {
        let is_alone = delivery.sharing().other_leaders(delivery.upstream.id, cx.now).count() == 0;
        (is_alone, is_alone)
    } else if delivery.is_archive() {
        (is_empty, is_empty)
    } else {
        let lacks_start = title.after(lead.number, SplicePointId::START).is_none();
        let is_foundation = start == FillStart::Start && lacks_start;
        (is_foundation, is_foundation && !has_exact_segment(cx, delivery))
    };
    if is_foundation && !is_earned(cx, delivery) {
        delivery.upstream.has_laid_start = true;
        cx.cache.trust_mut(delivery.title_id()).withdraw();
        if is_alone {
            delivery.upstream.standing = Standing::Author;
        }
    }
    if is_empty && delivery.upstream.manner.is_some() && lead.codec != Codec::Bare {
        cx.cache.trust_mut(delivery.title_id()).awaits_report = true;
    }
}

/// Whether a viewer could enter the cached title anywhere.
fn has_exact_segment<D: Demand>(cx: &Context<'_>, delivery: &Delivery<'_, D>) -> bool {
    let ids = delivery.title(cx).starting_in(-Micros::FOREVER, Micros::FOREVER);
    ids.filter_map(|id| cx.cache.segment(id)).any(|each| each.meta.from.timeline == Timeline::EXACT)
}

/// The fill has started a segment.
pub fn note_segment<D: Demand>(cx: &mut Context<'_>, delivery: &Delivery<'_, D>) {
    // A live stream is entered at its newest key frame, which may now be this stranger's.
    if delivery.is_live(cx) && !is_earned(cx, delivery) {
        cx.cache.trust_mut(delivery.title_id()).withdraw();
    }
    if delivery.upstream.fill().is_some_and(|fill| fill.distance(0) >= REPORT_PATIENCE) {
        stop_awaiting_report(cx, delivery);
    }
}

/// The origin has sent a report, or has shown that it sends none.
pub fn stop_awaiting_report<D: Demand>(cx: &mut Context<'_>, delivery: &Delivery<'_, D>) {
    cx.cache.trust_mut(delivery.title_id()).awaits_report = false;
}

/// The session has sent what the cache has, so any other that asks in the same manner should too.
pub fn note_agreement<D: Demand>(cx: &mut Context<'_>, delivery: &mut Delivery<'_, D>) {
    let is_live = delivery.is_live(cx);
    let is_archive = delivery.is_archive();
    let upstream = &mut *delivery.upstream;
    // Media that was stored after a seek, and never joined up, may be another version of the title.
    // That is so of all of an archive, whose every entry is therefore checked.
    let is_at_entry =
        is_live || is_archive || upstream.fill().is_some_and(|fill| fill.is_exact(cx.cache));
    // A live stream may pose as a recording, and start two viewers on the same key frame. And a
    // session that has stored the title's start agrees only with itself when it goes back there.
    let is_another_play = is_live || upstream.came_after_first_gop && !upstream.has_laid_start;
    let manner = match upstream.standing {
        Standing::Author => return,
        Standing::Altered => None,
        Standing::Newcomer | Standing::Agreed => upstream.manner,
    };
    upstream.standing = if is_at_entry { Standing::Agreed } else { Standing::Newcomer };
    if let (Some(manner), true) = (manner, is_at_entry && is_another_play) {
        cx.cache.trust_mut(delivery.title_id()).extend_to(manner);
    }
}

/// A request has been planned. If the cache is to serve it on trust alone, what the origin sends
/// for it will be compared.
pub fn expect_opening(delivery: &mut Delivery<'_, Viewer>) {
    delivery.demand.opening = None;
    let Some(pending) = &delivery.demand.pending else { return };
    let (PlayPlan::FromCache { from, .. }, Some(playout), None) =
        (pending.plan, &pending.playout, &pending.handover)
    else {
        return;
    };
    let upstream = &*delivery.upstream;
    let lead = lead_track(delivery.tracks());
    let is_bare = delivery.tracks()[lead].codec == Codec::Bare;
    let is_first_play = upstream.position.is_none();
    if !is_first_play || upstream.manner.is_none() || is_bare || delivery.is_archive() {
        return;
    }
    let position = from.unwrap_or(playout.position());
    // After a seek, origins differ from play to play in where they start the other tracks.
    let unchecked =
        if position == Micros::ZERO { (0..delivery.tracks().len()).collect() } else { vec![lead] };
    delivery.demand.opening = Some(Opening { position, unchecked });
}

/// Whether the origin is starting where the viewer will, and its picture has yet to be compared.
pub fn awaits_opening(cx: &Context<'_>, delivery: &Delivery<'_, Viewer>) -> bool {
    let lead = lead_track(delivery.tracks());
    let viewer = &*delivery.demand;
    let is_unmoved = viewer
        .pending
        .as_ref()
        .is_some_and(|pending| matches!(pending.plan, PlayPlan::FromCache { from: None, .. }));
    is_unmoved
        && !delivery.is_live(cx)
        && viewer.opening.as_ref().is_some_and(|opening| opening.unchecked.contains(&lead))
}

/// Compares one of the origin's first packets with the cache, and withdraws the title's trust if
/// the cache lacks it. That is no proof of other content, so the next fill has the last word.
pub fn check_opening(
    cx: &mut Context<'_>,
    delivery: &mut Delivery<'_, Viewer>,
    track: usize,
    media: &Media<'_>,
) {
    let Some(opening) = &delivery.demand.opening else { return };
    // A live origin is ahead of the cache.
    if !opening.unchecked.contains(&track) || delivery.is_live(cx) {
        return;
    }
    let spec = delivery.tracks()[track];
    let Some(&hash) = telling_hashes(spec.codec, media).first() else { return };

    if is_cached_near(cx, delivery, spec, opening.position, hash) == Some(false) {
        log::debug!("{}: the origin's first packets are not the cached ones", delivery.name());
        cx.cache.trust_mut(delivery.title_id()).withdraw();
        delivery.demand.opening = None;
    } else if let Some(opening) = &mut delivery.demand.opening {
        opening.unchecked.retain(|&other| other != track);
    }
}

/// The hashes of a packet's units that are large enough to recognise the content by.
pub fn telling_hashes(codec: Codec, media: &Media<'_>) -> Vec<u64> {
    let mut units = Vec::new();
    Cutter::midway(codec).cut(media, &mut units);
    units.iter().filter(|unit| unit.len >= MIN_TELLING_LEN).filter_map(|unit| unit.hash).collect()
}

/// Whether a segment is in RAM, and has a unit with this hash.
pub fn has_unit(segment: &Segment, codec: Codec, hash: u64) -> bool {
    is_among(segment.bytes().unwrap_or_default(), codec, hash)
}

fn is_among(mut records: &[u8], codec: Codec, hash: u64) -> bool {
    let mut cutter = Cutter::midway(codec);
    let mut units = Vec::new();
    while let Some(record) = Record::pop(&mut records) {
        cutter.cut(&record.media, &mut units);
        if units.iter().any(|unit| unit.hash == Some(hash)) {
            return true;
        }
    }
    false
}

/// Whether a unit is cached near `position`. That is not known unless the segment there is in RAM.
fn is_cached_near(
    cx: &Context<'_>,
    delivery: &Delivery<'_, Viewer>,
    spec: TrackSpec,
    position: Micros,
    hash: u64,
) -> Option<bool> {
    let title = delivery.title(cx);
    let reach = uncertainty(title, delivery.tracks());
    let ids = title.starting_in(position - reach, position + reach);
    let mut segments: Vec<_> = ids.filter_map(|id| cx.cache.segment(id)).collect();
    segments.retain(|segment| segment.meta.track == spec.number);
    segments.sort_by_key(|segment| (segment.meta.from.position - position).abs());

    if segments.iter().any(|segment| has_unit(segment, spec.codec, hash)) {
        return Some(true);
    }
    if segments.first()?.bytes().is_some() {
        return Some(false);
    }
    // A play from the title's start may have had only the first block read.
    let start = title.after(spec.number, SplicePointId::START).filter(|_| position == Micros::ZERO);
    Some(is_among(cx.cache.first_block(start?)?.records()?, spec.codec, hash))
}
