//! The server's files. Every few bytes say where they belong, so a viewer can place what it gets.

use super::scenario::Scenario;
use crate::dsmcc::server::Piece;
use crate::dsmcc::title::{PACK_LEN, program_stream};

/// The bitstream ids are those below this.
pub const BITSTREAMS: u32 = 2;
const END_CODE: [u8; 4] = [0, 0, 1, 0xb9];
/// No pack has more bytes of headers than this.
const HEADERS_LEN: usize = 40;
/// A stamp is this byte plus the file's number, and then its own offset in three bytes.
const STAMP: u8 = 0xa0;
const STAMP_LEN: usize = 4;
/// Each byte of the offset carries six bits and this one, so that it is no part of a start code.
const DIGIT: u8 = 0x40;

/// For each bitstream, the title and then the file that its trick play comes from.
pub struct Content(Vec<Vec<u8>>);

impl Content {
    pub fn new(scenario: &Scenario) -> Self {
        let mut file = program_stream(scenario.seconds);
        for (index, pack) in file.chunks_mut(PACK_LEN).enumerate() {
            for at in (HEADERS_LEN..PACK_LEN).step_by(STAMP_LEN * 5) {
                let word = (index * PACK_LEN + at) / STAMP_LEN;
                let digits = [word >> 12, word >> 6, word].map(|bits| DIGIT | bits as u8 & 0x3f);
                pack[at..].fill(0xff);
                pack[at + 1..at + STAMP_LEN].copy_from_slice(&digits);
            }
        }
        let mut files = vec![file; 2 * BITSTREAMS as usize];
        for (number, file) in files.iter_mut().enumerate() {
            for pack in file.chunks_mut(PACK_LEN) {
                for at in (HEADERS_LEN..PACK_LEN).step_by(STAMP_LEN * 5) {
                    pack[at] = STAMP + number as u8;
                }
            }
            if scenario.has_end_code {
                file.extend(END_CODE);
            }
        }
        Self(files)
    }

    pub fn title_len(&self) -> usize {
        self.0[0].len()
    }

    pub fn bytes(&self, piece: Piece) -> &[u8] {
        &self.0[2 * piece.bitstream as usize + usize::from(piece.is_trick)][piece.start..piece.end]
    }

    /// Where these bytes are from, if they are from any file. A few bytes with no stamp in them are
    /// looked for in the file of the `previous` piece, from its end on.
    pub fn locate(&self, bytes: &[u8], previous: Option<Piece>) -> Option<Piece> {
        let piece = |number: usize, start: usize| {
            let end = start + bytes.len();
            let is_there = self.0.get(number)?.get(start..end)? == bytes;
            is_there.then_some(Piece {
                bitstream: number as u32 / 2,
                is_trick: number % 2 == 1,
                start,
                end,
            })
        };
        let stamped = bytes.windows(STAMP_LEN).enumerate().find_map(|(at, stamp)| {
            let number = stamp[0].checked_sub(STAMP)?;
            let word =
                stamp[1..].iter().fold(0, |word, digit| word << 6 | usize::from(digit & 0x3f));
            piece(number.into(), (word * STAMP_LEN).checked_sub(at)?)
        });
        stamped.or_else(|| {
            let previous = previous?;
            let number = 2 * previous.bitstream as usize + usize::from(previous.is_trick);
            (previous.end..self.title_len()).chain(0..previous.end).find_map(|at| piece(number, at))
        })
    }
}
