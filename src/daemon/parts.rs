//! Builds the daemon's parts and hands each what it needs, afresh or from a snapshot.
//!
//! Start-up has two steps. [`Prepared::new`] does all that can fail, and touches no viewer. So if it
//! fails after a restart in place, the program that ran before can still take everything back.

use std::rc::Rc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::net::TcpListener;
use tokio::time::{timeout, timeout_at};

use super::admin::{AdminBackend, History};
use super::cluster::{self, Cluster};
use super::driver::{Host, Metronome};
use super::error::Error;
use super::intercept::{Interception, Interceptor, SavedInterception};
use super::listeners::{Listeners, SavedListeners};
use super::observation;
use super::preload::{self, Preloads, SavedPreloads};
use super::serve::{self, OwnServer, SavedConnection};
use super::state::{ConfigTexts, CurrentConfig, Lifecycle, Loading, Registry, Restarts};
use super::storage::{self, SavedStorage, Storage};
use super::supervisor::{self, Watch, spawn_task};
use super::transport::SenderPool;
use crate::clock::Instant;
use crate::config::Config;
use crate::logbook;
use crate::metrics::RestartResult;
use crate::net::capture::Capture;
use crate::net::descriptors::{Inherited, Passing};
use crate::upstream::web::Library;

/// How long start-up waits for the cache to load. A larger cache goes on loading while the box is
/// already at work.
const LOAD_TIME: Duration = Duration::from_millis(1_500);
/// How much of the 10 s in which we promise to stop may pass before RAM has been written to disk.
const SPILL_TIME: Duration = Duration::from_secs(7);

/// All that a restart in place carries over.
#[derive(Serialize, Deserialize)]
pub(super) struct State {
    pub config: ConfigTexts,
    listeners: SavedListeners,
    storage: SavedStorage,
    work: Work,
}

/// What the daemon was in the middle of.
#[derive(Serialize, Deserialize)]
struct Work {
    is_draining: bool,
    interception: SavedInterception,
    connections: Vec<SavedConnection>,
    preloads: SavedPreloads,
    history: History,
    #[serde(default)]
    log: logbook::Recent,
}

/// The daemon's ports, queues and files, open but not yet in use.
pub(super) struct Prepared {
    config: CurrentConfig,
    listeners: Listeners,
    admin_port: TcpListener,
    server_port: Option<TcpListener>,
    membership: Option<cluster::Prepared>,
    interceptor: Interceptor,
    capture: Option<Capture>,
    storage: storage::Opened,
    work: Option<Work>,
}

/// The daemon at work.
pub(super) struct Daemon {
    pub host: Host,
    pub config: CurrentConfig,
    pub loading: Loading,
    pub restarts: Restarts,
    pub senders: Rc<SenderPool>,
    pub interception: Interception,
    pub server: Rc<OwnServer>,
    pub preloads: Preloads,
    pub admin_connections: crate::admin::Connections,
    /// When the sessions of the snapshot, if there was one, were running again.
    pub at_work_since: Instant,
    listeners: Listeners,
    storage: Storage,
    cluster: Option<Rc<Cluster>>,
    backend: Rc<AdminBackend>,
    watch: Watch,
}

impl State {
    /// Checks, while the daemon that made it is still running, that one with `config` could start.
    pub fn rehearse(&self, config: &Config) -> Result<(), Error> {
        self.listeners.rehearse(config)?;
        self.storage.rehearse(&config.cache)?;
        if let Some(cluster) = &config.cluster {
            cluster::load_secrets(cluster)?;
        }
        self.work.interception.rehearse(config)
    }
}

impl Prepared {
    /// With `manage_rules`, the daemon installs its rules and removes them again.
    pub fn new(
        config: CurrentConfig,
        manage_rules: bool,
        state: Option<State>,
        inherited: &Inherited,
    ) -> Result<Self, Error> {
        let settings = config.get();
        let (old_listeners, old_storage, work) = match state {
            Some(state) => (state.listeners, Some(state.storage), Some(state.work)),
            None => (SavedListeners::default(), None, None),
        };
        // Ports and queues come first, so that a second daemon fails before it touches cache or rules.
        let (listeners, ports) = Listeners::open(&settings, &old_listeners, inherited)?;
        let membership = match settings.cluster.clone().zip(ports.cluster) {
            Some((cluster, port)) => Some(cluster::prepare(cluster, port)?),
            None => None,
        };
        let old_interception = work.as_ref().map(|work| &work.interception);
        let sockets = Interceptor::open_sockets(old_interception, inherited)?;
        let capture = settings.intercept.observe.then(|| Capture::open(&settings.intercept));
        let capture = capture.transpose().map_err(Error::Capture)?;
        let storage = storage::Opened::new(&settings, old_storage, inherited)?;
        let interceptor = Interceptor::new(sockets, &settings, old_interception, manage_rules)?;
        Ok(Self {
            config,
            listeners,
            admin_port: ports.admin,
            server_port: ports.serve,
            membership,
            interceptor,
            capture,
            storage,
            work,
        })
    }

