//! Asks the planner what an upstream should do, and gives the upstream its command.

use super::{Context, Delivery, Stranded, filling, leading, siblings};
use crate::engine::look_ahead::{self, LookAhead};
use crate::engine::planner::upstream::{
    Action, FillProgress, Plan, Restraints, Situation, StopReason,
};
use crate::engine::planner::{self, Consumer, Facts};
use crate::engine::title::{Demand, Leader, StartReason};
use crate::wire::Micros;

/// How often the planner is asked while a gap is in sight or a fill is running, and otherwise.
const BUSY_INTERVAL: Micros = Micros::millis(200);
const IDLE_INTERVAL: Micros = Micros::secs(1);
/// Each failed takeover asks a GOP further ahead than the last, up to this many.
const MAX_FAILED_TAKEOVERS: u8 = 4;

pub fn replan<D: Demand>(
    cx: &mut Context<'_>,
    delivery: &mut Delivery<'_, D>,
    facts: Facts,
) -> Result<(), Stranded> {
    let ahead_of_resume = delivery.upstream.handover.ahead_of_resume;
    let look_aheads = if delivery.demand.is_active() {
        leading::look_past_shared_losses(cx, delivery, &facts)
    } else if delivery.demand.consumer() == Consumer::CachedViewer
        && (delivery.upstream.fill().is_some() || ahead_of_resume.is_some())
    {
        delivery.look_ahead(cx, &facts)
    } else {
        Vec::new()
    };
    let fetch = planner::fetch::next(&look_aheads, &facts);
    if !planner::upstream::should_fill_on(&facts, fetch.as_ref()) {
        delivery.upstream.handover.ahead_of_resume = None;
    }
    let is_busy = fetch.is_some() || delivery.upstream.fill().is_some();
    delivery.upstream.replan_at = cx.now + if is_busy { BUSY_INTERVAL } else { IDLE_INTERVAL };

    // Asking siblings for more or for less changes what they can be relied on for.
    siblings::request_missing(cx, delivery, &facts, &look_aheads, fetch.as_ref());
    let facts = delivery.facts_for(cx, facts.request);

    let covers_gaps = filling::aim(cx, delivery, &facts, &look_aheads);
    let leaders = if facts.can_stop() && (delivery.demand.is_active() || ahead_of_resume.is_some())
    {
        leading::leaders(cx, delivery, &facts, &look_aheads)
    } else {
        Vec::new()
    };
    let upstream = &*delivery.upstream;
    let situation = Situation {
        facts,
        consumer: delivery.demand.consumer(),
        needs_checking: delivery.demand.is_active() && !delivery.is_fresh(cx),
        is_paused: !delivery.demand.is_active(),
        prepares_resume: ahead_of_resume.is_some_and(|at| cx.now >= at),
        fetch,
        state: upstream.state(),
        has_played: upstream.position.is_some(),
        has_pending_request: delivery.demand.has_pending_request(),
        fill: upstream.fill_position().map(|position| FillProgress { position, covers_gaps }),
        is_handing_over: upstream.handover.is_open,
        has_asked: upstream.handover.last_request.is_some(),
        is_short_of_room: !cx.cache.has_disk() && cx.cache.ram().is_nearly_full(),
        leaders: leading::describe(cx, delivery, &leaders, &look_aheads),
    };
    let plan = planner::upstream::plan(&situation);
    announce(cx, delivery, &situation, &plan, &leaders);

    let restraints = restraints(cx, delivery, &situation, &plan, &look_aheads);
    match planner::upstream::action(&plan, &situation, restraints) {
        Action::Wait => Ok(()),
        Action::CarryOut => {
            carry_out(cx, delivery, &facts, plan);
            Ok(())
        }
        Action::GiveUp => {
            give_up(cx, delivery, &plan);
            Err(Stranded)
        }
    }
}

