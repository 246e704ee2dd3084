//! Asking a sibling. There is one connection to each.

use std::cell::RefCell;
use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::rc::Rc;

use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Bytes;
use hyper::client::conn::http2::{Builder, SendRequest};
use hyper::{Request, StatusCode};
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;
use tokio::sync::Mutex;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

use super::executor::Local;
use super::identity;
use crate::cluster::Secret;
use crate::upstream::peer::message::{MAX_RESPONSE_BYTES, Route, TIMEOUT};

const WINDOW_BYTES: u32 = 1 << 20;

type Connection = SendRequest<Full<Bytes>>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error(transparent)]
    Http(#[from] hyper::Error),
    #[error("it does not answer")]
    Silent,
    #[error("its answer is cut short, or too long")]
    Body,
    #[error("it answers with status {0}")]
    Status(StatusCode),
}

pub struct Client {
    tls: TlsConnector,
    connections: RefCell<HashMap<SocketAddr, Rc<Mutex<Option<Connection>>>>>,
}

impl Client {
    pub fn new(secret: &Secret) -> Self {
        Self { tls: identity::connector(secret), connections: RefCell::default() }
    }

    /// Returns `None` if the sibling has no such thing. After an error or a time-out, the next
    /// request gets a new connection.
    pub async fn ask(
        &self,
        sibling: SocketAddr,
        route: Route,
        body: Vec<u8>,
    ) -> Result<Option<Bytes>, Error> {
        let outcome = timeout(TIMEOUT, self.exchange(sibling, route, body.into())).await;
        let outcome = outcome.unwrap_or(Err(Error::Silent));
        if outcome.is_err() {
            self.connections.borrow_mut().remove(&sibling);
        }
        outcome
    }

    /// Closes the connections to boxes that are no longer siblings.
    pub fn retain(&self, is_sibling: impl Fn(SocketAddr) -> bool) {
        self.connections.borrow_mut().retain(|&address, _| is_sibling(address));
    }

    async fn exchange(
        &self,
        sibling: SocketAddr,
        route: Route,
        body: Bytes,
    ) -> Result<Option<Bytes>, Error> {
        let send = async || {
            let request =
                Request::post(format!("https://{sibling}{route}")).body(body.clone().into());
            let request = request.map_err(io::Error::other)?;
            Ok::<_, Error>(self.connection(sibling).await?.send_request(request).await?)
        };
        // A sibling that has been restarted shows it only when the old connection is used.
        let reply = match send().await {
            Err(Error::Http(_)) => send().await,
            other => other,
        }?;
        match reply.status() {
            StatusCode::OK => {
                let body = Limited::new(reply.into_body(), MAX_RESPONSE_BYTES).collect().await;
                Ok(Some(body.map_err(|_| Error::Body)?.to_bytes()))
            }
            StatusCode::NOT_FOUND => Ok(None),
            other => Err(Error::Status(other)),
        }
    }

    async fn connection(&self, sibling: SocketAddr) -> Result<Connection, Error> {
        let slot = self.connections.borrow_mut().entry(sibling).or_default().clone();
        let mut slot = slot.lock().await;
        if let Some(open) = &*slot
            && !open.is_closed()
        {
            return Ok(open.clone());
        }
        let stream = TcpStream::connect(sibling).await?;
        stream.set_nodelay(true)?;
        let stream = self.tls.connect(sibling.ip().into(), stream).await?;
        let mut builder = Builder::new(Local);
        builder
            .initial_stream_window_size(WINDOW_BYTES)
            .initial_connection_window_size(WINDOW_BYTES);
        let (connection, driver) = builder.handshake(TokioIo::new(stream)).await?;
        tokio::task::spawn_local(driver);
        Ok(slot.insert(connection).clone())
    }
}
