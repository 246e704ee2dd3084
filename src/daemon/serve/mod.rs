//! Accepts viewers for the [box's own RTSP server](crate::frontend::server), and gives each a
//! driver, UDP ports and a web upstream.

mod connection;
mod ports;
mod redirect;

use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::spawn_local;

use self::connection::Resources;
use self::ports::Ports;
use self::redirect::Redirects;
use super::driver::{Driver, Host, Sockets};
use super::state::{Admission, CurrentConfig, Limits, Viewer};
use super::transport::{Outbox, SenderPool};
use crate::clock::Instant;
use crate::frontend::server::Server;
use crate::net::sockets;
use crate::upstream::web::Library;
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

pub(super) async fn accept(env: Environment, listener: TcpListener) {
    let admission = Admission::new(LIMITS);
    let redirects = Rc::new(Redirects::default());
    loop {
        let (mut stream, flow) = match next_connection(&listener).await {
            Ok(connection) => connection,
            Err(error) => {
                log::debug!("cannot accept a viewer of the box's own server: {error}");
                tokio::time::sleep(RETRY_ACCEPT_AFTER).await;
                continue;
            }
        };
        if env.host.lifecycle.is_draining() {
            let _ = stream.write_all(DRAINING).await;
            continue;
        }
        let Some(permit) = admission.admit(flow.from.ip()) else {
            let _ = stream.write_all(REFUSAL).await;
            continue;
        };
        let resources = Resources {
            viewer: flow.from.ip(),
            config: env.config.clone(),
            library: env.library.clone(),
            redirects: Some(redirects.clone()),
            ports: Some(Ports::new(flow, Outbox::new(env.senders.clone()))),
            web: None,
        };
        let sockets = Sockets::new(Some(stream), None, resources);
        let server = Server::new(flow, Instant::now());
        let driver = Rc::new(Driver::new(env.host.clone(), server, sockets));
        spawn_local(async move {
            driver.run(Some(Viewer::Rtsp(flow.from))).await;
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
