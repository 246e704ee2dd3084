//! Where a playout can begin: after an origin's last packet, or at a key frame.

use super::{Moment, SAME_FRAME};
use crate::cache::{Basis, Cache, Digest, Joint, JointId, Kind, Outline, Record, Segment, TitleId};
use crate::stream::TrackSpec;
use crate::stream::fill::Spot;
use crate::wire::Micros;
use crate::wire::codec::{Codec, Cutter};

/// A place between two units of a segment.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Entry {
    /// Of the record that has the next unit, in the segment.
    pub offset: usize,
    /// Of that unit in the record. Transport streams are grouped differently after a seek.
    pub skip: usize,
    /// The times of the last unit before it that is not filler.
    pub last: Moment,
}

/// `None` if the segment is not in RAM, or has other units.
pub(super) fn find(spec: TrackSpec, segment: &Segment, spot: &Spot) -> Option<Entry> {
    if spec.codec == Codec::Bare {
        return by_bytes(spec, segment.bytes()?, spot.bytes);
    }
    let Spot { seen, trailing, .. } = *spot;
    let (bytes, from) = (segment.bytes()?, segment.outline.from);
    let mut cutter = if from.id == JointId::START {
        Cutter::new(spec.codec)
    } else {
        Cutter::midway(spec.codec)
    };
    let (mut rest, mut units) = (bytes, Vec::new());
    let (mut entry, mut digest, mut filler) = (Entry::default(), Digest::default(), from.trailing);
    'records: while let Some(Record { sent, media }) = Record::pop(&mut rest) {
        cutter.cut(&media, &mut units);
        for unit in &units {
            match unit.hash {
                _ if digest.units == seen.units && (unit.hash.is_some() || filler >= trailing) => {
                    break 'records;
                }
                Some(hash) => {
                    digest.add(hash);
                    filler = 0;
                    entry.last = Moment::of(spec.clock, &Record { sent, media });
                }
                None => filler = filler.saturating_add(unit.len as u32),
            }
            entry.skip += unit.len;
        }
        (entry.offset, entry.skip) = (bytes.len() - rest.len(), 0);
    }
    (digest == seen).then_some(entry)
}

/// A bare stream is the same to the byte in every play, and cannot be cut into units from midway.
fn by_bytes(spec: TrackSpec, bytes: &[u8], skip: usize) -> Option<Entry> {
    let (mut entry, mut rest) = (Entry { skip, ..Entry::default() }, bytes);
    while let Some(record) = Record::pop(&mut rest) {
        let Some(skip) = entry.skip.checked_sub(record.media.body.len()) else {
            return Some(entry);
        };
        entry =
            Entry { offset: bytes.len() - rest.len(), skip, last: Moment::of(spec.clock, &record) };
    }
    (entry.skip == 0).then_some(entry)
}

/// The last key frame of the lead track at or before `target`, with the joint before it. Without
/// a target, the newest. Positions that rest on an origin's word are no good for a seek.
pub(super) fn key_frame(
    cache: &Cache,
    title: TitleId,
    lead: TrackSpec,
    target: Option<Micros>,
) -> Option<(Joint, Micros)> {
    let until = target.map_or(Micros::FOREVER, |target| target + SAME_FRAME);
    let usable = |outline: &&Outline| {
        outline.from.position + outline.lead_in <= until
            && (target.is_none() || outline.from.basis == Basis::EXACT)
    };
    let mut earlier = outlines(cache, title, lead.number, until).filter(usable);
    let mut outline = earlier.next().filter(|_| lead.codec != Codec::Opaque)?;
    // A later key frame might lie in what is missing.
    let next = cache.after(title, lead.number, outline.to.id).map(|(_, next)| &next.outline);
    let reaches = next.map_or(Micros::ZERO, |next| {
        if matches!(next.kind, Kind::End(_)) { Micros::FOREVER } else { next.lead_in }
    });
    if target.is_some_and(|target| outline.to.position + reaches < target) {
        return None;
    }
    if let (Codec::Audio, Some(target)) = (lead.codec, target) {
        return Some((outline.from, target));
    }
    while outline.kind != (Kind::Media { random_access: true }) && outline.from.id != JointId::START
    {
        // A live viewer steps over a loss since the key frame, as the others have.
        outline = earlier.find(|before| before.to.id == outline.from.id || target.is_none())?;
    }
    let position = if outline.from.id == JointId::START {
        Micros::ZERO
    } else {
        outline.from.position + outline.lead_in
    };
    Some((outline.from, position))
}

/// The joint before the segment of another track that is playing at `position`.
pub(super) fn joint_before(
    cache: &Cache,
    title: TitleId,
    track: u8,
    basis: Basis,
    position: Micros,
) -> Option<Joint> {
    let starts_before = |outline: &&Outline| {
        outline.from.basis == basis
            && (outline.from.position + outline.lead_in <= position + SAME_FRAME
                || outline.from.id == JointId::START)
    };
    let outline = outlines(cache, title, track, position + Micros(1)).find(starts_before)?;
    let growing =
        cache.after(title, track, outline.from.id).is_some_and(|(_, segment)| segment.is_open());
    let goes_on = growing || cache.after(title, track, outline.to.id).is_some();
    (outline.to.position >= position || goes_on).then_some(outline.from)
}

/// Of the track's segments that start before `until`, the last first.
fn outlines(
    cache: &Cache,
    title: TitleId,
    track: u8,
    until: Micros,
) -> impl Iterator<Item = &Outline> {
    /// Enough for a long GOP in small segments.
    const MAX_SEGMENTS: usize = 1024;
    let segments = cache.title(title).starting_in(-Micros::FOREVER, until).rev().take(MAX_SEGMENTS);
    segments
        .filter_map(|id| cache.segment(id))
        .map(|segment| &segment.outline)
        .filter(move |outline| outline.track == track)
}
