//! The cluster's list of purges, which is how one reaches a box that was away.
//!
//! Each purge has a number, and each cache knows the last that it has carried out. The list is cut
//! short at its old end, and a box that has been away for longer than the list reaches back purges
//! everything.

use std::collections::HashMap;

use super::Tombstone;
use crate::cache::{Cache, Purges, Scope};

const MAX_LISTED: usize = 4_096;
const TRIMMED_AT_ONCE: usize = 64;

/// This box's copy of the cluster's list of purges.
#[derive(Debug, Default)]
pub struct Tombstones {
    /// The latest purge of each scope, with its number.
    listed: HashMap<Scope, (u64, Tombstone)>,
    /// Names the list. It changes when etcd has started afresh.
    pub epoch: u64,
    /// The number of the last purge that has been taken off the list.
    pub forgotten: u64,
}

impl Tombstones {
    pub fn set(&mut self, scope: Scope, tombstone: Option<(u64, Tombstone)>) {
        match tombstone {
            Some(tombstone) => self.listed.insert(scope, tombstone),
            None => self.listed.remove(&scope),
        };
    }

    /// Carries out the purges that are new to the cache, other than those by our `own` mark, and returns them.
    /// `revision` is etcd's present one.
    pub fn apply(&self, cache: &mut Cache, own: u64, revision: u64) -> Vec<Scope> {
        let Purges { epoch, applied, .. } = *cache.purge_log().state();
        // etcd may have been wiped, or restored from a backup.
        let done = if epoch == self.epoch && applied <= revision { applied } else { 0 };
        let mut last = done.max(self.forgotten);
        let mut ours = Vec::new();
        let mut due = Vec::new();
        for (&scope, &(number, tombstone)) in &self.listed {
            if number <= done {
                continue;
            }
            last = last.max(number);
            if tombstone.after.is_some_and(|after| after < done) {
                log::warn!("ignoring an old purge that has been written to etcd again");
            } else if tombstone.by == own {
                ours.push(scope);
            } else {
                due.push(scope);
            }
        }
        if self.forgotten > done {
            due.push(Scope::All);
        }
        for &scope in &due {
            cache.purge(scope);
        }
        if epoch != self.epoch || applied != last {
            cache.update_purges(|purges| {
                purges.epoch = self.epoch;
                purges.applied = last;
                for scope in &ours {
                    purges.unpublished.remove(scope);
                }
            });
        }
        due
    }

    /// Returns the oldest purges, with their numbers and in order, if the list is too long.
    pub fn excess(&self) -> Vec<(u64, Scope)> {
        if self.listed.len() <= MAX_LISTED {
            return Vec::new();
        }
        let all = self.listed.iter();
        let mut oldest: Vec<_> = all.map(|(&scope, &(number, _))| (number, scope)).collect();
        oldest.sort_unstable();
        oldest.truncate(TRIMMED_AT_ONCE);
        oldest
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cache::{Tiers, TitleKey};

    const OURS: Tombstone = Tombstone { by: 1, after: None };
    const THEIRS: Tombstone = Tombstone { by: 2, after: None };

    fn title(number: u64) -> Scope {
        Scope::Title(TitleKey::new(([192, 0, 2, 1], 554).into(), &number.to_string()))
    }

    #[test]
    fn each_purge_is_carried_out_once_unless_etcd_has_lost_its_place() {
        let mut cache = Cache::new(Tiers::default());
        let mut list = Tombstones::default();
        cache.update_purges(|purges| purges.unpublished = [title(2), title(3)].into());
        list.set(title(1), Some((10, THEIRS)));
        list.set(title(2), Some((11, OURS)));
        assert_eq!(list.apply(&mut cache, OURS.by, 11), [title(1)]);
        assert_eq!(cache.purge_log().state().unpublished, [title(3)].into());
        assert_eq!(list.apply(&mut cache, OURS.by, 12), []);

        list.set(title(2), None);
        assert_eq!(list.apply(&mut cache, OURS.by, 10), [title(1)]);
        list.epoch = 5;
        assert_eq!(list.apply(&mut cache, OURS.by, 99), [title(1)]);
    }

    #[test]
    fn a_purge_that_is_written_again_is_not_carried_out_again() {
        let mut cache = Cache::new(Tiers::default());
        let mut list = Tombstones::default();
        let first = Tombstone { after: Some(9), ..THEIRS };
        list.set(Scope::All, Some((10, first)));
        assert_eq!(list.apply(&mut cache, OURS.by, 10), [Scope::All]);

        list.set(Scope::All, Some((20, first)));
        assert_eq!(list.apply(&mut cache, OURS.by, 20), []);
        list.set(Scope::All, Some((21, Tombstone { after: Some(20), ..THEIRS })));
        assert_eq!(list.apply(&mut cache, OURS.by, 21), [Scope::All]);
    }

    #[test]
    fn a_box_that_has_missed_what_is_forgotten_purges_everything() {
        let mut present = Cache::new(Tiers::default());
        let mut away = Cache::new(Tiers::default());
        let mut list = Tombstones::default();
        for number in 1..=MAX_LISTED as u64 {
            list.set(title(number), Some((number, THEIRS)));
        }
        assert_eq!(list.excess(), []);
        list.set(title(0), Some((5_000, THEIRS)));
        list.apply(&mut present, OURS.by, 5_000);

        for (number, scope) in list.excess() {
            list.set(scope, None);
            list.forgotten = number;
        }
        assert_eq!(list.forgotten, TRIMMED_AT_ONCE as u64);
        assert_eq!(list.apply(&mut present, OURS.by, 5_001), []);
        assert!(list.apply(&mut away, OURS.by, 5_001).contains(&Scope::All));
    }
}
