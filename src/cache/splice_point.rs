//! The points at which segments meet.
//!
//! An origin's word on where it landed after a seek can be seconds out, so positions never decide
//! what follows what. A segment runs from one splice point to another, and B follows A exactly when
//! B starts at the splice point where A ends. A splice point from which nothing starts is a gap.

use serde::{Deserialize, Serialize};

use crate::wire::Micros;

/// Names a splice point within its track. It is random, so that no counter has to survive a
/// restart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct SplicePointId(pub(super) u64);

impl SplicePointId {
    pub const START: Self = Self(0);

    pub fn fresh() -> Self {
        Self(fastrand::u64(1..))
    }
}

/// What a position was measured from. Positions on one timeline can be subtracted exactly; across
/// two, they are only as good as the origin's word.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Timeline(pub(super) u64);

impl Timeline {
    /// The timeline that is counted from the title's first packet.
    pub const EXACT: Self = Self(0);

    pub fn fresh() -> Self {
        Self(fastrand::u64(1..))
    }
}

/// How to recognise a splice point in a stream: by the units that lead up to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Signature {
    pub hash: u64,
    /// How far before the splice point those units begin.
    pub reach: Micros,
    /// How often the content repeats here, as silence and still pictures do.
    pub period: Option<Micros>,
}

/// A point between two units of a track.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SplicePoint {
    pub id: SplicePointId,
    /// The media time of the last unit before the splice point that is not filler.
    pub position: Micros,
    pub timeline: Timeline,
    /// Bytes of filler between that unit and the splice point.
    pub trailing: u32,
    /// This is `None` where too little of what came before the splice point was seen.
    pub signature: Option<Signature>,
}

impl SplicePoint {
    /// The splice point at which every track begins.
    pub const START: Self = Self {
        id: SplicePointId::START,
        position: Micros::ZERO,
        timeline: Timeline::EXACT,
        trailing: 0,
        signature: None,
    };
}
