//! The UDP flows of one intercepted session: its taps, and the sockets that send as its origin.

use std::io;
use std::net::SocketAddr;
use std::rc::{Rc, Weak};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::carriers::Carriers;
use super::mtu::{self, PathMtu};
use super::paths::{self, Escape, Paths};
use super::taps::{TapOwner, Taps};
use crate::clock::Instant;
use crate::daemon::transport::{Outbox, SenderPool};
use crate::engine::PathFault;
use crate::link::{Parts, Udp};
use crate::net::routes::Egress;
use crate::net::udp::Sender;
use crate::wire::ip::{Flow, TooBig};

/// The datagrams that have waited during a restart in place have been read after this long.
const CATCHING_UP_TIME: Duration = Duration::from_secs(2);

/// Makes the [`TappedPorts`] of each new session.
#[derive(Clone)]
pub(super) struct PortFactory {
    pub taps: Rc<Taps>,
    pub senders: Rc<SenderPool>,
    pub paths: Rc<Paths>,
    pub carriers: Rc<Carriers>,
}

/// One session's UDP flows. Dropping this removes its taps and watches.
pub struct TappedPorts {
    taps: Rc<Taps>,
    paths: Rc<Paths>,
    carriers: Rc<Carriers>,
    owner: Weak<dyn TapOwner>,
    tapped: Vec<(Flow, Escape)>,
    watched: Vec<SocketAddr>,
    outbox: Outbox,
    flow_label: u32,
    egress: Egress,
    mtu: PathMtu,
    fault: Option<PathFault>,
    /// The bytes that have found no socket or no carrier.
    unsent_bytes: u64,
    /// When the session came through a restart in place, if it has.
    resumed: Option<Instant>,
}

/// One session's UDP flows in a snapshot.
#[derive(Serialize, Deserialize)]
pub(super) struct SavedPorts {
    /// A port that a newer session has taken over is left out.
    tapped: Vec<(Flow, Escape)>,
    watched: Vec<SocketAddr>,
    senders: Vec<Flow>,
    flow_label: u32,
    egress: Egress,
    mtu: PathMtu,
    fault: Option<PathFault>,
}

impl PortFactory {
    /// Opens a session's sockets again. The kernel still has its taps.
    pub fn resume(&self, owner: Weak<dyn TapOwner>, saved: SavedPorts) -> TappedPorts {
        let mut ports = self.create(owner, saved.egress);
        ports.resumed = Some(Instant::now());
        ports.mtu = saved.mtu;
        ports.fault = saved.fault;
        ports.flow_label = saved.flow_label;
        for flow in saved.senders {
            // A socket that cannot be opened is tried again when there is something to send.
            let _ = ports.open_sender(flow);
        }
        for (flow, _) in &saved.tapped {
            self.taps.resume(flow.to, &ports.owner);
        }
        ports.tapped = saved.tapped;
        for origin in saved.watched {
            ports.watch(origin, true);
        }
        // If our own datagrams are refused, this has the origin's kept as carriers again.
        ports.path_fault();
        ports
    }

    pub fn create(&self, owner: Weak<dyn TapOwner>, egress: Egress) -> TappedPorts {
        TappedPorts {
            taps: self.taps.clone(),
            paths: self.paths.clone(),
            carriers: self.carriers.clone(),
            owner,
            tapped: Vec::new(),
            watched: Vec::new(),
            outbox: Outbox::new(self.senders.clone()),
            flow_label: 0,
            egress,
            mtu: PathMtu::default(),
            fault: None,
            unsent_bytes: 0,
            resumed: None,
        }
    }
}

impl TappedPorts {
    /// Takes a router's message, if it is about a datagram that this session could have sent.
    pub fn handle_too_big(&mut self, message: TooBig<'_>) {
        let is_ours = self.outbox.with_senders(|all| all.iter().any(|(it, _)| *it == message.flow));
        if is_ours && !self.mtu.lower(&self.paths.routes, message) {
            self.fault = Some(PathFault::SendRefused);
        }
    }

    fn find_fault(&mut self) -> Option<PathFault> {
        let probe = |senders: &mut Vec<(Flow, Sender)>| {
            let (flow, sender) = senders.first()?;
            paths::probe_firewall(sender, flow.to)
        };
        if let Some(fault) = self.outbox.with_senders(probe) {
            return Some(fault);
        }
        // Media that has not come to us may only be waiting in the backlog of a restart.
        if self.resumed.is_some_and(|resumed| resumed.elapsed() < CATCHING_UP_TIME) {
            return None;
        }
        for (flow, escape) in &mut self.tapped {
            if escape.test(self.paths.conntrack.traffic(*flow), self.taps.has_had_media(flow.to)) {
                self.taps.note_escape(flow.from.ip());
                return Some(PathFault::MediaUnseen);
            }
        }
        None
    }

    /// Gives up a port, unless a newer session has taken it over.
    fn release(&self, viewer: SocketAddr) {
        if self.is_tapped(viewer) {
            self.carriers.stop(viewer);
        }
        self.taps.remove(viewer, &self.owner);
    }

