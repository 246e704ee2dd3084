//! Runs the RTSP proxy for one intercepted connection.

use std::cell::RefCell;
use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::convert::Infallible;
use std::net::{IpAddr, SocketAddr};
use std::rc::{Rc, Weak};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::net::TcpStream;
use tokio::task::spawn_local;
use tokio::time::timeout;

use super::ports::{PortFactory, SavedPorts, TappedPorts};
use super::taps::TapOwner;
use crate::clock::Instant;
use crate::daemon::driver::{Context, Driver, Host, Input, Machine, SavedDriver, Sockets};
use crate::daemon::state::{Permit, Viewer};
use crate::daemon::transport::{Peer, Pipe};
use crate::engine::{Engine, ViewerStatus};
use crate::frontend::nat::PortMatch;
use crate::frontend::rtsp::{self, Policy, Proxy};
use crate::frontend::single::Handover;
use crate::link::Verdict;
use crate::net::descriptors::{Inherited, Passing};
use crate::net::routes::Egress;
use crate::net::sockets;
use crate::wire::ip::{Datagram, Flow, TooBig};

/// How long a connection may stay silent once one side has closed.
const HALF_OPEN_TIME: Duration = Duration::from_secs(60);
const RECONNECT_TIME: Duration = Duration::from_secs(3);

/// A connection that the gate has taken.
pub(super) struct Intercepted {
    /// The flow goes from the viewer to the origin.
    pub flow: Flow,
    /// The way that the viewer's SYN was going, which connections to the origin take too.
    pub egress: Egress,
    pub viewer: TcpStream,
    /// With no origin, only the cache is there to answer.
    pub origin: Option<TcpStream>,
    /// A viewer who has come through a restart stays even if there is no room for it now.
    pub permit: Option<Permit>,
}

/// A connection on which the box has so far answered in the origin's place.
pub(super) struct HandedOver {
    pub flow: Flow,
    pub egress: Egress,
    pub viewer: Pipe,
    pub handover: Handover,
    pub permit: Option<Permit>,
}

/// The running relays, by the viewer's address and the origin. A session can move within such a group.
#[derive(Clone, Default)]
pub(super) struct Relays(Rc<RefCell<HashMap<(IpAddr, SocketAddr), Group>>>);

type Group = Vec<Weak<Driver<Relay>>>;

impl Relays {
    fn add(&self, flow: Flow, relay: &Rc<Driver<Relay>>) {
        let mut groups = self.0.borrow_mut();
        let group = groups.entry((flow.from.ip(), flow.to)).or_default();
        group.push(Rc::downgrade(relay));
    }

    /// Whether a viewer at this address is playing from this origin with no connection.
    pub fn awaits(&self, flow: Flow) -> bool {
        let is_unattended = |relay: &mut Relay| relay.proxy.is_unattended();
        self.group(flow).iter().any(|relay| relay.with_machine(is_unattended) == Some(true))
    }

    pub fn save(&self, passing: &mut Passing) -> Vec<SavedRelay> {
        let mut saved = Vec::new();
        for relay in self.0.borrow().values().flatten().filter_map(Weak::upgrade) {
            let ports = relay.with_udp(TappedPorts::save);
            saved.push(SavedRelay { driver: relay.save(passing), ports });
        }
        saved
    }

    /// Runs a relay until both sides are done.
    fn spawn(&self, flow: Flow, relay: Rc<Driver<Relay>>, permit: Option<Permit>) {
        self.add(flow, &relay);
        let running = relay.run(Some(Viewer::Rtsp(flow.from)));
        let relays = self.clone();
        spawn_local(async move {
            running.await;
            drop((relay, permit));
            relays.tidy(flow);
        });
    }

    /// Forgets the group's relays that have ended.
    fn tidy(&self, flow: Flow) {
        if let Entry::Occupied(mut group) = self.0.borrow_mut().entry((flow.from.ip(), flow.to)) {
            group.get_mut().retain(|relay| relay.strong_count() > 0);
            if group.get().is_empty() {
                group.remove();
            }
        }
    }

    fn group(&self, flow: Flow) -> Vec<Rc<Driver<Relay>>> {
        let groups = self.0.borrow();
        let group = groups.get(&(flow.from.ip(), flow.to)).into_iter().flatten();
        group.filter_map(Weak::upgrade).collect()
    }
}

/// The proxy, and the rules by which one side's closing is passed on to the other.
#[derive(Serialize, Deserialize)]
struct Relay {
    flow: Flow,
    egress: Egress,
    proxy: Proxy,
    #[serde(skip)]
    relays: Relays,
    /// When either side last sent bytes or closed.
    last_heard: Instant,
}

