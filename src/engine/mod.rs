//! The engine: fills write to the cache, and playouts read from it.
//!
//! Each title that is in use has an engine of its own, which holds the title's viewers and the
//! upstreams that can fetch it. Hit, partial hit and miss are not separate paths. A viewer is fed
//! either by its origin's own packets or by a playout, a fill records whatever an upstream sends,
//! and an upstream is started only when someone nears a gap.
//!
//! | Module | Job |
//! |---|---|
//! | `handles` | What front ends and upstreams hold of the engine, and the calling order |
//! | `delivery` | Serves one viewer or preload: gathers facts for the planner, and acts on its plans |
//! | `title` | The state of one title: its viewers, preloads and upstreams |
//! | `planner` | The decisions, as pure functions |
//! | `playout` | Sends cached segments on the origin's schedule |
//! | `fill` | Records an upstream's packets, and splices them to what is cached by their content |
//! | `look_ahead` | Finds the next gap on a track |
//! | `merge` | Finds where a sibling's segment goes in our own copy |
//! | `split` | Decides when a preload fetches several ranges at once |
//! | `reposition` | Gives exact positions to ranges that have been joined to the title's start |
//! | `origins` | What each origin has shown that it can do |
//! | `origin_clock` | How an origin dates a title in its sender reports |
//! | [`upstream`] | The commands and events that every source of media understands |
//!
//! There is no I/O here and no clock: the time is passed in.

mod delivery;
mod digest_origins;
mod fill;
mod handles;
mod handshakes;
mod look_ahead;
pub(crate) mod merge;
mod origin_clock;
mod origins;
mod path_faults;
mod planner;
mod playout;
mod reposition;
mod request;
pub mod schedule;
mod split;
mod title;
pub mod upstream;

use serde::{Deserialize, Serialize};

pub use delivery::Stranded;
pub use digest_origins::DigestOrigins;
pub use fill::{Ending, InboundPacket, PlayResponse, STRAGGLERS, TrackStart};
pub use handles::{PreloadHandle, UpstreamHandle, ViewerHandle, ViewerStatus, WAITING_POLL};
pub use handshakes::Handshakes;
pub use origin_clock::Dateline;
pub use origins::Phrase;
pub use path_faults::{FaultyPath, PathFault, PathFaults};
pub use planner::CLAIM_AHEAD;
pub use playout::{Cue, Finish, SendInterval, Sink, TrackSeam};
pub use reposition::{Repositioned, Repositioning};
pub use request::{PlayPlan, PlayRequest, Start};
pub use split::{Split, SplitStep};
pub use title::{Assignment, ExtraState, WatchedSpan};
pub use upstream::{PeerSource, Source, TitleKind};

use self::playout::Playout;
use self::title::{Demand, HandBack};
use crate::cache::{Cache, Files, Freshness, Kind, Signals, Tiers, Title, TitleId, TitleKey};
use crate::clock::Instant;
use crate::cluster::Directory;
use crate::metrics::Metrics;
use crate::wire::codec::Codec;
use crate::wire::{ClockRate, Micros};

/// The GOP of a codec whose key frames we cannot see. It is above the defaults of the MPEG-2, MPEG-4
/// and VP8 encoders.
const OPAQUE_GOP: Micros = Micros::secs(6);

/// One of the tracks that a viewer has chosen.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct TrackSpec {
    /// Its place among all the tracks of the title.
    pub number: u8,
    pub codec: Codec,
    pub clock: ClockRate,
}

/// Turns the monotonic clock into Unix time. It is set once, so a wall clock that jumps changes
/// nothing.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Calendar {
    pub instant: Instant,
    pub unix: Micros,
}

impl Calendar {
    pub fn unix_at(&self, now: Instant) -> Micros {
        self.unix + Micros::between(self.instant, now)
    }
}

/// The operator's choices.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Settings {
    pub revalidate_after: Micros,
    /// How much of a cached play goes out faster than real time.
    pub fast_start: Micros,
    /// How many times faster than real time that part goes out, over UDP and over TCP.
    pub udp_speed: f64,
    pub tcp_speed: f64,
    /// The most bytes that a track gets over UDP in a millisecond.
    pub burst: usize,
}

