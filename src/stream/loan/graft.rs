//! Where a sibling's segment goes in our own chain.
//!
//! Copies of one fill share the names of their joints. Those of two fills are matched by content,
//! just as an origin's packets are. What joins nothing is a gap that the origin closes.

use super::Objection;
use crate::cache::{Cache, Joint, JointId, Kind, Outline, Segment, SegmentId, TitleId};
use crate::stream::fill::{WOBBLE, recognise};
use crate::wire::Micros;

/// The tracks' codecs are not known here, so this allows for the longest GOP of an unknown one.
const LEAST_DOUBT: Micros = Micros::millis(7_500);
/// A segment that is still being filled is fetched again once it has grown by this much.
const WORTH_REFETCHING: Micros = Micros::millis(500);
const MAX_REPLACED: usize = 64;

#[derive(Debug)]
pub(super) struct Graft {
    /// With our names for its joints.
    pub outline: Outline,
    /// A dead end of ours, which it has and goes beyond.
    pub replaced: Vec<SegmentId>,
}

/// `None` if the segment would add nothing.
pub(super) fn fit(
    cache: &Cache,
    title: TitleId,
    mut outline: Outline,
    is_open: bool,
) -> Result<Option<Graft>, Objection> {
    let doubt = LEAST_DOUBT.max(cache.title(title).gop() + Micros::millis(1_500));
    let near = cache
        .title(title)
        .starting_in(outline.from.position - doubt * 2, outline.to.position + doubt);
    let near = near.filter_map(|id| cache.segment(id));
    let near: Vec<_> = near.filter(|segment| segment.outline.track == outline.track).collect();
    let ours = |joint: &Joint, not| {
        let by_content = || recognise(cache, (title, outline.track), joint, not, doubt);
        by_name(&near, joint).or_else(by_content)
    };
    let from = ours(&outline.from, None);
    let to =
        ours(&outline.to, from).filter(|_| !is_open && matches!(outline.kind, Kind::Media { .. }));
    (outline.from.id, outline.to.id) =
        (from.unwrap_or(outline.from.id), to.unwrap_or(outline.to.id));

    let replaced = match cache.after(title, outline.track, outline.from.id) {
        None if from.is_none() && is_covered(&near, &outline) => None,
        None => Some(Vec::new()),
        Some((_, own)) if own.outline.to.id == outline.to.id => {
            let is_same = own.outline.digest == outline.digest;
            return if is_same { Ok(None) } else { Err(Objection::Differs) };
        }
        Some(_) => dead_end(cache, title, &outline, is_open),
    };
    let is_loop = outline.from.id == outline.to.id || outline.to.id == JointId::START;
    Ok(replaced.filter(|_| !is_loop).map(|replaced| Graft { outline, replaced }))
}

/// Whether no sum or loop over its times can go astray.
pub(super) fn is_sane(outline: &Outline) -> bool {
    let is_near = |time: Micros, days: i64| time.0.unsigned_abs() < days as u64 * 86_400_000_000;
    let signatures = [outline.from, outline.to].into_iter().filter_map(|joint| joint.signature);
    let spans = signatures.flat_map(|it| [it.reach, it.period.unwrap_or_default()]);
    let step = outline.to.position - outline.from.position;
    is_near(outline.from.position, 365)
        && spans.chain([step, outline.sent, outline.lead_in, outline.gop]).all(|it| is_near(it, 1))
}

fn by_name(near: &[&Segment], joint: &Joint) -> Option<JointId> {
    let has = |it: &&Segment| it.outline.from.id == joint.id || it.outline.to.id == joint.id;
    (joint.id == JointId::START || near.iter().any(has)).then_some(joint.id)
}

/// Whether one chain of ours already spans the time that the segment does.
fn is_covered(near: &[&Segment], outline: &Outline) -> bool {
    let next =
        |own: &&Outline| near.iter().map(|it| &it.outline).find(|it| it.from.id == own.to.id);
    let mut starts = near
        .iter()
        .map(|it| &it.outline)
        .filter(|own| (own.from.position..own.to.position).contains(&outline.from.position));
    starts.any(|start| {
        let mut chain = std::iter::successors(Some(start), next).take(near.len());
        chain.any(|own| {
            own.to.position >= outline.to.position + WOBBLE || matches!(own.kind, Kind::End(_))
        })
    })
}

/// Our segments from the same joint on, if they lead nowhere, have no more than the sibling's one,
/// and are not in use.
fn dead_end(
    cache: &Cache,
    title: TitleId,
    outline: &Outline,
    is_open: bool,
) -> Option<Vec<SegmentId>> {
    let (mut joint, mut units, mut sent, mut ids) =
        (outline.from.id, 0u32, Micros::ZERO, Vec::new());
    while let Some((id, own)) = cache.after(title, outline.track, joint) {
        (joint, sent) = (own.outline.to.id, sent + own.outline.sent);
        units = units.saturating_add(own.outline.digest.units);
        let is_end = matches!(own.outline.kind, Kind::End(_));
        if own.is_open()
            || own.is_pinned()
            || is_end
            || units > outline.digest.units
            || ids.len() == MAX_REPLACED
        {
            return None;
        }
        ids.push(id);
    }
    (!is_open || outline.sent >= sent + WORTH_REFETCHING).then_some(ids)
}
