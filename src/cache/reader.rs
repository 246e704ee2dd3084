//! Viewers as the cache knows them: where each is, and what it is counting on.

use std::cell::Cell;
use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

use super::policy::{SLICES, Slices, ViewerPosition, slices};
use super::store::Store;
use super::{Freshness, Identity, Segment, Title, TitleId, loading, tiering, unloading};
use crate::snapshot::shared::Shared;
use crate::wire::Micros;

/// A viewer who has moved on further than this has jumped.
const LONGEST_STEP: Micros = Micros::secs(15);
/// A segment that starts less than this far into a claim is taken to be that viewer's own fetch.
const OWN_FETCH: Micros = Micros::secs(1);

/// The part of a title in which a viewer is counting on what is cached. Both ends are included.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct ClaimedRange {
    from: Micros,
    to: Micros,
}

/// The claims of all of one title's readers. Each reader shares its entry and keeps it up to date.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct Claims(Vec<Shared<Cell<ClaimedRange>>>);

impl Claims {
    pub fn count(&self) -> usize {
        self.0.len()
    }

    /// Returns how soon the next viewer who is counting on the segment will be through it.
    pub fn time_until(&self, segment: &Segment) -> Option<Micros> {
        let start = segment.meta.from.position;
        let end = segment.meta.to.position;
        let overlapping = self.iter().filter(|claim| claim.from <= end && start <= claim.to);
        overlapping.map(|claim| end - claim.from).min()
    }

    /// Says whether a viewer other than the one who has just fetched the segment is counting on it.
    pub fn is_approaching(&self, segment: &Segment) -> bool {
        let start = segment.meta.from.position;
        self.iter().any(|claim| (claim.from + OWN_FETCH..=claim.to).contains(&start))
    }

    /// Returns the first position that any viewer is counting on.
    pub fn earliest(&self) -> Option<Micros> {
        self.iter().map(|claim| claim.from).min()
    }

    fn iter(&self) -> impl Iterator<Item = ClaimedRange> {
        self.0.iter().map(|claim| claim.get())
    }
}

/// A viewer's use of a title, which keeps the title in the cache. It must be given back to
/// [`Cache::leave`](super::Cache::leave).
#[derive(Debug, Serialize, Deserialize)]
pub struct Reader {
    title: TitleId,
    claim: Shared<Cell<ClaimedRange>>,
    /// The position and the claim in slices, as the eviction policy counts them.
    ranked: ViewerPosition,
    /// This is `None` until the viewer has played.
    position: Option<Micros>,
}

impl Reader {
    pub fn title(&self) -> TitleId {
        self.title
    }

    /// Makes a reader that claims the whole of a title, which is created if it is new.
    pub(super) fn join(store: &mut Store, identity: &Identity, unix_now: Micros) -> Self {
        let title = store.index.id_of(&identity.key).unwrap_or_else(|| {
            let freshness = if identity.recorded {
                Freshness::Checked(unix_now)
            } else {
                Freshness::Provisional
            };
            store.add_title(Title::new(identity.clone(), freshness, fastrand::u64(..)))
        });
        let claim =
            Shared::new(Cell::new(ClaimedRange { from: Micros::ZERO, to: Micros::FOREVER }));
        store.index[title].claims.0.push(claim.clone());
        let mut reader = Self { title, claim, ranked: ViewerPosition::default(), position: None };
        reader.rank(store, None, slices(0, SLICES));
        store.touch(title);

        loading::request(store, title);
        if store.disk.reads.is_stuck() {
            tiering::drop_unreadable(store, title);
        }
        // No origin can be asked for one layer, so a thinned segment is dropped and fetched whole.
        if store.index[title].should_restore_layers(store.eviction.serves_thinned()) {
            loading::drop_thinned(store, title);
        }
        reader
    }

    pub(super) fn move_to(
        &mut self,
        store: &mut Store,
        position: Micros,
        claim: RangeInclusive<Micros>,
        unix_now: Micros,
    ) {
        if self.position.is_none() {
            store.count_play(self.title, unix_now);
        }
        let title = &store.index[self.title];
        let slice = title.slice_at(position);
        if let Some(last) = self.position.replace(position)
            && position - last <= LONGEST_STEP
        {
            self.ranked.note_played(slices(title.slice_at(last), slice));
        }
        let (from, to) = claim.into_inner();
        self.claim.set(ClaimedRange { from, to });
        let claimed = slices(title.slice_at(from), title.slice_at(to));
        self.rank(store, Some(slice), claimed);
    }

    pub(super) fn claim_from(&mut self, store: &mut Store, from: Micros) {
        let from = from.min(self.claim.get().from);
        self.claim.set(ClaimedRange { from, to: Micros::FOREVER });
        let claimed = slices(store.index[self.title].slice_at(from), SLICES);
        self.rank(store, None, claimed);
    }

    pub(super) fn release_claim(&mut self, store: &mut Store) {
        self.claim.set(ClaimedRange { from: Micros::FOREVER, to: Micros::FOREVER });
        self.rank(store, None, 0);
    }

    pub(super) fn leave(self, store: &mut Store) {
        store.index[self.title].claims.0.retain(|other| !other.is_same(&self.claim));
        store.eviction.ranking.remove_viewer(self.title.0, self.ranked);
        store.touch(self.title);
        unloading::note_departure(store, self.title);
        store.drop_if_unused(self.title);
    }

    fn rank(&mut self, store: &mut Store, slice: Option<usize>, claimed: Slices) {
        store.eviction.ranking.move_viewer(self.title.0, &mut self.ranked, slice, claimed);
    }
}
