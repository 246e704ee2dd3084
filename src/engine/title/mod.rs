//! The state of each title that is in use: who wants it, and what can fetch it.
//!
//! All of it is plain data. [`crate::engine::delivery`] acts on it.

mod demand;
mod extra;
mod meter;
mod peer_fetch;
mod preload;
mod sharing;
mod upstream;
mod viewer;

use std::collections::HashMap;
use std::net::IpAddr;

use serde::{Deserialize, Serialize};
use slab::Slab;

pub(super) use self::demand::{Demand, TitleHold};
pub(super) use self::extra::Extra;
pub use self::extra::{Assignment, ExtraState};
pub use self::meter::WatchedSpan;
pub(super) use self::peer_fetch::{PeerFetch, PeerFetches, WaitingPlay};
pub(super) use self::preload::Preload;
pub(super) use self::sharing::{Generations, Leader, Sharing};
pub(super) use self::upstream::{
    DemandId, Sample, Seek, Standing, StartReason, TimeShift, Upstream, UpstreamId,
};
pub(super) use self::viewer::{HandBack, Opening, PendingPlay, Viewer};
use crate::cache::TitleKey;

/// The engine of one title.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct TitleEngine {
    key: TitleKey,
    pub viewers: Slab<Viewer>,
    pub preloads: Slab<Preload>,
    /// The sessions with the origin. Each viewer and each preload brings one.
    pub upstreams: Slab<Upstream>,
    pub peer_fetches: PeerFetches,
    pub sharing: Generations,
}

/// Where a title's engine is in [`Titles`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct TitleSlot(usize);

/// The engines of the titles that have a viewer or a preload.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct Titles {
    engines: Slab<TitleEngine>,
    slots: HashMap<TitleKey, TitleSlot>,
    serials: u64,
}

impl Titles {
    /// Finds a title's engine, and starts one if it has none.
    pub fn open(&mut self, key: TitleKey) -> TitleSlot {
        *self.slots.entry(key).or_insert_with(|| {
            TitleSlot(self.engines.insert(TitleEngine {
                key,
                viewers: Slab::with_capacity(1),
                preloads: Slab::new(),
                upstreams: Slab::with_capacity(1),
                peer_fetches: PeerFetches::default(),
                sharing: Generations::default(),
            }))
        })
    }

    pub fn close_if_unused(&mut self, slot: TitleSlot) {
        if self[slot].upstreams.is_empty() {
            let engine = self.engines.remove(slot.0);
            self.slots.remove(&engine.key);
        }
    }

    /// For a handle that may have outlived its title.
    pub fn get(&self, slot: TitleSlot) -> Option<&TitleEngine> {
        self.engines.get(slot.0)
    }

    pub fn get_mut(&mut self, slot: TitleSlot) -> Option<&mut TitleEngine> {
        self.engines.get_mut(slot.0)
    }

    pub fn iter(&self) -> impl Iterator<Item = (TitleSlot, &TitleEngine)> {
        self.engines.iter().map(|(slot, title)| (TitleSlot(slot), title))
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut TitleEngine> {
        self.engines.iter_mut().map(|(_, title)| title)
    }

    /// Whether any viewer has a session with this host.
    pub fn has_viewer_at(&self, host: IpAddr) -> bool {
        let mut upstreams = self.engines.iter().flat_map(|(_, title)| &title.upstreams);
        upstreams.any(|(_, upstream)| {
            matches!(upstream.owner, DemandId::Viewer(_)) && upstream.origin.server.ip() == host
        })
    }

    /// Returns a higher number each time, which tells an upstream from an earlier one in its slot.
    pub fn next_serial(&mut self) -> u64 {
        self.serials += 1;
        self.serials
    }
}

impl std::ops::Index<TitleSlot> for Titles {
    type Output = TitleEngine;

    fn index(&self, slot: TitleSlot) -> &TitleEngine {
        &self.engines[slot.0]
    }
}

impl std::ops::IndexMut<TitleSlot> for Titles {
    fn index_mut(&mut self, slot: TitleSlot) -> &mut TitleEngine {
        &mut self.engines[slot.0]
    }
}
