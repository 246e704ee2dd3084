//! One upstream's part in collapsed forwarding: leading other viewers, or following them.

use super::{Context, Delivery};
use crate::cache::{Cache, Freshness, SplicePointId};
use crate::engine::look_ahead::{self, LookAhead};
use crate::engine::planner::upstream::{Leaders, MIN_SLACK};
use crate::engine::planner::{self, Consumer, Facts};
use crate::engine::title::{Demand, Leader, Upstream};
use crate::engine::upstream::State;
use crate::wire::Micros;

/// At an origin that is not known to seek, a viewer follows another no further behind than this.
const MAX_UNPROVEN_LAG: Micros = Micros::secs(30);
/// How many of the leaders' losses a follower steps over at one look.
const MAX_SKIPS_AT_ONCE: usize = 32;

/// Whether other viewers would stall if the upstream stopped now.
pub fn is_needed<D: Demand>(cx: &Context<'_>, delivery: &Delivery<'_, D>) -> bool {
    delivery.sharing().needs(delivery.upstream.id, cx.now)
}

/// Asks the other viewers to stop needing the upstream, because its own viewer wants it back.
pub fn reclaim<D: Demand>(cx: &Context<'_>, delivery: &mut Delivery<'_, D>) {
    delivery.upstream.role.is_reclaimed = true;
    delivery.upstream.role.is_leaving = true;
    publish(cx, delivery);
}

/// Tells the other viewers whether the upstream's fill is at the end of what is cached, and where.
pub fn publish<D: Demand>(cx: &Context<'_>, delivery: &mut Delivery<'_, D>) {
    let edges: Vec<_> = edges(cx.cache, delivery.demand, delivery.upstream).collect();
    if edges.is_empty() && delivery.upstream.role.edges.is_empty() {
        return;
    }
    delivery.upstream.role.edges = edges;
    let id = delivery.upstream.id;
    let leader = as_leader(delivery.upstream);
    delivery.sharing_mut().set_leader(id, leader);
}

/// This runs for every packet, and finds nothing new for all but the first of a segment.
pub fn publish_if_moved<D: Demand>(cx: &Context<'_>, delivery: &mut Delivery<'_, D>) {
    let published = delivery.upstream.role.edges.iter().copied();
    if !edges(cx.cache, delivery.demand, delivery.upstream).eq(published) {
        publish(cx, delivery);
    }
}

fn as_leader(upstream: &Upstream) -> Option<Leader> {
    if upstream.role.edges.is_empty() {
        return None;
    }
    Some(Leader {
        upstream: upstream.id,
        edges: upstream.role.edges.clone(),
        position: upstream.fill_position()?,
        distance: upstream.fill()?.distance(0),
        last_packet: upstream.fill()?.last_packet()?,
        is_leaving: upstream.role.is_leaving,
    })
}

/// The gaps that the upstream's fill is pushing away. Only a fill that the box could keep going
/// after its viewer has left is offered to others. One that has yet to reach the gap that it was
/// asked for is not, since it is dropped at once if it misses that.
fn edges<'a>(
    cache: &'a Cache,
    demand: &impl Demand,
    upstream: &'a Upstream,
) -> impl Iterator<Item = SplicePointId> + 'a {
    let can_last = demand.request().is_some_and(|request| {
        let origin_ends_range =
            request.ends_at_origin || demand.consumer() == Consumer::RelayedViewer;
        let stops_short = request.until.is_some() && origin_ends_range;
        request.can_sign && !stops_short && !demand.is_limited()
    });
    let is_settled = upstream.state() == State::Playing && !upstream.handover.is_open;
    let fill = if can_last && is_settled { upstream.fill() } else { None };
    fill.into_iter().flat_map(|fill| fill.edges(cache))
}

/// The other upstreams whose fills are pushing these gaps away. There are none unless they can be
/// relied on and, together with our own fill, see to every gap.
pub fn leaders<D: Demand>(
    cx: &Context<'_>,
    delivery: &Delivery<'_, D>,
    facts: &Facts,
    look_aheads: &[LookAhead],
) -> Vec<Leader> {
    let gaps = || look_ahead::gaps(look_aheads);
    let is_near = gaps().all(|gap| gap.runway <= MAX_UNPROVEN_LAG);
    if !(is_near || facts.is_live || facts.origin_seeks()) {
        return Vec::new();
    }
    if facts.request.needs_own_slack {
        let fetch = planner::fetch::next(look_aheads, facts);
        if !facts.origin_seeks() || fetch.is_some_and(|fetch| fetch.slack < MIN_SLACK) {
            return Vec::new();
        }
    }
    let leaders: Vec<_> = delivery
        .sharing()
        .other_leaders(delivery.upstream.id, cx.now)
        .filter(|leader| gaps().any(|gap| leader.edges.contains(&gap.splice_point.id)))
        .cloned()
        .collect();
    let is_moving = |id| {
        delivery.upstream.role.edges.contains(&id)
            || leaders.iter().any(|leader| leader.edges.contains(&id))
    };
    if gaps().all(|gap| is_moving(gap.splice_point.id)) { leaders } else { Vec::new() }
}

