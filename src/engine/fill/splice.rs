//! Recognising a cached splice point in what an origin sends: match content, trust no header.
//!
//! Content decides, and position only rules out. A signature that does not repeat is believed
//! anywhere within the doubt about the origin's word. One that repeats, as in silence, is believed
//! only where an exact position leaves room for no other repeat.

use std::collections::VecDeque;

use crate::cache::{Cache, SegmentId, Signature, SplicePoint, SplicePointId, Timeline, TitleId};
use crate::wire::Micros;

/// Two plays of a title have been seen to disagree on a timestamp by 0.1 s.
pub(in crate::engine) const WOBBLE: Micros = Micros::millis(300);
/// How far apart an origin may start two tracks that it says start together. 0.8 s has been seen.
const SKEW: Micros = Micros::millis(1_500);
/// The splice points are looked up again when the fill has moved this far.
const STRIDE: Micros = Micros::secs(1);
/// No segment of a steady track is longer.
const SEGMENT_SPAN: Micros = Micros::secs(5);
const MAX_PASSED: usize = 64;

/// Turns the distance that a fill has come into a position in the title.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Bearing {
    pub timeline: Timeline,
    pub offset: Micros,
}

impl Bearing {
    pub const FROM_START: Self = Self { timeline: Timeline::EXACT, offset: Micros::ZERO };
}

/// Whether a signature can occur only once within `uncertainty` of its place.
pub(in crate::engine) fn is_distinctive(signature: &Signature, uncertainty: Micros) -> bool {
    signature.period.is_none_or(|period| period > uncertainty * 2)
}

/// The cached splice point that is the same place as another cache's `splice_point`, and is `not` that one.
pub(in crate::engine) fn recognise(
    cache: &Cache,
    (title, track): (TitleId, u8),
    splice_point: &SplicePoint,
    not: Option<SplicePointId>,
    uncertainty: Micros,
) -> Option<SplicePointId> {
    let (signature, trailing, distance) =
        (splice_point.signature?, splice_point.trailing, splice_point.position);
    let mut landmarks = Landmarks { passed: not.into_iter().collect(), ..Landmarks::default() };
    landmarks.refresh(cache, title, track, distance, uncertainty);
    let sighting = Sighting { signature, trailing, settled: false, distance };
    let bearing = Bearing { timeline: splice_point.timeline, offset: Micros::ZERO };
    landmarks.find(sighting, &[bearing], uncertainty).map(|found| found.id)
}

/// A point between two units of an arriving track.
#[derive(Clone, Copy, Debug)]
pub(super) struct Sighting {
    pub signature: Signature,
    pub trailing: u32,
    /// The next unit is not filler, so `trailing` is final.
    pub settled: bool,
    /// Since the origin started.
    pub distance: Micros,
}

impl Sighting {
    /// Whether this could be `splice_point`, going by content alone.
    pub fn resembles(&self, splice_point: &SplicePoint) -> bool {
        splice_point.signature.is_some_and(|signature| signature.hash == self.signature.hash)
            && (self.trailing == splice_point.trailing
                || self.settled && self.trailing < splice_point.trailing)
    }

    /// How far `splice_point` is from where it should be, if that is near enough.
    fn error(
        &self,
        splice_point: &SplicePoint,
        bearings: &[Bearing],
        uncertainty: Micros,
    ) -> Option<Micros> {
        let signatures = [splice_point.signature?, self.signature];
        let same_timeline =
            bearings.iter().find(|bearing| bearing.timeline == splice_point.timeline);
        let error = (self.distance + same_timeline.or(bearings.first())?.offset
            - splice_point.position)
            .abs();
        let near = if signatures.iter().all(|signature| is_distinctive(signature, uncertainty)) {
            error <= uncertainty
        } else {
            let period = signatures.iter().filter_map(|signature| signature.period).min()?;
            same_timeline.is_some() && period > Micros::ZERO && error <= SKEW.min(period / 2)
        };
        near.then_some(error)
    }
}

/// The splice points of one track that lie near a fill.
#[derive(Debug, Default)]
pub(super) struct Landmarks {
    splice_points: Vec<SplicePoint>,
    /// The segments that are still growing, whose ends move with every packet.
    open: Vec<SegmentId>,
    /// A splice point that a viewer is waiting at. The segments around it may all have been evicted.
    awaited: Option<SplicePoint>,
    surveyed: Option<(u64, Micros)>,
    /// A fill never comes to the same splice point twice; believing that it had would tie a loop.
    passed: VecDeque<SplicePointId>,
}

