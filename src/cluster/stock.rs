//! One box's copy of one title, as the others hear of it.

use serde::{Deserialize, Serialize};

use crate::cache::{Cache, Title};
use crate::wire::Micros;

/// The longest are told.
const MAX_RANGES: usize = 16;
/// One more copy is kept for every so many plays in an hour.
const PLAYS_A_COPY: f64 = 4.0;
/// What rounding a file up to pages costs, on average.
const PAGE_SLACK: u64 = 2 << 10;
/// So that no sum of them overflows.
const MAX_BYTES: u64 = 1 << 44;

/// It may be a minute old, so it only says whom to ask.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Stock {
    pub fingerprint: u64,
    /// In seconds, of the largest track.
    pub ranges: Vec<(u32, u32)>,
    /// A bit for each.
    pub tracks: u64,
    /// What it takes, or is about to.
    pub bytes: u64,
    pub complete: bool,
    /// A viewer is adding to it.
    pub growing: bool,
    /// The box means to keep it.
    pub home: bool,
    pub pinned: bool,
    /// How many boxes should keep it, going by the plays that this one has served.
    pub copies: u8,
}

impl Stock {
    /// Leaves `home` unset.
    pub(super) fn of(cache: &Cache, title: &Title, growing: bool, unix_now: Micros) -> Self {
        let holding = cache.holding(title);
        let mut ranges: Vec<(u32, u32)> = Vec::new();
        for span in &holding.spans {
            let (from, to) = (span.from.as_secs_f64() as u32, span.to.as_secs_f64().ceil() as u32);
            match ranges.last_mut() {
                Some((_, end)) if from <= *end => *end = to.max(*end),
                _ => ranges.push((from, to)),
            }
        }
        ranges.sort_unstable_by_key(|&(from, to)| std::cmp::Reverse(to - from));
        ranges.truncate(MAX_RANGES);
        ranges.sort_unstable();
        let held = holding.bytes + title.segment_count() as u64 * PAGE_SLACK;
        // A key frame alone says little of the bit rate.
        let length = holding.spans.iter().fold(Micros::ZERO, |sum, span| sum + span.to - span.from);
        let expected = title.identity.duration.filter(|_| growing).unwrap_or_default();
        let factor = expected.as_secs_f64() / length.as_secs_f64().max(1.0);
        Self {
            fingerprint: title.identity.fingerprint,
            ranges,
            tracks: Self::mask(holding.tracks),
            bytes: ((held as f64 * factor.max(1.0)) as u64).min(MAX_BYTES),
            complete: holding.complete,
            growing,
            home: false,
            pinned: title.kept_until().is_some(),
            copies: Self::copies_of(title, unix_now),
        }
    }

    pub(super) fn copies_of(title: &Title, unix_now: Micros) -> u8 {
        (1.0 + title.recent_plays(unix_now).round() / PLAYS_A_COPY) as u8
    }

    /// The highest bit of a track's number stands for its form without RTP.
    pub fn mask(tracks: impl IntoIterator<Item = u8>) -> u64 {
        tracks.into_iter().fold(0, |mask, track| mask | 1 << (track % 32 + track / 128 * 32))
    }

    pub fn end(&self) -> Micros {
        Micros::secs(self.ranges.last().map_or(0, |&(_, to)| to.into()))
    }

    /// Whether it may have something in this stretch.
    pub fn touches(&self, (from, until): (Micros, Micros)) -> bool {
        let meets = |&(start, end): &(u32, u32)| {
            Micros::secs(start.into()) <= until && from <= Micros::secs(end.into())
        };
        self.growing || self.ranges.iter().any(meets)
    }

    /// Whether it has all that `other` has.
    pub(super) fn covers(&self, other: &Self) -> bool {
        let has = |&(from, to): &(u32, u32)| {
            self.ranges.iter().any(|&(start, end)| start <= from && to <= end)
        };
        self.fingerprint == other.fingerprint
            && other.tracks & !self.tracks == 0
            && (self.complete || !other.complete && other.ranges.iter().all(has))
    }

    pub(super) fn is_sane(&self) -> bool {
        self.ranges.len() <= MAX_RANGES && self.bytes <= MAX_BYTES
    }
}
