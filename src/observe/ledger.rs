//! Stands in for the cache: it remembers which seconds of each title have passed the box, and has
//! none of their bytes.

use std::collections::HashMap;

use super::Context;
use crate::cache::TitleKey;
use crate::clock::Instant;
use crate::wire::Micros;

/// With these limits the ledger takes a few megabytes, and covers over a thousand hours.
const MAX_TITLES: usize = 4_096;
const MAX_WORDS: usize = 65_536;

/// What one viewer is being sent.
#[derive(Clone, Copy, Debug)]
pub(super) enum Play {
    /// The cache would have no part in it.
    Uncached,
    /// It is at the same place for all its viewers, so they could share one stream.
    Live { title: TitleKey, second: Option<Second> },
    /// It was at `position` at the time `since`, and moves on in real time.
    Recorded { title: TitleKey, position: Micros, since: Instant, second: Option<Second> },
}

/// The second of its title that a play has come to.
#[derive(Clone, Copy, Debug)]
pub(super) struct Second {
    number: i64,
    /// An earlier viewer has fetched it.
    is_cached: bool,
}

#[derive(Debug, Default)]
pub(super) struct Ledger {
    titles: HashMap<TitleKey, Title>,
    /// The sum of the titles' `bytes`.
    bytes: u64,
    /// The number of entries in the titles' `seconds`.
    words: usize,
    /// Live streams count their seconds from this time.
    epoch: Option<Instant>,
}

#[derive(Debug)]
struct Title {
    /// One bit for each second, in words of 64. A live stream has none.
    seconds: HashMap<i64, u64>,
    latest_live_second: Option<i64>,
    bytes: u64,
    last_used: Instant,
}

impl Play {
    pub fn live(title: TitleKey) -> Self {
        Self::Live { title, second: None }
    }

    pub fn recorded(title: TitleKey, position: Micros, now: Instant) -> Self {
        Self::Recorded { title, position, since: now, second: None }
    }

    pub fn position(&self, now: Instant) -> Option<Micros> {
        match *self {
            Self::Recorded { position, since, .. } => Some(position + Micros::between(since, now)),
            Self::Live { .. } | Self::Uncached => None,
        }
    }
}

impl Ledger {
    /// Counts `len` bytes of media that a viewer has just been sent.
    pub fn count(&mut self, cx: Context<'_>, play: &mut Play, len: usize) {
        let len = len as u64;
        cx.metrics.observed_bytes.inc_by(len);
        let position = play.position(cx.now);
        let (Play::Live { title: key, second } | Play::Recorded { title: key, second, .. }) = play
        else {
            return;
        };
        let since_epoch = Micros::between(*self.epoch.get_or_insert(cx.now), cx.now);
        let number = position.unwrap_or(since_epoch).0.div_euclid(Micros::secs(1).0);
        let is_live = position.is_none();
        let present = match *second {
            Some(second) if second.number == number => second,
            _ => Second { number, is_cached: self.enter(cx, *key, number, is_live) },
        };
        *second = Some(present);
        if present.is_cached {
            cx.metrics.savable_bytes.inc_by(len);
        } else if let Some(title) = self.titles.get_mut(key)
            && title.has(number)
        {
            title.bytes += len;
            self.bytes += len;
        }
    }

    /// Notes that a viewer has come to a second of a title, and says whether another has before.
    fn enter(&mut self, cx: Context<'_>, key: TitleKey, second: i64, is_live: bool) -> bool {
        let has_room = self.make_room(cx, key);
        let title = self.titles.entry(key).or_insert_with(|| Title::new(cx.now));
        title.last_used = cx.now;
        if is_live {
            return title.latest_live_second.replace(second) == Some(second);
        }
        let is_cached = title.has(second);
        if has_room {
            self.words -= title.seconds.len();
            *title.seconds.entry(second >> 6).or_default() |= 1 << (second & 63);
            self.words += title.seconds.len();
        }
        is_cached
    }

    /// Forgets the least recently used titles until there is room for more of this one. Returns
    /// false if it fills the cache by itself, in which case its beginning is kept.
    fn make_room(&mut self, cx: Context<'_>, key: TitleKey) -> bool {
        let size = cx.config.cache.ram.max(cx.config.cache.disk).0;
        while self.bytes >= size || self.words >= MAX_WORDS || self.titles.len() >= MAX_TITLES {
            let others = self.titles.iter().filter(|(other, _)| **other != key);
            let oldest = others.min_by_key(|(_, title)| title.last_used).map(|(&key, _)| key);
            let Some(title) = oldest.and_then(|key| self.titles.remove(&key)) else { return false };
            self.bytes -= title.bytes;
            self.words -= title.seconds.len();
        }
        true
    }
}

impl Title {
    fn new(now: Instant) -> Self {
        Self { seconds: HashMap::new(), latest_live_second: None, bytes: 0, last_used: now }
    }

    fn has(&self, second: i64) -> bool {
        self.seconds.get(&(second >> 6)).is_some_and(|word| word >> (second & 63) & 1 != 0)
    }
}
