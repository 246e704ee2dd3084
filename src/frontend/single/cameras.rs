//! What all connections to cameras with `single_session` share.

use std::collections::{BTreeMap, VecDeque};
use std::net::{IpAddr, SocketAddr};

use serde::{Deserialize, Serialize};

use super::guesses::Guesses;
use super::stream::Stream;
use crate::clock::Instant;
use crate::engine::Engine;
use crate::wire::Micros;
use crate::wire::ip::Flow;
use crate::wire::rtsp::url;

/// The viewers of any more streams get sessions of their own.
const MAX_STREAMS: usize = 256;
/// A backlog may hold this much, however little RAM the cache has.
const MIN_BACKLOG_BYTES: usize = 256 << 10;
/// How long a viewer is left to the camera, once it has wanted what the box cannot give.
const EXCEPTION_LIFETIME: Micros = Micros::secs(600);
/// The oldest exception makes room for one more than this.
const MAX_EXCEPTIONS: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct StreamId(u64);

/// A viewer who needs a session of its own for one stream.
#[derive(Debug, Serialize, Deserialize)]
struct Exception {
    viewer: IpAddr,
    camera: SocketAddr,
    path: String,
    until: Instant,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Cameras {
    streams: BTreeMap<StreamId, Stream>,
    serials: u64,
    exceptions: VecDeque<Exception>,
    pub(super) guesses: Guesses,
}

impl Cameras {
    pub fn ids(&self) -> impl Iterator<Item = StreamId> {
        self.streams.keys().copied()
    }

    pub fn get(&self, id: StreamId) -> Option<&Stream> {
        self.streams.get(&id)
    }

    pub fn get_mut(&mut self, id: StreamId) -> Option<&mut Stream> {
        self.streams.get_mut(&id)
    }

    /// Forgets a stream that [needs nothing](super::Need::Nothing).
    pub fn remove(&mut self, id: StreamId) {
        self.streams.remove(&id);
    }

    /// Finds the stream at a URL, however that names the camera, or adds it if there is room.
    pub(super) fn open(
        &mut self,
        now: Instant,
        camera: SocketAddr,
        url: &str,
    ) -> Option<(StreamId, &mut Stream)> {
        let is_it = |stream: &Stream| stream.camera == camera && path(&stream.url) == path(url);
        let id = match self.streams.iter().find(|(_, stream)| is_it(stream)) {
            Some((&id, _)) => id,
            None if self.streams.len() >= MAX_STREAMS => return None,
            None => {
                self.serials += 1;
                StreamId(self.serials)
            }
        };
        Some((id, self.streams.entry(id).or_insert_with(|| Stream::new(now, camera, url))))
    }

    /// Each stream's part of what the backlogs may hold, which is half as much as the cache's RAM.
    pub(super) fn backlog_bytes(&self, engine: &Engine) -> usize {
        let all = usize::try_from(engine.cache.ram().limit() / 2).unwrap_or(usize::MAX);
        let open = self.streams.values().filter(|stream| stream.content.is_some()).count();
        (all / open.max(1)).max(MIN_BACKLOG_BYTES)
    }

    /// Leaves this viewer's next connections for `url` to the camera.
    pub(super) fn make_exception(&mut self, now: Instant, flow: Flow, url: &str) {
        if self.exceptions.len() == MAX_EXCEPTIONS {
            self.exceptions.pop_front();
        }
        self.exceptions.push_back(Exception {
            viewer: flow.from.ip(),
            camera: flow.to,
            path: path(url).into(),
            until: now + EXCEPTION_LIFETIME,
        });
    }

    pub(super) fn is_exception(&self, now: Instant, flow: Flow, url: &str) -> bool {
        self.exceptions.iter().any(|it| {
            (it.viewer, it.camera) == (flow.from.ip(), flow.to)
                && it.path == path(url)
                && now < it.until
        })
    }
}

/// What names a stream within its camera.
fn path(url: &str) -> &str {
    url::path(url).trim_end_matches('/')
}
