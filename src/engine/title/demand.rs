//! What viewers and preloads have in common: each wants a title's media from some place onwards.

use serde::{Deserialize, Serialize};

use crate::cache::{Cache, Identity, Reader};
use crate::clock::Instant;
use crate::engine::PlayRequest;
use crate::engine::look_ahead::{GapSkip, LookAhead};
use crate::engine::planner::Consumer;
use crate::wire::Micros;

/// A viewer's or a preload's hold on a title in the cache.
#[derive(Debug, Serialize, Deserialize)]
pub struct TitleHold {
    /// The title as the origin described it to this session.
    pub identity: Identity,
    /// How long that description lets a copy be served before it is compared again.
    pub lifetime: Option<Micros>,
    pub reader: Reader,
}

/// Someone that the engine fetches for.
pub trait Demand {
    fn hold(&self) -> &TitleHold;

    fn hold_mut(&mut self) -> &mut TitleHold;

    fn consumer(&self) -> Consumer;

    /// The request that is being served. There is none before the origin has accepted the first.
    fn request(&self) -> Option<PlayRequest>;

    /// Whether it wants more media. A viewer who has paused does not.
    fn is_active(&self) -> bool;

    /// Whether the origin lets it have only a part of the title.
    fn is_limited(&self) -> bool {
        false
    }

    /// Whether a request of its own is on the way to the origin.
    fn has_pending_request(&self) -> bool;

    /// Whether a playout serves it, or is ready to once the origin has agreed.
    fn has_playout(&self) -> bool {
        false
    }

    /// How far it has come through the cache. A viewer whom the origin feeds has no place there.
    fn cached_position(&self, cache: &Cache) -> Option<Micros>;

    /// What lies ahead of that place on each track, up to `distance`. It is empty without a place.
    fn look_ahead(&self, cache: &Cache, distance: Micros, uncertainty: Micros) -> Vec<LookAhead>;

    /// Offers it a way past a gap that cannot be closed in time.
    fn offer_gap_skip(&mut self, track: usize, gap_skip: GapSkip);

    /// Starts a playout that was waiting to see whether its upstream's packets get through.
    fn start_pending_playout(&mut self, now: Instant);
}
