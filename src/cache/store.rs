//! Keeps the index, the two tiers and the eviction lists in step with each other.
//!
//! Each of them has running totals or an order, so that nothing has to look at all segments. Those
//! stay right because every title and segment is added, moved and removed here.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::disk::DiskTier;
use super::eviction::{DiskVictims, Eviction, Victim};
use super::index::TitleIndex;
use super::layers::UPPER_LAYER;
use super::ram::{self, RamTier, SegmentHold};
use super::record::{self, MAX_BODY_LEN};
use super::segment::State;
use super::table::Table;
use super::{
    Freshness, Layers, Need, NoRoom, Record, Segment, SegmentId, SegmentMeta, Tiers, Title, TitleId,
};
use crate::wire::Micros;

/// The address space of an open segment, which is sealed once a record has taken it past its target.
pub(super) const OPEN_CAPACITY: usize = ram::MAX_SEGMENT_TARGET + record::HEADER_LEN + MAX_BODY_LEN;

/// No more segments than this wait to be written soon. Any other is written when its turn to be
/// evicted nears.
const MAX_UNWRITTEN: usize = 16_384;

/// Whether a segment can be written to the disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum DiskRoom {
    Enough,
    /// The disk is full of things that score higher.
    TooLittle,
    /// There may be enough, once something of this title has been evicted.
    NeedsTable(TitleId),
}

/// The parts of the cache that a change to a segment concerns.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Store {
    pub index: TitleIndex,
    pub ram: RamTier,
    pub disk: DiskTier,
    pub eviction: Eviction,
    /// How many segments each tier has dropped to make room.
    evictions: Tiers,
    /// The sealed segments that the disk has yet to be offered, the oldest first. Some may be gone.
    pub unwritten: VecDeque<SegmentId>,
    /// The titles whose files have no summary, or one for another pin. Some may be gone.
    pub unsummarised: BTreeSet<TitleId>,
}

impl Store {
    pub fn new(limits: Tiers) -> Self {
        Self {
            index: TitleIndex::default(),
            ram: RamTier::new(limits.ram),
            disk: DiskTier::new(limits.disk),
            eviction: Eviction::new(),
            evictions: Tiers::default(),
            unwritten: VecDeque::new(),
            unsummarised: BTreeSet::new(),
        }
    }

    pub fn evictions(&self) -> Tiers {
        self.evictions
    }

    pub fn add_title(&mut self, title: Title) -> TitleId {
        let id = self.index.insert_title(title);
        self.eviction.add_title(id, &self.index[id]);
        id
    }

    /// Makes a title the most recently used.
    pub fn touch(&mut self, id: TitleId) {
        let stamp = self.index.touch(id);
        self.eviction.ranking.touch(id.0, stamp);
    }

    pub fn count_play(&mut self, id: TitleId, unix_now: Micros) {
        self.index[id].count_play(unix_now);
        self.eviction.ranking.count_play(id.0, unix_now.as_secs_f64());
        self.touch(id);
    }

    pub fn save_title(&mut self, id: TitleId) {
        self.disk.save_title(&self.index[id]);
    }

    /// Retires a title that is not yet retired, and drops it unless someone is watching.
    pub fn withdraw(&mut self, id: TitleId) {
        log::debug!("{} is withdrawn from new viewers", self.index[id].identity.name);
        self.index.retire(id);
        self.save_title(id);
        self.drop_if_unused(id);
    }

    /// Drops the title if nobody is watching and it has nothing to offer a later viewer.
    pub fn drop_if_unused(&mut self, id: TitleId) {
        let title = &self.index[id];
        let is_useless = matches!(title.freshness, Freshness::Retired | Freshness::Live)
            || title.segment_count() == 0;
        if title.reader_count() > 0 || !is_useless {
            return;
        }
        // The title's folder goes as a whole, so its segments need not be deleted one by one.
        let mut cost = title.table.outside.cost;
        for segment in Vec::from_iter(title.segments()) {
            let segment = self.unlink_unlisted(segment);
            cost += if segment.has_file() { segment.file_cost() } else { 0 };
        }
        self.disk.recount(cost, 0);
        self.index[id].table = Table::default();
        self.eviction.relist_title(&self.index, id);
        let title = self.index.remove_title(id);
        self.eviction.ranking.close(id.0);
        if title.is_on_disk {
            self.disk.delete_title(title.generation);
        }
    }

    /// Adds a segment at a splice point from which none starts yet.
    pub fn link(&mut self, segment: Segment) -> SegmentId {
        let id = self.link_unlisted(segment);
        self.eviction.relist(&self.index, &self.index[id]);
        id
    }

