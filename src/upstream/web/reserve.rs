//! Frames that are read before they are due, to last through a restart in place.
//!
//! The new program has to open each file again, which takes several requests to its web server. It
//! sends these frames meanwhile.

use std::cell::Cell;
use std::collections::VecDeque;
use std::rc::Rc;

use super::Packets;
use crate::clock::Instant;
use crate::wire::Micros;

/// How far ahead frames are read.
const LEAD: Micros = Micros::secs(2);
/// With this much in all reserves together, no more is read ahead.
const MAX_BYTES: u64 = 16 << 20;

/// Whether plays are to read ahead, and how much they hold.
#[derive(Default)]
pub struct ReadAhead {
    is_wanted: Cell<bool>,
    bytes: Cell<u64>,
}

/// One play's frames that are not due yet, in order.
pub(super) struct Reserve {
    frames: VecDeque<Packets>,
    all: Rc<ReadAhead>,
}

impl ReadAhead {
    pub fn set_wanted(&self, is_wanted: bool) {
        self.is_wanted.set(is_wanted);
    }

    /// Returns how long before its time a frame is to be read.
    pub(super) fn lead(&self) -> Micros {
        if self.is_wanted.get() && self.bytes.get() < MAX_BYTES { LEAD } else { Micros::ZERO }
    }
}

impl Reserve {
    pub fn new(all: Rc<ReadAhead>, frames: Vec<Packets>) -> Self {
        let mut reserve = Self { frames: VecDeque::new(), all };
        for frame in frames {
            reserve.push(frame);
        }
        reserve
    }

    pub fn frames(&self) -> Vec<Packets> {
        self.frames.iter().cloned().collect()
    }

    pub fn push(&mut self, frame: Packets) {
        self.all.bytes.update(|bytes| bytes + frame.size());
        self.frames.push_back(frame);
    }

    pub fn pop_if_due(&mut self, now: Instant) -> Option<Packets> {
        let frame = self.frames.pop_front_if(|frame| frame.due <= now)?;
        self.all.bytes.update(|bytes| bytes - frame.size());
        Some(frame)
    }

    pub fn next_due(&self) -> Option<Instant> {
        self.frames.front().map(|frame| frame.due)
    }

    /// Whether it holds about as much as is wanted.
    pub fn is_full(&self, now: Instant) -> bool {
        let lasts_until = self.frames.back().map_or(now, |frame| frame.due);
        lasts_until >= now + self.all.lead() * 3 / 4
    }
}

impl Drop for Reserve {
    fn drop(&mut self) {
        let size: u64 = self.frames.iter().map(Packets::size).sum();
        self.all.bytes.update(|bytes| bytes - size);
    }
}
