//! A file in pieces of about a second, each fetched once for all who are reading it.

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::HashMap;
use std::ops::Range;
use std::rc::{Rc, Weak};

use prometheus::IntCounter;
use tokio::sync::Notify;
use tokio::task::{AbortHandle, spawn_local};

use super::Error;
use super::file::File;
use crate::wire::Micros;

const MIN_PIECE_LEN: u64 = 32 << 10;
const MAX_PIECE_LEN: u64 = 512 << 10;
/// With this much in pieces, over all files, nothing is fetched before it is needed.
const MAX_BYTES_FOR_PREFETCH: u64 = 16 << 20;

/// Totals for the pieces of all files.
pub(super) struct Totals {
    /// The memory that pieces take up, or will once they have arrived.
    held_bytes: Cell<u64>,
    /// Counts the bytes that were fetched, and dropped before anyone read them.
    unplayed_bytes: IntCounter,
}

/// The pieces of one file. Each lasts for as long as a reader holds it.
pub(super) struct Pieces {
    pub file: Rc<File>,
    pub piece_len: u64,
    by_start: RefCell<HashMap<u64, Weak<Piece>>>,
    readers: Cell<usize>,
    totals: Rc<Totals>,
}

/// One range of a file. It can be read while it arrives, and dropping it stops the transfer.
pub(super) struct Piece {
    pub start: u64,
    pub len: u64,
    bytes: RefCell<Vec<u8>>,
    failure: OnceCell<Error>,
    /// Wakes the readers when more has arrived, or when the transfer has failed.
    changed: Notify,
    /// The most bytes that any one reader has taken.
    played: Cell<u64>,
    transfer: OnceCell<AbortHandle>,
    totals: Rc<Totals>,
}

impl Totals {
    pub fn new(unplayed_bytes: IntCounter) -> Self {
        Self { held_bytes: Cell::new(0), unplayed_bytes }
    }
}

impl Pieces {
    pub fn new(file: Rc<File>, duration: Micros, totals: Rc<Totals>) -> Self {
        let bytes_a_second = (file.len() as f64 / duration.as_secs_f64().max(1.0)) as u64;
        let piece_len =
            bytes_a_second.clamp(MIN_PIECE_LEN, MAX_PIECE_LEN).next_multiple_of(4 << 10);
        Self { file, piece_len, by_start: RefCell::default(), readers: Cell::new(0), totals }
    }

    /// Where each of the pieces that make up `range` starts.
    pub fn starts(&self, range: &Range<u64>) -> impl Iterator<Item = u64> + use<> {
        let end = if range.is_empty() { 0 } else { range.end.min(self.file.len()) };
        (range.start - range.start % self.piece_len..end).step_by(self.piece_len as usize)
    }

    /// Returns the piece at `start`, and begins to fetch it unless another reader has.
    pub fn get(&self, start: u64) -> Rc<Piece> {
        let mut by_start = self.by_start.borrow_mut();
        by_start
            .retain(|_, piece| piece.upgrade().is_some_and(|piece| piece.failure.get().is_none()));
        if let Some(piece) = by_start.get(&start).and_then(Weak::upgrade) {
            return piece;
        }
        let piece = Piece::fetch(self, start);
        by_start.insert(start, Rc::downgrade(&piece));
        piece
    }

    pub fn has_room_to_prefetch(&self) -> bool {
        self.totals.held_bytes.get() < MAX_BYTES_FOR_PREFETCH
    }

    /// Whether a preload may fetch ahead, and still leave most of the room to viewers.
    pub fn has_room_to_spare(&self) -> bool {
        self.totals.held_bytes.get() < MAX_BYTES_FOR_PREFETCH / 4
    }

    pub fn add_reader(&self) {
        self.readers.update(|readers| readers + 1);
    }

    /// Call this once the reader has dropped its pieces.
    pub fn remove_reader(&self) {
        self.readers.update(|readers| readers - 1);
        if self.readers.get() == 0 {
            // A new task runs after the transfers that have just been aborted have let go.
            let file = self.file.clone();
            spawn_local(async move { file.close_kept_transfer() });
        }
    }
}

impl Piece {
    fn fetch(pieces: &Pieces, start: u64) -> Rc<Self> {
        let file = pieces.file.clone();
        let len = pieces.piece_len.min(file.len() - start);
        pieces.totals.held_bytes.update(|held| held + len);
        let piece = Rc::new(Self {
            start,
            len,
            bytes: Vec::with_capacity(len as usize).into(),
            failure: OnceCell::new(),
            changed: Notify::new(),
            played: Cell::new(0),
            transfer: OnceCell::new(),
            totals: pieces.totals.clone(),
        });
        let weak = Rc::downgrade(&piece);
        let transfer = spawn_local(async move {
            let append = |bytes: &[u8]| {
                if let Some(piece) = weak.upgrade() {
                    piece.bytes.borrow_mut().extend(bytes);
                    piece.changed.notify_waiters();
                }
            };
            if let Err(error) = file.fetch(start..start + len, append).await
                && let Some(piece) = weak.upgrade()
            {
                piece.failure.get_or_init(|| error);
                piece.changed.notify_waiters();
            }
        });
        piece.transfer.get_or_init(|| transfer.abort_handle());
        piece
    }

    /// How many of its bytes have arrived.
    pub fn arrived(&self) -> u64 {
        self.bytes.borrow().len() as u64
    }

    /// Waits for `part`, which counts from the piece's start, and appends it to `into`.
    pub async fn read(&self, part: Range<u64>, into: &mut Vec<u8>) -> Result<(), Error> {
        while self.arrived() < part.end {
            if let Some(error) = self.failure.get() {
                return Err(error.clone());
            }
            self.changed.notified().await;
        }
        into.extend_from_slice(&self.bytes.borrow()[part.start as usize..part.end as usize]);
        Ok(())
    }

    /// Notes how many bytes one reader has taken so far.
    pub fn note_played(&self, bytes: u64) {
        self.played.update(|most| most.max(bytes));
    }
}

impl Drop for Piece {
    fn drop(&mut self) {
        if let Some(transfer) = self.transfer.get() {
            transfer.abort();
        }
        self.totals.held_bytes.update(|held| held - self.len);
        self.totals.unplayed_bytes.inc_by(self.arrived().saturating_sub(self.played.get()));
    }
}
