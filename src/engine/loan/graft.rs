//! Where a sibling's segment goes in our own chain.
//!
//! Copies of one fill share the names of their splice points. Those of two fills are matched by content,
//! just as an origin's packets are. What joins nothing is a gap that the origin closes.

use super::Objection;
use crate::cache::{
    Cache, Kind, Segment, SegmentId, SegmentMeta, SplicePoint, SplicePointId, TitleId,
};
use crate::engine::fill::{WOBBLE, recognise};
use crate::wire::Micros;

/// The tracks' codecs are not known here, so this allows for the longest GOP of an unknown one.
const LEAST_UNCERTAINTY: Micros = Micros::millis(7_500);
/// A segment that is still being filled is fetched again once it has grown by this much.
const WORTH_REFETCHING: Micros = Micros::millis(500);
const MAX_REPLACED: usize = 64;

#[derive(Debug)]
pub(super) struct Graft {
    /// With our names for its splice points.
    pub meta: SegmentMeta,
    /// A dead end of ours, which it has and goes beyond.
    pub replaced: Vec<SegmentId>,
}

/// `None` if the segment would add nothing.
pub(super) fn fit(
    cache: &Cache,
    title: TitleId,
    mut meta: SegmentMeta,
    is_open: bool,
) -> Result<Option<Graft>, Objection> {
    let uncertainty = LEAST_UNCERTAINTY.max(cache.title(title).gop() + Micros::millis(1_500));
    let near = cache
        .title(title)
        .starting_in(meta.from.position - uncertainty * 2, meta.to.position + uncertainty);
    let near = near.filter_map(|id| cache.segment(id));
    let near: Vec<_> = near.filter(|segment| segment.meta.track == meta.track).collect();
    let ours = |splice_point: &SplicePoint, not| {
        let by_content = || recognise(cache, (title, meta.track), splice_point, not, uncertainty);
        by_name(&near, splice_point).or_else(by_content)
    };
    let from = ours(&meta.from, None);
    let to = ours(&meta.to, from).filter(|_| !is_open && matches!(meta.kind, Kind::Media { .. }));
    (meta.from.id, meta.to.id) = (from.unwrap_or(meta.from.id), to.unwrap_or(meta.to.id));

    let replaced = match cache.after(title, meta.track, meta.from.id) {
        None if from.is_none() && is_covered(&near, &meta) => None,
        None => Some(Vec::new()),
        Some((_, own)) if own.meta.to.id == meta.to.id => {
            let is_same = own.meta.digest == meta.digest;
            return if is_same { Ok(None) } else { Err(Objection::Differs) };
        }
        Some(_) => dead_end(cache, title, &meta, is_open),
    };
    let is_loop = meta.from.id == meta.to.id || meta.to.id == SplicePointId::START;
    Ok(replaced.filter(|_| !is_loop).map(|replaced| Graft { meta, replaced }))
}

/// Whether no sum or loop over its times can go astray.
pub(super) fn is_sane(meta: &SegmentMeta) -> bool {
    let is_near = |time: Micros, days: i64| time.0.unsigned_abs() < days as u64 * 86_400_000_000;
    let signatures =
        [meta.from, meta.to].into_iter().filter_map(|splice_point| splice_point.signature);
    let spans = signatures.flat_map(|it| [it.reach, it.period.unwrap_or_default()]);
    let step = meta.to.position - meta.from.position;
    is_near(meta.from.position, 365)
        && spans.chain([step, meta.sent, meta.lead_in, meta.gop]).all(|it| is_near(it, 1))
}

fn by_name(near: &[&Segment], splice_point: &SplicePoint) -> Option<SplicePointId> {
    let has =
        |it: &&Segment| it.meta.from.id == splice_point.id || it.meta.to.id == splice_point.id;
    (splice_point.id == SplicePointId::START || near.iter().any(has)).then_some(splice_point.id)
}

/// Whether one chain of ours already spans the time that the segment does.
fn is_covered(near: &[&Segment], meta: &SegmentMeta) -> bool {
    let next =
        |own: &&SegmentMeta| near.iter().map(|it| &it.meta).find(|it| it.from.id == own.to.id);
    let mut starts = near
        .iter()
        .map(|it| &it.meta)
        .filter(|own| (own.from.position..own.to.position).contains(&meta.from.position));
    starts.any(|start| {
        let mut chain = std::iter::successors(Some(start), next).take(near.len());
        chain.any(|own| {
            own.to.position >= meta.to.position + WOBBLE || matches!(own.kind, Kind::End(_))
        })
    })
}

/// Our segments from the same splice point on, if they lead nowhere, have no more than the sibling's one,
/// and are not in use.
fn dead_end(
    cache: &Cache,
    title: TitleId,
    meta: &SegmentMeta,
    is_open: bool,
) -> Option<Vec<SegmentId>> {
    let (mut splice_point, mut units, mut sent, mut ids) =
        (meta.from.id, 0u32, Micros::ZERO, Vec::new());
    while let Some((id, own)) = cache.after(title, meta.track, splice_point) {
        (splice_point, sent) = (own.meta.to.id, sent + own.meta.sent);
        units = units.saturating_add(own.meta.digest.units);
        let is_end = matches!(own.meta.kind, Kind::End(_));
        if own.is_open()
            || own.is_held()
            || is_end
            || units > meta.digest.units
            || ids.len() == MAX_REPLACED
        {
            return None;
        }
        ids.push(id);
    }
    (!is_open || meta.sent >= sent + WORTH_REFETCHING).then_some(ids)
}
