//! One box's share of the work: telling what it has, fetching what it should keep, and letting go
//! of what another keeps.

use std::collections::{BTreeSet, HashMap};
use std::net::SocketAddr;
use std::ops::Bound;
use std::time::Instant;

use serde::{Deserialize, Serialize};

use super::{Directory, Stock};
use crate::cache::{Cache, Freshness, Title, TitleKey};
use crate::wire::Micros;

/// A title whose ranges alone have changed is told no more often than this.
const RETELL_AFTER: Micros = Micros::secs(60);
/// Longer than any segment takes to fill.
const STILL_GROWING: Micros = Micros::secs(10);
/// For each call, so that packets are not held up.
const MAX_SEGMENTS_SURVEYED: usize = 10_000;
const MAX_REVIEWED: usize = 128;
const MAX_PULLS: usize = 8;
const RETRY_AFTER: Micros = Micros::secs(5);

/// How far a sibling's copy has been gone through.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mark {
    /// Another for each generation, and for each run of that sibling.
    pub run: u64,
    pub revision: u64,
}

/// Fetch what a sibling has gained `since`, and report to [`Keeper::pulled`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pull {
    pub key: TitleKey,
    pub from: SocketAddr,
    pub since: Mark,
}

#[derive(Debug, Default)]
pub struct Keeper {
    /// Our stocks that differ from what etcd has.
    pub untold: BTreeSet<TitleKey>,
    seen: HashMap<TitleKey, Seen>,
    sources: HashMap<(TitleKey, SocketAddr), Source>,
    /// With the size of each.
    pulling: HashMap<TitleKey, u64>,
    /// Every title is reviewed in turn, since a change in one box's room bears on all.
    swept: Option<TitleKey>,
}

/// One of our titles.
#[derive(Debug, Default)]
struct Seen {
    generation: u64,
    revision: u64,
    grew: Option<Instant>,
    /// When its stock was made, and the revision and number of segments then.
    told: Option<(Instant, u64, usize)>,
    /// The number of segments when its size was last worked out.
    weighed: usize,
}

/// A sibling's copy of a title that we should keep. Each of its segments is offered once, so what
/// our policy turns away does not come again.
#[derive(Debug, Default)]
struct Source {
    mark: Mark,
    /// As it was when it was last pulled from.
    stock: Stock,
    retry: Option<Instant>,
    has_replaced_ours: bool,
}

impl Keeper {
    /// The box has read the whole list, which has the stocks that it told before.
    pub fn join(&mut self, cache: &mut Cache, directory: &mut Directory, own: SocketAddr) {
        cache.presume_surplus(true);
        directory.own = Some(own);
        self.seen.extend(directory.keys_of(own).into_iter().map(|key| (key, Seen::default())));
    }

    /// The box is on its own, so nothing is surplus.
    pub fn leave(&mut self, cache: &mut Cache, directory: &mut Directory) {
        cache.presume_surplus(false);
        (*directory, self.untold, self.seen) = Default::default();
    }

    /// Call this about twice a second.
    pub fn poll(
        &mut self,
        cache: &mut Cache,
        directory: &mut Directory,
        (now, unix_now): (Instant, Micros),
    ) -> Vec<Pull> {
        let Some(own) = directory.own else { return Vec::new() };
        let mut round = Round { keeper: self, cache, directory, own, now, pulls: Vec::new() };
        round.survey(unix_now);
        round.due().into_iter().for_each(|key| round.review(key));
        let pulls = round.pulls;
        self.sources.retain(|(key, address), _| directory.stock(key, *address).is_some());
        pulls
    }

