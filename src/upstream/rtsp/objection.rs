//! Reasons not to cache what a session delivers.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::Policy;
use crate::engine::PathFault;
use crate::metrics::Bypass;
use crate::wire::rtsp::Message;

/// The feature by which an ONVIF viewer can send sound to a camera.
const BACK_CHANNEL: &str = "www.onvif.org/ver20/backchannel";
/// The feature by which it has a recorder date each frame.
const REPLAY: &str = "onvif-replay";

/// Why a session's media cannot be taken for the title that was described. No later play of the
/// session is stored or served from the cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum NotCached {
    /// There never was a description that we could use.
    Undescribed,
    /// A track that is added after the first PLAY needs an origin that plays for the viewer.
    TrackAdded,
    /// The viewer has paused or torn down some of its tracks, and not the others.
    TrackRemoved,
    /// A parameter may change what the origin sends, in ways that we cannot know.
    ParameterSet,
    /// So may a request whose method we do not know.
    UnknownMethod,
    /// So many parameters have been set that a new session could not be given them all.
    TooManyParameters,
    /// Two sessions could each own a port behind a NAT. The origin can tell where to send, but we
    /// cannot.
    AmbiguousPort,
    /// The viewer steers the session over a connection that it could not be moved to.
    SteeredElsewhere,
    /// The viewer asked for no description, and the media is not the MPEG stream that this implies.
    NotMpeg,
    /// The network does not carry what the cache relies on.
    Path(PathFault),
}

impl NotCached {
    /// The reason under which the session's later plays are counted.
    pub fn bypass(self) -> Bypass {
        match self {
            Self::Undescribed | Self::NotMpeg => Bypass::UnknownTitle,
            Self::TrackAdded => Bypass::TrackAdded,
            Self::TrackRemoved => Bypass::TrackRemoved,
            Self::ParameterSet | Self::TooManyParameters => Bypass::ParameterSet,
            Self::UnknownMethod => Bypass::UnknownMethod,
            Self::SteeredElsewhere => Bypass::SplitSession,
            Self::AmbiguousPort => Bypass::AmbiguousPort,
            Self::Path(fault) => fault.bypass(),
        }
    }
}

impl fmt::Display for NotCached {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Undescribed => "it has no usable description",
            Self::TrackAdded => "a track was set up after PLAY",
            Self::TrackRemoved => "one of its tracks was stopped",
            Self::ParameterSet => "SET_PARAMETER may have changed the media",
            Self::UnknownMethod => "a request of an unknown method may have changed the media",
            Self::TooManyParameters => "it has set too many parameters to remember",
            Self::AmbiguousPort => "its ports behind a NAT cannot be told from another session's",
            Self::SteeredElsewhere => "it is steered over another connection",
            Self::Path(_) => "the network has failed the box",
            Self::NotMpeg => "it has no description, and is not an MPEG transport stream",
        })
    }
}

/// What, in a request and the origin's agreement to it, forbids caching the media.
pub fn objection(policy: &Policy, request: &Message, reply: &Message) -> Option<Bypass> {
    if policy.forbids_caching(reply) { Some(Bypass::NoCache) } else { alters_media(request) }
}

/// Whether a request or a reply names another speed than the normal one, if it names any.
pub fn changes_speed(message: &Message) -> Option<bool> {
    let rates = message.headers("Scale").chain(message.headers("Speed"));
    rates.map(|rate| rate.parse() != Ok(1.0)).reduce(|one, other| one || other)
}

/// Whether a request asks that the camera offer a back channel. That changes none of the other tracks.
pub(super) fn requires_back_channel(request: &Message) -> bool {
    required_features(request).any(|feature| feature == BACK_CHANNEL)
}

/// Whether a request asks that a recorder date each frame.
pub(super) fn requires_replay(request: &Message) -> bool {
    required_features(request).any(|feature| feature.eq_ignore_ascii_case(REPLAY))
}

fn required_features(request: &Message) -> impl Iterator<Item = &str> {
    request.headers("Require").flat_map(|list| list.split(',')).map(str::trim)
}

/// What in a request asks for anything but the title as it is.
pub fn alters_media(request: &Message) -> Option<Bypass> {
    let has_any = |names: &[&str]| names.iter().any(|name| request.header(name).is_some());
    let is_unpaced =
        request.header("Rate-Control").is_some_and(|value| !value.eq_ignore_ascii_case("yes"));
    let is_shaped = has_any(&["Blocksize", "Bandwidth"])
        || required_features(request)
            .any(|feature| feature != BACK_CHANNEL && !feature.eq_ignore_ascii_case(REPLAY));
    // Either header makes live555 start playing with no PLAY.
    let plays_at_setup = request.method() == Some("SETUP") && has_any(&["x-playNow", "Range"]);
    if changes_speed(request) == Some(true) || is_unpaced || has_any(&["Frames"]) {
        Some(Bypass::TrickPlay)
    } else if is_shaped || plays_at_setup {
        Some(Bypass::UnknownHeader)
    } else {
        None
    }
}
