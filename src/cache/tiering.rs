//! Moves segments between RAM and disk: down by *spilling* them, and up by *promoting* them.
//!
//! Eviction cannot wait for a disk, so segments are written shortly before their turn comes, and
//! evicting one is then only a matter of dropping its RAM.

use std::sync::Arc;

use super::eviction::EvictionList;
use super::layers::BASE_LAYER;
use super::pins::Pins;
use super::ram::{self, Buffer};
use super::segment::State;
use super::store::Store;
use super::{Kind, Need, Segment, SegmentId, TitleId};

/// This leaves room for a few seconds of arrivals while an SD card pauses to erase.
const MIN_HEADROOM: u64 = 8 << 20;

/// Ends a segment if it is still open, which makes it ready to be spilled.
pub(super) fn seal(store: &mut Store, pins: &mut Pins, id: SegmentId) {
    if !store.index.segment(id).is_some_and(Segment::is_open) {
        return;
    }
    let is_layered = store.eviction.is_layered();
    store.update(id, |segment| segment.seal(is_layered));
    let (title, segment) = store.index.with_title_mut(id);
    title.note_revision(segment);
    if title.pins(segment) {
        pins.mark_unsaved(segment.title);
    }
    store.disk.request_review();
}

/// Queues writes of the segments that are next to be evicted, and of those that are pinned.
pub(super) fn spill_ahead(store: &mut Store, pins: &mut Pins) {
    store.eviction.ranking.refresh();
    let mut due = next_to_be_evicted(store);
    due.extend(pins.unsaved_segments(&store.index));
    for id in due {
        // A queued write cannot be evicted, so a slow disk may hold only part of the RAM.
        if store.ram.spilling() < store.ram.limit() / 2 {
            spill(store, id);
        }
    }
}

/// Lists the segments that must reach the disk if a quarter of RAM is to be had without loss.
fn next_to_be_evicted(store: &Store) -> Vec<SegmentId> {
    let headroom = (store.ram.limit() / 4).max(MIN_HEADROOM);
    let mut spare = store.ram.reclaimable();
    let mut wanted = headroom.saturating_sub(spare);
    let mut due = Vec::new();
    let dirty = store.eviction.candidates(&store.index, EvictionList::Dirty);
    for candidate in dirty.filter(|candidate| candidate.piece.layer == BASE_LAYER) {
        if wanted == 0 {
            break;
        }
        let cost = candidate.segment.ram_cost();
        let is_surplus = store.eviction.ranking.is_surplus(candidate.piece.title);
        if is_surplus && spare >= store.ram.limit() / 8 {
            // The segment is only passing through, and will most likely be gone before its turn.
            wanted = wanted.saturating_sub(cost);
        } else if candidate.segment.state == State::Sealed && candidate.title.is_checked() {
            // A segment that the disk turns away can be evicted all the same, so it counts.
            wanted = wanted.saturating_sub(cost);
            spare += cost;
            due.push(candidate.id);
        }
    }
    due
}

/// Queues writes of all that is only in RAM, the most valuable first.
pub(super) fn spill_everything(store: &mut Store, pins: &mut Pins) {
    store.eviction.ranking.refresh();
    let dirty = store.eviction.candidates(&store.index, EvictionList::Dirty);
    let dirty: Vec<_> = dirty.map(|candidate| candidate.id).collect();
    for id in dirty.into_iter().rev() {
        seal(store, pins, id);
        spill(store, id);
    }
    // The titles' order of use has changed since their files were written.
    for id in store.index.by_recency() {
        store.disk.save_title(&store.index[id]);
    }
}

