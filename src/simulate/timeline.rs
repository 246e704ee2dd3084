//! Turns plays into the moments at which each enters a slice of its title.

use std::cmp::{Ordering, Reverse};
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;

use super::Trace;
use crate::cache::policy::SLICES;

/// This stands in place of a slice in the step at which a viewer leaves.
const LEAVING: u8 = u8::MAX;

/// A play has up to 129 steps, so those are made only as they fall due.
pub(super) struct Timeline<'a> {
    trace: &'a Trace,
    /// The plays' numbers, in the order in which they begin.
    arrivals: Vec<u32>,
}

/// When a step is taken. Of two at the same time, the earlier play's comes first.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Moment {
    time: f64,
    play: u32,
}

/// A play enters a slice, or ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Step {
    play: u32,
    slice: u8,
}

impl<'a> Timeline<'a> {
    pub fn new(trace: &'a Trace) -> Self {
        let mut arrivals: Vec<u32> = (0..trace.plays.len() as u32).collect();
        arrivals.sort_unstable_by_key(|&play| Step::first(trace, play).moment(trace));
        Self { trace, arrivals }
    }

    /// The steps of all plays, in the order of time.
    pub fn steps(&self) -> impl Iterator<Item = Step> {
        let trace = self.trace;
        let timed = move |step: Step| Reverse((step.moment(trace), step));
        let mut arrivals =
            self.arrivals.iter().map(move |&play| timed(Step::first(trace, play))).peekable();
        // The next step of each play that has begun.
        let mut watching = BinaryHeap::new();
        std::iter::from_fn(move || {
            watching.extend(arrivals.next_if(|first| Some(first) > watching.peek()));
            let mut earliest = watching.peek_mut()?;
            let Reverse((_, step)) = *earliest;
            match step.next(trace) {
                Some(next) => *earliest = timed(next),
                None => drop(PeekMut::pop(earliest)),
            }
            Some(step)
        })
    }
}

impl Moment {
    pub const NEVER: Self = Self { time: f64::INFINITY, play: 0 };
}

impl Eq for Moment {}

impl Ord for Moment {
    fn cmp(&self, other: &Self) -> Ordering {
        self.time.total_cmp(&other.time).then(self.play.cmp(&other.play))
    }
}

impl PartialOrd for Moment {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

/// Whether a play goes on as far as the start of a slice.
fn is_reached(trace: &Trace, play: u32, slice: usize) -> bool {
    let play = &trace.plays[play as usize];
    let start = slice as f64 * trace.titles[play.title].slice_length();
    slice < SLICES && play.watched > 0.0 && start < play.start + play.watched - 1e-9
}

impl Step {
    /// The step at which a play enters a slice that is not before its first, or else ends.
    pub fn at(trace: &Trace, play: u32, slice: usize) -> Self {
        Self { play, slice: if is_reached(trace, play, slice) { slice as u8 } else { LEAVING } }
    }

    pub fn first(trace: &Trace, number: u32) -> Self {
        let play = &trace.plays[number as usize];
        Self::at(trace, number, (play.start / trace.titles[play.title].slice_length()) as usize)
    }

    fn next(self, trace: &Trace) -> Option<Self> {
        (!self.is_leaving()).then(|| Self::at(trace, self.play, self.slice() + 1))
    }

    pub fn moment(self, trace: &Trace) -> Moment {
        let play = &trace.plays[self.play()];
        let after = if self.is_leaving() {
            play.watched
        } else {
            (self.slice() as f64 * trace.titles[play.title].slice_length() - play.start).max(0.0)
        };
        Moment { time: play.time + after, play: self.play }
    }

    pub fn play(&self) -> usize {
        self.play as usize
    }

    pub fn slice(&self) -> usize {
        self.slice.into()
    }

    pub fn is_leaving(&self) -> bool {
        self.slice == LEAVING
    }

    /// Returns the slice's number among the slices of all titles.
    pub fn object(&self, trace: &Trace) -> usize {
        trace.plays[self.play()].title * SLICES + self.slice()
    }

    /// Returns how many bytes of the slice the viewer watches.
    pub fn bytes(&self, trace: &Trace) -> f64 {
        let play = &trace.plays[self.play()];
        let title = &trace.titles[play.title];
        let from = self.slice() as f64 * title.slice_length();
        let to = (self.slice() + 1) as f64 * title.slice_length();
        (to.min(play.start + play.watched) - from.max(play.start)).max(0.0) * title.bitrate / 8.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::simulate::synthetic::tests::small_trace;

    #[test]
    fn every_play_has_all_of_its_steps_in_the_order_of_time() {
        let trace = small_trace();
        let steps: Vec<_> = Timeline::new(&trace).steps().collect();

        assert!(steps.is_sorted_by_key(|step| step.moment(&trace)));
        assert_eq!(steps.iter().filter(|step| step.is_leaving()).count(), trace.plays.len());
        let mut seconds = vec![0.0; trace.plays.len()];
        for step in steps.iter().filter(|step| !step.is_leaving()) {
            let title = &trace.titles[trace.plays[step.play()].title];
            seconds[step.play()] += step.bytes(&trace) * 8.0 / title.bitrate;
        }
        for (play, seconds) in trace.plays.iter().zip(seconds) {
            assert!((play.watched - seconds).abs() < 1e-6, "{play:?} has had {seconds} s");
        }
    }
}
