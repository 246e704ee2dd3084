//! Recognises a cached splice point in what an origin sends, by content and not by any header.
//!
//! Content decides, and position only rules out. A signature that does not repeat is believed
//! anywhere within the uncertainty of the origin's word. One that repeats, as in silence, is
//! believed only where an exact position leaves room for no other repeat.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use crate::cache::{
    Cache, SegmentId, Signature, SplicePoint, SplicePointId, Timeline, Timelines, TitleId,
};
use crate::wire::Micros;

/// How far two plays of a title may disagree on a timestamp. 0.1 s has been seen.
pub(in crate::engine) const WOBBLE: Micros = Micros::millis(300);
/// How far apart an origin may start two tracks that it says start together. 0.8 s has been seen.
const SKEW: Micros = Micros::millis(1_500);
/// The nearby splice points are looked up again when the fill has moved this far.
const REFRESH_DISTANCE: Micros = Micros::secs(1);
/// No segment of a steady track is longer than this.
const SEGMENT_SPAN: Micros = Micros::secs(5);
/// How many of the splice points that it has passed a track remembers.
const MAX_PASSED: usize = 64;

/// Turns the distance that a fill has come into a position in the title.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct TimelineOffset {
    pub timeline: Timeline,
    /// The position on that timeline at which the fill started.
    pub start: Micros,
}

impl TimelineOffset {
    pub const FROM_START: Self = Self { timeline: Timeline::EXACT, start: Micros::ZERO };

    /// The offset of a fill that is at `splice_point` when it has come `distance`.
    pub fn at(splice_point: &SplicePoint, distance: Micros) -> Self {
        Self { timeline: splice_point.timeline, start: splice_point.position - distance }
    }
}

/// Where a fill started on `timeline`, if one of its `offsets` is on that timeline or linked to it.
pub(super) fn start_on(
    timeline: Timeline,
    offsets: [TimelineOffset; 2],
    timelines: &Timelines,
) -> Option<Micros> {
    if let Some(offset) = offsets.iter().find(|offset| offset.timeline == timeline) {
        return Some(offset.start);
    }
    offsets.iter().find_map(|offset| timelines.convert(offset.start, offset.timeline, timeline))
}

/// Whether a signature can occur only once within `uncertainty` of its place.
pub(in crate::engine) fn is_distinctive(signature: &Signature, uncertainty: Micros) -> bool {
    signature.period.is_none_or(|period| period > uncertainty * 2)
}

/// The cached splice point, other than `except`, that is the same place as another cache's `foreign`.
pub(in crate::engine) fn recognise(
    cache: &Cache,
    (title, track): (TitleId, u8),
    foreign: &SplicePoint,
    except: Option<SplicePointId>,
    uncertainty: Micros,
) -> Option<SplicePointId> {
    let offset = TimelineOffset { timeline: foreign.timeline, start: Micros::ZERO };
    let candidate = Candidate {
        signature: foreign.signature?,
        trailing: foreign.trailing,
        is_settled: false,
        distance: foreign.position,
        offsets: [offset; 2],
        timelines: cache.title(title).timelines(),
        uncertainty,
    };
    let mut index = SpliceIndex { passed: except.into_iter().collect(), ..SpliceIndex::default() };
    index.refresh(cache, title, track, foreign.position, uncertainty);
    index.find(&candidate).map(|found| found.id)
}

/// A candidate match: a point between two units of an arriving track, which may be a splice point.
#[derive(Clone, Copy, Debug)]
pub(super) struct Candidate<'a> {
    pub signature: Signature,
    /// The bytes of filler since the last unit of the signature.
    pub trailing: u32,
    /// The next unit is not filler, so `trailing` is final.
    pub is_settled: bool,
    /// How far the fill has come.
    pub distance: Micros,
    /// Where the fill may have started, the more trusted first.
    pub offsets: [TimelineOffset; 2],
    pub timelines: &'a Timelines,
    pub uncertainty: Micros,
}

impl Candidate<'_> {
    /// Whether this could be `splice_point`, going by content alone.
    pub fn resembles(&self, splice_point: &SplicePoint) -> bool {
        // The origin may send less filler here than it did when the splice point was stored.
        let has_its_filler = self.trailing == splice_point.trailing
            || (self.is_settled && self.trailing < splice_point.trailing);
        hash_of(splice_point) == Some(self.signature.hash) && has_its_filler
    }

    /// How far `splice_point` is from where it should be, if that is near enough for a match.
    fn error(&self, splice_point: &SplicePoint) -> Option<Micros> {
        let signatures = [splice_point.signature?, self.signature];
        let exact = start_on(splice_point.timeline, self.offsets, self.timelines);
        let start = exact.unwrap_or(self.offsets[0].start);
        let error = (start + self.distance - splice_point.position).abs();
        let is_near =
            if signatures.iter().all(|signature| is_distinctive(signature, self.uncertainty)) {
                error <= self.uncertainty
            } else {
                let period = signatures.iter().filter_map(|signature| signature.period).min()?;
                exact.is_some() && period > Micros::ZERO && error <= SKEW.min(period / 2)
            };
        is_near.then_some(error)
    }
}

