//! Whether an upstream should start, stop or carry on.
//!
//! This is decided in two steps. [`plan`] says what the upstream's own viewer needs of it, which
//! other viewers are told. [`action`] says what can be done about that now: an upstream that
//! others depend on plays on until one of them has taken over.

use super::{Consumer, Facts, Fetch, USUAL_GOP, WORTH_A_SPLICE};
use crate::engine::origins::Seeks;
use crate::engine::upstream::State;
use crate::wire::Micros;

/// With less slack than this, a follower could not fetch a gap itself if its leader stopped.
pub const MIN_SLACK: Micros = Micros::secs(1);
const TAKEOVER_MARGIN: Micros = Micros::millis(400);
/// Besides a GOP, how long the other followers leave a takeover to the one who has begun it.
const TAKEOVER_PATIENCE: Micros = Micros::secs(4);
/// A leader's own viewer waits no longer than this at a gap for the sake of the followers.
const MAX_WAIT_FOR_TAKEOVER: Micros = Micros::secs(3);
const BETWEEN_REQUESTS: Micros = Micros::secs(1);
const MAX_WAIT_AT_GAP: Micros = Micros::secs(30);

/// One upstream, and the viewer or preload that it serves.
#[derive(Clone, Debug)]
pub struct Situation {
    pub facts: Facts,
    pub consumer: Consumer,
    /// More of the title is wanted, and it has not been compared with the origin lately.
    pub needs_checking: bool,
    /// The viewer has paused.
    pub is_paused: bool,
    /// A handover may be begun during that pause.
    pub prepares_resume: bool,
    /// What would close the first gap, if there is one in sight.
    pub fetch: Option<Fetch>,
    pub state: State,
    /// The session has played, so it no longer stands at the title's start.
    pub has_played: bool,
    /// A request of the viewer's own is on its way to the origin.
    pub has_pending_request: bool,
    pub fill: Option<FillProgress>,
    /// A handover has been asked for, and its fill has not yet reached the gap.
    pub is_handing_over: bool,
    /// The box has asked the origin for a position of its own in this play.
    pub has_asked: bool,
    /// There is no disk and RAM is full, so whatever is fetched pushes something else out.
    pub is_short_of_room: bool,
    /// The other viewers' fills that are pushing every gap away, if there are such.
    pub leaders: Option<Leaders>,
}

/// How far an upstream's fill has come.
#[derive(Clone, Copy, Debug)]
pub struct FillProgress {
    pub position: Micros,
    /// It is on its way to the gap of every track that has one.
    pub covers_gaps: bool,
}

/// What a follower knows of its leaders.
#[derive(Clone, Copy, Debug)]
pub struct Leaders {
    /// How far the first of them has come.
    pub position: Micros,
    /// They all want to stop, and are waiting for a follower to take over.
    pub are_leaving: bool,
    /// Our own fill is pushing away a gap that theirs are not, or it is level with theirs and none
    /// of them will do for both.
    pub need_our_fill: bool,
    /// Our own fill is pushing every gap away, and will go on doing so.
    pub are_needless: bool,
    pub takeover: Takeover,
    /// How many of our takeovers in a row did not get far enough ahead.
    pub failed_takeovers: u8,
}

/// Who is taking over from leaders that want to stop.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Takeover {
    Nobody,
    Us,
    Another,
}

/// What a viewer needs of its upstream.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Plan {
    CarryOn,
    Stop(StopReason),
    /// Start before the gap, and close it.
    HandOver(Fetch),
    /// Start ahead of the leaders, who stop once they run into what we have fetched. The other
    /// followers leave this to us for the time of `patience`.
    TakeOver {
        from: Micros,
        patience: Micros,
    },
    /// For a preload: record the title from its start.
    PlayFromStart,
    /// For a preload: this session cannot deliver what is missing, but a new one may.
    NewSession,
}

/// Why an upstream is not needed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display)]
pub enum StopReason {
    #[strum(to_string = "nothing more is needed from it for now")]
    NoGap,
    #[strum(to_string = "the next gap can be fetched later")]
    GapCanWait,
    #[strum(to_string = "there is no room for what the viewer will not need for a while")]
    NoRoom,
    #[strum(to_string = "a sibling is sending what is missing")]
    SiblingDelivers,
    #[strum(to_string = "another viewer is fetching what is missing")]
    Following,
    #[strum(to_string = "another viewer is fetching what is missing, although it wants to stop")]
    FollowingLeavers,
}

impl Situation {
    /// Whether no request to the origin is unanswered.
    pub fn is_settled(&self) -> bool {
        !self.has_pending_request && !matches!(self.state, State::Starting | State::Stopping)
    }

