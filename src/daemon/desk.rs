//! The daemon's answers to the admin port.

use std::cell::RefCell;
use std::net::IpAddr;
use std::rc::Rc;
use std::time::{Duration, Instant};

use super::drops::Drops;
use super::history::{self, History};
use super::hub::Hub;
use super::{preload, titles};
use crate::admin::Backend;
use crate::admin::api::{self, Refusal, Usage};
use crate::config::Config;
use crate::engine::ViewerStatus;
use crate::metrics::{self, Feed, PlayResult, Tier};
use crate::wire::Micros;

pub(super) struct Desk {
    hub: Rc<Hub>,
    started: Instant,
    history: RefCell<History>,
    drops: Drops,
}

impl Desk {
    pub fn open(hub: Rc<Hub>) -> Rc<Self> {
        let (started, drops) = (Instant::now(), Drops::watch());
        let desk = Rc::new(Self { hub, started, history: RefCell::default(), drops });
        tokio::task::spawn_local(desk.clone().keep_history());
        desk
    }

    async fn keep_history(self: Rc<Self>) {
        let mut ticks = tokio::time::interval(Duration::from_secs(history::FIRST_STEP));
        loop {
            ticks.tick().await;
            self.history.borrow_mut().offer(self.sample());
        }
    }

    fn viewers(&self) -> Vec<(IpAddr, ViewerStatus)> {
        let hub = &self.hub;
        hub.with_engine(|engine| {
            [hub.connections.viewers(engine), hub.dsmcc.viewers(engine)].concat()
        })
    }

    fn sample(&self) -> api::Sample {
        let metrics = &self.hub.metrics;
        metrics.derive();
        api::Sample {
            uptime_seconds: self.started.elapsed().as_millis() as f64 / 1e3,
            viewer_bytes: metrics.viewer_bytes.get(),
            saved_bytes: metrics.saved_bytes.get(),
        }
    }
}

impl Backend for Rc<Desk> {
    fn config(&self) -> Rc<Config> {
        self.hub.config()
    }

    fn is_intercepting(&self) -> bool {
        self.hub.intercepting.get()
    }

    fn metrics(&self) -> String {
        let metrics = &self.hub.metrics;
        self.hub.with_engine(|engine| {
            let cache = &engine.cache;
            for tier in [Tier::Ram, Tier::Disk] {
                metrics.cache_bytes.of(tier).set(cache.used().of(tier) as i64);
                metrics.cache_limit_bytes.of(tier).set(cache.limits().of(tier) as i64);
                metrics::raise(metrics.evictions.of(tier), cache.evictions().of(tier));
            }
            metrics.pinned_bytes.set(cache.kept_bytes() as i64);
            metrics.cluster_joined.set(engine.directory.own.is_some().into());
            metrics.siblings.set(engine.directory.siblings().count() as i64);
            metrics.directory_entries.set(engine.directory.stock_count() as i64);
            metrics.titles.set(cache.title_count() as i64);
        });
        let viewers = self.viewers();
        for feed in [Feed::Cache, Feed::Origin] {
            let count = viewers.iter().filter(|(_, status)| status.feed == feed).count();
            metrics.viewers.of(feed).set(count as i64);
        }
        metrics::raise(&metrics.queue_drops, self.drops.count());
        metrics.derive();
        metrics.render()
    }

    fn status(&self) -> api::Status {
        let (hub, metrics) = (&self.hub, &self.hub.metrics);
        let api::Sample { uptime_seconds, viewer_bytes, saved_bytes } = self.sample();
        let mut viewers = self.viewers();
        viewers.sort_by_key(|&(address, _)| address);
        let cluster = hub.cluster().map(|cluster| cluster.status());
        let plays = |result| metrics.plays.of(result).get();
        hub.with_engine(|engine| {
            let cache = &engine.cache;
            let usage =
                |tier| Usage { bytes: cache.used().of(tier), limit_bytes: cache.limits().of(tier) };
            api::Status {
                version: env!("CARGO_PKG_VERSION").into(),
                uptime_seconds: uptime_seconds as u64,
                intercepting: hub.intercepting.get(),
                reload_refused: metrics.last_reload_successful.get() == 0,
                restart_needed: hub.restart_needed.borrow().iter().map(|&key| key.into()).collect(),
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
                pinned: Usage { bytes: cache.kept_bytes(), limit_bytes: cache.allowance() },
                title_count: cache.title_count(),
                viewer_count: viewers.len(),
                viewers: viewers.into_iter().take(api::MAX_LISTED).map(viewer).collect(),
                bypasses: metrics.bypasses.latest_first().into_iter().map(Into::into).collect(),
                cluster,
            }
        })
    }

    fn history(&self) -> Vec<api::Sample> {
        self.history.borrow().until(self.sample())
    }

    async fn titles(&self, selection: api::Selection) -> Vec<api::Title> {
        titles::list(&self.hub, selection).await
    }

    async fn purge(&self, order: api::Purge) -> Result<api::Purged, Refusal> {
        titles::purge(&self.hub, order).await
    }

    fn preloads(&self) -> Vec<api::Preload> {
        self.hub.preloads.list()
    }

    fn preload(&self, order: api::NewPreload) -> Result<api::Preload, Refusal> {
        preload::start(&self.hub, order)
    }

    fn cancel_preload(&self, id: u64) -> Option<api::Preload> {
        self.hub.preloads.cancel(id)
    }
}

fn viewer((address, status): (IpAddr, ViewerStatus)) -> api::Viewer {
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
