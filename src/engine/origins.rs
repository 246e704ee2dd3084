//! What origins have shown about themselves.

use std::collections::HashMap;
use std::hash::Hash;
use std::net::SocketAddr;
use std::time::Instant;

use super::TrackSpec;
use crate::cache::TitleKey;
use crate::wire::Micros;

/// Viewers choose the origins and titles, so each table has a limit.
const MAX_ENTRIES: usize = 1024;
/// How long a bad experience is held against an origin or a title.
const GRUDGE: Micros = Micros::secs(3_600);

/// One server seeks in MP4 but not in TS, and its UDP may be blocked where its TCP is not.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct OriginKey {
    pub server: SocketAddr,
    pub tracks: Vec<TrackSpec>,
    pub over_udp: bool,
}

/// Whether an origin can be handed a play in the middle of a title.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Seeks {
    #[default]
    Unknown,
    /// It answered a viewer's seek as if it did.
    Reportedly,
    /// Content has shown it.
    Yes,
    No,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Capabilities {
    pub seeks: Seeks,
    pub refuses_pause: bool,
    /// Asked for this much earlier, because it has landed after the requested position.
    pub back_off: Micros,
    /// Handovers in a row that found no match.
    pub failures: u8,
    /// Bytes a second, if its last fill fell behind real time.
    pub rate: Option<f64>,
}

#[derive(Debug, Default)]
pub(super) struct Origins {
    capabilities: HashMap<OriginKey, (Capabilities, Instant)>,
    live: HashMap<TitleKey, ((), Instant)>,
}

impl Origins {
    pub fn capabilities(&self, key: &OriginKey, now: Instant) -> Capabilities {
        let holds = |(capabilities, learned): &&(Capabilities, Instant)| {
            capabilities.seeks == Seeks::Yes || now < *learned + GRUDGE
        };
        self.capabilities
            .get(key)
            .filter(holds)
            .map(|&(capabilities, _)| capabilities)
            .unwrap_or_default()
    }

    pub fn learn(&mut self, key: &OriginKey, now: Instant, change: impl FnOnce(&mut Capabilities)) {
        let mut capabilities = self.capabilities(key, now);
        change(&mut capabilities);
        insert(&mut self.capabilities, key.clone(), capabilities, now);
    }

    pub fn is_live(&self, title: &TitleKey, now: Instant) -> bool {
        self.live.get(title).is_some_and(|&((), learned)| now < learned + GRUDGE)
    }

    pub fn learn_live(&mut self, title: TitleKey, now: Instant) {
        insert(&mut self.live, title, (), now);
    }
}

fn insert<K: Clone + Eq + Hash, V>(
    table: &mut HashMap<K, (V, Instant)>,
    key: K,
    value: V,
    now: Instant,
) {
    if table.len() >= MAX_ENTRIES
        && let Some(oldest) =
            table.iter().min_by_key(|(_, (_, learned))| *learned).map(|(key, _)| key.clone())
    {
        table.remove(&oldest);
    }
    table.insert(key, (value, now));
}
