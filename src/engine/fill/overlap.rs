//! The segments that a track writes before it has recognised anything.
//!
//! A track that is aimed at a gap stores nothing until it matches, or seems to be past the gap. Any
//! other track stores from its first key frame on. In both cases a later match may show that those
//! packets were cached already.

use serde::{Deserialize, Serialize};

use super::context::Context;
use super::writer::{FIRST_SEGMENT, LONGEST_SEGMENT};
use crate::cache::{Cache, SegmentId, SegmentMeta, SplicePoint};
use crate::wire::Micros;

/// A longer run is more than overlap.
const MAX_SEGMENTS: usize = 64;

/// A run of segments that may yet turn out to be mere overlap.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct TentativeRun {
    segments: Vec<SegmentId>,
}

impl TentativeRun {
    pub fn push(&mut self, segment: SegmentId) {
        self.segments.push(segment);
    }

    pub fn is_too_long(&self) -> bool {
        self.segments.len() > MAX_SEGMENTS
    }

    pub fn discard(self, cache: &mut Cache) {
        for id in self.segments {
            cache.discard(id);
        }
    }

    /// Drops a run that stops at `end` if it is too short to have a splice point of its own.
    pub fn discard_if_short(self, cache: &mut Cache, end: &SplicePoint) {
        if let [only] = self.segments[..]
            && let Some(segment) = cache.segment(only)
            && end.position - segment.meta.from.position < FIRST_SEGMENT
        {
            self.discard(cache);
        }
    }

    /// Drops a run that leads to `end` if other segments that lead there reach as far back.
    pub fn discard_if_covered(self, cx: &mut Context<'_>, end: &SplicePoint) {
        let span = |meta: &SegmentMeta| meta.to.position - meta.from.position;
        let mut uncovered = Micros::ZERO;
        for segment in self.segments.iter().filter_map(|&id| cx.cache.segment(id)) {
            uncovered += span(&segment.meta);
        }

        let earliest = end.position - uncovered - LONGEST_SEGMENT * 2;
        let mut others = Vec::new();
        for id in cx.cache.title(cx.title).starting_in(earliest, end.position + LONGEST_SEGMENT) {
            if let Some(segment) = cx.cache.segment(id)
                && segment.meta.track == cx.track
                && !self.segments.contains(&id)
            {
                others.push(segment.meta);
            }
        }

        let mut covered_from = end.id;
        while let Some(index) = others.iter().position(|other| other.to.id == covered_from) {
            let other = others.swap_remove(index);
            uncovered = uncovered - span(&other);
            covered_from = other.from.id;
        }
        if covered_from != end.id && uncovered <= FIRST_SEGMENT {
            self.discard(cx.cache);
        }
    }
}
