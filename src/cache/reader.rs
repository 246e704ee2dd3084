//! Viewers, as the cache knows them.

use std::cell::Cell;
use std::ops::RangeInclusive;
use std::rc::Rc;

use super::policy::{SLICES, Seat, slices};
use super::{Cache, Freshness, Identity, Segment, Title, TitleId};
use crate::wire::Micros;

/// A viewer who has moved on further than this has jumped.
const LONGEST_STEP: Micros = Micros::secs(15);

/// A viewer's hold on a title. Give it back to [`Cache::leave`].
#[derive(Debug)]
pub struct Reader {
    title: TitleId,
    claim: Rc<Claim>,
    seat: Seat,
    /// `None` until it has played.
    position: Option<Micros>,
}

/// From where to where a viewer is counting on what is cached.
pub(super) type Claim = Cell<(Micros, Micros)>;

impl Reader {
    pub fn title(&self) -> TitleId {
        self.title
    }
}

impl Title {
    /// How soon the next viewer who is counting on the segment will reach it.
    pub(super) fn awaits(&self, segment: &Segment) -> Option<Micros> {
        let (start, end) = (segment.meta.from.position, segment.meta.to.position);
        let claims = self.readers.iter().map(|claim| claim.get());
        claims.filter(|&(from, to)| from <= end && start <= to).map(|(from, _)| end - from).min()
    }

    /// Whether a viewer is counting on it other than the one who has just fetched it.
    pub(super) fn is_approached(&self, segment: &Segment) -> bool {
        let (start, mut claims) = (segment.meta.from.position, self.readers.iter());
        claims.any(|claim| (claim.get().0 + Micros::secs(1)..=claim.get().1).contains(&start))
    }

    pub(super) fn hindmost(&self) -> Option<Micros> {
        self.readers.iter().map(|claim| claim.get().0).min()
    }
}

impl Cache {
    /// Starts watching a title, which is created if it is new or its description has changed. The
    /// reader claims all of it until it has a place.
    pub fn join(&mut self, identity: &Identity, unix_now: Micros) -> Reader {
        if let Some(&old) = self.current.get(&identity.key)
            && self.title(old).identity.fingerprint != identity.fingerprint
        {
            self.retire(old);
        }
        let known = self.current.get(&identity.key).copied();
        let title = known.unwrap_or_else(|| {
            let freshness = if identity.recorded {
                Freshness::Checked(unix_now)
            } else {
                Freshness::Provisional
            };
            self.add_title(Title::new(identity.clone(), freshness, fastrand::u64(..)))
        });
        let (claim, mut seat) =
            (Rc::new(Cell::new((Micros::ZERO, Micros::FOREVER))), Seat::default());
        self.titles[title.0].readers.push(claim.clone());
        self.ranking.seat(title.0, &mut seat, None, slices(0, SLICES));
        self.touch(title);
        if self.disk.reads.are_stuck {
            self.forget_stored(title);
        }
        self.restore_layers(title);
        Reader { title, claim, seat, position: None }
    }

    /// The viewer has come to `position`. Eviction spares its `claim` for as long as it can.
    pub fn stand(
        &mut self,
        reader: &mut Reader,
        position: Micros,
        claim: RangeInclusive<Micros>,
        unix_now: Micros,
    ) {
        let (id, (from, to)) = (reader.title.0, claim.into_inner());
        if reader.position.is_none() {
            self.count_play(reader.title, unix_now);
        }
        let slice = |position| self.titles[id].slice_at(position);
        let last = reader.position.replace(position);
        if let Some(last) = last.filter(|&last| position - last <= LONGEST_STEP) {
            reader.seat.note_played(slices(slice(last), slice(position)));
        }
        reader.claim.set((from, to));
        self.ranking.seat(
            id,
            &mut reader.seat,
            Some(slice(position)),
            slices(slice(from), slice(to)),
        );
    }

    /// A viewer, here or at a sibling, has begun to play.
    pub fn count_play(&mut self, id: TitleId, unix_now: Micros) {
        let title = &mut self.titles[id.0];
        title.heat = (title.recent_plays(unix_now) + 1.0, unix_now);
        self.ranking.count_play(id.0, unix_now.as_secs_f64());
        self.touch(id);
    }

    /// The viewer may be about to play from `from`. This holds until it next stands somewhere.
    pub fn claim_from(&mut self, reader: &mut Reader, from: Micros) {
        let (id, from) = (reader.title.0, from.min(reader.claim.get().0));
        reader.claim.set((from, Micros::FOREVER));
        let claims = slices(self.titles[id].slice_at(from), SLICES);
        self.ranking.seat(id, &mut reader.seat, None, claims);
    }

    /// The viewer needs nothing that is there.
    pub fn stand_aside(&mut self, reader: &mut Reader) {
        reader.claim.set((Micros::FOREVER, Micros::FOREVER));
        self.ranking.seat(reader.title.0, &mut reader.seat, None, 0);
    }

    pub fn leave(&mut self, Reader { title, claim, seat, .. }: Reader) {
        self.titles[title.0].readers.retain(|other| !Rc::ptr_eq(other, &claim));
        self.ranking.leave(title.0, seat);
        self.touch(title);
        self.collect(title);
    }
}
