//! The UDP flows of one intercepted session: its taps, and the sockets that send as its origin.

use std::io;
use std::net::SocketAddr;
use std::rc::{Rc, Weak};

use super::taps::{TapOwner, Taps};
use crate::daemon::transport::{Outbox, SenderPool};
use crate::link::{Parts, Udp};
use crate::net::Mark;
use crate::net::udp::Sender;
use crate::wire::ip::Flow;

/// Makes the [`TappedPorts`] of each new session.
#[derive(Clone)]
pub(super) struct PortFactory {
    pub taps: Rc<Taps>,
    pub senders: Rc<SenderPool>,
}

/// One session's UDP flows. Dropping this removes its taps and watches.
pub struct TappedPorts {
    taps: Rc<Taps>,
    owner: Weak<dyn TapOwner>,
    tapped: Vec<SocketAddr>,
    watched: Vec<SocketAddr>,
    outbox: Outbox,
    flow_label: u32,
}

impl PortFactory {
    pub fn create(&self, owner: Weak<dyn TapOwner>) -> TappedPorts {
        TappedPorts {
            taps: self.taps.clone(),
            owner,
            tapped: Vec::new(),
            watched: Vec::new(),
            outbox: Outbox::new(self.senders.clone()),
            flow_label: 0,
        }
    }
}

impl TappedPorts {
    /// Makes sure that there is a socket which sends `flow`.
    fn open_sender(&self, flow: Flow) -> io::Result<()> {
        self.outbox.with_senders(|senders| {
            if senders.iter().any(|(other, _)| *other == flow) {
                return Ok(());
            }
            let mut sender = Sender::open(flow, Mark::Cached)?;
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
        if !self.tapped.contains(&flow.to) {
            self.tapped.push(flow.to);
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
        self.tapped.retain(|&other| other != viewer);
        self.taps.remove(viewer, &self.owner);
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
            return datagrams.len();
        }
        self.outbox.send(flow, datagrams)
    }

    fn punch(&mut self, flow: Flow, bytes: &[u8]) {
        match Sender::open(flow, Mark::Upstream) {
            Ok(mut sender) => {
                sender.send(&[Parts::whole(bytes)]);
            }
            Err(error) => log::debug!("cannot send to {} as {}: {error}", flow.to, flow.from),
        }
    }
}

impl Drop for TappedPorts {
    fn drop(&mut self) {
        for &viewer in &self.tapped {
            self.taps.remove(viewer, &self.owner);
        }
        for &origin in &self.watched {
            self.taps.unwatch(origin, &self.owner);
        }
    }
}
