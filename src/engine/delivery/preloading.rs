//! Keeps a preload going. It has no packets to send, so there is only its fill and its plan.

use super::{Context, Delivery, Stranded, extras, fetching, intake};
use crate::cache::Freshness;
use crate::engine::title::{Demand, ExtraState, Preload};
use crate::wire::Micros;

/// How often to look whether the title's table has been loaded.
const TABLE_POLL: Micros = Micros::millis(20);

pub fn poll(cx: &mut Context<'_>, delivery: &mut Delivery<'_, Preload>) -> Result<(), Stranded> {
    intake::poll_fill(cx, delivery, cx.now);
    if let Some(mut extra) = delivery.demand.extra
        && delivery.demand.is_active()
    {
        extras::poll(cx, delivery, &mut extra);
        delivery.demand.extra = Some(extra);
        return match extra.state {
            ExtraState::Unproven | ExtraState::Proven => Ok(()),
            ExtraState::Done | ExtraState::Failed => Err(Stranded),
        };
    }
    // A file comes so fast that it would be far past the limit by the time of the next plan.
    let is_at_limit = delivery.demand.is_active()
        && delivery.upstream.is_filling()
        && delivery.upstream.fill_position().is_some_and(|at| delivery.demand.ends_before(at));
    if cx.now < delivery.upstream.replan_at && !is_at_limit {
        return Ok(());
    }
    if !cx.cache.request_table(delivery.title_id()) {
        delivery.upstream.replan_at = cx.now + TABLE_POLL;
        return Ok(());
    }
    let Some(facts) = delivery.facts(cx) else { return Ok(()) };
    // The title has been replaced, and only a new session describes the new one.
    if delivery.demand.is_active() && delivery.title(cx).freshness() == Freshness::Retired {
        return Err(Stranded);
    }
    // A preload counts on all of the title, so eviction spares what it has fetched already.
    if let Some(position) = delivery.upstream.fill_position() {
        let unix_now = cx.unix_now();
        let all = Micros::ZERO..=Micros::FOREVER;
        cx.cache.move_reader(&mut delivery.demand.hold.reader, position, all, unix_now);
    }
    fetching::replan(cx, delivery, facts)
}
