//! Signs the box's requests in the connection of a viewer who uses Digest.
//!
//! The box speaks only as that viewer, and only once the viewer has *proved* that it knows a password
//! in the operator's file: it has signed with a nonce that the origin issued in this very connection.
//! A recorded signature proves nothing. So the origin judges each viewer as it would with no box, and
//! never sees a guess.
//!
//! Our requests use up nonce counts and may draw new nonces, of which the viewer knows nothing. If they
//! have, a proven viewer's requests are signed again. Any other request is left for the origin to judge.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use crate::config::{Account, Accounts};
use crate::wire::rtsp::Message;
use crate::wire::rtsp::digest::{Challenge, Quoting, Signature};

/// So many of the nonces that a viewer has been given are remembered. It may have several requests
/// under way, each of which draws a new one.
const MAX_ISSUED: usize = 8;

/// Whether a request has been signed with this account's password.
pub(super) fn is_signed_by(account: &Account, request: &Message) -> bool {
    Signature::of(request).is_some_and(|signature| fits(account, &signature, request))
}

fn fits(account: &Account, signature: &Signature, request: &Message) -> bool {
    let method = request.method().unwrap_or_default();
    account.user == signature.user
        && signature.fits(account.reveal_password(), method, request.body())
}

/// One connection's signatures.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct Signer {
    accounts: Accounts,
    /// The nonces in the last refusals that have reached the viewer.
    issued: VecDeque<String>,
    /// The challenges in the origin's last refusal, whoever has had that.
    offered: Vec<Challenge>,
    /// The nonce in the viewer's last signature, unless the origin has sent a challenge since.
    viewers_nonce: Option<String>,
    /// The account that the viewer has proved to be its own.
    proven: Option<Account>,
    /// The account that our own requests are signed with. It is that of the viewer's session, which
    /// may have come from another connection.
    own: Option<Account>,
    nonce: Option<Nonce>,
}

/// The challenge that the origin expects an answer to, as far as we know.
#[derive(Debug, Serialize, Deserialize)]
struct Nonce {
    challenge: Challenge,
    /// How many requests the origin has had with it.
    count: u32,
    /// The viewer's, since the origin has accepted that.
    quoting: Quoting,
    /// We have signed with it or have drawn it, so the viewer's own signature may no longer do.
    is_shared: bool,
}

impl Signer {
    pub fn new(accounts: Accounts) -> Self {
        Self { accounts, ..Self::default() }
    }

    pub fn proven(&self) -> Option<&Account> {
        self.proven.as_ref()
    }

    pub fn speak_as(&mut self, account: Option<&Account>) {
        self.own = account.cloned();
    }

    /// Returns the signature of a viewer's request and its account, if that is proof of the account.
    pub fn examine(&mut self, request: &Message) -> Option<(Signature, Account)> {
        let signature = Signature::of(request)?;
        if !self.issued.contains(&signature.challenge.nonce) {
            return None;
        }
        let mut candidates = self.proven.iter().chain(self.accounts.all());
        let account = candidates.find(|it| fits(it, &signature, request))?.clone();
        self.proven = Some(account.clone());
        Some((signature, account))
    }

    /// Whether a request has been signed with the nonce that the viewer is using in this connection.
    pub fn is_current(&self, request: &Message) -> bool {
        Signature::of(request).is_some_and(|it| Some(it.challenge.nonce) == self.viewers_nonce)
    }

    /// The viewer's next request is one that the origin has had before, whose nonce count is used up.
    pub fn expect_repeat(&mut self) {
        if let Some(nonce) = &mut self.nonce {
            nonce.is_shared = true;
        }
    }