    pub async fn start(self, mut inherited: Inherited) -> Daemon {
        let Self { config, listeners, interceptor, work, .. } = self;
        let loading = Loading::default();
        let (engine, storage) = self.storage.start(&config.get(), &loading);
        let metrics = engine.metrics();
        let watch = supervisor::Watch::start(metrics.panics.clone());
        let lifecycle = Lifecycle::default();
        let restarts = Restarts::default();
        let registry = Registry::new(metrics.connections.clone());
        spawn_task("pacing", super::pacing::run(engine.clone(), registry.clone(), config.clone()));
        let metronome = Rc::new(Metronome::default());
        spawn_task("metronome", metronome.clone().run());
        let host =
            Host { engine: engine.clone(), lifecycle: lifecycle.clone(), registry, metronome };
        let senders = Rc::new(SenderPool::new(metrics.gso_fallbacks.clone()));
        spawn_task("sender pool", senders.clone().run());
        if let Some(capture) = self.capture {
            spawn_task("observer", observation::run(capture, config.clone(), metrics.clone()));
        }
        let library = Rc::new(Library::new(metrics));
        let preloads = Preloads::new(preload::Environment {
            host: host.clone(),
            config: config.clone(),
            loading: loading.clone(),
            restarts: restarts.clone(),
            library: library.clone(),
            web_cap: preload::RateCap::default(),
            sessions: Rc::default(),
        });
        let server = OwnServer::new(serve::Environment {
            host: host.clone(),
            config: config.clone(),
            senders: senders.clone(),
            library,
        });
        let interception = interceptor.start(&host, &config, &senders);

        let (history, old_preloads) = match work {
            Some(work) => {
                interception.resume(work.interception, &mut inherited);
                server.resume(work.connections, &mut inherited);
                lifecycle.resume(work.is_draining);
                interception.start_heartbeat();
                logbook::restore(work.log);
                (work.history, Some(work.preloads))
            }
            None => (History::new(Instant::now()), None),
        };
        drop(inherited);
        let at_work_since = Instant::now();

        let _ = timeout(LOAD_TIME, loading.finished()).await;
        let cluster = match self.membership {
            Some(prepared) => {
                let local = cluster::LocalBox {
                    engine: engine.clone(),
                    config: config.clone(),
                    loading: loading.clone(),
                    lifecycle: lifecycle.clone(),
                    registry: host.registry.clone(),
                    preloads: preloads.clone(),
                };
                Some(Cluster::start(prepared, local).await)
            }
            None => None,
        };
        match old_preloads {
            Some(saved) => preloads.resume(saved, cluster.as_ref()),
            None => {
                lifecycle.start();
                interception.start_heartbeat();
            }
        }

        let backend = AdminBackend::start(
            &host,
            config.clone(),
            loading.clone(),
            restarts.clone(),
            preloads.clone(),
            cluster.clone(),
            history,
        );
        let admin_connections = crate::admin::Connections::default();
        let admin =
            crate::admin::serve(self.admin_port, backend.clone(), admin_connections.clone());
        spawn_task("admin port", admin);
        if let Some(port) = self.server_port {
            spawn_task("RTSP server", server.clone().accept(port));
        }
        Daemon {
            host,
            config,
            loading,
            restarts,
            senders,
            interception,
            preloads,
            admin_connections,
            at_work_since,
            listeners,
            storage,
            server,
            cluster,
            backend,
            watch,
        }
    }
}

impl Daemon {
    /// Gathers the state, and changes nothing. It shares the engine and the sessions with the daemon,
    /// so it must be written before the next `await`.
    pub fn save(&self, passing: &mut Passing) -> State {
        State {
            config: self.config.texts(),
            listeners: self.listeners.save(passing),
            storage: self.storage.save(&self.host.engine, passing),
            work: Work {
                is_draining: self.host.lifecycle.is_draining(),
                interception: self.interception.save(passing),
                connections: self.server.save(passing),
                preloads: self.preloads.save(),
                history: self.backend.save_history(),
                log: logbook::recent(),
            },
        }
    }

    pub fn note_failed_restart(&self, reason: String) {
        log::error!("not restarted, so the old program carries on: {reason}");
        self.host.engine.metrics().restarts.of(RestartResult::Failed).inc();
        self.restarts.fail(reason);
    }

    /// Ends every session, removes the rules and writes RAM to disk.
    pub async fn stop(self) -> Result<(), Error> {
        drop(self.watch);
        let deadline = tokio::time::Instant::now() + SPILL_TIME;
        self.host.lifecycle.stop().await;
        let rules_removed = self.interception.stop();
        if let Some(cluster) = self.cluster {
            cluster.leave().await;
        }
        if timeout_at(deadline, self.host.engine.spill()).await.is_err() {
            log::warn!(
                "the disk is too slow to take all that was in RAM; the rest will be fetched again"
            );
        }
        Ok(rules_removed?)
    }
}
