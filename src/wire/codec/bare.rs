//! Cuts units from a stream whose datagrams may end anywhere.
//!
//! Every byte is filler, which can be divided at will. Behind each system start code comes a unit
//! of no length that stands for all the bytes since the last one.

use xxhash_rust::xxh3::Xxh3Default;

use super::Unit;
use crate::wire::mpeg::StartCodes;

/// Lower codes belong to the video inside.
const FIRST_SYSTEM_CODE: u8 = 0xb9;

#[derive(Default)]
pub(super) struct Chunker {
    codes: StartCodes,
    hasher: Xxh3Default,
}

impl Chunker {
    pub fn cut(&mut self, payload: &[u8], units: &mut Vec<Unit>) {
        let filler = |len| Unit { len, hash: None, random_access: false };
        let mut start = 0;
        for last in self.codes.find(payload).filter(|&index| payload[index] >= FIRST_SYSTEM_CODE) {
            self.hasher.update(&payload[start..=last]);
            units.extend([
                filler(last + 1 - start),
                Unit { hash: Some(self.hasher.digest()), ..filler(0) },
            ]);
            self.hasher.reset();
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
