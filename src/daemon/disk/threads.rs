//! Runs the cache's disk jobs. Reads have threads of their own, so that a viewer never waits
//! behind a write, and so that a disk which can do several at once is given several.

use std::collections::{BTreeSet, VecDeque};
use std::io;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError, mpsc};
use std::thread;
use std::time::Duration;

use prometheus::IntCounter;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tokio::sync::oneshot;

use crate::cache::disk::{Done, FileSystem, Folder, FolderWriter, Job, OpenError, Read, Write};
use crate::clock::Instant;
use crate::config;
use crate::daemon::error::Error;
use crate::daemon::supervisor::{self, Vital};
use crate::metrics::Metrics;

const READ_THREADS: usize = 4;
/// A table can take minutes on a slow disk, so the other threads are kept for viewers' media.
const MAX_TABLE_READS: usize = 2;
const MIN_WARNING_INTERVAL: Duration = Duration::from_secs(60);
const LOOK_AT_READS_EVERY: Duration = Duration::from_millis(2);

/// The threads' queues. They are bounded by the cache, whose budget covers every buffer in them.
pub struct DiskThreads {
    writes: mpsc::Sender<WriteTask>,
    worker: Arc<Worker>,
}

enum WriteTask {
    Job(Box<Write>),
    /// Asks for a commit, and for word of whether every earlier write is now safe from a power cut.
    Commit(oneshot::Sender<bool>),
}

/// What the threads report to the engine's thread.
pub enum DiskEvent {
    Done(Done),
    /// Every title that the last run left has been reported.
    Loaded,
}

/// What the threads share.
struct Worker {
    folder: Folder,
    events: UnboundedSender<DiskEvent>,
    errors: IntCounter,
    reads: Mutex<ReadQueue>,
    has_reads: Condvar,
    /// How many writes have been submitted and are not yet done.
    unwritten: AtomicUsize,
    /// A write has been done, and no commit has been tried since.
    is_uncommitted: AtomicBool,
    last_warning: Mutex<Option<Instant>>,
}

#[derive(Default)]
struct ReadQueue {
    /// Each read has a number, which is higher for a later one.
    waiting: VecDeque<(u64, Read)>,
    unfinished: BTreeSet<u64>,
    last_number: u64,
    /// The numbers of the reads of tables that have been begun and are not finished.
    table_reads: BTreeSet<u64>,
}

impl ReadQueue {
    fn begin_next(&mut self) -> Option<(u64, Read)> {
        let is_table = |read: &Read| matches!(read, Read::Table(_));
        let takes_table = self.table_reads.len() < MAX_TABLE_READS;
        let place = self.waiting.iter().position(|(_, read)| takes_table || !is_table(read))?;
        let (number, read) = self.waiting.remove(place)?;
        if is_table(&read) {
            self.table_reads.insert(number);
        }
        Some((number, read))
    }

    fn finish(&mut self, number: u64) {
        self.unfinished.remove(&number);
        self.table_reads.remove(&number);
    }
}

impl DiskThreads {
    /// Starts no threads if the cache is to run from RAM alone, by choice or because the folder is
    /// unusable. A cache that `is_loaded` has come through a restart, and knows its files already.
    pub fn start(
        config: &config::Cache,
        metrics: &Metrics,
        is_loaded: bool,
    ) -> Result<(Option<Self>, UnboundedReceiver<DiskEvent>), Error> {
        let (events, receiver) = unbounded_channel();
        let Some(folder) = open_folder(config, metrics)? else {
            let _ = events.send(DiskEvent::Loaded);
            return Ok((None, receiver));
        };
        // The list is made first, so that the loader never meets a title that this run is writing.
        let generations = if is_loaded { None } else { Some(folder.list()?) };
        let worker = Arc::new(Worker {
            folder,
            events,
            errors: metrics.disk_errors.clone(),
            reads: Mutex::default(),
            has_reads: Condvar::new(),
            unwritten: AtomicUsize::new(0),
            is_uncommitted: AtomicBool::new(false),
            last_warning: Mutex::new(None),
        });
        for _ in 0..READ_THREADS {
            let reader = worker.clone();
            supervisor::spawn_thread("disk-read", move || reader.run_reads())?;
        }
        let (writes, tasks) = mpsc::channel();
        let writer = worker.clone();
        supervisor::spawn_thread("disk-write", move || writer.run_writes(&tasks))?;
        if let Some(generations) = generations {
            let loader = worker.clone();
            thread::Builder::new()
                .name("disk-load".into())
                .spawn(move || loader.load(generations))?;
        } else {
            worker.report(DiskEvent::Loaded);
        }
        Ok((Some(Self { writes, worker }), receiver))
    }

