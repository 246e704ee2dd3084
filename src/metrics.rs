//! Every number that the daemon exports, and the names of the outcomes that it counts.
//!
//! The log and the metrics use the same names. No label holds a URL or an address.

mod bypasses;
mod saved;

use std::cell::RefCell;
use std::marker::PhantomData;
use std::rc::Rc;

use prometheus::core::Collector;
use prometheus::proto::MetricFamily;
use prometheus::{
    Counter, Gauge, Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, IntGauge,
    IntGaugeVec, Opts, Registry, TextEncoder,
};
use serde::{Deserialize, Serialize};
use strum::{Display, VariantArray};

pub use self::bypasses::{Bypassed, Bypasses};
pub use self::saved::SavedMetrics;
use crate::clock::Instant;
use crate::wire::ip::Flow;

/// The buckets are in seconds, and reach from a cache on the LAN to an origin that is timing out.
const STARTUP_BUCKETS: [f64; 12] =
    [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0];
/// The buckets are in seconds, and reach from the timer's resolution to more than a player's
/// buffer.
const LATENESS_BUCKETS: [f64; 10] = [0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.25, 0.5, 2.0];

/// Where a play's media came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Display, VariantArray)]
#[strum(serialize_all = "snake_case")]
pub enum PlayResult {
    Hit,
    Partial,
    Miss,
}

/// Whose packets a viewer is getting.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Display, VariantArray)]
#[strum(serialize_all = "snake_case")]
pub enum Feed {
    Cache,
    Origin,
}

/// Where the cache keeps a segment.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Display, VariantArray)]
#[strum(serialize_all = "snake_case")]
pub enum Tier {
    Ram,
    Disk,
}

/// How a request to the origin for a missing part went.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Display, VariantArray)]
#[strum(serialize_all = "snake_case")]
pub enum Handover {
    Matched,
    Unmatched,
    Refused,
}

/// How a restart in place went.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Display, VariantArray)]
#[strum(serialize_all = "snake_case")]
pub enum RestartResult {
    Done,
    Failed,
}

/// Why a box fetches from a sibling.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Display, VariantArray)]
#[strum(serialize_all = "snake_case")]
pub enum Purpose {
    Viewer,
    Placement,
}

/// Why a connection or a play was passed on without caching. `docs/metrics.md` explains each.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Display, VariantArray, Serialize, Deserialize)]
#[strum(serialize_all = "snake_case")]
pub enum Bypass {
    NotRtsp,
    Tls,
    HttpTunnel,
    Rtsp2,
    Srtp,
    Record,
    Multicast,
    UnknownTransport,
    UnknownTitle,
    UnknownClock,
    NoCache,
    Operator,
    MalformedCommand,
    TrickPlay,
    UnknownRange,
    AtCapacity,
    OriginUnreachable,
    LocalError,
    HeldUp,
    UnknownHeader,
    ParameterSet,
    TrackAdded,
    SplitSession,
    AmbiguousPort,
    OriginEvents,
    TrackRemoved,
    Retransmission,
    SendRefused,
    MediaUnseen,
    OtherRoute,
    HandshakeFailed,
    UnknownMethod,
    ReferenceClock,
    DigestAuth,
}

/// Metrics with one label, all of whose values are there from start-up.
#[derive(Clone, Debug)]
pub struct Labelled<L, M = IntCounter> {
    metrics: Vec<M>,
    label: PhantomData<L>,
}

impl<L: VariantArray + PartialEq + ToString, M> Labelled<L, M> {
    fn new(metric: impl Fn(&[String]) -> M) -> Self {
        let metrics = L::VARIANTS.iter().map(|value| metric(&[value.to_string()])).collect();
        Self { metrics, label: PhantomData }
    }

    pub fn of(&self, value: L) -> &M {
        let index = L::VARIANTS.iter().position(|variant| *variant == value);
        &self.metrics[index.expect("VARIANTS lists every variant")]
    }
}

