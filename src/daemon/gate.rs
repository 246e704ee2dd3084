//! Decides, SYN by SYN, which connections the daemon takes.
//!
//! A viewer's SYN waits in the queue while we connect to its origin. If that works, the SYN is sent
//! back into the box to meet our listener. If anything stands in the way, it simply carries on, and
//! the viewer gets the origin's own answer or silence.

use std::cell::RefCell;
use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::time::{Duration, Instant};

use tokio::net::{TcpListener, TcpStream};
use tokio::sync::oneshot;
use tokio::task::spawn_local;
use tokio::time::timeout;

use super::hub::Hub;
use super::{Error, connection};
use crate::metrics::Bypass;
use crate::net::queue::{self, Message, Queue, Verdict};
use crate::net::sockets::{self, Looper};
use crate::net::{Family, Mark, privileges};
use crate::wire::ip::{self, Flow};

/// A SYN with every option there is. One that carries data is left alone.
const COPY_RANGE: u16 = 256;
const MAX_CONNECTIONS: usize = 8192;
/// A whole site may sit behind one address.
const MAX_PER_VIEWER: usize = 2048;
/// Two connections, and two sockets for each of two tracks.
const FILES_PER_CONNECTION: usize = 6;
const SPARE_FILES: usize = 128;
/// Long enough to survive one lost SYN.
const CONNECT_TIME: Duration = Duration::from_secs(2);
const HANDSHAKE_TIME: Duration = Duration::from_secs(10);
/// An origin that did not answer us is left to its viewers for this long. Its replies may take
/// another route, and then every viewer would wait for us in vain.
const SHUN_TIME: Duration = Duration::from_secs(30);
const MAX_SHUNNED: usize = 1024;

pub(super) struct Gate {
    queue: Queue,
    doors: Vec<Door>,
    capacity: usize,
    state: RefCell<State>,
}

/// The way back into the box, for one address family.
struct Door {
    family: Family,
    looper: Looper,
    listener: TcpListener,
}

#[derive(Default)]
struct State {
    /// Flows being set up, each with the way to hand over the viewer's end once it is accepted.
    arriving: HashMap<Flow, oneshot::Sender<TcpStream>>,
    per_viewer: HashMap<IpAddr, usize>,
    total: usize,
    shunned: HashMap<SocketAddr, Instant>,
}

impl Gate {
    pub fn open() -> Result<Self, Error> {
        let door = |family| {
            Ok(Door {
                family,
                listener: sockets::listen(family).map_err(Error::Proxy)?,
                looper: Looper::open(family)?,
            })
        };
        let v4: Result<Door, Error> = door(Family::IPv4);
        let files = usize::try_from(privileges::raise_file_limit()).unwrap_or(usize::MAX);
        Ok(Self {
            doors: [Some(v4?), door(Family::IPv6).ok()].into_iter().flatten().collect(),
            queue: Queue::open(&[queue::GATE], COPY_RANGE).map_err(Error::Queue)?,
            capacity: MAX_CONNECTIONS.min(files.saturating_sub(SPARE_FILES) / FILES_PER_CONNECTION),
            state: RefCell::default(),
        })
    }

    pub fn families(&self) -> Vec<Family> {
        self.doors.iter().map(|door| door.family).collect()
    }

    pub fn start(self, hub: Rc<Hub>) {
        let gate = Rc::new(self);
        for door in 0..gate.doors.len() {
            spawn_local(gate.clone().accept(door));
        }
        spawn_local(async move {
            loop {
                if let Ok(syn) = gate.queue.next().await {
                    gate.consider(&hub, syn);
                }
            }
        });
    }

