//! What viewers have watched, and what that says of the next.
//!
//! Time is counted in plays, so that a quiet night changes nothing. Each title's plays are counted
//! over several horizons, and a horizon is trusted as far as it has foretold the plays that came:
//! those of all titles, and this one's. So a classic is judged by months and a new release by
//! hours, with no setting.

use std::collections::{BTreeSet, HashMap};

use super::{SLICES, Slices, each};

/// In plays: a count fades to 1/e over each.
pub const HORIZONS: [f64; 5] = [20.0, 120.0, 720.0, 4_320.0, 25_920.0];
/// Besides those in the cache.
const MAX_REMEMBERED: usize = 8_192;
/// The weights, the pace and the usual way of watching follow about this many plays.
const LEARNING: f64 = 400.0;
const PACE_LEARNING: f64 = 30.0;
const LEAST_WEIGHT: f64 = 0.002;
/// No horizon is taken to have ruled a play out,
const LEAST_CHANCE: f64 = 1e-4;
/// nor ever to be beyond redemption.
const WORST_SCORE: f64 = -10.0;
/// What is left of a title's scores at each of its plays, and how far they are believed.
const SCORE_MEMORY: f64 = 0.9;
const SCORE_TRUST: f64 = 0.7;
/// A title may be new, so it is taken to have come out this many plays before its first.
const YOUTH: f64 = 300.0;
/// A title's own viewers outweigh the usual way of watching once there have been this many.
const PRIOR_PLAYS: f32 = 24.0;

/// Of one title.
#[derive(Clone, Debug, PartialEq)]
pub struct History {
    pub last_used: u64,
    pub plays: u32,
    /// For each horizon, as of the play `counted_at`.
    pub recent: [f32; HORIZONS.len()],
    pub counted_at: u64,
    pub first_seen: u64,
    /// How well each has foretold this title's plays, as a logarithm that is zero for the best.
    pub scores: [f32; HORIZONS.len()],
    /// Plays that have ended, and how many of them saw each slice. All are halved at 255.
    pub ended: u8,
    pub seen: [u8; SLICES],
}

/// Of all titles together.
#[derive(Clone, Debug, PartialEq)]
pub struct Capabilities {
    pub plays: u64,
    pub weights: [f64; HORIZONS.len()],
    /// The share of plays that see each slice, and how many have ended.
    pub seen: [f32; SLICES],
    pub ended: u64,
    /// In seconds: when the last play began, and the usual time between two.
    pub last_play: f64,
    pub interval: f64,
}

/// All that outlasts a title's eviction, and a restart.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Popularity {
    pub capabilities: Capabilities,
    titles: HashMap<u64, History>,
    by_last_use: BTreeSet<(u64, u64)>,
}

/// One title over one horizon.
#[derive(Clone, Copy)]
struct View {
    count: f64,
    /// That the next play is the title's.
    chance: f64,
    /// The plays that it should have had since its last.
    overdue: f64,
}

impl Popularity {
    pub fn titles(&self) -> impl ExactSizeIterator<Item = (&u64, &History)> {
        self.titles.iter()
    }

    /// Of two generations of a title, the one that was used later counts.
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
        // One at a time: after a restart, those of cached titles wait here to be taken.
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

impl Capabilities {
    pub(super) fn count_play(&mut self, title: &mut History, now: f64) {
        let views = self.views(title);
        match title.plays {
            0 => title.first_seen = self.plays,
            _ => self.learn(title, views),
        }
        if self.plays > 0 {
            // The clock may have been set, or the box switched off.
            let interval = (now - self.last_play).clamp(0.001, self.interval * 20.0);
            self.interval +=
                (interval - self.interval) / PACE_LEARNING.min(self.plays as f64 + 1.0);
        }
        (self.plays, self.last_play) = (self.plays + 1, now);
        title.recent = views.map(|view| view.count as f32 + 1.0);
        (title.plays, title.counted_at) = (title.plays.saturating_add(1), self.plays);
    }

