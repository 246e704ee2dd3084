//! The admin back end, which answers the admin port's requests from the daemon's state.

mod drops;
mod history;
mod titles;

use std::cell::RefCell;
use std::net::IpAddr;
use std::rc::Rc;
use std::time::Duration;

use self::drops::QueueDrops;
pub(super) use self::history::History;
use self::titles::Purger;
use super::cluster::Cluster;
use super::driver::Host;
use super::maintenance::Maintenance;
use super::preload::Preloads;
use super::state::{CurrentConfig, Lifecycle, Loading, Registry, Restarts, SharedEngine};
use crate::admin::Backend;
use crate::admin::api::{self, Refusal, Usage};
use crate::clock::Instant;
use crate::config::Config;
use crate::daemon::supervisor;
use crate::engine::ViewerStatus;
use crate::metrics::{self, Feed, PlayResult, RestartResult, Tier};
use crate::wire::Micros;

pub(super) struct AdminBackend {
    engine: SharedEngine,
    lifecycle: Lifecycle,
    registry: Registry,
    config: CurrentConfig,
    preloads: Preloads,
    cluster: Option<Rc<Cluster>>,
    purger: Purger,
    restarts: Restarts,
    history: RefCell<History>,
    drops: QueueDrops,
    maintenance: Maintenance,
}

impl AdminBackend {
    /// Starts to keep the history of the traffic.
    pub fn start(
        host: &Host,
        config: CurrentConfig,
        loading: Loading,
        restarts: Restarts,
        preloads: Preloads,
        cluster: Option<Rc<Cluster>>,
        history: History,
    ) -> Rc<Self> {
        let Host { engine, lifecycle, registry, .. } = host.clone();
        let purger = Purger {
            engine: engine.clone(),
            config: config.clone(),
            loading,
            preloads: preloads.clone(),
            cluster: cluster.clone(),
        };
        let maintenance =
            Maintenance::start(config.clone(), restarts.clone(), engine.metrics().clone());
        let backend = Rc::new(Self {
            maintenance,
            engine,
            lifecycle,
            registry,
            config,
            preloads,
            cluster,
            purger,
            restarts,
            history: RefCell::new(history),
            drops: QueueDrops::watch(),
        });
        supervisor::spawn_task("history", backend.clone().keep_history());
        backend
    }

    pub fn save_history(&self) -> History {
        self.history.borrow().clone()
    }

    async fn keep_history(self: Rc<Self>) {
        let mut ticks = tokio::time::interval(Duration::from_secs(history::FIRST_STEP));
        loop {
            ticks.tick().await;
            let sample = self.sample();
            self.history.borrow_mut().offer(sample);
        }
    }

    fn sample(&self) -> api::Sample {
        let metrics = self.engine.metrics();
        metrics.derive();
        api::Sample {
            uptime_seconds: self.history.borrow().started.elapsed().as_millis() as f64 / 1e3,
            viewer_bytes: metrics.viewer_bytes.get(),
            saved_bytes: metrics.saved_bytes.get(),
        }
    }
}

impl Backend for Rc<AdminBackend> {
    fn config(&self) -> Rc<Config> {
        self.config.get()
    }

    fn maintenance(&self) -> &impl crate::admin::Maintenance {
        &self.maintenance
    }

    fn is_at_work(&self) -> bool {
        self.lifecycle.is_running()
    }

    fn metrics(&self) -> String {
        let metrics = self.engine.metrics();
        let engine = self.engine.borrow();
        let cache = &engine.cache;
        for tier in [Tier::Ram, Tier::Disk] {
            metrics.cache_bytes.of(tier).set(cache.used().of(tier) as i64);
            metrics.cache_limit_bytes.of(tier).set(cache.limits().of(tier) as i64);
            metrics::raise(metrics.evictions.of(tier), cache.evictions().of(tier));
        }
        metrics.pinned_bytes.set(cache.pinned_bytes() as i64);
        metrics.cluster_joined.set(engine.directory.own.is_some().into());
        metrics.siblings.set(engine.directory.siblings().count() as i64);
        metrics.directory_entries.set(engine.directory.replica_count() as i64);
        metrics.titles.set(cache.index().title_count() as i64);
        let viewers = self.registry.viewers(&engine);
        for feed in [Feed::Cache, Feed::Origin] {
            let count = viewers.iter().filter(|(_, status)| status.feed == feed).count();
            metrics.viewers.of(feed).set(count as i64);
        }
        metrics::raise(&metrics.queue_drops, self.drops.count());
        metrics.derive();
        metrics.render()
    }

