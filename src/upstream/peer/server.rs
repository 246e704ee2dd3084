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
use tokio_rustls::TlsAcceptor;

use super::{Local, Route, identity};
use crate::cluster::Secret;

/// Of those that have yet to prove the secret. A stranger cannot use up the siblings' share.
const MAX_UNPROVEN: usize = 64;
const MAX_UNPROVEN_EACH: usize = 4;
const MAX_CONNECTIONS: usize = 1_024;
const MAX_STREAMS: u32 = 32;
const MAX_QUESTION_BYTES: usize = 16 << 10;
/// For a handshake, a request, and the answer to a ping.
const PATIENCE: Duration = Duration::from_secs(3);
/// A sibling that has been cut off gives up what was being sent to it after this.
const PING_EVERY: Duration = Duration::from_secs(2);

pub trait Answer: Clone + 'static {
    /// `None` if there is no such thing.
    fn answer(&self, route: Route, question: &[u8]) -> impl Future<Output = Option<Bytes>>;
}

pub async fn serve(listener: TcpListener, secret: Secret, backend: impl Answer) {
    let (tls, unproven) =
        (identity::acceptor(&secret), Rc::new(RefCell::new(Slab::<IpAddr>::new())));
    loop {
        let Ok((stream, from)) = listener.accept().await else {
            // Out of descriptors, most likely.
            sleep(Duration::from_millis(100)).await;
            continue;
        };
        let own = unproven.borrow().iter().filter(|&(_, &other)| other == from.ip()).count();
        if own >= MAX_UNPROVEN_EACH
            || unproven.borrow().len() >= MAX_UNPROVEN
            || Rc::strong_count(&unproven) > MAX_CONNECTIONS
        {
            continue;
        }
        let place = unproven.borrow_mut().insert(from.ip());
        let (tls, unproven, backend) = (tls.clone(), unproven.clone(), backend.clone());
        tokio::task::spawn_local(async move {
            let shaken = || _ = unproven.borrow_mut().remove(place);
            converse(stream, tls, shaken, backend).await;
        });
    }
}

async fn converse(
    stream: TcpStream,
    tls: TlsAcceptor,
    shaken: impl FnOnce(),
    backend: impl Answer,
) {
    let _ = stream.set_nodelay(true);
    let handshake = timeout(PATIENCE, tls.accept(stream)).await;
    shaken();
    let Ok(Ok(stream)) = handshake else { return };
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
    backend: impl Answer,
    request: Request<Incoming>,
) -> Result<Response<Full<Bytes>>, Infallible> {
    let answer = async {
        let route = request.uri().path().parse().ok()?;
        let question =
            Limited::new(request.into_body(), MAX_QUESTION_BYTES).collect().await.ok()?;
        backend.answer(route, &question.to_bytes()).await
    };
    // In time for the sibling to hear that we are alive.
    let answer = timeout(PATIENCE / 2, answer).await.ok().flatten();
    let status = if answer.is_some() { StatusCode::OK } else { StatusCode::NOT_FOUND };
    let mut response = Response::new(Full::new(answer.unwrap_or_default()));
    *response.status_mut() = status;
    Ok(response)
}
