//! The disk tier. The cache queues a [`Job`], another thread performs it, and a [`Done`] brings
//! the outcome back. `docs/formats.md` describes the files.
//!
//! | Part | Job |
//! |---|---|
//! | `tier` | Counts the space and queues the jobs, on the cache's thread |
//! | `reads` | Notices a disk that answers reads too slowly, or not at all |
//! | [`Folder`] | Performs a [`Read`], and finds what an earlier run has left |
//! | [`FolderWriter`] | Performs a [`Write`], in an order that a power cut cannot spoil |
//! | [`Medium`] | The few steps that all writing is made of |
//! | `layout`, `place` | Name the files, and say where in them a segment is |
//! | `format`, [`table`], `summary`, [`popularity`], [`purges`] | The bytes of the files |

mod folder;
mod format;
mod layout;
mod medium;
mod place;
pub mod popularity;
pub mod purges;
mod reads;
mod summary;
mod survey;
pub mod table;
mod tier;
mod title_writer;
mod uncached;
mod writer;

use std::sync::Arc;

pub use folder::{Folder, OpenError};
pub use format::{FileName, FormatError, SEGMENT_HEADER_LEN, SegmentHeader, TitleFile};
pub use medium::{FileSystem, Medium, Step};
pub use place::{Address, Block, Extent, MAX_BLOCK_LEN, Place};
pub use summary::{StoredTitle, Summary};
pub(super) use tier::{DiskTier, file_cost};
pub use writer::FolderWriter;

use super::policy::Popularity;
use super::ram::Buffer;
use super::{Purges, SegmentId, SegmentMeta, TitleId};

/// Work for the disk.
#[derive(Debug)]
pub enum Job {
    Read(Read),
    Write(Write),
}

/// Work for [`Folder::perform`]. Reads may be done in any order, and several at once.
#[derive(Debug)]
pub enum Read {
    /// Fills `buffer` with a segment's records.
    Segment {
        id: SegmentId,
        extent: Extent,
        buffer: Buffer,
    },
    /// Fills `buffer` with the pages that one of a segment's blocks lies in.
    Block {
        id: SegmentId,
        extent: Extent,
        block: Block,
        buffer: Buffer,
    },
    /// Checks a segment against its checksums.
    Verify {
        id: SegmentId,
        extent: Extent,
    },
    Table(Generation),
}

/// Work for [`FolderWriter::perform`], which must be done in the order that it was queued in.
#[derive(Debug)]
pub enum Write {
    Segment {
        id: SegmentId,
        title: Generation,
        meta: SegmentMeta,
        buffer: Arc<Buffer>,
    },
    /// Stores a segment again without its upper layer. `meta` describes it as it is.
    Thin {
        id: SegmentId,
        title: Generation,
        meta: SegmentMeta,
        place: Place,
    },
    /// Gives a segment that is stored already other metadata.
    Amend {
        generation: u64,
        entry: Box<table::Entry>,
    },
    DeleteSegment(Extent),
    Title(Box<StoredTitle>),
    /// Tidies a title's files, and stores its summary with `file`. `changes` is given back.
    Summarise {
        title: Generation,
        file: Box<TitleFile>,
        changes: u64,
    },
    /// Leaves the segments for those who are watching, but makes sure that a restart drops them.
    DisownTitle {
        generation: u64,
    },
    DeleteTitle {
        generation: u64,
    },
    Popularity(Box<Popularity>),
    Purges(Purges),
    /// Makes every earlier write outlast a power cut now, rather than in a few seconds.
    Commit,
}

/// Names a title in a job. The title may be gone, and its id reused, before the job is done.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Generation {
    pub id: TitleId,
    pub number: u64,
}

/// The outcome of disk work, for [`Cache::handle_done`](super::Cache::handle_done).
#[derive(Debug)]
pub enum Done {
    Read(SegmentId, Buffer),
    BlockRead(SegmentId, Block, Buffer),
    /// A segment, or a block of it, could not be read back.
    Failed(SegmentId, Fault),
    Verified(SegmentId, Option<Fault>),
    /// The table is `None` after an I/O error, which may pass.
    TableRead(Generation, Option<Vec<table::Entry>>),
    Written(SegmentId, Generation, Place),
    NotWritten(SegmentId),
    /// What has been written could not be made safe from a power cut. That is tried again, but these
    /// segments are lost.
    NotCommitted(Vec<SegmentId>),
    Summarised {
        title: Generation,
        changes: u64,
        summary: Option<Box<Summary>>,
    },
    Found(Box<Found>),
    Popularity(Box<Popularity>),
    Purges(Purges),
}

/// Why a segment could not be read back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// Its bytes are wrong or missing.
    Damage,
    /// The error says nothing of what is on the disk.
    Io,
}

impl Fault {
    fn of(error: &std::io::Error) -> Self {
        if layout::proves_damage(error) { Self::Damage } else { Self::Io }
    }
}

/// A title that an earlier run left.
#[derive(Debug)]
pub struct Found {
    pub title: TitleFile,
    pub summary: Summary,
}
