//! Limits that come of what an origin cannot do, or does not say in time.

use super::{Listed, between, from, hit};
use crate::twin::compare::{Kind, Signal};
use crate::twin::content::Version;
use crate::twin::scenario::Action::{
    FastForward, GetThrownOff, KeepAlive, Pause, Play, ReportBuffer,
};
use crate::twin::scenario::OriginTrait::{
    AnnouncesChapter, AnnouncesEnd, ClaimsDuration, ClosesAfterTeardown, ClosesAtEnd,
    CountsFromZero, DigestAuth, DismissesSilently, DismissesWithBye, IgnoresRange, Live, NoBye,
    NoDuration, NoRtpInfo, ObeysParameter, PlaysByClock, RefusesPause, RefusesSeeks,
    StartsAtLastKeyFrame,
};
use crate::twin::scenario::ViewerTrait::{ConnectionPerRequest, SecondConnection, Tcp};
use crate::twin::scenario::{Format, GOP, Scenario, Script};
use crate::world::Micros;

/// The longest that a viewer plays on once the origin has shown that it has thrown that viewer off.
const LONGEST_STOP: Micros = Micros::secs(5);

/// A hang-up within half a second of the box's TEARDOWN is put down to that. The origin may have been
/// silent for a moment before it.
const AFTER_TEARDOWN: Micros = Micros::millis(800);

