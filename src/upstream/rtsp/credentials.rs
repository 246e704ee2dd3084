//! Basic and Digest authentication by the box, with a password that it has been given.

use std::fmt;

use base64::prelude::{BASE64_STANDARD, Engine as _};
use serde::{Deserialize, Serialize};

use crate::config::Account;
use crate::wire::rtsp::Message;
use crate::wire::rtsp::auth_header::Fields;
use crate::wire::rtsp::digest::{Challenge, Signature};

/// A user's name and password. Nothing is signed until the origin has asked for them.
#[derive(Serialize, Deserialize)]
pub struct Credentials {
    username: String,
    password: String,
    scheme: Option<Scheme>,
}

/// What the origin has asked for.
#[derive(Serialize, Deserialize)]
enum Scheme {
    Basic,
    /// `count` requests have answered this challenge.
    Digest {
        challenge: Challenge,
        count: u32,
    },
}

impl Credentials {
    pub fn new([username, password]: [String; 2]) -> Self {
        Self { username, password, scheme: None }
    }

    pub fn of(account: &Account) -> Self {
        Self::new([account.user.clone(), account.reveal_password().into()])
    }

    pub fn have_been_asked_for(&self) -> bool {
        self.scheme.is_some()
    }

    /// Takes the challenges in a 401 reply. Returns false if we can answer none of them. Digest is
    /// preferred, since it does not give the password away.
    pub fn accept_challenge(&mut self, reply: &Message) -> bool {
        let mut offered = reply.headers("WWW-Authenticate").flat_map(Fields::parse_list);
        let takes_basic = offered.any(|fields| fields.is_for("Basic"));
        self.scheme = match Challenge::all_in(reply).into_iter().next() {
            Some(challenge) => Some(Scheme::Digest { challenge, count: 0 }),
            None => takes_basic.then_some(Scheme::Basic),
        };
        self.scheme.is_some()
    }

    pub fn sign(&mut self, request: &mut Message) {
        let Self { username, password, scheme } = self;
        let value = match scheme {
            Some(Scheme::Basic) => {
                format!("Basic {}", BASE64_STANDARD.encode(format!("{username}:{password}")))
            }
            Some(Scheme::Digest { challenge, count }) => {
                *count = count.wrapping_add(1);
                let url = request.url().unwrap_or_default();
                Signature::new(request, url, [username, password], challenge, *count).to_string()
            }
            None => return,
        };
        request.set("Authorization", value);
    }
}

/// The password is left out.
impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Credentials").finish_non_exhaustive()
    }
}
