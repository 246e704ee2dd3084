//! Positions from the time stamps of an MPEG stream, which wrap, and jump where files were joined.

use crate::wire::{ClockRate, Micros};

/// A longer step is a jump. No picture is reordered so far, and no muxer leaves so long between
/// clock references.
const JUMP: Micros = Micros::secs(5);

#[derive(Clone, Copy, Debug)]
pub(super) struct Clock {
    /// The last stamp, and its position in ticks.
    stamp: u32,
    ticks: i64,
    /// The last step forwards, which stands in for a jump.
    step: i64,
    /// About where the first stamp should be. It is `None` once that has come.
    expected: Option<Micros>,
}

impl Clock {
    /// The stream's position is zero at the stamp `zero`, and it is read from about `position`.
    pub fn new(zero: u32, position: Micros) -> Self {
        Self { stamp: zero, ticks: 0, step: 0, expected: Some(position) }
    }

    pub fn position(&mut self, stamp: u32) -> Micros {
        let expected = self.expected.take();
        // The first stamp may lie hours from zero.
        let skipped = expected.map_or(0, |expected| expected.0 * 9 / 100);
        let step = i64::from(stamp.wrapping_sub(self.stamp).wrapping_sub(skipped as u32) as i32);
        let is_steady = ClockRate::MPEG.span(step).abs() <= JUMP;
        self.ticks += skipped + if is_steady { step } else { self.step };
        self.stamp = stamp;
        if is_steady && expected.is_none() && step > 0 {
            self.step = step;
        }
        ClockRate::MPEG.span(self.ticks)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn positions(zero: u32, from: i64, stamps: &[u32]) -> Vec<i64> {
        let mut clock = Clock::new(zero, Micros::secs(from));
        stamps.iter().map(|&stamp| clock.position(stamp).0 / 1_000).collect()
    }

    #[test]
    fn it_runs_on_through_a_wrap_and_a_jump() {
        let zero = 0u32.wrapping_sub(90);
        assert_eq!(positions(zero, 0, &[zero, 3_510, 90_000_000, 90_003_600]), [0, 40, 80, 120]);
    }

    #[test]
    fn the_first_stamp_is_believed_if_it_is_near_where_it_should_be() {
        assert_eq!(positions(0, 36_000, &[3_240_090_000]), [36_001_000]);
        assert_eq!(positions(0, 60, &[0, 900]), [60_000, 60_010]);
    }
}