/// The splice points of one track that lie near a fill.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct SpliceIndex {
    /// They are sorted by the hashes of their signatures.
    splice_points: Vec<SplicePoint>,
    /// The segments that are still growing, whose ends move with every packet.
    open: Vec<SegmentId>,
    /// A splice point that a viewer is waiting at. The segments around it may all have been evicted.
    awaited: Option<SplicePoint>,
    /// The title's revision and the fill's position when the lists were made.
    refreshed: Option<(u64, Micros)>,
    /// A fill never comes to the same splice point twice. Believing that it had would tie a loop.
    passed: VecDeque<SplicePointId>,
}

impl SpliceIndex {
    /// Makes sure that the index holds what is cached around `position`.
    pub fn refresh(
        &mut self,
        cache: &Cache,
        title: TitleId,
        track: u8,
        position: Micros,
        uncertainty: Micros,
    ) {
        let title = cache.title(title);
        if let Some((revision, centre)) = self.refreshed
            && revision == title.revision()
            && (position - centre).abs() < REFRESH_DISTANCE
        {
            return;
        }
        self.refreshed = Some((title.revision(), position));
        self.splice_points.clear();
        self.splice_points.extend(self.awaited);
        self.open.clear();
        let reach = uncertainty * 2 + REFRESH_DISTANCE;
        for id in title.starting_in(position - reach - SEGMENT_SPAN, position + reach) {
            let Some(segment) = cache.segment(id) else { continue };
            if segment.meta.track != track {
                continue;
            }
            self.splice_points.push(segment.meta.from);
            if segment.is_open() {
                self.open.push(id);
            } else {
                self.splice_points.push(segment.meta.to);
            }
        }
        self.splice_points.sort_unstable_by_key(hash_of);
    }

    /// Keeps a splice point that a viewer is waiting at in the index, and prefers it to others.
    pub fn set_awaited(&mut self, splice_point: SplicePoint) {
        self.awaited = Some(splice_point);
        self.refreshed = None;
    }

    pub fn awaited(&self) -> Option<&SplicePoint> {
        self.awaited.as_ref()
    }

    pub fn note_passed(&mut self, splice_point: SplicePointId) {
        if self.passed.len() == MAX_PASSED {
            self.passed.pop_front();
        }
        self.passed.push_back(splice_point);
    }

    pub fn has_passed(&self, splice_point: SplicePointId) -> bool {
        self.passed.contains(&splice_point)
    }

    /// The splice points whose signatures have this hash.
    pub fn with_hash(&self, hash: u64) -> &[SplicePoint] {
        let first = self.splice_points.partition_point(|point| hash_of(point) < Some(hash));
        let rest = &self.splice_points[first..];
        &rest[..rest.iter().take_while(|point| hash_of(point) == Some(hash)).count()]
    }

    /// The splice point that matches best: the awaited one, or else the nearest.
    pub fn find(&self, candidate: &Candidate<'_>) -> Option<SplicePoint> {
        let mut best = None;
        for point in self.with_hash(candidate.signature.hash) {
            let Some(error) = self.match_error(candidate, point) else { continue };
            let is_awaited = self.awaited.is_some_and(|awaited| awaited.id == point.id);
            let rank = (!is_awaited, error);
            if best.is_none_or(|(best_rank, _)| rank < best_rank) {
                best = Some((rank, *point));
            }
        }
        best.map(|(_, point)| point)
    }

    /// Another fill's open segment that ends just where this fill is, and that end. Of two fills
    /// that get the same packets at the same time, the earlier never sees the other's splice points.
    pub fn find_open_end(
        &self,
        cache: &Cache,
        own: Option<SegmentId>,
        candidate: &Candidate<'_>,
    ) -> Option<(SegmentId, SplicePoint)> {
        if !candidate.is_settled {
            return None;
        }
        for &id in self.open.iter().filter(|&&id| Some(id) != own) {
            let Some(segment) = cache.segment(id) else { continue };
            let end = &segment.meta.to;
            if candidate.trailing == end.trailing && self.match_error(candidate, end).is_some() {
                return Some((id, *end));
            }
        }
        None
    }

    /// Returns `None` unless the candidate matches `splice_point`.
    fn match_error(&self, candidate: &Candidate<'_>, splice_point: &SplicePoint) -> Option<Micros> {
        if !candidate.resembles(splice_point) || self.has_passed(splice_point.id) {
            return None;
        }
        candidate.error(splice_point)
    }
}

fn hash_of(splice_point: &SplicePoint) -> Option<u64> {
    splice_point.signature.map(|signature| signature.hash)
}