/// What the planner needs to know about these leaders, if there are any.
pub fn describe<D: Demand>(
    cx: &Context<'_>,
    delivery: &Delivery<'_, D>,
    leaders: &[Leader],
    look_aheads: &[LookAhead],
) -> Option<Leaders> {
    let role = &delivery.upstream.role;
    let is_level =
        leaders.iter().any(|leader| role.edges.iter().any(|edge| leader.edges.contains(edge)));
    // One track's gap may be at a leader's fill while another's, much nearer, is at ours.
    let has_gap_of_its_own = look_ahead::gaps(look_aheads)
        .any(|gap| !leaders.iter().any(|leader| leader.edges.contains(&gap.splice_point.id)));
    let goes_on = is_level && !is_redundant(cx, delivery);
    let is_at_every_gap =
        look_ahead::gaps(look_aheads).all(|gap| role.edges.contains(&gap.splice_point.id));
    Some(Leaders {
        position: leaders.first()?.position,
        are_leaving: leaders.iter().all(|leader| leader.is_leaving),
        need_our_fill: has_gap_of_its_own || goes_on,
        are_needless: goes_on && is_at_every_gap,
        takeover: delivery.sharing().takeover(delivery.upstream.id, cx.now),
        failed_takeovers: role.failed_takeovers,
    })
}

/// Whether an earlier upstream's fill is level with ours, and will do for both.
pub fn is_redundant<D: Demand>(cx: &Context<'_>, delivery: &Delivery<'_, D>) -> bool {
    let upstream = &*delivery.upstream;
    let does_for_both = |other: &Leader| {
        other.upstream < upstream.id
            && !other.is_leaving
            && upstream.role.edges.iter().all(|edge| other.edges.contains(edge))
    };
    !upstream.role.edges.is_empty()
        && delivery.sharing().other_leaders(upstream.id, cx.now).any(does_for_both)
}

/// Tells a live fill if it is level with an earlier one. It may be just ahead, and then never gets
/// to compare anything itself.
pub fn check_if_level<D: Demand>(cx: &Context<'_>, delivery: &mut Delivery<'_, D>) {
    let Some(fill) = delivery.upstream.fill() else { return };
    let heard = (0..delivery.tracks().len()).filter(|&track| !fill.is_silent(track)).count();
    let has_every_edge = delivery.upstream.role.edges.len() == heard;
    if delivery.is_live(cx)
        && has_every_edge
        && is_redundant(cx, delivery)
        && let Some(fill) = delivery.upstream.fill_mut()
    {
        fill.note_level();
    }
}

/// Takes an undecided title for live if a play from its start is level with a longer one. Two plays
/// of a recording cannot be.
pub fn check_if_live<D: Demand>(cx: &mut Context<'_>, delivery: &mut Delivery<'_, D>) {
    const CLEARLY_LONGER: Micros = Micros::secs(1);
    let upstream = &*delivery.upstream;
    let Some(fill) = upstream.fill() else { return };
    let is_from_start = upstream.seeks.last_seek.is_some_and(|seek| seek.is_first_from_start());
    let has_had_more = |leader: &Leader| {
        leader.edges.iter().any(|edge| upstream.role.edges.contains(edge))
            && leader.distance > fill.distance(0) + CLEARLY_LONGER
    };
    let is_undecided = delivery.title(cx).freshness() == Freshness::Provisional;
    let leader = delivery.sharing().other_leaders(upstream.id, cx.now).find(|it| has_had_more(it));
    if let Some(leader) = leader.filter(|_| is_from_start && is_undecided) {
        let position = leader.live_position(cx.now);
        delivery.make_live(cx);
        if let Some(fill) = delivery.upstream.fill_mut() {
            fill.jump_to(cx.cache, position);
        }
    }
}

/// Looks ahead. A follower with no time to fetch what its leader's fill has just lost first steps
/// over that, as the leader did.
pub fn look_past_shared_losses<D: Demand>(
    cx: &Context<'_>,
    delivery: &mut Delivery<'_, D>,
    facts: &Facts,
) -> Vec<LookAhead> {
    let mut look_aheads = delivery.look_ahead(cx, facts);
    if delivery.demand.consumer() != Consumer::CachedViewer {
        return look_aheads;
    }
    for _ in 0..MAX_SKIPS_AT_ONCE {
        let fetch = planner::fetch::next(&look_aheads, facts);
        if fetch.is_none_or(|fetch| fetch.slack >= -MIN_SLACK / 2) {
            break;
        }
        let shared = look_aheads.iter().enumerate().find_map(|(track, look_ahead)| {
            let gap = look_ahead.gap?.splice_point.id;
            let gap_skips = delivery.sharing().gap_skips(cx.now, delivery.tracks()[track].number);
            Some((track, gap_skips.filter(|gap_skip| gap_skip.from == gap).last()?))
        });
        let Some((track, gap_skip)) = shared else { break };
        delivery.demand.offer_gap_skip(track, gap_skip);
        look_aheads = delivery.look_ahead(cx, facts);
    }
    look_aheads
}