    fn consider(self: &Rc<Self>, hub: &Rc<Hub>, syn: Message) {
        let Some(flow) = ip::syn(syn.get_payload()).filter(|_| hub.intercepting.get()) else {
            return self.let_through(syn);
        };
        let mut state = self.state.borrow_mut();
        if state.arriving.contains_key(&flow) || hub.pulse.has_lapsed(Instant::now()) {
            // A repeat of the one that we are holding, or one that has itself been repeated since.
            return self.queue.decide(syn, Verdict::Drop);
        }
        let config = hub.config();
        let rule = config.origin(flow.to);
        let offline = rule.is_some_and(|rule| rule.serve_offline);
        let admitted = if rule.is_some_and(|rule| rule.bypass) {
            Err(Bypass::Operator)
        } else {
            state.admit(flow, self.capacity)
        };
        if let Err(reason) = admitted {
            hub.metrics.bypass(Instant::now(), reason, flow, None);
            return self.let_through(syn);
        }
        let (sender, viewer) = oneshot::channel();
        state.arriving.insert(flow, sender);
        let (gate, hub, came) = (self.clone(), hub.clone(), Instant::now());
        spawn_local(async move {
            let mark = syn.get_nfmark();
            let origin = gate
                .meet_origin(flow, syn, offline, || {
                    hub.pulse.has_lapsed_between(came, Instant::now())
                })
                .await
                .inspect_err(|&reason| hub.metrics.bypass(Instant::now(), reason, flow, None));
            let viewer =
                if origin.is_ok() { timeout(HANDSHAKE_TIME, viewer).await.ok() } else { None };
            gate.state.borrow_mut().arriving.remove(&flow);
            if let (Ok(origin), Some(Ok(viewer))) = (origin, viewer) {
                connection::relay(hub, flow, mark, viewer, origin).await;
            }
            gate.state.borrow_mut().release(flow);
        });
    }

    /// Gives the SYN its verdict either way. With `offline`, the viewer is let in without an origin.
    async fn meet_origin(
        &self,
        flow: Flow,
        syn: Message,
        offline: bool,
        is_too_late: impl Fn() -> bool,
    ) -> Result<Option<TcpStream>, Bypass> {
        let door = self.doors.iter().find(|door| door.family == Family::of(flow.to.ip()));
        let origin = match timeout(CONNECT_TIME, sockets::connect(flow, syn.get_nfmark())).await {
            // We have been held up for so long that the viewer may have got through without us.
            _ if is_too_late() => Err(Bypass::HeldUp),
            Ok(Ok(origin)) => Ok(Some(origin)),
            _ if offline => Ok(None),
            Ok(Err(_)) => Err(Bypass::OriginUnreachable),
            Err(_) => {
                self.state.borrow_mut().shun(flow.to);
                Err(Bypass::OriginUnreachable)
            }
        };
        let let_in =
            || door.is_some_and(|door| door.looper.send(syn.get_payload(), flow.to.ip()).is_ok());
        let outcome =
            origin.and_then(|origin| let_in().then_some(origin).ok_or(Bypass::LocalError));
        match outcome {
            Ok(_) => self.queue.decide(syn, Verdict::Drop),
            Err(_) => self.let_through(syn),
        }
        outcome
    }

    fn let_through(&self, mut syn: Message) {
        syn.set_nfmark(Mark::None.within(syn.get_nfmark()));
        self.queue.decide(syn, Verdict::Accept);
    }

    async fn accept(self: Rc<Self>, door: usize) {
        loop {
            let Ok((stream, from)) = self.doors[door].listener.accept().await else {
                // Out of descriptors, most likely.
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            };
            let plain = |address: SocketAddr| SocketAddr::new(address.ip(), address.port());
            // Anything that the gate has not let in is dropped, so the box is no proxy for it.
            let flow = stream.local_addr().ok().map(|to| Flow { from: plain(from), to: plain(to) });
            if let Some(waiting) =
                flow.and_then(|flow| self.state.borrow_mut().arriving.remove(&flow))
            {
                let _ = sockets::tune(&stream);
                let _ = waiting.send(stream);
            }
        }
    }
}

impl State {
    fn admit(&mut self, flow: Flow, capacity: usize) -> Result<(), Bypass> {
        if self.shunned.get(&flow.to).is_some_and(|since| since.elapsed() < SHUN_TIME) {
            return Err(Bypass::OriginUnreachable);
        }
        if self.total >= capacity
            || self
                .per_viewer
                .get(&flow.from.ip())
                .is_some_and(|&count| count >= MAX_PER_VIEWER.min(capacity / 4 * 3))
        {
            return Err(Bypass::AtCapacity);
        }
        self.total += 1;
        *self.per_viewer.entry(flow.from.ip()).or_default() += 1;
        Ok(())
    }

    fn release(&mut self, flow: Flow) {
        self.total -= 1;
        if let Some(count) = self.per_viewer.remove(&flow.from.ip()).filter(|&count| count > 1) {
            self.per_viewer.insert(flow.from.ip(), count - 1);
        }
    }

    fn shun(&mut self, origin: SocketAddr) {
        self.shunned.retain(|_, since| since.elapsed() < SHUN_TIME);
        if self.shunned.len() < MAX_SHUNNED {
            self.shunned.insert(origin, Instant::now());
        }
    }
}
