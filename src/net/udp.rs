//! Sending datagrams in another host's name, many to a system call.

use std::io::{self, IoSlice};
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;

use nix::errno::Errno;
use nix::sys::socket::{ControlMessage, MsgFlags, SockaddrStorage, sendmsg, setsockopt, sockopt};
use nix::{libc, setsockopt_impl, sockopt_impl};
use socket2::{Socket, Type};

use super::{Mark, sockets};
use crate::link::Parts;
use crate::wire::ip::Flow;

/// These are the kernel's limits on one `UDP_SEGMENT` send.
const MAX_SEGMENTS: usize = 64;
const MAX_BYTES: usize = 65_000;
/// The send buffer is large enough for a key frame to wait in it for a slow link.
const BUFFER_BYTES: usize = 1 << 20;

sockopt_impl!(
    /// Has the flow label taken from the destination address.
    SendFlowInfo,
    SetOnly,
    libc::IPPROTO_IPV6,
    libc::IPV6_FLOWINFO_SEND,
    bool
);

/// Sends on one flow.
#[derive(Debug)]
pub struct Sender {
    /// The socket is not connected, because the kernel would then take the viewer's packets to the
    /// origin for this socket's own, and stop forwarding them.
    socket: Socket,
    to: SockaddrStorage,
    /// Datagrams this long or longer go one by one, because the device refused to split a batch.
    refused_from: usize,
}

impl Sender {
    pub fn open(flow: Flow, mark: Mark) -> io::Result<Self> {
        Self::new(sockets::transparent(flow.from, Type::DGRAM, mark.within(0))?, flow.to)
    }

    /// Makes a sender from a socket, which must not block.
    pub fn new(socket: Socket, to: SocketAddr) -> io::Result<Self> {
        setsockopt(&socket, sockopt::SndBufForce, &BUFFER_BYTES)
            .or_else(|_| setsockopt(&socket, sockopt::SndBuf, &BUFFER_BYTES))?;
        Ok(Self { socket, to: to.into(), refused_from: usize::MAX })
    }

    /// Sets the flow label of an IPv6 flow. If the kernel refuses it, it makes up one of its own.
    pub fn set_label(&mut self, flow: Flow, label: u32) {
        if let SocketAddr::V6(mut to) = flow.to
            && setsockopt(&self.socket, SendFlowInfo, &true).is_ok()
        {
            to.set_flowinfo(label.to_be());
            self.to = to.into();
        }
    }

    /// Says whether some datagrams go one by one, because a batch was refused.
    pub fn has_fallen_back(&self) -> bool {
        self.refused_from != usize::MAX
    }

    /// Sends datagrams until the buffer is full, and returns how many were taken. Those that cannot
    /// be delivered count as taken, as they would on a wire.
    pub fn send(&mut self, datagrams: &[Parts<'_>]) -> usize {
        let mut sent = 0;
        while let rest @ [first, ..] = &datagrams[sent..] {
            let count = if first.size() < self.refused_from { batch_len(rest) } else { 1 };
            match self.send_batch(&rest[..count]) {
                Err(Errno::EAGAIN) => break,
                // The device is a tunnel, or has no checksum offload under an older kernel.
                Err(Errno::EIO) if count > 1 => self.refused_from = 0,
                // The datagrams are over the MTU, and a batch is never fragmented.
                Err(Errno::EINVAL | Errno::EMSGSIZE) if count > 1 => {
                    self.refused_from = first.size()
                }
                Ok(_) | Err(_) => sent += count,
            }
        }
        sent
    }

    fn send_batch(&self, batch: &[Parts<'_>]) -> nix::Result<usize> {
        let mut slices = [IoSlice::new(&[]); 2 * MAX_SEGMENTS];
        for (pair, parts) in slices.chunks_exact_mut(2).zip(batch) {
            pair.copy_from_slice(&[IoSlice::new(parts.head), IoSlice::new(parts.body)]);
        }
        let size = batch[0].size() as u16;
        let split = [ControlMessage::UdpGsoSegments(&size)];
        let control = if batch.len() > 1 { &split[..] } else { &[] };
        sendmsg(
            self.socket.as_raw_fd(),
            &slices[..2 * batch.len()],
            control,
            MsgFlags::empty(),
            Some(&self.to),
        )
    }
}

/// Opens non-blocking sockets on the box's own `address`, at an even port and the next one, as
/// RFC 3550 §11 asks.
pub fn open_pair(mut address: SocketAddr) -> io::Result<[UdpSocket; 2]> {
    const ATTEMPTS: usize = 64;
    let mut open = |port| -> io::Result<UdpSocket> {
        address.set_port(port);
        let socket = UdpSocket::bind(address)?;
        socket.set_nonblocking(true)?;
        Ok(socket)
    };
    for _ in 0..ATTEMPTS {
        let first = open(0)?;
        let port = first.local_addr()?.port();
        if let Ok(second) = open(port ^ 1) {
            return Ok(if port.is_multiple_of(2) { [first, second] } else { [second, first] });
        }
    }
    Err(io::ErrorKind::AddrInUse.into())
}

/// Returns how many of the datagrams the kernel can cut from one buffer. They must all be of one
/// size, except that the last may be shorter.
fn batch_len(datagrams: &[Parts<'_>]) -> usize {
    let size = datagrams[0].size();
    let most = MAX_BYTES.checked_div(size).unwrap_or(1).clamp(1, MAX_SEGMENTS);
    let equal = datagrams.iter().take(most).take_while(|parts| parts.size() == size).count();
    let shorter = datagrams.get(equal).is_some_and(|last| (1..size).contains(&last.size()));
    most.min(equal + usize::from(shorter))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_batch_ends_with_a_shorter_datagram_or_at_a_limit() {
        let bytes = [0; 40_000];
        let len = |sizes: &[usize]| {
            batch_len(&sizes.iter().map(|&size| Parts::whole(&bytes[..size])).collect::<Vec<_>>())
        };
        assert_eq!(len(&[1400, 1400, 200, 200]), 3);
        assert_eq!(len(&[200, 1400]), 1);
        assert_eq!(len(&[1400, 0]), 1);
        assert_eq!(len(&[0, 0]), 1);
        assert_eq!(len(&[40_000, 100]), 1);
        assert_eq!(len(&[1400; 100]), 46);
        assert_eq!(len(&[100; 100]), 64);
    }
}
