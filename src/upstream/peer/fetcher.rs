//! All of a box's fetches from siblings, with no I/O and no clock.

use std::collections::VecDeque;
use std::fmt::Display;
use std::net::SocketAddr;

use super::for_viewer::ViewerFetch;
use super::import::Objection;
use super::limits::Limits;
use super::message::{Query, Route, TIMEOUT};
use super::transfer::{Failure, News, Response, Step, Transfer};
use crate::clock::Instant;
use crate::cluster::{Pull, Watermark};
use crate::engine::Engine;
use crate::metrics::Purpose;
use crate::wire::Micros;

/// Runs the peer fetches that titles ask for, and the copies that the box is to keep.
///
/// Call [`Self::poll`] at [`Self::deadline`], and after any other method. Send each [`Request`]
/// that it gives, and hand back what comes of that with [`Self::handle_response`] or
/// [`Self::handle_error`]. A request that is never answered times out by itself.
#[derive(Debug)]
pub struct Fetcher {
    /// The fetch that has waited longest for its turn is at the front.
    fetches: VecDeque<Fetch>,
    limits: Limits,
    requests_so_far: u64,
}

#[derive(Debug)]
pub enum Output {
    Send(Request),
    /// A copy to keep is over. It has a mark if all that the sibling had up to that has come.
    Copied {
        pull: Pull,
        mark: Option<Watermark>,
    },
    /// What a sibling has listed or sent has been turned down.
    Objected {
        sibling: SocketAddr,
        objection: Objection,
    },
}

#[derive(Debug)]
pub struct Request {
    pub id: RequestId,
    pub sibling: SocketAddr,
    pub route: Route,
    pub body: Vec<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RequestId(u64);

#[derive(Debug)]
struct Fetch {
    job: Job,
    awaited: Option<Awaited>,
}

/// A request that has been sent. A fetch has one at a time.
#[derive(Clone, Copy, Debug)]
struct Awaited {
    id: RequestId,
    sibling: SocketAddr,
    timeout: Instant,
}

#[derive(Debug)]
enum Job {
    ForViewer(Box<ViewerFetch>),
    Copy(Pull, Box<Transfer>),
}

impl Fetcher {
    /// Copies to keep may use `copy_rate` bytes a second between them.
    pub fn new(copy_rate: u64) -> Self {
        Self { fetches: VecDeque::new(), limits: Limits::new(copy_rate), requests_so_far: 0 }
    }

    pub fn set_copy_rate(&mut self, copy_rate: u64) {
        self.limits.set_copy_rate(copy_rate);
    }

    /// Starts to copy a title that this box is to keep. It ends in [`Output::Copied`].
    pub fn copy(&mut self, pull: Pull) {
        let all = Query::new(pull.key, -Micros::FOREVER, Micros::FOREVER);
        let query = Query { since: Some(pull.since), ..all };
        let transfer = Transfer::new(pull.from, Purpose::Placement, query);
        self.fetches.push_back(Fetch { job: Job::Copy(pull, Box::new(transfer)), awaited: None });
    }

    /// Takes a sibling's response. There is no `body` if the sibling has no such thing.
    pub fn handle_response(
        &mut self,
        engine: &mut Engine,
        now: Instant,
        id: RequestId,
        body: Option<&[u8]>,
    ) {
        if let Some((mut fetch, _)) = self.take_awaiting(id) {
            fetch.job.handle_response(engine, now, &mut self.limits, Ok(body));
            self.fetches.push_back(fetch);
        }
    }

    /// A request could not be sent, or what came back was no response.
    pub fn handle_error(
        &mut self,
        engine: &mut Engine,
        now: Instant,
        id: RequestId,
        error: &dyn Display,
    ) {
        if let Some((mut fetch, sibling)) = self.take_awaiting(id) {
            note_failure(engine, now, sibling, error);
            fetch.job.handle_response(engine, now, &mut self.limits, Err(Failure::Unreachable));
            self.fetches.push_back(fetch);
        }
    }

    /// Takes every fetch as far as it can go for now.
    pub fn poll(&mut self, engine: &mut Engine, now: Instant) -> Vec<Output> {
        while let Some((upstream, source)) = engine.poll_peer_fetch() {
            let job = Job::ForViewer(Box::new(ViewerFetch::new(now, upstream, source)));
            self.fetches.push_back(Fetch { job, awaited: None });
        }
        let mut outputs = Vec::new();
        self.fetches.retain_mut(|fetch| {
            fetch.poll(engine, now, &mut self.limits, &mut self.requests_so_far, &mut outputs)
        });
        outputs
    }