impl Settings {
    /// Whether the title may be served without first comparing it with the origin. A check that
    /// lies in the future was made under another clock, and does not count.
    fn is_fresh(&self, title: &Title, unix_now: Micros) -> bool {
        match title.freshness() {
            Freshness::Checked(at) => {
                (Micros::ZERO..self.revalidate_after).contains(&(unix_now - at))
            }
            _ => false,
        }
    }
}

/// The engines of all titles, and what they share.
#[derive(Debug, Serialize, Deserialize)]
pub struct Engine {
    pub cache: Cache,
    #[serde(skip)]
    pub metrics: Metrics,
    pub calendar: Calendar,
    pub settings: Settings,
    /// The daemon lengthens this when there are many viewers.
    #[serde(skip)]
    pub send_interval: SendInterval,
    /// What has been watched since this was last emptied, or `None` if nobody wants to know.
    #[serde(skip)]
    pub watched_spans: Option<Vec<WatchedSpan>>,
    #[serde(skip)]
    pub directory: Directory,
    pub path_faults: PathFaults,
    pub digest_origins: DigestOrigins,
    pub handshakes: Handshakes,
    origins: origins::Origins,
    titles: title::Titles,
    #[serde(skip)]
    new_peer_fetches: delivery::NewPeerFetches,
}

impl Engine {
    pub fn new(cache: Cache, metrics: Metrics, calendar: Calendar, settings: Settings) -> Self {
        Self {
            cache,
            metrics,
            calendar,
            settings,
            send_interval: SendInterval::SHORTEST,
            watched_spans: None,
            directory: Directory::default(),
            path_faults: PathFaults::default(),
            digest_origins: DigestOrigins::default(),
            handshakes: Handshakes::default(),
            origins: origins::Origins::default(),
            titles: title::Titles::default(),
            new_peer_fetches: delivery::NewPeerFetches::default(),
        }
    }

    /// Puts an engine that has been read from a snapshot back to work, with these limits.
    ///
    /// Only viewers come through a restart. Siblings are asked again once the box is back in its
    /// cluster, and preloads join anew.
    pub fn resume(&mut self, now: Instant, limits: Tiers, files: Files) {
        self.cache.resume(limits, files);
        self.cache.presume_surplus(false);
        for title in self.titles.iter_mut() {
            title.peer_fetches.clear();
        }
        for preload in PreloadHandle::all(self) {
            preload.leave(self, now);
        }
    }

    /// Looks after the disk and the index, and is to be called once a second. Returns true if the
    /// disk has just been found to be stuck. Its viewers then turn to their origins at once.
    pub fn check_disk(&mut self, now: Instant) -> bool {
        let has_just_stalled = self.cache.check_disk();
        if has_just_stalled {
            for (_, upstream) in self.titles.iter_mut().flat_map(|title| &mut title.upstreams) {
                upstream.replan_at = now;
            }
        }
        handles::fit_tables(self, now);
        if self.cache.is_disk_overloaded() {
            self.relieve_disk();
        }
        has_just_stalled
    }

    /// Hands a share of the viewers who are read from an overloaded disk back to their origins.
    fn relieve_disk(&mut self) {
        const ONE_IN: usize = 5;
        let viewers = self.titles.iter_mut().flat_map(|title| &mut title.viewers);
        let on_disk = viewers.map(|(_, viewer)| viewer).filter(|viewer| {
            viewer.hand_back == HandBack::No
                && viewer.request().is_some_and(|it| it.can_be_handed_back && it.can_sign)
                && viewer.playout().is_some_and(Playout::may_be_loading_disk)
        });
        for viewer in on_disk.step_by(ONE_IN) {
            viewer.hand_back = HandBack::Wanted;
        }
    }

