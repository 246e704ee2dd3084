//! Stands in for an origin that is down, for the titles that the operator lets us serve then.

use super::Policy;
use crate::cache::Cache;
use crate::wire::ip::Flow;
use crate::wire::rtsp::{Message, Transport};

/// Kept in place of a title's description once a viewer has needed credentials for it.
pub(super) const PROTECTED: &[u8] = b"protected";
const SESSION: &str = "offline";
const SERVER_PORTS: &str = "6970-6971";

/// A description that is fit to be stored: with no session id, and no URL that may hold a token.
pub(super) fn keepsake(sdp: &[u8]) -> Vec<u8> {
    let (mut kept, mut tracks) = (String::new(), 0);
    for line in String::from_utf8_lossy(sdp).lines().map(str::trim) {
        match line.split_once([':', '=']) {
            Some(("o", _)) => kept += "o=- 0 0 IN IP4 0.0.0.0\r\n",
            Some(("m", _)) => {
                kept += &format!("{line}\r\na=control:track{tracks}\r\n");
                tracks += 1;
            }
            _ if ["a=control", "a=ssrc"].iter().any(|name| line.starts_with(name)) => {}
            _ => kept += &format!("{line}\r\n"),
        }
    }
    kept.into_bytes()
}

/// `playable` says whether the cache has all that a PLAY asks for.
pub(super) fn answer(
    cache: &Cache,
    flow: Flow,
    policy: &Policy,
    request: &Message,
    playable: bool,
) -> Message {
    let (ok, url) = (Message::reply(200, "OK"), request.url().unwrap_or_default());
    let reply = match request.method().unwrap_or_default() {
        "OPTIONS" => Some(
            ok.with("Public", "OPTIONS, DESCRIBE, SETUP, PLAY, PAUSE, TEARDOWN, GET_PARAMETER"),
        ),
        "DESCRIBE" => {
            let sdp = cache
                .find(&policy.key(flow.to, url))
                .map(|title| title.notes())
                .filter(|notes| notes.starts_with(b"v="));
            sdp.map(|sdp| {
                ok.with("Content-Type", "application/sdp")
                    .with("Content-Base", format!("{url}/"))
                    .with_body(sdp)
            })
        }
        "SETUP" => {
            request.header("Transport").and_then(|offers| offers.split(',').next()).map(|offer| {
                let over_udp = Transport::parse_list(offer).all(|offer| !offer.over_tcp);
                let ports =
                    if over_udp { format!(";server_port={SERVER_PORTS}") } else { String::new() };
                ok.with("Transport", format!("{offer}{ports}")).with("Session", SESSION)
            })
        }
        "PLAY" => playable.then(|| ok.with("Session", SESSION)),
        "PAUSE" | "TEARDOWN" | "GET_PARAMETER" => Some(ok),
        _ => None,
    };
    reply.unwrap_or_else(|| Message::reply(503, "Service Unavailable")).with("CSeq", 0)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::sdp::Sdp;

    #[test]
    fn a_keepsake_has_no_secret_and_describes_the_same_content() {
        let sdp = b"v=0\no=- secret 1\na=control:rtsp://h/a?secret\nm=audio 0 RTP/AVP 8\na=control:t?secret\na=ptime:20\n";
        let kept = keepsake(sdp);
        assert!(!String::from_utf8_lossy(&kept).contains("secret"));
        assert_eq!(Sdp::parse(&kept).fingerprint, Sdp::parse(sdp).fingerprint);
        assert_eq!(Sdp::parse(&kept).tracks[0].control.as_deref(), Some("track0"));
    }
}
