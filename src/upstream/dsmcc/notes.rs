//! What a hit needs to know that only the server can tell. It is stored with the title.

use super::clock::Discontinuities;
use crate::wire::dsmcc::Pts;

#[derive(Debug)]
pub(super) struct Notes {
    /// The time stamp that the server gives for the title's start.
    pub first_pts: Pts,
    /// The server's port that media comes from.
    pub media_port: u16,
    pub discontinuities: Discontinuities,
}

impl Notes {
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let (pts, rest) = bytes.split_first_chunk()?;
        let (port, rest) = rest.split_first_chunk()?;
        Some(Self {
            first_pts: Pts::new(u64::from_le_bytes(*pts)),
            media_port: u16::from_le_bytes(*port),
            discontinuities: Discontinuities::parse(rest),
        })
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = self.first_pts.ticks().to_le_bytes().to_vec();
        bytes.extend(self.media_port.to_le_bytes());
        bytes.extend(self.discontinuities.encode());
        bytes
    }
}
