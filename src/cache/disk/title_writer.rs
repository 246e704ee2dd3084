//! Writes one title's files, so that a power cut at any step leaves them sound.
//!
//! A commit has four steps, and waits for the disk after each of the first three:
//!
//! 1. The media that has been appended is synced.
//! 2. The table gets its new entries, so it never lists media that the disk lacks.
//! 3. The title's own file is replaced, so a pin never covers segments that the table lacks.
//! 4. The space of evicted segments is given back, now that the table no longer lists them.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::io;
use std::ops::Range;
use std::os::unix::fs::MetadataExt;

use super::layout::{Layout, MEDIA_FILE_SPAN, TitlePaths, with_path};
use super::medium::Steps;
use super::survey::Survey;
use super::table::{self, Entry};
use super::uncached::ALIGNMENT;
use super::{Address, Extent, FileName, Medium, Place, Step, StoredTitle, Summary, TitleFile};
use crate::cache::SegmentId;

/// A table's file is written anew once it has doubled, and grown by this much more.
const TABLE_SLACK: u64 = 1 << 20;

/// One title's changes since its last commit, and where its next segment goes.
#[derive(Debug)]
pub(super) struct TitleWriter {
    layout: Layout,
    paths: TitlePaths,
    generation: u64,
    /// Otherwise each segment gets a media file to itself, which can be deleted when it is evicted.
    shares_files: bool,
    next_address: Option<u64>,
    /// Where the segments end that the table has listed, but that a missing or shortened file has
    /// lost. The cache may still ask for them to be deleted, so no other segment may go there.
    end_of_missing: u64,
    /// The length at which the table's file is next written anew.
    max_table_len: Option<u64>,
    changes: Changes,
}

#[derive(Debug, Default)]
struct Changes {
    /// The title's folder is new, so the cache folder must be synced.
    is_folder_new: bool,
    /// A file in the title's folder is new, so that must be synced.
    has_new_file: bool,
    media_files: BTreeSet<u64>,
    media_bytes: u64,
    /// The segments that have been appended since the media was last synced.
    unsynced: Vec<SegmentId>,
    /// The segments whose sync has failed, until the cache has been told of them.
    lost: Vec<SegmentId>,
    entries: Vec<u8>,
    title_file: Option<Vec<u8>>,
    freed: Vec<Extent>,
}

impl TitleWriter {
    pub fn new(layout: Layout, generation: u64, shares_files: bool) -> Self {
        Self {
            paths: layout.title(generation),
            layout,
            generation,
            shares_files,
            next_address: None,
            end_of_missing: 0,
            max_table_len: None,
            changes: Changes::default(),
        }
    }

    pub fn has_changes(&self) -> bool {
        let Changes { media_files, lost, entries, title_file, freed, .. } = &self.changes;
        let has_media = !media_files.is_empty() || !lost.is_empty();
        has_media || !entries.is_empty() || title_file.is_some() || !freed.is_empty()
    }

    /// Says whether a new writer could take over, with no more than what the files say.
    pub fn can_be_forgotten(&self) -> bool {
        !self.has_changes() && self.end_of_missing == 0
    }

    pub fn take_lost(&mut self) -> Vec<SegmentId> {
        std::mem::take(&mut self.changes.lost)
    }

    pub fn uncommitted_bytes(&self) -> u64 {
        self.changes.media_bytes
    }

    /// Writes a segment's records after all others, and returns their address.
    pub fn append(
        &mut self,
        steps: &mut Steps<impl Medium>,
        id: SegmentId,
        records: &[u8],
    ) -> io::Result<Address> {
        self.create_folder(steps)?;
        let next_address = self.next_address.map_or_else(|| self.find_end(steps), Ok)?;
        let mut address = next_address.max(self.end_of_missing);
        if records.is_empty() {
            return Ok(Address::Packed(address));
        }
        // Writing on in a file that has been deleted or cut short would hide what it has lost.
        let file = fs::metadata(self.paths.media(address / MEDIA_FILE_SPAN));
        let end = file.map_or(0, |file| file.len().next_multiple_of(ALIGNMENT as u64));
        if !self.shares_files || end < address % MEDIA_FILE_SPAN {
            address = address.next_multiple_of(MEDIA_FILE_SPAN);
        }
        self.next_address = Some(address + space_for(records.len()));

        let number = address / MEDIA_FILE_SPAN;
        let path = self.paths.media(number);
        self.changes.has_new_file |= !path.exists();
        if let Err(error) = steps.take(&path, Step::WriteAt(address % MEDIA_FILE_SPAN, records)) {
            // A part of it may have been written.
            let name = FileName { generation: self.generation, serial: 0 };
            let place = Place::of(Address::Packed(address), records);
            self.changes.freed.push(Extent { name, place });
            return Err(error);
        }
        self.changes.media_files.insert(number);
        self.changes.unsynced.push(id);
        self.changes.media_bytes += records.len() as u64;
        Ok(Address::Packed(address))
    }

