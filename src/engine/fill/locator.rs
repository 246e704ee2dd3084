//! Works out where in its title a track of a fill is.
//!
//! At first there is only the origin's word, which can be seconds out. Once the track's last units
//! match a cached splice point, its position is as exact as that splice point's.

use serde::{Deserialize, Serialize};

use super::context::Context;
use super::signature::SignatureWindow;
use super::splice::{Candidate, SpliceIndex, TimelineOffset, WOBBLE, is_distinctive, start_on};
use super::timing::PacketTime;
use crate::cache::{SegmentId, SplicePoint, SplicePointId, Timeline, Timelines};
use crate::wire::Micros;
use crate::wire::codec::Codec;

/// One track's position, and the means to improve on it.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Locator {
    pub offset: TimelineOffset,
    /// The offset rests on content or on the title's start, and not on the origin's word.
    pub is_located: bool,
    /// How far leaps in the recording have moved the offset.
    pub leapt: Micros,
    pub window: SignatureWindow,
    pub index: SpliceIndex,
    /// The times of the last unit that was not filler. Segments store theirs as steps from such a unit.
    pub last: PacketTime,
}

impl Locator {
    pub fn new(codec: Codec, offset: TimelineOffset) -> Self {
        Self {
            offset,
            is_located: offset == TimelineOffset::FROM_START,
            leapt: Micros::ZERO,
            window: SignatureWindow::new(codec),
            index: SpliceIndex::default(),
            last: PacketTime::default(),
        }
    }

    /// The track's own offset if that rests on content, or else what another track has found.
    pub fn best_offset(&self, last_match: Option<TimelineOffset>) -> TimelineOffset {
        match last_match {
            Some(offset) if !self.is_located => offset,
            _ => self.offset,
        }
    }

    /// Where the fill started on `timeline`, if matches by content have shown that.
    pub fn start_on(
        &self,
        timeline: Timeline,
        last_match: Option<TimelineOffset>,
        timelines: &Timelines,
    ) -> Option<Micros> {
        start_on(timeline, self.offsets(last_match), timelines)
    }

    /// The cached splice point that lies just before the next unit, if there is one. `own` is the
    /// segment that the track is in, and `is_settled` says that the next unit is not filler.
    pub fn find_match(
        &mut self,
        cx: &mut Context<'_>,
        own: Option<SegmentId>,
        is_settled: bool,
    ) -> Option<SplicePoint> {
        let candidate = self.candidate(cx, is_settled)?;
        let position = self.best_offset(*cx.last_match).start + candidate.distance;
        self.index.refresh(cx.cache, cx.title, cx.track, position, cx.uncertainty);
        if let Some(splice_point) = self.index.find(&candidate) {
            return Some(splice_point);
        }
        let (other_fills, end) = self.index.find_open_end(cx.cache, own, &candidate)?;
        cx.cache.seal(other_fills);
        Some(end)
    }

    /// As [`Self::find_match`], but only for the splice point that a viewer is waiting at. Where
    /// two fills have each stored their own segments, it may not lie on those that this one follows.
    pub fn find_awaited(
        &mut self,
        cx: &mut Context<'_>,
        own: SegmentId,
        is_settled: bool,
    ) -> Option<SplicePoint> {
        let awaited = *self.index.awaited()?;
        if !self.candidate(cx, is_settled)?.resembles(&awaited) {
            return None;
        }
        self.find_match(cx, Some(own), is_settled).filter(|found| found.id == awaited.id)
    }

    /// Where the track has started, if it is where it would be had the origin ignored the range: at
    /// the title's start, or where it `stood` just after that. While the origin's word may yet prove
    /// true this is only a hint, since a looped clip looks the same.
    pub fn start_in_opening(
        &self,
        cx: &Context<'_>,
        stood: Micros,
        is_settled: bool,
    ) -> Option<TimelineOffset> {
        const OPENING_SEGMENTS: usize = 3;
        let candidate = self.candidate(cx, is_settled)?;
        let mut end = SplicePoint::START;
        for index in 0..OPENING_SEGMENTS {
            end = cx.segment_after(end.id)?.1.meta.to;
            if !candidate.resembles(&end) || !is_distinctive(&candidate.signature, cx.uncertainty) {
                continue;
            }
            let start = end.position - candidate.distance;
            if index == 0 && start.abs() < WOBBLE {
                return Some(TimelineOffset::FROM_START);
            } else if (start - stood).abs() < WOBBLE {
                return Some(TimelineOffset::at(&end, candidate.distance));
            }
        }
        None
    }

    /// Notes what a match shows: where the fill is, and how its timeline lies against the match's.
    pub fn note_match(&self, cx: &mut Context<'_>, splice_point: &SplicePoint) {
        let matched = TimelineOffset::at(splice_point, self.last.distance);
        *cx.last_match = Some(matched);
        let timelines = cx.cache.timelines_mut(cx.title);
        timelines
            .link((self.offset.timeline, self.offset.start), (matched.timeline, matched.start));
    }

    /// Takes the track to be at a cached splice point, and returns that with its position on the
    /// better of the two timelines.
    pub fn adopt(&mut self, splice_point: SplicePoint) -> SplicePoint {
        if splice_point.timeline == Timeline::EXACT || self.offset.timeline != Timeline::EXACT {
            self.offset = TimelineOffset::at(&splice_point, self.last.distance);
        }
        SplicePoint {
            position: self.offset.start + self.last.distance,
            timeline: self.offset.timeline,
            ..splice_point
        }
    }

    /// Makes a splice point just before the next unit.
    pub fn new_splice_point(&self) -> SplicePoint {
        SplicePoint {
            id: SplicePointId::fresh(),
            position: self.offset.start + self.last.distance,
            timeline: self.offset.timeline,
            trailing: self.window.trailing,
            signature: self.window.signature(),
        }
    }

    fn offsets(&self, last_match: Option<TimelineOffset>) -> [TimelineOffset; 2] {
        [self.offset, last_match.unwrap_or(self.offset)]
    }

    fn candidate<'c>(&self, cx: &'c Context<'_>, is_settled: bool) -> Option<Candidate<'c>> {
        Some(Candidate {
            signature: self.window.signature()?,
            trailing: self.window.trailing,
            is_settled,
            distance: self.last.distance,
            offsets: self.offsets(*cx.last_match),
            timelines: cx.timelines(),
            uncertainty: cx.uncertainty,
        })
    }
}
