//! The numbers that a restart in place carries over.
//!
//! Each goes by its name and labels, so a release may add metrics and drop them. Gauges are not
//! among them, since they are worked out from the rest of the state.

use std::collections::BTreeMap;

use prometheus::IntCounter;
use prometheus::core::Collector;
use prometheus::proto::{Metric, MetricFamily, MetricType};
use serde::{Deserialize, Serialize};

use super::{Bypassed, Metrics};

#[derive(Debug, Serialize, Deserialize)]
pub struct SavedMetrics {
    counters: BTreeMap<String, u64>,
    histograms: Histograms,
    hit_quality: f64,
    /// The engine counts this up and down as fills begin and end.
    fills_running: i64,
    bypasses: Vec<Bypassed>,
}

/// What histograms had counted before the restart. A histogram cannot be set, so this is added to it
/// whenever it is read.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct Histograms(BTreeMap<String, Observations>);

#[derive(Debug, Serialize, Deserialize)]
struct Observations {
    count: u64,
    sum: f64,
    /// The upper bound of each bucket, and how many observations were within it.
    buckets: Vec<(f64, u64)>,
}

impl SavedMetrics {
    pub(super) fn of(metrics: &Metrics) -> Self {
        let mut histograms = Histograms::default();
        for family in metrics.gather().iter().filter(|family| is_histogram(family)) {
            for metric in family.get_metric() {
                histograms.0.insert(key(family.name(), metric), Observations::of(metric));
            }
        }
        Self {
            counters: metrics.counters.iter().map(|it| (counter_key(it), it.get())).collect(),
            histograms,
            hit_quality: metrics.hit_quality.get(),
            fills_running: metrics.fills_running.get(),
            bypasses: metrics.bypasses.latest_first(),
        }
    }

    pub(super) fn restore(self, metrics: &Metrics) {
        for counter in metrics.counters.iter() {
            counter.inc_by(self.counters.get(&counter_key(counter)).copied().unwrap_or(0));
        }
        metrics.earlier.replace(self.histograms);
        metrics.hit_quality.inc_by(self.hit_quality);
        metrics.fills_running.set(self.fills_running);
        for bypassed in self.bypasses.into_iter().rev() {
            metrics.bypasses.add(bypassed);
        }
    }
}

impl Histograms {
    pub fn add_to(&self, families: &mut [MetricFamily]) {
        for family in families.iter_mut().filter(|family| is_histogram(family)) {
            let name = family.name().to_owned();
            for metric in family.mut_metric() {
                if let Some(earlier) = self.0.get(&key(&name, metric)) {
                    earlier.add_to(metric);
                }
            }
        }
    }
}

impl Observations {
    fn of(metric: &Metric) -> Self {
        let histogram = metric.get_histogram();
        let buckets = histogram.get_bucket().iter();
        Self {
            count: histogram.get_sample_count(),
            sum: histogram.get_sample_sum(),
            buckets: buckets.map(|it| (it.upper_bound(), it.cumulative_count())).collect(),
        }
    }

    fn add_to(&self, metric: &mut Metric) {
        let mut histogram = metric.get_histogram().clone();
        histogram.set_sample_count(histogram.get_sample_count() + self.count);
        histogram.set_sample_sum(histogram.get_sample_sum() + self.sum);
        let mut buckets = histogram.get_bucket().to_vec();
        for bucket in &mut buckets {
            let within = self.buckets.iter().rfind(|&&(bound, _)| bound <= bucket.upper_bound());
            let earlier = within.map_or(0, |&(_, count)| count);
            bucket.set_cumulative_count(bucket.cumulative_count() + earlier);
        }
        histogram.set_bucket(buckets);
        metric.set_histogram(histogram);
    }
}

fn is_histogram(family: &MetricFamily) -> bool {
    family.get_field_type() == MetricType::HISTOGRAM
}

fn counter_key(counter: &IntCounter) -> String {
    key(&counter.desc()[0].fq_name, &prometheus::core::Metric::metric(counter))
}

fn key(name: &str, metric: &Metric) -> String {
    let values = metric.get_label().iter().map(|label| label.value());
    Vec::from_iter([name].into_iter().chain(values)).join(" ")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::metrics::{Feed, PlayResult};

    #[test]
    fn counters_and_histograms_go_on_from_where_they_were() {
        let count = |metrics: &Metrics| {
            metrics.viewer_bytes.inc_by(5);
            metrics.plays.of(PlayResult::Partial).inc();
            metrics.startup.of(Feed::Origin).observe(0.25);
            metrics.send_lateness.observe(4.0);
        };
        let unbroken = Metrics::default();
        let mut restarted = Metrics::default();
        for _ in 0..3 {
            count(&unbroken);
            count(&restarted);
            let saved = restarted.save();
            restarted = Metrics::default();
            restarted.restore(saved);
        }
        assert_eq!(restarted.render(), unbroken.render());
    }
}
