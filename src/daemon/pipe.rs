//! One TCP connection, written to without waiting.

use std::io::{self, IoSlice};
use std::net::Shutdown;
use std::rc::Rc;

use tokio::io::Interest;
use tokio::net::TcpStream;

use crate::link::Parts;

/// With this much queued for one side, the other side is not read.
const HIGH_WATER: usize = 128 << 10;
/// An emptied queue keeps no more than this, so that idle viewers cost little.
const IDLE_CAPACITY: usize = 4 << 10;
const MAX_PARTS: usize = 64;

/// How far the peer has got with closing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Peer {
    Open,
    /// It sends no more, but may still be reading.
    Done,
    Gone,
}

#[derive(Debug)]
pub(super) struct Pipe {
    /// `None` while there is no connection. What is written waits for the next.
    stream: Option<Rc<TcpStream>>,
    pub peer: Peer,
    queue: Vec<u8>,
    /// The kernel did not take all that it was last offered.
    blocked: bool,
    shut: bool,
}

impl Pipe {
    pub fn new(stream: Option<TcpStream>) -> Self {
        Self {
            stream: stream.map(Rc::new),
            peer: Peer::Open,
            queue: Vec::new(),
            blocked: false,
            shut: false,
        }
    }

    pub fn connect(&mut self, stream: TcpStream) {
        self.stream = Some(Rc::new(stream));
    }

    pub fn stream(&self) -> Option<&TcpStream> {
        self.stream.as_deref()
    }

    pub fn needs_connection(&self) -> bool {
        self.stream.is_none() && !self.queue.is_empty()
    }

    pub fn is_blocked(&self) -> bool {
        self.blocked
    }

    pub fn is_full(&self) -> bool {
        self.queue.len() >= HIGH_WATER
    }

    pub fn is_overfull(&self) -> bool {
        self.queue.len() >= 4 * HIGH_WATER
    }

    pub fn is_drained(&self) -> bool {
        self.queue.is_empty() || self.peer == Peer::Gone || self.stream.is_none()
    }

    /// Leaves it for [`Self::flush`], so that small pieces share a system call.
    pub fn push(&mut self, bytes: &[u8]) {
        if self.peer != Peer::Gone {
            self.queue.extend_from_slice(bytes);
        }
    }

    /// Gathers straight from `parts`, and copies only what the kernel does not take.
    pub fn write(&mut self, parts: &[Parts<'_>]) {
        // What is relayed comes frame by frame, and is better gathered by the next flush.
        if let [Parts { head: [], body }] = parts {
            return self.push(body);
        }
        self.flush();
        let mut slices = [IoSlice::new(&[]); 2 * MAX_PARTS];
        let pieces = || parts.iter().flat_map(|parts| [parts.head, parts.body]);
        let count = slices
            .iter_mut()
            .zip(pieces())
            .map(|(slot, piece)| *slot = IoSlice::new(piece))
            .count();
        let mut written = if self.queue.is_empty() { self.attempt(&slices[..count]) } else { 0 };
        for piece in pieces() {
            let skipped = written.min(piece.len());
            written -= skipped;
            self.push(&piece[skipped..]);
        }
        self.blocked = !self.is_drained();
    }

    pub fn flush(&mut self) {
        if !self.queue.is_empty() {
            let mut queue = std::mem::take(&mut self.queue);
            let written = self.attempt(&[IoSlice::new(&queue)]);
            queue.drain(..if self.peer == Peer::Gone { queue.len() } else { written });
            if queue.is_empty() {
                queue.shrink_to(IDLE_CAPACITY);
            }
            self.queue = queue;
        }
        self.blocked = !self.is_drained();
    }

    /// Tells the peer that no more will come, once all has been sent.
    pub fn shut_when_drained(&mut self) {
        if let (Some(stream), true, false) = (&self.stream, self.queue.is_empty(), self.shut) {
            self.shut = true;
            let _ = socket2::SockRef::from(&**stream).shutdown(Shutdown::Write);
        }
    }

    /// `None` if there is nothing to read now, or ever again.
    pub fn read<'a>(&mut self, buffer: &'a mut [u8]) -> Option<&'a [u8]> {
        match self.stream.as_ref().filter(|_| self.peer == Peer::Open)?.try_read(buffer) {
            Ok(0) => self.peer = Peer::Done,
            Ok(len) => return Some(&buffer[..len]),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
            Err(_) => self.peer = Peer::Gone,
        }
        None
    }

    /// Resolves when there is something to do. It borrows nothing, so the pipe stays usable.
    pub fn ready(&self, read: bool) -> impl Future<Output = ()> + use<> {
        let wanted = [
            (read && self.peer == Peer::Open, Interest::READABLE),
            (self.blocked, Interest::WRITABLE),
        ];
        let interest = wanted
            .into_iter()
            .filter_map(|(wanted, interest)| wanted.then_some(interest))
            .reduce(Interest::add);
        let awaited = self.stream.clone().zip(interest);
        async move {
            match awaited {
                Some((stream, interest)) => _ = stream.ready(interest).await,
                None => std::future::pending().await,
            }
        }
    }

    fn attempt(&mut self, slices: &[IoSlice<'_>]) -> usize {
        match self.stream.as_ref().map(|stream| stream.try_write_vectored(slices)) {
            Some(Ok(written)) => return written,
            Some(Err(error)) if error.kind() != io::ErrorKind::WouldBlock => self.peer = Peer::Gone,
            _ => {}
        }
        0
    }
}
