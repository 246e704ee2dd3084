//! What viewers have watched, and what that says of the next.
//!
//! Time is counted in plays, so that a quiet night changes nothing. Each title's plays are counted
//! over several horizons, and a horizon is trusted as far as it has foretold the plays that came:
//! those of all titles, and this one's. So a classic is judged by months and a new release by
//! hours, with no setting.

use std::collections::{BTreeSet, HashMap};

use serde::{Deserialize, Serialize};

use super::{SLICES, Slices, contains, each_slice};

/// The horizons, in plays. A count fades to 1/e over the length of its horizon.
pub const HORIZONS: [f64; 5] = [20.0, 120.0, 720.0, 4_320.0, 25_920.0];
/// This many titles are remembered besides those in the cache.
const MAX_REMEMBERED: usize = 8_192;
/// The horizons' weights and the usual way of watching follow about this many plays.
const LEARNING: f64 = 400.0;
/// The usual time between two plays follows about this many.
const PACE_LEARNING: f64 = 30.0;
const LEAST_WEIGHT: f64 = 0.002;
/// This is added to each horizon's chance of a play, so that none has ruled a play out.
const LEAST_CHANCE: f64 = 1e-4;
/// No horizon's fit falls below this, so that each can recover.
const WORST_FIT: f64 = -10.0;
/// This share of a title's fits is carried over at each of its plays.
const FIT_MEMORY: f64 = 0.9;
/// A title's own fits move the horizons' weights by this share.
const FIT_TRUST: f64 = 0.7;
/// A title may be new, so it is taken to have come out this many plays before its first.
const ASSUMED_AGE: f64 = 300.0;
/// A title's own viewers outweigh the usual way of watching once there have been this many.
const PRIOR_PLAYS: f32 = 24.0;

/// How one title has been watched.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct History {
    pub last_used: u64,
    pub plays: u32,
    /// The fading count of plays for each horizon, as of the play numbered `counted_at`.
    pub recent: [f32; HORIZONS.len()],
    pub counted_at: u64,
    pub first_seen: u64,
    /// How well each horizon has predicted this title's plays, as a logarithm that is zero for the
    /// best.
    pub fits: [f32; HORIZONS.len()],
    /// Plays that have ended, and how many of them saw each slice. All are halved at 255.
    pub ended: u8,
    #[serde(with = "serde_bytes")]
    pub seen: [u8; SLICES],
}

/// How all titles together have been watched.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct OverallHistory {
    pub plays: u64,
    /// How far each horizon is trusted.
    pub weights: [f64; HORIZONS.len()],
    /// The share of plays that see each slice.
    #[serde(with = "serde_big_array::BigArray")]
    pub seen: [f32; SLICES],
    /// The number of plays that have ended.
    pub ended: u64,
    /// When the last play began, in seconds.
    pub last_play: f64,
    /// The usual time between two plays, in seconds.
    pub interval: f64,
}

/// All that outlasts a title's eviction, and a restart.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Popularity {
    pub overall: OverallHistory,
    titles: HashMap<u64, History>,
    by_last_use: BTreeSet<(u64, u64)>,
}

/// What one horizon says of one title.
#[derive(Clone, Copy)]
struct Estimate {
    count: f64,
    /// The chance that the next play is of this title.
    chance: f64,
    /// The plays that the title should have had since its last.
    overdue: f64,
}

impl Popularity {
    pub fn titles(&self) -> impl ExactSizeIterator<Item = (&u64, &History)> {
        self.titles.iter()
    }

    /// Adds a title's history. Of two generations of a title, the one that was used later counts.
    pub fn insert(&mut self, key: u64, history: History) {
        let other = self.take(key);
        let history = if other.last_used > history.last_used { other } else { history };
        if history.plays > 0 {
            self.by_last_use.insert((history.last_used, key));
            self.titles.insert(key, history);
        }
    }

    pub(super) fn remember(&mut self, key: u64, history: History) {
        self.insert(key, history);
        // Only one is dropped at a time, because after a restart the histories of cached titles
        // wait here to be taken.
        if self.titles.len() > MAX_REMEMBERED
            && let Some(&(_, oldest)) = self.by_last_use.first()
        {
            self.take(oldest);
        }
    }

    pub(super) fn take(&mut self, key: u64) -> History {
        let history = self.titles.remove(&key).unwrap_or_default();
        self.by_last_use.remove(&(history.last_used, key));
        history
    }
}

