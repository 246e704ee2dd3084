//! Drives DSM-CC sessions with real sockets and the real clock.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::net::IpAddr;
use std::rc::{Rc, Weak};
use std::time::Instant;

use tokio::sync::Notify;

use super::hub::Hub;
use super::ports::Ports;
use super::taps::Listener;
use crate::engine::{Engine, ViewerStatus};
use crate::frontend::dsmcc::{Context, Dialect, Session};
use crate::link::Verdict;
use crate::metrics::Bypass;
use crate::wire::dsmcc::Command;
use crate::wire::ip::{Datagram, Flow};

const MAX_SESSIONS: usize = 2048;
const MAX_PER_VIEWER: usize = 256;

/// By the flow of their commands.
#[derive(Default)]
pub(super) struct Sessions(RefCell<HashMap<Flow, Rc<Driver>>>);

impl Sessions {
    pub fn count(&self) -> usize {
        self.0.borrow().len()
    }

    pub fn viewers(&self, engine: &Engine) -> Vec<(IpAddr, ViewerStatus)> {
        let status = |(flow, driver): (&Flow, &Rc<Driver>)| {
            Some((flow.from.ip(), driver.session.borrow().status(engine)?))
        };
        self.0.borrow().iter().filter_map(status).collect()
    }
}

struct Driver {
    hub: Rc<Hub>,
    session: RefCell<Session>,
    ports: RefCell<Ports>,
    /// When the task will next run by itself.
    alarm: Cell<Instant>,
    wake: Notify,
}

/// Takes a datagram from a viewer. `None` if it is not for a DSM-CC server.
pub(super) fn command(
    hub: &Rc<Hub>,
    now: Instant,
    Datagram { flow, payload, .. }: Datagram<'_>,
) -> Option<Verdict> {
    let config = hub.config();
    let server = config.dsmcc.iter().find(|dsmcc| dsmcc.server == flow.to)?;
    let bypass = |reason| {
        hub.metrics.bypass(now, reason, flow, None);
        Some(Verdict::Pass)
    };
    let Some(command) = Command::parse(payload) else {
        return bypass(Bypass::MalformedCommand);
    };
    let mut sessions = hub.dsmcc.0.borrow_mut();
    if !sessions.contains_key(&flow) {
        if !matches!(command, Command::Select { .. }) || !hub.intercepting.get() {
            return Some(Verdict::Pass);
        } else if config.origin(flow.to).is_some_and(|origin| origin.bypass) {
            return bypass(Bypass::Operator);
        } else if sessions.len() >= MAX_SESSIONS
            || sessions.keys().filter(|other| other.from.ip() == flow.from.ip()).count()
                >= MAX_PER_VIEWER
        {
            return bypass(Bypass::AtCapacity);
        }
    }
    let dialect = Dialect { media_port: server.media_port, forward: server.forward_direction };
    let driver = sessions.entry(flow).or_insert_with(|| Driver::start(hub, flow, dialect, now));
    let verdict = driver.with(now, |session, cx| session.handle_command(cx, command));
    driver.settle();
    Some(verdict)
}

impl Driver {
    fn start(hub: &Rc<Hub>, flow: Flow, dialect: Dialect, now: Instant) -> Rc<Self> {
        let driver = Rc::new_cyclic(|this: &Weak<Self>| Self {
            hub: hub.clone(),
            session: RefCell::new(Session::new(flow, dialect, now)),
            ports: RefCell::new(Ports::new(hub.clone(), this.clone())),
            alarm: Cell::new(now),
            wake: Notify::new(),
        });
        let (this, mut stopping) = (driver.clone(), hub.stopping.subscribe());
        tokio::task::spawn_local(async move {
            tokio::select! {
                () = this.run() => {}
                _ = stopping.wait_for(|&stopping| stopping) => {}
            }
            this.with(Instant::now(), |session, cx| session.close(cx));
            this.hub.dsmcc.0.borrow_mut().remove(&flow);
        });
        driver
    }

    async fn run(&self) {
        loop {
            self.with(Instant::now(), |session, cx| session.poll(cx));
            if self.session.borrow().is_over() {
                return;
            }
            self.alarm.set(self.session.borrow().deadline(&self.hub.engine()));
            let _ = tokio::time::timeout_at(self.alarm.get().into(), self.wake.notified()).await;
            tokio::task::consume_budget().await;
        }
    }

    fn with<T>(&self, now: Instant, work: impl FnOnce(&mut Session, &mut Context<'_>) -> T) -> T {
        let (session, link) = (&mut *self.session.borrow_mut(), &mut *self.ports.borrow_mut());
        self.hub.with_engine(|engine| work(session, &mut Context { engine, link, now }))
    }
}

impl Listener for Driver {
    fn datagram(&self, now: Instant, datagram: Datagram<'_>) -> Verdict {
        self.with(now, |session, cx| session.handle_datagram(cx, datagram))
    }

    fn unreachable(&self, now: Instant) {
        self.with(now, |session, cx| session.handle_unreachable(cx));
    }

    fn settle(&self) {
        self.with(Instant::now(), |session, cx| session.poll(cx));
        let session = self.session.borrow();
        if session.is_over() || session.deadline(&self.hub.engine()) < self.alarm.get() {
            self.wake.notify_one();
        }
    }

    fn wake(&self) {
        self.wake.notify_one();
    }
}
