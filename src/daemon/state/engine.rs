//! The engine, shared between tasks.
//!
//! The engine does no I/O, and only queues what it wants done. So that no caller can forget those
//! queues, the only way to change the engine also empties them.

use std::cell::{Ref, RefCell};
use std::rc::Rc;

use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};

use crate::daemon::disk::{DiskThreads, TraceWriter};
use crate::engine::Engine;
use crate::engine::loan::Errand;
use crate::metrics::Metrics;

/// The fetches from siblings that the engine asks for. A box that is in no cluster has none, and
/// otherwise a viewer has one at a time.
pub type PeerFetches = UnboundedReceiver<Errand>;

#[derive(Clone)]
pub struct SharedEngine(Rc<Shared>);

struct Shared {
    engine: RefCell<Engine>,
    metrics: Metrics,
    disk: Option<DiskThreads>,
    trace: Option<TraceWriter>,
    peer_fetches: UnboundedSender<Errand>,
}

impl SharedEngine {
    pub fn new(
        mut engine: Engine,
        disk: Option<DiskThreads>,
        trace: Option<TraceWriter>,
    ) -> (Self, PeerFetches) {
        if trace.is_some() {
            engine.stretches = Some(Vec::new());
        }
        let metrics = engine.metrics.clone();
        let (peer_fetches, receiver) = unbounded_channel();
        let shared = Shared { engine: RefCell::new(engine), metrics, disk, trace, peer_fetches };
        (Self(Rc::new(shared)), receiver)
    }

    /// Returns the engine's metrics, which may be used even while the engine is borrowed.
    pub fn metrics(&self) -> &Metrics {
        &self.0.metrics
    }

    /// Borrows the engine for reading. The borrow must not be held across an `await`.
    pub fn borrow(&self) -> Ref<'_, Engine> {
        self.0.engine.borrow()
    }

    /// Lends the engine to `work`, and then dispatches the disk jobs, trace records and peer
    /// fetches that it has queued. Calls must not be nested.
    pub fn with<T>(&self, work: impl FnOnce(&mut Engine) -> T) -> T {
        let mut engine = self.0.engine.borrow_mut();
        let result = work(&mut engine);
        self.0.dispatch(&mut engine);
        result
    }

    /// Writes out what is only in RAM, and waits until the disk and the trace have all of it.
    pub async fn spill(&self) {
        self.with(|engine| engine.cache.spill_everything());
        if let Some(disk) = &self.0.disk {
            disk.drain().await;
        }
        if let Some(trace) = &self.0.trace {
            trace.drain().await;
        }
    }
}

impl Shared {
    fn dispatch(&self, engine: &mut Engine) {
        if let Some(disk) = &self.disk {
            while let Some(job) = engine.cache.poll_job() {
                disk.submit(job);
            }
        }
        if let Some(trace) = &self.trace
            && let Some(spans) = &mut engine.stretches
        {
            for span in spans.drain(..) {
                trace.add(span);
            }
        }
        while let Some(fetch) = Errand::poll(engine) {
            let _ = self.peer_fetches.send(fetch);
        }
    }
}
