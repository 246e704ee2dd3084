//! The titles that the operator has pinned.
//!
//! A pinned segment goes to disk at once and is never evicted from there. One that is only in RAM
//! gives way to nothing but a viewer who would otherwise stall.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::index::TitleIndex;
use super::segment::State;
use super::store::Store;
use super::{SegmentId, Tiers, Title, TitleId};
use crate::wire::Micros;

/// The error when a pin would take a part of the cache that is needed for viewers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OverAllowance;

/// Sets pins, and follows each until its segments are on disk. A title knows how far it is pinned.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct Pins {
    /// The titles that may have pinned segments still to be written. Some may be gone.
    unsaved: BTreeSet<TitleId>,
}

impl Pins {
    /// Pins a title's segments that start before `until`, or with `None` unpins them all.
    pub fn set(
        &mut self,
        store: &mut Store,
        id: TitleId,
        until: Option<Micros>,
    ) -> Result<(), OverAllowance> {
        let before = std::mem::replace(&mut store.index[id].pinned_until, until);
        if until > before && is_over_allowance(store) {
            store.index[id].pinned_until = before;
            return Err(OverAllowance);
        }
        if until != before {
            note_new_pin(store, id);
        }
        self.mark_unsaved(id);
        store.disk.request_review();
        Ok(())
    }

    /// Notes that a title may have a pinned segment that is only in RAM.
    pub fn mark_unsaved(&mut self, id: TitleId) {
        self.unsaved.insert(id);
    }

    /// Lists the pinned segments that wait to be written, and forgets the titles that have none.
    pub fn unsaved_segments(&mut self, index: &TitleIndex) -> Vec<SegmentId> {
        let mut segments = Vec::new();
        self.unsaved.retain(|&id| {
            let Some(title) = index.get(id) else { return false };
            let before = segments.len();
            segments.extend(title.pinned().filter(|&id| index[id].state == State::Sealed));
            segments.len() > before
        });
        segments
    }
}

/// Returns how many bytes may be pinned in a cache with these limits.
pub(super) fn allowance(limits: Tiers) -> u64 {
    if limits.disk > 0 { limits.disk / 4 * 3 } else { limits.ram / 2 }
}

pub(super) fn pinned_bytes(index: &TitleIndex) -> u64 {
    let bytes = |title: &Title| match title.table.stand_in() {
        Some(summary) => summary.pinned_cost(title.pinned_until()),
        None => title.pinned().map(|id| index[id].file_cost()).sum(),
    };
    index.iter().map(|(_, title)| bytes(title)).sum()
}

/// Says whether a title has a pinned segment that the disk has yet to take.
pub(super) fn awaits_disk(index: &TitleIndex, title: &Title) -> bool {
    title.pinned().any(|id| matches!(index[id].state, State::Sealed | State::Spilling))
}

fn note_new_pin(store: &mut Store, id: TitleId) {
    let title = &mut store.index[id];
    title.table.note_change();
    store.eviction.ranking.set_pinned(id.0, title.pinned_slices());
    if !title.is_table_loaded() {
        store.eviction.relist_title(&store.index, id);
        store.unsummarised.insert(id);
    }
}

/// Unpins titles, the least recently used first, until the rest fit a budget that has shrunk.
pub(super) fn enforce_allowance(store: &mut Store) {
    while is_over_allowance(store) {
        let is_pinned = |&id: &TitleId| store.index[id].pinned_until().is_some();
        let Some(id) = store.index.by_recency().find(is_pinned) else { return };
        let title = &mut store.index[id];
        log::warn!("{} is no longer pinned: cache.disk is too small", title.identity.name);
        title.pinned_until = None;
        note_new_pin(store, id);
        store.save_title(id);
    }
}

fn is_over_allowance(store: &Store) -> bool {
    let limits = Tiers { ram: store.ram.limit(), disk: store.disk.limit() };
    pinned_bytes(&store.index) > allowance(limits)
}