    /// Adds one of many segments, after which the caller has their title listed anew.
    pub fn link_unlisted(&mut self, segment: Segment) -> SegmentId {
        let id = self.index.insert_segment(segment);
        self.add_to_totals(id);
        id
    }

    /// Drops a segment from both tiers but leaves its title, whose id it returns.
    pub fn unlink(&mut self, id: SegmentId) -> Option<TitleId> {
        self.index.segment(id)?;
        let segment = self.unlink_unlisted(id);
        if segment.has_file() {
            self.disk.delete_segment(&mut self.index[segment.title], &segment);
        }
        self.eviction.relist(&self.index, &segment);
        Some(segment.title)
    }

    /// Takes one of many segments out of the index. The caller sees to the disk and the lists.
    pub fn unlink_unlisted(&mut self, id: SegmentId) -> Segment {
        self.subtract_from_totals(id);
        self.index.remove_segment(id)
    }

    /// Gives a sealed segment that nobody holds other positions, unless a disk job is under way on it.
    pub fn reposition(&mut self, id: SegmentId, meta: SegmentMeta) -> bool {
        let segment = &self.index[id];
        let is_at_rest = matches!(segment.state, State::Sealed | State::Stored);
        if !is_at_rest || !self.index[segment.title].is_table_loaded() {
            return false;
        }
        let mut segment = self.unlink_unlisted(id);
        self.eviction.relist(&self.index, &segment);
        segment.meta = meta;
        self.disk.amend_segment(&mut self.index[segment.title], &segment);
        let id = self.link(segment);
        if self.index[id].state == State::Sealed {
            self.write_soon(id);
        }
        true
    }

    /// Has a sealed segment offered to the disk at the next review.
    pub fn write_soon(&mut self, id: SegmentId) {
        let may_be_written = self.index[self.index[id].title].is_checked();
        if may_be_written && self.disk.limit() > 0 && self.unwritten.len() < MAX_UNWRITTEN {
            self.unwritten.push_back(id);
        }
        self.disk.request_review();
    }

    /// Does the same for all of a title's sealed segments that are only in RAM.
    pub fn write_title_soon(&mut self, title: TitleId) {
        let segments = self.index[title].segments();
        for id in Vec::from_iter(segments.filter(|&id| self.index[id].state == State::Sealed)) {
            self.write_soon(id);
        }
    }

    /// Drops a segment from both tiers, and its title too if that leaves it unused.
    pub fn remove(&mut self, id: SegmentId) {
        if let Some(title) = self.unlink(id) {
            self.drop_if_unused(title);
        }
    }

    /// Removes those of a title's segments that meet a condition.
    pub fn remove_where(&mut self, title: TitleId, condition: impl Fn(&Segment) -> bool) {
        let segments = self.index[title].segments();
        for id in Vec::from_iter(segments.filter(|&id| condition(&self.index[id]))) {
            self.remove(id);
        }
    }

    /// Removes the segments that end before `position` and every reader, unless they are held.
    pub fn trim(&mut self, title: TitleId, position: Micros) {
        let title = &self.index[title];
        let limit = title.claims.earliest().map_or(position, |earliest| earliest.min(position));
        for id in Vec::from_iter(title.starting_in(-Micros::FOREVER, limit)) {
            let Some(segment) = self.index.segment(id) else { continue };
            if segment.meta.to.position < limit && !segment.is_held() {
                self.remove(id);
            }
        }
    }

    /// Changes a segment's state, buffer or length. No such change may bypass this.
    pub fn update(&mut self, id: SegmentId, change: impl FnOnce(&mut Segment)) {
        self.subtract_from_totals(id);
        change(&mut self.index[id]);
        self.add_to_totals(id);
        self.eviction.relist(&self.index, &self.index[id]);
    }

    pub fn hold(&mut self, id: SegmentId) -> SegmentHold {
        self.ram.hold(id, &mut self.index[id])
    }

    /// Adds an empty, open segment, unless it could displace a stored one that is not in the index.
    pub fn begin(
        &mut self,
        title: TitleId,
        meta: SegmentMeta,
        need: Need,
    ) -> Result<SegmentHold, NoRoom> {
        let has_room = self.ram.has_some_to_spare() && self.index.has_room_for(1);
        if need == Need::Optional && !has_room {
            return Err(NoRoom);
        }
        if self.index[title].may_have_outside_index(meta.track, meta.from.id) {
            return Err(NoRoom);
        }
        self.make_ram_room(ram::cost(0), need)?;
        let buffer = self.ram.allocate(0, OPEN_CAPACITY).ok_or(NoRoom)?;
        let id = self.link(Segment::in_ram(title, meta, State::Open, buffer));
        Ok(self.hold(id))
    }

