//! Differences that come of taking the same URL for the same content.

use super::{Known, from};
use crate::twin::case::Case;
use crate::twin::compare::Kind;
use crate::twin::scenario::Action::{Pause, Play};
use crate::twin::scenario::OriginTrait::{Live, TimeShift};
use crate::twin::scenario::{Action, OriginTrait, Scenario};

/// A viewer who joins a live title that two others are watching, which has shown the box that it is live.
fn third_live_viewer(origin: &[OriginTrait], steps: &[(Action, i64)]) -> Scenario {
    let stay = [(from(0), 30_000)];
    Scenario::new(origin).then(&[], &stay).beside(2_300, &[], &stay).beside(4_400, &[], steps)
}

fn is_live(case: &Case<'_>, variety: OriginTrait) -> bool {
    case.scenario.has_live(variety)
}

pub const KNOWN: &[Known] = &[
    Known {
        name: "time_shift_is_lost",
        what: "On a shared live title, a resume or a seek into the past goes to live instead, and one \
               viewer's past can be served to another as live.",
        recognises: |case| is_live(case, TimeShift) && case.is_in_media(),
        example: || {
            third_live_viewer(
                &[Live, TimeShift],
                &[(from(0), 3_000), (Pause, 4_000), (Play, 2_000)],
            )
        },
    },
    Known {
        name: "live_play_goes_back",
        what: "On a shared live title, a PLAY while playing goes back to the last key frame.",
        recognises: |case| {
            case.origin_has(Live)
                && case.action().is_play()
                && matches!(case.kind(), Kind::Repeat { .. })
        },
        example: || third_live_viewer(&[Live], &[(from(0), 3_000), (from(0), 2_000)]),
    },
];
