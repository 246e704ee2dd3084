//! Tells a request that may change a session's media from one that is like those before it.

use super::{NotCached, Track, manner};
use crate::wire::rtsp::Message;

/// The requests whose effect on a session we know. PING is a keep-alive from a draft of RTSP 2.0.
const KNOWN_METHODS: [&str; 10] = [
    "DESCRIBE",
    "GET_PARAMETER",
    "OPTIONS",
    "PAUSE",
    "PING",
    "PLAY",
    "RECORD",
    "SETUP",
    "SET_PARAMETER",
    "TEARDOWN",
];

/// The requests that a session has been set up and last played with.
#[derive(Clone, Copy, Debug)]
pub struct Precedent<'a> {
    pub(super) tracks: &'a [Track],
    pub(super) last_play: Option<&'a Message>,
}

impl Precedent<'_> {
    /// Why the media cannot be taken for the title any more if the origin agrees to this request,
    /// which is not one that starts or stops it.
    pub fn change_by(self, request: &Message) -> Option<NotCached> {
        match request.method()? {
            "SET_PARAMETER" if !request.body().is_empty() || self.has_new_header(request) => {
                Some(NotCached::ParameterSet)
            }
            method if KNOWN_METHODS.contains(&method) => None,
            _ => Some(NotCached::UnknownMethod),
        }
    }

    /// Whether a request has a header that none of these has had.
    pub fn has_new_header(self, request: &Message) -> bool {
        let setups = self.tracks.iter().map(|track| &track.setup);
        manner::adds_header(request, setups.chain(self.last_play))
    }

    /// Whether a PLAY lacks a header that the last one had.
    pub fn drops_header(self, play: &Message) -> bool {
        self.last_play.is_some_and(|last| manner::adds_header(last, [play]))
    }
}
