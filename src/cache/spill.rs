//! Moving segments between RAM and disk.
//!
//! Eviction cannot wait for a disk, so segments are written shortly before their turn comes, and
//! evicting one is then only a matter of dropping its RAM.

use std::cmp::Reverse;
use std::collections::{BTreeSet, VecDeque};
use std::rc::Weak;
use std::sync::Arc;

use super::disk::{Done, FileName, Found, Job, SEGMENT_HEADER_LEN, TitleFile};
use super::policy::Piece;
use super::segment::State;
use super::shelf::{Shelf, Totals};
use super::stall::Reads;
use super::{Cache, Freshness, Kind, Need, Segment, SegmentId, Title, TitleId, ram};
use crate::wire::Micros;

/// Room for a few seconds of arrivals while an SD card pauses to erase.
const MIN_HEADROOM: u64 = 8 << 20;

/// The cache's books on the disk tier.
#[derive(Debug)]
pub(super) struct Disk {
    pub limit: u64,
    pub used: u64,
    /// Something happened that may call for a write.
    pub review: bool,
    pub reads: Reads,
    failing: bool,
    pub jobs: VecDeque<Job>,
    /// Titles that may have kept segments still to be written. Some may be gone.
    pub kept_unsaved: BTreeSet<TitleId>,
}

impl Disk {
    pub fn new(limit: u64) -> Self {
        Self {
            limit,
            used: 0,
            review: false,
            reads: Reads::default(),
            failing: false,
            jobs: VecDeque::new(),
            kept_unsaved: BTreeSet::new(),
        }
    }

    pub fn forget(&mut self, generation: u64, segment: &Segment) {
        if segment.has_file() {
            self.used -= segment.file_cost();
            self.jobs
                .push_back(Job::DeleteSegment(FileName { generation, serial: segment.serial }));
        }
    }

    pub fn forget_folder(&mut self, title: &Title) {
        if title.has_folder {
            self.jobs.push_back(Job::DeleteTitle { generation: title.generation });
        }
    }
}

impl Cache {
    /// The next piece of disk work. Jobs other than [reads](Job::is_read) must be done in this order.
    pub fn poll_job(&mut self) -> Option<Job> {
        if std::mem::take(&mut self.disk.review) && self.has_disk() {
            self.spill_ahead();
        }
        self.disk.jobs.pop_front()
    }

    pub fn handle_done(&mut self, done: Done) {
        self.disk.review = true;
        if let Done::Read(id, _) | Done::Damaged(id) = done {
            self.disk.reads.end(id);
        }
        match done {
            Done::Written(id) if self.segment(id).is_some() => {
                self.change(id, |segment| segment.state = State::Stored)
            }
            Done::NotWritten(id) if self.segment(id).is_some() => {
                let segment = &self.segments[id.key];
                self.disk.forget(self.titles[segment.title.0].generation, segment);
                self.disk.kept_unsaved.insert(segment.title);
                self.disk.failing = true;
                self.change(id, |segment| segment.state = State::Sealed);
            }
            Done::Read(id, buffer) if self.segment(id).is_some() => self.change(id, |segment| {
                (segment.state, segment.buffer) = (State::Stored, Some(Arc::new(buffer)))
            }),
            Done::Popularity(popularity) => self.ranking.restore(*popularity),
            Done::Purges(purges) => self.books.restore(purges),
            Done::Damaged(id) => self.drop_damaged(id),
            Done::Found(found) => self.adopt(found),
            // Evicted while the disk was busy with it.
            Done::Written(_) | Done::NotWritten(_) | Done::Read(..) => {}
        }
    }

    /// Whether evicted segments have somewhere to go.
    pub fn has_disk(&self) -> bool {
        self.disk.limit > 0 && !self.disk.failing && !self.disk.reads.are_stuck
    }

    /// After a failed write the cache runs from RAM until this is called.
    pub fn retry_disk(&mut self) {
        self.disk.review |= std::mem::take(&mut self.disk.failing);
    }

    /// Gives a disk tier another size. It cannot add one or take one away.
    pub fn resize_disk(&mut self, limit: u64) {
        if self.disk.limit > 0 && limit > 0 {
            (self.disk.limit, self.disk.review) = (limit, true);
            self.keep_within_allowance();
            self.make_disk_room(0, None);
        }
    }

