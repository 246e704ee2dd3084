//! Whether a viewer is served from the cache or from the origin.

use super::{Facts, Fetch, NEAR_START, WORTH_A_SPLICE};
use crate::engine::look_ahead::{self, LookAhead};
use crate::engine::origins::Seeks;
use crate::engine::{PlayPlan, Start};
use crate::wire::Micros;

/// How a request to play would enter the cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Entry {
    /// A new playout would begin at the title's start or at a key frame.
    New,
    /// The viewer's present playout would go on from this position.
    Resume(Micros),
}

/// A request to play whose first packets are in the cache.
#[derive(Clone, Debug)]
pub struct Situation {
    pub facts: Facts,
    pub entry: Entry,
    /// What would close the first gap, if there is one in sight.
    pub fetch: Option<Fetch>,
    /// Other viewers' fills are pushing every gap away.
    pub has_leaders: bool,
    /// The origin answers this viewer's requests, as a web server does not.
    pub origin_judges_viewer: bool,
    /// Other viewers depend on this viewer's upstream.
    pub upstream_is_needed: bool,
    /// The viewer's upstream is filling the cache ahead of it.
    pub upstream_is_filling: bool,
    /// Where the viewer's upstream stands, if it has ever played.
    pub upstream_position: Option<Micros>,
    /// The upstream was paused just where the viewer was, with nothing cached in between.
    pub upstream_is_in_step: bool,
    /// The cache has room for what a fill would fetch ahead of the viewer.
    pub has_room_for_fill: bool,
}

/// How a request is to be served.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Decision {
    pub plan: PlayPlan,
    /// The handover that the viewer's own request doubles as.
    pub handover: Option<Fetch>,
    /// The reason, for the log.
    pub why: &'static str,
}

impl Decision {
    pub fn from_origin(why: &'static str) -> Self {
        Self::new(PlayPlan::FromOrigin, why)
    }

    fn new(plan: PlayPlan, why: &'static str) -> Self {
        Self { plan, handover: None, why }
    }
}

pub fn decide(situation: &Situation) -> Decision {
    let facts = &situation.facts;
    let is_led = situation.has_leaders && facts.can_stop();
    let is_new = situation.entry == Entry::New;
    let has_gap = situation.fetch.is_some();

    if has_gap && facts.request.offline {
        return Decision::from_origin("the origin is down, and the cache lacks a part");
    }
    if has_gap && facts.is_live && !is_led {
        return Decision::from_origin("nobody else is fetching this live stream");
    }
    let can_manage_alone = !is_new || !has_gap || is_led || facts.origin_seeks();
    // Only an origin that has agreed to a seek before is taken to agree to this one.
    let may_be_refused = is_new
        && situation.origin_judges_viewer
        && facts.request.start != Start::At(Micros::ZERO)
        && !matches!(facts.origin.seeks, Seeks::Reportedly | Seeks::Yes);
    if situation.upstream_is_needed && can_manage_alone && !may_be_refused {
        return Decision::new(PlayPlan::Local, "other viewers depend on this session");
    }
    if !is_new && situation.upstream_is_filling && facts.can_stop() && has_gap {
        return Decision::new(PlayPlan::Local, "this session is fetching what comes next");
    }
    let Some(fetch) = &situation.fetch else {
        return if facts.can_stop() {
            stop_origin(situation, "there is no gap in sight")
        } else {
            // After a refusal the PLAY would have to be put again, which may pass for a replay.
            let may_move = facts.origin.seeks != Seeks::No;
            let from = facts.duration.filter(|_| may_move).map(|end| end - NEAR_START);
            let why = "the origin cannot be stopped, so it is left as little as possible to send";
            Decision::new(PlayPlan::FromCache { from, stop: false }, why)
        };
    };
    if is_led {
        return stop_origin(situation, "another viewer is fetching the rest");
    }
    if let Some(why) = objection_to_partial_hit(situation, fetch) {
        return Decision::from_origin(why);
    }
    if facts.can_stop() && facts.can_wait() && fetch.slack > Micros::ZERO {
        return stop_origin(situation, "the gap can be fetched later");
    }
    Decision {
        plan: PlayPlan::FromCache { from: Some(fetch.from), stop: false },
        handover: Some(fetch.clone()),
        why: "the gap must be asked for at once",
    }
}

