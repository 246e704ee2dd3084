//! The server's files. Every few bytes say where they belong, so a viewer can place what it gets.

use super::scenario::Scenario;
use crate::dsmcc::server::Piece;
use crate::dsmcc::title::{PACK_LEN, program_stream};

/// The bitstream ids are those below this.
pub const BITSTREAMS: u32 = 2;
const END_CODE: [u8; 4] = [0, 0, 1, 0xb9];
/// No pack has more bytes of headers than this.
const HEADERS_LEN: usize = 40;
/// A stamp is this byte plus the file's number, and then its own offset in four bytes.
const STAMP: u8 = 0xa0;
const STAMP_LEN: usize = 5;
const STAMP_SPACING: usize = 20;
/// Each byte of the offset carries six bits and this one, so that it is no part of a start code.
const DIGIT: u8 = 0x40;

/// There is a file for each edition of each bitstream, and another that its trick play comes from.
/// They differ only in the first byte of each stamp, so only one is kept.
pub struct Content(Vec<u8>);

impl Content {
    pub fn new(scenario: &Scenario) -> Self {
        let mut file = program_stream(scenario.seconds);
        for (index, pack) in file.chunks_mut(PACK_LEN).enumerate() {
            for at in (HEADERS_LEN..PACK_LEN).step_by(STAMP_SPACING) {
                let word = (index * PACK_LEN + at) / STAMP_LEN;
                let digits =
                    [word >> 18, word >> 12, word >> 6, word].map(|bits| DIGIT | bits as u8 & 0x3f);
                pack[at..].fill(0xff);
                pack[at + 1..at + STAMP_LEN].copy_from_slice(&digits);
            }
        }
        if scenario.has_end_code {
            file.extend(END_CODE);
        }
        Self(file)
    }

    pub fn title_len(&self) -> usize {
        self.0.len()
    }

    pub fn bytes(&self, piece: Piece) -> Vec<u8> {
        let mut bytes = self.0[piece.start..piece.end].to_vec();
        let stamps =
            (piece.start.next_multiple_of(STAMP_SPACING)..piece.end).step_by(STAMP_SPACING);
        for offset in stamps.filter(|&offset| is_stamp(offset)) {
            bytes[offset - piece.start] = STAMP + file_number(piece);
        }
        bytes
    }

    /// Where these bytes are from, if they are from any file. A few bytes with no stamp in them are
    /// looked for in the file of the `previous` piece, from its end on.
    pub fn locate(&self, bytes: &[u8], previous: Option<Piece>) -> Option<Piece> {
        let piece = |number: u8, start: usize| {
            let piece = Piece {
                bitstream: u32::from(number / 2) % BITSTREAMS,
                edition: number / 2 / BITSTREAMS as u8,
                is_trick: number % 2 == 1,
                start,
                end: start + bytes.len(),
            };
            let is_there = piece.end <= self.title_len()
                && (is_stamp(start) || bytes.first() == self.0.get(start))
                && self.bytes(piece) == bytes;
            is_there.then_some(piece)
        };
        let stamped = bytes.windows(STAMP_LEN).enumerate().find_map(|(at, stamp)| {
            let number = stamp[0].checked_sub(STAMP)?;
            let word =
                stamp[1..].iter().fold(0, |word, digit| word << 6 | usize::from(digit & 0x3f));
            let offset = Some(word * STAMP_LEN).filter(|&offset| is_stamp(offset))?;
            piece(number, offset.checked_sub(at)?)
        });
        stamped.or_else(|| {
            let previous = previous?;
            let number = file_number(previous);
            (previous.end..self.title_len()).chain(0..previous.end).find_map(|at| piece(number, at))
        })
    }
}

fn is_stamp(offset: usize) -> bool {
    (offset % PACK_LEN).checked_sub(HEADERS_LEN).is_some_and(|at| at % STAMP_SPACING == 0)
}

fn file_number(piece: Piece) -> u8 {
    (piece.edition * BITSTREAMS as u8 + piece.bitstream as u8) * 2 + u8::from(piece.is_trick)
}
