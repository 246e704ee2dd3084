//! The heartbeat is a dead man's switch in the kernel.
//!
//! `--queue-bypass` sees to a daemon that has died, but one that is stopped or hung still owns its
//! queues. So the rules queue new flows only while a set has entries, and those run out unless the
//! engine's thread renews them.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use tokio::time::sleep;

use crate::clock::Instant;
use crate::daemon::supervisor;
use crate::net::Family;
use crate::net::ipset::{ALIVE_SECONDS, Sets};

const INTERVAL: Duration = Duration::from_secs(1);
/// After a lapse, the queues get this many short turns to be emptied of what waited there. One
/// long sleep would not do, because it could pass in another hold-up.
const DRAINING_TURNS: u32 = 40;
const DRAINING_TURN: Duration = Duration::from_millis(5);

#[derive(Default)]
pub(super) struct Heartbeat {
    /// When the entries were last renewed.
    last: Cell<Option<Instant>>,
    /// How many turns are left of the draining that follows a lapse.
    turns: Cell<u32>,
    /// When the latest lapse ended.
    resumed: Cell<Option<Instant>>,
}

impl Heartbeat {
    /// Beats once before it returns, and from then on in a task of its own.
    pub fn start(self: Rc<Self>, sets: Rc<Sets>, families: Vec<Family>) {
        let renew = move || {
            for &family in &families {
                // This fails only if the set is gone, and then so are the rules.
                let _ = sets.keep_alive(family);
            }
        };
        let mut pause = self.beat(Instant::now, &renew);
        supervisor::spawn_task("heartbeat", async move {
            loop {
                sleep(pause).await;
                pause = self.beat(Instant::now, &renew);
            }
        });
    }

    pub fn last_beat(&self) -> Option<Instant> {
        self.last.get()
    }

    /// Goes on from the last beat before a restart in place, which may have been a hold-up too.
    pub fn resume(&self, last_beat: Option<Instant>) {
        self.last.set(last_beat);
    }

    /// Whether viewers may have gone past the box meanwhile. What is in the queues is then what
    /// they have long since sent again, and acting on it would break the sessions that they have.
    pub fn has_lapsed(&self, now: Instant) -> bool {
        self.last.get().is_some_and(|last| (now - last).as_secs() >= ALIVE_SECONDS.into())
    }

    /// Whether there was a lapse at any time from `then` to `now`.
    pub fn has_lapsed_between(&self, then: Instant, now: Instant) -> bool {
        self.has_lapsed(now) || self.resumed.get() > Some(then)
    }

    /// Renews the entries, unless they have run out and the queues are still to be drained.
    /// Returns the time until the next beat.
    fn beat(&self, clock: impl Fn() -> Instant, renew: impl Fn()) -> Duration {
        let began = clock();
        let turns_left = self.turns.get();
        self.turns.set(turns_left.saturating_sub(1));
        match turns_left {
            0 if self.has_lapsed(began) => return self.start_draining(),
            0 => {
                renew();
                // A hold-up can come between the check and the renewal, so check again.
                if self.has_lapsed(clock()) {
                    return self.start_draining();
                }
            }
            1 => {
                log::debug!("the queues are drained, so new viewers are intercepted again");
                self.resumed.set(Some(began));
                renew();
            }
            _ => return DRAINING_TURN,
        }
        self.last.set(Some(began));
        INTERVAL
    }

    fn start_draining(&self) -> Duration {
        log::warn!("the daemon was held up, and new viewers went straight to their origins");
        self.turns.set(DRAINING_TURNS);
        DRAINING_TURN
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOLD_UP: Duration = Duration::from_secs(ALIVE_SECONDS as u64);

    struct Rig {
        heartbeat: Heartbeat,
        now: Cell<Instant>,
        renewals: Cell<u32>,
    }

    impl Rig {
        fn beating() -> Self {
            let rig = Self {
                heartbeat: Heartbeat::default(),
                now: Instant::now().into(),
                renewals: 0.into(),
            };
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
            self.wait(self.heartbeat.beat(|| self.now.get(), renew));
        }

        fn has_lapsed(&self) -> bool {
            self.heartbeat.has_lapsed(self.now.get())
        }
    }

    #[test]
    fn a_short_hold_up_is_no_lapse() {
        let rig = Rig::beating();
        let came = rig.now.get();
        for _ in 0..10 {
            rig.wait(HOLD_UP - 2 * INTERVAL);
            rig.beat(Duration::ZERO);
            assert!(!rig.heartbeat.has_lapsed_between(came, rig.now.get()));
        }
        assert_eq!(rig.renewals.get(), 11);
    }

    #[test]
    fn a_hold_up_during_the_renewal_is_drained_like_any_other() {
        let rig = Rig::beating();
        // This is too short for the next beat to notice, had this one counted.
        rig.beat(HOLD_UP - INTERVAL);
        assert_eq!(rig.heartbeat.turns.get(), DRAINING_TURNS);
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
        assert!(
            rig.heartbeat.has_lapsed_between(came, now)
                && !rig.heartbeat.has_lapsed_between(now, now)
        );
    }
}
