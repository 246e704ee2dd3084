//! The cache's side of the disk: the space used, the queue of jobs, and whether writes succeed.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use super::reads::{Reads, Subject};
use super::table::Entry;
use super::{
    Block, Done, Extent, FileName, Generation, Job, Place, Read, SEGMENT_HEADER_LEN, StoredTitle,
    Write,
};
use crate::cache::policy::Popularity;
use crate::cache::ram::{self, Buffer};
use crate::cache::{Purges, Segment, SegmentId, Title, TitleId};

/// Returns the space that a segment of `len` bytes takes. Its entry in the table is about as long as
/// its header was in format 1.
pub(in crate::cache) fn file_cost(len: usize) -> u64 {
    ram::cost(SEGMENT_HEADER_LEN + len)
}

/// The disk tier. It does no I/O, and counts a job's effect on the space as soon as it is queued.
#[derive(Debug, Serialize, Deserialize)]
pub(in crate::cache) struct DiskTier {
    /// The budget in bytes, which is zero if there is no disk tier.
    limit: u64,
    used: u64,
    #[serde(skip)]
    jobs: VecDeque<Job>,
    /// Something has happened that may call for a write.
    needs_review: bool,
    /// A write has failed, and no more are tried until [`Self::retry`].
    is_failing: bool,
    /// No segment is to be written, because the daemon is restarting in place.
    #[serde(skip)]
    is_paused: bool,
    #[serde(skip)]
    pub reads: Reads,
}

impl DiskTier {
    pub fn new(limit: u64) -> Self {
        Self {
            limit,
            used: 0,
            jobs: VecDeque::new(),
            needs_review: false,
            is_failing: false,
            is_paused: false,
            reads: Reads::default(),
        }
    }

    pub fn limit(&self) -> u64 {
        self.limit
    }

    pub fn used(&self) -> u64 {
        self.used
    }

    /// Returns how many bytes must be freed before `cost` more fit.
    pub fn shortfall(&self, cost: u64) -> u64 {
        (self.used + cost).saturating_sub(self.limit)
    }

    /// Counts something that is on the disk already as taking `new` bytes, where it took `old`.
    pub fn recount(&mut self, old: u64, new: u64) {
        self.used = self.used + new - old;
    }

    /// Changes the limit and returns true, unless that would add the tier or take it away.
    pub fn resize(&mut self, limit: u64) -> bool {
        if self.limit == 0 || limit == 0 {
            return false;
        }
        self.limit = limit;
        self.request_review();
        true
    }

    /// Says whether there is a disk, and it takes writes and answers reads.
    pub fn is_usable(&self) -> bool {
        self.limit > 0 && !self.is_failing && !self.reads.is_stuck()
    }

    /// Says whether writes that could be left for later may be queued now.
    pub fn takes_writes(&self) -> bool {
        self.is_usable() && !self.is_paused
    }

    pub fn suspend_writes(&mut self) {
        self.is_failing = true;
    }

    pub fn pause_writes(&mut self, is_paused: bool) {
        self.is_paused = is_paused;
        self.request_review();
    }

    pub fn retry(&mut self) {
        if self.is_failing {
            log::debug!("trying the disk again after a failed write");
            self.is_failing = false;
            self.request_review();
        }
    }

    /// Notes that something has happened that may call for a write.
    pub fn request_review(&mut self) {
        self.needs_review = true;
    }

    /// Says whether to look for segments to write now, and clears the request to do so.
    pub fn take_review(&mut self) -> bool {
        std::mem::take(&mut self.needs_review) && self.takes_writes()
    }

    pub fn next_job(&mut self) -> Option<Job> {
        self.jobs.pop_front()
    }

    pub fn note_done(&mut self, done: &Done) {
        let was_stuck = self.reads.is_stuck();
        self.reads.note_done(done);
        // Blocks come by the thousand, and change nothing that a review looks at.
        if was_stuck || !matches!(done, Done::BlockRead(..)) {
            self.request_review();
        }
    }

    // Reads.

    pub fn read_segment(&mut self, id: SegmentId, title: &Title, place: &Place, buffer: Buffer) {
        self.reads.begin(Subject::Segment(id));
        let extent = extent(title, id.serial, place.clone());
        self.jobs.push_back(Job::Read(Read::Segment { id, extent, buffer }));
    }

    pub fn read_block(
        &mut self,
        (id, block): (SegmentId, Block),
        title: &Title,
        place: &Place,
        buffer: Buffer,
    ) {
        self.reads.begin(Subject::Block(id, block));
        let extent = extent(title, id.serial, place.clone());
        self.jobs.push_back(Job::Read(Read::Block { id, extent, block, buffer }));
    }

