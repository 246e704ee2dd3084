//! The differences that the box makes and should not. Each has a name, a test that recognises it,
//! and a scenario that shows it. When one is mended, its scenario fails until the entry is removed.
//! `docs/dsmcc.md` lists them too.

use millpond::wire::dsmcc::Ack;

use super::Case;
use super::allowed::{EARLIER_START, RESOLUTION};
use super::compare::Kind;
use super::network::Record;
use super::scenario::Action::{Fast, JumpTo, Pause, Play, Resume, Reverse, Unknown};
use super::scenario::{Action, Scenario};
use crate::dsmcc::server::Access;
use crate::dsmcc::server::ServerTrait::{AnswersUnknown, EndsSilently, RefusesJump, RefusesPause};
use crate::world::Micros;

/// A server that is started again needs no longer than this to reach a gap.
const MAX_WAIT: Micros = Micros::secs(3);
/// The splices of one drawn scenario move a position by less than this.
const MAX_DRIFT: Micros = Micros::millis(600);
/// The box sends this many commands for three handovers.
const MANY_COMMANDS: usize = 9;

pub struct Known {
    pub name: &'static str,
    pub recognises: fn(&Case<'_>) -> bool,
    pub example: fn() -> Scenario,
}

pub fn name_of(case: &Case<'_>) -> Option<&'static str> {
    KNOWN.iter().find(|known| (known.recognises)(case)).map(|known| known.name)
}

/// How much earlier in the title the answer puts the viewer than it does with no box.
fn answer_lag(case: &Case<'_>) -> Option<Micros> {
    let pts_in = |record: &Record| record.seen.acks.first()?.position;
    Some(pts_in(case.direct())?.since(pts_in(case.boxed())?))
}

pub const KNOWN: &[Known] = &[
    Known {
        name: "refusal_is_not_asked_for",
        recognises: |case| {
            let is_barred = match case.step().action {
                Play | Action::PlayFor(_) => case.script().access == Access::NoPlay,
                Pause => case.trial.scenario.has(RefusesPause),
                JumpTo(_) | Action::AskPosition => case.trial.scenario.has(RefusesJump),
                _ => false,
            };
            is_barred && case.kind == Kind::Answer && !case.boxed().server.heard_viewer
        },
        example: || Scenario::new(&[]).watched().then(&[(Play, 2_000)]).with_access(Access::NoPlay),
    },
    Known {
        name: "server_cannot_be_moved",
        recognises: |case| {
            case.trial.scenario.has(RefusesJump)
                && case.has_sent_own_commands(0)
                && !case.has_wrong_bytes()
        },
        example: || Scenario::new(&[RefusesJump]).watched().then(&[(Play, 4_000), (Fast, 2_000)]),
    },
    Known {
        name: "error_is_taken_for_the_end",
        recognises: |case| {
            let is_cut_off = case.trial.boxed.iter().flatten().any(|step| step.server.was_cut_off);
            // An error just after the real end passes for a copy of the report of that.
            let is_near_end = matches!(case.script().access, Access::Expires(_))
                && matches!(case.kind, Kind::Notice | Kind::Progress)
                && case.boxed().server.was_withheld;
            (is_cut_off || is_near_end) && !case.has_wrong_bytes()
        },
        example: || {
            let cut_off = Access::Expires(Micros::millis(5_005));
            let scenario = Scenario { datagram_len: 500, ..Scenario::new(&[]) };
            scenario.watched().with_access(cut_off).watched()
        },
    },
    Known {
        name: "play_at_a_silent_end_draws_a_report",
        recognises: |case| {
            let scenario = &case.trial.scenario;
            scenario.has(EndsSilently)
                && case.kind == Kind::Notice
                && case.boxed().seen.starts.is_empty()
                && case.boxed().seen.acks.last() == Some(&Ack::END)
                && case.direct().seen.position >= Micros::secs(scenario.seconds as i64)
        },
        example: || {
            let scenario = Scenario { has_end_code: true, ..Scenario::new(&[EndsSilently]) };
            scenario.watched().then(&[(Play, 23_000), (Play, 2_000)])
        },
    },
    Known {
        name: "silent_end_is_not_noticed",
        recognises: |case| {
            let scenario = &case.trial.scenario;
            let end = Micros::secs(scenario.seconds as i64);
            let steps = &case.trial.direct[case.viewer][..=case.step];
            scenario.has(EndsSilently)
                && steps.iter().rev().take(2).any(|step| step.seen.position >= end)
                && !case.has_wrong_bytes()
        },
        example: || {
            let scenario =
                Scenario { seconds: 12, datagram_len: 1_400, ..Scenario::new(&[EndsSilently]) };
            let scenario = scenario.then(&[(Play, 6_700)]).then(&[
                (Play, 4_000),
                (Pause, 2_400),
                (Resume, 6_250),
            ]);
            scenario.then(&[(Play, 12_800), (Pause, 500)])
        },
    },
    Known {
        name: "position_drifts_over_splices",
        recognises: |case| {
            let earlier = case.trial.boxed[..case.viewer].iter().flatten();
            let drift = match case.kind {
                Kind::AckPosition => answer_lag(case),
                Kind::Progress => Some(case.boxed().seen.position - case.direct().seen.position),
                _ => None,
            };
            drift.is_some_and(|drift| (Micros::ZERO..MAX_DRIFT).contains(&drift))
                && earlier.map(|step| step.server.box_commands).sum::<usize>() >= MANY_COMMANDS
        },
        example: || {
            let mut scenario = Scenario { seconds: 30, datagram_len: 1_400, ..Scenario::new(&[]) };
            for millis in (4_000..28_000).step_by(2_300) {
                scenario = scenario.then(&[(Play, millis)]);
            }
            scenario.watched().watched()
        },
    },
    Known {
        name: "key_frame_after_a_splice_is_missed",
        recognises: |case| {
            matches!(case.step().action, JumpTo(_))
                && case.kind == Kind::AckPosition
                && case.boxed().server.box_commands == 0
                && answer_lag(case).is_some_and(|lag| (lag - EARLIER_START).abs() < RESOLUTION)
        },
        example: || {
            let scenario = Scenario { datagram_len: 1_400, ..Scenario::new(&[]) };
            let first = [(Play, 5_656), (Reverse, 479), (Play, 23_000)];
            scenario.then(&first).then(&[(JumpTo(6), 500), (Play, 2_000)])
        },
    },
    Known {
        name: "jump_starts_before_the_key_frame",
        recognises: |case| {
            let ([direct], [boxed]) =
                (&case.direct().seen.starts[..], &case.boxed().seen.starts[..])
            else {
                return false;
            };
            let early = direct.start.wrapping_sub(boxed.start);
            case.kind == Kind::Media
                && (direct.bitstream, direct.is_trick) == (boxed.bitstream, boxed.is_trick)
                && (1..case.trial.scenario.datagram_len).contains(&early)
        },
        example: || {
            let first = [(JumpTo(3), 1_100), (Play, 2_244), (Pause, 762), (Resume, 9_000)];
            let second = [(Play, 15_000), (Action::Stop, 500), (JumpTo(6), 500), (Play, 2_000)];
            Scenario { seconds: 12, ..Scenario::new(&[]) }.then(&first).beside(2_678, &second)
        },
    },
    Known {
        name: "viewer_waits_at_a_gap",
        recognises: |case| {
            let wait = case.boxed().seen.longest_wait;
            let lag = case.direct().seen.position - case.boxed().seen.position;
            matches!(case.kind, Kind::Stall | Kind::Progress | Kind::Notice)
                && (RESOLUTION / 2..MAX_WAIT).contains(&wait.max(lag))
                && (case.has_sent_own_commands(case.step.saturating_sub(1))
                    || case.boxed().server.was_withheld)
        },
        example: || {
            let leader = [(Play, 4_900), (Fast, 2_000)];
            Scenario::new(&[]).then(&leader).beside(700, &[(Play, 8_000)])
        },
    },
    Known {
        name: "answer_to_unknown_command_is_lost",
        recognises: |case| case.step().action == Unknown && case.kind == Kind::Answer,
        example: || {
            Scenario::new(&[AnswersUnknown]).watched().then(&[(Play, 2_000), (Unknown, 500)])
        },
    },
    Known {
        name: "forgotten_viewer_goes_back",
        recognises: |case| {
            let wait = case.script().steps[..case.step].last().map(|step| step.wait);
            case.kind == Kind::Media && wait >= Some(Micros::secs(600))
        },
        example: || {
            Scenario::new(&[]).watched().then(&[(Play, 2_100), (Pause, 700_000), (Resume, 2_000)])
        },
    },
];
