//! UDP media from origins: which flows are shown to us, and who looks at each.

use std::cell::RefCell;
use std::collections::{HashMap, HashSet};
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::rc::{Rc, Weak};
use std::time::Instant;

use super::hub::Hub;
use crate::frontend::rtsp::Claim;
use crate::link::Verdict;
use crate::net::ipset::{Set, Sets};
use crate::net::queue::{self, Message, Queue};
use crate::net::{Family, Mark};
use crate::wire::ip::{self, Datagram, Flow};

/// Packets taken in one go, before timers and connections get their turn.
const MAX_BURST: usize = 64;
const MAX_ROUTED: usize = 4096;

/// Whoever has tapped a flow.
pub(super) trait Listener {
    fn datagram(&self, now: Instant, datagram: Datagram<'_>) -> Verdict;
    /// Follows a burst of datagrams.
    fn settle(&self);
    /// Has it look again at which ports are still its own.
    fn wake(&self);
    /// A datagram for the viewer has come back.
    fn unreachable(&self, _now: Instant) {}
    /// Whether `flow`, from a viewer to a watched port, could be from this one.
    fn punch_claim(&self, _flow: Flow) -> Option<Claim> {
        None
    }
    /// Takes such a flow for this viewer's, or hears that it cannot be told whose it is.
    fn punched(&self, _now: Instant, _flow: Flow, _sure: bool) {}
}

pub(super) struct Taps {
    pub sets: Sets,
    /// By the viewer's address and port.
    listeners: RefCell<HashMap<SocketAddr, Weak<dyn Listener>>>,
    /// By the origin's address and port, which its sessions may share.
    watchers: RefCell<HashMap<SocketAddr, Vec<Weak<dyn Listener>>>>,
    /// Beside a router, the origins whose media has been seen to come our way.
    routed: Option<RefCell<HashSet<IpAddr>>>,
}

impl Taps {
    pub fn open(beside_router: bool) -> io::Result<Self> {
        let routed = beside_router.then(RefCell::default);
        Ok(Self {
            sets: Sets::open()?,
            listeners: RefCell::default(),
            watchers: RefCell::default(),
            routed,
        })
    }

    /// A router may send us an origin's RTSP and not its media, which we then could not stop.
    pub fn can_stop(&self, origin: IpAddr) -> bool {
        self.routed.as_ref().is_none_or(|routed| routed.borrow().contains(&origin))
    }

    fn saw_media_from(&self, origin: IpAddr) {
        if let Some(routed) = &self.routed
            && routed.borrow().len() < MAX_ROUTED
        {
            routed.borrow_mut().insert(origin);
        }
    }

    /// Forgets what a daemon that was killed has left in the sets.
    pub fn clear(&self, family: Family) -> io::Result<()> {
        Set::ALL.into_iter().try_for_each(|set| self.sets.flush(set, family))
    }

    /// A viewer who reuses a port has finished with it, so the newer session takes it over.
    pub fn add(&self, viewer: SocketAddr, listener: Weak<dyn Listener>) -> io::Result<()> {
        self.sets.delete(Set::Hold, viewer)?;
        self.sets.add(Set::Tap, viewer)?;
        let displaced = self.listeners.borrow_mut().insert(viewer, listener);
        displaced.iter().filter_map(Weak::upgrade).for_each(|displaced| displaced.wake());
        Ok(())
    }

    pub fn withhold(&self, viewer: SocketAddr) -> io::Result<()> {
        self.sets.add(Set::Hold, viewer)
    }

    pub fn is_held_by(&self, viewer: SocketAddr, listener: &Weak<dyn Listener>) -> bool {
        self.listeners.borrow().get(&viewer).is_some_and(|present| present.ptr_eq(listener))
    }

    pub fn remove(&self, viewer: SocketAddr, listener: &Weak<dyn Listener>) {
        if self.is_held_by(viewer, listener) {
            self.listeners.borrow_mut().remove(&viewer);
            // They fail only if the sets are gone, and the entries with them.
            let _ = [Set::Tap, Set::Hold].map(|set| self.sets.delete(set, viewer));
        }
    }