fn stop_origin(situation: &Situation, why: &'static str) -> Decision {
    // A session that has been moved may stand at the title's end, where it would refuse to play.
    let has_moved =
        situation.upstream_position > Some(NEAR_START) && situation.facts.origin_seeks();
    let from = match situation.entry {
        Entry::Resume(position) if has_moved => Some(position),
        _ => None,
    };
    Decision::new(PlayPlan::FromCache { from, stop: true }, why)
}

/// Why a play with a gap ahead is better left to the origin, if it is.
fn objection_to_partial_hit(situation: &Situation, fetch: &Fetch) -> Option<&'static str> {
    let facts = &situation.facts;
    if situation.entry != Entry::New {
        return situation
            .upstream_is_in_step
            .then_some("the origin was paused just where the viewer is");
    }
    let start = match facts.request.start {
        Start::At(start) => start,
        Start::Here => Micros::ZERO,
    };
    if !facts.can_wait() && facts.request.start != Start::At(Micros::ZERO) {
        // An origin that ignored the range would be far behind a viewer who starts midway.
        Some("the origin has not yet shown that it seeks")
    } else if facts.origin.seeks == Seeks::No {
        Some("the cache lacks a part, and the origin does not seek")
    } else if fetch.from <= start + NEAR_START {
        Some("too little is cached there to save anything")
    } else if !situation.has_room_for_fill {
        Some("there is no room for a fill beside the playout")
    } else {
        None
    }
}

/// The bytes that a fill would hold in RAM ahead of the viewer, since it runs up to a GOP ahead.
pub fn bytes_ahead(look_aheads: &[LookAhead], facts: &Facts) -> u64 {
    let lead = facts.gop + Micros::secs(1);
    let share = |track: &LookAhead| {
        Some(track.bytes * lead.0 as u64 / track.gap?.runway.max(lead).0 as u64)
    };
    look_aheads.iter().filter_map(share).sum()
}

/// Whether a viewer at `position`, whose origin is sending what the cache already has, can safely
/// move to the cache.
pub fn can_move_to_cache(
    facts: &Facts,
    position: Micros,
    fetch: Option<&Fetch>,
    has_leaders: bool,
) -> bool {
    // While a sibling keeps the gap away, there is time to find out whether the origin seeks.
    let can_come_back =
        facts.origin_seeks() || facts.siblings.is_delivering && facts.may_hand_over();
    let is_worth_it = |fetch: &Fetch| {
        can_come_back && fetch.slack >= WORTH_A_SPLICE || facts.can_try_seek(position, fetch)
    };
    has_leaders || fetch.is_none_or(is_worth_it)
}

