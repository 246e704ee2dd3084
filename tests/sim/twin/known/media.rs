//! Differences in where cached media starts, joins and ends.

use super::{Known, from, hit};
use crate::twin::compare::{Kind, Signal};
use crate::twin::scenario::Action::{Pause, Play, ReportBuffer};
use crate::twin::scenario::OriginTrait::{Live, NoRtpInfo, SoundLeads};
use crate::twin::scenario::ViewerTrait::{LossyPath, Tcp};
use crate::twin::scenario::{Action, Scenario, Script};
use crate::world::Micros;

const fn between(start: i64, end: i64) -> Action {
    Action::PlayBetween(Micros::millis(start), Micros::millis(end))
}

pub const KNOWN: &[Known] = &[
    Known {
        name: "sound_does_not_lead",
        what: "After a seek, cached sound starts with the picture, where the origin's would start before it.",
        recognises: |case| {
            case.origin_has(SoundLeads)
                && matches!(
                    case.kind(),
                    Kind::Start { track: 1, .. } | Kind::Ahead { track: 1 } | Kind::ReportSync(_)
                )
        },
        example: || hit(&[SoundLeads], &[], &[(from(5_000), 2_000)]),
    },
    Known {
        name: "tracks_are_aligned_by_arrival",
        what: "With no RTP-Info, cached sound and picture are dated as if their first packets belonged together.",
        recognises: |case| {
            case.origin_has(NoRtpInfo)
                && matches!(case.kind(), Kind::ReportSync(by) if by.abs() <= Micros::millis(500))
        },
        example: || {
            let stay = [(from(0), 9_000)];
            Scenario::new(&[Live, NoRtpInfo]).over_wan(1).then(&[Tcp], &stay).beside(
                3_642,
                &[Tcp],
                &stay,
            )
        },
    },
    Known {
        name: "bounded_play_runs_over",
        what: "A cached play with an end can send one picture more than the origin would.",
        recognises: |case| {
            let picture = Micros::millis(100);
            case.follows_a_bounded_play() && *case.kind() == Kind::End { track: 0, by: picture }
        },
        example: || hit(&[], &[], &[(between(9_600, 10_730), 5_000)]),
    },
    Known {
        name: "pause_brings_a_burst",
        what: "A PAUSE in a partial hit sends the viewer all that the origin has been ahead by.",
        recognises: |case| {
            (case.action() == Pause && matches!(case.kind(), Kind::Ahead { .. }))
                || (case.has_just_resumed() && case.is_range_start())
        },
        example: || {
            Scenario::new(&[]).watched_for(4_500).then(&[], &[(from(0), 1_050), (Pause, 1_000)])
        },
    },
    Known {
        name: "resume_stalls_near_a_gap",
        what: "A resume just before a gap stalls while the origin plays up to it from a key frame, unless \
               the viewer's own fill was running and its origin is known to seek.",
        recognises: |case| case.has_just_resumed() && case.is_stall(),
        example: || {
            Scenario::new(&[]).then(&[], &[(from(0), 4_000), (Action::Teardown, 500)]).beside(
                300,
                &[],
                &[(from(0), 3_500), (Pause, 3_600), (Play, 4_000)],
            )
        },
    },
    Known {
        name: "follower_inherits_loss",
        what: "A packet that the WAN lost on its way to one viewer is missing for another. Where the \
               box steps over a loss, numbers and timestamps can slip.",
        recognises: |case| {
            let is_lossy = |script: &Script| script.has_over_udp(LossyPath);
            match case.kind() {
                Kind::Skip { packets: 1, .. } => case.others().any(is_lossy),
                Kind::Numbering | Kind::Timestamps => {
                    case.others().chain([case.script()]).any(is_lossy)
                }
                _ => false,
            }
        },
        example: || {
            let stay = [(from(0), 12_000)];
            Scenario::new(&[Live]).then(&[LossyPath], &stay).beside(2_300, &[], &stay).beside(
                2_400,
                &[],
                &stay,
            )
        },
    },
    Known {
        name: "loss_hides_a_splice",
        what: "If the WAN loses a packet just before a gap, the viewer can stall there and miss a few more.",
        recognises: |case| {
            let is_in_step_over = match case.kind() {
                Kind::Skip { packets, .. } => *packets <= 50,
                _ => case.is_stall(),
            };
            case.script().has_over_udp(LossyPath)
                && case.others().next().is_some()
                && is_in_step_over
        },
        example: || {
            let steps = [
                (from(4_200), 2_928),
                (between(2_500, 4_274), 1_337),
                (from(600), 2_121),
                (from(0), 9_000),
            ];
            Scenario::new(&[])
                .over_wan(3)
                .watched_for(5_975)
                .then(&[], &[(from(10_000), 8_606), (Action::Teardown, 500)])
                .then(&[LossyPath], &steps)
        },
    },
    Known {
        name: "follower_stalls",
        what: "A viewer who shares a stream stalls, or is told of the end late, when one of those who \
               share it pauses, moves, leaves or loses a packet.",
        recognises: |case| {
            let is_late = match case.kind() {
                Kind::Missing(signal) | Kind::Extra(signal) => matches!(signal, Signal::Bye { .. }),
                Kind::ReportDate(by) => *by < Micros::ZERO,
                _ => case.is_stall(),
            };
            case.company_is_unsteady() && is_late
        },
        example: || {
            Scenario::new(&[]).then(&[], &[(from(0), 930), (ReportBuffer, 6_000)]).beside(
                460,
                &[],
                &[(from(0), 6_000)],
            )
        },
    },
];
