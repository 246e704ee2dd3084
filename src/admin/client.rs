//! The other end of the API, for the command line.

use std::error::Error as StdError;
use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Bytes;
use hyper::{Method, Request, StatusCode, header};
use hyper_util::rt::TokioIo;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use tokio::net::{TcpSocket, TcpStream};

use super::api::Refusal;
use crate::config::Token;
use crate::net::Family;

const TIME_LIMIT: Duration = Duration::from_secs(15);
const MAX_ANSWER_BYTES: usize = 32 << 20;

/// Why a call to the admin port has failed.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot reach the admin port at {0}: {1}. Is millpond running?")]
    Unreachable(String, Box<dyn StdError + Send + Sync>),
    #[error("what answers at {0} is not millpond, or not this version of it")]
    Foreign(String),
    #[error(transparent)]
    Refused(Refusal),
}

/// A client of the admin port. No text that it returns has a character that could control a
/// terminal.
#[derive(Debug)]
pub struct Client {
    /// The admin port, as `HOST:PORT`.
    pub address: String,
    pub token: Option<Token>,
}

impl Client {
    pub async fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T, Error> {
        self.call(Method::GET, path, String::new()).await
    }

    pub async fn post<T: DeserializeOwned>(
        &self,
        path: &str,
        body: &impl Serialize,
    ) -> Result<T, Error> {
        let body = serde_json::to_string(body).expect("the API's types have no maps");
        self.call(Method::POST, path, body).await
    }

    pub async fn delete<T: DeserializeOwned>(&self, path: &str) -> Result<T, Error> {
        self.call(Method::DELETE, path, String::new()).await
    }

    async fn call<T: DeserializeOwned>(
        &self,
        method: Method,
        path: &str,
        body: String,
    ) -> Result<T, Error> {
        let (status, body) = tokio::time::timeout(TIME_LIMIT, self.exchange(method, path, body))
            .await
            .unwrap_or_else(|_| Err("it does not answer".into()))
            .map_err(|cause| Error::Unreachable(self.address.clone(), cause))?;
        let foreign = |_| Error::Foreign(self.address.clone());
        let mut answer = serde_json::from_slice(&body).map_err(foreign)?;
        make_printable(&mut answer);
        if status.is_success() {
            return serde_json::from_value(answer).map_err(foreign);
        }
        Err(Error::Refused(Refusal { status, ..serde_json::from_value(answer).map_err(foreign)? }))
    }

    async fn exchange(
        &self,
        method: Method,
        path: &str,
        body: String,
    ) -> Result<(StatusCode, Bytes), Box<dyn StdError + Send + Sync>> {
        let stream = connect(&self.address).await?;
        let peer = stream.peer_addr()?;
        let mut request = Request::builder()
            .method(method)
            .uri(path)
            // An address needs no entry in `admin.hosts`.
            .header(header::HOST, SocketAddr::new(peer.ip(), peer.port()).to_string())
            .header(header::CONTENT_TYPE, "application/json");
        if let Some(token) = &self.token {
            request = request.header(header::AUTHORIZATION, format!("Bearer {}", token.reveal()));
        }
        let (mut sender, connection) =
            hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
        tokio::spawn(connection);
        let response = sender.send_request(request.body(Full::<Bytes>::from(body))?).await?;
        let (head, body) = response.into_parts();
        Ok((head.status, Limited::new(body, MAX_ANSWER_BYTES).collect().await?.to_bytes()))
    }
}

/// Connects from the loopback address if the admin port is on this very box. A daemon with no token
/// takes changes only from there, and may be listening on another of the box's addresses alone.
async fn connect(address: &str) -> io::Result<TcpStream> {
    let stream = TcpStream::connect(address).await?;
    let peer = stream.peer_addr()?;
    if stream.local_addr()?.ip() != peer.ip() || peer.ip().is_loopback() {
        return Ok(stream);
    }
    let socket = if peer.is_ipv4() { TcpSocket::new_v4()? } else { TcpSocket::new_v6()? };
    socket.bind(SocketAddr::new(Family::of(peer.ip()).loopback(), 0))?;
    Ok(socket.connect(peer).await.unwrap_or(stream))
}

fn make_printable(value: &mut Value) {
    match value {
        Value::String(text) => *text = text.replace(|c: char| !matches!(c, ' '..='~'), "_"),
        Value::Array(items) => {
            for item in items {
                make_printable(item);
            }
        }
        Value::Object(fields) => {
            for field in fields.values_mut() {
                make_printable(field);
            }
        }
        _ => {}
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    #[test]
    fn nothing_in_an_answer_can_steer_a_terminal() {
        let mut answer = json!({ "titles": [{ "name": "a\x1b[2J\u{9b}\r\u{202e} b" }] });
        super::make_printable(&mut answer);
        assert_eq!(answer["titles"][0]["name"], "a_[2J___ b");
    }
}
