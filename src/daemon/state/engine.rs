//! The engine, shared between tasks.
//!
//! The engine does no I/O, and only queues what it wants done. So that no caller can forget those
//! queues, the only way to change the engine also empties them.

use std::cell::{Ref, RefCell};
use std::rc::Rc;

use tokio::sync::Notify;

use crate::daemon::disk::{DiskThreads, TraceWriter};
use crate::engine::Engine;
use crate::metrics::Metrics;

#[derive(Clone)]
pub struct SharedEngine(Rc<Shared>);

struct Shared {
    engine: Rc<RefCell<Engine>>,
    metrics: Metrics,
    disk: Option<DiskThreads>,
    trace: Option<TraceWriter>,
    peer_fetch_wanted: Notify,
}

impl SharedEngine {
    pub fn new(
        engine: Rc<RefCell<Engine>>,
        disk: Option<DiskThreads>,
        trace: Option<TraceWriter>,
    ) -> Self {
        engine.borrow_mut().watched_spans = trace.is_some().then(Vec::new);
        let metrics = engine.borrow().metrics.clone();
        Self(Rc::new(Shared { engine, metrics, disk, trace, peer_fetch_wanted: Notify::new() }))
    }

    /// Returns the engine itself, only so that it can be written into a snapshot.
    pub fn for_snapshot(&self) -> Rc<RefCell<Engine>> {
        self.0.engine.clone()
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

    /// Resolves once a title has asked for a fetch from siblings. Only one task may wait for this.
    pub async fn peer_fetch_wanted(&self) {
        self.0.peer_fetch_wanted.notified().await;
    }

    /// Writes out what is only in RAM, and waits until the disk and the trace have all of it.
    pub async fn spill(&self) {
        self.with(|engine| {
            engine.cache.pause_writes(false);
            engine.cache.spill_everything();
        });
        self.finish_writes().await;
    }

    /// Waits for the reads and writes that have been asked for so far.
    pub async fn finish_disk_work(&self) {
        if let Some(disk) = &self.0.disk {
            disk.finish_reads().await;
        }
        self.finish_writes().await;
    }

    /// Whether the disk has done every write that has been asked for.
    pub fn is_disk_written(&self) -> bool {
        self.0.disk.as_ref().is_none_or(DiskThreads::is_written)
    }

    /// Waits for the writes that have been asked for, and says whether a power cut would spare them.
    pub async fn commit(&self) -> bool {
        match &self.0.disk {
            Some(disk) => disk.finish_writes().await,
            None => true,
        }
    }

    async fn finish_writes(&self) {
        self.commit().await;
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
            && let Some(spans) = &mut engine.watched_spans
        {
            for span in spans.drain(..) {
                trace.add(span);
            }
        }
        if engine.has_new_peer_fetch() {
            self.peer_fetch_wanted.notify_one();
        }
    }
}
