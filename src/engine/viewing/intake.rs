//! The origin's packets, and what they teach us.

use std::time::Instant;

use super::Viewing;
use crate::cache::{Freshness, Signals, SplicePointId};
use crate::engine::fill::{Cause, Event, Fill, WOBBLE};
use crate::engine::look_ahead::{GapSkip, LookAhead, SkipTo};
use crate::engine::origins::Seeks;
use crate::engine::{Ending, Engine, InboundPacket};
use crate::metrics::{Feed, Handover};
use crate::wire::Micros;

const MAX_RETRIES: u8 = 2;
/// After this many unmatched handovers in a row, an origin gets no more of them for a while.
const MAX_FAILURES: u8 = 2;
const MAX_BACK_OFF: Micros = Micros::secs(30);
/// An origin that ends up this far from where it stood has really moved.
const REAL_MOVE: Micros = Micros::secs(1);
/// Less than any frame lasts.
const AT_START: Micros = Micros::millis(10);

impl Viewing {
    /// Takes a packet of the present play. The viewer is to get it too unless [`Self::is_cached`].
    pub fn handle_packet(
        &mut self,
        engine: &mut Engine,
        now: Instant,
        track: usize,
        packet: &InboundPacket<'_>,
    ) {
        if !self.is_cached() {
            self.tally.forwarded += packet.media.body.len() as u64;
            self.time_start(engine, now, Feed::Origin);
        }
        self.fill.iter_mut().for_each(|fill| fill.push(&mut engine.cache, now, track, packet));
        self.hear(engine, now);
        self.publish_if_moved(engine);
        self.open_gate(now);
    }

    /// The origin has said that the track is over.
    pub fn handle_goodbye(&mut self, now: Instant, track: usize, ending: Ending, signals: Signals) {
        self.fill.iter_mut().for_each(|fill| fill.goodbye(now, track, ending, signals));
        self.open_gate(now);
    }

    /// The origin is being held back or has hung up, so it has not reached the end of anything.
    pub fn discount_ending(&mut self, now: Instant) {
        self.fill.iter_mut().for_each(|fill| fill.discount(now));
    }

    /// What the origin is sending can no longer be taken for the title.
    pub fn distrust(&mut self, engine: &mut Engine, now: Instant) {
        self.close_fill(engine, now);
    }

    /// What the origin has sent so far was not the title either.
    pub fn disown(&mut self, engine: &mut Engine, now: Instant) {
        self.close_fill(engine, now);
        engine.cache.retire(self.reader.title());
    }

    /// Acts on what the fill has to tell.
    pub(super) fn hear(&mut self, engine: &mut Engine, now: Instant) {
        while let Some((track, event)) = self.fill.as_mut().and_then(|fill| fill.events.pop_front())
        {
            if !matches!(event, Event::Wrote) {
                log::debug!("{}, track {track}: {event:?}", self.identity.name);
            }
            match event {
                Event::Wrote => self.note_write(engine),
                Event::Found { landed, from_seek } => {
                    self.note_match(engine, now, landed, from_seek)
                }
                Event::Reached => self.resolve(engine, now, Handover::Matched),
                Event::Missed { gap_skip, cause } => {
                    self.note_miss(engine, now, track, gap_skip, cause)
                }
                Event::GapSkip(gap_skip) => {
                    self.crowd(engine).share_gap_skip(now, self.key.tracks[track].number, gap_skip);
                    self.add_gap_skip(track, gap_skip);
                }
                Event::Agrees => self.confirm(engine, now),
                Event::Differs => self.note_change(engine, now),
                Event::Starved if self.is_cached() => self.close_fill(engine, now),
                Event::Starved => {}
            }
        }
        if self.fill.as_ref().is_some_and(|fill| fill.is_over()) {
            self.close_fill(engine, now);
        }
    }

