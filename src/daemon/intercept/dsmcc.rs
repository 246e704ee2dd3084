//! Finds or starts the DSM-CC session that a viewer's command is for, and runs it.

use std::cell::RefCell;
use std::collections::HashMap;
use std::convert::Infallible;
use std::rc::{Rc, Weak};

use serde::{Deserialize, Serialize};
use tokio::task::spawn_local;

use super::ports::{PortFactory, SavedPorts, TappedPorts};
use super::taps::TapOwner;
use crate::clock::Instant;
use crate::daemon::driver::{Context, Driver, Host, Input, Machine, SavedDriver, Sockets};
use crate::daemon::state::{Admission, CurrentConfig, Limits, Permit, Viewer};
use crate::engine::{Engine, ViewerStatus};
use crate::frontend::dsmcc::{self, Dialect, Session};
use crate::link::Verdict;
use crate::metrics::Bypass;
use crate::net::Protocol;
use crate::net::descriptors::{Inherited, Passing};
use crate::net::queue::Message;
use crate::wire::dsmcc::Command;
use crate::wire::ip::{Datagram, Flow, TooBig};

const LIMITS: Limits = Limits { total: 2048, per_viewer: 256 };

type SessionDriver = Driver<Session>;

pub(super) struct DsmccSessions {
    host: Host,
    config: CurrentConfig,
    ports: PortFactory,
    admission: Admission,
    /// DSM-CC has no session id, so a session is known by the flow of its commands.
    by_flow: Rc<RefCell<HashMap<Flow, Rc<SessionDriver>>>>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct SavedSession {
    pub flow: Flow,
    driver: SavedDriver<Session>,
    ports: SavedPorts,
}

impl DsmccSessions {
    pub fn new(host: Host, config: CurrentConfig, ports: PortFactory) -> Self {
        Self { host, config, ports, admission: Admission::new(LIMITS), by_flow: Rc::default() }
    }

    pub fn save(&self, passing: &mut Passing) -> Vec<SavedSession> {
        let mut saved = Vec::new();
        for (&flow, session) in self.by_flow.borrow().iter() {
            let ports = session.with_udp(TappedPorts::save);
            saved.push(SavedSession { flow, driver: session.save(passing), ports });
        }
        saved
    }

    pub fn resume(&self, sessions: Vec<SavedSession>, inherited: &mut Inherited) {
        for SavedSession { flow, driver, ports } in sessions {
            let driver = Rc::new_cyclic(|owner: &Weak<SessionDriver>| {
                let sockets = Sockets::new(None, None, self.ports.resume(owner.clone(), ports));
                Driver::resume(self.host.clone(), driver, sockets, inherited)
            });
            self.spawn(flow, &driver, self.admission.admit(flow.from.ip()));
        }
    }

    /// Takes a datagram from a viewer. Returns `None` if it is not for a DSM-CC server.
    pub fn handle_datagram(
        &self,
        now: Instant,
        packet: &Message,
        datagram: Datagram<'_>,
    ) -> Option<Verdict> {
        let flow = datagram.flow;
        let config = self.config.get();
        let server = config.dsmcc.iter().find(|dsmcc| dsmcc.server == flow.to);
        let dialect = server.map(|server| Dialect {
            media_port: server.media_port,
            forward: server.forward_direction,
        });
        // A session goes on after a restart in place has taken its server out of the configuration.
        if dialect.is_none() && !self.by_flow.borrow().contains_key(&flow) {
            return None;
        }
        let Some(command) = Command::parse(datagram.payload) else {
            return Some(self.handle_unknown_command(now, datagram));
        };
        match self.handle_command(now, packet, flow, command, dialect) {
            Ok(verdict) => Some(verdict),
            Err(reason) => {
                log::debug!("a DSM-CC command from {} passes untouched: {reason}", flow.from);
                self.host.engine.metrics().bypass(now, reason, flow, None);
                Some(Verdict::Pass)
            }
        }
    }

