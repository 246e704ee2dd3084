//! Watches whether a session's datagrams get through, in both directions.
//!
//! A refused send shows by itself. An origin whose media goes past the box shows only as silence,
//! which can have harmless causes too. So a silence only has the link [test](Udp::test_path) the path.

use serde::{Deserialize, Serialize};

use crate::clock::Instant;
use crate::engine::{Engine, PathFault};
use crate::link::Udp;
use crate::wire::Micros;
use crate::wire::ip::Flow;

/// An origin that has just been started may be silent for this long before the path is tested.
const FIRST_WAIT: Micros = Micros::millis(100);
/// This is the wait once its media flows, and is longer than the usual gap between two packets.
const LATER_WAIT: Micros = Micros::millis(400);
/// The wait doubles with each test that finds nothing, up to this.
const MAX_WAIT: Micros = Micros::secs(30);

/// Says why a new session must be left to its origin, if it must. Call this once its ports are
/// tapped. `flow` goes from the viewer to the origin.
pub(super) fn admit(
    engine: &mut Engine,
    udp: &mut dyn Udp,
    now: Instant,
    flow: Flow,
) -> Result<(), PathFault> {
    for fault in [PathFault::SendRefused, PathFault::MediaUnseen] {
        if engine.path_faults.has(now, fault, flow) {
            return Err(fault);
        }
    }
    udp.test_path();
    let Some(fault) = udp.path_fault() else { return Ok(()) };
    engine.path_faults.note(now, fault, flow);
    Err(fault)
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct PathMonitor {
    fault: Option<PathFault>,
    has_heard_origin: bool,
    was_origin_playing: bool,
    silence: Option<Silence>,
}

#[derive(Debug, Serialize, Deserialize)]
struct Silence {
    since: Instant,
    /// The next test is due when the silence has lasted this long.
    next_test: Micros,
}

impl PathMonitor {
    /// The fault that has been found. It lasts for as long as the session does.
    pub fn fault(&self) -> Option<PathFault> {
        self.fault
    }

    /// A datagram of the origin's media has been shown to us.
    pub fn note_media(&mut self) {
        self.has_heard_origin = true;
        self.silence = None;
    }

    /// Returns a fault once, when it is found, and has the box keep out of the path.
    pub fn poll(
        &mut self,
        engine: &mut Engine,
        udp: &mut dyn Udp,
        now: Instant,
        flow: Flow,
        is_origin_playing: bool,
    ) -> Option<PathFault> {
        if self.fault.is_none() && self.is_test_due(now, is_origin_playing) {
            udp.test_path();
        }
        // The link is asked in any case, since a session that moves gets another.
        let found = udp.path_fault()?;
        if self.fault.is_some() {
            return None;
        }
        self.fault = Some(found);
        engine.path_faults.note(now, found, flow);
        self.fault
    }

    fn is_test_due(&mut self, now: Instant, is_origin_playing: bool) -> bool {
        let was_playing = std::mem::replace(&mut self.was_origin_playing, is_origin_playing);
        if is_origin_playing && !was_playing {
            self.silence = Some(Silence { since: now, next_test: FIRST_WAIT });
        }
        // An origin that was stopped at once has usually sent a few packets all the same.
        if !is_origin_playing && self.has_heard_origin {
            return false;
        }
        let silence = self.silence.get_or_insert(Silence { since: now, next_test: LATER_WAIT });
        let is_due = now >= silence.since + silence.next_test;
        if is_due {
            silence.next_test = silence.next_test + silence.next_test.min(MAX_WAIT);
        }
        is_due
    }
}
