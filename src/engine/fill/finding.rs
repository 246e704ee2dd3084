//! What a fill reports.

use serde::{Deserialize, Serialize};

use crate::cache::{Digest, SegmentHold};
use crate::clock::Instant;
use crate::engine::look_ahead::GapSkip;
use crate::wire::Micros;

/// Something that has happened on one of a fill's tracks.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(in crate::engine) enum Finding {
    /// A new segment has been started.
    Wrote,
    /// A cached splice point has been recognised.
    Found {
        /// Where the origin really started. Only a track's first match says so.
        landed: Option<Micros>,
        /// The splice point was itself stored by a fill that began with a seek.
        from_seek: bool,
    },
    /// The track was counted from the title's start, and has been recognised this far from there.
    Displaced(Micros),
    /// The track has come to the gap that it was aimed at, and is closing it.
    Reached,
    /// The track has passed that gap without a match. `gap_skip` leads a viewer past it.
    Missed { gap_skip: GapSkip, cause: Cause },
    /// A loss or the origin's stop has left a new gap, and this leads a viewer past it.
    GapSkip(GapSkip),
    /// For the first time, a whole cached segment has been seen to be what the origin sends.
    Agrees,
    /// The origin's content is not what is cached.
    Differs,
    /// There was no memory for a packet.
    Starved,
}

/// Why a fill has missed a gap.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(in crate::engine) enum Cause {
    /// Nothing matched, so the origin has started too late or has other content.
    Content,
    /// The origin stopped before the gap.
    Ended,
    /// A lost packet may have hidden the gap.
    Loss,
    /// The content matched, but what led to the gap was evicted meanwhile.
    Eviction,
}

/// How far into the cache a track's packets have come. A playout can carry on from there.
#[derive(Clone, Debug)]
pub(in crate::engine) struct FillPosition {
    pub segment: SegmentHold,
    /// The units of the segment that have come so far.
    pub seen: Digest,
    /// The bytes of filler that have come after those.
    pub trailing: u32,
    /// All the bytes of the segment that have come, filler or not.
    pub bytes: usize,
    /// The origin's timestamp for the record that had the last unit in `seen`.
    pub ticks: u32,
    /// How far that unit is from the start of the play, which is the same moment on every track.
    pub distance: Micros,
    /// When the last packet arrived.
    pub arrival: Instant,
}
