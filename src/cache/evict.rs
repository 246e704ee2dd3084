//! Making room in RAM. The [policy](super::policy) says which slice of which title goes first, and
//! a slice loses its last segment first.

use super::policy::{Piece, Worth};
use super::segment::State;
use super::shelf::Shelf;
use super::{Cache, Freshness, Segment, SegmentId, Title};
use crate::wire::Micros;

/// How much depends on getting memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Need {
    /// The viewer is served by the origin anyway.
    Optional,
    /// A viewer will stall without it.
    Vital,
}

/// Everything in RAM is in use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NoRoom;

/// A segment, or its upper layer, that might be evicted.
pub(super) struct Candidate<'a> {
    pub id: SegmentId,
    pub segment: &'a Segment,
    pub title: &'a Title,
    pub piece: Piece,
    pub worth: Worth,
}

impl Candidate<'_> {
    /// No viewer is counting on it, and the operator has not asked for it.
    pub fn is_unwanted(&self) -> bool {
        let is_awaited = self.worth.is_spoken_for() && self.title.awaits(self.segment).is_some();
        !is_awaited && !self.title.keeps(self.segment)
    }
}

impl Cache {
    /// Whether `bytes` more could be pinned and still leave a quarter of RAM to move in.
    pub fn can_pin(&self, bytes: u64) -> bool {
        self.totals.pinned.get() + bytes <= self.ram.limit / 4 * 3
    }

    pub(super) fn make_room(&mut self, bytes: u64, need: Need) -> Result<(), NoRoom> {
        while self.ram.free() < bytes {
            self.disk.review = true;
            self.ranking.settle();
            let (id, layer) = self.victim(need).ok_or(NoRoom)?;
            self.evictions.ram += 1;
            match self.segments[id.key].state {
                State::Stored => self.change(id, |segment| segment.buffer = None),
                _ => self.lose(id, layer),
            }
        }
        Ok(())
    }

    /// What is on a shelf, most expendable first. The ranking must be settled.
    pub(super) fn on(&self, shelf: Shelf) -> impl Iterator<Item = Candidate<'_>> {
        self.ranking.least_first(shelf as usize).flat_map(move |(worth, piece)| {
            let title = &self.titles[piece.title];
            let candidate = move |id: SegmentId| Candidate {
                id,
                segment: &self.segments[id.key],
                title,
                piece,
                worth,
            };
            let all = title.in_slice(piece.slice).rev().map(candidate);
            all.filter(move |one| self.has_layer(one.segment, shelf, piece.layer))
        })
    }

    fn victim(&self, need: Need) -> Option<(SegmentId, usize)> {
        let free = |shelf| self.on(shelf).filter(|one| is_free(one.segment));
        let least_needed = || {
            let whole = free(Shelf::Unsaved).filter(|one| one.piece.layer == 0);
            whole.max_by_key(|one| (!one.title.keeps(one.segment), one.title.awaits(one.segment)))
        };
        self.surplus_of_live().map(|id| (id, 0)).or_else(|| {
            let one = free(Shelf::Copies).next();
            let one = one.or_else(|| free(Shelf::Unsaved).find(Candidate::is_unwanted));
            let one = one.or_else(|| (need == Need::Vital).then(least_needed).flatten());
            one.map(|one| (one.id, one.piece.layer))
        })
    }

    /// A live stream is provisional and endless, and must not push everything else out.
    fn surplus_of_live(&self) -> Option<SegmentId> {
        let titles = self.unproven.iter().map(|&id| self.title(id));
        let titles = titles.filter(|title| title.freshness == Freshness::Provisional);
        if titles.clone().map(|title| title.ram_bytes).sum::<u64>() <= self.ram.limit / 4 {
            return None;
        }
        let mut titles: Vec<_> = titles.collect();
        titles.sort_by_key(|title| title.last_used);
        titles.into_iter().find_map(|title| {
            title.starting_in(-Micros::FOREVER, Micros::FOREVER).rev().find(|id| {
                let segment = &self.segments[id.key];
                is_free(segment) && title.awaits(segment).is_none()
            })
        })
    }
}

fn is_free(segment: &Segment) -> bool {
    !segment.is_pinned() && segment.state != State::Spilling
}
