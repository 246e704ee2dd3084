//! How a title is cut into the equal slices that the eviction policy ranks.

use serde::{Deserialize, Serialize};

use super::policy::{SLICES, Slices, slices};
use crate::wire::Micros;

/// A title that states no duration is cut into slices as if it were this long.
const USUAL_LENGTH: Micros = Micros::secs(7_200);

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Slicing {
    slice_length: Micros,
}

impl Slicing {
    pub fn of(duration: Option<Micros>) -> Self {
        let length = duration.unwrap_or(USUAL_LENGTH).clamp(Micros::ZERO, Micros::FOREVER);
        Self { slice_length: length / SLICES as i64 + Micros(1) }
    }

    /// A position before the title's start or after its end is in the nearest slice.
    pub fn slice_at(self, position: Micros) -> usize {
        (position.0 / self.slice_length.0).clamp(0, SLICES as i64 - 1) as usize
    }

    pub fn start_of(self, slice: usize) -> Micros {
        self.slice_length * slice as i64
    }

    /// Returns the slices of an `other` slicing that overlap one of these.
    pub fn overlap(self, slice: usize, other: Self) -> Slices {
        let start = self.start_of(slice);
        if start >= other.start_of(SLICES) {
            return 0;
        }
        let end = if slice + 1 == SLICES { Micros::FOREVER } else { self.start_of(slice + 1) };
        slices(other.slice_at(start), other.slice_at(end - Micros(1)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_position_is_in_a_slice_of_any_other_slicing_that_overlaps_its_own() {
        let own = Slicing::of(None);
        for seconds in [10, 7_200, 100_000] {
            let other = Slicing::of(Some(Micros::secs(seconds)));
            for position in (0..1_000).map(|step| Micros::millis(seconds * step)) {
                let overlap = own.overlap(own.slice_at(position), other);
                assert_ne!(overlap & 1 << other.slice_at(position), 0, "{position} of {seconds}");
            }
        }
        assert_eq!(own.overlap(5, own), 1 << 5);
        assert_eq!(own.overlap(5, Slicing::of(Some(Micros::secs(10)))), 0);
    }
}
