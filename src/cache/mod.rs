//! Titles and their segments, in RAM and on disk.
//!
//! [`Cache`] is what the rest of the crate calls, and it never blocks. It asks for disk work
//! through [`Cache::poll_job`] and hears of the outcome through [`Cache::handle_done`];
//! [`disk::Folder`] and [`disk::FolderWriter`] do that work on whichever threads the caller likes.
//!
//! | Part | Job |
//! |---|---|
//! | [`TitleIndex`] | Finds titles and segments, and orders titles by their last use |
//! | [`RamTier`] | Allocates buffers within the RAM budget, and counts what is held |
//! | [`disk`] | Counts the disk's space, queues its jobs and watches its health |
//! | `eviction` | Chooses what to drop, by the scores of a [`policy`] |
//! | `store` | Owns those four, and keeps them in step as segments come and go |
//! | `tiering` | Decides when a segment is written to disk or read back |
//! | `blocks` | Pools the buffers that a viewer's next few blocks are read into |
//! | `loading`, `unloading`, `windows` | Decide how much of a title's table of segments is in the index |
//! | `reader` | Tracks where each viewer is, and what it is counting on |
//! | `pins` | Protects the titles that the operator has pinned |
//! | [`PurgeLog`] | Records how far the cache has followed its cluster's purges |
//! | `import` | Adds what a sibling sent, or an earlier run left |
//! | `restart` | Carries the cache through a restart in place, with its RAM in an [`Arena`] |

mod arena;
mod blocks;
pub mod disk;
mod eviction;
mod identity;
mod import;
mod index;
mod inventory;
mod layers;
mod loading;
mod owner;
mod pins;
pub mod policy;
mod purges;
mod ram;
mod reader;
mod record;
mod restart;
mod segment;
mod slicing;
mod splice_point;
mod store;
mod table;
mod tiering;
mod timelines;
mod title;
mod totals;
mod trust;
mod unloading;
mod windows;

use serde::{Deserialize, Serialize};

pub use arena::Arena;
pub use blocks::BlockHold;
pub use eviction::{Need, NoRoom};
pub use identity::{Identity, TitleKey};
pub use import::Provenance;
pub use index::TitleIndex;
pub use inventory::{CachedPrefix, Coverage, Span};
pub use layers::Layers;
pub use loading::INDEX_BYTES_A_SEGMENT;
pub use owner::Cache;
pub use pins::OverAllowance;
pub use purges::{PurgeLog, Purges, Scope};
pub use ram::{RamTier, SegmentHold};
pub use reader::Reader;
pub use record::{MAX_BODY_LEN, Record};
pub use restart::{Files, RamContents};
pub use segment::{Digest, Kind, Segment, SegmentId, SegmentMeta, Signals};
pub use splice_point::{Signature, SplicePoint, SplicePointId, Timeline};
pub use timelines::Timelines;
pub use title::{Freshness, Title, TitleId};
pub use trust::{Manner, Trust};

use crate::metrics::Tier;

/// A number for each tier, which is mostly how many bytes it holds or may hold.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tiers {
    pub ram: u64,
    pub disk: u64,
}

impl Tiers {
    pub fn of(self, tier: Tier) -> u64 {
        if tier == Tier::Ram { self.ram } else { self.disk }
    }
}

#[cfg(test)]
mod tests;
