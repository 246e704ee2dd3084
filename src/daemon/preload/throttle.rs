//! Holds a web preload's frames back, for the operator's cap and for the disk.
//!
//! A frame that is held back stops the task that reads the file, so nothing queues up behind it.

use std::cell::Cell;
use std::rc::Rc;

use crate::clock::Instant;
use crate::config::Size;
use crate::wire::Micros;

/// How often a frame that is held back is looked at again.
const RECHECK: Micros = Micros::millis(10);
/// Timers go off late, and this much lost time is made up for.
const CATCH_UP: Micros = Micros::millis(20);
/// A disk that is behind for this long on end may never catch up, and is no longer waited for.
const DISK_PATIENCE: Micros = Micros::secs(10);

/// Shares the cap between all preloads, by giving their frames turns in the order of asking.
#[derive(Clone, Default)]
pub struct RateCap {
    /// When the last turn that has been given is over.
    free_at: Rc<Cell<Option<Instant>>>,
}

/// One frame's share of the cap.
#[derive(Clone, Copy)]
pub struct Turn {
    starts: Instant,
    length: Micros,
}

/// What a frame's wait depends on, besides the cap.
#[derive(Clone, Copy)]
pub struct Conditions {
    pub is_disk_ready: bool,
    /// A viewer would stall if the preload fell behind real time.
    pub is_followed: bool,
}

/// Decides when each of one preload's frames may go into the cache.
pub struct Throttle {
    cap: RateCap,
    /// When the last frame was let through, and its position.
    last: Option<(Instant, Micros)>,
    disk_behind_since: Option<Instant>,
}

impl Throttle {
    pub fn new(cap: RateCap) -> Self {
        Self { cap, last: None, disk_behind_since: None }
    }

    /// Books the next turn for a frame of so many `bytes`. `rate` is the cap, in bytes a second.
    pub fn book(&self, now: Instant, bytes: u64, rate: Size) -> Turn {
        let starts = self.cap.free_at.get().map_or(now, |free| free.max(now + -CATCH_UP));
        let length = Micros((bytes * 1_000_000).div_ceil(rate.0) as i64);
        self.cap.free_at.set(Some(starts + length));
        Turn { starts, length }
    }

    /// Lets the frame at `position` through, or else says when to ask again.
    pub fn admit(
        &mut self,
        now: Instant,
        turn: Turn,
        position: Micros,
        conditions: Conditions,
    ) -> Result<(), Instant> {
        let behind_since = self.disk_behind_since.unwrap_or(now);
        self.disk_behind_since = (!conditions.is_disk_ready).then_some(behind_since);
        let in_real_time = self.last.map_or(now, |(at, before)| at + (position - before));
        let is_due = now >= in_real_time;
        let is_past_disk =
            conditions.is_disk_ready || is_due && now >= behind_since + DISK_PATIENCE;

        let has_turn = now >= turn.starts;
        let may_pass = has_turn && is_past_disk || is_due && conditions.is_followed;
        if !may_pass {
            return Err(if has_turn { now + RECHECK } else { turn.starts.min(now + RECHECK) });
        }
        if !has_turn {
            // What a viewer is waiting for does not count against the cap.
            self.cap.free_at.update(|free| free.map(|free| free + -turn.length));
        }
        self.last = Some((in_real_time.clamp(now + -CATCH_UP, now), position));
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A title of 25 such frames a second has 250 kB a second.
    const FRAME_BYTES: u64 = 10_000;
    const FRAME: Micros = Micros::millis(40);
    const CLEAR: Conditions = Conditions { is_disk_ready: true, is_followed: false };
    const DISK_BEHIND: Conditions = Conditions { is_disk_ready: false, ..CLEAR };

    /// Counts the frames that each of so many preloads gets through in each of `stages`, which last
    /// for 8 s. The link has no limit, and timers go off at the next whole millisecond.
    fn count(preloads: usize, rate: u64, stages: &[Conditions]) -> Vec<Vec<i64>> {
        let cap = RateCap::default();
        let mut now = Instant::now();
        let mut running = Vec::new();
        for _ in 0..preloads {
            let throttle = Throttle::new(cap.clone());
            let turn = throttle.book(now, FRAME_BYTES, Size(rate));
            running.push((throttle, turn, Micros::ZERO));
        }
        let mut counts = Vec::new();
        for &conditions in stages {
            let mut frames = vec![0; preloads];
            for _ in 0..8_000 {
                for ((throttle, turn, position), frames) in running.iter_mut().zip(&mut frames) {
                    while throttle.admit(now, *turn, *position, conditions).is_ok() {
                        *turn = throttle.book(now, FRAME_BYTES, Size(rate));
                        *position += FRAME;
                        *frames += 1;
                    }
                }
                now = now + Micros::millis(1);
            }
            counts.push(frames);
        }
        counts
    }

    #[test]
    fn preloads_share_the_cap_evenly() {
        assert_eq!(count(1, 1_000_000, &[CLEAR]), [[800]]);
        assert_eq!(count(4, 1_000_000, &[CLEAR]), [[200; 4]]);
    }

    #[test]
    fn a_cap_of_many_frames_to_a_tick_of_the_timer_is_reached() {
        assert!((79_990..=80_000).contains(&count(1, 100_000_000, &[CLEAR])[0][0]));
    }

    #[test]
    fn nothing_passes_while_the_disk_is_behind_and_no_burst_follows() {
        assert_eq!(count(1, 1_000_000, &[DISK_BEHIND, CLEAR]), [[0], [803]]);
    }

    #[test]
    fn with_a_disk_that_never_catches_up_the_title_comes_in_real_time() {
        assert_eq!(count(1, 1_000_000, &[DISK_BEHIND; 3]), [[0], [150], [200]]);
    }

    #[test]
    fn a_viewer_close_behind_gets_real_time_and_leaves_no_debt() {
        // Real time is 200 frames. The cap allows 80 besides, if the disk does.
        for (conditions, most) in [(CLEAR, 280), (DISK_BEHIND, 200)] {
            let followed = Conditions { is_followed: true, ..conditions };
            let counts = count(1, 100_000, &[followed, CLEAR]);
            assert!((200..=most).contains(&counts[0][0]), "{counts:?}");
            assert!((79..=81).contains(&counts[1][0]), "{counts:?}");
        }
    }
}
