//! Finds the program that is to take over, and executes it.

use std::env;
use std::ffi::{CString, OsString};
use std::fs::{self, File};
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{self, Path, PathBuf};

use nix::libc;
use nix::unistd::{execve, fexecve};

use super::failure::Failure;
use crate::net::descriptors::Passed;

/// The variable that tells a program the descriptor of its snapshot.
pub(super) const SNAPSHOT_VARIABLE: &str = "MILLPOND_SNAPSHOT";
/// The variable that tells the old program why the new one has given the snapshot back.
pub(super) const FAILURE_VARIABLE: &str = "MILLPOND_SNAPSHOT_REFUSED";

const OWN_PROGRAM: &str = "/proc/self/exe";

/// The files that a restart reads.
pub struct Paths {
    pub program: PathBuf,
    pub config: PathBuf,
}

/// Tells a file from one that has taken its place.
#[derive(PartialEq, Eq)]
pub(super) struct Identity {
    device: u64,
    inode: u64,
    modified: (i64, i64),
}

impl Identity {
    pub fn of(path: &Path) -> Result<Self, Failure> {
        let file = fs::metadata(path).map_err(|error| Failure::Unusable(path.into(), error))?;
        let modified = (file.mtime(), file.mtime_nsec());
        Ok(Self { device: file.dev(), inode: file.ino(), modified })
    }
}

/// Returns the path by which this program was started. A symbolic link stays in it, because an
/// upgrade may consist in pointing that elsewhere.
pub fn find() -> io::Result<PathBuf> {
    let name = PathBuf::from(env::args_os().next().unwrap_or_default());
    let mut candidates = vec![name.clone()];
    if name.components().count() == 1 {
        let folders = env::var_os("PATH").unwrap_or_default();
        candidates = env::split_paths(&folders).map(|folder| folder.join(&name)).collect();
    }
    let own = Identity::of(OWN_PROGRAM.as_ref()).ok();
    let is_own = |path: &PathBuf| own.is_some() && Identity::of(path).ok() == own;
    candidates.into_iter().find(is_own).map_or_else(env::current_exe, path::absolute)
}

/// Opens the running program, even if its file has been deleted.
pub(super) fn open_own() -> io::Result<File> {
    File::options().read(true).custom_flags(libc::O_PATH).open(OWN_PROGRAM)
}

/// Replaces this program with the one at `path`, or returns why that has failed.
pub(super) fn execute(path: &Path, snapshot: Passed) -> io::Error {
    let Err(error) = execve(&c_string(path.into()), &arguments(), &environment(snapshot, None));
    error.into()
}

/// Replaces this program with the one that ran before it, or returns why that has failed.
pub(super) fn go_back(old_program: &OwnedFd, snapshot: Passed, reason: &str) -> io::Error {
    let Err(error) = fexecve(old_program, &arguments(), &environment(snapshot, Some(reason)));
    error.into()
}

/// Gives the process its name again. One that was executed by a descriptor is named by its number.
pub(super) fn restore_name(path: &Path) {
    if let Some(name) = path.file_name() {
        let _ = nix::sys::prctl::set_name(&c_string(name.into()));
    }
}

fn arguments() -> Vec<CString> {
    env::args_os().map(c_string).collect()
}

fn environment(Passed(snapshot): Passed, failure: Option<&str>) -> Vec<CString> {
    let mut variables = vec![format!("{SNAPSHOT_VARIABLE}={snapshot}").into()];
    variables.extend(failure.map(|reason| format!("{FAILURE_VARIABLE}={reason}").into()));
    for (name, value) in env::vars_os() {
        if name != SNAPSHOT_VARIABLE && name != FAILURE_VARIABLE {
            variables.push([name, value].join("=".as_ref()));
        }
    }
    variables.into_iter().map(c_string).collect()
}

fn c_string(text: OsString) -> CString {
    let mut bytes = text.into_vec();
    bytes.retain(|&byte| byte != 0);
    CString::new(bytes).expect("the zeros have been taken out")
}
