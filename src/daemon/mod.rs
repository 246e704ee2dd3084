//! The daemon joins the engine and the front ends to real sockets, threads and clocks.
//!
//! Everything but the disk and some of the sending runs on one thread, so the engine needs no lock.
//! This file builds the parts and hands each what it needs. A part imports only from the rows above
//! its own:
//!
//! | Part | Job |
//! |---|---|
//! | [`error`], [`origins`], [`systemd`] | start-up errors, the rules for an origin, `sd_notify` |
//! | [`supervisor`] | what a panic means, and the tasks and threads that must not end |
//! | [`disk`], [`transport`] | the threads that read and write files; TCP and UDP output |
//! | [`state`] | small shared handles: the engine, the configuration, the connection registry |
//! | [`driver`] | the one loop that runs a sans-IO state machine |
//! | [`upkeep`], [`reload`] | disk results and timers; SIGHUP |
//! | [`intercept`], [`serve`] | viewers of other servers; viewers of the box's own server |
//! | [`preload`] | fetching a title that nobody is watching |
//! | [`cluster`] | etcd and the siblings |
//! | [`admin`] | the answers to the admin port |

mod admin;
mod cluster;
mod disk;
mod driver;
mod error;
mod intercept;
mod origins;
mod preload;
mod reload;
mod serve;
mod state;
mod supervisor;
mod systemd;
mod transport;
mod upkeep;

use std::io;
use std::net::SocketAddr;
use std::path::Path;
use std::rc::Rc;
use std::time::{Duration, SystemTime};

use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::LocalSet;
use tokio::time::{timeout, timeout_at};

use self::admin::AdminBackend;
use self::cluster::Cluster;
use self::disk::{DiskThreads, TraceWriter};
use self::driver::Host;
pub use self::error::Error;
use self::intercept::Interceptor;
use self::preload::Preloads;
use self::state::{CurrentConfig, Lifecycle, Loading, Registry, SharedEngine};
use self::supervisor::spawn_task;
use self::transport::SenderPool;
use crate::cache::{Cache, Tiers};
use crate::clock::Instant;
use crate::config::Config;
use crate::engine::{Calendar, Engine};
use crate::metrics::Metrics;
use crate::net::privileges;
use crate::upstream::web::Library;

/// How long start-up waits for the cache to load. A larger cache goes on loading while the box is
/// already at work.
const LOAD_TIME: Duration = Duration::from_millis(1_500);
/// How much of the 10 s in which we promise to stop may pass before RAM has been written to disk.
const SPILL_TIME: Duration = Duration::from_secs(7);

/// Runs until SIGTERM or SIGINT. With `manage_rules`, installs the rules and removes them again.
/// `config` has been read from `path`, which SIGHUP reads again.
pub fn run(config: Config, path: &Path, manage_rules: bool) -> Result<(), Error> {
    privileges::check()?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome = LocalSet::new().block_on(&runtime, run_until_stopped(config, path, manage_rules));
    // A name that is still being looked up must not hold up the exit.
    runtime.shutdown_background();
    outcome
}

