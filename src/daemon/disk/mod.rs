//! The threads that read and write files, so that the engine's thread never waits for a disk.

mod threads;
mod trace;

pub(super) use self::threads::{DiskEvent, DiskThreads};
pub(super) use self::trace::TraceWriter;
