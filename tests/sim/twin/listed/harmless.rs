//! Differences that a player does not mind, and that come of playing from a cache at all.

use millpond::engine::STRAGGLERS;

use super::{Listed, between, from, hit};
use crate::twin::allowed::{EARLIER_START, RESOLUTION};
use crate::twin::compare::{Kind, Signal};
use crate::twin::scenario::Action::{
    FastForward, GetThrownOff, KeepAlive, Pause, Play, PlayDubbed, PlayNow,
};
use crate::twin::scenario::OriginTrait::{
    DigestAuth, DigestWithKnownPassword, EchoesRange, IsLive555, IsTuner, Live,
    NeverAnswersGetParameter, PingsViewer, PlaysByClock, RefusesPause, SoundLeads,
    StartsAtLastKeyFrame, TimeShift,
};
use crate::twin::scenario::ViewerTrait::{ConnectionPerRequest, LossyPath, NamesTheEnd, Tcp};
use crate::twin::scenario::{FRAME, Format, GOP, Scenario};
use crate::world::Micros;

/// At most, the box waits for its TEARDOWN, makes a session of two tracks with a parameter, and plays
/// and pauses that.
const OWN_REQUESTS: i64 = 8;
/// How long it waits for the origin's first picture.
const OPENING: Micros = Micros::millis(50);
/// How long it waits for the answer to a keep-alive, before it makes a request of its own.
const KEEP_ALIVE: Micros = Micros::millis(300);

/// Two fills that are no further apart than this count as level.
const LEVEL: Micros = Micros::millis(300);

