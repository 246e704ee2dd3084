//! The cluster's list of purges, which is how one reaches a box that was away.
//!
//! Each has a number, and each cache knows the last that it has carried out. The list is cut short
//! at its old end, and a box that has been away for longer than it reaches back purges everything.

use std::collections::HashMap;

use super::Tombstone;
use crate::cache::{Cache, Purges, Scope};

const MAX_LISTED: usize = 4_096;
const TRIMMED_AT_ONCE: usize = 64;

#[derive(Debug, Default)]
pub struct Tombstones {
    listed: HashMap<Scope, (u64, Tombstone)>,
    pub epoch: u64,
    pub forgotten: u64,
}

impl Tombstones {
    pub fn set(&mut self, scope: Scope, tombstone: Option<(u64, Tombstone)>) {
        match tombstone {
            Some(tombstone) => self.listed.insert(scope, tombstone),
            None => self.listed.remove(&scope),
        };
    }

    /// Carries out those that are new to the cache, but for our `own`, and returns them. etcd is at
    /// `revision`.
    pub fn apply(&self, cache: &mut Cache, own: Tombstone, revision: u64) -> Vec<Scope> {
        let Purges { epoch, applied, .. } = *cache.purges();
        // etcd may have been wiped, or restored from a backup.
        let done = if epoch == self.epoch && applied <= revision { applied } else { 0 };
        let new = self.listed.iter().filter(|(_, (number, _))| *number > done);
        let last =
            new.clone().map(|(_, (number, _))| *number).fold(done.max(self.forgotten), u64::max);
        let scopes = |is_ours| {
            let chosen = new.clone().filter(move |(_, (_, by))| (*by == own) == is_ours);
            chosen.map(|(&scope, _)| scope)
        };
        let due: Vec<_> =
            scopes(false).chain((self.forgotten > done).then_some(Scope::All)).collect();
        due.iter().for_each(|&scope| cache.purge(scope));
        if (epoch, applied) != (self.epoch, last) {
            cache.change_purges(|purges| {
                (purges.epoch, purges.applied) = (self.epoch, last);
                scopes(true).for_each(|scope| _ = purges.untold.remove(&scope));
            });
        }
        due
    }

    /// The oldest, with their numbers and in order, if the list is too long.
    pub fn excess(&self) -> Vec<(u64, Scope)> {
        let all = self.listed.iter().filter(|_| self.listed.len() > MAX_LISTED);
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

    const OURS: Tombstone = Tombstone { by: 1 };
    const THEIRS: Tombstone = Tombstone { by: 2 };

    fn title(number: u64) -> Scope {
        Scope::Title(TitleKey::new(([192, 0, 2, 1], 554).into(), &number.to_string()))
    }

    #[test]
    fn each_purge_is_carried_out_once_unless_etcd_has_lost_its_place() {
        let (mut cache, mut list) = (Cache::new(Tiers { ram: 0, disk: 0 }), Tombstones::default());
        cache.change_purges(|purges| purges.untold = [title(2), title(3)].into());
        list.set(title(1), Some((10, THEIRS)));
        list.set(title(2), Some((11, OURS)));
        assert_eq!(list.apply(&mut cache, OURS, 11), [title(1)]);
        assert_eq!(cache.purges().untold, [title(3)].into());
        assert_eq!(list.apply(&mut cache, OURS, 12), []);

        list.set(title(2), None);
        assert_eq!(list.apply(&mut cache, OURS, 10), [title(1)]);
        list.epoch = 5;
        assert_eq!(list.apply(&mut cache, OURS, 99), [title(1)]);
    }

    #[test]
    fn a_box_that_has_missed_what_is_forgotten_purges_everything() {
        let [mut present, mut away] = [(); 2].map(|()| Cache::new(Tiers { ram: 0, disk: 0 }));
        let mut list = Tombstones::default();
        (1..=MAX_LISTED as u64).for_each(|number| list.set(title(number), Some((number, THEIRS))));
        assert_eq!(list.excess(), []);
        list.set(title(0), Some((5_000, THEIRS)));
        list.apply(&mut present, OURS, 5_000);

        for (number, scope) in list.excess() {
            list.set(scope, None);
            list.forgotten = number;
        }
        assert_eq!(list.forgotten, TRIMMED_AT_ONCE as u64);
        assert_eq!(list.apply(&mut present, OURS, 5_001), []);
        assert!(list.apply(&mut away, OURS, 5_001).contains(&Scope::All));
    }
}