    /// Adds a record to an open segment, and returns the segment's metadata.
    pub fn append(
        &mut self,
        id: SegmentId,
        record: Record<'_>,
        continues: bool,
        need: Need,
    ) -> Result<&mut SegmentMeta, NoRoom> {
        let buffer = self.index[id].buffer.as_ref().expect("open segments are in RAM");
        self.make_ram_room(buffer.cost_of_growing(record.stored_len()), need)?;

        // This runs for every packet. Growing moves a segment to no other eviction list, so the
        // rest of `update` is left out.
        self.subtract_from_totals(id);
        self.index[id].append(record, continues);
        self.add_to_totals(id);
        Ok(&mut self.index[id].meta)
    }

    /// Evicts from RAM until `bytes` are free.
    pub fn make_ram_room(&mut self, bytes: u64, need: Need) -> Result<(), NoRoom> {
        while self.ram.free() < bytes {
            self.disk.request_review();
            let victim = self.eviction.ram_victim(&self.index, self.ram.limit(), need);
            let Some(victim) = victim else {
                self.ram.blocks.take_spare().ok_or(NoRoom)?;
                continue;
            };
            self.evictions.ram += 1;
            if self.index[victim.id].state == State::Stored {
                self.update(victim.id, |segment| segment.buffer = None);
            } else {
                self.evict(victim);
            }
        }
        Ok(())
    }

    /// Evicts from the disk so that `cost` more bytes fit. It evicts only what scores lower than
    /// `rival`, and nothing at all if that is known to be too little.
    pub fn make_disk_room(&mut self, cost: u64, rival: Option<SegmentId>) -> DiskRoom {
        let shortfall = self.disk.shortfall(cost);
        let DiskVictims { victims, freed, needs_table } =
            self.eviction.disk_victims(&self.index, shortfall, rival);
        if freed < shortfall && needs_table.is_none() {
            return DiskRoom::TooLittle;
        }
        self.evict_from_disk(victims);
        needs_table.map_or(DiskRoom::Enough, DiskRoom::NeedsTable)
    }

    /// Brings the disk as near to its limit as can be, for when the limit may have been lowered.
    /// Returns the title whose table it needs to go on, if any.
    pub fn shrink_disk(&mut self) -> Option<TitleId> {
        let found = self.eviction.disk_victims(&self.index, self.disk.shortfall(0), None);
        self.evict_from_disk(found.victims);
        found.needs_table
    }

    fn evict_from_disk(&mut self, victims: Vec<Victim>) {
        self.evictions.disk += victims.len() as u64;
        for victim in victims {
            self.evict(victim);
        }
    }

    /// Drops a segment that nobody holds from both tiers, or only its upper layer.
    fn evict(&mut self, Victim { id, layer }: Victim) {
        let Some(segment) = self.index.segment(id) else { return };
        let title = &self.index[segment.title];
        let position = segment.meta.from.position.as_secs_f64();
        // Only a gap would send a viewer who is already on the way to the origin.
        let may_thin = self.eviction.serves_thinned() || title.reader_count() == 0;
        let name = &title.identity.name;
        match segment.base_len() {
            Some(base_len) if layer == UPPER_LAYER && may_thin => {
                log::debug!("evicting the upper layer of {name} at {position:.1} s");
                self.thin(id, base_len);
            }
            _ => {
                log::debug!("evicting a segment of {name} at {position:.1} s");
                self.remove(id);
            }
        }
    }

    /// Cuts a segment down to its base layer: in its file if it has one, and otherwise in RAM.
    fn thin(&mut self, id: SegmentId, base_len: usize) {
        let (title, segment) = self.index.with_title_mut(id);
        let (state, buffer) = if segment.has_file() {
            self.disk.thin_segment(id, title, segment, base_len);
            (State::Spilling, None)
        } else if let Some(records) = segment.bytes()
            && let Some(mut buffer) = self.ram.allocate(0, base_len)
        {
            for run in segment.meta.layers.base(records) {
                buffer.extend(run);
            }
            (State::Sealed, Some(Arc::new(buffer)))
        } else {
            self.remove(id);
            return;
        };
        self.update(id, |segment| {
            segment.meta.layers = Layers::Thinned;
            segment.len = base_len;
            segment.buffer = buffer;
            segment.state = state;
            segment.place = None;
        });
        self.index.with_title_mut(id).0.note_thinned();
    }

    fn add_to_totals(&mut self, id: SegmentId) {
        let (title, segment) = self.index.with_title_mut(id);
        title.totals.add(segment);
        self.ram.add(segment);
    }

    fn subtract_from_totals(&mut self, id: SegmentId) {
        let (title, segment) = self.index.with_title_mut(id);
        title.totals.subtract(segment);
        self.ram.subtract(segment);
    }
}
