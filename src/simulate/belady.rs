//! Belady's rule: lose what will be needed last. Slices are small, so nothing saves more bytes.

use std::collections::BTreeSet;

use super::{Step, Store, Timeline, Trace};
use crate::cache::policy::SLICES;

const NEVER: u32 = u32::MAX;

pub(super) struct Belady<'a> {
    trace: &'a Trace,
    /// For each request, the last first: the number of the next for the same slice.
    next_uses: Vec<u32>,
    held: BTreeSet<(u32, usize)>,
    request: u32,
    free: f64,
}

impl<'a> Belady<'a> {
    pub fn new(trace: &'a Trace, timeline: &Timeline, size: f64) -> Self {
        let requests = || timeline.steps.iter().filter(|step| !step.is_leaving());
        let mut later = vec![NEVER; trace.titles.len() * SLICES];
        let numbered = (0..requests().count() as u32).rev().zip(requests().rev());
        let next_use = |(number, step): (u32, &Step)| {
            std::mem::replace(&mut later[step.object(trace)], number)
        };
        let next_uses = numbered.map(next_use).collect();
        Self { trace, next_uses, held: BTreeSet::new(), request: 0, free: size }
    }
}

impl Store for Belady<'_> {
    fn serve(&mut self, step: &Step) -> f64 {
        let object = step.object(self.trace);
        let was_there = self.held.remove(&(self.request, object));
        self.held.insert((self.next_uses.pop().unwrap_or(NEVER), object));
        self.free -= if was_there { 0.0 } else { self.trace.slice_bytes(object) };
        while self.free < -0.5
            && let Some((_, last)) = self.held.pop_last()
        {
            self.free += self.trace.slice_bytes(last);
        }
        self.request += 1;
        was_there.into()
    }
}