/// All of the daemon's metrics. Clones share their numbers.
#[derive(Clone, Debug)]
pub struct Metrics {
    registry: Registry,
    /// Every counter in the registry.
    counters: Rc<[IntCounter]>,
    earlier: Rc<RefCell<saved::Histograms>>,
    pub viewer_bytes: IntCounter,
    pub origin_bytes: IntCounter,
    pub preloaded_bytes: IntCounter,
    pub saved_bytes: IntCounter,
    pub observed_bytes: IntCounter,
    pub savable_bytes: IntCounter,
    pub web_bytes: IntCounter,
    pub web_unplayed_bytes: IntCounter,
    pub plays: Labelled<PlayResult>,
    pub hit_ratio: Gauge,
    pub byte_hit_ratio: Gauge,
    pub quality_hit_ratio: Gauge,
    /// The sum, over hits, of the share of the layers that each had. It is not exported.
    pub hit_quality: Counter,
    pub viewers: Labelled<Feed, IntGauge>,
    pub connections: IntGauge,
    pub fills: IntCounter,
    pub fills_running: IntGauge,
    pub handovers: Labelled<Handover>,
    pub bypassed: Labelled<Bypass>,
    pub bypasses: Bypasses,
    pub startup: Labelled<Feed, Histogram>,
    pub send_lateness: Histogram,
    pub titles: IntGauge,
    pub cache_bytes: Labelled<Tier, IntGauge>,
    pub cache_limit_bytes: Labelled<Tier, IntGauge>,
    pub pinned_bytes: IntGauge,
    pub evictions: Labelled<Tier>,
    pub queue_drops: IntCounter,
    pub gso_fallbacks: IntCounter,
    pub disk_errors: IntCounter,
    pub panics: IntCounter,
    pub restarts: Labelled<RestartResult>,
    pub last_reload_successful: IntGauge,
    pub cluster_configured: IntGauge,
    pub cluster_joined: IntGauge,
    pub siblings: IntGauge,
    pub directory_entries: IntGauge,
    pub etcd_writes: IntCounter,
    pub borrowed_bytes: Labelled<Purpose>,
    pub lent_bytes: IntCounter,
    pub sibling_errors: IntCounter,
    pub redirects: IntCounter,
}

