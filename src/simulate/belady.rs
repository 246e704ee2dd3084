//! Belady's rule is to evict what will be needed last. Slices are small, so nothing saves more
//! bytes.

use std::collections::BTreeSet;

use super::{ROUNDING, Step, Store, Timeline, Trace};
use crate::cache::policy::SLICES;

const NEVER: u32 = u32::MAX;

pub(super) struct Belady<'a> {
    trace: &'a Trace,
    /// For each request, the number of the next request for the same slice. The last comes first.
    next_uses: Vec<u32>,
    /// The objects in the cache, each behind the number of its next request.
    held: BTreeSet<(u32, usize)>,
    request: u32,
    free: f64,
}

impl<'a> Belady<'a> {
    pub fn new(trace: &'a Trace, timeline: &Timeline, size: f64) -> Self {
        let requests = || timeline.steps.iter().filter(|step| !step.is_leaving());
        let mut later = vec![NEVER; trace.titles.len() * SLICES];
        let mut next_uses = Vec::new();
        for (number, step) in (0..requests().count() as u32).rev().zip(requests().rev()) {
            let object = step.object(trace);
            next_uses.push(later[object]);
            later[object] = number;
        }
        Self { trace, next_uses, held: BTreeSet::new(), request: 0, free: size }
    }
}

impl Store for Belady<'_> {
    fn serve(&mut self, step: &Step) -> f64 {
        let object = step.object(self.trace);
        let was_there = self.held.remove(&(self.request, object));
        self.held.insert((self.next_uses.pop().unwrap_or(NEVER), object));
        if !was_there {
            self.free -= self.trace.slice_bytes(object);
        }
        while self.free < -ROUNDING
            && let Some((_, last)) = self.held.pop_last()
        {
            self.free += self.trace.slice_bytes(last);
        }
        self.request += 1;
        was_there.into()
    }
}
