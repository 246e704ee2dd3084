//! Watches the reads that are under way, so that viewers do not wait for a disk that cannot keep up.

use std::collections::VecDeque;

use super::{Block, Done, Generation};
use crate::cache::SegmentId;

/// The disk is stuck once the same read has been the oldest at more than this many one-second checks.
const MAX_READ_CHECKS: usize = 2;
/// A disk that keeps up gets down to this many waiting reads now and then.
const SHORT_QUEUE: usize = 4;
/// A disk that has not kept up is given no new viewers for this many checks.
const RESPITE_CHECKS: usize = 30;
/// No more segments than this are verified at once, since viewers' reads wait behind them.
const MAX_VERIFYING: usize = 4;

/// What is being read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Subject {
    Segment(SegmentId),
    Block(SegmentId, Block),
    Table(Generation),
}

/// The reads that are under way, and what they show of the disk.
#[derive(Debug, Default)]
pub(in crate::cache) struct Reads {
    /// The oldest comes first. Each has the number of checks at which it has been the oldest.
    pending: VecDeque<(Subject, usize)>,
    verifying: usize,
    /// A read is overdue. This stays set until all reads have been answered.
    is_stuck: bool,
    /// The queue has been long ever since the last check.
    has_stayed_long: bool,
    is_overloaded: bool,
    respite: usize,
}

impl Reads {
    pub fn is_stuck(&self) -> bool {
        self.is_stuck
    }

    /// Says whether the disk was asked for more than it could give, all through the last second.
    pub fn is_overloaded(&self) -> bool {
        self.is_overloaded
    }

    /// Says whether the disk has lately kept up with its viewers.
    pub fn has_time_to_spare(&self) -> bool {
        self.respite == 0
    }

    pub fn may_verify(&self) -> bool {
        self.verifying < MAX_VERIFYING
    }

    /// Counts one more check against the oldest read. The others may only be waiting their turn.
    pub fn check(&mut self) {
        // A table in format 1 is thousands of reads in one, and no viewer waits long for it.
        let mut media = self.pending.iter_mut().filter(|(it, _)| !matches!(it, Subject::Table(_)));
        if let Some((_, checks)) = media.next() {
            *checks += 1;
            self.is_stuck |= *checks > MAX_READ_CHECKS;
        }
        self.is_overloaded = self.has_stayed_long;
        self.has_stayed_long = self.pending.len() > SHORT_QUEUE;
        self.respite =
            if self.is_overloaded { RESPITE_CHECKS } else { self.respite.saturating_sub(1) };
    }

    pub(super) fn begin(&mut self, subject: Subject) {
        self.pending.push_back((subject, 0));
    }

    pub(super) fn begin_verifying(&mut self) {
        self.verifying += 1;
    }

    pub(super) fn note_done(&mut self, done: &Done) {
        if let Done::Verified(..) = done {
            self.verifying = self.verifying.saturating_sub(1);
        }
        self.pending.retain(|&(subject, _)| !answers(done, subject));
        self.has_stayed_long &= self.pending.len() > SHORT_QUEUE;
        self.is_stuck &= !self.pending.is_empty();
    }
}

fn answers(done: &Done, subject: Subject) -> bool {
    match (done, subject) {
        (Done::Read(id, _), Subject::Segment(read)) => *id == read,
        (Done::BlockRead(id, block, _), Subject::Block(..)) => {
            subject == Subject::Block(*id, *block)
        }
        (Done::Failed(id, _), Subject::Segment(read) | Subject::Block(read, _)) => *id == read,
        (Done::TableRead(title, _), Subject::Table(read)) => *title == read,
        _ => false,
    }
}
