//! Whether a title's table of segments is in RAM, and the summary that stands for it if not.

use std::collections::HashSet;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::SplicePointId;
use super::disk::Summary;
use crate::wire::Micros;

/// Where the table of a title's stored segments is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum TableState {
    /// Each of the title's segments is in the index.
    #[default]
    Loaded,
    /// The table is on the disk, and the index has no more of it than a [`Window`]. No play may
    /// begin in the title, and nothing of it is written.
    Unloaded,
    Loading,
    /// Reading the table has failed. It is not tried again for a while.
    Unreadable,
}

/// The parts of a table that stay in the index for the title's viewers, when the rest does not.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Window {
    /// The segments that start in these are wanted.
    pub spans: Vec<Range<Micros>>,
    /// So are those from here on, which show how the title ends.
    pub tail: Micros,
}

/// The title's segments that are on the disk, but not in the index.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct Outside {
    pub count: usize,
    /// The space that they take.
    pub cost: u64,
    pub edges: HashSet<Edge>,
}

/// A track and a splice point at which a segment outside the index follows one that is in it.
pub(super) type Edge = (u8, SplicePointId);

impl Window {
    pub fn contains(&self, position: Micros) -> bool {
        position >= self.tail || self.spans.iter().any(|span| span.contains(&position))
    }
}

impl Outside {
    pub fn all_of(summary: &Summary) -> Self {
        Self { count: summary.segment_count, cost: summary.cost, edges: HashSet::new() }
    }
}

/// The state of one title's table.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct Table {
    pub state: TableState,
    pub outside: Outside,
    /// What is in the index or is being loaded, if that is neither all of the table nor none.
    pub window: Option<Window>,
    /// It is there whenever the table is not loaded, and otherwise until the table changes.
    summary: Option<Box<Summary>>,
    /// The table has changed since the summary that stands for it was made.
    pub is_summary_stale: bool,
    /// Counts the changes to the table, so that a summary which one has overtaken is known as such.
    changes: u64,
    /// A summary has been asked for since the last change.
    #[serde(skip)]
    is_being_summarised: bool,
    /// How many one-second checks have found that nobody needs all of the table.
    pub idle_checks: u32,
    /// The index had no room when all of the table was last asked for, so eviction passes it over.
    #[serde(default)]
    pub was_refused_room: bool,
    /// The serial numbers of the segments that have been deleted while the table was not loaded. Its
    /// file may go on listing them until the next commit.
    #[serde(default)]
    pub deleted: HashSet<u64>,
    /// A viewer has asked for the thinned segments to be dropped, before the table was there.
    pub drops_thinned: bool,
    /// A segment has been found damaged, which casts doubt on the others.
    pub has_shown_damage: bool,
    /// How many have been since the last one that was found sound.
    pub damaged_in_a_row: u8,
    /// How many could not be read back. The count may wrap around.
    #[serde(default)]
    pub losses: u32,
}

impl Table {
    pub fn unloaded(summary: Summary) -> Self {
        let outside = Outside::all_of(&summary);
        Self {
            state: TableState::Unloaded,
            outside,
            summary: Some(summary.into()),
            ..Self::default()
        }
    }

    pub fn is_loaded(&self) -> bool {
        self.state == TableState::Loaded
    }

    /// Returns the summary, unless the table has changed since it was made.
    pub fn summary(&self) -> Option<&Summary> {
        self.summary.as_deref()
    }

    /// Returns the summary if it stands for segments that are not in the index.
    pub fn stand_in(&self) -> Option<&Summary> {
        if self.is_loaded() { None } else { self.summary() }
    }

    /// Notes that the summary is out of date. It has to do all the same while the table is not loaded.
    pub fn note_change(&mut self) {
        self.changes += 1;
        self.is_being_summarised = false;
        self.is_summary_stale = !self.is_loaded();
        if self.is_loaded() {
            self.summary = None;
        }
    }

    /// Returns the number to ask for a summary under, unless one has been asked for already.
    pub fn ask_for_summary(&mut self) -> Option<u64> {
        let is_new = !std::mem::replace(&mut self.is_being_summarised, true);
        is_new.then_some(self.changes)
    }

    /// Takes the answer to such a request, unless a change has overtaken it.
    pub fn take_summary(&mut self, changes: u64, summary: Option<Box<Summary>>) {
        if changes == self.changes {
            self.is_being_summarised = false;
            self.is_summary_stale &= summary.is_none();
            self.summary = summary.or(self.summary.take());
        }
    }
}
