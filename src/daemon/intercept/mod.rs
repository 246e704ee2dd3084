//! Interception: how viewers' traffic to other servers reaches the front ends.
//!
//! The [`firewall`] rules send two kinds of packet to our netfilter queues, for as long as the
//! [`heartbeat`] goes on. SYNs go to the [`gate`], which starts an [`rtsp`] relay for each
//! connection that it takes, unless the origin is to have a [`single`] session. Datagrams go to the
//! [`datagrams`] reader, which gives commands to the [`dsmcc`] sessions, and media to whichever session
//! has one of the [`taps`] on it. Tests of the [`paths`] show where the network would fail a
//! session.

mod carriers;
mod datagrams;
mod dsmcc;
mod firewall;
mod gate;
mod gate_sockets;
mod heartbeat;
mod mtu;
mod paths;
mod ports;
mod rtsp;
mod single;
mod taps;

use std::rc::Rc;

use serde::{Deserialize, Serialize};

use self::carriers::Carriers;
use self::datagrams::DatagramReader;
use self::dsmcc::{DsmccSessions, SavedSession};
use self::firewall::Firewall;
use self::gate::{Gate, SavedGate};
use self::gate_sockets::GateSockets;
use self::heartbeat::Heartbeat;
use self::paths::Paths;
use self::ports::PortFactory;
use self::taps::{SavedTaps, Taps};
use super::driver::Host;
use super::error::Error;
use super::state::CurrentConfig;
use super::transport::SenderPool;
use crate::clock::Instant;
use crate::config::{Config, Dsmcc};
use crate::daemon::supervisor;
use crate::net::Family;
use crate::net::descriptors::{Inherited, Passed, Passing};
use crate::net::ipset::Sets;
use crate::net::queue::{self, Queue};
use crate::net::rules::{self, Rules};

/// Whole datagrams are copied from their queues.
const COPY_RANGE: u16 = u16::MAX;

/// The sockets and queues that interception needs, open but not yet in use.
pub(super) struct InterceptSockets {
    gate: GateSockets,
    datagrams: Queue,
    sets: Rc<Sets>,
}

/// Interception whose rules are in place. It takes no viewer without a heartbeat.
pub(super) struct Interceptor {
    sockets: InterceptSockets,
    paths: Paths,
    firewall: Firewall,
}

/// Interception at work.
pub(super) struct Interception {
    firewall: Firewall,
    heartbeat: Rc<Heartbeat>,
    sets: Rc<Sets>,
    gate: Rc<Gate>,
    datagrams: Rc<Queue>,
    taps: Rc<Taps>,
    carriers: Rc<Carriers>,
    dsmcc: Rc<DsmccSessions>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct SavedInterception {
    families: Vec<Family>,
    manages_rules: bool,
    /// The daemon only observes, and has no rules.
    #[serde(default)]
    is_idle: bool,
    last_beat: Option<Instant>,
    gate: SavedGate,
    datagrams: Passed,
    taps: SavedTaps,
    dsmcc: Vec<SavedSession>,
}

impl Interceptor {
    pub fn open_sockets(
        saved: Option<&SavedInterception>,
        inherited: &Inherited,
    ) -> Result<InterceptSockets, Error> {
        let (gate, datagrams) = match saved {
            Some(saved) => (
                GateSockets::adopt(&saved.gate.sockets, inherited)?,
                Queue::adopt(inherited.copy(saved.datagrams)?),
            ),
            None => (GateSockets::open()?, Queue::open(&[queue::TAP, queue::HOLD], COPY_RANGE)),
        };
        let datagrams = datagrams.map_err(Error::Queue)?;
        Ok(InterceptSockets { gate, datagrams, sets: Rc::new(Sets::open()?) })
    }

    /// With `manage_rules`, installs the rules.
    pub fn new(
        sockets: InterceptSockets,
        config: &Config,
        saved: Option<&SavedInterception>,
        manage_rules: bool,
    ) -> Result<Self, Error> {
        let paths = Paths::open(manage_rules)?;
        // A box that turns to observing keeps its rules only if some viewer depends on them.
        let is_idle =
            config.intercept.observe && !saved.is_some_and(SavedInterception::has_viewers);
        let firewall = match saved.filter(|saved| !saved.is_idle) {
            _ if is_idle => Firewall::idle(manage_rules),
            Some(saved) => {
                Firewall::adopt(&saved.with_servers(config), saved.families.clone(), manage_rules)?
            }
            None => Firewall::open(config, &sockets.sets, sockets.gate.families(), manage_rules)?,
        };
        Ok(Self { sockets, paths, firewall })
    }

