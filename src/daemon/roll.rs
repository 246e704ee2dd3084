//! The RTSP connections that are open, whether intercepted or to the box's own server.

use std::cell::RefCell;
use std::net::IpAddr;
use std::rc::Rc;

use prometheus::IntGauge;
use slab::Slab;

use crate::engine::{Engine, ViewerStatus};
use crate::frontend::rtsp::Proxy;

type Shared = Rc<RefCell<Proxy>>;

pub(super) struct Roll {
    open: RefCell<Slab<(IpAddr, Shared)>>,
    count: IntGauge,
}

/// A connection is listed until this is dropped.
pub(super) struct Entry<'a>(&'a Roll, usize);

impl Roll {
    pub fn new(count: IntGauge) -> Self {
        Self { open: RefCell::default(), count }
    }

    pub fn add(&self, viewer: IpAddr, proxy: Shared) -> Entry<'_> {
        self.count.inc();
        Entry(self, self.open.borrow_mut().insert((viewer, proxy)))
    }

    pub fn viewers(&self, engine: &Engine) -> Vec<(IpAddr, ViewerStatus)> {
        let status = |(viewer, it): &(IpAddr, Shared)| Some((*viewer, it.borrow().status(engine)?));
        self.open.borrow().iter().filter_map(|(_, entry)| status(entry)).collect()
    }
}

impl Drop for Entry<'_> {
    fn drop(&mut self) {
        self.0.count.dec();
        self.0.open.borrow_mut().remove(self.1);
    }
}