impl Default for Metrics {
    fn default() -> Self {
        let new = Builder::default();
        let metrics = Self {
            viewer_bytes: new.counter("viewer_bytes_total", "Media bytes sent to viewers."),
            origin_bytes: new.counter("origin_bytes_total", "Media bytes received from origins."),
            preloaded_bytes: new.counter(
                "preloaded_bytes_total",
                "The part of the origins' bytes that preloads asked for.",
            ),
            saved_bytes: new.counter(
                "saved_bytes_total",
                "Media bytes sent to viewers beyond those fetched while they watched.",
            ),
            observed_bytes: new.counter(
                "observed_bytes_total",
                "Media bytes seen on their way to viewers, while the box only observes.",
            ),
            savable_bytes: new.counter(
                "savable_bytes_total",
                "The part of those that caching would have saved, by estimate.",
            ),
            web_bytes: new.counter("web_bytes_total", "Bytes of files received from web servers."),
            web_unplayed_bytes: new.counter(
                "web_unplayed_bytes_total",
                "The part of those that was fetched ahead of a viewer and never played.",
            ),
            plays: new.counters(
                "plays_total",
                "result",
                "Plays that have ended, by where their media came from.",
            ),
            hit_ratio: new.ratio("hit_ratio", "The share of plays since start-up that were hits."),
            byte_hit_ratio: new.ratio(
                "byte_hit_ratio",
                "The share of viewers' bytes since start-up that were saved.",
            ),
            quality_hit_ratio: new.ratio(
                "quality_hit_ratio",
                "The share of their layers that hits since start-up have had.",
            ),
            hit_quality: Counter::new("hit_quality", "Internal.").expect("the name is valid"),
            viewers: new.gauges(
                "viewers",
                "source",
                "Viewers of cacheable titles, by whose packets they are getting.",
            ),
            connections: new.gauge("connections", "Control connections being relayed."),
            fills: new.counter("fills_total", "Streams from origins that the cache has taken in."),
            fills_running: new
                .gauge("fills_running", "Streams from origins that the cache is taking in now."),
            handovers: new.counters(
                "handovers_total",
                "result",
                "Requests to an origin for a missing part.",
            ),
            bypassed: new.counters(
                "bypassed_total",
                "reason",
                "Connections and plays passed on without caching.",
            ),
            bypasses: Bypasses::default(),
            startup: new.histograms(
                "startup_seconds",
                "source",
                "From a viewer's request to play until its first media packet.",
                &STARTUP_BUCKETS,
            ),
            send_lateness: new.histogram(
                "send_lateness_seconds",
                "How far behind its schedule each batch of cached packets left.",
                &LATENESS_BUCKETS,
            ),
            titles: new.gauge("titles", "Titles in the cache."),
            cache_bytes: new.gauges("cache_bytes", "tier", "Bytes in each tier of the cache."),
            cache_limit_bytes: new.gauges(
                "cache_limit_bytes",
                "tier",
                "Bytes that each tier may hold.",
            ),
            pinned_bytes: new.gauge("pinned_bytes", "Bytes that the operator has pinned."),
            evictions: new.counters(
                "evictions_total",
                "tier",
                "Segments dropped from each tier to make room.",
            ),
            queue_drops: new.counter(
                "queue_drops_total",
                "Packets that the kernel could not queue, because the daemon was behind.",
            ),
            gso_fallbacks: new
                .counter("gso_fallbacks_total", "Flows whose device refused batched sends."),
            panics: new.counter("panics_total", "Bugs that have ended a session or a request."),
            disk_errors: new.counter(
                "disk_errors_total",
                "Cache files that could not be written, read or trusted.",
            ),
            restarts: new.counters("restarts_total", "result", "Restarts in place."),
            last_reload_successful: new.gauge(
                "last_reload_successful",
                "0 if the configuration was refused when it was last read, otherwise 1.",
            ),
            cluster_configured: new
                .gauge("cluster_configured", "1 if the box has a [cluster] table."),
            cluster_joined: new.gauge("cluster_joined", "1 while the box is in touch with etcd."),
            siblings: new.gauge("siblings", "Other boxes in the cluster."),
            directory_entries: new
                .gauge("directory_entries", "Copies of titles known in the cluster."),
            etcd_writes: new
                .counter("etcd_writes_total", "Keys written to etcd or deleted from it."),
            borrowed_bytes: new.counters(
                "borrowed_bytes_total",
                "purpose",
                "Bytes fetched from siblings.",
            ),
            lent_bytes: new.counter("lent_bytes_total", "Bytes sent to siblings."),
            sibling_errors: new.counter(
                "sibling_errors_total",
                "Requests that a sibling did not answer, or answered with damaged data.",
            ),
            redirects: new
                .counter("redirects_total", "Viewers of web titles sent on to a sibling."),
            registry: new.registry,
            counters: new.counters.into_inner().into(),
            earlier: Rc::default(),
        };
        metrics.last_reload_successful.set(1);
        metrics
    }
}

impl Metrics {
    /// Counts a bypass, and lists it. `flow` is from the viewer, and `title` is safe to show.
    pub fn bypass(&self, now: Instant, reason: Bypass, flow: Flow, title: Option<String>) {
        self.bypassed.of(reason).inc();
        self.bypasses.add(Bypassed { reason, flow, title, latest: now, count: 1 });
    }