    /// Starts to bring a segment into RAM, unless it is there or there is no room yet.
    pub fn promote(&mut self, pin: &super::Pin) {
        let Some(segment) = self.segment(pin.id) else { return };
        let (len, meta) = (segment.len, segment.meta);
        let wanted = segment.buffer.is_none() && segment.state == State::Stored;
        if wanted
            && matches!(meta.kind, Kind::Media { .. })
            && self.make_room(ram::cost(len), Need::Vital).is_ok()
            && let Some(buffer) = self.ram.allocate(len, len)
        {
            let (id, name) = (pin.id, self.file_name(pin.id));
            self.change(id, |segment| {
                (segment.state, segment.unverified) = (State::Promoting, false)
            });
            self.disk.reads.begin(id);
            self.disk.jobs.push_back(Job::Read { id, name, meta, buffer });
        }
    }

    /// Has a doubtful file checked, so that damage shows while there is still time to
    /// ask the origin. It takes no RAM.
    pub fn verify(&mut self, id: SegmentId) {
        if self.segment(id).is_some() && std::mem::take(&mut self.segments[id.key].unverified) {
            self.disk.jobs.push_back(Job::Verify { id, name: self.file_name(id) });
        }
    }

    /// For a clean stop: writes out all that is only in RAM, the most valuable first.
    pub fn spill_everything(&mut self) {
        if !self.has_disk() {
            return;
        }
        self.save_popularity();
        self.ranking.settle();
        let mut ids: Vec<_> = self.on(Shelf::Unsaved).map(|one| one.id).collect();
        while let Some(id) = ids.pop() {
            self.seal(id);
            self.spill(id);
        }
        // Their order of use has changed since they were written.
        for (_, title) in self.recency.clone() {
            self.save_title(title);
        }
    }

    pub fn save_popularity(&mut self) {
        let popularity = self.ranking.popularity();
        if self.has_disk() && popularity.capabilities.plays > 0 {
            self.disk.jobs.push_back(Job::WritePopularity(popularity.into()));
        }
    }

    /// What is free, or can be had without losing anything once the disk has caught up.
    fn spare_ram(&self) -> u64 {
        let Totals { copies, pinned_copies, spilling, .. } = &*self.totals;
        self.ram.free() + copies.get() - pinned_copies.get() + spilling.get()
    }

    fn spill_ahead(&mut self) {
        let headroom = (self.ram.limit / 4).max(MIN_HEADROOM);
        let mut wanted = headroom.saturating_sub(self.spare_ram());
        let (mut due, mut spare) = (Vec::new(), self.spare_ram());
        self.ranking.settle();
        for one in self.on(Shelf::Unsaved).filter(|one| one.piece.layer == 0) {
            if wanted == 0 {
                break;
            } else if self.ranking.is_surplus(one.piece.title) && spare >= self.ram.limit / 8 {
                // It is only passing through, and will most likely be gone before its turn comes.
                wanted = wanted.saturating_sub(one.segment.cost());
            } else if one.segment.state == State::Sealed
                && matches!(one.title.freshness, Freshness::Checked(_))
            {
                // One that the disk turns away can be evicted all the same.
                wanted = wanted.saturating_sub(one.segment.cost());
                spare += one.segment.cost();
                due.push(one.id);
            }
        }
        self.disk.kept_unsaved.retain(|&TitleId(index)| {
            let Some((title, until)) =
                self.titles.get(index).and_then(|it| Some((it, it.kept_until()?)))
            else {
                return false;
            };
            let (kept, before) = (title.starting_in(-Micros::FOREVER, until), due.len());
            due.extend(kept.filter(|id| self.segments[id.key].state == State::Sealed));
            due.len() > before
        });
        // A queued write cannot be evicted, so a slow disk may hold only part of the RAM.
        for id in due {
            if self.totals.spilling.get() < self.ram.limit / 2 {
                self.spill(id);
            }
        }
    }

