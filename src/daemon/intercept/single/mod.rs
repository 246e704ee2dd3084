//! Runs the [front end for `single_session`](crate::frontend::single): a driver for each viewer's
//! connection, and a task for each stream.

mod fetcher;
mod shared;
mod streams;
mod viewer;

use std::cell::RefCell;
use std::rc::{Rc, Weak};

use serde::{Deserialize, Serialize};
use slab::Slab;
use tokio::task::spawn_local;

use self::shared::Shared;
use self::streams::{SavedUplink, StreamTasks};
use self::viewer::Watcher;
use super::ports::{PortFactory, SavedPorts, TappedPorts};
use super::rtsp::{self, HandedOver, Intercepted, Relays};
use crate::clock::Instant;
use crate::config::Accounts;
use crate::daemon::driver::{Driver, Host, SavedDriver, Sockets};
use crate::daemon::origins;
use crate::daemon::state::{Admission, CurrentConfig, Permit, Viewer};
use crate::frontend::single::{Cameras, Connection};
use crate::net::descriptors::{Inherited, Passing};
use crate::wire::ip::Flow;

pub(super) struct SingleSessions {
    host: Host,
    config: CurrentConfig,
    ports: PortFactory,
    /// These take the connections that are handed over.
    relays: Relays,
    shared: Rc<Shared>,
    streams: Rc<StreamTasks>,
    viewers: RefCell<Slab<Rc<Driver<Watcher>>>>,
}

#[derive(Default, Serialize, Deserialize)]
pub(super) struct SavedSingleSessions {
    cameras: Rc<RefCell<Cameras>>,
    uplinks: Vec<SavedUplink>,
    viewers: Vec<SavedViewer>,
}

impl SavedSingleSessions {
    pub fn is_empty(&self) -> bool {
        self.uplinks.is_empty() && self.viewers.is_empty()
    }
}

#[derive(Serialize, Deserialize)]
struct SavedViewer {
    driver: SavedDriver<Watcher>,
    ports: SavedPorts,
}

impl SingleSessions {
    pub fn start(
        host: Host,
        config: CurrentConfig,
        ports: PortFactory,
        relays: Relays,
    ) -> Rc<Self> {
        let shared = Rc::<Shared>::default();
        let streams = StreamTasks::start(host.clone(), shared.clone());
        Rc::new(Self { host, config, ports, relays, shared, streams, viewers: RefCell::default() })
    }

    /// Answers a connection, whose viewer must prove one of the `accounts`.
    pub fn accept(self: &Rc<Self>, connection: Intercepted, accounts: Accounts) {
        let Intercepted { flow, egress, viewer, permit, .. } = connection;
        let mut watcher =
            Watcher::new(flow, egress, Connection::new(Instant::now(), flow, accounts));
        let driver = Rc::new_cyclic(|owner: &Weak<Driver<Watcher>>| {
            watcher.attach(self.shared.clone(), owner.clone());
            let sockets =
                Sockets::new(Some(viewer), None, self.ports.create(owner.clone(), egress));
            Driver::new(self.host.clone(), watcher, sockets)
        });
        self.spawn(flow, driver, permit);
    }

    pub fn save(&self, passing: &mut Passing) -> SavedSingleSessions {
        let mut viewers = Vec::new();
        for (_, driver) in self.viewers.borrow().iter() {
            let ports = driver.with_udp(TappedPorts::save);
            viewers.push(SavedViewer { driver: driver.save(passing), ports });
        }
        let cameras = self.shared.cameras.clone();
        SavedSingleSessions { cameras, uplinks: self.streams.save(passing), viewers }
    }

    pub fn resume(
        self: &Rc<Self>,
        saved: SavedSingleSessions,
        admission: &Admission,
        inherited: &mut Inherited,
    ) {
        self.shared.cameras.swap(&saved.cameras);
        self.streams.resume(saved.uplinks, inherited);
        for SavedViewer { driver, ports } in saved.viewers {
            let flow = driver.machine.borrow().flow;
            let driver = Rc::new_cyclic(|owner: &Weak<Driver<Watcher>>| {
                driver.machine.borrow_mut().attach(self.shared.clone(), owner.clone());
                let sockets = Sockets::new(None, None, self.ports.resume(owner.clone(), ports));
                Driver::resume(self.host.clone(), driver, sockets, inherited)
            });
            self.spawn(flow, driver, admission.admit(flow.from.ip()));
        }
    }

    fn spawn(self: &Rc<Self>, flow: Flow, driver: Rc<Driver<Watcher>>, permit: Option<Permit>) {
        let running = driver.run(Some(Viewer::Rtsp(flow.from)));
        let key = self.viewers.borrow_mut().insert(driver);
        let sessions = self.clone();
        spawn_local(async move {
            running.await;
            let driver = sessions.viewers.borrow_mut().remove(key);
            let release = |watcher: &mut Watcher| {
                let viewer = watcher.released.take()?;
                let handover = watcher.connection.handover.take()?;
                Some(HandedOver { flow, egress: watcher.egress, viewer, handover, permit })
            };
            if let Some(Some(connection)) = driver.with_machine(release) {
                let Self { host, config, ports, relays, .. } = &*sessions;
                let policy = origins::policy(&config.get(), flow.to);
                rtsp::take_over(host.clone(), ports, relays, policy, connection);
            }
        });
    }
}
