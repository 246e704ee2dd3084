//! Fetches one span of one title from one sibling: its manifest, and then each segment that the
//! cache lacks, one at a time.

use std::collections::VecDeque;
use std::net::SocketAddr;

use super::import::{Import, Objection};
use super::limits::Limits;
use super::message::{Manifest, ManifestEntry, Order, Query, Route, to_json};
use crate::cache::TitleKey;
use crate::cache::disk::FormatError;
use crate::clock::Instant;
use crate::cluster::Watermark;
use crate::engine::Engine;
use crate::metrics::Purpose;
use crate::wire::Micros;

/// How long a segment waits for the disk to catch up, and how often it looks.
const MAX_WAIT_FOR_DISK: Micros = Micros::secs(2);
const LOOK_AT_DISK_EVERY: Micros = Micros::millis(10);
/// A manifest has hundreds of entries and packets are due meanwhile, so one poll looks at no more
/// than this.
const ENTRIES_PER_POLL: usize = 128;

/// Why a transfer has ended early.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum Failure {
    #[error("it cannot be reached")]
    Unreachable,
    #[error("it has no copy that it may give")]
    NoCopy,
    #[error(transparent)]
    Objection(#[from] Objection),
}

/// What has come of a request: a body, or `None` if the sibling has no such thing.
pub(super) type Response<'a> = Result<Option<&'a [u8]>, Failure>;

/// What a transfer needs of its owner.
#[derive(Debug)]
pub(super) enum Step {
    /// Send this to the sibling, and hand back the response before polling again.
    Ask { sibling: SocketAddr, route: Route, body: Vec<u8> },
    /// A transfer is over. The mark is that of its first manifest.
    Done { sibling: SocketAddr, result: Result<Watermark, Failure> },
}

/// What a response has brought.
#[derive(Clone, Copy, Debug)]
pub(super) enum News {
    Manifest {
        is_complete: bool,
    },
    /// A segment is in the cache. It is the first if the cache had nothing of the title before.
    Segment {
        is_first: bool,
    },
}

#[derive(Debug)]
pub(super) struct Transfer {
    sibling: SocketAddr,
    purpose: Purpose,
    /// The next query, or the last. A manifest that is cut short moves its start on.
    query: Query,
    first_mark: Option<Watermark>,
    state: State,
}

#[derive(Debug)]
enum State {
    ReadyToQuery,
    /// The query was sent when our cache had had this many purges.
    AwaitingManifest {
        purge_count: u64,
    },
    /// It is working through a manifest.
    Fetching {
        listing: Box<Listing>,
        download: Download,
    },
    Over(Result<Watermark, Failure>),
}

/// What is left of a manifest.
#[derive(Debug)]
struct Listing {
    import: Import,
    entries: VecDeque<ManifestEntry>,
    resumes_at: Option<Micros>,
}

/// How far the next segment has got. From `Queued` on, the transfer has the title's turn.
#[derive(Clone, Copy, Debug)]
enum Download {
    Unchosen,
    /// It is waiting for the disk to catch up, or for other downloads to end.
    Queued {
        order: Order,
        disk_deadline: Instant,
    },
    InFlight {
        is_first: bool,
    },
}

impl Transfer {
    pub fn new(sibling: SocketAddr, purpose: Purpose, query: Query) -> Self {
        Self { sibling, purpose, query, first_mark: None, state: State::ReadyToQuery }
    }

    pub fn sibling(&self) -> SocketAddr {
        self.sibling
    }

    /// The sibling's copy, while a manifest of it is being worked through.
    pub fn import(&self) -> Option<&Import> {
        match &self.state {
            State::Fetching { listing, .. } => Some(&listing.import),
            _ => None,
        }
    }

