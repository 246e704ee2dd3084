//! The signals that the daemon obeys.
//!
//! They are blocked and read from a descriptor, rather than caught. So one that comes during a restart
//! in place neither kills the process nor is lost, but waits for the new program.

use std::io;
use std::os::fd::{AsFd, OwnedFd};

pub use nix::sys::signal::Signal;
use nix::sys::signalfd::{SfdFlags, SigSet, SignalFd};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use super::queue::watch;

const STOPPING: [Signal; 2] = [Signal::SIGTERM, Signal::SIGINT];
const CHANGING: [Signal; 2] = [Signal::SIGHUP, Signal::SIGUSR2];

/// Blocks the signals. This must be done before any thread is started.
pub fn block() -> io::Result<()> {
    Ok(SigSet::from_iter(STOPPING.into_iter().chain(CHANGING)).thread_block()?)
}

/// Receives some of the blocked signals.
pub struct Signals {
    source: SignalFd,
    ready: AsyncFd<OwnedFd>,
}

impl Signals {
    /// Receives SIGTERM and SIGINT.
    pub fn to_stop() -> io::Result<Self> {
        Self::new(STOPPING)
    }

    /// Receives SIGHUP and SIGUSR2.
    pub fn to_change() -> io::Result<Self> {
        Self::new(CHANGING)
    }

    fn new(signals: [Signal; 2]) -> io::Result<Self> {
        let flags = SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC;
        let source = SignalFd::with_flags(&SigSet::from_iter(signals), flags)?;
        Ok(Self { ready: watch(source.as_fd().try_clone_to_owned()?)?, source })
    }

    /// Cancelling this loses nothing.
    pub async fn next(&self) -> io::Result<Signal> {
        let read = |_: &OwnedFd| self.source.read_signal()?.ok_or(io::ErrorKind::WouldBlock.into());
        let signal = self.ready.async_io(Interest::READABLE, read).await?;
        Ok(Signal::try_from(signal.ssi_signo as i32)?)
    }
}