    /// Whether the viewer would stall if its leaders stopped without warning.
    pub fn depends_on_leaders(&self) -> bool {
        let cannot_fend = |fetch: &Fetch| fetch.slack < MIN_SLACK || !self.facts.origin_seeks();
        self.consumer == Consumer::CachedViewer
            && !self.is_paused
            && self.leaders.is_some_and(|leaders| !leaders.are_needless)
            && self.fetch.as_ref().is_some_and(cannot_fend)
    }
}

pub fn plan(situation: &Situation) -> Plan {
    match situation.consumer {
        Consumer::RelayedViewer => Plan::CarryOn,
        Consumer::CachedViewer if situation.is_paused => plan_pause(situation),
        Consumer::CachedViewer => plan_next_gap(situation),
        Consumer::Preload => super::preload::plan(situation, plan_next_gap(situation)),
    }
}

/// Whether a viewer's fill should go on through its pause. If it stopped, the overlap could not be
/// fetched again before a resume brought the viewer to the gap.
pub fn should_fill_on(facts: &Facts, fetch: Option<&Fetch>) -> bool {
    (facts.may_hand_over() || facts.request.needs_own_slack && facts.can_stop())
        && !facts.is_live
        && fetch.is_some_and(|fetch| fetch.slack < MIN_SLACK)
}

fn plan_pause(situation: &Situation) -> Plan {
    let is_filling = situation.fill.is_some_and(|fill| fill.covers_gaps);
    let near_gap =
        situation.fetch.as_ref().filter(|&fetch| should_fill_on(&situation.facts, Some(fetch)));
    match near_gap {
        Some(_) if is_filling => Plan::CarryOn,
        Some(fetch) if situation.prepares_resume && situation.leaders.is_none() => {
            Plan::HandOver(fetch.clone())
        }
        _ => Plan::Stop(StopReason::NoGap),
    }
}

fn plan_next_gap(situation: &Situation) -> Plan {
    let facts = &situation.facts;
    let Some(fetch) = &situation.fetch else {
        return Plan::Stop(StopReason::NoGap);
    };
    if let Some(leaders) = &situation.leaders {
        return follow(situation, leaders);
    }
    if facts.can_wait() && facts.siblings.is_delivering && fetch.slack >= WORTH_A_SPLICE {
        return Plan::Stop(StopReason::SiblingDelivers);
    }
    // A fill that has tried the origin out is far ahead, and would wear the title's beginning away.
    let is_far_ahead = situation.consumer == Consumer::CachedViewer
        && situation.fill.is_some()
        && fetch.slack > WORTH_A_SPLICE * 2;
    if is_far_ahead && situation.is_short_of_room && facts.origin_seeks() {
        return Plan::Stop(StopReason::NoRoom);
    }
    let can_be_put_off = match situation.fill {
        Some(FillProgress { position, covers_gaps: true }) => {
            if !situation.has_asked && facts.can_try_seek(position, fetch) {
                return Plan::HandOver(fetch.clone());
            }
            let cached_ahead = fetch.from - facts.gop - position;
            if !facts.origin_seeks() || situation.is_handing_over || cached_ahead < WORTH_A_SPLICE {
                return Plan::CarryOn;
            }
            true
        }
        _ => facts.can_wait() && fetch.slack > Micros::ZERO,
    };
    if can_be_put_off { Plan::Stop(StopReason::GapCanWait) } else { Plan::HandOver(fetch.clone()) }
}

fn follow(situation: &Situation, leaders: &Leaders) -> Plan {
    let facts = &situation.facts;
    let can_take_over = facts.is_live || facts.origin.seeks != Seeks::No;
    let is_taking_over =
        can_take_over && situation.state.is_active() && leaders.takeover == Takeover::Us;
    let is_trying_out_origin = situation.is_handing_over
        && situation.fill.is_some()
        && facts.origin.seeks == Seeks::Unknown;
    if is_taking_over || is_trying_out_origin || leaders.need_our_fill {
        return Plan::CarryOn;
    }
    if !leaders.are_leaving || !situation.depends_on_leaders() {
        return Plan::Stop(StopReason::Following);
    }

    // The origin may go back a GOP from where it is asked, and must still be ahead of the leader.
    let gop = facts.gop.max(USUAL_GOP) * (1 + i64::from(leaders.failed_takeovers));
    let from = leaders.position + gop + facts.round_trip * 2 + TAKEOVER_MARGIN;
    let is_in_title = facts.duration.is_none_or(|duration| from + TAKEOVER_MARGIN < duration);
    if can_take_over
        && is_in_title
        && situation.is_settled()
        && leaders.takeover == Takeover::Nobody
    {
        Plan::TakeOver { from, patience: gop + TAKEOVER_PATIENCE }
    } else {
        Plan::Stop(StopReason::FollowingLeavers)
    }
}

