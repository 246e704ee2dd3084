//! Takes what an upstream reports: its answers to commands, its packets and its mishaps.

use super::{Context, Delivery, dating, filling, findings, leading, trust};
use crate::cache::Freshness;
use crate::clock::Instant;
use crate::engine::origins::Seeks;
use crate::engine::title::{Demand, StartReason};
use crate::engine::upstream::{Event, State};
use crate::metrics::Handover;
use crate::wire::Micros;

pub fn handle_event<D: Demand>(
    cx: &mut Context<'_>,
    delivery: &mut Delivery<'_, D>,
    event: Event<'_>,
) {
    match event {
        Event::Started { response, round_trip } => {
            let Some(reason) = delivery.upstream.set_playing() else { return };
            delivery.upstream.round_trip = round_trip;
            match reason {
                StartReason::HandOver(fetch) => {
                    filling::begin_handover(cx, delivery, response, &fetch)
                }
                StartReason::Record { from } => filling::begin(cx, delivery, response, from),
                StartReason::Align | StartReason::HandBack => {
                    let upstream = &mut *delivery.upstream;
                    upstream.position = response.position.or(Some(Micros::ZERO));
                    upstream.replan_at = cx.now;
                }
            }
        }
        Event::Refused { blames_position } => {
            let was_thought_to_seek = delivery.capabilities(cx).seeks != Seeks::No;
            if !delivery.upstream.is_aligning() {
                count_refusal(cx, delivery, blames_position);
            }
            // The next request will be another one, so it need not wait.
            if blames_position && was_thought_to_seek {
                delivery.upstream.handover.last_request = None;
                delivery.upstream.replan_at = cx.now;
            }
            filling::close(cx, delivery);
            delivery.upstream.set_idle();
        }
        Event::Packet { track, packet } => {
            delivery.upstream.bytes += packet.media.body.len() as u64;
            if let Some(fill) = delivery.upstream.fill_mut() {
                fill.push(cx.cache, cx.now, track, packet);
            }
            findings::handle_all(cx, delivery);
            leading::publish_if_moved(cx, delivery);
            delivery.demand.start_pending_playout(cx.now);
        }
        Event::Dated { track, report, cname } => {
            dating::note_report(cx, delivery, track, report, cname);
            let clock = cx.origins.clock(&delivery.demand.hold().identity.key);
            if clock.is_some_and(|clock| clock.is_reliable()) {
                trust::stop_awaiting_report(cx, delivery);
            }
        }
        Event::Remarked => {
            if delivery.upstream.fill().is_some()
                && delivery.title(cx).freshness() != Freshness::Retired
            {
                log::debug!("{}: its origin says what the cache cannot repeat", delivery.name());
                cx.origins.learn_remarks(delivery.demand.hold().identity.key, cx.now);
                cx.cache.retire(delivery.title_id());
            }
        }
        Event::Ended { track, ending, signals } => {
            if let Some(fill) = delivery.upstream.fill_mut() {
                fill.goodbye(cx.now, track, ending, signals);
            }
            delivery.demand.start_pending_playout(cx.now);
        }
        Event::Stopped => {
            if matches!(delivery.upstream.state(), State::Playing | State::Stopping) {
                filling::close(cx, delivery);
                delivery.upstream.set_idle();
            }
            delivery.upstream.replan_at = cx.now;
        }
        Event::StopRefused => {
            let upstream = &mut *delivery.upstream;
            if upstream.state() == State::Stopping {
                cx.origins.learn(&upstream.origin, cx.now, |origin| origin.refuses_pause = true);
                upstream.set_playing();
            }
            upstream.replan_at = cx.now;
        }
        Event::Lost => {
            log::debug!("{}: the session with the origin is gone", delivery.name());
            filling::close(cx, delivery);
            delivery.upstream.set_lost();
            delivery.upstream.replan_at = cx.now;
            delivery.demand.start_pending_playout(cx.now);
        }
        Event::Interrupted => {
            if let Some(fill) = delivery.upstream.fill_mut() {
                fill.discount(cx.now);
            }
        }
        Event::HungUp => {
            if let Some(fill) = delivery.upstream.fill_mut() {
                fill.hang_up(cx.now);
            }
        }
        Event::Untrusted => {
            filling::close(cx, delivery);
            if let Some(time_shift) = &mut delivery.upstream.time_shift {
                time_shift.is_untrusted = true;
            }
        }
        Event::WrongContent => {
            log::debug!(
                "{}: the origin has sent something else, so it is dropped",
                delivery.name()
            );
            filling::close(cx, delivery);
            cx.cache.retire(delivery.title_id());
        }
        // Only siblings send whole segments, and they report to their peer fetch.
        Event::Offered { .. } | Event::Segment => {}
    }
}

/// Lets the fill act on what it has waited for long enough: a late packet, or the title's end.
pub fn poll_fill<D: Demand>(cx: &mut Context<'_>, delivery: &mut Delivery<'_, D>, until: Instant) {
    if let Some(fill) = delivery.upstream.fill_mut() {
        fill.poll(cx.cache, until);
        findings::handle_all(cx, delivery);
    }
}

/// The origin has refused a position that the box chose.
pub fn count_refusal<D: Demand>(
    cx: &mut Context<'_>,
    delivery: &Delivery<'_, D>,
    blames_position: bool,
) {
    log::debug!("{}: the origin has refused to play for a handover", delivery.name());
    cx.metrics.handovers.of(Handover::Refused).inc();
    if blames_position {
        cx.origins.learn(&delivery.upstream.origin, cx.now, |origin| {
            origin.seeks = Seeks::No;
            origin.refuses_seeks = true;
        });
    }
}

/// The upstream is about to be removed from its title.
pub fn close<D: Demand>(cx: &mut Context<'_>, delivery: &mut Delivery<'_, D>) {
    filling::close(cx, delivery);
    delivery.peer_fetches.remove(&delivery.upstream.id);
    delivery.generations.leave(delivery.title_id(), delivery.upstream.id);
}