impl Landmarks {
    pub fn refresh(
        &mut self,
        cache: &Cache,
        title: TitleId,
        track: u8,
        position: Micros,
        uncertainty: Micros,
    ) {
        let title = cache.title(title);
        let current = |(revision, centre): (u64, Micros)| {
            revision == title.revision() && (position - centre).abs() < STRIDE
        };
        if self.surveyed.is_some_and(current) {
            return;
        }
        self.surveyed = Some((title.revision(), position));
        let reach = uncertainty * 2 + STRIDE;
        let nearby = title.starting_in(position - reach - SEGMENT_SPAN, position + reach);
        self.splice_points.clear();
        self.splice_points.extend(self.awaited);
        self.open.clear();
        for (id, segment) in nearby
            .filter_map(|id| Some((id, cache.segment(id)?)))
            .filter(|(_, segment)| segment.meta.track == track)
        {
            self.splice_points.push(segment.meta.from);
            match segment.is_open() {
                true => self.open.push(id),
                false => self.splice_points.push(segment.meta.to),
            }
        }
        self.splice_points.sort_unstable_by_key(hash_of);
    }

    pub fn look_out_for(&mut self, splice_point: SplicePoint) {
        (self.awaited, self.surveyed) = (Some(splice_point), None);
    }

    pub fn pass(&mut self, splice_point: SplicePointId) {
        if self.passed.len() == MAX_PASSED {
            self.passed.pop_front();
        }
        self.passed.push_back(splice_point);
    }

    pub fn has_passed(&self, splice_point: SplicePointId) -> bool {
        self.passed.contains(&splice_point)
    }

    pub fn signed(&self, hash: u64) -> impl Iterator<Item = &SplicePoint> {
        let first =
            self.splice_points.partition_point(|splice_point| hash_of(splice_point) < Some(hash));
        self.splice_points[first..]
            .iter()
            .take_while(move |splice_point| hash_of(splice_point) == Some(hash))
    }

    /// Whether the awaited splice point is worth a closer look. It may lie on another chain than the one
    /// that the fill is following, where two fills have each laid their own.
    pub fn may_be_awaited(&self, sighting: Sighting) -> Option<SplicePointId> {
        self.awaited
            .filter(|splice_point| sighting.resembles(splice_point))
            .map(|splice_point| splice_point.id)
    }

    /// The splice point that the fill is at. `bearings` has the most trusted first.
    pub fn find(
        &self,
        sighting: Sighting,
        bearings: &[Bearing],
        uncertainty: Micros,
    ) -> Option<SplicePoint> {
        let scored = |splice_point: &SplicePoint| {
            Some((sighting.error(splice_point, bearings, uncertainty)?, *splice_point))
        };
        let best = self
            .signed(sighting.signature.hash)
            .filter(|splice_point| {
                sighting.resembles(splice_point) && !self.has_passed(splice_point.id)
            })
            .filter_map(scored)
            .min_by_key(|&(error, splice_point)| {
                (self.awaited.is_none_or(|awaited| awaited.id != splice_point.id), error)
            });
        best.map(|(_, splice_point)| splice_point)
    }

    /// Another fill's open segment that ends just where this fill is, and that end. Of two fills
    /// that get the same packets at the same time, the earlier never sees the other's splice points.
    pub fn find_level(
        &self,
        cache: &Cache,
        own: Option<SegmentId>,
        sighting: Sighting,
        bearings: &[Bearing],
        uncertainty: Micros,
    ) -> Option<(SegmentId, SplicePoint)> {
        let others = self.open.iter().filter(|&&id| Some(id) != own);
        others.filter_map(|&id| Some((id, cache.segment(id)?.meta.to))).find(|(_, end)| {
            sighting.settled
                && sighting.trailing == end.trailing
                && sighting.resembles(end)
                && !self.has_passed(end.id)
                && sighting.error(end, bearings, uncertainty).is_some()
        })
    }
}

fn hash_of(splice_point: &SplicePoint) -> Option<u64> {
    splice_point.signature.map(|signature| signature.hash)
}
