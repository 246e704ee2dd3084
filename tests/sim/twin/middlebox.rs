//! What stands between the viewers and the WAN: the box, or nothing. This is the only part of the
//! twin test that knows the box, and it uses no more than the daemon does.

use std::collections::{BTreeMap, HashSet, VecDeque};
use std::io;
use std::net::{Ipv4Addr, SocketAddr};

use millpond::cache::Tiers;
use millpond::clock::Instant;
use millpond::config::Accounts;
use millpond::engine::{Calendar, Engine};
use millpond::frontend::rtsp::{Context, Policy, Proxy};
use millpond::link::{Link, Parts, Udp, Verdict};
use millpond::metrics::Metrics;
use millpond::wire::ip::{Datagram, Flow};

use super::origin::{Output, Peer};
use super::scenario::Scenario;
use super::{UNIX_START, credentials};
use crate::world::restart::{Restarts, through_snapshot};
use crate::world::{self, Micros};

/// The box's default fast start: so much of the title, at so many times real time.
pub const FAST_START: Micros = Micros::secs(2);
pub const UDP_SPEED: f64 = 2.0;
pub const TCP_SPEED: f64 = 4.0;

const ORIGIN: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);

/// What leaves the middle.
pub enum Effect {
    /// Its `Peer` is the viewer's own connection.
    ToViewer(Output),
    ToOrigin(Peer, Vec<u8>),
    CloseOrigin(Peer),
}

pub trait Middle {
    fn handle_viewer(&mut self, now: Instant, peer: Peer, bytes: Vec<u8>);
    fn handle_viewer_closed(&mut self, now: Instant, peer: Peer);
    fn handle_origin(&mut self, now: Instant, output: Output);
    /// A datagram for a viewer who has left has come back.
    fn handle_unreachable(&mut self, _now: Instant, _viewer: usize) {}
    fn take_effects(&mut self) -> Vec<Effect>;
    fn poll(&mut self, _now: Instant) {}
    fn deadline(&self) -> Option<Instant> {
        None
    }
}

#[derive(Default)]
pub struct NoBox(Vec<Effect>);

impl Middle for NoBox {
    fn handle_viewer(&mut self, _: Instant, peer: Peer, bytes: Vec<u8>) {
        self.0.push(Effect::ToOrigin(peer, bytes));
    }

    fn handle_viewer_closed(&mut self, _: Instant, peer: Peer) {
        self.0.push(Effect::CloseOrigin(peer));
    }

    fn handle_origin(&mut self, _: Instant, output: Output) {
        self.0.push(Effect::ToViewer(output));
    }

    fn take_effects(&mut self) -> Vec<Effect> {
        std::mem::take(&mut self.0)
    }
}

pub struct TheBox {
    engine: Engine,
    policy: Policy,
    /// By the viewer's connection.
    connections: BTreeMap<Peer, Connection>,
    effects: Vec<Effect>,
    pub restarts: Option<Restarts>,
}

struct Connection {
    proxy: Proxy,
    sockets: Sockets,
    /// What the viewer has sent while the proxy was not listening.
    unread: VecDeque<Vec<u8>>,
    viewer_has_closed: bool,
}

impl TheBox {
    pub fn new(scenario: &Scenario, start: Instant) -> Self {
        let calendar = Calendar { instant: start, unix: UNIX_START };
        let mut engine = world::engine(Tiers { ram: 64 << 20, disk: 0 }, calendar);
        if scenario.fast_start {
            engine.settings.fast_start = FAST_START;
            engine.settings.udp_speed = UDP_SPEED;
            engine.settings.tcp_speed = TCP_SPEED;
        }
        let mut policy = Policy::default();
        if scenario.has_known_password() {
            policy.accounts = Accounts::parse(credentials::ACCOUNT).unwrap();
        }
        Self { engine, policy, connections: BTreeMap::new(), effects: Vec::new(), restarts: None }
    }

    pub fn metrics(&self) -> &Metrics {
        &self.engine.metrics
    }