async fn run_until_stopped(settings: Config, path: &Path, manage_rules: bool) -> Result<(), Error> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut hangup = signal(SignalKind::hangup())?;

    // Ports and queues come first, so that a second daemon fails before it touches cache or rules.
    let admin_address = settings.admin.listen;
    let admin_listener = listen(admin_address, Error::Admin).await?;
    let server_listener = match settings.serve {
        Some(serve) => Some(listen(serve.listen, Error::Serve).await?),
        None => None,
    };
    let membership = match settings.cluster.clone() {
        Some(cluster) => Some(cluster::prepare(cluster).await?),
        None => None,
    };
    let interceptor = Interceptor::open(&settings)?;

    let loading = Loading::default();
    let metrics = Metrics::default();
    let engine = start_engine(&settings, metrics.clone(), &loading)?;
    // This is made after the engine so that it is dropped first, should start-up fail.
    let watch = supervisor::Watch::start(metrics.panics);
    let started = Instant::now();
    let metrics = engine.metrics();
    let config = CurrentConfig::new(settings);
    let lifecycle = Lifecycle::default();
    let registry = Registry::new(metrics.connections.clone());
    let host =
        Host { engine: engine.clone(), lifecycle: lifecycle.clone(), registry: registry.clone() };
    let senders = Rc::new(SenderPool::new(metrics.gso_fallbacks.clone()));
    spawn_task("sender pool", senders.clone().run());
    let library = Rc::new(Library::new(metrics));
    let preloads = Preloads::new(preload::Environment {
        host: host.clone(),
        config: config.clone(),
        loading: loading.clone(),
        library: library.clone(),
    });

    let interception = interceptor.start(&host, &config, &senders, manage_rules)?;
    let _ = timeout(LOAD_TIME, loading.finished()).await;
    let cluster = match membership {
        Some(prepared) => {
            let local = cluster::LocalBox {
                engine: engine.clone(),
                config: config.clone(),
                loading: loading.clone(),
                lifecycle: lifecycle.clone(),
                registry: registry.clone(),
                preloads: preloads.clone(),
            };
            Some(Cluster::start(prepared, local).await)
        }
        None => None,
    };

    lifecycle.start();
    interception.start_heartbeat();
    let backend =
        AdminBackend::start(&host, config.clone(), loading, preloads, cluster.clone(), started);
    spawn_task("admin port", crate::admin::serve(admin_listener, backend));
    if let Some(listener) = server_listener {
        let env = serve::Environment { host, config: config.clone(), senders, library };
        spawn_task("RTSP server", serve::accept(env, listener));
    }
    let lan: Vec<_> = config.get().intercept.lan.iter().map(ToString::to_string).collect();
    log::info!("intercepting on {}; the status page is at http://{admin_address}/", lan.join(", "));
    systemd::ready();
    spawn_task("watchdog", systemd::feed_watchdog());

    loop {
        tokio::select! {
            _ = terminate.recv() => break,
            _ = interrupt.recv() => break,
            _ = hangup.recv() => reload::reload(&engine, &config, path),
        }
    }

    drop(watch);
    systemd::stopping();
    let deadline = tokio::time::Instant::now() + SPILL_TIME;
    lifecycle.stop().await;
    let rules_removed = interception.stop();
    if let Some(cluster) = cluster {
        cluster.leave().await;
    }
    if timeout_at(deadline, engine.spill()).await.is_err() {
        log::warn!(
            "the disk is too slow to take all that was in RAM; the rest will be fetched again"
        );
    }
    log::info!("stopped");
    Ok(rules_removed?)
}

async fn listen(
    address: SocketAddr,
    explain: fn(SocketAddr, io::Error) -> Error,
) -> Result<TcpListener, Error> {
    TcpListener::bind(address).await.map_err(|error| explain(address, error))
}

/// Builds the engine and its cache, and starts to load what the last run left on disk.
fn start_engine(
    config: &Config,
    metrics: Metrics,
    loading: &Loading,
) -> Result<SharedEngine, Error> {
    let (disk, disk_events) = DiskThreads::start(&config.cache, &metrics)?;
    let trace = match &config.cache.trace {
        Some(path) => Some(
            TraceWriter::start(path.clone()).map_err(|error| Error::Trace(path.clone(), error))?,
        ),
        None => None,
    };
    let mut cache = Cache::new(Tiers {
        ram: config.cache.ram.0,
        disk: if disk.is_some() { config.cache.disk.0 } else { 0 },
    });
    cache.set_policy(config.cache.policy, config.cache.layers, config.cache.serve_thinned);
    let unix = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().into();
    let calendar = Calendar { instant: Instant::now(), unix };
    let engine = Engine::new(cache, metrics, calendar, reload::engine_settings(config));
    let engine = SharedEngine::new(engine, disk, trace);
    spawn_task("upkeep", upkeep::run(engine.clone(), loading.clone(), disk_events));
    Ok(engine)
}
