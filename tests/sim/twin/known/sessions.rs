//! Differences with sessions, connections and requests in other patterns than the usual.

use super::{Known, from, hit};
use crate::twin::compare::Kind;
use crate::twin::scenario::Action::{FastForward, Pause};
use crate::twin::scenario::ViewerTrait::{ConnectionPerRequest, SecondConnection};
use crate::twin::scenario::{Action, Scenario, Script};
use crate::world::Micros;

/// The longest that the box holds a leader's PLAY while it finds another origin session for the followers.
const LONGEST_HOLD: Micros = Micros::millis(5_300);

fn changes_connection(script: &Script) -> bool {
    script.has_over_udp(ConnectionPerRequest) || script.has_over_udp(SecondConnection)
}

pub const KNOWN: &[Known] = &[
    Known {
        name: "session_is_tied_to_its_connection",
        what: "A session that the box serves ends with its connection, and does not obey requests that \
               come on another.",
        recognises: |case| {
            changes_connection(case.script())
                && (case.is_in_media()
                    || case.is_in_reports()
                    || case.is_status(Some(454))
                    || case.is_position())
        },
        example: || hit(&[], &[SecondConnection], &[(from(0), 3_000), (Pause, 2_000)]),
    },
    Known {
        name: "other_connection_spoils_the_cache",
        what: "What a viewer asks for on another connection is stored as if it had played on, and served \
               to others.",
        recognises: |case| {
            case.others().any(changes_connection) && (case.is_in_media() || case.is_in_reports())
        },
        example: || {
            let steps = [(from(0), 3_000), (FastForward, 3_000), (Action::Teardown, 500)];
            Scenario::new(&[]).then(&[SecondConnection], &steps).then(&[], &[(from(0), 8_000)])
        },
    },
    Known {
        name: "reply_waits_for_the_boxes_requests",
        what: "A reply is up to four round trips late, because the box pauses the origin or sets it up \
               again first.",
        recognises: |case| matches!(case.kind(), Kind::LateReply(by) if *by <= case.round_trip() * 4),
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
