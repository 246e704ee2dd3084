//! Sending datagrams in another host's name, many to a system call.

use std::io::{self, IoSlice};
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;

use nix::errno::Errno;
use nix::sys::socket::{
    ControlMessage, MsgFlags, SockaddrStorage, getsockopt, sendmsg, setsockopt, sockopt,
};
use nix::{getsockopt_impl, libc, setsockopt_impl, sockopt_impl};
use socket2::{Socket, Type};

use super::routes::Egress;
use super::{Mark, sockets};
use crate::link::Parts;
use crate::wire::ip::Flow;

/// These are the kernel's limits on one `UDP_SEGMENT` send.
const MAX_SEGMENTS: usize = 64;
const MAX_BYTES: usize = 65_000;
/// The send buffer is large enough for a key frame to wait in it for a slow link.
const BUFFER_BYTES: usize = 1 << 20;
/// This is from `linux/udp.h`.
const UDP_NO_CHECK6_TX: libc::c_int = 101;
/// With its IPv6 and UDP headers, this fills an Ethernet frame.
const FULL_PAYLOAD: usize = 1452;

sockopt_impl!(
    /// Has the flow label taken from the destination address.
    SendFlowInfo,
    SetOnly,
    libc::IPPROTO_IPV6,
    libc::IPV6_FLOWINFO_SEND,
    bool
);
sockopt_impl!(
    /// Says when IPv4 packets carry "don't fragment".
    MtuDiscovery,
    SetOnly,
    libc::IPPROTO_IP,
    libc::IP_MTU_DISCOVER,
    libc::c_int
);
sockopt_impl!(
    /// Gives the MTU of a connected IPv6 socket's path.
    Ipv6Mtu,
    GetOnly,
    libc::IPPROTO_IPV6,
    libc::IPV6_MTU,
    u32
);
sockopt_impl!(
    /// Leaves the UDP checksum of IPv6 datagrams zero.
    NoChecksum,
    SetOnly,
    libc::IPPROTO_UDP,
    UDP_NO_CHECK6_TX,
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
    /// The firewall or the routing table has refused a datagram.
    is_blocked: bool,
    unsent_bytes: u64,
}

impl Sender {
    /// Opens a sender from an origin's address to a viewer.
    pub fn as_origin(flow: Flow) -> io::Result<Self> {
        let socket = sockets::transparent(flow.from, Type::DGRAM, Mark::Cached.within(0))?;
        Self::in_other_name(socket, flow.to)
    }

    /// Opens a sender from a viewer's address to an origin.
    pub fn as_viewer(flow: Flow, egress: Egress) -> io::Result<Self> {
        Self::in_other_name(sockets::as_viewer(flow.from, Type::DGRAM, egress)?, flow.to)
    }

    fn in_other_name(socket: Socket, to: SocketAddr) -> io::Result<Self> {
        // A router's "fragmentation needed" would go to the address's owner, and not to us.
        if to.is_ipv4() {
            setsockopt(&socket, MtuDiscovery, &libc::IP_PMTUDISC_DONT)?;
        }
        Self::new(socket, to)
    }

    /// Makes a sender from a socket, which must not block.
    pub fn new(socket: Socket, to: SocketAddr) -> io::Result<Self> {
        setsockopt(&socket, sockopt::SndBufForce, &BUFFER_BYTES)
            .or_else(|_| setsockopt(&socket, sockopt::SndBuf, &BUFFER_BYTES))?;
        Ok(Self {
            socket,
            to: to.into(),
            refused_from: usize::MAX,
            is_blocked: false,
            unsent_bytes: 0,
        })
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

    /// Sends an IPv6 packet of full size, so that a router which cannot forward it says so. Its
    /// checksum is zero, so the receiver's kernel discards it without a word (RFC 8200 §8.1).
    pub fn probe_mtu(mut self) -> io::Result<()> {
        setsockopt(&self.socket, NoChecksum, &true)?;
        self.send(&[Parts::whole(&[0; FULL_PAYLOAD])]);
        Ok(())
    }

    /// Sends an empty datagram to `to`. Returns false if the firewall or the routing table refuses.
    pub fn probe(&self, to: SocketAddr) -> bool {
        let errno = self.socket.send_to(&[], &to.into()).err().and_then(|it| it.raw_os_error());
        !errno.is_some_and(|errno| is_refusal(Errno::from_raw(errno)))
    }

    /// Says whether the firewall or the routing table has refused a datagram.
    pub fn is_blocked(&self) -> bool {
        self.is_blocked
    }

    /// Returns how many of the bytes that were taken since the last call have not left the box.
    pub fn take_unsent_bytes(&mut self) -> u64 {
        std::mem::take(&mut self.unsent_bytes)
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
                Ok(_) => sent += count,
                Err(errno) => {
                    self.is_blocked |= is_refusal(errno);
                    self.unsent_bytes +=
                        rest[..count].iter().map(Parts::size).sum::<usize>() as u64;
                    sent += count;
                }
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

/// Returns the size beyond which the kernel fragments what we send on an IPv6 flow to a viewer.
pub fn path_mtu(mut media: Flow) -> io::Result<u32> {
    // A socket that was connected from the origin's own port would take the viewer's packets.
    media.from.set_port(0);
    let socket = sockets::transparent(media.from, Type::DGRAM, Mark::Cached.within(0))?;
    socket.connect(&media.to.into())?;
    Ok(getsockopt(&socket, Ipv6Mtu)?)
}

/// A rule that drops a packet gives `EPERM`. The others are for no route, and for a route of the
/// types `unreachable`, `prohibit` and `blackhole`.
fn is_refusal(errno: Errno) -> bool {
    use Errno::{EACCES, EHOSTUNREACH, EINVAL, ENETUNREACH, EPERM};
    matches!(errno, EPERM | ENETUNREACH | EHOSTUNREACH | EACCES | EINVAL)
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
