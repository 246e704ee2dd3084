//! Serves one viewer or preload. Each step gathers facts from the title's state and the cache,
//! asks the [planner](super::planner), and carries out what that decides.
//!
//! | Module | Acts when |
//! |---|---|
//! | [`grant`] | the origin's answer to a viewer may not be what the cache would give |
//! | [`play`] | a viewer asks to play, and when the origin answers |
//! | [`aligning`] | the origin must be where the viewer is, to be asked something |
//! | [`watching`] | a viewer's packets are due, and when it pauses or leaves |
//! | [`hand_back`] | the origin must feed a viewer again in mid-play |
//! | [`archive`] | a viewer starts in a recording that is played by clock time, or nears the end of its range |
//! | [`time_shift`] | a viewer of a live stream has paused or moved |
//! | [`preloading`] | it is time to look at a preload again |
//! | [`extras`] | a preload has, or could use, more than one session |
//! | [`intake`] | an upstream reports something |
//! | [`dating`] | the origin dates its media, and when the cache must do so in its place |
//! | [`findings`] | a fill has found out something about the origin's content |
//! | [`fetching`] | it is time to decide whether an upstream should start or stop |
//! | [`siblings`] | sibling boxes may have what is missing |
//! | [`leading`] | other viewers' fills matter, or this one's matters to them |
//! | [`filling`] | a fill begins or ends |
//! | [`trust`] | it matters whether the origin would send this session what is cached |
//!
//! Each of them calls only those below it.

pub(super) mod aligning;
pub(super) mod archive;
pub(super) mod dating;
pub(super) mod extras;
pub(super) mod fetching;
mod filling;
mod findings;
pub(super) mod grant;
mod hand_back;
pub(super) mod intake;
pub(super) mod leading;
pub(super) mod play;
pub(super) mod preloading;
pub(super) mod siblings;
mod time_shift;
pub(super) mod trust;
pub(super) mod watching;

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use super::look_ahead::LookAhead;
use super::origins::{Capabilities, Origins, Seeks};
use super::planner::{Consumer, Facts};
use super::playout::Playout;
use super::title::{Demand, Generations, PeerFetch, PeerFetches, Sharing, TitleSlot, Upstream};
use super::title::{Standing, UpstreamId, WatchedSpan};
use super::upstream::{PeerSource, State};
use super::{Calendar, PlayRequest, SendInterval, Settings, TitleKind, TrackSpec, end_signals};
use crate::cache::{Cache, Freshness, Signals, Title, TitleId};
use crate::clock::Instant;
use crate::cluster::Directory;
use crate::metrics::Metrics;
use crate::wire::Micros;

/// The time, and what all titles share.
pub(super) struct Context<'a> {
    pub now: Instant,
    pub cache: &'a mut Cache,
    pub metrics: &'a Metrics,
    pub calendar: &'a Calendar,
    pub settings: &'a Settings,
    pub send_interval: SendInterval,
    pub origins: &'a mut Origins,
    pub directory: &'a Directory,
    pub watched_spans: &'a mut Option<Vec<WatchedSpan>>,
    pub new_peer_fetches: &'a mut NewPeerFetches,
}

impl Context<'_> {
    pub fn unix_now(&self) -> Micros {
        self.calendar.unix_at(self.now)
    }
}

/// The peer fetches that titles have asked for, and that nobody runs yet.
#[derive(Debug, Default)]
pub(super) struct NewPeerFetches {
    pub queue: VecDeque<(PeerFetchKey, PeerSource)>,
    serials: u64,
}

/// Finds a peer fetch, or shows that its title has dropped it.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct PeerFetchKey {
    pub title: TitleSlot,
    pub spared: UpstreamId,
    pub serial: u64,
}

/// The viewer or preload is at a gap that its upstream will not close. End its session with the
/// origin, so that another can be started.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stranded;

/// The parts of a title's state that serve one viewer or preload, borrowed for one step.
pub(super) struct Delivery<'a, D> {
    pub slot: TitleSlot,
    pub demand: &'a mut D,
    pub upstream: &'a mut Upstream,
    pub peer_fetches: &'a mut PeerFetches,
    pub generations: &'a mut Generations,
}

