//! Follows the video inside a program stream.
//!
//! When each datagram holds whole packs, losing one leaves the packs' structure perfect. But
//! MPEG-2 video starts a slice on every row of every picture (ISO/IEC 13818-2 §6.1.2.2), so a
//! missing row gives the loss away.

use serde::{Deserialize, Serialize};

use super::StartCodes;

const PICTURE: u8 = 0x00;
const LAST_SLICE: u8 = 0xaf;
const SEQUENCE_HEADER: u8 = 0xb3;
const EXTENSION: u8 = 0xb5;

#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct Video {
    codes: StartCodes,
    /// The video is MPEG-1 or 2, whose slice codes would pass for H.264's parameter sets.
    is_mpeg: bool,
    has_every_row: bool,
    /// The row of the last slice, which is `None` until a picture has begun.
    row: Option<u8>,
    /// The most rows that a picture has had.
    rows: u8,
}

/// What one payload of video held.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Seen {
    pub key_frame: bool,
    pub missing_rows: bool,
}

impl Video {
    pub fn scan(&mut self, payload: &[u8]) -> Seen {
        let mut seen = Seen::default();
        for code in self.codes.find(payload).map(|index| payload[index]) {
            match (code, self.row) {
                (SEQUENCE_HEADER, _) => {
                    self.is_mpeg = true;
                    seen.key_frame = true;
                }
                (EXTENSION, _) => self.has_every_row = self.is_mpeg,
                // This is an H.264 SPS or an H.265 VPS.
                (0x27 | 0x47 | 0x67 | 0x40, _) if !self.is_mpeg => seen.key_frame |= self.rows == 0,
                (PICTURE, row) => {
                    // A field has half the rows of a frame.
                    let whole = |row: u8| row >= self.rows || row == self.rows.div_ceil(2);
                    seen.missing_rows |= !row.is_none_or(whole);
                    self.rows = self.rows.max(row.unwrap_or(0));
                    self.row = Some(0);
                }
                (1..=LAST_SLICE, Some(row)) => {
                    seen.missing_rows |= code != row && code != row + 1;
                    self.row = Some(code);
                }
                _ => {}
            }
        }
        Seen { missing_rows: seen.missing_rows && self.has_every_row, ..seen }
    }

    /// Stops counting rows after a break, until the next picture begins.
    pub fn lose_track(&mut self) {
        self.row = None;
        self.codes = StartCodes::default();
    }
}
