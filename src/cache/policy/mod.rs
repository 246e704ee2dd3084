//! Decides what to evict first. The cache and `millpond simulate` both ask a [`Ranking`].
//!
//! Every title is ranked in [`SLICES`] equal slices. On each eviction list, the titles are in the
//! order of their lowest-scoring slice there, so a victim is found in O(log n), and a change to a
//! title costs a look at its slices and O(log n) to put it back in order.

mod audience;
mod popularity;
mod score;

use std::cmp::Reverse;
use std::collections::{BTreeSet, BinaryHeap};

use serde::{Deserialize, Serialize};

use self::audience::Audience;
pub use self::audience::ViewerPosition;
pub use self::popularity::{HORIZONS, History, OverallHistory, Popularity};
pub use self::score::Score;
use self::score::Scorer;
use crate::config::{Layering, Policy};

/// The number of equal parts in which a title is ranked.
pub const SLICES: usize = Slices::BITS as usize;
/// A set of slices, with the first in the lowest bit.
pub type Slices = u128;

/// Scores change with time too, so this many titles are scored again at each play.
const RESCORED_PER_PLAY: usize = 8;

/// One layer of one slice of a title.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Piece {
    pub title: usize,
    pub slice: usize,
    pub layer: usize,
}

/// Eviction lists in the order of one policy. The caller numbers titles and lists from zero, and
/// says what is on each list.
#[derive(Debug, Serialize, Deserialize)]
pub struct Ranking {
    #[serde(skip)]
    policy: Policy,
    layering: Layering,
    layers: usize,
    popularity: Popularity,
    titles: Vec<Option<Entry>>,
    lists: Vec<BTreeSet<(Score, Piece)>>,
    /// The titles whose places on the lists are out of date.
    changed: Vec<usize>,
    next_rescored: usize,
    last_use: u64,
}

#[derive(Debug, Serialize, Deserialize)]
struct Entry {
    key: u64,
    history: History,
    slice_seconds: f64,
    /// The size of the whole title, in bytes.
    size: f64,
    pinned: Slices,
    is_surplus: bool,
    audience: Option<Box<Audience>>,
    /// There is one listing for each layer of each list.
    listings: Box<[Listing]>,
    has_changed: bool,
}

/// What one layer of a title has on one list.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
struct Listing {
    slices: Slices,
    /// The lowest score and its slice, under which the title stands on the list.
    lowest: Option<(Score, u8)>,
}

/// Returns the set of the slices from `first` to `last`, both included.
pub fn slices(first: usize, last: usize) -> Slices {
    let from = |slice: usize| if slice < SLICES { Slices::MAX << slice } else { 0 };
    from(first) & !from(last.saturating_add(1))
}

fn contains(slices: Slices, slice: usize) -> bool {
    (slices >> slice) & 1 != 0
}

fn each_slice(mut slices: Slices) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let first = (slices != 0).then(|| slices.trailing_zeros() as usize)?;
        slices &= slices - 1;
        Some(first)
    })
}

impl Ranking {
    pub fn new(lists: usize, layers: usize) -> Self {
        Self {
            policy: Policy::Default,
            layering: Layering::Oioo,
            layers,
            popularity: Popularity::default(),
            titles: Vec::new(),
            lists: vec![BTreeSet::new(); lists],
            changed: Vec::new(),
            next_rescored: 0,
            last_use: 0,
        }
    }

    pub fn set_policy(&mut self, policy: Policy, layering: Layering) {
        self.policy = policy;
        self.layering = layering;
        for title in 0..self.titles.len() {
            self.mark(title);
        }
    }

    /// Returns what is known of all titles, whether or not they are open.
    pub fn popularity(&self) -> Popularity {
        let mut all = self.popularity.clone();
        for entry in self.titles.iter().flatten() {
            all.insert(entry.key, entry.history.clone());
        }
        all
    }

    /// Takes up what an earlier run knew, unless a title has been opened already.
    pub fn restore(&mut self, popularity: Popularity) {
        if self.titles.is_empty() {
            self.popularity = popularity;
        }
    }

    /// Starts to rank a title of this many `seconds`. Its history is remembered under `key`.
    pub fn open(&mut self, title: usize, key: u64, seconds: f64) {
        self.titles.resize_with(self.titles.len().max(title + 1), || None);
        self.titles[title] = Some(Entry {
            key,
            history: self.popularity.take(key),
            slice_seconds: seconds / SLICES as f64,
            size: 1.0,
            pinned: 0,
            is_surplus: false,
            audience: None,
            listings: vec![Listing::default(); self.lists.len() * self.layers].into(),
            has_changed: false,
        });
    }

    /// Stops ranking a title that has no viewers and nothing on any list.
    pub fn close(&mut self, title: usize) {
        self.reorder(title);
        if let Some(Entry { key, history, .. }) = self.titles[title].take() {
            self.popularity.remember(key, history);
        }
    }

    /// Notes a use of the title. `stamp` grows with each use of any title.
    pub fn touch(&mut self, title: usize, stamp: u64) {
        self.last_use = self.last_use.max(stamp);
        self.entry(title).history.last_used = stamp;
    }

    pub fn set_size(&mut self, title: usize, bytes: f64) {
        self.entry(title).size = bytes.max(1.0);
    }

    /// Sets the slices that are evicted last of all.
    pub fn set_pinned(&mut self, title: usize, pinned: Slices) {
        self.entry(title).pinned = pinned;
    }

    /// Sets whether the title is evicted first of all, because a sibling stores it.
    pub fn set_surplus(&mut self, title: usize, is_surplus: bool) {
        if self.titles[title].as_ref().is_some_and(|entry| entry.is_surplus != is_surplus) {
            self.entry(title).is_surplus = is_surplus;
        }
    }