    /// Takes a request of the viewer's on its way to the origin, and signs it again if need be.
    pub fn pass(&mut self, request: &mut Message) {
        if let Some(signature) = Signature::of(request) {
            self.viewers_nonce = Some(signature.challenge.nonce);
        }
        let Some((signature, account)) = self.examine(request) else { return };
        match &mut self.nonce {
            Some(nonce) if nonce.is_shared => {
                if nonce.challenge.counts_requests() || nonce.challenge != signature.challenge {
                    nonce.sign(request, &signature.uri, &account);
                }
            }
            nonce => {
                let uri = signature.uri.clone();
                let nonce = nonce.insert(Nonce::after(signature));
                // The origin has moved on to another nonce while this request was waiting.
                if nonce.renew(&self.offered) {
                    nonce.sign(request, &uri, &account);
                }
            }
        }
    }

    /// Signs a request of our own, if the viewer's that it is modelled on had a signature.
    pub fn sign_own(&mut self, request: &mut Message) {
        let (Some(account), Some(model)) = (&self.own, Signature::of(request)) else { return };
        let url = request.url().unwrap_or_default().to_owned();
        self.nonce.get_or_insert_with(|| Nonce::after(model)).sign(request, &url, account);
    }

    /// Takes the challenge in a refusal, which `reaches_viewer` unless the request was ours. Returns
    /// true if there is one that we can answer.
    pub fn accept_challenge(&mut self, refusal: &Message, reaches_viewer: bool) -> bool {
        self.viewers_nonce = None;
        if self.accounts.all().is_empty() && self.own.is_none() {
            return false;
        }
        self.offered = Challenge::all_in(refusal);
        if reaches_viewer {
            self.issued.extend(self.offered.iter().map(|challenge| challenge.nonce.clone()));
            self.issued.drain(..self.issued.len().saturating_sub(MAX_ISSUED));
        }
        let Some(nonce) = &mut self.nonce else { return false };
        if nonce.renew(&self.offered) {
            nonce.is_shared = !reaches_viewer;
        }
        self.own.is_some() && !self.offered.is_empty()
    }
}

impl Nonce {
    /// How things stand once the origin has had this signature of the viewer's.
    fn after(Signature { challenge, count, quoting, .. }: Signature) -> Self {
        Self { challenge, count, quoting, is_shared: false }
    }

    /// Takes up one of the `offered` challenges. Returns true if that has another nonce.
    fn renew(&mut self, offered: &[Challenge]) -> bool {
        let as_before = offered.iter().find(|new| new.has_same_algorithm(&self.challenge));
        let Some(challenge) = as_before.or(offered.first()) else { return false };
        if challenge.nonce == self.challenge.nonce {
            return false;
        }
        self.challenge = challenge.clone();
        self.count = 0;
        true
    }

