//! Drives an RTSP conversation whose viewer is the box itself. The viewer's media goes nowhere.

use std::collections::VecDeque;
use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::task::Poll;
use std::time::{Duration, Instant};

use nix::sys::socket::{setsockopt, sockopt};
use tokio::net::{TcpStream, UdpSocket};

use super::environment::Environment;
use super::failure::Failure;
use crate::daemon::transport::{Peer, Pipe};
use crate::daemon::{origins, serve};
use crate::frontend::rtsp::{Context, Proxy};
use crate::link::{Link, Parts, Udp, Verdict};
use crate::net::{sockets, udp};
use crate::wire::ip::{Datagram, Flow};
use crate::wire::rtsp::{Frame, Framer, Message, Pair};

const CONNECT_TIME: Duration = Duration::from_secs(10);
/// The largest datagram.
const READ_BYTES: usize = 64 << 10;
/// Enough for a key frame.
const SOCKET_BYTES: usize = 2 << 20;
/// Datagrams taken from one socket before others get their turn.
const MAX_BURST: usize = 64;
const MAX_UNREAD: usize = 16;

pub(super) struct Line {
    pub flow: Flow,
    env: Rc<Environment>,
    proxy: Proxy,
    ends: Ends,
    ports: Vec<Rc<Port>>,
    buffer: Box<[u8]>,
}

/// Where the conversation's output goes.
struct Ends {
    origin: Pipe,
    ports: Vec<Rc<Port>>,
    to_viewer: Framer,
    unread: VecDeque<Message>,
    last_media: Option<Instant>,
    hung_up: bool,
}

struct Port {
    socket: UdpSocket,
    address: SocketAddr,
}

impl Line {
    pub async fn open(env: &Rc<Environment>, server: SocketAddr) -> Result<Self, Failure> {
        let connect = async {
            let stream = match origins::is_own(&env.config.get(), server) {
                true => {
                    serve::direct::connect(
                        env.host.clone(),
                        env.config.clone(),
                        env.library.clone(),
                    )
                    .await?
                }
                false => tokio::time::timeout(CONNECT_TIME, TcpStream::connect(server)).await??,
            };
            sockets::tune(&stream)?;
            Ok((Flow { from: stream.local_addr()?, to: server }, stream))
        };
        let (flow, stream) = connect.await.map_err(|error| Failure::Connect(server, error))?;
        Ok(Self {
            flow,
            env: env.clone(),
            proxy: Proxy::new(flow, origins::named_policy(&env.config.get(), server)),
            ends: Ends {
                origin: Pipe::new(Some(stream)),
                ports: Vec::new(),
                to_viewer: Framer::default(),
                unread: VecDeque::new(),
                last_media: None,
                hung_up: false,
            },
            ports: Vec::new(),
            buffer: vec![0; READ_BYTES].into(),
        })
    }

    pub fn open_ports(&mut self) -> io::Result<Pair<u16>> {
        let [rtp, rtcp] = udp::open_pair(self.flow.from)?.map(Port::new);
        let (rtp, rtcp) = (rtp?, rtcp?);
        let numbers = Pair { rtp: rtp.address.port(), rtcp: rtcp.address.port() };
        self.ports.extend([rtp, rtcp].map(Rc::new));
        self.ends.ports = self.ports.clone();
        Ok(numbers)
    }

    /// Opens the way back through a firewall or a NAT.
    pub fn punch(&mut self, own: u16, origins: u16, bytes: &[u8]) {
        let (mut from, mut to) = (self.flow.from, self.flow.to);
        from.set_port(own);
        to.set_port(origins);
        self.ends.punch(Flow { from, to }, bytes);
    }

    pub fn send(&mut self, message: &Message) {
        self.with(|proxy, cx| proxy.handle_viewer(cx, message.as_bytes()));
        self.poll();
    }

    pub fn receive(&mut self) -> Option<Message> {
        self.ends.unread.pop_front()
    }

    /// When media last came, from the origin or from the cache.
    pub fn last_media(&self) -> Option<Instant> {
        self.ends.last_media
    }

    pub fn origin_bytes(&self) -> u64 {
        let status = self.env.host.engine.with(|engine| self.proxy.status(engine));
        status.map_or(0, |status| status.fetched)
    }

    /// Whether other viewers still need what the origin is sending.
    pub fn is_lingering(&self) -> bool {
        self.proxy.is_lingering()
    }

