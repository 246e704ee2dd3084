//! One viewer watching one title.
//!
//! The calling order, for a front end:
//!
//! 1. When the viewer asks to play, wait while it [`awaits_loan`](Viewing::awaits_loan). Then
//!    [`Viewing::propose`], and put the [`PlayPlan`] to the origin.
//! 2. If the origin agrees, [`Viewing::accept`]. No cached packet is sent before this.
//! 3. Give it the origin's packets with [`Viewing::handle_packet`], and forward them unless it
//!    [`is_cached`](Viewing::is_cached).
//! 4. After any of these, and at [`Viewing::deadline`], call [`Viewing::poll`] and carry out its
//!    [`Order`]. Report how that went with [`Viewing::started`], [`Viewing::refused`] or
//!    [`Viewing::halted`].
//! 5. [`Viewing::close`].

mod borrow;
mod intake;
mod measure;
mod open;
mod place;
mod share;
mod steer;

use std::net::SocketAddr;
use std::time::Instant;

pub use borrow::SIBLING_POLL;
pub use measure::ViewerStatus;
pub use open::{PlayPlan, PlayRequest, Start};
pub use place::{CLAIM, WatchedSpan};
pub use steer::Order;

use super::crowd::ViewerId;
use super::fill::Fill;
use super::handover::Request;
use super::origins::{Capabilities, OriginKey, Seeks};
use super::playout::{Beat, Boost, Cue, Playout, Sink};
use super::{Engine, TrackSpec};
use crate::cache::{Freshness, Identity, Reader, Title};
use crate::config::Prefetch;
use crate::metrics::PlayResult;
use crate::wire::Micros;

/// What a viewer has set up with an origin.
#[derive(Clone, Debug)]
pub struct Source {
    pub server: SocketAddr,
    pub identity: Identity,
    pub tracks: Vec<TrackSpec>,
    /// Whether the origin's media takes a path of its own, which may be blocked.
    pub over_udp: bool,
    /// Whether pausing the origin and resuming it loses nothing.
    pub pauses_in_place: bool,
    pub prefetch: Prefetch,
}

/// What the viewer's session with the origin is doing.
#[derive(Debug)]
enum Origin {
    Idle,
    /// To close a gap, or to go ahead of another viewer's fill.
    Asked(Option<Request>, Option<Micros>),
    Playing,
    Halting,
}

/// Where the viewer's bytes came from.
#[derive(Clone, Copy, Debug, Default)]
struct Tally {
    /// The origin has accepted a play that could be cached.
    counts: bool,
    cached: u64,
    forwarded: u64,
    /// The origin has delivered something that the cache lacked.
    fetched: bool,
    /// Of cached pictures that have layers: how many segments, and how many were thinned.
    layered: (u64, u64),
}

/// The engine's side of one viewer's session.
#[derive(Debug)]
pub struct Viewing {
    id: ViewerId,
    key: OriginKey,
    pauses_in_place: bool,
    prefetch: Prefetch,
    identity: Identity,
    reader: Reader,
    /// `None` while the viewer gets the origin's own packets.
    playout: Option<Playout>,
    origin: Origin,
    /// Where the origin's session was last known to stand. `None` if it has never played.
    origin_at: Option<Micros>,
    /// It has been paused just where the playout has, so that its own packets can take over.
    in_step: bool,
    fill: Option<Fill>,
    proposal: Option<open::Proposal>,
    /// The last one that was accepted.
    wish: Option<PlayRequest>,
    /// False while the viewer has paused or gone.
    watching: bool,
    /// The playout starts with the origin's first packet, which shows that its media gets through.
    gate: Option<Boost>,
    sharing: share::Sharing,
    steering: steer::Steering,
    borrowing: Option<borrow::Borrowing>,
    tally: Tally,
    /// When the viewer asked for a play whose first packet has yet to leave.
    asked: Option<Instant>,
    is_preload: bool,
    stretch: Option<place::Begun>,
}

