//! What a preload needs of its upstream.
//!
//! Nobody is watching, so time costs nothing, and a new session can be had for the asking. That
//! changes a few of the plans that a viewer at the same gap would get.

use super::upstream::{Plan, Situation, StopReason};
use crate::engine::origins::Seeks;
use crate::wire::Micros;

/// With more than this cached ahead of the fill, it is worth finding out whether the origin seeks.
const WORTH_A_TRY: Micros = Micros::secs(60);

/// `for_viewer` is the plan that a viewer in the same situation would get.
pub fn plan(situation: &Situation, for_viewer: Plan) -> Plan {
    let facts = &situation.facts;
    if situation.needs_checking {
        // Only what the origin sends from the start shows that the title is what it was, and that
        // one with no duration is a recording.
        return match situation.fill {
            Some(_) => Plan::CarryOn,
            None if situation.has_played => Plan::NewSession,
            None => Plan::PlayFromStart,
        };
    }
    match for_viewer {
        Plan::HandOver(_) if facts.siblings.is_delivering => {
            Plan::Stop(StopReason::SiblingDelivers)
        }
        // An origin that ignored the range would play on from where it is, and never reach the gap.
        Plan::HandOver(_) if situation.has_played && !facts.origin_seeks() => Plan::NewSession,
        Plan::HandOver(_) if facts.origin.seeks == Seeks::No => Plan::PlayFromStart,
        Plan::CarryOn if is_far_before_gap(situation) && facts.origin.seeks != Seeks::No => {
            Plan::Stop(StopReason::GapCanWait)
        }
        plan => plan,
    }
}

fn is_far_before_gap(situation: &Situation) -> bool {
    match (&situation.fetch, situation.fill) {
        (Some(fetch), Some(fill)) => {
            !situation.is_handing_over && fetch.from - fill.position > WORTH_A_TRY
        }
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::planner::Consumer;
    use crate::engine::planner::examples::{facts, fetch};
    use crate::engine::planner::upstream::{self, FillProgress};
    use crate::engine::upstream::State;

    /// A preload on a new session, of a fresh title whose first 100 s are cached.
    fn at_gap() -> Situation {
        Situation {
            facts: facts(),
            consumer: Consumer::Preload,
            needs_checking: false,
            is_paused: false,
            prepares_resume: false,
            fetch: Some(fetch(100, -3)),
            state: State::Idle,
            has_played: false,
            has_pending_request: false,
            fill: None,
            is_handing_over: false,
            has_asked: false,
            is_short_of_room: false,
            leaders: None,
        }
    }

    fn fill_at(situation: &mut Situation, position: i64) {
        situation.state = State::Playing;
        situation.has_played = true;
        situation.fill = Some(FillProgress { position: Micros::secs(position), covers_gaps: true });
    }

    type Row = (&'static str, Seeks, fn(&mut Situation), Plan);

    #[test]
    fn each_situation_has_its_plan() {
        let hand_over = || Plan::HandOver(fetch(100, -3));
        let skip = Plan::Stop(StopReason::GapCanWait);
        let table: [Row; 12] = [
            ("a gap", Seeks::Unknown, |_| {}, hand_over()),
            ("no gap", Seeks::Yes, |s| s.fetch = None, Plan::Stop(StopReason::NoGap)),
            ("no seeking", Seeks::No, |_| {}, Plan::PlayFromStart),
            ("a used session that seeks", Seeks::Yes, |s| s.has_played = true, hand_over()),
            ("one that may not", Seeks::Unknown, |s| s.has_played = true, Plan::NewSession),
            ("a stale title", Seeks::Yes, |s| s.needs_checking = true, Plan::PlayFromStart),
            (
                "a stale title that is being compared",
                Seeks::Yes,
                |s| {
                    s.needs_checking = true;
                    fill_at(s, 1);
                },
                Plan::CarryOn,
            ),
            (
                "a title that a whole play has not confirmed",
                Seeks::Yes,
                |s| {
                    s.needs_checking = true;
                    s.has_played = true;
                },
                Plan::NewSession,
            ),
            ("a little cached ahead", Seeks::Unknown, |s| fill_at(s, 50), Plan::CarryOn),
            ("much cached ahead", Seeks::Unknown, |s| fill_at(s, 10), skip),
            ("the same with no seeking", Seeks::No, |s| fill_at(s, 10), Plan::CarryOn),
            (
                "a sibling has it",
                Seeks::Yes,
                |s| s.facts.siblings.is_delivering = true,
                Plan::Stop(StopReason::SiblingDelivers),
            ),
        ];
        for (name, seeks, change, expected) in table {
            let mut situation = at_gap();
            situation.facts.origin.seeks = seeks;
            change(&mut situation);
            assert_eq!(upstream::plan(&situation), expected, "{name}");
        }
    }
}
