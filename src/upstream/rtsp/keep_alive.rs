//! How long an origin keeps a session that it hears nothing of.

use serde::{Deserialize, Serialize};

use crate::clock::Instant;
use crate::wire::Micros;
use crate::wire::rtsp::Message;

/// RFC 2326 §12.37.
const DEFAULT_TIMEOUT: Micros = Micros::secs(60);
const MIN_TIMEOUT_SECONDS: u16 = 2;

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct KeepAlive {
    pub method: String,
    pub timeout: Micros,
    /// How many thirds of the timeout pass before we speak.
    thirds: i64,
    /// When the origin last had a request.
    pub last_request: Option<Instant>,
}

impl KeepAlive {
    /// A viewer usually keeps its own session alive, so we step in only late.
    pub fn for_viewer() -> Self {
        Self { method: "OPTIONS".into(), timeout: DEFAULT_TIMEOUT, thirds: 2, last_request: None }
    }

    pub fn for_box(method: &str) -> Self {
        Self { method: method.into(), thirds: 1, ..Self::for_viewer() }
    }

    /// Takes the timeout from the reply to a SETUP, if that states one.
    pub fn read_timeout(&mut self, reply: &Message) {
        if let Some((_, stated)) = reply.header("Session").and_then(|id| id.split_once("timeout="))
            && let Ok(seconds) = stated.trim().parse::<u16>()
        {
            self.timeout = Micros::secs(seconds.max(MIN_TIMEOUT_SECONDS).into());
        }
    }

    /// How long the origin is left without a request.
    pub fn interval(&self) -> Micros {
        self.timeout * self.thirds / 3
    }

    /// Whether the session may have timed out, so that a goodbye need not be the title's end.
    pub fn has_lapsed(&self, now: Instant) -> bool {
        self.last_request.is_none_or(|last| now >= last + self.timeout)
    }
}
