//! A dead man's switch in the kernel.
//!
//! `--queue-bypass` sees to a daemon that has died, but one that is stopped or hung still owns its
//! queues. So the rules queue new flows only while a set has entries, and those run out unless the
//! engine's thread renews them.

use std::cell::Cell;
use std::rc::Rc;
use std::time::{Duration, Instant};

use tokio::time::sleep;

use super::hub::Hub;
use crate::net::Family;
use crate::net::ipset::ALIVE_SECONDS;

const EVERY: Duration = Duration::from_secs(1);
/// For the queues to be emptied of what waited there. One long sleep could pass in another hold-up.
const DRAINING_TURNS: usize = 40;
const DRAINING_TURN: Duration = Duration::from_millis(5);

#[derive(Default)]
pub(super) struct Pulse {
    last: Cell<Option<Instant>>,
    /// When the latest lapse ended.
    resumed: Cell<Option<Instant>>,
}

impl Pulse {
    /// Whether viewers may have gone past the box meanwhile. What is in the queues is then what
    /// they have long since sent again, and acting on it would break the sessions that they have.
    pub fn has_lapsed(&self) -> bool {
        self.last.get().is_some_and(|last| last.elapsed().as_secs() >= ALIVE_SECONDS.into())
    }

    pub fn has_lapsed_since(&self, then: Instant) -> bool {
        self.has_lapsed() || self.resumed.get() > Some(then)
    }
}

/// The first beat is over when this returns.
pub(super) fn start(hub: Rc<Hub>, families: Vec<Family>) {
    let renew = move |hub: &Hub| {
        let began = Instant::now();
        // It fails only if the set is gone, and then so are the rules.
        families.iter().for_each(|&family| _ = hub.taps.sets.keep_alive(family));
        began
    };
    hub.pulse.last.set(Some(renew(&hub)));
    tokio::task::spawn_local(async move {
        let pulse = &hub.pulse;
        loop {
            sleep(EVERY).await;
            // A hold-up can come between the look and the renewal, so look again.
            let in_time =
                (!pulse.has_lapsed()).then(|| renew(&hub)).filter(|_| !pulse.has_lapsed());
            if in_time.is_none() {
                log::warn!(
                    "the daemon was held up, and new viewers went straight to their origins"
                );
                for _ in 0..DRAINING_TURNS {
                    sleep(DRAINING_TURN).await;
                }
                pulse.resumed.set(Some(Instant::now()));
            }
            pulse.last.set(in_time.or_else(|| Some(renew(&hub))));
        }
    });
}
