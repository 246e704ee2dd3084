//! A second or two of one track.

use std::rc::{Rc, Weak};
use std::sync::Arc;

use super::disk::SEGMENT_HEADER_LEN;
use super::layers::Layers;
use super::ram::{Buffer, cost};
use super::shelf::Hold;
use super::splice_point::SplicePoint;
use super::title::TitleId;
use crate::wire::Micros;

/// Stays unique after its segment is gone, although slab keys are reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SegmentId {
    pub(super) key: usize,
    pub(super) serial: u64,
}

/// What a segment holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Packets, the first of which a decoder may or may not be able to start at.
    Media { random_access: bool },
    /// No packets: the track ends here, and this is how the origin said so.
    End(Signals),
}

/// The ways in which an origin can say that a title is over. With none, it just falls silent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Signals {
    /// Along with the media: RTCP's BYE.
    pub goodbye: bool,
    /// In the control protocol: RTSP's ANNOUNCE, or DSM-CC's error acknowledgement.
    pub notice: bool,
}

/// The content of a segment, or of its beginning, reduced to something that can be compared.
/// Filler is left out.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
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
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SegmentMeta {
    /// The track's place in the title's description.
    pub track: u8,
    pub kind: Kind,
    pub from: SplicePoint,
    pub to: SplicePoint,
    /// From splice point to splice point on the media clock.
    pub ticks: u32,
    /// From splice point to splice point on the sending schedule.
    pub sent: Micros,
    /// From the first splice point to the first packet, on the media clock.
    pub lead_in: Micros,
    pub digest: Digest,
    /// The longest that the track had gone without a random access point.
    pub gop: Micros,
    pub layers: Layers,
}

impl SegmentMeta {
    /// Of a segment with nothing in it yet.
    pub fn empty(track: u8, kind: Kind, from: SplicePoint) -> Self {
        Self {
            track,
            kind,
            from,
            to: SplicePoint { id: super::SplicePointId::fresh(), ..from },
            ticks: 0,
            sent: Micros::ZERO,
            lead_in: Micros::ZERO,
            digest: Digest::default(),
            gop: Micros::ZERO,
            layers: Layers::One,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum State {
    /// In RAM and still growing.
    Open,
    /// In RAM alone.
    Sealed,
    Spilling,
    /// On disk, and perhaps in RAM as well.
    Stored,
    Promoting,
}

/// An outline, and the packets if they are in RAM.
#[derive(Debug)]
pub struct Segment {
    pub meta: SegmentMeta,
    pub(super) title: TitleId,
    pub(super) serial: u64,
    /// The title's, when the segment was added or sealed.
    pub(super) revision: u32,
    pub(super) state: State,
    /// Its file is unread since a restart, which may have followed a power cut, or since another
    /// was found damaged.
    pub(super) unverified: bool,
    pub(super) len: usize,
    pub(super) last_record: usize,
    pub(super) buffer: Option<Arc<Buffer>>,
    pub(super) pin: Weak<Hold>,
}

impl Segment {
    /// The [records](super::Record), unless they are only on disk.
    pub fn bytes(&self) -> Option<&[u8]> {
        self.buffer.as_deref().map(Buffer::bytes)
    }

    pub fn serial(&self) -> u64 {
        self.serial
    }

    /// Whether it has been added or sealed since its title was at this revision.
    pub fn is_newer_than(&self, revision: u64) -> bool {
        u64::from(self.revision) > revision
    }

    pub fn stored_len(&self) -> usize {
        self.len
    }

    /// Whether a fill may still add to it.
    pub fn is_open(&self) -> bool {
        self.state == State::Open
    }

    pub fn is_unverified(&self) -> bool {
        self.unverified
    }

    pub fn is_pinned(&self) -> bool {
        self.pin.strong_count() > 0
    }

    pub(super) fn cost(&self) -> u64 {
        cost(self.len)
    }

    pub(super) fn file_cost(&self) -> u64 {
        cost(SEGMENT_HEADER_LEN + self.len)
    }

    pub(super) fn has_file(&self) -> bool {
        matches!(self.state, State::Spilling | State::Stored | State::Promoting)
    }
}

/// Keeps a segment from being evicted. It can still be dropped as damaged.
#[derive(Clone, Debug)]
pub struct Pin {
    pub(super) id: SegmentId,
    pub(super) _held: Rc<Hold>,
}

impl Pin {
    pub fn id(&self) -> SegmentId {
        self.id
    }
}
