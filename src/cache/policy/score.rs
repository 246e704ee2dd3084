//! The policies themselves, each of which gives every slice a score.

use serde::{Deserialize, Serialize};

use super::{Entry, OverallHistory, SLICES, Slices, contains, each_slice, slices};
use crate::config::{Layering, Policy};

/// How much a slice is worth keeping. The lowest score is evicted first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Score {
    class: Class,
    /// The bits of a float that is not negative, which sort as the floats do.
    weight: u64,
    last_used: u64,
}

/// The part of a score that outranks any weight.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
enum Class {
    /// A sibling stores the title.
    Surplus,
    /// Under "layer in" a title earns one layer with each play, and has yet to earn this one.
    Unearned,
    Ordinary,
    /// A policy with no admission control makes room for whatever is being played.
    Playing,
    /// The prefix policy protects the start of every title.
    Prefix,
    /// A viewer is counting on the slice.
    Claimed,
    /// The operator has pinned the slice.
    Pinned,
}

impl Score {
    /// Says whether a viewer or the operator may need something in the slice.
    pub fn is_protected(&self) -> bool {
        self.class >= Class::Claimed
    }
}

/// Scores the slices of one title under one policy.
pub(super) struct Scorer<'a> {
    policy: Policy,
    layering: Layering,
    overall: &'a OverallHistory,
    title: &'a Entry,
    viewers: Slices,
    prefix: Slices,
    weight: f64,
}

impl<'a> Scorer<'a> {
    pub fn new(
        policy: Policy,
        layering: Layering,
        overall: &'a OverallHistory,
        title: &'a Entry,
        now: u64,
    ) -> Self {
        let plays = f64::from(title.history.plays);
        let age = now.saturating_sub(title.history.last_used) as f64 + 1.0;
        let weight = match policy {
            Policy::Default => overall.rate(&title.history),
            // The last use alone decides, unless there is a weight to share between layers.
            Policy::Lru | Policy::Prefix(_) if layering == Layering::Oioo => 1.0,
            Policy::Lru | Policy::Prefix(_) => age.recip(),
            Policy::Lfu | Policy::LfuAdmission => plays,
            Policy::Size => title.size.recip(),
            Policy::Hybrid([f, s, r]) => plays.max(1.0).powf(f) * title.size.powf(s) * age.powf(r),
            Policy::Segment => plays / f64::from(title.history.ended.max(1)),
        };
        let prefix = match policy {
            Policy::Prefix(time) => {
                !slices((time.as_secs_f64() / title.slice_seconds).ceil() as usize, SLICES)
            }
            _ => 0,
        };
        let viewers = title.audience.as_ref().map_or(0, |audience| audience.at.occupied);
        Self { policy, layering, overall, title, viewers, prefix, weight }
    }

    /// Returns the lowest-scoring slice `among` these, or the last one if several score the same.
    pub fn lowest(&self, among: Slices, layer: usize) -> Option<(Score, usize)> {
        let claimed = self.title.audience.as_ref().map_or(0, |audience| audience.claims.occupied);
        let pinned = self.title.pinned;
        // Each kind of protected slice is considered only if nothing less protected is left.
        let spared = [self.prefix | claimed | pinned, claimed | pinned, pinned, 0];
        let among = spared.iter().map(|spared| among & !spared).find(|&rest| rest != 0)?;
        let slice = match self.policy {
            _ if self.title.is_surplus => among.trailing_zeros() as usize,
            Policy::Default | Policy::Segment => {
                let weighed = each_slice(among).map(|slice| (self.weigh(slice), slice));
                weighed.reduce(|least, next| if next.0 <= least.0 { next } else { least })?.1
            }
            _ => among.ilog2() as usize,
        };
        let mut score = self.unclaimed(slice, layer);
        if contains(claimed, slice) {
            score.class = score.class.max(Class::Claimed);
        }
        Some((score, slice))
    }

    /// Scores a slice as if no viewer claimed it.
    pub fn unclaimed(&self, slice: usize, layer: usize) -> Score {
        let history = &self.title.history;
        let controls_admission =
            matches!(self.policy, Policy::Default | Policy::Segment | Policy::LfuAdmission);
        let class = if contains(self.title.pinned, slice) {
            Class::Pinned
        } else if self.title.is_surplus {
            Class::Surplus
        } else if contains(self.prefix, slice) {
            Class::Prefix
        } else if self.layering == Layering::Lilo && layer >= history.plays.max(1) as usize {
            Class::Unearned
        } else if self.viewers != 0 && !controls_admission {
            Class::Playing
        } else {
            Class::Ordinary
        };
        let weight = self.weigh(slice) / (layer + 1) as f64;
        Score { class, weight: weight.to_bits(), last_used: history.last_used }
    }

    fn weigh(&self, slice: usize) -> f64 {
        match self.policy {
            _ if self.title.is_surplus => self.recency_of_fetch(slice),
            Policy::Default => self.hits_a_second(slice),
            Policy::Segment => self.weight * f64::from(self.title.history.seen[slice]),
            _ => self.weight,
        }
    }

    /// Weighs a slice of a surplus title by how near a viewer is past it. What a viewer has only
    /// just fetched may not have reached the title's home yet.
    fn recency_of_fetch(&self, slice: usize) -> f64 {
        let ahead = ((self.viewers >> slice).trailing_zeros() as usize).min(SLICES - slice);
        (1.0 + ahead as f64 * self.title.slice_seconds).recip()
    }

    /// Estimates how often a slice will be hit. A stored byte saves its own fetch at each hit, so
    /// its value is how soon the next hit will come.
    fn hits_a_second(&self, slice: usize) -> f64 {
        let reach = |slice| f64::from(self.overall.reach(&self.title.history, slice));
        let reach_here = reach(slice);
        let slice_seconds = self.title.slice_seconds;
        // A viewer who has yet to come must also play this far.
        let rate = self.weight * reach_here;
        let from_newcomers = rate / (1.0 + rate * slice_seconds * slice as f64);

        let viewers_behind = self.viewers & ((1 << slice) - 1);
        if viewers_behind == 0 {
            return from_newcomers;
        }
        let nearest = viewers_behind.ilog2() as usize;
        let chance_to_arrive = (reach_here / reach(nearest)).min(1.0);
        from_newcomers + chance_to_arrive / (slice_seconds * (slice - nearest) as f64)
    }
}
