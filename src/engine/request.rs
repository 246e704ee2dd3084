//! A viewer's request to play, and the engine's answer to it.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::wire::Micros;

/// Where a viewer wants to play from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Start {
    At(Micros),
    /// Wherever the session stands.
    Here,
}

/// A viewer's request to play, in any protocol.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct PlayRequest {
    pub start: Start,
    /// The engine sets this if it has taken a session's first request, which names no start, to
    /// mean the title's.
    pub names_no_start: bool,
    /// Where the play stops, if that is short of the title's end.
    pub until: Option<Micros>,
    /// The engine sets this if the origin is to send the last moments of such a range itself.
    pub ends_at_origin: bool,
    /// The protocol lets an origin announce the end of a range or not, and the cache must do the same.
    pub hears_end: bool,
    /// The request is for the title as it is: at normal speed, with every frame.
    pub plain: bool,
    /// An earlier request of the session has changed the media, and this one may not undo that. After
    /// another speed, for one, some origins go back to normal and live555 does not.
    pub may_be_altered: bool,
    /// The box can authenticate further requests in the viewer's name. Digest credentials fit only
    /// the request that they came with, so for those it needs the password.
    pub can_sign: bool,
    /// The origin is down, and the operator allows whole titles to be served all the same.
    pub offline: bool,
    /// The viewer needs the picture's parameter sets ahead of its first key frame, mostly because the
    /// description has not given them.
    pub lacks_parameter_sets: bool,
    /// The origin may be unable to take over from the cache, so a viewer whom it feeds stays with it.
    pub stays_with_origin: bool,
    /// The front end can join the origin's own packets to the cache's in mid-play.
    pub can_be_handed_back: bool,
    /// The viewer keeps enough slack to fetch its next gap by itself, even while it follows another,
    /// has paused or nears the end of its range. This is for sessions that can be taken from the
    /// engine with no time for a takeover, and whose origin is known to accept a seek.
    pub needs_own_slack: bool,
}

impl PlayRequest {
    /// A request to play the title as it is, to its end.
    pub fn plain(start: Start) -> Self {
        Self {
            start,
            names_no_start: false,
            until: None,
            ends_at_origin: false,
            hears_end: false,
            plain: true,
            may_be_altered: false,
            can_sign: true,
            offline: false,
            lacks_parameter_sets: false,
            stays_with_origin: false,
            can_be_handed_back: false,
            needs_own_slack: false,
        }
    }
}

impl fmt::Display for PlayRequest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.start {
            Start::At(position) => write!(f, "play from {position} s")?,
            Start::Here => write!(f, "resume")?,
        }
        match self.until {
            Some(until) => write!(f, " until {until} s"),
            None => Ok(()),
        }
    }
}

/// How a request is to be served, and so what the front end must put to the origin.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum PlayPlan {
    /// The origin gets the request as it is, and the viewer gets the origin's packets.
    FromOrigin,
    /// The cache serves the viewer once the origin has accepted the request. That is moved to
    /// `from` if there is one, and with `stop`, the origin is stopped right after it.
    FromCache { from: Option<Micros>, stop: bool },
    /// The cache serves the viewer, and the origin is not asked. It has let this viewer watch
    /// before, and must not be disturbed because this viewer or others depend on what it is sending.
    Local,
}

impl fmt::Display for PlayPlan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::FromOrigin => write!(f, "from the origin"),
            Self::FromCache { stop: true, .. } => write!(f, "from the cache, stopping the origin"),
            Self::FromCache { from: Some(from), .. } => {
                write!(f, "from the cache, with the origin playing from {from} s")
            }
            Self::FromCache { from: None, .. } => {
                write!(f, "from the cache, with the origin playing")
            }
            Self::Local => write!(f, "from the cache, without asking the origin"),
        }
    }
}
