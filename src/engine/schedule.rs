//! When to ask for something, so that it comes in time and no sooner.
//!
//! This times both a handover to an origin and each piece of a file on a web server.

use crate::config::Prefetch;
use crate::wire::Micros;

/// A link is never quite as fast as it has been.
const CAUTION: f64 = 1.15;

/// What has been measured of the way to a source.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Link {
    /// From asking until the first byte.
    pub latency: Micros,
    /// Bytes a second. `None` if it has not been seen to be a limit.
    pub rate: Option<f64>,
}

impl Link {
    pub fn time_for(&self, bytes: u64) -> Micros {
        self.rate.map_or(Micros::ZERO, |rate| Micros((bytes as f64 / rate * CAUTION * 1e6) as i64))
    }
}

/// By `due` from now, this many bytes in all must have come.
#[derive(Clone, Copy, Debug)]
pub struct Deadline {
    pub due: Micros,
    pub bytes: u64,
}

/// How long a request for `deadlines` can be put off. `window` is how long the piece before them
/// plays, and `margin` covers what cannot be measured.
pub fn slack(
    mode: Prefetch,
    link: Link,
    (window, margin): (Micros, Micros),
    deadlines: impl IntoIterator<Item = Deadline>,
) -> Micros {
    let slack = |Deadline { due, bytes }| match mode {
        Prefetch::OnDemand => due,
        Prefetch::Window => due - window,
        Prefetch::Half => due - window / 2,
        Prefetch::Active => due - link.latency * 2 - link.time_for(bytes) - margin,
    };
    deadlines.into_iter().map(slack).min().unwrap_or(Micros::FOREVER)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// In milliseconds, for a title of 1,000 bytes a second that is needed in 20 s, for a minute.
    fn slack(mode: Prefetch, rate: f64) -> i64 {
        let link = Link { latency: Micros::millis(50), rate: Some(rate * CAUTION) };
        let deadline =
            |second: u64| Deadline { due: Micros::secs(20 + second as i64), bytes: second * 1_000 };
        let slack = super::slack(
            mode,
            link,
            (Micros::secs(2), Micros::millis(100)),
            (0..=60).map(deadline),
        );
        (slack.0 + 500) / 1_000
    }

    #[test]
    fn the_fixed_modes_take_no_notice_of_the_link() {
        let modes = [Prefetch::OnDemand, Prefetch::Half, Prefetch::Window];
        assert_eq!(modes.map(|mode| slack(mode, 500.0)), [20_000, 19_000, 18_000]);
    }

    #[test]
    fn active_leaves_it_late_on_a_fast_link_and_makes_up_for_a_slow_one() {
        assert_eq!(slack(Prefetch::Active, 2_000.0), 19_800);
        assert_eq!(slack(Prefetch::Active, 800.0), 4_800);
    }
}
