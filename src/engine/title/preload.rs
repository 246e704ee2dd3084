//! A preload: demand for a title with no viewer.
//!
//! To the planner it is like a viewer who is always just at the first gap, and whom waiting there
//! does no harm.

use serde::{Deserialize, Serialize};

use super::{Demand, Extra, TitleHold, UpstreamId};
use crate::cache::{Cache, SplicePoint};
use crate::clock::Instant;
use crate::engine::look_ahead::{GapSkip, Horizon, LookAhead, SegmentChain};
use crate::engine::planner::Consumer;
use crate::engine::{PlayRequest, Start, TrackSpec};
use crate::wire::Micros;

#[derive(Debug, Serialize, Deserialize)]
pub struct Preload {
    pub hold: TitleHold,
    /// A session with the origin that belongs to the box.
    pub upstream: UpstreamId,
    /// It is false once the preload has finished or has been cancelled.
    pub wants_more: bool,
    /// This is there if it only helps another preload of the title, which sees to the first gap.
    #[serde(default)]
    pub extra: Option<Extra>,
    track_numbers: Vec<u8>,
    /// How much of the title is wanted, if not all of it.
    pub until: Option<Micros>,
}

impl Preload {
    pub fn new(
        hold: TitleHold,
        upstream: UpstreamId,
        tracks: &[TrackSpec],
        until: Option<Micros>,
    ) -> Self {
        let track_numbers = tracks.iter().map(|track| track.number).collect();
        Self { hold, upstream, wants_more: true, extra: None, track_numbers, until }
    }

    /// Whether a fill that has come to `position` is past all that is wanted.
    pub fn ends_before(&self, position: Micros) -> bool {
        self.until.is_some_and(|until| until <= position)
    }
}

impl Demand for Preload {
    fn hold(&self) -> &TitleHold {
        &self.hold
    }

    fn hold_mut(&mut self) -> &mut TitleHold {
        &mut self.hold
    }

    fn consumer(&self) -> Consumer {
        Consumer::Preload
    }

    fn request(&self) -> Option<PlayRequest> {
        Some(PlayRequest::plain(Start::At(Micros::ZERO)))
    }

    fn is_active(&self) -> bool {
        self.wants_more
    }

    fn has_pending_request(&self) -> bool {
        false
    }

    fn cached_position(&self, cache: &Cache) -> Option<Micros> {
        let look_aheads = self.look_ahead(cache, Micros::FOREVER, Micros::ZERO);
        look_aheads.iter().filter_map(|track| Some(track.gap?.splice_point.position)).min()
    }

    /// Each track is followed from the title's start, however far its first gap is.
    fn look_ahead(&self, cache: &Cache, _: Micros, uncertainty: Micros) -> Vec<LookAhead> {
        let horizon = Horizon { distance: Micros::FOREVER, anchored: false, uncertainty };
        let mut look_aheads = Vec::new();
        for &track in &self.track_numbers {
            let chain = SegmentChain { title: self.hold.reader.title(), track, gap_skips: &[] };
            let mut look_ahead = chain.survey(cache, SplicePoint::START, horizon);
            look_ahead
                .gap
                .take_if(|gap| self.until.is_some_and(|until| gap.splice_point.position >= until));
            if let Some(gap) = &mut look_ahead.gap {
                gap.runway = Micros::ZERO;
            }
            look_aheads.push(look_ahead);
        }
        look_aheads
    }

    /// A preload never steps over a gap. It has the time to ask for it again.
    fn offer_gap_skip(&mut self, _: usize, _: GapSkip) {}

    fn start_pending_playout(&mut self, _: Instant) {}
}
