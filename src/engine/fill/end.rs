//! Deciding that a title is complete.
//!
//! A goodbye alone does not prove it, since origins also say goodbye when a session times out,
//! and others never say it at all. An end is recorded when the media has reached the title's
//! duration; when a goodbye that nothing else explains comes just short of it, or there is no
//! duration to go by; or when two fills have stopped at the very same splice point.

use std::time::Instant;

use super::{Fill, Goal, Track};
use crate::cache::{Cache, Kind, Need, SegmentMeta, Signals};
use crate::wire::Micros;

/// Packets can arrive after the goodbye that was sent behind them.
const STRAGGLERS: Micros = Micros::millis(150);
const SILENCE: Micros = Micros::millis(1_500);
/// A stated duration is rounded, and may count frames that an edit list hides.
const ROUNDING: Micros = Micros::millis(250);
/// VLC drops what is in its output buffer when the file ends, which is about 1.4 s.
const UNFLUSHED: Micros = Micros::secs(2);
/// A goodbye that overtook the last packets would cost a viewer the last frames.
const MIN_GOODBYE_DELAY: Micros = Micros::millis(100);
const MAX_GOODBYE_DELAY: Micros = Micros::secs(2);

/// What a front end makes of an origin's goodbye.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    Clean,
    /// The session may have timed out.
    Suspect,
    /// The origin counted more packets than arrived.
    Truncated,
}

#[derive(Debug)]
pub(super) struct Watch {
    goal: Goal,
    last_packet: Option<Instant>,
    /// When the last track said goodbye.
    goodbye: Option<Instant>,
    silent_since: Option<Instant>,
    over: bool,
}

impl Watch {
    pub fn new(goal: Goal) -> Self {
        Self { goal, last_packet: None, goodbye: None, silent_since: None, over: false }
    }

    pub fn heard(&mut self, now: Instant) {
        (self.last_packet, self.silent_since) = (Some(now), Some(now));
    }

    pub fn deadline(&self) -> Option<Instant> {
        let goodbye = self.goodbye.map(|at| at + STRAGGLERS);
        goodbye.or(self.silent_since.map(|since| since + SILENCE)).filter(|_| !self.over)
    }
}

impl Fill {
    pub fn goodbye(&mut self, now: Instant, track: usize, ending: Ending, signals: Signals) {
        let Track { ending: known, signals: all, .. } = &mut self.tracks[track];
        (*known, all.goodbye, all.notice) =
            (Some(ending), all.goodbye | signals.goodbye, all.notice | signals.notice);
        if self.tracks.iter().all(|track| track.ending.is_some()) {
            self.end.goodbye.get_or_insert(now);
        }
    }

    /// The origin is being held back, or has hung up: its silence or goodbye proves nothing.
    pub fn discount(&mut self, now: Instant) {
        (self.end.silent_since, self.bytes) = (self.end.silent_since.map(|_| now), None);
        for ending in self.tracks.iter_mut().filter_map(|track| track.ending.as_mut()) {
            if *ending == Ending::Clean {
                *ending = Ending::Suspect;
            }
        }
    }

    pub fn last_packet(&self) -> Option<Instant> {
        self.end.last_packet
    }

    /// The origin has said goodbye on every track.
    pub fn is_over(&self) -> bool {
        self.end.over
    }

    pub(super) fn watch_end(&mut self, cache: &mut Cache, now: Instant) {
        if self.end.deadline().is_some_and(|deadline| now >= deadline) {
            self.conclude(cache, now);
        }
    }

    pub(super) fn conclude_if_ended(&mut self, cache: &mut Cache, now: Instant) {
        if self.end.goodbye.is_some() && !self.end.over {
            self.conclude(cache, now);
        }
    }

    /// After mere silence the fill stays open, and more packets would undo the verdict.
    fn conclude(&mut self, cache: &mut Cache, now: Instant) {
        (self.end.silent_since, self.end.over) = (None, self.end.goodbye.is_some());
        self.waiting.fill(false);
        self.release(cache, now + STRAGGLERS);
        let tracks = 0..self.specs.len();
        let settle = |index| {
            self.with_track(cache, index, |track, ground, mut report| {
                track.settle(ground, &mut report)
            })
        };
        let ends: Vec<_> = tracks.map(settle).collect();
        let shortfall = self.shortfall();
        let clean = self
            .tracks
            .iter()
            .all(|track| matches!(track.ending, Some(Ending::Clean | Ending::Truncated)));

        for (index, end) in ends.into_iter().enumerate() {
            let track = &self.tracks[index];
            if let Some(end) = end
                && self.end.goal != Goal::Short
                && cache.after(self.title, track.spec.number, end.id).is_none()
            {
                let whole = match shortfall {
                    _ if track.ending == Some(Ending::Truncated) => false,
                    Some(shortfall) if shortfall <= ROUNDING => !track.mid_frame,
                    // An origin that stops short stops anywhere, even within a frame.
                    Some(shortfall) => clean && shortfall <= UNFLUSHED,
                    None => clean,
                };
                if cache.note_stop(self.title, track.spec.number, end.id) || whole {
                    let kind = Kind::End(track.signals);
                    let delay = self
                        .end
                        .last_packet
                        .zip(self.end.goodbye)
                        .map(|(last, bye)| Micros::between(last, bye));
                    let sent =
                        delay.unwrap_or_default().clamp(MIN_GOODBYE_DELAY, MAX_GOODBYE_DELAY);
                    let marker =
                        SegmentMeta { sent, ..SegmentMeta::empty(track.spec.number, kind, end) };
                    if let Ok(marker) = cache.begin(self.title, marker, Need::Vital) {
                        cache.seal(marker.id());
                    }
                }
            }
            // From an origin that never says goodbye, nothing more will come to close the gap.
            let in_vain =
                self.tracks[index].gap().is_some() && shortfall.is_some_and(|it| it <= ROUNDING);
            if self.end.over || in_vain {
                self.with_track(cache, index, |track, ground, mut report| {
                    track.finish(ground, end, &mut report)
                });
            }
        }
    }

    /// How far the longest track has stopped short of the duration, if there is one.
    fn shortfall(&self) -> Option<Micros> {
        let Goal::End(Some(duration)) = self.end.goal else {
            return None;
        };
        let started = self.tracks.iter().filter(|track| track.started);
        let reached = started
            .map(|track| track.position(self.fix) + track.timing.stride.min(Micros::secs(1)));
        Some(reached.max().map_or(Micros::FOREVER, |reached| duration - reached))
    }
}
