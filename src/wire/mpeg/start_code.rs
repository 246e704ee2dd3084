//! Finds `00 00 01 xx` in a stream that comes in pieces.

use serde::{Deserialize, Serialize};

/// Finds start codes. It remembers the last three bytes, since a code may straddle two pieces.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct StartCodes([u8; 3]);

impl Default for StartCodes {
    fn default() -> Self {
        Self([0xff; 3])
    }
}

impl StartCodes {
    /// Lists the index in `piece` of the last byte of each start code.
    pub fn find<'a>(&mut self, piece: &'a [u8]) -> impl Iterator<Item = usize> + use<'a> {
        let before = self.0;
        let byte = move |index: usize| if index < 3 { before[index] } else { piece[index - 3] };
        self.0 = [0, 1, 2].map(|index| byte(piece.len() + index));
        let after_a_one =
            std::iter::once(0).chain(memchr::memchr_iter(1, piece).map(|index| index + 1));
        after_a_one.filter(move |&index| {
            index < piece.len() && [0, 1, 2].map(|back| byte(index + back)) == [0, 0, 1]
        })
    }
}
