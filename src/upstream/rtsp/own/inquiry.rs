//! Asks an origin whether another account may watch what the box's session is playing.
//!
//! The question is a DESCRIBE in that account's name, on the session's own connection. It is put
//! without credentials first. That draws a fresh challenge, and shows up an origin that checks only
//! the first request of a connection, and would now agree to any password.

use serde::{Deserialize, Serialize};

use super::live::Answer;
use crate::config::Account;
use crate::upstream::rtsp::credentials::Credentials;
use crate::wire::rtsp::Message;

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Inquiry {
    pub account: Account,
    /// The DESCRIBE, without credentials.
    request: Message,
    is_signed: bool,
}

/// What follows a reply.
pub(super) enum Progress {
    Ask(Message),
    Done(Answer),
}

impl Inquiry {
    /// The caller sends `request` as it is.
    pub fn new(account: Account, request: Message) -> Self {
        Self { account, request, is_signed: false }
    }

    /// `is_guarded` says whether the origin has asked the session itself for credentials.
    pub fn handle_reply(&mut self, reply: &Message, is_guarded: bool) -> Progress {
        let mut credentials = Credentials::of(&self.account);
        Progress::Done(match (reply.status(), self.is_signed) {
            (Some(401), false) if credentials.accept_challenge(reply) => {
                let mut signed = self.request.clone();
                credentials.sign(&mut signed);
                self.is_signed = true;
                return Progress::Ask(signed);
            }
            (Some(200..=299), false) if !is_guarded => Answer::Yes,
            (Some(200..=299), true) => Answer::Yes,
            (Some(401 | 403), true) => Answer::No,
            _ => Answer::Unclear,
        })
    }
}