    pub fn poll(&mut self, engine: &mut Engine, now: Instant, limits: &mut Limits) -> Option<Step> {
        // Nothing can be chosen or added without our own copy's table. Asking keeps it loaded.
        if let Some(ours) = engine.cache.id_of(&self.query.key)
            && !engine.cache.request_table(ours)
            && self.is_between_exchanges()
        {
            if engine.cache.is_table_coming(ours) {
                return None;
            }
            self.state = State::Over(Err(Objection::NoRoom.into()));
        }
        let sibling = self.sibling;
        let may_choose = self.may_choose_at(now, limits) == Some(now);
        let (listing, download) = match &mut self.state {
            State::ReadyToQuery => return Some(self.send_query(engine)),
            State::AwaitingManifest { .. } => return None,
            State::Over(result) => return Some(Step::Done { sibling, result: *result }),
            State::Fetching { listing, download } => (listing, download),
        };
        if let Download::Unchosen = download
            && listing.entries.is_empty()
        {
            self.state = match listing.resumes_at {
                Some(next) if next.0 > self.query.from => {
                    self.query.from = next.0;
                    State::ReadyToQuery
                }
                _ => State::Over(self.first_mark.ok_or(Failure::NoCopy)),
            };
            return self.poll(engine, now, limits);
        }
        let next = match download {
            Download::Unchosen if may_choose => download.choose(engine, now, limits, listing),
            _ => download.poll(engine, now, limits),
        };
        match next {
            Ok(order) => Some(Step::Ask { sibling, route: Route::Segment, body: to_json(&order?) }),
            Err(objection) => {
                self.state = State::Over(Err(objection.into()));
                self.poll(engine, now, limits)
            }
        }
    }

    pub fn handle_response(
        &mut self,
        engine: &mut Engine,
        now: Instant,
        limits: &mut Limits,
        response: Response<'_>,
    ) -> Option<News> {
        let outcome = match self.state {
            State::AwaitingManifest { purge_count } => {
                self.take_manifest(engine, now, purge_count, response).map(Some)
            }
            _ => self.take_segment(engine, now, limits, response),
        };
        outcome.unwrap_or_else(|failure| {
            self.state = State::Over(Err(failure));
            None
        })
    }

    /// Returns `None` while the transfer waits for a response, be it its own or another's.
    pub fn deadline(&self, engine: &Engine, now: Instant, limits: &Limits) -> Option<Instant> {
        let ours = engine.cache.id_of(&self.query.key);
        if self.is_between_exchanges() && ours.is_some_and(|id| engine.cache.is_table_coming(id)) {
            return Some(now + LOOK_AT_DISK_EVERY);
        }
        let (listing, download) = match &self.state {
            State::ReadyToQuery | State::Over(_) => return Some(now),
            State::AwaitingManifest { .. } => return None,
            State::Fetching { listing, download } => (listing, download),
        };
        match download {
            Download::Unchosen if listing.entries.is_empty() => Some(now),
            Download::Unchosen => self.may_choose_at(now, limits),
            Download::Queued { .. } if !limits.may_download() => None,
            Download::Queued { .. } if engine.cache.is_ready_to_import() => Some(now),
            Download::Queued { .. } => Some(now + LOOK_AT_DISK_EVERY),
            Download::InFlight { .. } => None,
        }
    }

    /// Gives back what the transfer holds of the limits, when it is dropped before it is done.
    pub fn cancel(mut self, limits: &mut Limits) {
        if let State::Fetching { download, .. } = &mut self.state {
            download.end(&self.query.key, limits);
        }
    }

    /// Whether it is under way, and neither awaits a response nor holds anything of the limits.
    fn is_between_exchanges(&self) -> bool {
        matches!(
            self.state,
            State::ReadyToQuery | State::Fetching { download: Download::Unchosen, .. }
        )
    }

    fn send_query(&mut self, engine: &Engine) -> Step {
        self.query.purges = engine.cache.purge_log().state().applied;
        self.state = State::AwaitingManifest { purge_count: engine.cache.purge_log().count() };
        Step::Ask { sibling: self.sibling, route: Route::Manifest, body: to_json(&self.query) }
    }

