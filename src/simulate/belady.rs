//! Belady's rule is to evict what will be needed last. Slices are small, so nothing saves more
//! bytes.

use std::collections::BTreeSet;

use super::future::Future;
use super::timeline::Moment;
use super::{ROUNDING, Step, Store, Trace};

pub(super) struct Belady<'a> {
    trace: &'a Trace,
    future: Future<'a>,
    /// The objects in the cache, each behind the moment of its next request.
    held: BTreeSet<(Moment, usize)>,
    free: f64,
}

impl<'a> Belady<'a> {
    pub fn new(trace: &'a Trace, size: f64) -> Self {
        Self { trace, future: Future::new(trace), held: BTreeSet::new(), free: size }
    }
}

impl Store for Belady<'_> {
    fn serve(&mut self, step: &Step) -> f64 {
        let object = step.object(self.trace);
        let was_there = self.held.remove(&(self.future.next_use(object), object));
        self.future.advance(step);
        self.held.insert((self.future.next_use(object), object));
        if !was_there {
            self.free -= self.trace.slice_bytes(object);
        }
        while self.free < -ROUNDING
            && let Some((_, last)) = self.held.pop_last()
        {
            self.free += self.trace.slice_bytes(last);
        }
        was_there.into()
    }
}
