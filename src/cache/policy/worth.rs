//! The policies themselves.

use super::{Capabilities, Entry, SLICES, Slices, each, slices};
use crate::config::{Layering, Policy};

/// The least goes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Worth {
    class: Class,
    /// The bits of a number that is not negative, which are in the same order.
    weight: u64,
    last_used: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Class {
    /// It is a sibling's to keep.
    Surplus,
    /// Layer in: a title earns one layer with each play.
    Unearned,
    Ordinary,
    /// A policy with no admission control makes room for whatever is being played.
    Playing,
    Prefix,
    Claimed,
    Kept,
}

impl Worth {
    /// Whether a viewer or the operator may need something in the slice.
    pub fn is_spoken_for(&self) -> bool {
        self.class >= Class::Claimed
    }
}

/// One policy's view of one title.
pub(super) struct Judge<'a> {
    policy: Policy,
    layering: Layering,
    capabilities: &'a Capabilities,
    title: &'a Entry,
    viewers: Slices,
    prefix: Slices,
    weight: f64,
}

impl<'a> Judge<'a> {
    pub fn new(
        (policy, layering): (Policy, Layering),
        capabilities: &'a Capabilities,
        title: &'a Entry,
        now: u64,
    ) -> Self {
        let (plays, last_used) = (f64::from(title.history.plays), title.history.last_used);
        let age = now.saturating_sub(last_used) as f64 + 1.0;
        let weight = match policy {
            Policy::Default => capabilities.rate(&title.history),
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
                !slices((time.as_secs_f64() / title.length).ceil() as usize, SLICES)
            }
            _ => 0,
        };
        let viewers = title.audience.as_ref().map_or(0, |audience| audience.at.any);
        Self { policy, layering, capabilities, title, viewers, prefix, weight }
    }

    /// Of equals, the last.
    pub fn least(&self, among: Slices, layer: usize) -> Option<(Worth, usize)> {
        let claimed = self.title.audience.as_ref().map_or(0, |audience| audience.claims.any);
        let kept = self.title.kept;
        let spared = [self.prefix | claimed | kept, claimed | kept, kept, 0];
        let among = spared.iter().map(|spared| among & !spared).find(|&rest| rest != 0)?;
        let slice = match self.policy {
            _ if self.title.is_surplus => among.trailing_zeros() as usize,
            Policy::Default | Policy::Segment => {
                let weighed = each(among).map(|slice| (self.weigh(slice), slice));
                weighed.reduce(|least, next| if next.0 <= least.0 { next } else { least })?.1
            }
            _ => among.ilog2() as usize,
        };
        let mut worth = self.unclaimed(slice, layer);
        if claimed >> slice & 1 != 0 {
            worth.class = worth.class.max(Class::Claimed);
        }
        Some((worth, slice))
    }

    pub fn unclaimed(&self, slice: usize, layer: usize) -> Worth {
        let history = &self.title.history;
        let is_choosy =
            matches!(self.policy, Policy::Default | Policy::Segment | Policy::LfuAdmission);
        let class = match () {
            () if self.title.kept >> slice & 1 != 0 => Class::Kept,
            () if self.title.is_surplus => Class::Surplus,
            () if self.prefix >> slice & 1 != 0 => Class::Prefix,
            () if self.layering == Layering::Lilo && layer >= history.plays.max(1) as usize => {
                Class::Unearned
            }
            () if self.viewers != 0 && !is_choosy => Class::Playing,
            () => Class::Ordinary,
        };
        let weight = self.weigh(slice) / (layer + 1) as f64;
        Worth { class, weight: weight.to_bits(), last_used: history.last_used }
    }

    fn weigh(&self, slice: usize) -> f64 {
        match self.policy {
            _ if self.title.is_surplus => self.youth(slice),
            Policy::Default => self.hits_a_second(slice),
            Policy::Segment => self.weight * f64::from(self.title.history.seen[slice]),
            _ => self.weight,
        }
    }

    /// What a viewer has only just fetched may not have reached the title's home yet.
    fn youth(&self, slice: usize) -> f64 {
        let ahead = ((self.viewers >> slice).trailing_zeros() as usize).min(SLICES - slice);
        (1.0 + ahead as f64 * self.title.length).recip()
    }

    /// A byte that is kept saves itself at each hit, so its worth is how soon that will be.
    fn hits_a_second(&self, slice: usize) -> f64 {
        let reach = |slice| f64::from(self.capabilities.reach(&self.title.history, slice));
        let (here, length) = (reach(slice), self.title.length);
        // A viewer who has yet to come must also play this far.
        let rate = self.weight * here;
        let newcomers = rate / (1.0 + rate * length * slice as f64);
        let behind = self.viewers & ((1 << slice) - 1);
        let nearest = behind.checked_ilog2().map(|at| at as usize);
        newcomers
            + nearest.map_or(0.0, |at| (here / reach(at)).min(1.0) / (length * (slice - at) as f64))
    }
}