    /// `None` if it broke off.
    pub fn pulled(&mut self, cache: &mut Cache, pull: Pull, mark: Option<Mark>, now: Instant) {
        self.pulling.remove(&pull.key);
        let Some(source) = self.sources.get_mut(&(pull.key, pull.from)) else { return };
        source.mark = mark.unwrap_or(source.mark);
        source.retry = mark.is_none().then_some(now + RETRY_AFTER);
        if source.stock.growing {
            return;
        }
        self.seen.entry(pull.key).and_modify(|seen| seen.told = None);
        // Two fills may have cut their segments at different places, so that ours and theirs do
        // not join. Theirs alone is whole.
        let is_stuck = |title: &Title| {
            title.reader_count() == 0
                && title.kept_until().is_none()
                && cache.holding(title).bytes >= source.stock.bytes / 10 * 9
                && !cache.holding(title).complete
        };
        let ours = cache.id_of(&pull.key).filter(|&id| is_stuck(cache.title(id)));
        if let (Some(id), Some(_), true) = (ours, mark, source.stock.complete)
            && !source.has_replaced_ours
        {
            cache.withdraw(id);
            *source = Source { has_replaced_ours: true, ..Source::default() };
        }
    }
}

struct Round<'a> {
    keeper: &'a mut Keeper,
    cache: &'a mut Cache,
    directory: &'a mut Directory,
    own: SocketAddr,
    now: Instant,
    pulls: Vec<Pull>,
}

