//! Dropping titles, and in a cluster, keeping track of who has yet to hear of it.

use std::collections::BTreeSet;

use super::disk::Job;
use super::{Cache, Freshness, TitleId, TitleKey};

/// With more than this untold, a change of content is kept to ourselves,
const MAX_UNTOLD_CHANGES: usize = 2_048;
/// and with more than this, the others are told to purge everything.
const MAX_UNTOLD: usize = 16_384;

/// What a purge is of.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Scope {
    All,
    Title(TitleKey),
}

/// How far this cache is in step with its cluster's purges. It is kept with the titles.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Purges {
    /// Names the cluster's list, whose numbers start again if it is lost.
    pub epoch: u64,
    /// The number of the last one that has been carried out here.
    pub applied: u64,
    /// Made here, and not yet in the list.
    pub untold: BTreeSet<Scope>,
}

#[derive(Debug, Default)]
pub(super) struct Books {
    purges: Purges,
    has_siblings: bool,
    count: u64,
}

impl Books {
    pub fn restore(&mut self, Purges { epoch, applied, untold }: Purges) {
        (self.purges.epoch, self.purges.applied) = (epoch, applied);
        self.purges.untold.extend(untold);
    }
}

impl Cache {
    /// From now on, a title whose content turns out to have changed is [untold](Purges::untold).
    pub fn expect_siblings(&mut self) {
        self.books.has_siblings = true;
    }

    pub fn purges(&self) -> &Purges {
        &self.books.purges
    }

    /// Changes with each purge, so that what was on its way here before can be turned away.
    pub fn purge_count(&self) -> u64 {
        self.books.count
    }

    /// Whether siblings may still have what has been purged here.
    pub fn is_untold(&self, key: TitleKey) -> bool {
        [Scope::All, Scope::Title(key)].iter().any(|it| self.books.purges.untold.contains(it))
    }

    /// The change reaches the disk after the purges before it, so a crash skips none.
    pub fn change_purges(&mut self, change: impl FnOnce(&mut Purges)) {
        let purges = &mut self.books.purges;
        change(purges);
        if purges.untold.len() > MAX_UNTOLD {
            purges.untold = [Scope::All].into();
        }
        if self.disk.limit > 0 {
            self.disk.jobs.retain(|job| !matches!(job, Job::WritePurges(_)));
            self.disk.jobs.push_back(Job::WritePurges(purges.clone()));
        }
    }

    /// The title's content is not its origin's.
    pub fn retire(&mut self, id: TitleId) {
        let (title, books) = (self.title(id), &self.books);
        let is_news = matches!(title.freshness, Freshness::Checked(_))
            && title.segment_count() > 0
            && books.has_siblings
            && books.purges.untold.len() < MAX_UNTOLD_CHANGES;
        let scope = Scope::Title(title.identity.key);
        self.books.count += u64::from(is_news);
        self.withdraw(id);
        if is_news {
            self.change_purges(|purges| _ = purges.untold.insert(scope));
        }
    }

    /// Drops the present generation, if there is one, once its viewers have left.
    pub fn purge(&mut self, scope: Scope) {
        let ids: Vec<_> = match scope {
            Scope::All => self.current.values().copied().collect(),
            Scope::Title(key) => self.id_of(&key).into_iter().collect(),
        };
        self.books.count += 1;
        ids.into_iter().for_each(|id| self.withdraw(id));
    }

    /// Hides the title from new viewers, and drops it once the present ones have left.
    pub fn withdraw(&mut self, id: TitleId) {
        let title = &mut self.titles[id.0];
        if title.freshness != Freshness::Retired {
            title.freshness = Freshness::Retired;
            self.current.remove(&title.identity.key);
            self.save_title(id);
            self.collect(id);
        }
    }
}
