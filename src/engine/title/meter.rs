//! Measures how one viewer is served, for the metrics, the log and the operator's trace.

use serde::{Deserialize, Serialize};

use crate::cache::{Identity, TitleKey};
use crate::clock::Instant;
use crate::engine::playout::Playout;
use crate::metrics::{Feed, Metrics, PlayResult};
use crate::wire::Micros;

/// A span that is shorter or slower than these says nothing of the title's bit rate.
const MIN_SPAN: Micros = Micros::secs(1);
const MIN_BITRATE: u64 = 1_000;

/// What one viewer has watched without a seek.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct WatchedSpan {
    /// When it began, in Unix time.
    pub time: Micros,
    pub title: TitleKey,
    pub bitrate: u64,
    pub duration: Micros,
    pub start: Micros,
    pub watched: Micros,
}

/// A span that is still being watched.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct OpenSpan {
    time: Micros,
    start: Micros,
    end: Micros,
    bytes_before: u64,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Meter {
    /// The origin has accepted a play that could be cached.
    pub has_cacheable_play: bool,
    /// When the viewer asked for a play whose first packet has yet to leave.
    pub asked_at: Option<Instant>,
    pub forwarded_bytes: u64,
    /// What the playouts that have ended had sent.
    cached_bytes: u64,
    /// How many cached segments with temporal layers were sent, and how many of those were thinned.
    layered_segments: u64,
    thinned_segments: u64,
    span: Option<OpenSpan>,
}

impl Meter {
    /// Adds what a playout that has ended had sent.
    pub fn count_playout(&mut self, playout: &Playout) {
        let (layered, thinned) = playout.layered();
        self.cached_bytes += playout.bytes_sent();
        self.layered_segments += layered;
        self.thinned_segments += thinned;
    }

    pub fn bytes_counted(&self) -> u64 {
        self.cached_bytes + self.forwarded_bytes
    }

    /// Media has left for the viewer. The first after a request shows how long that took.
    pub fn time_startup(&mut self, metrics: &Metrics, now: Instant, feed: Feed) {
        if let Some(asked_at) = self.asked_at.take() {
            metrics.startup.of(feed).observe(Micros::between(asked_at, now).as_secs_f64());
        }
    }

    /// The viewer has come to `position`, having been sent `bytes` in all.
    pub fn extend_span(&mut self, unix_now: Micros, position: Micros, bytes: u64) {
        let new = OpenSpan { time: unix_now, start: position, end: position, bytes_before: bytes };
        let span = self.span.get_or_insert(new);
        span.end = span.end.max(position);
    }

    /// The viewer is about to seek or leave. Returns what it has watched, if that is telling.
    pub fn end_span(
        &mut self,
        title: &Identity,
        position: Option<Micros>,
        bytes: u64,
    ) -> Option<WatchedSpan> {
        let span = self.span.take()?;
        let start = span.start.max(Micros::ZERO);
        let end = position.map_or(span.end, |position| position.max(span.end));
        let watched = end - start;
        let bitrate = ((bytes - span.bytes_before) as f64 * 8.0 / watched.as_secs_f64()) as u64;
        if watched < MIN_SPAN || bitrate < MIN_BITRATE {
            return None;
        }
        let duration = title.duration.map_or(end, |duration| duration.max(end));
        Some(WatchedSpan { time: span.time, title: title.key, bitrate, duration, start, watched })
    }

    /// How the viewer was served, unless it never played in a way that could be cached.
    /// `has_fetched` says whether its upstream delivered anything that the cache lacked, and
    /// `fetched_bytes` is all that it delivered.
    pub fn result(
        &self,
        has_fetched: bool,
        fetched_bytes: u64,
        is_live: bool,
    ) -> Option<PlayResult> {
        if !self.has_cacheable_play {
            return None;
        }
        // A hit may start from the origin for a moment, to see that the title is unchanged.
        let was_mostly_cached = self.forwarded_bytes <= self.cached_bytes / 4;
        // A leader may be sent from the cache what its own origin has just delivered: as it leaves,
        // or all along if another viewer of a live stream was level with it.
        let may_have_fed_itself = is_live || self.cached_bytes <= self.forwarded_bytes / 4;
        let has_saved = fetched_bytes < self.bytes_counted();
        // A viewer may leave while its origin is still sending the overlap before a gap.
        let has_saved_much = fetched_bytes <= self.bytes_counted() / 4 * 3;
        Some(if self.cached_bytes == 0 || may_have_fed_itself && !has_saved {
            PlayResult::Miss
        } else if was_mostly_cached && !has_fetched && has_saved_much {
            PlayResult::Hit
        } else {
            PlayResult::Partial
        })
    }

    /// The share of the frame rate that the viewer got, if a thinned segment has half of it.
    pub fn quality(&self) -> f64 {
        1.0 - self.thinned_segments as f64 / self.layered_segments.max(1) as f64 / 2.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_live_viewer_whose_own_origin_has_sent_it_all_is_a_miss() {
        let meter = Meter {
            has_cacheable_play: true,
            forwarded_bytes: 100,
            cached_bytes: 900,
            ..Meter::default()
        };
        assert_eq!(meter.result(true, 1_000, true), Some(PlayResult::Miss));
        assert_eq!(meter.result(true, 500, true), Some(PlayResult::Partial));
    }
}
