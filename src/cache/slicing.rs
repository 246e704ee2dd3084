//! How a title is cut into the equal slices that the eviction policy ranks.

use serde::{Deserialize, Serialize};

use super::policy::SLICES;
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
}
