//! One box's share of the work: publishing what it has, fetching what it should keep, and dropping
//! what another box keeps.

use std::collections::{BTreeSet, HashMap};
use std::net::SocketAddr;
use std::ops::Bound;

use serde::{Deserialize, Serialize};

use super::{Directory, Replica};
use crate::cache::{Cache, Freshness, Title, TitleKey};
use crate::clock::Instant;
use crate::wire::Micros;

/// A title whose ranges alone have changed is published no more often than this.
const REPUBLISH_AFTER: Micros = Micros::secs(60);
/// A title counts as growing for this long after it grew, which is longer than any segment takes
/// to fill.
const STILL_GROWING: Micros = Micros::secs(10);
/// These two limit the work of one poll, so that packets are not held up.
const MAX_SEGMENTS_SURVEYED: usize = 10_000;
const MAX_REVIEWED: usize = 128;
const MAX_PULLS: usize = 8;
const RETRY_AFTER: Micros = Micros::secs(5);

/// How far a sibling's copy has been gone through.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Watermark {
    /// A number that differs for each generation of the title, and for each run of that sibling.
    pub run: u64,
    pub revision: u64,
}

/// An order to fetch what a sibling has gained `since` a mark, and to report to
/// [`Replicator::pulled`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pull {
    pub key: TitleKey,
    pub from: SocketAddr,
    pub since: Watermark,
}

/// Decides which copies this box publishes, fetches and drops.
#[derive(Debug, Default)]
pub struct Replicator {
    /// The titles of which this box's copy differs from what etcd has.
    pub unpublished: BTreeSet<TitleKey>,
    local: HashMap<TitleKey, LocalTitle>,
    sources: HashMap<(TitleKey, SocketAddr), Source>,
    /// The titles that are being pulled, with the size of each.
    pulling: HashMap<TitleKey, u64>,
    /// The last title of the previous sweep. Every title is reviewed in turn, since a change in one
    /// box's room bears on all.
    swept: Option<TitleKey>,
}

/// What was last seen of a title in this box's cache.
#[derive(Debug, Default)]
struct LocalTitle {
    generation: u64,
    revision: u64,
    /// When a viewer last added to the title.
    grew: Option<Instant>,
    published: Option<Published>,
    /// The number of segments when the title's size was last estimated.
    segments_at_estimate: usize,
}

/// When a title's copy was last described for the siblings, and the state that it was in.
#[derive(Clone, Copy, Debug)]
struct Published {
    at: Instant,
    revision: u64,
    segments: usize,
}

/// A sibling's copy of a title that we should keep. Each of its segments is offered once, so what
/// our policy turns away does not come again.
#[derive(Debug, Default)]
struct Source {
    mark: Watermark,
    /// The copy as it was when it was last pulled from.
    replica: Replica,
    retry: Option<Instant>,
    has_replaced_ours: bool,
}

impl Replicator {
    /// Starts work once the box has read etcd's whole list, which may have copies that it published
    /// before.
    pub fn join(&mut self, cache: &mut Cache, directory: &mut Directory, own: SocketAddr) {
        cache.presume_surplus(true);
        directory.own = Some(own);
        for key in directory.keys_of(own) {
            self.local.insert(key, LocalTitle::default());
        }
    }

    /// Stops work when the box is on its own, and makes no title surplus any longer.
    pub fn leave(&mut self, cache: &mut Cache, directory: &mut Directory) {
        cache.presume_surplus(false);
        *directory = Directory::default();
        self.unpublished.clear();
        self.local.clear();
    }

    /// Reviews some titles, and returns the pulls to start. Call this about twice a second.
    pub fn poll(
        &mut self,
        cache: &mut Cache,
        directory: &mut Directory,
        (now, unix_now): (Instant, Micros),
    ) -> Vec<Pull> {
        let Some(own) = directory.own else { return Vec::new() };
        let mut round = Round { replicator: self, cache, directory, own, now, pulls: Vec::new() };
        round.survey(unix_now);
        for key in round.due() {
            round.review(key);
        }
        let pulls = round.pulls;
        self.sources.retain(|(key, address), _| directory.replica(key, *address).is_some());
        pulls
    }

    /// Notes the end of a pull, and the `mark` that it reached, which is `None` if it broke off.
    pub fn pulled(&mut self, cache: &mut Cache, pull: Pull, mark: Option<Watermark>, now: Instant) {
        self.pulling.remove(&pull.key);
        let Some(source) = self.sources.get_mut(&(pull.key, pull.from)) else { return };
        source.mark = mark.unwrap_or(source.mark);
        source.retry = mark.is_none().then_some(now + RETRY_AFTER);
        if source.replica.growing {
            return;
        }
        if let Some(local) = self.local.get_mut(&pull.key) {
            local.published = None;
        }
        if mark.is_some()
            && source.replica.complete
            && !source.has_replaced_ours
            && let Some(id) = cache.id_of(&pull.key)
            && cannot_be_completed(cache, cache.title(id), &source.replica)
        {
            log::debug!(
                "replacing {} with the copy at {}",
                cache.title(id).identity.name,
                pull.from
            );
            cache.withdraw(id);
            *source = Source { has_replaced_ours: true, ..Source::default() };
        }
    }
}

