//! Asks sibling boxes for what a viewer or preload will need next.

use super::{Context, Delivery, PeerFetchKey};
use crate::cache::Freshness;
use crate::cluster::Replica;
use crate::engine::look_ahead::{self, LookAhead};
use crate::engine::planner::siblings::SiblingCopy;
use crate::engine::planner::{self, Facts, Fetch};
use crate::engine::title::{Demand, PeerFetch};
use crate::engine::upstream::PeerSource;
use crate::wire::Micros;

/// The longest that a viewer's request waits for a sibling.
pub const PATIENCE: Micros = Micros::millis(500);

/// Says what is missing within reach of the viewer, or of its fill if that is further on.
pub fn request_missing<D: Demand>(
    cx: &mut Context<'_>,
    delivery: &mut Delivery<'_, D>,
    facts: &Facts,
    look_aheads: &[LookAhead],
    fetch: Option<&Fetch>,
) {
    let waiting_play = delivery.peer_fetch().and_then(|peer_fetch| peer_fetch.waiting_play);
    if waiting_play.is_some_and(|play| cx.now < play.since + PATIENCE) {
        return;
    }
    let id = delivery.upstream.id;
    let edge = edge_of_cache(cx, delivery, look_aheads);
    let reach = edge.and_then(|edge| reach(cx, delivery, facts, edge.position));
    let (Some(edge), Some(reach)) = (edge, reach) else {
        if let Some(peer_fetch) = delivery.peer_fetches.get_mut(&id) {
            peer_fetch.wanted = None;
        }
        return;
    };
    let wanted_runway = match (fetch, look_ahead::first_gap(look_aheads)) {
        (Some(fetch), Some(gap)) => planner::siblings::wanted_runway(reach, fetch, gap.runway),
        _ => reach,
    };
    let short_by = wanted_runway - edge.runway;

    let generation = delivery.title(cx).generation();
    let peer_fetch = match delivery.peer_fetches.get_mut(&id) {
        Some(peer_fetch) if peer_fetch.generation == generation => peer_fetch,
        _ => start_peer_fetch(cx, delivery, reach),
    };
    peer_fetch.reach = reach;
    peer_fetch.wanted = (short_by > Micros::ZERO).then(|| edge.position..edge.position + short_by);
}

/// Where the cached media runs out, and how soon the viewer or its fill will be there.
#[derive(Clone, Copy)]
struct Edge {
    position: Micros,
    runway: Micros,
}

fn edge_of_cache<D: Demand>(
    cx: &Context<'_>,
    delivery: &Delivery<'_, D>,
    look_aheads: &[LookAhead],
) -> Option<Edge> {
    if !delivery.demand.is_active() {
        return None;
    }
    let Some(position) = delivery.demand.cached_position(cx.cache) else {
        return Some(Edge { position: delivery.upstream.fill_position()?, runway: Micros::ZERO });
    };
    let gap = look_ahead::first_gap(look_aheads)?;
    let runway = gap.runway - delivery.fill_lead(position);
    Some(Edge { position: gap.splice_point.position, runway })
}

/// How far beyond `position` to fetch from siblings. Returns `None` if none of them can help.
pub fn reach<D: Demand>(
    cx: &Context<'_>,
    delivery: &Delivery<'_, D>,
    facts: &Facts,
    position: Micros,
) -> Option<Micros> {
    let is_recording =
        matches!(delivery.title(cx).freshness(), Freshness::Checked(_) | Freshness::Provisional);
    if !is_recording
        || !delivery.title(cx).is_table_loaded()
        || !facts.request.plain
        || facts.request.offline
    {
        return None;
    }
    let tracks = Replica::mask(delivery.tracks().iter().map(|track| track.number));
    let siblings = cx.directory.sources_for(&delivery.demand.hold().identity, tracks, cx.now);
    let (_, replica) = siblings.first()?;
    let copy =
        SiblingCopy { end: replica.end(), fits: replica.bytes <= cx.cache.pin_allowance() / 2 };
    planner::siblings::reach(facts, copy, position)
}

/// Starts a peer fetch, in place of any that the viewer or preload had.
pub fn start_peer_fetch<'d, D: Demand>(
    cx: &mut Context<'_>,
    delivery: &'d mut Delivery<'_, D>,
    reach: Micros,
) -> &'d mut PeerFetch {
    log::debug!("{}: a sibling has some of it, and will be asked", delivery.name());
    let source = PeerSource {
        identity: delivery.demand.hold().identity.clone(),
        generation: delivery.title(cx).generation(),
        tracks: delivery.tracks().iter().map(|track| track.number).collect(),
        is_play: delivery.peer_fetch().is_none(),
    };
    cx.new_peer_fetches.serials += 1;
    let key = PeerFetchKey {
        title: delivery.slot,
        spared: delivery.upstream.id,
        serial: cx.new_peer_fetches.serials,
    };
    let peer_fetch = PeerFetch::new(key.serial, source.generation, reach);
    cx.new_peer_fetches.queue.push_back((key, source));
    delivery.peer_fetches.entry(key.spared).insert_entry(peer_fetch).into_mut()
}