pub const LISTED: &[Listed] = &[
    Listed {
        name: "later_reply",
        recognises: |case| {
            let is_ignored = case.origin_has(NeverAnswersGetParameter) && case.has_done(KeepAlive);
            let most =
                case.round_trip() * OWN_REQUESTS + if is_ignored { KEEP_ALIVE } else { OPENING };
            match case.kind() {
                Kind::LateReply(by) => *by <= most,
                // A live stream does not wait.
                Kind::Start { by, .. } if case.origin_has(Live) => {
                    let has_key_frames =
                        case.origin_has(StartsAtLastKeyFrame) || case.origin_has(TimeShift);
                    (Micros::ZERO..=most + FRAME).contains(by)
                        || *by == GOP && has_key_frames && case.has_late_reply()
                }
                // Sound that leads the picture comes all at once, right behind the reply.
                Kind::Behind { track: 1, .. } => {
                    case.origin_has(SoundLeads)
                        && case.difference.at <= case.difference.stretch_began + most
                }
                _ => false,
            }
        },
        example: || {
            let steps = [(from(0), 1_000), (from(12_000), 2_000)];
            Scenario::new(&[]).watched_for(9_000).then(&[], &steps)
        },
    },
    Listed {
        name: "other_challenges",
        recognises: |case| {
            let is_challenge = match case.kind() {
                Kind::Status { direct, boxed } => direct.last() == boxed.last(),
                // A request that is repeated takes a number, and a refusal takes a nonce.
                _ => case.is_header("CSeq") || case.is_header("WWW-Authenticate"),
            };
            let has_moved = case.scenario.has_known_password() && case.has_changed_connection();
            is_challenge && has_moved
        },
        example: || {
            let steps = [(from(0), 3_000), (Pause, 1_000)];
            hit(&[DigestWithKnownPassword], &[ConnectionPerRequest], &steps)
        },
    },
    Listed {
        name: "plays_again_after_the_end",
        recognises: |case| case.origin_has(IsLive555) && case.follows_an_ignored_play(),
        example: || hit(&[IsLive555], &[], &[(from(0), 17_000), (from(4_000), 3_000)]),
    },
    Listed {
        name: "other_position",
        recognises: |case| {
            let shift = match *case.kind() {
                Kind::Position(by) | Kind::ReportDate(by) => Some(by),
                // The box cannot find the key frame that the viewer has last had.
                Kind::Start { by, .. }
                    if matches!(case.action(), FastForward | PlayDubbed)
                        && case.scenario.format == Format::Opaque =>
                {
                    Some(by)
                }
                _ => case.range_shift(),
            };
            // The true start may be an earlier key frame than the origin's.
            let earliest =
                -GOP - if case.range_shift().is_some() { EARLIER_START } else { Micros::ZERO };
            let is_position = shift.is_some_and(|by| (earliest..=GOP).contains(&by));
            let adds_end = matches!(
                case.kind(),
                Kind::Header { direct: Some(direct), boxed: Some(boxed), .. }
                    if direct.ends_with('-') && boxed.ends_with("-16.000")
            );
            case.origin_has(EchoesRange) && (is_position || case.is_position())
                || case.script().has(NamesTheEnd) && adds_end
        },
        example: || hit(&[EchoesRange], &[], &[(from(5_000), 2_000)]),
    },
    Listed {
        name: "sound_starts_with_picture",
        recognises: |case| {
            case.origin_has(SoundLeads)
                && matches!(
                    case.kind(),
                    Kind::Start { track: 1, .. } | Kind::Ahead { track: 1, .. }
                )
        },
        example: || hit(&[SoundLeads], &[], &[(from(5_000), 2_000)]),
    },
    Listed {
        name: "range_ends_otherwise",
        recognises: |case| {
            let is_one_frame = |by: &Micros| by.abs() <= FRAME;
            let differs = match case.kind() {
                Kind::End { by, .. } => is_one_frame(by),
                Kind::Extra(Signal::Bye { .. }) => {
                    case.scenario.fast_start && case.has_just_resumed()
                }
                Kind::Missing(Signal::Bye { .. })
                | Kind::Extra(Signal::HangUp | Signal::Request(_)) => {
                    case.has_asked_for_nearly_all()
                }
                _ => false,
            };
            case.follows_a_bounded_play() && differs
        },
        example: || hit(&[], &[], &[(between(9_600, 10_730), 5_000)]),
    },
    Listed {
        name: "later_end",
        recognises: |case| {
            let by = match (case.kind(), case.seen.hung_up_on) {
                (&Kind::Late { by, .. }, _) => by,
                (Kind::Missing(Signal::HangUp), Some(at)) => at - case.difference.at,
                _ => return false,
            };
            (Micros::ZERO..=RESOLUTION + STRAGGLERS).contains(&by)
        },
        example: || {
            let origin =
                Scenario { format: Format::TransportStream, ..Scenario::new(&[DigestAuth]) };
            let steps = [(from(0), 2_200), (Pause, 1_000), (Play, 15_000)];
            origin.over_wan(20).watched_for(2_930).confirmed_by(&[]).then(&[], &steps)
        },
    },
    Listed {
        name: "pause_runs_over",
        recognises: |case| {
            let most = Micros::millis(if case.origin_has(Live) { 2_000 } else { 600 });
            let is_little = |by: &Micros| *by <= most;
            (case.action() == Pause || case.has_just_resumed())
                && (matches!(case.kind(), Kind::Ahead { by, .. } if is_little(by))
                    || case.range_shift().is_some_and(|by| by > Micros::ZERO && is_little(&by)))
        },
        example: || {
            let first = Scenario::new(&[Live, StartsAtLastKeyFrame]);
            let first = first.then(&[], &[(from(0), 4_380), (Pause, 1_000)]);
            first.beside(860, &[], &[(from(0), 9_000)])
        },
    },
    Listed {
        name: "falls_in_behind",
        recognises: |case| {
            let is_little = matches!(case.kind(), Kind::Behind { by, .. } if *by <= LEVEL + FRAME);
            case.origin_has(Live)
                && case.origin_has(StartsAtLastKeyFrame)
                && case.company().next().is_some()
                && is_little
        },
        example: || {
            let origin = Scenario::new(&[Live, StartsAtLastKeyFrame]).over_wan(11);
            origin.then(&[], &[(from(0), 19_000)]).beside(5_769, &[], &[(Play, 9_000)])
        },
    },
    Listed {
        name: "catches_up_with_live",
        recognises: |case| {
            let is_nearer = matches!(case.kind(), Kind::Ahead { by, .. } if *by <= GOP);
            case.origin_has(Live)
                && case.origin_has(StartsAtLastKeyFrame)
                && case.company().next().is_some()
                && is_nearer
        },
        example: || {
            let stay = [(from(0), 19_000)];
            let origin = Scenario::new(&[Live, StartsAtLastKeyFrame]).starting_at(1_600);
            origin.then(&[], &stay).beside(4_000, &[], &stay).beside(5_500, &[], &stay)
        },
    },
    Listed {
        name: "other_server_ports",
        recognises: |case| {
            let is_port = case.is_header("Transport") || *case.kind() == Kind::SourcePort;
            is_port && case.others().any(|other| other.has_over_udp(LossyPath))
        },
        example: || {
            let stay = [(from(0), 12_000)];
            Scenario::new(&[]).then(&[LossyPath], &stay).then(&[LossyPath], &stay)
        },
    },
    Listed {
        name: "end_is_replayed",
        recognises: |case| {
            let is_replay = matches!(
                case.kind(),
                Kind::Ahead { .. }
                    | Kind::Behind { .. }
                    | Kind::Late { .. }
                    | Kind::Extra(_)
                    | Kind::Missing(Signal::Bye { .. } | Signal::HangUp | Signal::Request(_))
            );
            case.difference.is_taken_over_at_the_end && is_replay
        },
        example: || hit(&[], &[], &[(from(14_000), 3_000), (FastForward, 2_000)]),
    },
    Listed {
        name: "now_in_a_recording",
        recognises: |case| {
            let steps = &case.script().steps;
            let has_said_now =
                steps.iter().any(|it| it.action == PlayNow && it.at == case.difference.at);
            case.scenario.is_dated() && has_said_now && matches!(case.kind(), Kind::Repeat { .. })
        },
        example: || {
            hit(&[PlaysByClock], &[], &[(from(0), 4_500), (Pause, 2_000), (PlayNow, 2_000)])
        },
    },
    Listed {
        name: "tuner_connection_stays_open",
        recognises: |case| {
            case.origin_has(IsTuner)
                && !case.script().has(Tcp)
                && *case.kind() == Kind::Missing(Signal::HangUp)
        },
        example: || {
            let tuner = Scenario::new(&[IsTuner, Live, RefusesPause]);
            tuner.then(&[], &[(Play, 3_000), (GetThrownOff, 3_000)])
        },
    },
    Listed {
        name: "other_keep_alives",
        recognises: |case| {
            let is_ping = matches!(
                case.kind(),
                Kind::Missing(Signal::Request(method)) | Kind::Extra(Signal::Request(method))
                    if method == "GET_PARAMETER"
            );
            let is_answered = case.is_status(Some(200))
                && matches!(case.kind(), Kind::Status { direct, .. } if direct.is_empty());
            case.origin_has(PingsViewer) && is_ping
                || case.origin_has(NeverAnswersGetParameter) && is_answered
        },
        example: || {
            let steps = [(from(0), 7_000), (KeepAlive, 1_000), (GetThrownOff, 2_000)];
            hit(&[PingsViewer, NeverAnswersGetParameter], &[], &steps)
        },
    },
];
