//! While a viewer plays from the cache: when to start the origin, and when to stop it again.

use std::time::Instant;

use super::{Origin, Viewing};
use crate::cache::{Freshness, Need, SplicePointId};
use crate::engine::handover::{self, Approach, Request};
use crate::engine::look_ahead::LookAhead;
use crate::engine::origins::{Capabilities, Seeks};
use crate::engine::playout::Playout;
use crate::engine::schedule::Link;
use crate::engine::{Engine, PlayResponse, lead_track};
use crate::metrics::Handover;
use crate::wire::Micros;

/// How far ahead of both viewer and fill a gap is looked for, if the origin is known to seek
/// and to keep up.
const HORIZON: Micros = Micros::secs(30);
const WITH_GAP_IN_SIGHT: Micros = Micros::millis(200);
const OTHERWISE: Micros = Micros::secs(1);
/// Stopping the origin for less than this is not worth a seam.
const WORTH_A_SEAM: Micros = Micros::secs(1);
/// A fill further ahead than a GOP and this can be stopped and started again in time.
const COMFORTABLE_LEAD: Micros = Micros::secs(4);
const BETWEEN_REQUESTS: Micros = Micros::secs(1);
const MAX_WAIT_AT_GAP: Micros = Micros::secs(30);

/// Something for the front end to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    /// Have the origin play from here, stopping it first if need be. A live one has no position.
    PlayFrom(Option<Micros>),
    Halt,
    /// The viewer is at a gap that the origin will not close. End the session, so that it can
    /// start another.
    GiveUp,
}

/// What this viewer needs of its origin now.
pub(super) enum Course {
    Keep,
    Halt,
    Ask(Request),
    /// To relieve another viewer's fill.
    GoAhead(Micros),
}

#[derive(Debug)]
pub(super) struct Steering {
    pub due: Instant,
    pub round_trip: Micros,
    last_request: Option<Instant>,
    pub stuck_since: Option<Instant>,
    /// Requests repeated because the first found no match.
    pub retries: u8,
    /// The last gap whose miss was put down to eviction.
    pub missed: Option<SplicePointId>,
    /// Content has shown that the origin goes back to the start when it is asked to.
    pub has_rewound: bool,
    /// A handover has been asked for, and its outcome is not yet counted.
    pub unresolved: bool,
    /// Where the origin stood before it was last told to seek, and where it was told to go.
    pub seek: Option<(Micros, Micros)>,
}

impl Steering {
    pub fn new(now: Instant) -> Self {
        let round_trip = Micros::ZERO;
        Self {
            due: now,
            round_trip,
            last_request: None,
            stuck_since: None,
            retries: 0,
            missed: None,
            has_rewound: false,
            unresolved: false,
            seek: None,
        }
    }

    pub fn restart(&mut self, now: Instant, round_trip: Micros) {
        *self = Self { round_trip, ..Self::new(now) };
    }
}

impl Viewing {
    /// The origin has agreed to [`Order::PlayFrom`].
    pub fn started(
        &mut self,
        engine: &mut Engine,
        now: Instant,
        landing: &PlayResponse,
        round_trip: Micros,
    ) {
        if let Origin::Asked(request, from) = std::mem::replace(&mut self.origin, Origin::Playing) {
            self.steering.round_trip = round_trip;
            match request {
                Some(request) => self.begin_handover(engine, now, landing, &request),
                None => self.begin_fill(engine, now, landing, from),
            }
        }
    }

    /// The origin has refused [`Order::PlayFrom`], for the position's sake or for another reason.
    pub fn refused(&mut self, engine: &mut Engine, now: Instant, position: bool) {
        self.origin = Origin::Idle;
        self.note_refusal(engine, now, position);
    }

    /// The origin has answered [`Order::Halt`], or the halt of an [`PlayPlan`](super::Opening).
    pub fn halted(&mut self, engine: &mut Engine, now: Instant, stopped: bool) {
        match self.origin {
            Origin::Halting | Origin::Playing if stopped => {
                self.close_fill(engine, now);
                self.origin = Origin::Idle;
            }
            Origin::Halting => {
                engine
                    .origins
                    .learn(&self.key, now, |capabilities| capabilities.refuses_pause = true);
                self.origin = Origin::Playing;
            }
            _ => {}
        }
        self.steering.due = now;
    }

