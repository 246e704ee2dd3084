//! A segment's body: packets laid end to end, each behind a 12-byte header.
//!
//! ```text
//! len u16 | flags 2 bytes | sent u32 (µs) | ticks u32 | body          little-endian
//! ```
//!
//! Both times count from the segment's first splice point, so a segment fits whatever came before
//! it.

use super::ram::Buffer;
use crate::wire::Micros;
use crate::wire::rtp::{Flags, Media};

pub(super) const HEADER_LEN: usize = 12;
/// The largest body that still fits a UDP datagram behind an RTP header.
pub const MAX_BODY_LEN: usize = 65_507 - crate::wire::rtp::HEADER_LEN;

/// A stored packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Record<'a> {
    pub sent: Micros,
    pub media: Media<'a>,
}

impl<'a> Record<'a> {
    /// Takes the first record off `bytes`.
    pub fn pop(bytes: &mut &'a [u8]) -> Option<Self> {
        let (header, rest) = bytes.split_first_chunk::<HEADER_LEN>()?;
        let [l0, l1, f0, f1, s0, s1, s2, s3, t0, t1, t2, t3] = *header;
        let (body, rest) = rest.split_at_checked(u16::from_le_bytes([l0, l1]).into())?;
        *bytes = rest;
        Some(Self {
            sent: Micros(u32::from_le_bytes([s0, s1, s2, s3]).into()),
            media: Media {
                flags: Flags([f0, f1]),
                ticks: u32::from_le_bytes([t0, t1, t2, t3]),
                body,
            },
        })
    }

    /// Returns how many bytes the record takes in a segment.
    pub fn stored_len(&self) -> usize {
        HEADER_LEN + self.media.body.len()
    }

    pub(super) fn push(&self, buffer: &mut Buffer) {
        let mut header = [0; HEADER_LEN];
        header[..2].copy_from_slice(&(self.media.body.len() as u16).to_le_bytes());
        header[2..4].copy_from_slice(&self.media.flags.0);
        header[4..8].copy_from_slice(&(self.sent.0.clamp(0, u32::MAX.into()) as u32).to_le_bytes());
        header[8..].copy_from_slice(&self.media.ticks.to_le_bytes());
        buffer.extend(&header);
        buffer.extend(self.media.body);
    }
}

/// Adds `more` to the body of the buffer's last record, which starts at `at`.
pub(super) fn lengthen(buffer: &mut Buffer, at: usize, more: &[u8]) {
    buffer.extend(more);
    let record = &mut buffer.bytes_mut()[at..];
    let len = (record.len() - HEADER_LEN) as u16;
    record[..2].copy_from_slice(&len.to_le_bytes());
}
