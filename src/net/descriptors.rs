//! Open files and sockets that stay open when the process executes another program.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::io;
use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd, RawFd};

use nix::errno::Errno;
use nix::libc;
use serde::{Deserialize, Serialize};
use tokio::net::TcpStream;

/// A descriptor as a snapshot names it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Passed(pub RawFd);

/// The descriptors that are to stay open. Their owners keep them until the new program is executed.
#[derive(Debug, Default)]
pub struct Passing(Vec<Passed>);

/// The descriptors that the program before has left open. Dropping this closes the rest of them.
#[derive(Debug, Default)]
pub struct Inherited(HashMap<Passed, OwnedFd>);

impl Passing {
    pub fn add(&mut self, descriptor: impl AsFd) -> Passed {
        *self.0.push_mut(Passed(descriptor.as_fd().as_raw_fd()))
    }

    pub fn list(&self) -> &[Passed] {
        &self.0
    }

    /// Leaves the descriptors open for `execute`, which returns only if it has failed.
    pub fn keep_open_for(&self, execute: impl FnOnce() -> io::Error) -> io::Error {
        let opened = self.0.iter().try_for_each(|&passed| set_close_on_exec(passed, false));
        let error = opened.err().unwrap_or_else(execute);
        for &passed in &self.0 {
            let _ = set_close_on_exec(passed, true);
        }
        error
    }
}

impl Inherited {
    /// Takes a descriptor that the program before has passed. This must be done before anything is
    /// opened that could have got its number.
    #[allow(unsafe_code)]
    pub fn adopt(&mut self, passed: Passed) -> io::Result<()> {
        if let Entry::Vacant(entry) = self.0.entry(passed) {
            set_close_on_exec(passed, true)?;
            // SAFETY: the call above has shown that the descriptor is open. It was open when this
            // program began, and is not in the map, so nothing else owns it.
            entry.insert(unsafe { OwnedFd::from_raw_fd(passed.0) });
        }
        Ok(())
    }

    /// Opens a second descriptor, so that the first is still there if the takeover is called off.
    pub fn copy(&self, passed: Passed) -> io::Result<OwnedFd> {
        self.0.get(&passed).ok_or(Errno::EBADF)?.try_clone()
    }

    pub fn take(&mut self, passed: Passed) -> io::Result<OwnedFd> {
        Ok(self.0.remove(&passed).ok_or(Errno::EBADF)?)
    }

    pub fn take_stream(&mut self, passed: Passed) -> io::Result<TcpStream> {
        TcpStream::from_std(self.take(passed)?.into())
    }

    /// Lists all of them, for yet another program.
    pub fn pass_on(&self) -> Passing {
        Passing(self.0.keys().copied().collect())
    }
}

#[allow(unsafe_code)]
fn set_close_on_exec(Passed(number): Passed, is_on: bool) -> io::Result<()> {
    let flags = if is_on { libc::FD_CLOEXEC } else { 0 };
    // SAFETY: the call takes no pointer, and fails if the descriptor is not open.
    Errno::result(unsafe { libc::fcntl(number, libc::F_SETFD, flags) })?;
    Ok(())
}
