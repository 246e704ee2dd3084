//! Keeps a viewer logged in whom the box has challenged itself, and has then handed over to the origin.
//!
//! Players give up at a second challenge to one request, and some at any second challenge. So the box
//! answers the origin's first, and signs anew each request that still has the box's nonce.

use serde::{Deserialize, Serialize};

use crate::config::Account;
use crate::upstream::rtsp::Credentials;
use crate::wire::rtsp::Message;
use crate::wire::rtsp::digest::{self, Signature};

#[derive(Debug, Serialize, Deserialize)]
pub struct Translator {
    /// The nonce that the box has given the viewer.
    nonce: String,
    /// Those that the viewer has proved on this connection, if any.
    credentials: Option<Credentials>,
    /// The last request that was translated, until the origin has made its first challenge.
    repeatable: Option<Message>,
    /// Whether the viewer's last request had the box's nonce.
    is_in_use: bool,
}

impl Translator {
    pub fn new(nonce: String, proven: Option<&Account>) -> Self {
        Self { nonce, credentials: proven.map(Credentials::of), repeatable: None, is_in_use: false }
    }

    /// Returns a viewer's message as the origin is to get it.
    pub(super) fn translate(&mut self, message: Message) -> Message {
        if message.method().is_none() {
            return message;
        }
        self.repeatable = None;
        self.is_in_use = Signature::of(&message).is_some_and(|it| it.challenge.nonce == self.nonce);
        if !self.is_in_use {
            return message;
        }
        // The origin would count an answer to the box's challenge as a wrong guess.
        let mut request = message.without("Authorization");
        match &mut self.credentials {
            Some(credentials) if credentials.have_been_asked_for() => {
                credentials.sign(&mut request)
            }
            _ => self.repeatable = Some(request.clone()),
        }
        request
    }

    /// If a refusal has the origin's first challenge, returns the request to send again.
    pub(super) fn answer(&mut self, refusal: &Message) -> Option<Message> {
        let mut request = self.repeatable.take_if(|request| request.cseq() == refusal.cseq())?;
        let credentials = self.credentials.as_mut()?;
        if !credentials.accept_challenge(refusal) {
            return None;
        }
        credentials.sign(&mut request);
        Some(request)
    }

    /// Prepares a refusal that the viewer must answer itself.
    pub(super) fn pass_on(&self, refusal: &mut Message) {
        if self.is_in_use {
            digest::mark_stale(refusal);
        }
    }
}
