//! Gives each arriving packet its media position and its place in the sending schedule.

use std::time::Instant;

use crate::wire::{ClockRate, Micros};

/// A larger step in the timestamps is a break in the clock, and not time passing.
const MAX_STEP: Micros = Micros::secs(10);
/// B-frames and interleaved sound go less far back. GStreamer starts a shared live source's clock
/// again whenever a viewer joins.
const MAX_STEP_BACK: Micros = Micros::secs(3);
/// The schedule is the origin's own, within these distances of the media clock. Otherwise one
/// stalled link or one greedy download would be replayed to every later viewer.
const MAX_LATE: Micros = Micros::millis(500);
const MAX_EARLY: Micros = Micros::secs(10);

/// With no announcement, a track that starts this much after another is taken to lie that much later.
const LATE_START: Micros = Micros::millis(100);
const SETTLING: Micros = Micros::millis(500);

/// A packet's times. `position` and `sent` count from where the origin started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Mark {
    pub ticks: u32,
    pub position: Micros,
    pub sent: Micros,
}

#[derive(Debug)]
pub(super) struct Timing {
    clock: ClockRate,
    /// The timestamp that the origin said it would start from.
    announced: Option<u32>,
    after_seek: bool,
    previous: Option<(Mark, Instant)>,
    unwrapped: i64,
    breaks: Micros,
    /// The highest position so far. Unlike the position, B-frames do not move it back.
    pub furthest: Micros,
    /// The last step that `furthest` took, which is about as long as a packet plays.
    pub stride: Micros,
}

impl Timing {
    pub fn new(clock: ClockRate, announced: Option<u32>, after_seek: bool) -> Self {
        let zero = Micros::ZERO;
        Self {
            clock,
            announced,
            after_seek,
            previous: None,
            unwrapped: 0,
            breaks: zero,
            furthest: zero,
            stride: zero,
        }
    }

    pub fn last_arrival(&self) -> Option<Instant> {
        self.previous.map(|(_, arrival)| arrival)
    }

    /// `epoch` is when the first packet of any track arrived.
    pub fn observe(&mut self, epoch: Instant, arrival: Instant, ticks: u32) -> Mark {
        // After a seek VLC may send a frame from where it stood, with any timestamp, and only
        // then the real start.
        let settling = self.after_seek && Micros::between(epoch, arrival) < SETTLING;
        let leaps = |(previous, _): &mut (Mark, Instant)| {
            self.clock.between(previous.ticks, ticks).abs() > SETTLING * 3
        };
        if settling && self.previous.take_if(leaps).is_some() {
            (self.unwrapped, self.breaks) = (0, Micros::ZERO);
        }
        let start = Mark { ticks: self.announced.unwrap_or(ticks), ..Mark::default() };
        let (previous, then) = self.previous.unwrap_or((start, epoch));
        let (step, waited) =
            (self.clock.between(previous.ticks, ticks), Micros::between(then, arrival));
        if self.previous.is_none() && self.announced.is_none() && waited > LATE_START {
            self.breaks = waited;
        }
        // When a session's first PLAY is a seek, GStreamer announces the timestamp of the start.
        let most = if self.after_seek && self.previous.is_none() { MAX_LATE } else { MAX_STEP };
        // An origin may announce the point asked for, and start a whole GOP before it.
        let least = if self.previous.is_none() { -MAX_STEP } else { -MAX_STEP_BACK };
        if (least..=waited + most).contains(&step) {
            self.unwrapped += i64::from(ticks.wrapping_sub(previous.ticks) as i32);
        } else {
            self.breaks += waited.clamp(Micros::ZERO, Micros::secs(1));
        }
        let position = self.clock.span(self.unwrapped) + self.breaks;
        if self.previous.is_none() {
            self.furthest = position;
        } else if position > self.furthest {
            (self.stride, self.furthest) = (position - self.furthest, position);
        }
        let sent = Micros::between(epoch, arrival).clamp(position - MAX_EARLY, position + MAX_LATE);
        let mark = Mark { ticks, position, sent: sent.max(previous.sent) };
        self.previous = Some((mark, arrival));
        mark
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// From (arrival, timestamp) to (sent, position), all in milliseconds.
    fn time(packets: &[(i64, i64)]) -> Vec<(i64, i64)> {
        let (epoch, mut timing) = (Instant::now(), Timing::new(ClockRate::MPEG, Some(0), false));
        let observe = |&(arrival, stamp): &(i64, i64)| {
            let mark = timing.observe(epoch, epoch + Micros::millis(arrival), (stamp * 90) as u32);
            (mark.sent.0 / 1000, mark.position.0 / 1000)
        };
        packets.iter().map(observe).collect()
    }

    #[test]
    fn b_frames_keep_the_origins_schedule() {
        let packets = [(0, 0), (40, 120), (80, 40), (120, 80)];
        assert_eq!(time(&packets), packets);
    }

    #[test]
    fn a_stray_frame_after_a_seek_does_not_move_the_landing() {
        for (stray, real) in [(-4_400, 0), (0, 8_000), (6_000, 6_040)] {
            let (now, mut timing) = (Instant::now(), Timing::new(ClockRate::MPEG, Some(0), true));
            let [_, real] =
                [stray, real].map(|millis: i32| timing.observe(now, now, (millis * 90) as u32));
            assert!(real.position.abs() < Micros::millis(50) && timing.furthest == real.position);
        }
    }

    #[test]
    fn a_stall_is_not_recorded() {
        assert_eq!(time(&[(0, 0), (30_000, 40), (30_001, 80)]), [(0, 0), (540, 40), (580, 80)]);
    }

    #[test]
    fn a_break_in_the_clock_takes_no_time() {
        assert_eq!(time(&[(0, 0), (40, 3_600_000), (80, 3_600_040)]), [(0, 0), (40, 40), (80, 80)]);
        assert_eq!(time(&[(0, 0), (5_000, 5_000), (5_040, 0)])[2], (5_040, 5_040));
    }
}