    pub(super) fn save(&self) -> SavedPorts {
        SavedPorts {
            tapped: self
                .tapped
                .iter()
                .copied()
                .filter(|(flow, _)| self.is_tapped(flow.to))
                .collect(),
            watched: self.watched.clone(),
            senders: self.outbox.with_senders(|all| all.iter().map(|(flow, _)| *flow).collect()),
            flow_label: self.flow_label,
            egress: self.egress,
            mtu: self.mtu,
            fault: self.fault,
        }
    }

    /// Makes sure that there is a socket which sends `flow`.
    fn open_sender(&self, flow: Flow) -> io::Result<()> {
        self.outbox.with_senders(|senders| {
            if senders.iter().any(|(other, _)| *other == flow) {
                return Ok(());
            }
            let mut sender = Sender::as_origin(flow)?;
            sender.set_label(flow, self.flow_label);
            // A port has at most two senders: one for its media, and one for acknowledgements from
            // another source. A third replaces the second.
            let mut to_same_port = (0..senders.len()).filter(|&at| senders[at].0.to == flow.to);
            if let Some(second) = to_same_port.nth(1) {
                senders.remove(second);
            }
            senders.push((flow, sender));
            Ok(())
        })
    }
}

impl Udp for TappedPorts {
    fn tap(&mut self, flow: Flow) -> io::Result<()> {
        self.open_sender(flow)?;
        self.taps.add(flow.to, &self.owner)?;
        self.carriers.stop(flow.to);
        if self.tapped.is_empty() {
            mtu::probe(&self.paths.routes, flow);
        }
        if self.tapped.iter().all(|(other, _)| other.to != flow.to) {
            self.tapped.push((flow, Escape::at_tap(&self.paths.conntrack, flow)));
        }
        Ok(())
    }

    fn withhold(&mut self, viewer: SocketAddr) -> io::Result<()> {
        let may_escape = self.outbox.with_senders(|senders| {
            senders.iter().any(|(flow, _)| flow.to == viewer && !self.taps.can_stop(flow.from.ip()))
        });
        if may_escape {
            return Err(io::Error::other("the origin's media may not pass through the box"));
        }
        self.taps.withhold(viewer)
    }

    fn untap(&mut self, viewer: SocketAddr) {
        self.outbox.with_senders(|senders| senders.retain(|(flow, _)| flow.to != viewer));
        self.tapped.retain(|(flow, _)| flow.to != viewer);
        self.release(viewer);
    }

    fn is_tapped(&self, viewer: SocketAddr) -> bool {
        self.taps.is_owned_by(viewer, &self.owner)
    }

    fn watch(&mut self, origin: SocketAddr, on: bool) {
        let is_watched = self.watched.contains(&origin);
        if on && !is_watched {
            self.watched.push(origin);
            self.taps.watch(origin, &self.owner);
        } else if !on && is_watched {
            self.watched.retain(|&other| other != origin);
            self.taps.unwatch(origin, &self.owner);
        }
    }

    fn set_flow_label(&mut self, label: u32) {
        if label == self.flow_label {
            return;
        }
        self.flow_label = label;
        self.outbox.with_senders(|senders| {
            for (flow, sender) in senders {
                sender.set_label(*flow, label);
            }
        });
    }

    fn send(&mut self, flow: Flow, datagrams: &[Parts<'_>]) -> usize {
        // If a newer session has the port, our packets would be the wrong ones for it.
        if !self.is_tapped(flow.to) || self.open_sender(flow).is_err() {
            self.unsent_bytes += datagrams.iter().map(Parts::size).sum::<usize>() as u64;
        } else if self.fault == Some(PathFault::SendRefused) {
            for &datagram in datagrams {
                if !self.carriers.send(flow, datagram) {
                    self.unsent_bytes += datagram.size() as u64;
                }
            }
        } else {
            return self.outbox.send(flow, datagrams);
        }
        datagrams.len()
    }

    fn take_unsent_bytes(&mut self, flow: Flow) -> u64 {
        self.outbox.take_unsent_bytes(flow) + std::mem::take(&mut self.unsent_bytes)
    }

    fn test_path(&mut self) {
        self.fault = self.fault.or_else(|| self.find_fault());
    }

    fn path_fault(&mut self) -> Option<PathFault> {
        if self.fault.is_none()
            && self.outbox.with_senders(|all| all.iter().any(|(_, sender)| sender.is_blocked()))
        {
            self.fault = Some(PathFault::SendRefused);
        }
        if self.fault == Some(PathFault::SendRefused) {
            for (flow, _) in self.tapped.iter().filter(|(flow, _)| self.is_tapped(flow.to)) {
                self.carriers.start(flow.to);
            }
        }
        self.fault
    }

    fn punch(&mut self, flow: Flow, bytes: &[u8]) {
        match Sender::as_viewer(flow, self.egress) {
            Ok(mut sender) => {
                sender.send(&[Parts::whole(bytes)]);
            }
            Err(error) => log::debug!("cannot send to {} as {}: {error}", flow.to, flow.from),
        }
    }
}

impl Drop for TappedPorts {
    fn drop(&mut self) {
        for (flow, _) in &self.tapped {
            self.release(flow.to);
        }
        for &origin in &self.watched {
            self.taps.unwatch(origin, &self.owner);
        }
    }
}
