//! The network, as a front end or an upstream sees it.
//!
//! They do no I/O themselves, and write to these traits instead. The daemon implements the traits
//! with real sockets, and the tests with a simulated network.

use std::io;
use std::net::SocketAddr;

use crate::clock::Instant;
use crate::engine::{Engine, PathFault};
use crate::wire::ip::Flow;

/// Something to send, in two pieces so that a cached payload is not copied to get a new header.
#[derive(Clone, Copy, Debug, Default)]
pub struct Parts<'a> {
    pub head: &'a [u8],
    pub body: &'a [u8],
}

impl<'a> Parts<'a> {
    pub fn whole(body: &'a [u8]) -> Self {
        Self { head: &[], body }
    }

    pub fn size(&self) -> usize {
        self.head.len() + self.body.len()
    }
}

/// Whether a datagram that was shown to us goes on its way.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Pass,
    Drop,
}

/// One viewer's connection and the matching one to its origin. No method blocks.
pub trait Link {
    /// Sends to the viewer, and queues whatever the viewer cannot take yet.
    fn to_viewer(&mut self, parts: &[Parts<'_>]);
    /// Whether anything is queued for the viewer.
    fn viewer_is_behind(&self) -> bool;
    /// Sends to the origin. If the origin has hung up, this connects to it again first.
    fn to_origin(&mut self, bytes: &[u8]);
    /// Ends both connections, once what is queued has been sent.
    fn hang_up(&mut self);
    /// Returns the same viewer's UDP flows.
    fn udp(&mut self) -> &mut dyn Udp;
}

/// One viewer's UDP flows. The defaults are for datagrams that pass through no firewall of ours,
/// because the box itself is one of their ends.
pub trait Udp {
    /// Starts showing us the datagrams bound for `flow.to`, and prepares to send as `flow.from`.
    fn tap(&mut self, _flow: Flow) -> io::Result<()> {
        Ok(())
    }
    /// Has the kernel drop any datagram for `viewer` that we have no time to look at. Without this,
    /// such a datagram passes.
    fn withhold(&mut self, _viewer: SocketAddr) -> io::Result<()> {
        Ok(())
    }
    /// Undoes both [`Self::tap`] and [`Self::withhold`].
    fn untap(&mut self, _viewer: SocketAddr) {}
    /// Returns false once a newer session has taken the port over.
    fn is_tapped(&self, _viewer: SocketAddr) -> bool {
        true
    }
    /// Starts or stops showing us what the viewer sends to `origin`.
    fn watch(&mut self, _origin: SocketAddr, _on: bool) {}
    /// Sets the IPv6 flow label of what we send.
    fn set_flow_label(&mut self, _label: u32) {}
    /// Sends to a tapped port. Returns how many datagrams were taken.
    fn send(&mut self, flow: Flow, datagrams: &[Parts<'_>]) -> usize;
    /// Returns how many of the bytes that were taken for `flow` since the last call have not left.
    fn take_unsent_bytes(&mut self, _flow: Flow) -> u64 {
        0
    }
    /// Looks for a fault on the way to the tapped ports, which costs a few system calls.
    fn test_path(&mut self) {}
    /// Returns the fault that a test or a send has found, if any, and works around it if it can.
    fn path_fault(&mut self) -> Option<PathFault> {
        None
    }
    /// Sends one datagram as the viewer, which also reopens any NAT on the way.
    fn punch(&mut self, flow: Flow, bytes: &[u8]);
}

/// The engine, the network and the time, which come with every input to a front end.
pub struct Context<'a, L: ?Sized> {
    pub engine: &'a mut Engine,
    pub link: &'a mut L,
    pub now: Instant,
}
