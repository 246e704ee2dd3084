//! The paths between viewers and origins on which the box has failed, and now keeps out of.

use std::collections::HashMap;
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use crate::clock::Instant;
use crate::metrics::Bypass;
use crate::wire::Micros;
use crate::wire::ip::Flow;

/// How long the box keeps out of a path before it tries again. Each try can disturb a viewer, so the
/// time doubles whenever the fault is found again.
const FIRST_HOLD_DOWN: Micros = Micros::secs(60);
const MAX_HOLD_DOWN: Micros = Micros::secs(3_600);
/// A fault that has not come back this long after its hold-down is forgotten.
const MEMORY: Micros = Micros::secs(86_400);
/// Viewers choose their addresses and their origins, so the table has a limit.
const MAX_ENTRIES: usize = 1024;

/// A way in which the network does not carry what the box relies on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum PathFault {
    /// The kernel refuses the datagrams that the box sends to the viewer.
    SendRefused,
    /// The origin's datagrams go past the daemon, which can neither cache nor stop them.
    MediaUnseen,
    /// The box has taken a viewer's SYN, and the connection has not come about.
    HandshakeFailed,
}

impl PathFault {
    pub fn bypass(self) -> Bypass {
        match self {
            Self::SendRefused => Bypass::SendRefused,
            Self::MediaUnseen => Bypass::MediaUnseen,
            Self::HandshakeFailed => Bypass::HandshakeFailed,
        }
    }
}

/// A fault between one viewer and one origin. What a viewer causes, by accident or on purpose,
/// therefore concerns no other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct FaultyPath {
    pub fault: PathFault,
    pub viewer: IpAddr,
    pub origin: IpAddr,
}

impl FaultyPath {
    fn new(fault: PathFault, flow: Flow) -> Self {
        Self { fault, viewer: flow.from.ip(), origin: flow.to.ip() }
    }
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct HoldDown {
    length: Micros,
    until: Instant,
}

/// The faulty paths. Flows go from a viewer to an origin.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct PathFaults(HashMap<FaultyPath, HoldDown>);

impl PathFaults {
    pub fn note(&mut self, now: Instant, fault: PathFault, flow: Flow) {
        self.0.retain(|_, hold| now < hold.until + MEMORY);
        let path = FaultyPath::new(fault, flow);
        let length = match self.0.get(&path) {
            Some(hold) if now < hold.until => return,
            Some(hold) => MAX_HOLD_DOWN.min(hold.length * 2),
            None => FIRST_HOLD_DOWN,
        };
        let FaultyPath { viewer, origin, .. } = path;
        // One line for each kind of fault is enough to send the operator to `millpond status`.
        let is_news = self.0.iter().all(|(other, hold)| other.fault != fault || hold.until <= now);
        log::log!(
            if is_news { log::Level::Warn } else { log::Level::Debug },
            "keeping out of the path between viewer {viewer} and origin {origin}: {}",
            fault.bypass()
        );
        if self.0.len() >= MAX_ENTRIES
            && let Some((&oldest, _)) = self.0.iter().min_by_key(|(_, hold)| hold.until)
        {
            self.0.remove(&oldest);
        }
        self.0.insert(path, HoldDown { length, until: now + length });
    }

    pub fn has(&self, now: Instant, fault: PathFault, flow: Flow) -> bool {
        self.0.get(&FaultyPath::new(fault, flow)).is_some_and(|hold| now < hold.until)
    }

    /// Lists the paths that the box keeps out of, each with the time that is left, the longest first.
    pub fn list(&self, now: Instant) -> Vec<(FaultyPath, Micros)> {
        let current = self.0.iter().filter(|(_, hold)| now < hold.until);
        let mut list: Vec<_> =
            current.map(|(&path, hold)| (path, Micros::between(now, hold.until))).collect();
        list.sort_by_key(|&(_, left)| -left);
        list
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;

    fn flow(viewer: u32) -> Flow {
        Flow { from: (Ipv4Addr::from_bits(viewer), 1).into(), to: ([192, 0, 2, 1], 554).into() }
    }

    #[test]
    fn a_full_table_forgets_its_oldest_path() {
        let mut faults = PathFaults::default();
        let mut now = Instant::now();
        for viewer in 0..=MAX_ENTRIES as u32 {
            now = now + Micros::millis(1);
            faults.note(now, PathFault::HandshakeFailed, flow(viewer));
        }
        assert_eq!(faults.list(now).len(), MAX_ENTRIES);
        assert!(!faults.has(now, PathFault::HandshakeFailed, flow(0)));
        assert!(faults.has(now, PathFault::HandshakeFailed, flow(1)));
        assert!(!faults.has(now, PathFault::SendRefused, flow(1)));
        assert_eq!(faults.list(now + FIRST_HOLD_DOWN), []);
    }

    #[test]
    fn a_fault_that_keeps_coming_back_is_tried_ever_less_often() {
        let mut faults = PathFaults::default();
        let mut now = Instant::now();
        for minutes in [1, 2, 4, 8, 16, 32, 60, 60] {
            // Several sessions may find it at once.
            faults.note(now, PathFault::MediaUnseen, flow(1));
            faults.note(now, PathFault::MediaUnseen, flow(1));
            assert_eq!(faults.list(now)[0].1, Micros::secs(60 * minutes));
            now = now + Micros::secs(60 * minutes);
        }
        faults.note(now + MEMORY, PathFault::MediaUnseen, flow(1));
        assert_eq!(faults.list(now + MEMORY)[0].1, FIRST_HOLD_DOWN);
    }
}
