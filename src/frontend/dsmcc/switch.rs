//! The change from the server's media to the cache's in the middle of a play.

use serde::{Deserialize, Serialize};

use crate::wire::Micros;

/// A playout that takes over from the server starts behind the viewer, by the datagrams that the
/// engine had yet to hear of. `from` is how far the viewer is known to have come, wherever the
/// playout stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Switch {
    /// The playout, if there is one, began at a position of its own.
    None,
    /// The playout has taken over, or the viewer has come to the bound of its play.
    Made { from: Option<Micros> },
    /// The viewer has halted, and its playout runs on until it has skipped those datagrams.
    CatchingUp { from: Option<Micros> },
}

impl Switch {
    pub fn position(self) -> Option<Micros> {
        match self {
            Self::None => None,
            Self::Made { from } | Self::CatchingUp { from } => from,
        }
    }

    /// Notes that the viewer has come at least as far as `position`.
    pub fn advance_to(&mut self, position: Option<Micros>) {
        match self {
            Self::None => *self = Self::Made { from: position },
            Self::Made { from } | Self::CatchingUp { from } => *from = position.max(*from),
        }
    }

    pub fn is_catching_up(self) -> bool {
        matches!(self, Self::CatchingUp { .. })
    }

    pub fn end_catching_up(&mut self) {
        if let Self::CatchingUp { from } = *self {
            *self = Self::Made { from };
        }
    }
}
