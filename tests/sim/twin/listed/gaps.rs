//! Limits at a gap in the cache, which an origin closes no faster than it plays.

use super::{Listed, between, from};
use crate::twin::compare::{Kind, Signal};
use crate::twin::scenario::Action::{DropSound, Pause, Play, ReportBuffer, Teardown};
use crate::twin::scenario::OriginTrait::ClosesAtEnd;
use crate::twin::scenario::Scenario;
use crate::twin::scenario::ViewerTrait::LossyPath;
use crate::world::Micros;

pub const LISTED: &[Listed] = &[
    Listed {
        name: "wait_at_a_gap",
        recognises: |case| {
            (case.has_resumed_within(case.longest_wait())
                || case.has_done(ReportBuffer)
                || case.has_done(DropSound))
                && case.is_wait_at_a_gap()
        },
        example: || {
            Scenario::new(&[]).then(&[], &[(from(0), 4_000), (Teardown, 500)]).beside(
                300,
                &[],
                &[(from(0), 3_500), (Pause, 900), (Play, 4_000)],
            )
        },
    },
    Listed {
        name: "loss_hides_a_splice",
        recognises: |case| {
            let is_in_step_over = case.is_short_skip()
                || case.origin_has(ClosesAtEnd) && *case.kind() == Kind::Extra(Signal::HangUp)
                || case.is_stall_of_at_most(Micros::secs(10));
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
                .then(&[], &[(from(10_000), 8_606), (Teardown, 500)])
                .then(&[LossyPath], &steps)
        },
    },
];
