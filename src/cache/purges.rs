//! Records which of a cluster's purges have been carried out here, and which of this box's own the
//! cluster has yet to hear of.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::{Title, TitleKey};

/// With this many purges unpublished, a change of content is no longer reported to the siblings.
const MAX_UNPUBLISHED_CHANGES: usize = 2_048;
/// With more than this many unpublished, the siblings are told to purge everything instead.
const MAX_UNPUBLISHED: usize = 16_384;

/// What a purge applies to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Scope {
    All,
    Title(TitleKey),
}

/// How far this cache is in step with its cluster's purges. It is stored beside the titles.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Purges {
    /// Names the cluster's list of purges, whose numbers start again if it is lost.
    pub epoch: u64,
    /// The number of the last purge that has been carried out here.
    pub applied: u64,
    /// The purges that were made here and are not yet in the cluster's list.
    pub unpublished: BTreeSet<Scope>,
}

/// The cache's record of purges, within its limits.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct PurgeLog {
    state: Purges,
    has_siblings: bool,
    count: u64,
}

impl PurgeLog {
    pub fn state(&self) -> &Purges {
        &self.state
    }

    /// Returns a number that changes with each purge, so that what was already on its way here from
    /// a sibling can be turned away.
    pub fn count(&self) -> u64 {
        self.count
    }

    /// Says whether siblings may still have a title that has been purged here.
    pub fn is_unpublished(&self, key: TitleKey) -> bool {
        self.state.unpublished.contains(&Scope::All)
            || self.state.unpublished.contains(&Scope::Title(key))
    }

    pub(super) fn expect_siblings(&mut self) {
        self.has_siblings = true;
    }

    pub(super) fn count_purge(&mut self) {
        self.count += 1;
    }

    /// Takes up what an earlier run had saved.
    pub(super) fn restore(&mut self, saved: Purges) {
        self.state.epoch = saved.epoch;
        self.state.applied = saved.applied;
        self.state.unpublished.extend(saved.unpublished);
    }

    pub(super) fn update(&mut self, change: impl FnOnce(&mut Purges)) {
        change(&mut self.state);
        if self.state.unpublished.len() > MAX_UNPUBLISHED {
            self.state.unpublished = [Scope::All].into();
        }
    }

    /// Lists a title whose content has changed at its origin, if siblings may have copied it.
    /// Returns whether it was listed.
    pub(super) fn note_changed(&mut self, title: &Title) -> bool {
        let may_be_copied = self.has_siblings && title.is_checked() && title.segment_count() > 0;
        if !may_be_copied || self.state.unpublished.len() >= MAX_UNPUBLISHED_CHANGES {
            return false;
        }
        self.count_purge();
        self.state.unpublished.insert(Scope::Title(title.identity.key));
        true
    }
}
