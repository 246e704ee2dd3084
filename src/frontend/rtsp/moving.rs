//! A session is not its connection. A viewer whose media comes over UDP may close the connection
//! and play on, or send its next request over another.
//!
//! The session then moves to that connection, so that our own requests take the same way as the
//! viewer's. Whoever runs the proxies carries it across:
//!
//! 1. Before each poll, and after bytes from the viewer, see whether the proxy has a
//!    [`foreign_request`](super::Proxy::foreign_request).
//! 2. If it has, offer that to [`release_session`](super::Proxy::release_session) on the other
//!    proxies between the same viewer's address and the same origin.
//! 3. Give any answer to [`adopt_session`](super::Proxy::adopt_session), and poll the proxy that gave it.

use serde::{Deserialize, Serialize};

use super::session::Session;
use crate::clock::Instant;
use crate::wire::Micros;
use crate::wire::rtsp::Message;

/// How soon a session that is awaiting a reply is asked for again.
const RETRY: Micros = Micros::millis(5);

/// A request that names a session which its connection does not have.
#[derive(Clone, Debug)]
pub struct ForeignRequest {
    pub(super) message: Message,
    /// The connection has no session yet, so it can take this one.
    pub(super) has_room: bool,
}

/// The answer of the proxy that has the session.
#[derive(Debug)]
pub struct Release(pub(super) Answer);

#[derive(Debug)]
pub(super) enum Answer {
    /// `last_request` is when the origin last heard of it.
    Session { session: Box<Session>, last_request: Option<Instant> },
    /// It is awaiting a reply on its connection.
    Busy,
}

/// How far the search for the session of a waiting request has come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Search {
    #[default]
    Idle,
    /// The other connections are to be asked, since this time.
    Wanted(Instant),
    RetryAt(Instant),
}

impl Search {
    /// Whether a request for an unknown session must wait. It does until the next poll, by which
    /// time the other connections have been asked.
    pub fn holds_request(&mut self, now: Instant) -> bool {
        *self = match *self {
            Self::Wanted(_) => Self::Idle,
            Self::RetryAt(at) if now < at => Self::RetryAt(at),
            Self::Idle | Self::RetryAt(_) => Self::Wanted(now),
        };
        *self != Self::Idle
    }

    pub fn retry(&mut self, now: Instant) {
        *self = Self::RetryAt(now + RETRY);
    }

    pub fn deadline(self) -> Option<Instant> {
        match self {
            Self::Idle => None,
            Self::Wanted(at) | Self::RetryAt(at) => Some(at),
        }
    }
}
