//! A segment is a second or two of one track, and is the unit that is stored and evicted.

use std::rc::Weak;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::disk::{self, Block, Place};
use super::ram::{self, Buffer, HeldShare};
use super::{Layers, Record, SplicePoint, SplicePointId, TitleId, record};
use crate::wire::Micros;

/// Names a segment. It stays unique after the segment is gone, although slab keys are reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct SegmentId {
    pub(super) key: usize,
    pub(super) serial: u64,
}

/// What a segment holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    /// The segment holds packets. With `random_access`, a decoder can start at the first of them.
    Media { random_access: bool },
    /// The segment holds no packets. The track ends here, and this is how the origin said so.
    End(Signals),
}

/// The ways in which an origin can say that a title is over. With none, it just falls silent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Signals {
    /// It sent an RTCP BYE along with the media.
    pub goodbye: bool,
    /// It said so in the control protocol, with RTSP's ANNOUNCE or DSM-CC's error acknowledgement.
    pub notice: bool,
    /// It closed the control connection, as ZLMediaKit does.
    pub hang_up: bool,
}

/// The content of a segment, or of its beginning, reduced to something that can be compared.
/// Filler is left out.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Digest {
    pub units: u32,
    pub hash: u64,
}

impl Digest {
    pub fn add(&mut self, unit: u64) {
        self.units += 1;
        self.hash = xxhash_rust::xxh3::xxh3_64_with_seed(&unit.to_le_bytes(), self.hash);
    }
}

/// All that is known of a segment without reading it: enough to plan a play and to splice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SegmentMeta {
    /// The track's place in the title's description.
    pub track: u8,
    pub kind: Kind,
    pub from: SplicePoint,
    pub to: SplicePoint,
    /// The time from one splice point to the other on the media clock.
    pub ticks: u32,
    /// The time from one splice point to the other on the sending schedule.
    pub sent: Micros,
    /// The time from the first splice point to the first packet, on the media clock.
    pub lead_in: Micros,
    pub digest: Digest,
    /// The longest that the track had gone without a random access point.
    pub gop: Micros,
    pub layers: Layers,
}

impl SegmentMeta {
    /// Describes a segment that has nothing in it yet.
    pub fn empty(track: u8, kind: Kind, from: SplicePoint) -> Self {
        Self {
            track,
            kind,
            from,
            to: SplicePoint { id: SplicePointId::fresh(), ..from },
            ticks: 0,
            sent: Micros::ZERO,
            lead_in: Micros::ZERO,
            digest: Digest::default(),
            gop: Micros::ZERO,
            layers: Layers::One,
        }
    }

    /// Says whether the times are small enough to add and subtract, as those from a file may not be.
    pub(super) fn has_times_in_range(&self) -> bool {
        let times = [self.from.position, self.to.position, self.sent, self.lead_in, self.gop];
        let signatures = [self.from.signature, self.to.signature].into_iter().flatten();
        let spans = signatures.flat_map(|it| [it.reach, it.period.unwrap_or_default()]);
        times.into_iter().chain(spans).all(|time| time.0.unsigned_abs() < 1 << 56)
    }
}

/// Where a segment is on its way between the tiers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum State {
    /// The segment is in RAM and still growing.
    Open,
    /// The segment is complete, and only in RAM.
    Sealed,
    /// The segment is being written.
    Spilling,
    /// The segment is on disk, and perhaps in RAM as well.
    Stored,
    /// The whole segment is being read.
    Promoting,
}

/// A segment's metadata, and its packets if they are in RAM.
#[derive(Debug, Serialize, Deserialize)]
pub struct Segment {
    pub meta: SegmentMeta,
    pub(super) title: TitleId,
    pub(super) serial: u64,
    /// The title's revision when the segment was added or sealed.
    pub(super) revision: u32,
    pub(super) state: State,
    /// Where it is on the disk, once it has been written.
    pub(super) place: Option<Place>,
    /// It has not been read since its table was loaded, or since another was found damaged.
    pub(super) unverified: bool,
    pub(super) len: usize,
    /// The offset of the last record, while the segment is open.
    last_record: usize,
    #[serde(skip)]
    pub(super) buffer: Option<Arc<Buffer>>,
    #[serde(skip)]
    pub(super) hold: Weak<HeldShare>,
}

