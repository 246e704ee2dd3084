//! A cache with one of the daemon's policies.

use super::{ROUNDING, Setup, Step, Store, Trace};
use crate::cache::policy::{Piece, Ranking, SLICES, ViewerPosition, slices};
use crate::config::{Layering, Policy};
use crate::engine::CLAIM_AHEAD;

pub(super) struct Ranked<'a> {
    trace: &'a Trace,
    ranking: Ranking,
    layers: usize,
    /// The position of each play's viewer, while it is watching.
    viewers: Vec<Option<ViewerPosition>>,
    uses: u64,
    free: f64,
}

impl<'a> Ranked<'a> {
    pub fn new(trace: &'a Trace, policy: Policy, setup: Setup) -> Self {
        let layers = if setup.layering == Layering::Oioo { 1 } else { setup.layers.into() };
        let mut ranking = Ranking::new(1, layers);
        ranking.set_policy(policy, setup.layering);
        for (number, title) in trace.titles.iter().enumerate() {
            ranking.open(number, number as u64, title.duration);
            ranking.set_size(number, title.bytes());
        }
        let viewers = vec![None; trace.plays.len()];
        Self { trace, ranking, layers, viewers, uses: 0, free: setup.size as f64 }
    }

    fn size(&self, piece: Piece) -> f64 {
        self.trace.titles[piece.title].bytes() / (SLICES * self.layers) as f64
    }

    fn touch(&mut self, title: usize) {
        self.uses += 1;
        self.ranking.touch(title, self.uses);
    }
}

impl Store for Ranked<'_> {
    fn serve(&mut self, step: &Step) -> f64 {
        let play = &self.trace.plays[step.play()];
        let slice = step.slice();
        let title = play.title;
        if self.viewers[step.play()].is_none() {
            self.touch(title);
            self.ranking.count_play(title, play.time);
        }
        let claimed =
            (CLAIM_AHEAD.as_secs_f64() / self.trace.titles[title].slice_length()) as usize;
        let viewer = self.viewers[step.play()].get_or_insert_default();
        self.ranking.move_viewer(
            title,
            viewer,
            Some(slice),
            slices(slice + 1, slice.saturating_add(claimed)),
        );

        let pieces = (0..self.layers).map(|layer| Piece { title, slice, layer });
        let cached_layers =
            pieces.clone().take_while(|&piece| self.ranking.is_listed(0, piece)).count();
        for piece in pieces {
            if !self.ranking.is_listed(0, piece) {
                self.free -= self.size(piece);
                self.ranking.set_listed(0, piece, true);
            }
        }
        // The piece with the lowest score may be the one that has just come.
        while self.free < -ROUNDING
            && let Some((_, piece)) = self.ranking.lowest(0)
        {
            self.free += self.size(piece);
            self.ranking.set_listed(0, piece, false);
        }
        cached_layers as f64 / self.layers as f64
    }

    fn leave(&mut self, play: usize) {
        if let Some(viewer) = self.viewers[play].take() {
            self.touch(self.trace.plays[play].title);
            self.ranking.remove_viewer(self.trace.plays[play].title, viewer);
        }
    }
}