    fn sign(&mut self, request: &mut Message, uri: &str, account: &Account) {
        self.count = self.count.wrapping_add(1);
        self.is_shared = true;
        let credentials = [&*account.user, account.reveal_password()];
        let mut signature = Signature::new(request, uri, credentials, &self.challenge, self.count);
        signature.quoting = self.quoting;
        request.set("Authorization", signature);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const URL: &str = "rtsp://camera/live";
    const ADA: [&str; 2] = ["ada", "sesame"];
    const ADMIN: [&str; 2] = ["admin", "secret"];

    fn refusal(nonce: &str) -> Message {
        let challenge = format!(r#"Digest realm="cam", nonce="{nonce}", qop="auth""#);
        Message::reply(401, "Unauthorized").with("WWW-Authenticate", challenge)
    }

    fn signed(method: &str, credentials: [&str; 2], nonce: &str, count: u32) -> Message {
        let request = Message::request(method, URL);
        let challenge = &Challenge::all_in(&refusal(nonce))[0];
        let signature = Signature::new(&request, URL, credentials, challenge, count);
        request.with("Authorization", signature)
    }

    fn passed(signer: &mut Signer, mut request: Message) -> Message {
        signer.pass(&mut request);
        request
    }

    fn own_pause(signer: &mut Signer) -> Message {
        let play = signed("PLAY", ADA, "first", 3);
        let mut pause = Message::request("PAUSE", URL);
        pause.set("Authorization", play.header("Authorization").unwrap());
        signer.sign_own(&mut pause);
        pause
    }

    /// The nonce and the count of a request, which must be signed with Ada's password.
    fn nonce_and_count(request: &Message) -> (String, u32) {
        let signature = Signature::of(request).unwrap();
        assert!(signature.fits("sesame", request.method().unwrap(), &[]));
        (signature.challenge.nonce, signature.count)
    }

    fn new_connection() -> Signer {
        Signer::new(Accounts::parse("ada:another camera's\nada:sesame\nadmin:secret").unwrap())
    }

    /// A connection in which Ada has been challenged, and has made seven requests since.
    fn adas_connection() -> Signer {
        let mut signer = new_connection();
        signer.accept_challenge(&refusal("first"), true);
        let request = signed("OPTIONS", ADA, "first", 7);
        assert_eq!(passed(&mut signer, request.clone()), request);
        let account = signer.proven().cloned();
        signer.speak_as(account.as_ref());
        signer
    }

    #[test]
    fn a_viewers_requests_are_counted_with_ours() {
        let signer = &mut adas_connection();
        assert_eq!(nonce_and_count(&own_pause(signer)), ("first".into(), 8));
        let next = passed(signer, signed("OPTIONS", ADA, "first", 8));
        assert_eq!(nonce_and_count(&next), ("first".into(), 9));
    }

    #[test]
    fn a_nonce_that_only_we_have_been_given_serves_the_viewer_too() {
        let signer = &mut adas_connection();
        own_pause(signer);
        assert!(signer.accept_challenge(&refusal("second"), false));

        assert_eq!(nonce_and_count(&own_pause(signer)), ("second".into(), 1));
        let next = passed(signer, signed("PLAY", ADA, "first", 8));
        assert_eq!(nonce_and_count(&next), ("second".into(), 2));
    }

    #[test]
    fn a_request_that_another_refusal_has_overtaken_gets_the_newest_nonce() {
        let signer = &mut new_connection();
        signer.accept_challenge(&refusal("first"), true);
        signer.accept_challenge(&refusal("second"), true);

        let overtaken = passed(signer, signed("PLAY", ADA, "first", 1));
        assert_eq!(nonce_and_count(&overtaken), ("second".into(), 1));
        let next = passed(signer, signed("PLAY", ADA, "second", 1));
        assert_eq!(nonce_and_count(&next), ("second".into(), 2));
    }

    #[test]
    fn we_quote_what_the_viewer_does() {
        let signer = &mut adas_connection();
        let request = signed("OPTIONS", ADA, "first", 8);
        let header = request.header("Authorization").unwrap().replace("=auth", "=\"auth\"");
        passed(signer, request.with("Authorization", header));
        assert!(own_pause(signer).header("Authorization").unwrap().contains("qop=\"auth\""));
    }

    #[test]
    fn a_wrong_password_or_a_recorded_signature_is_never_made_good() {
        let signer = &mut adas_connection();
        own_pause(signer);
        signer.accept_challenge(&refusal("second"), false);
        for request in [
            signed("PLAY", ["ada", "guess"], "first", 8),
            signed("PLAY", ADA, "old", 8),
            signed("DESCRIBE", ADMIN, "old", 1),
        ] {
            assert_eq!(passed(signer, request.clone()), request);
        }
        assert_eq!(signer.proven().unwrap().user, "ada");
    }

    #[test]
    fn a_stranger_who_takes_a_session_over_gains_nothing_by_it() {
        let signer = &mut new_connection();
        signer.speak_as(adas_connection().proven());
        own_pause(signer);
        signer.accept_challenge(&refusal("second"), false);

        let recorded = signed("DESCRIBE", ADA, "first", 1);
        assert_eq!(passed(signer, recorded.clone()), recorded);
        assert_eq!(signer.proven(), None);
    }
}