    /// Notes a request to seek, and what the origin `said` of it.
    pub(super) fn note_seek(
        &mut self,
        engine: &mut Engine,
        now: Instant,
        asked: Option<Micros>,
        said: Micros,
    ) {
        let stood = self.origin_at.unwrap_or_default();
        self.steering.seek = asked.map(|asked| (stood, asked));
        if asked.is_some() && (said - stood).abs() > REAL_MOVE {
            let reported = |seeks| if seeks == Seeks::Unknown { Seeks::Reportedly } else { seeks };
            engine.origins.learn(&self.key, now, |capabilities| {
                capabilities.seeks = reported(capabilities.seeks)
            });
        }
    }

    /// An origin that says that it has landed past a gap need not be heard out.
    pub(super) fn note_landing(
        &mut self,
        engine: &mut Engine,
        now: Instant,
        said: Option<Micros>,
        look_aheads: &[LookAhead],
    ) {
        let mut gaps = look_aheads.iter().filter_map(|look_ahead| look_ahead.gap);
        if gaps.any(|gap| said > Some(gap.splice_point.position))
            && self.wish.is_some_and(|wish| wish.can_sign)
            && self.steering.retries < MAX_RETRIES
            && !self.is_live(engine)
        {
            self.retry(engine, now, true);
        }
    }

    /// Drops the fill, so that the gap is asked for again.
    fn retry(&mut self, engine: &mut Engine, now: Instant, from_further_back: bool) {
        if from_further_back {
            let step = self.back_off_step(engine);
            engine.origins.learn(&self.key, now, |capabilities| {
                capabilities.back_off = (capabilities.back_off + step).min(MAX_BACK_OFF)
            });
        }
        self.steering.retries = self.steering.retries.saturating_add(1);
        self.close_fill(engine, now);
    }

    fn back_off_step(&self, engine: &Engine) -> Micros {
        self.gop(engine) + Micros::secs(1)
    }

    fn note_match(
        &mut self,
        engine: &mut Engine,
        now: Instant,
        landed: Option<Micros>,
        from_seek: bool,
    ) {
        let uncertainty = self.uncertainty(engine);
        self.steering.due = now;
        // Two viewers who came at different times are getting the same packets at the same time.
        if (landed.is_some() || from_seek)
            && self.crowd(engine).may_be_live
            && self.title(engine).freshness() == Freshness::Provisional
        {
            engine.cache.make_live(self.reader.title());
            engine.origins.learn_live(self.identity.key, now);
        }
        if let (Some(landed), Some((stood, Micros::ZERO)), false) =
            (landed, self.steering.seek, from_seek)
        {
            self.steering.has_rewound |= landed.abs() < AT_START && stood > AT_START * 10;
        }
        let verdict = match (landed, self.steering.seek) {
            (Some(landed), Some((_, asked))) if (landed - asked).abs() > uncertainty * 2 => {
                Seeks::No
            }
            (Some(landed), Some((stood, _))) if (landed - stood).abs() > REAL_MOVE => Seeks::Yes,
            (Some(landed), Some((_, asked))) if (landed - asked).abs() > uncertainty => Seeks::No,
            // What an earlier seek fetched has turned up where the origin said that it would.
            _ if from_seek && self.capabilities(engine, now).seeks == Seeks::Reportedly => {
                Seeks::Yes
            }
            _ => return,
        };
        engine.origins.learn(&self.key, now, |capabilities| capabilities.seeks = verdict);
    }