    pub fn submit(&self, job: Job) {
        match job {
            Job::Read(read) => {
                let mut queue = self.worker.reads();
                queue.last_number += 1;
                let number = queue.last_number;
                queue.waiting.push_back((number, read));
                queue.unfinished.insert(number);
                drop(queue);
                self.worker.has_reads.notify_one();
            }
            Job::Write(write) => {
                self.worker.unwritten.fetch_add(1, SeqCst);
                let _ = self.writes.send(WriteTask::Job(Box::new(write)));
            }
        }
    }

    /// Waits for every read that has been submitted.
    pub async fn finish_reads(&self) {
        let last = self.worker.reads().last_number;
        while self.worker.reads().unfinished.first().is_some_and(|&oldest| oldest <= last) {
            tokio::time::sleep(LOOK_AT_READS_EVERY).await;
        }
    }

    /// Waits for every write that has been submitted, and says whether a power cut would spare them.
    pub async fn finish_writes(&self) -> bool {
        let (sender, receiver) = oneshot::channel();
        let _ = self.writes.send(WriteTask::Commit(sender));
        receiver.await.unwrap_or(false)
    }

    pub fn is_written(&self) -> bool {
        self.worker.unwritten.load(SeqCst) == 0 && !self.worker.is_uncommitted.load(SeqCst)
    }
}

fn open_folder(config: &config::Cache, metrics: &Metrics) -> Result<Option<Folder>, OpenError> {
    if config.disk.0 == 0 {
        return Ok(None);
    }
    match Folder::open(&config.dir) {
        Ok(folder) => Ok(Some(folder)),
        Err(error @ OpenError::Io(..)) => {
            log::error!("{error}; running from RAM alone");
            metrics.disk_errors.inc();
            Ok(None)
        }
        Err(error) => Err(error),
    }
}

impl Worker {
    fn run_reads(&self) {
        let mut finished = None;
        loop {
            let (number, read) = self.next_read(finished);
            supervisor::panic_if_asked("disk");
            let done = self.folder.perform(read, |error| self.note_error(&error));
            self.report(DiskEvent::Done(done));
            finished = Some(number);
        }
    }

    fn next_read(&self, finished: Option<u64>) -> (u64, Read) {
        let mut queue = self.reads();
        if let Some(number) = finished {
            queue.finish(number);
        }
        loop {
            if let Some(next) = queue.begin_next() {
                return next;
            }
            queue = self.has_reads.wait(queue).unwrap_or_else(PoisonError::into_inner);
        }
    }

    fn run_writes(&self, tasks: &mpsc::Receiver<WriteTask>) {
        let mut writer = FolderWriter::new(&self.folder, FileSystem);
        loop {
            let now = Instant::now();
            let wait = writer.deadline().map_or(Duration::MAX, |due| due - now);
            if wait.is_zero() {
                self.finish(writer.commit_next(now));
                continue;
            }
            match tasks.recv_timeout(wait) {
                Ok(WriteTask::Job(write)) => {
                    supervisor::panic_if_asked("disk");
                    self.is_uncommitted.store(true, SeqCst);
                    self.finish(writer.perform(Instant::now(), *write));
                    self.unwritten.fetch_sub(1, SeqCst);
                }
                Ok(WriteTask::Commit(sender)) => {
                    let is_safe = self.finish(writer.perform(Instant::now(), Write::Commit));
                    self.is_uncommitted.store(false, SeqCst);
                    let _ = sender.send(is_safe);
                }
                Err(mpsc::RecvTimeoutError::Timeout) => {}
                Err(mpsc::RecvTimeoutError::Disconnected) => return,
            }
        }
    }

    /// Passes the outcome of a write on, and says whether it has succeeded.
    fn finish(&self, (done, outcome): (Option<Done>, io::Result<()>)) -> bool {
        if let Some(done) = done {
            self.report(DiskEvent::Done(done));
        }
        outcome.inspect_err(|error| self.note_error(error)).is_ok()
    }

    fn load(&self, generations: Vec<u64>) {
        let vital = Vital("disk-load");
        for list in self.folder.load_lists() {
            match list {
                Ok(done) => self.report(DiskEvent::Done(done)),
                Err(error) => self.note_error(&error),
            }
        }
        for generation in generations {
            if let Some(found) = self.folder.load(generation, |error| self.note_error(&error)) {
                self.report(DiskEvent::Done(Done::Found(found.into())));
            }
        }
        self.report(DiskEvent::Loaded);
        vital.finish();
    }

    fn reads(&self) -> MutexGuard<'_, ReadQueue> {
        self.reads.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn report(&self, event: DiskEvent) {
        // This fails only when the daemon is exiting.
        let _ = self.events.send(event);
    }

    fn note_error(&self, error: &io::Error) {
        self.errors.inc();
        let mut last = self.last_warning.lock().unwrap_or_else(PoisonError::into_inner);
        if last.is_none_or(|last| last.elapsed() >= MIN_WARNING_INTERVAL) {
            *last = Some(Instant::now());
            log::warn!(
                "cache file {error}; what is lost will be fetched again (one such line a minute at most)"
            );
        }
    }
}