    pub fn is_surplus(&self, title: usize) -> bool {
        self.titles[title].as_ref().is_some_and(|entry| entry.is_surplus)
    }

    pub fn set_listed(
        &mut self,
        list: usize,
        Piece { title, slice, layer }: Piece,
        is_listed: bool,
    ) {
        let index = list * self.layers + layer;
        let listing = &mut self.entry(title).listings[index];
        if is_listed {
            listing.slices |= 1 << slice;
        } else {
            listing.slices &= !(1 << slice);
        }
    }

    pub fn is_listed(&self, list: usize, Piece { title, slice, layer }: Piece) -> bool {
        let Some(entry) = &self.titles[title] else { return false };
        contains(entry.listings[list * self.layers + layer].slices, slice)
    }

    /// Notes that a viewer begins to play, at `now` in seconds.
    pub fn count_play(&mut self, title: usize, now: f64) {
        if let Some(entry) = &mut self.titles[title] {
            self.popularity.overall.count_play(&mut entry.history, now);
        }
        self.mark(title);
        for _ in 0..RESCORED_PER_PLAY {
            self.next_rescored = (self.next_rescored + 1) % self.titles.len();
            self.mark(self.next_rescored);
        }
    }

    /// Notes that a viewer is at a slice, or nowhere, and cannot do without the slices that it
    /// `claims`.
    pub fn move_viewer(
        &mut self,
        title: usize,
        viewer: &mut ViewerPosition,
        at: Option<usize>,
        claims: Slices,
    ) {
        if !viewer.is(at, claims) {
            self.entry(title).audience.get_or_insert_default().move_viewer(viewer, at, claims);
        }
    }

    pub fn remove_viewer(&mut self, title: usize, mut viewer: ViewerPosition) {
        self.move_viewer(title, &mut viewer, None, 0);
        if let Some(entry) = &mut self.titles[title] {
            entry.audience.take_if(|audience| audience.is_empty());
            self.popularity.overall.count_seen(&mut entry.history, viewer.seen());
        }
        self.mark(title);
    }

    /// Puts the titles that have changed back in order. Call this before [`Self::lowest_first`].
    pub fn refresh(&mut self) {
        while let Some(title) = self.changed.pop() {
            self.reorder(title);
        }
    }

    pub fn lowest(&mut self, list: usize) -> Option<(Score, Piece)> {
        self.refresh();
        self.lists[list].first().copied()
    }

    /// Goes through all that is on a list, the lowest score first.
    pub fn lowest_first(&self, list: usize) -> impl Iterator<Item = (Score, Piece)> {
        // The list has only each title's lowest slice. Once that has been yielded, the title's next
        // lowest waits in this heap, together with the slices that have not been yielded.
        let mut begun = BinaryHeap::<Reverse<((Score, Piece), Slices)>>::new();
        let mut unbegun = self.lists[list].iter().copied().peekable();
        std::iter::from_fn(move || {
            let is_lowest = |first: &(Score, Piece)| {
                begun.peek().is_none_or(|Reverse((waiting, _))| first < waiting)
            };
            let ((score, piece), remaining) = match unbegun.next_if(is_lowest) {
                Some(first) => (first, Slices::MAX),
                None => begun.pop()?.0,
            };
            let entry = self.titles[piece.title].as_ref()?;
            let listed = entry.listings[list * self.layers + piece.layer].slices;
            let remaining = remaining & listed & !(1 << piece.slice);
            if let Some((score, slice)) = self.scorer(entry).lowest(remaining, piece.layer) {
                begun.push(Reverse(((score, Piece { slice, ..piece }), remaining)));
            }
            Some((score, piece))
        })
    }

    /// Returns the score that a piece would have if no viewer claimed it. Its title must be open.
    pub fn unclaimed_score(&self, Piece { title, slice, layer }: Piece) -> Score {
        let entry = self.titles[title].as_ref().expect("the title is open");
        self.scorer(entry).unclaimed(slice, layer)
    }

    fn scorer<'a>(&'a self, entry: &'a Entry) -> Scorer<'a> {
        Scorer::new(self.policy, self.layering, &self.popularity.overall, entry, self.last_use)
    }

    /// Returns an open title for a change that may move it on the lists.
    fn entry(&mut self, title: usize) -> &mut Entry {
        self.mark(title);
        self.titles[title].as_mut().expect("the title is open")
    }

    fn mark(&mut self, title: usize) {
        if let Some(entry) = &mut self.titles[title]
            && !entry.has_changed
        {
            entry.has_changed = true;
            self.changed.push(title);
        }
    }

    /// Scores a title again, and moves it to its new place on each list.
    fn reorder(&mut self, title: usize) {
        let Some(mut entry) = self.titles[title].take() else { return };
        for index in 0..entry.listings.len() {
            let Listing { slices, lowest: old } = entry.listings[index];
            let layer = index % self.layers;
            let new = if slices == 0 { None } else { self.scorer(&entry).lowest(slices, layer) };
            let new = new.map(|(score, slice)| (score, slice as u8));
            if new == old {
                continue;
            }
            let list = &mut self.lists[index / self.layers];
            if let Some((score, slice)) = old {
                list.remove(&(score, Piece { title, slice: slice.into(), layer }));
            }
            if let Some((score, slice)) = new {
                list.insert((score, Piece { title, slice: slice.into(), layer }));
            }
            entry.listings[index].lowest = new;
        }
        entry.has_changed = false;
        self.titles[title] = Some(entry);
    }
}

#[cfg(test)]
mod tests;
