//! Keeps the ranking and the running totals in step with the segments, so that nothing has to
//! look at them all.

use std::cell::Cell;
use std::rc::Rc;

use super::policy::Piece;
use super::segment::State;
use super::{Cache, Pin, Segment, SegmentId, TitleId};
use crate::config::Layering;

pub(super) const LAYERS: usize = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Shelf {
    /// In RAM and on disk, so that dropping it from RAM loses nothing.
    Copies,
    /// In RAM, and not yet safely on disk.
    Unsaved,
    Files,
}

impl Shelf {
    pub const ALL: [Self; 3] = [Self::Copies, Self::Unsaved, Self::Files];
}

/// Bytes of RAM.
#[derive(Debug, Default)]
pub(super) struct Totals {
    pub copies: Cell<u64>,
    pub spilling: Cell<u64>,
    pub pinned: Cell<u64>,
    pub pinned_copies: Cell<u64>,
}

/// What all the pins of one segment share.
#[derive(Debug)]
pub(super) struct Hold {
    /// Its bytes in RAM, and those again if they are a copy.
    counted: Cell<(u64, u64)>,
    totals: Rc<Totals>,
}

impl Hold {
    fn count(&self, new: (u64, u64)) {
        let old = self.counted.replace(new);
        self.totals.pinned.update(|bytes| bytes + new.0 - old.0);
        self.totals.pinned_copies.update(|bytes| bytes + new.1 - old.1);
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        self.count((0, 0));
    }
}

impl Segment {
    pub(super) fn is_on(&self, shelf: Shelf) -> bool {
        match shelf {
            Shelf::Copies => self.buffer.is_some() && self.state == State::Stored,
            Shelf::Unsaved => self.buffer.is_some() && self.state != State::Stored,
            Shelf::Files => self.has_file(),
        }
    }

    fn in_ram(&self) -> (u64, u64) {
        let cost = if self.buffer.is_some() { self.cost() } else { 0 };
        (cost, if self.is_on(Shelf::Copies) { cost } else { 0 })
    }
}

impl Cache {
    /// `id` must exist.
    pub fn pin(&mut self, id: SegmentId) -> Pin {
        let segment = &mut self.segments[id.key];
        let held = segment.pin.upgrade().unwrap_or_else(|| {
            let hold = Rc::new(Hold { counted: Cell::default(), totals: self.totals.clone() });
            hold.count(segment.in_ram());
            segment.pin = Rc::downgrade(&hold);
            hold
        });
        Pin { id, _held: held }
    }

    /// Any change to where a segment is must be made through this.
    pub(super) fn change<T>(&mut self, id: SegmentId, work: impl FnOnce(&mut Segment) -> T) -> T {
        self.count(id, false);
        let result = work(&mut self.segments[id.key]);
        self.count(id, true);
        let segment = &self.segments[id.key];
        self.refile(segment.title, self.slice_of(segment));
        result
    }

    /// Adds the segment to the totals, or takes it out.
    pub(super) fn count(&mut self, id: SegmentId, is_there: bool) {
        let segment = &self.segments[id.key];
        let (title, (ram, copy)) = (&mut self.titles[segment.title.0], segment.in_ram());
        let apply = |total: u64, part: u64| if is_there { total + part } else { total - part };
        let spilling = if segment.state == State::Spilling { ram } else { 0 };
        self.totals.copies.update(|total| apply(total, copy));
        self.totals.spilling.update(|total| apply(total, spilling));
        title.ram_bytes = apply(title.ram_bytes, ram);
        if !segment.is_open() {
            title.bytes = apply(title.bytes, segment.len as u64);
            title.micros = apply(title.micros, segment.meta.sent.0.clamp(0, 1 << 40) as u64);
            title.tracks |= 1 << (segment.meta.track % 64);
        }
        if let Some(hold) = segment.pin.upgrade() {
            hold.count(if is_there { (ram, copy) } else { (0, 0) });
        }
    }

    /// Tells the ranking which shelves have something of the slice.
    pub(super) fn refile(&mut self, id: TitleId, slice: usize) {
        let (title, mut held) = (&self.titles[id.0], [[false; LAYERS]; Shelf::ALL.len()]);
        for segment in title.in_slice(slice).map(|id| &self.segments[id.key]) {
            for shelf in Shelf::ALL.into_iter().filter(|&shelf| segment.is_on(shelf)) {
                held[shelf as usize][0] = true;
                held[shelf as usize][1] |= self.has_layer(segment, shelf, 1);
            }
        }
        for (shelf, layers) in held.into_iter().enumerate() {
            for (layer, is_held) in layers.into_iter().enumerate() {
                self.ranking.set_held(shelf, Piece { title: id.0, slice, layer }, is_held);
            }
        }
        self.ranking.set_size(id.0, title.bytes_a_second() * title.length().as_secs_f64());
    }

    pub(super) fn has_layer(&self, segment: &Segment, shelf: Shelf, layer: usize) -> bool {
        let is_layered = self.layering != Layering::Oioo && shelf != Shelf::Copies;
        segment.is_on(shelf) && (layer == 0 || is_layered && segment.base_len().is_some())
    }

    pub(super) fn slice_of(&self, segment: &Segment) -> usize {
        self.title(segment.title).slice_at(segment.meta.from.position)
    }
}
