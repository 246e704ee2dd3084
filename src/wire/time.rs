//! Media time, in microseconds and in the ticks of a media clock.

use std::fmt;
use std::ops::{Add, AddAssign, Div, Mul, Neg, Sub};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::clock::Instant;

/// A position in a title, or a distance between two. It is signed, since B-frames step backwards.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Micros(pub i64);

impl Micros {
    pub const ZERO: Self = Self(0);
    /// This is longer than any title, yet safe to add to.
    pub const FOREVER: Self = Self(i64::MAX / 8);

    pub const fn millis(millis: i64) -> Self {
        Self(millis * 1_000)
    }

    pub const fn secs(secs: i64) -> Self {
        Self(secs * 1_000_000)
    }

    /// Returns the time from one instant to another, which is negative if `to` is the earlier.
    pub fn between(from: Instant, to: Instant) -> Self {
        Self::from(to.saturating_duration_since(from)) - from.saturating_duration_since(to).into()
    }

    pub fn abs(self) -> Self {
        Self(self.0.abs())
    }

    pub fn scaled(self, factor: f64) -> Self {
        Self((self.0 as f64 * factor) as i64)
    }

    pub fn as_secs_f64(self) -> f64 {
        self.0 as f64 / 1e6
    }
}

impl From<Duration> for Micros {
    fn from(duration: Duration) -> Self {
        Self(duration.as_micros().min(Self::FOREVER.0 as u128) as i64)
    }
}

/// Writes seconds with three decimals, since some origins stream for `npt=0.000-` but not `npt=0-`.
impl fmt::Display for Micros {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.3}", self.as_secs_f64())
    }
}

impl Add for Micros {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }
}

impl AddAssign for Micros {
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl Sub for Micros {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        Self(self.0.saturating_sub(other.0))
    }
}

impl Neg for Micros {
    type Output = Self;
    fn neg(self) -> Self {
        Self::ZERO - self
    }
}

impl Mul<i64> for Micros {
    type Output = Self;
    fn mul(self, factor: i64) -> Self {
        Self(self.0.saturating_mul(factor))
    }
}

impl Div<i64> for Micros {
    type Output = Self;
    fn div(self, divisor: i64) -> Self {
        Self(self.0 / divisor)
    }
}

impl Add<Micros> for Instant {
    type Output = Self;
    fn add(self, span: Micros) -> Self {
        let size = Duration::from_micros(span.0.unsigned_abs());
        if span.0 < 0 { self - size } else { self + size }
    }
}

/// The rate of a media clock, in ticks a second.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct ClockRate(u32);

impl ClockRate {
    /// The MPEG system clock, which video also uses in RTP.
    pub const MPEG: Self = Self(90_000);
    pub const OPUS: Self = Self(48_000);

    /// Returns `None` outside the range in which 32 bits of ticks can tell seconds apart.
    pub fn new(hertz: u32) -> Option<Self> {
        (100..=27_000_000).contains(&hertz).then_some(Self(hertz))
    }

    pub fn hertz(self) -> u32 {
        self.0
    }

    pub fn span(self, ticks: i64) -> Micros {
        Micros((i128::from(ticks) * 1_000_000 / i128::from(self.0)) as i64)
    }

    /// Returns the time from one wrapping timestamp to another, the shorter way round.
    pub fn between(self, from: u32, to: u32) -> Micros {
        self.span((to.wrapping_sub(from) as i32).into())
    }

    /// Converts a time to the nearest tick, wrapped so that it is ready for `wrapping_add`.
    pub fn ticks(self, span: Micros) -> u32 {
        (i128::from(span.0) * i128::from(self.0) + 500_000).div_euclid(1_000_000) as u32
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn timestamps_wrap_in_both_directions() {
        let clock = ClockRate::MPEG;
        assert_eq!(clock.between(u32::MAX - 44_999, 45_000), Micros::secs(1));
        assert_eq!(clock.between(45_000, u32::MAX - 44_999), Micros::secs(-1));
        assert_eq!(90_000u32.wrapping_add(clock.ticks(Micros::secs(-1))), 0);
    }

    #[test]
    fn ticks_survive_the_trip_through_microseconds() {
        let clock = ClockRate::new(44_100).unwrap();
        for ticks in -2_000..2_000 {
            assert_eq!(clock.ticks(clock.span(ticks)), ticks as u32);
        }
    }
}
