//! How much to fetch from sibling boxes.
//!
//! Siblings are asked for just enough to keep the viewer's runway long enough for a handover. To
//! the rest of the planner a sibling is only a gap that moves away, so if the sibling fails, the
//! origin is still asked in time.

use super::{CLAIM_AHEAD, Facts, Fetch, USUAL_GOP};
use crate::wire::Micros;

/// Besides two GOPs, this is enough to give up on one sibling, try another, and still hand over.
const RUNWAY: Micros = Micros::secs(5);
/// With this much slack, a play need not wait for siblings to send more.
pub const SPARE: Micros = Micros::secs(2);
/// Finding out whether an origin seeks costs a few seconds of a title. With less than this left,
/// it is cheaper to fetch all the rest from a sibling at once.
const SHORT: Micros = Micros::secs(120);

/// What the best placed sibling has of a title.
#[derive(Clone, Copy, Debug)]
pub struct SiblingCopy {
    pub end: Micros,
    /// All of it would fit in our cache with room to spare.
    pub fits: bool,
}

/// How far beyond `position` to fetch. Returns `None` if the sibling's copy is of no use.
pub fn reach(facts: &Facts, copy: SiblingCopy, position: Micros) -> Option<Micros> {
    if !facts.may_hand_over() {
        // The origin cannot take over midway, so only the whole title will do.
        return copy.fits.then_some(Micros::FOREVER);
    }
    let left = facts.duration.unwrap_or(copy.end) - position;
    if copy.fits && !facts.origin_seeks() && left <= SHORT {
        Some(Micros::FOREVER)
    } else {
        Some(facts.gop.max(USUAL_GOP) * 2 + RUNWAY)
    }
}

/// The runway to keep, for a viewer with this `reach` whose first gap is `runway` away.
pub fn wanted_runway(reach: Micros, fetch: &Fetch, runway: Micros) -> Micros {
    // A still picture is asked of the origin from before it began, which takes a longer runway.
    let for_handover = runway - fetch.slack + SPARE * 2;
    reach.max(for_handover.min(CLAIM_AHEAD))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::origins::Seeks;
    use crate::engine::planner::examples::{facts, fetch};

    #[test]
    fn siblings_are_asked_for_a_runway_unless_the_origin_is_no_reserve() {
        let runway = Some(Micros::secs(9));
        let all = Some(Micros::FOREVER);
        let table = [
            (Seeks::Yes, true, 550, runway),
            (Seeks::Unknown, true, 0, runway),
            (Seeks::Unknown, true, 550, all),
            (Seeks::Unknown, false, 550, runway),
            (Seeks::No, true, 0, all),
            (Seeks::No, false, 0, None),
        ];
        for (seeks, fits, position, expected) in table {
            let mut facts = facts();
            facts.origin.seeks = seeks;
            let copy = SiblingCopy { end: Micros::secs(600), fits };
            assert_eq!(
                reach(&facts, copy, Micros::secs(position)),
                expected,
                "{seeks:?} at {position}"
            );
        }
    }

    #[test]
    fn a_long_overlap_takes_a_longer_runway() {
        let [reach, runway] = [9, 20].map(Micros::secs);
        assert_eq!(wanted_runway(reach, &fetch(19, 17), runway), reach);
        assert_eq!(wanted_runway(reach, &fetch(5, 2), runway), Micros::secs(22));
    }
}
