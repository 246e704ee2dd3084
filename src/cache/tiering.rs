//! Moves segments between RAM and disk: down by *spilling* them, and up by *promoting* them.
//!
//! Eviction cannot wait for a disk, and a power cut should lose little, so a segment is offered to
//! the disk as soon as it is sealed. One that the disk turns away is offered again shortly before its
//! turn to be evicted.

use std::sync::Arc;

use super::blocks::{self, BlockHold};
use super::disk::{Block, Fault, Generation, Place};
use super::eviction::EvictionList;
use super::layers::BASE_LAYER;
use super::pins::Pins;
use super::ram::{self, Buffer};
use super::segment::State;
use super::store::{DiskRoom, Store};
use super::{Kind, Need, Segment, SegmentId, TitleId, loading};

/// This leaves room for a few seconds of arrivals while an SD card pauses to erase.
const MIN_HEADROOM: u64 = 8 << 20;
/// A media file is given up after this many damaged segments in a row. Finding out about the rest
/// one by one would make its viewers wait again and again.
const MAX_DAMAGED_IN_A_ROW: u8 = 6;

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
    store.write_soon(id);
}

/// Queues writes of the segments that are pinned, newly sealed or next to be evicted.
pub(super) fn spill_ahead(store: &mut Store, pins: &mut Pins) {
    if !shrink_disk(store) {
        return;
    }
    for id in pins.unsaved_segments(&store.index) {
        if !spill_if_ready(store, id) {
            return;
        }
    }
    while let Some(&id) = store.unwritten.front() {
        // A surplus title is only passing through, and will most likely be gone before its turn.
        let is_worth_it = |segment: &Segment| !store.eviction.ranking.is_surplus(segment.title.0);
        if store.index.segment(id).is_some_and(is_worth_it) && !spill_if_ready(store, id) {
            return;
        }
        store.unwritten.pop_front();
    }
    store.eviction.ranking.refresh();
    for id in next_to_be_evicted(store) {
        if !spill_if_ready(store, id) {
            return;
        }
    }
}

/// Evicts what is over the disk's limit. Returns false if it has to wait for a table to go on.
pub(super) fn shrink_disk(store: &mut Store) -> bool {
    let needs_table = store.shrink_disk();
    needs_table.is_none_or(|title| loading::request(store, title))
}

/// Returns false if the segment has to wait, and so do all others.
fn spill_if_ready(store: &mut Store, id: SegmentId) -> bool {
    // A queued write cannot be evicted, so a slow disk may hold only part of the RAM.
    store.ram.spilling() < store.ram.limit() / 2 && spill(store, id)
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
        // There is no time to wait for a table. The next start evicts what is over the limit.
        if store.index.segment(id).is_some_and(|segment| {
            segment.state == State::Sealed && store.index[segment.title].pins(segment)
        }) {
            queue_write(store, id);
        }
    }
    store.disk.commit();
    // With these the next start reads no table, and knows the titles' order of use.
    for id in Vec::from_iter(store.index.by_recency().rev()) {
        let title = &mut store.index[id];
        if title.is_on_disk && title.is_checked() && title.table.summary().is_none() {
            store.disk.summarise(id, title);
        }
        if title.saved_use != title.last_used && title.table.summary().is_some() {
            store.disk.save_title(title);
        }
    }
    store.disk.commit();
}

/// Queues the write of a sealed segment, unless the disk is full of things that score higher.
/// Returns false if that cannot be told until a table has been loaded.
fn spill(store: &mut Store, id: SegmentId) -> bool {
    let Some(segment) = store.index.segment(id) else { return true };
    let title = &store.index[segment.title];
    if segment.state != State::Sealed || !title.is_checked() || !title.is_table_loaded() {
        return true;
    }
    let is_needed = title.pins(segment) || title.claims.is_approaching(segment);
    let rival = if is_needed { None } else { Some(id) };
    match store.make_disk_room(segment.file_cost(), rival) {
        DiskRoom::Enough => {}
        DiskRoom::TooLittle => return true,
        DiskRoom::NeedsTable(title) => return loading::request(store, title),
    }
    queue_write(store, id);
    true
}

fn queue_write(store: &mut Store, id: SegmentId) {
    store.update(id, |segment| segment.state = State::Spilling);
    let (title, segment) = store.index.with_title_mut(id);
    if !title.is_on_disk {
        title.is_on_disk = true;
        store.disk.save_title(title);
    }
    store.disk.write_segment(id, title, segment);
}

/// Notes where a segment has been written. It may have been removed while the disk was busy.
pub(super) fn finish_write(store: &mut Store, id: SegmentId, title: Generation, place: Place) {
    if store.index.segment(id).is_some() {
        store.update(id, |segment| {
            segment.state = State::Stored;
            segment.place = Some(place);
        });
    } else if store.index.has(title) {
        store.disk.delete_uncounted(&mut store.index[title.id], id.serial, place);
    }
}

/// Takes back a segment that the disk has refused, and leaves the disk alone for a while.
pub(super) fn fail_write(store: &mut Store, pins: &mut Pins, id: SegmentId) {
    store.disk.suspend_writes();
    if store.index.segment(id).is_some() {
        take_back(store, pins, id);
    }
}

