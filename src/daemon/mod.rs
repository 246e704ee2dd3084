//! The daemon joins the engine and the front ends to real sockets, threads and clocks.
//!
//! Everything but the disk and some of the sending runs on one thread, so the engine needs no lock.
//! This file starts the daemon and obeys its signals. A part imports only from the rows above its own:
//!
//! | Part | Job |
//! |---|---|
//! | [`error`], [`origins`], [`systemd`] | start-up errors, the rules for an origin, `sd_notify` |
//! | [`supervisor`] | what a panic means, and the tasks and threads that must not end |
//! | [`disk`], [`transport`] | the threads that read and write files; TCP and UDP output |
//! | [`state`] | small shared handles: the engine, the configuration, the connection registry |
//! | [`driver`] | the one loop that runs a sans-IO state machine |
//! | [`own_ports`] | the UDP ports of a session that belongs to the box |
//! | [`pacing`] | how often cached media is sent |
//! | [`upkeep`], [`reload`] | disk results and timers; SIGHUP |
//! | [`listeners`], [`storage`] | opening the ports; opening the engine with its RAM and disk |
//! | [`intercept`], [`serve`] | viewers of other servers; viewers of the box's own server |
//! | [`observation`], [`maintenance`] | copies of packets, if the box only observes; the settings page |
//! | [`preload`] | fetching a title that nobody is watching |
//! | [`cluster`] | etcd and the siblings |
//! | [`admin`] | the answers to the admin port |
//! | [`parts`] | building all of the above, afresh or from a snapshot |
//! | [`restart`] | SIGUSR2 |

mod admin;
mod cluster;
mod disk;
mod driver;
mod error;
mod intercept;
mod listeners;
mod maintenance;
mod observation;
mod origins;
mod own_ports;
mod pacing;
mod parts;
mod preload;
mod reload;
mod restart;
mod serve;
mod state;
mod storage;
mod supervisor;
mod systemd;
mod transport;
mod upkeep;

use std::convert::Infallible;
use std::io;
use std::path::Path;

use tokio::task::LocalSet;

pub use self::error::Error;
use self::parts::{Daemon, Prepared};
pub use self::restart::rehearse;
use self::restart::{Paths, Takeover};
use self::state::CurrentConfig;
use crate::net::descriptors::Inherited;
use crate::net::privileges;
use crate::net::signals::{self, Signal, Signals};

/// Runs until SIGTERM or SIGINT, with the configuration at `path`. With `manage_rules`, installs the
/// rules and removes them again.
pub fn run(path: &Path, manage_rules: bool) -> Result<(), Error> {
    let takeover = Takeover::find().map_err(Error::NoSnapshot)?;
    signals::block()?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let running = run_until_stopped(takeover, path, manage_rules);
    let outcome = LocalSet::new().block_on(&runtime, running);
    // A name that is still being looked up must not hold up the exit.
    runtime.shutdown_background();
    outcome
}

async fn run_until_stopped(
    takeover: Option<Takeover>,
    path: &Path,
    manage_rules: bool,
) -> Result<(), Error> {
    let stop_signals = Signals::to_stop()?;
    let change_signals = Signals::to_change()?;
    let (program, daemon) = match takeover {
        Some(takeover) => (takeover.program(), takeover.start(path, manage_rules).await?),
        None => (restart::find_program()?, start_afresh(path, manage_rules).await?),
    };
    systemd::ready();
    supervisor::spawn_task("watchdog", systemd::feed_watchdog());

    // A stop cuts short a restart that is being prepared.
    let paths = Paths { program, config: path.into() };
    let signal = tokio::select! {
        signal = stop_signals.next() => signal.map(drop),
        Err(error) = obey(&change_signals, &daemon, &paths) => Err(error),
    };
    systemd::stopping();
    let outcome = daemon.stop().await;
    log::info!("stopped");
    outcome.and(Ok(signal?))
}

async fn start_afresh(path: &Path, manage_rules: bool) -> Result<Daemon, Error> {
    maintenance::undo_unconfirmed_change(path);
    let config = CurrentConfig::load(path)?;
    privileges::check()?;
    let nothing = Inherited::default();
    let daemon = Prepared::new(config, manage_rules, None, &nothing)?.start(nothing).await;
    let config = daemon.config.get();
    let lan: Vec<_> = config.intercept.lan.iter().map(ToString::to_string).collect();
    let admin = config.admin.listen;
    let work = if config.intercept.observe { "observing" } else { "intercepting" };
    log::info!("{work} on {}; the status page is at http://{admin}/", lan.join(", "));
    Ok(daemon)
}

/// Reloads and restarts, one at a time. A signal that comes meanwhile waits its turn.
async fn obey(signals: &Signals, daemon: &Daemon, paths: &Paths) -> io::Result<Infallible> {
    loop {
        tokio::select! {
            biased;
            () = daemon.restarts.requested() => restart::attempt(daemon, paths).await,
            signal = signals.next() => match signal? {
                Signal::SIGHUP => {
                    reload::reload(&daemon.host.engine, &daemon.config, &daemon.restarts, &paths.config);
                }
                _ => daemon.restarts.request(),
            },
        }
    }
}
