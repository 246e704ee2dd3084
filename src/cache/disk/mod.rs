//! The disk tier. The cache queues a [`Job`], a [`Folder`] performs it on another thread, and a
//! [`Done`] brings the outcome back.

mod folder;
mod format;
pub mod popularity;
pub mod purges;
mod tier;

use std::sync::Arc;

pub use folder::{Folder, OpenError};
pub use format::{FileName, FormatError, SEGMENT_HEADER_LEN, SegmentHeader, TitleFile};
pub(super) use tier::{DiskTier, file_cost};

use super::policy::Popularity;
use super::ram::Buffer;
use super::{Purges, SegmentId, SegmentMeta};

/// Work for [`Folder::perform`].
#[derive(Debug)]
pub enum Job {
    /// Fills `buffer` with a segment's records, and checks them against `meta`.
    Read {
        id: SegmentId,
        name: FileName,
        meta: SegmentMeta,
        buffer: Buffer,
    },
    /// Checks a segment's file against its checksums, and answers only if it is damaged.
    Verify {
        id: SegmentId,
        name: FileName,
    },
    WriteSegment {
        id: SegmentId,
        name: FileName,
        meta: SegmentMeta,
        buffer: Arc<Buffer>,
    },
    /// Writes the file again without its upper layer. The fields describe the file as it is.
    Thin {
        id: SegmentId,
        name: FileName,
        meta: SegmentMeta,
        len: usize,
    },
    DeleteSegment(FileName),
    WritePopularity(Box<Popularity>),
    WritePurges(Purges),
    WriteTitle(TitleFile),
    /// Leaves the segments for those who are watching, but makes sure that a restart drops them.
    DisownTitle {
        generation: u64,
    },
    DeleteTitle {
        generation: u64,
    },
}

impl Job {
    pub fn is_read(&self) -> bool {
        matches!(self, Self::Read { .. } | Self::Verify { .. })
    }
}

/// The outcome of disk work, for [`Cache::handle_done`](super::Cache::handle_done).
#[derive(Debug)]
pub enum Done {
    Read(SegmentId, Buffer),
    Damaged(SegmentId),
    Written(SegmentId),
    NotWritten(SegmentId),
    Found(Found),
    Popularity(Box<Popularity>),
    Purges(Purges),
}

/// A title that an earlier run left.
#[derive(Debug)]
pub struct Found {
    pub title: TitleFile,
    pub segments: Vec<SegmentHeader>,
}
