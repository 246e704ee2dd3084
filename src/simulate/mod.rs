//! Replays plays against a cache of some size, to see what it would save.
//!
//! The policies are the daemon's own [`Ranking`](crate::cache::policy::Ranking). Two more, S3-FIFO
//! and Belady's, are baselines to compare them with. The origin is taken to send exactly what is
//! missing.

mod belady;
mod future;
mod plot;
mod ranked;
mod s3_fifo;
mod synthetic;
mod timeline;
mod trace;

use std::fmt;
use std::str::FromStr;

use serde::Serialize;

pub use self::plot::plot;
pub use self::synthetic::Workload;
use self::timeline::{Step, Timeline};
pub use self::trace::{BadTrace, COLUMNS, Trace};
use crate::config::{BadPolicy, Layering, Policy};

/// Sizes are fractions of bytes, so a cache may be over its size by this much through rounding.
const ROUNDING: f64 = 0.5;

/// One of the daemon's policies, or a baseline.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Algorithm {
    Policy(Policy),
    S3Fifo,
    /// The best that any policy could do, since it knows the future.
    Belady,
}

/// The cache that one run simulates.
#[derive(Clone, Copy, Debug)]
pub struct Setup {
    pub algorithm: Algorithm,
    pub size: u64,
    pub layering: Layering,
    /// The number of equal layers in a title. It matters only to the daemon's own policies, and
    /// only with a `layering`.
    pub layers: u8,
}

/// What one run has saved.
#[derive(Clone, Debug, Serialize)]
pub struct Outcome {
    pub policy: String,
    pub size_bytes: u64,
    /// The share of plays for which at least the base layer was all there.
    pub hit_ratio: f64,
    pub byte_hit_ratio: f64,
    /// The share of the layers that were there, averaged over the plays that were hits.
    pub quality_hit_ratio: f64,
    pub viewer_bytes: u64,
    pub origin_bytes: u64,
    pub synthetic: bool,
}

/// A cache that holds whole slices.
trait Store {
    /// Returns the share of the slice's layers that were there.
    fn serve(&mut self, step: &Step) -> f64;
    fn leave(&mut self, _play: usize) {}
}

/// What one play has been sent.
#[derive(Clone, Copy, Default)]
struct PlayTotals {
    sent: f64,
    /// The part of `sent` that came from the cache.
    saved: f64,
    /// The base layer of some slice was not there.
    has_missed: bool,
}

/// A trace that is ready to be replayed any number of times.
pub struct Simulation<'a> {
    trace: &'a Trace,
    timeline: Timeline<'a>,
}

impl<'a> Simulation<'a> {
    pub fn new(trace: &'a Trace) -> Self {
        Self { trace, timeline: Timeline::new(trace) }
    }

    /// Replays the trace. `progress` is told now and then what share is done.
    pub fn run(&self, setup: Setup, progress: impl FnMut(f64)) -> Outcome {
        let trace = self.trace;
        let size = setup.size as f64;
        match setup.algorithm {
            Algorithm::Policy(policy) => {
                self.replay(setup, ranked::Ranked::new(trace, policy, setup), progress)
            }
            Algorithm::S3Fifo => self.replay(setup, s3_fifo::S3Fifo::new(trace, size), progress),
            Algorithm::Belady => self.replay(setup, belady::Belady::new(trace, size), progress),
        }
    }

    fn replay(
        &self,
        setup: Setup,
        mut store: impl Store,
        mut progress: impl FnMut(f64),
    ) -> Outcome {
        let mut plays = vec![PlayTotals::default(); self.trace.plays.len()];
        let mut ended = 0;
        for (index, step) in self.timeline.steps().enumerate() {
            if index % 65_536 == 0 {
                progress(ended as f64 / plays.len() as f64);
            }
            if step.is_leaving() {
                store.leave(step.play());
                ended += 1_usize;
                continue;
            }
            let bytes = step.bytes(self.trace);
            let cached_share = store.serve(&step);
            let play = &mut plays[step.play()];
            play.sent += bytes;
            play.saved += bytes * cached_share;
            play.has_missed |= cached_share == 0.0;
        }
        let share = |part: f64, whole: f64| if whole > 0.0 { part / whole } else { 0.0 };
        let sent: f64 = plays.iter().map(|play| play.sent).sum();
        let saved: f64 = plays.iter().map(|play| play.saved).sum();
        let played = || plays.iter().filter(|play| play.sent > 0.0);
        let hits = played().filter(|play| !play.has_missed);
        let qualities: Vec<_> = hits.map(|play| play.saved / play.sent).collect();
        Outcome {
            policy: setup.algorithm.to_string(),
            size_bytes: setup.size,
            hit_ratio: share(qualities.len() as f64, played().count() as f64),
            byte_hit_ratio: share(saved, sent),
            quality_hit_ratio: share(qualities.iter().sum(), qualities.len() as f64),
            viewer_bytes: sent.round() as u64,
            origin_bytes: (sent - saved).round() as u64,
            synthetic: self.trace.is_synthetic,
        }
    }
}

impl Algorithm {
    pub fn all() -> Vec<Self> {
        Policy::ALL.map(Self::Policy).into_iter().chain([Self::S3Fifo, Self::Belady]).collect()
    }
}

impl FromStr for Algorithm {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match (text, text.parse()) {
            ("s3-fifo", _) => Ok(Self::S3Fifo),
            ("belady", _) => Ok(Self::Belady),
            (_, Err(error @ BadPolicy::Name)) => Err(format!("{error}, or s3-fifo or belady")),
            (_, policy) => policy.map(Self::Policy).map_err(|error| error.to_string()),
        }
    }
}

impl fmt::Display for Algorithm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Policy(policy) => policy.fmt(f),
            Self::S3Fifo => f.write_str("s3-fifo"),
            Self::Belady => f.write_str("belady"),
        }
    }
}
