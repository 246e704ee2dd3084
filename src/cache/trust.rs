//! What plays have shown about whether a title's stored media is what the next viewer would get.
//!
//! A URL does not prove content: an origin may send each user, player or language something else,
//! and say nothing of it. So each way of asking for a title has to be seen to bring the stored
//! bytes before the cache serves it. None of this is written to disk, so a title that is loaded
//! from there, or from a sibling, is compared with the origin once more.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

/// A title that is asked for in more ways than this is compared again for the oldest of them.
const MAX_MANNERS: usize = 64;

/// A hash of who asks for a title and how.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Manner(pub u64);

/// The trust that one generation of a title has earned.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Trust {
    /// The manners in which a later play has agreed with the stored one.
    proven: VecDeque<Manner>,
    /// The first play has had no RTCP yet, so what the origin says there is not known.
    pub awaits_report: bool,
}

impl Trust {
    pub fn covers(&self, manner: Manner) -> bool {
        self.proven.contains(&manner)
    }

    pub fn extend_to(&mut self, manner: Manner) {
        if self.covers(manner) {
            return;
        }
        if self.proven.len() == MAX_MANNERS {
            self.proven.pop_front();
        }
        self.proven.push_back(manner);
    }

    pub fn withdraw(&mut self) {
        self.proven.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_oldest_manner_makes_room_for_a_new_one() {
        let mut trust = Trust::default();
        for manner in (0..=MAX_MANNERS as u64).chain([5]) {
            trust.extend_to(Manner(manner));
        }
        assert!(!trust.covers(Manner(0)) && trust.covers(Manner(1)));
    }
}
