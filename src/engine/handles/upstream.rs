//! What an upstream holds of the title that it fetches for.

use serde::{Deserialize, Serialize};

use super::{borrow_preload, borrow_viewer};
use crate::cache::TitleId;
use crate::clock::Instant;
use crate::engine::Engine;
use crate::engine::delivery::{PeerFetchKey, intake, leading, watching};
use crate::engine::title::{DemandId, PeerFetch, TitleEngine, TitleSlot, UpstreamId};
use crate::engine::upstream::{Command, Event, State};
use crate::wire::Micros;

/// One way to fetch a title.
///
/// A session with an origin has a valid handle for as long as the viewer or preload that it came
/// with. The handle of a peer fetch is always valid, and yields [`Command::Close`] in the end.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct UpstreamHandle(Kind);

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
enum Kind {
    Origin(TitleSlot, UpstreamId),
    Peer(PeerFetchKey),
}

impl UpstreamHandle {
    pub(super) fn of_origin(title: TitleSlot, id: UpstreamId) -> Self {
        Self(Kind::Origin(title, id))
    }

    pub(in crate::engine) fn of_peer_fetch(key: PeerFetchKey) -> Self {
        Self(Kind::Peer(key))
    }

    /// Tells the title what the upstream has done or received.
    pub fn report(self, engine: &mut Engine, now: Instant, event: Event<'_>) {
        let (title, id) = match self.0 {
            Kind::Origin(title, id) => (title, id),
            Kind::Peer(key) => {
                if let Some(peer_fetch) = peer_fetch_mut(engine, key) {
                    peer_fetch.handle_event(now, event);
                }
                return;
            }
        };
        match engine.titles[title].upstreams[id.slot].owner {
            DemandId::Viewer(slot) => {
                let (mut cx, mut delivery) = borrow_viewer(engine, now, title, slot);
                watching::handle_event(&mut cx, &mut delivery, event);
            }
            DemandId::Preload(slot) => {
                let (mut cx, mut delivery) = borrow_preload(engine, now, title, slot);
                intake::handle_event(&mut cx, &mut delivery, event);
            }
        }
    }

    /// Takes the command that the upstream has yet to carry out.
    pub fn poll_command(self, engine: &mut Engine) -> Option<Command> {
        match self.0 {
            Kind::Origin(title, id) => engine.titles[title].upstreams[id.slot].command.take(),
            Kind::Peer(key) => match peer_fetch_mut(engine, key) {
                Some(peer_fetch) => peer_fetch.poll_command(),
                None => Some(Command::Close),
            },
        }
    }

    /// A peer fetch that has been closed is [`State::Lost`].
    pub fn state(self, engine: &Engine) -> State {
        match self.0 {
            Kind::Origin(title, id) => engine.titles[title].upstreams[id.slot].state(),
            Kind::Peer(key) => peer_fetch(engine, key).map_or(State::Lost, PeerFetch::state),
        }
    }

    /// The generation of the title that a session with an origin fetches for.
    pub fn title_id(self, engine: &Engine) -> TitleId {
        let (title, id) = self.origin();
        generation(&engine.titles[title], id)
    }

    /// Whether viewers other than its own would stall if this upstream stopped now.
    pub fn is_needed(self, engine: &Engine, now: Instant) -> bool {
        let Kind::Origin(title, id) = self.0 else { return false };
        let title = &engine.titles[title];
        let is_leader = !title.upstreams[id.slot].role.edges.is_empty();
        is_leader && title.sharing.of(generation(title, id)).needs(id, now)
    }

    /// Asks the other viewers to stop needing this upstream, because its own viewer wants it back.
    pub fn reclaim(self, engine: &mut Engine) {
        let (title, id) = self.origin();
        if let DemandId::Viewer(slot) = engine.titles[title].upstreams[id.slot].owner {
            // What the others are told does not depend on the time.
            let any_time = engine.calendar.instant;
            let (cx, mut delivery) = borrow_viewer(engine, any_time, title, slot);
            leading::reclaim(&cx, &mut delivery);
        }
    }

    /// The session behind this upstream has played before, so it does not stand at the start.
    pub fn assume_has_played(self, engine: &mut Engine) {
        let (title, id) = self.origin();
        engine.titles[title].upstreams[id.slot].position.get_or_insert(Micros::ZERO);
    }

    fn origin(self) -> (TitleSlot, UpstreamId) {
        match self.0 {
            Kind::Origin(title, id) => (title, id),
            Kind::Peer(_) => unreachable!("a peer fetch only takes commands and reports events"),
        }
    }
}

fn generation(title: &TitleEngine, id: UpstreamId) -> TitleId {
    match title.upstreams[id.slot].owner {
        DemandId::Viewer(slot) => title.viewers[slot].hold.reader.title(),
        DemandId::Preload(slot) => title.preloads[slot].hold.reader.title(),
    }
}

fn peer_fetch(engine: &Engine, key: PeerFetchKey) -> Option<&PeerFetch> {
    let peer_fetch = engine.titles.get(key.title)?.peer_fetches.get(&key.spared)?;
    (peer_fetch.serial == key.serial).then_some(peer_fetch)
}

fn peer_fetch_mut(engine: &mut Engine, key: PeerFetchKey) -> Option<&mut PeerFetch> {
    let peer_fetch = engine.titles.get_mut(key.title)?.peer_fetches.get_mut(&key.spared)?;
    (peer_fetch.serial == key.serial).then_some(peer_fetch)
}
