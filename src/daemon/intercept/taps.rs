//! Which UDP flows the kernel shows to us, and which session each belongs to.
//!
//! A *tap* on a viewer's port shows us the media on its way there. A *watch* on an origin's port
//! shows us the datagrams with which viewers open their NATs, which are called punches.

use std::cell::RefCell;
use std::collections::{HashMap, HashSet};
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::rc::{Rc, Weak};

use serde::{Deserialize, Serialize};

use crate::clock::Instant;
use crate::frontend::nat::PortMatch;
use crate::link::Verdict;
use crate::net::ipset::{Set, Sets};
use crate::wire::ip::{Datagram, Flow, TooBig};

const MAX_ROUTED_ORIGINS: usize = 4096;
/// A flow table takes a flow over after its first few packets, so it takes this many to show that an
/// origin's media passes through the queue again.
const CONVINCING_DATAGRAMS: u8 = 32;

/// A session that has tapped or watches a port.
pub(super) trait TapOwner {
    /// Decides on a datagram that is on its way to a tapped port.
    fn handle_datagram(&self, now: Instant, datagram: Datagram<'_>) -> Verdict;

    /// Whether every datagram for its ports is sure to pass until the end of the burst. They are
    /// then sent on their way before [`Self::handle_datagram`] sees them.
    fn lets_media_pass(&self) -> bool {
        false
    }

    /// Follows each burst of datagrams, so that the work that they cause is done only once.
    fn handle_end_of_burst(&self);

    /// Says that another session has taken over a port. The engine is borrowed during this call.
    fn handle_tap_lost(&self);

    /// Says that a datagram for the viewer has come back as unreachable.
    fn handle_unreachable(&self, _now: Instant) {}

    /// Says that a router has found a datagram for the viewer too big.
    fn handle_too_big(&self, now: Instant, message: TooBig<'_>);

    /// Says how likely it is that `flow`, which goes to a watched port, is from this session's viewer.
    fn punch_claim(&self, _now: Instant, _flow: Flow) -> Option<PortMatch> {
        None
    }

    /// Takes a punch to which no session has a better claim. It is not certain to be from this
    /// session's viewer if another's claim is as good.
    fn handle_punch(&self, _now: Instant, _flow: Flow, _is_certain: bool) {}
}

pub(super) struct Taps {
    sets: Rc<Sets>,
    /// The owner of each tap, by the viewer's address and port.
    owners: RefCell<HashMap<SocketAddr, Weak<dyn TapOwner>>>,
    /// The watchers of each origin's address and port, which its sessions may share.
    watchers: RefCell<HashMap<SocketAddr, Vec<Weak<dyn TapOwner>>>>,
    /// The origins whose media has been seen to come our way. Only a box beside a router keeps this.
    routed_origins: Option<RefCell<HashSet<IpAddr>>>,
    /// The origins whose media has gone past us, each with how many more datagrams would clear it.
    escaping_origins: RefCell<HashMap<IpAddr, u8>>,
    /// The tapped ports for which no datagram has come yet.
    silent_ports: RefCell<HashSet<SocketAddr>>,
}

/// What has been learned of origins and ports. Each session saves its own taps and watches.
#[derive(Serialize, Deserialize)]
pub(super) struct SavedTaps {
    routed_origins: HashSet<IpAddr>,
    escaping_origins: HashMap<IpAddr, u8>,
    silent_ports: HashSet<SocketAddr>,
}

impl Taps {
    pub fn new(sets: Rc<Sets>, is_beside_router: bool) -> Self {
        Self {
            sets,
            owners: RefCell::default(),
            watchers: RefCell::default(),
            routed_origins: is_beside_router.then(RefCell::default),
            escaping_origins: RefCell::default(),
            silent_ports: RefCell::default(),
        }
    }

    pub fn save(&self) -> SavedTaps {
        SavedTaps {
            routed_origins: self.routed_origins.clone().unwrap_or_default().into_inner(),
            escaping_origins: self.escaping_origins.borrow().clone(),
            silent_ports: self.silent_ports.borrow().clone(),
        }
    }

    pub fn restore(&self, saved: SavedTaps) {
        if let Some(routed) = &self.routed_origins {
            routed.replace(saved.routed_origins);
        }
        self.escaping_origins.replace(saved.escaping_origins);
        self.silent_ports.replace(saved.silent_ports);
    }

    /// Whether this origin's media is known to pass through the box. A router may send us an
    /// origin's RTSP and not its media, which we then could not stop.
    pub fn can_stop(&self, origin: IpAddr) -> bool {
        self.routed_origins.as_ref().is_none_or(|routed| routed.borrow().contains(&origin))
            && !self.escaping_origins.borrow().contains_key(&origin)
    }

    /// Has the origin's next viewers start with its own packets, until those are seen again.
    pub fn note_escape(&self, origin: IpAddr) {
        let mut escaping = self.escaping_origins.borrow_mut();
        if escaping.len() < MAX_ROUTED_ORIGINS {
            escaping.insert(origin, CONVINCING_DATAGRAMS);
        }
    }

    /// Whether any datagram has come for a port since it was tapped.
    pub fn has_had_media(&self, viewer: SocketAddr) -> bool {
        !self.silent_ports.borrow().contains(&viewer)
    }

    pub fn note_media(&self, flow: Flow) {
        let origin = flow.from.ip();
        self.silent_ports.borrow_mut().remove(&flow.to);
        let mut escaping = self.escaping_origins.borrow_mut();
        match escaping.get_mut(&origin) {
            Some(0) => drop(escaping.remove(&origin)),
            Some(left) => *left -= 1,
            None => {}
        }
        if let Some(routed) = &self.routed_origins
            && routed.borrow().len() < MAX_ROUTED_ORIGINS
        {
            routed.borrow_mut().insert(origin);
        }
    }

    /// Taps a port. A viewer who reuses a port has finished with it, so the newer session takes it.
    pub fn add(&self, viewer: SocketAddr, owner: &Weak<dyn TapOwner>) -> io::Result<()> {
        self.sets.delete(Set::Hold, viewer)?;
        self.sets.add(Set::Tap, viewer)?;
        if !self.is_owned_by(viewer, owner) {
            self.silent_ports.borrow_mut().insert(viewer);
        }
        let previous = self.owners.borrow_mut().insert(viewer, owner.clone());
        if let Some(previous) = previous
            && !previous.ptr_eq(owner)
            && let Some(previous) = previous.upgrade()
        {
            log::debug!("a newer session has taken over the viewer's port {viewer}");
            previous.handle_tap_lost();
        }
        Ok(())
    }

    /// Notes the owner of a tap that the kernel has kept through a restart in place.
    pub fn resume(&self, viewer: SocketAddr, owner: &Weak<dyn TapOwner>) {
        self.owners.borrow_mut().insert(viewer, owner.clone());
    }

    /// Has the kernel drop the datagrams for a tapped port that we have no time to look at.
    pub fn withhold(&self, viewer: SocketAddr) -> io::Result<()> {
        self.sets.add(Set::Hold, viewer)
    }

    pub fn owner(&self, viewer: SocketAddr) -> Option<Rc<dyn TapOwner>> {
        self.owners.borrow().get(&viewer)?.upgrade()
    }

    pub fn is_owned_by(&self, viewer: SocketAddr, owner: &Weak<dyn TapOwner>) -> bool {
        self.owners.borrow().get(&viewer).is_some_and(|present| present.ptr_eq(owner))
    }

    /// Removes a tap, unless another session has taken it over.
    pub fn remove(&self, viewer: SocketAddr, owner: &Weak<dyn TapOwner>) {
        if self.is_owned_by(viewer, owner) {
            self.owners.borrow_mut().remove(&viewer);
            self.silent_ports.borrow_mut().remove(&viewer);
            // These fail only if the sets are gone, and the entries with them.
            let _ = self.sets.delete(Set::Tap, viewer);
            let _ = self.sets.delete(Set::Hold, viewer);
        }
    }

    pub fn watch(&self, origin: SocketAddr, watcher: &Weak<dyn TapOwner>) {
        self.watchers.borrow_mut().entry(origin).or_default().push(watcher.clone());
        // If this fails, a viewer behind a NAT that changes ports is merely not cached.
        let _ = self.sets.add(Set::Punch, origin);
    }

    pub fn unwatch(&self, origin: SocketAddr, watcher: &Weak<dyn TapOwner>) {
        let mut watchers = self.watchers.borrow_mut();
        let Some(list) = watchers.get_mut(&origin) else { return };
        list.retain(|other| !other.ptr_eq(watcher));
        if list.is_empty() {
            watchers.remove(&origin);
            let _ = self.sets.delete(Set::Punch, origin);
        }
    }

    /// Shows a punch to the sessions that have the best claim to it.
    pub fn handle_punch(&self, now: Instant, flow: Flow) {
        // The list is copied because a session may stop watching when it hears of the punch.
        let watchers = self.watchers.borrow().get(&flow.to).cloned().unwrap_or_default();
        let mut claims = Vec::new();
        for watcher in watchers.iter().filter_map(Weak::upgrade) {
            if let Some(claim) = watcher.punch_claim(now, flow) {
                claims.push((claim, watcher));
            }
        }
        let Some(best) = claims.iter().map(|&(claim, _)| claim).min() else { return };
        claims.retain(|&(claim, _)| claim == best);
        let is_certain = claims.len() == 1;
        for (_, watcher) in claims {
            watcher.handle_punch(now, flow, is_certain);
        }
    }
}