    fn note_miss(
        &mut self,
        engine: &mut Engine,
        now: Instant,
        track: usize,
        gap_skip: GapSkip,
        cause: Cause,
    ) {
        let look_aheads = self.look_ahead(engine, now);
        let first = look_aheads.get(track).and_then(|look_ahead| look_ahead.gap);
        let Some(gap) = first.filter(|gap| gap.splice_point.id == gap_skip.from) else {
            // Another fill has closed it, or it is no longer the first.
            return;
        };
        if self.is_live(engine) {
            self.steering.unresolved = false;
            return self.add_gap_skip(track, gap_skip);
        }
        let further = self.back_off_step(engine);
        let has_time =
            self.plan(engine, now, &look_aheads).is_some_and(|request| request.slack > further);
        let can_sign = self.wish.is_some_and(|wish| wish.can_sign);
        let passed = |fill: &Fill| fill.position(track) > gap.splice_point.position + WOBBLE;
        let cuts_short =
            matches!(gap_skip.onward, SkipTo::End(_)) && self.fill.as_ref().is_some_and(passed);
        // A wait is better than a hole that is our fault, or than an end that is not the title's.
        let may_retry = (has_time || cuts_short) && self.steering.retries < MAX_RETRIES;
        // Twice is no eviction: too little leads to this gap, or it lies in repeats such as silence.
        // The start is another matter: it is found once the origin has shown that it rewinds.
        let in_vain = cause == Cause::Eviction
            && gap_skip.from != SplicePointId::START
            && self.steering.missed.replace(gap_skip.from) == Some(gap_skip.from);
        if can_sign && !in_vain && (cause == Cause::Eviction || may_retry) {
            return self.retry(engine, now, matches!(cause, Cause::Content | Cause::Ended));
        }
        self.steering.unresolved = true;
        self.resolve(engine, now, Handover::Unmatched);
        self.add_gap_skip(track, gap_skip);
        // A gap with no signature ends a stub, to which no other viewer is led.
        if cause == Cause::Content || in_vain && gap.splice_point.signature.is_some() {
            engine.cache.retire(self.reader.title());
        }
    }

    fn resolve(&mut self, engine: &mut Engine, now: Instant, outcome: Handover) {
        if !std::mem::take(&mut self.steering.unresolved) {
            return;
        }
        engine.metrics.handovers.of(outcome).inc();
        self.tally.fetched = true;
        (self.steering.retries, self.steering.stuck_since) = (0, None);
        engine.origins.learn(&self.key, now, |capabilities| {
            capabilities.failures = if outcome == Handover::Matched {
                0
            } else {
                capabilities.failures.saturating_add(1)
            };
            if capabilities.failures > MAX_FAILURES {
                capabilities.seeks = Seeks::No;
            }
        });
    }

    fn note_write(&mut self, engine: &mut Engine) {
        self.tally.fetched = true;
        if let (true, Some(fill)) = (self.is_live(engine), &self.fill) {
            let kept_from = fill.position(0) - self.uncertainty(engine) * 2;
            engine.cache.trim(self.reader.title(), kept_from);
        }
    }

    pub(super) fn add_gap_skip(&mut self, track: usize, gap_skip: GapSkip) {
        self.playout.iter_mut().for_each(|playout| playout.add_gap_skip(track, gap_skip));
    }

    /// The origin has other content than the cache.
    fn note_change(&mut self, engine: &mut Engine, now: Instant) {
        let other = self
            .crowd(engine)
            .feeders(self.id, now)
            .next()
            .map(|feeder| feeder.position + Micros::between(feeder.heard, now));
        let freshness = self.title(engine).freshness();
        if let (Freshness::Provisional, Some(position), Some(fill)) =
            (freshness, other, &mut self.fill)
        {
            // Not the other viewer's first packets, so perhaps its newest.
            fill.jump_to(&mut engine.cache, position);
            self.crowd(engine).may_be_live = true;
            return;
        }
        engine.cache.retire(self.reader.title());
        if !self.is_cached() {
            let reader = engine.cache.join(&self.identity, engine.calendar.unix_at(now));
            self.fill.iter_mut().for_each(|fill| fill.move_to(&mut engine.cache, reader.title()));
            self.leave_crowd(engine);
            engine.cache.leave(std::mem::replace(&mut self.reader, reader));
        }
    }

    /// Takes the title for fresh once every track has been seen to agree with the origin.
    fn confirm(&mut self, engine: &mut Engine, now: Instant) {
        let title = self.title(engine);
        // Two viewers of a live stream can start on the same key frame.
        let telling = title.identity.duration.is_some()
            || self.identity.recorded
            || title.reader_count() == 1;
        if self.fill.as_ref().is_some_and(|fill| fill.has_agreed()) {
            self.steering.due = now;
            if telling && !engine.is_fresh(title, now) {
                engine.cache.confirm(self.reader.title(), engine.calendar.unix_at(now));
            }
        }
    }
}
