//! When a track's packets are due.

use serde::{Deserialize, Serialize};

use crate::clock::Instant;
use crate::wire::Micros;

/// The interval doubles when there are more viewers than this, and again whenever they double.
const FEW_VIEWERS: usize = 32;
/// Lateness up to this is made up at once. More is made up at double speed: a receiver's buffer
/// would overflow if all that a stall held up arrived together.
const JITTER: Micros = Micros::millis(100);

const RECOVERY_SPEED: f64 = 2.0;

/// The time from one beat to the next. Packets go up to this much early, to share a system call and a
/// wake-up with others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SendInterval(Micros);

impl SendInterval {
    pub const SHORTEST: Self = Self(Micros::millis(4));

    /// A few viewers cost little however they are sent to, so they get the smoothest pacing.
    pub fn for_viewers(viewers: usize, longest: Micros) -> Self {
        let factor = viewers.div_ceil(FEW_VIEWERS).next_power_of_two();
        let shortest = Self::SHORTEST.0;
        Self(Micros(shortest.0.saturating_mul(factor as i64)).min(longest).max(shortest))
    }

    pub fn length(self) -> Micros {
        self.0
    }

    /// Returns the last beat that is not after `time`, if they are counted from `first`.
    fn beat_before(self, first: Instant, time: Instant) -> Instant {
        let since_first = Micros::between(first, time);
        first + Micros(since_first.0 - since_first.0.rem_euclid(self.0.0))
    }

    /// Puts off work that is in no hurry until the next beat, so that a busy box need not wake up
    /// for it.
    pub(in crate::engine) fn put_off(self, first: Instant, due: Instant) -> Instant {
        if self == Self::SHORTEST { due } else { self.beat_before(first, due) + self.0 }
    }
}

impl Default for SendInterval {
    fn default() -> Self {
        Self::SHORTEST
    }
}

/// A start that is faster than real time, to fill a player's buffer.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(in crate::engine) struct Boost {
    pub speed: f64,
    /// It ends when it is this far ahead.
    pub lead: Micros,
}

impl Boost {
    pub const NONE: Self = Self { speed: 1.0, lead: Micros::ZERO };
}

/// Maps the clock onto a sending schedule.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Pace {
    /// When the schedule was at zero, for a playout that is not behind.
    epoch: Instant,
    /// A playout that is behind catches up at `speed`, having been at `from` in the schedule at `since`.
    since: Instant,
    from: Micros,
    speed: f64,
}

impl Pace {
    /// A pace that is `at` this point of the schedule now.
    pub fn starting(now: Instant, at: Micros, boost: Boost) -> Self {
        Self { epoch: now + -(at + boost.lead), since: now, from: at, speed: boost.speed }
    }

    /// The stream is flowing again after a stall, with a packet scheduled for `next`.
    pub fn recover(&mut self, now: Instant, next: Micros) {
        if self.allowed(now, SendInterval::SHORTEST) > next + JITTER {
            self.since = now;
            self.from = next + JITTER;
            self.speed = self.speed.max(RECOVERY_SPEED);
        }
    }

    /// How far into the schedule sending may go.
    pub fn allowed(&self, now: Instant, interval: SendInterval) -> Micros {
        let soon = now + interval.0;
        let on_time = Micros::between(self.epoch, soon);
        let catching_up = self.from + Micros::between(self.since, soon).scaled(self.speed);
        on_time.min(catching_up)
    }

    /// Where the schedule is, without what may go early.
    pub fn position(&self, now: Instant) -> Micros {
        self.allowed(now, SendInterval::SHORTEST) - SendInterval::SHORTEST.0
    }

    /// When the packet at `sent` in the schedule is to go.
    pub fn due(&self, sent: Micros) -> Instant {
        (self.epoch + sent).max(self.since + (sent - self.from).scaled(self.speed.recip()))
    }
}

/// When and how much to send.
#[derive(Clone, Copy, Debug)]
pub(in crate::engine) struct Beat {
    pub now: Instant,
    /// Beats are counted from here. It is the same for all viewers, so that they send together.
    pub first: Instant,
    pub interval: SendInterval,
    /// The most bytes that a track may send in a millisecond.
    pub burst: usize,
}

impl Beat {
    /// A beat that sends all that is due by `time`, at once.
    pub fn up_to(time: Instant) -> Self {
        Self { now: time, first: time, interval: SendInterval::SHORTEST, burst: usize::MAX }
    }

    /// The last beat that is in time for `due`, unless that is past.
    pub(super) fn before(&self, due: Instant) -> Instant {
        let beat = self.interval.beat_before(self.first, due);
        if beat > self.now + Micros(1) { beat } else { due }
    }
}

/// What a track may still be sent in the present millisecond.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(super) struct Burst {
    began: Option<Instant>,
    left: usize,
}

impl Burst {
    pub fn end(&self) -> Option<Instant> {
        self.began.map(|began| began + Micros::millis(1))
    }

    /// Allows `limit` bytes anew if the millisecond is over.
    pub fn renew(&mut self, now: Instant, limit: usize) {
        if self.end().is_none_or(|end| now >= end) {
            *self = Self { began: None, left: limit };
        }
    }

    /// Returns whether a packet of `len` bytes may go. The first one may, whatever its size.
    pub fn take(&mut self, now: Instant, len: usize) -> bool {
        let fits = len <= self.left || self.began.is_none();
        self.began.get_or_insert(now);
        self.left = if fits { self.left.saturating_sub(len) } else { 0 };
        fits
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stall_is_made_up_at_double_speed() {
        let start = Instant::now();
        let at = |millis| start + Micros::millis(millis);
        let mut pace = Pace::starting(start, Micros::ZERO, Boost::NONE);
        pace.recover(at(3_000), Micros::millis(900));
        assert_eq!(pace.allowed(at(3_000), SendInterval::SHORTEST), Micros::millis(1_008));
        assert_eq!(pace.due(Micros::secs(3)), at(4_000));
        assert_eq!(pace.due(Micros::secs(8)), at(8_000));
        assert_eq!(pace.allowed(at(8_000), SendInterval::SHORTEST), Micros::millis(8_004));
    }

    #[test]
    fn the_interval_doubles_with_the_viewers_up_to_the_operators_limit() {
        let millis = |viewers, longest| {
            SendInterval::for_viewers(viewers, Micros::millis(longest)).length().0 / 1_000
        };
        assert_eq!([0, 32, 33, 64, 65, 8_000].map(|it| millis(it, 16)), [4, 4, 8, 8, 16, 16]);
        assert_eq!([0, 4, 10].map(|longest| millis(100, longest)), [4, 4, 10]);
    }
}
