//! Checks one connection's Digest credentials against the operator's file.

use ring::rand::{self, SystemRandom};
use serde::{Deserialize, Serialize};

use super::guesses::Guesses;
use crate::clock::Instant;
use crate::config::{Account, Accounts};
use crate::frontend::rtsp::Translator;
use crate::wire::ip::Flow;
use crate::wire::rtsp::Message;
use crate::wire::rtsp::digest::{self, Signature};

const REALM: &str = "millpond";

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Login {
    accounts: Accounts,
    /// It is there from the first challenge. It is good on this connection only, so a request that
    /// has been overheard gains nobody anything.
    nonce: Option<String>,
    proven: Option<Account>,
}

impl Login {
    pub fn new(accounts: Accounts) -> Self {
        Self { accounts, nonce: None, proven: None }
    }

    /// Returns what keeps the viewer logged in at the camera itself, if the box has challenged it.
    pub fn translator(&self) -> Option<Translator> {
        Some(Translator::new(self.nonce.clone()?, self.proven.as_ref()))
    }

    pub fn is_proven(&self) -> bool {
        self.proven.is_some()
    }

    /// Returns the account that this request or an earlier one has proved, or else the refusal.
    pub fn check(
        &mut self,
        guesses: &mut Guesses,
        now: Instant,
        flow: Flow,
        request: &Message,
    ) -> Result<Account, Message> {
        if let Some(account) = &self.proven {
            return Ok(account.clone());
        }
        let Some(signature) = Signature::of(request) else { return Err(self.challenge()) };
        if !guesses.allows(now, flow) {
            return Err(Message::reply(403, "Forbidden (too many wrong passwords)"));
        }
        let method = request.method().unwrap_or_default();
        let fits = |account: &&Account| {
            account.user == signature.user
                && signature.fits(account.reveal_password(), method, request.body())
        };
        let Some(account) = self.accounts.all().iter().find(fits).cloned() else {
            guesses.note_wrong(now, flow);
            return Err(self.challenge());
        };
        // A player may begin a connection with the nonce of its last.
        if self.nonce.as_ref() != Some(&signature.challenge.nonce) {
            let mut refusal = self.challenge();
            digest::mark_stale(&mut refusal);
            return Err(refusal);
        }
        Ok(self.proven.insert(account).clone())
    }

    /// Returns a refusal that asks for a password, and forgets any that has been given.
    ///
    /// It asks in the oldest form (RFC 2069), because that is the one that every player knows.
    pub fn challenge(&mut self) -> Message {
        self.proven = None;
        if self.nonce.is_none() {
            let random = rand::generate::<[u8; 16]>(&SystemRandom::new());
            self.nonce = random.ok().map(|bytes| hex::encode(bytes.expose()));
        }
        let Some(nonce) = &self.nonce else { return Message::reply(500, "Internal Server Error") };
        let challenge = format!("Digest realm=\"{REALM}\", nonce=\"{nonce}\"");
        Message::reply(401, "Unauthorized").with("WWW-Authenticate", challenge)
    }
}
