//! One mount's HTTP client: kept-alive connections, redirects, and what it has seen of the link.

mod connect;
mod headers;

use std::cell::{Cell, OnceCell, RefCell};
use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use http_body_util::{BodyExt, Empty};
use hyper::body::{Body, Bytes, Incoming};
use hyper::header::{self, HeaderName, HeaderValue};
use hyper::{HeaderMap, Request, StatusCode, Uri};
use prometheus::IntCounter;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

use self::connect::Connection;
pub(super) use self::headers::{CacheControl, Version, content_range, number};
use super::{Error, mount};
use crate::clock::Instant;
use crate::config::Web;
use crate::engine::schedule::Link;
use crate::upstream::tls::{self, is_secure, trusted};
use crate::wire::Micros;

/// How long to wait for a reply to begin, and then for each piece of its body.
const TIMEOUT: Duration = Duration::from_secs(6);
const MAX_REDIRECTS: usize = 5;
const MAX_IDLE_CONNECTIONS: usize = 8;
/// How much of what has been measured still counts after each new request.
const DECAY: f64 = 0.75;

pub(super) struct Client {
    pub web: Web,
    /// The kept-alive connections, each with its scheme and address. The last was used last.
    idle: RefCell<Vec<(String, Connection)>>,
    tls: OnceCell<TlsConnector>,
    latency: Cell<Micros>,
    /// How many bytes have lately come, and how many seconds they took.
    carried: Cell<(f64, f64)>,
    received: IntCounter,
}

/// A reply whose body has yet to be read. Dropping it before its end closes its connection.
pub(super) struct Reply {
    pub status: StatusCode,
    pub headers: HeaderMap,
    /// Where the reply came from, after any redirects.
    pub url: Uri,
    body: Incoming,
    connection: Option<Connection>,
    client: Rc<Client>,
}

impl Client {
    pub fn new(web: Web, received: IntCounter) -> Self {
        Self {
            web,
            idle: RefCell::default(),
            tls: OnceCell::new(),
            latency: Cell::default(),
            carried: Cell::default(),
            received,
        }
    }

    /// Returns the delay and the rate that the link to the web server has lately shown.
    pub fn link(&self) -> Link {
        let (bytes, seconds) = self.carried.get();
        Link {
            latency: self.latency.get(),
            rate: (bytes > 0.0 && seconds > 0.0).then(|| bytes / seconds),
        }
    }

    /// Makes a request, and follows the redirects that the mount allows.
    pub async fn get(
        self: &Rc<Self>,
        mut url: Uri,
        headers: &[(HeaderName, HeaderValue)],
    ) -> Result<Reply, Error> {
        let asked = Instant::now();
        for _ in 0..=MAX_REDIRECTS {
            let reply = timeout(TIMEOUT, self.ask(url, headers)).await??;
            let location = reply.headers.get(header::LOCATION).map(HeaderValue::as_bytes);
            let (301..=303 | 307 | 308, Some(location)) = (reply.status.as_u16(), location) else {
                self.note_reply(asked.elapsed().into());
                return Ok(reply);
            };
            url = mount::follow(&self.web, &reply.url, &String::from_utf8_lossy(location))?;
            log::debug!("the web server redirects to {}", url.host().unwrap_or_default());
        }
        Err(Error::Misbehaves("redirects too often"))
    }

    async fn ask(
        self: &Rc<Self>,
        url: Uri,
        headers: &[(HeaderName, HeaderValue)],
    ) -> Result<Reply, Error> {
        // A server may close an idle connection just as it is used.
        if let Some(connection) = self.take_idle(&url)
            && let Ok(reply) = self.send(connection, &url, headers).await
        {
            return Ok(reply);
        }
        let tls = is_secure(&url).then(|| self.tls()).transpose()?;
        self.send(connect::open(&url, self.web.proxy.as_ref(), tls).await?, &url, headers).await
    }

    async fn send(
        self: &Rc<Self>,
        mut connection: Connection,
        url: &Uri,
        headers: &[(HeaderName, HeaderValue)],
    ) -> Result<Reply, Error> {
        let authority = url.authority().map_or("", |authority| authority.as_str());
        let host = authority.rsplit('@').next().unwrap_or_default();
        let path = url.path_and_query().map_or("/", |path| path.as_str());
        let is_proxied = self.web.proxy.is_some() && !is_secure(url);
        let target = if is_proxied { format!("http://{host}{path}") } else { path.into() };
        let mut request = Request::get(target)
            .header(header::HOST, host)
            .header(header::USER_AGENT, concat!("millpond/", env!("CARGO_PKG_VERSION")))
            .header(header::ACCEPT_ENCODING, "identity");
        for (name, value) in headers {
            request = request.header(name, value);
        }
        connection.ready().await?;
        let request = request.body(Empty::new()).map_err(|_| Error::Escapes)?;
        let (head, body) = connection.send_request(request).await?.into_parts();
        let mut reply = Reply {
            status: head.status,
            headers: head.headers,
            url: url.clone(),
            body,
            connection: Some(connection),
            client: self.clone(),
        };
        reply.release_if_done();
        Ok(reply)
    }

    fn take_idle(&self, url: &Uri) -> Option<Connection> {
        let mut idle = self.idle.borrow_mut();
        idle.retain(|(_, connection)| !connection.is_closed());
        let index = idle.iter().rposition(|(to, _)| *to == destination(url))?;
        Some(idle.remove(index).1)
    }

    fn tls(&self) -> Result<TlsConnector, Error> {
        if let Some(tls) = self.tls.get() {
            return Ok(tls.clone());
        }
        let roots = trusted(self.web.ca_file.as_deref(), "web.ca_file");
        let roots = roots.map_err(|error| io::Error::new(io::ErrorKind::InvalidData, error))?;
        let config = Arc::new(tls::client(roots).with_no_client_auth());
        Ok(self.tls.get_or_init(|| config.into()).clone())
    }

    /// Measures the link. A slow answer counts at once, and is forgotten slowly.
    fn note_reply(&self, took: Micros) {
        self.latency.update(|usual| took.max(usual.scaled(DECAY) + took.scaled(1.0 - DECAY)));
        self.carried.update(|(bytes, seconds)| (bytes * DECAY, seconds * DECAY));
    }
}

impl Reply {
    /// Returns the next piece of the body, or `None` at its end.
    pub async fn next(&mut self) -> Result<Option<Bytes>, Error> {
        let asked = Instant::now();
        while let Some(frame) = timeout(TIMEOUT, self.body.frame()).await?.transpose()? {
            let Ok(piece) = frame.into_data() else { continue };
            let len = piece.len();
            let took = asked.elapsed().as_secs_f64();
            self.client.received.inc_by(len as u64);
            self.client.carried.update(|(bytes, seconds)| (bytes + len as f64, seconds + took));
            self.release_if_done();
            return Ok(Some(piece));
        }
        self.release();
        Ok(None)
    }

    fn release_if_done(&mut self) {
        if self.body.is_end_stream() {
            self.release();
        }
    }

    /// Gives the connection back to the client, for another request.
    fn release(&mut self) {
        let Some(connection) = self.connection.take() else { return };
        let mut idle = self.client.idle.borrow_mut();
        idle.push((destination(&self.url), connection));
        if idle.len() > MAX_IDLE_CONNECTIONS {
            idle.remove(0);
        }
    }
}

fn destination(url: &Uri) -> String {
    format!("{}://{}", url.scheme_str().unwrap_or_default(), connect::address(url))
}
