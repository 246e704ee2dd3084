//! Accepts viewers for the [box's own RTSP server](crate::frontend::server), and gives each a
//! driver, UDP ports and a web upstream.

mod connection;
mod ports;
mod redirect;

use std::cell::RefCell;
use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use slab::Slab;
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::spawn_local;

use self::connection::Resources;
use self::ports::{Ports, SavedPorts};
use self::redirect::Redirects;
use super::driver::{Driver, Host, SavedDriver, Sockets};
use super::state::{Admission, CurrentConfig, Limits, Permit, Viewer};
use super::transport::{Outbox, SenderPool};
use crate::clock::Instant;
use crate::frontend::server::Server;
use crate::net::descriptors::{Inherited, Passing};
use crate::net::sockets;
use crate::upstream::web::{Library, SavedTask, Task};
use crate::wire::ip::Flow;

const LIMITS: Limits = Limits { total: 1024, per_viewer: 256 };
/// This is sent before any request has been read, so it guesses at the first `CSeq`.
const REFUSAL: &[u8] =
    b"RTSP/1.0 453 Not Enough Bandwidth (too many connections)\r\nCSeq: 1\r\n\r\n";
const DRAINING: &[u8] = b"RTSP/1.0 503 Service Unavailable (draining)\r\nCSeq: 1\r\n\r\n";
/// How long to wait when accepting fails, which most likely means that descriptors have run out.
const RETRY_ACCEPT_AFTER: Duration = Duration::from_millis(100);

/// What the box's own server needs of the daemon.
pub(super) struct Environment {
    pub host: Host,
    pub config: CurrentConfig,
    pub senders: Rc<SenderPool>,
    pub library: Rc<Library>,
}

/// The server's connections. After a restart in place it may have some and no port.
pub(super) struct OwnServer {
    env: Environment,
    admission: Admission,
    redirects: Rc<Redirects>,
    connections: RefCell<Slab<(Flow, Rc<Driver<Server>>)>>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct SavedConnection {
    flow: Flow,
    driver: SavedDriver<Server>,
    ports: Option<SavedPorts>,
    web: Option<SavedTask>,
}

impl OwnServer {
    pub fn new(env: Environment) -> Rc<Self> {
        let admission = Admission::new(LIMITS);
        Rc::new(Self { env, admission, redirects: Rc::default(), connections: RefCell::default() })
    }

    pub async fn accept(self: Rc<Self>, listener: TcpListener) {
        loop {
            let (mut stream, flow) = match next_connection(&listener).await {
                Ok(connection) => connection,
                Err(error) => {
                    log::debug!("cannot accept a viewer of the box's own server: {error}");
                    tokio::time::sleep(RETRY_ACCEPT_AFTER).await;
                    continue;
                }
            };
            if self.env.host.lifecycle.is_draining() {
                let _ = stream.write_all(DRAINING).await;
                continue;
            }
            let Some(permit) = self.admission.admit(flow.from.ip()) else {
                let _ = stream.write_all(REFUSAL).await;
                continue;
            };
            let ports = Ports::new(flow, Outbox::new(self.env.senders.clone()));
            let sockets = Sockets::new(Some(stream), None, self.resources(flow, Some(ports), None));
            let server = Server::new(flow, Instant::now());
            self.spawn(flow, Driver::new(self.env.host.clone(), server, sockets), Some(permit));
        }
    }

    /// Has each viewer's web upstream read ahead for a restart in place, or no longer.
    pub fn read_ahead(&self, is_wanted: bool) {
        self.env.library.read_ahead.set_wanted(is_wanted);
    }

    pub fn has_read_ahead(&self) -> bool {
        let has_reserve = |it: &Resources| it.web.as_ref().is_none_or(Task::has_reserve);
        self.connections
            .borrow()
            .iter()
            .all(|(_, (_, connection))| connection.with_udp(has_reserve))
    }

    pub fn save(&self, passing: &mut Passing) -> Vec<SavedConnection> {
        let mut saved = Vec::new();
        for (_, &(flow, ref connection)) in self.connections.borrow().iter() {
            let ports =
                connection.with_udp(|it| it.ports.as_ref().map(|ports| ports.save(passing)));
            let web = connection.with_udp(|it| it.web.as_ref().map(Task::save));
            saved.push(SavedConnection { flow, driver: connection.save(passing), ports, web });
        }
        saved
    }

    pub fn resume(self: &Rc<Self>, connections: Vec<SavedConnection>, inherited: &mut Inherited) {
        let Environment { host, config, senders, library } = &self.env;
        for SavedConnection { flow, driver, ports, web } in connections {
            let outbox = Outbox::new(senders.clone());
            let ports = ports.map(|saved| Ports::resume(flow, outbox, saved, inherited));
            let web = web.map(|saved| Task::resume(library.clone(), config.get(), saved));
            let sockets = Sockets::new(None, None, self.resources(flow, ports, web));
            let driver = Driver::resume(host.clone(), driver, sockets, inherited);
            self.spawn(flow, driver, self.admission.admit(flow.from.ip()));
        }
    }

    fn resources(&self, flow: Flow, ports: Option<Ports>, web: Option<Task>) -> Resources {
        Resources {
            viewer: flow.from.ip(),
            config: self.env.config.clone(),
            library: self.env.library.clone(),
            redirects: Some(self.redirects.clone()),
            ports,
            web,
        }
    }

    fn spawn(self: &Rc<Self>, flow: Flow, driver: Driver<Server>, permit: Option<Permit>) {
        let driver = Rc::new(driver);
        let running = driver.run(Some(Viewer::Rtsp(flow.from)));
        let key = self.connections.borrow_mut().insert((flow, driver));
        let server = self.clone();
        spawn_local(async move {
            running.await;
            server.connections.borrow_mut().remove(key);
            drop(permit);
        });
    }
}

async fn next_connection(listener: &TcpListener) -> io::Result<(TcpStream, Flow)> {
    let (stream, from) = listener.accept().await?;
    sockets::tune(&stream)?;
    let flow = Flow { from: canonical(from), to: canonical(stream.local_addr()?) };
    Ok((stream, flow))
}

/// A listener on `[::]` takes IPv4 too, and shows those addresses mapped into IPv6.
fn canonical(mut address: SocketAddr) -> SocketAddr {
    address.set_ip(address.ip().to_canonical());
    address
}
