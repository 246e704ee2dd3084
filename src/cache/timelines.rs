//! How a title's timelines lie against each other.
//!
//! A fill that begins with a seek has only the origin's word for its position, so it starts a
//! timeline of its own. When it recognises a splice point on another timeline, the distance between
//! the two is known exactly. Keeping that lets a track whose content repeats, as silence does, be
//! placed by a match on the picture although their segments were stored by different fills.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};

use super::splice_point::Timeline;
use crate::wire::Micros;

/// Every seek can add a link, so at this many they are all forgotten. New matches bring them back.
const MAX_LINKS: usize = 1024;

/// The known distances between one title's timelines. They are kept only in RAM.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Timelines {
    /// For a timeline, another one, and what to add to a position to get that one's. The links
    /// form trees, so two timelines are linked if they lead to the same root.
    links: HashMap<Timeline, (Timeline, Micros)>,
}

impl Timelines {
    /// Notes that two positions, each on its timeline, are the same place. The first word stands.
    pub fn link(&mut self, newer: (Timeline, Micros), older: (Timeline, Micros)) {
        if self.links.len() >= MAX_LINKS {
            self.links.clear();
        }
        let (newer_root, newer_position) = self.on_root(newer);
        let (older_root, older_position) = self.on_root(older);
        if newer_root != older_root {
            self.links.insert(newer_root, (older_root, older_position - newer_position));
        }
    }

    /// Turns a position on one timeline into the same place on another, if the two are linked.
    pub fn convert(&self, position: Micros, from: Timeline, to: Timeline) -> Option<Micros> {
        if from == to {
            return Some(position);
        }
        let (from_root, position) = self.on_root((from, position));
        let (to_root, zero) = self.on_root((to, Micros::ZERO));
        (from_root == to_root).then(|| position - zero)
    }

    fn on_root(&self, (mut timeline, mut position): (Timeline, Micros)) -> (Timeline, Micros) {
        while let Some(&(parent, shift)) = self.links.get(&timeline) {
            timeline = parent;
            position += shift;
        }
        (timeline, position)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn positions_convert_through_any_path_of_links() {
        let [a, b, c, apart] = [1, 2, 3, 4].map(Timeline);
        let mut timelines = Timelines::default();
        timelines.link((a, Micros(10)), (b, Micros(13)));
        timelines.link((a, Micros(20)), (c, Micros(15)));
        timelines.link((c, Micros(0)), (b, Micros(1_000)));
        assert_eq!(timelines.convert(Micros(13), b, c), Some(Micros(5)));
        assert_eq!(timelines.convert(Micros(5), c, a), Some(Micros(10)));
        assert_eq!(timelines.convert(Micros(5), c, apart), None);
    }
}
