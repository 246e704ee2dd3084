//! Staying in touch with etcd.
//!
//! Any failure ends the session, be it a lost lease, a compaction or a dead member. The box then
//! serves alone until a new session has read the whole list again.

use std::cell::{Cell, RefCell};
use std::convert::Infallible;
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use hyper::Uri;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use super::fetch::Copies;
use super::local::{LocalBox, SharedReplicator};
use super::publisher::Publisher;
use super::session::{Failure, Session};
use super::watcher::Watcher;
use crate::cluster::Secret;
use crate::config;
use crate::net::etcd::{self, Credentials, Etcd, Lease};
use crate::upstream::peer::http::Client;

const LEASE_LIFE: Duration = Duration::from_secs(10);
const RENEW_EVERY: Duration = Duration::from_millis(2_500);
const LEAVING_TIME: Duration = Duration::from_millis(500);
/// The pause before another try is random, so that a site's boxes do not all come back at once.
const RETRY_AFTER_MILLIS: Range<u64> = 500..2_000;

/// The box's standing with etcd, which outlasts each session.
#[derive(Default)]
pub struct Membership {
    /// The connection of the present session.
    etcd: RefCell<Option<Etcd>>,
    /// A new session takes up the last one's lease, if that is still alive.
    lease: Cell<Option<Lease>>,
    /// Why etcd was last lost, or what is wrong in it.
    trouble: RefCell<Option<String>>,
    /// This signals something that should not wait to be published.
    news: Notify,
}

impl Membership {
    pub fn trouble(&self) -> Option<String> {
        self.trouble.borrow().clone()
    }

    pub fn publish_soon(&self) {
        self.news.notify_one();
    }

    /// Has the siblings stop counting on us now, and not when the lease runs out.
    pub async fn leave(&self) {
        if let (Some(etcd), Some(lease)) = (self.etcd.take(), self.lease.take()) {
            let _ = timeout(LEAVING_TIME, etcd.revoke(lease)).await;
        }
    }

    async fn renew_or_grant_lease(&self, etcd: &Etcd) -> Result<Lease, etcd::Error> {
        if let Some(lease) = self.lease.get() {
            match etcd.renew(lease).await {
                Ok(()) => return Ok(lease),
                Err(etcd::Error::LeaseLost) => log::debug!("the last lease in etcd has run out"),
                Err(error) => return Err(error),
            }
        }
        let lease = etcd.grant(LEASE_LIFE).await?;
        self.lease.set(Some(lease));
        Ok(lease)
    }
}

/// Holds one session after another, until the daemon stops.
pub struct MembershipTask {
    pub membership: Rc<Membership>,
    /// The settings at start-up. Those that a reload can change are in the current configuration.
    pub settings: config::Cluster,
    pub secret: Secret,
    pub local: LocalBox,
    pub replicator: SharedReplicator,
    pub client: Rc<Client>,
    pub copies: Copies,
}

impl MembershipTask {
    pub async fn run(self) {
        // A purge must meet the titles that it is for.
        self.local.loading.finished().await;
        let own_mark = fastrand::u64(..);
        let endpoints = &self.settings.etcd;
        for endpoint in endpoints.iter().cycle().skip(fastrand::usize(..endpoints.len())) {
            let Err(failure) = self.hold_session(endpoint, own_mark).await;
            self.membership.etcd.take();
            self.local.engine.with(|engine| {
                self.replicator.borrow_mut().leave(&mut engine.cache, &mut engine.directory);
            });
            if self.local.lifecycle.is_stopping() {
                return;
            }
            let trouble = format!("etcd at {endpoint}: {failure}");
            match self.membership.trouble.replace(Some(trouble.clone())) {
                None => log::warn!("serving alone until it is back; {trouble}"),
                Some(_) => log::debug!("{trouble}"),
            }
            sleep(Duration::from_millis(fastrand::u64(RETRY_AFTER_MILLIS))).await;
        }
    }

    async fn hold_session(&self, endpoint: &Uri, own_mark: u64) -> Result<Infallible, Failure> {
        // They are read each time, so that a certificate can be renewed without a restart.
        let credentials = Credentials::load(&self.settings)?;
        let etcd = Etcd::connect(endpoint, &credentials, &self.settings.prefix).await?;
        let own = self.settings.address(etcd.local_ip())?;
        let lease = self.membership.renew_or_grant_lease(&etcd).await?;
        self.membership.etcd.replace(Some(etcd.clone()));
        let secret = self.secret.clone();
        let session = Session {
            etcd,
            lease,
            own,
            secret,
            own_mark,
            tombstones: RefCell::default(),
            revision: Cell::new(0),
        };
        tokio::select! {
            failure = keep_lease(&session) => failure,
            failure = self.take_part(&session) => failure,
        }
    }

    async fn take_part(&self, session: &Session) -> Result<Infallible, Failure> {
        let Self { membership, local, replicator, client, copies, .. } = self;
        let watcher = Watcher { session, local, replicator };
        let revision = watcher.list().await?;

        let member = local.describe(session.own);
        let siblings = local.engine.with(|engine| {
            engine.directory.set_member(session.own, Some(member));
            replicator.borrow_mut().join(&mut engine.cache, &mut engine.directory, session.own);
            engine.directory.siblings().count()
        });
        membership.trouble.take();
        log::info!("joined the cluster as {} siblings={siblings}", session.own);

        let publisher = Publisher { session, local, replicator, client, copies };
        tokio::select! {
            failure = publisher.run(&membership.news) => failure,
            failure = watcher.follow(revision) => failure,
        }
    }
}

async fn keep_lease(session: &Session) -> Result<Infallible, Failure> {
    loop {
        sleep(RENEW_EVERY).await;
        session.etcd.renew(session.lease).await?;
    }
}
