//! Decides which of a sibling's segments to take, and checks them when they come.

use super::message::{Confirmation, Manifest, ManifestEntry, Order, SegmentFile};
use crate::cache::disk::FormatError;
use crate::cache::{Freshness, Layers, Provenance, SegmentMeta, SplicePointId, Title, TitleKey};
use crate::clock::Instant;
use crate::engine::Engine;
use crate::engine::merge::{self, Conflict, Merge};
use crate::wire::Micros;

/// Why nothing more is taken from a manifest.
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

/// A sibling's copy of a title, as one manifest describes it.
#[derive(Clone, Debug)]
pub(super) struct Import {
    source: Provenance,
    /// The generation of the sibling's copy.
    generation: u64,
    /// How many purges our cache had had when the manifest was asked for.
    purge_count: u64,
}

impl Import {
    pub fn new(engine: &Engine, now: Instant, manifest: &Manifest, purge_count: u64) -> Self {
        let source = Provenance {
            identity: manifest.identity.clone(),
            checked: engine.calendar.unix_at(now) - manifest.age.max(Micros::ZERO),
            notes: manifest.notes.clone(),
        };
        Self { source, generation: manifest.generation, purge_count }
    }

    /// Returns `None` if the cache has the segment, or has no use for it.
    pub fn order(
        &self,
        engine: &Engine,
        now: Instant,
        entry: &ManifestEntry,
    ) -> Result<Option<Order>, Objection> {
        let header = entry.header;
        if self.place(engine, now, header.meta, entry.is_open)?.is_none() {
            return Ok(None);
        }
        let position = header.meta.from.position.0;
        Ok(Some(Order { key: self.key(), serial: header.name.serial, position }))
    }

    /// Checks the answer to an order, and adds the segment to the cache. Returns the bytes gained,
    /// or `None` if it no longer has a place there.
    pub fn take(
        &self,
        engine: &mut Engine,
        now: Instant,
        response: &[u8],
    ) -> Result<Option<u64>, Objection> {
        let SegmentFile { is_open, header, records } = SegmentFile::decode(response)?;
        if header.name.generation != self.generation {
            return Err(FormatError::Misplaced.into());
        }
        let Some(Merge { meta, replaced }) = self.place(engine, now, header.meta, is_open)? else {
            return Ok(None);
        };
        let old = replaced.iter().filter_map(|&id| engine.cache.segment(id));
        let gain = records.len().saturating_sub(old.map(|segment| segment.stored_len()).sum());
        match engine.cache.import(&self.source, meta, records, &replaced) {
            Ok(_) => Ok(Some(gain as u64)),
            Err(_) => Err(Objection::NoRoom),
        }
    }

    /// What to tell the sibling, once its copy is stale and the origin has confirmed ours. This
    /// holds only if all of our copy has come from that sibling.
    pub fn confirmation(&self, engine: &Engine, now: Instant) -> Option<Confirmation> {
        if self.check_copy(engine, now) != Err(Objection::Stale) {
            return None;
        }
        let Freshness::Checked(checked) = engine.cache.find(&self.key())?.freshness() else {
            return None;
        };
        let age = engine.calendar.unix_at(now) - checked;
        Some(Confirmation { key: self.key(), generation: self.generation, age: age.0 })
    }

    fn key(&self) -> TitleKey {
        self.source.identity.key
    }

    /// Checks that the cache may take anything at all from this copy.
    fn check_copy(&self, engine: &Engine, now: Instant) -> Result<(), Objection> {
        let cache = &engine.cache;
        if cache.purge_log().count() != self.purge_count
            || cache.purge_log().is_unpublished(self.key())
        {
            return Err(Objection::Purged);
        }
        let Some(ours) = cache.find(&self.key()) else { return Ok(()) };
        if ours.identity.fingerprint != self.source.identity.fingerprint {
            return Err(Objection::Differs);
        }
        let age = engine.calendar.unix_at(now) - self.source.checked;
        let is_stale = age >= engine.settings.revalidate_after;
        match (ours.freshness(), ours.segment_count()) {
            (Freshness::Checked(_) | Freshness::Provisional, 0) => Ok(()),
            (Freshness::Checked(_), _) if is_stale && stays_fresh(engine, ours, now) => {
                Err(Objection::Stale)
            }
            (Freshness::Checked(_), _) => Ok(()),
            _ => Err(Objection::Differs),
        }
    }

    /// Finds where a segment goes in our copy. Returns `None` if it would add nothing.
    fn place(
        &self,
        engine: &Engine,
        now: Instant,
        mut meta: SegmentMeta,
        is_open: bool,
    ) -> Result<Option<Merge>, Objection> {
        self.check_copy(engine, now)?;
        if !has_sane_times(&meta) {
            return Err(FormatError::Foreign.into());
        }
        if meta.layers == Layers::Thinned || (is_open && meta.digest.units == 0) {
            return Ok(None);
        }
        if is_open {
            // The sibling's id for this end will move on as the segment grows.
            meta.to.id = SplicePointId::fresh();
        }
        let Some(title) = engine.cache.id_of(&self.key()) else {
            return Ok(Some(Merge { meta, replaced: Vec::new() }));
        };
        merge::fit(&engine.cache, title, meta, is_open).map_err(|Conflict| Objection::Differs)
    }
}

/// Whether a title is fresh a moment from now. Two copies that were checked together expire a
/// moment apart, and that is no reason to object to either.
fn stays_fresh(engine: &Engine, title: &Title, now: Instant) -> bool {
    let moment = Micros::secs(2).min(engine.settings.revalidate_after / 4);
    engine.is_fresh(title, now + moment)
}

/// Whether a segment's times are small enough that no sum or loop over them can go astray.
fn has_sane_times(meta: &SegmentMeta) -> bool {
    const DAY: u64 = 86_400_000_000;
    let mut spans = vec![meta.to.position - meta.from.position, meta.sent, meta.lead_in, meta.gop];
    for signature in [meta.from.signature, meta.to.signature].into_iter().flatten() {
        spans.extend([signature.reach, signature.period.unwrap_or_default()]);
    }
    meta.from.position.0.unsigned_abs() < 365 * DAY
        && spans.iter().all(|span| span.0.unsigned_abs() < DAY)
}
