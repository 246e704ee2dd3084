//! One viewer's way through the box to the origin.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::ops::Range;

use fastrand::Rng;
use millpond::clock::Instant;
use millpond::engine::{Engine, PathFault};
use millpond::frontend::rtsp::{Context, Proxy};
use millpond::link::{Link, Parts, Udp, Verdict};
use millpond::wire::Micros;
use millpond::wire::ip::{Datagram, Flow};

use super::firewall::Firewall;
use super::origin::{Behaviour, Output, SERVER_PORT, Server};
use super::seeds::{WHEN, fork};
use super::viewer::Viewer;

pub const CLIENT_PORT: u16 = 5000;

/// The link between the box and the origin. Only RTP datagrams are ever mistreated.
#[derive(Clone, Copy, Debug)]
pub struct Wan {
    pub delay: Micros,
    pub loss: f64,
    /// The chance that a datagram is overtaken, and again that it comes twice.
    pub disorder: f64,
    pub blocks_udp: bool,
    pub down: bool,
    /// Where the media comes from, if not from the origin's own address.
    pub media_host: Option<IpAddr>,
}

/// The units of the title that were in a datagram that the WAN has lost.
#[derive(Clone, Debug)]
pub struct Loss {
    pub track: usize,
    pub units: Range<usize>,
}

/// Stands in for the box's sockets.
pub struct Wires {
    now: Instant,
    pub viewer: Viewer,
    pub stalled: bool,
    pub taps: BTreeMap<SocketAddr, bool>,
    pub firewall: Firewall,
    outgoing: Vec<u8>,
    /// This is kept only so that no packet needs an allocation.
    scratch: Vec<u8>,
}

pub struct Line {
    number: usize,
    pub flow: Flow,
    pub url: String,
    pub proxy: Option<Proxy>,
    pub has_left: bool,
    pub wires: Wires,
    pub server: Server,
    pub losses: Vec<Loss>,
    /// Decides what the WAN does to each datagram.
    rng: Rng,
    upstream: VecDeque<(Instant, Vec<u8>)>,
    downstream: VecDeque<(Instant, Output)>,
}

impl Line {
    pub fn new(number: usize, now: Instant, flow: Flow, proxy: Proxy, server: Server) -> Self {
        let wires = Wires {
            now,
            viewer: Viewer::default(),
            stalled: false,
            taps: BTreeMap::new(),
            firewall: Firewall::default(),
            outgoing: Vec::new(),
            scratch: Vec::new(),
        };
        Self {
            number,
            flow,
            url: String::new(),
            proxy: Some(proxy),
            has_left: false,
            wires,
            server,
            losses: Vec::new(),
            rng: fork(),
            upstream: VecDeque::new(),
            downstream: VecDeque::new(),
        }
    }