    /// Queues a write, unless the disk is full of things that are worth more.
    fn spill(&mut self, id: SegmentId) -> bool {
        let Some(segment) = self.segment(id).filter(|segment| segment.state == State::Sealed)
        else {
            return false;
        };
        let (title, meta, cost) = (segment.title, segment.meta, segment.file_cost());
        let buffer = segment.buffer.clone().expect("sealed segments are in RAM");
        let is_needed =
            self.title(title).keeps(segment) || self.title(title).is_approached(segment);
        let rival = (!is_needed).then_some(id);
        if !matches!(self.title(title).freshness, Freshness::Checked(_))
            || !self.make_disk_room(cost, rival)
        {
            return false;
        }
        if !std::mem::replace(&mut self.titles[title.0].has_folder, true) {
            self.save_title(title);
        }
        self.change(id, |segment| segment.state = State::Spilling);
        self.disk.used += cost;
        let name = self.file_name(id);
        self.disk.jobs.push_back(Job::WriteSegment { id, name, meta, buffer });
        true
    }

    /// Evicts only what is more expendable than `newcomer`, and nothing unless that is enough.
    fn make_disk_room(&mut self, cost: u64, newcomer: Option<SegmentId>) -> bool {
        let mut short = (self.disk.used + cost).saturating_sub(self.disk.limit);
        if short == 0 {
            return true;
        }
        self.ranking.settle();
        let rank = |segment: &Segment, piece| {
            (self.ranking.worth(piece), Reverse(segment.meta.from.position))
        };
        let bar = newcomer.map(|id| &self.segments[id.key]).map(|segment| {
            rank(segment, Piece { title: segment.title.0, slice: self.slice_of(segment), layer: 0 })
        });
        let mut victims = Vec::new();
        for one in self.on(Shelf::Files) {
            if short == 0 || bar.is_some_and(|bar| rank(one.segment, one.piece) >= bar) {
                break;
            }
            if one.segment.state == State::Stored && !one.segment.is_pinned() && one.is_unwanted() {
                let base =
                    one.segment.base_len().map_or(0, |len| ram::cost(SEGMENT_HEADER_LEN + len));
                short = short.saturating_sub(match one.piece.layer {
                    1 => one.segment.file_cost() - base,
                    _ if base > 0 && victims.contains(&(one.id, 1)) => base,
                    _ => one.segment.file_cost(),
                });
                victims.push((one.id, one.piece.layer));
            }
        }
        // With no newcomer to turn away, some room is better than none.
        if short == 0 || cost == 0 {
            self.evictions.disk += victims.len() as u64;
            victims.into_iter().for_each(|(id, layer)| self.lose(id, layer));
        }
        short == 0
    }

    /// Brings the title's own file up to date. Without one, its segments are never loaded again.
    pub(super) fn save_title(&mut self, id: TitleId) {
        let title = &self.titles[id.0];
        let generation = title.generation;
        match title.freshness {
            _ if !title.has_folder => {}
            Freshness::Checked(checked) => self.disk.jobs.push_back(Job::WriteTitle(TitleFile {
                generation,
                identity: title.identity.clone(),
                checked,
                last_used: title.last_used,
                kept_until: title.kept_until,
                notes: title.notes.clone(),
            })),
            _ => self.disk.jobs.push_back(Job::DisownTitle { generation }),
        }
    }

    /// Takes in a title from an earlier run.
    fn adopt(&mut self, Found { title: file, segments }: Found) {
        if self.current.contains_key(&file.identity.key) {
            return self.disk.jobs.push_back(Job::DeleteTitle { generation: file.generation });
        }
        self.uses = self.uses.max(file.last_used);
        let mut title =
            Title::new(file.identity, Freshness::Checked(file.checked), file.generation);
        (title.has_folder, title.last_used) = (true, file.last_used);
        (title.kept_until, title.notes) = (file.kept_until, file.notes);
        let title = self.add_title(title);
        for header in segments {
            let segment = Segment {
                meta: header.meta,
                title,
                serial: header.name.serial,
                revision: 0,
                state: State::Stored,
                unverified: true,
                len: header.len,
                last_record: 0,
                buffer: None,
                pin: Weak::new(),
            };
            self.disk.used += segment.file_cost();
            // A crash between an eviction and its deletion can leave two ways on from one splice point.
            match self.title(title).after(segment.meta.track, segment.meta.from.id) {
                Some(_) => self.disk.forget(file.generation, &segment),
                None => _ = self.link(segment),
            }
        }
        self.collect(title);
        // The budget may have shrunk since.
        if file.kept_until.is_some() {
            self.keep_within_allowance();
        }
        self.make_disk_room(0, None);
    }

    pub(super) fn file_name(&self, id: SegmentId) -> FileName {
        let generation = self.title(self.segments[id.key].title).generation;
        FileName { generation, serial: id.serial }
    }
}
