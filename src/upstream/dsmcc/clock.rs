//! Converts between positions in a title and the time stamps in a server's acknowledgements.
//!
//! A title's clock may jump, as it does where files were joined end to end. Positions run on
//! through such a discontinuity, but time stamps do not. The difference between the two is the
//! *skew*.

use serde::{Deserialize, Serialize};

use crate::wire::Micros;
use crate::wire::dsmcc::Pts;

/// Two time stamps for a title's start that are further apart than this are for different content.
pub(super) const SAME_START: Micros = Micros::millis(200);
const MAX_DISCONTINUITIES: usize = 15;
/// How much the place and size of one discontinuity can differ from play to play.
const TOLERANCE: Micros = Micros::secs(1);

/// What is known of one server's clock for one title.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Clock {
    /// The time stamp that the server gives for the title's start.
    pub first_pts: Option<Pts>,
    /// Where the server last said that it was, or `None` if it may have moved since.
    pub reading: Option<Pts>,
    /// How far the clock has jumped between the title's start and the reading.
    pub skew: Micros,
    pub discontinuities: Discontinuities,
}

impl Clock {
    /// The clock of a server that stands at the title's start.
    pub fn at_start(first_pts: Pts) -> Self {
        Self { first_pts: Some(first_pts), reading: Some(first_pts), ..Self::default() }
    }

    /// The reading, as a position in the title.
    pub fn position(&self) -> Option<Micros> {
        Some(self.position_of(self.reading?)?.max(Micros::ZERO))
    }

    /// The position of a time stamp that has no discontinuity between it and the reading.
    pub fn position_of(&self, pts: Pts) -> Option<Micros> {
        Some(pts.since(self.first_pts?) - self.skew)
    }

    /// The length of the jump that takes the server from the time stamp `from` to `target`.
    pub fn distance(&self, from: Pts, target: Micros) -> Option<Micros> {
        Some(self.first_pts?.plus(target + self.skew).since(from))
    }

    /// The time stamp that the server would give at `position`.
    pub fn pts_at(&self, position: Micros) -> Pts {
        self.first_pts.unwrap_or_default().plus(position + self.discontinuities.skew_at(position))
    }

    /// The skew of a server that was sent to `target` and then gave the time stamp `pts`.
    pub fn skew_on_arrival(&self, target: Micros, pts: Pts) -> Micros {
        let elapsed = pts.since(self.first_pts.unwrap_or_default());
        self.discontinuities.skew_on_arrival(target, elapsed)
    }

    /// Records that the clock has jumped by `step`, when the server had `played` that long since
    /// the reading.
    pub fn note_discontinuity(&mut self, played: Micros, step: Micros) {
        let started = self.position();
        self.skew += step;
        self.reading = self.reading.map(|reading| reading.plus(step));
        if let Some(started) = started {
            self.discontinuities.note(started + played, self.skew);
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct Discontinuity {
    position: Micros,
    /// The skew from that position on.
    skew: Micros,
}

/// The discontinuities that have been seen in a title, in order.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Discontinuities(Vec<Discontinuity>);

impl Discontinuities {
    pub fn parse(bytes: &[u8]) -> Self {
        let (fields, _) = bytes.as_chunks::<8>();
        let (pairs, _) = fields.as_chunks::<2>();
        let parse_pair = |&[position, skew]: &[[u8; 8]; 2]| Discontinuity {
            position: Micros(i64::from_le_bytes(position)),
            skew: Micros(i64::from_le_bytes(skew)),
        };
        Self(pairs.iter().take(MAX_DISCONTINUITIES).map(parse_pair).collect())
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        for Discontinuity { position, skew } in &self.0 {
            bytes.extend(position.0.to_le_bytes());
            bytes.extend(skew.0.to_le_bytes());
        }
        bytes
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }

    pub fn merge(&mut self, others: &Self) {
        for other in &others.0 {
            self.note(other.position, other.skew);
        }
    }

    fn note(&mut self, position: Micros, skew: Micros) {
        if self.0.len() < MAX_DISCONTINUITIES && !self.holds_near(position, skew) {
            self.0.push(Discontinuity { position, skew });
            self.0.sort_unstable();
        }
    }

    fn skew_at(&self, position: Micros) -> Micros {
        let last = self.0.iter().rfind(|known| known.position <= position);
        last.map_or(Micros::ZERO, |last| last.skew)
    }

    /// The skew of a server that was sent to `target`, and whose clock is then `elapsed` past the
    /// title's first time stamp. It may have arrived on the other side of a discontinuity, and one
    /// reading may occur in several places, so the one nearest to the target is chosen.
    fn skew_on_arrival(&self, target: Micros, elapsed: Micros) -> Micros {
        let skews = self.0.iter().map(|known| known.skew).chain([Micros::ZERO]);
        let possible = skews.filter(|&skew| self.holds_near(elapsed - skew, skew));
        possible.min_by_key(|&skew| (elapsed - skew - target).abs()).unwrap_or(self.skew_at(target))
    }

    /// Whether the title has about this skew at about this position.
    fn holds_near(&self, position: Micros, skew: Micros) -> bool {
        let around = [position - TOLERANCE, position, position + TOLERANCE];
        around
            .into_iter()
            .any(|at| at >= Micros::ZERO && (self.skew_at(at) - skew).abs() < TOLERANCE / 2)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const fn secs(secs: i64) -> Micros {
        Micros::secs(secs)
    }

    #[test]
    fn a_reading_that_occurs_twice_is_taken_for_the_one_nearer_the_target() {
        let mut known = Discontinuities::default();
        known.note(secs(60), secs(-60));
        assert_eq!(known.skew_on_arrival(secs(11), secs(10)), secs(0));
        assert_eq!(known.skew_on_arrival(secs(71), secs(10)), secs(-60));
        assert_eq!(known.skew_on_arrival(secs(61), secs(58)), secs(0));
    }

    #[test]
    fn a_discontinuity_that_is_seen_again_is_stored_once() {
        let mut known = Discontinuities::default();
        known.note(secs(5), secs(600));
        known.note(Micros::millis(4_800), Micros::millis(600_020));
        let stored = Discontinuities::parse(&known.encode());
        assert_eq!(stored.0, [Discontinuity { position: secs(5), skew: secs(600) }]);
    }
}