    fn handle_unknown_command(&self, now: Instant, datagram: Datagram<'_>) -> Verdict {
        let flow = datagram.flow;
        log::debug!("a datagram from {} to its DSM-CC server is no known command", flow.from);
        self.host.engine.metrics().bypass(now, Bypass::MalformedCommand, flow, None);
        let Some(driver) = self.by_flow.borrow().get(&flow).cloned() else { return Verdict::Pass };
        let verdict =
            driver.with(now, |session, _| session.handle_unknown_command(datagram.payload));
        driver.poll();
        verdict.unwrap_or(Verdict::Pass)
    }

    fn handle_command(
        &self,
        now: Instant,
        packet: &Message,
        flow: Flow,
        command: Command,
        dialect: Option<Dialect>,
    ) -> Result<Verdict, Bypass> {
        let is_select = matches!(command, Command::Select { .. });
        let known = self.by_flow.borrow().get(&flow).cloned();
        let driver = match known {
            Some(driver) => driver,
            None if is_select
                && self.host.lifecycle.is_running()
                && !self.config.get().intercept.observe
                && let Some(dialect) = dialect =>
            {
                self.start_session(now, packet, flow, dialect)?
            }
            None => return Ok(Verdict::Pass),
        };
        let verdict =
            driver.with(now, |session, cx| session.handle_command(&mut udp_context(cx), command));
        driver.poll();
        Ok(verdict.unwrap_or(Verdict::Pass))
    }

    fn start_session(
        &self,
        now: Instant,
        packet: &Message,
        flow: Flow,
        dialect: Dialect,
    ) -> Result<Rc<SessionDriver>, Bypass> {
        if self.config.get().origin(flow.to).is_some_and(|rule| rule.bypass) {
            return Err(Bypass::Operator);
        }
        let egress = self.ports.paths.follow(packet, flow, Protocol::Udp)?;
        let permit = self.admission.admit(flow.from.ip()).ok_or(Bypass::AtCapacity)?;
        let driver = Rc::new_cyclic(|owner: &Weak<SessionDriver>| {
            let sockets = Sockets::new(None, None, self.ports.create(owner.clone(), egress));
            Driver::new(self.host.clone(), Session::new(flow, dialect, now), sockets)
        });
        self.spawn(flow, &driver, Some(permit));
        Ok(driver)
    }

    fn spawn(&self, flow: Flow, driver: &Rc<SessionDriver>, permit: Option<Permit>) {
        self.by_flow.borrow_mut().insert(flow, driver.clone());
        let running = driver.run(Some(Viewer::Dsmcc(flow.from)));
        let by_flow = self.by_flow.clone();
        spawn_local(async move {
            // With no connection to close, this returns as soon as the session has been closed. So
            // no command can find a closed session.
            running.await;
            by_flow.borrow_mut().remove(&flow);
            drop(permit);
        });
    }
}

fn udp_context<'a>(cx: &'a mut Context<'_, Session>) -> dsmcc::Context<'a> {
    dsmcc::Context { engine: cx.engine, link: &mut cx.link.udp, now: cx.now }
}

impl Machine for Session {
    type Udp = TappedPorts;
    type Event = Infallible;

    const HAS_EVENTS: bool = false;

    /// A session has no TCP connection and no events. All that it hears comes through its taps.
    fn handle(&mut self, _: &mut Context<'_, Self>, _: Input<'_, Infallible>) {}

    fn poll(&mut self, cx: &mut Context<'_, Self>) {
        Session::poll(self, &mut udp_context(cx));
    }

    fn deadline(&self, engine: &Engine, _: &Sockets<TappedPorts>) -> Option<Instant> {
        Some(Session::deadline(self, engine))
    }

    fn is_over(&self, _: &Sockets<TappedPorts>, _: Instant) -> bool {
        Session::is_over(self)
    }

    fn close(&mut self, cx: &mut Context<'_, Self>) {
        Session::close(self, &mut udp_context(cx));
    }

    fn status(&self, engine: &Engine) -> Option<ViewerStatus> {
        Session::status(self, engine)
    }
}

impl TapOwner for SessionDriver {
    fn handle_datagram(&self, now: Instant, datagram: Datagram<'_>) -> Verdict {
        self.with(now, |session, cx| session.handle_datagram(&mut udp_context(cx), datagram))
            .unwrap_or(Verdict::Drop)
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
        self.with(now, |session, cx| session.handle_unreachable(&mut udp_context(cx)));
    }
}
