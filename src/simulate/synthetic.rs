//! A made-up workload. It shows how policies differ, not what any real site would save.

use fastrand::Rng;

use super::trace::{Play, Title, Trace};

const DAY: f64 = 86_400.0;
/// A new title's extra audience fades to 1/e in this time.
const FADING: f64 = 2.0 * DAY;
/// A title keeps an audience of this share of that extra for good.
const LASTING: f64 = 0.1;

/// The parameters of a synthetic workload.
#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "A synthetic workload")]
pub struct Workload {
    #[arg(long, default_value_t = 1, requires = "synthetic")]
    pub seed: u64,
    /// How many titles, of 20 to 120 minutes at 2 to 8 Mbit/s
    #[arg(long, default_value_t = 1_000, value_parser = clap::value_parser!(u32).range(1..=100_000), requires = "synthetic")]
    pub titles: u32,
    /// How many plays, at 1,000 a day and most in the evening
    #[arg(long, default_value_t = 20_000, value_parser = clap::value_parser!(u32).range(1..=1_000_000), requires = "synthetic")]
    pub plays: u32,
    /// The exponent of Zipf's law
    #[arg(long, default_value_t = 0.8, value_parser = up_to::<4>, requires = "synthetic")]
    pub skew: f64,
    /// The share of viewers who leave early, most of them soon
    #[arg(long, default_value_t = 0.5, value_parser = up_to::<1>, requires = "synthetic")]
    pub quitting: f64,
    /// The share of plays that start at a random place
    #[arg(long, default_value_t = 0.1, value_parser = up_to::<1>, requires = "synthetic")]
    pub seeking: f64,
    /// The share of titles that come out during the run, and then fade over days
    #[arg(long, default_value_t = 0.2, value_parser = up_to::<1>, requires = "synthetic")]
    pub releases: f64,
}

fn up_to<const MOST: u8>(text: &str) -> Result<f64, String> {
    let number = text.parse().ok().filter(|number| (0.0..=MOST.into()).contains(number));
    number.ok_or(format!("give a number from 0 to {MOST}"))
}

impl Workload {
    pub fn make(&self) -> Trace {
        const PLAYS_A_DAY: f64 = 1_000.0;
        let rng = &mut Rng::with_seed(self.seed);
        let span = f64::from(self.plays) / PLAYS_A_DAY * DAY;
        let title = |_| Title {
            duration: rng.u32(1_200..=7_200).into(),
            bitrate: rng.u32(2_000_000..=8_000_000).into(),
        };
        let titles: Vec<_> = (0..self.titles).map(title).collect();
        let release = |_| (rng.f64() < self.releases).then(|| rng.f64() * span);
        let releases: Vec<_> = (0..self.titles).map(release).collect();

        let mut plays = Vec::new();
        let mut time = 0.0;
        let mut odds = Vec::new();
        while plays.len() < self.plays as usize {
            // Twice as many are drawn as are wanted, and thinned to the time of day.
            time -= (1.0 - rng.f64()).ln() * DAY / PLAYS_A_DAY / 2.0;
            if rng.f64() > 0.5 - 0.4 * (time / DAY * std::f64::consts::TAU).cos() {
                continue;
            }
            if plays.len() % 50 == 0 {
                odds = self.odds(&releases, time);
            }
            let drawn = rng.f64() * odds[odds.len() - 1];
            let title = odds.partition_point(|&sum| sum <= drawn).min(odds.len() - 1);
            let duration = titles[title].duration;
            let start = if rng.f64() < self.seeking { rng.f64() * duration } else { 0.0 };
            let share = if rng.f64() < self.quitting { rng.f64().powi(3) } else { 1.0 };
            plays.push(Play { time, title, start, watched: (duration - start) * share });
        }
        Trace { titles, plays, overruns: 0, is_synthetic: true }
    }

    /// Returns the running sum of the titles' weights at `time`.
    fn odds(&self, releases: &[Option<f64>], time: f64) -> Vec<f64> {
        let mut sum = 0.0;
        let mut sums = Vec::new();
        for (rank, release) in (1u32..).zip(releases) {
            let novelty = match release.map(|release| time - release) {
                None => 1.0,
                Some(..0.0) => 0.0,
                Some(age) => (LASTING + (-age / FADING).exp()) / LASTING,
            };
            sum += f64::from(rank).powf(-self.skew) * novelty;
            sums.push(sum);
        }
        sums
    }
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;

    /// Few titles and many seeks, so that plays overtake each other. Half are listed out of order.
    pub fn small_trace() -> Trace {
        let (seed, titles, plays) = (1, 5, 400);
        let workload =
            Workload { seed, titles, plays, skew: 0.8, quitting: 0.5, seeking: 0.5, releases: 0.0 };
        let mut trace = workload.make();
        trace.plays[..200].reverse();
        trace
    }
}
