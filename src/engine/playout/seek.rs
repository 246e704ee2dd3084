//! Finds where each track starts when a viewer seeks in the cache.

use super::cursor::{Cursor, SAME_FRAME, Seek};
use crate::cache::{
    Cache, Kind, Record, SegmentMeta, SplicePoint, SplicePointId, Timeline, TitleId,
};
use crate::engine::{TrackSpec, lead_track};
use crate::wire::Micros;
use crate::wire::codec::Codec;

/// How many segments to look back through, which is enough for a long GOP in small segments.
const MAX_SEGMENTS: usize = 1024;
/// Parameter sets come within this many packets of a key frame's first.
const MAX_PREAMBLE: usize = 4;
/// Positions within a bare stream's datagram are estimates, which lie up to this far after its own.
const LONGEST_DATAGRAM: Micros = Micros::millis(100);

/// Which key frame a viewer is to start at.
#[derive(Clone, Copy, Debug)]
pub(in crate::engine) enum KeyFrame {
    /// The last at or before this position, going by exact positions alone.
    Before(Micros),
    /// The same, but going by an origin's word too. The caller must check that it is the right one.
    Near(Micros),
    Newest,
}

/// A cursor for each track at a key frame, and none for a track that is silent. Returns `None` unless
/// the cache has every other track there.
pub(super) fn cursors(
    cache: &Cache,
    title: TitleId,
    specs: &[TrackSpec],
    wanted: KeyFrame,
) -> Option<Vec<Option<Cursor>>> {
    let lead = lead_track(specs);
    let (key_frame, position) = find_key_frame(cache, title, specs[lead], wanted)?;
    let mut cursors = Vec::new();
    for (index, spec) in specs.iter().enumerate() {
        if is_silent(cache, title, specs, index) {
            cursors.push(None);
            continue;
        }
        let from = if index == lead {
            key_frame
        } else {
            find_segment(cache, title, spec.number, key_frame.timeline, position)?
        };
        let is_picture = index == lead && spec.codec != Codec::Audio;
        let seek = if is_picture { Seek::KeyFrame(position) } else { Seek::Within(position) };
        cursors.push(Some(Cursor::seeking(spec.clock, from, seek)));
    }
    Some(cursors)
}

/// Whether a track is of metadata that goes with another, and has said nothing in all that is cached.
pub(super) fn is_silent(cache: &Cache, title: TitleId, specs: &[TrackSpec], index: usize) -> bool {
    let spec = specs[index];
    spec.codec == Codec::Metadata
        && index != lead_track(specs)
        && !cache.title(title).has_track(spec.number)
}

/// Whether a viewer who starts at a splice point gets what the origin sends to make a start possible.
pub(super) fn has_parameter_sets(
    cache: &Cache,
    title: TitleId,
    spec: TrackSpec,
    splice_point: SplicePointId,
) -> bool {
    if splice_point == SplicePointId::START {
        return true;
    }
    let segment = cache.after(title, spec.number, splice_point).map(|(_, segment)| segment);
    let mut records = segment.and_then(|segment| segment.bytes()).unwrap_or_default();
    let first = std::iter::from_fn(|| Record::pop(&mut records));
    let first: Vec<_> = first.take(MAX_PREAMBLE * 2).collect();
    let has_sets = |record: &Record<'_>| spec.codec.carries_parameter_sets(record.media.payload());
    // A live origin may send the sets when a play starts, in the middle of a group of pictures.
    first.iter().take(MAX_PREAMBLE).any(has_sets)
        && first.iter().any(|record| spec.codec.starts_key_frame(record.media.payload()))
}

/// The position of the last key frame that starts at or before a splice point, on the same timeline.
pub(super) fn last_key_frame(
    cache: &Cache,
    title: TitleId,
    lead: TrackSpec,
    passed: SplicePoint,
) -> Option<Micros> {
    if !lead.codec.shows_key_frames() {
        return None;
    }
    let mut meta = &cache.after(title, lead.number, passed.id)?.1.meta;
    let mut earlier = segments_before(cache, title, lead.number, passed.position);
    while meta.kind != (Kind::Media { random_access: true }) {
        meta = earlier.find(|before| before.to.id == meta.from.id)?;
    }
    (meta.from.timeline == passed.timeline).then(|| first_packet(meta))
}

