//! Chooses what to evict. The [policy](super::policy) says which slice of which title goes first,
//! and a slice loses its last segment first.

use std::cmp::Reverse;

use serde::{Deserialize, Serialize};

use super::index::TitleIndex;
use super::layers::{BASE_LAYER, LAYERS, UPPER_LAYER};
use super::policy::{Piece, Popularity, Ranking, SLICES, Score};
use super::segment::State;
use super::table::TableState;
use super::{Segment, SegmentId, Title, TitleId, disk};
use crate::config::{Layering, Policy};
use crate::wire::Micros;

/// How much depends on getting memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Need {
    /// The viewer is served by the origin anyway.
    Optional,
    /// A viewer will stall without the memory.
    Vital,
}

/// The error when everything in RAM is in use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NoRoom;

/// The lists from which victims are taken. A segment can be on one for RAM and on the disk's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum EvictionList {
    /// Segments in RAM and on disk, so that dropping them from RAM loses nothing.
    Clean,
    /// Segments in RAM that are not yet safely on disk.
    Dirty,
    /// Segments that have a file.
    Disk,
}

impl EvictionList {
    const ALL: [Self; 3] = [Self::Clean, Self::Dirty, Self::Disk];

    fn contains(self, segment: &Segment) -> bool {
        match self {
            Self::Clean => segment.is_clean(),
            Self::Dirty => segment.buffer.is_some() && !segment.is_clean(),
            Self::Disk => segment.has_file(),
        }
    }
}

/// A segment to evict. If `layer` is the upper one, the base layer may stay.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Victim {
    pub id: SegmentId,
    pub layer: usize,
}

/// What can be evicted from the disk.
#[derive(Debug, Default)]
pub(super) struct DiskVictims {
    pub victims: Vec<Victim>,
    /// The bytes that evicting them would free.
    pub freed: u64,
    /// More could be evicted from this title, if its table were loaded.
    pub needs_table: Option<TitleId>,
}

/// A segment, or its upper layer, as it stands on an eviction list.
pub(super) struct Candidate<'a> {
    pub id: SegmentId,
    pub segment: &'a Segment,
    pub title: &'a Title,
    pub piece: Piece,
    score: Score,
}

impl Candidate<'_> {
    /// Says whether no viewer is counting on the segment and the operator has not pinned it.
    fn is_unwanted(&self) -> bool {
        let is_claimed =
            self.score.is_protected() && self.title.claims.time_until(self.segment).is_some();
        !is_claimed && !self.title.pins(self.segment)
    }

    fn victim(&self) -> Victim {
        Victim { id: self.id, layer: self.piece.layer }
    }
}

impl DiskVictims {
    fn add(&mut self, candidate: &Candidate<'_>) {
        let Candidate { id, segment, piece, .. } = *candidate;
        let base_cost = segment.base_len().map_or(0, disk::file_cost);
        self.freed += if piece.layer == UPPER_LAYER {
            segment.file_cost() - base_cost
        } else if base_cost > 0 && self.victims.contains(&Victim { id, layer: UPPER_LAYER }) {
            base_cost
        } else {
            segment.file_cost()
        };
        self.victims.push(candidate.victim());
    }
}

/// The eviction lists, and the settings that decide their order.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Eviction {
    /// The order of each list. It numbers titles as the index does.
    pub ranking: Ranking,
    layering: Layering,
    serves_thinned: bool,
    presumes_surplus: bool,
}

impl Eviction {
    pub fn new() -> Self {
        Self {
            ranking: Ranking::new(EvictionList::ALL.len(), LAYERS),
            layering: Layering::Oioo,
            serves_thinned: false,
            presumes_surplus: false,
        }
    }

    pub fn set_policy(&mut self, policy: Policy, layering: Layering, serves_thinned: bool) {
        self.layering = layering;
        self.serves_thinned = serves_thinned;
        self.ranking.set_policy(policy, layering);
    }

    /// Says whether a segment's upper layer can be evicted by itself.
    pub fn is_layered(&self) -> bool {
        self.layering != Layering::Oioo
    }

