//! The RAM tier's memory.
//!
//! Each segment has an anonymous mapping of its own. It grows in place as pages are touched, it
//! cannot fragment the heap, and dropping it gives the pages straight back to the kernel, so the
//! budget bounds the process's real size.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use memmap2::MmapMut;

const PAGE: u64 = 4096;

/// What `len` bytes cost in RAM or on disk. Even nothing costs a page, which bounds the index.
pub(super) fn cost(len: usize) -> u64 {
    (len as u64).max(1).next_multiple_of(PAGE)
}

/// Counts the pages of every [`Buffer`] that exists, including those a disk thread still holds.
#[derive(Debug)]
pub(super) struct Budget {
    pub limit: u64,
    used: Arc<AtomicU64>,
}

impl Budget {
    pub fn new(limit: u64) -> Self {
        let used = Arc::default();
        Self { limit, used }
    }

    pub fn used(&self) -> u64 {
        self.used.load(Relaxed)
    }

    pub fn free(&self) -> u64 {
        self.limit.saturating_sub(self.used())
    }

    /// A buffer of `len` zeros that can grow to `capacity`. The caller has made room for `len`.
    pub fn allocate(&self, len: usize, capacity: usize) -> Option<Buffer> {
        let map = MmapMut::map_anon(capacity.max(1)).ok()?;
        // A huge page would make 2 MiB resident for the first byte. Kernels without them refuse.
        let _ = map.advise(memmap2::Advice::NoHugePage);
        self.used.fetch_add(cost(len), Relaxed);
        let used = self.used.clone();
        Some(Buffer { map, len, used })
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