    /// Waits for something to happen, until `latest` at most, and sees to it.
    pub async fn turn(&mut self, latest: Instant) -> Result<(), Failure> {
        if self.ends.hung_up || self.ends.origin.peer != Peer::Open {
            return Err(Failure::HungUp);
        } else if self.env.host.lifecycle.is_stopping() {
            return Err(Failure::Cancelled);
        }
        let deadline = self
            .proxy
            .deadline(&self.env.host.engine.borrow())
            .map_or(latest, |own| own.min(latest));
        let datagram = std::future::poll_fn(|cx| {
            let ready = self.ports.iter().any(|port| port.socket.poll_recv_ready(cx).is_ready());
            if ready { Poll::Ready(()) } else { Poll::Pending }
        });
        tokio::select! {
            () = self.ends.origin.ready(true) => {}
            () = datagram => {}
            () = tokio::time::sleep_until(deadline.into()) => {}
        }
        let mut buffer = std::mem::take(&mut self.buffer);
        self.read(&mut buffer);
        self.buffer = buffer;
        self.poll();
        tokio::task::consume_budget().await;
        Ok(())
    }

    fn read(&mut self, buffer: &mut [u8]) {
        if let Some(bytes) = self.ends.origin.read(buffer) {
            self.with(|proxy, cx| proxy.handle_origin(cx, bytes));
        } else if self.ends.origin.peer != Peer::Open {
            self.with(|proxy, cx| proxy.handle_origin_closed(cx));
        }
        for port in self.ports.clone() {
            for _ in 0..MAX_BURST {
                let Ok((len, from)) = port.socket.try_recv_from(buffer) else { break };
                let flow = Flow { from, to: port.address };
                let datagram = Datagram { flow, label: 0, payload: &buffer[..len] };
                // These ports are open to anyone, and a stranger must not plant media.
                if from.ip() == self.flow.to.ip()
                    && self.with(|proxy, cx| proxy.handle_datagram(cx, datagram)) == Verdict::Pass
                {
                    self.ends.note(flow.to.port());
                }
            }
        }
    }

    fn poll(&mut self) {
        self.with(|proxy, cx| proxy.poll(cx));
        self.ends.origin.flush();
        // An origin that asks and asks, and reads no answer.
        self.ends.hung_up |= self.ends.origin.is_overfull();
    }

    fn with<T>(&mut self, work: impl FnOnce(&mut Proxy, &mut Context<'_>) -> T) -> T {
        let (proxy, link, now) = (&mut self.proxy, &mut self.ends, Instant::now());
        self.env.host.engine.with(|engine| work(proxy, &mut Context { engine, link, now }))
    }

    /// Every line must end here, or its title is never let go.
    pub fn close(mut self) {
        self.with(|proxy, cx| proxy.close(cx));
        self.ends.origin.flush();
    }
}

impl Port {
    fn new(socket: std::net::UdpSocket) -> io::Result<Self> {
        let socket = UdpSocket::from_std(socket)?;
        // With less, a lost packet costs another pass.
        let _ = setsockopt(&socket, sockopt::RcvBufForce, &SOCKET_BYTES);
        Ok(Self { address: socket.local_addr()?, socket })
    }
}

impl Ends {
    /// Something has come for a port or a channel. The odd ones carry reports, not media.
    fn note(&mut self, lane: u16) {
        if lane.is_multiple_of(2) {
            self.last_media = Some(Instant::now());
        }
    }
}

impl Link for Ends {
    fn to_viewer(&mut self, parts: &[Parts<'_>]) {
        parts
            .iter()
            .flat_map(|parts| [parts.head, parts.body])
            .for_each(|piece| self.to_viewer.push(piece));
        while let Some(frame) = self.to_viewer.pop() {
            match frame {
                Frame::Interleaved { channel, .. } => self.note(channel.into()),
                Frame::Message(message) if self.unread.len() < MAX_UNREAD => {
                    self.unread.push_back(message)
                }
                _ => {}
            }
        }
    }

    fn viewer_is_behind(&self) -> bool {
        false
    }

    fn to_origin(&mut self, bytes: &[u8]) {
        self.origin.push(bytes);
    }

    fn hang_up(&mut self) {
        self.hung_up = true;
    }

    fn udp(&mut self) -> &mut dyn Udp {
        self
    }

    fn is_preload(&self) -> bool {
        true
    }
}

/// The ports are our own, so there is nothing to tap or to withhold.
impl Udp for Ends {
    fn send(&mut self, flow: Flow, datagrams: &[Parts<'_>]) -> usize {
        self.note(flow.to.port());
        datagrams.len()
    }

    fn punch(&mut self, flow: Flow, bytes: &[u8]) {
        for port in self.ports.iter().filter(|port| port.address.port() == flow.from.port()) {
            // Not through tokio, which sends nothing until it has seen a new socket be writable.
            let _ = socket2::SockRef::from(&port.socket).send_to(bytes, &flow.to.into());
        }
    }
}