impl<D: Demand> Delivery<'_, D> {
    pub fn title_id(&self) -> TitleId {
        self.demand.hold().reader.title()
    }

    /// The title's name, which is safe to log.
    fn name(&self) -> &str {
        &self.demand.hold().identity.name
    }

    fn tracks(&self) -> &[TrackSpec] {
        &self.upstream.origin.tracks
    }

    fn title<'c>(&self, cx: &'c Context<'_>) -> &'c Title {
        cx.cache.title(self.title_id())
    }

    fn is_live(&self, cx: &Context<'_>) -> bool {
        match self.title(cx).freshness() {
            Freshness::Live => true,
            Freshness::Retired => cx.origins.is_live(&self.demand.hold().identity.key, cx.now),
            Freshness::Provisional | Freshness::Checked(_) => false,
        }
    }

    pub fn is_archive(&self) -> bool {
        self.upstream.origin.kind == TitleKind::Archive
    }

    fn make_live(&self, cx: &mut Context<'_>) {
        log::debug!("{}: it has turned out to be a live stream", self.name());
        cx.cache.make_live(self.title_id());
        cx.origins.learn_live(self.demand.hold().identity.key, cx.now);
    }

    /// Whether the title is live, or the origin speaks of it so and content has yet to decide.
    fn seems_live(&self, cx: &Context<'_>) -> bool {
        let is_undecided = self.title(cx).freshness() == Freshness::Provisional;
        self.is_live(cx) || is_undecided && self.upstream.began_now
    }

    /// How the origin ends the title, if the cache has its end.
    fn end_signals(&self, cx: &Context<'_>) -> Option<Signals> {
        end_signals(cx.cache, self.title_id())
    }

    /// Whether the title's end shows if the origin says goodbye at the end of a range. An origin that
    /// hangs up at the one may do either at the other.
    fn knows_goodbye(&self, cx: &Context<'_>) -> bool {
        self.end_signals(cx).is_some_and(|signals| signals.goodbye || !signals.hang_up)
    }

    /// Whether the title may be served without first comparing it with the origin.
    fn is_fresh(&self, cx: &Context<'_>) -> bool {
        let title = self.title(cx);
        let now = cx.unix_now();
        let has_outlived = match (title.freshness(), self.demand.hold().lifetime) {
            (Freshness::Checked(at), Some(lifetime)) => now - at >= lifetime,
            _ => false,
        };
        let has_expired = has_outlived || title.expires.is_some_and(|expires| now >= expires);
        // A preload serves nobody, and could never finish a title that expires at once.
        let is_preload = self.demand.consumer() == Consumer::Preload;
        cx.settings.is_fresh(title, now) && (is_preload || !has_expired)
    }

    /// The origin is delivering this generation of the title, so its lifetime starts anew.
    fn renew_expiry(&self, cx: &mut Context<'_>) {
        let expires = self.demand.hold().lifetime.map(|lifetime| cx.unix_now() + lifetime);
        cx.cache.set_expiry(self.title_id(), expires);
    }

    /// Withdraws the title, because the origin has other content than the cache.
    fn retire(&mut self, cx: &mut Context<'_>) {
        self.sharing_mut().is_replaced = true;
        cx.cache.retire(self.title_id());
    }

    /// Lets go of a generation that has been retired, and carries any fill over to the next. There
    /// must be no playout.
    fn move_to_next_generation(&mut self, cx: &mut Context<'_>) {
        let reader = cx.cache.join(&self.demand.hold().identity, cx.unix_now());
        if let Some(fill) = self.upstream.fill_mut() {
            fill.move_to(cx.cache, reader.title());
        }
        self.upstream.role.edges.clear();
        if self.upstream.standing != Standing::Altered {
            let is_first = cx.cache.title(reader.title()).segment_count() == 0;
            self.upstream.standing = if is_first { Standing::Author } else { Standing::Newcomer };
        }
        self.generations.leave(self.title_id(), self.upstream.id);
        self.generations.join(reader.title());
        let old_reader = std::mem::replace(&mut self.demand.hold_mut().reader, reader);
        cx.cache.leave(old_reader);
        self.renew_expiry(cx);
    }

    /// Whether no request to the origin is unanswered.
    fn is_settled(&self) -> bool {
        !self.demand.has_pending_request()
            && !matches!(self.upstream.state(), State::Starting | State::Stopping)
    }

    fn sharing(&self) -> &Sharing {
        self.generations.of(self.title_id())
    }

    fn sharing_mut(&mut self) -> &mut Sharing {
        self.generations.of_mut(self.title_id())
    }

    fn peer_fetch(&self) -> Option<&PeerFetch> {
        self.peer_fetches.get(&self.upstream.id)
    }

    fn capabilities(&self, cx: &Context<'_>) -> Capabilities {
        let mut capabilities = cx.origins.capabilities(&self.upstream.origin, cx.now);
        // An origin that cannot tell a title's length cannot find a place in it.
        if !self.demand.hold().identity.recorded && self.title(cx).identity.duration.is_none() {
            capabilities.seeks = Seeks::No;
        }
        capabilities
    }

    /// What the planner needs to know about the request that is being served, if there is one.
    fn facts(&self, cx: &Context<'_>) -> Option<Facts> {
        Some(self.facts_for(cx, self.demand.request()?))
    }

    fn facts_for(&self, cx: &Context<'_>, request: PlayRequest) -> Facts {
        let title = self.title(cx);
        Facts {
            request,
            is_live: self.is_live(cx),
            duration: title.identity.duration,
            gop: super::longest_gop(title, self.tracks()),
            uncertainty: super::uncertainty(title, self.tracks()),
            origin: self.capabilities(cx),
            round_trip: self.upstream.round_trip,
            prefetch: self.upstream.prefetch,
            siblings: self.peer_fetch().map(|fetch| fetch.help(cx.now)).unwrap_or_default(),
        }
    }

    /// What lies ahead of the viewer or preload on each track.
    fn look_ahead(&self, cx: &Context<'_>, facts: &Facts) -> Vec<LookAhead> {
        let fill_lead = self.demand.cached_position(cx.cache).map(|at| self.fill_lead(at));
        let distance = facts.look_ahead_distance(fill_lead.unwrap_or_default());
        self.demand.look_ahead(cx.cache, distance, facts.uncertainty)
    }

    /// What would lie ahead on each track if this playout served the viewer.
    fn look_ahead_of(&self, cx: &Context<'_>, facts: &Facts, playout: &Playout) -> Vec<LookAhead> {
        let distance = facts.look_ahead_distance(self.fill_lead(playout.position()));
        playout.look_ahead(cx.cache, distance, facts.uncertainty)
    }

    /// How far the upstream's fill is ahead of `position`.
    fn fill_lead(&self, position: Micros) -> Micros {
        let filled = self.upstream.fill_position().unwrap_or(position);
        (filled - position).max(Micros::ZERO)
    }
}
