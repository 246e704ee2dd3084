//! The cache's side of the disk: the space used, the queue of jobs, and the disk's health.
//!
//! Only this and [`Folder`](super::Folder) know how segments are laid out in files.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use super::{Done, FileName, Job, SEGMENT_HEADER_LEN, TitleFile};
use crate::cache::policy::Popularity;
use crate::cache::ram::{self, Buffer};
use crate::cache::{Freshness, Purges, Segment, SegmentId, Title};

/// The disk is stuck once a read has gone unanswered for more than this many one-second checks.
const MAX_READ_CHECKS: usize = 2;

/// Returns the space that the file of a segment of `len` bytes takes.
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
    /// The reads that are under way, the oldest first.
    #[serde(skip)]
    reads: VecDeque<PendingRead>,
    /// A read is overdue. This stays set until all reads have been answered.
    #[serde(skip)]
    is_stuck: bool,
}

#[derive(Debug)]
struct PendingRead {
    id: SegmentId,
    checks: usize,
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
            reads: VecDeque::new(),
            is_stuck: false,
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
        self.limit > 0 && !self.is_failing && !self.is_stuck
    }

    pub fn is_stuck(&self) -> bool {
        self.is_stuck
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

    /// Counts one more check against each read that is under way.
    pub fn age_reads(&mut self) {
        for read in &mut self.reads {
            read.checks += 1;
        }
        if self.reads.front().is_some_and(|oldest| oldest.checks > MAX_READ_CHECKS) {
            self.is_stuck = true;
        }
    }

    /// Notes that something has happened that may call for a write.
    pub fn request_review(&mut self) {
        self.needs_review = true;
    }

    /// Says whether to look for segments to write now, and clears the request to do so.
    pub fn take_review(&mut self) -> bool {
        std::mem::take(&mut self.needs_review) && self.is_usable() && !self.is_paused
    }

    pub fn next_job(&mut self) -> Option<Job> {
        self.jobs.pop_front()
    }

    pub fn note_done(&mut self, done: &Done) {
        self.request_review();
        if let Done::Read(id, _) | Done::Damaged(id) = *done {
            self.reads.retain(|read| read.id != id);
            if self.reads.is_empty() {
                self.is_stuck = false;
            }
        }
    }

    /// Counts the file of a segment that an earlier run left.
    pub fn count_found(&mut self, segment: &Segment) {
        self.used += segment.file_cost();
    }

    pub fn write_segment(&mut self, id: SegmentId, title: &Title, segment: &Segment) {
        let buffer = segment.buffer.clone().expect("only segments in RAM are spilled");
        let name = file_name(title, id.serial);
        self.used += segment.file_cost();
        self.jobs.push_back(Job::WriteSegment { id, name, meta: segment.meta, buffer });
    }

    pub fn read_segment(&mut self, id: SegmentId, title: &Title, segment: &Segment, into: Buffer) {
        let name = file_name(title, id.serial);
        self.reads.push_back(PendingRead { id, checks: 0 });
        self.jobs.push_back(Job::Read { id, name, meta: segment.meta, buffer: into });
    }

    pub fn verify_segment(&mut self, id: SegmentId, title: &Title) {
        self.jobs.push_back(Job::Verify { id, name: file_name(title, id.serial) });
    }

    /// Has the file of a segment that is still whole cut down to its base layer of `len` bytes.
    pub fn thin_segment(&mut self, id: SegmentId, title: &Title, segment: &Segment, len: usize) {
        let name = file_name(title, id.serial);
        self.used -= segment.file_cost() - file_cost(len);
        self.jobs.push_back(Job::Thin { id, name, meta: segment.meta, len: segment.len });
    }

    /// Deletes the file of a segment, which must have one.
    pub fn delete_segment(&mut self, title: &Title, segment: &Segment) {
        self.used -= segment.file_cost();
        self.jobs.push_back(Job::DeleteSegment(file_name(title, segment.serial)));
    }

    /// Brings a title's own file up to date, if the title is on disk. One that can no longer be
    /// believed loses that file, and without it its segments are never loaded again.
    pub fn save_title(&mut self, title: &Title) {
        if !title.is_on_disk {
            return;
        }
        let generation = title.generation;
        let job = match title.freshness {
            Freshness::Checked(checked) => Job::WriteTitle(TitleFile {
                generation,
                identity: title.identity.clone(),
                checked,
                last_used: title.last_used,
                pinned_until: title.pinned_until,
                notes: title.notes.clone(),
            }),
            _ => Job::DisownTitle { generation },
        };
        self.jobs.push_back(job);
    }

    pub fn delete_title(&mut self, generation: u64) {
        self.jobs.push_back(Job::DeleteTitle { generation });
    }

    pub fn save_popularity(&mut self, popularity: Popularity) {
        if self.is_usable() && popularity.overall.plays > 0 {
            self.jobs.push_back(Job::WritePopularity(popularity.into()));
        }
    }

    /// Queues the record of purges behind the deletions that it stands for, in place of any earlier
    /// record that is still waiting.
    pub fn save_purges(&mut self, purges: &Purges) {
        if self.limit > 0 {
            self.jobs.retain(|job| !matches!(job, Job::WritePurges(_)));
            self.jobs.push_back(Job::WritePurges(purges.clone()));
        }
    }
}

fn file_name(title: &Title, serial: u64) -> FileName {
    FileName { generation: title.generation, serial }
}
