//! Decides, SYN by SYN, which connections the daemon takes.
//!
//! A viewer's SYN waits in the queue while we connect to its origin. If that works, the SYN is sent
//! back into the box to meet our listener. If anything stands in the way, it simply carries on, and
//! the viewer gets the origin's own answer or silence. An origin with `single_session` is not connected
//! to, since the box answers in its place.

use std::cell::RefCell;
use std::collections::HashMap;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::net::TcpStream;
use tokio::task::spawn_local;
use tokio::time::{sleep, timeout};

use super::gate_sockets::{GateSockets, SavedGateSockets};
use super::heartbeat::Heartbeat;
use super::ports::PortFactory;
use super::rtsp::{self, Intercepted, Relays, SavedRelay};
use super::single::{SavedSingleSessions, SingleSessions};
use crate::clock::Instant;
use crate::config::Accounts;
use crate::daemon::driver::Host;
use crate::daemon::origins;
use crate::daemon::state::{Admission, CurrentConfig, Limits, Permit};
use crate::daemon::supervisor;
use crate::engine::PathFault;
use crate::metrics::Bypass;
use crate::net::descriptors::{Inherited, Passed, Passing};
use crate::net::queue::{Message, Reader, Verdict};
use crate::net::routes::Egress;
use crate::net::{Family, Protocol, privileges, sockets};
use crate::wire::ip::{self, Flow};

const MAX_CONNECTIONS: usize = 8192;
/// This is high because a whole site may sit behind one address.
const MAX_PER_VIEWER: usize = 2048;
/// A viewer takes two connections, and two sockets for each of two tracks.
const FILES_PER_CONNECTION: usize = 6;
const SPARE_FILES: usize = 128;
/// This is long enough to survive one lost SYN.
const CONNECT_TIME: Duration = Duration::from_secs(2);
/// This is long enough to survive one lost packet, and ends before Linux sends a SYN for the third
/// time.
const HANDSHAKE_TIME: Duration = Duration::from_millis(2_500);
/// That time passes in this many turns, so that a hold-up of the daemon uses up only one.
const HANDSHAKE_TURNS: u32 = 5;
const ACCEPT_RETRY_TIME: Duration = Duration::from_millis(100);
/// An origin that did not answer us is left to its viewers for this long. Its replies may take
/// another route, and then every viewer would wait for us in vain.
const BACK_OFF_TIME: Duration = Duration::from_secs(30);
const MAX_SILENT_ORIGINS: usize = 1024;

pub(super) struct Gate {
    sockets: GateSockets,
    host: Host,
    config: CurrentConfig,
    heartbeat: Rc<Heartbeat>,
    ports: PortFactory,
    relays: Relays,
    single_sessions: Rc<SingleSessions>,
    admission: Admission,
    /// The SYNs that are waiting in the queue while we connect to their origins.
    held: RefCell<HashMap<Flow, Message>>,
    /// The viewers whose SYNs have been sent to our listener.
    handshakes: RefCell<HashMap<Flow, Handshake>>,
    /// The origins that have not answered us, and when that was.
    silent_origins: RefCell<HashMap<SocketAddr, Instant>>,
}

/// What is ready for a viewer whose connection has yet to be accepted.
struct Handshake {
    egress: Egress,
    origin: Option<TcpStream>,
    permit: Option<Permit>,
    /// This tells it from a later handshake of the same flow.
    since: Instant,
}

/// The gate's sockets and connections in a snapshot.
#[derive(Serialize, Deserialize)]
pub(super) struct SavedGate {
    pub sockets: SavedGateSockets,
    handshakes: Vec<SavedHandshake>,
    relays: Vec<SavedRelay>,
    #[serde(default)]
    single_sessions: SavedSingleSessions,
}

#[derive(Serialize, Deserialize)]
struct SavedHandshake {
    flow: Flow,
    egress: Egress,
    origin: Option<Passed>,
}

impl SavedGate {
    pub fn has_viewers(&self) -> bool {
        !(self.handshakes.is_empty() && self.relays.is_empty() && self.single_sessions.is_empty())
    }
}

impl Gate {
    pub fn start(
        sockets: GateSockets,
        host: Host,
        config: CurrentConfig,
        heartbeat: Rc<Heartbeat>,
        ports: PortFactory,
    ) -> Rc<Self> {
        let relays = Relays::default();
        let single_sessions =
            SingleSessions::start(host.clone(), config.clone(), ports.clone(), relays.clone());
        let gate = Rc::new(Self {
            sockets,
            host,
            config,
            heartbeat,
            ports,
            relays,
            single_sessions,
            admission: Admission::new(limits()),
            held: RefCell::default(),
            handshakes: RefCell::default(),
            silent_origins: RefCell::default(),
        });
        for family in gate.sockets.families() {
            supervisor::spawn_task("listener", gate.clone().accept(family));
        }
        supervisor::spawn_task("SYN queue", gate.clone().read_queue());
        gate
    }

