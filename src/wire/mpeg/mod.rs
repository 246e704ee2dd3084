//! Follows an MPEG program or transport stream that arrives in arbitrary pieces, with no sequence
//! numbers: reads its clock, finds its key frames, and notices where it does not fit together.

mod demux;
mod frames;
mod ps;
mod start_code;
mod ts;
mod video;

use super::Micros;

pub use demux::{Demuxer, Frame};
pub use frames::PictureHeader;
pub use start_code::StartCodes;

/// Where to start a decoder in a `piece` that holds the start of a key frame.
pub fn entry_point(piece: &[u8]) -> Option<usize> {
    ts::first_packet(piece).or_else(|| ps::entry_point(piece))
}

/// What one piece of the stream held.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Findings {
    /// The low 32 bits of each SCR or PCR, at 90 kHz.
    pub clocks: Vec<u32>,
    /// Where in the stream a decoder can start. It may lie in an earlier piece.
    pub key_frame: Option<u64>,
    /// The stream is broken here. The number is the same wherever the stream is cut into pieces,
    /// so a flaw of the recording itself can be told from a loss by its coming again.
    pub flaw: Option<u64>,
}

/// Takes the stream for whichever kind its first bytes show.
#[derive(Debug, Default)]
pub struct Walker {
    kind: Option<Kind>,
    from_start: bool,
    /// Bytes taken so far.
    offset: u64,
}

#[derive(Debug)]
enum Kind {
    Program(ps::Walker),
    Transport(ts::Walker),
}

impl Walker {
    /// `from_start` has it check that the stream begins as a whole one does.
    pub fn new(from_start: bool) -> Self {
        Self { from_start, ..Self::default() }
    }

    pub fn walk(&mut self, piece: &[u8]) -> Findings {
        let (mut findings, offset) = (Findings::default(), self.offset);
        self.offset += piece.len() as u64;
        if self.kind.is_none() {
            self.kind = match ts::first_packet(piece) {
                Some(_) => Some(Kind::Transport(ts::Walker::default())),
                None => ps::entry_point(piece).map(|_| Kind::Program(ps::Walker::default())),
            };
            let whole = ts::first_packet(piece) == Some(0) || ps::is_first_pack(piece);
            findings.flaw = (self.from_start && offset == 0 && !whole)
                .then(|| xxhash_rust::xxh3::xxh3_64(piece));
        }
        match &mut self.kind {
            Some(Kind::Program(walker)) => walker.walk(offset, piece, &mut findings),
            Some(Kind::Transport(walker)) => walker.walk(offset, piece, &mut findings),
            None => {}
        }
        findings
    }

    pub fn offset(&self) -> u64 {
        self.offset
    }

    /// Everything before this offset has been seen to end where its length said that it would.
    pub fn checked_to(&self) -> u64 {
        match &self.kind {
            Some(Kind::Program(walker)) => walker.checked_to(),
            _ => self.offset,
        }
    }

    /// How long the present pack has lasted, at the rate that its header gives.
    pub fn time_into_pack(&self) -> Micros {
        match &self.kind {
            Some(Kind::Program(walker)) => walker.time_into_pack(self.offset),
            _ => Micros::ZERO,
        }
    }

    /// Whether the stream could end here.
    pub fn is_between_packets(&self) -> bool {
        match &self.kind {
            Some(Kind::Program(walker)) => walker.is_between_packets(),
            Some(Kind::Transport(walker)) => walker.is_between_packets(),
            None => false,
        }
    }

    /// Whether the last thing in the stream is a program end code.
    pub fn has_ended(&self) -> bool {
        matches!(&self.kind, Some(Kind::Program(walker)) if walker.has_ended())
    }
}

#[cfg(test)]
mod tests;