impl OverallHistory {
    pub(super) fn count_play(&mut self, title: &mut History, now: f64) {
        let estimates = self.estimates(title);
        match title.plays {
            0 => title.first_seen = self.plays,
            _ => self.learn(title, estimates),
        }
        if self.plays > 0 {
            // The clock may have been set, or the box switched off.
            let interval = (now - self.last_play).clamp(0.001, self.interval * 20.0);
            self.interval +=
                (interval - self.interval) / PACE_LEARNING.min(self.plays as f64 + 1.0);
        }
        self.plays += 1;
        self.last_play = now;
        title.recent = estimates.map(|estimate| estimate.count as f32 + 1.0);
        title.plays = title.plays.saturating_add(1);
        title.counted_at = self.plays;
    }

    pub(super) fn count_seen(&mut self, title: &mut History, seen: Slices) {
        if seen == 0 {
            return;
        }
        if title.ended == u8::MAX {
            title.ended /= 2;
            title.seen = title.seen.map(|count| count / 2);
        }
        title.ended += 1;
        self.ended += 1;
        for slice in each_slice(seen) {
            title.seen[slice] = title.seen[slice].saturating_add(1);
        }
        let step = LEARNING.min(self.ended as f64 + 2.0).recip() as f32;
        for (slice, share) in self.seen.iter_mut().enumerate() {
            *share += (f32::from(contains(seen, slice)) - *share) * step;
        }
    }

    /// Returns the plays a second that the title can expect.
    pub(super) fn rate(&self, title: &History) -> f64 {
        let estimates = self.estimates(title);
        let trust =
            self.trust(|at| FIT_TRUST * (f64::from(title.fits[at]) - estimates[at].overdue));
        estimates.iter().zip(trust).map(|(estimate, trust)| estimate.chance * trust).sum::<f64>()
            / self.interval
    }

    /// Returns the chance that a play of the title sees the slice.
    pub(super) fn reach(&self, title: &History, slice: usize) -> f32 {
        let seen = f32::from(title.seen[slice]) + PRIOR_PLAYS * self.seen[slice];
        (seen / (f32::from(title.ended) + PRIOR_PLAYS)).max(1e-4)
    }

    /// Rewards each horizon by how likely it had thought the play of the title that has just come.
    fn learn(&mut self, title: &mut History, estimates: [Estimate; HORIZONS.len()]) {
        let likelihoods =
            estimates.map(|estimate| (estimate.chance + LEAST_CHANCE).ln() - estimate.overdue);
        let trust = self.trust(|at| likelihoods[at]);
        for (weight, trust) in self.weights.iter_mut().zip(trust) {
            *weight = LEAST_WEIGHT.max(*weight + (trust - *weight) / LEARNING);
        }
        let fit = |at: usize| f64::from(title.fits[at]) * FIT_MEMORY + likelihoods[at];
        let best = (0..HORIZONS.len()).map(fit).fold(f64::MIN, f64::max);
        title.fits = std::array::from_fn(|at| (fit(at) - best).max(WORST_FIT) as f32);
    }

    /// Returns the horizons' weights, each moved by the logarithm of some evidence, as shares of
    /// one.
    fn trust(&self, evidence: impl Fn(usize) -> f64) -> [f64; HORIZONS.len()] {
        let best = (0..HORIZONS.len()).map(&evidence).fold(f64::MIN, f64::max);
        let parts = std::array::from_fn(|at| {
            self.weights[at].max(LEAST_WEIGHT) * (evidence(at) - best).exp()
        });
        let total: f64 = parts.iter().sum();
        parts.map(|part| part / total)
    }

    fn estimates(&self, title: &History) -> [Estimate; HORIZONS.len()] {
        let plays_since = |play: u64| self.plays.saturating_sub(play) as f64;
        let age = (plays_since(title.first_seen) + ASSUMED_AGE).min(self.plays as f64).max(1.0);
        let idle = plays_since(title.counted_at);
        std::array::from_fn(|at| {
            let horizon = HORIZONS[at];
            let counted = f64::from(title.recent[at]);
            let count = counted * (-idle / horizon).exp();
            // This is the fading count of all titles' plays during this title's life.
            let all = horizon * -(-age / horizon).exp_m1();
            Estimate { count, chance: count / all, overdue: (counted - count) * horizon / all }
        })
    }
}

impl Default for History {
    fn default() -> Self {
        Self {
            last_used: 0,
            plays: 0,
            recent: [0.0; HORIZONS.len()],
            counted_at: 0,
            first_seen: 0,
            fits: [0.0; HORIZONS.len()],
            ended: 0,
            seen: [0; SLICES],
        }
    }
}

impl Default for OverallHistory {
    fn default() -> Self {
        Self {
            plays: 0,
            weights: [1.0 / HORIZONS.len() as f64; HORIZONS.len()],
            seen: [1.0; SLICES],
            ended: 0,
            last_play: 0.0,
            interval: 60.0,
        }
    }
}
