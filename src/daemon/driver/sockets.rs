//! The sockets of one conversation, which are the [`Link`] that its state machine writes to.

use std::pin::Pin;

use serde::{Deserialize, Serialize};
use tokio::net::TcpStream;

use crate::daemon::transport::{Peer, Pipe, SavedPipe};
use crate::link::{Link, Parts, Udp};
use crate::net::descriptors::{Inherited, Passing};

/// An attempt to connect to the origin.
pub(super) type Connecting = Pin<Box<dyn Future<Output = Option<TcpStream>>>>;

/// A connection to a viewer, a connection to an origin, and UDP flows. A connection that the
/// conversation does not have is never ready and never closes.
pub struct Sockets<U> {
    pub viewer: Pipe,
    pub origin: Pipe,
    pub udp: U,
    connector: Option<Box<dyn Fn() -> Connecting>>,
    hung_up: bool,
    /// The state of each peer, as far as the machine has been told.
    reported_viewer: Peer,
    reported_origin: Peer,
}

/// The two connections in a snapshot.
#[derive(Serialize, Deserialize)]
pub(super) struct SavedSockets {
    viewer: SavedPipe,
    origin: SavedPipe,
    hung_up: bool,
    reported_viewer: Peer,
    reported_origin: Peer,
}

/// One of the two TCP connections.
#[derive(Clone, Copy, Debug)]
pub(super) enum Side {
    Viewer,
    Origin,
}

impl<U> Sockets<U> {
    pub fn new(viewer: Option<TcpStream>, origin: Option<TcpStream>, udp: U) -> Self {
        Self {
            viewer: Pipe::new(viewer),
            origin: Pipe::new(origin),
            udp,
            connector: None,
            hung_up: false,
            reported_viewer: Peer::Open,
            reported_origin: Peer::Open,
        }
    }

    /// Sets the way to reach the origin when there are bytes for it and no connection.
    pub fn with_connector<F>(mut self, connect: impl Fn() -> F + 'static) -> Self
    where
        F: Future<Output = Option<TcpStream>> + 'static,
    {
        self.connector = Some(Box::new(move || Box::pin(connect())));
        self
    }

    /// Drops the connection to the origin. The next bytes for the origin make a new one.
    pub fn forget_origin(&mut self) {
        self.origin = Pipe::new(None);
        self.reported_origin = Peer::Open;
    }

    /// Whether the machine has called [`Link::hang_up`].
    pub fn is_hung_up(&self) -> bool {
        self.hung_up
    }

    pub(super) fn save(&self, passing: &mut Passing) -> SavedSockets {
        SavedSockets {
            viewer: self.viewer.save(passing),
            origin: self.origin.save(passing),
            hung_up: self.hung_up,
            reported_viewer: self.reported_viewer,
            reported_origin: self.reported_origin,
        }
    }

    /// Takes over the connections of a snapshot, in place of none.
    pub(super) fn resume(&mut self, saved: SavedSockets, inherited: &mut Inherited) {
        self.viewer = Pipe::resume(saved.viewer, inherited);
        self.origin = Pipe::resume(saved.origin, inherited);
        self.hung_up = saved.hung_up;
        self.reported_viewer = saved.reported_viewer;
        self.reported_origin = saved.reported_origin;
    }

    pub(super) fn connect_to_origin(&self) -> Connecting {
        match &self.connector {
            Some(connect) => connect(),
            None => Box::pin(std::future::ready(None)),
        }
    }

    /// Returns a side that has closed without the machine having been told.
    pub(super) fn unreported_close(&self) -> Option<Side> {
        if self.origin.peer != self.reported_origin {
            Some(Side::Origin)
        } else if self.viewer.peer != self.reported_viewer {
            Some(Side::Viewer)
        } else {
            None
        }
    }

    pub(super) fn mark_reported(&mut self, side: Side) {
        match side {
            Side::Viewer => self.reported_viewer = self.viewer.peer,
            Side::Origin => self.reported_origin = self.origin.peer,
        }
    }
}

impl<U: Udp> Link for Sockets<U> {
    fn to_viewer(&mut self, parts: &[Parts<'_>]) {
        self.viewer.write(parts);
    }

    fn viewer_is_behind(&self) -> bool {
        self.viewer.is_blocked()
    }

    fn to_origin(&mut self, bytes: &[u8]) {
        self.origin.push(bytes);
    }

    fn hang_up(&mut self) {
        self.hung_up = true;
    }

    fn udp(&mut self) -> &mut dyn Udp {
        &mut self.udp
    }
}
