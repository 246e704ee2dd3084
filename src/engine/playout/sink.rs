//! What a front end provides to a playout, and what it is told.

use serde::{Deserialize, Serialize};

use crate::cache::Signals;
use crate::wire::Micros;
use crate::wire::rtp::Media;

/// Where a playout's packets go. Tracks are numbered as the viewer chose them.
pub trait Sink {
    /// Returns how many of the packets it took. The rest are offered again.
    fn send(&mut self, track: usize, packets: &[Media<'_>]) -> usize;
    /// This many packets are missing before the track's next one.
    fn skip(&mut self, track: usize, lost: u16);
    fn end(&mut self, track: usize, finish: Finish);
}

/// Why a track has stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Finish {
    /// The title is over, and this is how the origin said so.
    Title(Signals),
    /// It has come as far as the viewer asked, and can be resumed.
    Bound,
}

/// Where the origin's packets of a track take over from the cache's: one moment on both clocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TrackSeam {
    pub cached: u32,
    /// The origin may not have said.
    pub origin: Option<u32>,
}

/// A position, and what each track's clock reads there.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cue {
    pub position: Micros,
    pub ticks: Vec<u32>,
}
