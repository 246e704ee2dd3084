//! Turns plays into the moments at which each enters a slice of its title.

use super::Trace;
use crate::cache::policy::SLICES;

/// This stands in place of a slice in the step at which a viewer leaves.
const LEAVING: u8 = u8::MAX;

pub(super) struct Timeline {
    /// The steps of all plays, in the order of time.
    pub steps: Vec<Step>,
}

/// A play enters a slice, or ends.
#[derive(Clone, Copy, Debug)]
pub(super) struct Step {
    play: u32,
    slice: u8,
}

impl Timeline {
    pub fn new(trace: &Trace) -> Self {
        let mut timed = Vec::new();
        for (number, play) in (0..).zip(&trace.plays) {
            let length = trace.titles[play.title].slice_length();
            let first = (play.start / length) as usize;
            let end = play.start + play.watched;
            let is_played =
                |&slice: &usize| slice as f64 * length < end - 1e-9 && play.watched > 0.0;
            for slice in (first..SLICES).take_while(is_played) {
                let time = play.time + (slice as f64 * length - play.start).max(0.0);
                timed.push((time, Step { play: number, slice: slice as u8 }));
            }
            timed.push((play.time + play.watched, Step { play: number, slice: LEAVING }));
        }
        // The sort is stable, so that one play's steps stay in order.
        timed.sort_by(|(a, _), (b, _)| a.total_cmp(b));
        Self { steps: timed.into_iter().map(|(_, step)| step).collect() }
    }
}

impl Step {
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
