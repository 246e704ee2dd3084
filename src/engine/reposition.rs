//! Gives exact positions to segments that were fetched after a seek, once the title's start leads
//! to them.
//!
//! Such a segment was placed on the origin's word, so no viewer's seek is answered from it. Its
//! length is exact, however, and so is its position once those of all before it have been added up.

use super::Engine;
use crate::cache::{
    Cache, Freshness, Reader, SegmentId, SegmentMeta, SplicePoint, Timeline, TitleKey,
};
use crate::clock::Instant;
use crate::wire::Micros;

/// One walk through a title, from its start to each track's first gap. Give it back with
/// [`Self::leave`].
#[derive(Debug)]
pub struct Repositioning {
    reader: Reader,
    /// The tracks that have yet to reach a gap, each with the exact place that it has come to.
    walking: Vec<(u8, SplicePoint)>,
    /// The tracks that have, and where.
    finished: Vec<(u8, Micros)>,
    /// No path is longer than the title, unless a wrong match has tied a loop.
    steps_left: usize,
    /// A segment has been left as it is, because someone was using it.
    has_skipped: bool,
}

/// What one step of a [`Repositioning`] has come to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Repositioned {
    OneMore,
    /// It is waiting for the disk.
    NotYet,
    /// It has done all that it can.
    All,
}

impl Repositioning {
    /// Returns `None` if the title has no segment that lacks an exact position.
    pub fn begin(engine: &mut Engine, now: Instant, key: &TitleKey) -> Option<Self> {
        let title = engine.cache.find(key)?;
        let mut ids = title.starting_in(-Micros::FOREVER, Micros::FOREVER);
        if ids.all(|id| inexact(&engine.cache, id).is_none()) {
            return None;
        }
        drop(ids);
        let tracks = engine.cache.index().coverage(title).tracks;
        let steps_left = title.segment_count() + tracks.len();
        let identity = title.identity.clone();
        Some(Self {
            reader: engine.cache.join(&identity, engine.calendar.unix_at(now)),
            walking: tracks.into_iter().map(|track| (track, SplicePoint::START)).collect(),
            finished: Vec::new(),
            steps_left,
            has_skipped: false,
        })
    }

    /// Sees to one segment. Tracks are kept level, because a seek needs them all on one timeline.
    pub fn step(&mut self, cache: &mut Cache) -> Repositioned {
        let title = cache.title(self.reader.title());
        let is_checked = matches!(title.freshness(), Freshness::Checked(_));
        if !is_checked || self.steps_left == 0 && !self.walking.is_empty() {
            return Repositioned::All;
        }
        let hindmost = (0..self.walking.len()).min_by_key(|&index| self.walking[index].1.position);
        let Some(index) = hindmost else {
            self.drop_overlap(cache);
            return Repositioned::All;
        };
        let (track, at) = self.walking[index];
        let Some((id, segment)) = cache.after(self.reader.title(), track, at.id) else {
            self.walking.remove(index);
            self.finished.push((track, at.position));
            return Repositioned::OneMore;
        };

        let meta = placed_at(at.position, segment.meta);
        if meta != segment.meta {
            if segment.is_open() || segment.is_held() {
                self.has_skipped = true;
            } else if !cache.reposition(id, meta) {
                return Repositioned::NotYet;
            }
        }
        self.walking[index].1 = meta.to;
        self.steps_left -= 1;
        Repositioned::OneMore
    }

    pub fn leave(self, cache: &mut Cache) {
        cache.leave(self.reader);
    }

    /// Drops what was stored twice where two ranges met, unless a viewer may be on that path.
    fn drop_overlap(&self, cache: &mut Cache) {
        let title = cache.title(self.reader.title());
        if self.has_skipped || title.reader_count() > 1 {
            return;
        }
        for id in Vec::from_iter(title.starting_in(-Micros::FOREVER, Micros::FOREVER)) {
            let Some(meta) = inexact(cache, id) else { continue };
            let is_passed =
                |&(track, end): &(u8, Micros)| track == meta.track && meta.to.position <= end;
            if self.finished.iter().any(is_passed) {
                cache.discard(id);
            }
        }
    }
}

/// A segment's metadata, if its position rests on an origin's word.
fn inexact(cache: &Cache, id: SegmentId) -> Option<SegmentMeta> {
    Some(cache.segment(id)?.meta).filter(|meta| meta.from.timeline != Timeline::EXACT)
}

/// The metadata of a segment that has been found to start at `position`.
fn placed_at(position: Micros, mut meta: SegmentMeta) -> SegmentMeta {
    if meta.from.timeline != Timeline::EXACT {
        let shift = position - meta.from.position;
        for point in [&mut meta.from, &mut meta.to] {
            point.position += shift;
            point.timeline = Timeline::EXACT;
        }
    }
    meta
}
