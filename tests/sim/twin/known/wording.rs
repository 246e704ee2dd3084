//! Differences in what the box writes in the origin's place.

use super::{Known, from, hit};
use crate::twin::compare::{Kind, Signal};
use crate::twin::scenario::OriginTrait::{
    AnnouncesEnd, CameraClock, EchoesRange, PingsViewer, SendsAppPackets,
};
use crate::twin::scenario::Scenario;

pub const KNOWN: &[Known] = &[
    Known {
        name: "report_schedule",
        what: "Sender reports for cached media come at the box's times, not the origin's.",
        recognises: |case| *case.kind() == Kind::ReportTimes,
        example: || hit(&[], &[], &[(from(0), 3_000)]),
    },
    Known {
        name: "first_reports_are_the_boxes",
        what: "Until the box has seen a sender report for a title, its own go by its own clock, and give \
               the origin's address as the CNAME.",
        recognises: |case| {
            let is_address =
                matches!(case.kind(), Kind::Cname { boxed: Some(name), .. } if name == "192.0.2.1");
            let is_date =
                case.origin_has(CameraClock) && matches!(case.kind(), Kind::ReportDate(_));
            (is_address || is_date) && case.has_begun_before_any_report()
        },
        example: || {
            let stay = [(from(0), 3_000)];
            Scenario::new(&[]).then(&[], &stay).beside(500, &[], &stay)
        },
    },
    Known {
        name: "other_rtcp_is_dropped",
        what: "RTCP other than sender reports and BYE does not reach a viewer of cached media.",
        recognises: |case| matches!(case.kind(), Kind::Missing(Signal::OtherRtcp { .. })),
        example: || hit(&[SendsAppPackets], &[], &[(from(0), 3_000)]),
    },
    Known {
        name: "origin_requests_follow_its_session",
        what: "An origin that pings its viewers does so as the box plays it, not as the viewer does.",
        recognises: |case| {
            let is_ping = matches!(
                case.kind(),
                Kind::Missing(Signal::Request(method)) | Kind::Extra(Signal::Request(method))
                    if method == "GET_PARAMETER"
            );
            case.origin_has(PingsViewer) && (is_ping || case.is_header("CSeq"))
        },
        example: || hit(&[PingsViewer], &[], &[(from(0), 7_000)]),
    },
    Known {
        name: "end_notice_is_reworded",
        what: "The ANNOUNCE that ends a hit has the box's own URL, CSeq and headers.",
        recognises: |case| {
            let is_url = matches!(case.kind(), Kind::StartLine { boxed, .. } if boxed.starts_with("ANNOUNCE"));
            case.origin_has(AnnouncesEnd)
                && (is_url || case.is_header("CSeq") || case.is_header("x-notice"))
        },
        example: || hit(&[AnnouncesEnd], &[], &[(from(0), 19_000)]),
    },
    Known {
        name: "range_is_corrected",
        what: "Where the origin would repeat the start that was asked for, the box states the true one.",
        recognises: |case| case.origin_has(EchoesRange) && matches!(case.kind(), Kind::Position(_)),
        example: || hit(&[EchoesRange], &[], &[(from(5_000), 2_000)]),
    },
];
