//! Writing to etcd: what this box has, how busy it is, and what it has purged.

use std::convert::Infallible;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::timeout;

use super::fetch::Copies;
use super::local::{LocalBox, SharedReplicator};
use super::session::{Failure, Session};
use crate::clock::Instant;
use crate::cluster::{Entry, Member, Name, Tombstone};
use crate::net::etcd::{Change, Lease, MAX_CHANGES};
use crate::upstream::peer::http::Client;

/// The folder in etcd that has the list of purges.
const PURGES: &str = "purges/";
const TICK: Duration = Duration::from_millis(500);
/// A change in the box's load is published no more often than this.
const LOAD_INTERVAL: Duration = Duration::from_secs(10);

pub struct Publisher<'a> {
    pub session: &'a Session,
    pub local: &'a LocalBox,
    pub replicator: &'a SharedReplicator,
    pub client: &'a Client,
    pub copies: &'a Copies,
}

impl Publisher<'_> {
    /// Publishes at every tick, and at once when there is `news`, until that fails.
    pub async fn run(&self, news: &Notify) -> Result<Infallible, Failure> {
        let mut published: Option<(Member, Instant)> = None;
        loop {
            let now = Instant::now();
            let member = self.local.describe(self.session.own);
            if published.is_none_or(|(old, at)| old != member && now >= at + LOAD_INTERVAL) {
                self.publish_member(member).await?;
                published = Some((member, now));
            }
            self.publish_purges().await?;
            self.poll_replicator(now);
            self.publish_replicas().await?;
            let _ = timeout(TICK, news.notified()).await;
        }
    }

    async fn publish_member(&self, member: Member) -> Result<(), Failure> {
        let own = self.session.own;
        self.local.engine.with(|engine| engine.directory.set_member(own, Some(member)));
        self.write(vec![self.session.put_leased(&Entry::Member(own, member))]).await
    }

    /// Writes the purges that are unpublished. Each stays so until the watch has shown it in the
    /// list.
    async fn publish_purges(&self) -> Result<(), Failure> {
        let session = self.session;
        let unpublished = Vec::from_iter(
            self.local.engine.borrow().cache.purge_log().state().unpublished.clone(),
        );
        let mut after = session.revision.get();
        for batch in unpublished.chunks(MAX_CHANGES) {
            let tombstone = Tombstone { by: session.own_mark, after: Some(after) };
            let put = |&scope| session.put_lasting(&Entry::Purge(scope, tombstone));
            let changes = batch.iter().map(put).collect();
            // If another purge has come first, this one is tried again once the watch has shown that.
            let written = session.etcd.write_if_unchanged(PURGES, after, changes).await?;
            let Some(revision) = written else { return Ok(()) };
            self.local.engine.metrics().etcd_writes.inc_by(batch.len() as u64);
            after = revision;
        }

        // Any box may trim the list. Of two that try at once, one changes nothing.
        let excess = session.tombstones.borrow().excess();
        let Some(&(last, _)) = excess.last() else { return Ok(()) };
        let mut changes = Vec::new();
        for (revision, scope) in excess {
            changes.push(Change { revision: Some(revision), ..delete(Name::Purge(scope)) });
        }
        changes.push(session.put_lasting(&Entry::Forgotten(last)));
        self.write(changes).await
    }

    /// Has the replicator look at what has changed, and starts the copies that it wants.
    fn poll_replicator(&self, now: Instant) {
        let pulls = self.local.engine.with(|engine| {
            self.client.retain(|address| engine.directory.sibling(address).is_some());
            let times = (now, engine.calendar.unix_at(now));
            self.replicator.borrow_mut().poll(&mut engine.cache, &mut engine.directory, times)
        });
        for pull in pulls {
            log::debug!("copying a title from sibling {}, to keep it here", pull.from);
            // The receiver lasts as long as the daemon does.
            let _ = self.copies.send(pull);
        }
    }

    async fn publish_replicas(&self) -> Result<(), Failure> {
        loop {
            let changes = self.take_replica_changes();
            if changes.is_empty() {
                return Ok(());
            }
            self.write(changes).await?;
        }
    }

    /// Takes as many of the unpublished replicas as one write can hold.
    fn take_replica_changes(&self) -> Vec<Change> {
        let own = self.session.own;
        let engine = self.local.engine.borrow();
        let mut replicator = self.replicator.borrow_mut();
        let mut changes = Vec::new();
        while changes.len() < MAX_CHANGES
            && let Some(key) = replicator.unpublished.pop_first()
        {
            changes.push(match engine.directory.replica(&key, own) {
                Some(replica) => {
                    self.session.put_leased(&Entry::Replica(key, own, replica.clone()))
                }
                None => delete(Name::Replica(key, own)),
            });
        }
        changes
    }

    async fn write(&self, changes: Vec<Change>) -> Result<(), Failure> {
        self.local.engine.metrics().etcd_writes.inc_by(changes.len() as u64);
        Ok(self.session.etcd.write(changes).await?)
    }
}

fn delete(name: Name) -> Change {
    Change { name: name.to_string(), value: None, lease: Lease::default(), revision: None }
}
