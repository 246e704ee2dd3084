//! Titles and their segments, in RAM and on disk.
//!
//! [`Cache`] is the index and the RAM tier, and never blocks. It asks for disk work through
//! [`Cache::poll_job`] and hears of the outcome through [`Cache::handle_done`]; [`disk`] does that
//! work on whichever thread the caller likes.

pub mod disk;
mod evict;
mod import;
mod inventory;
mod keep;
mod layers;
pub mod policy;
mod purges;
mod ram;
mod reader;
mod record;
mod segment;
mod shelf;
mod spill;
mod splice_point;
mod stall;
mod title;
mod write;

use std::collections::{BTreeSet, HashMap};
use std::rc::Rc;

use slab::Slab;

pub use evict::{Need, NoRoom};
pub use import::Provenance;
pub use inventory::{Holding, Reach, Span};
pub use keep::OverAllowance;
pub use layers::Layers;
pub use purges::{Purges, Scope};
pub use reader::Reader;
pub use record::{MAX_BODY_LEN, Record};
pub use segment::{Digest, Kind, Pin, Segment, SegmentId, SegmentMeta, Signals};
pub use splice_point::{Signature, SplicePoint, SplicePointId, Timeline};
pub use title::{Freshness, Identity, Title, TitleId, TitleKey};

use self::policy::Ranking;
use self::shelf::{LAYERS, Shelf, Totals};
use crate::config::{Layering, Policy};
use crate::metrics::Tier;
use crate::wire::Micros;

/// A number for each tier: mostly how many bytes it holds, or may hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tiers {
    pub ram: u64,
    pub disk: u64,
}

impl Tiers {
    pub fn of(self, tier: Tier) -> u64 {
        if tier == Tier::Ram { self.ram } else { self.disk }
    }
}

/// Everything that the box has kept.
#[derive(Debug)]
pub struct Cache {
    titles: Slab<Title>,
    segments: Slab<Segment>,
    /// Leaves out retired titles.
    current: HashMap<TitleKey, TitleId>,
    /// Least recently used first.
    recency: BTreeSet<(u64, TitleId)>,
    uses: u64,
    /// Those that were provisional when they were made.
    unproven: BTreeSet<TitleId>,
    ranking: Ranking,
    layering: Layering,
    serves_thinned: bool,
    presumes_surplus: bool,
    totals: Rc<Totals>,
    ram: ram::Budget,
    disk: spill::Disk,
    /// In segments.
    evictions: Tiers,
    books: purges::Books,
}

impl Cache {
    pub fn new(limits: Tiers) -> Self {
        Self {
            titles: Slab::new(),
            segments: Slab::new(),
            current: HashMap::new(),
            recency: BTreeSet::new(),
            uses: 0,
            unproven: BTreeSet::new(),
            ranking: Ranking::new(Shelf::ALL.len(), LAYERS),
            layering: Layering::Oioo,
            serves_thinned: false,
            presumes_surplus: false,
            totals: Rc::default(),
            ram: ram::Budget::new(limits.ram),
            disk: spill::Disk::new(limits.disk),
            evictions: Tiers { ram: 0, disk: 0 },
            books: purges::Books::default(),
        }
    }

    /// A `layering` applies to what is stored from now on.
    pub fn set_policy(&mut self, policy: Policy, layering: Layering, serves_thinned: bool) {
        (self.layering, self.serves_thinned) = (layering, serves_thinned);
        self.ranking.set_policy(policy, layering);
    }

    pub fn used(&self) -> Tiers {
        Tiers { ram: self.ram.used(), disk: self.disk.used }
    }

    pub fn limits(&self) -> Tiers {
        Tiers { ram: self.ram.limit, disk: self.disk.limit }
    }

    /// How many segments each tier has dropped to make room.
    pub fn evictions(&self) -> Tiers {
        self.evictions
    }

    pub fn title_count(&self) -> usize {
        self.current.len()
    }

    pub fn title(&self, id: TitleId) -> &Title {
        &self.titles[id.0]
    }

    pub fn segment(&self, id: SegmentId) -> Option<&Segment> {
        self.segments.get(id.key).filter(|segment| segment.serial == id.serial)
    }

    /// The segment that starts at `splice_point`.
    pub fn after(
        &self,
        title: TitleId,
        track: u8,
        splice_point: SplicePointId,
    ) -> Option<(SegmentId, &Segment)> {
        let id = self.title(title).after(track, splice_point)?;
        Some((id, &self.segments[id.key]))
    }

    /// Notes that the origin has just delivered the same bytes as are stored.
    pub fn confirm(&mut self, id: TitleId, unix_now: Micros) {
        let title = &mut self.titles[id.0];
        if matches!(title.freshness, Freshness::Provisional | Freshness::Checked(_)) {
            title.freshness = Freshness::Checked(unix_now);
            self.save_title(id);
        }
    }

    /// Notes that a provisional title has turned out to be live.
    pub fn make_live(&mut self, id: TitleId) {
        let title = &mut self.titles[id.0];
        if title.freshness == Freshness::Provisional {
            title.freshness = Freshness::Live;
        }
    }

