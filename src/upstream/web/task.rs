//! The task that opens and plays titles for one viewer or one preload.

use std::collections::VecDeque;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use serde::{Deserialize, Serialize};
use tokio::sync::mpsc::{self, Receiver, UnboundedSender};
use tokio::task::{JoinHandle, spawn_local};
use tokio::time::{Sleep, sleep_until};

use super::bookmark::Bookmark;
use super::reserve::Reserve;
use super::worker::Worker;
use super::{Library, Output, Pace, Packets, Request};
use crate::clock::Instant;
use crate::config::Config;

/// With this many outputs unread, the task waits, and so fetches nothing more.
const MAX_OUTPUTS: usize = 2;

/// A handle on the task. Dropping it stops the task, and any transfer that nobody else needs.
pub struct Task {
    /// This stays short, because neither the engine nor a front end asks before it is answered.
    requests: UnboundedSender<Request>,
    outputs: Receiver<Output>,
    handle: JoinHandle<()>,
    progress: Progress,
    reserve: Reserve,
    /// Goes off when the first frame in reserve is due.
    timer: Pin<Box<Sleep>>,
    /// An output that has to wait behind the frames in reserve.
    waiting: Option<Output>,
}

/// What a task has been asked, and how far it has got. Another task can go on from that.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Progress {
    bookmark: Option<Bookmark>,
    unanswered: VecDeque<Request>,
}

#[derive(Default, Serialize, Deserialize)]
pub struct SavedTask {
    progress: Progress,
    #[serde(with = "crate::snapshot::compact")]
    reserve: Vec<Packets>,
}

impl Task {
    /// Must be called within a `LocalSet`.
    pub fn spawn(library: Rc<Library>, config: Rc<Config>, pace: Pace) -> Self {
        Self::start(library, config, pace, SavedTask::default())
    }

    /// Spawns a task that goes on where a viewer's was before a restart in place.
    pub fn resume(library: Rc<Library>, config: Rc<Config>, saved: SavedTask) -> Self {
        Self::start(library, config, Pace::RealTime, saved)
    }

    fn start(library: Rc<Library>, config: Rc<Config>, pace: Pace, saved: SavedTask) -> Self {
        let (requests, request_receiver) = mpsc::unbounded_channel();
        let (output_sender, outputs) = mpsc::channel(MAX_OUTPUTS);
        let SavedTask { progress, reserve } = saved;
        for request in &progress.unanswered {
            let _ = requests.send(request.clone());
        }
        let reserve = Reserve::new(library.read_ahead.clone(), reserve);
        let worker = Worker::new(library, config, pace, progress.bookmark.clone());
        let handle = spawn_local(worker.run(request_receiver, output_sender));
        let timer = Box::pin(sleep_until(Instant::now().into()));
        Self { requests, outputs, handle, progress, reserve, timer, waiting: None }
    }

    pub fn save(&self) -> SavedTask {
        SavedTask { progress: self.progress.clone(), reserve: self.reserve.frames() }
    }

    /// Whether the task is not playing, or has read as far ahead as is wanted.
    pub fn has_reserve(&self) -> bool {
        let is_playing = self.progress.bookmark.as_ref().is_some_and(|it| it.is_playing);
        !is_playing || self.reserve.is_full(Instant::now())
    }

    pub fn send(&mut self, request: Request) {
        self.progress.unanswered.push_back(request.clone());
        // This fails only if the task has panicked, which shows in `poll_recv`.
        let _ = self.requests.send(request);
    }

    /// Polls for the next output, which is `None` only if the task has panicked.
    pub fn poll_recv(&mut self, cx: &mut Context<'_>) -> Poll<Option<Output>> {
        loop {
            if let Some(packets) = self.reserve.pop_if_due(Instant::now()) {
                return Poll::Ready(Some(Output::Packets(packets)));
            }
            let next_due = self.reserve.next_due();
            if let Some(output) = self.waiting.take_if(|_| next_due.is_none()) {
                self.progress.note(&output);
                return Poll::Ready(Some(output));
            }
            if self.waiting.is_none()
                && let Poll::Ready(output) = self.outputs.poll_recv(cx)
            {
                let Some(output) = output else { return Poll::Ready(None) };
                self.take(output);
                continue;
            }
            let Some(next_due) = next_due else { return Poll::Pending };
            self.timer.as_mut().reset(next_due.into());
            ready!(self.timer.as_mut().poll(cx));
        }
    }

    fn take(&mut self, output: Output) {
        let Output::Packets(packets) = output else {
            self.waiting = Some(output);
            return;
        };
        if let Some(bookmark) = &mut self.progress.bookmark {
            bookmark.advance(&packets);
        }
        self.reserve.push(packets);
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        self.handle.abort();
    }
}

impl Progress {
    /// Notes an output other than packets, as it is delivered.
    fn note(&mut self, output: &Output) {
        let request = if output.is_answer() { self.unanswered.pop_front() } else { None };
        if let (Output::Started { response, .. }, Some(Request::Start(play))) = (output, &request)
            && (play.from.is_some() || self.bookmark.is_none())
        {
            let sought = play.from.unwrap_or_default();
            let position = response.position.unwrap_or(sought);
            self.bookmark = Some(Bookmark::new(play.selection.clone(), sought, position));
        }
        let Some(bookmark) = &mut self.bookmark else { return };
        match (output, request) {
            (Output::Started { .. }, Some(Request::Start(play))) => {
                bookmark.until = play.until;
                bookmark.epoch = None;
                bookmark.is_playing = true;
            }
            (Output::Refused { .. }, Some(Request::Start(play))) if play.stop_first => {
                bookmark.is_playing = false;
            }
            (Output::Stopped | Output::Ended { .. }, _) => bookmark.is_playing = false,
            (Output::Failed(_), _) => self.bookmark = None,
            _ => {}
        }
    }
}
