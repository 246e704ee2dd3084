//! Interception: how viewers' traffic to other servers reaches the front ends.
//!
//! The [`firewall`] rules send two kinds of packet to our netfilter queues, for as long as the
//! [`heartbeat`] goes on. SYNs go to the [`gate`], which starts an [`rtsp`] relay for each
//! connection that it takes. Datagrams go to the [`datagrams`] reader, which gives commands to the
//! [`dsmcc`] sessions, and media to whichever session has one of the [`taps`] on it. Tests of the
//! [`paths`] show where the network would fail a session.

mod carriers;
mod datagrams;
mod dsmcc;
mod firewall;
mod gate;
mod heartbeat;
mod mtu;
mod paths;
mod ports;
mod rtsp;
mod taps;

use std::rc::Rc;

use self::carriers::Carriers;
use self::datagrams::DatagramReader;
use self::dsmcc::DsmccSessions;
use self::firewall::Firewall;
use self::gate::{Gate, GateSockets};
use self::heartbeat::Heartbeat;
use self::paths::Paths;
use self::ports::PortFactory;
use self::taps::Taps;
use super::driver::Host;
use super::error::Error;
use super::state::CurrentConfig;
use super::transport::SenderPool;
use crate::config::Config;
use crate::daemon::supervisor;
use crate::net::ipset::Sets;
use crate::net::queue::{self, Queue};
use crate::net::rules;

/// The sockets and queues that interception needs, open but not yet in use.
pub(super) struct Interceptor {
    gate: GateSockets,
    datagrams: Queue,
    sets: Rc<Sets>,
    is_beside_router: bool,
}

/// Interception whose rules are in place.
pub(super) struct Interception {
    firewall: Firewall,
    heartbeat: Rc<Heartbeat>,
    sets: Rc<Sets>,
}

impl Interceptor {
    pub fn open(config: &Config) -> Result<Self, Error> {
        Ok(Self {
            gate: GateSockets::open()?,
            datagrams: Queue::open(&[queue::TAP, queue::HOLD], u16::MAX).map_err(Error::Queue)?,
            sets: Rc::new(Sets::open()?),
            is_beside_router: !config.intercept.viewers.is_empty(),
        })
    }

    /// Starts to read the queues and, with `manage_rules`, installs the rules. No viewer is
    /// intercepted before [`Interception::start_heartbeat`].
    pub fn start(
        self,
        host: &Host,
        config: &CurrentConfig,
        senders: &Rc<SenderPool>,
        manage_rules: bool,
    ) -> Result<Interception, Error> {
        let heartbeat = Rc::new(Heartbeat::default());
        let taps = Rc::new(Taps::new(self.sets.clone(), self.is_beside_router));
        let datagrams = Rc::new(self.datagrams);
        let carriers = Rc::new(Carriers::new(datagrams.clone()));
        let ports = PortFactory {
            taps: taps.clone(),
            senders: senders.clone(),
            paths: Rc::new(Paths::open(manage_rules)?),
            carriers: carriers.clone(),
        };

        let dsmcc = DsmccSessions::new(host.clone(), config.clone(), ports.clone());
        let reader = DatagramReader::new(taps, carriers, heartbeat.clone(), dsmcc);
        supervisor::spawn_task("media queues", reader.run(datagrams));
        let families = self.gate.families();
        Gate::start(self.gate, host.clone(), config.clone(), heartbeat.clone(), ports);

        let firewall = Firewall::open(&config.get(), &self.sets, families, manage_rules)?;
        Ok(Interception { firewall, heartbeat, sets: self.sets })
    }
}

impl Interception {
    /// Has the kernel send us new viewers, from the moment that this returns.
    pub fn start_heartbeat(&self) {
        self.heartbeat.clone().start(self.sets.clone(), self.firewall.families().to_vec());
    }

    /// Removes the rules, if the daemon installed them.
    pub fn stop(self) -> Result<(), rules::Error> {
        self.firewall.close()
    }
}
