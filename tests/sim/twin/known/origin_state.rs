//! Differences that come of the origin's session not being where the viewer is, or of the box overruling it.

use super::{Known, from, hit};
use crate::twin::compare::{Kind, Signal};
use crate::twin::scenario::Action::{
    AskPosition, FastForward, GetThrownOff, Pause, Play, ReportBuffer,
};
use crate::twin::scenario::OriginTrait::{
    DigestAuth, EchoesRange, IgnoresRange, Live, RefusesPause, RefusesSeeks,
};
use crate::twin::scenario::Scenario;

pub const KNOWN: &[Known] = &[
    Known {
        name: "origin_that_cannot_seek_is_left_behind",
        what: "An origin that cannot seek cannot be brought to the viewer. Fast forward, a resume after a \
               SET_PARAMETER, a question about the position and a seek that it ignores find it where the \
               box stopped it.",
        recognises: |case| {
            let has_sought =
                case.script().steps[1..].iter().any(|step| step.action.start().is_some());
            let needs_origin = case.has_done(FastForward)
                || case.has_done(ReportBuffer)
                || has_sought && case.origin_has(IgnoresRange);
            (case.origin_has(IgnoresRange) || case.origin_has(RefusesSeeks))
                && (needs_origin && (case.is_in_media() || case.is_in_reports())
                    || case.is_position())
        },
        example: || hit(&[IgnoresRange], &[], &[(from(0), 5_000), (FastForward, 2_000)]),
    },
    Known {
        name: "origin_replays_the_end",
        what: "An origin that takes over at the title's end plays its last group of pictures again.",
        recognises: |case| {
            let is_replay = matches!(
                case.kind(),
                Kind::Ahead { .. }
                    | Kind::Extra(_)
                    | Kind::Missing(Signal::Bye { .. } | Signal::HangUp)
            );
            (case.has_done_in_stretch(FastForward) || case.has_done(ReportBuffer)) && is_replay
        },
        example: || hit(&[], &[], &[(from(14_000), 3_000), (FastForward, 2_000)]),
    },
    Known {
        name: "set_parameter_stalls_a_partial_hit",
        what: "A SET_PARAMETER with a body makes the box fetch the rest of a partial hit anew, which can stall.",
        recognises: |case| case.has_done(ReportBuffer) && case.is_stall(),
        example: || {
            Scenario::new(&[])
                .watched_for(1_500)
                .then(&[], &[(from(0), 3_500), (ReportBuffer, 4_000)])
        },
    },
    Known {
        name: "viewer_without_a_session_is_not_thrown_off",
        what: "An origin that the box could stop only with TEARDOWN has no session left to end.",
        recognises: |case| {
            case.origin_has(RefusesPause)
                && case.has_done(GetThrownOff)
                && *case.kind() == Kind::Missing(Signal::HangUp)
        },
        example: || hit(&[RefusesPause], &[], &[(from(0), 3_000), (GetThrownOff, 3_000)]),
    },
    Known {
        name: "digest_viewer_is_thrown_off_late",
        what: "Under Digest the box cannot ask again, so it takes 3.5 s to tell that an origin has thrown \
               a viewer off. It does not notice at all once it has played that origin to the end.",
        recognises: |case| {
            case.origin_has(DigestAuth)
                && case.has_done(GetThrownOff)
                && *case.kind() == Kind::Missing(Signal::HangUp)
        },
        example: || hit(&[DigestAuth], &[], &[(from(0), 3_000), (GetThrownOff, 6_000)]),
    },
    Known {
        name: "untried_pause_is_accepted",
        what: "The box accepts a PAUSE that it has not put to the origin, unless the origin has refused \
               one in that session before.",
        recognises: |case| {
            case.origin_has(RefusesPause) && case.action() == Pause && case.is_status(Some(200))
        },
        example: || {
            let stay = [(from(0), 8_000)];
            Scenario::new(&[RefusesPause]).then(&[], &[(from(0), 3_000), (Pause, 2_000)]).beside(
                500,
                &[],
                &stay,
            )
        },
    },
    Known {
        name: "position_rests_on_the_origins_word",
        what: "In media that was stored after a seek, the position that the box reports is out by as much \
               as the origin's reply to that seek was.",
        recognises: |case| case.origin_has(EchoesRange) && case.is_position(),
        example: || {
            Scenario::new(&[EchoesRange])
                .then(&[], &[(from(1_500), 9_000)])
                .then(&[], &[(from(0), 2_200), (AskPosition, 1_000)])
        },
    },
    Known {
        name: "live_viewer_jumps_to_its_origin",
        what: "A viewer who shares a live title can miss or repeat up to a few seconds when its own \
               session at the origin takes over, at a seek, a change of speed or a resume.",
        recognises: |case| {
            let is_jump = matches!(case.kind(), Kind::Skip { .. } | Kind::Repeat { .. });
            let has_played_again = case.script().steps[1..]
                .iter()
                .any(|step| step.action.is_play() && step.at == case.difference.at);
            case.origin_has(Live) && case.others().next().is_some() && has_played_again && is_jump
        },
        example: || {
            let stay = [(from(0), 20_000)];
            let steps = [(from(0), 3_000), (from(5_000), 2_000)];
            Scenario::new(&[Live]).then(&[], &stay).beside(2_300, &[], &stay).beside(
                4_400,
                &[],
                &steps,
            )
        },
    },
    Known {
        name: "resume_is_refused",
        what: "The box adds a Range to a resume, and passes on the refusal of an origin that cannot seek.",
        recognises: |case| case.origin_has(RefusesSeeks) && case.is_status(Some(457)),
        example: || {
            Scenario::new(&[RefusesSeeks])
                .then(&[], &[(Play, 4_200), (GetThrownOff, 3_000)])
                .beside(2_300, &[], &[(from(0), 2_800), (Pause, 2_400), (Play, 2_000)])
        },
    },
];
