//! Writes what viewers watch to a file for `millpond simulate`.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{SyncSender, sync_channel};

use tokio::sync::oneshot;

use crate::engine::WatchedSpan;
use crate::simulate::COLUMNS;

/// About 900,000 plays. A longer file takes the place of the one with `.old` added to its name.
const MAX_BYTES: u64 = 60 << 20;
/// More than this are lost, should the disk hang.
const MAX_WAITING: usize = 4_096;

pub(super) struct Trace(SyncSender<Task>);

enum Task {
    Row(WatchedSpan),
    Acknowledge(oneshot::Sender<()>),
}

impl Trace {
    pub fn start(path: PathBuf) -> io::Result<Self> {
        open(&path)?;
        let (sender, tasks) = sync_channel(MAX_WAITING);
        let mut was_failing = false;
        let work = move |task| match task {
            Task::Acknowledge(sender) => _ = sender.send(()),
            Task::Row(stretch) => {
                let outcome = append(&path, stretch);
                if let (false, Err(error)) =
                    (std::mem::replace(&mut was_failing, outcome.is_err()), outcome)
                {
                    log::warn!("plays are missing from {} (cache.trace): {error}", path.display());
                }
            }
        };
        std::thread::Builder::new()
            .name("trace".into())
            .spawn(|| tasks.into_iter().for_each(work))?;
        Ok(Self(sender))
    }

    pub fn add(&self, stretch: WatchedSpan) {
        let _ = self.0.try_send(Task::Row(stretch));
    }

    /// Waits for every row so far.
    pub async fn drain(&self) {
        let (sender, receiver) = oneshot::channel();
        let _ = self.0.try_send(Task::Acknowledge(sender));
        let _ = receiver.await;
    }
}

/// Each time anew, so that the operator can move the file away.
fn open(path: &Path) -> io::Result<File> {
    let mut file = File::options().append(true).create(true).mode(0o640).open(path)?;
    if file.metadata()?.len() == 0 {
        file.write_all(format!("{}\n", COLUMNS.join(",")).as_bytes())?;
    }
    Ok(file)
}

fn append(
    path: &Path,
    WatchedSpan { time, title, bitrate, duration, start, watched }: WatchedSpan,
) -> io::Result<()> {
    let (mut file, title) = (open(path)?, title.short());
    let before = file.metadata()?.len();
    let row = format!("{time},t{title:016x},{bitrate},{duration},{start},{watched}\n");
    // Half a row would spoil the next.
    file.write_all(row.as_bytes()).inspect_err(|_| _ = file.set_len(before))?;
    if before >= MAX_BYTES {
        fs::rename(path, path.with_added_extension("old"))?;
    }
    Ok(())
}
