//! The connection registry: every viewer's RTSP connection or DSM-CC session, for the status page.

use std::cell::RefCell;
use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;

use prometheus::IntGauge;
use slab::Slab;

use crate::engine::{Engine, ViewerStatus};

/// Where a viewer's requests come from, and in which protocol.
#[derive(Clone, Copy, Debug)]
pub enum Viewer {
    /// A connection that was intercepted, or made to the box's own server.
    Rtsp(SocketAddr),
    Dsmcc(SocketAddr),
}

/// A connection or session that can say what its viewer is watching.
pub trait StatusSource {
    /// Returns `None` while the viewer is not watching anything.
    fn status(&self, engine: &Engine) -> Option<ViewerStatus>;
}

#[derive(Clone)]
pub struct Registry {
    entries: Rc<RefCell<Slab<Entry>>>,
    rtsp_connections: IntGauge,
}

struct Entry {
    viewer: Viewer,
    source: Rc<dyn StatusSource>,
}

/// Keeps a connection or session in the registry until it is dropped.
#[must_use]
pub struct Registration {
    registry: Registry,
    key: usize,
}

impl Viewer {
    fn ip(self) -> IpAddr {
        match self {
            Self::Rtsp(address) | Self::Dsmcc(address) => address.ip(),
        }
    }
}

impl fmt::Display for Viewer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Rtsp(address) => write!(f, "the RTSP connection from {address}"),
            Self::Dsmcc(address) => write!(f, "the DSM-CC session from {address}"),
        }
    }
}

impl Registry {
    pub fn new(rtsp_connections: IntGauge) -> Self {
        Self { entries: Rc::default(), rtsp_connections }
    }

    pub fn add(&self, viewer: Viewer, source: Rc<dyn StatusSource>) -> Registration {
        log::debug!("{viewer} has begun");
        if let Viewer::Rtsp(_) = viewer {
            self.rtsp_connections.inc();
        }
        let key = self.entries.borrow_mut().insert(Entry { viewer, source });
        Registration { registry: self.clone(), key }
    }

    /// Counts connections and sessions, whether or not they are playing.
    pub fn count(&self) -> usize {
        self.entries.borrow().len()
    }

    /// Lists the viewers who are watching something.
    pub fn viewers(&self, engine: &Engine) -> Vec<(IpAddr, ViewerStatus)> {
        let mut viewers = Vec::new();
        for (_, entry) in self.entries.borrow().iter() {
            if let Some(status) = entry.source.status(engine) {
                viewers.push((entry.viewer.ip(), status));
            }
        }
        viewers
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        let entry = self.registry.entries.borrow_mut().remove(self.key);
        log::debug!("{} has ended", entry.viewer);
        if let Viewer::Rtsp(_) = entry.viewer {
            self.registry.rtsp_connections.dec();
        }
    }
}