    pub(super) fn steer(&mut self, engine: &mut Engine, now: Instant) -> Option<Order> {
        let wish = self.wish.filter(|_| now >= self.steering.due)?;
        let filled = self.fill.as_ref().map(|fill| fill.position(lead_track(&self.key.tracks)));
        let (seeks, can_halt) =
            (self.capabilities(engine, now).seeks == Seeks::Yes, self.can_halt(engine, now, wish));
        let settled =
            self.proposal.is_none() && matches!(self.origin, Origin::Idle | Origin::Playing);
        if self.playout.is_none() && settled && can_halt && wish.until.is_none() {
            let playout = self.playout_from_here(engine, now);
            self.set_playout(playout);
        }
        self.note_place(engine, now);

        let look_aheads =
            if self.watching { self.look_ahead_with_others(engine, now) } else { Vec::new() };
        let request = self.plan(engine, now, &look_aheads);
        self.steering.due = now
            + if request.is_some() || self.fill.is_some() { WITH_GAP_IN_SIGHT } else { OTHERWISE };
        self.tend_loan(engine, now, &look_aheads, request.as_ref());
        let can_wait = seeks || self.is_promised(engine, now, wish);
        let covered = self.guide_fill(engine, now, &look_aheads);
        let feeders = if can_halt { self.feeders(engine, now, &look_aheads) } else { Vec::new() };
        self.crowd(engine).set_dependant(self.id, Vec::new());
        let course = match request {
            _ if self.playout.is_none() => Course::Keep,
            None => Course::Halt,
            Some(request) if !feeders.is_empty() => {
                self.follow(engine, now, &request, &feeders, settled)
            }
            Some(request) if can_wait && self.is_lent(now) && request.slack >= WORTH_A_SEAM => {
                self.steering.unresolved = false;
                Course::Halt
            }
            Some(request) if !covered && (request.slack <= Micros::ZERO || !can_wait) => {
                Course::Ask(request)
            }
            Some(request) => {
                let early = filled
                    .is_some_and(|filled| request.from - self.gop(engine) - filled >= WORTH_A_SEAM);
                if covered && (!seeks || self.steering.unresolved || !early) {
                    Course::Keep
                } else {
                    Course::Halt
                }
            }
        };
        if feeders.is_empty() {
            self.crowd(engine).stand_down(self.id);
        }
        self.sharing.leaving = !matches!(course, Course::Keep) || self.sharing.wants_origin;
        self.publish(engine);

        match course {
            _ if !settled || self.is_needed(engine, now) => None,
            Course::Keep => None,
            Course::Halt if self.origin_is_playing() && can_halt => {
                self.origin = Origin::Halting;
                self.publish(engine);
                Some(Order::Halt)
            }
            Course::Halt => None,
            Course::Ask(request) => self.ask(engine, now, request, &look_aheads),
            Course::GoAhead(from) => Some(self.order_play(engine, now, None, from)),
        }
    }

    /// For a viewer whom the origin is feeding: a playout that takes over, if the origin is
    /// sending what the cache has and the cache has enough of it to be worth it.
    fn playout_from_here(&self, engine: &mut Engine, now: Instant) -> Option<Playout> {
        let fill = self.fill.as_ref().filter(|fill| {
            fill.is_following(&engine.cache) || self.is_second_feeder(engine, now)
        })?;
        let title = self.title(engine);
        let believed = engine.is_fresh(title, now) || fill.has_agreed() || self.is_live(engine);
        if !believed || title.freshness() == Freshness::Retired || !self.has_room(engine) {
            return None;
        }
        let playout = self.playout_after_fill(engine, now)?;
        let look_aheads = self.look_from(engine, now, &playout);
        // While a sibling keeps the gap away, there is time to try the origin out.
        let seeks = self.capabilities(engine, now).seeks == Seeks::Yes
            || self.is_lent(now) && self.could_hand_over(engine, now, self.wish?);
        let safe = self
            .plan(engine, now, &look_aheads)
            .is_none_or(|request| seeks && request.slack >= WORTH_A_SEAM);
        (safe || self.is_fed(engine, now, &look_aheads)).then_some(playout)
    }

    pub(super) fn playout_after_fill(&self, engine: &mut Engine, now: Instant) -> Option<Playout> {
        let fill = self.fill.as_ref()?;
        let spots =
            (0..self.key.tracks.len()).map(|track| fill.spot(track)).collect::<Option<_>>()?;
        Playout::after(&mut engine.cache, now, self.reader.title(), &self.key.tracks, spots)
    }

