//! Basic and Digest authentication of the box's own requests.

use std::fmt;

use http_auth::{PasswordClient, PasswordParams};

use crate::wire::rtsp::Message;

/// Whether a request's credentials, if it has any, would do for other requests too. Digest signs
/// the method and the URL.
pub fn can_sign(request: &Message) -> bool {
    let Some(credentials) = request.header("Authorization") else { return true };
    !credentials.split(' ').next().is_some_and(|scheme| scheme.eq_ignore_ascii_case("Digest"))
}

/// A user's name and password. Nothing is signed until the origin has asked for them.
pub(super) struct Credentials {
    username: String,
    password: String,
    challenge: Option<PasswordClient>,
}

impl Credentials {
    pub fn new([username, password]: [String; 2]) -> Self {
        Self { username, password, challenge: None }
    }

    /// Takes the challenges in a 401 reply. Returns false if we can answer none of them.
    pub fn accept_challenge(&mut self, reply: &Message) -> bool {
        let mut builder = PasswordClient::builder();
        for challenges in reply.headers("WWW-Authenticate") {
            builder = builder.challenges(challenges);
        }
        self.challenge = builder.build().ok();
        self.challenge.is_some()
    }

    pub fn sign(&mut self, request: &mut Message) {
        let Some(challenge) = &mut self.challenge else { return };
        let parameters = PasswordParams {
            username: &self.username,
            password: &self.password,
            uri: request.url().unwrap_or_default(),
            method: request.method().unwrap_or_default(),
            body: Some(&[]),
        };
        if let Ok(value) = challenge.respond(&parameters) {
            request.set("Authorization", value);
        }
    }
}

/// The password is left out.
impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Credentials").finish_non_exhaustive()
    }
}
