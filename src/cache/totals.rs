//! Running totals over one title's segments, so that nothing has to look at them all.

use serde::{Deserialize, Serialize};

use super::{Segment, SegmentMeta};

#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct Totals {
    ram_bytes: u64,
    /// The number of segments that have bytes, and none of them in RAM.
    only_on_disk: usize,
    sealed_bytes: u64,
    /// The time that the sealed segments take to send.
    sealed_micros: u64,
    /// A bit for each track that has had a sealed segment.
    tracks: u64,
}

impl Totals {
    pub fn ram_bytes(&self) -> u64 {
        self.ram_bytes
    }

    pub fn only_on_disk(&self) -> usize {
        self.only_on_disk
    }

    /// Estimates the rate of all tracks together. It is zero if there is no sealed segment.
    pub fn bytes_a_second(&self) -> f64 {
        let tracks = f64::from(self.tracks.count_ones());
        self.sealed_bytes as f64 * tracks * 1e6 / self.sealed_micros.max(1) as f64
    }

    pub fn add(&mut self, segment: &Segment) {
        self.ram_bytes += segment.resident_bytes();
        self.only_on_disk += usize::from(is_only_on_disk(segment));
        if !segment.is_open() {
            self.add_sealed(&segment.meta, segment.len);
        }
    }

    pub fn add_sealed(&mut self, meta: &SegmentMeta, len: usize) {
        self.sealed_bytes += len as u64;
        self.sealed_micros += sending_micros(meta);
        self.tracks |= 1 << (meta.track % 64);
    }

    pub fn subtract(&mut self, segment: &Segment) {
        self.ram_bytes -= segment.resident_bytes();
        self.only_on_disk -= usize::from(is_only_on_disk(segment));
        if !segment.is_open() {
            self.sealed_bytes -= segment.len as u64;
            self.sealed_micros -= sending_micros(&segment.meta);
        }
    }
}

fn is_only_on_disk(segment: &Segment) -> bool {
    segment.buffer.is_none() && segment.len > 0
}

/// Returns the time that a segment takes to send, bounded so that no sum of them overflows.
fn sending_micros(meta: &SegmentMeta) -> u64 {
    meta.sent.0.clamp(0, 1 << 40) as u64
}
