//! Replays plays against a cache of some size, to see what it would save.
//!
//! The policies are the daemon's own [`Ranking`](crate::cache::policy::Ranking). Two more stand
//! beside them as yardsticks. The origin is taken to send exactly what is missing.

mod belady;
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
pub use self::synthetic::Recipe;
use self::timeline::{Step, Timeline};
pub use self::trace::{BadTrace, COLUMNS, Trace};
use crate::config::{BadPolicy, Layering, Policy};

/// A policy, or a yardstick.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Contender {
    Own(Policy),
    S3Fifo,
    /// Knows the future.
    Belady,
}

#[derive(Clone, Copy, Debug)]
pub struct Setup {
    pub contender: Contender,
    pub size: u64,
    pub layering: Layering,
    /// Of equal size. It counts only for our own policies, and only with a `layering`.
    pub layers: u8,
}

#[derive(Clone, Debug, Serialize)]
pub struct Outcome {
    pub policy: String,
    pub size_bytes: u64,
    /// Of plays: those for which at least the base layer was all there.
    pub hit_ratio: f64,
    pub byte_hit_ratio: f64,
    /// Over those hits, the share of the layers that were there.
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

/// A trace that is ready to be replayed any number of times.
pub struct Simulation<'a> {
    trace: &'a Trace,
    timeline: Timeline,
}

impl<'a> Simulation<'a> {
    pub fn new(trace: &'a Trace) -> Self {
        Self { trace, timeline: Timeline::new(trace) }
    }

    /// `progress` is told now and then what share is done.
    pub fn run(&self, setup: Setup, progress: impl FnMut(f64)) -> Outcome {
        let (trace, size) = (self.trace, setup.size as f64);
        match setup.contender {
            Contender::Own(policy) => {
                self.replay(setup, ranked::Ranked::new(trace, policy, setup), progress)
            }
            Contender::S3Fifo => self.replay(setup, s3_fifo::S3Fifo::new(trace, size), progress),
            Contender::Belady => {
                self.replay(setup, belady::Belady::new(trace, &self.timeline, size), progress)
            }
        }
    }

    fn replay(
        &self,
        setup: Setup,
        mut store: impl Store,
        mut progress: impl FnMut(f64),
    ) -> Outcome {
        /// What a play has been sent, how much of that was there, and whether any base was not.
        type Account = (f64, f64, bool);
        let mut plays: Vec<Account> = vec![(0.0, 0.0, false); self.trace.plays.len()];
        let steps = &self.timeline.steps;
        for (index, step) in steps.iter().enumerate() {
            if index % 65_536 == 0 {
                progress(index as f64 / steps.len() as f64);
            }
            if step.is_leaving() {
                store.leave(step.play());
                continue;
            }
            let (bytes, there) = (step.bytes(self.trace), store.serve(step));
            let (sent, saved, has_missed) = &mut plays[step.play()];
            (*sent, *saved) = (*sent + bytes, *saved + bytes * there);
            *has_missed |= there == 0.0;
        }
        let share = |part: f64, whole: f64| if whole > 0.0 { part / whole } else { 0.0 };
        let (sent, saved) = plays.iter().fold((0.0, 0.0), |sum, it| (sum.0 + it.0, sum.1 + it.1));
        let played = || plays.iter().filter(|(sent, ..)| *sent > 0.0);
        let qualities: Vec<_> = played().filter(|it| !it.2).map(|it| it.1 / it.0).collect();
        Outcome {
            policy: setup.contender.to_string(),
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

impl Contender {
    pub fn all() -> Vec<Self> {
        Policy::ALL.map(Self::Own).into_iter().chain([Self::S3Fifo, Self::Belady]).collect()
    }
}

impl FromStr for Contender {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match (text, text.parse()) {
            ("s3-fifo", _) => Ok(Self::S3Fifo),
            ("belady", _) => Ok(Self::Belady),
            (_, Err(error @ BadPolicy::Name)) => Err(format!("{error}, or s3-fifo or belady")),
            (_, policy) => policy.map(Self::Own).map_err(|error| error.to_string()),
        }
    }
}

impl fmt::Display for Contender {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Own(policy) => policy.fmt(f),
            Self::S3Fifo => f.write_str("s3-fifo"),
            Self::Belady => f.write_str("belady"),
        }
    }
}