/// Says whether an idle title has nearly all the bytes of a `whole` copy, and still has gaps. Two
/// fills may have cut their segments at different places, so that ours and theirs do not join.
fn cannot_be_completed(cache: &Cache, title: &Title, whole: &Replica) -> bool {
    if title.reader_count() > 0 || title.pinned_until().is_some() {
        return false;
    }
    let coverage = cache.index().coverage(title);
    !coverage.complete && coverage.bytes >= whole.bytes / 10 * 9
}

/// Says whether siblings are told of a title.
fn is_shared(title: &Title) -> bool {
    matches!(title.freshness(), Freshness::Checked(_)) && title.segment_count() > 0
}

/// One call of [`Replicator::poll`].
struct Round<'a> {
    replicator: &'a mut Replicator,
    cache: &'a mut Cache,
    directory: &'a mut Directory,
    own: SocketAddr,
    now: Instant,
    pulls: Vec<Pull>,
}

impl Round<'_> {
    /// Brings the descriptions of this box's own copies up to date.
    fn survey(&mut self, unix_now: Micros) {
        let mut budget = MAX_SEGMENTS_SURVEYED;
        let mut changes = Vec::new();
        for title in self.cache.index().titles().filter(|title| is_shared(title)) {
            let key = title.identity.key;
            let segments = title.segment_count();
            let old = self.directory.replica(&key, self.own);
            let local = self.replicator.local.entry(key).or_default();
            let growing = local.observe(title, self.now);
            let has_changed = old.is_none_or(|old| {
                old.growing != growing
                    || old.pinned != title.pinned_until().is_some()
                    || old.copies != Replica::copies_of(title, unix_now)
            });
            let is_due = has_changed || local.is_stale(title, self.now);
            // The size that a growing title will come to is a guess, which gets better.
            let has_doubled = growing && segments >= 2 * local.segments_at_estimate;
            if budget == 0 || !(is_due || has_doubled) {
                continue;
            }
            budget = budget.saturating_sub(segments);
            local.segments_at_estimate = segments;
            let mut new = Replica::of(self.cache, title, growing, unix_now);
            if is_due || old.is_some_and(|old| old.bytes.abs_diff(new.bytes) > old.bytes / 5) {
                local.published =
                    Some(Published { at: self.now, revision: title.revision(), segments });
                new.bytes = new.bytes.max(self.replicator.pulling.get(&key).copied().unwrap_or(0));
                new.home = old.is_some_and(|old| old.home);
                changes.push((key, Some(new)));
            }
        }
        let is_gone = |key: &TitleKey, _: &mut LocalTitle| {
            !self.cache.find(key).is_some_and(is_shared)
                && !self.replicator.pulling.contains_key(key)
        };
        changes.extend(self.replicator.local.extract_if(is_gone).map(|(key, _)| (key, None)));
        for (key, replica) in changes {
            self.set_own(key, replica);
        }
    }

    /// Returns the titles to review now: the next in the sweep, those that have changed, and those
    /// that are being followed as they grow at a sibling.
    fn due(&mut self) -> BTreeSet<TitleKey> {
        let after = self.replicator.swept.map_or(Bound::Unbounded, Bound::Excluded);
        let rest = self.directory.titles.range((after, Bound::Unbounded));
        let mut due: BTreeSet<_> = rest.take(MAX_REVIEWED).map(|(&key, _)| key).collect();
        self.replicator.swept = if due.len() == MAX_REVIEWED { due.last().copied() } else { None };
        due.extend(std::iter::from_fn(|| self.directory.changed.pop_first()).take(MAX_REVIEWED));
        for (&(key, _), source) in &self.replicator.sources {
            if source.replica.growing {
                due.insert(key);
            }
        }
        due
    }

    /// Works out whether this box is a home of the title, and fetches or drops it accordingly.
    fn review(&mut self, key: TitleKey) {
        let homes = self.directory.homes(&key);
        let is_home = homes.contains(&self.own);
        let ours = self.directory.replica(&key, self.own).cloned();
        if let Some(mut updated) = ours.clone() {
            updated.home = is_home;
            // A home sets room aside for what is still to come from a sibling.
            for (_, replica) in self.directory.replicas(&key) {
                if is_home && replica.growing {
                    updated.bytes = updated.bytes.max(replica.bytes);
                }
            }
            self.set_own(key, Some(updated));
        }
        if let Some(id) = self.cache.id_of(&key) {
            self.cache.set_surplus(id, !is_home);
        }
        if is_home {
            self.pull(key, &homes, ours.as_ref());
        } else {
            self.release(key, &homes, ours.as_ref());
        }
    }

    /// Stops following a title that belongs elsewhere, and drops it once a home has all of ours.
    fn release(&mut self, key: TitleKey, homes: &[SocketAddr], ours: Option<&Replica>) {
        let holders = self.directory.holders(&key, self.now);
        for &(address, _) in &holders {
            self.replicator.sources.remove(&(key, address));
        }
        let Some(ours) = ours else { return };
        let Some(id) = self.cache.id_of(&key) else { return };
        let title = self.cache.title(id);
        let is_at_home = holders.iter().any(|(address, replica)| {
            homes.contains(address) && replica.home && replica.covers(ours)
        });
        if is_at_home && !ours.growing && title.reader_count() == 0 {
            log::debug!("dropping {}, since its home has all of it", title.identity.name);
            self.cache.withdraw(id);
            self.set_own(key, None);
        }
    }

    /// Says whether the copy that the sibling at `address` has is worth pulling from now.
    fn is_wanted(
        &self,
        key: TitleKey,
        (address, theirs): (SocketAddr, &Replica),
        homes: &[SocketAddr],
        ours: Option<&Replica>,
    ) -> bool {
        let is_lacking = ours.is_none_or(|ours| !ours.covers(theirs));
        if let Some(ours) = ours
            && (ours.fingerprint != theirs.fingerprint || (ours.complete && !is_lacking))
        {
            return false;
        }
        let source = self.replicator.sources.get(&(key, address));
        if source.and_then(|source| source.retry).is_some_and(|retry| self.now < retry) {
            return false;
        }
        if theirs.growing || source.is_some_and(|source| source.replica.growing) {
            return true;
        }
        let is_new =
            source.is_none_or(|source| source.replica != *theirs || source.retry.is_some());
        // Two homes whose policies both turn a title away must not pass it back and forth.
        let rank = |address| homes.iter().position(|&home| home == address);
        is_new && is_lacking && rank(address) < rank(self.own)
    }

    /// Starts to pull a title that belongs here from one sibling, if any has something to add.
    fn pull(&mut self, key: TitleKey, homes: &[SocketAddr], ours: Option<&Replica>) {
        if self.replicator.pulling.len() >= MAX_PULLS || self.replicator.pulling.contains_key(&key)
        {
            return;
        }
        let mut wanted = self.directory.holders(&key, self.now);
        wanted.retain(|&holder| self.is_wanted(key, holder, homes, ours));
        // A whole copy is best, and of several that are growing each must have its turn.
        let whole = wanted.first().filter(|(_, replica)| replica.complete);
        let Some(&(from, replica)) = whole.or_else(|| fastrand::choice(&wanted)) else { return };
        let replica = replica.clone();

        let source = self.replicator.sources.entry((key, from)).or_default();
        self.pulls.push(Pull { key, from, since: source.mark });
        self.replicator.pulling.insert(key, replica.bytes);
        let Replica { fingerprint, bytes, .. } = replica;
        source.replica = replica;
        if ours.is_none() {
            // An empty copy of the full size reserves the room from now on.
            self.replicator.local.entry(key).or_default().published = None;
            self.set_own(
                key,
                Some(Replica { fingerprint, bytes, home: true, ..Replica::default() }),
            );
        }
    }

    fn set_own(&mut self, key: TitleKey, replica: Option<Replica>) {
        if self.directory.replica(&key, self.own) != replica.as_ref() {
            self.directory.set_replica(key, self.own, replica);
            self.replicator.unpublished.insert(key);
        }
    }
}

impl LocalTitle {
    /// Says whether the title has changed since it was published, and that was long enough ago.
    fn is_stale(&self, title: &Title, now: Instant) -> bool {
        let Some(published) = self.published else { return true };
        now >= published.at + REPUBLISH_AFTER
            && (published.revision != title.revision()
                || published.segments != title.segment_count())
    }

    /// Notes the title's present state, and says whether a viewer is adding to it.
    fn observe(&mut self, title: &Title, now: Instant) -> bool {
        if self.generation != title.generation() {
            *self = Self { generation: title.generation(), ..Self::default() };
        }
        if title.reader_count() == 0 {
            self.grew = None;
        } else if self.revision != title.revision() {
            self.grew = Some(now);
        }
        self.revision = title.revision();
        self.grew.is_some_and(|grew| now < grew + STILL_GROWING)
    }
}
