//! Where a title's clock jumps, as it does when files are joined end to end.
//!
//! Positions in a title run on through such a place, but the time stamps in acknowledgements do
//! not. The difference between the two is the *skew*.

use crate::wire::Micros;

const MAX_JUMPS: usize = 15;
/// How much one jump's place and size can differ from play to play.
const TOLERANCE: Micros = Micros::secs(1);

/// Those that have been seen, in order: the position, and the skew from there on.
#[derive(Clone, Debug, Default)]
pub(super) struct Jumps(Vec<(Micros, Micros)>);

impl Jumps {
    pub fn parse(bytes: &[u8]) -> Self {
        let pairs = bytes.as_chunks::<8>().0.as_chunks().0.iter().take(MAX_JUMPS);
        Self(pairs.map(|pair| pair.map(|field| Micros(i64::from_le_bytes(field))).into()).collect())
    }

    pub fn encode(&self) -> Vec<u8> {
        self.0.iter().flat_map(|(at, skew)| [at.0, skew.0]).flat_map(i64::to_le_bytes).collect()
    }

    pub fn note(&mut self, position: Micros, skew: Micros) {
        if self.0.len() < MAX_JUMPS && !self.holds_near(position, skew) {
            self.0.push((position, skew));
            self.0.sort_unstable();
        }
    }

    pub fn skew_at(&self, position: Micros) -> Micros {
        self.0.iter().rfind(|(at, _)| *at <= position).map_or(Micros::ZERO, |&(_, skew)| skew)
    }

    /// The skew of a server that was sent to `target`, and `said` how far its clock has got. It may
    /// have landed on the other side of a jump, and one reading may occur in several places.
    pub fn skew_on_landing(&self, target: Micros, said: Micros) -> Micros {
        let skews = self.0.iter().map(|&(_, skew)| skew).chain([Micros::ZERO]);
        let possible = skews.filter(|&skew| self.holds_near(said - skew, skew));
        possible.min_by_key(|&skew| (said - skew - target).abs()).unwrap_or(self.skew_at(target))
    }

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
        let mut jumps = Jumps::default();
        jumps.note(secs(60), secs(-60));
        assert_eq!(jumps.skew_on_landing(secs(11), secs(10)), secs(0));
        assert_eq!(jumps.skew_on_landing(secs(71), secs(10)), secs(-60));
        assert_eq!(jumps.skew_on_landing(secs(61), secs(58)), secs(0));
    }

    #[test]
    fn a_jump_that_is_seen_again_is_stored_once() {
        let mut jumps = Jumps::default();
        jumps.note(secs(5), secs(600));
        jumps.note(Micros::millis(4_800), Micros::millis(600_020));
        assert_eq!(Jumps::parse(&jumps.encode()).0, [(secs(5), secs(600))]);
    }
}
