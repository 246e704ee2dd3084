//! Differences that come of taking the same URL for the same content.

use super::{Known, from, hit};
use crate::twin::case::Case;
use crate::twin::compare::Kind;
use crate::twin::scenario::Action::{Pause, Play};
use crate::twin::scenario::OriginTrait::{
    ClaimsDuration, HasDefaultStart, Live, StartsAtLastKeyFrame, TimeShift, VariesByLanguage,
};
use crate::twin::scenario::ViewerTrait::French;
use crate::twin::scenario::{Action, OriginTrait, Scenario, Script};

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
        name: "vary_is_ignored",
        what: "A viewer gets the language that another asked for.",
        recognises: |case| {
            let languages = |script: &Script| script.has(French) != case.script().has(French);
            case.origin_has(VariesByLanguage) && case.others().any(languages) && case.is_in_media()
        },
        example: || hit(&[VariesByLanguage], &[French], &[(from(0), 2_000)]),
    },
    Known {
        name: "default_start_is_taken_for_zero",
        what: "A first PLAY with no Range starts at 0, wherever the origin would start it.",
        recognises: |case| {
            let is_start = matches!(case.kind(), Kind::Start { .. });
            case.origin_has(HasDefaultStart) && case.action().start().is_none() && is_start
        },
        example: || hit(&[HasDefaultStart], &[], &[(Play, 2_000)]),
    },
    Known {
        name: "live_is_taken_for_a_recording",
        what: "A live title that claims a duration, or starts at its last key frame, is served from its past.",
        recognises: |case| {
            (is_live(case, ClaimsDuration) || is_live(case, StartsAtLastKeyFrame))
                && (case.is_in_media() || case.is_in_reports() || case.is_header("Range"))
        },
        example: || Scenario::new(&[Live, ClaimsDuration]).watched().then(&[], &[(from(0), 2_000)]),
    },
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
