//! Where the viewer is, for the sake of eviction and of the operator's trace.

use std::time::Instant;

use super::Viewing;
use crate::cache::TitleKey;
use crate::engine::origins::Seeks;
use crate::engine::playout::Playout;
use crate::engine::{Engine, lead_track};
use crate::wire::Micros;

/// What lies further ahead of a viewer than this can be fetched again in time, if the origin seeks.
pub const CLAIM: Micros = Micros::secs(40);
/// Less says nothing of the bit rate.
const SHORTEST: Micros = Micros::secs(1);

/// What one viewer has watched without a seek.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct WatchedSpan {
    /// Unix time.
    pub time: Micros,
    pub title: TitleKey,
    pub bitrate: u64,
    pub duration: Micros,
    pub start: Micros,
    pub watched: Micros,
}

/// A stretch that is still being watched.
#[derive(Clone, Copy, Debug)]
pub(super) struct Begun {
    time: Micros,
    start: Micros,
    end: Micros,
    /// What the viewer had been sent before.
    bytes: u64,
}

impl Viewing {
    pub(super) fn note_place(&mut self, engine: &mut Engine, now: Instant) {
        // A live stream does not wait for a viewer who has paused.
        let Some(place) = self.place().filter(|_| self.watching || !self.is_live(engine)) else {
            return engine.cache.stand_aside(&mut self.reader);
        };
        let can_refetch = self.wish.is_some_and(|wish| wish.can_sign && !wish.offline)
            && self.capabilities(engine, now).seeks == Seeks::Yes;
        let claim = match () {
            () if self.is_preload => Micros::ZERO..=Micros::FOREVER,
            () if can_refetch => place..=place + CLAIM + self.gop(engine),
            () => place..=Micros::FOREVER,
        };
        let unix_now = engine.calendar.unix_at(now);
        engine.cache.stand(&mut self.reader, place, claim, unix_now);
        let begun = Begun { time: unix_now, start: place, end: place, bytes: self.bytes_sent() };
        let Begun { end, .. } = self.stretch.get_or_insert(begun);
        *end = place.max(*end);
    }

    /// The viewer is about to seek or leave.
    pub(super) fn end_stretch(&mut self, engine: &mut Engine) {
        let Some(Begun { time, start, end, bytes }) = self.stretch.take() else { return };
        let (start, end) = (start.max(Micros::ZERO), self.place().unwrap_or(end).max(end));
        let (identity, watched) = (&self.title(engine).identity, end - start);
        let bitrate = ((self.bytes_sent() - bytes) as f64 * 8.0 / watched.as_secs_f64()) as u64;
        let (title, duration) = (identity.key, identity.duration.unwrap_or(end).max(end));
        let is_telling = watched >= SHORTEST && bitrate >= 1_000;
        if let (true, Some(all)) =
            (is_telling && !self.is_preload && !self.is_live(engine), &mut engine.stretches)
        {
            all.push(WatchedSpan { time, title, bitrate, duration, start, watched });
        }
    }

    fn bytes_sent(&self) -> u64 {
        self.tally.cached
            + self.tally.forwarded
            + self.playout.as_ref().map_or(0, Playout::bytes_sent)
    }

    fn place(&self) -> Option<Micros> {
        let filled = self.fill.as_ref().map(|fill| fill.position(lead_track(&self.key.tracks)));
        self.position().or(filled)
    }
}
