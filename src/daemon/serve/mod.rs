//! The box's own RTSP server. Each viewer gets the same front end as an intercepted one, with a
//! [web origin](crate::upstream::web) at its other end.

mod connection;
pub(super) mod direct;
mod ports;
mod redirect;
mod task;

use std::cell::RefCell;
use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::time::Duration;

use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::spawn_local;

use super::hub::Hub;
use crate::net::sockets;
use crate::wire::ip::Flow;

const MAX_CONNECTIONS: usize = 1024;
const MAX_PER_VIEWER: usize = 256;
const REFUSAL: &[u8] =
    b"RTSP/1.0 453 Not Enough Bandwidth (too many connections)\r\nCSeq: 1\r\n\r\n";

pub(super) async fn accept(hub: Rc<Hub>, listener: TcpListener) {
    let counts = Rc::new(RefCell::new(HashMap::<IpAddr, usize>::new()));
    let redirects = Rc::new(redirect::Redirects::default());
    loop {
        let Ok((mut stream, flow)) = next(&listener).await else {
            // Out of descriptors, most likely.
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let viewer = flow.from.ip();
        let (own, all) =
            (counts.borrow().get(&viewer).copied(), counts.borrow().values().sum::<usize>());
        if own >= Some(MAX_PER_VIEWER) || all >= MAX_CONNECTIONS {
            let _ = stream.write_all(REFUSAL).await;
            continue;
        }
        *counts.borrow_mut().entry(viewer).or_default() += 1;
        let (hub, counts, redirects) = (hub.clone(), counts.clone(), redirects.clone());
        spawn_local(async move {
            connection::serve(hub, redirects, flow, stream).await;
            counts.borrow_mut().retain(|other, count| {
                *count -= usize::from(*other == viewer);
                *count > 0
            });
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
