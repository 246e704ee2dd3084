//! One play's view of a file: it holds the pieces that it needs, and prefetches the next in time.

use std::ops::Range;
use std::rc::Rc;

use super::Error;
use super::file::File;
use super::pieces::{Piece, Pieces};
use crate::config::Prefetch;
use crate::engine::schedule::{Deadline, slack};
use crate::wire::Micros;

/// The most pieces that one reader holds. Two or three is usual.
const MAX_HELD: usize = 12;
/// How early a piece should arrive. A player prefetches at least twice in this time.
pub(super) const MARGIN: Micros = Micros::millis(100);

/// Bytes that a player will read, and the position at which it will.
#[derive(Clone, Debug)]
pub(super) struct PlannedRead {
    pub range: Range<u64>,
    pub due: Micros,
}

pub(super) struct Reader {
    pieces: Rc<Pieces>,
    /// The most recently used piece is the last.
    held: Vec<Held>,
    /// Where the play was at the last prefetch.
    position: Micros,
}

struct Held {
    piece: Rc<Piece>,
    /// How many of its bytes this reader has taken.
    played: u64,
    /// The position at which it was first read.
    first_read_at: Option<Micros>,
}

impl Reader {
    pub fn new(pieces: Rc<Pieces>) -> Self {
        pieces.add_reader();
        Self { pieces, held: Vec::new(), position: Micros::ZERO }
    }

    pub fn file(&self) -> &File {
        &self.pieces.file
    }

    /// Reads as much of `range` as the file has. Cancelling this loses nothing.
    pub async fn read(&mut self, range: Range<u64>) -> Result<Vec<u8>, Error> {
        let mut bytes = Vec::new();
        let position = self.position;
        for start in self.pieces.starts(&range) {
            let held = self.hold(start);
            let from = range.start.saturating_sub(start).min(held.piece.len);
            let to = held.piece.len.min(range.end - start);
            held.first_read_at.get_or_insert(position);
            held.piece.read(from..to, &mut bytes).await?;
            held.played += to - from;
            held.piece.note_played(held.played);
        }
        Ok(bytes)
    }

    /// Lets go of the pieces that no planned read needs, and asks for the next one if it is time.
    pub fn prefetch(&mut self, mode: Prefetch, position: Micros, reads: &[PlannedRead]) {
        self.position = position;
        self.keep_only(reads);

        let in_flight: u64 =
            self.held.iter().map(|held| held.piece.len - held.piece.arrived()).sum();
        let Some((next, deadlines)) = self.missing(reads, in_flight) else { return };

        // The piece before the next one has been playing since it was first read. If it has not
        // been read yet, all of it lies ahead.
        let first_reads =
            self.held.iter().map(|held| held.first_read_at.unwrap_or(Micros::FOREVER));
        let playing_since = first_reads.max().unwrap_or(position);
        let window = (position + deadlines[0].due - playing_since).max(Micros::ZERO);

        let link = self.pieces.file.client.link();
        // Two transfers at once would slow the more urgent one.
        let link_is_free =
            mode != Prefetch::Active || link.time_for(in_flight) <= link.latency + MARGIN / 2;
        let has_room = self.held.len() < MAX_HELD && self.pieces.has_room_to_prefetch();
        if link_is_free
            && has_room
            && slack(mode, link, (window, MARGIN), deadlines) <= Micros::ZERO
        {
            self.hold(next);
        }
    }

    /// As [`Self::prefetch`], but asks for every planned piece at once, so that the link is not idle
    /// for a round trip after each.
    pub fn fetch_ahead(&mut self, reads: &[PlannedRead]) {
        self.keep_only(reads);
        for read in reads {
            for start in self.pieces.starts(&read.range) {
                if self.held.len() == MAX_HELD || !self.pieces.has_room_to_spare() {
                    return;
                }
                if self.find(start).is_none() {
                    self.hold(start);
                }
            }
        }
    }

    /// Lets go of the pieces that none of `reads` needs.
    fn keep_only(&mut self, reads: &[PlannedRead]) {
        let pieces = &self.pieces;
        self.held.retain(|held| {
            let mut needed = reads.iter().flat_map(|read| pieces.starts(&read.range));
            needed.any(|start| start == held.piece.start)
        });
    }

    /// Returns the start of the first piece that `reads` need and that is not held, and by when how
    /// many bytes must have come. Pieces come in the order in which they are first needed, behind
    /// the bytes that are `in_flight`.
    fn missing(&self, reads: &[PlannedRead], in_flight: u64) -> Option<(u64, Vec<Deadline>)> {
        let piece_len = self.pieces.piece_len;
        let mut starts = Vec::new();
        let mut deadlines = Vec::new();
        for read in reads {
            for start in self.pieces.starts(&read.range) {
                if self.find(start).is_some() {
                    continue;
                }
                if !starts.contains(&start) {
                    starts.push(start);
                }
                let pieces_before = starts.iter().take_while(|&&other| other != start).count();
                let bytes =
                    pieces_before as u64 * piece_len + piece_len.min(read.range.end - start);
                deadlines
                    .push(Deadline { due: read.due - self.position, bytes: in_flight + bytes });
            }
        }
        Some((*starts.first()?, deadlines))
    }

    fn find(&self, start: u64) -> Option<usize> {
        self.held.iter().position(|held| held.piece.start == start)
    }

    fn hold(&mut self, start: u64) -> &mut Held {
        let held = match self.find(start) {
            Some(index) => self.held.remove(index),
            None => Held { piece: self.pieces.get(start), played: 0, first_read_at: None },
        };
        if self.held.len() == MAX_HELD {
            self.held.remove(0);
        }
        self.held.push_mut(held)
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        self.held.clear();
        self.pieces.remove_reader();
    }
}
