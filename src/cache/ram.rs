//! The RAM tier: its memory, and the holds that keep segments in it.
//!
//! Each segment has a mapping of its own, in the [`Arena`] if there is one. It grows in place as
//! pages are touched, it cannot fragment the heap, and dropping it gives the pages straight back to
//! the kernel, so the budget bounds the process's real size.

use std::cell::Cell;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use memmap2::MmapMut;
use serde::{Deserialize, Serialize};

use super::arena::{Arena, Slot};
use super::blocks::{self, BlockPool};
use super::segment::State;
use super::{Segment, SegmentId};
use crate::snapshot::shared::Shared;

pub(super) const PAGE: u64 = 4096;
/// The most that [`RamTier::segment_target`] can be.
pub(super) const MAX_SEGMENT_TARGET: usize = 1 << 20;

/// Returns what `len` bytes cost in RAM or on disk. An empty segment costs a page too, which bounds
/// the size of the index.
pub(super) fn cost(len: usize) -> u64 {
    (len as u64).max(1).next_multiple_of(PAGE)
}

/// The RAM budget, and running totals of how it is used. All amounts are bytes.
#[derive(Debug, Serialize, Deserialize)]
pub struct RamTier {
    limit: u64,
    #[serde(skip)]
    pub(super) arena: Option<Arena>,
    /// The pages of every [`Buffer`] that exists, including those that a disk thread still has.
    #[serde(skip)]
    used: Arc<AtomicU64>,
    /// The segments that are on disk as well.
    clean: u64,
    /// The segments that are being written.
    spilling: u64,
    /// The segments that are held. A [`SegmentHold`] subtracts its share when it is dropped.
    held: Shared<Cell<Footprint>>,
    #[serde(skip)]
    pub(super) blocks: BlockPool,
}

impl RamTier {
    pub(super) fn new(limit: u64) -> Self {
        Self {
            limit,
            arena: None,
            used: Arc::default(),
            clean: 0,
            spilling: 0,
            held: Shared::default(),
            blocks: BlockPool::default(),
        }
    }

    pub(super) fn resize(&mut self, limit: u64) {
        self.limit = limit;
    }

    /// Returns the length at which a segment should be sealed. Every viewer holds a few, so a small
    /// cache needs small segments.
    pub fn segment_target(&self) -> usize {
        (self.limit / 128).clamp(32 << 10, MAX_SEGMENT_TARGET as u64) as usize
    }

    /// Says whether `bytes` more could be held and still leave a quarter of RAM to move in.
    pub fn can_hold(&self, bytes: u64) -> bool {
        self.held() + bytes <= self.limit / 4 * 3
    }

    /// Says whether viewers hold so little that one can be given a whole segment of `len` bytes.
    pub fn is_plentiful(&self, len: usize) -> bool {
        self.held() + cost(len) <= self.limit / 4
    }

    /// Says whether a viewer may hold more than it needs to play on.
    pub fn has_some_to_spare(&self) -> bool {
        self.held() <= self.limit / 2
    }

    /// Says whether the next few segments can be stored only by evicting others.
    pub fn is_nearly_full(&self) -> bool {
        self.free() < 2 * self.segment_target() as u64
    }

    pub fn limit(&self) -> u64 {
        self.limit
    }

    pub fn used(&self) -> u64 {
        self.used.load(Relaxed)
    }

    pub(super) fn free(&self) -> u64 {
        self.limit.saturating_sub(self.used())
    }

    pub(super) fn held(&self) -> u64 {
        self.held.get().total + self.blocks.held_bytes()
    }

    pub(super) fn spilling(&self) -> u64 {
        self.spilling
    }

    /// Returns what is free, or can be had without losing anything once the disk has caught up.
    pub(super) fn reclaimable(&self) -> u64 {
        self.free() + self.clean - self.held.get().clean + self.spilling
    }

    /// Makes a buffer of `len` zeros that can grow to `capacity`. The caller has made room for
    /// `len`.
    pub(super) fn allocate(&self, len: usize, capacity: usize) -> Option<Buffer> {
        let capacity = cost(capacity) as usize;
        if let Some(arena) = &self.arena
            && let Ok((map, slot)) = arena.allocate(capacity)
        {
            return Some(self.count(map, Some(slot), len));
        }
        Some(self.count(MmapMut::map_anon(capacity).ok()?, None, len))
    }

    /// Makes a buffer for a block. It is not in the arena, since blocks are read again after a restart.
    pub(super) fn allocate_block(&self) -> Option<Buffer> {
        Some(self.count(MmapMut::map_anon(blocks::BUFFER_LEN).ok()?, None, blocks::BUFFER_LEN))
    }

