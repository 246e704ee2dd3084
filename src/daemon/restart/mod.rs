//! Restart in place: the process executes the program that is now at its path, and no viewer notices.
//!
//! 1. **Rehearsal.** The new program is run as a child. It is given a snapshot of the daemon, and says
//!    whether it could take over. The daemon goes on serving meanwhile.
//! 2. **Settling.** Preloads close their sessions, web titles are read ahead, and the disk finishes.
//! 3. **Execution.** The daemon writes a second snapshot and executes the new program. Sockets, queues
//!    and the cache's RAM stay open, so the kernel keeps whatever arrives.
//! 4. **Takeover.** The new program builds its parts from the snapshot. If it cannot after all, it
//!    executes the old program again, which does the same.
//!
//! | Module | Job |
//! |---|---|
//! | this one | Steps 2 and 3 |
//! | `envelope` | The snapshot as a file, with a header that every release can read |
//! | `program` | Finds and executes a program |
//! | `rehearsal` | Both sides of step 1 |
//! | `takeover` | Step 4 |

mod envelope;
mod failure;
mod program;
mod rehearsal;
mod takeover;

use std::convert::Infallible;
use std::fs::File;
use std::time::Duration;

use tokio::time::{sleep, timeout};

use self::envelope::Header;
use self::failure::Failure;
pub(super) use self::program::{Paths, find as find_program};
pub use self::rehearsal::rehearse;
pub(super) use self::takeover::Takeover;
use super::parts::Daemon;
use super::systemd;
use crate::clock::Instant;
use crate::config::Config;
use crate::net::descriptors::Passing;
use crate::net::rules;

/// How long the viewers who follow a preload get to start their own sessions.
const PRELOAD_TIME: Duration = Duration::from_secs(8);
/// How long web servers get to deliver what is read ahead.
const READING_TIME: Duration = Duration::from_secs(2);
/// How long the disk and the firewall's tools get to finish.
const FINISHING_TIME: Duration = Duration::from_secs(20);
/// How long to wait for a moment in which no connection is being set up or answered.
const QUIET_TIME: Duration = Duration::from_secs(1);
const LOOK_EVERY: Duration = Duration::from_millis(2);

/// Restarts in place. It returns only if that has failed, and the daemon is then as it was.
pub(super) async fn attempt(daemon: &Daemon, paths: &Paths) {
    log::info!("restarting in place, as {}", paths.program.display());
    systemd::reloading();
    let Err(failure) = restart(daemon, paths).await;
    daemon.host.engine.with(|engine| engine.cache.pause_writes(false));
    daemon.server.read_ahead(false);
    daemon.interception.expect_no_backlog();
    daemon.note_failed_restart(failure.to_string());
    systemd::ready();
}

async fn restart(daemon: &Daemon, paths: &Paths) -> Result<Infallible, Failure> {
    daemon.loading.finished().await;
    // The text is not parsed here, because it may have settings that only the new program knows.
    let config = Config::read(&paths.config)?;
    let rehearsed = program::Identity::of(&paths.program)?;
    daemon.interception.expect_backlog();
    let (snapshot, _) = write_snapshot(daemon, paths, &config, None)?;
    rehearsal::run(paths, snapshot).await?;

    daemon.restarts.settle();
    wait_until(|| daemon.preloads.are_suspended(), PRELOAD_TIME).await;
    daemon.server.read_ahead(true);
    wait_until(|| daemon.server.has_read_ahead(), READING_TIME).await;
    let finished = timeout(FINISHING_TIME, finish_work(daemon)).await;
    let _no_tools = finished.map_err(|_| Failure::Busy)?;
    if program::Identity::of(&paths.program)? != rehearsed {
        return Err(Failure::Replaced(paths.program.clone()));
    }
    if Config::read(&paths.config)? != config {
        return Err(Failure::Replaced(paths.config.clone()));
    }
    execute(daemon, paths, &config)
}

/// Resolves at a moment when a snapshot can be taken.
async fn finish_work(daemon: &Daemon) -> rules::NoTools {
    let engine = &daemon.host.engine;
    engine.with(|engine| engine.cache.pause_writes(true));
    engine.finish_disk_work().await;
    let is_quiet = || daemon.interception.is_quiet() && daemon.admin_connections.count() == 0;
    wait_until(is_quiet, QUIET_TIME).await;
    loop {
        if engine.is_disk_written()
            && let Some(no_tools) = rules::stop_tools()
        {
            return no_tools;
        }
        sleep(LOOK_EVERY).await;
        engine.commit().await;
    }
}

/// Viewers wait from here until the new program is at work.
fn execute(daemon: &Daemon, paths: &Paths, config: &str) -> Result<Infallible, Failure> {
    let old_program = program::open_own().map_err(Failure::Snapshot)?;
    daemon.interception.release_packets();
    daemon.senders.finish();
    let (snapshot, mut passing) = write_snapshot(daemon, paths, config, Some(&old_program))?;
    let snapshot = passing.add(&snapshot);
    let error = passing.keep_open_for(|| program::execute(&paths.program, snapshot));
    Err(Failure::Unusable(paths.program.clone(), error))
}

/// Returns the file, and the descriptors that it names.
fn write_snapshot(
    daemon: &Daemon,
    paths: &Paths,
    config: &str,
    old_program: Option<&File>,
) -> Result<(File, Passing), Failure> {
    let began = Instant::now();
    let mut passing = Passing::default();
    let state = daemon.save(&mut passing);
    let header = Header {
        version: envelope::VERSION,
        began,
        program: paths.program.clone().into(),
        config: config.into(),
        old_program: old_program.map(|file| passing.add(file)),
        descriptors: passing.list().into(),
    };
    Ok((envelope::write(&header, &state).map_err(Failure::Snapshot)?, passing))
}

async fn wait_until(is_done: impl Fn() -> bool, most: Duration) {
    let began = Instant::now();
    while !is_done() && began.elapsed() < most {
        sleep(LOOK_EVERY).await;
    }
}
