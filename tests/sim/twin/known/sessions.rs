//! Differences with sessions, connections and requests in other patterns than the usual.

use super::{Known, from, hit};
use crate::twin::compare::{Kind, Signal};
use crate::twin::scenario::Action::FastForward;
use crate::twin::scenario::OriginTrait::{
    ClosesAtEnd, DigestAuth, NeverAnswersGetParameter, NoDuration, SoundLeads,
};
use crate::twin::scenario::ViewerTrait::ConnectionPerRequest;
use crate::twin::scenario::{Action, Scenario};
use crate::world::Micros;

/// The longest that the box holds a leader's PLAY while it finds another origin session for the followers.
const LONGEST_HOLD: Micros = Micros::millis(5_300);

pub const KNOWN: &[Known] = &[
    Known {
        name: "reply_waits_for_the_boxes_requests",
        what: "A reply is up to four round trips late, because the box pauses the origin or sets it up \
               again first.",
        recognises: |case| match case.kind() {
            Kind::LateReply(by) => *by <= case.round_trip() * 4,
            // Sound that leads the picture comes all at once, right behind the reply.
            Kind::Behind { track: 1 } => {
                case.origin_has(SoundLeads)
                    && case.difference.at <= case.difference.stretch_began + case.round_trip() * 4
            }
            _ => false,
        },
        example: || {
            Scenario::new(&[])
                .watched_for(5_000)
                .then(&[], &[(from(0), 1_000), (from(12_000), 2_000)])
        },
    },
    Known {
        name: "leaders_play_is_held",
        what: "A PLAY from a viewer whose stream feeds others is held for up to 5 s.",
        recognises: |case| {
            let is_held = matches!(case.kind(), Kind::LateReply(by) if *by <= LONGEST_HOLD);
            // The viewer may have left or been thrown off before the hold is over.
            let is_overtaken = case.is_status(None) || case.is_status(Some(403));
            case.company().next().is_some() && case.action().is_play() && (is_held || is_overtaken)
        },
        example: || {
            Scenario::new(&[]).then(&[], &[(from(0), 5_000), (FastForward, 6_000)]).beside(
                2_000,
                &[],
                &[(from(0), 12_000)],
            )
        },
    },
    Known {
        name: "open_request_is_answered",
        what: "When the origin hangs up, the box answers a request that the origin would have ignored.",
        recognises: |case| {
            let is_unanswered =
                matches!(case.kind(), Kind::Status { direct, .. } if direct.is_empty());
            case.origin_has(NeverAnswersGetParameter) && is_unanswered && case.is_status(Some(200))
        },
        example: || {
            let steps =
                [(from(0), 2_000), (Action::KeepAlive, 1_000), (Action::GetThrownOff, 2_000)];
            hit(&[NeverAnswersGetParameter], &[], &steps)
        },
    },
    Known {
        name: "hang_up_is_not_taken_for_the_end",
        what: "If a title has no duration and its origin ends it by hanging up, a viewer who shares the \
               first play is not hung up on.",
        recognises: |case| {
            case.origin_has(NoDuration)
                && case.origin_has(ClosesAtEnd)
                && *case.kind() == Kind::Missing(Signal::HangUp)
        },
        example: || {
            let stay = [(from(0), 20_000)];
            Scenario::new(&[NoDuration, ClosesAtEnd]).then(&[], &stay).beside(1_000, &[], &stay)
        },
    },
    Known {
        name: "media_follows_a_challenged_teardown",
        what: "If the origin challenges a TEARDOWN, its own packets reach the viewer until that is sent again.",
        recognises: |case| {
            case.origin_has(DigestAuth) && case.action() == Action::Teardown && case.is_in_media()
        },
        example: || {
            let steps = [(from(0), 2_000), (Action::Teardown, 500)];
            Scenario::new(&[DigestAuth])
                .over_wan(25)
                .watched_for(8_000)
                .then(&[ConnectionPerRequest], &steps)
        },
    },
    Known {
        name: "leader_gets_media_after_teardown",
        what: "A UDP viewer whose stream has fed others gets a little of it after its TEARDOWN.",
        recognises: |case| {
            case.company().next().is_some()
                && case.action() == Action::Teardown
                && *case.kind() == Kind::MediaWhileStopped
        },
        example: || {
            Scenario::new(&[])
                .over_wan(25)
                .then(&[], &[(from(0), 5_000), (Action::Teardown, 6_000)])
                .beside(2_000, &[], &[(from(0), 12_000)])
        },
    },
];
