//! Stands in for an origin that is down, for the titles that the operator lets us serve then.

use std::net::SocketAddr;

use crate::cache::Cache;
use crate::engine::{Engine, ViewerHandle};
use crate::upstream::rtsp::{Client, Policy, key_with_metadata};
use crate::wire::rtsp::{Message, Transport};

/// This is kept in place of a title's description once a viewer has needed credentials for it.
const PROTECTED: &[u8] = b"protected";
const METHODS: &str = "OPTIONS, DESCRIBE, SETUP, PLAY, PAUSE, TEARDOWN, GET_PARAMETER";
const SESSION: &str = "offline";
const SERVER_PORTS: &str = "6970-6971";

/// Stores the description of a title that the origin has agreed to `play`, unless any viewer has
/// ever needed credentials for it.
pub(super) fn remember(
    engine: &mut Engine,
    viewer: &ViewerHandle,
    origin: &Client,
    play: &Message,
) {
    if !origin.presentation.policy.serve_offline {
        return;
    }
    let Ok(description) = origin.presentation.description() else { return };
    let setups = origin.reception.tracks.iter().map(|track| &track.setup);
    let mut requests = setups.chain(&description.request).chain([play]);
    let title = viewer.title_id(engine);
    if requests.any(|request| request.header("Authorization").is_some()) {
        engine.cache.set_notes(title, PROTECTED);
    } else if viewer.title(engine).notes().is_empty() {
        engine.cache.set_notes(title, &without_secrets(&description.body));
    }
}

/// Answers a request as the origin would. `can_play` says whether the cache has all that a PLAY
/// asks for.
pub(super) fn answer(
    cache: &Cache,
    server: SocketAddr,
    policy: &Policy,
    request: &Message,
    can_play: bool,
) -> Message {
    let ok = Message::reply(200, "OK");
    let reply = match request.method().unwrap_or_default() {
        "OPTIONS" => Some(ok.with("Public", METHODS)),
        "DESCRIBE" => describe(cache, server, policy, request.url().unwrap_or_default()),
        "SETUP" => set_up(request),
        "PLAY" if can_play => {
            // The session fills these in.
            Some(ok.with("Session", SESSION).with("Range", "npt=0-").with("RTP-Info", ""))
        }
        "PAUSE" | "TEARDOWN" | "GET_PARAMETER" => Some(ok),
        _ => None,
    };
    reply.unwrap_or_else(|| Message::reply(503, "Service Unavailable")).with("CSeq", 0)
}

fn describe(cache: &Cache, server: SocketAddr, policy: &Policy, url: &str) -> Option<Message> {
    let key = policy.key(server, url);
    let sdp = cache.find(&key_with_metadata(key)).or(cache.find(&key))?.notes();
    if !sdp.starts_with(b"v=") {
        return None;
    }
    let reply = Message::reply(200, "OK")
        .with("Content-Type", "application/sdp")
        .with("Content-Base", format!("{url}/"));
    Some(reply.with_body(sdp))
}

/// Agrees to the viewer's first choice of transport.
fn set_up(request: &Message) -> Option<Message> {
    let mut transport = request.header("Transport")?.split(',').next()?.to_owned();
    if Transport::parse_list(&transport).all(|offer| !offer.over_tcp) {
        transport += &format!(";server_port={SERVER_PORTS}");
    }
    Some(Message::reply(200, "OK").with("Transport", transport).with("Session", SESSION))
}

/// A description that is fit to be stored, with no session id and no URL that may hold a token.
fn without_secrets(sdp: &[u8]) -> Vec<u8> {
    let mut kept = String::new();
    let mut tracks = 0;
    for line in String::from_utf8_lossy(sdp).lines().map(str::trim) {
        match line.split_once([':', '=']) {
            Some(("o", _)) => kept += "o=- 0 0 IN IP4 0.0.0.0\r\n",
            Some(("m", _)) => {
                kept += &format!("{line}\r\na=control:track{tracks}\r\n");
                tracks += 1;
            }
            _ if line.starts_with("a=control") || line.starts_with("a=ssrc") => {}
            _ => kept += &format!("{line}\r\n"),
        }
    }
    kept.into_bytes()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::sdp::Sdp;

    #[test]
    fn a_stored_description_has_no_secret_and_describes_the_same_content() {
        let sdp = b"v=0\no=- secret 1\na=control:rtsp://h/a?secret\nm=audio 0 RTP/AVP 8\na=control:t?secret\na=ptime:20\n";
        let kept = without_secrets(sdp);
        assert!(!String::from_utf8_lossy(&kept).contains("secret"));
        assert_eq!(Sdp::parse(&kept).fingerprint, Sdp::parse(sdp).fingerprint);
        assert_eq!(Sdp::parse(&kept).tracks[0].control.as_deref(), Some("track0"));
    }
}