pub const LISTED: &[Listed] = &[
    Listed {
        name: "origin_cannot_seek",
        recognises: |case| {
            let cannot_seek = case.origin_has(IgnoresRange) || case.origin_has(RefusesSeeks);
            // The box takes an origin that states no length for one that cannot seek.
            let is_doubted = cannot_seek || case.origin_has(NoDuration);
            let has_lost_parameter = case.origin_has(ObeysParameter)
                && case.has_done(ReportBuffer)
                && matches!(case.kind(), Kind::Version { boxed, .. } if boxed == &[Version::Plain]);
            let lacks_last_mark = case.scenario.has_stamps()
                && matches!(case.kind(), Kind::Stamp { direct, boxed } if direct[12] & !boxed[12] == 0x50);
            let is_left_behind = case.is_out_of_place() || has_lost_parameter || lacks_last_mark;
            !case.origin_has(Live)
                && (cannot_seek
                    && (case.has_needed_the_origin() || case.is_followed_by(ReportBuffer))
                    && is_left_behind
                    || cannot_seek
                        && case.origin_has(NoRtpInfo)
                        && case.has_just_resumed()
                        && *case.kind() == Kind::Timestamps
                    || is_doubted
                        && (case.is_position() || case.is_stall() || case.is_short_skip()))
        },
        example: || hit(&[IgnoresRange], &[], &[(from(0), 5_000), (FastForward, 2_000)]),
    },
    Listed {
        name: "end_outlasts_a_pause",
        recognises: |case| {
            let is_end = matches!(case.kind(), Kind::Header { name, .. } if name == "Range")
                || matches!(case.kind(), Kind::Extra(_) | Kind::Stamp { .. })
                || case.is_out_of_place();
            case.scenario.is_dated() && case.has_resumed_a_closed_range() && is_end
        },
        example: || {
            let steps = [(between(2_000, 12_000), 2_000), (Pause, 1_000), (Play, 13_000)];
            hit(&[PlaysByClock], &[], &steps)
        },
    },
    Listed {
        name: "live_poses_as_recording",
        recognises: |case| {
            let is_poser = [Live, ClaimsDuration, CountsFromZero].map(|each| case.origin_has(each));
            is_poser == [true; 3]
                && case.others().next().is_some()
                && (case.is_misplaced() || case.is_position())
        },
        example: || {
            let leader = [(from(0), 20_000)];
            let steps = [(from(2_000), 6_000), (Pause, 3_000), (Play, 3_000)];
            let poser = Scenario::new(&[Live, ClaimsDuration, CountsFromZero]);
            poser.then(&[], &leader).beside(1_100, &[], &steps)
        },
    },
    Listed {
        name: "thrown_off_late",
        recognises: |case| {
            case.is_served_although_thrown_off() && case.stops_after_throw_off_within(LONGEST_STOP)
        },
        example: || hit(&[DigestAuth], &[], &[(from(0), 5_000), (GetThrownOff, 6_000)]),
    },
    Listed {
        name: "thrown_off_unnoticed",
        recognises: |case| {
            let has_no_session = case.origin_has(RefusesPause)
                && (case.origin_has(ClosesAfterTeardown)
                    || !case.scenario.dismisses_by_hang_up()
                    || case.is_thrown_off_after_a_stop_within(AFTER_TEARDOWN));
            let is_taken_for_the_end =
                case.origin_has(DigestAuth) && case.follows_a_throw_off_near_the_end();
            let has_no_sign = case.origin_has(DismissesSilently) || case.has_changed_connection();
            case.is_served_although_thrown_off()
                && (has_no_sign || has_no_session || is_taken_for_the_end)
                && case.stops_after_refusal_within(LONGEST_STOP)
        },
        example: || hit(&[DismissesSilently], &[], &[(from(0), 3_000), (GetThrownOff, 9_000)]),
    },
    Listed {
        name: "hang_up_is_taken_for_the_end",
        recognises: |case| {
            let is_hang_up =
                matches!(case.kind(), Kind::Missing(Signal::HangUp) | Kind::Extra(Signal::HangUp));
            is_hang_up && case.follows_a_throw_off_near_the_end()
        },
        example: || {
            let first =
                Scenario::new(&[NoBye]).then(&[], &[(from(0), 16_300), (GetThrownOff, 500)]);
            first.then(&[], &[(from(0), 19_000)])
        },
    },
    Listed {
        name: "session_cannot_be_renewed",
        recognises: |case| {
            case.origin_has(DigestAuth)
                && case.origin_has(ClosesAtEnd)
                && case.is_status(Some(503))
                && case.is_first_to_see_the_end()
        },
        example: || {
            let steps = [(from(0), 9_000), (FastForward, 1_000)];
            Scenario::new(&[DigestAuth, ClosesAtEnd])
                .watched_for(11_000)
                .confirmed_by(&[])
                .then(&[], &steps)
        },
    },
    Listed {
        name: "goodbye_is_taken_for_the_end",
        recognises: |case| {
            let is_early_end = case.is_stall()
                || matches!(case.kind(), Kind::Extra(Signal::Bye { .. }) | Kind::Missing(_));
            case.origin_has(DismissesWithBye)
                && is_early_end
                && case.follows_a_throw_off_near_the_end()
        },
        example: || {
            let first = Scenario::new(&[DismissesWithBye])
                .then(&[], &[(from(0), 15_000), (GetThrownOff, 500)]);
            first.then(&[], &[(from(0), 19_000)])
        },
    },
    Listed {
        name: "parameter_takes_effect_later",
        recognises: |case| {
            let is_unchanged = matches!(
                case.kind(),
                Kind::Version { direct, boxed }
                    if direct.ends_with(&[Version::French]) && boxed == &[Version::Plain]
            );
            case.origin_has(ObeysParameter) && is_unchanged && case.is_followed_by(ReportBuffer)
        },
        example: || hit(&[ObeysParameter], &[], &[(from(0), 2_500), (ReportBuffer, 1_000)]),
    },
    Listed {
        name: "first_event_is_missed",
        recognises: |case| {
            let is_event = matches!(
                case.kind(),
                Kind::Missing(Signal::Request(method)) | Kind::Extra(Signal::Request(method))
                    if method == "ANNOUNCE"
            );
            case.origin_has(AnnouncesChapter) && is_event && case.began_before_first_chapter()
        },
        example: || {
            let stay = [(from(0), 9_000)];
            Scenario::new(&[AnnouncesChapter]).then(&[], &stay).beside(500, &[], &stay)
        },
    },
    Listed {
        name: "end_on_another_connection",
        recognises: |case| {
            let is_notice = matches!(
                case.kind(),
                Kind::Missing(Signal::Request(method)) | Kind::Extra(Signal::Request(method))
                    if method == "ANNOUNCE"
            );
            let moves = |script: &Script| {
                script.has_over_udp(SecondConnection) || script.has_over_udp(ConnectionPerRequest)
            };
            let is_hang_up = matches!(case.kind(), Kind::Extra(Signal::HangUp))
                || matches!(case.kind(), Kind::Status { direct, boxed } if direct == &[454] || boxed == &[454]);
            (case.origin_has(AnnouncesEnd) && is_notice
                || case.origin_has(ClosesAtEnd) && is_hang_up)
                && case.others().chain([case.script()]).any(moves)
        },
        example: || {
            let steps = [(from(0), 3_000), (KeepAlive, 16_000)];
            Scenario::new(&[AnnouncesEnd]).then(&[SecondConnection], &steps).watched()
        },
    },
    Listed {
        name: "live_dates_are_the_leaders",
        recognises: |case| {
            let is_earlier =
                matches!(case.kind(), Kind::ReportDate(by) if (-GOP..Micros::ZERO).contains(by));
            let is_position = case.position_shift().is_some_and(|by| by.abs() <= GOP);
            case.origin_has(Live)
                && case.origin_has(StartsAtLastKeyFrame)
                && (is_earlier || is_position)
        },
        example: || {
            let stay = [(from(0), 9_000)];
            let origin = Scenario::new(&[Live, StartsAtLastKeyFrame]).over_wan(3);
            let first = Scenario { format: Format::Opaque, ..origin }.then(&[], &stay);
            first.beside(504, &[], &stay).beside(1_319, &[], &stay)
        },
    },
    Listed {
        name: "tracks_are_aligned_by_arrival",
        recognises: |case| {
            case.origin_has(NoRtpInfo)
                && matches!(case.kind(), Kind::ReportSync(by) | Kind::ReportDate(by) if by.abs() <= Micros::millis(500))
        },
        example: || {
            let first = Scenario::new(&[NoRtpInfo, Live, CountsFromZero, ClaimsDuration]);
            let first = first.over_wan(1).then(&[Tcp], &[(from(1_400), 4_151), (Pause, 4_000)]);
            let second = first.beside(2_546, &[Tcp], &[(from(6_600), 5_300)]);
            second.beside(2_488, &[Tcp], &[(from(0), 3_000)])
        },
    },
];
