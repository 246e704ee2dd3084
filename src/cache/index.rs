//! The index, which owns every title and segment and finds them again.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::{Index, IndexMut};

use serde::{Deserialize, Serialize};
use slab::Slab;

use super::disk::Generation;
use super::table::TableState;
use super::{
    CachedPrefix, Coverage, Freshness, Scope, Segment, SegmentId, Title, TitleId, TitleKey,
};

/// Every title, and the segments of those whose tables are loaded. Indexing by the id of one that is
/// gone is a bug.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct TitleIndex {
    titles: Slab<Title>,
    #[serde(with = "crate::snapshot::compact")]
    segments: Slab<Segment>,
    /// The present generation of each title. Retired ones are left out.
    current: HashMap<TitleKey, TitleId>,
    /// All titles, the least recently used first.
    recency: BTreeSet<(u64, TitleId)>,
    /// The stamp of the latest use of any title.
    last_use: u64,
    /// The titles that were provisional when they were added.
    added_provisional: BTreeSet<TitleId>,
    /// The titles whose tables are loaded.
    loaded: BTreeSet<TitleId>,
    /// The number of segments that each table will add which is being loaded whole.
    loading: BTreeMap<TitleId, usize>,
    /// The most segments that the index may have, if there is a limit.
    #[serde(skip)]
    pub(super) max_segments: Option<usize>,
}

impl TitleIndex {
    pub(super) fn get(&self, id: TitleId) -> Option<&Title> {
        self.titles.get(id.0)
    }

    /// Says whether the title that a job was for is still there.
    pub(super) fn has(&self, title: Generation) -> bool {
        self.get(title.id).is_some_and(|present| present.generation == title.number)
    }

    pub(super) fn has_room_for(&self, segments: usize) -> bool {
        let expected: usize = self.loading.values().sum();
        self.max_segments.is_none_or(|most| self.segments.len() + expected + segments <= most)
    }

    /// Says whether the index has more than half the segments that it may.
    pub fn is_crowded(&self) -> bool {
        self.max_segments.is_some_and(|most| !self.has_room_for(most / 2))
    }

    pub(super) fn loaded(&self) -> impl Iterator<Item = TitleId> {
        self.loaded.iter().copied()
    }

    pub(super) fn with_table_state(&self, state: TableState) -> Vec<TitleId> {
        self.iter().filter(|(_, title)| title.table.state == state).map(|(id, _)| id).collect()
    }

    pub(super) fn set_table_state(&mut self, id: TitleId, state: TableState) {
        self[id].table.state = state;
        self.loaded.remove(&id);
        self.loading.remove(&id);
        match state {
            TableState::Loaded => {
                self.loaded.insert(id);
            }
            TableState::Loading if self[id].table.window.is_none() => {
                self.loading.insert(id, self[id].table.outside.count);
            }
            TableState::Loading | TableState::Unloaded | TableState::Unreadable => {}
        }
    }

    /// Counts the segments in the tables that are loaded.
    pub fn loaded_segment_count(&self) -> usize {
        self.segments.len()
    }

    pub(super) fn segment(&self, id: SegmentId) -> Option<&Segment> {
        self.segments.get(id.key).filter(|segment| segment.serial == id.serial)
    }

    /// Returns a segment, which must exist, together with its title.
    pub(super) fn with_title_mut(&mut self, id: SegmentId) -> (&mut Title, &mut Segment) {
        let segment = &mut self.segments[id.key];
        (&mut self.titles[segment.title.0], segment)
    }

    pub(super) fn id_of(&self, key: &TitleKey) -> Option<TitleId> {
        self.current.get(key).copied()
    }

    pub(super) fn in_scope(&self, scope: Scope) -> Vec<TitleId> {
        match scope {
            Scope::All => self.current.values().copied().collect(),
            Scope::Title(key) => Vec::from_iter(self.id_of(&key)),
        }
    }

    /// Counts the titles that new viewers can get.
    pub fn title_count(&self) -> usize {
        self.current.len()
    }

    /// Lists the titles that new viewers can get, the most recently used first.
    pub fn titles(&self) -> impl Iterator<Item = &Title> {
        let titles = self.by_recency().rev().map(|id| &self[id]);
        titles.filter(|title| title.freshness != Freshness::Retired)
    }

    /// Sums up what is stored of a title.
    pub fn coverage(&self, title: &Title) -> Coverage {
        Coverage::of(self, title)
    }

