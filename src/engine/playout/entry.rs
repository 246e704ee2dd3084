//! Finds the place in a cached segment that follows an origin's last packet.

use super::cursor::{Cursor, Times};
use crate::cache::{Cache, Digest, Record, Segment, SplicePointId};
use crate::engine::TrackSpec;
use crate::engine::fill::FillPosition;
use crate::wire::codec::{Codec, Cutter};

/// A place between two units of a segment.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Entry {
    /// Where in the segment the record with the next unit starts.
    pub offset: usize,
    /// Where in that record the unit starts. A transport stream is grouped differently after a seek.
    pub skip: usize,
    /// The times of the last unit before it that is not filler.
    pub last: Times,
}

/// A cursor that carries on from a fill's last packet. Returns `None` if the segment is not in RAM, or
/// has other units than the fill has seen.
pub(super) fn cursor(cache: &Cache, spec: TrackSpec, fill: &FillPosition) -> Option<Cursor> {
    let segment = cache.segment(fill.segment.id())?;
    let entry = find(spec, segment, fill)?;
    Some(Cursor::resuming(spec.clock, segment.meta.from, entry, fill.ticks))
}

fn find(spec: TrackSpec, segment: &Segment, fill: &FillPosition) -> Option<Entry> {
    let bytes = segment.bytes()?;
    if spec.codec == Codec::Bare {
        return find_by_bytes(spec, bytes, fill.bytes);
    }
    let mut cutter = if segment.meta.from.id == SplicePointId::START {
        Cutter::new(spec.codec)
    } else {
        Cutter::midway(spec.codec)
    };
    let mut rest = bytes;
    let mut units = Vec::new();
    let mut entry = Entry::default();
    let mut digest = Digest::default();
    let mut filler = segment.meta.from.trailing;
    'records: while let Some(record) = Record::pop(&mut rest) {
        cutter.cut(&record.media, &mut units);
        for unit in &units {
            if digest.units == fill.seen.units && (unit.hash.is_some() || filler >= fill.trailing) {
                break 'records;
            }
            if let Some(hash) = unit.hash {
                digest.add(hash);
                filler = 0;
                entry.last = Times::of(spec.clock, &record);
            } else {
                filler = filler.saturating_add(unit.len as u32);
            }
            entry.skip += unit.len;
        }
        entry.offset = bytes.len() - rest.len();
        entry.skip = 0;
    }
    (digest == fill.seen).then_some(entry)
}

/// A bare stream is the same to the byte in every play, and cannot be cut into units from midway.
fn find_by_bytes(spec: TrackSpec, bytes: &[u8], seen: usize) -> Option<Entry> {
    let mut entry = Entry { skip: seen, ..Entry::default() };
    let mut rest = bytes;
    while let Some(record) = Record::pop(&mut rest) {
        let Some(skip) = entry.skip.checked_sub(record.media.body.len()) else {
            return Some(entry);
        };
        entry =
            Entry { offset: bytes.len() - rest.len(), skip, last: Times::of(spec.clock, &record) };
    }
    (entry.skip == 0).then_some(entry)
}