    pub fn with(
        &mut self,
        engine: &mut Engine,
        now: Instant,
        work: impl FnOnce(&mut Proxy, &mut Context<'_>),
    ) {
        self.wires.now = now;
        WHEN.set((Micros::between(engine.calendar.instant, now), self.number));
        if let Some(proxy) = &mut self.proxy {
            let cx = &mut Context { engine, link: &mut self.wires, now };
            work(proxy, cx);
            proxy.poll(cx);
        }
        let left = self.has_left && !self.proxy.as_ref().is_some_and(Proxy::is_lingering);
        if self.wires.viewer.hung_up_on || left {
            self.close(engine, now);
        }
    }

    fn close(&mut self, engine: &mut Engine, now: Instant) {
        if let Some(mut proxy) = self.proxy.take() {
            proxy.close(&mut Context { engine, link: &mut self.wires, now });
            assert!(self.wires.taps.is_empty());
        }
    }

    pub fn cut(&mut self, engine: &mut Engine, now: Instant) {
        self.server.reset();
        self.upstream.clear();
        self.downstream.clear();
        self.deliver(engine, now, None, Output::HangUp);
    }

    pub fn deadline(&self, engine: &Engine) -> Option<Instant> {
        let in_transit =
            [self.upstream.front().map(|&(at, _)| at), self.downstream.front().map(|&(at, _)| at)];
        let unsent = (!self.wires.outgoing.is_empty()).then_some(self.wires.now);
        let own = self.proxy.as_ref().and_then(|proxy| proxy.deadline(engine));
        in_transit.into_iter().chain([unsent, own, self.server.deadline()]).flatten().min()
    }

    pub fn step(&mut self, engine: &mut Engine, now: Instant, behaviour: &Behaviour, wan: Wan) {
        self.server.poll(now, behaviour);
        while let Some((_, bytes)) = self.upstream.pop_front_if(|(at, _)| *at <= now) {
            self.server.receive(now, behaviour, &bytes);
        }
        for output in std::mem::take(&mut self.server.output) {
            self.transmit(now, wan, output);
        }
        while let Some((_, output)) = self.downstream.pop_front_if(|(at, _)| *at <= now) {
            self.deliver(engine, now, wan.media_host, output);
        }
        if self
            .proxy
            .as_ref()
            .and_then(|proxy| proxy.deadline(engine))
            .is_some_and(|deadline| deadline <= now)
        {
            self.with(engine, now, |_, _| {});
        }
        match std::mem::take(&mut self.wires.outgoing) {
            bytes if bytes.is_empty() => {}
            _ if wan.down => self.downstream.push_back((now + wan.delay, Output::HangUp)),
            bytes => self.upstream.push_back((now + wan.delay, bytes)),
        }
    }

    fn transmit(&mut self, now: Instant, wan: Wan, output: Output) {
        let mut send = |at: Instant, output| {
            let place = self.downstream.partition_point(|&(other, _)| other <= at);
            self.downstream.insert(place, (at, output));
        };
        let mut at = now + wan.delay;
        if let Output::Datagram { from, units, .. } = &output {
            let mut happens = |chance| from % 2 == 0 && self.rng.f64() < chance;
            if wan.blocks_udp || happens(wan.loss) {
                let track = usize::from(from - SERVER_PORT) / 2;
                self.losses.push(Loss { track, units: units.clone() });
                return;
            }
            if happens(wan.disorder) {
                send(at + Micros::millis(1), output.clone());
            }
            if happens(wan.disorder) {
                at = at + Micros::millis(2);
            }
        }
        send(at, output);
    }

    fn deliver(&mut self, engine: &mut Engine, now: Instant, host: Option<IpAddr>, output: Output) {
        match output {
            Output::Stream(bytes) => {
                self.with(engine, now, |proxy, cx| proxy.handle_origin(cx, &bytes))
            }
            Output::HangUp => self.with(engine, now, |proxy, cx| {
                if !proxy.handle_origin_closed(cx) {
                    cx.link.hang_up();
                }
            }),
            Output::Datagram { from, to, bytes, .. } => {
                let flow = Flow {
                    from: (host.unwrap_or(self.flow.to.ip()), from).into(),
                    to: (self.flow.from.ip(), to).into(),
                };
                let mut verdict = Verdict::Pass;
                if self.wires.taps.contains_key(&flow.to) && self.wires.firewall.queues() {
                    self.with(engine, now, |proxy, cx| {
                        verdict =
                            proxy.handle_datagram(cx, Datagram { flow, label: 0, payload: &bytes })
                    });
                }
                if verdict == Verdict::Pass && self.proxy.is_some() && !self.has_left {
                    self.wires.viewer.packet(now, (to - CLIENT_PORT).into(), &bytes);
                }
            }
        }
    }
}

impl Link for Wires {
    fn to_viewer(&mut self, parts: &[Parts<'_>]) {
        for parts in parts {
            self.scratch.clear();
            self.scratch.extend_from_slice(parts.head);
            self.scratch.extend_from_slice(parts.body);
            self.viewer.receive(self.now, &self.scratch);
        }
    }

    fn viewer_is_behind(&self) -> bool {
        self.stalled
    }

    fn to_origin(&mut self, bytes: &[u8]) {
        self.outgoing.extend(bytes);
    }

    fn hang_up(&mut self) {
        self.viewer.hung_up_on = true;
    }

    fn udp(&mut self) -> &mut dyn Udp {
        self
    }
}

impl Udp for Wires {
    fn tap(&mut self, flow: Flow) -> io::Result<()> {
        self.taps.insert(flow.to, false);
        Ok(())
    }

    fn withhold(&mut self, viewer: SocketAddr) -> io::Result<()> {
        *self.taps.get_mut(&viewer).unwrap() = true;
        Ok(())
    }

    fn untap(&mut self, viewer: SocketAddr) {
        self.taps.remove(&viewer);
    }

    fn is_tapped(&self, viewer: SocketAddr) -> bool {
        self.taps.contains_key(&viewer)
    }

    fn send(&mut self, Flow { to: viewer, .. }: Flow, datagrams: &[Parts<'_>]) -> usize {
        assert!(self.taps[&viewer], "the origin's packets could mix with these under overload");
        for parts in datagrams {
            // Only RTP counts as media.
            let size = if viewer.port() % 2 == 0 { parts.size() } else { 0 };
            if !self.firewall.lets_out(size) {
                continue;
            }
            self.scratch.clear();
            self.scratch.extend_from_slice(parts.head);
            self.scratch.extend_from_slice(parts.body);
            self.viewer.packet(self.now, (viewer.port() - CLIENT_PORT).into(), &self.scratch);
        }
        datagrams.len()
    }

    fn take_unsent_bytes(&mut self, _: Flow) -> u64 {
        std::mem::take(&mut self.firewall.unsent_bytes)
    }

    fn test_path(&mut self) {
        self.firewall.test();
    }

    fn path_fault(&mut self) -> Option<PathFault> {
        self.firewall.found
    }

    fn punch(&mut self, _: Flow, _: &[u8]) {}
}
