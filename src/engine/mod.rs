//! The engine: fills write, playouts read.
//!
//! A front end makes one [`Viewing`] for each viewer, tells it what the viewer and the origin do,
//! and carries out its [`Order`]s. Hit, partial hit and miss are not separate paths. A viewer is
//! fed either by the origin's own packets or by a playout, a fill records whatever the origin
//! sends, and the origin is asked to play only when a playout nears a gap.
//!
//! There is no I/O here and no clock: the time is passed in.

mod crowd;
mod fill;
mod handles;
mod handover;
pub mod loan;
mod look_ahead;
mod origins;
mod playout;
pub mod schedule;
pub mod upstream;
mod viewing;

use std::collections::HashMap;
use std::rc::Rc;
use std::time::Instant;

pub use fill::{Ending, InboundPacket, PlayResponse, TrackStart};
pub use handles::{Stranded, UpstreamHandle, ViewerHandle};
pub use playout::{BATCH, Cue, Finish, Sink};
pub use viewing::{
    CLAIM, PlayPlan, PlayRequest, SIBLING_POLL, Source, Start, ViewerStatus, WatchedSpan,
};

use crate::cache::{Cache, Freshness, Title, TitleId};
use crate::cluster::Directory;
use crate::metrics::Metrics;
use crate::wire::codec::Codec;
use crate::wire::{ClockRate, Micros};

/// One of the tracks that a viewer has chosen.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct TrackSpec {
    /// Its place among all the tracks of the title.
    pub number: u8,
    pub codec: Codec,
    pub clock: ClockRate,
}

/// Turns the monotonic clock into Unix time. Set once, so a wall clock that jumps changes nothing.
#[derive(Clone, Copy, Debug)]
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
#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub revalidate_after: Micros,
    /// How much of a cached play goes out faster than real time, and how much faster.
    pub fast_start: Micros,
    pub udp_speed: f64,
    pub tcp_speed: f64,
    /// The most bytes that a track gets over UDP in a millisecond.
    pub burst: usize,
}

/// What all viewings share.
#[derive(Debug)]
pub struct Engine {
    pub cache: Cache,
    pub metrics: Metrics,
    pub calendar: Calendar,
    pub settings: Settings,
    /// What has been watched since this was last emptied, if anyone wants to know.
    pub stretches: Option<Vec<WatchedSpan>>,
    pub directory: Directory,
    /// For the caller to take and run. There are none while the directory is empty.
    pub errands: Vec<Rc<loan::Errand>>,
    origins: origins::Origins,
    crowds: HashMap<TitleId, crowd::Crowd>,
    viewers_so_far: u64,
    slots: slab::Slab<handles::Slot>,
}

impl Engine {
    pub fn new(cache: Cache, metrics: Metrics, calendar: Calendar, settings: Settings) -> Self {
        Self {
            cache,
            metrics,
            calendar,
            settings,
            stretches: None,
            directory: Directory::default(),
            errands: Vec::new(),
            origins: origins::Origins::default(),
            crowds: HashMap::new(),
            viewers_so_far: 0,
            slots: slab::Slab::new(),
        }
    }

    /// Whether the title may be served without first comparing it with the origin. A check that
    /// lies in the future was made under another clock, and does not count.
    fn is_fresh(&self, title: &Title, now: Instant) -> bool {
        let age = |checked| self.calendar.unix_at(now) - checked;
        matches!(title.freshness(), Freshness::Checked(at) if (Micros::ZERO..self.settings.revalidate_after).contains(&age(at)))
    }
}

/// How far before a requested position an origin may really start.
fn longest_gop(title: &Title, tracks: &[TrackSpec]) -> Micros {
    /// Above the defaults of the MPEG-2, MPEG-4 and VP8 encoders.
    const OPAQUE_GOP: Micros = Micros::secs(6);
    let opaque = tracks.iter().any(|track| track.codec == Codec::Opaque);
    title.gop().max(if opaque { OPAQUE_GOP } else { Micros::ZERO })
}

/// How far out an origin's word on its position may be.
fn uncertainty(title: &Title, tracks: &[TrackSpec]) -> Micros {
    longest_gop(title, tracks) + Micros::millis(1_500)
}

/// The track whose content says most about where a stream is: the picture, if there is one.
fn lead_track<'a>(tracks: impl IntoIterator<Item = &'a TrackSpec>) -> usize {
    tracks.into_iter().position(|track| track.codec != Codec::Audio).unwrap_or(0)
}
