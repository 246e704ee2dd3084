//! Performs the cache's writes. Every call here blocks.
//!
//! Segments are appended to their titles' media files at once. All else that a job changes waits
//! for the title's next *commit*, a few seconds later, so that the disk gets large writes and few
//! syncs. [`TitleWriter`] has the order of a commit's steps.

use std::collections::{HashMap, VecDeque};
use std::io;

use super::folder::read_for_now;
use super::layout::Layout;
use super::medium::Steps;
use super::table::Entry;
use super::title_writer::TitleWriter;
use super::{
    Done, Extent, Fault, FileName, Folder, Generation, Medium, Place, Step, Write, popularity,
    purges,
};
use crate::cache::{Layers, SegmentId, SegmentMeta};
use crate::clock::Instant;
use crate::wire::Micros;

/// How long a change waits for its commit, and so how much a power cut can lose.
const COMMIT_AFTER: Micros = Micros::secs(3);
/// A title is committed sooner once it has this much waiting in the page cache.
const MAX_UNCOMMITTED_BYTES: u64 = 16 << 20;

/// The only writer of a cache folder.
#[derive(Debug)]
pub struct FolderWriter<M> {
    layout: Layout,
    steps: Steps<M>,
    titles: Titles,
    /// What is to be committed when, the soonest first.
    commits: VecDeque<(Instant, Commit)>,
    /// A title has been deleted, and a power cut could still bring it back.
    is_root_changed: bool,
}

/// The writers of the titles that have been written to since they were last summarised.
#[derive(Debug)]
struct Titles {
    layout: Layout,
    shares_files: bool,
    writers: HashMap<u64, TitleWriter>,
}

impl Titles {
    fn writer(&mut self, generation: u64) -> &mut TitleWriter {
        let new = || TitleWriter::new(self.layout.clone(), generation, self.shares_files);
        self.writers.entry(generation).or_insert_with(new)
    }
}

/// What a commit covers.
#[derive(Clone, Copy, Debug)]
enum Commit {
    Title { generation: u64 },
    Root,
}

impl<M: Medium> FolderWriter<M> {
    pub fn new(folder: &Folder, mut medium: M) -> Self {
        let layout = folder.layout.clone();
        let shares_files = medium.takes_large_files(&layout.root);
        Self {
            titles: Titles { layout: layout.clone(), shares_files, writers: HashMap::new() },
            layout,
            steps: Steps(medium),
            commits: VecDeque::new(),
            is_root_changed: false,
        }
    }

    /// Does a job. Returns what the cache must hear, and what the operator should.
    pub fn perform(&mut self, now: Instant, job: Write) -> (Option<Done>, io::Result<()>) {
        let outcome = match job {
            Write::Segment { id, title, meta, buffer } => {
                return match self.store(now, id, title, meta, buffer.bytes()) {
                    Ok(place) => (Some(Done::Written(id, title, place)), Ok(())),
                    Err(error) => (Some(Done::NotWritten(id)), Err(error)),
                };
            }
            Write::Thin { id, title, meta, place } => {
                return match self.thin(now, id, title, meta, place) {
                    Ok(place) => (Some(Done::Written(id, title, place)), Ok(())),
                    Err(error) => (Some(Done::Failed(id, Fault::of(&error))), Err(error)),
                };
            }
            Write::Summarise { title, file, changes } => {
                let writer = self.titles.writer(title.number);
                let (summary, outcome) = writer.summarise(&mut self.steps, *file);
                if writer.can_be_forgotten() {
                    self.titles.writers.remove(&title.number);
                }
                let summary = summary.map(Box::new);
                return (Some(Done::Summarised { title, changes, summary }), outcome);
            }
            Write::Amend { generation, entry } => {
                self.change_title(now, generation).0.add(&entry);
                Ok(())
            }
            Write::DeleteSegment(extent) => {
                self.change_title(now, extent.name.generation).0.remove(extent);
                Ok(())
            }
            Write::Title(title) => {
                self.change_title(now, title.file.generation).0.set_title(&title);
                Ok(())
            }
            Write::DisownTitle { generation } => {
                let (title, steps) = self.change_title(now, generation);
                title.disown(steps)
            }
            Write::DeleteTitle { generation } => self.delete_title(now, generation),
            Write::Popularity(all) => {
                self.steps.replace(&self.layout.popularity(), &popularity::encode(&all))
            }
            // The record must not outlast a power cut unless the purges that it stands for do.
            Write::Purges(all) => self
                .commit_root()
                .and_then(|()| self.steps.replace(&self.layout.purges(), &purges::encode(&all))),
            Write::Commit => return self.commit_all(now),
        };
        (None, outcome)
    }