impl Segment {
    pub(super) fn in_ram(title: TitleId, meta: SegmentMeta, state: State, buffer: Buffer) -> Self {
        Self {
            meta,
            title,
            serial: fastrand::u64(..),
            revision: 0,
            state,
            place: None,
            unverified: false,
            len: buffer.bytes().len(),
            last_record: 0,
            buffer: Some(Arc::new(buffer)),
            hold: Weak::new(),
        }
    }

    /// Makes a segment for an entry of a title's table.
    pub(super) fn on_disk(title: TitleId, serial: u64, meta: SegmentMeta, place: Place) -> Self {
        Self {
            meta,
            title,
            serial,
            revision: 0,
            state: State::Stored,
            unverified: true,
            len: place.stored_len(),
            place: Some(place),
            last_record: 0,
            buffer: None,
            hold: Weak::new(),
        }
    }

    /// Returns the [records](Record), unless they are only on disk.
    pub fn bytes(&self) -> Option<&[u8]> {
        self.buffer.as_deref().map(Buffer::bytes)
    }

    /// Returns the blocks in which the segment can be read from the disk, a part at a time.
    pub fn blocks(&self) -> &[Block] {
        self.place.as_ref().map_or(&[], Place::blocks)
    }

    /// Says whether the whole segment is on its way into RAM.
    pub fn is_being_read(&self) -> bool {
        self.state == State::Promoting
    }

    pub fn serial(&self) -> u64 {
        self.serial
    }

    /// Says whether the segment has been added or sealed since its title was at this revision.
    pub fn is_newer_than(&self, revision: u64) -> bool {
        u64::from(self.revision) > revision
    }

    pub fn stored_len(&self) -> usize {
        self.len
    }

    /// Says whether a fill may still add to the segment.
    pub fn is_open(&self) -> bool {
        self.state == State::Open
    }

    /// Says whether it has no packets, and only stands for a time in which nothing was recorded.
    pub fn is_leap(&self) -> bool {
        self.len == 0 && self.meta.to.position != self.meta.from.position
    }

    pub fn is_unverified(&self) -> bool {
        self.unverified
    }

    /// Says whether a [`SegmentHold`](super::SegmentHold) keeps the segment from being evicted.
    pub fn is_held(&self) -> bool {
        self.hold.strong_count() > 0
    }

    /// Says whether the segment is in RAM and safely on disk as well.
    pub(super) fn is_clean(&self) -> bool {
        self.buffer.is_some() && self.state == State::Stored
    }

    /// Says whether the segment has to be read, and no job is under way on its file.
    pub(super) fn is_only_on_disk(&self) -> bool {
        self.buffer.is_none() && self.state == State::Stored
    }

    pub(super) fn has_file(&self) -> bool {
        matches!(self.state, State::Spilling | State::Stored | State::Promoting)
    }

    /// Returns the RAM that the segment takes whenever it is there.
    pub(super) fn ram_cost(&self) -> u64 {
        ram::cost(self.len)
    }

    /// Returns the RAM that the segment takes now.
    pub(super) fn resident_bytes(&self) -> u64 {
        if self.buffer.is_some() { self.ram_cost() } else { 0 }
    }

    pub(super) fn file_cost(&self) -> u64 {
        disk::file_cost(self.len)
    }

    /// Returns the length of the base layer, if losing the upper layer would free something.
    pub(super) fn base_len(&self) -> Option<usize> {
        self.meta.layers.base_len(self.len)
    }

    /// Adds a record to an open segment, or with `continues`, adds its body to the last record.
    pub(super) fn append(&mut self, record: Record<'_>, continues: bool) {
        let buffer = self.buffer.as_mut().and_then(Arc::get_mut);
        let buffer = buffer.expect("only sealed segments are shared with the disk");
        if continues {
            record::lengthen(buffer, self.last_record, record.media.body);
        } else {
            self.last_record = self.len;
            record.push(buffer);
        }
        self.len = buffer.bytes().len();
    }

    pub(super) fn seal(&mut self, measure_layers: bool) {
        self.state = State::Sealed;
        if measure_layers && let Some(records) = self.bytes() {
            self.meta.layers = self.meta.layers.measured(records);
        }
    }
}
