//! The origin's word stands: its answer to a viewer's request can limit or overrule the plan.

use super::{Context, Delivery, archive, filling, play, trust};
use crate::cache::Freshness;
use crate::engine::origins::Seeks;
use crate::engine::planner::Facts;
use crate::engine::planner::grant::{self, Grant, Situation};
use crate::engine::playout::Playout;
use crate::engine::title::{PendingPlay, Viewer};
use crate::engine::{PlayPlan, PlayRequest, PlayResponse, Start, uncertainty};
use crate::wire::Micros;

/// If the origin has not gone where the viewer's request has told it to, the viewer would not have moved
/// either. The plan is then that the cache carries on, and this returns it.
pub fn carry_on_if_unmoved(
    cx: &mut Context<'_>,
    delivery: &mut Delivery<'_, Viewer>,
    response: &PlayResponse,
) -> Option<PlayPlan> {
    let PendingPlay { request, plan, .. } = *delivery.demand.pending.as_ref()?;
    let viewers_position = delivery.demand.playout()?.position();
    // Only what the origin has shown counts here, and not what is assumed of a title with no duration.
    let origin = cx.origins.capabilities(&delivery.upstream.origin, cx.now);
    let facts = Facts { origin, ..delivery.facts_for(cx, request) };
    let asked = match (request.start, plan) {
        (Start::At(_), PlayPlan::FromCache { from: Some(moved), .. }) => moved,
        (Start::At(target), _) => target,
        (Start::Here, PlayPlan::FromOrigin) => viewers_position,
        (Start::Here, _) => return None,
    };
    let stood = delivery.upstream.fill_position().or(delivery.upstream.position)?;
    if !grant::is_unmoved(&facts, stood, asked, response.position?) {
        return None;
    }
    log::debug!("{}: the origin has not gone to {asked} s", delivery.name());
    cx.origins.learn(&delivery.upstream.origin, cx.now, |origin| origin.seeks = Seeks::No);
    let resume = PlayRequest { start: Start::Here, until: None, plain: true, ..request };
    let (pending, _) = play::prepare(cx, delivery, resume);
    let plan = pending.plan;
    if plan != (PlayPlan::FromCache { from: None, stop: true }) {
        return None;
    }
    delivery.demand.pending = Some(pending);
    Some(plan)
}

/// Returns false if the cache must not serve the request after all. The plan is then to play from
/// the origin.
pub fn review(
    cx: &mut Context<'_>,
    delivery: &mut Delivery<'_, Viewer>,
    response: &PlayResponse,
) -> bool {
    let Some(PendingPlay { request, plan, ref playout, has_same_picture, .. }) =
        delivery.demand.pending
    else {
        return true;
    };
    let title = delivery.title(cx);
    if !request.plain || title.freshness() == Freshness::Live {
        return true;
    }
    let is_trusted = trust::is_earned(cx, delivery) && (has_same_picture || !delivery.is_archive());
    if playout.is_some() && !request.offline && !is_trusted {
        delivery.demand.pending = Some(PendingPlay::from_origin(request));
        review(cx, delivery, response);
        return false;
    }
    let is_replaced = delivery.sharing().is_replaced && plan != PlayPlan::FromOrigin;
    let described = &delivery.demand.hold.identity;
    let situation = Situation {
        request,
        moved_to: match plan {
            PlayPlan::FromCache { from, stop: false } => from,
            _ => None,
        },
        duration: title.identity.duration,
        is_replaced,
        cached_start: playout.as_ref().map(Playout::position),
        is_duration_learned: described.duration.is_none(),
        uncertainty: uncertainty(title, delivery.tracks()),
    };
    // The first answer for a title with no duration is taken to give that.
    let gives_duration =
        situation.duration.is_none() && title.segment_count() == 0 && !delivery.is_archive();

    let grant = grant::judge(&situation, response);
    delivery.demand.granted_until = None;
    match grant {
        Grant::AsAsked => return true,
        Grant::Until(_) if gives_duration => return true,
        Grant::Until(until) => {
            log::debug!("{}: the origin lets this viewer play until {until} s", delivery.name());
            delivery.demand.granted_until = Some(until);
            let can_end = if request.ends_at_origin {
                let facts = delivery.facts_for(cx, PlayRequest { until: Some(until), ..request });
                // A viewer who resumes on the cache has yet to come to its hand-back.
                match situation.cached_start {
                    Some(start) => archive::has_room_to_end(delivery, &facts, start),
                    None => plan != PlayPlan::FromOrigin,
                }
            } else {
                !request.hears_end || delivery.knows_goodbye(cx)
            };
            if can_end {
                return true;
            }
            delivery.demand.pending = Some(PendingPlay::from_origin(request));
            return plan == PlayPlan::FromOrigin;
        }
        Grant::Other => {
            let is_short = |&until: &Micros| grant::is_short(until, situation.duration);
            delivery.demand.granted_until =
                response.until.filter(is_short).filter(|_| !gives_duration);
            log::debug!("{}: the origin does not play what the cache would", delivery.name());
        }
        Grant::OtherTitle => {
            log::debug!("{}: it has been replaced since the play was planned", delivery.name());
        }
        Grant::LongerTitle => {
            log::debug!("{}: it is longer than was thought, and is dropped", delivery.name());
        }
        Grant::LiveTitle => {
            log::debug!("{}: it is played as live, so its duration is ignored", delivery.name());
            let identity = &mut delivery.demand.hold.identity;
            identity.forget_duration();
            cx.origins.learn_false_duration(identity.key, cx.now);
        }
    }

    delivery.demand.pending = Some(PendingPlay::from_origin(request));
    if grant != Grant::Other && request.start != Start::Here {
        filling::close(cx, delivery);
        delivery.demand.feed_from_origin();
        delivery.retire(cx);
        delivery.move_to_next_generation(cx);
    }
    plan == PlayPlan::FromOrigin
}
