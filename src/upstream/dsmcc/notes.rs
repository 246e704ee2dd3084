//! What a hit needs to know that only the server can tell. It is stored with the title.

use super::clock::Discontinuities;
use crate::wire::dsmcc::Pts;

/// The length of one discontinuity. A single byte after the last holds the flags.
const DISCONTINUITY_LEN: usize = 16;
const JUMPS: u8 = 1;
const PAUSES: u8 = 2;

#[derive(Debug)]
pub(super) struct Notes {
    /// The time stamp that the server gives for the title's start.
    pub first_pts: Pts,
    /// The server's port that media comes from.
    pub media_port: u16,
    pub discontinuities: Discontinuities,
    /// The server has accepted a jump in this title, and has refused none since.
    pub jumps: bool,
    /// The same holds for a pause.
    pub pauses: bool,
}

impl Notes {
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let (pts, rest) = bytes.split_first_chunk()?;
        let (port, rest) = rest.split_first_chunk()?;
        // A title that was stored with no flags is served on the assumption that its server jumps.
        let flags = rest.as_chunks::<DISCONTINUITY_LEN>().1.first().copied().unwrap_or(JUMPS);
        Some(Self {
            first_pts: Pts::new(u64::from_le_bytes(*pts)),
            media_port: u16::from_le_bytes(*port),
            discontinuities: Discontinuities::parse(rest),
            jumps: flags & JUMPS != 0,
            pauses: flags & PAUSES != 0,
        })
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = self.first_pts.ticks().to_le_bytes().to_vec();
        bytes.extend(self.media_port.to_le_bytes());
        bytes.extend(self.discontinuities.encode());
        bytes.push((u8::from(self.jumps) * JUMPS) | (u8::from(self.pauses) * PAUSES));
        bytes
    }
}
