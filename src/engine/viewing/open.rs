//! A viewer asks to play: from the cache, or from the origin?
//!
//! The cache is entered at a title's start, at a key frame whose position is exact, or where the
//! viewer paused. Any other play starts from the origin, and moves to the cache once content matches.

use std::time::Instant;

use super::{Origin, Viewing};
use crate::cache::Freshness;
use crate::engine::fill::{Claim, Fill, Goal};
use crate::engine::handover::Request;
use crate::engine::look_ahead::LookAhead;
use crate::engine::origins::Seeks;
use crate::engine::playout::{Boost, Playout};
use crate::engine::{Engine, PlayResponse};
use crate::wire::Micros;

/// A playout this close to a gap has caught up with the fill that was feeding it.
pub(super) const ON_ITS_HEELS: Micros = Micros::millis(300);
/// Origins report the start as the first frame's time, which is not quite zero.
const NEAR_START: Micros = Micros::millis(500);

/// Where a viewer wants to play from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Start {
    At(Micros),
    /// Wherever the session stands.
    Here,
}

/// A viewer's request to play.
#[derive(Clone, Copy, Debug)]
pub struct PlayRequest {
    pub start: Start,
    /// Where it stops, if that is short of the title's end.
    pub until: Option<Micros>,
    /// It is for the title as it is: normal speed, every frame.
    pub plain: bool,
    /// Whether we may make requests of our own later on. Digest credentials fit only the request
    /// that they came with, and go stale.
    pub can_sign: bool,
    /// The origin is down, and the operator allows whole titles to be served all the same.
    pub offline: bool,
}

impl PlayRequest {
    /// To play the title as it is, to its end.
    pub fn plain(start: Start) -> Self {
        Self { start, until: None, plain: true, can_sign: true, offline: false }
    }
}

/// What to put to the origin.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PlayPlan {
    /// The viewer's request as it is.
    FromOrigin,
    /// The viewer's request, moved to `from` if given, and with `stop`, followed at once by a stop.
    FromCache { from: Option<Micros>, stop: bool },
    /// Nothing: it is feeding other viewers, and has let this one watch before.
    Local,
}

#[derive(Debug)]
pub(super) struct Proposal {
    wish: PlayRequest,
    opening: PlayPlan,
    /// `None` to carry on with the present one.
    playout: Option<Playout>,
    request: Option<Request>,
}

impl Proposal {
    fn origin(wish: PlayRequest) -> Self {
        Self { wish, opening: PlayPlan::FromOrigin, playout: None, request: None }
    }
}

impl Viewing {
    /// Changes nothing that the viewer can see: the origin may yet refuse.
    pub fn propose(
        &mut self,
        engine: &mut Engine,
        now: Instant,
        mut wish: PlayRequest,
    ) -> PlayPlan {
        if wish.start == Start::Here && self.origin_at.is_none() && self.playout.is_none() {
            wish.start = Start::At(Micros::ZERO);
        }
        self.asked = self.proposal.as_ref().and(self.asked).or(Some(now));
        self.end_opening();
        let cached = self.propose_cache(engine, now, wish);
        let proposal = cached.unwrap_or(Proposal::origin(wish));
        log::debug!("{}: {wish:?} opens with {:?}", self.identity.name, proposal.opening);
        self.proposal.insert(proposal).opening
    }

    /// Where a play from `target` would really start, if the cache could serve it.
    pub fn landing_place(
        &mut self,
        engine: &mut Engine,
        now: Instant,
        target: Micros,
    ) -> Option<Micros> {
        let proposal = self.propose_cache(engine, now, PlayRequest::plain(Start::At(target)))?;
        proposal.playout.map(|playout| playout.position())
    }

    /// The origin has refused the request that we moved. True if the viewer's own is worth a try.
    pub fn fall_back(&mut self, engine: &mut Engine, now: Instant) -> bool {
        let moved = |proposal: &&mut Proposal| {
            matches!(proposal.opening, PlayPlan::FromCache { from: Some(_), stop: false })
        };
        let falls =
            self.proposal.as_mut().filter(moved).is_some_and(|proposal| proposal.playout.is_some());
        if falls {
            self.decline();
            self.note_refusal(engine, now, true);
        }
        falls
    }

    /// The front end cannot serve from the cache after all.
    pub fn decline(&mut self) -> PlayPlan {
        self.proposal = self.proposal.take().map(|Proposal { wish, .. }| Proposal::origin(wish));
        PlayPlan::FromOrigin
    }

    /// The origin has refused the viewer.
    pub fn withdraw(&mut self) {
        (self.proposal, self.asked) = (None, None);
    }