    /// Takes a fetch from siblings that a title has asked for. The caller runs it as an upstream
    /// until it gets [`upstream::Command::Close`]. There are none while the directory is empty.
    pub fn poll_peer_fetch(&mut self) -> Option<(UpstreamHandle, PeerSource)> {
        let (key, source) = self.new_peer_fetches.queue.pop_front()?;
        Some((UpstreamHandle::of_peer_fetch(key), source))
    }

    /// Whether [`Self::poll_peer_fetch`] has one to hand out.
    pub fn has_new_peer_fetch(&self) -> bool {
        !self.new_peer_fetches.queue.is_empty()
    }

    /// Returns when to do work that is `due` and can wait for the next packets to be sent.
    pub fn at_leisure(&self, due: Instant) -> Instant {
        self.send_interval.put_off(self.calendar.instant, due)
    }

    /// Whether the origin tells a title's viewers things that the cache could not repeat.
    pub fn has_remarks(&self, title: &TitleKey, now: Instant) -> bool {
        self.origins.has_remarks(title, now)
    }

    /// Whether a recording is cached with holes that lost datagrams have left, which a fetch over TCP
    /// would close.
    pub fn needs_tcp(&self, key: &TitleKey) -> bool {
        let may_be_recording = |title: &Title| match title.freshness() {
            Freshness::Checked(_) => true,
            Freshness::Provisional => title.reader_count() == 0,
            Freshness::Live | Freshness::Retired => false,
        };
        self.origins.needs_tcp(key) && self.cache.find(key).is_some_and(may_be_recording)
    }

    /// The origin does not deliver a title over TCP.
    pub fn learn_tcp_fails(&mut self, title: TitleKey, now: Instant) {
        self.origins.learn_tcp_fails(title, now);
    }

    /// How the origin has worded something for an earlier viewer of a title.
    pub fn phrase(&self, title: TitleKey, phrase: Phrase) -> Option<&[u8]> {
        self.origins.phrase(title, phrase)
    }

    /// Keeps the origin's wording for later viewers, so `text` must hold nothing of this one's.
    pub fn learn_phrase(&mut self, title: TitleKey, now: Instant, phrase: Phrase, text: &[u8]) {
        self.origins.learn_phrase(title, now, phrase, text);
    }

    /// Whether the title may be served without first comparing it with the origin.
    pub(crate) fn is_fresh(&self, title: &Title, now: Instant) -> bool {
        self.settings.is_fresh(title, self.calendar.unix_at(now))
    }
}

/// How far before a requested position an origin may really start.
fn longest_gop(title: &Title, tracks: &[TrackSpec]) -> Micros {
    let is_all_metadata = tracks.iter().all(|track| track.codec == Codec::Metadata);
    if is_all_metadata || tracks.iter().any(|track| track.codec == Codec::Opaque) {
        title.gop().max(OPAQUE_GOP)
    } else {
        title.gop()
    }
}

/// The seek uncertainty: how far from the truth an origin's word on its position may be.
fn uncertainty(title: &Title, tracks: &[TrackSpec]) -> Micros {
    longest_gop(title, tracks) + Micros::millis(1_500)
}

/// How the origin ends a title, if the cache has its end.
fn end_signals(cache: &Cache, title: TitleId) -> Option<Signals> {
    /// The tracks of a title need not end together, but its last segments include an end marker.
    const LAST_SEGMENTS: usize = 4;
    let last = cache.title(title).starting_in(Micros::ZERO, Micros::FOREVER).rev();
    last.take(LAST_SEGMENTS).find_map(|id| match cache.segment(id)?.meta.kind {
        Kind::End(signals) => Some(signals),
        Kind::Media { .. } => None,
    })
}

/// The track whose content says most about where a stream is: the picture, if there is one.
fn lead_track<'a>(tracks: impl IntoIterator<Item = &'a TrackSpec>) -> usize {
    let rank = |track: &TrackSpec| match track.codec {
        Codec::Metadata => 2,
        Codec::Audio => 1,
        _ => 0,
    };
    tracks
        .into_iter()
        .enumerate()
        .min_by_key(|(_, track)| rank(track))
        .map_or(0, |(index, _)| index)
}
