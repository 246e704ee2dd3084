//! Limits how fast a viewer can try passwords, which the camera no longer sees.

use std::collections::HashMap;
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use crate::clock::Instant;
use crate::wire::Micros;
use crate::wire::ip::Flow;

/// A recorder with the wrong password for one camera must not lose the others, so this comes first.
const AT_ONE_CAMERA: Limit = Limit { at_once: 10, then_every: Micros::secs(10) };
/// One file may serve a whole network, each of whose addresses would take guesses at it.
const AT_ALL_CAMERAS: Limit = Limit { at_once: 60, then_every: Micros::secs(2) };
/// Once this many tallies are kept, all other viewers share one.
const MAX_TALLIES: usize = 4_096;

struct Limit {
    at_once: i64,
    then_every: Micros,
}

/// Whose wrong guesses are counted together.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
enum Tally {
    AtCamera { viewer: IpAddr, camera: IpAddr },
    Viewer(IpAddr),
    Others,
}

impl Tally {
    fn limit(self) -> Limit {
        match self {
            Self::AtCamera { .. } => AT_ONE_CAMERA,
            Self::Viewer(_) | Self::Others => AT_ALL_CAMERAS,
        }
    }
}

/// For each tally, the time by which all of its wrong guesses will have been forgiven.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct Guesses(HashMap<Tally, Instant>);

impl Guesses {
    /// Whether the viewer's next password may be looked at. `flow` runs from it to the camera.
    pub fn allows(&mut self, now: Instant, flow: Flow) -> bool {
        self.tallies(now, flow).into_iter().all(|tally| {
            let Limit { at_once, then_every } = tally.limit();
            self.0.get(&tally).is_none_or(|&clear| clear <= now + then_every * (at_once - 1))
        })
    }

    pub fn note_wrong(&mut self, now: Instant, flow: Flow) {
        for tally in self.tallies(now, flow) {
            let clear = self.0.entry(tally).or_insert(now);
            *clear = now.max(*clear) + tally.limit().then_every;
        }
        if !self.allows(now, flow) {
            let Flow { from: viewer, to: camera } = flow;
            log::warn!("{} must wait, after too many wrong passwords for {camera}", viewer.ip());
        }
    }

    fn tallies(&mut self, now: Instant, flow: Flow) -> Vec<Tally> {
        if self.0.len() >= MAX_TALLIES {
            self.0.retain(|_, clear| *clear > now);
        }
        let viewer = flow.from.ip();
        let mut tallies =
            vec![Tally::AtCamera { viewer, camera: flow.to.ip() }, Tally::Viewer(viewer)];
        if self.0.len() >= MAX_TALLIES && !tallies.iter().all(|it| self.0.contains_key(it)) {
            tallies.retain(|tally| self.0.contains_key(tally));
            tallies.push(Tally::Others);
        }
        tallies
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;

    fn flow(viewer: u32, camera: u8) -> Flow {
        Flow { from: (Ipv4Addr::from(viewer), 1).into(), to: ([192, 0, 2, camera], 554).into() }
    }

    /// How many of these are looked at, if all are wrong.
    fn looked_at(guesses: &mut Guesses, now: Instant, flows: impl Iterator<Item = Flow>) -> usize {
        let mut count = 0;
        for flow in flows {
            if guesses.allows(now, flow) {
                guesses.note_wrong(now, flow);
                count += 1;
            }
        }
        count
    }

    #[test]
    fn more_cameras_do_not_give_a_viewer_many_more_guesses() {
        let mut guesses = Guesses::default();
        let now = Instant::now();
        assert_eq!(looked_at(&mut guesses, now, (0..100).map(|_| flow(1, 1))), 10);
        assert_eq!(looked_at(&mut guesses, now, (2..200).map(|camera| flow(1, camera))), 50);
        assert!(guesses.allows(now, flow(2, 1)));
    }

    #[test]
    fn more_addresses_neither_grow_the_table_nor_escape_it() {
        let mut guesses = Guesses::default();
        let now = Instant::now();
        let count = looked_at(&mut guesses, now, (0..3_000).map(|viewer| flow(viewer, 1)));
        assert_eq!(count, MAX_TALLIES / 2 + 60);
        assert!(guesses.0.len() <= MAX_TALLIES + 1);
        assert!(guesses.allows(now + Micros::secs(10), flow(9_999, 1)));
    }
}
