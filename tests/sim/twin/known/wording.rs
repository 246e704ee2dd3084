//! Differences in what the box writes in the origin's place.

use super::{Known, from, hit};
use crate::twin::compare::{Kind, Signal};
use crate::twin::scenario::Action::{Pause, Play};
use crate::twin::scenario::OriginTrait::{
    AnnouncesEnd, CameraClock, EchoesRange, IsGStreamer, LeavesRangeOpen, Live, NoRtpInfo,
    PingsViewer, SendsAppPackets,
};
use crate::twin::scenario::Scenario;
use crate::world::Micros;

pub const KNOWN: &[Known] = &[
    Known {
        name: "report_schedule",
        what: "Sender reports for cached media come at the box's times, not the origin's.",
        recognises: |case| *case.kind() == Kind::ReportTimes,
        example: || hit(&[], &[], &[(from(0), 3_000)]),
    },
    Known {
        name: "report_cname",
        what: "Those reports give the origin's address as the CNAME.",
        recognises: |case| matches!(case.kind(), Kind::Cname { boxed: Some(name), .. } if name == "192.0.2.1"),
        example: || hit(&[], &[], &[(from(0), 3_000)]),
    },
    Known {
        name: "report_date_is_off",
        what: "The date in the box's reports is out by up to 0.75 s.",
        recognises: |case| matches!(case.kind(), Kind::ReportDate(by) if by.abs() <= Micros::millis(750)),
        example: || hit(&[], &[], &[(from(0), 700), (Pause, 1_000), (Play, 6_000)]),
    },
    Known {
        name: "report_date_is_the_boxes",
        what: "Reports date cached media by the box's clock, where a camera would use its own.",
        recognises: |case| {
            case.origin_has(CameraClock) && matches!(case.kind(), Kind::ReportDate(_))
        },
        example: || hit(&[CameraClock], &[], &[(from(0), 3_000)]),
    },
    Known {
        name: "report_counts_miss_packets",
        what: "With no RTP-Info, the counts in reports leave out packets that were under way at a seek.",
        recognises: |case| case.origin_has(NoRtpInfo) && *case.kind() == Kind::ReportCounts,
        example: || {
            let steps = [(from(0), 6_000), (from(10_000), 2_000), (from(0), 3_000)];
            Scenario::new(&[NoRtpInfo]).over_wan(25).then(&[], &steps)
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
        name: "own_replies_are_bare",
        what: "A reply that the box makes itself lacks the origin's other headers and their order.",
        recognises: |case| match case.kind() {
            Kind::Header { name, boxed: None, .. } => {
                ["Server", "Cache-Control"].contains(&name.as_str())
                    || (name == "Range" && case.origin_has(Live))
            }
            kind => *kind == Kind::HeaderOrder,
        },
        example: || hit(&[IsGStreamer], &[], &[(from(0), 2_000), (Pause, 1_000)]),
    },
    Known {
        name: "rtp_info_is_added",
        what: "The reply to PLAY gains an RTP-Info that the origin does not give.",
        recognises: |case| case.origin_has(NoRtpInfo) && case.is_header("RTP-Info"),
        example: || hit(&[NoRtpInfo], &[], &[(from(0), 2_000)]),
    },
    Known {
        name: "range_gains_an_end",
        what: "The Range in the reply to PLAY gains an end that the origin does not give.",
        recognises: |case| {
            let was_open = matches!(case.kind(), Kind::Header { direct: Some(text), .. } if text.ends_with('-'));
            case.is_header("Range") && was_open && !case.origin_has(Live)
        },
        example: || hit(&[LeavesRangeOpen], &[], &[(from(0), 2_000)]),
    },
    Known {
        name: "range_is_corrected",
        what: "Where the origin would repeat the start that was asked for, the box states the true one.",
        recognises: |case| case.origin_has(EchoesRange) && matches!(case.kind(), Kind::Position(_)),
        example: || hit(&[EchoesRange], &[], &[(from(5_000), 2_000)]),
    },
];
