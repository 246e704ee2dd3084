//! One box's copy of one title, as the others hear of it.

use serde::{Deserialize, Serialize};

use crate::cache::{Cache, Title};
use crate::wire::Micros;

/// Only this many of a copy's ranges are published, the longest ones.
const MAX_RANGES: usize = 16;
/// One more copy is kept for every so many plays in an hour.
const PLAYS_PER_COPY: f64 = 4.0;
/// Rounding a file up to whole pages costs this many bytes on average.
const PAGE_SLACK: u64 = 2 << 10;
/// The size of a copy is capped at this, so that no sum of sizes overflows.
const MAX_BYTES: u64 = 1 << 44;

/// What one box has of one title. It may be a minute old, so it only says whom to ask.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Replica {
    pub fingerprint: u64,
    /// The stretches that are stored of the largest track, in seconds.
    pub ranges: Vec<(u32, u32)>,
    /// The tracks that are stored, as a [mask](Self::mask).
    pub tracks: u64,
    /// The space that the copy takes, or is about to take.
    pub bytes: u64,
    pub complete: bool,
    /// A viewer is adding to the copy.
    pub growing: bool,
    /// The box is one of the title's homes, and means to keep the copy.
    pub home: bool,
    pub pinned: bool,
    /// How many boxes should keep the title, going by the plays that this one has served.
    pub copies: u8,
}

impl Replica {
    /// Describes this box's copy of a title, leaving `home` unset.
    pub(super) fn of(cache: &Cache, title: &Title, growing: bool, unix_now: Micros) -> Self {
        let coverage = cache.index().coverage(title);
        let mut ranges: Vec<(u32, u32)> = Vec::new();
        for span in &coverage.spans {
            let from = span.from.as_secs_f64() as u32;
            let to = span.to.as_secs_f64().ceil() as u32;
            match ranges.last_mut() {
                Some((_, end)) if from <= *end => *end = to.max(*end),
                _ => ranges.push((from, to)),
            }
        }
        ranges.sort_unstable_by_key(|&(from, to)| std::cmp::Reverse(to - from));
        ranges.truncate(MAX_RANGES);
        ranges.sort_unstable();
        let held = coverage.bytes + title.segment_count() as u64 * PAGE_SLACK;
        // A growing copy is scaled up to the title's duration. What is stored counts as a second at
        // least, because a key frame alone says little of the bit rate.
        let length =
            coverage.spans.iter().fold(Micros::ZERO, |sum, span| sum + span.to - span.from);
        let expected =
            if growing { title.identity.duration.unwrap_or_default() } else { Micros::ZERO };
        let factor = expected.as_secs_f64() / length.as_secs_f64().max(1.0);
        Self {
            fingerprint: title.identity.fingerprint,
            ranges,
            tracks: Self::mask(coverage.tracks),
            bytes: ((held as f64 * factor.max(1.0)) as u64).min(MAX_BYTES),
            complete: coverage.complete,
            growing,
            home: false,
            pinned: title.pinned_until().is_some(),
            copies: Self::copies_of(title, unix_now),
        }
    }

    pub(super) fn copies_of(title: &Title, unix_now: Micros) -> u8 {
        (1.0 + title.recent_plays(unix_now).round() / PLAYS_PER_COPY) as u8
    }

    /// Returns a bit for each track. The highest bit of a track's number stands for its form
    /// without RTP, and those forms take the upper half of the mask.
    pub fn mask(tracks: impl IntoIterator<Item = u8>) -> u64 {
        tracks.into_iter().fold(0, |mask, track| mask | 1 << (track % 32 + track / 128 * 32))
    }

    /// Returns the end of the last range that is stored.
    pub fn end(&self) -> Micros {
        Micros::secs(self.ranges.last().map_or(0, |&(_, to)| to.into()))
    }

    /// Says whether the copy may have something in this stretch.
    pub fn touches(&self, (from, until): (Micros, Micros)) -> bool {
        let meets = |&(start, end): &(u32, u32)| {
            Micros::secs(start.into()) <= until && from <= Micros::secs(end.into())
        };
        self.growing || self.ranges.iter().any(meets)
    }

    /// Says whether this copy has all that `other` has.
    pub(super) fn covers(&self, other: &Self) -> bool {
        let has = |&(from, to): &(u32, u32)| {
            self.ranges.iter().any(|&(start, end)| start <= from && to <= end)
        };
        self.fingerprint == other.fingerprint
            && other.tracks & !self.tracks == 0
            && (self.complete || (!other.complete && other.ranges.iter().all(has)))
    }

    pub(super) fn is_within_limits(&self) -> bool {
        self.ranges.len() <= MAX_RANGES && self.bytes <= MAX_BYTES
    }
}
