//! The bytes of a title's `table` file, which is a log of the segments that have come and gone.
//!
//! Each entry has its own magic and checksum. So one that a power cut has torn, or the disk has
//! damaged, is stepped over and costs no other.

use std::collections::HashMap;

use super::format::{FormatError, Reader, Writer};
use super::{Address, Block, MAX_BLOCK_LEN, Place};
use crate::cache::SegmentMeta;

const MAGIC: &[u8; 8] = b"MILLPENT";
const VERSION: u16 = 2;
/// The magic, the version, the length of the fields, and the checksum.
const FRAME_LEN: usize = 16;
/// No fill or sibling makes a longer segment.
pub(super) const MAX_SEGMENT_LEN: usize = 2 << 20;
/// No title is ever written this much, and counting on from here cannot overflow.
const MAX_ADDRESS: u64 = 1 << 62;

const REMOVED: u8 = 0;
const PACKED: u8 = 1;
const IN_OWN_FILE: u8 = 2;

/// A segment that is on the disk.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub serial: u64,
    pub meta: SegmentMeta,
    pub place: Place,
}

/// What a table's file comes to.
#[derive(Debug, Default)]
pub struct Replay {
    /// The segments that are still there, in the order in which they were written.
    pub entries: Vec<Entry>,
    /// The serial numbers of the segments that are not.
    pub removed: Vec<u64>,
    /// The number of sound entries, including those that later ones have overruled.
    pub entry_count: usize,
    /// The bytes that belong to no sound entry.
    pub damaged_len: usize,
}

enum Change {
    Added(Box<Entry>),
    Removed { serial: u64 },
}

pub fn encode_added(generation: u64, entry: &Entry) -> Vec<u8> {
    let (kind, address) = match entry.place.address {
        Address::Packed(address) => (PACKED, address),
        Address::OwnFile => (IN_OWN_FILE, 0),
    };
    let mut out = begin(generation, entry.serial, kind);
    out.meta(&entry.meta);
    out.put(address.to_le_bytes());
    out.put([entry.place.blocks.len() as u8]);
    for block in &entry.place.blocks {
        out.put(block.end.to_le_bytes());
        out.put(block.crc.to_le_bytes());
    }
    finish(out)
}

pub fn encode_removed(generation: u64, serial: u64) -> Vec<u8> {
    finish(begin(generation, serial, REMOVED))
}

/// Reads the table of this generation of a title. Of two entries for one segment, the later counts.
pub fn replay(generation: u64, mut bytes: &[u8]) -> Replay {
    let mut replay = Replay::default();
    let mut entries = Vec::new();
    let mut latest = HashMap::new();
    while !bytes.is_empty() {
        let Ok((change, len)) = decode(generation, bytes) else {
            let len = memchr::memmem::find(&bytes[1..], MAGIC).map_or(bytes.len(), |at| at + 1);
            replay.damaged_len += len;
            bytes = &bytes[len..];
            continue;
        };
        bytes = &bytes[len..];
        replay.entry_count += 1;
        match change {
            Change::Added(entry) => {
                latest.insert(entry.serial, entries.len());
                entries.push(*entry);
            }
            Change::Removed { serial } => {
                latest.remove(&serial);
                replay.removed.push(serial);
            }
        }
    }
    let mut number = 0..;
    entries.retain(|entry| number.next() == latest.get(&entry.serial).copied());
    replay.removed.retain(|serial| !latest.contains_key(serial));
    Replay { entries, ..replay }
}

fn begin(generation: u64, serial: u64, kind: u8) -> Writer {
    let mut out = Writer::new(MAGIC, VERSION);
    out.put(0u16.to_le_bytes());
    out.put(generation.to_le_bytes());
    out.put(serial.to_le_bytes());
    out.put([kind]);
    out
}

fn finish(mut out: Writer) -> Vec<u8> {
    let fields_len = (out.0.len() + 4 - FRAME_LEN) as u16;
    out.0[10..12].copy_from_slice(&fields_len.to_le_bytes());
    out.finish()
}

/// Reads the entry at the start of `bytes`, and returns its length too.
fn decode(generation: u64, bytes: &[u8]) -> Result<(Change, usize), FormatError> {
    let [.., low, high] = *bytes.first_chunk::<12>().ok_or(FormatError::Short)?;
    let len = FRAME_LEN + usize::from(u16::from_le_bytes([low, high]));
    let mut file = Reader::new(MAGIC, VERSION, bytes.get(..len).ok_or(FormatError::Short)?)?;
    let _fields_len: [u8; 2] = file.take()?;
    if file.u64()? != generation {
        return Err(FormatError::Misplaced);
    }
    let serial = file.u64()?;
    let [kind] = file.take()?;
    if kind == REMOVED {
        return Ok((Change::Removed { serial }, len));
    }
    let meta = file.meta()?;
    let address = match (kind, file.u64()?) {
        (PACKED, address) if address < MAX_ADDRESS => Address::Packed(address),
        (IN_OWN_FILE, _) => Address::OwnFile,
        _ => return Err(FormatError::Foreign),
    };
    let place = Place { address, blocks: decode_blocks(&mut file)? };
    if !meta.has_times_in_range() {
        return Err(FormatError::Foreign);
    }
    Ok((Change::Added(Box::new(Entry { serial, meta, place })), len))
}

fn decode_blocks(file: &mut Reader<'_>) -> Result<Box<[Block]>, FormatError> {
    let [count] = file.take()?;
    // A segment that is a single block is always read whole, so only the others need be small.
    let longest = if count == 1 { MAX_SEGMENT_LEN } else { MAX_BLOCK_LEN };
    let mut blocks = Vec::with_capacity(count.into());
    let mut start = 0;
    for _ in 0..count {
        let block = Block { start, end: file.u32()?, crc: file.u32()? };
        let range = block.range();
        if range.is_empty() || range.len() > longest || range.end > MAX_SEGMENT_LEN {
            return Err(FormatError::Foreign);
        }
        start = block.end;
        blocks.push(block);
    }
    Ok(blocks.into())
}
