//! What a panic, or the end of a part that should run for ever, means for the daemon.
//!
//! A panic in one session ends that session, which its [driver](super::driver) sees to. The daemon
//! cannot do without its long-lived tasks and threads. If one of them ends, so does the process,
//! and the kernel then routes new viewers as if there were no box.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread::{self, JoinHandle};

use prometheus::IntCounter;

/// Whether the daemon is at work. Its parts are meant to end once it is not.
static IS_WATCHING: AtomicBool = AtomicBool::new(false);

/// Makes the end of a long-lived part fatal, until this is dropped.
#[must_use]
pub(super) struct Watch(());

impl Watch {
    /// Also logs and counts every panic from now on.
    pub fn start(panics: IntCounter) -> Self {
        log_panics(move || panics.inc());
        IS_WATCHING.store(true, SeqCst);
        Self(())
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        IS_WATCHING.store(false, SeqCst);
    }
}

/// Logs every panic from now on, in one line. A backtrace would hold every viewer up while it is made.
pub(super) fn log_panics(also: impl Fn() + Send + Sync + 'static) {
    std::panic::set_hook(Box::new(move |panic| {
        also();
        let cause = panic.payload_as_str().unwrap_or("it gives no cause");
        let place = panic.location().map(ToString::to_string).unwrap_or_default();
        log::error!("a bug in millpond has caused a panic at {place}: {cause}");
    }));
}

/// Ends the process when it is dropped, which a panic does too.
#[must_use]
pub(super) struct Vital(pub &'static str);

impl Vital {
    /// The work has been done, and was meant to end.
    pub fn finish(self) {
        std::mem::forget(self);
    }
}

impl Drop for Vital {
    fn drop(&mut self) {
        if IS_WATCHING.load(SeqCst) {
            log::error!("exiting, because this part of the daemon has failed: {}", self.0);
            // Nothing is written to disk first, since what is in RAM may be what has gone wrong.
            std::process::exit(1);
        }
    }
}

/// Starts a task that must run for as long as the daemon does.
pub(super) fn spawn_task(name: &'static str, task: impl Future<Output = ()> + 'static) {
    tokio::task::spawn_local(async move {
        let _vital = Vital(name);
        task.await;
    });
}

/// Starts a thread that must run for as long as the daemon does.
pub(super) fn spawn_thread(
    name: &'static str,
    work: impl FnOnce() + Send + 'static,
) -> io::Result<JoinHandle<()>> {
    thread::Builder::new().name(name.into()).spawn(move || {
        let _vital = Vital(name);
        work();
    })
}

/// Lets a test cause one panic here, by making a file named `place` in the folder that
/// `MILLPOND_PANICS` names. A release build has nothing of this.
pub(super) fn panic_if_asked(place: &str) {
    if cfg!(debug_assertions)
        && let Some(folder) = std::env::var_os("MILLPOND_PANICS")
        && std::fs::remove_file(std::path::Path::new(&folder).join(place)).is_ok()
    {
        panic!("a test has asked for it in `{place}`");
    }
}
