//! The reasons for which a preload fails, as the operator reads them.

use std::io;
use std::net::SocketAddr;

use crate::admin::api;
use crate::clock::Instant;
use crate::config::Size;
use crate::metrics::{Bypass, Bypassed};
use crate::upstream::{rtsp, web};
use crate::wire::Micros;
use crate::wire::ip::Flow;

/// Why a preload has stopped short.
#[derive(Debug, thiserror::Error)]
pub(super) enum Failure {
    #[error("cannot look the host up: {0}")]
    Resolve(io::Error),
    #[error("cannot connect to {0}: {1}")]
    Connect(SocketAddr, io::Error),
    #[error("the origin has hung up")]
    HungUp,
    #[error(transparent)]
    Rtsp(rtsp::Failure),
    #[error(transparent)]
    Web(web::Error),
    /// The web server has failed in the middle of the title, and a new session may get further.
    #[error(transparent)]
    BrokeOff(web::Error),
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
    #[error("the disk has not taken all of it, so it is not pinned; see the daemon's log")]
    NotSaved,
    #[error("it is being preloaded already")]
    Duplicate,
    #[error("sibling {0}, which was fetching it, has gone")]
    SiblingGone(SocketAddr),
    #[error("{0}")]
    AtSibling(String),
    #[error("it has met a bug in millpond, which is in the daemon's log")]
    Panicked,
    #[error("it was cancelled")]
    Cancelled,
}

impl Failure {
    /// A viewer of the title at `server` would be bypassed. The text names the setting for that.
    pub fn bypassed(reason: Bypass, server: SocketAddr) -> Self {
        let flow = Flow { from: server, to: server };
        let bypass = Bypassed { reason, flow, title: None, latest: Instant::now(), count: 1 };
        Self::Bypassed(Box::new(bypass.into()))
    }

    pub fn from_rtsp(failure: rtsp::Failure, server: SocketAddr) -> Self {
        match failure {
            rtsp::Failure::Bypassed(reason) => Self::bypassed(reason, server),
            rtsp::Failure::HungUp => Self::HungUp,
            other => Self::Rtsp(other),
        }
    }

    pub fn from_web(error: web::Error) -> Self {
        match error.kind() {
            web::ErrorKind::NotFound => Self::Rtsp(rtsp::Failure::NotFound),
            _ => Self::Web(error),
        }
    }
}