    /// Whether no SYN is being held.
    pub fn is_quiet(&self) -> bool {
        self.held.borrow().is_empty()
    }

    /// Lets the SYNs that are being held go to their origins, since no other program could.
    pub fn release_syns(&self) {
        for (flow, syn) in self.held.take() {
            self.bypass(syn, flow, Bypass::HeldUp);
        }
    }

    pub fn save(&self, passing: &mut Passing) -> SavedGate {
        let mut handshakes = Vec::new();
        for (&flow, Handshake { egress, origin, .. }) in self.handshakes.borrow().iter() {
            let origin = origin.as_ref().map(|origin| passing.add(origin));
            handshakes.push(SavedHandshake { flow, egress: *egress, origin });
        }
        SavedGate {
            sockets: self.sockets.save(passing),
            handshakes,
            relays: self.relays.save(passing),
            single_sessions: self.single_sessions.save(passing),
        }
    }

    pub fn resume(self: &Rc<Self>, saved: SavedGate, inherited: &mut Inherited) {
        for SavedHandshake { flow, egress, origin } in saved.handshakes {
            let Ok(origin) = origin.map(|it| inherited.take_stream(it)).transpose() else {
                continue;
            };
            let permit = self.admission.admit(flow.from.ip());
            let handshake = Handshake { egress, origin, permit, since: Instant::now() };
            self.expect(flow, handshake);
        }
        for relay in saved.relays {
            let permit = self.admission.admit(relay.flow().from.ip());
            relay.resume(self.host.clone(), &self.ports, &self.relays, permit, inherited);
        }
        self.single_sessions.resume(saved.single_sessions, &self.admission, inherited);
    }

    async fn read_queue(self: Rc<Self>) {
        let mut reader = Reader::new(&self.sockets.queue);
        loop {
            self.handle_syn(reader.next_packet().await);
        }
    }

    fn handle_syn(self: &Rc<Self>, message: Message) {
        let flow = match ip::syn(message.packet()) {
            Some(flow) if self.takes_new_viewers() => flow,
            // A viewer who opens a connection for each request is not a new one.
            Some(flow) if !self.host.lifecycle.is_stopping() && self.relays.awaits(flow) => flow,
            _ => return self.sockets.let_through(message),
        };
        let now = Instant::now();
        let is_arriving =
            self.held.borrow().contains_key(&flow) || self.handshakes.borrow().contains_key(&flow);
        if is_arriving || self.heartbeat.has_lapsed(now) {
            // This SYN repeats the one that we are holding, or has itself been repeated since.
            return self.sockets.queue.decide(message, Verdict::Drop);
        }
        let (permit, egress) = match self.admit(&message, flow) {
            Ok(admitted) => admitted,
            Err(reason) => return self.bypass(message, flow, reason),
        };
        self.held.borrow_mut().insert(flow, message);
        spawn_local(self.clone().intercept(flow, egress, permit, now));
    }

    fn takes_new_viewers(&self) -> bool {
        self.host.lifecycle.is_running() && !self.config.get().intercept.observe
    }

    fn admit(&self, syn: &Message, flow: Flow) -> Result<(Permit, Egress), Bypass> {
        if self.config.get().origin(flow.to).is_some_and(|rule| rule.bypass) {
            return Err(Bypass::Operator);
        }
        let silent_since = self.silent_origins.borrow().get(&flow.to).copied();
        if silent_since.is_some_and(|since| since.elapsed() < BACK_OFF_TIME) {
            return Err(Bypass::OriginUnreachable);
        }
        let fault = PathFault::HandshakeFailed;
        if self.host.engine.borrow().path_faults.has(Instant::now(), fault, flow) {
            return Err(fault.bypass());
        }
        let permit = self.admission.admit(flow.from.ip()).ok_or(Bypass::AtCapacity)?;
        Ok((permit, self.ports.paths.follow(syn, flow, Protocol::Tcp)?))
    }

    /// Connects to the origin, and gives the SYN that has been held `since` its verdict.
    async fn intercept(self: Rc<Self>, flow: Flow, egress: Egress, permit: Permit, since: Instant) {
        let origin = self.connect(flow, egress, since).await;
        // A restart in place that then failed may have let the SYN go.
        let Some(syn) = self.held.borrow_mut().remove(&flow) else { return };
        match origin.and_then(|origin| self.sockets.loop_back(&syn, flow).map(|()| origin)) {
            Ok(origin) => {
                self.sockets.queue.decide(syn, Verdict::Drop);
                let permit = Some(permit);
                let handshake = Handshake { egress, origin, permit, since: Instant::now() };
                self.expect(flow, handshake);
            }
            Err(reason) => self.bypass(syn, flow, reason),
        }
    }

    /// Returns the accounts that viewers are checked against, if the box answers for this origin.
    fn single_session_accounts(&self, origin: SocketAddr) -> Option<Accounts> {
        let config = self.config.get();
        let rule = config.origin(origin).filter(|rule| rule.single_session)?;
        // The file may have gone bad during a restart in place, and then the origin decides.
        (!rule.accounts.all().is_empty()).then(|| rule.accounts.clone())
    }

