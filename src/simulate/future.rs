//! Tells when each slice will next be asked for, without listing every request.
//!
//! A slice is asked for by plays that *begin* in it, and by plays that *pass* into it from the slice
//! before. All plays move at the same speed, so those that pass come to each of a title's slices in the
//! same order. One list of each kind therefore does for all slices, and a slice keeps only its places in
//! the two.

use super::Trace;
use super::timeline::{Moment, Step};
use crate::cache::policy::SLICES;

pub(super) struct Future<'a> {
    trace: &'a Trace,
    /// The plays by title, first slice and time.
    beginning: Vec<u32>,
    /// The plays by title, and by when they would have been at its start.
    passing: Vec<u32>,
    /// For each slice of each title.
    places: Vec<Places>,
}

/// Where in each list a slice's next request is, if it has one left there.
#[derive(Clone, Copy)]
struct Places {
    beginning: u32,
    passing: u32,
}

impl<'a> Future<'a> {
    pub fn new(trace: &'a Trace) -> Self {
        let first = |play: u32| Step::first(trace, play);
        let play = |number: u32| &trace.plays[number as usize];
        let all = 0..trace.plays.len() as u32;
        let mut beginning: Vec<_> = all.filter(|&play| !first(play).is_leaving()).collect();
        beginning.sort_unstable_by_key(|&it| (first(it).object(trace), first(it).moment(trace)));
        let mut passing = beginning.clone();
        passing.sort_unstable_by(|&one, &other| {
            let (a, b) = (play(one), play(other));
            let by_time = (a.time - a.start).total_cmp(&(b.time - b.start));
            a.title.cmp(&b.title).then(by_time).then(one.cmp(&other))
        });

        let mut future = Self { trace, beginning, passing, places: Vec::new() };
        for object in 0..trace.titles.len() * SLICES {
            let begins = future.beginning.partition_point(|&it| first(it).object(trace) < object);
            let of_title = future.passing.partition_point(|&it| play(it).title < object / SLICES);
            let passing = future.first_to_pass(object, of_title as u32);
            future.places.push(Places { beginning: begins as u32, passing });
        }
        future
    }

    /// When a slice is next asked for.
    pub fn next_use(&self, object: usize) -> Moment {
        let Places { beginning, passing } = self.places[object];
        let begins = self.beginning.get(beginning as usize).map(|&it| Step::first(self.trace, it));
        let passes =
            self.passing.get(passing as usize).map(|&it| Step::at(self.trace, it, object % SLICES));
        let is_for_it = |step: &Step| !step.is_leaving() && step.object(self.trace) == object;
        let requests = begins.into_iter().chain(passes).filter(is_for_it);
        requests.map(|step| step.moment(self.trace)).min().unwrap_or(Moment::NEVER)
    }

    /// A slice has been asked for.
    pub fn advance(&mut self, step: &Step) {
        let object = step.object(self.trace);
        if *step == Step::first(self.trace, step.play() as u32) {
            self.places[object].beginning += 1;
        } else {
            self.places[object].passing =
                self.first_to_pass(object, self.places[object].passing + 1);
        }
    }

    /// The place of the first play at or after `from` that passes into a slice, or else the end of its
    /// title's plays.
    fn first_to_pass(&self, object: usize, from: u32) -> u32 {
        let (title, slice) = (object / SLICES, object % SLICES);
        let misses_it = |&&play: &&u32| {
            self.trace.plays[play as usize].title == title
                && (Step::first(self.trace, play).slice() >= slice
                    || Step::at(self.trace, play, slice).is_leaving())
        };
        from + self.passing[from as usize..].iter().take_while(misses_it).count() as u32
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::simulate::synthetic::tests::small_trace;
    use crate::simulate::timeline::Timeline;

    #[test]
    fn each_request_is_foretold_and_none_after_the_last() {
        let trace = small_trace();
        let mut future = Future::new(&trace);
        for step in Timeline::new(&trace).steps().filter(|step| !step.is_leaving()) {
            assert_eq!(future.next_use(step.object(&trace)), step.moment(&trace));
            future.advance(&step);
        }
        for object in 0..trace.titles.len() * SLICES {
            assert_eq!(future.next_use(object), Moment::NEVER);
        }
    }
}
