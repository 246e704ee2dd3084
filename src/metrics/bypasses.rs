//! The latest bypasses, with the details that a label cannot hold.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;

use serde::{Deserialize, Serialize};

use super::Bypass;
use crate::clock::Instant;
use crate::wire::ip::Flow;

const MAX_KEPT: usize = 50;

/// The bypasses that had the same reason, origin and title.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Bypassed {
    pub reason: Bypass,
    /// The flow from the latest viewer to the origin.
    pub flow: Flow,
    /// The title's name with secrets left out, so that it is safe to show.
    pub title: Option<String>,
    pub latest: Instant,
    pub count: u64,
}

/// The latest bypasses. Clones share their list.
#[derive(Clone, Debug, Default)]
pub struct Bypasses(Rc<RefCell<VecDeque<Bypassed>>>);

impl Bypasses {
    pub(super) fn add(&self, mut new: Bypassed) {
        let mut list = self.0.borrow_mut();
        let is_same = |old: &Bypassed| {
            old.reason == new.reason && old.flow.to == new.flow.to && old.title == new.title
        };
        let old = list.iter().position(is_same).and_then(|index| list.remove(index));
        new.count += old.map_or(0, |old| old.count);
        list.truncate(MAX_KEPT - 1);
        list.push_front(new);
    }

    pub fn latest_first(&self) -> Vec<Bypassed> {
        self.0.borrow().iter().cloned().collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::metrics::Metrics;

    #[test]
    fn repeats_are_counted_and_the_oldest_are_forgotten() {
        let metrics = Metrics::default();
        let now = Instant::now();
        for port in (1..=60).chain([30]) {
            let flow = Flow { from: ([192, 0, 2, 1], 1).into(), to: ([192, 0, 2, 2], port).into() };
            metrics.bypass(now, Bypass::Tls, flow, None);
        }
        let list = metrics.bypasses.latest_first();
        let seen: Vec<_> = list.iter().map(|entry| (entry.flow.to.port(), entry.count)).collect();
        assert_eq!((seen.len(), seen[0], seen[1], seen[49]), (50, (30, 2), (60, 1), (11, 1)));
        assert_eq!(metrics.bypassed.of(Bypass::Tls).get(), 61);
    }
}
