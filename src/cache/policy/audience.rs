//! Where a title's viewers are now.

use serde::{Deserialize, Serialize};

use super::{SLICES, Slices, each_slice};

/// The slice that one viewer is at, the slices that it claims, and those that it has played.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct ViewerPosition {
    at: Option<usize>,
    claims: Slices,
    seen: Slices,
}

/// The positions and claims of all of one title's viewers.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct Audience {
    pub at: SliceCounts,
    pub claims: SliceCounts,
}

/// How many viewers each slice has.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct SliceCounts {
    #[serde(with = "serde_big_array::BigArray")]
    counts: [u32; SLICES],
    /// The slices whose count is not zero.
    pub occupied: Slices,
}

impl ViewerPosition {
    pub(super) fn is(&self, at: Option<usize>, claims: Slices) -> bool {
        self.at == at && self.claims == claims
    }

    pub(super) fn seen(&self) -> Slices {
        self.seen
    }

    /// Counts slices as played, for a viewer who passed through them between two positions.
    pub fn note_played(&mut self, slices: Slices) {
        self.seen |= slices;
    }
}

impl Audience {
    pub fn move_viewer(&mut self, viewer: &mut ViewerPosition, at: Option<usize>, claims: Slices) {
        let only = |at: Option<usize>| at.map_or(0, |slice| 1 << slice);
        self.at.change(only(viewer.at), only(at));
        self.claims.change(viewer.claims, claims);
        *viewer = ViewerPosition { at, claims, seen: viewer.seen | only(at) };
    }

    pub fn is_empty(&self) -> bool {
        self.at.occupied == 0 && self.claims.occupied == 0
    }
}

impl SliceCounts {
    fn change(&mut self, old: Slices, new: Slices) {
        for slice in each_slice(old & !new) {
            self.counts[slice] -= 1;
            if self.counts[slice] == 0 {
                self.occupied &= !(1 << slice);
            }
        }
        for slice in each_slice(new & !old) {
            self.counts[slice] += 1;
        }
        self.occupied |= new;
    }
}

impl Default for SliceCounts {
    fn default() -> Self {
        Self { counts: [0; SLICES], occupied: 0 }
    }
}
