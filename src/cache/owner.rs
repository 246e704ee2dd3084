//! The type that owns the cache's parts and passes each call to those that it concerns.

use std::io;
use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

use super::disk::{Block, Done, Job};
use super::pins::{self, Pins};
use super::purges::PurgeLog;
use super::ram::SegmentHold;
use super::store::Store;
use super::table::TableState;
use super::{
    Arena, BlockHold, Files, Freshness, Identity, Need, NoRoom, OverAllowance, Provenance, Purges,
    RamContents, RamTier, Reader, Record, Scope, Segment, SegmentId, SegmentMeta, SplicePointId,
    Tiers, Timelines, Title, TitleId, TitleIndex, TitleKey, import, loading, restart, tiering,
    unloading, windows,
};
use crate::config::{Layering, Policy};
use crate::wire::Micros;

/// Everything that the box has stored.
#[derive(Debug, Serialize, Deserialize)]
pub struct Cache {
    pub(super) store: Store,
    pins: Pins,
    purge_log: PurgeLog,
}

impl Cache {
    pub fn new(limits: Tiers) -> Self {
        Self { store: Store::new(limits), pins: Pins::default(), purge_log: PurgeLog::default() }
    }

    /// Changes the eviction policy. The `layering` applies only to what is stored from now on.
    pub fn set_policy(&mut self, policy: Policy, layering: Layering, serves_thinned: bool) {
        self.store.eviction.set_policy(policy, layering, serves_thinned);
    }

    pub fn used(&self) -> Tiers {
        Tiers { ram: self.store.ram.used(), disk: self.store.disk.used() }
    }

    pub fn limits(&self) -> Tiers {
        Tiers { ram: self.store.ram.limit(), disk: self.store.disk.limit() }
    }

    /// Returns how many segments each tier has dropped to make room.
    pub fn evictions(&self) -> Tiers {
        self.store.evictions()
    }

    pub fn index(&self) -> &TitleIndex {
        &self.store.index
    }

    pub fn ram(&self) -> &RamTier {
        &self.store.ram
    }

    // Looking things up.

    pub fn title(&self, id: TitleId) -> &Title {
        &self.store.index[id]
    }

    pub fn segment(&self, id: SegmentId) -> Option<&Segment> {
        self.store.index.segment(id)
    }

    /// Returns the segment of `track` that starts at `from`.
    pub fn after(
        &self,
        title: TitleId,
        track: u8,
        from: SplicePointId,
    ) -> Option<(SegmentId, &Segment)> {
        let id = self.title(title).after(track, from)?;
        Some((id, &self.store.index[id]))
    }

    /// Returns the present generation of a title, without joining it.
    pub fn find(&self, key: &TitleKey) -> Option<&Title> {
        self.id_of(key).map(|id| self.title(id))
    }

    /// Returns the id of a title's present generation. It is valid until the cache next changes.
    pub fn id_of(&self, key: &TitleKey) -> Option<TitleId> {
        self.store.index.id_of(key)
    }

    /// Says whether a title's table of segments is loaded, and otherwise starts to load it if the
    /// index has room. All of it then stays for some seconds after the last such call.
    pub fn request_table(&mut self, id: TitleId) -> bool {
        loading::request(&mut self.store, id)
    }

    /// Says whether a title's table is on its way from a disk that answers.
    pub fn is_table_coming(&self, id: TitleId) -> bool {
        let table = &self.title(id).table;
        table.state == TableState::Loading
            && table.window.is_none()
            && !self.store.disk.reads.is_stuck()
    }

    /// Lets a crowded index keep only those parts of a title's table that lie just ahead of these
    /// positions, unless a reader `needs_whole`. This is to be called once a second.
    pub fn fit_table(&mut self, id: TitleId, positions: &[Micros], needs_whole: bool) {
        windows::fit(&mut self.store, id, positions, needs_whole);
    }

    /// Sets how much RAM the loaded tables may take.
    pub fn limit_index(&mut self, bytes: u64) {
        let segments = usize::try_from(bytes / loading::INDEX_BYTES_A_SEGMENT);
        self.store.index.max_segments = segments.ok();
    }

    // Readers.

    /// Starts to watch a title, which is created if it is new or its description has changed. The
    /// reader claims all of it until it has a position.
    pub fn join(&mut self, identity: &Identity, unix_now: Micros) -> Reader {
        if let Some(old) = self.id_of(&identity.key)
            && self.title(old).identity.fingerprint != identity.fingerprint
        {
            self.retire(old);
        }
        Reader::join(&mut self.store, identity, unix_now)
    }

    /// Notes that the viewer has come to `position`. Eviction spares its `claim` while it can.
    pub fn move_reader(
        &mut self,
        reader: &mut Reader,
        position: Micros,
        claim: RangeInclusive<Micros>,
        unix_now: Micros,
    ) {
        reader.move_to(&mut self.store, position, claim, unix_now);
    }

