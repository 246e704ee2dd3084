//! Drives one RTSP conversation with real sockets and the real clock.

use std::cell::{Cell, RefCell};
use std::pin::{Pin, pin};
use std::rc::{Rc, Weak};
use std::time::{Duration, Instant};

use tokio::net::TcpStream;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use super::hub::Hub;
use super::origins;
use super::pipe::{Peer, Pipe};
use super::ports::Ports;
use super::taps::Listener;
use crate::frontend::rtsp::{Claim, Context, Proxy};
use crate::link::{Link, Parts, Udp, Verdict};
use crate::net::sockets;
use crate::wire::ip::{Datagram, Flow};

const READ_BYTES: usize = 32 << 10;
/// How long a connection may stay silent once one side has closed.
const HALF_OPEN_TIME: Duration = Duration::from_secs(60);
const RECONNECT_TIME: Duration = Duration::from_secs(3);
/// For the last bytes to leave, and for the origin to read our TEARDOWN.
const CLOSING_TIME: Duration = Duration::from_secs(5);
const NO_DEADLINE: Duration = Duration::from_secs(3_600);
const BACK_PRESSURE_NOTICE: Duration = Duration::from_millis(500);

thread_local! {
    static BUFFER: RefCell<Box<[u8]>> = RefCell::new(vec![0; READ_BYTES].into());
}

type Connecting = Pin<Box<dyn Future<Output = Option<TcpStream>>>>;

struct Connection {
    hub: Rc<Hub>,
    proxy: Rc<RefCell<Proxy>>,
    wires: RefCell<Wires>,
    /// When the task will next run by itself.
    alarm: Cell<Instant>,
    wake: Notify,
    last_heard: Cell<Instant>,
}

struct Wires {
    viewer: Pipe,
    origin: Pipe,
    ports: Ports,
    hung_up: bool,
}

/// Runs until both sides are done. `mark` is the one that the viewer's SYN had. With no `origin`,
/// only the cache is there to answer.
pub(super) async fn relay(
    hub: Rc<Hub>,
    flow: Flow,
    mark: u32,
    viewer: TcpStream,
    origin: Option<TcpStream>,
) {
    let mut proxy = Proxy::new(flow, origins::policy(&hub.config(), flow.to));
    if origin.is_none() {
        proxy.go_offline();
    }
    let connection = Rc::new_cyclic(|this: &Weak<Connection>| Connection {
        proxy: RefCell::new(proxy).into(),
        wires: RefCell::new(Wires {
            viewer: Pipe::new(Some(viewer)),
            origin: Pipe::new(origin),
            ports: Ports::new(hub.clone(), this.clone()),
            hung_up: false,
        }),
        alarm: Cell::new(Instant::now()),
        wake: Notify::new(),
        last_heard: Cell::new(Instant::now()),
        hub: hub.clone(),
    });
    let mut stopping = hub.stopping.subscribe();
    let _entry = hub.connections.add(flow.from.ip(), connection.proxy.clone());
    tokio::select! {
        () = connection.run(flow, mark) => {}
        _ = stopping.wait_for(|&stopping| stopping) => {}
    }
    connection.with(Instant::now(), |proxy, cx| proxy.close(cx));
    let _ = timeout(CLOSING_TIME, connection.wind_down()).await;
}

impl Connection {
    async fn run(&self, flow: Flow, mark: u32) {
        let mut timer = pin!(sleep(Duration::ZERO));
        let mut connecting: Option<Connecting> = None;
        while self.turn() {
            let (viewer, origin) = {
                let wires = self.wires.borrow();
                if wires.origin.needs_connection() && connecting.is_none() {
                    connecting = Some(Box::pin(async move {
                        timeout(RECONNECT_TIME, sockets::connect(flow, mark)).await.ok()?.ok()
                    }));
                }
                (
                    wires.viewer.ready(self.reads_viewer(&wires)),
                    wires.origin.ready(self.reads_origin(&wires)),
                )
            };
            self.alarm.set(self.deadline());
            timer.as_mut().reset(self.alarm.get().into());
            tokio::select! {
                biased;
                () = &mut timer => {}
                () = viewer => {}
                () = origin => {}
                () = self.wake.notified() => {}
                Some(stream) = async { Some(connecting.as_mut()?.await) } => {
                    connecting = None;
                    match (stream, &mut self.wires.borrow_mut().origin) {
                        (Some(stream), origin) => origin.connect(stream),
                        (None, origin) => origin.peer = Peer::Gone,
                    }
                }
            }
            // A socket that is always ready must not keep the other viewers waiting.
            tokio::task::consume_budget().await;
        }
    }