/// What can keep a plan from being carried out.
#[derive(Clone, Copy, Debug, Default)]
pub struct Restraints {
    /// Other viewers depend on the upstream.
    pub is_needed: bool,
    /// How long ago the upstream was last asked to start.
    pub since_last_request: Option<Micros>,
    /// How long the viewer has been waiting at the gap.
    pub stalled_for: Option<Micros>,
}

/// What to do about a plan now.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Wait,
    CarryOut,
    /// This session will not close the gap, so it must end.
    GiveUp,
}

pub fn action(plan: &Plan, situation: &Situation, restraints: Restraints) -> Action {
    let has_waited_enough =
        restraints.stalled_for > Some(MAX_WAIT_FOR_TAKEOVER) && matches!(plan, Plan::HandOver(_));
    if !situation.is_settled() || (restraints.is_needed && !has_waited_enough) {
        return Action::Wait;
    }
    let has_just_asked =
        restraints.since_last_request.is_some_and(|since| since < BETWEEN_REQUESTS);
    match plan {
        Plan::Stop(_) if situation.state.is_active() && situation.facts.can_stop() => {
            Action::CarryOut
        }
        Plan::CarryOn | Plan::Stop(_) => Action::Wait,
        Plan::HandOver(_) if restraints.stalled_for > Some(MAX_WAIT_AT_GAP) => Action::GiveUp,
        Plan::NewSession => Action::GiveUp,
        Plan::HandOver(_) | Plan::PlayFromStart if has_just_asked => Action::Wait,
        Plan::HandOver(_) | Plan::PlayFromStart | Plan::TakeOver { .. } => Action::CarryOut,
    }
}

#[cfg(test)]
mod tests {
    use super::StopReason::*;
    use super::*;
    use crate::engine::planner::examples::{facts, fetch};

    /// A cached viewer with an idle upstream, whose gap at 20 s can wait for 10 s more.
    fn idle() -> Situation {
        Situation {
            facts: facts(),
            consumer: Consumer::CachedViewer,
            needs_checking: false,
            is_paused: false,
            prepares_resume: false,
            has_played: true,
            fetch: Some(fetch(20, 10)),
            state: State::Idle,
            has_pending_request: false,
            fill: None,
            is_handing_over: false,
            has_asked: false,
            is_short_of_room: false,
            leaders: None,
        }
    }

    /// The same, with a fill that is on its way to the gap and has come to this second.
    fn filling(position: i64) -> Situation {
        let fill = FillProgress { position: Micros::secs(position), covers_gaps: true };
        Situation { state: State::Playing, fill: Some(fill), ..idle() }
    }

    /// A viewer close behind a leader at 20 s.
    fn following(change: impl FnOnce(&mut Leaders)) -> Situation {
        let mut leaders = Leaders {
            position: Micros::secs(20),
            are_leaving: false,
            need_our_fill: false,
            are_needless: false,
            takeover: Takeover::Nobody,
            failed_takeovers: 0,
        };
        change(&mut leaders);
        Situation { fetch: Some(fetch(20, -2)), leaders: Some(leaders), ..idle() }
    }

    fn with_facts(mut situation: Situation, change: impl FnOnce(&mut Facts)) -> Situation {
        change(&mut situation.facts);
        situation
    }

    #[test]
    fn a_fill_goes_on_through_a_pause_only_until_a_resume_would_not_stall() {
        let paused =
            |slack| Situation { is_paused: true, fetch: Some(fetch(20, slack)), ..filling(20) };
        assert_eq!(plan(&paused(-2)), Plan::CarryOn);
        assert_eq!(plan(&paused(1)), Plan::Stop(NoGap));
        assert_eq!(plan(&Situation { fill: None, ..paused(-2) }), Plan::Stop(NoGap));
        let preparing = |slack| Situation { fill: None, prepares_resume: true, ..paused(slack) };
        assert_eq!(plan(&preparing(-2)), Plan::HandOver(fetch(20, -2)));
        assert_eq!(plan(&preparing(1)), Plan::Stop(NoGap));
    }

