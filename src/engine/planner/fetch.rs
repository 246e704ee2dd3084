//! Where to ask an origin to play from so that it closes the next gap, and how soon.

use serde::{Deserialize, Serialize};

use super::{Facts, NEAR_START};
use crate::cache::{SplicePointId, Timeline};
use crate::engine::look_ahead::{self, LookAhead};
use crate::engine::origins::Seeks;
use crate::engine::schedule::{self, Deadline, Link};
use crate::wire::Micros;

/// Covers B-frame reordering, and timestamps that differ a little from play to play.
const MARGIN: Micros = Micros::millis(300);
/// Covers an origin's time to seek, and our own to notice that the moment has come.
const SAFETY: Micros = Micros::millis(1_000);
/// About as long as a segment plays.
const WINDOW: Micros = Micros::secs(1);
/// An anchor further than this before a gap is not worth its overlap if another track has one.
const NEAR: Micros = Micros::secs(6);

/// A request to the origin that would close the earliest gap.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fetch {
    pub from: Micros,
    /// The origin does not seek, so it is asked to go on from where it stands instead.
    pub resumes: bool,
    /// How long the request can still be put off. It is negative if the viewer may have to wait.
    pub slack: Micros,
    /// The gaps that it is meant to close, one for each track that has one.
    pub gaps: Vec<SplicePointId>,
    /// The tracks that cannot be recognised by their own content there, and that depend on another
    /// to show where the origin has started.
    pub unanchored: Vec<usize>,
}

impl Fetch {
    /// Makes this a request that an origin which does not seek can meet. Such an origin can only go on
    /// from where it `stands`, or begin again.
    pub fn adapt_to_origin(&mut self, facts: &Facts, stands: Option<Micros>) {
        if facts.origin.seeks != Seeks::No {
            return;
        }
        // If it would refuse anything else, the rest of a GOP is a smaller loss than the wait would be.
        let leeway = if facts.origin.refuses_seeks { facts.gop } else { Micros::ZERO };
        match stands {
            Some(stands) if stands <= self.from + leeway => {
                self.from = stands;
                self.resumes = true;
            }
            _ if facts.origin.refuses_seeks => self.from = Micros::ZERO,
            _ => {}
        }
    }
}

/// Returns `None` if there is no gap in sight.
pub fn next(look_aheads: &[LookAhead], facts: &Facts) -> Option<Fetch> {
    let first = look_ahead::first_gap(look_aheads)?;
    // The track with the latest anchor places the others. Among equals that is the first, which is
    // usually the picture.
    let guide = (0..look_aheads.len()).rev().max_by_key(|&track| look_aheads[track].anchor)?;

    let mut from = look_aheads[guide].anchor.unwrap_or(first.splice_point.position);
    let mut unanchored = Vec::new();
    for (track, look_ahead) in look_aheads.iter().enumerate() {
        let Some(gap) = look_ahead.gap else { continue };
        let gap = gap.splice_point;
        let near_anchor = look_ahead.anchor.filter(|&anchor| gap.position - anchor <= NEAR);
        if near_anchor.is_none() && track != guide {
            unanchored.push(track);
        }
        let reach = gap.signature.map_or(Micros::ZERO, |signature| signature.reach);
        // A position that rests on the origin's word may be up to a GOP too late.
        let error = if gap.timeline == Timeline::EXACT { Micros::ZERO } else { facts.gop };
        from = from.min(near_anchor.unwrap_or(gap.position - reach) - error);
    }
    from = from - MARGIN - facts.origin.back_off;
    // A play from the very start can be followed by counting, up to a gap that is too early to have
    // a signature.
    if from < NEAR_START {
        from = Micros::ZERO;
    }

    // The origin must get through the overlap before the viewer reaches the gap. A link that is
    // slower than the title also needs a head start that lasts it to the end.
    let gap_at = first.splice_point.position;
    let overlap = gap_at - (from - facts.gop).max(Micros::ZERO);
    let end = facts.request.until.or(facts.duration).unwrap_or(gap_at);
    let missing = (end - gap_at).max(Micros::ZERO);
    let cached_bytes: u64 = look_aheads.iter().map(|track| track.bytes).sum();
    let bytes_to_fetch = cached_bytes as f64 * (overlap + missing).as_secs_f64()
        / first.runway.max(WINDOW).as_secs_f64();
    let deadlines = [
        Deadline { due: first.runway - overlap, bytes: 0 },
        Deadline { due: first.runway + missing, bytes: bytes_to_fetch as u64 },
    ];
    // While a sibling delivers, the speed of the origin's link is no limit.
    let rate = if facts.siblings.is_delivering { None } else { facts.origin.rate };
    let link = Link { latency: facts.round_trip, rate };
    Some(Fetch {
        from,
        resumes: false,
        slack: schedule::slack(facts.prefetch, link, (WINDOW, SAFETY), deadlines),
        gaps: look_ahead::gaps(look_aheads).map(|gap| gap.splice_point.id).collect(),
        unanchored,
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::planner::examples::{facts, track};

    #[test]
    fn asks_just_before_the_earliest_gap_in_time_for_a_whole_gop() {
        let fetch = next(&[track(30, 30), track(20, 20)], &facts()).unwrap();
        assert_eq!((fetch.from, fetch.slack), (Micros::millis(19_700), Micros::millis(16_600)));
        assert!(fetch.unanchored.is_empty());
        assert_eq!(next(&[LookAhead::default()], &facts()), None);
    }

    #[test]
    fn silence_leans_on_the_picture() {
        let fetch = next(&[track(20, 20), track(20, 0)], &facts()).unwrap();
        assert_eq!((fetch.from, fetch.unanchored), (Micros::millis(19_700), vec![1]));
    }

    #[test]
    fn a_silent_still_is_asked_for_from_before_it_began() {
        let fetch = next(&[track(60, 10), track(60, 0)], &facts()).unwrap();
        assert_eq!((fetch.from, fetch.unanchored), (Micros::millis(9_700), vec![1]));
    }

    #[test]
    fn with_no_anchor_at_all_the_picture_does_not_wait_for_the_sound() {
        let unanchored = LookAhead { anchor: None, ..track(3, 0) };
        assert_eq!(next(&[unanchored, unanchored], &facts()).unwrap().unanchored, [1]);
    }
}
