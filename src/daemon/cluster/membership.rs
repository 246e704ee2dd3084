//! Staying in touch with etcd: the lease, and following the list.
//!
//! Any failure ends the session, be it a lost lease, a compaction or a dead member. The box then
//! serves alone until a new session has read the whole list again.

use std::cell::RefCell;
use std::convert::Infallible;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use hyper::Uri;
use tokio::time::sleep;

use super::Cluster;
use crate::cache::Scope;
use crate::cluster::{Entry, Name, Tombstones};
use crate::config::NoAddress;
use crate::net::etcd::{self, Change, Credentials, CredentialsError, Etcd, Lease};

const LEASE_LIFE: Duration = Duration::from_secs(10);
const RENEW_EVERY: Duration = Duration::from_millis(2_500);
/// In milliseconds, and at random, so that a site's boxes do not all come back at once.
const RETRY_AFTER: std::ops::Range<u64> = 500..2_000;

#[derive(Debug, thiserror::Error)]
pub(super) enum Failure {
    #[error(transparent)]
    Etcd(#[from] etcd::Error),
    #[error(transparent)]
    Credentials(#[from] CredentialsError),
    #[error(transparent)]
    NoAddress(#[from] NoAddress),
    #[error(
        "the cluster there has another secret. Copy its cluster.secret_file here, or to change \
         the secret of all, delete the keys under cluster.prefix"
    )]
    OtherSecret,
    #[error("its list of purges has been replaced")]
    NewEpoch,
}

/// One spell of being in touch.
pub(super) struct Session<'a> {
    pub cluster: &'a Rc<Cluster>,
    pub etcd: Etcd,
    pub lease: Lease,
    pub own: SocketAddr,
    pub tombstones: RefCell<Tombstones>,
}

impl Cluster {
    pub(super) async fn belong(self: Rc<Self>) {
        // A purge must meet the titles that it is for.
        self.local.loading.finished().await;
        let endpoints = &self.settings.etcd;
        for endpoint in endpoints.iter().cycle().skip(fastrand::usize(..endpoints.len())) {
            let Err(failure) = self.take_part(endpoint).await;
            self.session.take();
            self.local.engine.with(|engine| {
                self.keeper.borrow_mut().leave(&mut engine.cache, &mut engine.directory)
            });
            if self.local.lifecycle.is_stopping() {
                return;
            }
            let trouble = format!("etcd at {endpoint}: {failure}");
            match self.trouble.replace(Some(trouble.clone())) {
                None => log::warn!("serving alone until it is back; {trouble}"),
                Some(_) => log::debug!("{trouble}"),
            }
            sleep(Duration::from_millis(fastrand::u64(RETRY_AFTER))).await;
        }
    }

    async fn take_part(self: &Rc<Self>, endpoint: &Uri) -> Result<Infallible, Failure> {
        // Read each time, so that a certificate can be renewed without a restart.
        let credentials = Credentials::load(&self.settings)?;
        let etcd = Etcd::connect(endpoint, &credentials, &self.settings.prefix).await?;
        let own = self.settings.address(etcd.local_ip())?;
        let lease = match self.lease.get() {
            Some(lease) => etcd.renew(lease).await.map(|()| lease),
            None => Err(etcd::Error::LeaseLost),
        };
        let lease = match lease {
            Err(etcd::Error::LeaseLost) => etcd.grant(LEASE_LIFE).await,
            other => other,
        }?;
        self.lease.set(Some(lease));
        self.session.replace(Some(etcd.clone()));
        let session = Session { cluster: self, etcd, lease, own, tombstones: RefCell::default() };
        tokio::select! {
            failure = session.keep_lease() => failure,
            failure = session.work() => failure,
        }
    }
}