    pub fn watch(&self, origin: SocketAddr, listener: &Weak<dyn Listener>, on: bool) {
        let mut watchers = self.watchers.borrow_mut();
        let list = watchers.entry(origin).or_default();
        list.retain(|other| !other.ptr_eq(listener));
        list.extend(on.then(|| listener.clone()));
        // Without it, a viewer behind a NAT that changes ports is merely not cached.
        let _ = if list.is_empty() {
            self.sets.delete(Set::Punch, origin)
        } else {
            self.sets.add(Set::Punch, origin)
        };
        if list.is_empty() {
            watchers.remove(&origin);
        }
    }

    fn punch(&self, now: Instant, flow: Flow) {
        let watchers = self.watchers.borrow().get(&flow.to).cloned().unwrap_or_default();
        let claim = |listener: Rc<dyn Listener>| Some((listener.punch_claim(flow)?, listener));
        let mut claims: Vec<_> =
            watchers.iter().filter_map(Weak::upgrade).filter_map(claim).collect();
        let best = claims.iter().map(|&(claim, _)| claim).min();
        claims.retain(|&(claim, _)| Some(claim) == best);
        claims.iter().for_each(|(_, listener)| listener.punched(now, flow, claims.len() == 1));
    }

    fn listener(&self, viewer: SocketAddr) -> Option<Rc<dyn Listener>> {
        self.listeners.borrow().get(&viewer)?.upgrade()
    }
}

pub(super) async fn snoop(hub: Rc<Hub>, queue: Queue) {
    let mut busy: Vec<Rc<dyn Listener>> = Vec::new();
    loop {
        // An error here is the echo of a verdict on a packet that had already gone.
        let first = queue.next().await.ok();
        let now = Instant::now();
        for message in
            first.into_iter().chain(std::iter::from_fn(|| queue.try_next())).take(MAX_BURST)
        {
            let verdict = show(&hub, now, &message, &mut busy);
            queue.decide(
                message,
                if verdict == Verdict::Pass {
                    queue::Verdict::Accept
                } else {
                    queue::Verdict::Drop
                },
            );
        }
        busy.drain(..).for_each(|listener| listener.settle());
        tokio::task::yield_now().await;
    }
}

fn show(
    hub: &Rc<Hub>,
    now: Instant,
    message: &Message,
    busy: &mut Vec<Rc<dyn Listener>>,
) -> Verdict {
    let unknown =
        if message.get_queue_num() == queue::HOLD { Verdict::Drop } else { Verdict::Pass };
    let mut listener = |viewer| {
        let listener = hub.taps.listener(viewer)?;
        busy.extend(
            (!busy.iter().any(|other| Rc::ptr_eq(other, &listener))).then(|| listener.clone()),
        );
        Some(listener)
    };
    let Some(datagram) = Datagram::parse(message.get_payload()) else {
        // Only the viewer or the box itself can say that the viewer is gone.
        let credible = |&(sender, viewer): &(IpAddr, SocketAddr)| {
            sender == viewer.ip() || message.get_indev() == 0
        };
        let gone = ip::unreachable(message.get_payload())
            .filter(credible)
            .and_then(|(_, viewer)| listener(viewer));
        gone.into_iter().for_each(|listener| listener.unreachable(now));
        return unknown;
    };
    if message.get_nfmark() != Mark::FromViewer.within(message.get_nfmark()) {
        return listener(datagram.flow.to).map_or(unknown, |listener| {
            hub.taps.saw_media_from(datagram.flow.from.ip());
            listener.datagram(now, datagram)
        });
    } else if hub.pulse.has_lapsed(Instant::now()) {
        return Verdict::Drop;
    }
    super::dsmcc::command(hub, now, datagram).unwrap_or_else(|| {
        hub.taps.punch(now, datagram.flow);
        Verdict::Pass
    })
}
