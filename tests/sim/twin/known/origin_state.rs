//! Differences that come of the origin's session not being where the viewer is, or of the box overruling it.

use super::{Known, from, hit};
use crate::twin::compare::{Kind, Signal};
use crate::twin::scenario::Action::{
    AskPosition, FastForward, GetThrownOff, Pause, Play, ReportBuffer,
};
use crate::twin::scenario::OriginTrait::{
    ClosesAtEnd, GuestsGetPreview, IgnoresRange, NeverAnswersGetParameter, RefusesPause,
    RefusesSeeks,
};
use crate::twin::scenario::Scenario;
use crate::twin::scenario::ViewerTrait::Guest;

pub const KNOWN: &[Known] = &[
    Known {
        name: "position_is_the_origins",
        what: "Asked for the position, the origin gives its own. If the box has ended its session, the \
               answer is empty.",
        recognises: |case| {
            case.action() == AskPosition
                && (matches!(case.kind(), Kind::Body { .. })
                    || case.is_header("Content-Type")
                    || case.is_header("Content-Length"))
        },
        example: || hit(&[], &[], &[(from(0), 5_000), (AskPosition, 1_000)]),
    },
    Known {
        name: "fast_forward_starts_elsewhere",
        what: "A PLAY with Scale and no Range goes on from where the origin is, not the viewer.",
        recognises: |case| case.has_done_in_stretch(FastForward) && case.is_in_media(),
        example: || hit(&[], &[], &[(from(0), 5_000), (FastForward, 2_000)]),
    },
    Known {
        name: "resume_after_set_parameter_starts_elsewhere",
        what: "After a SET_PARAMETER with a body, a resume goes on from where the origin is.",
        recognises: |case| case.has_done(ReportBuffer) && case.is_misplaced(),
        example: || {
            hit(&[], &[], &[(from(0), 4_000), (ReportBuffer, 1_000), (Pause, 1_000), (Play, 2_000)])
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
    Known {
        name: "thrown_off_viewer_plays_on",
        what: "A viewer whose session the origin has ended plays on from the cache.",
        recognises: |case| {
            // When the origin hangs up, the box answers the requests that were still open.
            let is_answered =
                case.origin_has(NeverAnswersGetParameter) && case.is_status(Some(200));
            let is_thrown_off = case.script().steps.iter().any(|step| step.action == GetThrownOff);
            (case.has_done(GetThrownOff) && *case.kind() == Kind::Missing(Signal::HangUp))
                || (is_thrown_off && is_answered)
        },
        example: || hit(&[], &[], &[(from(0), 3_000), (GetThrownOff, 3_000)]),
    },
    Known {
        name: "granted_range_is_ignored",
        what: "A viewer who is granted only a part is told of, and gets, the whole title.",
        recognises: |case| {
            let is_guest = case.origin_has(GuestsGetPreview) && case.script().has(Guest);
            is_guest && (case.is_header("Range") || case.is_in_media())
        },
        example: || hit(&[GuestsGetPreview], &[Guest], &[(from(0), 9_000)]),
    },
    Known {
        name: "refused_pause_succeeds",
        what: "A PAUSE that the origin would refuse is accepted.",
        recognises: |case| {
            case.origin_has(RefusesPause) && case.action() == Pause && case.is_status(Some(200))
        },
        example: || hit(&[RefusesPause], &[], &[(from(0), 3_000), (Pause, 1_000)]),
    },
    Known {
        name: "ignored_seek_succeeds",
        what: "A seek that the origin would ignore is carried out.",
        recognises: |case| {
            case.origin_has(IgnoresRange) && case.action().start().is_some() && case.is_misplaced()
        },
        example: || hit(&[IgnoresRange], &[], &[(from(12_000), 2_000)]),
    },
    Known {
        name: "closing_at_the_end_is_not_passed_on",
        what: "Where the origin ends a title by closing the connection, the viewer is left waiting. \
               If the box has played the origin to its end, the viewer's next seek can stall or get 503.",
        recognises: |case| {
            case.origin_has(ClosesAtEnd)
                && (*case.kind() == Kind::Missing(Signal::HangUp)
                    || case.is_stall()
                    || case.is_status(Some(503)))
        },
        example: || hit(&[ClosesAtEnd], &[], &[(from(0), 19_000)]),
    },
];
