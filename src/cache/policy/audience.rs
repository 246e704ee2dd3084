//! Where a title's viewers are now.

use super::{SLICES, Slices, each};

/// One viewer's place.
#[derive(Clone, Copy, Debug, Default)]
pub struct Seat {
    at: Option<usize>,
    claims: Slices,
    seen: Slices,
}

#[derive(Debug, Default)]
pub(super) struct Audience {
    pub at: Tally,
    pub claims: Tally,
}

/// How many viewers each slice has.
#[derive(Debug)]
pub(super) struct Tally {
    counts: [u32; SLICES],
    pub any: Slices,
}

impl Seat {
    pub(super) fn is(&self, at: Option<usize>, claims: Slices) -> bool {
        (self.at, self.claims) == (at, claims)
    }

    pub(super) fn seen(&self) -> Slices {
        self.seen
    }

    /// Whatever lies between two places was played too, unless the viewer has jumped.
    pub fn note_played(&mut self, slices: Slices) {
        self.seen |= slices;
    }
}

impl Audience {
    pub fn reseat(&mut self, seat: &mut Seat, at: Option<usize>, claims: Slices) {
        let only = |at: Option<usize>| at.map_or(0, |slice| 1 << slice);
        self.at.change(only(seat.at), only(at));
        self.claims.change(seat.claims, claims);
        *seat = Seat { at, claims, seen: seat.seen | only(at) };
    }

    pub fn is_empty(&self) -> bool {
        self.at.any | self.claims.any == 0
    }
}

impl Tally {
    fn change(&mut self, old: Slices, new: Slices) {
        for slice in each(old & !new) {
            self.counts[slice] -= 1;
            self.any &= !(Slices::from(self.counts[slice] == 0) << slice);
        }
        each(new & !old).for_each(|slice| self.counts[slice] += 1);
        self.any |= new;
    }
}

impl Default for Tally {
    fn default() -> Self {
        Self { counts: [0; SLICES], any: 0 }
    }
}
