//! Takes segments out of the index when nobody needs them there, and keeps the summaries that
//! stand for them up to date.

use std::collections::{BTreeSet, HashSet};

use super::segment::State;
use super::store::Store;
use super::table::{Edge, TableState};
use super::{Segment, TitleId};
use crate::wire::Micros;

/// The tables of idle titles stay loaded while they have no more than this many segments that are
/// only on disk.
const MAX_IDLE_SEGMENTS: usize = 8_192;
/// A table stays for this many one-second checks after its last use, unless its room is needed.
const MIN_IDLE_CHECKS: u32 = 10;
/// This many summaries are asked for at one check, so that they do not hold up the writes.
const SUMMARIES_A_CHECK: usize = 8;

/// Unloads the tables that have been idle for longest, and is to be called once a second.
pub(super) fn check(store: &mut Store) {
    let mut idle_segments = 0;
    for id in Vec::from_iter(store.index.loaded()) {
        let title = &mut store.index[id];
        title.table.idle_checks = title.table.idle_checks.saturating_add(1);
        if title.reader_count() == 0 {
            idle_segments += title.totals.only_on_disk();
        }
    }

    let mut summaries = 0;
    let is_crowded = store.index.is_crowded();
    for id in idle_titles(store, if is_crowded { 1 } else { MIN_IDLE_CHECKS }) {
        let segments = store.index[id].totals.only_on_disk();
        let should_go =
            store.index.is_crowded() || idle_segments > MAX_IDLE_SEGMENTS && segments > 0;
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

/// Unloads idle tables until this many more segments fit the index, and says whether they do.
pub(super) fn make_room(store: &mut Store, segments: usize) -> bool {
    if store.index.has_room_for(segments) {
        return true;
    }
    for id in idle_titles(store, 1) {
        if unload(store, id) && store.index.has_room_for(segments) {
            return true;
        }
    }
    false
}

/// Notes that a reader has left a title that is still there. No window outlasts the last one.
pub(super) fn note_departure(store: &mut Store, id: TitleId) {
    let title = &mut store.index[id];
    title.table.idle_checks = 0;
    if title.reader_count() == 0
        && let Some(window) = &mut title.table.window
    {
        window.spans.clear();
        window.tail = Micros::FOREVER;
        move_outside(store, id, |segment| !segment.is_held());
    }
}

pub(super) fn summarise(store: &mut Store, id: TitleId) {
    if store.disk.takes_writes() {
        store.disk.summarise(id, &mut store.index[id]);
    }
}

/// Takes those of a title's stored segments out of the index that meet a condition. The title must
/// have a summary, and is no longer loaded.
pub(super) fn move_outside(store: &mut Store, id: TitleId, condition: impl Fn(&Segment) -> bool) {
    let goes = |segment: &Segment| segment.state == State::Stored && condition(segment);
    let mut starts = Vec::from_iter(store.index[id].table.outside.edges.drain());
    for segment in Vec::from_iter(store.index[id].segments().filter(|&it| goes(&store.index[it]))) {
        let segment = store.unlink_unlisted(segment);
        let outside = &mut store.index[id].table.outside;
        outside.count += 1;
        outside.cost += segment.file_cost();
        starts.push((segment.meta.track, segment.meta.from.id));
    }
    if store.index[id].is_table_loaded() {
        store.index.set_table_state(id, TableState::Unloaded);
    }
    store.index[id].shrink();
    store.index[id].table.outside.edges = edges_among(store, id, starts);
    store.eviction.relist_title(&store.index, id);
}

/// Of the `starts` of a title's segments outside the index, returns those that a segment in the index
/// ends at.
pub(super) fn edges_among(store: &Store, id: TitleId, starts: Vec<Edge>) -> HashSet<Edge> {
    if starts.is_empty() {
        return HashSet::new();
    }
    let segments = store.index.segments_of(&store.index[id]);
    let ends: BTreeSet<_> = segments.map(|it| (it.meta.track, it.meta.to.id.0)).collect();
    starts.into_iter().filter(|&(track, from)| ends.contains(&(track, from.0))).collect()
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

/// Takes all of an idle title's segments out of the index, if it has a summary to stand for them.
/// Those that the disk has turned away are lost, unless they are pinned.
fn unload(store: &mut Store, id: TitleId) -> bool {
    let title = &store.index[id];
    let can_go = |segment: &Segment| match segment.state {
        State::Stored => !segment.is_held(),
        State::Sealed => !segment.is_held() && !title.pins(segment),
        State::Open | State::Spilling | State::Promoting => false,
    };
    if title.table.summary().is_none() || !store.index.segments_of(title).all(can_go) {
        return false;
    }
    log::debug!("unloading the table of {}", title.identity.name);
    move_outside(store, id, |_| true);
    store.remove_where(id, |_| true);
    true
}