/// Lets the title's other viewers know of the plan, whether or not it can be carried out yet.
fn announce<D: Demand>(
    cx: &Context<'_>,
    delivery: &mut Delivery<'_, D>,
    situation: &Situation,
    plan: &Plan,
    leaders: &[Leader],
) {
    let id = delivery.upstream.id;
    let depended_on = if situation.depends_on_leaders() { leaders } else { &[] };
    let sharing = delivery.sharing_mut();
    sharing.set_follower(id, depended_on.iter().map(|leader| leader.upstream).collect());
    if let Plan::TakeOver { patience, .. } = plan {
        sharing.begin_takeover(id, cx.now + *patience);
    } else if leaders.is_empty() {
        sharing.end_takeover(id);
    }

    let upstream = &mut *delivery.upstream;
    let role = &mut upstream.role;
    match plan {
        // It counts as failed until the leaders no longer need anyone to take over.
        Plan::TakeOver { .. } => {
            role.failed_takeovers = (role.failed_takeovers + 1).min(MAX_FAILED_TAKEOVERS);
        }
        Plan::Stop(StopReason::Following) => role.failed_takeovers = 0,
        Plan::Stop(StopReason::SiblingDelivers | StopReason::NoRoom) => {
            upstream.handover.is_open = false
        }
        _ => {}
    }
    role.is_leaving = *plan != Plan::CarryOn || role.is_reclaimed;
    leading::publish(cx, delivery);
}

fn restraints<D: Demand>(
    cx: &Context<'_>,
    delivery: &mut Delivery<'_, D>,
    situation: &Situation,
    plan: &Plan,
    look_aheads: &[LookAhead],
) -> Restraints {
    let is_needed = leading::is_needed(cx, delivery);
    let handover = &mut delivery.upstream.handover;
    let is_stalled = situation.consumer == Consumer::CachedViewer
        && !situation.is_paused
        && look_ahead::gaps(look_aheads).any(|gap| gap.runway <= Micros::ZERO);
    // A stall is timed from the first moment at which the gap could be asked for. It is over once
    // the viewer has media again or follows a leader, whether or not its own handover has matched.
    if !is_stalled || *plan == Plan::Stop(StopReason::Following) {
        handover.stalled_since = None;
    } else if matches!(plan, Plan::HandOver(_)) && situation.is_settled() {
        handover.stalled_since.get_or_insert(cx.now);
    }
    Restraints {
        is_needed,
        since_last_request: handover.last_request.map(|at| Micros::between(at, cx.now)),
        stalled_for: handover.stalled_since.map(|since| Micros::between(since, cx.now)),
    }
}

fn carry_out<D: Demand>(
    cx: &mut Context<'_>,
    delivery: &mut Delivery<'_, D>,
    facts: &Facts,
    plan: Plan,
) {
    let name = delivery.name();
    let (from, handover) = match plan {
        Plan::CarryOn | Plan::NewSession => return,
        Plan::Stop(reason) => {
            log::debug!("{name}: stopping the origin, because {reason}");
            delivery.upstream.stop();
            return leading::publish(cx, delivery);
        }
        Plan::HandOver(mut fetch) => {
            let stands = delivery.upstream.fill_position().or(delivery.upstream.position);
            fetch.adapt_to_origin(facts, stands);
            log::debug!("{name}: handing over to the origin from {} s, to close a gap", fetch.from);
            (fetch.from, Some(fetch))
        }
        Plan::TakeOver { from, .. } => {
            log::debug!("{name}: taking over from {from} s, for a viewer who wants to stop");
            (from, None)
        }
        Plan::PlayFromStart => {
            log::debug!("{name}: asking the origin for the title from its start");
            (Micros::ZERO, None)
        }
    };
    filling::close(cx, delivery);
    let resumes = handover.as_ref().is_some_and(|fetch| fetch.resumes);
    let from = if delivery.is_live(cx) || resumes { None } else { Some(from) };
    delivery.upstream.handover.last_request = Some(cx.now);
    delivery.upstream.handover.ahead_of_resume = None;
    delivery
        .upstream
        .start(from, handover.map_or(StartReason::Record { from }, StartReason::HandOver));
}

fn give_up<D: Demand>(cx: &mut Context<'_>, delivery: &Delivery<'_, D>, plan: &Plan) {
    if *plan == Plan::NewSession {
        return log::debug!("{}: the rest takes a new session with the origin", delivery.name());
    }
    log::debug!("{}: giving up, because the origin does not close the gap", delivery.name());
    // The origin does play, but not what is missing, so no other viewer must be led to this gap.
    if delivery.upstream.handover.retries > 0 {
        cx.cache.retire(delivery.title_id());
    }
}
