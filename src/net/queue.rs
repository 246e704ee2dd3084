//! Receives packets from NFQUEUE under tokio, and gives the kernel a verdict on each.

use std::cell::{Cell, RefCell};
use std::io;
use std::ops::RangeInclusive;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};

pub use nfq::{Message, Verdict};
use nix::errno::Errno;
use nix::fcntl::{FcntlArg, FdFlag, fcntl};
use nix::libc;
use nix::sys::socket::{NetlinkAddr, getsockname, setsockopt, sockopt};
use nix::sys::sysinfo::sysinfo;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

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
/// One of these queues is bound for a moment when a socket is taken over.
const SPARE: RangeInclusive<u16> = 65_000..=65_015;

/// One netlink socket, bound to some of the queues above.
pub struct Queue {
    queue: RefCell<nfq::Queue>,
    ready: AsyncFd<OwnedFd>,
    /// The buffer is to go back to its usual size when all that waits in it has been read.
    narrows_when_empty: Cell<bool>,
}

impl Queue {
    /// Binds to the queues. Call this before the rules are in place, because `nfq` drops what
    /// arrives while it is configuring.
    pub fn open(numbers: &[u16], copy_range: u16) -> io::Result<Self> {
        let (mut queue, own) = open_socket()?;
        for &number in numbers {
            queue.bind(number)?;
            queue.set_copy_range(number, copy_range)?;
            queue.set_queue_max_len(number, MAX_PACKETS)?;
            queue.set_fail_open(number, number != HOLD)?;
        }
        let queue = Self::new(queue, own)?;
        queue.set_buffer(BUFFER_BYTES)?;
        Ok(queue)
    }

    /// Takes over the socket of the program that ran before, with the packets that wait in it.
    #[allow(unsafe_code)]
    pub fn adopt(socket: OwnedFd, copy_range: u16) -> io::Result<Self> {
        // `nfq` can only open a socket of its own, and sizes its buffer as it configures a queue. So
        // it does that with a spare queue, and the socket is then exchanged under it.
        let (mut queue, own) = open_socket()?;
        let spare = SPARE.into_iter().find(|&number| queue.bind(number).is_ok());
        queue.set_copy_range(spare.ok_or(io::ErrorKind::AddrInUse)?, copy_range)?;
        // SAFETY: both are open, and `own` stays so with the same owner, which is `queue`.
        Errno::result(unsafe { libc::dup3(socket.as_raw_fd(), own, libc::O_CLOEXEC) })?;
        Self::new(queue, own)
    }

    /// `own` is the descriptor that `queue` owns.
    #[allow(unsafe_code)]
    fn new(mut queue: nfq::Queue, own: RawFd) -> io::Result<Self> {
        queue.set_nonblocking(true);
        // SAFETY: `queue` keeps the descriptor open until after this function.
        let socket = unsafe { BorrowedFd::borrow_raw(own) };
        // Otherwise the iptables that we run would inherit the queue.
        fcntl(socket, FcntlArg::F_SETFD(FdFlag::FD_CLOEXEC))?;
        Ok(Self {
            ready: watch(socket.try_clone_to_owned()?)?,
            queue: RefCell::new(queue),
            narrows_when_empty: Cell::new(false),
        })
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

    pub async fn next(&self) -> io::Result<Message> {
        self.ready.async_io(Interest::READABLE, |_| self.queue.borrow_mut().recv()).await
    }

    pub fn try_next(&self) -> Option<Message> {
        let received = self.ready.try_io(Interest::READABLE, |_| self.queue.borrow_mut().recv());
        let is_empty = received.as_ref().is_err_and(|it| it.kind() == io::ErrorKind::WouldBlock);
        if is_empty && self.narrows_when_empty.take() {
            let _ = self.set_buffer(BUFFER_BYTES);
        }
        received.ok()
    }

    /// Gives the verdict on a packet. Every message must end here, or its packet stays queued.
    pub fn decide(&self, mut message: Message, verdict: Verdict) {
        message.set_verdict(verdict);
        // The kernel has already dropped a packet whose verdict it refuses.
        let _ = self.queue.borrow_mut().verdict(message);
    }
}

impl AsFd for Queue {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.ready.as_fd()
    }
}

/// Opens a socket and finds its descriptor, which `nfq` 0.2.5 keeps private.
fn open_socket() -> io::Result<(nfq::Queue, RawFd)> {
    let before = netlink_descriptors()?;
    let queue = nfq::Queue::open()?;
    let mut new = netlink_descriptors()?.into_iter().filter(|fd| !before.contains(fd));
    match (new.next(), new.next()) {
        (Some(own), None) => Ok((queue, own)),
        _ => Err(io::Error::other("cannot tell which descriptor is the queue's")),
    }
}

/// Has tokio say when there is something to read.
#[allow(unsafe_code)]
pub(super) fn watch(socket: OwnedFd) -> io::Result<AsyncFd<OwnedFd>> {
    // SAFETY: an `OwnedFd` is open and unchanged for as long as the `AsyncFd` owns it.
    Ok(unsafe { AsyncFd::register_with_interest(socket, Interest::READABLE) }?)
}

fn netlink_descriptors() -> io::Result<Vec<i32>> {
    let open = std::fs::read_dir("/proc/self/fd")?
        .flatten()
        .filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    Ok(open.filter(|&fd| getsockname::<NetlinkAddr>(fd).is_ok()).collect())
}
