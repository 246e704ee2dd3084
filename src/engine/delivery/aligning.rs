//! Brings a viewer's session at the origin to where the viewer is, so that it can be asked about that.

use super::{Context, Delivery, filling, leading};
use crate::engine::origins::Seeks;
use crate::engine::planner::NEAR_START;
use crate::engine::playout::{PAST_KEY_FRAME, Playout};
use crate::engine::title::{Demand, StartReason, Viewer};
use crate::wire::Micros;

/// Gives the upstream the command to start there, unless that is needless or would do harm. A
/// session that `is_lost` is started in any case, to see whether the origin still has the viewer.
pub fn align(cx: &mut Context<'_>, delivery: &mut Delivery<'_, Viewer>, is_lost: bool) {
    let Some(facts) = delivery.facts(cx) else { return };
    let Some(position) = delivery.demand.playout().map(Playout::position) else { return };
    let upstream = &*delivery.upstream;
    let can_move = !facts.is_live && facts.origin.seeks != Seeks::No;
    let is_worth_it = if facts.is_live {
        delivery.demand.is_active() && !upstream.state().is_active()
    } else {
        let is_there = upstream.is_paused_in_step()
            || upstream.fill_position().is_some_and(|at| (at - position).abs() < facts.uncertainty);
        can_move && !is_there
    };
    let is_worth_it = is_worth_it && facts.can_stop() && !leading::is_needed(cx, delivery);
    if !delivery.is_settled() || !(is_lost || is_worth_it) {
        return;
    }

    let from = match facts.duration {
        _ if facts.is_live => None,
        // It cannot be stopped, so it is left as little as possible to send.
        Some(duration) if can_move && !facts.request.can_sign => Some(duration - NEAR_START),
        Some(duration) if can_move => Some(position.min(duration - NEAR_START).max(Micros::ZERO)),
        None if can_move => Some(position),
        _ => Some(Micros::ZERO),
    };
    log::debug!("{}: bringing the origin to the viewer, at {position} s", delivery.name());
    filling::close(cx, delivery);
    delivery.upstream.handover.is_open = false;
    delivery.upstream.start(from, StartReason::Align);
}

/// Where an origin that is to take over from the cache must be told to start, unless it stands there.
pub fn resume_position(cx: &Context<'_>, delivery: &Delivery<'_, Viewer>) -> Option<Micros> {
    if delivery.seems_live(cx) || delivery.upstream.is_paused_in_step() {
        return None;
    }
    let position = delivery.demand.playout()?.position();
    Some(position.min(delivery.title(cx).identity.duration.unwrap_or(position)))
}

/// What to ask such an origin for. One that echoes the `Range` of a seek has had the cache place its
/// media up to a GOP too late. Asking for the place of the last key frame still finds that key frame.
pub fn takeover_position(cx: &Context<'_>, delivery: &Delivery<'_, Viewer>) -> Option<Micros> {
    let position = resume_position(cx, delivery)?;
    let key_frame = match delivery.capabilities(cx).echoes_range {
        Some(true) => delivery.demand.playout()?.last_inexact_key_frame(cx.cache),
        Some(false) | None => None,
    };
    Some(key_frame.map_or(position, |at| position.min(at + PAST_KEY_FRAME)))
}