    /// The origin has agreed to the proposal.
    pub fn accept(
        &mut self,
        engine: &mut Engine,
        now: Instant,
        landing: &PlayResponse,
        round_trip: Micros,
    ) {
        let Some(Proposal { wish, opening, playout, request }) = self.proposal.take() else {
            return;
        };
        if wish.start != Start::Here {
            self.end_stretch(engine);
        }
        self.steering.restart(
            now,
            if opening == PlayPlan::Local { self.steering.round_trip } else { round_trip },
        );
        (self.wish, self.watching, self.sharing.wants_origin) = (Some(wish), true, false);
        (self.tally.counts, self.in_step) = (self.tally.counts | wish.plain, false);
        let is_new = playout.is_some();
        if opening == PlayPlan::FromOrigin || is_new {
            self.set_playout(playout);
        }
        self.playout.iter_mut().for_each(|playout| playout.stop_at(wish.until));
        self.gate = Some(if is_new { self.boost(engine, now) } else { Boost::NONE });
        if opening == PlayPlan::Local {
            return self.open_gate(now);
        }

        self.close_fill(engine, now);
        let wanted = wish.plain && self.title(engine).freshness() != Freshness::Retired;
        match (opening, &request, wish.start) {
            (_, Some(request), _) => self.begin_handover(engine, now, landing, request),
            (PlayPlan::FromOrigin, _, Start::At(asked)) if wanted => {
                self.begin_fill(engine, now, landing, Some(asked))
            }
            (PlayPlan::FromOrigin, _, Start::Here) if wanted => {
                self.begin_fill(engine, now, landing, None)
            }
            _ => {}
        }
        self.origin_at = landing.position.or(self.origin_at).or(Some(Micros::ZERO));
        self.origin = match opening {
            PlayPlan::FromCache { stop: true, .. } => Origin::Halting,
            _ => Origin::Playing,
        };
        if request.is_none()
            || !self.key.over_udp
            || self.capabilities(engine, now).seeks == Seeks::Yes
        {
            self.open_gate(now);
        }
    }

    pub(super) fn begin_fill(
        &mut self,
        engine: &mut Engine,
        now: Instant,
        landing: &PlayResponse,
        asked: Option<Micros>,
    ) {
        let said = landing.position.or(asked).or(self.origin_at).unwrap_or_default();
        let rewinds = self.origin_at.is_none()
            || self.steering.has_rewound
            || self.capabilities(engine, now).seeks == Seeks::Yes;
        let claim = match self.live_position(engine, now) {
            Some(position) => Claim::About(position),
            None if asked == Some(Micros::ZERO) && said < NEAR_START && rewinds => Claim::Start,
            None => Claim::About(said),
        };
        log::debug!("{}: the origin claims {claim:?}", self.identity.name);
        let bounded = self.playout.is_none() && self.wish.is_some_and(|wish| wish.until.is_some());
        if let Some(until) = landing.until.filter(|_| !bounded) {
            engine.cache.learn_duration(self.reader.title(), until);
        }
        let goal = if bounded || self.is_live(engine) {
            Goal::Short
        } else {
            Goal::End(self.title(engine).identity.duration)
        };
        engine.metrics.fills.inc();
        engine.metrics.fills_running.add(self.fill.is_none().into());
        self.fill = Some(Fill::new(self.reader.title(), &self.key.tracks, landing, claim, goal));
        self.note_seek(engine, now, asked, said);
        self.origin_at = Some(said);
    }

    fn propose_cache(
        &mut self,
        engine: &mut Engine,
        now: Instant,
        wish: PlayRequest,
    ) -> Option<Proposal> {
        let mut playout = match (wish.start, self.is_live(engine)) {
            _ if !wish.plain => return None,
            (Start::Here, false) => None,
            (start, _) => Some(self.enter(engine, now, start, wish.offline)?),
        };
        let is_new = playout.is_some();
        playout.as_mut().or(self.playout.as_mut())?.stop_at(wish.until);
        let look_aheads = self.look_from(engine, now, playout.as_ref().or(self.playout.as_ref())?);
        let (seeks, can_halt) =
            (self.capabilities(engine, now).seeks == Seeks::Yes, self.can_halt(engine, now, wish));
        let can_wait = seeks || self.is_promised(engine, now, wish);
        let fed = can_halt && self.is_fed(engine, now, &look_aheads);
        // A session that has been moved may stand at the end, where it would refuse to play.
        let moved = self.origin_at > Some(NEAR_START) && seeks;
        let halted =
            PlayPlan::FromCache { from: self.position().filter(|_| moved && !is_new), stop: true };

        let (opening, request) = match self.plan(engine, now, &look_aheads) {
            Some(_) if wish.offline || (self.is_live(engine) && !fed) => return None,
            request
                if self.is_needed(engine, now)
                    && (!is_new || seeks || fed || request.is_none()) =>
            {
                (PlayPlan::Local, None)
            }
            None if can_halt => (halted, None),
            // It cannot be stopped, so let it have as little as possible left to send.
            None => {
                let end = self.title(engine).identity.duration;
                (PlayPlan::FromCache { from: end.map(|end| end - NEAR_START), stop: false }, None)
            }
            Some(_) if fed => (halted, None),
            // An origin that ignored the range would be far behind a viewer who starts midway.
            Some(_) if is_new && !can_wait && wish.start != Start::At(Micros::ZERO) => return None,
            Some(request)
                if is_new && !self.is_worthwhile(engine, now, &request, &look_aheads, wish) =>
            {
                return None;
            }
            Some(_) if self.in_step && !is_new && look_aheads.iter().all(is_at_gap) => return None,
            Some(request) if can_halt && can_wait && request.slack > Micros::ZERO => (halted, None),
            Some(request) => {
                (PlayPlan::FromCache { from: Some(request.from), stop: false }, Some(request))
            }
        };
        Some(Proposal { wish, opening, playout, request })
    }

