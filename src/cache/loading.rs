//! Loads a title's table of segments when it is needed.
//!
//! A segment takes [`INDEX_BYTES_A_SEGMENT`] in the index, and a terabyte has millions. A title that
//! nobody is using has only its summary in RAM, which takes about as much as four segments.

use std::collections::HashSet;

use super::disk::table::Entry;
use super::disk::{Generation, Summary, file_cost};
use super::segment::State;
use super::store::Store;
use super::table::{Outside, TableState};
use super::{Layers, Segment, TitleId, unloading};

/// Roughly what one segment takes in the index.
pub const INDEX_BYTES_A_SEGMENT: u64 = 500;

/// Says whether a title's table is loaded, and otherwise starts to load all of it if there is room.
pub(super) fn request(store: &mut Store, id: TitleId) -> bool {
    let table = &mut store.index[id].table;
    table.idle_checks = 0;
    let (state, needed) = (table.state, table.outside.count);
    match state {
        TableState::Loaded => return true,
        TableState::Unreadable => return false,
        TableState::Loading if table.window.is_none() => return false,
        TableState::Loading | TableState::Unloaded => {}
    }
    let has_room = unloading::make_room(store, needed);
    store.index[id].table.was_refused_room = !has_room;
    if has_room {
        store.index[id].table.window = None;
        store.index.set_table_state(id, TableState::Loading);
        if state == TableState::Unloaded {
            store.disk.read_table(id, &store.index[id]);
        }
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
        return call_off(store, id, TableState::Unreadable);
    };
    let table = &mut store.index[id].table;
    let is_whole = table.window.is_none();
    let is_as_summarised = !table.is_summary_stale
        && table.summary().is_some_and(|summary| summary.segment_count == entries.len());
    store.disk.recount(table.outside.cost, 0);
    store
        .index
        .set_table_state(id, if is_whole { TableState::Loaded } else { TableState::Unloaded });
    if !is_as_summarised {
        store.index[id].table.note_change();
    }

    let outside = link_entries(store, id, entries);
    store.disk.recount(0, outside.cost);
    store.index[id].table.outside = outside;
    store.eviction.relist_title(&store.index, id);
    if is_whole {
        store.index[id].table.deleted = HashSet::new();
        store.write_title_soon(id);
        if std::mem::take(&mut store.index[id].table.drops_thinned) {
            drop_thinned(store, id);
        }
    }
    store.drop_if_unused(id);
}

/// Gives up a read of a title's table, so that its window is asked for again.
pub(super) fn call_off(store: &mut Store, id: TitleId, state: TableState) {
    if let Some(window) = &mut store.index[id].table.window {
        window.spans.clear();
    }
    store.index.set_table_state(id, state);
}

/// Adds the entries that are wanted and not yet in the index, and returns what that leaves outside.
fn link_entries(store: &mut Store, id: TitleId, entries: Vec<Entry>) -> Outside {
    let mut outside = Outside::default();
    let mut starts = Vec::new();
    // Siblings ask for what is newer than a revision, and nothing here is new.
    let revision = store.index[id].revision;
    // A crash can leave two segments at one splice point, and the later one counts.
    for Entry { serial, meta, place } in entries.into_iter().rev() {
        if store.index[id].table.deleted.contains(&serial) {
            continue;
        }
        // What is only in RAM gives way, since the stored segment has others that follow it.
        if let Some(other) = store.index[id].after(meta.track, meta.from.id)
            && store.index[other].state == State::Sealed
            && !store.index[other].is_held()
        {
            store.unlink_unlisted(other);
        }
        let title = &store.index[id];
        let window = title.table.window.as_ref();
        match title.after(meta.track, meta.from.id) {
            Some(other) if other.serial == serial && store.index[other].has_file() => {}
            Some(_) => store.disk.delete_uncounted(&mut store.index[id], serial, place),
            None if window.is_some_and(|window| !window.contains(meta.from.position)) => {
                outside.count += 1;
                outside.cost += file_cost(place.stored_len());
                starts.push((meta.track, meta.from.id));
            }
            None => {
                let segment = Segment::on_disk(id, serial, meta, place);
                store.disk.recount(0, segment.file_cost());
                let linked = store.link_unlisted(segment);
                store.index[linked].revision = revision as u32;
            }
        }
    }
    store.index[id].revision = revision;
    outside.edges = unloading::edges_among(store, id, starts);
    outside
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
    if store.index.has(title) {
        store.index[title.id].table.take_summary(changes, summary);
        if !store.index[title.id].is_table_loaded() {
            store.eviction.relist_title(&store.index, title.id);
        }
    }
}

/// Lets the tables that could not be read, or did not fit, be tried again.
pub(super) fn retry(store: &mut Store) {
    for id in store.index.with_table_state(TableState::Unloaded) {
        store.index[id].table.was_refused_room = false;
    }
    for id in store.index.with_table_state(TableState::Unreadable) {
        store.index.set_table_state(id, TableState::Unloaded);
    }
}
