//! Carries the cache through a restart in place.
//!
//! A snapshot of the cache has neither the segments' bytes nor any disk job. The bytes stay where they
//! are in the arena, and the daemon takes the snapshot when its last write is done.

use std::io;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::disk::DiskTier;
use super::pins::{self, Pins};
use super::ram::HeldShare;
use super::segment::State;
use super::store::{OPEN_CAPACITY, Store};
use super::table::{Table, TableState};
use super::{Need, SegmentId, Tiers, loading, tiering};
use crate::snapshot::shared::Shared;

/// What the table of segments leaves out. It must be in the same snapshot as the cache.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct RamContents {
    bytes: Vec<(SegmentId, Bytes)>,
    /// What each held segment has in common with its holds.
    holds: Vec<(SegmentId, Shared<HeldShare>)>,
}

#[derive(Debug, Serialize, Deserialize)]
enum Bytes {
    InSlot(u32),
    /// A segment that is outside the arena has to be copied.
    Copied(#[serde(with = "serde_bytes")] Vec<u8>),
}

/// Whether the files that the cache had before a restart are still its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Files {
    Kept,
    /// The cache has another folder now, or none.
    LeftBehind,
}

impl RamContents {
    pub(super) fn of(store: &Store) -> Self {
        let mut contents = Self::default();
        for (id, segment) in store.index.segments() {
            if let Some(buffer) = &segment.buffer {
                let copy = || Bytes::Copied(buffer.bytes().into());
                contents.bytes.push((id, buffer.slot().map_or_else(copy, Bytes::InSlot)));
            }
            contents.holds.extend(Shared::upgrade(&segment.hold).map(|share| (id, share)));
        }
        contents
    }

    /// The running totals count these segments as in RAM already, so they are left alone.
    pub(super) fn restore(self, store: &mut Store) -> io::Result<()> {
        for (id, share) in self.holds {
            store.index.segment(id).ok_or(io::ErrorKind::InvalidData)?;
            store.index[id].hold = share.downgrade();
        }
        for (id, bytes) in self.bytes {
            let segment = store.index.segment(id).ok_or(io::ErrorKind::InvalidData)?;
            let capacity = segment.len.max(if segment.is_open() { OPEN_CAPACITY } else { 0 });
            let buffer = match bytes {
                Bytes::InSlot(slot) => store.ram.claim(slot, segment.len, capacity)?,
                Bytes::Copied(bytes) => {
                    let buffer = store.ram.allocate(0, capacity.max(bytes.len()));
                    let mut buffer = buffer.ok_or(io::ErrorKind::OutOfMemory)?;
                    buffer.extend(&bytes);
                    buffer
                }
            };
            store.index[id].buffer = Some(Arc::new(buffer));
        }
        Ok(())
    }
}

pub(super) fn resume(store: &mut Store, pins: &mut Pins, limits: Tiers, files: Files) {
    forget_jobs(store, pins);
    let old_limits = Tiers { ram: store.ram.limit(), disk: store.disk.limit() };
    match files {
        Files::Kept => {
            store.disk.resize(limits.disk);
        }
        Files::LeftBehind => leave_files_behind(store, pins, limits.disk),
    }
    store.ram.resize(limits.ram);
    if limits != old_limits {
        pins::enforce_allowance(store);
        tiering::shrink_disk(store);
    }
    for id in store.index.with_table_state(TableState::Loading) {
        loading::call_off(store, id, TableState::Unloaded);
        loading::request(store, id);
    }
    // What viewers are counting on stays, and is evicted when they have passed it.
    if store.ram.used() > limits.ram {
        let _ = store.make_ram_room(0, Need::Optional);
    }
}

/// Settles the segments whose disk job was never reported. A read is asked for again when it is
/// needed, and a write is done again.
fn forget_jobs(store: &mut Store, pins: &mut Pins) {
    let is_waiting = |state| matches!(state, State::Spilling | State::Promoting);
    let waiting = store.index.segments().filter(|(_, segment)| is_waiting(segment.state));
    for id in Vec::from_iter(waiting.map(|(id, _)| id)) {
        if store.index[id].state == State::Spilling {
            tiering::take_back(store, pins, id);
        } else {
            store.update(id, |segment| segment.state = State::Stored);
        }
    }
}

/// Keeps only what is in RAM, as if it had never been written. The old folder stays as it is.
fn leave_files_behind(store: &mut Store, pins: &mut Pins, disk_limit: u64) {
    store.disk = DiskTier::new(disk_limit);
    store.disk.request_review();
    for id in Vec::from_iter(store.index.by_recency()) {
        store.index[id].is_on_disk = false;
        store.index[id].table = Table::default();
        store.index.set_table_state(id, TableState::Loaded);
        store.eviction.relist_title(&store.index, id);
        pins.mark_unsaved(id);
        if store.index[id].segment_count() == 0 {
            store.drop_if_unused(id);
        }
    }
    let stored = store.index.segments().filter(|(_, segment)| segment.has_file());
    for id in Vec::from_iter(stored.map(|(id, _)| id)) {
        // A title goes with all its segments when the last one that it needs does.
        let Some(segment) = store.index.segment(id) else { continue };
        let is_lost = segment.buffer.is_none();
        store.update(id, |segment| {
            segment.state = State::Sealed;
            segment.place = None;
            segment.unverified = false;
        });
        if is_lost {
            store.remove(id);
        } else {
            store.write_soon(id);
        }
    }
}
