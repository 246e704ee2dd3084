//! What to lose first. The cache and `millpond simulate` both ask a [`Ranking`].
//!
//! Every title is ranked in [`SLICES`] equal slices. For each shelf, the titles are kept in the
//! order of their least slice there, so a victim is found in O(log n), and a change to a title
//! costs a look at its slices and O(log n) to file it again.

mod audience;
mod popularity;
mod worth;

use std::cmp::Reverse;
use std::collections::{BTreeSet, BinaryHeap};

use self::audience::Audience;
pub use self::audience::Seat;
pub use self::popularity::{Capabilities, HORIZONS, History, Popularity};
use self::worth::Judge;
pub use self::worth::Worth;
use crate::config::{Layering, Policy};

pub const SLICES: usize = Slices::BITS as usize;
/// A set of slices, with the first in the lowest bit.
pub type Slices = u128;

/// Worth changes with time too, so this many titles are judged again at each play.
const REFRESHED: usize = 8;

/// One layer of one slice of a title.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Piece {
    pub title: usize,
    pub slice: usize,
    pub layer: usize,
}

/// The caller numbers titles and shelves from zero, and says what is on each shelf.
#[derive(Debug)]
pub struct Ranking {
    policy: Policy,
    layering: Layering,
    layers: usize,
    popularity: Popularity,
    titles: Vec<Option<Entry>>,
    shelves: Vec<BTreeSet<(Worth, Piece)>>,
    changed: Vec<usize>,
    next_refreshed: usize,
    last_use: u64,
}

#[derive(Debug)]
struct Entry {
    key: u64,
    history: History,
    /// Of one slice, in seconds.
    length: f64,
    /// Of the whole title, in bytes.
    size: f64,
    kept: Slices,
    is_surplus: bool,
    audience: Option<Box<Audience>>,
    /// For each shelf and layer.
    holdings: Box<[Holding]>,
    has_changed: bool,
}

/// Some slices, and the least of them as it was filed.
type Holding = (Slices, Option<(Worth, u8)>);

/// The slices from `first` to `last`.
pub fn slices(first: usize, last: usize) -> Slices {
    let from = |slice: usize| if slice < SLICES { Slices::MAX << slice } else { 0 };
    from(first) & !from(last.saturating_add(1))
}

fn each(mut slices: Slices) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let first = (slices != 0).then(|| slices.trailing_zeros() as usize)?;
        slices &= slices - 1;
        Some(first)
    })
}

impl Ranking {
    pub fn new(shelves: usize, layers: usize) -> Self {
        Self {
            policy: Policy::Default,
            layering: Layering::Oioo,
            layers,
            popularity: Popularity::default(),
            titles: Vec::new(),
            shelves: vec![BTreeSet::new(); shelves],
            changed: Vec::new(),
            next_refreshed: 0,
            last_use: 0,
        }
    }

    pub fn set_policy(&mut self, policy: Policy, layering: Layering) {
        (self.policy, self.layering) = (policy, layering);
        (0..self.titles.len()).for_each(|title| self.mark(title));
    }

    /// What is known of titles, whether or not they are open.
    pub fn popularity(&self) -> Popularity {
        let mut all = self.popularity.clone();
        let open = self.titles.iter().flatten();
        open.for_each(|entry| all.insert(entry.key, entry.history.clone()));
        all
    }

    /// Takes up what an earlier run knew, unless it is too late for that.
    pub fn restore(&mut self, popularity: Popularity) {
        if self.titles.is_empty() {
            self.popularity = popularity;
        }
    }

    /// `key` names the title for as long as it is remembered.
    pub fn open(&mut self, title: usize, key: u64, seconds: f64) {
        self.titles.resize_with(self.titles.len().max(title + 1), || None);
        self.titles[title] = Some(Entry {
            key,
            history: self.popularity.take(key),
            length: seconds / SLICES as f64,
            size: 1.0,
            kept: 0,
            is_surplus: false,
            audience: None,
            holdings: vec![(0, None); self.shelves.len() * self.layers].into(),
            has_changed: false,
        });
    }

    /// The title has nothing on any shelf, and no viewers.
    pub fn close(&mut self, title: usize) {
        self.file(title);
        if let Some(Entry { key, history, .. }) = self.titles[title].take() {
            self.popularity.remember(key, history);
        }
    }

    /// `stamp` grows with each use of any title.
    pub fn touch(&mut self, title: usize, stamp: u64) {
        self.last_use = self.last_use.max(stamp);
        self.entry(title).history.last_used = stamp;
    }

    pub fn set_size(&mut self, title: usize, bytes: f64) {
        self.entry(title).size = bytes.max(1.0);
    }

    /// These go last of all.
    pub fn keep(&mut self, title: usize, kept: Slices) {
        self.entry(title).kept = kept;
    }

    /// Such a title goes first of all.
    pub fn set_surplus(&mut self, title: usize, is_surplus: bool) {
        if self.titles[title].as_ref().is_some_and(|entry| entry.is_surplus != is_surplus) {
            self.entry(title).is_surplus = is_surplus;
        }
    }