    /// Does all that can be done now. False once the connection is over.
    fn turn(&self) -> bool {
        let now = Instant::now();
        BUFFER.with_borrow_mut(|buffer| {
            self.read_origin(now, buffer);
            self.read_viewer(now, buffer);
        });
        self.poll(now);
        if self.wires.borrow().viewer.peer == Peer::Gone {
            // It may have shown in a write rather than in a read.
            self.with(now, |proxy, cx| proxy.handle_viewer_closed(cx));
        }

        let (mut wires, interfered) =
            (self.wires.borrow_mut(), self.proxy.borrow().has_interfered());
        let (viewer, origin) = (wires.viewer.peer, wires.origin.peer);
        if self.proxy.borrow().is_lingering() && origin == Peer::Open {
            return true;
        }
        if viewer == Peer::Done && !interfered {
            wires.origin.shut_when_drained();
        }
        if origin == Peer::Done {
            wires.viewer.shut_when_drained();
        }
        // Once we have spoken for either side, half a connection is of no use to the other.
        let closed = [viewer, origin].iter().filter(|&&peer| peer != Peer::Open).count();
        let half_over =
            closed == 1 && (interfered || now >= self.last_heard.get() + HALF_OPEN_TIME);
        !(wires.hung_up || closed == 2 || half_over || viewer == Peer::Gone || origin == Peer::Gone)
    }

    fn read_viewer(&self, now: Instant, buffer: &mut [u8]) {
        let mut wires = self.wires.borrow_mut();
        if wires.viewer.peer != Peer::Open || !self.reads_viewer(&wires) {
            return;
        }
        let (bytes, peer) = (wires.viewer.read(buffer), wires.viewer.peer);
        drop(wires);
        if let Some(bytes) = bytes {
            self.last_heard.set(now);
            self.with(now, |proxy, cx| proxy.handle_viewer(cx, bytes));
        } else if peer != Peer::Open {
            self.last_heard.set(now);
            self.with(now, |proxy, cx| proxy.handle_viewer_closed(cx));
        }
    }

    fn read_origin(&self, now: Instant, buffer: &mut [u8]) {
        let mut wires = self.wires.borrow_mut();
        if !self.reads_origin(&wires) {
            drop(wires);
            return self.with(now, |proxy, cx| proxy.handle_back_pressure(cx));
        }
        let (bytes, peer) = (wires.origin.read(buffer), wires.origin.peer);
        drop(wires);
        if let Some(bytes) = bytes {
            self.last_heard.set(now);
            self.with(now, |proxy, cx| proxy.handle_origin(cx, bytes));
        } else if peer != Peer::Open && self.with(now, |proxy, cx| proxy.handle_origin_closed(cx)) {
            self.wires.borrow_mut().origin = Pipe::new(None);
        }
    }

    /// A viewer who does not read holds its origin back, unless that is filling the cache.
    fn reads_origin(&self, wires: &Wires) -> bool {
        !wires.viewer.is_full()
            || (self.proxy.borrow().is_cached(&self.hub.engine()) && !wires.viewer.is_overfull())
    }

    /// A viewer who does not read our answers gets no more of them.
    fn reads_viewer(&self, wires: &Wires) -> bool {
        let proxy = self.proxy.borrow();
        proxy.is_listening()
            && !wires.origin.is_full()
            && !(proxy.has_interfered() && wires.viewer.is_full())
    }

    fn poll(&self, now: Instant) {
        // First, so that a reply is ahead of the media that it announces.
        self.wires.borrow_mut().viewer.flush();
        self.with(now, |proxy, cx| proxy.poll(cx));
        let mut wires = self.wires.borrow_mut();
        wires.viewer.flush();
        wires.origin.flush();
    }

