//! Why a file cannot be played, in words for the log and the viewer. None of them holds a URL.

use std::io;
use std::rc::Rc;

use hyper::StatusCode;

use crate::wire::rtsp::Message;
use crate::wire::{mp4, payload};

#[derive(Clone, Debug, thiserror::Error)]
pub(super) enum Error {
    #[error("no [[web]] mount has that path")]
    NoMount,
    #[error("the path leads out of its mount")]
    Escapes,
    #[error("the web server redirects to {0}, which is not in redirect_hosts")]
    Redirected(String),
    #[error("the web server answers {0}")]
    Status(StatusCode),
    #[error("the web server {0}")]
    Misbehaves(&'static str),
    #[error("the connection to the web server failed: {0}")]
    Connection(Rc<io::Error>),
    #[error("the file has changed on the web server")]
    Changed,
    #[error("the indexes of the files being played fill the memory set aside for them")]
    Full,
    #[error("{0}")]
    Unplayable(&'static str),
    #[error(transparent)]
    Mp4(#[from] mp4::Error),
    #[error(transparent)]
    Frame(#[from] payload::BadFrame),
}

impl Error {
    /// Whether asking again may help.
    pub fn is_transient(&self) -> bool {
        match self {
            Self::Status(status) => {
                status.is_server_error() || [408, 429].contains(&status.as_u16())
            }
            // TLS reports a certificate that it does not trust as invalid data.
            Self::Connection(error) => error.kind() != io::ErrorKind::InvalidData,
            _ => false,
        }
    }

    /// Players show the reason phrase, so the cause goes there.
    pub fn reply(&self) -> Message {
        let status = if let Self::Status(status) = self { status.as_u16() } else { 0 };
        let (code, name) = match (self, status) {
            (Self::NoMount, _) | (_, 404 | 410) => (404, "Not Found"),
            (Self::Escapes | Self::Redirected(_), _) | (_, 401 | 403) => (403, "Forbidden"),
            (Self::Unplayable(_) | Self::Mp4(_) | Self::Frame(_), _) => {
                (415, "Unsupported Media Type")
            }
            (Self::Full, _) => (453, "Not Enough Bandwidth"),
            (Self::Changed, _) | (_, 429 | 503) => (503, "Service Unavailable"),
            (Self::Status(_) | Self::Misbehaves(_) | Self::Connection(_), _) => {
                (502, "Bad Gateway")
            }
        };
        Message::reply(code, &format!("{name} ({self})").replace(|c: char| c.is_control(), " "))
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Self::Connection(error.into())
    }
}

impl From<hyper::Error> for Error {
    fn from(error: hyper::Error) -> Self {
        io::Error::other(error).into()
    }
}

impl From<tokio::time::error::Elapsed> for Error {
    fn from(_: tokio::time::error::Elapsed) -> Self {
        io::Error::from(io::ErrorKind::TimedOut).into()
    }
}
