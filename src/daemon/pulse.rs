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
const DRAINING_TURNS: u32 = 40;
const DRAINING_TURN: Duration = Duration::from_millis(5);

#[derive(Default)]
pub(super) struct Pulse {
    last: Cell<Option<Instant>>,
    /// Left of the draining that follows a lapse.
    turns: Cell<u32>,
    /// When the latest lapse ended.
    resumed: Cell<Option<Instant>>,
}

impl Pulse {
    /// Whether viewers may have gone past the box meanwhile. What is in the queues is then what
    /// they have long since sent again, and acting on it would break the sessions that they have.
    pub fn has_lapsed(&self, now: Instant) -> bool {
        self.last.get().is_some_and(|last| (now - last).as_secs() >= ALIVE_SECONDS.into())
    }

    pub fn has_lapsed_between(&self, then: Instant, now: Instant) -> bool {
        self.has_lapsed(now) || self.resumed.get() > Some(then)
    }

    /// Renews the entries, unless they have run out and the queues are still to be drained.
    /// Returns the time until the next beat.
    fn beat(&self, clock: impl Fn() -> Instant, renew: impl Fn()) -> Duration {
        let began = clock();
        match self.turns.replace(self.turns.get().saturating_sub(1)) {
            0 if self.has_lapsed(began) => return self.start_draining(),
            0 => {
                renew();
                // A hold-up can come between the look and the renewal, so look again.
                if self.has_lapsed(clock()) {
                    return self.start_draining();
                }
            }
            1 => {
                self.resumed.set(Some(began));
                renew();
            }
            _ => return DRAINING_TURN,
        }
        self.last.set(Some(began));
        EVERY
    }

    fn start_draining(&self) -> Duration {
        log::warn!("the daemon was held up, and new viewers went straight to their origins");
        self.turns.set(DRAINING_TURNS);
        DRAINING_TURN
    }
}

/// The first beat is over when this returns.
pub(super) fn start(hub: Rc<Hub>, families: Vec<Family>) {
    let beat = move || {
        // It fails only if the set is gone, and then so are the rules.
        let renew = || families.iter().for_each(|&family| _ = hub.taps.sets.keep_alive(family));
        hub.pulse.beat(Instant::now, renew)
    };
    let mut rest = beat();
    tokio::task::spawn_local(async move {
        loop {
            sleep(rest).await;
            rest = beat();
        }
    });
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOLD_UP: Duration = Duration::from_secs(ALIVE_SECONDS as u64);

    struct Rig {
        pulse: Pulse,
        now: Cell<Instant>,
        renewals: Cell<u32>,
    }

    impl Rig {
        fn beating() -> Self {
            let rig =
                Self { pulse: Pulse::default(), now: Instant::now().into(), renewals: 0.into() };
            rig.beat(Duration::ZERO);
            rig
        }

        fn wait(&self, time: Duration) {
            self.now.update(|now| now + time);
        }

        fn beat(&self, renewal_takes: Duration) {
            let renew = || {
                self.wait(renewal_takes);
                self.renewals.update(|count| count + 1);
            };
            self.wait(self.pulse.beat(|| self.now.get(), renew));
        }

        fn has_lapsed(&self) -> bool {
            self.pulse.has_lapsed(self.now.get())
        }
    }

    #[test]
    fn a_short_hold_up_is_no_lapse() {
        let rig = Rig::beating();
        let came = rig.now.get();
        for _ in 0..10 {
            rig.wait(HOLD_UP - 2 * EVERY);
            rig.beat(Duration::ZERO);
            assert!(!rig.pulse.has_lapsed_between(came, rig.now.get()));
        }
        assert_eq!(rig.renewals.get(), 11);
    }

    #[test]
    fn a_hold_up_during_the_renewal_is_drained_like_any_other() {
        let rig = Rig::beating();
        // Too short for the next beat to notice, had this one counted.
        rig.beat(HOLD_UP - EVERY);
        assert_eq!(rig.pulse.turns.get(), DRAINING_TURNS);
        assert!(rig.has_lapsed());
    }

    #[test]
    fn no_hold_up_stands_in_for_the_turns_of_draining() {
        let rig = Rig::beating();
        let came = rig.now.get();
        for _ in 0..DRAINING_TURNS {
            rig.wait(HOLD_UP);
            rig.beat(Duration::ZERO);
            assert!(rig.has_lapsed() && rig.renewals.get() == 1);
        }
        rig.beat(Duration::ZERO);

        let now = rig.now.get();
        assert!(!rig.has_lapsed() && rig.renewals.get() == 2);
        assert!(rig.pulse.has_lapsed_between(came, now) && !rig.pulse.has_lapsed_between(now, now));
    }
}
