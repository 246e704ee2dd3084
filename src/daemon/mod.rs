//! The tokio drivers that join the engine to the kernel.
//!
//! Everything but the disk and some of the sending runs on one thread, so the engine needs no lock.

mod cluster;
mod connection;
mod desk;
mod drops;
mod dsmcc;
mod firewall;
mod gate;
mod history;
mod hub;
mod origins;
mod pipe;
mod ports;
mod post;
mod preload;
mod pulse;
mod reload;
mod roll;
mod serve;
mod storage;
mod supervisor;
mod taps;
mod titles;
mod trace;

use std::io;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::{Duration, Instant, SystemTime};

use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::spawn_local;

use self::cluster::Cluster;
use self::desk::Desk;
use self::firewall::Firewall;
use self::gate::Gate;
use self::hub::Hub;
use self::storage::Storage;
use self::trace::Trace;
use crate::cache::disk::OpenError;
use crate::cache::{Cache, Tiers};
use crate::cluster::SecretError;
use crate::config::{Config, Serve};
use crate::engine::{Calendar, Engine};
use crate::metrics::Metrics;
use crate::net::etcd::CredentialsError;
use crate::net::queue::{self, Queue};
use crate::net::{PROXY_PORT, privileges, rules};

/// Loading a larger cache goes on while the box is already at work.
const LOAD_TIME: Duration = Duration::from_millis(1_500);
/// Of the 10 s in which we promise to stop.
const SPILL_TIME: Duration = Duration::from_secs(7);

/// Why the daemon could not start or stop.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Privileges(#[from] privileges::Missing),
    #[error(transparent)]
    Rules(#[from] rules::Error),
    #[error(transparent)]
    Cache(#[from] OpenError),
    #[error("cannot listen on {0} (admin.listen): {1}. Is millpond running already?")]
    Admin(SocketAddr, io::Error),
    #[error(
        "cannot listen on {0} (serve.listen): {1}. Is that address the box's, and the port free?"
    )]
    Serve(SocketAddr, io::Error),
    #[error(
        "cannot listen on {0} (cluster.listen): {1}. Is that address the box's, and the port free?"
    )]
    Cluster(SocketAddr, io::Error),
    #[error(transparent)]
    Secret(#[from] SecretError),
    #[error(transparent)]
    Credentials(#[from] CredentialsError),
    #[error("cannot listen on loopback port {PROXY_PORT}: {0}. Is millpond running already?")]
    Proxy(io::Error),
    #[error("cannot open NFQUEUE: {0}. Is the module nfnetlink_queue loaded, and are queues {first} to {last} free?", first = queue::GATE, last = queue::HOLD)]
    Queue(io::Error),
    #[error(
        "the rules are not in place ({0}): run `millpond rules apply`, or leave out --no-rules"
    )]
    NoRules(io::Error),
    #[error("cannot write to {0} (cache.trace): {1}")]
    Trace(PathBuf, io::Error),
    #[error("cannot start: {0}")]
    Other(#[from] io::Error),
}

/// Runs until SIGTERM or SIGINT. With `manage_rules`, installs the rules and removes them again.
/// `config` has been read from `path`, which SIGHUP reads again.
pub fn run(config: Config, path: &Path, manage_rules: bool) -> Result<(), Error> {
    privileges::check()?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome = tokio::task::LocalSet::new().block_on(&runtime, work(config, path, manage_rules));
    // A name that is still being looked up must not hold up the exit.
    runtime.shutdown_background();
    outcome
}

async fn work(config: Config, path: &Path, manage_rules: bool) -> Result<(), Error> {
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let mut hangup = signal(SignalKind::hangup())?;
    let listen = config.admin.listen;
    let admin = TcpListener::bind(listen).await.map_err(|error| Error::Admin(listen, error))?;
    let own_server = match config.serve {
        Some(Serve { listen, .. }) => {
            Some(TcpListener::bind(listen).await.map_err(|error| Error::Serve(listen, error))?)
        }
        None => None,
    };
    let membership = match config.cluster.clone() {
        Some(settings) => Some(cluster::prepare(settings).await?),
        None => None,
    };
    let gate = Gate::open()?;
    let media = Queue::open(&[queue::TAP, queue::HOLD], u16::MAX).map_err(Error::Queue)?;

    let metrics = Metrics::default();
    let (storage, news) = Storage::start(&config.cache, &metrics)?;
    let start_trace =
        |path: PathBuf| Trace::start(path.clone()).map_err(|error| Error::Trace(path, error));
    let trace = config.cache.trace.clone().map(start_trace).transpose()?;
    let mut cache = Cache::new(Tiers {
        ram: config.cache.ram.0,
        disk: if storage.is_some() { config.cache.disk.0 } else { 0 },
    });
    cache.set_policy(config.cache.policy, config.cache.layers, config.cache.serve_thinned);
    let unix = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().into();
    let engine = Engine::new(
        cache,
        metrics,
        Calendar { instant: Instant::now(), unix },
        reload::settings(&config),
    );
    let hub = Rc::new(Hub::new(config, engine, storage, trace)?);
    spawn_local(storage::listen(hub.clone(), news));
    spawn_local(taps::snoop(hub.clone(), media));
    spawn_local(hub.post.clone().run());
    let desk = Desk::open(hub.clone());
    let families = gate.families();
    gate.start(hub.clone());

    let firewall = Firewall::open(&hub, families, manage_rules)?;
    let _ = tokio::time::timeout(LOAD_TIME, hub.loaded.notified()).await;
    if let Some(membership) = membership {
        Cluster::start(&hub, membership).await;
    }
    hub.intercepting.set(true);
    pulse::start(hub.clone(), firewall.families.clone());
    spawn_local(crate::admin::serve(admin, desk));
    own_server.map(|listener| spawn_local(serve::accept(hub.clone(), listener)));
    let lan: Vec<_> = hub.config().intercept.lan.iter().map(ToString::to_string).collect();
    log::info!("intercepting on {}; the status page is at http://{listen}/", lan.join(", "));

    supervisor::ready();
    spawn_local(supervisor::feed_watchdog());

    loop {
        tokio::select! {
            _ = terminate.recv() => break,
            _ = interrupt.recv() => break,
            _ = hangup.recv() => reload::reload(&hub, path),
        }
    }
    supervisor::stopping();
    let deadline = tokio::time::Instant::now() + SPILL_TIME;
    hub.stop().await;
    let removed = firewall.close();
    if let Some(cluster) = hub.cluster() {
        cluster.leave().await;
    }
    if tokio::time::timeout_at(deadline, hub.spill()).await.is_err() {
        log::warn!(
            "the disk is too slow to take all that was in RAM; the rest will be fetched again"
        );
    }
    log::info!("stopped");
    Ok(removed?)
}