    /// Brings up to date the numbers that follow from others.
    pub fn derive(&self) {
        let share = |part: u64, whole: u64| part as f64 / whole.max(1) as f64;
        let sent = self.viewer_bytes.get();
        let fetched = self.origin_bytes.get().saturating_sub(self.preloaded_bytes.get());
        // A fill runs ahead of its viewer, so the difference dips. A counter must not.
        raise(&self.saved_bytes, sent.saturating_sub(fetched));
        self.byte_hit_ratio.set(share(self.saved_bytes.get(), sent));
        let plays = self.plays.metrics.iter().map(IntCounter::get).sum();
        let hits = self.plays.of(PlayResult::Hit).get();
        self.hit_ratio.set(share(hits, plays));
        self.quality_hit_ratio.set(self.hit_quality.get() / hits.max(1) as f64);
    }

    /// Returns all metrics in Prometheus's text format.
    pub fn render(&self) -> String {
        let text = TextEncoder::new().encode_to_string(&self.gather());
        text.expect("every family has a name and a metric")
    }

    pub fn save(&self) -> SavedMetrics {
        SavedMetrics::of(self)
    }

    /// Has new metrics go on from where those of the program before were.
    pub fn restore(&self, saved: SavedMetrics) {
        saved.restore(self);
    }

    fn gather(&self) -> Vec<MetricFamily> {
        let mut families = self.registry.gather();
        self.earlier.borrow().add_to(&mut families);
        families
    }
}

/// Has a counter follow a total that is kept elsewhere.
pub fn raise(counter: &IntCounter, total: u64) {
    counter.inc_by(total.saturating_sub(counter.get()));
}

trait Label: VariantArray + PartialEq + ToString {}

impl<L: VariantArray + PartialEq + ToString> Label for L {}

/// Makes metrics and registers them.
#[derive(Default)]
struct Builder {
    registry: Registry,
    counters: RefCell<Vec<IntCounter>>,
}

impl Builder {
    fn counter(&self, name: &str, help: &str) -> IntCounter {
        let counter = self.add(IntCounter::with_opts(opts(name, help)));
        self.counters.borrow_mut().push(counter.clone());
        counter
    }

    fn gauge(&self, name: &str, help: &str) -> IntGauge {
        self.add(IntGauge::with_opts(opts(name, help)))
    }

    fn ratio(&self, name: &str, help: &str) -> Gauge {
        self.add(Gauge::with_opts(opts(name, help)))
    }

    fn histogram(&self, name: &str, help: &str, buckets: &[f64]) -> Histogram {
        self.add(Histogram::with_opts(
            HistogramOpts::from(opts(name, help)).buckets(buckets.into()),
        ))
    }

    fn counters<L: Label>(&self, name: &str, label: &str, help: &str) -> Labelled<L> {
        let family = self.add(IntCounterVec::new(opts(name, help), &[label]));
        let counters = Labelled::new(|value| family.with_label_values(value));
        self.counters.borrow_mut().extend_from_slice(&counters.metrics);
        counters
    }

    fn gauges<L: Label>(&self, name: &str, label: &str, help: &str) -> Labelled<L, IntGauge> {
        let family = self.add(IntGaugeVec::new(opts(name, help), &[label]));
        Labelled::new(|value| family.with_label_values(value))
    }

    fn histograms<L: Label>(
        &self,
        name: &str,
        label: &str,
        help: &str,
        buckets: &[f64],
    ) -> Labelled<L, Histogram> {
        let opts = HistogramOpts::from(opts(name, help)).buckets(buckets.into());
        let family = self.add(HistogramVec::new(opts, &[label]));
        Labelled::new(|value| family.with_label_values(value))
    }

    fn add<C: Collector + Clone + 'static>(&self, collector: prometheus::Result<C>) -> C {
        let collector = collector.expect("the names above are valid");
        self.registry.register(Box::new(collector.clone())).expect("the names above differ");
        collector
    }
}

fn opts(name: &str, help: &str) -> Opts {
    Opts::new(name, help).namespace("millpond")
}
