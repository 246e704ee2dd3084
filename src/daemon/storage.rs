//! The disk threads. Reads have one of their own, so that a viewer never waits behind a write.

use std::io;
use std::rc::Rc;
use std::sync::{Arc, Mutex, PoisonError, mpsc};
use std::time::{Duration, Instant};

use prometheus::IntCounter;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tokio::sync::oneshot;

use super::Error;
use super::hub::Hub;
use crate::cache::disk::{Done, Folder, Job, OpenError};
use crate::config;
use crate::metrics::Metrics;

/// How long a disk that has refused a write is left alone.
const RETRY_AFTER: Duration = Duration::from_secs(30);
const SAVE_EVERY: Duration = Duration::from_secs(3_600);
const BETWEEN_COMPLAINTS: Duration = Duration::from_secs(60);

/// The channels are bounded by the cache, whose budget covers every buffer in them.
pub(super) struct Storage {
    reads: mpsc::Sender<Task>,
    writes: mpsc::Sender<Task>,
}

enum Task {
    Job(Box<Job>),
    Acknowledge(oneshot::Sender<()>),
}

pub(super) enum News {
    Done(Done),
    Loaded,
}

/// What each thread has.
struct Worker {
    folder: Folder,
    news: UnboundedSender<News>,
    errors: IntCounter,
    last_complaint: Mutex<Option<Instant>>,
}

impl Storage {
    /// `None` if the cache is to run from RAM alone, by choice or because the folder is unusable.
    pub fn start(
        config: &config::Cache,
        metrics: &Metrics,
    ) -> Result<(Option<Self>, UnboundedReceiver<News>), Error> {
        let (news, receiver) = unbounded_channel();
        let folder = match (config.disk.0 > 0).then(|| Folder::open(&config.dir)).transpose() {
            Err(error @ OpenError::Io(..)) => {
                log::error!("{error}; running from RAM alone");
                metrics.disk_errors.inc();
                None
            }
            other => other?,
        };
        let Some(folder) = folder else {
            let _ = news.send(News::Loaded);
            return Ok((None, receiver));
        };
        // Listed now, so that the loader never meets a title that this run is still writing.
        let generations = folder.list()?;
        let worker = Arc::new(Worker {
            folder,
            news,
            errors: metrics.disk_errors.clone(),
            last_complaint: Mutex::new(None),
        });
        let spawn = |name: &str| {
            let ((sender, tasks), worker) = (mpsc::channel(), worker.clone());
            std::thread::Builder::new()
                .name(name.into())
                .spawn(move || worker.work(tasks))
                .map(|_| sender)
        };
        let storage = Self { reads: spawn("disk-read")?, writes: spawn("disk-write")? };
        std::thread::Builder::new()
            .name("disk-load".into())
            .spawn(move || worker.load(generations))?;
        Ok((Some(storage), receiver))
    }

    pub fn submit(&self, job: Job) {
        let lane = if job.is_read() { &self.reads } else { &self.writes };
        let _ = lane.send(Task::Job(Box::new(job)));
    }

    /// Waits for every write so far.
    pub async fn drain(&self) {
        let (sender, receiver) = oneshot::channel();
        let _ = self.writes.send(Task::Acknowledge(sender));
        let _ = receiver.await;
    }
}

impl Worker {
    fn work(&self, tasks: mpsc::Receiver<Task>) {
        for task in tasks {
            match task {
                Task::Acknowledge(sender) => _ = sender.send(()),
                Task::Job(job) => {
                    let (done, outcome) = self.folder.perform(*job);
                    outcome.unwrap_or_else(|error| self.complain(&error));
                    done.into_iter().for_each(|done| _ = self.news.send(News::Done(done)));
                }
            }
        }
    }

    fn load(&self, generations: Vec<u64>) {
        for list in self.folder.load_lists() {
            match list {
                Ok(done) => _ = self.news.send(News::Done(done)),
                Err(error) => self.complain(&error),
            }
        }
        for found in generations
            .into_iter()
            .filter_map(|generation| self.folder.load(generation, |error| self.complain(&error)))
        {
            let _ = self.news.send(News::Done(Done::Found(found)));
        }
        let _ = self.news.send(News::Loaded);
    }

    fn complain(&self, error: &io::Error) {
        self.errors.inc();
        let mut last = self.last_complaint.lock().unwrap_or_else(PoisonError::into_inner);
        if last.is_none_or(|last| last.elapsed() >= BETWEEN_COMPLAINTS) {
            *last = Some(Instant::now());
            log::warn!(
                "cache file {error}; what is lost will be fetched again (one such line a minute at most)"
            );
        }
    }
}

/// Brings the threads' results to the cache.
pub(super) async fn listen(hub: Rc<Hub>, mut news: UnboundedReceiver<News>) {
    let [mut retry, mut check] = [RETRY_AFTER, Duration::from_secs(1)].map(tokio::time::interval);
    let mut save = tokio::time::interval_at(tokio::time::Instant::now() + SAVE_EVERY, SAVE_EVERY);
    // Time that the daemon was stopped for is not the disk's fault.
    check.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    loop {
        tokio::select! {
            news = news.recv() => match news {
                Some(News::Done(done)) => hub.with_engine(|engine| engine.cache.handle_done(done)),
                Some(News::Loaded) => {
                    hub.loading.set(false);
                    hub.loaded.notify_one();
                }
                None => return,
            },
            _ = check.tick() => if hub.with_engine(|engine| engine.cache.check_disk()) {
                hub.metrics.disk_errors.inc();
                log::warn!("the disk does not answer; until it does, viewers get from their origins what is not in RAM");
            },
            _ = save.tick() => hub.with_engine(|engine| engine.cache.save_popularity()),
            _ = retry.tick() => hub.with_engine(|engine| engine.cache.retry_disk()),
        }
    }
}
