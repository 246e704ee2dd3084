//! Tells the cache how much of each title's table of segments the viewers and preloads need.

use std::collections::BTreeMap;

use super::borrow_viewer;
use crate::cache::TitleId;
use crate::clock::Instant;
use crate::engine::Engine;
use crate::engine::delivery::watching;
use crate::wire::Micros;

#[derive(Default)]
struct Needs {
    /// Where the cache is serving viewers.
    positions: Vec<Micros>,
    whole: bool,
}

pub(in crate::engine) fn fit_tables(engine: &mut Engine, now: Instant) {
    let mut needs = BTreeMap::<TitleId, Needs>::new();
    let mut viewers = Vec::new();
    for (slot, title) in engine.titles.iter() {
        viewers.extend(title.viewers.iter().map(|(viewer, _)| (slot, viewer)));
        for (_, preload) in &title.preloads {
            needs.entry(preload.hold.reader.title()).or_default().whole = true;
        }
    }
    for (slot, viewer) in viewers {
        let (cx, delivery) = borrow_viewer(engine, now, slot, viewer);
        let needs = needs.entry(delivery.title_id()).or_default();
        needs.positions.extend(delivery.demand.playout().map(|playout| playout.stored_position()));
        needs.whole = needs.whole || watching::needs_whole_table(&cx, &delivery);
    }
    for (title, Needs { positions, whole }) in needs {
        engine.cache.fit_table(title, &positions, whole);
    }
}
