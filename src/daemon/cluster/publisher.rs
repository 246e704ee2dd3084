//! Writing to etcd: what this box has, how busy it is, and what it has purged.

use std::convert::Infallible;
use std::time::{Duration, Instant};

use tokio::task::spawn_local;
use tokio::time::timeout;

use super::membership::{Failure, Session};
use crate::cluster::{Entry, Member, Name};
use crate::net::etcd::{Change, Lease, MAX_CHANGES};

const TICK: Duration = Duration::from_millis(500);
const RETELL_LOAD_AFTER: Duration = Duration::from_secs(10);

impl Session<'_> {
    pub async fn publish(&self) -> Result<Infallible, Failure> {
        let (cluster, mut told) = (self.cluster, None::<(Member, Instant)>);
        loop {
            let (now, member) = (Instant::now(), self.describe_self());
            if told.is_none_or(|(old, at)| old != member && now >= at + RETELL_LOAD_AFTER) {
                cluster
                    .local
                    .engine
                    .with(|engine| engine.directory.set_member(self.own, Some(member)));
                self.write(vec![self.put(&Entry::Member(self.own, member), self.lease)]).await?;
                told = Some((member, now));
            }
            self.publish_purges().await?;
            let pulls = cluster.local.engine.with(|engine| {
                let times = (now, engine.calendar.unix_at(now));
                cluster.client.retain(|address| engine.directory.sibling(address).is_some());
                cluster.keeper.borrow_mut().poll(&mut engine.cache, &mut engine.directory, times)
            });
            pulls.into_iter().for_each(|pull| _ = spawn_local(cluster.clone().pull(pull)));
            self.publish_stocks().await?;
            let _ = timeout(TICK, cluster.news.notified()).await;
        }
    }

    pub fn describe_self(&self) -> Member {
        let local = &self.cluster.local;
        let mut serve = local.config.get().serve.map(|serve| serve.listen);
        serve
            .iter_mut()
            .filter(|it| it.ip().is_unspecified())
            .for_each(|it| it.set_ip(self.own.ip()));
        let viewers = local.registry.count() as u32;
        let limits = local.engine.with(|engine| engine.cache.limits());
        Member { capacity: if limits.disk > 0 { limits.disk } else { limits.ram }, viewers, serve }
    }

    pub fn put(&self, entry: &Entry, lease: Lease) -> Change {
        let value = Some(entry.encode(&self.cluster.secret).into());
        Change { name: entry.name().to_string(), value, lease, revision: None }
    }

    async fn publish_stocks(&self) -> Result<(), Failure> {
        loop {
            let changes: Vec<_> = self.cluster.local.engine.with(|engine| {
                let untold = &mut self.cluster.keeper.borrow_mut().untold;
                let change = |key| match engine.directory.stock(&key, self.own) {
                    Some(stock) => {
                        self.put(&Entry::Stock(key, self.own, stock.clone()), self.lease)
                    }
                    None => delete(Name::Stock(key, self.own), None),
                };
                std::iter::from_fn(|| untold.pop_first()).take(MAX_CHANGES).map(change).collect()
            });
            if changes.is_empty() {
                return Ok(());
            }
            self.write(changes).await?;
        }
    }

    /// A purge stays untold until the watch has shown it to be in the list.
    async fn publish_purges(&self) -> Result<(), Failure> {
        let tombstone =
            |&scope| self.put(&Entry::Purge(scope, self.cluster.own_mark), Lease::default());
        let untold = self.cluster.local.engine.with(|engine| engine.cache.purges().untold.clone());
        for batch in Vec::from_iter(untold.iter()).chunks(MAX_CHANGES) {
            self.write(batch.iter().copied().map(tombstone).collect()).await?;
        }
        // Any box may trim the list. Of two that try at once, one changes nothing.
        let excess = self.tombstones.borrow().excess();
        if let Some(&(last, _)) = excess.last() {
            let deletes =
                excess.iter().map(|&(number, scope)| delete(Name::Purge(scope), Some(number)));
            self.write(
                deletes.chain([self.put(&Entry::Forgotten(last), Lease::default())]).collect(),
            )
            .await?;
        }
        Ok(())
    }

    async fn write(&self, changes: Vec<Change>) -> Result<(), Failure> {
        self.cluster.local.engine.metrics().etcd_writes.inc_by(changes.len() as u64);
        Ok(self.etcd.write(changes).await?)
    }
}

fn delete(name: Name, revision: Option<u64>) -> Change {
    Change { name: name.to_string(), value: None, lease: Lease::default(), revision }
}
