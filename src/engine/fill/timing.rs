//! Gives each arriving packet its distance from the start of the play, and its place in the
//! sending schedule.

use serde::{Deserialize, Serialize};

use crate::clock::Instant;
use crate::wire::{ClockRate, Micros};

/// A larger step in the timestamps is a break in the clock, and not time passing.
const MAX_STEP: Micros = Micros::secs(10);
/// B-frames and interleaved sound go less far back than this. A larger step back is a break:
/// GStreamer starts a shared live source's clock again whenever a viewer joins.
const MAX_STEP_BACK: Micros = Micros::secs(3);
/// The schedule is the origin's own, but no later than this after the media clock. Otherwise one
/// stalled link would be replayed to every later viewer.
const MAX_LATE: Micros = Micros::millis(500);
/// Nor is it more than this before the media clock, or one greedy download would be replayed.
const MAX_EARLY: Micros = Micros::secs(10);
/// With no RTP-Info, a track that starts this much after another is taken to lie that much later.
const LATE_START: Micros = Micros::millis(100);
/// For this long after a seek, a leap in the timestamps means that the play has only now begun.
const SETTLING: Micros = Micros::millis(500);
const LEAP: Micros = Micros::millis(1_500);
/// A transport stream has a clock reference at least this often (ISO/IEC 13818-1 §2.7.2).
pub(super) const LONGEST_GROUP: Micros = Micros::millis(100);

/// A packet's times.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct PacketTime {
    /// The origin's timestamp.
    pub ticks: u32,
    /// The media time since the start of the play.
    pub distance: Micros,
    /// When it is to be sent, counted from the start of the play.
    pub sent: Micros,
}

/// When a play began, on the clocks that its packets are timed by.
#[derive(Clone, Copy, Debug)]
pub(super) struct Epoch {
    /// When the first packet of any track arrived.
    pub arrival: Instant,
    /// Where that moment lies in the source's own schedule, if it has one.
    pub due: Option<Micros>,
}

impl Epoch {
    /// How far into the play a packet is sent. A file's schedule holds however fast it is read.
    fn elapsed(self, arrival: Instant, due: Option<Micros>) -> Micros {
        match self.due.zip(due) {
            Some((first, due)) => due - first,
            None => Micros::between(self.arrival, arrival),
        }
    }
}

/// One track's clock.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Timing {
    clock: ClockRate,
    /// The timestamp that the origin said it would start from.
    pub announced: Option<u32>,
    after_seek: bool,
    /// The last packet, and when it arrived.
    previous: Option<(PacketTime, Instant)>,
    /// When the last packet was due, if its source has a schedule.
    #[serde(default)]
    previous_due: Option<Micros>,
    /// The sum of the steps in the timestamps, leaving out breaks.
    ticks: i64,
    /// The time that is allowed for the breaks.
    breaks: Micros,
    /// The greatest distance so far. B-frames do not move it back.
    pub furthest: Micros,
    /// The last step that `furthest` took, which is about as long as a packet plays.
    pub last_step: Micros,
    /// The lengths of the last packet and of the one before it.
    lengths: [usize; 2],
    /// The step in the timestamps between those two.
    between_packets: Micros,
    /// The lengths of all the packets before the last.
    bytes_before: i64,
}

impl Timing {
    pub fn new(clock: ClockRate, announced: Option<u32>, after_seek: bool) -> Self {
        Self {
            clock,
            announced,
            after_seek,
            previous: None,
            previous_due: None,
            ticks: 0,
            breaks: Micros::ZERO,
            furthest: Micros::ZERO,
            last_step: Micros::ZERO,
            lengths: [0; 2],
            between_packets: Micros::ZERO,
            bytes_before: 0,
        }
    }

    pub fn last_arrival(&self) -> Option<Instant> {
        self.previous.map(|(_, arrival)| arrival)
    }

    /// The distance of a timestamp that is near the last packet's.
    pub fn distance_of(&self, ticks: u32) -> Option<Micros> {
        let (previous, _) = self.previous?;
        let step = self.clock.between(previous.ticks, ticks);
        (step.abs() <= MAX_STEP).then_some(previous.distance + step)
    }

    /// Times the next packet, by when it is `due` if that is known, and otherwise by its `arrival`.
    pub fn observe(
        &mut self,
        epoch: Epoch,
        arrival: Instant,
        due: Option<Micros>,
        ticks: u32,
    ) -> PacketTime {
        let elapsed = epoch.elapsed(arrival, due);
        // After a seek VLC may send a frame from where it stood, with any timestamp, and only
        // then the real start.
        if let Some((previous, _)) = self.previous
            && self.after_seek
            && elapsed < SETTLING
            && self.clock.between(previous.ticks, ticks).abs() > LEAP
        {
            self.previous = None;
        }

        let earliest = match self.previous {
            None => {
                self.start(ticks, elapsed);
                self.furthest = self.distance();
                Micros::ZERO
            }
            Some((previous, then)) => {
                let since_previous = Epoch { arrival: then, due: self.previous_due };
                let waited = since_previous.elapsed(arrival, due).max(Micros::ZERO);
                self.step(previous.ticks, ticks, waited, MAX_STEP_BACK, MAX_STEP);
                self.between_packets = self.distance() - previous.distance;
                previous.sent
            }
        };
        let distance = self.distance();
        if distance > self.furthest {
            self.last_step = distance - self.furthest;
            self.furthest = distance;
        }
        let sent = elapsed.clamp(distance - MAX_EARLY, distance + MAX_LATE).max(earliest);
        let time = PacketTime { ticks, distance, sent };
        self.previous = Some((time, arrival));
        self.previous_due = due;
        time
    }

