//! What origins have shown that they can do.

use std::collections::HashMap;
use std::hash::Hash;
use std::net::{IpAddr, SocketAddr};

use serde::{Deserialize, Serialize};

use super::origin_clock::{OriginClock, Reading};
use super::{TitleKind, TrackSpec};
use crate::cache::TitleKey;
use crate::clock::Instant;
use crate::wire::Micros;

/// Viewers choose the origins and titles, so each table has a limit.
const MAX_ENTRIES: usize = 1024;
/// How long a bad experience with an origin, or the finding that a title is live, is remembered.
const LIFETIME: Micros = Micros::secs(3_600);
/// After more unmatched handovers in a row than this, an origin is taken not to seek.
const MAX_FAILED_HANDOVERS: u8 = 2;
const MAX_BACK_OFF: Micros = Micros::secs(30);
const MAX_PHRASE_LEN: usize = 512;

/// Capabilities are kept for each kind of title and transport: one server seeks in MP4 but not in
/// TS, and its UDP may be blocked where its TCP is not.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) struct OriginKey {
    pub server: SocketAddr,
    pub kind: TitleKind,
    pub tracks: Vec<TrackSpec>,
    pub over_udp: bool,
}

/// Whether an origin can be handed a play in the middle of a title.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Seeks {
    #[default]
    Unknown,
    /// It has answered a seek as if it did.
    Reportedly,
    /// The content that it sent has shown that it does.
    Yes,
    No,
}

/// What is known of one origin.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(super) struct Capabilities {
    pub seeks: Seeks,
    /// It has answered each seek with the very position that was asked for, and may really have started
    /// at the key frame before. This is `None` until it has answered one.
    pub echoes_range: Option<bool>,
    /// It does not only ignore a seek, but refuses the request.
    pub refuses_seeks: bool,
    pub refuses_pause: bool,
    /// It has not started at a key frame that it was asked for, so no viewer is handed back to it.
    pub misses_key_frames: bool,
    /// It has begun a first play that named no start at the title's start. A recorder may not.
    pub starts_at_zero: bool,
    /// It is asked for a position this much earlier, because it has started later than it was asked.
    pub back_off: Micros,
    /// How many handovers in a row have found no match.
    pub failed_handovers: u8,
    /// Its bytes a second, if its last fill fell behind real time.
    pub rate: Option<f64>,
}

impl Capabilities {
    pub fn note_handover(&mut self, has_matched: bool) {
        self.failed_handovers =
            if has_matched { 0 } else { self.failed_handovers.saturating_add(1) };
        if self.failed_handovers > MAX_FAILED_HANDOVERS {
            self.seeks = Seeks::No;
        }
    }

    pub fn back_off_by(&mut self, step: Micros) {
        self.back_off = (self.back_off + step).clamp(Micros::ZERO, MAX_BACK_OFF);
    }
}

/// Something that an origin says to each viewer of a title, and that a front end may have to say in
/// its place.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Phrase {
    EndNotice,
    PauseReply,
    /// A `Range` with no end, in reply to a PLAY that names none.
    OpenRange,
}

/// What can be done for a title whose packets get lost.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum Remedy {
    FetchOverTcp,
    /// That has been tried, and the origin will not have it.
    None,
}

/// The capabilities of origins, and what their titles have turned out to be.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct Origins {
    capabilities: HashMap<OriginKey, Learned<Capabilities>>,
    live_titles: HashMap<TitleKey, Learned<()>>,
    /// The titles that are described with a duration, but played as live streams.
    false_durations: HashMap<TitleKey, Learned<()>>,
    /// The titles whose viewers are told things that the cache could not repeat.
    remarked_titles: HashMap<TitleKey, Learned<()>>,
    /// The titles of which a fill has lost packets again and again.
    lossy_titles: HashMap<TitleKey, Learned<Remedy>>,
    /// The hosts at which a preload's extra sessions have failed.
    #[serde(default)]
    one_session_hosts: HashMap<IpAddr, Learned<()>>,
    clocks: HashMap<TitleKey, Learned<OriginClock>>,
    phrases: HashMap<(TitleKey, Phrase), Learned<Vec<u8>>>,
}

#[derive(Debug, Serialize, Deserialize)]
struct Learned<T> {
    value: T,
    at: Instant,
}

impl Origins {
    /// That an origin seeks is never forgotten. Anything else is tried again after a while.
    pub fn capabilities(&self, origin: &OriginKey, now: Instant) -> Capabilities {
        match self.capabilities.get(origin) {
            Some(known) if known.value.seeks == Seeks::Yes || now < known.at + LIFETIME => {
                known.value
            }
            _ => Capabilities::default(),
        }
    }

