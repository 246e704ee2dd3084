//! Where a segment's records are on the disk, and how they divide into blocks.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::FileName;
use super::layout::MEDIA_FILE_SPAN;
use crate::cache::Record;

/// A block has whole records, and no more bytes than this. At 8 Mbit/s it plays for 130 ms.
pub const MAX_BLOCK_LEN: usize = 128 << 10;

/// Which of its title's files has a segment.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Address {
    /// The segment starts at this byte of the title's media files, counted through all of them.
    Packed(u64),
    /// The segment was stored in format 1, and has stayed in a file of its own.
    OwnFile,
}

/// A part of a segment that can be read and checked by itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Block {
    pub(super) start: u32,
    pub(super) end: u32,
    pub(super) crc: u32,
}

/// All that it takes to read a segment of a given title back.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Place {
    pub address: Address,
    /// The blocks follow each other from the segment's first byte to its last.
    pub(super) blocks: Box<[Block]>,
}

/// A segment on the disk, as a job names it.
#[derive(Clone, Debug)]
pub struct Extent {
    pub name: FileName,
    pub place: Place,
}

impl Address {
    pub fn is_in_same_file_as(self, other: Self) -> bool {
        matches!((self, other), (Self::Packed(one), Self::Packed(other))
            if one / MEDIA_FILE_SPAN == other / MEDIA_FILE_SPAN)
    }
}

impl Block {
    /// Returns the block's bytes among its segment's.
    pub fn range(&self) -> Range<usize> {
        self.start as usize..self.end as usize
    }
}

impl Place {
    /// Divides a segment's records into blocks.
    pub fn of(address: Address, records: &[u8]) -> Self {
        let block = |range: Range<usize>| Block {
            start: range.start as u32,
            end: range.end as u32,
            crc: crc32fast::hash(&records[range]),
        };
        let mut blocks = Vec::new();
        let mut start = 0;
        let mut rest = records;
        while let Some(record) = Record::pop(&mut rest) {
            let record_end = records.len() - rest.len();
            if record_end - start > MAX_BLOCK_LEN {
                let record_start = record_end - record.stored_len();
                blocks.push(block(start..record_start));
                start = record_start;
            }
        }
        if start < records.len() {
            blocks.push(block(start..records.len()));
        }
        Self { address, blocks: blocks.into() }
    }

    pub fn blocks(&self) -> &[Block] {
        &self.blocks
    }

    /// Returns the length of the segment's records.
    pub fn stored_len(&self) -> usize {
        self.blocks.last().map_or(0, |last| last.end as usize)
    }
}