#[derive(Serialize, Deserialize)]
pub(super) struct SavedRelay {
    driver: SavedDriver<Relay>,
    ports: SavedPorts,
}

pub(super) fn start(
    host: Host,
    ports: &PortFactory,
    relays: &Relays,
    policy: Policy,
    connection: Intercepted,
) {
    let Intercepted { flow, egress, viewer, origin, permit } = connection;
    let mut proxy = Proxy::new(flow, policy);
    if origin.is_none() {
        proxy.go_offline();
    }
    let relay = Relay { flow, egress, proxy, relays: relays.clone(), last_heard: Instant::now() };
    relays.spawn(flow, new_driver(host, ports, relay, Pipe::new(Some(viewer)), origin), permit);
}

/// Relays the rest of a connection. Its unanswered requests make the connection to the origin.
pub(super) fn take_over(
    host: Host,
    ports: &PortFactory,
    relays: &Relays,
    policy: Policy,
    connection: HandedOver,
) {
    let HandedOver { flow, egress, viewer, handover, permit } = connection;
    let now = Instant::now();
    let mut proxy = Proxy::new(flow, policy);
    if let Some(translator) = handover.translator {
        proxy.translate_with(translator);
    }
    let relay = Relay { flow, egress, proxy, relays: relays.clone(), last_heard: now };
    let driver = new_driver(host, ports, relay, viewer, None);
    driver.with(now, |relay, cx| relay.handle(cx, Input::Viewer(&handover.unanswered)));
    relays.spawn(flow, driver, permit);
}

fn new_driver(
    host: Host,
    ports: &PortFactory,
    relay: Relay,
    viewer: Pipe,
    origin: Option<TcpStream>,
) -> Rc<Driver<Relay>> {
    let Relay { flow, egress, .. } = relay;
    Rc::new_cyclic(|owner: &Weak<Driver<Relay>>| {
        let mut sockets = Sockets::new(None, origin, ports.create(owner.clone(), egress));
        sockets.viewer = viewer;
        Driver::new(host, relay, sockets.with_connector(move || reconnect(flow, egress)))
    })
}

impl SavedRelay {
    pub fn flow(&self) -> Flow {
        self.driver.machine.borrow().flow
    }

    pub fn resume(
        self,
        host: Host,
        ports: &PortFactory,
        relays: &Relays,
        permit: Option<Permit>,
        inherited: &mut Inherited,
    ) {
        let Relay { flow, egress, .. } = *self.driver.machine.borrow();
        self.driver.machine.borrow_mut().relays = relays.clone();
        let driver = Rc::new_cyclic(|owner: &Weak<Driver<Relay>>| {
            let sockets = Sockets::new(None, None, ports.resume(owner.clone(), self.ports));
            let sockets = sockets.with_connector(move || reconnect(flow, egress));
            Driver::resume(host, self.driver, sockets, inherited)
        });
        relays.spawn(flow, driver, permit);
    }
}

async fn reconnect(flow: Flow, egress: Egress) -> Option<TcpStream> {
    let Flow { from: viewer, to: origin } = flow;
    log::debug!("connecting to origin {origin} again for viewer {viewer}");
    match timeout(RECONNECT_TIME, sockets::connect(flow, egress)).await {
        Ok(Ok(stream)) => return Some(stream),
        Ok(Err(error)) => log::debug!("cannot reach origin {origin} for viewer {viewer}: {error}"),
        Err(_) => log::debug!("origin {origin} does not answer for viewer {viewer}"),
    }
    None
}

fn proxy_context<'a>(cx: &'a mut Context<'_, Relay>) -> rtsp::Context<'a> {
    rtsp::Context { engine: cx.engine, link: cx.link, now: cx.now }
}

impl Relay {
    /// Whether the proxy goes on without the viewer's connection.
    fn is_lingering(&self, sockets: &Sockets<TappedPorts>) -> bool {
        self.proxy.is_lingering() && sockets.origin.peer == Peer::Open
    }

    /// Brings over the session that a waiting request is about, if another connection has it.
    fn fetch_session(&mut self, cx: &mut Context<'_, Self>) {
        let Some(request) = self.proxy.foreign_request() else { return };
        for other in self.relays.group(self.flow) {
            let release =
                |relay: &mut Self| relay.proxy.release_session(cx.engine, cx.now, &request);
            if let Some(Some(release)) = other.with_machine(release) {
                self.proxy.adopt_session(&mut proxy_context(cx), release);
                return other.wake();
            }
        }
    }

    fn handle_origin_closed(&mut self, cx: &mut Context<'_, Self>) {
        let Flow { from: viewer, to: origin } = self.flow;
        if self.proxy.handle_origin_closed(&mut proxy_context(cx)) {
            log::debug!("origin {origin} has hung up, and viewer {viewer} plays on from the cache");
            cx.link.forget_origin();
        } else {
            log::debug!("origin {origin} has hung up, which is passed on to viewer {viewer}");
        }
    }
}

