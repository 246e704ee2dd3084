//! How a viewer gets into and out of the cache of an archive, which is a recording that is played by
//! clock time.
//!
//! An archive has no start from which positions could be counted, and its stretches have been stored
//! by different sessions. So whenever a viewer starts in one, the origin's first picture must be the
//! one that the cache is about to send.
//!
//! It has no end either, from which to learn how the origin ends a play. So the origin is
//! [handed](super::hand_back) the last group of pictures of each range.

use super::{Context, Delivery, trust};
use crate::engine::lead_track;
use crate::engine::planner::Facts;
use crate::engine::playout::LAST_MOMENTS;
use crate::engine::title::{Demand, Viewer};
use crate::wire::Micros;
use crate::wire::rtp::Media;

/// One packet could hold only what comes round again, such as a transport stream's tables.
const PACKETS_TO_COMPARE: usize = 2;
/// A segment that starts with a key frame is at least about this long.
const BETWEEN_ENTRIES: Micros = Micros::secs(1);

/// Compares the origin's first packets with the start of the play that has been planned. Returns true
/// if it would like to see more of them.
pub fn check_entry<'a>(
    cx: &Context<'_>,
    delivery: &mut Delivery<'_, Viewer>,
    packets: impl Iterator<Item = (usize, Media<'a>)>,
) -> bool {
    let lead = lead_track(delivery.tracks());
    let (title, spec) = (delivery.title_id(), delivery.tracks()[lead]);
    let Some(pending) = &mut delivery.demand.pending else { return false };
    let Some(playout) = &pending.playout else { return false };
    let hashes: Vec<_> = packets
        .filter(|&(track, _)| track == lead)
        .filter_map(|(_, media)| trust::telling_hashes(spec.codec, &media).pop())
        .take(PACKETS_TO_COMPARE)
        .collect();
    let Some((_, segment)) = cx.cache.after(title, spec.number, playout.splice_point()) else {
        return false;
    };
    if hashes.len() < PACKETS_TO_COMPARE || segment.bytes().is_none() {
        return true;
    }
    pending.has_same_picture =
        hashes.iter().all(|&hash| trust::has_unit(segment, spec.codec, hash));
    false
}

/// Whether the cache can serve a viewer from `position` on, and still leave the end of the viewer's
/// range to the origin.
pub fn has_room_to_end<D: Demand>(
    delivery: &Delivery<'_, D>,
    facts: &Facts,
    position: Micros,
) -> bool {
    let Some(until) = facts.request.until else { return true };
    let lead = delivery.tracks()[lead_track(delivery.tracks())];
    position + facts.gop.max(BETWEEN_ENTRIES) * 2 + LAST_MOMENTS < until
        && !facts.origin.misses_key_frames
        && !lead.codec.is_opaque()
}

/// The key frame from which the origin is to send the rest of a range, once that is near.
pub fn last_key_frame(cx: &Context<'_>, delivery: &Delivery<'_, Viewer>) -> Option<Micros> {
    let facts = delivery.facts(cx).filter(|facts| facts.request.ends_at_origin)?;
    let latest = facts.request.until? - LAST_MOMENTS;
    let ahead = delivery.demand.playout()?.key_frames_ahead(cx.cache);
    let is_last = |index: &usize| match ahead.get(index + 1) {
        Some(&next) => next > latest,
        None => ahead[*index] + facts.gop.max(BETWEEN_ENTRIES) > latest,
    };
    let index = (0..ahead.len().min(2)).find(is_last)?;
    (ahead[index] <= latest).then_some(ahead[index])
}