    fn status(&self) -> api::Status {
        let metrics = self.engine.metrics();
        let cluster = self.cluster.as_ref().map(|cluster| cluster.status());
        let engine = self.engine.borrow();
        let api::Sample { uptime_seconds, viewer_bytes, saved_bytes } = self.sample();
        let mut viewers = self.registry.viewers(&engine);
        viewers.sort_by_key(|&(address, _)| address);
        let path_faults = engine.path_faults.list(Instant::now());
        let digest_origins = engine.digest_origins.latest_first();
        let config = self.config.get();
        let plays = |result| metrics.plays.of(result).get();
        let cache = &engine.cache;
        let usage =
            |tier| Usage { bytes: cache.used().of(tier), limit_bytes: cache.limits().of(tier) };
        api::Status {
            version: env!("CARGO_PKG_VERSION").into(),
            uptime_seconds: uptime_seconds as u64,
            intercepting: self.lifecycle.is_running() && !config.intercept.observe,
            observation: config.intercept.observe.then(|| api::Observation {
                viewer_bytes: metrics.observed_bytes.get(),
                savable_bytes: metrics.savable_bytes.get(),
            }),
            trial_seconds_left: crate::admin::Maintenance::trial(&self.maintenance),
            draining: self.lifecycle.is_draining(),
            reload_refused: metrics.last_reload_successful.get() == 0,
            restart_needed: self.config.restart_needed().into_iter().map(Into::into).collect(),
            restart_error: self.restarts.failure(),
            viewer_bytes,
            origin_bytes: metrics.origin_bytes.get(),
            preloaded_bytes: metrics.preloaded_bytes.get(),
            saved_bytes,
            hit_ratio: metrics.hit_ratio.get(),
            byte_hit_ratio: metrics.byte_hit_ratio.get(),
            plays: api::Plays {
                hit: plays(PlayResult::Hit),
                partial: plays(PlayResult::Partial),
                miss: plays(PlayResult::Miss),
            },
            ram: usage(Tier::Ram),
            disk: usage(Tier::Disk),
            pinned: Usage { bytes: cache.pinned_bytes(), limit_bytes: cache.pin_allowance() },
            title_count: cache.index().title_count(),
            viewer_count: viewers.len(),
            viewers: viewers.into_iter().take(api::MAX_LISTED).map(describe_viewer).collect(),
            bypasses: metrics.bypasses.latest_first().into_iter().map(Into::into).collect(),
            path_faults: path_faults.into_iter().take(api::MAX_LISTED).map(Into::into).collect(),
            digest_origins: digest_origins.map(|it| api::DigestOrigin::new(it, &config)).collect(),
            cluster,
        }
    }

    fn history(&self) -> Vec<api::Sample> {
        self.history.borrow().until(self.sample())
    }

    async fn titles(&self, selection: api::Selection) -> Vec<api::Title> {
        titles::list(&self.engine, selection).await
    }

    async fn purge(&self, request: api::Purge) -> Result<api::Purged, Refusal> {
        self.purger.purge(request).await
    }

    async fn pin(&self, request: api::Pin) -> Result<api::Title, Refusal> {
        titles::pin(&self.engine, request).await
    }

    fn drain(&self) -> api::Drain {
        api::Drain {
            draining: self.lifecycle.is_draining(),
            viewer_count: self.registry.viewers(&self.engine.borrow()).len(),
            connection_count: self.registry.count(),
        }
    }

    fn set_draining(&self, is_draining: bool) {
        self.lifecycle.set_draining(is_draining);
    }

    fn restart(&self) -> api::Restart {
        api::Restart {
            restarting: self.restarts.is_under_way(),
            restart_count: self.engine.metrics().restarts.of(RestartResult::Done).get(),
            version: env!("CARGO_PKG_VERSION").into(),
            error: self.restarts.failure(),
        }
    }

    fn request_restart(&self) {
        self.restarts.request();
    }

    fn preloads(&self) -> Vec<api::Preload> {
        self.preloads.list()
    }

    fn preload(&self, request: api::NewPreload) -> Result<api::Preload, Refusal> {
        match &self.cluster {
            Some(cluster) => self.preloads.start_in(cluster.clone(), request),
            None => self.preloads.start_here(request),
        }
    }

    fn cancel_preload(&self, id: u64) -> Option<api::Preload> {
        self.preloads.cancel(id)
    }
}

fn describe_viewer((address, status): (IpAddr, ViewerStatus)) -> api::Viewer {
    api::Viewer {
        address,
        title: status.title,
        source: status.feed.to_string(),
        paused: status.paused,
        position_seconds: status.position.map(Micros::as_secs_f64),
        duration_seconds: status.duration.map(Micros::as_secs_f64),
        viewer_bytes: status.sent,
        origin_bytes: status.fetched,
    }
}
