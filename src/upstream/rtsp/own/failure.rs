//! Why a session of the box's own has failed.

use crate::metrics::Bypass;
use crate::wire::rtsp::{Message, url};

/// The texts are for an operator.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Failure {
    #[error("cannot open ports for the media: {0}")]
    Ports(String),
    #[error("the origin has hung up")]
    HungUp,
    #[error("the origin does not answer {0}")]
    Unanswered(&'static str),
    #[error("the origin answers {0} with status {1}")]
    Refused(&'static str, u16),
    /// A new session may fare better, as after a 503 or once this one has timed out.
    #[error("the origin answers a PLAY from the middle with status {0}")]
    SeekRefused(u16),
    #[error("the origin's answer to {0} cannot be used")]
    Unusable(&'static str),
    #[error("the origin has no such title")]
    NotFound,
    #[error("the origin wants a user and password that it knows, as in rtsp://USER:PASSWORD@HOST/")]
    Credentials,
    /// The URL is safe to show.
    #[error("the origin sends viewers on to {0}; preload that")]
    Moved(String),
    #[error("the origin's description has no tracks, or too many")]
    Tracks,
    /// Only a live stream was wanted.
    #[error("it is a recording")]
    Recording,
    #[error("the origin has begun to send another stream")]
    OtherStream,
    /// A viewer's session would be bypassed for the same reason. It is in the metrics already.
    #[error("it is not cached ({0})")]
    Bypassed(Bypass),
}

impl Failure {
    /// What it means that the origin answers `method` with `reply`, which is not a success.
    pub(super) fn from_refusal(method: &'static str, reply: &Message) -> Self {
        match (reply.status().unwrap_or_default(), reply.header("Location")) {
            (300..=399, Some(elsewhere)) => Self::Moved(url::redacted(elsewhere)),
            (401, _) => Self::Credentials,
            (404, _) => Self::NotFound,
            (status, _) => Self::Refused(method, status),
        }
    }
}