impl Viewing {
    pub fn new(engine: &mut Engine, now: Instant, source: Source) -> Self {
        let Source { server, identity, tracks, over_udp, pauses_in_place, prefetch } = source;
        let reader = engine.cache.join(&identity, engine.calendar.unix_at(now));
        if engine.origins.is_live(&identity.key, now) {
            engine.cache.make_live(reader.title());
        }
        engine.viewers_so_far += 1;
        Self {
            id: ViewerId(engine.viewers_so_far),
            key: OriginKey { server, tracks, over_udp },
            pauses_in_place,
            prefetch,
            identity,
            reader,
            playout: None,
            origin: Origin::Idle,
            origin_at: None,
            in_step: false,
            fill: None,
            proposal: None,
            wish: None,
            watching: false,
            gate: None,
            sharing: share::Sharing::default(),
            steering: steer::Steering::new(now),
            borrowing: None,
            tally: Tally::default(),
            asked: None,
            is_preload: false,
            stretch: None,
        }
    }

    pub fn title<'a>(&self, engine: &'a Engine) -> &'a Title {
        engine.cache.title(self.reader.title())
    }

    pub fn title_id(&self) -> crate::cache::TitleId {
        self.reader.title()
    }

    /// Where the viewer is, if the cache is serving it.
    pub fn position(&self) -> Option<Micros> {
        self.playout.as_ref().map(Playout::position)
    }

    /// Whether the viewer is being served from the cache.
    pub fn is_cached(&self) -> bool {
        self.playout.is_some()
    }

    /// If so, from where its next packets come.
    pub fn cue(&self) -> Option<Cue> {
        self.playout.as_ref().map(Playout::cue)
    }

    /// The session with the origin is older than this viewing, and does not stand at the start.
    pub fn assume_origin_has_played(&mut self) {
        self.origin_at.get_or_insert(Micros::ZERO);
    }

    /// The session with the origin is gone. The next request will be made on a new one.
    pub fn lose_origin(&mut self, engine: &mut Engine, now: Instant) {
        self.close_fill(engine, now);
        (self.origin, self.origin_at, self.in_step) = (Origin::Idle, None, false);
        self.steering.due = now;
        self.open_gate(now);
    }

    /// Whether the origin is sending, or about to.
    pub fn origin_is_playing(&self) -> bool {
        !matches!(self.origin, Origin::Idle)
    }

    /// Sends what is due, and says what to ask of the origin.
    pub fn poll(
        &mut self,
        engine: &mut Engine,
        now: Instant,
        sink: &mut impl Sink,
    ) -> Option<Order> {
        if let Some(fill) = &mut self.fill {
            fill.poll(&mut engine.cache, now);
            self.hear(engine, now);
        }
        let burst = if self.key.over_udp { engine.settings.burst } else { usize::MAX };
        let beat = Beat { now, first: engine.calendar.instant, burst };
        self.playout.iter_mut().for_each(|playout| playout.poll(&mut engine.cache, beat, sink));
        self.time_playout(engine, now);
        self.steer(engine, now)
    }

    pub fn deadline(&self) -> Option<Instant> {
        let (playout, fill) = (self.playout.as_ref(), self.fill.as_ref());
        let steering = (self.watching || self.fill.is_some()).then_some(self.steering.due);
        [playout.and_then(Playout::deadline), fill.and_then(Fill::deadline), steering]
            .into_iter()
            .flatten()
            .min()
    }

    /// The viewer has paused, and so has the origin.
    pub fn pause(&mut self, engine: &mut Engine, now: Instant, sink: &mut impl Sink) {
        let must_catch_up = self.pauses_in_place
            && self.fill.is_some()
            && self.capabilities(engine, now).seeks != Seeks::Yes;
        // On the heels of an origin that cannot seek, so that its own packets can take over when
        // it resumes.
        if must_catch_up && self.is_cached() {
            let soon = now + open::ON_ITS_HEELS;
            let beat = Beat { now: soon, first: soon, burst: usize::MAX };
            self.fill.iter_mut().for_each(|fill| fill.poll(&mut engine.cache, soon));
            self.hear(engine, now);
            self.playout.iter_mut().for_each(|playout| playout.poll(&mut engine.cache, beat, sink));
            let look_aheads = self.look_ahead(engine, now);
            self.in_step = look_aheads.iter().all(open::is_at_gap)
                && self.fill.as_ref().is_some_and(|fill| fill.is_at(&engine.cache, &look_aheads));
        }
        self.playout.iter_mut().for_each(Playout::pause);
        self.close_fill(engine, now);
        self.stop_watching(engine);
        self.origin = Origin::Idle;
    }

    /// Says how the viewer was served, unless the cache never had a part in it.
    pub fn close(mut self, engine: &mut Engine, now: Instant) -> Option<PlayResult> {
        self.end_stretch(engine);
        self.close_fill(engine, now);
        self.set_playout(None);
        self.proposal = None;
        self.leave_crowd(engine);
        engine.cache.leave(self.reader);
        let result = (self.tally.counts && !self.is_preload).then_some(match self.tally {
            Tally { cached: 0, .. } => PlayResult::Miss,
            // A hit may start from the origin for a moment, to see that the title is unchanged.
            Tally { cached, forwarded, fetched: false, .. } if forwarded <= cached / 4 => {
                PlayResult::Hit
            }
            Tally { .. } => PlayResult::Partial,
        });
        if let (Some(PlayResult::Hit), (all, thinned)) = (result, self.tally.layered) {
            engine.metrics.hit_quality.inc_by(1.0 - thinned as f64 / all.max(1) as f64 / 2.0);
        }
        result
    }

    fn close_fill(&mut self, engine: &mut Engine, now: Instant) {
        if let Some(fill) = self.fill.take() {
            engine.metrics.fills_running.dec();
            if fill.has_started() {
                self.origin_at = Some(fill.position(super::lead_track(&self.key.tracks)));
            }
            if let Some(rate) = fill.limit() {
                engine.origins.learn(&self.key, now, |capabilities| capabilities.rate = rate);
            }
            fill.close(&mut engine.cache, now);
            self.publish(engine);
        }
    }

    fn set_playout(&mut self, playout: Option<Playout>) {
        if let Some(old) = std::mem::replace(&mut self.playout, playout) {
            let (Tally { cached, layered, .. }, (all, thinned)) = (&mut self.tally, old.layered());
            (*cached, *layered) =
                (*cached + old.bytes_sent(), (layered.0 + all, layered.1 + thinned));
        }
    }

    fn open_gate(&mut self, now: Instant) {
        if let (Some(boost), Some(playout)) = (self.gate.take(), &mut self.playout) {
            playout.start(now, boost);
        }
    }

    fn is_live(&self, engine: &Engine) -> bool {
        self.title(engine).freshness() == Freshness::Live
    }

    /// Whether the origin can be stopped by a request of ours.
    fn can_halt(&self, engine: &Engine, now: Instant, wish: PlayRequest) -> bool {
        wish.can_sign && !self.capabilities(engine, now).refuses_pause
    }

    fn gop(&self, engine: &Engine) -> Micros {
        super::longest_gop(self.title(engine), &self.key.tracks)
    }

    fn uncertainty(&self, engine: &Engine) -> Micros {
        super::uncertainty(self.title(engine), &self.key.tracks)
    }

    fn capabilities(&self, engine: &Engine, now: Instant) -> Capabilities {
        let capabilities = engine.origins.capabilities(&self.key, now);
        // An origin that cannot tell a title's length cannot find a place in it.
        let measured = self.identity.recorded || self.title(engine).identity.duration.is_some();
        if measured { capabilities } else { Capabilities { seeks: Seeks::No, ..capabilities } }
    }
}
