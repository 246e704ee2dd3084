//! Reads a file in pieces of about a second, each fetched once for all who are reading it.

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::HashMap;
use std::ops::Range;
use std::rc::{Rc, Weak};

use prometheus::IntCounter;
use tokio::sync::Notify;
use tokio::task::{AbortHandle, spawn_local};

use super::Error;
use super::file::File;
use crate::config::Prefetch;
use crate::engine::schedule::{Demand, slack};
use crate::wire::Micros;

const SMALLEST: u64 = 32 << 10;
const LARGEST: u64 = 512 << 10;
/// By one reader. Two or three is usual.
const MAX_HELD: usize = 12;
/// With this much in pieces, over all files, nothing is fetched before it is needed.
const MAX_BYTES_FOR_PREFETCH: u64 = 16 << 20;
/// A player looks ahead at least twice in this time.
pub(super) const MARGIN: Micros = Micros::millis(100);

/// The pieces of all files.
pub(super) struct Ledger {
    pub held: Cell<u64>,
    pub unplayed: IntCounter,
}

/// The pieces of one file that someone is holding.
pub(super) struct Shelf {
    pub file: Rc<File>,
    piece_len: u64,
    pieces: RefCell<HashMap<u64, Weak<Piece>>>,
    readers: Cell<usize>,
    ledger: Rc<Ledger>,
}

/// It can be read while it arrives, and dropping it stops the transfer.
struct Piece {
    start: u64,
    len: u64,
    bytes: RefCell<Vec<u8>>,
    failure: OnceCell<Error>,
    news: Notify,
    /// The most that any one reader has taken.
    played: Cell<u64>,
    task: OnceCell<AbortHandle>,
    ledger: Rc<Ledger>,
}

/// Bytes that a player will want, and the position at which it will.
#[derive(Clone, Debug)]
pub(super) struct Want {
    pub range: Range<u64>,
    pub due: Micros,
}

pub(super) struct Reader {
    shelf: Rc<Shelf>,
    /// The most recently used last.
    held: Vec<Held>,
    position: Micros,
}

struct Held {
    piece: Rc<Piece>,
    played: u64,
    /// The position at which it was first read.
    entered: Option<Micros>,
}

impl Shelf {
    pub fn new(file: Rc<File>, duration: Micros, ledger: Rc<Ledger>) -> Self {
        let a_second = (file.len() as f64 / duration.as_secs_f64().max(1.0)) as u64;
        let piece_len = a_second.clamp(SMALLEST, LARGEST).next_multiple_of(4 << 10);
        Self { file, piece_len, pieces: RefCell::default(), readers: Cell::new(0), ledger }
    }

    fn starts(&self, range: &Range<u64>) -> impl Iterator<Item = u64> + use<> {
        let end = if range.is_empty() { 0 } else { range.end.min(self.file.len()) };
        (range.start - range.start % self.piece_len..end).step_by(self.piece_len as usize)
    }

    fn piece(&self, start: u64) -> Rc<Piece> {
        let mut pieces = self.pieces.borrow_mut();
        pieces
            .retain(|_, piece| piece.upgrade().is_some_and(|piece| piece.failure.get().is_none()));
        pieces.get(&start).and_then(Weak::upgrade).unwrap_or_else(|| {
            let piece = Piece::fetch(self, start);
            pieces.insert(start, Rc::downgrade(&piece));
            piece
        })
    }
}

impl Piece {
    fn fetch(shelf: &Shelf, start: u64) -> Rc<Self> {
        let (file, len) = (shelf.file.clone(), shelf.piece_len.min(shelf.file.len() - start));
        shelf.ledger.held.update(|held| held + len);
        let piece = Rc::new(Self {
            start,
            len,
            bytes: Vec::with_capacity(len as usize).into(),
            failure: OnceCell::new(),
            news: Notify::new(),
            played: Cell::new(0),
            task: OnceCell::new(),
            ledger: shelf.ledger.clone(),
        });
        let weak = Rc::downgrade(&piece);
        let tell = move |news: &dyn Fn(&Self)| {
            weak.upgrade()
                .inspect(|piece| news(piece))
                .inspect(|piece| piece.news.notify_waiters());
        };
        let task = spawn_local(async move {
            let take = |bytes: &[u8]| tell(&|piece| piece.bytes.borrow_mut().extend(bytes));
            if let Err(error) = file.fetch(start..start + len, take).await {
                tell(&|piece| _ = piece.failure.set(error.clone()));
            }
        });
        piece.task.get_or_init(|| task.abort_handle());
        piece
    }

