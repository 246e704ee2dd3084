//! Recognising a cached joint in what an origin sends: match content, trust no header.
//!
//! Content decides, and position only rules out. A signature that does not repeat is believed
//! anywhere within the doubt about the origin's word. One that repeats, as in silence, is believed
//! only where an exact position leaves room for no other repeat.

use std::collections::VecDeque;

use crate::cache::{Basis, Cache, Joint, JointId, SegmentId, Signature, TitleId};
use crate::wire::Micros;

/// Two plays of a title have been seen to disagree on a timestamp by 0.1 s.
pub(in crate::stream) const WOBBLE: Micros = Micros::millis(300);
/// How far apart an origin may start two tracks that it says start together. 0.8 s has been seen.
const SKEW: Micros = Micros::millis(1_500);
/// The joints are looked up again when the fill has moved this far.
const STRIDE: Micros = Micros::secs(1);
/// No segment of a steady track is longer.
const SEGMENT_SPAN: Micros = Micros::secs(5);
const MAX_PASSED: usize = 64;

/// Turns the distance that a fill has come into a position in the title.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Bearing {
    pub basis: Basis,
    pub offset: Micros,
}

impl Bearing {
    pub const FROM_START: Self = Self { basis: Basis::EXACT, offset: Micros::ZERO };
}

/// Whether a signature can occur only once within `doubt` of its place.
pub(in crate::stream) fn is_distinctive(signature: &Signature, doubt: Micros) -> bool {
    signature.period.is_none_or(|period| period > doubt * 2)
}

/// The cached joint that is the same place as another cache's `joint`, and is `not` that one.
pub(in crate::stream) fn recognise(
    cache: &Cache,
    (title, track): (TitleId, u8),
    joint: &Joint,
    not: Option<JointId>,
    doubt: Micros,
) -> Option<JointId> {
    let (signature, trailing, distance) = (joint.signature?, joint.trailing, joint.position);
    let mut landmarks = Landmarks { passed: not.into_iter().collect(), ..Landmarks::default() };
    landmarks.refresh(cache, title, track, distance, doubt);
    let sighting = Sighting { signature, trailing, settled: false, distance };
    let bearing = Bearing { basis: joint.basis, offset: Micros::ZERO };
    landmarks.find(sighting, &[bearing], doubt).map(|found| found.id)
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
    /// Whether this could be `joint`, going by content alone.
    pub fn resembles(&self, joint: &Joint) -> bool {
        joint.signature.is_some_and(|signature| signature.hash == self.signature.hash)
            && (self.trailing == joint.trailing || self.settled && self.trailing < joint.trailing)
    }

    /// How far `joint` is from where it should be, if that is near enough.
    fn error(&self, joint: &Joint, bearings: &[Bearing], doubt: Micros) -> Option<Micros> {
        let signatures = [joint.signature?, self.signature];
        let same_basis = bearings.iter().find(|bearing| bearing.basis == joint.basis);
        let error =
            (self.distance + same_basis.or(bearings.first())?.offset - joint.position).abs();
        let near = if signatures.iter().all(|signature| is_distinctive(signature, doubt)) {
            error <= doubt
        } else {
            let period = signatures.iter().filter_map(|signature| signature.period).min()?;
            same_basis.is_some() && period > Micros::ZERO && error <= SKEW.min(period / 2)
        };
        near.then_some(error)
    }
}

/// The joints of one track that lie near a fill.
#[derive(Debug, Default)]
pub(super) struct Landmarks {
    joints: Vec<Joint>,
    /// The segments that are still growing, whose ends move with every packet.
    open: Vec<SegmentId>,
    /// A joint that a viewer is waiting at. The segments around it may all have been evicted.
    awaited: Option<Joint>,
    surveyed: Option<(u64, Micros)>,
    /// A fill never comes to the same joint twice; believing that it had would tie a loop.
    passed: VecDeque<JointId>,
}

impl Landmarks {
    pub fn refresh(
        &mut self,
        cache: &Cache,
        title: TitleId,
        track: u8,
        position: Micros,
        doubt: Micros,
    ) {
        let title = cache.title(title);
        let current = |(revision, centre): (u64, Micros)| {
            revision == title.revision() && (position - centre).abs() < STRIDE
        };
        if self.surveyed.is_some_and(current) {
            return;
        }
        self.surveyed = Some((title.revision(), position));
        let reach = doubt * 2 + STRIDE;
        let nearby = title.starting_in(position - reach - SEGMENT_SPAN, position + reach);
        self.joints.clear();
        self.joints.extend(self.awaited);
        self.open.clear();
        for (id, segment) in nearby
            .filter_map(|id| Some((id, cache.segment(id)?)))
            .filter(|(_, segment)| segment.outline.track == track)
        {
            self.joints.push(segment.outline.from);
            match segment.is_open() {
                true => self.open.push(id),
                false => self.joints.push(segment.outline.to),
            }
        }
        self.joints.sort_unstable_by_key(hash_of);
    }

    pub fn look_out_for(&mut self, joint: Joint) {
        (self.awaited, self.surveyed) = (Some(joint), None);
    }

    pub fn pass(&mut self, joint: JointId) {
        if self.passed.len() == MAX_PASSED {
            self.passed.pop_front();
        }
        self.passed.push_back(joint);
    }

    pub fn has_passed(&self, joint: JointId) -> bool {
        self.passed.contains(&joint)
    }

    pub fn signed(&self, hash: u64) -> impl Iterator<Item = &Joint> {
        let first = self.joints.partition_point(|joint| hash_of(joint) < Some(hash));
        self.joints[first..].iter().take_while(move |joint| hash_of(joint) == Some(hash))
    }

    /// Whether the awaited joint is worth a closer look. It may lie on another chain than the one
    /// that the fill is following, where two fills have each laid their own.
    pub fn may_be_awaited(&self, sighting: Sighting) -> Option<JointId> {
        self.awaited.filter(|joint| sighting.resembles(joint)).map(|joint| joint.id)
    }

    /// The joint that the fill is at. `bearings` has the most trusted first.
    pub fn find(&self, sighting: Sighting, bearings: &[Bearing], doubt: Micros) -> Option<Joint> {
        let scored = |joint: &Joint| Some((sighting.error(joint, bearings, doubt)?, *joint));
        let best = self
            .signed(sighting.signature.hash)
            .filter(|joint| sighting.resembles(joint) && !self.has_passed(joint.id))
            .filter_map(scored)
            .min_by_key(|&(error, joint)| {
                (self.awaited.is_none_or(|awaited| awaited.id != joint.id), error)
            });
        best.map(|(_, joint)| joint)
    }

    /// Another fill's open segment that ends just where this fill is, and that end. Of two fills
    /// that get the same packets at the same time, the earlier never sees the other's joints.
    pub fn find_level(
        &self,
        cache: &Cache,
        own: Option<SegmentId>,
        sighting: Sighting,
        bearings: &[Bearing],
        doubt: Micros,
    ) -> Option<(SegmentId, Joint)> {
        let others = self.open.iter().filter(|&&id| Some(id) != own);
        others.filter_map(|&id| Some((id, cache.segment(id)?.outline.to))).find(|(_, end)| {
            sighting.settled
                && sighting.trailing == end.trailing
                && sighting.resembles(end)
                && !self.has_passed(end.id)
                && sighting.error(end, bearings, doubt).is_some()
        })
    }
}

fn hash_of(joint: &Joint) -> Option<u64> {
    joint.signature.map(|signature| signature.hash)
}