    /// Gives one connection's proxy an input, and closes the connection if that is the end of it.
    fn drive(
        &mut self,
        now: Instant,
        peer: Peer,
        input: impl FnOnce(&mut Proxy, &mut Context<'_>),
    ) {
        let Some(mut connection) = self.connections.remove(&peer) else { return };
        let Connection { proxy, sockets, unread, viewer_has_closed } = &mut connection;
        let cx = &mut Context { engine: &mut self.engine, link: sockets, now };
        input(proxy, cx);
        let mut donor = None;
        loop {
            if let Some(request) = proxy.foreign_request() {
                for (&other, connection) in &mut self.connections {
                    if other.viewer == peer.viewer
                        && let Some(release) =
                            connection.proxy.release_session(cx.engine, now, &request)
                    {
                        proxy.adopt_session(cx, release);
                        donor = Some(other);
                    }
                }
            }
            proxy.poll(cx);
            let Some(bytes) = unread.pop_front_if(|_| proxy.is_listening()) else { break };
            proxy.handle_viewer(cx, &bytes);
        }
        let is_over = sockets.has_hung_up || (*viewer_has_closed && !proxy.is_lingering());
        if is_over {
            proxy.close(&mut Context { engine: &mut self.engine, link: sockets, now });
            sockets.effects.push(Effect::ToViewer(Output::HangUp(peer)));
            sockets.effects.push(Effect::CloseOrigin(sockets.origin));
        }
        self.effects.append(&mut sockets.effects);
        if let Some(donor) = donor {
            // A port has one tap, which the newer connection takes over.
            let taps = &mut self.connections.get_mut(&donor).unwrap().sockets.taps;
            taps.retain(|port| !sockets.taps.contains(port));
        }
        if !is_over {
            self.connections.insert(peer, connection);
        }
        if let Some(donor) = donor {
            self.drive(now, donor, no_input);
        }
    }

    fn find(&self, wanted: impl Fn(&Sockets) -> bool) -> Option<Peer> {
        let mut all = self.connections.values().map(|connection| &connection.sockets);
        all.find(|sockets| wanted(sockets)).map(|sockets| sockets.viewer)
    }
}

impl Middle for TheBox {
    fn handle_viewer(&mut self, now: Instant, peer: Peer, bytes: Vec<u8>) {
        let connection = self.connections.entry(peer).or_insert_with(|| {
            let from = viewer_address(peer.viewer, 40_000 + peer.number as u16);
            Connection {
                proxy: Proxy::new(Flow { from, to: (ORIGIN, 554).into() }, self.policy.clone()),
                sockets: Sockets::new(peer),
                unread: VecDeque::new(),
                viewer_has_closed: false,
            }
        });
        connection.unread.push_back(bytes);
        self.drive(now, peer, no_input);
    }

    fn handle_viewer_closed(&mut self, now: Instant, peer: Peer) {
        if let Some(connection) = self.connections.get_mut(&peer) {
            connection.viewer_has_closed = true;
        }
        self.drive(now, peer, |proxy, cx| proxy.handle_viewer_closed(cx));
    }

    fn handle_origin(&mut self, now: Instant, output: Output) {
        match output {
            Output::Stream(origin, bytes) => {
                if let Some(peer) = self.find(|sockets| sockets.origin == origin) {
                    self.drive(now, peer, |proxy, cx| proxy.handle_origin(cx, &bytes));
                }
            }
            Output::HangUp(origin) => {
                let Some(peer) = self.find(|sockets| sockets.origin == origin) else { return };
                self.connections.get_mut(&peer).unwrap().sockets.origin.number += RECONNECTION;
                self.drive(now, peer, |proxy, cx| {
                    if !proxy.handle_origin_closed(cx) {
                        cx.link.hang_up();
                    }
                });
            }
            Output::Datagram { viewer, from, to, ref bytes } => {
                let flow = Flow { from: (ORIGIN, from).into(), to: viewer_address(viewer, to) };
                let mut verdict = Verdict::Pass;
                let place = self.effects.len();
                if let Some(peer) = self.find(|sockets| sockets.is_tapped(flow.to)) {
                    let datagram = Datagram { flow, label: 0, payload: bytes };
                    self.drive(now, peer, |proxy, cx| {
                        verdict = proxy.handle_datagram(cx, datagram)
                    });
                }
                // It goes on its way before anything that the proxy sends in its next poll.
                if verdict == Verdict::Pass {
                    self.effects.insert(place, Effect::ToViewer(output));
                }
            }
        }
    }

