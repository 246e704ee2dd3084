//! Finds out which segments a title's folder really has.
//!
//! The table says so, but a file may have gone missing since. And a folder in format 1 has no table:
//! each of its segments is in a file of its own, with a header. Such files are taken into the table
//! where they are, so an upgrade copies no media and may be interrupted at any point.

use std::collections::{BTreeMap, HashSet};
use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use super::format::FormatError;
use super::layout::{MEDIA_FILE_SPAN, SegmentFile, TitlePaths, proves_damage, with_path};
use super::table::{self, Entry, MAX_SEGMENT_LEN};
use super::{Address, Block, FileName, Place, SEGMENT_HEADER_LEN, SegmentHeader, uncached};

/// This is enough for a million segments.
const MAX_TABLE_LEN: u64 = 256 << 20;

/// What is in one title's folder.
#[derive(Debug, Default)]
pub(super) struct Survey {
    /// The segments, in the order in which they were written.
    pub entries: Vec<Entry>,
    /// The table's file says just that, with little to spare.
    pub is_table_exact: bool,
    pub table_len: u64,
    /// The length of each media file, by its number.
    pub media_files: BTreeMap<u64, u64>,
    /// The start of the media file after the last one that has lost a segment, or else zero.
    pub end_of_missing: u64,
    /// The files of format 1 that are damaged, or whose segments have been evicted.
    pub useless_files: Vec<PathBuf>,
    /// What the operator should hear of.
    pub errors: Vec<io::Error>,
}

impl Survey {
    /// Fails only with an error that may pass. Damage leaves the survey with fewer segments.
    pub fn of(paths: &TitlePaths, generation: u64) -> io::Result<Self> {
        let bytes = match read_up_to(&paths.table(), MAX_TABLE_LEN) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
            other => other?,
        };
        let replay = table::replay(generation, &bytes);
        let mut survey = Self { table_len: bytes.len() as u64, ..Self::default() };
        drop(bytes);
        if replay.damaged_len > 0 {
            survey.errors.push(with_path(&paths.table(), FormatError::Checksum.into()));
        }
        let mut own_files = match survey.list_files(paths) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => HashSet::new(),
            other => other.map_err(|error| with_path(&paths.folder, error))?,
        };

        let listed = replay.entries.len();
        let mut superseded: HashSet<_> = replay.removed.iter().copied().collect();
        survey.entries = replay.entries;
        survey.entries.retain(|entry| match entry.place.address {
            Address::OwnFile => own_files.remove(&entry.serial),
            Address::Packed(address) => {
                superseded.insert(entry.serial);
                let len = entry.place.stored_len() as u64;
                let number = address / MEDIA_FILE_SPAN;
                let file_len = survey.media_files.get(&number);
                let is_there = len == 0 || file_len >= Some(&(address % MEDIA_FILE_SPAN + len));
                if !is_there {
                    let end = (number + 1) * MEDIA_FILE_SPAN;
                    survey.end_of_missing = survey.end_of_missing.max(end);
                }
                is_there
            }
        });
        let present = survey.entries.len();
        if present < listed {
            let cause = format!("{} of its segments are missing", listed - present);
            survey.errors.push(with_path(&paths.folder, io::Error::other(cause)));
        }

        for serial in own_files {
            let path = paths.own_file(serial);
            if superseded.contains(&serial) {
                survey.useless_files.push(path);
            } else {
                survey.adopt(path, FileName { generation, serial });
            }
        }
        survey.is_table_exact = survey.entries.len() == present
            && present == listed
            && replay.damaged_len == 0
            && replay.entry_count <= 2 * listed;
        Ok(survey)
    }

    /// Notes the media files, and returns the serial numbers of the files of format 1.
    fn list_files(&mut self, paths: &TitlePaths) -> io::Result<HashSet<u64>> {
        let mut own_files = HashSet::new();
        for file in fs::read_dir(&paths.folder)? {
            let file = file?;
            match file.file_name().to_str().and_then(SegmentFile::parse) {
                Some(SegmentFile::Media { number }) => match file.metadata() {
                    Ok(metadata) => {
                        self.media_files.insert(number, metadata.len());
                    }
                    Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                    Err(error) => return Err(error),
                },
                Some(SegmentFile::Own { serial }) => {
                    own_files.insert(serial);
                }
                None => {}
            }
        }
        Ok(own_files)
    }

    fn adopt(&mut self, path: PathBuf, name: FileName) {
        match read_header(&path, name) {
            Ok(SegmentHeader { meta, len, body_crc, .. }) => {
                let whole = Block { start: 0, end: len as u32, crc: body_crc };
                let blocks = if len > 0 { [whole].into() } else { Box::default() };
                let place = Place { address: Address::OwnFile, blocks };
                self.entries.push(Entry { serial: name.serial, meta, place });
            }
            Err(error) => {
                let is_useless = proves_damage(&error);
                self.errors.push(with_path(&path, error));
                if is_useless {
                    self.useless_files.push(path);
                }
            }
        }
    }
}

/// Reads the header of a segment's file in format 1, and checks that the rest is there.
fn read_header(path: &Path, name: FileName) -> io::Result<SegmentHeader> {
    let file = File::open(path)?;
    let mut bytes = Vec::with_capacity(SEGMENT_HEADER_LEN);
    (&file).take(SEGMENT_HEADER_LEN as u64).read_to_end(&mut bytes)?;
    let header = SegmentHeader::decode(&bytes)?;
    if header.name != name {
        return Err(FormatError::Misplaced.into());
    }
    if header.len > MAX_SEGMENT_LEN || !header.meta.has_times_in_range() {
        return Err(FormatError::Foreign.into());
    }
    if file.metadata()?.len() < (SEGMENT_HEADER_LEN + header.len) as u64 {
        return Err(FormatError::Short.into());
    }
    Ok(header)
}

/// Reads a whole file, or its first `limit` bytes.
pub(super) fn read_up_to(path: &Path, limit: u64) -> io::Result<Vec<u8>> {
    let read = || {
        let file = File::open(path)?;
        let mut bytes = Vec::with_capacity(file.metadata()?.len().min(limit) as usize);
        (&file).take(limit).read_to_end(&mut bytes)?;
        uncached::forget_pages(&file);
        Ok(bytes)
    };
    read().map_err(|error| with_path(path, error))
}