    /// Says whether viewers may be sent segments that have lost their upper layer.
    pub fn serves_thinned(&self) -> bool {
        self.serves_thinned
    }

    pub fn popularity(&self) -> Popularity {
        self.ranking.popularity()
    }

    pub fn restore(&mut self, popularity: Popularity) {
        self.ranking.restore(popularity);
    }

    pub fn add_title(&mut self, id: TitleId, title: &Title) {
        self.ranking.open(id.0, title.identity.key.short(), title.length().as_secs_f64());
        self.ranking.touch(id.0, title.last_used);
        self.ranking.set_pinned(id.0, title.pinned_slices());
        self.set_surplus(id, self.presumes_surplus && title.identity.recorded);
    }

    pub fn set_surplus(&mut self, id: TitleId, is_surplus: bool) {
        self.ranking.set_surplus(id.0, is_surplus);
    }

    pub fn presume_surplus(&mut self, index: &TitleIndex, is_on: bool) {
        self.presumes_surplus = is_on;
        if !is_on {
            for (id, _) in index.iter() {
                self.set_surplus(id, false);
            }
        }
    }

    /// Works out again which lists have something of the slice in which `changed` starts. That
    /// segment may have just left the index.
    pub fn relist(&mut self, index: &TitleIndex, changed: &Segment) {
        let title = &index[changed.title];
        self.relist_slice(index, changed.title, title.slice_at(changed.meta.from.position));
        self.resize(changed.title, title);
    }

    /// Does the same for all of a title, whose table has been loaded or unloaded.
    pub fn relist_title(&mut self, index: &TitleIndex, id: TitleId) {
        for slice in 0..SLICES {
            self.relist_slice(index, id, slice);
        }
        self.resize(id, &index[id]);
    }

    fn relist_slice(&mut self, index: &TitleIndex, id: TitleId, slice: usize) {
        let title = &index[id];
        let mut listed = [[false; LAYERS]; EvictionList::ALL.len()];
        if let Some(summary) = title.table.stand_in() {
            let slices = title.slices_in_summary(slice);
            let has = |layer| summary.evictable(layer, title.pinned_until) & slices != 0;
            listed[EvictionList::Disk as usize] =
                [has(BASE_LAYER), has(UPPER_LAYER) && self.is_layered()];
        }
        for segment in title.in_slice(slice) {
            for list in EvictionList::ALL {
                for layer in [BASE_LAYER, UPPER_LAYER] {
                    listed[list as usize][layer] |= self.is_listed(&index[segment], list, layer);
                }
            }
        }
        for (list, layers) in listed.into_iter().enumerate() {
            for (layer, is_listed) in layers.into_iter().enumerate() {
                self.ranking.set_listed(list, Piece { title: id.0, slice, layer }, is_listed);
            }
        }
    }

    fn resize(&mut self, id: TitleId, title: &Title) {
        self.ranking.set_size(id.0, title.bytes_a_second() * title.length().as_secs_f64());
    }

