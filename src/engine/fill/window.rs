//! The signature of the last few units of a track, and whether it has been seen before.

use std::collections::VecDeque;

use crate::cache::Signature;
use crate::wire::Micros;
use crate::wire::codec::{Codec, Unit};

/// Signatures remembered. They share slots, so a long period is noticed on some units only.
const HISTORY: usize = 2048;
/// Units for which a repeat is held against those that follow, to make up for that.
const SUSPICION: u8 = 16;

#[derive(Debug)]
pub(super) struct Window {
    size: usize,
    /// Each unit's hash and position, oldest first.
    units: VecDeque<(u64, Micros)>,
    hash: u64,
    /// Bytes of filler since the last unit that was not.
    pub trailing: u32,
    /// Part of a signature, and when it was last seen in wrapping microseconds.
    history: Box<[(u32, u32)]>,
    period: Micros,
    suspicion: u8,
}

impl Window {
    pub fn new(codec: Codec) -> Self {
        // Long enough to reach past delimiters and program tables, which are alike everywhere.
        let size = if codec == Codec::Mp2t { 32 } else { 8 };
        Self {
            size,
            units: VecDeque::with_capacity(size),
            hash: 0,
            trailing: 0,
            history: vec![(0, 0); HISTORY].into(),
            period: Micros::ZERO,
            suspicion: 0,
        }
    }

    /// `position` must never decrease.
    pub fn push(&mut self, unit: &Unit, position: Micros) {
        let Some(hash) = unit.hash else {
            self.trailing = self.trailing.saturating_add(unit.len as u32);
            return;
        };
        self.trailing = 0;
        self.suspicion = self.suspicion.saturating_sub(1);
        // Silence shows before the window has come round even once.
        if self.units.len() >= 2 && self.units.iter().rev().take(2).all(|&(unit, _)| unit == hash) {
            self.repeats(position - self.units[self.units.len() - 1].1);
        }

        self.hash = self.hash.rotate_left(1) ^ hash;
        if self.units.len() == self.size
            && let Some((oldest, _)) = self.units.pop_front()
        {
            self.hash ^= oldest.rotate_left(self.size as u32);
        }
        self.units.push_back((hash, position));

        let (tag, now) = ((self.hash >> 32) as u32 | 1, position.0 as u32);
        let (seen, then) =
            std::mem::replace(&mut self.history[self.hash as usize % HISTORY], (tag, now));
        if seen == tag {
            self.repeats(Micros(now.wrapping_sub(then).into()));
        }
    }

    /// After a loss, what came before no longer leads up to what comes next.
    pub fn clear(&mut self) {
        self.forget();
        self.trailing = 0;
    }

    pub fn forget(&mut self) {
        self.units.clear();
        self.hash = 0;
    }

    pub fn signature(&self) -> Option<Signature> {
        let reach = self.units.get(self.size - 1)?.1 - self.units[0].1;
        Some(Signature {
            hash: self.hash,
            reach,
            period: (self.suspicion > 0).then_some(self.period),
        })
    }

    fn repeats(&mut self, period: Micros) {
        (self.period, self.suspicion) = (period, SUSPICION);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// One unit every 10 ms; 0 is filler.
    fn after(units: impl IntoIterator<Item = u64>) -> Window {
        let mut window = Window::new(Codec::Audio);
        for (index, unit) in units.into_iter().enumerate() {
            let hash = (unit != 0).then(|| xxhash_rust::xxh3::xxh3_64(&unit.to_le_bytes()));
            window.push(
                &Unit { len: 5, hash, random_access: true },
                Micros::millis(10 * index as i64),
            );
        }
        window
    }

    #[test]
    fn only_the_last_units_count_and_filler_does_not() {
        let hash = |window: Window| window.signature().map(|signature| signature.hash);
        assert_eq!(hash(after(1..8)), None);
        assert_eq!(hash(after(1..20)), hash(after([12, 13, 0, 14, 15, 16, 17, 18, 19, 0])));
        assert_ne!(hash(after(1..20)), hash(after([13, 12, 14, 15, 16, 17, 18, 19])));
        assert_eq!(after([1, 0, 2, 0, 0]).trailing, 10);
    }

    #[test]
    fn repeating_content_gives_its_period() {
        let period = |window: Window| window.signature().unwrap().period;
        assert_eq!(period(after(1..200)), None);
        assert_eq!(period(after([7; 8])), Some(Micros::millis(10)));
        assert_eq!(period(after((1..=50).chain(1..=20))), Some(Micros::millis(500)));
    }
}