    /// Drops what lies before `position` and behind every viewer.
    pub fn trim(&mut self, id: TitleId, position: Micros) {
        let title = self.title(id);
        let before = title.hindmost().map_or(position, |first| position.min(first));
        let is_past = |id: &SegmentId| self.segments[id.key].meta.to.position < before;
        let past: Vec<_> = title.starting_in(-Micros::FOREVER, before).filter(is_past).collect();
        past.into_iter().for_each(|segment| self.discard(segment));
    }

    /// For a title whose description had none.
    pub fn learn_duration(&mut self, id: TitleId, duration: Micros) {
        self.titles[id.0].identity.duration.get_or_insert(duration);
    }

    /// Keeps up to 64 KiB with the title, in place of what was there.
    pub fn set_notes(&mut self, id: TitleId, notes: &[u8]) {
        if self.title(id).notes != notes && notes.len() <= 64 << 10 {
            self.titles[id.0].notes = notes.into();
            self.save_title(id);
        }
    }

    /// The present generation of a title, without joining it.
    pub fn find(&self, key: &TitleKey) -> Option<&Title> {
        self.current.get(key).map(|&id| self.title(id))
    }

    /// Valid until the cache is next changed.
    pub fn id_of(&self, key: &TitleKey) -> Option<TitleId> {
        self.current.get(key).copied()
    }

    /// A title that is surplus is kept by a sibling, and so goes before all others.
    pub fn set_surplus(&mut self, id: TitleId, is_surplus: bool) {
        self.ranking.set_surplus(id.0, is_surplus);
    }

    /// While this is on, a new recording is surplus until it is said not to be. Turning it off
    /// leaves no title surplus.
    pub fn presume_surplus(&mut self, is_on: bool) {
        self.presumes_surplus = is_on;
        for (index, _) in self.titles.iter().filter(|_| !is_on) {
            self.ranking.set_surplus(index, false);
        }
    }

    /// Drops a segment from both tiers, leaving a gap.
    pub fn remove(&mut self, id: SegmentId) {
        if let Some(title) = self.unlink(id) {
            self.collect(title);
        }
    }

    /// Drops a segment that has turned out not to be needed, unless someone is using it.
    pub fn discard(&mut self, id: SegmentId) {
        if self.segment(id).is_some_and(|segment| !segment.is_pinned()) {
            self.remove(id);
        }
    }

    fn add_title(&mut self, title: Title) -> TitleId {
        let (key, last_used) = (title.identity.key, title.last_used);
        let id = TitleId(self.titles.vacant_key());
        self.ranking.open(id.0, key.short(), title.length().as_secs_f64());
        self.ranking.touch(id.0, last_used);
        self.ranking.keep(id.0, title.kept_slices());
        self.ranking.set_surplus(id.0, self.presumes_surplus && title.identity.recorded);
        self.unproven.extend((title.freshness == Freshness::Provisional).then_some(id));
        self.titles.insert(title);
        self.current.insert(key, id);
        self.recency.insert((last_used, id));
        id
    }

    fn link(&mut self, mut segment: Segment) -> SegmentId {
        let id = SegmentId { key: self.segments.vacant_key(), serial: segment.serial };
        let (title, from) = (&mut self.titles[segment.title.0], segment.meta.from);
        let displaced = title.successors.insert((segment.meta.track, from.id), id);
        assert!(displaced.is_none(), "callers look for a successor before making one");
        title.timeline.insert((from.position, id));
        title.note(&mut segment);
        let (title, slice) = (segment.title, title.slice_at(from.position));
        self.segments.insert(segment);
        self.count(id, true);
        self.refile(title, slice);
        id
    }

    fn unlink(&mut self, id: SegmentId) -> Option<TitleId> {
        self.segment(id)?;
        self.count(id, false);
        let segment = self.segments.remove(id.key);
        let (title, from) = (&mut self.titles[segment.title.0], segment.meta.from);
        title.successors.remove(&(segment.meta.track, from.id));
        title.timeline.remove(&(from.position, id));
        self.disk.forget(title.generation, &segment);
        self.refile(segment.title, self.slice_of(&segment));
        Some(segment.title)
    }

    fn touch(&mut self, id: TitleId) {
        let title = &mut self.titles[id.0];
        self.recency.remove(&(title.last_used, id));
        self.uses += 1;
        title.last_used = self.uses;
        self.recency.insert((title.last_used, id));
        self.ranking.touch(id.0, self.uses);
    }

    /// Drops the title if nobody is watching and it has nothing to offer.
    fn collect(&mut self, id: TitleId) {
        let title = &self.titles[id.0];
        let retired = title.freshness == Freshness::Retired;
        if !title.readers.is_empty()
            || !(retired || title.freshness == Freshness::Live || title.timeline.is_empty())
        {
            return;
        }
        for (_, segment) in title.timeline.clone() {
            self.unlink(segment);
        }
        let title = self.titles.remove(id.0);
        self.ranking.close(id.0);
        self.unproven.remove(&id);
        self.recency.remove(&(title.last_used, id));
        if !retired {
            self.current.remove(&title.identity.key);
        }
        self.disk.forget_folder(&title);
    }
}

#[cfg(test)]
mod tests;