    /// Returns no connection if the viewer is to be served without one of its own.
    async fn connect(
        &self,
        flow: Flow,
        egress: Egress,
        since: Instant,
    ) -> Result<Option<TcpStream>, Bypass> {
        if self.single_session_accounts(flow.to).is_some() {
            return Ok(None);
        }
        let serve_offline =
            self.config.get().origin(flow.to).is_some_and(|rule| rule.serve_offline);
        let attempt = timeout(CONNECT_TIME, sockets::connect(flow, egress)).await;
        if self.heartbeat.has_lapsed_between(since, Instant::now()) {
            // We have been held up for so long that the viewer may have got through without us.
            return Err(Bypass::HeldUp);
        }
        match attempt {
            Ok(Ok(origin)) => Ok(Some(origin)),
            _ if serve_offline => {
                log::debug!("origin {} is down, so the cache answers {}", flow.to, flow.from);
                Ok(None)
            }
            Ok(Err(_)) => Err(Bypass::OriginUnreachable),
            Err(_) => {
                self.note_silent_origin(flow.to);
                Err(Bypass::OriginUnreachable)
            }
        }
    }

    /// Keeps a handshake for the listener, until its time is up.
    fn expect(self: &Rc<Self>, flow: Flow, handshake: Handshake) {
        let since = handshake.since;
        self.handshakes.borrow_mut().insert(flow, handshake);
        let gate = self.clone();
        spawn_local(async move {
            for _ in 0..HANDSHAKE_TURNS {
                sleep(HANDSHAKE_TIME / HANDSHAKE_TURNS).await;
                if gate.handshakes.borrow().get(&flow).is_none_or(|it| it.since != since) {
                    return;
                }
            }
            gate.give_up_handshake(flow);
        });
    }

    /// Something on the box may be dropping the viewer's packets or ours. So the viewer's next SYN,
    /// even for this same connection, goes to the origin.
    fn give_up_handshake(&self, flow: Flow) {
        log::debug!("viewer {} did not complete its handshake with {}", flow.from, flow.to);
        self.handshakes.borrow_mut().remove(&flow);
        let now = Instant::now();
        self.host.engine.with(|it| it.path_faults.note(now, PathFault::HandshakeFailed, flow));
        if let Err(error) = self.ports.paths.conntrack.forget(flow) {
            log::debug!("the connection of {} is not forgotten: {error}", flow.from);
        }
    }

    fn bypass(&self, syn: Message, flow: Flow, reason: Bypass) {
        log::debug!("viewer {} goes straight to origin {}: {reason}", flow.from, flow.to);
        self.host.engine.metrics().bypass(Instant::now(), reason, flow, None);
        self.sockets.let_through(syn);
    }

    fn note_silent_origin(&self, origin: SocketAddr) {
        let mut silent = self.silent_origins.borrow_mut();
        silent.retain(|_, since| since.elapsed() < BACK_OFF_TIME);
        if silent.len() < MAX_SILENT_ORIGINS {
            log::debug!("origin {origin} does not answer, and is left alone for {BACK_OFF_TIME:?}");
            silent.insert(origin, Instant::now());
        }
    }

    /// Starts a relay for each connection that reaches our listener.
    async fn accept(self: Rc<Self>, family: Family) {
        // An IPv6 address from a socket may have a flow label or a scope, which a SYN's has not.
        let plain = |address: SocketAddr| SocketAddr::new(address.ip(), address.port());
        loop {
            let Ok((stream, from)) = self.sockets.accept(family).await else {
                // The process is most likely out of file descriptors.
                sleep(ACCEPT_RETRY_TIME).await;
                continue;
            };
            let Ok(to) = stream.local_addr() else { continue };
            let flow = Flow { from: plain(from), to: plain(to) };
            // Anything that the gate has not let in is dropped, so the box is no proxy for it.
            let handshake = self.handshakes.borrow_mut().remove(&flow);
            let Some(Handshake { egress, origin, permit, .. }) = handshake else { continue };
            let _ = sockets::tune(&stream);
            let connection = Intercepted { flow, egress, viewer: stream, origin, permit };
            if connection.origin.is_none()
                && let Some(accounts) = self.single_session_accounts(flow.to)
            {
                self.single_sessions.accept(connection, accounts);
                continue;
            }
            let policy = origins::policy(&self.config.get(), flow.to);
            rtsp::start(self.host.clone(), &self.ports, &self.relays, policy, connection);
        }
    }
}

/// Raises the limit on open files, and admits no more connections than that allows. One address
/// never gets all of them.
fn limits() -> Limits {
    let files = usize::try_from(privileges::raise_file_limit()).unwrap_or(usize::MAX);
    let total = MAX_CONNECTIONS.min(files.saturating_sub(SPARE_FILES) / FILES_PER_CONNECTION);
    Limits { total, per_viewer: MAX_PER_VIEWER.min(total / 4 * 3) }
}
