//! How an origin dates one title in its sender reports (RFC 3550 §6.4.1).
//!
//! Most origins give the time of sending, by a clock that may be wrong. A recorder gives the time at
//! which the picture was taken, which is the same in every play.

use serde::{Deserialize, Serialize};

use crate::wire::Micros;
use crate::wire::rtcp::Ntp;

/// A date that is this close to the box's own is the time of sending.
const NEARLY_NOW: Micros = Micros::secs(5);
/// Two reports that agree this well are by the same rule.
const TOLERANCE: Micros = Micros::secs(1);

/// What a sender report for cached media says in the origin's place.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Dateline {
    pub date: Ntp,
    /// What each cached track's clock reads at that date.
    pub ticks: Vec<u32>,
    pub cname: Option<String>,
}

/// One sender report.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Reading {
    /// How far its date is ahead of the box's clock.
    pub skew: Micros,
    /// The date that it gives the title's start, if its own place in the title is known.
    pub start: Option<Ntp>,
    /// That place rests on the origin's word, which may be seconds out.
    pub is_guess: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum Rule {
    /// One play cannot tell a recorder from a wrong clock. Its dates are repeated meanwhile.
    Unknown,
    TimeOfSending,
    TimeOfRecording,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct OriginClock {
    /// The skew of the latest report.
    skew: Micros,
    /// The latest report whose place in the title was known, or else the first.
    placed: Reading,
    rule: Rule,
    pub cname: Option<String>,
}

impl OriginClock {
    pub fn new(reading: Reading) -> Self {
        let is_now = reading.skew.abs() <= NEARLY_NOW;
        let rule = if is_now { Rule::TimeOfSending } else { Rule::Unknown };
        Self { skew: reading.skew, placed: reading, rule, cname: None }
    }

    pub fn note(&mut self, reading: Reading) {
        let has_same_skew = (reading.skew - self.placed.skew).abs() <= TOLERANCE;
        if let (Some(start), Some(last_start)) = (reading.start, self.placed.start)
            && !reading.is_guess
            && !self.placed.is_guess
        {
            let has_same_start = start.since(last_start).abs() <= TOLERANCE;
            self.rule = match (has_same_skew, has_same_start) {
                (true, true) => self.rule,
                (false, true) => Rule::TimeOfRecording,
                (_, false) => Rule::TimeOfSending,
            };
        }
        self.skew = reading.skew;
        // A guess is better than nothing, until there is a reading that is none.
        if reading.start.is_some() && (!reading.is_guess || self.placed.start.is_none()) {
            self.placed = reading;
        }
    }

    /// Whether its dates rest on more than the origin's word on where a seek has landed.
    pub fn is_reliable(&self) -> bool {
        self.rule != Rule::Unknown || self.placed.start.is_none() || !self.placed.is_guess
    }

    /// The date of a position in a recording, which the box sends at `sent` by its own clock.
    pub fn date_of(&self, position: Micros, sent: Ntp) -> Ntp {
        match (self.rule, self.placed.start) {
            (Rule::Unknown | Rule::TimeOfRecording, Some(start)) => start.plus(position),
            _ => self.date_of_live(sent),
        }
    }

    /// The date of a live packet that reached the box at `arrival` by its own clock.
    pub fn date_of_live(&self, arrival: Ntp) -> Ntp {
        arrival.plus(self.skew)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn time(seconds: i64) -> Ntp {
        Ntp::from_unix(Micros::secs(seconds))
    }

    /// The date for second 7 of a title that is sent at 5,000, after plays that each began at one
    /// time by the box's clock and at another by the origin's.
    fn date_after(plays: &[(i64, i64)]) -> Ntp {
        let mut readings = plays.iter().map(|&(ours, theirs)| Reading {
            skew: Micros::secs(theirs - ours),
            start: Some(time(theirs)),
            is_guess: false,
        });
        let mut clock = OriginClock::new(readings.next().unwrap());
        for reading in readings {
            clock.note(reading);
        }
        clock.date_of(Micros::secs(7), time(5_000))
    }

    #[test]
    fn a_live_stream_follows_a_clock_that_is_put_right() {
        let mut clock = OriginClock::new(Reading {
            skew: Micros::secs(-60),
            start: Some(time(0)),
            is_guess: false,
        });
        clock.note(Reading { skew: Micros::secs(1), start: None, is_guess: false });
        assert_eq!(clock.date_of_live(time(5_000)), time(5_001));
    }

    #[test]
    fn a_second_play_tells_a_recorder_from_a_wrong_clock() {
        assert_eq!(date_after(&[(1_000, 1_002)]), time(5_002));
        assert_eq!(date_after(&[(1_000, 100)]), time(107));
        assert_eq!(date_after(&[(1_000, 100), (2_000, 100)]), time(107));
        assert_eq!(date_after(&[(1_000, 100), (2_000, 1_100)]), time(4_100));
    }
}