    pub fn add(&mut self, entry: &Entry) {
        self.changes.entries.extend(table::encode_added(self.generation, entry));
    }

    pub fn remove(&mut self, extent: Extent) {
        self.changes.entries.extend(table::encode_removed(self.generation, extent.name.serial));
        self.changes.freed.push(extent);
    }

    pub fn set_title(&mut self, title: &StoredTitle) {
        self.changes.title_file = Some(title.encode());
    }

    /// Deletes the title's own file for good. Without it, its segments are never loaded again.
    pub fn disown(&mut self, steps: &mut Steps<impl Medium>) -> io::Result<()> {
        self.changes.title_file = None;
        if !self.paths.folder.exists() {
            return Ok(());
        }
        steps.take(&self.paths.title(), Step::RemoveFile)?;
        steps.take(&self.paths.folder, Step::Sync)
    }

    /// Makes the changes safe from a power cut. Those that it cannot are kept for the next commit.
    pub fn commit(&mut self, steps: &mut Steps<impl Medium>) -> io::Result<()> {
        if !self.has_changes() {
            return Ok(());
        }
        let outcome = self.commit_records(steps);
        // A disk that is too full for the table's new entries needs this space all the more. If they
        // never reach it, the checksums show that these segments are gone.
        let mut freeing = Ok(());
        for extent in std::mem::take(&mut self.changes.freed) {
            freeing = freeing.and(self.free(steps, &extent));
        }
        outcome.and(freeing)?;
        self.limit_table(steps)
    }

    /// Commits, clears away what a crash or an earlier format has left, and stores a summary with
    /// the title. The summary is good even if it could not be stored.
    pub fn summarise(
        &mut self,
        steps: &mut Steps<impl Medium>,
        file: TitleFile,
    ) -> (Option<Summary>, io::Result<()>) {
        let survey = self.commit(steps).and_then(|()| Survey::of(&self.paths, self.generation));
        let mut survey = match survey {
            Ok(survey) => survey,
            Err(error) => return (None, Err(error)),
        };
        let summary = Summary::of(&file, &survey.entries);
        if let Err(error) = self.tidy(steps, &mut survey) {
            return (Some(summary), Err(error));
        }
        let title = StoredTitle { file, summary: Some(summary.stored_with(survey.table_len)) };
        let outcome = steps.replace(&self.paths.title(), &title.encode());
        (title.summary, outcome)
    }

    fn commit_records(&mut self, steps: &mut Steps<impl Medium>) -> io::Result<()> {
        self.create_folder(steps)?;
        let changes = &mut self.changes;
        while let Some(&number) = changes.media_files.first() {
            match steps.take(&self.paths.media(number), Step::Sync) {
                // No later try would bring the file back, and reading its segments shows the loss.
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                Err(error) => {
                    // Linux reports a failed write once. The next sync succeeds without the bytes.
                    changes.lost.append(&mut changes.unsynced);
                    return Err(error);
                }
                Ok(()) => {}
            }
            changes.media_files.remove(&number);
        }
        changes.media_bytes = 0;
        changes.unsynced.clear();
        if changes.has_new_file {
            steps.take(&self.paths.folder, Step::Sync)?;
            changes.has_new_file = false;
        }

        if !changes.entries.is_empty() {
            let table = self.paths.table();
            changes.has_new_file = !table.exists();
            steps.take(&table, Step::Append(&changes.entries))?;
            steps.take(&table, Step::Sync)?;
            if changes.has_new_file {
                steps.take(&self.paths.folder, Step::Sync)?;
                changes.has_new_file = false;
            }
            changes.entries = Vec::new();
        }

        if changes.is_folder_new {
            steps.take(&self.layout.root, Step::Sync)?;
            changes.is_folder_new = false;
        }
        if let Some(bytes) = &changes.title_file {
            steps.replace(&self.paths.title(), bytes)?;
            changes.title_file = None;
        }
        Ok(())
    }

    fn create_folder(&mut self, steps: &mut Steps<impl Medium>) -> io::Result<()> {
        if !self.paths.folder.is_dir() {
            steps.take(&self.paths.folder, Step::CreateFolder)?;
            self.changes.is_folder_new = true;
        }
        Ok(())
    }

