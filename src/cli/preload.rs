//! `millpond preload` has a running daemon fetch titles, and follows its progress.

use std::collections::VecDeque;
use std::error::Error;
use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use hyper::StatusCode;
use tokio::signal::unix::{SignalKind, signal};

use super::remote::Remote;
use super::terminal::{bar, clock, count, show};
use super::{ConfigFile, Outcome, print};
use crate::admin::api::{self, PreloadState};
use crate::admin::{Client, ClientError};
use crate::config::{Size, Url};

const POLL: Duration = Duration::from_millis(250);

#[derive(Debug, clap::Args)]
pub(super) struct Preload {
    /// Written as viewers write it
    #[arg(value_name = "URL", required_unless_present = "list")]
    urls: Vec<String>,
    /// A file with one URL a line, or - for standard input
    #[arg(long, value_name = "FILE", conflicts_with = "urls")]
    list: Option<PathBuf>,
    /// Only this much of the start of each title
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    seconds: Option<u32>,
    /// Keep it from being evicted, until it is purged
    #[arg(long)]
    pin: bool,
    /// How many titles to fetch at once. Each comes at the speed at which it plays
    #[arg(long, value_name = "N", default_value_t = 4, value_parser = clap::value_parser!(u8).range(1..=16))]
    jobs: u8,
    #[command(flatten)]
    remote: Remote,
}

/// Where each title of the list has got to.
#[derive(Default)]
struct Batch {
    waiting: VecDeque<Url>,
    running: Vec<api::Preload>,
    ended: Vec<api::Preload>,
}

impl Preload {
    pub fn execute(self, file: &ConfigFile) -> Outcome {
        let mut batch = Batch { waiting: self.urls()?.into(), ..Batch::default() };
        self.remote.run(file, async |client| {
            let mut interrupt = signal(SignalKind::interrupt())?;
            let mut terminate = signal(SignalKind::terminate())?;
            let mut stopped = false;
            while !stopped && self.advance(client, &mut batch).await.inspect_err(|_| show(""))? {
                show(&batch.progress());
                stopped = tokio::select! {
                    () = tokio::time::sleep(POLL) => false,
                    _ = interrupt.recv() => true,
                    _ = terminate.recv() => true,
                };
            }
            show("");
            for preload in &batch.running {
                client.delete::<api::Preload>(&format!("/api/preloads/{}", preload.id)).await?;
            }
            self.remote.report(&batch.ended, |_| String::new())?;
            match batch.ended.iter().filter(|preload| preload.state == PreloadState::Failed).count()
            {
                _ if stopped => Err("stopped; what has been fetched stays in the cache".into()),
                0 => Ok(()),
                failed => {
                    Err(format!("{failed} of {} failed", count(batch.ended.len(), "title")).into())
                }
            }
        })
    }

    /// Reads the URLs from the arguments or the list, so that all are checked before any is
    /// fetched.
    fn urls(&self) -> Result<Vec<Url>, Box<dyn Error>> {
        let Some(path) = &self.list else {
            let parse = |(index, text): (usize, &String)| {
                let hint = if Path::new(text).is_file() { "; for a file, use --list" } else { "" };
                Url::parse(text).map_err(|error| format!("URL {}: {error}{hint}", index + 1).into())
            };
            return self.urls.iter().enumerate().map(parse).collect();
        };
        let list = match path.to_str() {
            Some("-") => Url::read_list(io::stdin()),
            _ => File::open(path).map_err(Into::into).and_then(Url::read_list),
        };
        list.map_err(|error| format!("cannot use the list {}: {error}", path.display()).into())
    }

    /// Collects the preloads that have ended and starts more. Returns false once none is left.
    async fn advance(&self, client: &Client, batch: &mut Batch) -> Result<bool, Box<dyn Error>> {
        let latest: Vec<api::Preload> = client.get("/api/preloads").await?;
        for old in std::mem::take(&mut batch.running) {
            match latest.iter().find(|new| new.id == old.id).cloned() {
                Some(new) if new.state == PreloadState::Running => batch.running.push(new),
                Some(new) => self.end(batch, new)?,
                None => self.end(batch, failed(old.title, "millpond was restarted".into()))?,
            }
        }
        while batch.running.len() < self.jobs.into()
            && let Some(url) = batch.waiting.pop_front()
        {
            let request =
                api::NewPreload { url: url.reveal().into(), seconds: self.seconds, pin: self.pin };
            match client.post("/api/preloads", &request).await {
                Ok(started) => batch.running.push(started),
                Err(ClientError::Refused(refusal))
                    if refusal.status == StatusCode::TOO_MANY_REQUESTS =>
                {
                    batch.waiting.push_front(url);
                    break;
                }
                Err(ClientError::Refused(refusal)) if refusal.status == StatusCode::BAD_REQUEST => {
                    self.end(batch, failed(url.to_string(), refusal.error))?
                }
                Err(other) => return Err(other.into()),
            }
        }
        Ok(!batch.running.is_empty() || !batch.waiting.is_empty())
    }

    fn end(&self, batch: &mut Batch, preload: api::Preload) -> Outcome {
        let api::Preload { title, cached_seconds, origin_bytes, .. } = &preload;
        let line = match &preload.error {
            Some(error) => format!("failed  {title}: {error}\n"),
            None => format!(
                "{}  {title}: {}, {} fetched{}\n",
                if self.pin { "pinned" } else { "cached" },
                clock(*cached_seconds),
                Size(*origin_bytes),
                preload.sibling.map(|sibling| format!(" by {sibling}")).unwrap_or_default()
            ),
        };
        batch.ended.push(preload);
        show("");
        print(if self.remote.json { "" } else { &line })
    }
}

impl Batch {
    /// Draws the progress line, in which every title counts the same.
    fn progress(&self) -> String {
        let share = |preload: &api::Preload| match preload.wanted_seconds {
            Some(wanted) => (preload.cached_seconds / wanted).clamp(0.0, 1.0),
            None => 0.0,
        };
        let ended = self.ended.len();
        let total = ended + self.running.len() + self.waiting.len();
        let done = (ended as f64 + self.running.iter().map(share).sum::<f64>()) / total as f64;
        let fetched =
            self.ended.iter().chain(&self.running).map(|preload| preload.origin_bytes).sum();
        format!("{}  {ended} of {}  {}", bar(done), count(total, "title"), Size(fetched))
    }
}

fn failed(title: String, error: String) -> api::Preload {
    api::Preload { title, state: PreloadState::Failed, error: Some(error), ..Default::default() }
}
