//! Basic and Digest for the model origin and viewer. None of it is the box's own code.

use millpond::wire::rtsp::Message;

use super::scenario::{OriginTrait, Scenario};

/// The one account, as the operator would write it.
pub const ACCOUNT: &str = "twin:sesame";

/// What the origin asks for with this nonce, if it asks for anything.
pub fn challenge(scenario: &Scenario, nonce: u32) -> Option<String> {
    let digest = format!("Digest realm=\"twin\", nonce=\"{nonce}\"");
    if scenario.has(OriginTrait::CountsNonces) {
        Some(digest + ", algorithm=SHA-256, qop=\"auth\"")
    } else if scenario.has(OriginTrait::DigestAuth) || scenario.has_known_password() {
        Some(digest)
    } else {
        scenario.has(OriginTrait::BasicAuth).then(|| "Basic realm=\"twin\"".into())
    }
}

/// The answer to a challenge, for the `count`th request that uses it.
pub fn answer(challenge: &str, request: &Message, count: u32) -> String {
    let Some(nonce) = field(challenge, "nonce") else { return "Basic dHdpbjpzZXNhbWU=".into() };
    let url = request.url().unwrap();
    let response = response(challenge, request, count, "c");
    let mut answer = format!("Digest username=\"twin\", realm=\"twin\", nonce=\"{nonce}\"");
    answer += &format!(", uri=\"{url}\", response=\"{response}\"");
    if field(challenge, "qop").is_some() {
        answer += &format!(", algorithm=SHA-256, qop=auth, nc={count:08x}, cnonce=\"c\"");
    }
    answer
}

/// Whether a request meets a challenge. If that counts requests, `count` has to rise.
pub fn accepts(challenge: &str, request: &Message, count: &mut u32) -> bool {
    let given = request.header("Authorization").unwrap_or_default();
    if !challenge.starts_with("Digest") {
        return given == answer(challenge, request, 0);
    }
    let given_count = field(given, "nc").map_or(0, |nc| u32::from_str_radix(nc, 16).unwrap());
    let right = response(challenge, request, given_count, field(given, "cnonce").unwrap_or(""));
    let is_replayed = field(challenge, "qop").is_some() && given_count <= *count;
    *count = given_count;
    field(given, "response") == Some(&right) && !is_replayed
}

fn response(challenge: &str, request: &Message, count: u32, client_nonce: &str) -> String {
    let counts = field(challenge, "qop").is_some();
    let hash = |text: String| match counts {
        true => hex::encode(<sha2::Sha256 as sha2::Digest>::digest(text)),
        false => hex::encode(<md5::Md5 as md5::Digest>::digest(text)),
    };
    let secret = hash(ACCOUNT.replace(':', ":twin:"));
    let subject = hash(format!("{}:{}", request.method().unwrap(), request.url().unwrap()));
    let nonce = field(challenge, "nonce").unwrap();
    match counts {
        true => hash(format!("{secret}:{nonce}:{count:08x}:{client_nonce}:auth:{subject}")),
        false => hash(format!("{secret}:{nonce}:{subject}")),
    }
}

fn field<'a>(header: &'a str, name: &str) -> Option<&'a str> {
    let value = header.split(", ").find_map(|each| each.strip_prefix(name)?.strip_prefix('='))?;
    Some(value.trim_matches('"'))
}
