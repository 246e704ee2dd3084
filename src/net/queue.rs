//! Receives packets from NFQUEUE under tokio, and gives the kernel a verdict on each.

use std::cell::RefCell;
use std::io;
use std::os::fd::{BorrowedFd, OwnedFd};

pub use nfq::{Message, Verdict};
use nix::fcntl::{FcntlArg, FdFlag, fcntl};
use nix::sys::socket::{NetlinkAddr, getsockname, setsockopt, sockopt};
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
const MAX_PACKETS: u32 = 8192;

/// One netlink socket, bound to some of the queues above.
pub struct Queue {
    queue: RefCell<nfq::Queue>,
    ready: AsyncFd<OwnedFd>,
}

impl Queue {
    /// Binds to the queues. Call this before the rules are in place, because `nfq` drops what
    /// arrives while it is configuring.
    pub fn open(numbers: &[u16], copy_range: u16) -> io::Result<Self> {
        let before = netlink_descriptors()?;
        let mut queue = nfq::Queue::open()?;
        let socket = descriptor_of(&queue, &before)?;
        setsockopt(&socket, sockopt::RcvBufForce, &BUFFER_BYTES)
            .or_else(|_| setsockopt(&socket, sockopt::RcvBuf, &BUFFER_BYTES))?;
        for &number in numbers {
            queue.bind(number)?;
            queue.set_copy_range(number, copy_range)?;
            queue.set_queue_max_len(number, MAX_PACKETS)?;
            queue.set_fail_open(number, number != HOLD)?;
        }
        queue.set_nonblocking(true);
        Ok(Self { queue: RefCell::new(queue), ready: watch(socket)? })
    }

    pub async fn next(&self) -> io::Result<Message> {
        self.ready.async_io(Interest::READABLE, |_| self.queue.borrow_mut().recv()).await
    }

    pub fn try_next(&self) -> Option<Message> {
        self.ready.try_io(Interest::READABLE, |_| self.queue.borrow_mut().recv()).ok()
    }

    /// Gives the verdict on a packet. Every message must end here, or its packet stays queued.
    pub fn decide(&self, mut message: Message, verdict: Verdict) {
        message.set_verdict(verdict);
        // The kernel has already dropped a packet whose verdict it refuses.
        let _ = self.queue.borrow_mut().verdict(message);
    }
}

/// Finds the netlink socket that has just appeared, since `nfq` 0.2.5 keeps its descriptor private.
#[allow(unsafe_code)]
fn descriptor_of(_queue: &nfq::Queue, before: &[i32]) -> io::Result<OwnedFd> {
    let mut new = netlink_descriptors()?.into_iter().filter(|fd| !before.contains(fd));
    let (Some(fd), None) = (new.next(), new.next()) else {
        return Err(io::Error::other("cannot tell which descriptor is the queue's"));
    };
    // SAFETY: the only netlink socket that is new is the one that `_queue` owns, and `_queue` is
    // borrowed, so that it stays open, for as long as `fd` is used here.
    let fd = unsafe { BorrowedFd::borrow_raw(fd) };
    // Otherwise the iptables that we run would inherit the queue.
    fcntl(fd, FcntlArg::F_SETFD(FdFlag::FD_CLOEXEC))?;
    fd.try_clone_to_owned()
}

#[allow(unsafe_code)]
fn watch(socket: OwnedFd) -> io::Result<AsyncFd<OwnedFd>> {
    // SAFETY: an `OwnedFd` is open and unchanged for as long as the `AsyncFd` owns it.
    Ok(unsafe { AsyncFd::register_with_interest(socket, Interest::READABLE) }?)
}

fn netlink_descriptors() -> io::Result<Vec<i32>> {
    let open = std::fs::read_dir("/proc/self/fd")?
        .flatten()
        .filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    Ok(open.filter(|&fd| getsockname::<NetlinkAddr>(fd).is_ok()).collect())
}
