//! The cameras' state, and the way by which a stream's task and its viewers' wake each other.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::{Rc, Weak};

use tokio::sync::Notify;

use crate::daemon::driver::{Driver, Machine};
use crate::frontend::single::{Cameras, StreamId};
use crate::wire::ip::Flow;

/// A driver, whatever its machine.
pub(super) trait Wake {
    fn wake(&self);
}

impl<M: Machine> Wake for Driver<M> {
    fn wake(&self) {
        Driver::wake(self);
    }
}

#[derive(Default)]
pub(super) struct Shared {
    /// Nothing but a snapshot that is being written has this too.
    pub cameras: Rc<RefCell<Cameras>>,
    /// It is told when a viewer has joined or left any stream.
    pub membership_changed: Notify,
    viewers: RefCell<HashMap<StreamId, Viewers>>,
}

type Viewers = HashMap<Flow, Weak<dyn Wake>>;

impl Shared {
    pub fn add_viewer(&self, stream: StreamId, flow: Flow, driver: Weak<dyn Wake>) {
        self.viewers.borrow_mut().entry(stream).or_default().insert(flow, driver);
    }

    pub fn remove_viewer(&self, stream: StreamId, flow: Flow) {
        let mut streams = self.viewers.borrow_mut();
        let Some(viewers) = streams.get_mut(&stream) else { return };
        viewers.remove(&flow);
        if viewers.is_empty() {
            streams.remove(&stream);
        }
    }

    pub fn wake_viewers(&self, stream: StreamId) {
        let streams = self.viewers.borrow();
        for viewer in streams.get(&stream).into_iter().flat_map(HashMap::values) {
            if let Some(driver) = viewer.upgrade() {
                driver.wake();
            }
        }
    }
}