    pub fn deadline(&self, engine: &Engine, now: Instant) -> Option<Instant> {
        if engine.has_new_peer_fetch() {
            return Some(now);
        }
        self.fetches.iter().filter_map(|fetch| fetch.deadline(engine, now, &self.limits)).min()
    }

    /// Takes the fetch that awaits a request out of the queue, and says whom it had asked.
    fn take_awaiting(&mut self, id: RequestId) -> Option<(Fetch, SocketAddr)> {
        let awaits = |fetch: &Fetch| fetch.awaited.is_some_and(|awaited| awaited.id == id);
        let index = self.fetches.iter().position(awaits)?;
        let mut fetch = self.fetches.remove(index)?;
        let sibling = fetch.awaited.take()?.sibling;
        Some((fetch, sibling))
    }
}

/// Counts a sibling's failure, and leaves that sibling alone for a while.
pub fn note_failure(engine: &mut Engine, now: Instant, sibling: SocketAddr, why: &dyn Display) {
    engine.metrics.sibling_errors.inc();
    if engine.directory.note_failure(sibling, now) {
        log::warn!("sibling {sibling} is left alone for a while: {why}");
    }
}

impl Fetch {
    /// Returns false once the fetch is over.
    fn poll(
        &mut self,
        engine: &mut Engine,
        now: Instant,
        limits: &mut Limits,
        requests_so_far: &mut u64,
        outputs: &mut Vec<Output>,
    ) -> bool {
        if let Some(awaited) = self.awaited {
            if now < awaited.timeout {
                return true;
            }
            self.awaited = None;
            note_failure(engine, now, awaited.sibling, &"it does not answer");
            self.job.handle_response(engine, now, limits, Err(Failure::Unreachable));
        }
        while let Some(step) = self.job.poll(engine, now, limits) {
            match step {
                // It may have failed another fetch while this one waited for its turn.
                Step::Ask { sibling, .. } if !is_reachable(engine, now, sibling) => {
                    self.job.handle_response(engine, now, limits, Err(Failure::Unreachable));
                }
                Step::Ask { sibling, route, body } => {
                    *requests_so_far += 1;
                    let id = RequestId(*requests_so_far);
                    self.awaited = Some(Awaited { id, sibling, timeout: now + TIMEOUT });
                    outputs.push(Output::Send(Request { id, sibling, route, body }));
                    return true;
                }
                Step::Done { sibling, result } => {
                    if let Err(failure) = result {
                        outputs.extend(report_failure(engine, now, sibling, failure));
                    }
                    if let Job::Copy(pull, _) = self.job {
                        outputs.push(Output::Copied { pull, mark: result.ok() });
                        return false;
                    }
                }
            }
        }
        !matches!(&self.job, Job::ForViewer(fetch) if fetch.is_closed())
    }

    fn deadline(&self, engine: &Engine, now: Instant, limits: &Limits) -> Option<Instant> {
        match (self.awaited, &self.job) {
            (Some(awaited), _) => Some(awaited.timeout),
            (None, Job::ForViewer(fetch)) => fetch.deadline(engine, now, limits),
            (None, Job::Copy(_, transfer)) => transfer.deadline(engine, now, limits),
        }
    }
}

impl Job {
    fn poll(&mut self, engine: &mut Engine, now: Instant, limits: &mut Limits) -> Option<Step> {
        match self {
            Self::ForViewer(fetch) => fetch.poll(engine, now, limits),
            Self::Copy(_, transfer) => transfer.poll(engine, now, limits),
        }
    }

    fn handle_response(
        &mut self,
        engine: &mut Engine,
        now: Instant,
        limits: &mut Limits,
        response: Response<'_>,
    ) {
        match self {
            Self::ForViewer(fetch) => fetch.handle_response(engine, now, limits, response),
            Self::Copy(pull, transfer) => {
                let news = transfer.handle_response(engine, now, limits, response);
                // Count the play that brought the title to the sibling, or else our own policy
                // would not let the copy in.
                if let Some(News::Segment { is_first: true }) = news
                    && let Some(title) = engine.cache.id_of(&pull.key)
                {
                    engine.cache.count_play(title, engine.calendar.unix_at(now));
                }
            }
        }
    }
}

fn is_reachable(engine: &Engine, now: Instant, sibling: SocketAddr) -> bool {
    engine.directory.sibling(sibling).is_some_and(|sibling| sibling.is_reachable(now))
}

fn report_failure(
    engine: &mut Engine,
    now: Instant,
    sibling: SocketAddr,
    failure: Failure,
) -> Option<Output> {
    let Failure::Objection(objection) = failure else {
        log::debug!("nothing from {sibling}: {failure}");
        return None;
    };
    if let Objection::Damaged(_) = objection {
        note_failure(engine, now, sibling, &objection);
    }
    Some(Output::Objected { sibling, objection })
}
