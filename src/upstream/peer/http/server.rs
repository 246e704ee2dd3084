//! Answering siblings, and nobody else.

use std::cell::RefCell;
use std::convert::Infallible;
use std::net::IpAddr;
use std::rc::Rc;
use std::time::Duration;

use http_body_util::{BodyExt, Full, Limited};
use hyper::body::{Bytes, Incoming};
use hyper::server::conn::http2::Builder;
use hyper::{Request, Response, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use slab::Slab;
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{sleep, timeout};
use tokio_rustls::server::TlsStream;

use super::executor::Local;
use super::identity;
use crate::cluster::Secret;
use crate::upstream::peer::message::Route;

/// The most connections that have yet to prove the secret, in all and from one address. These
/// limits keep a stranger from using up the siblings' share.
const MAX_UNPROVEN: usize = 64;
const MAX_UNPROVEN_EACH: usize = 4;
const MAX_CONNECTIONS: usize = 1_024;
const MAX_STREAMS: u32 = 32;
const MAX_REQUEST_BYTES: usize = 16 << 10;
/// How long a handshake, a request or the answer to a ping may take.
const PATIENCE: Duration = Duration::from_secs(3);
/// Pings find a sibling that has been cut off, so that what was being sent to it is given up.
const PING_EVERY: Duration = Duration::from_secs(2);

/// What the server asks for the answers.
pub trait Respond: Clone + 'static {
    /// Returns `None` if there is no such thing.
    fn respond(&self, route: Route, request_body: &[u8]) -> impl Future<Output = Option<Bytes>>;
}

pub async fn serve(listener: TcpListener, secret: Secret, backend: impl Respond) {
    let tls = identity::acceptor(&secret);
    // Every connection's task holds a reference to this, so that also counts the connections.
    let unproven = Rc::new(RefCell::new(Slab::<IpAddr>::new()));
    loop {
        let Ok((stream, from)) = listener.accept().await else {
            // Most likely the process is out of descriptors.
            sleep(Duration::from_millis(100)).await;
            continue;
        };
        let own = unproven.borrow().iter().filter(|&(_, &other)| other == from.ip()).count();
        if own >= MAX_UNPROVEN_EACH
            || unproven.borrow().len() >= MAX_UNPROVEN
            || Rc::strong_count(&unproven) > MAX_CONNECTIONS
        {
            log::trace!("{from} is turned away from the cluster port, which is at its limit");
            continue;
        }
        let place = unproven.borrow_mut().insert(from.ip());
        let tls = tls.clone();
        let unproven = unproven.clone();
        let backend = backend.clone();
        tokio::task::spawn_local(async move {
            let _ = stream.set_nodelay(true);
            let handshake = timeout(PATIENCE, tls.accept(stream)).await;
            unproven.borrow_mut().remove(place);
            if let Ok(Ok(stream)) = handshake {
                serve_connection(stream, backend).await;
            }
        });
    }
}

async fn serve_connection(stream: TlsStream<TcpStream>, backend: impl Respond) {
    let service = hyper::service::service_fn(move |request| respond(backend.clone(), request));
    let _ = Builder::new(Local)
        .timer(TokioTimer::new())
        .keep_alive_interval(PING_EVERY)
        .keep_alive_timeout(PATIENCE)
        .max_concurrent_streams(MAX_STREAMS)
        .serve_connection(TokioIo::new(stream), service)
        .await;
}

async fn respond(
    backend: impl Respond,
    request: Request<Incoming>,
) -> Result<Response<Full<Bytes>>, Infallible> {
    let answer = async {
        let route = request.uri().path().parse().ok()?;
        let request_body =
            Limited::new(request.into_body(), MAX_REQUEST_BYTES).collect().await.ok()?;
        backend.respond(route, &request_body.to_bytes()).await
    };
    // Giving up early lets the sibling hear that we are alive before its own time-out.
    let answer = timeout(PATIENCE / 2, answer).await.ok().flatten();
    let status = if answer.is_some() { StatusCode::OK } else { StatusCode::NOT_FOUND };
    let mut response = Response::new(Full::new(answer.unwrap_or_default()));
    *response.status_mut() = status;
    Ok(response)
}
