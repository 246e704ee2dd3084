//! One timer for all the sessions that are due within the next moments.
//!
//! A viewer of a hit has packets due dozens of times a second. To wake its task for each would set
//! a timer, and register for two sockets, every time. The metronome polls the session in place.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::{Rc, Weak};
use std::time::Duration;

use tokio::sync::Notify;
use tokio::task::yield_now;
use tokio::time::sleep_until;

use crate::clock::Instant;

/// Deadlines that are further away are left to the tasks. An entry cannot be taken back, so this
/// bounds how long one outlives its session.
pub(super) const HORIZON: Duration = Duration::from_millis(100);
/// This many sessions are polled before the queues and connections get their turn.
const SESSIONS_PER_TURN: usize = 32;

/// Something that has asked to be called at a deadline.
pub(super) trait Alarm {
    /// `deadline` is the one that was asked for, which may have been superseded since.
    fn ring(self: Rc<Self>, deadline: Instant);
}

#[derive(Default)]
pub struct Metronome {
    /// Those with the same deadline are called in the order in which they asked.
    alarms: RefCell<BTreeMap<Instant, Vec<Weak<dyn Alarm>>>>,
    has_earlier_alarm: Notify,
}

impl Metronome {
    pub(super) fn set(&self, deadline: Instant, alarm: Weak<dyn Alarm>) {
        if self.earliest().is_none_or(|earliest| deadline < earliest) {
            self.has_earlier_alarm.notify_one();
        }
        self.alarms.borrow_mut().entry(deadline).or_default().push(alarm);
    }

    pub async fn run(self: Rc<Self>) {
        loop {
            let Some(earliest) = self.earliest() else {
                self.has_earlier_alarm.notified().await;
                continue;
            };
            tokio::select! {
                biased;
                () = sleep_until(earliest.into()) => self.ring_all_due().await,
                () = self.has_earlier_alarm.notified() => {}
            }
        }
    }

    fn earliest(&self) -> Option<Instant> {
        self.alarms.borrow().first_key_value().map(|(&deadline, _)| deadline)
    }

    async fn ring_all_due(&self) {
        let later = self.alarms.borrow_mut().split_off(&(Instant::now() + Duration::from_nanos(1)));
        let mut count = 0;
        for (deadline, alarms) in self.alarms.replace(later) {
            for alarm in alarms.iter().filter_map(Weak::upgrade) {
                alarm.ring(deadline);
                count += 1;
                if count % SESSIONS_PER_TURN == 0 {
                    yield_now().await;
                }
            }
        }
    }
}
