//! The UDP ports from which one viewer of the box's own server gets its media.

use std::io;
use std::net::UdpSocket;

use serde::{Deserialize, Serialize};

use crate::daemon::transport::Outbox;
use crate::frontend::nat::NatLatch;
use crate::link::Parts;
use crate::net::descriptors::{Inherited, Passed, Passing};
use crate::net::udp::{self, Sender};
use crate::wire::ip::Flow;
use crate::wire::rtsp::{Lane, Pair};

/// A port is read at no more than this many sends. A player opens the way through its NAT before
/// it plays, or just after.
const MAX_READS: u8 = 100;

pub struct Ports {
    /// The viewer's connection, from the viewer to the box.
    control: Flow,
    tracks: Vec<TrackPorts>,
    outbox: Outbox,
}

#[derive(Serialize, Deserialize)]
struct TrackPorts<S = UdpSocket> {
    number: u8,
    ports: Pair<Port<S>>,
    latch: NatLatch,
}

#[derive(Serialize, Deserialize)]
struct Port<S = UdpSocket> {
    socket: S,
    /// From this port to the one that the viewer named.
    named: Flow,
    /// How many more times to look for a datagram from the viewer.
    reads_left: u8,
}

#[derive(Serialize, Deserialize)]
pub struct SavedPorts(Vec<TrackPorts<Passed>>);

impl Ports {
    pub fn new(control: Flow, outbox: Outbox) -> Self {
        Self { control, tracks: Vec::new(), outbox }
    }

    pub fn save(&self, passing: &mut Passing) -> SavedPorts {
        let saved =
            self.tracks.iter().map(|it| it.with_sockets(|socket| Some(passing.add(socket))));
        SavedPorts(saved.flatten().collect())
    }

    pub fn resume(
        control: Flow,
        outbox: Outbox,
        saved: SavedPorts,
        inherited: &mut Inherited,
    ) -> Self {
        let mut take = |&passed: &Passed| inherited.take(passed).ok().map(UdpSocket::from);
        let tracks = saved.0.iter().filter_map(|track| track.with_sockets(&mut take)).collect();
        Self { control, tracks, outbox }
    }

    /// Opens ports for a track, and returns the flows from them to the viewer's. A track that is set
    /// up again gets new ports, so that what was heard at the old ones does not mislead.
    pub fn open(&mut self, number: u8, viewers: Pair<u16>) -> io::Result<Pair<Flow>> {
        let [rtp, rtcp] = udp::open_pair(self.control.to)?;
        let rtp = Port::new(rtp, self.control, viewers.rtp)?;
        let rtcp = Port::new(rtcp, self.control, viewers.rtcp)?;
        let flows = Pair { rtp: rtp.named, rtcp: rtcp.named };
        self.tracks.retain(|track| track.number != number);
        self.outbox.with_senders(|senders| {
            senders.retain(|(flow, _)| self.tracks.iter().any(|track| track.lane(*flow).is_some()));
        });
        let latch = NatLatch::new(flows);
        self.tracks.push(TrackPorts { number, ports: Pair { rtp, rtcp }, latch });
        Ok(flows)
    }

    /// Sends on a flow that [`Self::open`] has returned, or to where the viewer has turned out to
    /// be. Returns how many datagrams were taken. Those that cannot be sent count as taken, as
    /// they would if they were lost on the way.
    pub fn send(&mut self, named: Flow, datagrams: &[Parts<'_>]) -> usize {
        for track in &mut self.tracks {
            let Some(lane) = track.lane(named) else { continue };
            let port = match lane {
                Lane::Rtp => &mut track.ports.rtp,
                Lane::Rtcp => &mut track.ports.rtcp,
            };
            port.listen(&mut track.latch);
            let flow = lane.of(track.latch.flows());
            self.outbox.with_senders(|senders| port.prepare_sender(senders, flow));
            return self.outbox.send(flow, datagrams);
        }
        datagrams.len()
    }

    /// Returns how many of the bytes that were taken for a flow since the last call have not left.
    pub fn take_unsent_bytes(&self, named: Flow) -> u64 {
        let flow = self.tracks.iter().find_map(|it| Some(it.lane(named)?.of(it.latch.flows())));
        flow.map_or(0, |flow| self.outbox.take_unsent_bytes(flow))
    }
}

impl<S> TrackPorts<S> {
    /// Copies the track with its sockets in another form, if `convert` gives that for both.
    fn with_sockets<T>(&self, mut convert: impl FnMut(&S) -> Option<T>) -> Option<TrackPorts<T>> {
        let mut port = |&Port { ref socket, named, reads_left }: &Port<S>| {
            Some(Port { socket: convert(socket)?, named, reads_left })
        };
        let ports = Pair { rtp: port(&self.ports.rtp)?, rtcp: port(&self.ports.rtcp)? };
        Some(TrackPorts { number: self.number, ports, latch: self.latch })
    }

    /// Returns the lane whose port `flow` comes from.
    fn lane(&self, flow: Flow) -> Option<Lane> {
        Lane::BOTH.into_iter().find(|lane| lane.of(self.latch.flows()).from == flow.from)
    }
}

impl Port {
    fn new(socket: UdpSocket, control: Flow, viewers_port: u16) -> io::Result<Self> {
        // Only the first datagram is ever read, so the smallest buffer will do.
        socket2::SockRef::from(&socket).set_recv_buffer_size(0)?;
        let mut named = control.reversed();
        named.from.set_port(socket.local_addr()?.port());
        named.to.set_port(viewers_port);
        Ok(Self { socket, named, reads_left: MAX_READS })
    }

    /// Shows `latch` the first datagram that the viewer has sent to this port.
    fn listen(&mut self, latch: &mut NatLatch) {
        if self.reads_left == 0 {
            return;
        }
        self.reads_left -= 1;
        let Ok((_, source)) = self.socket.recv_from(&mut [0]) else { return };
        let datagram = Flow { from: source, to: self.named.from };
        if latch.matches(datagram).is_some() {
            self.reads_left = 0;
            if latch.hear(datagram) {
                log::debug!("{} is behind a NAT, and is reached at {source}", self.named.to);
            }
        }
    }

    /// Makes sure that this port's one sender is for `flow`.
    fn prepare_sender(&self, senders: &mut Vec<(Flow, Sender)>, flow: Flow) {
        if senders.iter().any(|(other, _)| *other == flow) {
            return;
        }
        senders.retain(|(other, _)| other.from != flow.from);
        let socket = self.socket.try_clone();
        if let Ok(sender) = socket.and_then(|socket| Sender::new(socket.into(), flow.to)) {
            senders.push((flow, sender));
        }
    }
}
