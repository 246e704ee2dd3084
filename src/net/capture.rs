//! A socket that gets copies of the packets on the viewers' interfaces, and holds up none.

use std::io;
use std::num::NonZeroU16;
use std::os::fd::{AsRawFd, OwnedFd};

use nix::libc::{
    self, BPF_ABS, BPF_B, BPF_H, BPF_IMM, BPF_IND, BPF_JA, BPF_JEQ, BPF_JMP, BPF_LD, BPF_LDX,
    BPF_MSH, BPF_RET, BPF_W,
};
use nix::sys::socket::{LinkAddr, recvfrom};
use socket2::{Domain, SockFilter, SockRef, Socket, Type};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use super::{Protocol, queue};
use crate::config::Intercept;

/// This holds a segment that the kernel has merged from several.
pub const MAX_PACKET_BYTES: usize = 1 << 16;
/// Of a datagram, only the headers and a DSM-CC command's worth are copied.
const DATAGRAM_BYTES: u32 = 128;
const RECEIVE_BUFFER_BYTES: usize = 4 << 20;
/// A jump in a filter reaches no further than 255 instructions.
const MAX_INTERFACES: usize = 250;

#[derive(Debug)]
pub struct Capture(AsyncFd<OwnedFd>);

/// A packet that has been put in the caller's buffer.
#[derive(Clone, Copy, Debug)]
pub struct Received {
    pub len: usize,
    /// It was leaving the box.
    pub is_outgoing: bool,
}

impl Capture {
    pub fn open(intercept: &Intercept) -> io::Result<Self> {
        let all = i32::from((libc::ETH_P_ALL as u16).to_be());
        let socket = Socket::new(Domain::PACKET, Type::DGRAM.nonblocking(), Some(all.into()))?;
        socket.set_recv_buffer_size(RECEIVE_BUFFER_BYTES)?;
        let capture = Self(queue::watch(socket.into())?);
        capture.select(intercept)?;
        Ok(capture)
    }

    /// Chooses the packets anew, since interfaces come and go.
    pub fn select(&self, intercept: &Intercept) -> io::Result<()> {
        let mut indexes = Vec::new();
        for interface in &nix::net::if_::if_nameindex()? {
            let name = interface.name().to_string_lossy();
            if intercept.lan.iter().any(|lan| lan.matches(&name)) {
                indexes.push(interface.index());
            }
        }
        indexes.truncate(MAX_INTERFACES);
        SockRef::from(&self.0).attach_filter(&filter(&indexes, &intercept.rtsp_ports))
    }

    pub async fn receive(&self, buffer: &mut [u8]) -> io::Result<Received> {
        let read = |socket: &OwnedFd| Ok(recvfrom::<LinkAddr>(socket.as_raw_fd(), buffer)?);
        let (len, link) = self.0.async_io(Interest::READABLE, read).await?;
        let is_outgoing = link.is_some_and(|link| link.pkttype() == libc::PACKET_OUTGOING);
        Ok(Received { len, is_outgoing })
    }
}

/// Returns a classic BPF program that takes UDP, and TCP with one of `ports` at either end, on these
/// interfaces. Its offsets count from the IP header.
fn filter(interfaces: &[u32], ports: &[NonZeroU16]) -> Vec<SockFilter> {
    let step = |code: u32, value: u32| SockFilter::new(code as u16, 0, 0, value);
    let load = |fact: i32| step(BPF_LD | BPF_W | BPF_ABS, (libc::SKF_AD_OFF + fact) as u32);
    // The two numbers say how many instructions are skipped if the value is equal, and if it is not.
    let compare = |value: u32, if_equal: u8, if_not: u8| {
        SockFilter::new((BPF_JMP | BPF_JEQ) as u16, if_equal, if_not, value)
    };
    let take = |bytes: u32| step(BPF_RET, bytes);

    let mut program = vec![load(libc::SKF_AD_IFINDEX)];
    for (place, &index) in interfaces.iter().enumerate() {
        program.push(compare(index, (interfaces.len() - place) as u8, 0));
    }
    program.extend([
        take(0),
        // A tagged frame belongs to its VLAN's interface, which shows it again without the tag.
        load(libc::SKF_AD_VLAN_TAG_PRESENT),
        compare(0, 1, 0),
        take(0),
        // Each version of IP leaves its header's length in X, and its protocol in A.
        load(libc::SKF_AD_PROTOCOL),
        compare(libc::ETH_P_IP as u32, 0, 3),
        step(BPF_LDX | BPF_B | BPF_MSH, 0),
        step(BPF_LD | BPF_B | BPF_ABS, 9),
        step(BPF_JMP | BPF_JA, 4),
        compare(libc::ETH_P_IPV6 as u32, 1, 0),
        take(0),
        step(BPF_LDX | BPF_IMM, 40),
        step(BPF_LD | BPF_B | BPF_ABS, 6),
        compare(Protocol::Udp as u32, 0, 1),
        take(DATAGRAM_BYTES),
        compare(Protocol::Tcp as u32, 1, 0),
        take(0),
    ]);
    for offset_of_port in [0, 2] {
        program.push(step(BPF_LD | BPF_H | BPF_IND, offset_of_port));
        for port in ports {
            program.extend([compare(port.get().into(), 0, 1), take(MAX_PACKET_BYTES as u32)]);
        }
    }
    program.push(take(0));
    program
}
