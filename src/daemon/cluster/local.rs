//! What the cluster needs of the box that it runs on.

use std::cell::RefCell;
use std::net::SocketAddr;
use std::rc::Rc;

use crate::cluster::{Member, Replicator};
use crate::daemon::preload::Preloads;
use crate::daemon::state::{CurrentConfig, Lifecycle, Loading, Registry, SharedEngine};

/// The replicator decides which titles this box keeps, and what it says of them in etcd.
pub type SharedReplicator = Rc<RefCell<Replicator>>;

#[derive(Clone)]
pub struct LocalBox {
    pub engine: SharedEngine,
    pub config: CurrentConfig,
    pub loading: Loading,
    pub lifecycle: Lifecycle,
    pub registry: Registry,
    pub preloads: Preloads,
}

impl LocalBox {
    /// Describes the box to its siblings, who know it by the address `own`.
    pub fn describe(&self, own: SocketAddr) -> Member {
        let mut serve = self.config.get().serve.map(|serve| serve.listen);
        if let Some(serve) = &mut serve
            && serve.ip().is_unspecified()
        {
            serve.set_ip(own.ip());
        }
        let limits = self.engine.borrow().cache.limits();
        let capacity = if limits.disk > 0 { limits.disk } else { limits.ram };
        Member { capacity, viewers: self.registry.count() as u32, serve }
    }
}