    /// Starts to read the queues.
    pub fn start(
        self,
        host: &Host,
        config: &CurrentConfig,
        senders: &Rc<SenderPool>,
    ) -> Interception {
        let InterceptSockets { gate, datagrams, sets } = self.sockets;
        let heartbeat = Rc::new(Heartbeat::default());
        let is_beside_router = !config.get().intercept.viewers.is_empty();
        let taps = Rc::new(Taps::new(sets.clone(), is_beside_router));
        let datagrams = Rc::new(datagrams);
        let carriers = Rc::new(Carriers::new(datagrams.clone()));
        let ports = PortFactory {
            taps: taps.clone(),
            senders: senders.clone(),
            paths: Rc::new(self.paths),
            carriers: carriers.clone(),
        };

        let dsmcc = Rc::new(DsmccSessions::new(host.clone(), config.clone(), ports.clone()));
        let reader =
            DatagramReader::new(taps.clone(), carriers.clone(), heartbeat.clone(), dsmcc.clone());
        supervisor::spawn_task("media queues", reader.run(datagrams.clone()));
        let gate = Gate::start(gate, host.clone(), config.clone(), heartbeat.clone(), ports);
        Interception {
            firewall: self.firewall,
            heartbeat,
            sets,
            gate,
            datagrams,
            taps,
            carriers,
            dsmcc,
        }
    }
}

impl Interception {
    /// Has the kernel send us new viewers, from the moment that this returns.
    pub fn start_heartbeat(&self) {
        self.heartbeat.clone().start(self.sets.clone(), self.firewall.families().to_vec());
    }

    /// Whether a restart in place would now send no viewer past the box.
    pub fn is_quiet(&self) -> bool {
        self.gate.is_quiet()
    }

    /// Makes room for the media that will wait while snapshots are taken and read.
    pub fn expect_backlog(&self) {
        self.datagrams.widen();
    }

    /// Undoes [`Self::expect_backlog`], after a restart that has failed.
    pub fn expect_no_backlog(&self) {
        self.datagrams.narrow();
    }

    /// Gives a verdict on the packets that are being kept, since the next program cannot.
    pub fn release_packets(&self) {
        self.gate.release_syns();
        self.carriers.drop_all();
    }

    pub fn save(&self, passing: &mut Passing) -> SavedInterception {
        SavedInterception {
            families: self.firewall.families().into(),
            manages_rules: self.firewall.is_managed(),
            is_idle: self.firewall.families().is_empty(),
            last_beat: self.heartbeat.last_beat(),
            gate: self.gate.save(passing),
            datagrams: passing.add(&*self.datagrams),
            taps: self.taps.save(),
            dsmcc: self.dsmcc.save(passing),
        }
    }

    /// Starts the sessions of a snapshot again.
    pub fn resume(&self, saved: SavedInterception, inherited: &mut Inherited) {
        self.heartbeat.resume(saved.last_beat);
        self.taps.restore(saved.taps);
        self.gate.resume(saved.gate, inherited);
        self.dsmcc.resume(saved.dsmcc, inherited);
        self.datagrams.narrow();
    }

    /// After a restart in place, waits until this program's rules have replaced the old ones.
    pub async fn rules_replaced(&mut self) -> Result<(), rules::Error> {
        self.firewall.replaced().await
    }

    /// Removes the rules, if the daemon installed them.
    pub fn stop(self) -> Result<(), rules::Error> {
        self.firewall.close()
    }
}

impl SavedInterception {
    fn has_viewers(&self) -> bool {
        self.gate.has_viewers() || !self.dsmcc.is_empty()
    }

    /// Checks that nothing stands in the way of the rules for `config`.
    pub fn rehearse(&self, config: &Config) -> Result<(), Error> {
        if self.manages_rules {
            for &family in &self.families {
                Rules::new(config, family).check()?;
            }
        }
        Ok(())
    }

    /// Adds the DSM-CC servers that are no longer configured and still have a session, whose
    /// commands the rules must go on queueing.
    fn with_servers(&self, config: &Config) -> Config {
        let mut config = config.clone();
        for server in self.dsmcc.iter().map(|session| session.flow.to) {
            if !config.dsmcc.iter().any(|dsmcc| dsmcc.server == server) {
                config.dsmcc.push(Dsmcc { server, media_port: None, forward_direction: true });
            }
        }
        config
    }
}