/// Queues the write of a sealed segment, unless the disk is full of things that score higher.
fn spill(store: &mut Store, id: SegmentId) {
    let Some(segment) = store.index.segment(id) else { return };
    let title = &store.index[segment.title];
    if segment.state != State::Sealed || !title.is_checked() {
        return;
    }
    let is_needed = title.pins(segment) || title.claims.is_approaching(segment);
    let rival = if is_needed { None } else { Some(id) };
    if !store.make_disk_room(segment.file_cost(), rival) {
        return;
    }
    store.update(id, |segment| segment.state = State::Spilling);
    let (title, segment) = store.index.with_title_mut(id);
    if !title.is_on_disk {
        title.is_on_disk = true;
        store.disk.save_title(title);
    }
    store.disk.write_segment(id, title, segment);
}

/// Notes that a segment is safely on disk. It may have been removed while the disk was busy.
pub(super) fn finish_write(store: &mut Store, id: SegmentId) {
    if store.index.segment(id).is_some() {
        store.update(id, |segment| segment.state = State::Stored);
    }
}

/// Takes back a segment that the disk has refused, and leaves the disk alone for a while.
pub(super) fn fail_write(store: &mut Store, pins: &mut Pins, id: SegmentId) {
    let Some(segment) = store.index.segment(id) else { return };
    store.disk.delete_segment(&store.index[segment.title], segment);
    store.disk.suspend_writes();
    pins.mark_unsaved(segment.title);
    store.update(id, |segment| segment.state = State::Sealed);
}

/// Queues the read of a segment that is only on disk, if room can be made for it.
pub(super) fn promote(store: &mut Store, id: SegmentId) {
    let Some(segment) = store.index.segment(id) else { return };
    if !segment.is_only_on_disk() || !matches!(segment.meta.kind, Kind::Media { .. }) {
        return;
    }
    let len = segment.len;
    if store.make_ram_room(ram::cost(len), Need::Vital).is_err() {
        return;
    }
    let Some(buffer) = store.ram.allocate(len, len) else { return };
    store.update(id, |segment| {
        segment.state = State::Promoting;
        segment.unverified = false;
    });
    let (title, segment) = store.index.with_title_mut(id);
    store.disk.read_segment(id, title, segment, buffer);
}

/// Gives a segment the bytes that were read for it. It may have been removed meanwhile.
pub(super) fn finish_read(store: &mut Store, id: SegmentId, buffer: Buffer) {
    if store.index.segment(id).is_some() {
        store.update(id, |segment| {
            segment.state = State::Stored;
            segment.buffer = Some(Arc::new(buffer));
        });
    }
}

/// Queues a check of a segment's file, if it is unverified.
pub(super) fn verify(store: &mut Store, id: SegmentId) {
    if store.index.segment(id).is_some_and(Segment::is_unverified) {
        let (title, segment) = store.index.with_title_mut(id);
        segment.unverified = false;
        store.disk.verify_segment(id, title);
    }
}

/// Drops a segment whose file is damaged. That casts doubt on the title's other files, so they are
/// marked to be checked well ahead of their viewers.
pub(super) fn drop_damaged(store: &mut Store, id: SegmentId) {
    let Some(damaged) = store.index.segment(id) else { return };
    for other in Vec::from_iter(store.index[damaged.title].segments()) {
        let other = &mut store.index[other];
        other.unverified = other.is_only_on_disk();
    }
    store.remove(id);
}

/// Ages the reads that are under way, and returns true if the disk has just become stuck.
///
/// A disk that does not answer must not keep viewers from their origins. So until it has caught up,
/// a title that someone is watching loses what is only there.
pub(super) fn check_reads(store: &mut Store) -> bool {
    let was_stuck = store.disk.is_stuck();
    store.disk.age_reads();
    if !store.disk.is_stuck() {
        return false;
    }
    let watched = store.index.iter().filter(|(_, title)| title.reader_count() > 0);
    for id in Vec::from_iter(watched.map(|(id, _)| id)) {
        drop_unreadable(store, id);
    }
    !was_stuck
}

/// Drops those of a title's segments that a stuck disk would have to read.
pub(super) fn drop_unreadable(store: &mut Store, title: TitleId) {
    store.remove_where(title, |segment| segment.buffer.is_none() && segment.len > 0);
}
