//! What a track of a fill works on.

use std::collections::VecDeque;
use std::fmt;

use super::Finding;
use super::splice::TimelineOffset;
use crate::cache::{Cache, Need, Segment, SegmentId, SplicePointId, Timelines, TitleId};
use crate::wire::Micros;

/// The cache and the fill's shared state, lent to one track for one call.
pub(super) struct Context<'a> {
    pub cache: &'a mut Cache,
    pub title: TitleId,
    /// The track's place among the fill's tracks.
    pub index: usize,
    /// The track's place among all the tracks of the title.
    pub track: u8,
    pub need: Need,
    /// Nothing may be stored.
    pub only_compares: bool,
    /// How far out the origin's word on its position may be.
    pub uncertainty: Micros,
    pub is_live: bool,
    pub is_archive: bool,
    /// What the latest match by content has shown, on any of the fill's tracks.
    pub last_match: &'a mut Option<TimelineOffset>,
    pub findings: &'a mut VecDeque<(usize, Finding)>,
}

impl Context<'_> {
    pub fn report(&mut self, finding: Finding) {
        self.findings.push_back((self.index, finding));
    }

    pub fn timelines(&self) -> &Timelines {
        self.cache.title(self.title).timelines()
    }

    /// The track's segment that starts at a splice point.
    pub fn segment_after(&self, splice_point: SplicePointId) -> Option<(SegmentId, &Segment)> {
        self.cache.after(self.title, self.track, splice_point)
    }
}

/// Names the title and the track, for the log.
impl fmt::Display for Context<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}, track {}", self.cache.title(self.title).identity.name, self.track)
    }
}
