//! The reasons for which a preload fails, as the operator reads them.

use std::io;
use std::net::SocketAddr;

use crate::admin::api;
use crate::config::Size;
use crate::wire::Micros;

/// Why a preload has stopped short.
#[derive(Debug, thiserror::Error)]
pub(super) enum Failure {
    #[error("cannot look the host up: {0}")]
    Resolve(io::Error),
    #[error("cannot connect to {0}: {1}")]
    Connect(SocketAddr, io::Error),
    #[error("cannot open ports for the media: {0}")]
    Ports(io::Error),
    #[error("the origin has hung up")]
    HungUp,
    #[error("the origin does not answer {0}")]
    Unanswered(&'static str),
    #[error("the origin answers {0} with status {1}")]
    Refused(&'static str, u16),
    #[error("the origin has no such title")]
    NotFound,
    #[error("the origin wants a user and password that it knows, as in rtsp://USER:PASSWORD@HOST/")]
    Credentials,
    #[error("the origin sends viewers on to {0}; preload that")]
    Moved(String),
    #[error("the origin's description has no tracks, or too many")]
    Tracks,
    #[error("it is not cached ({}). {} {}", .0.reason, .0.meaning, .0.setting.as_deref().unwrap_or_default())]
    Bypassed(Box<api::Bypass>),
    #[error("it is live, or cannot be told from a live stream")]
    Live,
    #[error("it states no duration and has not ended after {0} s; give a limit in seconds")]
    Endless(Micros),
    #[error("the origin's media stops, or does not join up, at {0} s")]
    Stuck(Micros),
    #[error("the cache is full at {0} s; raise cache.disk, or preload only the first seconds")]
    Full(Micros),
    #[error("pinned titles may take {0} in all; purge some, or raise cache.disk")]
    OverAllowance(Size),
    #[error("it is being preloaded already")]
    Duplicate,
    #[error("sibling {0}, which was fetching it, has gone")]
    SiblingGone(SocketAddr),
    #[error("{0}")]
    AtSibling(String),
    #[error("it was cancelled")]
    Cancelled,
}
