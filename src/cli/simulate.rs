//! `millpond simulate` compares eviction policies on a trace of plays.

use std::fs::{self, File};
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use super::terminal::{bar, count, show, table};
use super::{Outcome, print};
use crate::clock::Instant;
use crate::config::{Layering, Size};
use crate::simulate::{self, Algorithm, BadTrace, Setup, Simulation, Trace, Workload};

/// A run that is over sooner than this shows no progress bar.
const PROGRESS_DELAY: Duration = Duration::from_millis(500);

#[derive(Debug, clap::Args)]
pub(super) struct Simulate {
    /// A CSV file with the columns time, title, bitrate, duration, start and watched, or - for standard input
    #[arg(required_unless_present = "synthetic")]
    trace: Option<PathBuf>,
    /// Make up a workload instead
    #[arg(long, conflicts_with = "trace")]
    synthetic: bool,
    /// Such as 60GiB, or 5% of all the titles
    #[arg(
        long = "size",
        value_name = "SIZE",
        value_delimiter = ',',
        default_value = "1%,2%,5%,10%,20%"
    )]
    sizes: Vec<CacheSize>,
    /// default, lru, lfu, lfu-admission, size, hybrid[:F:S:R], segment, prefix[:TIME], s3-fifo or belady [default: all]
    #[arg(long = "policy", value_name = "NAME", value_delimiter = ',')]
    policies: Vec<Algorithm>,
    #[arg(long, value_enum, default_value_t)]
    layers: Layering,
    /// How many layers of equal size a title has
    #[arg(long, default_value_t = 2, value_name = "N", value_parser = clap::value_parser!(u8).range(1..=10), requires = "layers")]
    layer_count: u8,
    /// Report as JSON
    #[arg(long)]
    json: bool,
    /// Also write a plot
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    #[command(flatten)]
    workload: Workload,
}

/// The size of a simulated cache, in bytes or as a share of all the titles.
#[derive(Clone, Copy, Debug)]
enum CacheSize {
    Bytes(Size),
    Percent(f64),
}

impl Simulate {
    pub fn execute(self) -> Outcome {
        let trace = self.trace()?;
        if trace.overruns > 0 {
            eprintln!(
                "millpond: {} ran past the title's end, and stopped there",
                count(trace.overruns, "play")
            );
        }
        let mut sizes: Vec<_> = self.sizes.iter().map(|size| size.bytes(&trace)).collect();
        sizes.sort_unstable();
        let algorithms = if self.policies.is_empty() { Algorithm::all() } else { self.policies };
        let mut setups = Vec::new();
        for algorithm in algorithms {
            for &size in &sizes {
                setups.push(Setup {
                    algorithm,
                    size,
                    layering: self.layers,
                    layers: self.layer_count,
                });
            }
        }

        let began = Instant::now();
        let simulation = Simulation::new(&trace);
        let mut outcomes = Vec::new();
        for (number, &setup) in setups.iter().enumerate() {
            outcomes.push(simulation.run(setup, |done| {
                if began.elapsed() > PROGRESS_DELAY {
                    let bar = bar((number as f64 + done) / setups.len() as f64);
                    show(&format!("{bar}  {}", setup.algorithm));
                }
            }));
        }
        show("");

        let caption = format!(
            "{}{} of {}, {} in all",
            if trace.is_synthetic { "synthetic, " } else { "" },
            count(trace.play_count(), "play"),
            count(trace.title_count(), "title"),
            Size(trace.bytes() as u64)
        );
        print(if self.json {
            format!("{:#}\n", serde_json::to_value(&outcomes)?)
        } else {
            format!("Workload: {caption}\n\n{}", report(&outcomes))
        })?;
        if let Some(path) = self.svg {
            let written = fs::write(&path, simulate::plot(&outcomes, &caption));
            written.map_err(|error| format!("cannot write {}: {error}", path.display()))?;
        }
        Ok(())
    }

    fn trace(&self) -> Result<Trace, String> {
        let Some(path) = &self.trace else { return Ok(self.workload.make()) };
        let read = if path.as_os_str() == "-" {
            Trace::read(std::io::stdin())
        } else {
            File::open(path).map_err(BadTrace::from).and_then(Trace::read)
        };
        read.map_err(|error| format!("{}: {error}", path.display()))
    }
}

impl CacheSize {
    fn bytes(self, trace: &Trace) -> u64 {
        match self {
            Self::Bytes(Size(bytes)) => bytes,
            Self::Percent(percent) => (trace.bytes() * percent / 100.0).round() as u64,
        }
    }
}

impl FromStr for CacheSize {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if let Some(number) = text.strip_suffix('%')
            && let Ok(percent) = number.parse()
            && (0.0..=100.0).contains(&percent)
        {
            return Ok(Self::Percent(percent));
        }
        text.parse()
            .map(Self::Bytes)
            .map_err(|_| "give a size such as 60GiB, or a share such as 5%")
    }
}

fn report(outcomes: &[simulate::Outcome]) -> String {
    let percent = |ratio: f64| format!("{:.1}%", ratio * 100.0);
    let row = |outcome: &simulate::Outcome| {
        [
            outcome.policy.clone(),
            Size(outcome.size_bytes).to_string(),
            percent(outcome.hit_ratio),
            percent(outcome.byte_hit_ratio),
            percent(outcome.quality_hit_ratio),
            Size(outcome.origin_bytes).to_string(),
        ]
    };
    table(
        ["POLICY", "SIZE", "HITS", "BYTE HITS", "QUALITY", "FROM ORIGINS"],
        outcomes.iter().map(row),
    )
}
