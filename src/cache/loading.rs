//! Loads a title's table of segments when it is needed, and unloads it some time after.
//!
//! A segment takes [`INDEX_BYTES_A_SEGMENT`] in the index, and a terabyte has millions. A title that
//! nobody is using has only its summary in RAM, which takes about as much as four segments.

use super::disk::table::Entry;
use super::disk::{Generation, Summary};
use super::segment::State;
use super::store::Store;
use super::table::TableState;
use super::{Layers, Segment, TitleId};

/// What one segment takes in the index, as measured.
pub const INDEX_BYTES_A_SEGMENT: u64 = 500;
/// The tables of idle titles stay loaded while they have no more than this many segments that are
/// only on disk.
const MAX_IDLE_SEGMENTS: usize = 8_192;
/// A table stays for this many one-second checks after its last use, unless its room is needed.
const MIN_IDLE_CHECKS: u32 = 10;
/// This many summaries are asked for at one check, so that they do not hold up the writes.
const SUMMARIES_A_CHECK: usize = 8;

/// Says whether a title's table is loaded, and otherwise starts to load it if there is room.
pub(super) fn request(store: &mut Store, id: TitleId) -> bool {
    let table = &mut store.index[id].table;
    table.idle_checks = 0;
    if table.state != TableState::Unloaded {
        return table.is_loaded();
    }
    let needed = store.index[id].segment_count();
    for other in idle_titles(store, 1) {
        if store.index.has_room_for(needed) {
            break;
        }
        unload(store, other);
    }
    if store.index.has_room_for(needed) {
        store.index.set_table_state(id, TableState::Loading);
        store.disk.read_table(id, &store.index[id]);
    }
    false
}

/// Takes the table that has been read for a title, which may have been dropped meanwhile.
pub(super) fn finish(store: &mut Store, title: Generation, entries: Option<Vec<Entry>>) {
    let id = title.id;
    if !store.index.has(title) || store.index[id].table.state != TableState::Loading {
        return;
    }
    let Some(entries) = entries else {
        return store.index.set_table_state(id, TableState::Unreadable);
    };
    let summary = store.index[id].table.summary().expect("an unloaded table has a summary");
    let is_as_summarised =
        summary.segment_count == entries.len() && summary.is_for_pin(store.index[id].pinned_until);
    store.disk.recount(summary.cost, 0);
    store.index.set_table_state(id, TableState::Loaded);
    if !is_as_summarised {
        store.index[id].table.note_change();
    }

    // Siblings ask for what is newer than a revision, and nothing here is new.
    let revision = store.index[id].revision;
    // A crash can leave two segments at one splice point, and the later one counts.
    for Entry { serial, meta, place } in entries.into_iter().rev() {
        let title = &mut store.index[id];
        if title.after(meta.track, meta.from.id).is_some() {
            store.disk.delete_uncounted(title, serial, place);
        } else {
            let segment = Segment::on_disk(id, serial, meta, place);
            store.disk.recount(0, segment.file_cost());
            let linked = store.link_unlisted(segment);
            store.index[linked].revision = revision as u32;
        }
    }
    store.index[id].revision = revision;
    store.eviction.relist_title(&store.index, id);
    store.write_title_soon(id);

    if std::mem::take(&mut store.index[id].table.drops_thinned) {
        drop_thinned(store, id);
    }
    store.drop_if_unused(id);
}

/// Drops a title's thinned segments, as soon as its table is loaded.
pub(super) fn drop_thinned(store: &mut Store, id: TitleId) {
    let title = &mut store.index[id];
    if !title.table.is_loaded() {
        title.table.drops_thinned = true;
    } else if title.reader_count() > 0 {
        title.note_restored();
        store.remove_where(id, |segment| segment.meta.layers == Layers::Thinned);
    }
}

