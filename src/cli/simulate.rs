//! `millpond simulate`

use std::fs::{self, File};
use std::path::PathBuf;
use std::str::FromStr;
use std::time::{Duration, Instant};

use super::words::{bar, count, show, table};
use super::{Outcome, print};
use crate::config::{Layering, Size};
use crate::simulate::{self, BadTrace, Contender, Recipe, Setup, Simulation, Trace};

/// A run that is over sooner needs no bar.
const LONG: Duration = Duration::from_millis(500);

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
    sizes: Vec<Room>,
    /// default, lru, lfu, lfu-admission, size, hybrid[:F:S:R], segment, prefix[:TIME], s3-fifo or belady [default: all]
    #[arg(long = "policy", value_name = "NAME", value_delimiter = ',')]
    policies: Vec<Contender>,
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
    recipe: Recipe,
}

#[derive(Clone, Copy, Debug)]
enum Room {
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
        let mut sizes: Vec<_> = self.sizes.iter().map(|room| room.bytes(&trace)).collect();
        sizes.sort_unstable();
        let contenders = if self.policies.is_empty() { Contender::all() } else { self.policies };
        let setup = |contender, size| Setup {
            contender,
            size,
            layering: self.layers,
            layers: self.layer_count,
        };
        let setups: Vec<_> = contenders
            .iter()
            .flat_map(|&it| sizes.iter().map(move |&size| setup(it, size)))
            .collect();

        let (began, simulation) = (Instant::now(), Simulation::new(&trace));
        let run = |(number, &setup): (usize, &Setup)| {
            simulation.run(setup, |done| {
                if began.elapsed() > LONG {
                    show(&format!(
                        "{}  {}",
                        bar((number as f64 + done) / setups.len() as f64),
                        setup.contender
                    ));
                }
            })
        };
        let outcomes: Vec<_> = setups.iter().enumerate().map(run).collect();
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
        let Some(path) = &self.trace else { return Ok(self.recipe.make()) };
        let read = match path.as_os_str() == "-" {
            true => Trace::read(std::io::stdin()),
            false => File::open(path).map_err(BadTrace::from).and_then(Trace::read),
        };
        read.map_err(|error| format!("{}: {error}", path.display()))
    }
}

impl Room {
    fn bytes(self, trace: &Trace) -> u64 {
        match self {
            Self::Bytes(Size(bytes)) => bytes,
            Self::Percent(percent) => (trace.bytes() * percent / 100.0).round() as u64,
        }
    }
}

impl FromStr for Room {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let percent = text.strip_suffix('%').and_then(|number| number.parse().ok());
        let room = percent.filter(|it| (0.0..=100.0).contains(it)).map(Self::Percent);
        room.or(text.parse().ok().map(Self::Bytes))
            .ok_or("give a size such as 60GiB, or a share such as 5%")
    }
}

fn report(outcomes: &[simulate::Outcome]) -> String {
    let percent = |ratio: f64| format!("{:.1}%", ratio * 100.0);
    let row = |it: &simulate::Outcome| {
        let [hits, bytes, quality] =
            [it.hit_ratio, it.byte_hit_ratio, it.quality_hit_ratio].map(percent);
        [
            it.policy.clone(),
            Size(it.size_bytes).to_string(),
            hits,
            bytes,
            quality,
            Size(it.origin_bytes).to_string(),
        ]
    };
    table(
        ["POLICY", "SIZE", "HITS", "BYTE HITS", "QUALITY", "FROM ORIGINS"],
        outcomes.iter().map(row),
    )
}