    /// Returns when [`Self::commit_next`] is due, unless nothing waits for a commit.
    pub fn deadline(&self) -> Option<Instant> {
        self.commits.front().map(|&(due, _)| due)
    }

    /// Makes the oldest waiting changes safe from a power cut. If that fails, it is tried again.
    pub fn commit_next(&mut self, now: Instant) -> (Option<Done>, io::Result<()>) {
        self.commit_oldest(now, 1)
    }

    fn commit_all(&mut self, now: Instant) -> (Option<Done>, io::Result<()>) {
        self.commit_oldest(now, self.commits.len())
    }

    fn commit_oldest(&mut self, now: Instant, count: usize) -> (Option<Done>, io::Result<()>) {
        let mut outcome = Ok(());
        let mut lost = Vec::new();
        for _ in 0..count {
            let Some((_, commit)) = self.commits.pop_front() else { break };
            let result = match commit {
                Commit::Title { generation } => match self.titles.writers.get_mut(&generation) {
                    Some(title) => {
                        let result = title.commit(&mut self.steps);
                        lost.extend(title.take_lost());
                        result
                    }
                    None => Ok(()),
                },
                Commit::Root => self.commit_root(),
            };
            if result.is_err() {
                self.commits.push_back((now + COMMIT_AFTER, commit));
            }
            outcome = outcome.and(result);
        }
        if !lost.is_empty() {
            outcome = outcome.and(Err(io::Error::other("the disk has lost a write")));
        }
        (outcome.is_err().then_some(Done::NotCommitted(lost)), outcome)
    }

    fn commit_root(&mut self) -> io::Result<()> {
        if self.is_root_changed {
            self.steps.take(&self.layout.root, Step::Sync)?;
            self.is_root_changed = false;
        }
        Ok(())
    }

    fn store(
        &mut self,
        now: Instant,
        id: SegmentId,
        title: Generation,
        meta: SegmentMeta,
        records: &[u8],
    ) -> io::Result<Place> {
        let (writer, steps) = self.change_title(now, title.number);
        let address = match writer.append(steps, id, records) {
            // What has been evicted to make room gives its space back only at a commit.
            Err(error) if error.kind() == io::ErrorKind::StorageFull => {
                // The commits that are on the schedule report a failure.
                for title in self.titles.writers.values_mut() {
                    let _ = title.commit(&mut self.steps);
                }
                let (writer, steps) = self.change_title(now, title.number);
                writer.append(steps, id, records)?
            }
            other => other?,
        };
        let entry = Entry { serial: id.serial, meta, place: Place::of(address, records) };
        let (writer, steps) = self.change_title(now, title.number);
        writer.add(&entry);
        if writer.uncommitted_bytes() >= MAX_UNCOMMITTED_BYTES {
            // The commit that is on the schedule tries again, and reports a failure.
            let _ = writer.commit(steps);
        }
        Ok(entry.place)
    }

    /// The whole segment goes, even if its base layer cannot be stored.
    fn thin(
        &mut self,
        now: Instant,
        id: SegmentId,
        title: Generation,
        meta: SegmentMeta,
        place: Place,
    ) -> io::Result<Place> {
        let len = place.stored_len();
        let old = Extent { name: FileName { generation: title.number, serial: id.serial }, place };
        let whole = read_for_now(&self.layout, &old);
        self.change_title(now, title.number).0.remove(old);
        let base = meta.layers.base(&whole?[..len]).concat();
        self.store(now, id, title, SegmentMeta { layers: Layers::Thinned, ..meta }, &base)
    }

    fn delete_title(&mut self, now: Instant, generation: u64) -> io::Result<()> {
        self.titles.writers.remove(&generation);
        if !std::mem::replace(&mut self.is_root_changed, true) {
            self.commits.push_back((now + COMMIT_AFTER, Commit::Root));
        }
        // Without this file, whatever an interruption leaves is deleted at the next start.
        let paths = self.layout.title(generation);
        self.steps.take(&paths.title(), Step::RemoveFile)?;
        self.steps.take(&paths.folder, Step::RemoveFolder)
    }

    /// Returns a title's writer for a change, and makes sure that a commit will follow.
    fn change_title(&mut self, now: Instant, generation: u64) -> (&mut TitleWriter, &mut Steps<M>) {
        let title = self.titles.writer(generation);
        if !title.has_changes() {
            self.commits.push_back((now + COMMIT_AFTER, Commit::Title { generation }));
        }
        (title, &mut self.steps)
    }
}
