//! Keeps only a window of a long title's table in a crowded index, and moves it along with the
//! title's viewers.
//!
//! All of a two-hour title takes some megabytes, so a small box could otherwise serve only a few at once.

use super::store::Store;
use super::table::{TableState, Window};
use super::{Segment, TitleId, loading, unloading};
use crate::wire::Micros;

/// A window starts this far behind a viewer, and is first this far ahead of it.
const BEHIND: Micros = Micros::secs(15);
const AHEAD: Micros = Micros::secs(150);
/// It is moved on when it is only this far ahead, which is further than a viewer looks for gaps.
const LEAST_AHEAD: Micros = Micros::secs(60);
/// The last segments of all tracks start within this of each other.
const TAIL: Micros = Micros::secs(10);
/// A table stays whole for this many one-second checks after all of it was last asked for.
const MIN_IDLE_CHECKS: u32 = 2;

/// Fits a title's table to viewers who are at these positions. If `needs_whole`, one of them needs
/// more than what lies ahead of it.
pub(super) fn fit(store: &mut Store, id: TitleId, positions: &[Micros], needs_whole: bool) {
    if needs_whole {
        loading::request(store, id);
    }
    let title = &store.index[id];
    let is_far_enough = |window: &Window| {
        let has_ahead = |at: Micros| {
            window.spans.iter().any(|span| span.contains(&at) && span.contains(&(at + LEAST_AHEAD)))
        };
        positions.iter().copied().all(has_ahead)
    };
    match (title.table.state, &title.table.window) {
        (TableState::Loaded, _) if is_worth_narrowing(store, id) && !needs_whole => {
            if title.table.summary().is_none() {
                return unloading::summarise(store, id);
            }
            let Some(last) = title.segments().next_back() else { return };
            narrow(store, id, positions, store.index[last].meta.from.position - TAIL);
        }
        (TableState::Unloaded, Some(window)) if !is_far_enough(window) => {
            narrow(store, id, positions, window.tail);
            store.index.set_table_state(id, TableState::Loading);
            store.disk.read_table(id, &store.index[id]);
        }
        _ => {}
    }
}

fn is_worth_narrowing(store: &Store, id: TitleId) -> bool {
    let title = &store.index[id];
    store.index.is_crowded()
        && title.is_on_disk
        && title.is_checked()
        && title.has_segments_only_on_disk()
        && title.length() > AHEAD * 2
        && title.table.idle_checks >= MIN_IDLE_CHECKS
}

/// What is in RAM stays in the index too.
fn narrow(store: &mut Store, id: TitleId, positions: &[Micros], tail: Micros) {
    let window =
        Window { spans: positions.iter().map(|&at| at - BEHIND..at + AHEAD).collect(), tail };
    unloading::move_outside(store, id, |segment: &Segment| {
        segment.buffer.is_none()
            && !segment.is_held()
            && !window.contains(segment.meta.from.position)
    });
    store.index[id].table.window = Some(window);
}
