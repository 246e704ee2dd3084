//! Runs the cache's disk jobs. Reads have a thread of their own, so that a viewer never waits
//! behind a write.

use std::io;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex, PoisonError, mpsc};
use std::thread;
use std::time::Duration;

use prometheus::IntCounter;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tokio::sync::oneshot;

use crate::cache::disk::{Done, Folder, Job, OpenError};
use crate::clock::Instant;
use crate::config;
use crate::daemon::error::Error;
use crate::daemon::supervisor::{self, Vital};
use crate::metrics::Metrics;

const MIN_WARNING_INTERVAL: Duration = Duration::from_secs(60);

/// The queues of the two threads. They are bounded by the cache, whose budget covers every buffer
/// in them.
pub struct DiskThreads {
    reads: mpsc::Sender<Task>,
    writes: mpsc::Sender<Task>,
    worker: Arc<Worker>,
}

enum Task {
    Job(Box<Job>),
    /// Asks for an answer once every earlier task is done.
    Barrier(oneshot::Sender<()>),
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
    /// How many writes have been submitted and are not yet done.
    unwritten: AtomicUsize,
    last_warning: Mutex<Option<Instant>>,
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
            unwritten: AtomicUsize::new(0),
            last_warning: Mutex::new(None),
        });
        let reads = start_thread("disk-read", worker.clone())?;
        let writes = start_thread("disk-write", worker.clone())?;
        if let Some(generations) = generations {
            let loader = worker.clone();
            thread::Builder::new()
                .name("disk-load".into())
                .spawn(move || loader.load(generations))?;
        } else {
            worker.report(DiskEvent::Loaded);
        }
        Ok((Some(Self { reads, writes, worker }), receiver))
    }

    pub fn submit(&self, job: Job) {
        let queue = if job.is_read() { &self.reads } else { &self.writes };
        self.worker.unwritten.fetch_add((!job.is_read()).into(), SeqCst);
        let _ = queue.send(Task::Job(Box::new(job)));
    }

    /// Waits for every read that has been submitted.
    pub async fn finish_reads(&self) {
        finish(&self.reads).await;
    }

    /// Waits for every write that has been submitted.
    pub async fn finish_writes(&self) {
        finish(&self.writes).await;
    }

    pub fn is_written(&self) -> bool {
        self.worker.unwritten.load(SeqCst) == 0
    }
}

async fn finish(queue: &mpsc::Sender<Task>) {
    let (sender, receiver) = oneshot::channel();
    let _ = queue.send(Task::Barrier(sender));
    let _ = receiver.await;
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

fn start_thread(name: &'static str, worker: Arc<Worker>) -> io::Result<mpsc::Sender<Task>> {
    let (sender, tasks) = mpsc::channel();
    supervisor::spawn_thread(name, move || worker.run(tasks))?;
    Ok(sender)
}

impl Worker {
    fn run(&self, tasks: mpsc::Receiver<Task>) {
        for task in tasks {
            match task {
                Task::Job(job) => self.perform(*job),
                Task::Barrier(sender) => {
                    let _ = sender.send(());
                }
            }
        }
    }

    fn perform(&self, job: Job) {
        supervisor::panic_if_asked("disk");
        let is_write = !job.is_read();
        let (done, outcome) = self.folder.perform(job);
        self.unwritten.fetch_sub(is_write.into(), SeqCst);
        if let Err(error) = outcome {
            self.note_error(&error);
        }
        if let Some(done) = done {
            self.report(DiskEvent::Done(done));
        }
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
                self.report(DiskEvent::Done(Done::Found(found)));
            }
        }
        self.report(DiskEvent::Loaded);
        vital.finish();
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