/// Takes back the segments that the disk had accepted but has then lost.
pub(super) fn fail_commit(store: &mut Store, pins: &mut Pins, lost: Vec<SegmentId>) {
    store.disk.suspend_writes();
    for id in lost {
        if store.index.segment(id).is_some_and(|segment| segment.place.is_some()) {
            take_back(store, pins, id);
        }
    }
}

/// Gives up the disk's copy of a segment. One that is in RAM is written again, and any other is lost.
pub(super) fn take_back(store: &mut Store, pins: &mut Pins, id: SegmentId) {
    let (title, segment) = store.index.with_title_mut(id);
    if segment.buffer.is_none() {
        return store.remove(id);
    }
    store.disk.delete_segment(title, segment);
    pins.mark_unsaved(segment.title);
    store.update(id, |segment| {
        segment.state = State::Sealed;
        segment.place = None;
    });
    store.write_soon(id);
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
    let place = segment.place.as_ref().expect("a stored segment has a place");
    store.disk.read_segment(id, title, place, buffer);
}

/// Holds one of a segment's blocks, and has it read unless another viewer holds it already.
pub(super) fn hold_block(store: &mut Store, id: SegmentId, block: Block) -> Option<BlockHold> {
    if let Some(hold) = store.ram.blocks.find(id, block) {
        return Some(hold);
    }
    let buffer = match store.ram.blocks.take_spare() {
        Some(buffer) => buffer,
        None => {
            store.make_ram_room(blocks::BUFFER_LEN as u64, Need::Vital).ok()?;
            store.ram.allocate_block()?
        }
    };
    let segment = store.index.segment(id)?;
    store.disk.read_block(
        (id, block),
        &store.index[segment.title],
        segment.place.as_ref()?,
        buffer,
    );
    Some(store.ram.blocks.hold(id, block))
}

/// Gives a segment the bytes that were read for it. It may have been removed meanwhile.
pub(super) fn finish_read(store: &mut Store, id: SegmentId, buffer: Buffer) {
    if store.index.segment(id).is_some_and(Segment::is_being_read) {
        note_sound(store, id);
        store.update(id, |segment| {
            segment.state = State::Stored;
            segment.buffer = Some(Arc::new(buffer));
        });
    }
}

/// Queues a check of a segment on the disk, if it is unverified. That reads it twice, so a busy box
/// does it only for a title that has shown damage.
pub(super) fn verify(store: &mut Store, id: SegmentId) {
    if !store.index.segment(id).is_some_and(Segment::is_unverified)
        || !store.disk.reads.may_verify()
    {
        return;
    }
    let is_idle = store.ram.blocks.held_bytes() == 0 && store.disk.reads.has_time_to_spare();
    let (title, segment) = store.index.with_title_mut(id);
    if let Some(place) = &segment.place
        && (is_idle || title.table.has_shown_damage)
    {
        segment.unverified = false;
        store.disk.verify_segment(id, title, place);
    }
}

pub(super) fn note_sound(store: &mut Store, id: SegmentId) {
    if store.index.segment(id).is_some() {
        store.index.with_title_mut(id).0.table.damaged_in_a_row = 0;
    }
}

/// Gives up a segment that cannot be read back. That casts doubt on the title's other segments,
/// so they are marked to be checked well ahead of their viewers.
pub(super) fn drop_failed(store: &mut Store, pins: &mut Pins, id: SegmentId, fault: Fault) {
    let Some(damaged) = store.index.segment(id) else { return };
    // An earlier read of the same segment has shown the damage, and it is being written again.
    if damaged.buffer.is_some() && damaged.state != State::Stored {
        return;
    }
    let title = damaged.title;
    let address = damaged.place.as_ref().map(|place| place.address);
    let table = &mut store.index[title].table;
    table.has_shown_damage = true;
    table.losses = table.losses.wrapping_add(1);
    table.damaged_in_a_row = table.damaged_in_a_row.saturating_add((fault == Fault::Damage).into());
    let lost_file = address.filter(|_| table.damaged_in_a_row >= MAX_DAMAGED_IN_A_ROW);
    for other in Vec::from_iter(store.index[title].segments()) {
        let other = &mut store.index[other];
        other.unverified = other.is_only_on_disk();
    }
    take_back(store, pins, id);
    if let Some(lost) = lost_file
        && store.index.get(title).is_some()
    {
        let is_there = |place: &Place| place.address.is_in_same_file_as(lost);
        store.remove_where(title, |it| {
            it.is_only_on_disk() && it.len > 0 && it.place.as_ref().is_some_and(is_there)
        });
    }
}

/// Ages the reads that are under way, and returns true if the disk has just become stuck.
///
/// A disk that does not answer must not keep viewers from their origins. So until it has caught up,
/// a title that someone is watching loses what is only there.
pub(super) fn check_reads(store: &mut Store) -> bool {
    let was_stuck = store.disk.reads.is_stuck();
    store.disk.reads.check();
    if !store.disk.reads.is_stuck() {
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
