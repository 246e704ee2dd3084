//! Cuts units from a stream whose datagrams may end anywhere.
//!
//! Every byte is filler, which can be divided at will. Behind each system start code comes a unit
//! of no length that stands for all the bytes since the last one.

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::{Xxh3Default, xxh3_64};

use super::Unit;
use crate::wire::mpeg::StartCodes;

/// Lower codes belong to the video inside.
const FIRST_SYSTEM_CODE: u8 = 0xb9;
/// This is more than any packet of a program stream.
const MAX_KEPT_BYTES: usize = 68 << 10;

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Chunker {
    codes: StartCodes,
    hasher: UnitHasher,
}

/// Hashes the bytes since the last start code.
///
/// A hasher's own state cannot be put into a snapshot, so the bytes are kept for as long as they are
/// few. A restart within a longer unit spoils its hash, and that part of the title is fetched again.
#[derive(Default, Serialize, Deserialize)]
struct UnitHasher {
    #[serde(with = "serde_bytes")]
    kept: Vec<u8>,
    #[serde(skip)]
    overflow: Option<Box<Xxh3Default>>,
}

impl UnitHasher {
    fn update(&mut self, bytes: &[u8]) {
        if self.kept.len() + bytes.len() > MAX_KEPT_BYTES {
            self.overflow.get_or_insert_default().update(&self.kept);
            self.kept.clear();
        }
        self.kept.extend_from_slice(bytes);
    }

    fn finish(&mut self) -> u64 {
        let hash = match self.overflow.take() {
            Some(mut hasher) => {
                hasher.update(&self.kept);
                hasher.digest()
            }
            None => xxh3_64(&self.kept),
        };
        self.kept.clear();
        hash
    }
}

impl Chunker {
    pub fn cut(&mut self, payload: &[u8], units: &mut Vec<Unit>) {
        let filler = |len| Unit { len, hash: None, random_access: false };
        let mut start = 0;
        for last in self.codes.find(payload).filter(|&index| payload[index] >= FIRST_SYSTEM_CODE) {
            self.hasher.update(&payload[start..=last]);
            units.extend([
                filler(last + 1 - start),
                Unit { hash: Some(self.hasher.finish()), ..filler(0) },
            ]);
            start = last + 1;
        }
        self.hasher.update(&payload[start..]);
        if start < payload.len() {
            units.push(filler(payload.len() - start));
        }
    }
}

impl std::fmt::Debug for Chunker {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Chunker").finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_unit_of_any_length_has_the_hash_that_stored_titles_have() {
        let mut hasher = UnitHasher::default();
        for len in [0, 5, 2_048, 3 * MAX_KEPT_BYTES, 1] {
            let bytes: Vec<u8> = (0..len).map(|at| (at % 251) as u8).collect();
            for piece in bytes.chunks(1_316) {
                hasher.update(piece);
            }
            let mut whole = Xxh3Default::new();
            whole.update(&bytes);
            assert_eq!(hasher.finish(), whole.digest());
        }
    }
}
