//! Where in a fill a track has lost packets.

use std::collections::VecDeque;
use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

use crate::wire::Micros;

/// Only the latest losses can bear on the gap that a track is about to pass.
const MAX_LOSSES: usize = 64;

/// For each loss, the distances of the packets on either side of it.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct Losses(VecDeque<RangeInclusive<Micros>>);

impl Losses {
    pub fn add(&mut self, between: RangeInclusive<Micros>) {
        if self.0.len() == MAX_LOSSES {
            self.0.pop_front();
        }
        self.0.push_back(between);
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }

    /// Whether a lost packet may lie in this stretch.
    pub fn touch(&self, stretch: RangeInclusive<Micros>) -> bool {
        self.0.iter().any(|loss| loss.start() <= stretch.end() && stretch.start() <= loss.end())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_loss_touches_only_the_stretches_that_it_overlaps() {
        let seconds = |from, to| Micros::secs(from)..=Micros::secs(to);
        let mut losses = Losses::default();
        losses.add(seconds(2, 3));
        losses.add(seconds(10, 20));
        for (from, to, touches) in [(0, 1, false), (1, 2, true), (4, 9, false), (14, 15, true)] {
            assert_eq!(losses.touch(seconds(from, to)), touches, "{from} s to {to} s");
        }
    }
}