    /// Goes through a list, the lowest score first. The ranking must have been refreshed.
    pub fn candidates<'a>(
        &'a self,
        index: &'a TitleIndex,
        list: EvictionList,
    ) -> impl Iterator<Item = Candidate<'a>> {
        let pieces = self.ranking.lowest_first(list as usize);
        pieces.flat_map(move |(score, piece)| self.candidates_in(index, list, score, piece))
    }

    /// Goes through what one piece has on a list, its last segment first.
    fn candidates_in<'a>(
        &'a self,
        index: &'a TitleIndex,
        list: EvictionList,
        score: Score,
        piece: Piece,
    ) -> impl Iterator<Item = Candidate<'a>> {
        let title = &index[TitleId(piece.title)];
        title
            .in_slice(piece.slice)
            .rev()
            .map(move |id| Candidate { id, segment: &index[id], title, piece, score })
            .filter(move |candidate| self.is_listed(candidate.segment, list, piece.layer))
    }

    /// Chooses the next segment to leave RAM.
    pub fn ram_victim(&mut self, index: &TitleIndex, ram_limit: u64, need: Need) -> Option<Victim> {
        self.ranking.refresh();
        if let Some(id) = provisional_victim(index, ram_limit) {
            return Some(Victim { id, layer: BASE_LAYER });
        }
        let evictable = |list| {
            self.candidates(index, list).filter(|candidate| can_leave_ram(candidate.segment))
        };
        if let Some(clean) = evictable(EvictionList::Clean).next() {
            return Some(clean.victim());
        }
        if let Some(unwanted) = evictable(EvictionList::Dirty).find(Candidate::is_unwanted) {
            return Some(unwanted.victim());
        }
        if need == Need::Optional {
            return None;
        }
        // All that is left is wanted. Take what is not pinned and will be needed last.
        let least_urgent = evictable(EvictionList::Dirty)
            .filter(|candidate| candidate.piece.layer == BASE_LAYER)
            .max_by_key(|Candidate { title, segment, .. }| {
                (!title.pins(segment), title.claims.time_until(segment))
            })?;
        Some(least_urgent.victim())
    }

    /// Chooses segments to evict from the disk until `wanted` bytes would be freed, among those that
    /// score lower than `rival`. There may be too few.
    pub fn disk_victims(
        &mut self,
        index: &TitleIndex,
        wanted: u64,
        rival: Option<SegmentId>,
    ) -> DiskVictims {
        let mut found = DiskVictims::default();
        if wanted == 0 {
            return found;
        }
        self.ranking.refresh();
        let rank = |piece, position| (self.ranking.unclaimed_score(piece), Reverse(position));
        let rival_rank = rival.map(|id| {
            let Segment { title, meta, .. } = &index[id];
            let slice = index[*title].slice_at(meta.from.position);
            rank(Piece { title: title.0, slice, layer: BASE_LAYER }, meta.from.position)
        });
        let beats_rival =
            |piece, position| rival_rank.is_some_and(|it| rank(piece, position) >= it);
        for (score, piece) in self.ranking.lowest_first(EvictionList::Disk as usize) {
            if found.freed >= wanted || beats_rival(piece, Micros::FOREVER) {
                break;
            }
            let id = TitleId(piece.title);
            let table = &index[id].table;
            if table.state == TableState::Unloaded && table.was_refused_room {
                continue;
            }
            if let TableState::Unloaded | TableState::Loading = table.state {
                found.needs_table = Some(id);
                break;
            }
            for candidate in self.candidates_in(index, EvictionList::Disk, score, piece) {
                let segment = candidate.segment;
                if found.freed >= wanted || beats_rival(piece, segment.meta.from.position) {
                    return found;
                }
                if segment.state == State::Stored && !segment.is_held() && candidate.is_unwanted() {
                    found.add(&candidate);
                }
            }
        }
        found
    }

    fn is_listed(&self, segment: &Segment, list: EvictionList, layer: usize) -> bool {
        let has_layers = self.is_layered() && list != EvictionList::Clean;
        list.contains(segment)
            && (layer == BASE_LAYER || (has_layers && segment.base_len().is_some()))
    }
}

/// Chooses a segment of a provisional title, if such titles have more than a quarter of RAM. A live
/// stream is provisional and endless, and must not push everything else out.
fn provisional_victim(index: &TitleIndex, ram_limit: u64) -> Option<SegmentId> {
    let bytes: u64 = index.provisional().map(|title| title.totals.ram_bytes()).sum();
    if bytes <= ram_limit / 4 {
        return None;
    }
    let mut titles: Vec<_> = index.provisional().collect();
    titles.sort_by_key(|title| title.last_used);
    for title in titles {
        for id in title.segments().rev() {
            let segment = &index[id];
            if can_leave_ram(segment) && title.claims.time_until(segment).is_none() {
                return Some(id);
            }
        }
    }
    None
}

fn can_leave_ram(segment: &Segment) -> bool {
    !segment.is_held() && segment.state != State::Spilling
}