    /// Claims everything from `from` on for a viewer who may be about to play it. The claim lasts
    /// until the reader next moves.
    pub fn claim_from(&mut self, reader: &mut Reader, from: Micros) {
        reader.claim_from(&mut self.store, from);
    }

    /// Notes that the viewer needs nothing that is cached.
    pub fn release_claim(&mut self, reader: &mut Reader) {
        reader.release_claim(&mut self.store);
    }

    pub fn leave(&mut self, reader: Reader) {
        reader.leave(&mut self.store);
    }

    /// Notes that a viewer, here or at a sibling, has begun to play the title.
    pub fn count_play(&mut self, id: TitleId, unix_now: Micros) {
        self.store.count_play(id, unix_now);
    }

    // What is learned of a title.

    /// Notes that the origin has just delivered the same bytes as are stored.
    pub fn confirm(&mut self, id: TitleId, unix_now: Micros) {
        let was_checked = self.title(id).is_checked();
        if self.store.index[id].confirm(unix_now) {
            self.store.save_title(id);
            if !was_checked {
                self.store.write_title_soon(id);
            }
        }
    }

    pub fn set_expiry(&mut self, id: TitleId, expires: Option<Micros>) {
        self.store.index[id].expires = expires;
    }

    pub fn trust_mut(&mut self, id: TitleId) -> &mut super::Trust {
        &mut self.store.index[id].trust
    }

    /// Notes that a provisional title has turned out to be live.
    pub fn make_live(&mut self, id: TitleId) {
        self.store.index[id].make_live();
    }

    /// Gives a duration to a title whose description had none.
    pub fn learn_duration(&mut self, id: TitleId, duration: Micros) {
        self.store.index[id].identity.duration.get_or_insert(duration);
    }

    /// Stores up to 64 KiB with the title, in place of what was there.
    pub fn set_notes(&mut self, id: TitleId, notes: &[u8]) {
        if self.store.index[id].set_notes(notes) {
            self.store.save_title(id);
        }
    }

    /// Notes a break in the stream, and says whether an earlier fill met the very same one.
    pub fn note_break(&mut self, id: TitleId, hash: u64) -> bool {
        self.store.index[id].note_break(hash)
    }

    pub fn timelines_mut(&mut self, id: TitleId) -> &mut Timelines {
        &mut self.store.index[id].timelines
    }

    /// Notes that the origin stopped `at` a splice point, and says whether it did last time too.
    pub fn note_stop(&mut self, id: TitleId, track: u8, at: SplicePointId) -> bool {
        self.store.index[id].note_stop(track, at)
    }

    /// Marks a title that a sibling is storing, so that it is evicted before all others.
    pub fn set_surplus(&mut self, id: TitleId, is_surplus: bool) {
        if self.store.eviction.ranking.is_surplus(id.0) && !is_surplus {
            self.store.write_title_soon(id);
        }
        self.store.eviction.set_surplus(id, is_surplus);
    }

    /// Sets whether a new recording is surplus until it is said not to be. Turning this off leaves
    /// no title surplus.
    pub fn presume_surplus(&mut self, is_on: bool) {
        self.store.eviction.presume_surplus(&self.store.index, is_on);
    }

    // Writing and removing segments.

    /// Opens a segment at a splice point from which none starts yet.
    ///
    /// An open segment has no owner: any fill that stands at its end may add to it, and any playout
    /// may read it meanwhile. What has been added is final, so sealing early loses nothing.
    pub fn begin(
        &mut self,
        title: TitleId,
        meta: SegmentMeta,
        need: Need,
    ) -> Result<SegmentHold, NoRoom> {
        self.store.begin(title, meta, need)
    }

    /// Adds a record to an open segment that is short of its target, or with `continues`, adds
    /// the record's body to the last one. Returns the metadata, for the caller to bring up to date.
    pub fn append(
        &mut self,
        hold: &SegmentHold,
        record: Record<'_>,
        continues: bool,
        need: Need,
    ) -> Result<&mut SegmentMeta, NoRoom> {
        self.store.append(hold.id(), record, continues, need)
    }

    /// Ends a segment where it stands, if it is still open.
    pub fn seal(&mut self, id: SegmentId) {
        tiering::seal(&mut self.store, &mut self.pins, id);
    }

    /// Ends an open segment `at` a splice point that other segments already use.
    pub fn seal_at(&mut self, hold: &SegmentHold, at: SplicePointId) {
        self.store.index[hold.id()].meta.to.id = at;
        self.seal(hold.id());
    }

    /// Says whether a sibling's segment should be fetched now. A sibling is faster than a disk, and
    /// what cannot be written in time would be evicted.
    pub fn is_ready_to_import(&self) -> bool {
        !self.store.disk.is_usable() || self.store.ram.spilling() <= self.store.ram.limit() / 8
    }