    fn deadline(&self) -> Instant {
        let wires = self.wires.borrow();
        let own = match (wires.viewer.peer, wires.origin.peer) {
            (_, Peer::Gone) => Instant::now(),
            _ if self.proxy.borrow().is_lingering() => Instant::now() + NO_DEADLINE,
            _ if wires.viewer.is_full() => Instant::now() + BACK_PRESSURE_NOTICE,
            (Peer::Open, Peer::Open) => Instant::now() + NO_DEADLINE,
            _ => self.last_heard.get() + HALF_OPEN_TIME,
        };
        self.proxy.borrow().deadline(&self.hub.engine()).map_or(own, |deadline| deadline.min(own))
    }

    /// Sends what is queued, then passes on the way in which the other side ended.
    async fn wind_down(&self) {
        loop {
            let (viewer, origin) = {
                let Wires { viewer, origin, .. } = &mut *self.wires.borrow_mut();
                let reset = viewer.peer == Peer::Gone || origin.peer == Peer::Gone;
                for pipe in [&mut *viewer, &mut *origin] {
                    pipe.flush();
                    // Closing with unread input would reset the connection, and lose our last words.
                    BUFFER.with_borrow_mut(|buffer| _ = pipe.read(buffer));
                }
                let drained = viewer.is_drained() && origin.is_drained();
                if drained && reset && !self.proxy.borrow().has_interfered() {
                    return [viewer, origin]
                        .iter()
                        .filter_map(|pipe| pipe.stream())
                        .for_each(sockets::abort);
                }
                viewer.shut_when_drained();
                origin.shut_when_drained();
                if drained
                    && [&viewer, &origin]
                        .iter()
                        .all(|pipe| pipe.peer != Peer::Open || pipe.stream().is_none())
                {
                    return;
                }
                (viewer.ready(true), origin.ready(true))
            };
            tokio::select! {
                () = viewer => {}
                () = origin => {}
            }
            tokio::task::consume_budget().await;
        }
    }

    fn with<T>(&self, now: Instant, work: impl FnOnce(&mut Proxy, &mut Context<'_>) -> T) -> T {
        let (proxy, link) = (&mut *self.proxy.borrow_mut(), &mut *self.wires.borrow_mut());
        self.hub.with_engine(|engine| work(proxy, &mut Context { engine, link, now }))
    }
}

impl Listener for Connection {
    fn datagram(&self, now: Instant, datagram: Datagram<'_>) -> Verdict {
        self.with(now, |proxy, cx| proxy.handle_datagram(cx, datagram))
    }

    fn punch_claim(&self, flow: Flow) -> Option<Claim> {
        self.proxy.borrow().punch_claim(flow)
    }

    fn punched(&self, now: Instant, flow: Flow, sure: bool) {
        self.with(now, |proxy, cx| proxy.handle_punch(cx, flow, sure));
    }

    fn wake(&self) {
        self.wake.notify_one();
    }

    fn settle(&self) {
        self.poll(Instant::now());
        let wires = self.wires.borrow();
        let left = wires.viewer.peer != Peer::Open
            && self.proxy.borrow().has_interfered()
            && !self.proxy.borrow().is_lingering();
        let waits = left
            || wires.hung_up
            || wires.origin.needs_connection()
            || wires.viewer.is_blocked()
            || wires.origin.is_blocked();
        if waits || self.deadline() < self.alarm.get() {
            self.wake.notify_one();
        }
    }
}

impl Link for Wires {
    fn to_viewer(&mut self, parts: &[Parts<'_>]) {
        self.viewer.write(parts);
    }

    fn viewer_is_behind(&self) -> bool {
        self.viewer.is_blocked()
    }

    fn to_origin(&mut self, bytes: &[u8]) {
        self.origin.push(bytes);
    }

    fn hang_up(&mut self) {
        self.hung_up = true;
    }

    fn udp(&mut self) -> &mut dyn Udp {
        &mut self.ports
    }
}