    /// Returns how far a track can be played from its start without a gap.
    pub fn cached_prefix(&self, title: &Title, track: u8) -> CachedPrefix {
        CachedPrefix::of(self, title, track)
    }

    /// Lists all titles, retired ones too, in no useful order.
    pub(super) fn iter(&self) -> impl Iterator<Item = (TitleId, &Title)> {
        self.titles.iter().map(|(key, title)| (TitleId(key), title))
    }

    /// Lists all segments, in no useful order.
    pub(super) fn segments(&self) -> impl Iterator<Item = (SegmentId, &Segment)> {
        self.segments
            .iter()
            .map(|(key, segment)| (SegmentId { key, serial: segment.serial }, segment))
    }

    /// Lists all titles, the least recently used first.
    pub(super) fn by_recency(&self) -> impl DoubleEndedIterator<Item = TitleId> {
        self.recency.iter().map(|&(_, id)| id)
    }

    /// Lists the titles that may yet turn out to be live.
    pub(super) fn provisional(&self) -> impl Iterator<Item = &Title> {
        let titles = self.added_provisional.iter().map(|&id| &self[id]);
        titles.filter(|title| title.freshness == Freshness::Provisional)
    }

    /// Lists a title's segments in the order of their starts.
    pub(super) fn segments_of<'a>(&'a self, title: &'a Title) -> impl Iterator<Item = &'a Segment> {
        title.segments().map(|id| &self[id])
    }

    /// Adds a title as the present generation under its key.
    pub(super) fn insert_title(&mut self, title: Title) -> TitleId {
        let id = TitleId(self.titles.vacant_key());
        if title.freshness == Freshness::Provisional {
            self.added_provisional.insert(id);
        }
        // A title from an earlier run brings that run's stamp with it.
        self.last_use = self.last_use.max(title.last_used);
        self.current.insert(title.identity.key, id);
        self.recency.insert((title.last_used, id));
        if title.table.is_loaded() {
            self.loaded.insert(id);
        }
        self.titles.insert(title);
        id
    }

    /// Hides a title from new viewers. It must not be retired already.
    pub(super) fn retire(&mut self, id: TitleId) {
        let title = &mut self.titles[id.0];
        title.freshness = Freshness::Retired;
        self.current.remove(&title.identity.key);
    }

    /// Removes a title that has no segments left.
    pub(super) fn remove_title(&mut self, id: TitleId) -> Title {
        let title = self.titles.remove(id.0);
        self.added_provisional.remove(&id);
        self.loaded.remove(&id);
        self.loading.remove(&id);
        self.recency.remove(&(title.last_used, id));
        // The key of a retired title may belong to a later generation.
        if title.freshness != Freshness::Retired {
            self.current.remove(&title.identity.key);
        }
        title
    }

    /// Makes a title the most recently used, and returns its new stamp.
    pub(super) fn touch(&mut self, id: TitleId) -> u64 {
        let title = &mut self.titles[id.0];
        self.recency.remove(&(title.last_used, id));
        self.last_use += 1;
        title.last_used = self.last_use;
        self.recency.insert((title.last_used, id));
        self.last_use
    }

    pub(super) fn insert_segment(&mut self, mut segment: Segment) -> SegmentId {
        let id = SegmentId { key: self.segments.vacant_key(), serial: segment.serial };
        self[segment.title].link(id, &mut segment);
        self.segments.insert(segment);
        id
    }

    pub(super) fn remove_segment(&mut self, id: SegmentId) -> Segment {
        let segment = self.segments.remove(id.key);
        self[segment.title].unlink(id, &segment);
        segment
    }
}

impl Index<TitleId> for TitleIndex {
    type Output = Title;

    fn index(&self, id: TitleId) -> &Title {
        &self.titles[id.0]
    }
}

impl IndexMut<TitleId> for TitleIndex {
    fn index_mut(&mut self, id: TitleId) -> &mut Title {
        &mut self.titles[id.0]
    }
}

impl Index<SegmentId> for TitleIndex {
    type Output = Segment;

    fn index(&self, id: SegmentId) -> &Segment {
        &self.segments[id.key]
    }
}

impl IndexMut<SegmentId> for TitleIndex {
    fn index_mut(&mut self, id: SegmentId) -> &mut Segment {
        &mut self.segments[id.key]
    }
}
