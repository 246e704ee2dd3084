//! New connections: plain or TLS, direct or through a parent proxy.

use http_body_util::Empty;
use hyper::body::Bytes;
use hyper::client::conn::http1::{Builder, SendRequest};
use hyper::{Request, Uri, header};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use crate::upstream::tls::{self, is_secure};
use crate::upstream::web::Error;

/// The size of a connection's buffer, which also limits the length of a reply's head.
const BUFFER_BYTES: usize = 64 << 10;

pub(super) type Connection = SendRequest<Empty<Bytes>>;

/// Returns the host as a URL writes it, and the port.
pub(super) fn address(url: &Uri) -> String {
    let port = url.port_u16().unwrap_or(if is_secure(url) { 443 } else { 80 });
    format!("{}:{port}", url.host().unwrap_or_default())
}

pub(super) async fn open(
    url: &Uri,
    proxy: Option<&Uri>,
    tls: Option<TlsConnector>,
) -> Result<Connection, Error> {
    let stream = TcpStream::connect(address(proxy.unwrap_or(url))).await?;
    stream.set_nodelay(true)?;
    let Some(tls) = tls else { return speak_http(stream).await };
    let name = tls::name(url).ok_or(Error::Misbehaves("has no name fit for TLS"))?;
    if proxy.is_none() {
        return speak_http(tls.connect(name, stream).await?).await;
    }
    let request = Request::connect(address(url)).header(header::HOST, address(url));
    let request = request.body(Empty::new()).map_err(|_| Error::Escapes)?;
    let reply = speak_http(stream).await?.send_request(request).await?;
    if !reply.status().is_success() {
        return Err(Error::Status(reply.status()));
    }
    let tunnel = TokioIo::new(hyper::upgrade::on(reply).await?);
    speak_http(tls.connect(name, tunnel).await?).await
}

async fn speak_http(
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
) -> Result<Connection, Error> {
    let mut builder = Builder::new();
    builder.max_buf_size(BUFFER_BYTES).title_case_headers(true);
    let (connection, driver) = builder.handshake(TokioIo::new(stream)).await?;
    // The task ends when the connection and its last reply are dropped. Its errors show in those.
    tokio::task::spawn_local(driver.with_upgrades());
    Ok(connection)
}
