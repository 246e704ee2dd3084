//! The snapshot as a file in memory: the length of a header, that header, and the daemon's state.
//!
//! The header is the same in every release, so a program that cannot read the state can still give
//! it back.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;

use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::resource::{Resource, getrlimit};
use serde::{Deserialize, Serialize};

use crate::clock::Instant;
use crate::daemon::error::Error;
use crate::daemon::parts::State;
use crate::net::descriptors::Passed;
use crate::snapshot;

/// The version of the state that this program writes.
pub(super) const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
pub(super) struct Header {
    pub version: u32,
    /// When the daemon stopped to take the snapshot.
    pub began: Instant,
    /// The path at which each restart looks for its program.
    pub program: OsString,
    /// The text of the configuration for the new program.
    pub config: String,
    /// The program that has made the snapshot. A rehearsal is not given it.
    pub old_program: Option<Passed>,
    /// Every descriptor that stays open, other than that of the snapshot itself.
    pub descriptors: Vec<Passed>,
}

/// The state, not yet read.
pub(super) struct Body {
    version: u32,
    bytes: Vec<u8>,
}

pub(super) fn write(header: &Header, state: &State) -> io::Result<File> {
    let mut bytes = vec![0; 4];
    snapshot::write(&mut bytes, header).map_err(io::Error::other)?;
    let header_len = bytes.len() as u32 - 4;
    bytes[..4].copy_from_slice(&header_len.to_be_bytes());
    snapshot::write(&mut bytes, state).map_err(io::Error::other)?;
    // The kernel kills a process whose file grows past this limit.
    if bytes.len() as u64 > getrlimit(Resource::RLIMIT_FSIZE)?.0 as _ {
        return Err(io::Error::other("it is over the limit on the size of files (ulimit -f)"));
    }
    let mut file = File::from(memfd_create(c"millpond-snapshot", MFdFlags::MFD_CLOEXEC)?);
    file.write_all(&bytes)?;
    Ok(file)
}

pub(super) fn read(file: &File) -> io::Result<(Header, Body)> {
    let mut header_len = [0; 4];
    file.read_exact_at(&mut header_len, 0)?;
    let body_start = 4 + u64::from(u32::from_be_bytes(header_len));
    let body_len = file.metadata()?.len().checked_sub(body_start);
    let mut bytes = vec![0; body_len.ok_or(io::ErrorKind::UnexpectedEof)? as usize];
    file.read_exact_at(&mut bytes, body_start)?;

    let mut header = vec![0; body_start as usize - 4];
    file.read_exact_at(&mut header, 4)?;
    let header: Header = snapshot::read(&header).map_err(io::Error::other)?;
    let version = header.version;
    Ok((header, Body { version, bytes }))
}

impl Body {
    pub fn decode(self) -> Result<State, Error> {
        match self.version {
            VERSION => Ok(snapshot::read(&self.bytes)?),
            found => Err(Error::StateVersion { found, known: VERSION }),
        }
    }
}
