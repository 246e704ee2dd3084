//! One front end's UDP flows.

use std::io;
use std::net::SocketAddr;
use std::rc::{Rc, Weak};

use super::hub::Hub;
use super::post::Outbox;
use super::taps::Listener;
use crate::link::{Parts, Udp};
use crate::net::Mark;
use crate::net::udp::Sender;
use crate::wire::ip::Flow;

/// Dropping it removes its taps.
pub(super) struct Ports {
    hub: Rc<Hub>,
    listener: Weak<dyn Listener>,
    taps: Vec<SocketAddr>,
    watched: Vec<SocketAddr>,
    outbox: Outbox,
    label: u32,
}

impl Ports {
    pub fn new(hub: Rc<Hub>, listener: Weak<dyn Listener>) -> Self {
        let outbox = Outbox::new(hub.post.clone());
        Self { hub, listener, taps: Vec::new(), watched: Vec::new(), outbox, label: 0 }
    }

    fn open(&self, flow: Flow) -> io::Result<()> {
        self.outbox.with_senders(|senders| {
            if senders.iter().any(|(other, _)| *other == flow) {
                return Ok(());
            }
            let mut sender = Sender::open(flow, Mark::Cached)?;
            sender.set_label(flow, self.label);
            // One for a port's media, and one for acknowledgements from another source.
            if let Some(newer) = (0..senders.len()).filter(|&at| senders[at].0.to == flow.to).nth(1)
            {
                senders.remove(newer);
            }
            senders.push((flow, sender));
            Ok(())
        })
    }
}

impl Udp for Ports {
    fn tap(&mut self, flow: Flow) -> io::Result<()> {
        self.open(flow)?;
        self.hub.taps.add(flow.to, self.listener.clone())?;
        self.taps.retain(|&viewer| viewer != flow.to);
        self.taps.push(flow.to);
        Ok(())
    }

    fn withhold(&mut self, viewer: SocketAddr) -> io::Result<()> {
        let escapes =
            |(flow, _): &(Flow, _)| flow.to == viewer && !self.hub.taps.can_stop(flow.from.ip());
        if self.outbox.with_senders(|senders| senders.iter().any(escapes)) {
            return Err(io::Error::other("the origin's media may not pass through the box"));
        }
        self.hub.taps.withhold(viewer)
    }

    fn untap(&mut self, viewer: SocketAddr) {
        self.outbox.with_senders(|senders| senders.retain(|(flow, _)| flow.to != viewer));
        self.taps.retain(|&other| other != viewer);
        self.hub.taps.remove(viewer, &self.listener);
    }

    fn is_tapped(&self, viewer: SocketAddr) -> bool {
        self.hub.taps.is_held_by(viewer, &self.listener)
    }

    fn watch(&mut self, origin: SocketAddr, on: bool) {
        if self.watched.contains(&origin) != on {
            self.watched.retain(|&other| other != origin);
            self.watched.extend(on.then_some(origin));
            self.hub.taps.watch(origin, &self.listener, on);
        }
    }

    fn set_flow_label(&mut self, label: u32) {
        if std::mem::replace(&mut self.label, label) != label {
            self.outbox.with_senders(|senders| {
                senders.iter_mut().for_each(|(flow, sender)| sender.set_label(*flow, label))
            });
        }
    }

    fn send(&mut self, flow: Flow, datagrams: &[Parts<'_>]) -> usize {
        // If a newer session has the port, our packets would be the wrong ones for it.
        if !self.is_tapped(flow.to) || self.open(flow).is_err() {
            return datagrams.len();
        }
        self.outbox.send(flow, datagrams)
    }

    fn punch(&mut self, flow: Flow, bytes: &[u8]) {
        if let Ok(mut sender) = Sender::open(flow, Mark::Upstream) {
            sender.send(&[Parts::whole(bytes)]);
        }
    }
}

impl Drop for Ports {
    fn drop(&mut self) {
        self.taps.iter().for_each(|&viewer| self.hub.taps.remove(viewer, &self.listener));
        self.watched.iter().for_each(|&origin| self.hub.taps.watch(origin, &self.listener, false));
    }
}
