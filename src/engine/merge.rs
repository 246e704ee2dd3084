//! Finds where a sibling's segment goes in our own chain of segments.
//!
//! Copies of one fill share the ids of their splice points. Those of two fills are matched by
//! content, just as an origin's packets are. What joins nothing leaves a gap that the origin closes.

use super::fill::{WOBBLE, recognise};
use crate::cache::{
    Cache, Kind, Segment, SegmentId, SegmentMeta, SplicePoint, SplicePointId, TitleId,
};
use crate::wire::Micros;

/// The tracks' codecs are not known here, so this allows for the longest GOP of an unknown one.
const LEAST_UNCERTAINTY: Micros = Micros::millis(7_500);
/// A segment that is still being filled is fetched again once it has grown by this much.
const WORTH_REFETCHING: Micros = Micros::millis(500);
const MAX_REPLACED: usize = 64;

/// How a sibling's segment is to be added to the cache.
#[derive(Debug)]
pub(crate) struct Merge {
    /// The segment's metadata, with our ids for its splice points.
    pub meta: SegmentMeta,
    /// A dead end of ours, which the segment contains and goes beyond.
    pub replaced: Vec<SegmentId>,
}

/// We have a segment between the same two splice points, and its content is different.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Conflict;

/// Returns `None` if the segment would add nothing.
pub(crate) fn fit(
    cache: &Cache,
    title: TitleId,
    mut meta: SegmentMeta,
    is_open: bool,
) -> Result<Option<Merge>, Conflict> {
    let track = meta.track;
    let uncertainty = LEAST_UNCERTAINTY.max(cache.title(title).gop() + Micros::millis(1_500));
    let near: Vec<_> = cache
        .title(title)
        .starting_in(meta.from.position - uncertainty * 2, meta.to.position + uncertainty)
        .filter_map(|id| cache.segment(id))
        .filter(|segment| segment.meta.track == track)
        .collect();
    let our_id = |point: &SplicePoint, other_than| {
        if is_known_by_id(&near, point.id) {
            Some(point.id)
        } else {
            recognise(cache, (title, track), point, other_than, uncertainty)
        }
    };

    let from = our_id(&meta.from, None);
    if let Some(from) = from {
        meta.from.id = from;
    }
    if !is_open
        && matches!(meta.kind, Kind::Media { .. })
        && let Some(to) = our_id(&meta.to, from)
    {
        meta.to.id = to;
    }

    let replaced = match cache.after(title, track, meta.from.id) {
        None if from.is_none() && is_covered(&near, &meta) => None,
        None => Some(Vec::new()),
        Some((_, own)) if own.meta.to.id != meta.to.id => dead_end(cache, title, &meta, is_open),
        Some((_, own)) if own.meta.digest == meta.digest => None,
        Some(_) => return Err(Conflict),
    };
    if meta.from.id == meta.to.id || meta.to.id == SplicePointId::START {
        // The chain would run in a circle.
        return Ok(None);
    }
    Ok(replaced.map(|replaced| Merge { meta, replaced }))
}

fn is_known_by_id(near: &[&Segment], id: SplicePointId) -> bool {
    id == SplicePointId::START
        || near.iter().any(|segment| segment.meta.from.id == id || segment.meta.to.id == id)
}

/// Whether one chain of ours already spans the time that the segment does.
fn is_covered(near: &[&Segment], meta: &SegmentMeta) -> bool {
    let ours = || near.iter().map(|segment| &segment.meta);
    let mut starts =
        ours().filter(|own| (own.from.position..own.to.position).contains(&meta.from.position));
    starts.any(|start| {
        let next = |own: &&SegmentMeta| ours().find(|next| next.from.id == own.to.id);
        let mut chain = std::iter::successors(Some(start), next).take(near.len());
        chain.any(|own| {
            own.to.position >= meta.to.position + WOBBLE || matches!(own.kind, Kind::End(_))
        })
    })
}

/// Returns our segments from the same splice point on, if they lead nowhere, hold no more than the
/// sibling's one does, and are not in use.
fn dead_end(
    cache: &Cache,
    title: TitleId,
    meta: &SegmentMeta,
    is_open: bool,
) -> Option<Vec<SegmentId>> {
    let mut ids = Vec::new();
    let mut units = 0u32;
    let mut sent = Micros::ZERO;
    let mut point = meta.from.id;
    while let Some((id, own)) = cache.after(title, meta.track, point) {
        point = own.meta.to.id;
        sent += own.meta.sent;
        units = units.saturating_add(own.meta.digest.units);
        let is_in_use = own.is_open() || own.is_held();
        let is_end = matches!(own.meta.kind, Kind::End(_));
        if is_in_use || is_end || units > meta.digest.units || ids.len() == MAX_REPLACED {
            return None;
        }
        ids.push(id);
    }
    if is_open && meta.sent < sent + WORTH_REFETCHING {
        return None;
    }
    Some(ids)
}
