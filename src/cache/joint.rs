//! The points at which segments meet.
//!
//! An origin's word on where it landed after a seek can be seconds out, so positions never decide
//! what follows what. A segment runs from one joint to another, and B follows A exactly when B
//! starts at the joint where A ends. A joint from which nothing starts is a gap.

use crate::wire::Micros;

/// Names a joint within its track. Random, so that it needs no counter to survive a restart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct JointId(pub(super) u64);

impl JointId {
    pub const START: Self = Self(0);

    pub fn fresh() -> Self {
        Self(fastrand::u64(1..))
    }
}

/// What a position was measured from. Positions on one basis can be subtracted exactly; across
/// two, they are only as good as the origin's word.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Basis(pub(super) u64);

impl Basis {
    /// Counted from the title's first packet.
    pub const EXACT: Self = Self(0);

    pub fn fresh() -> Self {
        Self(fastrand::u64(1..))
    }
}

/// How to recognise a joint in a stream: by the units that lead up to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Signature {
    pub hash: u64,
    /// How far before the joint those units begin.
    pub reach: Micros,
    /// How often the content repeats here, as silence and still pictures do.
    pub period: Option<Micros>,
}

/// A point between two units of a track.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Joint {
    pub id: JointId,
    /// The media time of the last unit before the joint that is not filler.
    pub position: Micros,
    pub basis: Basis,
    /// Bytes of filler between that unit and the joint.
    pub trailing: u32,
    /// `None` where too little of what came before was seen.
    pub signature: Option<Signature>,
}

impl Joint {
    /// Where every track begins.
    pub const START: Self = Self {
        id: JointId::START,
        position: Micros::ZERO,
        basis: Basis::EXACT,
        trailing: 0,
        signature: None,
    };
}