    /// Adds a whole segment, in place of those that are `replaced`. The title is created if need
    /// be, and becomes no fresher than its `source`. The caller has checked that the two agree.
    pub fn import(
        &mut self,
        source: &Provenance,
        meta: SegmentMeta,
        records: &[u8],
        replaced: &[SegmentId],
    ) -> Result<(), NoRoom> {
        let title = import::from_sibling(&mut self.store, source, meta, records, replaced)?;
        self.pins.mark_unsaved(title);
        Ok(())
    }

    /// Corrects the positions of a sealed segment that nobody holds, and copies none of its packets.
    /// Returns false if that has to wait for the disk.
    pub fn reposition(&mut self, id: SegmentId, meta: SegmentMeta) -> bool {
        let title = self.store.index[id].title;
        self.pins.mark_unsaved(title);
        self.request_table(title) && self.store.reposition(id, meta)
    }

    /// Drops a segment from both tiers, leaving a gap.
    pub fn remove(&mut self, id: SegmentId) {
        self.store.remove(id);
    }

    /// Drops a segment that has turned out not to be needed, unless someone holds it.
    pub fn discard(&mut self, id: SegmentId) {
        if self.segment(id).is_some_and(|segment| !segment.is_held()) {
            self.store.remove(id);
        }
    }

    /// Drops the segments that lie before `position` and behind every viewer, unless they are held.
    pub fn trim(&mut self, id: TitleId, position: Micros) {
        self.store.trim(id, position);
    }

    // Reading segments.

    /// Keeps a segment, which must exist, from being evicted until the result is dropped.
    pub fn hold(&mut self, id: SegmentId) -> SegmentHold {
        self.store.hold(id)
    }

    /// Starts to bring a segment into RAM, unless it is there or there is no room yet.
    pub fn promote(&mut self, hold: &SegmentHold) {
        tiering::promote(&mut self.store, hold.id());
    }

    /// Keeps a block of a held segment in RAM, and starts to read it. This fails if there is no room.
    pub fn hold_block(&mut self, hold: &SegmentHold, block: Block) -> Option<BlockHold> {
        tiering::hold_block(&mut self.store, hold.id(), block)
    }

    /// Returns the first block of a segment, if a viewer holds it.
    pub fn first_block(&self, id: SegmentId) -> Option<BlockHold> {
        self.store.ram.blocks.find(id, *self.segment(id)?.blocks().first()?)
    }

    /// Has an unverified segment checked, so that damage shows while there is still time to ask the
    /// origin. The check takes no RAM.
    pub fn verify(&mut self, id: SegmentId) {
        tiering::verify(&mut self.store, id);
    }

    // The operator's pins.

    /// Returns how many bytes may be pinned.
    pub fn pin_allowance(&self) -> u64 {
        pins::allowance(self.limits())
    }

    pub fn pinned_bytes(&self) -> u64 {
        pins::pinned_bytes(&self.store.index)
    }

    /// Pins a title up to a position, or with `None` unpins it. A restart may forget this until
    /// [`Self::save_pin`] is called, so that a pin can follow a fill without wearing the disk.
    pub fn pin_title(
        &mut self,
        key: &TitleKey,
        until: Option<Micros>,
    ) -> Result<(), OverAllowance> {
        match self.id_of(key) {
            Some(id) => self.pins.set(&mut self.store, id, until),
            None => Ok(()),
        }
    }

    /// Makes a title's pin outlast a restart.
    pub fn save_pin(&mut self, key: &TitleKey) {
        if let Some(id) = self.id_of(key) {
            self.store.save_title(id);
        }
    }

    /// Says whether a title has pinned segments that have yet to be written.
    pub fn is_pin_unwritten(&self, key: &TitleKey) -> bool {
        let has_disk_tier = self.limits().disk > 0;
        has_disk_tier && self.find(key).is_some_and(|title| pins::awaits_disk(self.index(), title))
    }

    // Purges.

    /// Makes the cache list each title whose content changes, for its siblings to purge too.
    pub fn expect_siblings(&mut self) {
        self.purge_log.expect_siblings();
    }

    pub fn purge_log(&self) -> &PurgeLog {
        &self.purge_log
    }

    /// Changes the record of the cluster's purges. The change reaches the disk after the purges
    /// before it, so a crash skips none.
    pub fn update_purges(&mut self, change: impl FnOnce(&mut Purges)) {
        self.purge_log.update(change);
        self.store.disk.save_purges(self.purge_log.state());
    }

    /// Withdraws a title whose content is no longer its origin's, and lists it for the siblings.
    pub fn retire(&mut self, id: TitleId) {
        let is_listed = self.purge_log.note_changed(&self.store.index[id]);
        self.withdraw(id);
        if is_listed {
            self.store.disk.save_purges(self.purge_log.state());
        }
    }