    pub fn is_surplus(&self, title: usize) -> bool {
        self.titles[title].as_ref().is_some_and(|entry| entry.is_surplus)
    }

    pub fn set_held(&mut self, shelf: usize, Piece { title, slice, layer }: Piece, is_held: bool) {
        let index = shelf * self.layers + layer;
        let (held, _) = &mut self.entry(title).holdings[index];
        *held = *held & !(1 << slice) | Slices::from(is_held) << slice;
    }

    pub fn is_held(&self, shelf: usize, Piece { title, slice, layer }: Piece) -> bool {
        let holdings = self.titles[title].as_ref().map(|entry| &entry.holdings);
        holdings.is_some_and(|all| all[shelf * self.layers + layer].0 >> slice & 1 != 0)
    }

    /// A viewer begins to play, at `now` in seconds.
    pub fn count_play(&mut self, title: usize, now: f64) {
        if let Some(entry) = &mut self.titles[title] {
            self.popularity.capabilities.count_play(&mut entry.history, now);
        }
        self.mark(title);
        for _ in 0..REFRESHED {
            self.next_refreshed = (self.next_refreshed + 1) % self.titles.len();
            self.mark(self.next_refreshed);
        }
    }

    /// A viewer is at a slice, or nowhere, and cannot do without the slices that it `claims`.
    pub fn seat(&mut self, title: usize, seat: &mut Seat, at: Option<usize>, claims: Slices) {
        if !seat.is(at, claims) {
            self.entry(title).audience.get_or_insert_default().reseat(seat, at, claims);
        }
    }

    pub fn leave(&mut self, title: usize, mut seat: Seat) {
        self.seat(title, &mut seat, None, 0);
        if let Some(entry) = &mut self.titles[title] {
            entry.audience.take_if(|audience| audience.is_empty());
            self.popularity.capabilities.count_seen(&mut entry.history, seat.seen());
        }
        self.mark(title);
    }

    /// To be called before [`Self::least_first`].
    pub fn settle(&mut self) {
        while let Some(title) = self.changed.pop() {
            self.file(title);
        }
    }

    pub fn least(&mut self, shelf: usize) -> Option<(Worth, Piece)> {
        self.settle();
        self.shelves[shelf].first().copied()
    }

    pub fn least_first(&self, shelf: usize) -> impl Iterator<Item = (Worth, Piece)> {
        // What is left of the titles that have been begun.
        let mut begun = BinaryHeap::<Reverse<((Worth, Piece), Slices)>>::new();
        let mut others = self.shelves[shelf].iter().copied().peekable();
        std::iter::from_fn(move || {
            let is_next = |other: &(Worth, Piece)| begun.peek().is_none_or(|it| *other < it.0.0);
            let (next, rest) = match others.next_if(is_next) {
                Some(other) => (other, Slices::MAX),
                None => begun.pop()?.0,
            };
            let (Piece { title, slice, layer }, entry) =
                (next.1, self.titles[next.1.title].as_ref()?);
            let rest = rest & entry.holdings[shelf * self.layers + layer].0 & !(1 << slice);
            let after = self.judge(entry).least(rest, layer);
            begun.extend(
                after.map(|(worth, slice)| Reverse(((worth, Piece { title, slice, layer }), rest))),
            );
            Some(next)
        })
    }

    /// What it would be worth if no viewer claimed it. Its title must be open.
    pub fn worth(&self, Piece { title, slice, layer }: Piece) -> Worth {
        let entry = self.titles[title].as_ref().expect("the title is open");
        self.judge(entry).unclaimed(slice, layer)
    }

    fn judge<'a>(&'a self, entry: &'a Entry) -> Judge<'a> {
        Judge::new(
            (self.policy, self.layering),
            &self.popularity.capabilities,
            entry,
            self.last_use,
        )
    }

    fn entry(&mut self, title: usize) -> &mut Entry {
        self.mark(title);
        self.titles[title].as_mut().expect("the title is open")
    }

    fn mark(&mut self, title: usize) {
        if let Some(entry) = &mut self.titles[title]
            && !std::mem::replace(&mut entry.has_changed, true)
        {
            self.changed.push(title);
        }
    }

    fn file(&mut self, title: usize) {
        let Some(mut entry) = self.titles[title].take() else { return };
        for index in 0..entry.holdings.len() {
            let ((held, old), layer) = (entry.holdings[index], index % self.layers);
            let new = (held != 0).then(|| self.judge(&entry).least(held, layer)).flatten();
            let new = new.map(|(worth, slice)| (worth, slice as u8));
            let filed =
                |(worth, slice): (Worth, u8)| (worth, Piece { title, slice: slice.into(), layer });
            if new != old {
                let shelf = &mut self.shelves[index / self.layers];
                old.into_iter().for_each(|old| _ = shelf.remove(&filed(old)));
                shelf.extend(new.map(filed));
                entry.holdings[index].1 = new;
            }
        }
        entry.has_changed = false;
        self.titles[title] = Some(entry);
    }
}

#[cfg(test)]
mod tests;