impl Session<'_> {
    async fn keep_lease(&self) -> Result<Infallible, Failure> {
        loop {
            sleep(RENEW_EVERY).await;
            self.etcd.renew(self.lease).await?;
        }
    }

    async fn work(&self) -> Result<Infallible, Failure> {
        let epoch = Entry::Epoch(fastrand::u64(1..));
        self.etcd
            .write(vec![Change { revision: Some(0), ..self.put(&epoch, Lease::default()) }])
            .await?;
        let revision = self.etcd.list(|change| self.take(change, true)).await?;
        let epoch = Some(self.tombstones.borrow().epoch).filter(|&epoch| epoch != 0);
        let epoch = epoch.ok_or(Failure::OtherSecret)?;
        self.purge(revision);

        let (cluster, member) = (self.cluster, self.describe_self());
        let siblings = cluster.local.engine.with(|engine| {
            engine.directory.set_member(self.own, Some(member));
            cluster.keeper.borrow_mut().join(&mut engine.cache, &mut engine.directory, self.own);
            engine.directory.siblings().count()
        });
        cluster.trouble.take();
        log::info!("joined the cluster as {} siblings={siblings}", self.own);
        tokio::select! {
            failure = self.publish() => failure,
            failure = self.follow(revision, epoch) => failure,
        }
    }

    async fn follow(&self, revision: u64, epoch: u64) -> Result<Infallible, Failure> {
        let mut watch = self.etcd.watch(revision).await?;
        loop {
            let changes = watch.next().await?;
            let is_about_purges = |it: &&Change| {
                matches!(Name::parse(&it.name), Some(Name::Purge(_) | Name::Forgotten))
            };
            let latest = changes.iter().rfind(is_about_purges).and_then(|change| change.revision);
            changes.into_iter().for_each(|change| self.take(change, false));
            if self.tombstones.borrow().epoch != epoch {
                return Err(Failure::NewEpoch);
            }
            latest.into_iter().for_each(|revision| self.purge(revision));
        }
    }

    /// What no box of ours has signed counts as deleted. Of our own entries we know better than
    /// etcd, except for what an earlier session has left in the first listing.
    fn take(&self, Change { name, value, lease, revision }: Change, is_listing: bool) {
        let Some(name) = Name::parse(&name) else { return };
        let entry = value.and_then(|value| Entry::decode(&self.cluster.secret, name, &value));
        let tombstones = &mut *self.tombstones.borrow_mut();
        self.cluster.local.engine.with(|engine| match (name, entry) {
            (Name::Member(address) | Name::Stock(_, address), _)
                if address == self.own && !is_listing => {}
            (_, Some(Entry::Member(address, member))) => {
                engine.directory.set_member(address, Some(member))
            }
            (Name::Member(address), _) => engine.directory.set_member(address, None),
            (_, Some(Entry::Stock(key, address, stock))) => {
                engine.directory.set_stock(key, address, Some(stock));
                if address == self.own && lease != self.lease {
                    self.cluster.keeper.borrow_mut().untold.insert(key);
                }
            }
            (Name::Stock(key, address), _) => engine.directory.set_stock(key, address, None),
            (_, Some(Entry::Purge(scope, tombstone))) => {
                tombstones.set(scope, revision.zip(Some(tombstone)))
            }
            (Name::Purge(scope), _) => tombstones.set(scope, None),
            (_, Some(Entry::Epoch(epoch))) => tombstones.epoch = epoch,
            (Name::Epoch, _) => tombstones.epoch = 0,
            (_, Some(Entry::Forgotten(number))) => tombstones.forgotten = number,
            (Name::Forgotten, _) => {}
        });
    }

    fn purge(&self, revision: u64) {
        let (local, own) = (&self.cluster.local, self.cluster.own_mark);
        let purged = local
            .engine
            .with(|engine| self.tombstones.borrow().apply(&mut engine.cache, own, revision));
        purged.iter().for_each(|&scope| local.preloads.cancel_all(scope));
        match purged[..] {
            [] => {}
            _ if purged.contains(&Scope::All) => log::info!("purged everything, as a sibling has"),
            _ => log::info!("purged what siblings have titles={}", purged.len()),
        }
    }
}