    fn arrived(&self) -> u64 {
        self.bytes.borrow().len() as u64
    }
}

impl Drop for Piece {
    fn drop(&mut self) {
        self.task.get().into_iter().for_each(AbortHandle::abort);
        self.ledger.held.update(|held| held - self.len);
        self.ledger.unplayed.inc_by(self.arrived().saturating_sub(self.played.get()));
    }
}

impl Reader {
    pub fn new(shelf: Rc<Shelf>) -> Self {
        shelf.readers.update(|readers| readers + 1);
        Self { shelf, held: Vec::new(), position: Micros::ZERO }
    }

    pub fn file(&self) -> &File {
        &self.shelf.file
    }

    /// As much of `range` as the file has. Cancelling this loses nothing.
    pub async fn read(&mut self, range: Range<u64>) -> Result<Vec<u8>, Error> {
        let mut bytes = Vec::new();
        for start in self.shelf.starts(&range) {
            let position = self.position;
            let Held { piece, played, entered } = self.hold(start);
            let part =
                range.start.saturating_sub(start).min(piece.len)..piece.len.min(range.end - start);
            entered.get_or_insert(position);
            while piece.arrived() < part.end {
                match piece.failure.get() {
                    Some(error) => return Err(error.clone()),
                    None => piece.news.notified().await,
                }
            }
            bytes.extend_from_slice(&piece.bytes.borrow()[part.start as usize..part.end as usize]);
            *played += part.end - part.start;
            piece.played.update(|most| most.max(*played));
        }
        Ok(bytes)
    }

    /// Lets go of the pieces that are not among the `wants`, and asks for the next if it is time.
    pub fn prepare(&mut self, mode: Prefetch, position: Micros, wants: &[Want]) {
        self.position = position;
        let shelf = self.shelf.clone();
        let parts =
            || wants.iter().flat_map(|want| shelf.starts(&want.range).map(move |at| (at, want)));
        self.held.retain(|held| parts().any(|(start, _)| start == held.piece.start));

        // Pieces come in the order in which they are first wanted, behind what is still on its way.
        let on_its_way: u64 =
            self.held.iter().map(|held| held.piece.len - held.piece.arrived()).sum();
        let (mut missing, mut demands) = (Vec::new(), Vec::new());
        for (start, want) in parts().filter(|(start, _)| self.find(*start).is_none()) {
            let place = missing.iter().position(|&other| other == start).unwrap_or_else(|| {
                missing.push(start);
                missing.len() - 1
            });
            let bytes =
                place as u64 * shelf.piece_len + shelf.piece_len.min(want.range.end - start);
            demands.push(Demand { due: want.due - position, bytes: on_its_way + bytes });
        }
        let (Some(&next), Some(first)) = (missing.first(), demands.first()) else { return };

        let link = shelf.file.client.link();
        // The piece before it plays from when it was entered. One that has not been is all ahead.
        let entered = self.held.iter().map(|held| held.entered.unwrap_or(Micros::FOREVER)).max();
        let window = (position + first.due - entered.unwrap_or(position)).max(Micros::ZERO);
        // Two transfers at once would slow the more urgent.
        let is_free =
            mode != Prefetch::Active || link.time_for(on_its_way) <= link.latency + MARGIN / 2;
        let has_room =
            self.held.len() < MAX_HELD && shelf.ledger.held.get() < MAX_BYTES_FOR_PREFETCH;
        if is_free && has_room && slack(mode, link, (window, MARGIN), demands) <= Micros::ZERO {
            self.hold(next);
        }
    }

    fn find(&self, start: u64) -> Option<usize> {
        self.held.iter().position(|held| held.piece.start == start)
    }

    fn hold(&mut self, start: u64) -> &mut Held {
        let held = match self.find(start) {
            Some(index) => self.held.remove(index),
            None => Held { piece: self.shelf.piece(start), played: 0, entered: None },
        };
        if self.held.len() == MAX_HELD {
            self.held.remove(0);
        }
        self.held.push_mut(held)
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        self.shelf.readers.update(|readers| readers - 1);
        if self.shelf.readers.get() == 0 {
            // Once the fetches that have just been aborted have let go of it.
            self.held.clear();
            let shelf = self.shelf.clone();
            spawn_local(async move { shelf.file.rest() });
        }
    }
}
