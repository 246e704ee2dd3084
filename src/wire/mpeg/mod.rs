//! Follows an MPEG program or transport stream that arrives in arbitrary pieces, with no sequence
//! numbers: reads its clock, finds its key frames, and notices where it does not fit together.

mod demux;
mod frames;
mod ps;
mod start_code;
mod ts;
mod video;

use serde::{Deserialize, Serialize};

use super::Micros;

pub use demux::{Demuxer, Frame};
pub use frames::PictureHeader;
pub use start_code::StartCodes;

/// Returns where to start a decoder in a `piece` that holds the start of a key frame.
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
    /// A hash that names a break in the stream. It is the same wherever the stream is cut up,
    /// so a flaw of the recording itself can be told from a loss by its coming again.
    pub flaw: Option<u64>,
}

impl Findings {
    /// Notes a key frame, unless the piece has had one already.
    fn note_key_frame(&mut self, offset: u64) {
        self.key_frame.get_or_insert(offset);
    }

    /// Notes a break, unless the piece has had one already.
    fn note_flaw(&mut self, hash: u64) {
        self.flaw.get_or_insert(hash);
    }
}

/// Follows a program or a transport stream, whichever its first bytes show it to be.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Walker {
    kind: Option<Kind>,
    from_start: bool,
    /// The number of bytes taken so far.
    offset: u64,
}

#[derive(Debug, Serialize, Deserialize)]
enum Kind {
    Program(ps::Walker),
    Transport(ts::Walker),
}

impl Walker {
    /// Makes a walker. With `from_start`, it checks that the stream begins as a whole one does.
    pub fn new(from_start: bool) -> Self {
        Self { from_start, ..Self::default() }
    }

    pub fn walk(&mut self, piece: &[u8]) -> Findings {
        let mut findings = Findings::default();
        let offset = self.offset;
        self.offset += piece.len() as u64;
        if self.kind.is_none() {
            self.kind = match ts::first_packet(piece) {
                Some(_) => Some(Kind::Transport(ts::Walker::default())),
                None => ps::entry_point(piece).map(|_| Kind::Program(ps::Walker::default())),
            };
            let whole = ts::first_packet(piece) == Some(0) || ps::is_first_pack(piece);
            if self.from_start && offset == 0 && !whole {
                findings.note_flaw(xxhash_rust::xxh3::xxh3_64(piece));
            }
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

    /// Returns the offset before which every packet has ended where its length said it would.
    pub fn checked_to(&self) -> u64 {
        match &self.kind {
            Some(Kind::Program(walker)) => walker.checked_to(),
            _ => self.offset,
        }
    }

    /// Returns how long the present pack has lasted, at the rate that its header gives.
    pub fn time_into_pack(&self) -> Micros {
        match &self.kind {
            Some(Kind::Program(walker)) => walker.time_into_pack(self.offset),
            _ => Micros::ZERO,
        }
    }

    /// Says whether the stream could end here.
    pub fn is_between_packets(&self) -> bool {
        match &self.kind {
            Some(Kind::Program(walker)) => walker.is_between_packets(),
            Some(Kind::Transport(walker)) => walker.is_between_packets(),
            None => false,
        }
    }

    /// Says whether the last thing in the stream is a program end code.
    pub fn has_ended(&self) -> bool {
        matches!(&self.kind, Some(Kind::Program(walker)) if walker.has_ended())
    }
}

#[cfg(test)]
mod tests;
