//! The signature of a track's last few units, and whether the same content has come before.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use crate::cache::Signature;
use crate::wire::Micros;
use crate::wire::codec::{Codec, Unit};

/// How many signatures are remembered. They share slots, so a long period is noticed on some units only.
const HISTORY: usize = 2048;
/// To make up for that, the content counts as repeating for this many units after a repeat is seen.
const UNITS_AFTER_REPEAT: u8 = 16;

/// When a signature was last seen.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
struct Seen {
    /// The upper half of its hash. It is odd, so that an empty slot matches nothing.
    tag: u32,
    /// The position in microseconds, which wraps.
    at: u32,
}

/// A rolling hash over the last units that were not filler.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct SignatureWindow {
    size: usize,
    /// Each unit's hash and position, oldest first.
    units: VecDeque<(u64, Micros)>,
    hash: u64,
    /// The bytes of filler since the last unit that was not filler.
    pub trailing: u32,
    history: Box<[Seen]>,
    /// How long before it the last repeat had come already.
    period: Micros,
    /// For how many more units that period holds.
    period_holds_for: u8,
}

impl SignatureWindow {
    pub fn new(codec: Codec) -> Self {
        // The window must reach past delimiters and program tables, which are alike everywhere.
        let size = if codec == Codec::Mp2t { 32 } else { 8 };
        Self {
            size,
            units: VecDeque::with_capacity(size),
            hash: 0,
            trailing: 0,
            history: vec![Seen::default(); HISTORY].into(),
            period: Micros::ZERO,
            period_holds_for: 0,
        }
    }

    /// Adds the next unit. `position` must never decrease.
    pub fn push(&mut self, unit: &Unit, position: Micros) {
        let Some(hash) = unit.hash else {
            self.trailing = self.trailing.saturating_add(unit.len as u32);
            return;
        };
        self.trailing = 0;
        self.period_holds_for = self.period_holds_for.saturating_sub(1);
        // Three equal units show silence before the window has come round even once.
        let mut newest_first = self.units.iter().rev();
        let mut period = None;
        if let Some(&(last, last_position)) = newest_first.next()
            && last == hash
            && newest_first.next().is_some_and(|&(before, _)| before == hash)
        {
            period = Some(position - last_position);
        }

        self.hash = self.hash.rotate_left(1) ^ hash;
        if self.units.len() == self.size
            && let Some((oldest, _)) = self.units.pop_front()
        {
            self.hash ^= oldest.rotate_left(self.size as u32);
        }
        self.units.push_back((hash, position));

        let seen = Seen { tag: (self.hash >> 32) as u32 | 1, at: position.0 as u32 };
        let before = std::mem::replace(&mut self.history[self.hash as usize % HISTORY], seen);
        if before.tag == seen.tag {
            // After a loss the signature was last seen long ago, so equal units say more.
            period.get_or_insert(Micros(seen.at.wrapping_sub(before.at).into()));
        }
        if let Some(period) = period {
            self.period = period;
            self.period_holds_for = UNITS_AFTER_REPEAT;
        }
    }

    /// Starts afresh, since after a loss what came before does not lead up to what comes next.
    pub fn reset(&mut self) {
        self.forget_units();
        self.trailing = 0;
    }

    /// Leaves the track without a signature until the window has filled again.
    pub fn forget_units(&mut self) {
        self.units.clear();
        self.hash = 0;
    }

    /// Returns `None` until the window is full.
    pub fn signature(&self) -> Option<Signature> {
        let (_, newest) = *self.units.get(self.size - 1)?;
        let (_, oldest) = self.units[0];
        Some(Signature {
            hash: self.hash,
            reach: newest - oldest,
            period: (self.period_holds_for > 0).then_some(self.period),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Pushes one unit every 10 ms. The unit 0 is filler.
    fn after(units: impl IntoIterator<Item = u64>) -> SignatureWindow {
        let mut window = SignatureWindow::new(Codec::Audio);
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
        let hash = |window: SignatureWindow| window.signature().map(|signature| signature.hash);
        assert_eq!(hash(after(1..8)), None);
        assert_eq!(hash(after(1..20)), hash(after([12, 13, 0, 14, 15, 16, 17, 18, 19, 0])));
        assert_ne!(hash(after(1..20)), hash(after([13, 12, 14, 15, 16, 17, 18, 19])));
        assert_eq!(after([1, 0, 2, 0, 0]).trailing, 10);
    }

    #[test]
    fn repeating_content_gives_its_period() {
        let period = |window: SignatureWindow| window.signature().unwrap().period;
        assert_eq!(period(after(1..200)), None);
        assert_eq!(period(after([7; 8])), Some(Micros::millis(10)));
        let mut interrupted = after([7; 9]);
        interrupted.reset();
        for index in 10..18 {
            let hash = Some(xxhash_rust::xxh3::xxh3_64(&7u64.to_le_bytes()));
            interrupted
                .push(&Unit { len: 5, hash, random_access: true }, Micros::millis(10 * index));
        }
        assert_eq!(period(interrupted), Some(Micros::millis(10)));
        assert_eq!(period(after((1..=50).chain(1..=20))), Some(Micros::millis(500)));
    }
}