impl Round<'_> {
    /// Brings our own stocks up to date.
    fn survey(&mut self, unix_now: Micros) {
        let is_shared = |title: &&Title| {
            matches!(title.freshness(), Freshness::Checked(_)) && title.segment_count() > 0
        };
        let (mut budget, mut changes) = (MAX_SEGMENTS_SURVEYED, Vec::new());
        for title in self.cache.titles().filter(is_shared) {
            let key = title.identity.key;
            let (seen, old) =
                (self.keeper.seen.entry(key).or_default(), self.directory.stock(&key, self.own));
            let growing = seen.follow(title, self.now);
            let is_news = old.is_none_or(|old| {
                (old.growing, old.pinned) != (growing, title.kept_until().is_some())
                    || old.copies != Stock::copies_of(title, unix_now)
            });
            let state = (title.revision(), title.segment_count());
            let is_old = seen.told.is_none_or(|(told, revision, count)| {
                self.now >= told + RETELL_AFTER && (revision, count) != state
            });
            let has_doubled = growing && state.1 >= 2 * seen.weighed;
            if budget > 0 && (is_news || is_old || has_doubled) {
                (budget, seen.weighed) = (budget.saturating_sub(state.1), state.1);
                let new = Stock::of(self.cache, title, growing, unix_now);
                // The size that a growing title will come to is a guess, which gets better.
                if is_news
                    || is_old
                    || old.is_some_and(|it| it.bytes.abs_diff(new.bytes) > it.bytes / 5)
                {
                    seen.told = Some((self.now, state.0, state.1));
                    let bytes = new.bytes.max(self.keeper.pulling.get(&key).copied().unwrap_or(0));
                    let home = old.is_some_and(|it| it.home);
                    changes.push((key, Some(Stock { bytes, home, ..new })));
                }
            }
        }
        let is_gone = |key: &TitleKey, _: &mut Seen| {
            self.cache.find(key).filter(is_shared).is_none()
                && !self.keeper.pulling.contains_key(key)
        };
        changes.extend(self.keeper.seen.extract_if(is_gone).map(|(key, _)| (key, None)));
        changes.into_iter().for_each(|(key, stock)| self.set_own(key, stock));
    }

    /// The titles to review now.
    fn due(&mut self) -> BTreeSet<TitleKey> {
        let after = self.keeper.swept.map_or(Bound::Unbounded, Bound::Excluded);
        let rest = self.directory.titles.range((after, Bound::Unbounded));
        let mut due: BTreeSet<_> = rest.take(MAX_REVIEWED).map(|(&key, _)| key).collect();
        self.keeper.swept = due.last().copied().filter(|_| due.len() == MAX_REVIEWED);
        due.extend(std::iter::from_fn(|| self.directory.changed.pop_first()).take(MAX_REVIEWED));
        let followed = self.keeper.sources.iter().filter(|(_, source)| source.stock.growing);
        due.extend(followed.map(|(&(key, _), _)| key));
        due
    }

    fn review(&mut self, key: TitleKey) {
        let homes = self.directory.homes(&key);
        let (home, ours) =
            (homes.contains(&self.own), self.directory.stock(&key, self.own).cloned());
        if let Some(ours) = ours.clone() {
            // Room is set aside for what is still to come from a sibling.
            let coming = self.directory.stocks(&key).filter(|(_, it)| home && it.growing);
            let bytes = coming.map(|(_, it)| it.bytes).fold(ours.bytes, u64::max);
            self.set_own(key, Some(Stock { home, bytes, ..ours }));
        }
        let id = self.cache.id_of(&key);
        id.into_iter().for_each(|id| self.cache.set_surplus(id, !home));
        if home {
            return self.pull(key, &homes, ours);
        }
        let holders = self.directory.holders(&key, self.now);
        holders.iter().for_each(|&(address, _)| _ = self.keeper.sources.remove(&(key, address)));
        let is_kept = |ours: Stock| {
            let keeps = |(address, it): &(SocketAddr, &Stock)| {
                homes.contains(address) && it.home && it.covers(&ours)
            };
            !ours.growing && holders.iter().any(keeps)
        };
        if let Some(id) = id.filter(|&id| self.cache.title(id).reader_count() == 0)
            && ours.is_some_and(is_kept)
        {
            self.cache.withdraw(id);
            self.set_own(key, None);
        }
    }

    fn pull(&mut self, key: TitleKey, homes: &[SocketAddr], ours: Option<Stock>) {
        if self.keeper.pulling.len() >= MAX_PULLS || self.keeper.pulling.contains_key(&key) {
            return;
        }
        let rank = |address| homes.iter().position(|&home| home == address);
        let is_wanted = |&(address, stock): &(SocketAddr, &Stock)| {
            let known = self.keeper.sources.get(&(key, address));
            let is_followed = stock.growing || known.is_some_and(|it| it.stock.growing);
            let is_new = known.is_none_or(|it| it.stock != *stock || it.retry.is_some());
            // Two homes whose policies both turn a title away must not pass it back and forth.
            let flows_here = rank(address) < rank(self.own);
            let is_lacking = ours.as_ref().is_none_or(|ours| !ours.covers(stock));
            ours.as_ref().is_none_or(|ours| ours.fingerprint == stock.fingerprint)
                && known.and_then(|it| it.retry).is_none_or(|retry| self.now >= retry)
                && !ours.as_ref().is_some_and(|ours| ours.complete && !is_lacking)
                && (is_followed || is_new && is_lacking && flows_here)
        };
        let holders = self.directory.holders(&key, self.now);
        let wanted: Vec<_> = holders.into_iter().filter(is_wanted).collect();
        // A whole copy is best, and of several that are growing each must have its turn.
        let chosen =
            wanted.first().filter(|(_, it)| it.complete).or_else(|| fastrand::choice(&wanted));
        let Some((from, stock)) = chosen.map(|&(from, stock)| (from, stock.clone())) else {
            return;
        };

        let source = self.keeper.sources.entry((key, from)).or_default();
        self.pulls.push(Pull { key, from, since: source.mark });
        self.keeper.pulling.insert(key, stock.bytes);
        let Stock { fingerprint, bytes, .. } = stock;
        source.stock = stock;
        if ours.is_none() {
            // The room is spoken for from now on.
            self.keeper.seen.entry(key).or_default().told = None;
            self.set_own(key, Some(Stock { fingerprint, bytes, home: true, ..Stock::default() }));
        }
    }

    fn set_own(&mut self, key: TitleKey, stock: Option<Stock>) {
        if self.directory.stock(&key, self.own) != stock.as_ref() {
            self.directory.set_stock(key, self.own, stock);
            self.keeper.untold.insert(key);
        }
    }
}

impl Seen {
    /// Says whether a viewer is adding to the title.
    fn follow(&mut self, title: &Title, now: Instant) -> bool {
        if self.generation != title.generation() {
            *self = Self { generation: title.generation(), ..Self::default() };
        }
        let has_grown = std::mem::replace(&mut self.revision, title.revision()) != title.revision();
        self.grew =
            if has_grown { Some(now) } else { self.grew }.filter(|_| title.reader_count() > 0);
        self.grew.is_some_and(|grew| now < grew + STILL_GROWING)
    }
}
