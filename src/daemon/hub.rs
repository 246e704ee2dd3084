//! What the daemon's tasks share.

use std::cell::{Cell, OnceCell, RefCell};
use std::io;
use std::rc::{Rc, Weak};
use std::time::Duration;

use tokio::sync::{Notify, watch};

use super::cluster::Cluster;
use super::dsmcc::Sessions;
use super::post::Office;
use super::preload::Preloads;
use super::pulse::Pulse;
use super::roll::Roll;
use super::storage::Storage;
use super::taps::Taps;
use super::trace::Trace;
use crate::config::Config;
use crate::engine::Engine;
use crate::metrics::Metrics;
use crate::upstream::web::Library;

/// How long connections get to say goodbye to their origins.
const FAREWELL: Duration = Duration::from_millis(500);

pub(super) struct Hub {
    pub metrics: Metrics,
    pub taps: Taps,
    pub post: Rc<Office>,
    pub pulse: Pulse,
    pub connections: Roll,
    pub dsmcc: Sessions,
    pub intercepting: Cell<bool>,
    pub preloads: Preloads,
    pub library: Rc<Library>,
    /// The settings in the file that are not the ones in use.
    pub restart_needed: RefCell<Vec<&'static str>>,
    /// The cache of the last run is still being read.
    pub loading: Cell<bool>,
    /// It has been.
    pub loaded: Notify,
    /// Each connection holds a receiver, so the sender also knows when all have ended.
    pub stopping: watch::Sender<bool>,
    cluster: OnceCell<Weak<Cluster>>,
    config: RefCell<Rc<Config>>,
    engine: RefCell<Engine>,
    storage: Option<Storage>,
    trace: Option<Trace>,
}

impl Hub {
    pub fn new(
        config: Config,
        mut engine: Engine,
        storage: Option<Storage>,
        trace: Option<Trace>,
    ) -> io::Result<Self> {
        engine.stretches = trace.as_ref().map(|_| Vec::new());
        Ok(Self {
            metrics: engine.metrics.clone(),
            taps: Taps::open(!config.intercept.viewers.is_empty())?,
            post: Office::new(engine.metrics.gso_fallbacks.clone()).into(),
            pulse: Pulse::default(),
            config: RefCell::new(config.into()),
            library: Library::new(&engine.metrics).into(),
            preloads: Preloads::default(),
            restart_needed: RefCell::default(),
            loading: Cell::new(true),
            connections: Roll::new(engine.metrics.connections.clone()),
            dsmcc: Sessions::default(),
            intercepting: Cell::new(false),
            loaded: Notify::new(),
            stopping: watch::Sender::new(false),
            cluster: OnceCell::new(),
            engine: RefCell::new(engine),
            storage,
            trace,
        })
    }

    pub fn config(&self) -> Rc<Config> {
        self.config.borrow().clone()
    }

    /// For a look that changes nothing.
    pub fn engine(&self) -> std::cell::Ref<'_, Engine> {
        self.engine.borrow()
    }

    pub fn set_config(&self, config: Config) {
        self.config.replace(config.into());
    }

    pub fn cluster(&self) -> Option<Rc<Cluster>> {
        self.cluster.get()?.upgrade()
    }

    pub fn set_cluster(&self, cluster: &Rc<Cluster>) {
        self.cluster.get_or_init(|| Rc::downgrade(cluster));
    }

    /// Lends out the engine, and then starts whatever work for the disk or for siblings that has
    /// called for.
    pub fn with_engine<T>(&self, work: impl FnOnce(&mut Engine) -> T) -> T {
        let mut engine = self.engine.borrow_mut();
        let result = work(&mut engine);
        if let Some(storage) = &self.storage {
            std::iter::from_fn(|| engine.cache.poll_job()).for_each(|job| storage.submit(job));
        }
        if let Some((trace, stretches)) = self.trace.as_ref().zip(engine.stretches.as_mut()) {
            stretches.drain(..).for_each(|stretch| trace.add(stretch));
        }
        for errand in engine.errands.drain(..) {
            self.cluster().map(|cluster| tokio::task::spawn_local(cluster.run_errand(errand)));
        }
        result
    }

    /// Takes no more connections, and ends those that there are.
    pub async fn stop(&self) {
        self.intercepting.set(false);
        self.stopping.send_replace(true);
        let _ = tokio::time::timeout(FAREWELL, self.stopping.closed()).await;
    }

    pub async fn spill(&self) {
        self.with_engine(|engine| engine.cache.spill_everything());
        if let Some(storage) = &self.storage {
            storage.drain().await;
        }
        if let Some(trace) = &self.trace {
            trace.drain().await;
        }
    }
}
