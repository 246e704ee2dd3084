//! Writes what viewers watch to a file for `millpond simulate`.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};

use tokio::sync::oneshot;

use crate::daemon::supervisor;
use crate::engine::WatchedSpan;
use crate::simulate::COLUMNS;

/// This holds about 900,000 plays. A longer file replaces the one with `.old` added to its name.
const MAX_BYTES: u64 = 60 << 20;
/// If the disk hangs, rows beyond this many are lost.
const MAX_WAITING: usize = 4_096;

pub struct TraceWriter(SyncSender<Task>);

enum Task {
    Row(WatchedSpan),
    /// Asks for an answer once every earlier row is written.
    Barrier(oneshot::Sender<()>),
}

impl TraceWriter {
    /// Fails if the file cannot be written to.
    pub fn start(path: PathBuf) -> io::Result<Self> {
        open(&path)?;
        let (sender, tasks) = sync_channel(MAX_WAITING);
        supervisor::spawn_thread("trace", move || run(&path, tasks))?;
        Ok(Self(sender))
    }

    pub fn add(&self, span: WatchedSpan) {
        let _ = self.0.try_send(Task::Row(span));
    }

    /// Waits for every row that has been added.
    pub async fn drain(&self) {
        let (sender, receiver) = oneshot::channel();
        let _ = self.0.try_send(Task::Barrier(sender));
        let _ = receiver.await;
    }
}

fn run(path: &Path, tasks: Receiver<Task>) {
    let mut has_warned = false;
    for task in tasks {
        match task {
            Task::Row(span) => match append(path, span) {
                Ok(()) => has_warned = false,
                Err(_) if has_warned => {}
                Err(error) => {
                    log::warn!("plays are missing from {} (cache.trace): {error}", path.display());
                    has_warned = true;
                }
            },
            Task::Barrier(sender) => {
                let _ = sender.send(());
            }
        }
    }
}

/// The file is opened anew for each row, so that the operator can move it away.
fn open(path: &Path) -> io::Result<File> {
    let mut file = File::options().append(true).create(true).mode(0o640).open(path)?;
    if file.metadata()?.len() == 0 {
        file.write_all(format!("{}\n", COLUMNS.join(",")).as_bytes())?;
    }
    Ok(file)
}

fn append(path: &Path, span: WatchedSpan) -> io::Result<()> {
    let WatchedSpan { time, title, bitrate, duration, start, watched } = span;
    let row = format!("{time},t{:016x},{bitrate},{duration},{start},{watched}\n", title.short());
    let mut file = open(path)?;
    let length_before = file.metadata()?.len();
    if let Err(error) = file.write_all(row.as_bytes()) {
        // Half a row would spoil the next.
        let _ = file.set_len(length_before);
        return Err(error);
    }
    if length_before >= MAX_BYTES {
        fs::rename(path, path.with_added_extension("old"))?;
    }
    Ok(())
}
