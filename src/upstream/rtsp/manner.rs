//! Who asks for a title and how, as far as an origin could tell viewers apart by their requests.

use std::collections::BTreeSet;

use xxhash_rust::xxh3::Xxh3;

use super::{Description, Track};
use crate::cache::Manner;
use crate::wire::rtsp::Message;

/// The headers that differ from one request or session to the next for the same viewer.
const INCIDENTAL: [&str; 9] = [
    "content-length",
    "cseq",
    "date",
    "range",
    "scale",
    "session",
    "speed",
    "timestamp",
    "transport",
];

/// The headers that may come and go within a session without changing its media. `Immediate` and
/// `x-playNow` only ask that a PLAY not be queued, and `Ping` is RealPlayer's keep-alive.
const HARMLESS: [&str; 7] =
    ["accept", "authorization", "connection", "content-type", "immediate", "ping", "x-playnow"];

/// Sums up the tracks that a session has chosen, and the headers of its requests up to `play`.
pub(super) fn of(description: &Description, tracks: &[Track], play: &Message) -> Manner {
    let setups = tracks.iter().map(|track| &track.setup);
    let requests = description.request.iter().chain(setups).chain([play]);
    let mut traits = BTreeSet::new();
    traits.extend(requests.flat_map(telling_headers));
    traits.extend(tracks.iter().map(|track| format!("track {}", track.spec.number)));

    let mut hasher = Xxh3::new();
    for each in traits {
        hasher.update(each.as_bytes());
        hasher.update(b"\n");
    }
    Manner(hasher.digest())
}

/// Whether a request has a header that could change the media, and that none of `earlier` has.
pub(super) fn adds_header<'a>(
    request: &Message,
    earlier: impl IntoIterator<Item = &'a Message>,
) -> bool {
    let known: BTreeSet<_> = earlier.into_iter().flat_map(telling_headers).collect();
    let is_harmless =
        |header: &str| header.split_once(':').is_some_and(|(name, _)| HARMLESS.contains(&name));
    telling_headers(request).any(|header| !is_harmless(&header) && !known.contains(&header))
}

/// Whether two requests are from the same user and the same player.
pub fn is_same_asker(one: &Message, other: &Message) -> bool {
    one.header("User-Agent") == other.header("User-Agent")
        && one.header("Authorization").map(user_of) == other.header("Authorization").map(user_of)
}

fn telling_headers(request: &Message) -> impl Iterator<Item = String> {
    request.all_headers().filter_map(|(name, value)| {
        let name = name.to_ascii_lowercase();
        let value = if name == "authorization" { user_of(value) } else { value };
        (!INCIDENTAL.contains(&name.as_str())).then(|| format!("{name}: {value}"))
    })
}

/// The part of some credentials that is the same in each of a user's requests.
fn user_of(credentials: &str) -> &str {
    let digest_user = credentials.split_once("username=").map(|(_, rest)| rest);
    digest_user.and_then(|rest| rest.split(',').next()).unwrap_or(credentials)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_user_is_told_by_its_name_and_not_by_its_nonce() {
        let headers = |cseq: u32, credentials: &str| -> Vec<_> {
            let request = Message::request("PLAY", "rtsp://origin/clip").with("CSeq", cseq);
            telling_headers(&request.with("Authorization", credentials)).collect()
        };
        let ann = headers(1, r#"Digest username="ann", nonce="1", response="a""#);
        assert_eq!(ann, headers(2, r#"Digest nonce="2", username="ann", response="b""#));
        assert_ne!(ann, headers(1, r#"Digest username="bob", nonce="1", response="a""#));
        assert_ne!(headers(1, "Basic YW5uOg=="), headers(1, "Basic Ym9iOg=="));
    }
}