    pub(super) fn count_seen(&mut self, title: &mut History, seen: Slices) {
        if seen == 0 {
            return;
        } else if title.ended == u8::MAX {
            (title.ended, title.seen) = (title.ended / 2, title.seen.map(|count| count / 2));
        }
        (title.ended, self.ended) = (title.ended + 1, self.ended + 1);
        each(seen).for_each(|slice| title.seen[slice] = title.seen[slice].saturating_add(1));
        let step = LEARNING.min(self.ended as f64 + 2.0).recip() as f32;
        for (slice, share) in self.seen.iter_mut().enumerate() {
            *share += ((seen >> slice & 1) as f32 - *share) * step;
        }
    }

    /// The plays a second that the title can expect.
    pub(super) fn rate(&self, title: &History) -> f64 {
        let views = self.views(title);
        let trust =
            self.trust(|at| SCORE_TRUST * (f64::from(title.scores[at]) - views[at].overdue));
        views.iter().zip(trust).map(|(view, trust)| view.chance * trust).sum::<f64>()
            / self.interval
    }

    /// The chance that a play of the title sees the slice.
    pub(super) fn reach(&self, title: &History, slice: usize) -> f32 {
        let seen = f32::from(title.seen[slice]) + PRIOR_PLAYS * self.seen[slice];
        (seen / (f32::from(title.ended) + PRIOR_PLAYS)).max(1e-4)
    }

    /// The title is played again, as each horizon had thought more or less likely.
    fn learn(&mut self, title: &mut History, views: [View; HORIZONS.len()]) {
        let fits = views.map(|view| (view.chance + LEAST_CHANCE).ln() - view.overdue);
        let trust = self.trust(|at| fits[at]);
        for (weight, trust) in self.weights.iter_mut().zip(trust) {
            *weight = LEAST_WEIGHT.max(*weight + (trust - *weight) / LEARNING);
        }
        let score = |at: usize| f64::from(title.scores[at]) * SCORE_MEMORY + fits[at];
        let best = (0..HORIZONS.len()).map(score).fold(f64::MIN, f64::max);
        title.scores = std::array::from_fn(|at| (score(at) - best).max(WORST_SCORE) as f32);
    }

    /// The weights, each moved by the logarithm of some evidence, as shares of one.
    fn trust(&self, evidence: impl Fn(usize) -> f64) -> [f64; HORIZONS.len()] {
        let best = (0..HORIZONS.len()).map(&evidence).fold(f64::MIN, f64::max);
        let parts = std::array::from_fn(|at| {
            self.weights[at].max(LEAST_WEIGHT) * (evidence(at) - best).exp()
        });
        let total: f64 = parts.iter().sum();
        parts.map(|part| part / total)
    }

    fn views(&self, title: &History) -> [View; HORIZONS.len()] {
        let since = |play: u64| self.plays.saturating_sub(play) as f64;
        let (plays, since) =
            ((since(title.first_seen) + YOUTH).min(since(0)).max(1.0), since(title.counted_at));
        std::array::from_fn(|at| {
            let (horizon, then) = (HORIZONS[at], f64::from(title.recent[at]));
            let (count, all) =
                (then * (-since / horizon).exp(), horizon * -(-plays / horizon).exp_m1());
            View { count, chance: count / all, overdue: (then - count) * horizon / all }
        })
    }
}

impl Default for History {
    fn default() -> Self {
        let ([recent, scores], seen) = ([[0.0; HORIZONS.len()]; 2], [0; SLICES]);
        Self {
            last_used: 0,
            plays: 0,
            recent,
            counted_at: 0,
            first_seen: 0,
            scores,
            ended: 0,
            seen,
        }
    }
}

impl Default for Capabilities {
    fn default() -> Self {
        let (weights, seen) = ([1.0 / HORIZONS.len() as f64; HORIZONS.len()], [1.0; SLICES]);
        Self { plays: 0, weights, seen, ended: 0, last_play: 0.0, interval: 60.0 }
    }
}
