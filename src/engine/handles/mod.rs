//! What front ends, preloads and upstreams hold of the engine. The state itself stays in the engine.

mod preload;
mod tables;
mod upstream;
mod viewer;

pub use self::preload::PreloadHandle;
pub(super) use self::tables::fit_tables;
pub use self::upstream::UpstreamHandle;
pub use self::viewer::{ViewerHandle, ViewerStatus, WAITING_POLL};
use super::delivery::{Context, Delivery};
use super::title::{
    DemandId, Preload, TitleEngine, TitleHold, TitleSlot, Upstream, UpstreamId, Viewer,
};
use super::{Engine, Source, TitleKind};
use crate::clock::Instant;

/// Takes hold of a title in the cache, and adds the session of `source` to it as an upstream.
/// `owner` says which slot the caller is about to put its viewer or preload in.
fn add_upstream(
    engine: &mut Engine,
    now: Instant,
    source: &Source,
    owner: impl FnOnce(&TitleEngine) -> DemandId,
) -> (TitleSlot, TitleHold, UpstreamId) {
    let mut identity = source.identity.clone();
    if engine.origins.has_false_duration(&identity.key, now) {
        identity.forget_duration();
    }
    let reader = engine.cache.join(&identity, engine.calendar.unix_at(now));
    if source.kind == TitleKind::Broadcast {
        engine.origins.learn_live(identity.key, now);
    }
    if engine.origins.is_live(&identity.key, now) {
        engine.cache.make_live(reader.title());
    }
    let serial = engine.titles.next_serial();
    let slot = engine.titles.open(identity.key);
    let title = &mut engine.titles[slot];
    let id = UpstreamId { serial, slot: title.upstreams.vacant_key() };
    title.upstreams.insert(Upstream::new(id, owner(title), source, now));
    title.sharing.join(reader.title());
    (slot, TitleHold { identity, lifetime: source.lifetime, reader }, id)
}

/// Undoes [`add_upstream`], once the viewer or preload has been removed.
fn remove_upstream(engine: &mut Engine, slot: TitleSlot, hold: TitleHold, id: UpstreamId) {
    engine.titles[slot].upstreams.remove(id.slot);
    engine.titles.close_if_unused(slot);
    engine.cache.leave(hold.reader);
}

/// Borrows one title's engine beside what all titles share.
fn split(engine: &mut Engine, now: Instant, slot: TitleSlot) -> (Context<'_>, &mut TitleEngine) {
    let cx = Context {
        now,
        cache: &mut engine.cache,
        metrics: &engine.metrics,
        calendar: &engine.calendar,
        settings: &engine.settings,
        send_interval: engine.send_interval,
        origins: &mut engine.origins,
        directory: &engine.directory,
        watched_spans: &mut engine.watched_spans,
        new_peer_fetches: &mut engine.new_peer_fetches,
    };
    (cx, &mut engine.titles[slot])
}

fn borrow_viewer(
    engine: &mut Engine,
    now: Instant,
    slot: TitleSlot,
    viewer: usize,
) -> (Context<'_>, Delivery<'_, Viewer>) {
    let (cx, title) = split(engine, now, slot);
    let demand = &mut title.viewers[viewer];
    let upstream = &mut title.upstreams[demand.upstream.slot];
    let peer_fetches = &mut title.peer_fetches;
    (cx, Delivery { slot, demand, upstream, peer_fetches, generations: &mut title.sharing })
}

fn borrow_preload(
    engine: &mut Engine,
    now: Instant,
    slot: TitleSlot,
    preload: usize,
) -> (Context<'_>, Delivery<'_, Preload>) {
    let (cx, title) = split(engine, now, slot);
    let demand = &mut title.preloads[preload];
    let upstream = &mut title.upstreams[demand.upstream.slot];
    let peer_fetches = &mut title.peer_fetches;
    (cx, Delivery { slot, demand, upstream, peer_fetches, generations: &mut title.sharing })
}
