//! The differences that the box makes and should not. Each has a name, a test that recognises it,
//! and a scenario that shows it. When one is mended, its scenario fails until the entry is removed.
//! `docs/dsmcc.md` lists them too.

use super::Case;
use super::compare::Kind;
use super::scenario::Action::{Pause, Play, PlayFor, Record, Resume, Unknown};
use super::scenario::{Scenario, Step};
use crate::dsmcc::server::ServerTrait::{AnswersUnknown, EndsSilently};
use crate::world::Micros;

/// A server that is started again needs no longer than this to reach a gap.
const MAX_WAIT: Micros = Micros::secs(2);

pub struct Known {
    pub name: &'static str,
    pub recognises: fn(&Case<'_>) -> bool,
    pub example: fn() -> Scenario,
}

pub fn name_of(case: &Case<'_>) -> Option<&'static str> {
    KNOWN.iter().find(|known| (known.recognises)(case)).map(|known| known.name)
}

pub const KNOWN: &[Known] = &[
    Known {
        name: "silent_end_is_not_noticed",
        recognises: |case| {
            let scenario = &case.trial.scenario;
            let steps = &case.script().steps[..case.step];
            let follows_bounded_play =
                matches!(steps.last(), Some(Step { action: PlayFor(_), .. }));
            scenario.has(EndsSilently)
                && !scenario.has_end_code
                && case.direct().seen.position >= Micros::secs(scenario.seconds as i64)
                && case.kind == Kind::Answer
                && follows_bounded_play
        },
        example: || {
            let scenario = Scenario { seconds: 12, ..Scenario::new(&[EndsSilently]) };
            scenario
                .then(&[(Play, 2_700)])
                .then(&[(PlayFor(15_000), 12_600), (Pause, 500)])
                .confirmed()
        },
    },
    Known {
        name: "viewer_waits_at_a_gap",
        recognises: |case| {
            let follows_refusal =
                case.trial.boxed[case.viewer][..case.step].last().is_some_and(|step| {
                    step.server.was_moved && step.seen.acks.first().is_some_and(|ack| !ack.accepted)
                });
            case.kind == Kind::Stall
                && matches!(case.step().action, Play | PlayFor(_) | Resume)
                && follows_refusal
                && case.boxed().seen.longest_wait < MAX_WAIT
        },
        example: || {
            let dialogue = [(Play, 4_000), (Pause, 300), (Record, 300), (Play, 5_000)];
            Scenario::new(&[]).then(&[(Play, 2_200)]).then(&dialogue).confirmed()
        },
    },
    Known {
        name: "answer_to_unknown_command_is_lost",
        recognises: |case| {
            let steps = &case.trial.boxed[case.viewer][..=case.step];
            let is_busy = steps.iter().rev().take(2).any(|step| step.server.box_commands > 0);
            case.step().action == Unknown && case.kind == Kind::Answer && is_busy
        },
        example: || {
            let partly_cached = Scenario::new(&[AnswersUnknown]).then(&[(Play, 8_000)]);
            partly_cached.then(&[(Play, 100), (Unknown, 500)]).confirmed()
        },
    },
];