    fn handle_unreachable(&mut self, now: Instant, viewer: usize) {
        if let Some(peer) =
            self.find(|sockets| sockets.viewer.viewer == viewer && !sockets.taps.is_empty())
        {
            self.drive(now, peer, |proxy, cx| proxy.handle_unreachable(cx));
        }
    }

    fn take_effects(&mut self) -> Vec<Effect> {
        std::mem::take(&mut self.effects)
    }

    fn poll(&mut self, now: Instant) {
        if self.restarts.as_mut().is_some_and(|restarts| restarts.poll(&mut self.engine, now)) {
            for connection in self.connections.values_mut() {
                connection.proxy = through_snapshot(&connection.proxy);
            }
        }
        let peers: Vec<_> = self.connections.keys().copied().collect();
        for peer in peers {
            let deadline = self.connections[&peer].proxy.deadline(&self.engine);
            if deadline.is_some_and(|deadline| deadline <= now) {
                self.drive(now, peer, no_input);
            }
        }
    }

    fn deadline(&self) -> Option<Instant> {
        self.connections.values().filter_map(|each| each.proxy.deadline(&self.engine)).min()
    }
}

fn no_input(_: &mut Proxy, _: &mut Context<'_>) {}

fn viewer_address(viewer: usize, port: u16) -> SocketAddr {
    (Ipv4Addr::new(10, 0, 0, viewer as u8 + 1), port).into()
}

/// Added to a connection's number when the box has to connect to the origin again.
const RECONNECTION: usize = 1_000;

/// Stands in for one connection's sockets.
struct Sockets {
    viewer: Peer,
    origin: Peer,
    taps: HashSet<SocketAddr>,
    has_hung_up: bool,
    effects: Vec<Effect>,
}

impl Sockets {
    fn new(peer: Peer) -> Self {
        Self {
            viewer: peer,
            origin: peer,
            taps: HashSet::new(),
            has_hung_up: false,
            effects: Vec::new(),
        }
    }
}

impl Link for Sockets {
    fn to_viewer(&mut self, parts: &[Parts<'_>]) {
        for parts in parts {
            let bytes = [parts.head, parts.body].concat();
            self.effects.push(Effect::ToViewer(Output::Stream(self.viewer, bytes)));
        }
    }

    fn viewer_is_behind(&self) -> bool {
        false
    }

    fn to_origin(&mut self, bytes: &[u8]) {
        self.effects.push(Effect::ToOrigin(self.origin, bytes.to_vec()));
    }

    fn hang_up(&mut self) {
        self.has_hung_up = true;
    }

    fn udp(&mut self) -> &mut dyn Udp {
        self
    }
}

impl Udp for Sockets {
    fn tap(&mut self, flow: Flow) -> io::Result<()> {
        self.taps.insert(flow.to);
        Ok(())
    }

    fn untap(&mut self, viewer: SocketAddr) {
        self.taps.remove(&viewer);
    }

    fn is_tapped(&self, viewer: SocketAddr) -> bool {
        self.taps.contains(&viewer)
    }

    fn send(&mut self, flow: Flow, datagrams: &[Parts<'_>]) -> usize {
        let viewer = self.viewer.viewer;
        assert_eq!(flow.from.ip(), ORIGIN);
        assert_eq!(flow.to, viewer_address(viewer, flow.to.port()));
        for parts in datagrams {
            self.effects.push(Effect::ToViewer(Output::Datagram {
                viewer,
                from: flow.from.port(),
                to: flow.to.port(),
                bytes: [parts.head, parts.body].concat(),
            }));
        }
        datagrams.len()
    }

    fn punch(&mut self, _: Flow, _: &[u8]) {}
}
