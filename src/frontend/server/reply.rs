//! Replies that several requests can get.

use crate::upstream::web::{Error, ErrorKind};
use crate::wire::ip::Flow;
use crate::wire::rtsp::{Message, url};

/// What comes of taking up a request.
#[derive(Debug)]
pub(super) enum Reply {
    Now(Message),
    /// The reply will come from handling an output of the upstream, or from a poll.
    Later,
}

pub(super) fn ok() -> Message {
    Message::reply(200, "OK")
}

pub(super) fn no_session() -> Message {
    Message::reply(454, "Session Not Found")
}

pub(super) fn log_refusal(url: &str, flow: Flow, error: &Error) {
    log::warn!("cannot play {} for {}: {error}", url::redacted(url), flow.from.ip());
}

/// Logs why the title at `url` cannot be played, and returns the reply that says so.
pub(super) fn refusal(url: &str, flow: Flow, error: &Error) -> Message {
    log_refusal(url, flow, error);
    let (status, name) = match error.kind() {
        ErrorKind::Forbidden => (403, "Forbidden"),
        ErrorKind::NotFound => (404, "Not Found"),
        ErrorKind::Unplayable => (415, "Unsupported Media Type"),
        ErrorKind::Full => (453, "Not Enough Bandwidth"),
        ErrorKind::ServerFailed => (502, "Bad Gateway"),
        ErrorKind::Unavailable => (503, "Service Unavailable"),
    };
    // Players show the reason phrase, so the cause goes there.
    Message::reply(status, &format!("{name} ({error})").replace(char::is_control, " "))
}
