//! As much of gRPC as etcd needs: one message out, and one or more back.

use std::io;
use std::net::IpAddr;

use http_body_util::{BodyExt, Full};
use hyper::body::{Bytes, Incoming};
use hyper::client::conn::http2::{Builder, SendRequest};
use hyper::{HeaderMap, Request, Uri};
use hyper_util::rt::TokioIo;
use percent_encoding::percent_decode;
use prost::Message;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use super::Error;
use crate::upstream::peer::http::Local;
use crate::upstream::tls;

/// etcd's own limit is 1.5 MiB, unless its operator has raised it.
const MAX_MESSAGE_BYTES: usize = 12 << 20;

#[derive(Clone)]
pub(super) struct Channel {
    sender: SendRequest<Full<Bytes>>,
    endpoint: Uri,
    pub local_ip: IpAddr,
}

pub(super) struct Replies {
    body: Incoming,
    buffer: Vec<u8>,
}

impl Channel {
    pub async fn open(endpoint: &Uri, tls: Option<TlsConnector>) -> Result<Self, Error> {
        let authority = endpoint.authority().map_or("", |authority| authority.as_str());
        let stream = TcpStream::connect(authority).await?;
        stream.set_nodelay(true)?;
        let local_ip = stream.local_addr()?.ip().to_canonical();
        let sender = match tls {
            Some(tls) => {
                let name =
                    tls::name(endpoint).ok_or(io::Error::other("its name is not fit for TLS"))?;
                start_http2(tls.connect(name, stream).await?).await?
            }
            None => start_http2(stream).await?,
        };
        Ok(Self { sender, endpoint: endpoint.clone(), local_ip })
    }

    pub async fn send(
        &self,
        method: &str,
        token: Option<&str>,
        message: &impl Message,
    ) -> Result<Replies, Error> {
        let message = message.encode_to_vec();
        let framed = [&[0], &(message.len() as u32).to_be_bytes()[..], &message].concat();
        let mut request = Request::post(format!("{}etcdserverpb.{method}", self.endpoint))
            .header("content-type", "application/grpc")
            .header("te", "trailers")
            // A member that is cut off from the rest then says so, instead of falling silent.
            .header("hasleader", "true");
        if let Some(token) = token {
            request = request.header("token", token);
        }
        let request = request.body(framed.into()).map_err(io::Error::other)?;
        let (head, body) = self.sender.clone().send_request(request).await?.into_parts();
        if !head.status.is_success() {
            return Err(Error::Refused(format!("status {}", head.status)));
        }
        check_status(&head.headers)?;
        Ok(Replies { body, buffer: Vec::new() })
    }
}

impl Replies {
    /// Waits for the next message. Cancelling the wait loses nothing.
    pub async fn next<T: Message + Default>(&mut self) -> Result<T, Error> {
        loop {
            if let Some((&[_, a, b, c, d], rest)) = self.buffer.split_first_chunk() {
                let len = u32::from_be_bytes([a, b, c, d]) as usize;
                if len > MAX_MESSAGE_BYTES {
                    return Err(Error::Garbled);
                }
                if let Some((message, rest)) = rest.split_at_checked(len) {
                    let message = T::decode(message).map_err(|_| Error::Garbled);
                    self.buffer = rest.into();
                    return message;
                }
            }
            match self.body.frame().await.ok_or(Error::Ended)??.into_data() {
                Ok(bytes) => self.buffer.extend(bytes),
                Err(frame) => {
                    if let Some(trailers) = frame.trailers_ref() {
                        check_status(trailers)?;
                    }
                }
            }
        }
    }
}

fn check_status(headers: &HeaderMap) -> Result<(), Error> {
    if headers.get("grpc-status").is_none_or(|status| status == "0") {
        return Ok(());
    }
    let said = headers.get("grpc-message").map_or(&[][..], |message| message.as_bytes());
    Err(Error::refusal(&percent_decode(said).decode_utf8_lossy()))
}

async fn start_http2(
    stream: impl AsyncRead + AsyncWrite + Unpin + 'static,
) -> Result<SendRequest<Full<Bytes>>, Error> {
    let (sender, driver) = Builder::new(Local).handshake(TokioIo::new(stream)).await?;
    tokio::task::spawn_local(driver);
    Ok(sender)
}
