//! How much of a preload's title the cache has.

use serde::{Deserialize, Serialize};

use super::failure::Failure;
use crate::cache::{Cache, Freshness, Title};
use crate::wire::Micros;

/// Subtitles may have nothing for minutes, so this far on, the other tracks speak for them.
const SPARSE: Micros = Micros::secs(5);
/// A test pattern starts the same way each time, states no duration, and never ends.
const MAX_UNSTATED: Micros = Micros::secs(4 * 3_600);

/// What the cache has of a title without a gap, from its start.
#[derive(Clone, Copy, Default)]
pub struct Prefix {
    pub generation: Option<u64>,
    pub freshness: Option<Freshness>,
    pub duration: Option<Micros>,
    pub pinned_until: Option<Micros>,
    /// The earliest gap of any track. There is none once every track has ended.
    pub first_gap: Option<Micros>,
    /// How far the track that reaches furthest does.
    pub end: Micros,
    /// This grows whenever any track does.
    pub score: Micros,
}

impl Prefix {
    pub fn of(cache: &Cache, title: &Title, tracks: u8) -> Self {
        let mut prefix = Self {
            generation: Some(title.generation()),
            freshness: Some(title.freshness()),
            duration: title.identity.duration,
            pinned_until: title.pinned_until(),
            ..Self::default()
        };
        for track in 0..tracks {
            let reach = cache.index().cached_prefix(title, track);
            prefix.end = prefix.end.max(reach.position);
            prefix.score += reach.position + Micros(reach.ended.into());
            if !reach.ended && prefix.first_gap.is_none_or(|gap| reach.position < gap) {
                prefix.first_gap = Some(reach.position);
            }
        }
        prefix
    }

    /// The title states no duration, and has not yet started the same way twice.
    pub fn is_provisional(&self) -> bool {
        self.freshness == Some(Freshness::Provisional)
    }
}

/// What a preload wants, and the best that it has reached.
pub struct Progress {
    /// How much of the title is wanted, if not all of it.
    pub until: Option<Micros>,
    /// The origin must have confirmed the title since this Unix time.
    fresh_since: Micros,
    /// The furthest that the present generation has got. Eviction may have taken some of it since.
    pub best: Prefix,
    /// How many generations of the title have been seen.
    pub generations: u8,
    pub pin_before: PinBefore,
}

/// How much of one generation of the title was pinned before the preload.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct PinBefore {
    generation: Option<u64>,
    pub until: Option<Micros>,
}

impl Progress {
    pub fn new(until: Option<Micros>, fresh_since: Micros, pin_before: PinBefore) -> Self {
        Self { until, fresh_since, best: Prefix::default(), generations: 0, pin_before }
    }

    /// Takes note of what the cache has now. It fails if that shows a preload that could never end.
    pub fn update(&mut self, prefix: &Prefix) -> Result<(), Failure> {
        let is_new_generation = prefix.generation != self.best.generation;
        // It was not the same twice, and there is no duration to say that it is a recording.
        let has_failed_second_look =
            is_new_generation && self.best.is_provisional() && self.best.score > Micros::ZERO;
        if has_failed_second_look || prefix.freshness == Some(Freshness::Live) {
            return Err(Failure::Live);
        }
        if is_new_generation {
            self.generations = self.generations.saturating_add(1);
        }
        if prefix.generation != self.pin_before.generation {
            self.pin_before =
                PinBefore { generation: prefix.generation, until: prefix.pinned_until };
        }
        if is_new_generation || prefix.score >= self.best.score {
            self.best = *prefix;
        }
        if self.wanted(prefix).is_none() && prefix.end > MAX_UNSTATED && !self.is_done(prefix) {
            return Err(Failure::Endless(prefix.end));
        }
        Ok(())
    }

    /// Where the preload will end, if that is known.
    pub fn wanted(&self, prefix: &Prefix) -> Option<Micros> {
        self.until.into_iter().chain(prefix.duration).min()
    }

    pub fn is_done(&self, prefix: &Prefix) -> bool {
        let is_fresh =
            matches!(prefix.freshness, Some(Freshness::Checked(at)) if at >= self.fresh_since);
        let has_enough = match (prefix.first_gap, self.until) {
            (None, _) => true,
            (Some(gap), Some(until)) => gap >= until || prefix.end >= until + SPARSE,
            (Some(_), None) => false,
        };
        is_fresh && has_enough
    }

    /// How much to pin. It is no more than has been fetched, so that a crash leaves no pin that
    /// viewers could grow.
    pub fn pin_until(&self, prefix: &Prefix) -> Option<Micros> {
        let fetched = if self.is_done(prefix) { Micros::FOREVER } else { prefix.end + Micros(1) };
        prefix.pinned_until.max(Some(fetched.min(self.until.unwrap_or(Micros::FOREVER))))
    }
}
