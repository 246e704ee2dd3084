//! One TCP connection with a send queue, so that writing to it never waits.

use std::io::{self, IoSlice};
use std::net::Shutdown;
use std::rc::Rc;

use serde::{Deserialize, Serialize};
use tokio::io::Interest;
use tokio::net::TcpStream;

use crate::link::Parts;
use crate::net::descriptors::{Inherited, Passed, Passing};

/// With this much queued for one side, the other side is not read.
const HIGH_WATER: usize = 128 << 10;
/// An emptied queue keeps no more than this, so that idle viewers cost little.
const IDLE_CAPACITY: usize = 4 << 10;
/// The most packets that one system call gathers. Any more are copied to the queue.
const MAX_PARTS: usize = 64;

/// How far the peer has got with closing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Peer {
    Open,
    /// The peer sends no more, but may still be reading.
    Done,
    /// The connection has been reset, or could not be made.
    Gone,
}

/// How far we have got with closing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum Output {
    Open,
    /// The FIN goes out once the queue is empty.
    Finishing,
    Shut,
}

#[derive(Debug)]
pub struct Pipe {
    /// While there is no connection, what is written waits for the next one.
    stream: Option<Rc<TcpStream>>,
    pub peer: Peer,
    output: Output,
    queue: Vec<u8>,
    /// The kernel did not take all that it was last offered.
    blocked: bool,
}

#[derive(Serialize, Deserialize)]
pub struct SavedPipe {
    stream: Option<Passed>,
    peer: Peer,
    output: Output,
    #[serde(with = "serde_bytes")]
    queue: Vec<u8>,
}

impl Pipe {
    pub fn new(stream: Option<TcpStream>) -> Self {
        Self {
            stream: stream.map(Rc::new),
            peer: Peer::Open,
            output: Output::Open,
            queue: Vec::new(),
            blocked: false,
        }
    }

    pub fn save(&self, passing: &mut Passing) -> SavedPipe {
        let stream = self.stream().map(|stream| passing.add(stream));
        SavedPipe { stream, peer: self.peer, output: self.output, queue: self.queue.clone() }
    }

    /// A connection that cannot be taken over counts as reset.
    pub fn resume(saved: SavedPipe, inherited: &mut Inherited) -> Self {
        let SavedPipe { stream, peer, output, queue } = saved;
        match stream.map(|passed| inherited.take_stream(passed)).transpose() {
            Ok(stream) => Self { peer, output, queue, ..Self::new(stream) },
            Err(_) => Self { peer: Peer::Gone, ..Self::new(None) },
        }
    }

    /// Resolves once tokio knows that the connection can be written to. Until then it refuses a
    /// write, as if the peer were behind.
    pub fn writable(&self) -> impl Future<Output = ()> + use<> {
        let stream = self.stream.clone();
        async move {
            if let Some(stream) = stream {
                let _ = stream.writable().await;
            }
        }
    }

    pub fn connect(&mut self, stream: TcpStream) {
        self.stream = Some(Rc::new(stream));
    }

    pub fn stream(&self) -> Option<&TcpStream> {
        self.stream.as_deref()
    }

    /// Whether bytes are waiting for a connection that has yet to be made.
    pub fn needs_connection(&self) -> bool {
        self.stream.is_none() && !self.queue.is_empty()
    }

    /// Whether the kernel has refused some of what is queued.
    pub fn is_blocked(&self) -> bool {
        self.blocked
    }

    /// Whether whatever feeds this pipe should be held back.
    pub fn is_full(&self) -> bool {
        self.queue.len() >= HIGH_WATER
    }

    /// Whether so much is queued that nothing may add to it.
    pub fn is_overfull(&self) -> bool {
        self.queue.len() >= 4 * HIGH_WATER
    }

    /// Whether nothing is left that could be sent.
    pub fn is_drained(&self) -> bool {
        self.queue.is_empty() || self.peer == Peer::Gone || self.stream.is_none()
    }

    /// Queues bytes for [`Self::flush`], so that small pieces share a system call.
    pub fn push(&mut self, bytes: &[u8]) {
        if self.peer != Peer::Gone {
            self.queue.extend_from_slice(bytes);
        }
    }

    /// Sends straight from `parts`, and copies only what the kernel does not take.
    pub fn write(&mut self, parts: &[Parts<'_>]) {
        // What is relayed comes frame by frame, and is better gathered by the next flush.
        if let [Parts { head: [], body }] = parts {
            return self.push(body);
        }
        self.flush();
        let pieces = || parts.iter().flat_map(|parts| [parts.head, parts.body]);
        let mut slices = [IoSlice::new(&[]); 2 * MAX_PARTS];
        for (slice, piece) in slices.iter_mut().zip(pieces()) {
            *slice = IoSlice::new(piece);
        }
        let slices = &slices[..2 * parts.len().min(MAX_PARTS)];
        let mut written = if self.queue.is_empty() { self.try_write(slices) } else { 0 };
        for piece in pieces() {
            let skipped = written.min(piece.len());
            written -= skipped;
            self.push(&piece[skipped..]);
        }
        self.blocked = !self.is_drained();
    }

    /// Sends as much of the queue as the kernel takes.
    pub fn flush(&mut self) {
        if !self.queue.is_empty() {
            let mut queue = std::mem::take(&mut self.queue);
            let written = self.try_write(&[IoSlice::new(&queue)]);
            queue.drain(..if self.peer == Peer::Gone { queue.len() } else { written });
            if queue.is_empty() {
                queue.shrink_to(IDLE_CAPACITY);
            }
            self.queue = queue;
        }
        self.blocked = !self.is_drained();
        if self.output == Output::Finishing
            && self.queue.is_empty()
            && let Some(stream) = &self.stream
        {
            self.output = Output::Shut;
            let _ = socket2::SockRef::from(&**stream).shutdown(Shutdown::Write);
        }
    }

    /// Has the flush that empties the queue also tell the peer that no more will come.
    pub fn finish(&mut self) {
        if self.output == Output::Open {
            self.output = Output::Finishing;
        }
    }

    /// Returns `None` if there is nothing to read, either for the moment or ever again.
    pub fn read<'a>(&mut self, buffer: &'a mut [u8]) -> Option<&'a [u8]> {
        if self.peer != Peer::Open {
            return None;
        }
        match self.stream.as_ref()?.try_read(buffer) {
            Ok(0) => self.peer = Peer::Done,
            Ok(len) => return Some(&buffer[..len]),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
            Err(_) => self.peer = Peer::Gone,
        }
        None
    }

    /// Resolves when a blocked queue can be flushed or, with `read`, when there is input. The future
    /// borrows nothing, so the pipe stays usable.
    pub fn ready(&self, read: bool) -> impl Future<Output = ()> + use<> {
        let interest = match (read && self.peer == Peer::Open, self.blocked) {
            (true, true) => Some(Interest::READABLE | Interest::WRITABLE),
            (true, false) => Some(Interest::READABLE),
            (false, true) => Some(Interest::WRITABLE),
            (false, false) => None,
        };
        let awaited = self.stream.clone().zip(interest);
        async move {
            let Some((stream, interest)) = awaited else { return std::future::pending().await };
            // An error shows again in the read or write that follows.
            let _ = stream.ready(interest).await;
        }
    }

    /// Returns how many bytes the kernel took.
    fn try_write(&mut self, slices: &[IoSlice<'_>]) -> usize {
        let Some(stream) = &self.stream else { return 0 };
        match stream.try_write_vectored(slices) {
            Ok(written) => written,
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => 0,
            Err(_) => {
                self.peer = Peer::Gone;
                0
            }
        }
    }
}