/// Takes a summary that the disk has made.
pub(super) fn take_summary(
    store: &mut Store,
    title: Generation,
    changes: u64,
    summary: Option<Box<Summary>>,
) {
    if !store.index.has(title) {
        return;
    }
    let cost = |store: &Store| store.index[title.id].table.stand_in().map(|summary| summary.cost);
    let old_cost = cost(store);
    let state = store.index[title.id].table.state;
    // Room has been set aside for a table that is loading, by the summary that it has now.
    let summary = if state == TableState::Loading { None } else { summary };
    store.index[title.id].table.take_summary(changes, summary);
    if let (Some(old), Some(new)) = (old_cost, cost(store)) {
        store.disk.recount(old, new);
        store.eviction.relist_title(&store.index, title.id);
        store.drop_if_unused(title.id);
    }
}

/// Unloads the tables that have been idle for longest, and is to be called once a second.
pub(super) fn check(store: &mut Store) {
    let mut idle_segments = 0;
    for id in Vec::from_iter(store.index.loaded()) {
        let title = &mut store.index[id];
        let is_idle = title.reader_count() == 0;
        title.table.idle_checks =
            if is_idle { title.table.idle_checks.saturating_add(1) } else { 0 };
        if is_idle {
            idle_segments += title.totals.only_on_disk();
        }
    }

    let mut summaries = 0;
    let is_short_of_room = !store.index.has_room_for(MAX_IDLE_SEGMENTS);
    for id in idle_titles(store, if is_short_of_room { 1 } else { MIN_IDLE_CHECKS }) {
        let segments = store.index[id].totals.only_on_disk();
        let should_go = is_short_of_room || idle_segments > MAX_IDLE_SEGMENTS && segments > 0;
        if should_go && unload(store, id) {
            idle_segments -= segments;
        } else if store.index[id].table.summary().is_none() && summaries < SUMMARIES_A_CHECK {
            summaries += 1;
            summarise(store, id);
        }
    }
    // These have been found in format 1 or as a crash has left them, or have been pinned anew.
    while summaries < SUMMARIES_A_CHECK
        && store.disk.takes_writes()
        && let Some(title) = store.unsummarised.pop_first()
    {
        if store.index.get(title).is_some_and(|title| title.is_on_disk) {
            summaries += 1;
            summarise(store, title);
        }
    }
}

/// Lets the tables that could not be read be tried again.
pub(super) fn retry(store: &mut Store) {
    for id in store.index.with_table_state(TableState::Unreadable) {
        store.index.set_table_state(id, TableState::Unloaded);
    }
}

fn summarise(store: &mut Store, id: TitleId) {
    if store.disk.takes_writes() {
        store.disk.summarise(id, &mut store.index[id]);
    }
}

/// Lists the stored titles whose loaded tables have been idle for this long, the longest first.
fn idle_titles(store: &Store, checks: u32) -> Vec<TitleId> {
    let is_idle = |&id: &TitleId| {
        let title = &store.index[id];
        title.is_on_disk && title.reader_count() == 0 && title.table.idle_checks >= checks
    };
    let mut titles: Vec<_> = store.index.loaded().filter(is_idle).collect();
    titles.sort_by_key(|&id| std::cmp::Reverse(store.index[id].table.idle_checks));
    titles
}

/// Takes an idle title's segments out of the index, if it has a summary to stand for them. Those
/// that the disk has turned away are lost, unless they are pinned.
fn unload(store: &mut Store, id: TitleId) -> bool {
    let title = &store.index[id];
    let Some(cost) = title.table.summary().map(|summary| summary.cost) else { return false };
    let can_go = |segment: &Segment| match segment.state {
        State::Stored => !segment.is_held(),
        State::Sealed => !segment.is_held() && !title.pins(segment),
        State::Open | State::Spilling | State::Promoting => false,
    };
    if !store.index.segments_of(title).all(can_go) {
        return false;
    }
    log::debug!("unloading the table of {}", title.identity.name);
    for segment in Vec::from_iter(title.segments()) {
        let segment = store.unlink_unlisted(segment);
        if segment.has_file() {
            store.disk.recount(segment.file_cost(), 0);
        }
    }
    store.disk.recount(0, cost);
    store.index[id].shrink();
    store.index.set_table_state(id, TableState::Unloaded);
    store.eviction.relist_title(&store.index, id);
    store.drop_if_unused(id);
    true
}