impl Machine for Relay {
    type Udp = TappedPorts;
    type Event = Infallible;

    const HAS_EVENTS: bool = false;

    fn handle(&mut self, cx: &mut Context<'_, Self>, input: Input<'_, Infallible>) {
        if let Input::Viewer(_) | Input::ViewerClosed | Input::Origin(_) = input {
            self.last_heard = cx.now;
        }
        match input {
            Input::Viewer(bytes) => self.proxy.handle_viewer(&mut proxy_context(cx), bytes),
            Input::ViewerClosed => {
                self.fetch_session(cx);
                self.proxy.handle_viewer_closed(&mut proxy_context(cx));
            }
            Input::Origin(bytes) => self.proxy.handle_origin(&mut proxy_context(cx), bytes),
            Input::OriginClosed => self.handle_origin_closed(cx),
            Input::BackPressure => self.proxy.handle_back_pressure(&mut proxy_context(cx)),
        }
    }

    fn poll(&mut self, cx: &mut Context<'_, Self>) {
        self.fetch_session(cx);
        self.proxy.poll(&mut proxy_context(cx));
        let sockets = &mut *cx.link;
        if sockets.viewer.peer == Peer::Done && self.is_transparent() && !self.is_lingering(sockets)
        {
            sockets.origin.finish();
        }
        if sockets.origin.peer == Peer::Done {
            sockets.viewer.finish();
        }
    }

    fn deadline(&self, engine: &Engine, sockets: &Sockets<TappedPorts>) -> Option<Instant> {
        let deadline = self.proxy.deadline(engine);
        let are_both_open = sockets.viewer.peer == Peer::Open && sockets.origin.peer == Peer::Open;
        if are_both_open || self.is_lingering(sockets) {
            return deadline;
        }
        let half_open_until = self.last_heard + HALF_OPEN_TIME;
        Some(deadline.map_or(half_open_until, |deadline| deadline.min(half_open_until)))
    }

    fn is_over(&self, sockets: &Sockets<TappedPorts>, now: Instant) -> bool {
        if self.is_lingering(sockets) {
            return false;
        }
        if sockets.is_hung_up() {
            return true;
        }
        match (sockets.viewer.peer, sockets.origin.peer) {
            (Peer::Open, Peer::Open) => false,
            // Once we have spoken for either side, half a connection is of no use to the other.
            (Peer::Open, Peer::Done) | (Peer::Done, Peer::Open) => {
                !self.is_transparent() || now >= self.last_heard + HALF_OPEN_TIME
            }
            (Peer::Done, Peer::Done) | (Peer::Gone, _) | (_, Peer::Gone) => true,
        }
    }

    fn close(&mut self, cx: &mut Context<'_, Self>) {
        self.proxy.close(&mut proxy_context(cx));
    }

    fn status(&self, engine: &Engine) -> Option<ViewerStatus> {
        self.proxy.status(engine)
    }

    fn is_listening(&self) -> bool {
        self.proxy.is_listening()
    }

    fn is_fed_from_cache(&self, engine: &Engine) -> bool {
        self.proxy.is_fed_from_cache(engine)
    }

    fn is_transparent(&self) -> bool {
        !self.proxy.has_interfered()
    }
}

impl TapOwner for Driver<Relay> {
    fn handle_datagram(&self, now: Instant, datagram: Datagram<'_>) -> Verdict {
        self.with(now, |relay, cx| relay.proxy.handle_datagram(&mut proxy_context(cx), datagram))
            .unwrap_or(Verdict::Drop)
    }

    fn lets_media_pass(&self) -> bool {
        self.with_machine(|relay| relay.proxy.lets_media_pass()) == Some(true)
    }

    fn handle_end_of_burst(&self) {
        self.poll();
    }

    fn handle_tap_lost(&self) {
        self.wake();
    }

    fn handle_too_big(&self, now: Instant, message: TooBig<'_>) {
        self.with(now, |_, cx| cx.link.udp.handle_too_big(message));
    }

    fn handle_unreachable(&self, now: Instant) {
        self.with(now, |relay, cx| relay.proxy.handle_unreachable(&mut proxy_context(cx)));
    }

    fn punch_claim(&self, now: Instant, flow: Flow) -> Option<PortMatch> {
        self.with(now, |relay, _| relay.proxy.punch_claim(flow))?
    }

    fn handle_punch(&self, now: Instant, flow: Flow, is_certain: bool) {
        self.with(now, |relay, cx| {
            relay.proxy.handle_punch(&mut proxy_context(cx), flow, is_certain);
        });
    }
}