    /// Notes the length of the packet that has just been observed.
    pub fn note_length(&mut self, length: usize) {
        self.bytes_before += self.lengths[0] as i64;
        self.lengths = [length, self.lengths[0]];
    }

    /// The times of the byte at `offset` in the last packet, whose own times are its first byte's
    /// (RFC 2250 §2). The stream is taken to go on at the rate of the packet before.
    pub fn within_packet(&self, packet: PacketTime, offset: usize) -> PacketTime {
        let [_, length_before] = self.lengths;
        // A longer step is a loss or a pause in the stream, and says nothing about its rate.
        if length_before == 0 || !(Micros::ZERO..=LONGEST_GROUP).contains(&self.between_packets) {
            return packet;
        }
        let later =
            (self.between_packets * offset as i64 / length_before as i64).min(LONGEST_GROUP);
        let ticks = packet.ticks.wrapping_add(self.clock.ticks(later));
        PacketTime { ticks, distance: packet.distance + later, ..packet }
    }

    /// The times of the byte at `offset` in the last datagram of a bare stream. Its clock references
    /// may be far apart, so it is taken to go on at its mean rate.
    pub fn within_datagram(&self, datagram: PacketTime, offset: usize) -> PacketTime {
        if self.bytes_before == 0 {
            return datagram;
        }
        let later = (datagram.sent * offset as i64 / self.bytes_before).min(LONGEST_GROUP);
        PacketTime {
            ticks: datagram.ticks.wrapping_add(self.clock.ticks(later)),
            distance: datagram.distance + later,
            sent: datagram.sent + later,
        }
    }

    fn start(&mut self, ticks: u32, elapsed: Micros) {
        self.ticks = 0;
        self.breaks = Micros::ZERO;
        match self.announced {
            Some(announced) => {
                // When a session's first PLAY is a seek, GStreamer announces the timestamp of the
                // title's start.
                let ahead = if self.after_seek { MAX_LATE } else { MAX_STEP };
                // An origin may announce the point asked for, and start a whole GOP before it.
                self.step(announced, ticks, elapsed, MAX_STEP, ahead);
            }
            None if elapsed > LATE_START => self.breaks = elapsed,
            None => {}
        }
    }

    /// Moves the clock from one timestamp to the next, which came after `waited`. A step that goes
    /// further `back`, or further `ahead` of real time, is a break and takes at most a second.
    fn step(&mut self, from: u32, to: u32, waited: Micros, back: Micros, ahead: Micros) {
        if (-back..=waited + ahead).contains(&self.clock.between(from, to)) {
            self.ticks += i64::from(to.wrapping_sub(from) as i32);
        } else {
            self.breaks += waited.clamp(Micros::ZERO, Micros::secs(1));
        }
    }

    fn distance(&self) -> Micros {
        self.clock.span(self.ticks) + self.breaks
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Turns (arrival, timestamp) into (sent, distance), all in milliseconds.
    fn time(packets: &[(i64, i64)]) -> Vec<(i64, i64)> {
        let epoch = Epoch { arrival: Instant::now(), due: None };
        let mut timing = Timing::new(ClockRate::MPEG, Some(0), false);
        let observe = |&(arrival, stamp): &(i64, i64)| {
            let arrival = epoch.arrival + Micros::millis(arrival);
            let time = timing.observe(epoch, arrival, None, (stamp * 90) as u32);
            (time.sent.0 / 1000, time.distance.0 / 1000)
        };
        packets.iter().map(observe).collect()
    }

    #[test]
    fn b_frames_keep_the_origins_schedule() {
        let packets = [(0, 0), (40, 120), (80, 40), (120, 80)];
        assert_eq!(time(&packets), packets);
    }

    #[test]
    fn a_files_schedule_gives_the_times_that_a_play_in_real_time_would() {
        // There are B-frames, a long still picture and a break in the clock.
        let packets = [(0, 0), (40, 120), (80, 40), (12_080, 12_040), (12_120, 0), (12_160, 40)];
        for between_arrivals in [Micros::ZERO, Micros::secs(30)] {
            let first_due = Micros::millis(-80);
            let epoch = Epoch { arrival: Instant::now(), due: Some(first_due) };
            let mut timing = Timing::new(ClockRate::MPEG, Some(0), false);
            let mut times = Vec::new();
            for (index, (due, stamp)) in (0..).zip(packets) {
                let arrival = epoch.arrival + between_arrivals * index;
                let due = Some(first_due + Micros::millis(due));
                let time = timing.observe(epoch, arrival, due, (stamp * 90) as u32);
                times.push((time.sent.0 / 1000, time.distance.0 / 1000));
            }
            assert_eq!(times, time(&packets));
        }
    }

    #[test]
    fn a_stray_frame_after_a_seek_does_not_move_the_landing() {
        for (stray, real) in [(-4_400, 0), (0, 8_000), (6_000, 6_040)] {
            let now = Instant::now();
            let epoch = Epoch { arrival: now, due: None };
            let mut timing = Timing::new(ClockRate::MPEG, Some(0), true);
            let [_, real] = [stray, real]
                .map(|millis: i32| timing.observe(epoch, now, None, (millis * 90) as u32));
            assert!(real.distance.abs() < Micros::millis(50) && timing.furthest == real.distance);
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
