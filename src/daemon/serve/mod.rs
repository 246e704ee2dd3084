//! The box's own RTSP server. Each viewer gets the same front end as an intercepted one, with a
//! [web origin](crate::upstream::web) at its other end.

mod connection;
pub(super) mod direct;
mod ports;
mod redirect;
mod server;
mod task;

use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::spawn_local;

pub(super) use self::server::Server;
use super::state::{Admission, Limits};
use crate::net::sockets;
use crate::wire::ip::Flow;

const LIMITS: Limits = Limits { total: 1024, per_viewer: 256 };
const REFUSAL: &[u8] =
    b"RTSP/1.0 453 Not Enough Bandwidth (too many connections)\r\nCSeq: 1\r\n\r\n";

pub(super) async fn accept(server: Server, listener: TcpListener) {
    let server = Rc::new(server);
    let admission = Admission::new(LIMITS);
    let redirects = Rc::new(redirect::Redirects::default());
    loop {
        let Ok((mut stream, flow)) = next(&listener).await else {
            // Out of descriptors, most likely.
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let Some(permit) = admission.admit(flow.from.ip()) else {
            let _ = stream.write_all(REFUSAL).await;
            continue;
        };
        let connection = connection::serve(server.clone(), redirects.clone(), flow, stream);
        spawn_local(async move {
            connection.await;
            drop(permit);
        });
    }
}

async fn next(listener: &TcpListener) -> std::io::Result<(TcpStream, Flow)> {
    let (stream, from) = listener.accept().await?;
    sockets::tune(&stream)?;
    // A listener on `[::]` takes IPv4 too.
    let plain = |mut address: SocketAddr| {
        address.set_ip(address.ip().to_canonical());
        address
    };
    let flow = Flow { from: plain(from), to: plain(stream.local_addr()?) };
    Ok((stream, flow))
}
