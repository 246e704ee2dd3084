//! The price of sharing one viewer's session at the origin with others.

use super::{Listed, from};
use crate::twin::allowed::RESOLUTION;
use crate::twin::compare::{Kind, Signal};
use crate::twin::scenario::Action::{FastForward, GetThrownOff, ReportBuffer};
use crate::twin::scenario::OriginTrait::{ClosesAtEnd, Live, StartsAtLastKeyFrame};
use crate::twin::scenario::ViewerTrait::LossyPath;
use crate::twin::scenario::{FRAME, GOP, Scenario, Script};
use crate::world::Micros;

/// The longest that the box holds a leader's PLAY while it finds another origin session for the followers.
const LONGEST_HOLD: Micros = Micros::millis(5_300);

/// The longest that a fill waits for a missing packet before it takes those behind it.
const WAIT_FOR_A_LATE_PACKET: Micros = Micros::millis(100);

pub const LISTED: &[Listed] = &[
    Listed {
        name: "leaders_play_is_held",
        recognises: |case| {
            let is_held = matches!(case.kind(), Kind::LateReply(by) if *by <= LONGEST_HOLD);
            // A live stream does not wait. After a longer hold, the two runs are not compared.
            let has_moved_on = case.origin_has(Live)
                && case.has_late_reply()
                && matches!(case.kind(), Kind::Start { by, .. } if (Micros::ZERO..=RESOLUTION + FRAME).contains(by));
            // The viewer may have left or been thrown off before the hold is over.
            let is_overtaken = case.is_gone_within(LONGEST_HOLD)
                && [None, Some(403), Some(503)].into_iter().any(|status| case.is_status(status));
            case.company().next().is_some()
                && case.action().is_play()
                && (is_held || has_moved_on || is_overtaken)
        },
        example: || {
            Scenario::new(&[]).then(&[], &[(from(0), 5_000), (FastForward, 6_000)]).beside(
                2_000,
                &[],
                &[(from(0), 12_000)],
            )
        },
    },
    Listed {
        name: "follower_inherits_loss",
        recognises: |case| {
            let is_lossy = |script: &Script| script.has_over_udp(LossyPath);
            match case.kind() {
                Kind::Skip { packets: 1, .. } => case.others().any(is_lossy),
                // The newest key frame is being held back, in case the packet before it is only late.
                Kind::Start { by, .. } => {
                    case.origin_has(Live)
                        && case.company().any(is_lossy)
                        && (-GOP - WAIT_FOR_A_LATE_PACKET..-GOP).contains(by)
                }
                Kind::Numbering | Kind::Timestamps => {
                    case.others().chain([case.script()]).any(is_lossy)
                }
                _ => false,
            }
        },
        example: || {
            let stay = [(from(0), 12_000)];
            Scenario::new(&[]).then(&[LossyPath], &stay).beside(700, &[], &stay)
        },
    },
    Listed {
        name: "follower_stalls",
        recognises: |case| {
            let is_late = match case.kind() {
                Kind::Missing(Signal::HangUp) => {
                    case.origin_has(ClosesAtEnd) && !case.has_done(GetThrownOff)
                }
                Kind::Skip { .. } => case.origin_has(Live) && case.is_short_skip(),
                Kind::Repeat { .. } => {
                    case.origin_has(Live) && case.origin_has(StartsAtLastKeyFrame)
                }
                Kind::Missing(signal) | Kind::Extra(signal) => matches!(signal, Signal::Bye { .. }),
                _ => case.is_wait_at_a_gap(),
            };
            case.company_is_unsteady() && is_late
        },
        example: || {
            Scenario::new(&[]).then(&[], &[(from(0), 2_930), (ReportBuffer, 6_000)]).beside(
                460,
                &[],
                &[(from(0), 8_000)],
            )
        },
    },
];