    /// Returns the first address after all that the title's media files have.
    fn find_end(&mut self, steps: &mut Steps<impl Medium>) -> io::Result<u64> {
        let mut survey = Survey::of(&self.paths, self.generation)?;
        self.tidy(steps, &mut survey)?;
        let ends = survey
            .media_files
            .iter()
            .map(|(number, &len)| number * MEDIA_FILE_SPAN + len.min(2 * MEDIA_FILE_SPAN));
        Ok(ends.max().unwrap_or(0).next_multiple_of(ALIGNMENT as u64))
    }

    fn free(&self, steps: &mut Steps<impl Medium>, extent: &Extent) -> io::Result<()> {
        let (path, offset) = self.layout.locate(extent);
        let len = space_for(extent.place.stored_len());
        let Ok(file) = fs::metadata(&path) else { return Ok(()) };
        match extent.place.address {
            Address::OwnFile => steps.take(&path, Step::RemoveFile),
            Address::Packed(_) if len == 0 => Ok(()),
            Address::Packed(_) if offset == 0 && file.len() <= len => {
                steps.take(&path, Step::RemoveFile)
            }
            Address::Packed(_) => steps.take(&path, Step::PunchHole { offset, len }),
        }
    }

    /// Keeps the table's file from growing for ever while the title's segments come and go.
    fn limit_table(&mut self, steps: &mut Steps<impl Medium>) -> io::Result<()> {
        let len = fs::metadata(self.paths.table()).map_or(0, |file| file.len());
        if len > *self.max_table_len.get_or_insert(2 * len + TABLE_SLACK) {
            let mut survey = Survey::of(&self.paths, self.generation)?;
            self.tidy(steps, &mut survey)?;
            self.max_table_len = Some(2 * survey.table_len + TABLE_SLACK);
        }
        Ok(())
    }

    /// Makes the files agree with a survey. There must be no new segment that waits for a commit.
    fn tidy(&mut self, steps: &mut Steps<impl Medium>, survey: &mut Survey) -> io::Result<()> {
        self.end_of_missing = self.end_of_missing.max(survey.end_of_missing);
        // These go first, because only the old table says that some of them have been evicted.
        for path in &survey.useless_files {
            steps.take(path, Step::RemoveFile)?;
        }
        if !survey.is_table_exact {
            let mut table = Vec::new();
            for entry in &survey.entries {
                table.extend(table::encode_added(self.generation, entry));
            }
            steps.replace(&self.paths.table(), &table)?;
            survey.table_len = table.len() as u64;
        }

        let mut in_use = BTreeMap::<u64, Vec<Range<u64>>>::new();
        for Entry { place, .. } in &survey.entries {
            if let (Address::Packed(address), len @ 1..) = (place.address, place.stored_len()) {
                let offset = address % MEDIA_FILE_SPAN;
                let ranges = in_use.entry(address / MEDIA_FILE_SPAN).or_default();
                ranges.push(offset..offset + space_for(len));
            }
        }
        for &number in survey.media_files.keys() {
            self.free_the_rest(steps, number, in_use.remove(&number).unwrap_or_default())?;
        }
        Ok(())
    }

    /// Gives back all of a media file's space that is not `in_use`, as a crash leaves some.
    fn free_the_rest(
        &self,
        steps: &mut Steps<impl Medium>,
        number: u64,
        mut in_use: Vec<Range<u64>>,
    ) -> io::Result<()> {
        let path = self.paths.media(number);
        if in_use.is_empty() {
            return steps.take(&path, Step::RemoveFile);
        }
        let file = fs::metadata(&path).map_err(|error| with_path(&path, error))?;
        let needed: u64 = in_use.iter().map(|range| range.end - range.start).sum();
        if !self.shares_files || file.blocks() * 512 <= needed {
            return Ok(());
        }
        in_use.sort_by_key(|range| range.start);
        let end = file.len().next_multiple_of(ALIGNMENT as u64);
        let mut offset = 0;
        for range in in_use.into_iter().chain(std::iter::once(end..end)) {
            if range.start > offset {
                steps.take(&path, Step::PunchHole { offset, len: range.start - offset })?;
            }
            offset = offset.max(range.end);
        }
        Ok(())
    }
}

/// Each segment starts on a page, so that it can be read directly and its space given back whole.
fn space_for(len: usize) -> u64 {
    len.next_multiple_of(ALIGNMENT) as u64
}
