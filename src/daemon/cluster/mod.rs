//! The box as one of a cluster.
//!
//! | Module | Job |
//! |---|---|
//! | `membership` | Holds one `session` with etcd after another |
//! | `watcher`, `publisher` | Read and write the cluster's entries in a session |
//! | `fetch` | Fetches from siblings |
//! | `responder` | Answers siblings |
//! | `preloads` | Hands a preload to the sibling that should keep the title |

mod fetch;
mod local;
mod membership;
mod preloads;
mod publisher;
mod responder;
mod session;
mod watcher;

use std::rc::Rc;
use std::time::Duration;

use tokio::net::TcpListener;
use tokio::time::sleep;

use self::fetch::FetchTask;
pub(super) use self::local::LocalBox;
use self::local::SharedReplicator;
use self::membership::{Membership, MembershipTask};
use self::responder::Responder;
use super::error::Error;
use crate::admin::api;
use crate::cache::Scope;
use crate::clock::Instant;
use crate::cluster::Secret;
use crate::config;
use crate::daemon::supervisor;
use crate::metrics::Purpose;
use crate::net::etcd::Credentials;
use crate::upstream::peer::Fetcher;
use crate::upstream::peer::http::{self, Client};

/// Start-up waits this long for etcd, so that a box that was away hears of purges before it serves
/// anyone.
const JOINING_TIME: Duration = Duration::from_secs(1);
/// A purge waits this long to be seen in etcd.
const TELLING_TIME: Duration = Duration::from_secs(3);
const LOOK_EVERY: Duration = Duration::from_millis(10);

/// The parts of a cluster whose failure stops the daemon from starting.
pub(super) struct Prepared {
    settings: config::Cluster,
    secret: Secret,
    listener: TcpListener,
}

/// What the rest of the daemon holds of the cluster's tasks.
pub(super) struct Cluster {
    local: LocalBox,
    client: Rc<Client>,
    membership: Rc<Membership>,
}

pub(super) fn prepare(settings: config::Cluster, listener: TcpListener) -> Result<Prepared, Error> {
    Ok(Prepared { secret: load_secrets(&settings)?, settings, listener })
}

/// Returns the cluster's secret, and checks that etcd's credentials can be read too.
pub(super) fn load_secrets(settings: &config::Cluster) -> Result<Secret, Error> {
    let secret = Secret::load(&settings.secret_file)?;
    Credentials::load(settings)?;
    Ok(secret)
}

impl Cluster {
    pub async fn start(prepared: Prepared, local: LocalBox) -> Rc<Self> {
        let Prepared { settings, secret, listener } = prepared;
        local.engine.metrics().cluster_configured.set(1);
        local.engine.with(|engine| engine.cache.expect_siblings());
        let responder = Responder::new(local.engine.clone(), local.preloads.clone());
        supervisor::spawn_task("sibling port", http::serve(listener, secret.clone(), responder));

        let client = Rc::new(Client::new(&secret));
        let replicator = SharedReplicator::default();
        let fetch_task = FetchTask {
            engine: local.engine.clone(),
            config: local.config.clone(),
            replicator: replicator.clone(),
            client: client.clone(),
            fetcher: Fetcher::new(settings.copy_rate.0),
        };
        let membership = Rc::new(Membership::default());
        let membership_task = MembershipTask {
            membership: membership.clone(),
            settings,
            secret,
            local: local.clone(),
            replicator,
            client: client.clone(),
            copies: fetch_task.spawn(),
        };
        supervisor::spawn_task("etcd", membership_task.run());

        let cluster = Self { local, client, membership };
        // A box that is still reading its disk does not try to join yet.
        if cluster.local.loading.is_finished() {
            let is_decided = || cluster.is_joined() || cluster.membership.trouble().is_some();
            wait_until(is_decided, JOINING_TIME).await;
        }
        Rc::new(cluster)
    }

    /// Has the siblings stop counting on us now, and not when the lease runs out.
    pub async fn leave(&self) {
        self.membership.leave().await;
    }

    /// Tells the cluster what has been purged here. Returns false if etcd has yet to hear of it.
    pub async fn tell_of_purges(&self, scopes: Vec<Scope>) -> bool {
        let engine = &self.local.engine;
        engine
            .with(|engine| engine.cache.update_purges(|purges| purges.unpublished.extend(scopes)));
        self.membership.publish_soon();
        let is_told = || engine.borrow().cache.purge_log().state().unpublished.is_empty();
        wait_until(|| is_told() || !self.is_joined(), TELLING_TIME).await;
        is_told()
    }

    pub fn status(&self) -> api::Cluster {
        let now = Instant::now();
        let engine = self.local.engine.borrow();
        let mut siblings = Vec::new();
        for (address, sibling) in engine.directory.siblings() {
            siblings.push(api::Sibling {
                address,
                reachable: sibling.is_reachable(now),
                viewer_count: sibling.member.viewers,
                title_count: sibling.title_count,
                kept: api::Usage { bytes: sibling.committed, limit_bytes: sibling.member.capacity },
                borrowed_bytes: sibling.borrowed_bytes,
            });
        }
        api::Cluster {
            joined: engine.directory.own.is_some(),
            address: engine.directory.own,
            error: self.membership.trouble(),
            borrowed_bytes: engine.metrics.borrowed_bytes.of(Purpose::Viewer).get(),
            copied_bytes: engine.metrics.borrowed_bytes.of(Purpose::Placement).get(),
            lent_bytes: engine.metrics.lent_bytes.get(),
            siblings,
        }
    }

    fn is_joined(&self) -> bool {
        self.local.engine.borrow().directory.own.is_some()
    }
}

async fn wait_until(is_done: impl Fn() -> bool, most: Duration) {
    let began = Instant::now();
    while !is_done() && began.elapsed() < most {
        sleep(LOOK_EVERY).await;
    }
}
