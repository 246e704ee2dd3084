//! A disk that does not answer must not keep viewers from their origins.

use std::collections::VecDeque;

use super::segment::State;
use super::{Cache, SegmentId, TitleId};

/// A read that has outlasted this many of [`Cache::check_disk`] is given up.
const PATIENCE: usize = 2;

/// The reads that are under way, the oldest first, with the checks that each has seen.
#[derive(Debug, Default)]
pub(super) struct Reads {
    pending: VecDeque<(SegmentId, usize)>,
    pub are_stuck: bool,
}

impl Reads {
    pub fn begin(&mut self, id: SegmentId) {
        self.pending.push_back((id, 0));
    }

    pub fn end(&mut self, id: SegmentId) {
        self.pending.retain(|&(other, _)| other != id);
        self.are_stuck &= !self.pending.is_empty();
    }
}

impl Cache {
    /// Call this once a second. True if the disk has just been found to be stuck. Until it has
    /// caught up, a title that someone watches loses what is only there.
    pub fn check_disk(&mut self) -> bool {
        let reads = &mut self.disk.reads;
        reads.pending.iter_mut().for_each(|(_, checks)| *checks += 1);
        let is_late = reads.pending.front().is_some_and(|&(_, checks)| checks > PATIENCE);
        let is_news = is_late && !std::mem::replace(&mut reads.are_stuck, true);
        if reads.are_stuck {
            let watched = self.titles.iter().filter(|(_, title)| !title.readers.is_empty());
            let watched: Vec<_> = watched.map(|(index, _)| TitleId(index)).collect();
            watched.into_iter().for_each(|title| self.forget_stored(title));
        }
        is_news
    }

    pub(super) fn forget_stored(&mut self, title: TitleId) {
        let is_stored = |id: &SegmentId| {
            let segment = &self.segments[id.key];
            segment.buffer.is_none() && segment.len > 0
        };
        let ids = self.title(title).timeline.iter().map(|&(_, id)| id);
        ids.filter(is_stored).collect::<Vec<_>>().into_iter().for_each(|id| self.remove(id));
    }

    /// One damaged file casts doubt on the rest, so those are checked well ahead of their viewers.
    pub(super) fn drop_damaged(&mut self, id: SegmentId) {
        if let Some(title) = self.segment(id).map(|segment| segment.title) {
            for (_, other) in &self.titles[title.0].timeline {
                let other = &mut self.segments[other.key];
                other.unverified = other.state == State::Stored && other.buffer.is_none();
            }
            self.remove(id);
        }
    }
}
