//! The UDP ports on which a session of the box's own gets media from an origin that cannot interleave.

use std::io;
use std::net::SocketAddr;
use std::task::{self, Poll};

use nix::sys::socket::{setsockopt, sockopt};
use serde::{Deserialize, Serialize};
use tokio::io::ReadBuf;
use tokio::net::UdpSocket;

use crate::daemon::driver::Sockets;
use crate::link::{Parts, Udp};
use crate::net::descriptors::{Inherited, Passed, Passing};
use crate::net::udp;
use crate::upstream::rtsp::OwnLink;
use crate::wire::ip::Flow;
use crate::wire::rtsp::Pair;

/// The largest datagram.
const READ_BYTES: usize = 64 << 10;
/// This holds a key frame. With less, each lost packet costs another request to the origin.
const SOCKET_BYTES: usize = 2 << 20;

pub struct Ports {
    /// The address that the connection to the origin comes from.
    local: SocketAddr,
    ports: Vec<Port>,
    /// The port that is read first next time, so that a busy track cannot starve the others.
    next: usize,
    buffer: Vec<u8>,
}

struct Port {
    socket: UdpSocket,
    address: SocketAddr,
}

#[derive(Serialize, Deserialize)]
pub struct SavedPorts {
    local: SocketAddr,
    sockets: Vec<Passed>,
}

impl Ports {
    pub fn new(local: SocketAddr) -> Self {
        Self { local, ports: Vec::new(), next: 0, buffer: Vec::new() }
    }

    pub fn save(&self, passing: &mut Passing) -> SavedPorts {
        let sockets = self.ports.iter().map(|port| passing.add(&port.socket)).collect();
        SavedPorts { local: self.local, sockets }
    }

    pub fn resume(saved: SavedPorts, inherited: &mut Inherited) -> Self {
        let mut ports = Self::new(saved.local);
        for passed in saved.sockets {
            // A session that has lost a port finds its origin silent, and starts again.
            let _ = inherited.take(passed).and_then(|socket| ports.add(socket.into()));
        }
        ports
    }

    /// Polls for a datagram on any of the ports.
    pub fn poll_recv(&mut self, task: &mut task::Context<'_>) -> Poll<(Flow, Vec<u8>)> {
        for _ in 0..self.ports.len() {
            let port = &self.ports[self.next];
            self.next = (self.next + 1) % self.ports.len();
            let mut buffer = ReadBuf::new(&mut self.buffer);
            match port.socket.poll_recv_from(task, &mut buffer) {
                Poll::Ready(Ok(from)) => {
                    return Poll::Ready((Flow { from, to: port.address }, buffer.filled().into()));
                }
                // The error is used up, and the socket must be polled again to wake the task.
                Poll::Ready(Err(_)) => task.waker().wake_by_ref(),
                Poll::Pending => {}
            }
        }
        Poll::Pending
    }

    fn add(&mut self, socket: std::net::UdpSocket) -> io::Result<u16> {
        let socket = UdpSocket::from_std(socket)?;
        let _ = setsockopt(&socket, sockopt::RcvBufForce, &SOCKET_BYTES);
        let address = socket.local_addr()?;
        self.ports.push(Port { socket, address });
        self.buffer.resize(READ_BYTES, 0);
        Ok(address.port())
    }
}

impl OwnLink for Sockets<Ports> {
    fn open_ports(&mut self) -> io::Result<Pair<u16>> {
        let [rtp, rtcp] = udp::open_pair(self.udp.local)?;
        Ok(Pair { rtp: self.udp.add(rtp)?, rtcp: self.udp.add(rtcp)? })
    }
}

impl Udp for Ports {
    /// There is no viewer to send anything to.
    fn send(&mut self, _: Flow, datagrams: &[Parts<'_>]) -> usize {
        datagrams.len()
    }

    fn punch(&mut self, flow: Flow, bytes: &[u8]) {
        if let Some(port) = self.ports.iter().find(|port| port.address.port() == flow.from.port()) {
            // tokio sends nothing on a new socket until it has seen it be writable.
            let _ = socket2::SockRef::from(&port.socket).send_to(bytes, &flow.to.into());
        }
    }
}
