//! The UDP ports from which one viewer of the box's own server gets its media.

use std::io;
use std::net::{SocketAddr, UdpSocket};

use crate::daemon::transport::Outbox;
use crate::link::Parts;
use crate::net::udp::Sender;
use crate::wire::ip::Flow;
use crate::wire::rtsp::Pair;

/// A player opens the way through its NAT before it plays, or just after.
const MAX_LOOKS: u8 = 100;

pub(super) struct Ports {
    /// From the viewer to the box.
    control: Flow,
    /// With the track that each pair is for.
    pairs: Vec<(usize, [Port; 2])>,
    outbox: Outbox,
}

struct Port {
    socket: UdpSocket,
    number: u16,
    /// Where the viewer's first datagram came from, which is where it can be reached.
    heard_from: Option<SocketAddr>,
    looks: u8,
}

impl Ports {
    pub fn new(control: Flow, outbox: Outbox) -> Self {
        Self { control, pairs: Vec::new(), outbox }
    }

    /// New ones each time, so that what was heard at the last does not mislead.
    pub fn open(&mut self, track: usize) -> io::Result<Pair<u16>> {
        let [rtp, rtcp] = crate::net::udp::open_pair(self.control.to)?.map(Port::new);
        let (rtp, rtcp) = (rtp?, rtcp?);
        let numbers = Pair { rtp: rtp.number, rtcp: rtcp.number };
        self.pairs.retain(|(other, _)| *other != track);
        self.pairs.push((track, [rtp, rtcp]));
        let is_open =
            |number| self.pairs.iter().flat_map(|(_, pair)| pair).any(|it| it.number == number);
        self.outbox.with_senders(|senders| senders.retain(|(flow, _)| is_open(flow.from.port())));
        Ok(numbers)
    }

    /// Returns how many were taken. Those that cannot be sent count, as they would on a wire.
    pub fn send(&mut self, flow: Flow, datagrams: &[Parts<'_>]) -> usize {
        let mut ports = self.pairs.iter_mut().flat_map(|(_, pair)| pair);
        let Some(port) = ports.find(|port| port.number == flow.from.port()) else {
            return datagrams.len();
        };
        let flow = Flow { to: port.destination(flow.to), ..flow };
        self.outbox.with_senders(|senders| {
            if senders.iter().all(|(other, _)| *other != flow) {
                senders.retain(|(other, _)| other.from != flow.from);
                let sender = port.socket.try_clone().and_then(|it| Sender::new(it.into(), flow.to));
                senders.extend(sender.map(|sender| (flow, sender)));
            }
        });
        self.outbox.send(flow, datagrams)
    }
}

impl Port {
    fn new(socket: UdpSocket) -> io::Result<Self> {
        // Nothing but the first datagram is ever read.
        socket2::SockRef::from(&socket).set_recv_buffer_size(0)?;
        Ok(Self { number: socket.local_addr()?.port(), socket, heard_from: None, looks: 0 })
    }

    fn destination(&mut self, named: SocketAddr) -> SocketAddr {
        if self.heard_from.is_none() && self.looks < MAX_LOOKS {
            let source = self.socket.recv_from(&mut [0]).ok().map(|(_, source)| source);
            (self.heard_from, self.looks) =
                (source.filter(|it| it.ip() == named.ip()), self.looks + 1);
        }
        self.heard_from.unwrap_or(named)
    }
}
