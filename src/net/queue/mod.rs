//! Receives packets from NFQUEUE under tokio, and gives the kernel a verdict on each.
//!
//! One system call reads many packets, and one carries many verdicts.

mod message;
mod reader;

use std::cell::{Cell, RefCell};
use std::io::{self, IoSliceMut};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use memmap2::MmapMut;
use nix::errno::Errno;
use nix::sys::socket::{
    AddressFamily, MsgFlags, MultiHeaders, SockFlag, SockProtocol, SockType, recv, recvmmsg, send,
    setsockopt, socket, sockopt,
};
use nix::sys::sysinfo::sysinfo;
use nix::{libc, setsockopt_impl, sockopt_impl};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use self::message::Binding;
pub use self::message::{Message, Verdict};
pub use self::reader::Reader;
use super::netlink;

/// The queue for viewers' SYNs.
pub const GATE: u16 = 9550;
/// The queue for media that the viewer gets untouched. If we fall behind, it passes unseen.
pub const TAP: u16 = 9551;
/// The queue for media that must not reach the viewer as it is. If we fall behind, it is dropped.
pub const HOLD: u16 = 9552;

/// This is enough for the key frames of dozens of streams at once.
const BUFFER_BYTES: usize = 8 << 20;
/// During a restart in place, a buffer is given one part in this many of the machine's memory. The
/// kernel allows twice as much, for its own overhead.
const RESTART_SHARE: u64 = 16;
/// This is enough for more than a second at 500 Mbit/s.
const MAX_RESTART_BUFFER_BYTES: usize = 128 << 20;
/// It is the buffer that limits a queue, and not this number.
const MAX_PACKETS: u32 = 1 << 20;
/// The most packets that are read at once, before timers and connections get their turn.
const MAX_BURST: usize = 64;
/// This holds the longest packet, and all that the kernel says about it.
const MESSAGE_BYTES: usize = 68 << 10;

sockopt_impl!(
    /// Keeps the kernel from reporting a full buffer as an error of the next read.
    NoOverrunErrors,
    SetOnly,
    libc::SOL_NETLINK,
    libc::NETLINK_NO_ENOBUFS,
    bool
);

/// One netlink socket, bound to some of the queues above.
pub struct Queue {
    socket: OwnedFd,
    /// There is room here for a burst of the longest packets. Only what they fill takes memory.
    buffer: RefCell<MmapMut>,
    headers: RefCell<MultiHeaders<()>>,
    /// The kernel's buffer is to go back to its usual size when all that waits in it has been read.
    narrows_when_empty: Cell<bool>,
}

/// What one system call has read.
struct Read {
    messages: Vec<Message>,
    /// No more were waiting.
    was_last: bool,
}

impl Queue {
    /// Binds to the queues, which then copy the first `copy_range` bytes of each packet.
    pub fn open(numbers: &[u16], copy_range: u16) -> io::Result<Self> {
        let protocol = SockProtocol::NetlinkNetFilter;
        let socket =
            socket(AddressFamily::Netlink, SockType::Raw, SockFlag::SOCK_CLOEXEC, protocol)?;
        setsockopt(&socket, NoOverrunErrors, &true)?;
        let own = Self::adopt(socket)?;
        own.set_buffer(BUFFER_BYTES)?;
        for &queue in numbers {
            let fails_open = queue != HOLD;
            own.bind(&Binding { queue, copy_range, max_packets: MAX_PACKETS, fails_open })?;
        }
        Ok(own)
    }

    /// Takes over the socket of the program that ran before, with the packets that wait in it.
    pub fn adopt(socket: OwnedFd) -> io::Result<Self> {
        let buffer = MmapMut::map_anon(MAX_BURST * MESSAGE_BYTES)?;
        // A huge page would make most of it resident. Kernels without them refuse.
        let _ = buffer.advise(memmap2::Advice::NoHugePage);
        Ok(Self {
            socket,
            buffer: RefCell::new(buffer),
            headers: RefCell::new(MultiHeaders::preallocate(MAX_BURST, None)),
            narrows_when_empty: Cell::new(false),
        })
    }

