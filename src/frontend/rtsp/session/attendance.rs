//! Whether a session's viewer still has a connection.

use serde::{Deserialize, Serialize};

use crate::clock::Instant;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Attendance {
    Connected,
    /// It has closed its connection, and may be watching over UDP. It is taken to be gone at this
    /// time, unless it is heard from.
    UnattendedUntil(Instant),
    /// It has closed its connection, and the session is not kept for its sake.
    Left,
}

impl Attendance {
    pub fn deadline(self) -> Option<Instant> {
        match self {
            Self::UnattendedUntil(until) => Some(until),
            Self::Connected | Self::Left => None,
        }
    }

    pub fn is_unattended(self) -> bool {
        self.deadline().is_some()
    }

    pub fn has_timed_out(self, now: Instant) -> bool {
        self.deadline().is_some_and(|until| now >= until)
    }
}
