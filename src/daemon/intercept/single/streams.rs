//! Gives each stream a task, which holds at most one connection to the camera at a time.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::sync::Notify;
use tokio::task::spawn_local;
use tokio::time::timeout_at;

use super::fetcher::Fetcher;
use super::shared::Shared;
use crate::clock::Instant;
use crate::config::Account;
use crate::daemon::driver::{Driver, Host, SavedDriver, Sockets};
use crate::daemon::own_ports::{Ports, SavedPorts};
use crate::daemon::supervisor;
use crate::frontend::single::{Need, Stream, StreamId, Uplink};
use crate::link;
use crate::net::descriptors::{Inherited, Passing};
use crate::net::sockets;

/// This is long enough to survive one lost SYN.
const CONNECT_TIME: Duration = Duration::from_millis(2_500);

pub(super) struct StreamTasks {
    host: Host,
    shared: Rc<Shared>,
    tasks: RefCell<HashMap<StreamId, Rc<Task>>>,
}

#[derive(Default)]
struct Task {
    driver: RefCell<Option<Rc<Driver<Fetcher>>>>,
    /// It ends a wait between two connections.
    wake: Notify,
}

#[derive(Serialize, Deserialize)]
pub(super) struct SavedUplink {
    driver: SavedDriver<Fetcher>,
    ports: SavedPorts,
}

impl StreamTasks {
    pub fn start(host: Host, shared: Rc<Shared>) -> Rc<Self> {
        let tasks = Rc::new(Self { host, shared, tasks: RefCell::default() });
        supervisor::spawn_task("camera streams", tasks.clone().supervise());
        tasks
    }

    pub fn save(&self, passing: &mut Passing) -> Vec<SavedUplink> {
        let mut saved = Vec::new();
        for task in self.tasks.borrow().values() {
            if let Some(driver) = &*task.driver.borrow() {
                let ports = driver.with_udp(|ports| ports.save(passing));
                saved.push(SavedUplink { driver: driver.save(passing), ports });
            }
        }
        saved
    }

    /// The streams themselves must have been restored.
    pub fn resume(self: &Rc<Self>, uplinks: Vec<SavedUplink>, inherited: &mut Inherited) {
        for SavedUplink { driver, ports } in uplinks {
            driver.machine.borrow_mut().shared = self.shared.clone();
            let id = driver.machine.borrow().uplink.stream;
            let sockets = Sockets::new(None, None, Ports::resume(ports, inherited));
            let driver = Driver::resume(self.host.clone(), driver, sockets, inherited);
            self.spawn(id, Some(Rc::new(driver)));
        }
        self.shared.membership_changed.notify_one();
    }

    /// Starts a task for each new stream, and has the others look at their viewers again.
    async fn supervise(self: Rc<Self>) {
        loop {
            self.shared.membership_changed.notified().await;
            for id in self.shared.cameras.borrow().ids() {
                let task = self.tasks.borrow().get(&id).cloned();
                match task {
                    Some(task) => task.wake(),
                    None => self.spawn(id, None),
                }
            }
        }
    }

    fn spawn(self: &Rc<Self>, id: StreamId, driver: Option<Rc<Driver<Fetcher>>>) {
        let task = Rc::new(Task { driver: RefCell::new(driver), wake: Notify::new() });
        self.tasks.borrow_mut().insert(id, task.clone());
        let tasks = self.clone();
        spawn_local(async move {
            tasks.run(id, &task).await;
            tasks.tasks.borrow_mut().remove(&id);
            tasks.shared.cameras.borrow_mut().remove(id);
        });
    }

    async fn run(&self, id: StreamId, task: &Task) {
        loop {
            let driver = task.driver.borrow().clone();
            if let Some(driver) = driver {
                driver.run(None).await;
                task.driver.take();
            }
            if self.host.lifecycle.is_stopping() {
                return;
            }
            // Viewers who must go to the camera themselves hear so once our connection has closed.
            self.shared.wake_viewers(id);
            match self.with_stream(id, |stream| stream.need(Instant::now())) {
                Some(Need::Connection(account)) => {
                    let driver = self.connect(id, account).await;
                    task.driver.replace(driver.map(Rc::new));
                }
                Some(Need::Wait(until)) => {
                    let _ = timeout_at(until.into(), task.wake.notified()).await;
                }
                Some(Need::Nothing) | None => return,
            }
        }
    }

    async fn connect(&self, id: StreamId, account: Account) -> Option<Driver<Fetcher>> {
        let camera = self.with_stream(id, |stream| stream.camera)?;
        let connected = sockets::connect_as_box(camera, CONNECT_TIME).await;
        let now = Instant::now();
        self.with_stream(id, |stream| {
            let (socket, flow) =
                connected.inspect_err(|error| stream.interrupt(now, &error.to_string())).ok()?;
            let mut sockets = Sockets::new(None, Some(socket), Ports::new(flow.from));
            let uplink = self.host.engine.with(|engine| {
                let cx = &mut link::Context { engine, link: &mut sockets, now };
                Uplink::open(cx, flow, (id, stream), account)
            });
            let fetcher = Fetcher { uplink, shared: self.shared.clone() };
            Some(Driver::new(self.host.clone(), fetcher, sockets))
        })?
    }

    fn with_stream<T>(&self, id: StreamId, work: impl FnOnce(&mut Stream) -> T) -> Option<T> {
        self.shared.cameras.borrow_mut().get_mut(id).map(work)
    }
}

impl Task {
    fn wake(&self) {
        match &*self.driver.borrow() {
            Some(driver) => driver.wake(),
            None => self.wake.notify_one(),
        }
    }
}