    pub fn learn(
        &mut self,
        origin: &OriginKey,
        now: Instant,
        change: impl FnOnce(&mut Capabilities),
    ) {
        let before = self.capabilities(origin, now);
        let mut after = before;
        change(&mut after);
        log_changes(origin.server, &before, &after);
        insert(&mut self.capabilities, origin.clone(), Learned { value: after, at: now });
    }

    pub fn clock(&self, title: &TitleKey) -> Option<&OriginClock> {
        Some(&self.clocks.get(title)?.value)
    }

    pub fn learn_clock(
        &mut self,
        title: TitleKey,
        now: Instant,
        reading: Reading,
        cname: Option<&str>,
    ) {
        let known = self.clocks.remove(&title).map(|known| known.value);
        let mut clock = known.unwrap_or_else(|| OriginClock::new(reading));
        clock.note(reading);
        if let Some(cname) = cname {
            clock.cname = Some(cname.into());
        }
        insert(&mut self.clocks, title, Learned { value: clock, at: now });
    }

    pub fn phrase(&self, title: TitleKey, phrase: Phrase) -> Option<&[u8]> {
        Some(&self.phrases.get(&(title, phrase))?.value)
    }

    pub fn learn_phrase(&mut self, title: TitleKey, now: Instant, phrase: Phrase, text: &[u8]) {
        if text.len() <= MAX_PHRASE_LEN {
            insert(&mut self.phrases, (title, phrase), Learned { value: text.into(), at: now });
        }
    }

    pub fn has_remarks(&self, title: &TitleKey, now: Instant) -> bool {
        self.remarked_titles.get(title).is_some_and(|known| now < known.at + LIFETIME)
    }

    pub fn learn_remarks(&mut self, title: TitleKey, now: Instant) {
        insert(&mut self.remarked_titles, title, Learned { value: (), at: now });
    }

    pub fn wants_one_session(&self, host: IpAddr, now: Instant) -> bool {
        self.one_session_hosts.get(&host).is_some_and(|known| now < known.at + LIFETIME)
    }

    pub fn learn_one_session(&mut self, host: IpAddr, now: Instant) {
        insert(&mut self.one_session_hosts, host, Learned { value: (), at: now });
    }

    pub fn needs_tcp(&self, title: &TitleKey) -> bool {
        self.lossy_titles.get(title).is_some_and(|known| known.value == Remedy::FetchOverTcp)
    }

    pub fn learn_loss(&mut self, title: TitleKey, now: Instant) {
        if self.lossy_titles.get(&title).is_none_or(|known| now >= known.at + LIFETIME) {
            insert(&mut self.lossy_titles, title, Learned { value: Remedy::FetchOverTcp, at: now });
        }
    }

    pub fn learn_tcp_fails(&mut self, title: TitleKey, now: Instant) {
        insert(&mut self.lossy_titles, title, Learned { value: Remedy::None, at: now });
    }

    pub fn is_live(&self, title: &TitleKey, now: Instant) -> bool {
        self.live_titles.get(title).is_some_and(|known| now < known.at + LIFETIME)
    }

    pub fn learn_live(&mut self, title: TitleKey, now: Instant) {
        insert(&mut self.live_titles, title, Learned { value: (), at: now });
    }

    pub fn has_false_duration(&self, title: &TitleKey, now: Instant) -> bool {
        self.false_durations.get(title).is_some_and(|known| now < known.at + LIFETIME)
    }

    pub fn learn_false_duration(&mut self, title: TitleKey, now: Instant) {
        insert(&mut self.false_durations, title, Learned { value: (), at: now });
    }
}

fn log_changes(server: SocketAddr, before: &Capabilities, after: &Capabilities) {
    if after.seeks != before.seeks {
        let finding = match after.seeks {
            Seeks::Unknown => "may or may not seek",
            Seeks::Reportedly => "says that it seeks",
            Seeks::Yes => "has shown that it seeks",
            Seeks::No => "does not seek",
        };
        log::debug!("the origin {server} {finding} in this kind of title");
    }
    if after.refuses_pause && !before.refuses_pause {
        log::debug!("the origin {server} cannot be stopped");
    }
    if after.back_off != before.back_off {
        log::debug!("the origin {server} will be asked for {} s more overlap", after.back_off);
    }
    if let (None, Some(rate)) = (before.rate, after.rate) {
        log::debug!("the origin {server} is slower than real time, at {rate:.0} bytes a second");
    }
}

/// Makes room in a full table by dropping the oldest entry.
fn insert<K: Clone + Eq + Hash, T>(table: &mut HashMap<K, Learned<T>>, key: K, entry: Learned<T>) {
    if table.len() >= MAX_ENTRIES
        && let Some((oldest, _)) = table.iter().min_by_key(|(_, known)| known.at)
    {
        table.remove(&oldest.clone());
    }
    table.insert(key, entry);
}