    fn take_manifest(
        &mut self,
        engine: &Engine,
        now: Instant,
        purge_count: u64,
        response: Response<'_>,
    ) -> Result<News, Failure> {
        let body = response?.ok_or(Failure::NoCopy)?;
        let manifest = Manifest::decode(body).map_err(Objection::Damaged)?;
        if manifest.identity.key != self.query.key {
            return Err(Objection::Damaged(FormatError::Misplaced).into());
        }
        // The sibling has counted the play, and must not do so again.
        self.query.is_play = false;
        self.first_mark.get_or_insert(manifest.mark);
        let listing = Box::new(Listing {
            import: Import::new(engine, now, &manifest, purge_count),
            resumes_at: manifest.resumes_at(),
            entries: manifest.entries.into(),
        });
        self.state = State::Fetching { listing, download: Download::Unchosen };
        Ok(News::Manifest { is_complete: manifest.is_complete })
    }

    fn take_segment(
        &mut self,
        engine: &mut Engine,
        now: Instant,
        limits: &mut Limits,
        response: Response<'_>,
    ) -> Result<Option<News>, Failure> {
        let State::Fetching { listing, download } = &mut self.state else { return Ok(None) };
        let Download::InFlight { is_first } = *download else { return Ok(None) };
        download.end(&self.query.key, limits);
        // The sibling may have evicted the segment since it listed it.
        let Some(body) = response? else { return Ok(None) };
        let Some(gain) = listing.import.take(engine, now, body)? else { return Ok(None) };
        engine.metrics.borrowed_bytes.of(self.purpose).inc_by(gain);
        match self.purpose {
            Purpose::Viewer => engine.directory.note_borrowed(self.sibling, gain),
            Purpose::Placement => limits.count_copied(now, gain),
        }
        Ok(Some(News::Segment { is_first }))
    }

    /// When the next segment may be chosen. Returns `None` while some transfer has the title's turn.
    fn may_choose_at(&self, now: Instant, limits: &Limits) -> Option<Instant> {
        if !limits.is_turn_free(&self.query.key) {
            return None;
        }
        match self.purpose {
            Purpose::Viewer => Some(now),
            Purpose::Placement => Some(limits.copying_resumes(now)),
        }
    }
}

impl Download {
    /// Goes on to the next entry that is worth ordering, if one is near. Returns its order if that
    /// can be sent at once.
    fn choose(
        &mut self,
        engine: &Engine,
        now: Instant,
        limits: &mut Limits,
        listing: &mut Listing,
    ) -> Result<Option<Order>, Objection> {
        for _ in 0..ENTRIES_PER_POLL {
            let Some(entry) = listing.entries.pop_front() else { break };
            if let Some(order) = listing.import.order(engine, now, &entry)? {
                limits.take_turn(order.key);
                *self = Self::Queued { order, disk_deadline: now + MAX_WAIT_FOR_DISK };
                return self.poll(engine, now, limits);
            }
        }
        Ok(None)
    }

    /// Returns the queued order once the limits allow it to be sent.
    fn poll(
        &mut self,
        engine: &Engine,
        now: Instant,
        limits: &mut Limits,
    ) -> Result<Option<Order>, Objection> {
        let Self::Queued { order, disk_deadline } = *self else { return Ok(None) };
        if !limits.may_download() {
            // The wait for the disk does not include time spent behind other downloads.
            *self = Self::Queued { order, disk_deadline: now + MAX_WAIT_FOR_DISK };
            return Ok(None);
        }
        if !engine.cache.is_ready_to_import() {
            if now <= disk_deadline {
                return Ok(None);
            }
            self.end(&order.key, limits);
            return Err(Objection::NoRoom);
        }
        limits.start_download();
        let is_first = engine.cache.find(&order.key).is_none_or(|ours| ours.segment_count() == 0);
        *self = Self::InFlight { is_first };
        Ok(Some(order))
    }

    fn end(&mut self, key: &TitleKey, limits: &mut Limits) {
        match std::mem::replace(self, Self::Unchosen) {
            Self::Unchosen => {}
            Self::Queued { .. } => limits.end_turn(key),
            Self::InFlight { .. } => {
                limits.end_turn(key);
                limits.end_download();
            }
        }
    }
}
