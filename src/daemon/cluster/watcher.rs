//! Reading from etcd: who the siblings are, what they have, and what they have purged.

use std::convert::Infallible;

use super::local::{LocalBox, SharedReplicator};
use super::session::{Failure, Session};
use crate::cache::Scope;
use crate::cluster::{Entry, Name};
use crate::net::etcd::Change;

pub struct Watcher<'a> {
    pub session: &'a Session,
    pub local: &'a LocalBox,
    pub replicator: &'a SharedReplicator,
}

impl Watcher<'_> {
    /// Reads the whole list, and carries out its purges. Returns etcd's revision of it.
    pub async fn list(&self) -> Result<u64, Failure> {
        let Session { etcd, tombstones, .. } = self.session;
        // The first box of a cluster creates the epoch. For any other, this changes nothing.
        let epoch = self.session.put_lasting(&Entry::Epoch(fastrand::u64(1..)));
        etcd.write(vec![Change { revision: Some(0), ..epoch }]).await?;
        let revision = etcd.list(|change| self.apply(change)).await?;
        if tombstones.borrow().epoch == 0 {
            return Err(Failure::OtherSecret);
        }
        self.session.revision.set(revision);
        self.purge(revision);
        Ok(revision)
    }

    /// Follows the changes to the list after `revision`, until that fails.
    pub async fn follow(&self, revision: u64) -> Result<Infallible, Failure> {
        let Session { etcd, own, tombstones, .. } = self.session;
        let epoch = tombstones.borrow().epoch;
        let mut watch = etcd.watch(revision).await?;
        loop {
            let mut last_purge = None;
            for change in watch.next().await? {
                self.session.revision.set(change.revision.unwrap_or_default());
                match Name::parse(&change.name) {
                    // We know our own entries better than etcd does. Only the first listing tells
                    // us something of them: what an earlier session has left.
                    Some(Name::Member(address) | Name::Replica(_, address)) if address == *own => {
                        continue;
                    }
                    Some(Name::Purge(_) | Name::Forgotten) => last_purge = change.revision,
                    _ => {}
                }
                self.apply(change);
            }
            if tombstones.borrow().epoch != epoch {
                return Err(Failure::NewEpoch);
            }
            if let Some(revision) = last_purge {
                self.purge(revision);
            }
        }
    }

    /// Takes in one change. An entry that no box of ours has signed counts as deleted.
    fn apply(&self, Change { name, value, lease, revision }: Change) {
        let session = self.session;
        let Some(name) = Name::parse(&name) else { return };
        let entry = value.and_then(|value| Entry::decode(&session.secret, name, &value));
        let mut tombstones = session.tombstones.borrow_mut();
        self.local.engine.with(|engine| match entry {
            Some(Entry::Member(address, member)) => {
                engine.directory.set_member(address, Some(member));
            }
            Some(Entry::Replica(key, address, replica)) => {
                engine.directory.set_replica(key, address, Some(replica));
                // An entry under an earlier lease would go with that lease, so it is written again.
                if address == session.own && lease != session.lease {
                    self.replicator.borrow_mut().unpublished.insert(key);
                }
            }
            Some(Entry::Purge(scope, tombstone)) => {
                tombstones.set(scope, revision.map(|revision| (revision, tombstone)));
            }
            Some(Entry::Epoch(epoch)) => tombstones.epoch = epoch,
            Some(Entry::Forgotten(number)) => tombstones.forgotten = number,
            None => match name {
                Name::Member(address) => engine.directory.set_member(address, None),
                Name::Replica(key, address) => engine.directory.set_replica(key, address, None),
                Name::Purge(scope) => tombstones.set(scope, None),
                Name::Epoch => tombstones.epoch = 0,
                Name::Forgotten => {}
            },
        });
    }

    /// Carries out the purges up to `revision` that this box has not made itself.
    fn purge(&self, revision: u64) {
        let Session { own_mark, tombstones, .. } = self.session;
        let purged = self
            .local
            .engine
            .with(|engine| tombstones.borrow().apply(&mut engine.cache, *own_mark, revision));
        for &scope in &purged {
            self.local.preloads.cancel_all(scope);
        }
        if purged.contains(&Scope::All) {
            log::info!("purged everything, as a sibling has");
        } else if !purged.is_empty() {
            log::info!("purged what siblings have titles={}", purged.len());
        }
    }
}
