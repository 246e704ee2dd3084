//! Plays as the moments at which each enters a slice of its title.

use super::Trace;
use crate::cache::policy::SLICES;

const LEAVING: u8 = u8::MAX;

pub(super) struct Timeline {
    /// In the order of time.
    pub steps: Vec<Step>,
}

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
            let (first, end) = ((play.start / length) as usize, play.start + play.watched);
            let is_played =
                |&slice: &usize| slice as f64 * length < end - 1e-9 && play.watched > 0.0;
            for slice in (first..SLICES).take_while(is_played) {
                let time = play.time + (slice as f64 * length - play.start).max(0.0);
                timed.push((time, Step { play: number, slice: slice as u8 }));
            }
            timed.push((play.time + play.watched, Step { play: number, slice: LEAVING }));
        }
        // Stable, so that one play's steps stay in order.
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

    /// Numbers the slices of all titles.
    pub fn object(&self, trace: &Trace) -> usize {
        trace.plays[self.play()].title * SLICES + self.slice()
    }

    /// What the viewer watches of the slice.
    pub fn bytes(&self, trace: &Trace) -> f64 {
        let play = &trace.plays[self.play()];
        let title = &trace.titles[play.title];
        let [from, to] = [0, 1].map(|step| (self.slice() + step) as f64 * title.slice_length());
        (to.min(play.start + play.watched) - from.max(play.start)).max(0.0) * title.bitrate / 8.0
    }
}
