//! Drives one conversation between a viewer's sockets and a web origin's task.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::{Duration, Instant};

use tokio::net::TcpStream;
use tokio::sync::mpsc;
use tokio::time::{sleep_until, timeout};

use super::ports::Ports;
use super::redirect::Redirects;
use super::server::Server;
use super::task::Task;
use crate::daemon::origins;
use crate::daemon::state::{StatusSource, Viewer};
use crate::daemon::transport::{Outbox, Peer, Pipe};
use crate::engine::{Engine, ViewerStatus};
use crate::frontend::rtsp::{Context, Proxy};
use crate::link::{Link, Parts, Udp, Verdict};
use crate::upstream::web::{Origin, Output};
use crate::wire::ip::{Datagram, Flow};
use crate::wire::rtsp::{Frame, Framer};

/// With nothing sent either way. Players that have paused keep their sessions alive well within it.
const IDLE_TIME: Duration = Duration::from_secs(150);
const CLOSING_TIME: Duration = Duration::from_secs(5);
const BACK_PRESSURE_NOTICE: Duration = Duration::from_millis(500);

struct Connection {
    proxy: Rc<RefCell<Proxy>>,
    ends: Ends,
}

struct Ends {
    server: Rc<Server>,
    redirects: Rc<Redirects>,
    flow: Flow,
    viewer: Pipe,
    ports: Rc<RefCell<Ports>>,
    /// Started by the first request, and again after it has hung up.
    origin: Option<Task>,
    to_origin: Framer,
    last_active: Instant,
    hung_up: bool,
}

pub(super) async fn serve(
    server: Rc<Server>,
    redirects: Rc<Redirects>,
    flow: Flow,
    viewer: TcpStream,
) {
    let mut stopping = server.host.lifecycle.shutdown_signal();
    let mut connection = Connection {
        proxy: RefCell::new(Proxy::new(flow, origins::own_policy(&server.config.get()))).into(),
        ends: Ends {
            server: server.clone(),
            redirects,
            flow,
            viewer: Pipe::new(Some(viewer)),
            ports: Rc::new(Ports::new(flow, Outbox::new(server.senders.clone())).into()),
            origin: None,
            to_origin: Framer::default(),
            last_active: Instant::now(),
            hung_up: false,
        },
    };
    let _entry = server.host.registry.add(Viewer::Rtsp(flow.from), connection.proxy.clone());
    tokio::select! {
        () = connection.run() => {}
        () = stopping.wait() => {}
    }
    connection.with(|proxy, cx| proxy.close(cx));
    let Ends { mut viewer, origin, .. } = connection.ends;
    drop(origin);
    let drain = async {
        while {
            viewer.flush();
            !viewer.is_drained()
        } {
            viewer.ready(false).await;
        }
    };
    let _ = timeout(CLOSING_TIME, drain).await;
}

impl Connection {
    async fn run(&mut self) {
        let mut buffer = [0; 2 << 10];
        while !self.is_over() {
            let (ends, now) = (&mut self.ends, Instant::now());
            let is_full = ends.viewer.is_full();
            // A viewer who does not read holds its origin back, unless that is filling the cache.
            let reads_origin = !is_full
                || self.proxy.borrow().is_cached(&ends.server.host.engine.borrow())
                    && !ends.viewer.is_overfull();
            let reads_viewer = self.proxy.borrow().is_listening() && !is_full;
            let own =
                if is_full { now + BACK_PRESSURE_NOTICE } else { ends.last_active + IDLE_TIME };
            let deadline = self
                .proxy
                .borrow()
                .deadline(&ends.server.host.engine.borrow())
                .map_or(own, |deadline| deadline.min(own));
            tokio::select! {
                () = sleep_until(deadline.into()) => {}
                () = ends.viewer.ready(reads_viewer) => {}
                Some(output) = async { Some(ends.origin.as_mut()?.outputs.recv().await) }, if reads_origin => {
                    self.take(output);
                }
            }
            if !reads_origin {
                self.with(|proxy, cx| proxy.handle_back_pressure(cx));
            }
            if let Some(bytes) = reads_viewer.then(|| self.ends.viewer.read(&mut buffer)).flatten()
            {
                self.ends.last_active = Instant::now();
                self.with(|proxy, cx| proxy.handle_viewer(cx, bytes));
            } else if self.ends.viewer.peer != Peer::Open {
                self.with(|proxy, cx| proxy.handle_viewer_closed(cx));
            }
            // First, so that a reply is ahead of the media that it announces.
            self.ends.viewer.flush();
            self.with(|proxy, cx| proxy.poll(cx));
            self.ends.viewer.flush();
            tokio::task::consume_budget().await;
        }
    }