    #[test]
    fn each_situation_has_its_plan() {
        let untried = |facts: &mut Facts| facts.origin.seeks = Seeks::Unknown;
        let leaving = |leaders: &mut Leaders| leaders.are_leaving = true;
        let take_over = |from, patience| Plan::TakeOver {
            from: Micros::millis(from),
            patience: Micros::secs(patience),
        };
        let table = [
            ("a miss", Situation { consumer: Consumer::RelayedViewer, ..idle() }, Plan::CarryOn),
            ("a hit", Situation { fetch: None, ..idle() }, Plan::Stop(NoGap)),
            ("a distant gap", idle(), Plan::Stop(GapCanWait)),
            (
                "a gap that is due",
                Situation { fetch: Some(fetch(20, 0)), ..idle() },
                Plan::HandOver(fetch(20, 0)),
            ),
            (
                "a distant gap at an untried origin",
                with_facts(idle(), untried),
                Plan::HandOver(fetch(20, 10)),
            ),
            ("a fill near the gap", filling(18), Plan::CarryOn),
            ("a fill far before the gap", filling(5), Plan::Stop(GapCanWait)),
            ("that fill at an untried origin", with_facts(filling(5), untried), Plan::CarryOn),
            (
                "that fill in a handover",
                Situation { is_handing_over: true, ..filling(5) },
                Plan::CarryOn,
            ),
            (
                "a fill that a sibling has overtaken",
                with_facts(filling(18), |facts| facts.siblings.is_delivering = true),
                Plan::Stop(SiblingDelivers),
            ),
            ("a follower", following(|_| {}), Plan::Stop(Following)),
            (
                "a follower whose fill is needed",
                following(|leaders| leaders.need_our_fill = true),
                Plan::CarryOn,
            ),
            ("a leader that wants to stop", following(leaving), take_over(22_500, 6)),
            (
                "a second try at a takeover",
                following(|leaders| {
                    leaders.are_leaving = true;
                    leaders.failed_takeovers = 1;
                }),
                take_over(24_500, 8),
            ),
            (
                "another follower is taking over",
                following(|leaders| {
                    leaders.are_leaving = true;
                    leaders.takeover = Takeover::Another;
                }),
                Plan::Stop(FollowingLeavers),
            ),
            (
                "a takeover at an origin that does not seek",
                with_facts(following(leaving), |facts| facts.origin.seeks = Seeks::No),
                Plan::Stop(FollowingLeavers),
            ),
            (
                "a takeover past the title's end",
                with_facts(following(leaving), |facts| facts.duration = Some(Micros::secs(22))),
                Plan::Stop(FollowingLeavers),
            ),
            (
                "a follower with time to fetch for itself",
                Situation { fetch: Some(fetch(20, 10)), ..following(leaving) },
                Plan::Stop(Following),
            ),
        ];
        for (name, situation, expected) in table {
            assert_eq!(plan(&situation), expected, "{name}");
        }
    }

    #[test]
    fn a_plan_waits_for_what_restrains_it() {
        let stop = Plan::Stop(NoGap);
        let hand_over = Plan::HandOver(fetch(20, 0));
        let free = Restraints::default();
        let asked =
            |millis| Restraints { since_last_request: Some(Micros::millis(millis)), ..free };
        let stalled = |secs| Restraints { stalled_for: Some(Micros::secs(secs)), ..free };
        let digest = with_facts(filling(5), |facts| facts.request.can_sign = false);
        let table = [
            ("stop", &stop, filling(5), free, Action::CarryOut),
            ("stop what is idle", &stop, idle(), free, Action::Wait),
            (
                "stop what others need",
                &stop,
                filling(5),
                Restraints { is_needed: true, ..free },
                Action::Wait,
            ),
            ("stop without credentials", &stop, digest, free, Action::Wait),
            ("start", &hand_over, idle(), free, Action::CarryOut),
            (
                "start twice",
                &hand_over,
                Situation { state: State::Starting, ..idle() },
                free,
                Action::Wait,
            ),
            (
                "start amid a request",
                &hand_over,
                Situation { has_pending_request: true, ..idle() },
                free,
                Action::Wait,
            ),
            ("start again too soon", &hand_over, idle(), asked(900), Action::Wait),
            ("start again", &hand_over, idle(), asked(1_000), Action::CarryOut),
            (
                "a leader's wait",
                &hand_over,
                idle(),
                Restraints { is_needed: true, ..stalled(3) },
                Action::Wait,
            ),
            (
                "its end",
                &hand_over,
                idle(),
                Restraints { is_needed: true, ..stalled(4) },
                Action::CarryOut,
            ),
            ("a long wait", &hand_over, idle(), stalled(30), Action::CarryOut),
            ("too long a wait", &hand_over, idle(), stalled(31), Action::GiveUp),
        ];
        for (name, plan, situation, restraints, expected) in table {
            assert_eq!(action(plan, &situation, restraints), expected, "{name}");
        }
    }
}
