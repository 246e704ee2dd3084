//! The RAM tier: its memory, and the holds that keep segments in it.
//!
//! Each segment has an anonymous mapping of its own. It grows in place as pages are touched, it
//! cannot fragment the heap, and dropping it gives the pages straight back to the kernel, so the
//! budget bounds the process's real size.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use memmap2::MmapMut;

use super::segment::State;
use super::{Segment, SegmentId};

const PAGE: u64 = 4096;

/// Returns what `len` bytes cost in RAM or on disk. An empty segment costs a page too, which bounds
/// the size of the index.
pub(super) fn cost(len: usize) -> u64 {
    (len as u64).max(1).next_multiple_of(PAGE)
}

/// The RAM budget, and running totals of how it is used. All amounts are bytes.
#[derive(Debug)]
pub struct RamTier {
    limit: u64,
    /// The pages of every [`Buffer`] that exists, including those that a disk thread still has.
    used: Arc<AtomicU64>,
    /// The segments that are on disk as well.
    clean: u64,
    /// The segments that are being written.
    spilling: u64,
    /// The segments that are held. A [`SegmentHold`] subtracts its share when it is dropped.
    held: Rc<Cell<Footprint>>,
}

impl RamTier {
    pub(super) fn new(limit: u64) -> Self {
        Self { limit, used: Arc::default(), clean: 0, spilling: 0, held: Rc::default() }
    }

    /// Returns the length at which a segment should be sealed. Every viewer holds a few, so a small
    /// cache needs small segments.
    pub fn segment_target(&self) -> usize {
        (self.limit / 128).clamp(32 << 10, 1 << 20) as usize
    }

    /// Says whether `bytes` more could be held and still leave a quarter of RAM to move in.
    pub fn can_hold(&self, bytes: u64) -> bool {
        self.held() + bytes <= self.limit / 4 * 3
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
        self.held.get().total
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
        let map = MmapMut::map_anon(capacity.max(1)).ok()?;
        // A huge page would make 2 MiB resident for the first byte. Kernels without them refuse.
        let _ = map.advise(memmap2::Advice::NoHugePage);
        self.used.fetch_add(cost(len), Relaxed);
        Some(Buffer { map, len, used: self.used.clone() })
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
        let share = segment.hold.upgrade().unwrap_or_else(|| {
            let share = Rc::new(HeldShare { counted: Cell::default(), held: self.held.clone() });
            share.set(Footprint::of(segment));
            segment.hold = Rc::downgrade(&share);
            share
        });
        SegmentHold { id, _share: share }
    }
}

/// An amount of RAM, and how much of it is on disk as well.
#[derive(Clone, Copy, Debug, Default)]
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
#[derive(Clone, Debug)]
pub struct SegmentHold {
    id: SegmentId,
    _share: Rc<HeldShare>,
}

impl SegmentHold {
    pub fn id(&self) -> SegmentId {
        self.id
    }
}

/// One segment's part of the held total. All holds of the segment share it, so it counts once.
#[derive(Debug)]
pub(super) struct HeldShare {
    counted: Cell<Footprint>,
    held: Rc<Cell<Footprint>>,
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

/// The bytes of one segment.
#[derive(Debug)]
pub struct Buffer {
    map: MmapMut,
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