/// How far ahead of real time a fast start may get without the viewer having to wait at a gap.
pub fn spare_time(look_aheads: &[LookAhead], facts: &Facts, has_leaders: bool) -> Micros {
    if has_leaders {
        return look_ahead::first_gap(look_aheads).map_or(Micros::FOREVER, |gap| gap.runway);
    }
    match super::fetch::next(look_aheads, facts) {
        None => Micros::FOREVER,
        Some(fetch) if facts.origin_seeks() => fetch.slack.max(Micros::ZERO),
        // An origin that ignores the range reaches the gap no sooner than real time would.
        Some(_) => Micros::ZERO,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::planner::examples::{facts, fetch};

    const STOPPED: PlayPlan = PlayPlan::FromCache { from: None, stop: true };
    const HANDOVER: PlayPlan = PlayPlan::FromCache { from: Some(Micros::secs(20)), stop: false };

    /// A first play from the start of a title whose first 20 s are cached.
    fn partly_cached() -> Situation {
        Situation {
            facts: facts(),
            entry: Entry::New,
            fetch: Some(fetch(20, 17)),
            has_leaders: false,
            origin_judges_viewer: true,
            upstream_is_needed: false,
            upstream_is_filling: false,
            upstream_position: None,
            upstream_is_in_step: false,
            has_room_for_fill: true,
        }
    }

    type Row = (&'static str, fn(&mut Situation), PlayPlan);

    #[test]
    fn each_situation_has_its_plan() {
        let table: [Row; 19] = [
            ("the gap can wait", |_| {}, STOPPED),
            ("all is cached", |s| s.fetch = None, STOPPED),
            ("the gap is near", |s| s.fetch = Some(fetch(20, 0)), HANDOVER),
            ("an untried origin", |s| s.facts.origin.seeks = Seeks::Unknown, HANDOVER),
            ("a Digest viewer", |s| s.facts.request.can_sign = false, HANDOVER),
            ("no seeking", |s| s.facts.origin.seeks = Seeks::No, PlayPlan::FromOrigin),
            ("next to nothing cached", |s| s.fetch = Some(fetch(0, 0)), PlayPlan::FromOrigin),
            ("no room", |s| s.has_room_for_fill = false, PlayPlan::FromOrigin),
            ("the origin is down", |s| s.facts.request.offline = true, PlayPlan::FromOrigin),
            ("live, alone", |s| s.facts.is_live = true, PlayPlan::FromOrigin),
            ("needed by others", |s| s.upstream_is_needed = true, PlayPlan::Local),
            (
                "needed by others, and a seek that the origin may refuse",
                |s| {
                    s.upstream_is_needed = true;
                    s.fetch = None;
                    s.facts.origin.seeks = Seeks::Unknown;
                    s.facts.request.start = Start::At(Micros::secs(5));
                },
                STOPPED,
            ),
            (
                "live, behind a leader",
                |s| {
                    s.facts.is_live = true;
                    s.has_leaders = true;
                },
                STOPPED,
            ),
            (
                "an untried origin, with a sibling's promise",
                |s| {
                    s.facts.origin.seeks = Seeks::Unknown;
                    s.facts.siblings.has_promised_rest = true;
                },
                STOPPED,
            ),
            (
                "an untried origin, from midway",
                |s| {
                    s.facts.origin.seeks = Seeks::Unknown;
                    s.facts.request.start = Start::At(Micros::secs(5));
                },
                PlayPlan::FromOrigin,
            ),
            (
                "all is cached, and the origin will not pause",
                |s| {
                    s.fetch = None;
                    s.facts.origin.refuses_pause = true;
                },
                PlayPlan::FromCache { from: Some(Micros::millis(599_500)), stop: false },
            ),
            (
                "a resume after the origin has been moved",
                |s| {
                    s.entry = Entry::Resume(Micros::secs(3));
                    s.upstream_position = Some(Micros::secs(600));
                },
                PlayPlan::FromCache { from: Some(Micros::secs(3)), stop: true },
            ),
            (
                "a resume close behind the viewer's own fill",
                |s| {
                    s.entry = Entry::Resume(Micros::secs(19));
                    s.fetch = Some(fetch(20, -2));
                    s.upstream_is_filling = true;
                },
                PlayPlan::Local,
            ),
            (
                "a resume in step with the origin",
                |s| {
                    s.entry = Entry::Resume(Micros::secs(20));
                    s.upstream_is_in_step = true;
                },
                PlayPlan::FromOrigin,
            ),
        ];
        for (name, change, plan) in table {
            let mut situation = partly_cached();
            change(&mut situation);
            let decision = decide(&situation);
            assert_eq!(decision.plan, plan, "{name}: {}", decision.why);
            assert_eq!(decision.handover.is_some(), plan == HANDOVER, "{name}");
        }
    }

    #[test]
    fn a_viewer_leaves_its_origin_only_if_it_can_come_back() {
        let mut untried = facts();
        untried.origin.seeks = Seeks::Unknown;
        let later = Micros::secs(5);
        assert!(can_move_to_cache(&untried, Micros::millis(400), Some(&fetch(20, 5)), false));
        assert!(can_move_to_cache(&facts(), later, Some(&fetch(20, 5)), false));
        assert!(!can_move_to_cache(&facts(), later, Some(&fetch(20, 0)), false));
        assert!(!can_move_to_cache(&untried, later, Some(&fetch(20, 5)), false));
        assert!(can_move_to_cache(&untried, later, Some(&fetch(20, 0)), true));
        assert!(can_move_to_cache(&untried, later, None, false));
    }
}