    pub(super) fn begin_handover(
        &mut self,
        engine: &mut Engine,
        now: Instant,
        landing: &PlayResponse,
        request: &Request,
    ) {
        self.begin_fill(engine, now, landing, Some(request.from));
        (self.steering.last_request, self.steering.unresolved) = (Some(now), true);
        // A splice point can be aimed at once its segment is sealed. A fill that is there just starts the next.
        let open =
            self.look_ahead(engine, now).into_iter().filter_map(|look_ahead| look_ahead.gap?.open);
        open.for_each(|segment| engine.cache.seal(segment));
        let look_aheads = self.look_ahead(engine, now);
        self.fill.iter_mut().for_each(|fill| fill.insist(&look_aheads, request));
        self.guide_fill(engine, now, &look_aheads);
        self.note_landing(engine, now, landing.position, &look_aheads);
    }

    pub(super) fn note_refusal(&mut self, engine: &mut Engine, now: Instant, position: bool) {
        engine.metrics.handovers.of(Handover::Refused).inc();
        if position {
            engine.origins.learn(&self.key, now, |capabilities| capabilities.seeks = Seeks::No);
        }
    }

    /// What lies ahead of each track, if the viewer is served from the cache.
    pub(super) fn look_ahead(&self, engine: &Engine, now: Instant) -> Vec<LookAhead> {
        self.playout
            .as_ref()
            .map(|playout| self.look_from(engine, now, playout))
            .unwrap_or_default()
    }

    pub(super) fn look_from(
        &self,
        engine: &Engine,
        now: Instant,
        playout: &Playout,
    ) -> Vec<LookAhead> {
        let filled = self.fill.as_ref().map(|fill| fill.position(lead_track(&self.key.tracks)));
        let lead =
            filled.map_or(Micros::ZERO, |filled| (filled - playout.position()).max(Micros::ZERO));
        let distance = match self.capabilities(engine, now) {
            Capabilities { seeks: Seeks::Yes, rate: None, .. } => {
                HORIZON + self.uncertainty(engine) + lead
            }
            _ => Micros::FOREVER,
        };
        playout.look_ahead(&engine.cache, distance, self.uncertainty(engine))
    }

    pub(super) fn plan(
        &self,
        engine: &Engine,
        now: Instant,
        look_aheads: &[LookAhead],
    ) -> Option<Request> {
        let (gop, Capabilities { back_off, rate, .. }) =
            (self.gop(engine), self.capabilities(engine, now));
        let link =
            Link { latency: self.steering.round_trip, rate: rate.filter(|_| !self.is_lent(now)) };
        let end = self.wish.and_then(|wish| wish.until).or(self.title(engine).identity.duration);
        handover::plan(look_aheads, Approach { gop, back_off, link, mode: self.prefetch, end })
    }

    /// Points the fill at each track's gap. True if it is on its way to all of them.
    fn guide_fill(&mut self, engine: &Engine, now: Instant, look_aheads: &[LookAhead]) -> bool {
        let (gop, needed) = (self.gop(engine), self.is_needed(engine, now));
        let gaps = || {
            look_aheads
                .iter()
                .enumerate()
                .filter_map(|(track, look_ahead)| Some((track, look_ahead.gap?)))
        };
        let Some(fill) = &mut self.fill else { return false };
        let pressing = needed || gaps().any(|(_, gap)| gap.runway < gop + COMFORTABLE_LEAD);
        fill.need = if pressing { Need::Vital } else { Need::Optional };
        gaps().filter(|(track, gap)| !fill.aim(*track, gap)).count() == 0
    }

    fn ask(
        &mut self,
        engine: &mut Engine,
        now: Instant,
        request: Request,
        look_aheads: &[LookAhead],
    ) -> Option<Order> {
        let stuck = look_aheads
            .iter()
            .any(|look_ahead| look_ahead.gap.is_some_and(|gap| gap.runway <= Micros::ZERO));
        self.steering.stuck_since = stuck.then(|| self.steering.stuck_since.unwrap_or(now));
        if self.steering.stuck_since.is_some_and(|since| now > since + MAX_WAIT_AT_GAP) {
            // The origin does play, so the next viewer must not be led to the same gap.
            if self.steering.retries > 0 {
                engine.cache.retire(self.reader.title());
            }
            return Some(Order::GiveUp);
        }
        if self.steering.last_request.is_some_and(|last| now < last + BETWEEN_REQUESTS) {
            return None;
        }
        let from = request.from;
        Some(self.order_play(engine, now, Some(request), from))
    }

    fn order_play(
        &mut self,
        engine: &mut Engine,
        now: Instant,
        request: Option<Request>,
        from: Micros,
    ) -> Order {
        log::debug!("{}: asking from {from} for {request:?}", self.identity.name);
        self.close_fill(engine, now);
        self.steering.last_request = Some(now);
        let from = Some(from).filter(|_| !self.is_live(engine));
        self.origin = Origin::Asked(request, from);
        Order::PlayFrom(from)
    }
}