/// The splice point before the lead track's key frame, and the key frame's position.
fn find_key_frame(
    cache: &Cache,
    title: TitleId,
    lead: TrackSpec,
    wanted: KeyFrame,
) -> Option<(SplicePoint, Micros)> {
    let target = match wanted {
        KeyFrame::Before(target) | KeyFrame::Near(target) => Some(target),
        KeyFrame::Newest => None,
    };
    if lead.codec.is_opaque() {
        return None;
    }
    let until = target.map_or(Micros::FOREVER, |target| target + SAME_FRAME);
    let must_be_exact = matches!(wanted, KeyFrame::Before(_));
    let latest_start = match lead.codec {
        Codec::Bare if target.is_some() => until + LONGEST_DATAGRAM,
        _ => until,
    };
    let mut earlier = segments_before(cache, title, lead.number, latest_start).filter(|meta| {
        first_packet(meta) <= until && (!must_be_exact || meta.from.timeline == Timeline::EXACT)
    });
    let mut meta = earlier.next()?;
    if let Some(target) = target {
        let known_until = match cache.after(title, lead.number, meta.to.id) {
            Some((_, next)) if matches!(next.meta.kind, Kind::End(_)) => Micros::FOREVER,
            Some((_, next)) => meta.to.position + next.meta.lead_in,
            None => meta.to.position,
        };
        // A later key frame might lie in what is missing.
        if known_until < target {
            return None;
        }
        if lead.codec == Codec::Audio {
            return Some((meta.from, target));
        }
    }
    while meta.from.id != SplicePointId::START {
        if meta.kind == (Kind::Media { random_access: true }) {
            let stub_end = end_of_stub(cache, title, lead, meta);
            return Some((stub_end.unwrap_or(meta.from), first_packet(meta)));
        }
        // A live viewer steps over a loss since the key frame, as the others have.
        meta = earlier.find(|before| before.to.id == meta.from.id || target.is_none())?;
    }
    Some((meta.from, Micros::ZERO))
}

/// A bare stream's key frame is marked on a whole datagram, and a splice can divide that before the
/// key frame. Returns the end of the segment if it is only the first part of such a datagram.
fn end_of_stub(
    cache: &Cache,
    title: TitleId,
    lead: TrackSpec,
    meta: &SegmentMeta,
) -> Option<SplicePoint> {
    let (_, next) = cache.after(title, lead.number, meta.to.id)?;
    let is_stub = lead.codec == Codec::Bare
        && meta.to.position - first_packet(meta) < LONGEST_DATAGRAM
        && next.meta.kind == Kind::Media { random_access: true };
    is_stub.then_some(meta.to)
}

/// The splice point before the track's segment that is playing at `position`.
fn find_segment(
    cache: &Cache,
    title: TitleId,
    track: u8,
    timeline: Timeline,
    position: Micros,
) -> Option<SplicePoint> {
    let meta = segments_before(cache, title, track, position + Micros(1)).find(|meta| {
        let has_begun =
            first_packet(meta) <= position + SAME_FRAME || meta.from.id == SplicePointId::START;
        meta.from.timeline == timeline && has_begun
    })?;
    let is_growing =
        cache.after(title, track, meta.from.id).is_some_and(|(_, segment)| segment.is_open());
    let goes_on = is_growing || cache.after(title, track, meta.to.id).is_some();
    (meta.to.position >= position || goes_on).then_some(meta.from)
}

pub(super) fn first_packet(meta: &SegmentMeta) -> Micros {
    meta.from.position + meta.lead_in
}

/// The track's segments that start before `until`, the last first.
fn segments_before(
    cache: &Cache,
    title: TitleId,
    track: u8,
    until: Micros,
) -> impl Iterator<Item = &SegmentMeta> {
    let ids = cache.title(title).starting_in(-Micros::FOREVER, until).rev().take(MAX_SEGMENTS);
    ids.filter_map(|id| Some(&cache.segment(id)?.meta)).filter(move |meta| meta.track == track)
}