    fn is_over(&self) -> bool {
        let has_left =
            self.ends.viewer.peer != Peer::Open || self.ends.last_active.elapsed() >= IDLE_TIME;
        self.ends.hung_up || has_left && !self.proxy.borrow().is_lingering()
    }

    fn take(&mut self, output: Option<Output>) {
        match output {
            Some(Output::Stream(bytes)) => self.with(|proxy, cx| proxy.handle_origin(cx, &bytes)),
            Some(Output::Datagrams { from, to, packets }) => {
                let mut flow = self.ends.flow.reversed();
                flow.from.set_port(from);
                flow.to.set_port(to);
                let passes = |payload: &&Vec<u8>| {
                    let datagram = Datagram { flow, label: 0, payload };
                    self.with(|proxy, cx| proxy.handle_datagram(cx, datagram)) == Verdict::Pass
                };
                let passed: Vec<_> =
                    packets.iter().filter(passes).map(|bytes| Parts::whole(bytes)).collect();
                self.ends.send(flow, &passed);
            }
            None => {
                (self.ends.origin, self.ends.to_origin) = (None, Framer::default());
                self.ends.hung_up |= !self.with(|proxy, cx| proxy.handle_origin_closed(cx));
            }
        }
    }

    fn with<T>(&mut self, work: impl FnOnce(&mut Proxy, &mut Context<'_>) -> T) -> T {
        let (server, now) = (self.ends.server.clone(), Instant::now());
        server.host.engine.with(|engine| {
            work(&mut self.proxy.borrow_mut(), &mut Context { engine, link: &mut self.ends, now })
        })
    }
}

impl StatusSource for RefCell<Proxy> {
    fn status(&self, engine: &Engine) -> Option<ViewerStatus> {
        self.borrow().status(engine)
    }
}

impl Ends {
    fn start_origin(&self) -> Task {
        let ports = self.ports.clone();
        let (server, redirects, flow) = (self.server.clone(), self.redirects.clone(), self.flow);
        let origin = Origin::new(
            server.library.clone(),
            server.config.get(),
            flow.from.ip(),
            move |track| ports.borrow_mut().open(track),
        );
        Task::start(origin.redirecting(move |request| redirects.location(&server, flow, request)))
    }
}

impl Link for Ends {
    fn to_viewer(&mut self, parts: &[Parts<'_>]) {
        if !self.viewer.is_blocked() {
            self.last_active = Instant::now();
        }
        self.viewer.write(parts);
    }

    fn viewer_is_behind(&self) -> bool {
        self.viewer.is_blocked()
    }

    fn to_origin(&mut self, bytes: &[u8]) {
        self.to_origin.push(bytes);
        while let Some(frame) = self.to_origin.pop() {
            match frame {
                Frame::Message(request) if request.method().is_some() => {
                    let origin = self.origin.take().unwrap_or_else(|| self.start_origin());
                    let sent = self.origin.insert(origin).requests.try_send(request);
                    self.hung_up |= matches!(sent, Err(mpsc::error::TrySendError::Full(_)));
                }
                Frame::Junk(_) => self.hung_up = true,
                _ => {}
            }
        }
    }

    fn hang_up(&mut self) {
        self.hung_up = true;
    }

    fn udp(&mut self) -> &mut dyn Udp {
        self
    }
}

/// The origin's datagrams never leave without our sending them, so there is nothing to tap.
impl Udp for Ends {
    fn send(&mut self, flow: Flow, datagrams: &[Parts<'_>]) -> usize {
        self.last_active = Instant::now();
        self.ports.borrow_mut().send(flow, datagrams)
    }

    fn punch(&mut self, _: Flow, _: &[u8]) {}
}
