//! Where a playout can begin: after an origin's last packet, or at a key frame.

use super::{Moment, SAME_FRAME};
use crate::cache::{
    Cache, Digest, Kind, Record, Segment, SegmentMeta, SplicePoint, SplicePointId, Timeline,
    TitleId,
};
use crate::engine::TrackSpec;
use crate::engine::fill::FillPosition;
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
pub(super) fn find(spec: TrackSpec, segment: &Segment, spot: &FillPosition) -> Option<Entry> {
    if spec.codec == Codec::Bare {
        return by_bytes(spec, segment.bytes()?, spot.bytes);
    }
    let FillPosition { seen, trailing, .. } = *spot;
    let (bytes, from) = (segment.bytes()?, segment.meta.from);
    let mut cutter = if from.id == SplicePointId::START {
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

/// The last key frame of the lead track at or before `target`, with the splice point before it. Without
/// a target, the newest. Positions that rest on an origin's word are no good for a seek.
pub(super) fn key_frame(
    cache: &Cache,
    title: TitleId,
    lead: TrackSpec,
    target: Option<Micros>,
) -> Option<(SplicePoint, Micros)> {
    let until = target.map_or(Micros::FOREVER, |target| target + SAME_FRAME);
    let usable = |meta: &&SegmentMeta| {
        meta.from.position + meta.lead_in <= until
            && (target.is_none() || meta.from.timeline == Timeline::EXACT)
    };
    let mut earlier = metas(cache, title, lead.number, until).filter(usable);
    let mut meta = earlier.next().filter(|_| lead.codec != Codec::Opaque)?;
    // A later key frame might lie in what is missing.
    let next = cache.after(title, lead.number, meta.to.id).map(|(_, next)| &next.meta);
    let reaches = next.map_or(Micros::ZERO, |next| {
        if matches!(next.kind, Kind::End(_)) { Micros::FOREVER } else { next.lead_in }
    });
    if target.is_some_and(|target| meta.to.position + reaches < target) {
        return None;
    }
    if let (Codec::Audio, Some(target)) = (lead.codec, target) {
        return Some((meta.from, target));
    }
    while meta.kind != (Kind::Media { random_access: true }) && meta.from.id != SplicePointId::START
    {
        // A live viewer steps over a loss since the key frame, as the others have.
        meta = earlier.find(|before| before.to.id == meta.from.id || target.is_none())?;
    }
    let position = if meta.from.id == SplicePointId::START {
        Micros::ZERO
    } else {
        meta.from.position + meta.lead_in
    };
    Some((meta.from, position))
}

/// The splice point before the segment of another track that is playing at `position`.
pub(super) fn splice_point_before(
    cache: &Cache,
    title: TitleId,
    track: u8,
    timeline: Timeline,
    position: Micros,
) -> Option<SplicePoint> {
    let starts_before = |meta: &&SegmentMeta| {
        meta.from.timeline == timeline
            && (meta.from.position + meta.lead_in <= position + SAME_FRAME
                || meta.from.id == SplicePointId::START)
    };
    let meta = metas(cache, title, track, position + Micros(1)).find(starts_before)?;
    let growing =
        cache.after(title, track, meta.from.id).is_some_and(|(_, segment)| segment.is_open());
    let goes_on = growing || cache.after(title, track, meta.to.id).is_some();
    (meta.to.position >= position || goes_on).then_some(meta.from)
}

/// Of the track's segments that start before `until`, the last first.
fn metas(
    cache: &Cache,
    title: TitleId,
    track: u8,
    until: Micros,
) -> impl Iterator<Item = &SegmentMeta> {
    /// Enough for a long GOP in small segments.
    const MAX_SEGMENTS: usize = 1024;
    let segments = cache.title(title).starting_in(-Micros::FOREVER, until).rev().take(MAX_SEGMENTS);
    segments
        .filter_map(|id| cache.segment(id))
        .map(|segment| &segment.meta)
        .filter(move |meta| meta.track == track)
}