    /// Makes a buffer of the `len` bytes that are in a slot of the arena already.
    pub(super) fn claim(&self, slot: u32, len: usize, capacity: usize) -> io::Result<Buffer> {
        let arena = self.arena.as_ref().ok_or(io::ErrorKind::NotFound)?;
        let (map, slot) = arena.claim(slot, capacity.max(1))?;
        Ok(self.count(map, Some(slot), len))
    }

    fn count(&self, map: MmapMut, slot: Option<Slot>, len: usize) -> Buffer {
        // A huge page would make 2 MiB resident for the first byte. Kernels without them refuse.
        let _ = map.advise(memmap2::Advice::NoHugePage);
        self.used.fetch_add(cost(len), Relaxed);
        Buffer { map, slot, len, used: self.used.clone() }
    }

    /// Adds a segment to the totals.
    pub(super) fn add(&mut self, segment: &Segment) {
        let footprint = Footprint::of(segment);
        self.clean += footprint.clean;
        if segment.state == State::Spilling {
            self.spilling += footprint.total;
        }
        if let Some(share) = segment.hold.upgrade() {
            share.set(footprint);
        }
    }

    /// Takes a segment out of the totals. It must be as it was when it was added.
    pub(super) fn subtract(&mut self, segment: &Segment) {
        let footprint = Footprint::of(segment);
        self.clean -= footprint.clean;
        if segment.state == State::Spilling {
            self.spilling -= footprint.total;
        }
        if let Some(share) = segment.hold.upgrade() {
            share.set(Footprint::default());
        }
    }

    pub(super) fn hold(&self, id: SegmentId, segment: &mut Segment) -> SegmentHold {
        let share = Shared::upgrade(&segment.hold).unwrap_or_else(|| {
            let share =
                Shared::new(HeldShare { counted: Cell::default(), held: self.held.clone() });
            share.set(Footprint::of(segment));
            segment.hold = share.downgrade();
            share
        });
        SegmentHold { id, _share: share }
    }
}

/// An amount of RAM, and how much of it is on disk as well.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
struct Footprint {
    total: u64,
    clean: u64,
}

impl Footprint {
    fn of(segment: &Segment) -> Self {
        let total = segment.resident_bytes();
        Self { total, clean: if segment.is_clean() { total } else { 0 } }
    }
}

/// Keeps a segment from being evicted while it is read or written. The segment can still be
/// dropped as damaged.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SegmentHold {
    id: SegmentId,
    _share: Shared<HeldShare>,
}

impl SegmentHold {
    pub fn id(&self) -> SegmentId {
        self.id
    }
}

/// One segment's part of the held total. All holds of the segment share it, so it counts once.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct HeldShare {
    counted: Cell<Footprint>,
    held: Shared<Cell<Footprint>>,
}

impl HeldShare {
    fn set(&self, new: Footprint) {
        let old = self.counted.replace(new);
        self.held.update(|held| Footprint {
            total: held.total + new.total - old.total,
            clean: held.clean + new.clean - old.clean,
        });
    }
}

impl Drop for HeldShare {
    fn drop(&mut self) {
        self.set(Footprint::default());
    }
}

/// The bytes of one segment, or of one block.
#[derive(Debug)]
pub struct Buffer {
    map: MmapMut,
    /// This comes after the mapping, so that it is dropped later.
    slot: Option<Slot>,
    len: usize,
    used: Arc<AtomicU64>,
}

impl Buffer {
    pub fn bytes(&self) -> &[u8] {
        &self.map[..self.len]
    }

    pub fn bytes_mut(&mut self) -> &mut [u8] {
        &mut self.map[..self.len]
    }

    /// Returns the bytes and the rest of their last page, since a disk is read in whole pages.
    pub(super) fn pages_mut(&mut self) -> &mut [u8] {
        &mut self.map[..cost(self.len) as usize]
    }

    /// Returns the number of the buffer's slot, if it is in the arena.
    pub(super) fn slot(&self) -> Option<u32> {
        self.slot.as_ref().map(|slot| slot.number)
    }

    pub(super) fn cost_of_growing(&self, by: usize) -> u64 {
        cost(self.len + by) - cost(self.len)
    }

    pub(super) fn extend(&mut self, bytes: &[u8]) {
        self.used.fetch_add(self.cost_of_growing(bytes.len()), Relaxed);
        self.map[self.len..][..bytes.len()].copy_from_slice(bytes);
        self.len += bytes.len();
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        self.used.fetch_sub(cost(self.len), Relaxed);
    }
}
