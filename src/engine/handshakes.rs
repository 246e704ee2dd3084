//! What viewers have lately been told by their origins on the way to a play.
//!
//! A viewer may open a new connection for each request, and each connection has a front end of its
//! own. This is where one leaves what the next must know. The engine does not read any of it.

use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr};

use serde::{Deserialize, Serialize};

use crate::clock::Instant;
use crate::wire::Micros;
use crate::wire::ip::Flow;

/// A viewer makes its next request as soon as it has the reply to the last.
const LIFETIME: Micros = Micros::secs(10);
/// The oldest notes make room for new ones beyond this.
const MAX_BYTES: usize = 1 << 20;
/// What a note costs besides its bytes.
const OVERHEAD: usize = 128;

#[derive(Debug, Serialize, Deserialize)]
struct Note {
    viewer: IpAddr,
    origin: SocketAddr,
    /// The session that it is about, if there is one yet.
    session: Option<String>,
    at: Instant,
    #[serde(with = "serde_bytes")]
    bytes: Vec<u8>,
}

impl Note {
    fn is_about(&self, flow: Flow, session: Option<&str>) -> bool {
        self.viewer == flow.from.ip()
            && self.origin == flow.to
            && self.session.as_deref() == session
    }

    fn cost(&self) -> usize {
        self.bytes.len() + self.session.as_ref().map_or(0, String::len) + OVERHEAD
    }
}

/// Flows go from a viewer to an origin, and the viewer's port makes no difference.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Handshakes {
    notes: VecDeque<Note>,
    cost: usize,
}

impl Handshakes {
    pub fn add(&mut self, now: Instant, flow: Flow, session: Option<&str>, bytes: Vec<u8>) {
        let session = session.map(Into::into);
        let note = Note { viewer: flow.from.ip(), origin: flow.to, session, at: now, bytes };
        self.cost += note.cost();
        self.notes.push_back(note);
        while let Some(old) =
            self.notes.pop_front_if(|note| self.cost > MAX_BYTES || now >= note.at + LIFETIME)
        {
            self.cost -= old.cost();
            // A session with only some of its notes would pass for one with fewer tracks.
            if let Some(session) = &old.session {
                self.forget(Flow { from: (old.viewer, 0).into(), to: old.origin }, session);
            }
        }
    }

    /// The notes about one session, or those about none, oldest first.
    pub fn of(&self, now: Instant, flow: Flow, session: Option<&str>) -> Vec<&[u8]> {
        let mut notes: Vec<_> = self.notes.iter().filter(|it| it.is_about(flow, session)).collect();
        let is_current = |note: &&Note| now < note.at + LIFETIME;
        if session.is_some() && !notes.iter().all(is_current) {
            return Vec::new();
        }
        notes.retain(is_current);
        notes.into_iter().map(|note| &note.bytes[..]).collect()
    }

    pub fn forget(&mut self, flow: Flow, session: &str) {
        self.notes.retain(|note| !note.is_about(flow, Some(session)));
        self.cost = self.notes.iter().map(Note::cost).sum();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn flow(viewer: u8, port: u16) -> Flow {
        Flow { from: ([10, 0, 0, viewer], port).into(), to: ([192, 0, 2, 1], 554).into() }
    }

    #[test]
    fn a_note_is_for_one_viewer_and_a_short_time() {
        let now = Instant::now();
        let mut handshakes = Handshakes::default();
        handshakes.add(now, flow(1, 40_000), None, b"note".into());
        assert_eq!(handshakes.of(now, flow(1, 40_001), None), [b"note"]);
        assert!(handshakes.of(now, flow(1, 40_000), Some("7")).is_empty());
        assert!(handshakes.of(now, flow(2, 40_000), None).is_empty());
        assert!(handshakes.of(now + LIFETIME, flow(1, 40_000), None).is_empty());
    }

    #[test]
    fn old_notes_make_room_and_a_session_has_all_of_its_notes_or_none() {
        let now = Instant::now();
        let mut handshakes = Handshakes::default();
        let large = || vec![0; MAX_BYTES / 16 - OVERHEAD];
        handshakes.add(now, flow(1, 1), Some("7"), large());
        handshakes.add(now, flow(1, 1), Some("7"), Vec::new());
        for _ in 0..15 {
            handshakes.add(now, flow(1, 1), None, large());
        }
        assert!(handshakes.of(now, flow(1, 1), Some("7")).is_empty());
        for _ in 0..100 {
            handshakes.add(now, flow(1, 1), None, large());
        }
        assert_eq!(handshakes.of(now, flow(1, 1), None).len(), 16);
    }
}
