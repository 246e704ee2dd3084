//! The box as one of a cluster.

mod borrower;
mod lender;
mod membership;
mod preloads;
mod publisher;

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::net::SocketAddr;
use std::rc::{Rc, Weak};
use std::time::{Duration, Instant};

use tokio::net::TcpListener;
use tokio::sync::{Mutex, Notify, Semaphore};
use tokio::task::spawn_local;
use tokio::time::{sleep, timeout};

use super::error::Error;
use super::preload::Preloads;
use super::state::{CurrentConfig, Lifecycle, Loading, PeerFetches, Registry, SharedEngine};
use crate::admin::api;
use crate::cache::{Scope, TitleKey};
use crate::cluster::{Keeper, Secret, Tombstone};
use crate::config;
use crate::metrics::Purpose;
use crate::net::etcd::{Credentials, Etcd, Lease};
use crate::upstream::peer::{self, Client};

/// So that a box that was away hears of purges before it serves anyone, if etcd is there.
const JOINING_TIME: Duration = Duration::from_secs(1);
const TELLING_TIME: Duration = Duration::from_secs(3);
const LEAVING_TIME: Duration = Duration::from_millis(500);
const LOOK_EVERY: Duration = Duration::from_millis(10);
/// Segments on their way here, each of which is held outside the cache's budget.
const MAX_FETCHES: usize = 4;

/// What can be refused at start-up.
pub(super) struct Prepared {
    settings: config::Cluster,
    secret: Secret,
    listener: TcpListener,
}

/// What the cluster needs of the box that it runs on.
pub(super) struct LocalBox {
    pub engine: SharedEngine,
    pub config: CurrentConfig,
    pub loading: Loading,
    pub lifecycle: Lifecycle,
    pub registry: Registry,
    pub preloads: Preloads,
}

pub(super) struct Cluster {
    local: LocalBox,
    /// As at start-up. Those that a reload can change are in the current configuration.
    settings: config::Cluster,
    secret: Secret,
    /// Marks this run's purges.
    own_mark: Tombstone,
    client: Client,
    keeper: RefCell<Keeper>,
    session: RefCell<Option<Etcd>>,
    lease: Cell<Option<Lease>>,
    /// Why etcd was last lost, or what is wrong in it.
    trouble: RefCell<Option<String>>,
    /// There is something that should not wait to be published.
    news: Notify,
    fetches: Semaphore,
    /// Viewers of one title take turns to fetch, so that a segment comes once.
    turns: RefCell<HashMap<TitleKey, Weak<Mutex<()>>>>,
    /// When copies for keeping may go on.
    copying_resumes: Cell<Instant>,
}

pub(super) async fn prepare(settings: config::Cluster) -> Result<Prepared, Error> {
    let secret = Secret::load(&settings.secret_file)?;
    Credentials::load(&settings)?;
    let listener = TcpListener::bind(settings.listen).await;
    let listener = listener.map_err(|error| Error::Cluster(settings.listen, error))?;
    Ok(Prepared { settings, secret, listener })
}

impl Cluster {
    pub async fn start(prepared: Prepared, local: LocalBox, mut fetches: PeerFetches) -> Rc<Self> {
        let Prepared { settings, secret, listener } = prepared;
        let cluster = Rc::new(Self {
            local,
            settings,
            own_mark: Tombstone { by: fastrand::u64(..) },
            client: Client::new(&secret),
            secret: secret.clone(),
            keeper: RefCell::default(),
            session: RefCell::default(),
            lease: Cell::default(),
            trouble: RefCell::default(),
            news: Notify::new(),
            fetches: Semaphore::new(MAX_FETCHES),
            turns: RefCell::default(),
            copying_resumes: Instant::now().into(),
        });
        let fetcher = cluster.clone();
        spawn_local(async move {
            while let Some(errand) = fetches.recv().await {
                spawn_local(fetcher.clone().run_errand(errand));
            }
        });
        let local = &cluster.local;
        local.engine.metrics().cluster_configured.set(1);
        local.engine.with(|engine| engine.cache.expect_siblings());
        spawn_local(peer::serve(
            listener,
            secret,
            lender::Lender::new(local.engine.clone(), local.preloads.clone()),
        ));
        spawn_local(cluster.clone().belong());
        let is_decided = || {
            cluster.is_joined()
                || cluster.trouble.borrow().is_some()
                || !local.loading.is_finished()
        };
        wait_until(is_decided, JOINING_TIME).await;
        cluster
    }

    /// Has the siblings stop counting on us now, and not when the lease runs out.
    pub async fn leave(&self) {
        if let Some((etcd, lease)) = self.session.take().zip(self.lease.take()) {
            let _ = timeout(LEAVING_TIME, etcd.revoke(lease)).await;
        }
    }

    /// For what has been purged here. False if etcd has yet to hear of it.
    pub async fn tell_of_purges(&self, scopes: Vec<Scope>) -> bool {
        let local = &self.local;
        local
            .engine
            .with(|engine| engine.cache.change_purges(|purges| purges.untold.extend(scopes)));
        self.news.notify_one();
        let is_told = || local.engine.with(|engine| engine.cache.purges().untold.is_empty());
        wait_until(|| is_told() || !self.is_joined(), TELLING_TIME).await;
        is_told()
    }

    pub fn status(&self) -> api::Cluster {
        let (metrics, now) = (self.local.engine.metrics(), Instant::now());
        self.local.engine.with(|engine| {
            let describe =
                |(address, sibling): (SocketAddr, &crate::cluster::Sibling)| api::Sibling {
                    address,
                    reachable: sibling.is_reachable(now),
                    viewer_count: sibling.member.viewers,
                    title_count: sibling.title_count,
                    kept: api::Usage {
                        bytes: sibling.committed,
                        limit_bytes: sibling.member.capacity,
                    },
                    borrowed_bytes: sibling.borrowed_bytes,
                };
            api::Cluster {
                joined: engine.directory.own.is_some(),
                address: engine.directory.own,
                error: self.trouble.borrow().clone(),
                borrowed_bytes: metrics.borrowed_bytes.of(Purpose::Viewer).get(),
                copied_bytes: metrics.borrowed_bytes.of(Purpose::Placement).get(),
                lent_bytes: metrics.lent_bytes.get(),
                siblings: engine.directory.siblings().map(describe).collect(),
            }
        })
    }

    fn is_joined(&self) -> bool {
        self.local.engine.with(|engine| engine.directory.own.is_some())
    }
}

async fn wait_until(is_done: impl Fn() -> bool, most: Duration) {
    let began = Instant::now();
    while !is_done() && began.elapsed() < most {
        sleep(LOOK_EVERY).await;
    }
}