    pub fn verify_segment(&mut self, id: SegmentId, title: &Title, place: &Place) {
        let extent = extent(title, id.serial, place.clone());
        self.reads.begin_verifying();
        self.jobs.push_back(Job::Read(Read::Verify { id, extent }));
    }

    pub fn read_table(&mut self, id: TitleId, title: &Title) {
        let title = Generation { id, number: title.generation };
        self.reads.begin(Subject::Table(title));
        self.jobs.push_back(Job::Read(Read::Table(title)));
    }

    // Writes.

    pub fn write_segment(&mut self, id: SegmentId, title: &mut Title, segment: &Segment) {
        let buffer = segment.buffer.clone().expect("only segments in RAM are spilled");
        self.used += segment.file_cost();
        title.table.note_change();
        let title = Generation { id: segment.title, number: title.generation };
        self.write(Write::Segment { id, title, meta: segment.meta, buffer });
    }

    /// Has a segment that is stored whole cut down to its base layer of `len` bytes.
    pub fn thin_segment(
        &mut self,
        id: SegmentId,
        title: &mut Title,
        segment: &Segment,
        len: usize,
    ) {
        let place = segment.place.clone().expect("only stored segments are thinned on disk");
        self.recount(segment.file_cost(), file_cost(len));
        title.table.note_change();
        let title = Generation { id: segment.title, number: title.generation };
        self.write(Write::Thin { id, title, meta: segment.meta, place });
    }

    /// Has the table take a segment's new metadata, if the segment is on the disk.
    pub fn amend_segment(&mut self, title: &mut Title, segment: &Segment) {
        if let Some(place) = segment.place.clone() {
            title.table.note_change();
            let entry = Box::new(Entry { serial: segment.serial, meta: segment.meta, place });
            self.write(Write::Amend { generation: title.generation, entry });
        }
    }

    /// Stops counting a segment that has a file, and deletes that. One that is still being written
    /// has no place yet, and is left to [`Self::delete_uncounted`].
    pub fn delete_segment(&mut self, title: &mut Title, segment: &Segment) {
        self.used -= segment.file_cost();
        if let Some(place) = &segment.place {
            self.delete_uncounted(title, segment.serial, place.clone());
        }
    }

    pub fn delete_uncounted(&mut self, title: &mut Title, serial: u64, place: Place) {
        title.table.note_change();
        if !title.is_table_loaded() {
            title.table.deleted.insert(serial);
        }
        self.write(Write::DeleteSegment(extent(title, serial, place)));
    }

    /// Brings a title's own file up to date, if the title is on disk. One that can no longer be
    /// believed loses that file, and without it its segments are never loaded again.
    pub fn save_title(&mut self, title: &Title) {
        if !title.is_on_disk {
            return;
        }
        self.write(match title.file() {
            Some(file) => Write::Title(Box::new(StoredTitle {
                file,
                summary: title.table.summary().cloned(),
            })),
            None => Write::DisownTitle { generation: title.generation },
        });
    }

    /// Asks for a summary of a title as the jobs so far will leave it.
    pub fn summarise(&mut self, id: TitleId, title: &mut Title) {
        if let Some(file) = title.file()
            && let Some(changes) = title.table.ask_for_summary()
        {
            let title = Generation { id, number: title.generation };
            self.write(Write::Summarise { title, file: file.into(), changes });
        }
    }

    pub fn delete_title(&mut self, generation: u64) {
        self.write(Write::DeleteTitle { generation });
    }

    pub fn commit(&mut self) {
        self.write(Write::Commit);
    }

    pub fn save_popularity(&mut self, popularity: Popularity) {
        if self.is_usable() && popularity.overall.plays > 0 {
            self.write(Write::Popularity(popularity.into()));
        }
    }

    /// Queues the record of purges behind the deletions that it stands for, in place of any earlier
    /// record that is still waiting.
    pub fn save_purges(&mut self, purges: &Purges) {
        if self.limit > 0 {
            self.jobs.retain(|job| !matches!(job, Job::Write(Write::Purges(_))));
            self.write(Write::Purges(purges.clone()));
        }
    }

    fn write(&mut self, write: Write) {
        self.jobs.push_back(Job::Write(write));
    }
}

fn extent(title: &Title, serial: u64, place: Place) -> Extent {
    Extent { name: FileName { generation: title.generation, serial }, place }
}
