//! The viewers of one title, as far as they rely on each other.
//!
//! A viewer close behind another's fill is served from it, and leaves its own session with the
//! origin idle. Should that fill stop, there would be no time for a handover. So a *feeder* that
//! wants to stop says so and carries on; one of its *dependants* asks the origin for a point just
//! ahead; and the feeder stops once it has run into what that one has fetched.

use std::collections::{HashMap, VecDeque};
use std::time::Instant;

use super::look_ahead::GapSkip;
use crate::cache::SplicePointId;
use crate::wire::Micros;

/// A fill that has brought nothing for this long feeds nobody.
const STALE: Micros = Micros::secs(1);
const GAP_SKIP_LIFE: Micros = Micros::secs(10);
const MAX_GAP_SKIPS: usize = 256;

/// In the order in which the viewers came.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct ViewerId(pub u64);

/// A viewer whose fill is at the end of what is cached.
#[derive(Clone, Debug)]
pub(super) struct Feeder {
    pub viewer: ViewerId,
    /// The end of each track that it feeds.
    pub edges: Vec<SplicePointId>,
    pub position: Micros,
    pub heard: Instant,
    pub leaving: bool,
}

#[derive(Debug, Default)]
pub(super) struct Crowd {
    feeders: Vec<Feeder>,
    /// With the feeders of each.
    dependants: HashMap<ViewerId, Vec<ViewerId>>,
    /// Who has been sent ahead, and until when it is waited for.
    relief: Option<(ViewerId, Instant)>,
    /// Recent losses, for those too close behind to fetch what is missing.
    gap_skips: VecDeque<(Instant, u8, GapSkip)>,
    /// A second viewer's opening was not the first one's.
    pub may_be_live: bool,
}

impl Crowd {
    pub fn set_feeder(&mut self, viewer: ViewerId, feeder: Option<Feeder>) {
        self.feeders.retain(|other| other.viewer != viewer);
        self.feeders.extend(feeder);
    }

    pub fn set_dependant(&mut self, viewer: ViewerId, feeders: Vec<ViewerId>) {
        match feeders.is_empty() {
            true => self.dependants.remove(&viewer),
            false => self.dependants.insert(viewer, feeders),
        };
    }

    /// The working feeders other than `viewer`.
    pub fn feeders(&self, viewer: ViewerId, now: Instant) -> impl Iterator<Item = &Feeder> {
        self.feeders
            .iter()
            .filter(move |feeder| feeder.viewer != viewer && now < feeder.heard + STALE)
    }

    /// Whether someone would stall if this viewer's fill stopped.
    pub fn needs(&self, viewer: ViewerId, now: Instant) -> bool {
        self.feeders
            .iter()
            .find(|feeder| feeder.viewer == viewer && now < feeder.heard + STALE)
            .is_some_and(|own| {
                let shared = |edge| {
                    self.feeders(viewer, now)
                        .any(|other| other.edges.contains(edge) && !other.leaving)
                };
                !own.edges.iter().all(shared)
                    && self.dependants.values().any(|feeders| feeders.contains(&viewer))
            })
    }

    /// Makes `viewer` the one who goes ahead, unless another is.
    pub fn volunteer(&mut self, viewer: ViewerId, now: Instant, until: Instant) -> bool {
        self.relief.take_if(|(_, until)| now >= *until);
        self.relief.is_none().then(|| self.relief = Some((viewer, until))).is_some()
    }

    pub fn is_relieving(&self, viewer: ViewerId, now: Instant) -> bool {
        self.relief.is_some_and(|(other, until)| other == viewer && now < until)
    }

    pub fn stand_down(&mut self, viewer: ViewerId) {
        self.relief.take_if(|(other, _)| *other == viewer);
    }

    pub fn share_gap_skip(&mut self, now: Instant, track: u8, gap_skip: GapSkip) {
        if self.gap_skips.len() == MAX_GAP_SKIPS {
            self.gap_skips.pop_front();
        }
        self.gap_skips.push_back((now, track, gap_skip));
    }

    /// Oldest first.
    pub fn gap_skips(&self, now: Instant, track: u8) -> impl Iterator<Item = GapSkip> {
        let fits = move |&&(made, other, _): &&(Instant, u8, GapSkip)| {
            other == track && now < made + GAP_SKIP_LIFE
        };
        self.gap_skips.iter().filter(fits).map(|&(.., gap_skip)| gap_skip)
    }

    pub fn forget(&mut self, viewer: ViewerId) {
        self.set_feeder(viewer, None);
        self.set_dependant(viewer, Vec::new());
        self.stand_down(viewer);
    }
}
