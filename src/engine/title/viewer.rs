//! One viewer of a title.

use serde::{Deserialize, Serialize};

use super::meter::Meter;
use super::{Demand, TitleHold, UpstreamId};
use crate::cache::Cache;
use crate::clock::Instant;
use crate::engine::look_ahead::{GapSkip, LookAhead};
use crate::engine::planner::{Consumer, Fetch};
use crate::engine::playout::{Boost, Playout};
use crate::engine::{PlayPlan, PlayRequest, TrackSeam};
use crate::wire::Micros;

#[derive(Debug, Serialize, Deserialize)]
pub struct Viewer {
    pub hold: TitleHold,
    /// The viewer's own session with the origin, which it lends to the title.
    pub upstream: UpstreamId,
    pub pending: Option<PendingPlay>,
    /// Where the origin has last said that it would stop this viewer, short of the title's end.
    pub granted_until: Option<Micros>,
    /// It is there while the origin's first packets are to be compared with a cached play's.
    pub opening: Option<Opening>,
    pub hand_back: HandBack,
    /// When the request that is about to be planned began to wait for the title's table.
    pub awaits_table_since: Option<Instant>,
    /// The title's [losses](crate::cache::Title::losses) when they were last looked at.
    #[serde(default)]
    pub known_losses: u32,
    pub meter: Meter,
    activity: Activity,
    feed: Feed,
}

/// What a viewer is doing, and the last request of its that the origin accepted.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
enum Activity {
    New,
    Watching(PlayRequest),
    Paused(PlayRequest),
}

/// Where a viewer's packets come from.
#[derive(Debug, Serialize, Deserialize)]
enum Feed {
    /// The front end forwards the origin's own packets.
    Origin,
    Cache {
        playout: Playout,
        /// The playout has yet to be started, with this fast start. It may be waiting for the
        /// origin's first packet, which shows that a handover could get through.
        pending_start: Option<Boost>,
    },
}

/// How far a viewer has come on its way from the cache back to its origin.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum HandBack {
    No,
    Wanted,
    /// The playout stops before the key frame at this position, where the origin is to start.
    At(Micros),
    /// The origin feeds the viewer, and the front end has yet to learn how the tracks join up.
    Done(Vec<TrackSeam>),
}

/// Where an origin has been asked to start a play that the cache serves.
#[derive(Debug, Serialize, Deserialize)]
pub struct Opening {
    pub position: Micros,
    /// The tracks whose first packets have yet to be compared.
    pub unchecked: Vec<usize>,
}

/// A request to play that has been planned, and that the origin has yet to accept.
#[derive(Debug, Serialize, Deserialize)]
pub struct PendingPlay {
    pub request: PlayRequest,
    pub plan: PlayPlan,
    /// The playout that would serve it, unless the viewer's present one would go on.
    pub playout: Option<Playout>,
    /// The handover that the request doubles as.
    pub handover: Option<Fetch>,
    /// In an archive, the origin has been seen to start with the picture that the playout would.
    pub has_same_picture: bool,
}

impl PendingPlay {
    pub fn from_origin(request: PlayRequest) -> Self {
        Self {
            request,
            plan: PlayPlan::FromOrigin,
            playout: None,
            handover: None,
            has_same_picture: false,
        }
    }
}

impl Viewer {
    pub fn new(hold: TitleHold, upstream: UpstreamId) -> Self {
        Self {
            hold,
            upstream,
            pending: None,
            granted_until: None,
            opening: None,
            hand_back: HandBack::No,
            awaits_table_since: None,
            known_losses: 0,
            meter: Meter::default(),
            activity: Activity::New,
            feed: Feed::Origin,
        }
    }

    pub fn playout(&self) -> Option<&Playout> {
        match &self.feed {
            Feed::Cache { playout, .. } => Some(playout),
            Feed::Origin => None,
        }
    }

    pub fn playout_mut(&mut self) -> Option<&mut Playout> {
        match &mut self.feed {
            Feed::Cache { playout, .. } => Some(playout),
            Feed::Origin => None,
        }
    }

    /// Whether the viewer is being served from the cache.
    pub fn is_fed_from_cache(&self) -> bool {
        self.playout().is_some()
    }

    pub fn feed_from_cache(&mut self, playout: Playout) {
        self.replace_feed(Feed::Cache { playout, pending_start: None });
    }

    pub fn feed_from_origin(&mut self) {
        self.replace_feed(Feed::Origin);
    }

    fn replace_feed(&mut self, feed: Feed) {
        if let Feed::Cache { playout, .. } = std::mem::replace(&mut self.feed, feed) {
            self.meter.count_playout(&playout);
        }
    }

    /// The origin has accepted this request.
    pub fn watch(&mut self, request: PlayRequest) {
        self.activity = Activity::Watching(request);
        self.hand_back = HandBack::No;
        if let Some(playout) = self.playout_mut() {
            playout.set_range(request);
        }
    }

    /// Makes the playout ready to start at [`Demand::start_pending_playout`].
    pub fn prepare_playout(&mut self, boost: Boost) {
        if let Feed::Cache { pending_start, .. } = &mut self.feed {
            *pending_start = Some(boost);
        }
    }

    pub fn pause(&mut self, now: Instant) {
        if let Activity::Watching(request) = self.activity {
            self.activity = Activity::Paused(request);
        }
        self.hand_back = HandBack::No;
        if let Feed::Cache { playout, pending_start } = &mut self.feed {
            playout.pause(now);
            *pending_start = None;
        }
    }

    /// All the media bytes that the viewer has been sent, from the cache and from the origin.
    pub fn bytes_sent(&self) -> u64 {
        self.meter.bytes_counted() + self.playout().map_or(0, Playout::bytes_sent)
    }
}

impl Demand for Viewer {
    fn hold(&self) -> &TitleHold {
        &self.hold
    }

    fn hold_mut(&mut self) -> &mut TitleHold {
        &mut self.hold
    }

    fn consumer(&self) -> Consumer {
        match self.feed {
            Feed::Origin => Consumer::RelayedViewer,
            Feed::Cache { .. } => Consumer::CachedViewer,
        }
    }

    fn request(&self) -> Option<PlayRequest> {
        match self.activity {
            Activity::New => None,
            Activity::Watching(request) | Activity::Paused(request) => Some(request),
        }
    }

    fn is_active(&self) -> bool {
        matches!(self.activity, Activity::Watching(_))
    }

    fn is_limited(&self) -> bool {
        self.granted_until.is_some()
    }

    fn has_pending_request(&self) -> bool {
        self.pending.is_some()
    }

    fn has_playout(&self) -> bool {
        self.is_fed_from_cache() || self.pending.as_ref().is_some_and(|play| play.playout.is_some())
    }

    fn cached_position(&self, _: &Cache) -> Option<Micros> {
        self.playout().map(Playout::position)
    }

    fn look_ahead(&self, cache: &Cache, distance: Micros, uncertainty: Micros) -> Vec<LookAhead> {
        match self.playout() {
            Some(playout) => playout.look_ahead(cache, distance, uncertainty),
            None => Vec::new(),
        }
    }

    fn offer_gap_skip(&mut self, track: usize, gap_skip: GapSkip) {
        if let Some(playout) = self.playout_mut() {
            playout.add_gap_skip(track, gap_skip);
        }
    }

    fn start_pending_playout(&mut self, now: Instant) {
        if let Feed::Cache { playout, pending_start } = &mut self.feed
            && let Some(boost) = pending_start.take()
        {
            playout.start(now, boost);
        }
    }
}
