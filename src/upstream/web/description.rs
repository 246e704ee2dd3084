//! What an open title is to the cache and to its viewers.

use std::net::{Ipv4Addr, SocketAddr};
use std::rc::Rc;

use serde::{Deserialize, Serialize};

use super::{Play, Request};
use crate::cache::{Identity, TitleKey};
use crate::config::Prefetch;
use crate::engine::upstream::Command;
use crate::engine::{Source, TitleKind, TrackSpec};
use crate::wire::Micros;
use crate::wire::rtsp::url;
use crate::wire::sdp::Sdp;

/// Returns the cache's key for one of the box's own URLs. A title is the same under any of the
/// box's names and addresses, and on every sibling.
pub fn title_key(url: &str) -> TitleKey {
    TitleKey::new((Ipv4Addr::UNSPECIFIED, 0).into(), url::path(url))
}

/// One version of one file, as a title.
#[derive(Debug, Serialize, Deserialize)]
pub struct Description {
    /// The box's own URL by which the title was opened. It may hold secrets.
    pub url: String,
    pub sdp: String,
    pub identity: Identity,
    pub duration: Micros,
    pub tracks: Vec<TrackSpec>,
    /// If this is false, the title must be played without the engine, which would store it.
    pub may_store: bool,
    pub prefetch: Prefetch,
}

impl Description {
    /// Everything is read back from `sdp`, so that a web title is told from others in just the way
    /// that an RTSP origin's is.
    pub fn new(url: &str, sdp: String, may_store: bool, prefetch: Prefetch) -> Self {
        let parsed = Sdp::parse(sdp.as_bytes());
        let mut tracks = Vec::new();
        for (number, track) in (0..).zip(&parsed.tracks) {
            let clock = track.clock.expect("we state the clock rate of every format");
            tracks.push(TrackSpec { number, codec: track.codec, clock });
        }
        Self {
            url: url.into(),
            sdp,
            identity: Identity {
                key: title_key(url),
                name: url::redacted(url),
                fingerprint: parsed.fingerprint,
                duration: parsed.duration,
                recorded: parsed.duration.is_some(),
            },
            duration: parsed.duration.unwrap_or(Micros::FOREVER),
            tracks,
            may_store,
            prefetch,
        }
    }

    /// Whether both describe the same version of the same file.
    pub fn is_same_version(&self, other: &Self) -> bool {
        self.identity.fingerprint == other.identity.fingerprint
    }
}

/// The tracks of a title that are to be played. Packets name a track by its place in this list.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Selection {
    pub title: Rc<Description>,
    pub tracks: Vec<TrackSpec>,
}

impl Selection {
    pub fn all(title: Rc<Description>) -> Self {
        Self { tracks: title.tracks.clone(), title }
    }

    /// `server` is the address of the box's own server. `over_udp` says how a viewer gets the
    /// media, which decides how the engine paces it.
    pub fn source(&self, server: SocketAddr, over_udp: bool) -> Source {
        Source {
            server,
            identity: self.title.identity.clone(),
            kind: TitleKind::Ordinary,
            tracks: self.tracks.clone(),
            over_udp,
            pauses_in_place: true,
            prefetch: self.title.prefetch,
            lifetime: None,
            manner: None,
        }
    }

    /// Returns the request that carries out one of the engine's commands.
    pub fn request(&self, command: Command) -> Request {
        match command {
            Command::Start { from, .. } => Request::Start(Play {
                selection: self.clone(),
                from,
                until: None,
                stop_first: true,
            }),
            Command::Stop | Command::Close => Request::Stop,
        }
    }

    /// Returns each track's RTP timestamp for a position. Position zero has timestamp zero.
    pub fn ticks_at(&self, position: Micros) -> Vec<u32> {
        self.tracks.iter().map(|track| track.clock.ticks(position)).collect()
    }
}
