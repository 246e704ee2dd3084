//! Why a file cannot be played, in words for the log and the viewer. None of them holds a URL.

use std::io;
use std::rc::Rc;

use hyper::StatusCode;

use crate::wire::{mp4, payload};

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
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

/// The kinds of [`Error`] that a viewer's protocol may want to tell apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ErrorKind {
    NotFound,
    Forbidden,
    /// The file is of another kind, damaged or over a limit.
    Unplayable,
    /// The box is at a limit.
    Full,
    /// The web server cannot deliver this version of the file, at least for the moment.
    Unavailable,
    /// The web server, or the way to it, has failed.
    ServerFailed,
}

impl Error {
    /// Whether asking again may help.
    pub(super) fn is_transient(&self) -> bool {
        match self {
            Self::Status(status) => {
                status.is_server_error() || [408, 429].contains(&status.as_u16())
            }
            // TLS reports a certificate that it does not trust as invalid data.
            Self::Connection(error) => error.kind() != io::ErrorKind::InvalidData,
            _ => false,
        }
    }

    pub fn kind(&self) -> ErrorKind {
        match self {
            Self::Status(status) => match status.as_u16() {
                404 | 410 => ErrorKind::NotFound,
                401 | 403 => ErrorKind::Forbidden,
                429 | 503 => ErrorKind::Unavailable,
                _ => ErrorKind::ServerFailed,
            },
            Self::NoMount => ErrorKind::NotFound,
            Self::Escapes | Self::Redirected(_) => ErrorKind::Forbidden,
            Self::Unplayable(_) | Self::Mp4(_) | Self::Frame(_) => ErrorKind::Unplayable,
            Self::Full => ErrorKind::Full,
            Self::Changed => ErrorKind::Unavailable,
            Self::Misbehaves(_) | Self::Connection(_) => ErrorKind::ServerFailed,
        }
    }

    /// Whether a seek that failed in this way might have worked for another part of the file.
    pub(super) fn blames_position(&self) -> bool {
        matches!(self.kind(), ErrorKind::Unplayable | ErrorKind::ServerFailed)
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
