//! The borrower's side: which offers to take up, and checking what comes.

use std::time::Instant;

use super::graft::{self, Graft};
use super::{Confirmation, Lot, Offer, Order, Query, Window};
use crate::cache::disk::{FormatError, SEGMENT_HEADER_LEN, SegmentHeader};
use crate::cache::{
    Freshness, Layers, Provenance, Record, SegmentMeta, SplicePointId, Title, TitleKey,
};
use crate::cluster::Mark;
use crate::engine::Engine;
use crate::wire::Micros;

/// Why nothing more is taken from an offer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Objection {
    #[error("what it sent is damaged: {0}")]
    Damaged(#[from] FormatError),
    #[error("its copy is not the same as ours")]
    Differs,
    #[error("its copy is due to be checked, and ours is not")]
    Stale,
    #[error("there has been a purge")]
    Purged,
    #[error("there is no room")]
    NoRoom,
}

/// An offer that is being taken up.
#[derive(Clone, Debug)]
pub struct Loan {
    pub offer: Offer,
    source: Provenance,
    purge_count: u64,
}

impl Engine {
    /// For a viewer, or with `since`, for a copy to keep.
    pub fn query(&self, key: TitleKey, (from, until): Window, since: Option<Mark>) -> Query {
        Query {
            key,
            tracks: Vec::new(),
            from: from.0,
            until: until.0,
            since,
            is_play: false,
            purges: self.cache.purges().applied,
            purge_count: self.cache.purge_count(),
        }
    }
}

impl Loan {
    pub fn new(
        engine: &Engine,
        now: Instant,
        query: &Query,
        answer: &[u8],
    ) -> Result<Self, Objection> {
        let offer = Offer::decode(answer)?;
        if offer.identity.key != query.key {
            return Err(FormatError::Misplaced.into());
        }
        let checked = engine.calendar.unix_at(now) - offer.age.max(Micros::ZERO);
        let source =
            Provenance { identity: offer.identity.clone(), checked, notes: offer.notes.clone() };
        Ok(Self { offer, source, purge_count: query.purge_count })
    }

    /// `None` if the cache has it, or has no use for it.
    pub fn order(
        &self,
        engine: &Engine,
        now: Instant,
        lot: &Lot,
    ) -> Result<Option<Order>, Objection> {
        let SegmentHeader { name, meta, .. } = lot.header;
        let (key, position) = (self.source.identity.key, meta.from.position.0);
        let graft = self.place(engine, now, meta, lot.is_open)?;
        Ok(graft.map(|_| Order { key, serial: name.serial, position }))
    }

    /// Checks a [parcel](super::Parcel) and adds it to the cache. Returns the bytes gained, if it
    /// still has a place there.
    pub fn take(
        &self,
        engine: &mut Engine,
        now: Instant,
        parcel: &[u8],
    ) -> Result<Option<u64>, Objection> {
        let (&is_open, file) = parcel.split_first().ok_or(FormatError::Short)?;
        let header = SegmentHeader::decode(file)?;
        let records = file.get(SEGMENT_HEADER_LEN..).ok_or(FormatError::Short)?;
        let mut rest = records;
        while Record::pop(&mut rest).is_some() {}
        if header != SegmentHeader::describing(header.name, header.meta, records)
            || !rest.is_empty()
        {
            return Err(FormatError::Checksum.into());
        } else if header.name.generation != self.offer.generation {
            return Err(FormatError::Misplaced.into());
        }
        let Some(Graft { meta, replaced }) = self.place(engine, now, header.meta, is_open != 0)?
        else {
            return Ok(None);
        };
        let old = replaced.iter().filter_map(|&id| engine.cache.segment(id));
        let gain = records.len().saturating_sub(old.map(|segment| segment.stored_len()).sum());
        engine
            .cache
            .import(&self.source, meta, records, &replaced)
            .map_err(|_| Objection::NoRoom)?;
        Ok(Some(gain as u64))
    }

    /// For a copy that has all come from this lender: what to tell it, once its own is stale and
    /// the origin has confirmed ours.
    pub fn confirmation(&self, engine: &Engine, now: Instant) -> Option<Confirmation> {
        let key = self.source.identity.key;
        let ours =
            engine.cache.find(&key).filter(|_| self.vet(engine, now) == Err(Objection::Stale))?;
        let Freshness::Checked(checked) = ours.freshness() else { return None };
        let age = (engine.calendar.unix_at(now) - checked).0;
        Some(Confirmation { key, generation: self.offer.generation, age })
    }

    /// Whether the cache may take anything from this offer.
    fn vet(&self, engine: &Engine, now: Instant) -> Result<(), Objection> {
        let (cache, Provenance { identity, checked, .. }) = (&engine.cache, &self.source);
        if cache.purge_count() != self.purge_count || cache.is_untold(identity.key) {
            return Err(Objection::Purged);
        }
        let Some(ours) = cache.find(&identity.key) else { return Ok(()) };
        let is_stale = engine.calendar.unix_at(now) - *checked >= engine.settings.revalidate_after;
        match (ours.freshness(), ours.segment_count()) {
            _ if ours.identity.fingerprint != identity.fingerprint => Err(Objection::Differs),
            (Freshness::Checked(_) | Freshness::Provisional, 0) => Ok(()),
            (Freshness::Checked(_), _) if is_stale && stays_fresh(engine, ours, now) => {
                Err(Objection::Stale)
            }
            (Freshness::Checked(_), _) => Ok(()),
            _ => Err(Objection::Differs),
        }
    }

    fn place(
        &self,
        engine: &Engine,
        now: Instant,
        mut meta: SegmentMeta,
        is_open: bool,
    ) -> Result<Option<Graft>, Objection> {
        self.vet(engine, now)?;
        if !graft::is_sane(&meta) {
            return Err(FormatError::Foreign.into());
        } else if meta.layers == Layers::Thinned || is_open && meta.digest.units == 0 {
            return Ok(None);
        } else if is_open {
            // The lender's name for this end will move on with the segment.
            meta.to.id = SplicePointId::fresh();
        }
        match engine.cache.id_of(&self.source.identity.key) {
            Some(title) => graft::fit(&engine.cache, title, meta, is_open),
            None => Ok(Some(Graft { meta, replaced: Vec::new() })),
        }
    }
}

/// Two copies that were checked together expire a moment apart.
fn stays_fresh(engine: &Engine, title: &Title, now: Instant) -> bool {
    let moment = Micros::secs(2).min(engine.settings.revalidate_after / 4);
    engine.is_fresh(title, now + moment)
}