    /// Withdraws the present generation of each title in `scope`.
    pub fn purge(&mut self, scope: Scope) {
        self.purge_log.count_purge();
        for id in self.store.index.in_scope(scope) {
            self.withdraw(id);
        }
    }

    /// Hides the title from new viewers, and drops it once the present ones have left.
    pub fn withdraw(&mut self, id: TitleId) {
        if self.title(id).freshness() != Freshness::Retired {
            self.store.withdraw(id);
        }
    }

    // The disk.

    /// Returns the next piece of disk work. Writes must be done in this order.
    pub fn poll_job(&mut self) -> Option<Job> {
        if self.store.disk.take_review() {
            tiering::spill_ahead(&mut self.store, &mut self.pins);
        }
        self.store.disk.next_job()
    }

    pub fn handle_done(&mut self, done: Done) {
        let store = &mut self.store;
        store.disk.note_done(&done);
        match done {
            Done::Written(id, title, place) => tiering::finish_write(store, id, title, place),
            Done::NotWritten(id) => tiering::fail_write(store, &mut self.pins, id),
            Done::NotCommitted(lost) => tiering::fail_commit(store, &mut self.pins, lost),
            Done::Read(id, buffer) => tiering::finish_read(store, id, buffer),
            Done::BlockRead(id, block, buffer) => store.ram.blocks.finish_read(id, block, buffer),
            Done::Verified(id, None) => tiering::note_sound(store, id),
            Done::Failed(id, fault) | Done::Verified(id, Some(fault)) => {
                tiering::drop_failed(store, &mut self.pins, id, fault);
            }
            Done::TableRead(title, entries) => loading::finish(store, title, entries),
            Done::Summarised { title, changes, summary } => {
                loading::take_summary(store, title, changes, summary);
            }
            Done::Found(found) => import::from_disk(store, *found),
            Done::Popularity(popularity) => store.eviction.restore(*popularity),
            Done::Purges(purges) => self.purge_log.restore(purges),
        }
    }

    /// Says whether evicted segments have somewhere to go.
    pub fn has_disk(&self) -> bool {
        self.store.disk.is_usable()
    }

    /// Tries the disk again. After a failed write the cache runs from RAM until this is called.
    pub fn retry_disk(&mut self) {
        self.store.disk.retry();
        loading::retry(&mut self.store);
    }

    /// Looks for reads that go unanswered and for tables that are idle, and is to be called once a
    /// second. Returns true if the disk has just been found to be stuck.
    pub fn check_disk(&mut self) -> bool {
        unloading::check(&mut self.store);
        self.store.ram.blocks.shrink_if_idle();
        self.store.disk.request_review();
        tiering::check_reads(&mut self.store)
    }

    /// Says whether the disk was asked for more than it could read, until the last check.
    pub fn is_disk_overloaded(&self) -> bool {
        self.store.disk.reads.is_overloaded()
    }

    /// Says whether the disk could read for one more viewer.
    pub fn has_disk_time_to_spare(&self) -> bool {
        self.store.disk.reads.has_time_to_spare()
    }

    /// Gives the disk tier another size. This cannot add a disk tier or take one away.
    pub fn resize_disk(&mut self, limit: u64) {
        if self.store.disk.resize(limit) {
            pins::enforce_allowance(&mut self.store);
            tiering::shrink_disk(&mut self.store);
        }
    }

    /// Writes out all that is only in RAM, the most valuable first, for a clean stop.
    pub fn spill_everything(&mut self) {
        if self.store.disk.is_usable() {
            self.save_popularity();
            tiering::spill_everything(&mut self.store, &mut self.pins);
        }
    }

    pub fn save_popularity(&mut self) {
        self.store.disk.save_popularity(self.store.eviction.popularity());
    }

    // Restarts in place.

    /// Keeps what is stored from now on in an arena, so that a restart need not copy it.
    pub fn use_arena(&mut self, arena: Arena) {
        self.store.ram.arena = Some(arena);
    }

    /// Stops or resumes the writing of segments. A snapshot is taken when none is being written.
    pub fn pause_writes(&mut self, is_paused: bool) {
        self.store.disk.pause_writes(is_paused);
    }

    /// Says where the segments in RAM have their bytes, which a snapshot of the cache leaves out.
    pub fn ram_contents(&self) -> RamContents {
        RamContents::of(&self.store)
    }

    /// Gives the segments of a cache that has been read from a snapshot their bytes again.
    pub fn restore_ram(&mut self, contents: RamContents) -> io::Result<()> {
        contents.restore(&mut self.store)
    }

    /// Fits a cache whose RAM has been restored to the limits and the folder that it has now.
    pub fn resume(&mut self, limits: Tiers, files: Files) {
        restart::resume(&mut self.store, &mut self.pins, limits, files);
    }
}
