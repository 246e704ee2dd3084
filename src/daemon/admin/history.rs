//! The traffic totals over time, for the status page's chart.

use serde::{Deserialize, Serialize};

use crate::admin::api::Sample;
use crate::clock::Instant;

/// The seconds between samples start at this and double up to [`LAST_STEP`], so that a young daemon
/// is charted finely and an old one for a day.
pub(super) const FIRST_STEP: u64 = 2;
const LAST_STEP: u64 = 256;
const MAX_SAMPLES: usize = 340;

#[derive(Clone, Serialize, Deserialize)]
pub struct History {
    /// The uptime counts from this. A restart in place does not change it.
    pub(super) started: Instant,
    samples: Vec<Sample>,
    step: u64,
}

impl History {
    pub fn new(started: Instant) -> Self {
        let start = Sample { uptime_seconds: 0.0, viewer_bytes: 0, saved_bytes: 0 };
        Self { started, samples: vec![start], step: FIRST_STEP }
    }

    /// Keeps the sample if it is the first of its step.
    pub fn offer(&mut self, sample: Sample) {
        let slot = |sample: &Sample, step| sample.uptime_seconds as u64 / step;
        self.samples.push(sample);
        if self.samples.len() > MAX_SAMPLES {
            self.step = (2 * self.step).min(LAST_STEP);
        }
        self.samples.dedup_by_key(|sample| slot(sample, self.step));
        self.samples.drain(..self.samples.len().saturating_sub(MAX_SAMPLES));
    }

    /// Returns the samples before `now`, the oldest first, and then `now` itself.
    pub fn until(&self, now: Sample) -> Vec<Sample> {
        let before = self.samples.iter().filter(|old| old.uptime_seconds < now.uptime_seconds);
        before.copied().chain([now]).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_covers_the_whole_run_up_to_a_day_in_a_bounded_space() {
        let at = |uptime_seconds| Sample { uptime_seconds, viewer_bytes: 0, saved_bytes: 0 };
        let mut history = History::new(Instant::now());
        for now in (0..200_000).step_by(2).map(f64::from) {
            history.offer(at(now));
            let first = history.samples[0].uptime_seconds;
            assert!(history.samples.len() <= MAX_SAMPLES && now - first >= now.min(86_400.0));
        }
        assert_eq!(history.until(at(200_000.5)).last().unwrap().uptime_seconds, 200_000.5);
    }
}