    fn bind(&self, binding: &Binding) -> io::Result<()> {
        send(self.socket.as_raw_fd(), &binding.request(), MsgFlags::empty())?;
        let buffer = &mut self.buffer.borrow_mut()[..];
        loop {
            let len = recv(self.socket.as_raw_fd(), buffer, MsgFlags::MSG_DONTWAIT)?;
            match Message::parse(&buffer[..len]) {
                // The rules of a daemon that was killed are still there, and have queued a packet.
                Some(message) => self.decide(message, Verdict::Accept),
                None => return netlink::check_status(&buffer[..len]),
            }
        }
    }

    /// Makes room for all that arrives during a restart in place.
    pub fn widen(&self) {
        let share = sysinfo().map_or(0, |machine| machine.ram_total() / RESTART_SHARE);
        let bytes = share.clamp(BUFFER_BYTES as u64, MAX_RESTART_BUFFER_BYTES as u64);
        self.narrows_when_empty.set(false);
        // If this fails, the buffer stays as it is.
        let _ = self.set_buffer(bytes as usize);
    }

    /// Takes that room away again, once the backlog has been read. Any sooner, and new packets would
    /// find the queue full and overtake it.
    pub fn narrow(&self) {
        self.narrows_when_empty.set(true);
    }

    fn set_buffer(&self, bytes: usize) -> nix::Result<()> {
        setsockopt(self, sockopt::RcvBufForce, &bytes)
            .or_else(|_| setsockopt(self, sockopt::RcvBuf, &bytes))
    }

    /// Takes up to `COUNT` of the packets that are waiting.
    fn read<const COUNT: usize>(&self) -> io::Result<Read> {
        let mut buffer = self.buffer.borrow_mut();
        let mut chunks = buffer.chunks_mut(MESSAGE_BYTES);
        let mut slices: [_; COUNT] =
            std::array::from_fn(|_| [IoSliceMut::new(chunks.next().unwrap_or_default())]);
        let headers = &mut self.headers.borrow_mut();
        let socket = self.socket.as_raw_fd();
        let mut count = 0;
        let mut messages = Vec::new();
        match recvmmsg(socket, headers, &mut slices, MsgFlags::MSG_DONTWAIT, None) {
            Ok(received) => {
                for datagram in received {
                    count += 1;
                    messages.extend(datagram.iovs().next().and_then(Message::parse));
                }
            }
            Err(Errno::EAGAIN) => {}
            Err(errno) => return Err(errno.into()),
        }
        // A short read shows that the socket is empty, which saves the call that would say so.
        let was_last = count < COUNT;
        if was_last && self.narrows_when_empty.take() {
            let _ = self.set_buffer(BUFFER_BYTES);
        }
        Ok(Read { messages, was_last })
    }

    /// Gives the verdict on a packet. Every message needs exactly one, or its packet stays queued.
    pub fn decide(&self, message: Message, verdict: Verdict) {
        self.decide_all([&message], verdict);
    }

    /// Gives the same verdict on some packets of a burst. Those that are accepted leave in this order.
    pub fn decide_all<'a>(
        &self,
        messages: impl IntoIterator<Item = &'a Message>,
        verdict: Verdict,
    ) {
        let mut requests = Vec::new();
        for message in messages {
            message.write_verdict(verdict, &mut requests);
        }
        if !requests.is_empty() {
            // The kernel has already dropped a packet whose verdict it refuses.
            let _ = send(self.socket.as_raw_fd(), &requests, MsgFlags::empty());
        }
    }
}

impl AsFd for Queue {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

/// Has tokio say when there is something to read.
#[allow(unsafe_code)]
pub(super) fn watch(socket: OwnedFd) -> io::Result<AsyncFd<OwnedFd>> {
    // SAFETY: an `OwnedFd` is open and unchanged for as long as the `AsyncFd` owns it.
    Ok(unsafe { AsyncFd::register_with_interest(socket, Interest::READABLE) }?)
}