    pub(super) fn enter(
        &self,
        engine: &mut Engine,
        now: Instant,
        start: Start,
        offline: bool,
    ) -> Option<Playout> {
        let (title, tracks, live) = (self.reader.title(), &self.key.tracks, self.is_live(engine));
        let checked = matches!(self.title(engine).freshness(), Freshness::Checked(_));
        if !(live || engine.is_fresh(self.title(engine), now) || offline && checked)
            || !self.has_room(engine)
        {
            return None;
        }
        // An origin that ignores a range does not play from there either.
        let honours = self.capabilities(engine, now).seeks != Seeks::No;
        match start {
            _ if live => self.enter_live(engine, now),
            Start::At(Micros::ZERO) => Playout::at_start(&mut engine.cache, now, title, tracks),
            Start::At(target) if honours => {
                Playout::at_key_frame(&mut engine.cache, now, title, tracks, Some(target))
            }
            Start::At(_) | Start::Here => None,
        }
    }

    /// What has been lost since the last key frame is lost for good, as it is to the other viewers.
    fn enter_live(&self, engine: &mut Engine, now: Instant) -> Option<Playout> {
        let (title, tracks) = (self.reader.title(), &self.key.tracks);
        let mut playout = Playout::at_key_frame(&mut engine.cache, now, title, tracks, None)?;
        for (index, track) in tracks.iter().enumerate() {
            let losses = self.crowd(engine).gap_skips(now, track.number);
            losses.for_each(|gap_skip| playout.add_gap_skip(index, gap_skip));
        }
        Some(playout)
    }

    /// The operator's fast start, but never so far ahead that the viewer would wait at a gap.
    fn boost(&self, engine: &Engine, now: Instant) -> Boost {
        let (settings, look_aheads) = (engine.settings, self.look_ahead(engine, now));
        let speed = if self.key.over_udp { settings.udp_speed } else { settings.tcp_speed };
        let spare = match self.is_fed(engine, now, &look_aheads) {
            true => look_aheads.iter().filter_map(|look_ahead| Some(look_ahead.gap?.runway)).min(),
            // An origin that ignores the range reaches the gap no sooner than real time would.
            false => self.plan(engine, now, &look_aheads).map(|request| {
                let seeks = self.capabilities(engine, now).seeks == Seeks::Yes;
                if seeks { request.slack.max(Micros::ZERO) } else { Micros::ZERO }
            }),
        };
        Boost {
            speed,
            lead: settings
                .fast_start
                .scaled(1.0 - speed.recip())
                .min(spare.unwrap_or(Micros::FOREVER)),
        }
    }

    /// Whether one more playout could pin what it needs.
    pub(super) fn has_room(&self, engine: &Engine) -> bool {
        engine.cache.can_pin((2 * self.key.tracks.len() * engine.cache.segment_target()) as u64)
    }

    /// Whether a partial hit would save anything, and could be seen through.
    fn is_worthwhile(
        &self,
        engine: &Engine,
        now: Instant,
        request: &Request,
        look_aheads: &[LookAhead],
        wish: PlayRequest,
    ) -> bool {
        let start = match wish.start {
            Start::At(start) => start,
            Start::Here => Micros::ZERO,
        };
        // The fill runs up to a GOP ahead of the viewer, and with no disk all of that stays in RAM.
        let lead = self.gop(engine) + Micros::secs(1);
        let in_lead = |look_ahead: &LookAhead| {
            Some(look_ahead.bytes * lead.0 as u64 / look_ahead.gap?.runway.max(lead).0 as u64)
        };
        let fits = engine.cache.has_disk()
            || engine.cache.can_pin(look_aheads.iter().filter_map(in_lead).sum());
        self.capabilities(engine, now).seeks != Seeks::No
            && request.from > start + NEAR_START
            && fits
    }
}

pub(super) fn is_at_gap(look_ahead: &LookAhead) -> bool {
    look_ahead.gap.is_some_and(|gap| gap.runway <= Micros::millis(1))
}
