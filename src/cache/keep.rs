//! What the operator has pinned. Here it is called *kept*, since a [`Pin`](super::Pin) is a
//! viewer's passing hold on one segment.
//!
//! A kept segment goes to disk at once and is never evicted from there. One that is only in RAM
//! gives way to nothing but a viewer who would otherwise stall.

use super::policy::{SLICES, Slices, slices};
use super::{Cache, Freshness, Segment, Title, TitleId, TitleKey};
use crate::wire::Micros;

/// The rest of the cache is needed for viewers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OverAllowance;

impl Title {
    /// Segments that start before this are kept.
    pub fn kept_until(&self) -> Option<Micros> {
        self.kept_until.filter(|_| matches!(self.freshness, Freshness::Checked(_)))
    }

    /// Those that are kept whole.
    pub(super) fn kept_slices(&self) -> Slices {
        match self.kept_until {
            Some(Micros::FOREVER) => Slices::MAX,
            until => !slices(until.map_or(0, |until| self.slice_at(until)), SLICES),
        }
    }

    pub(super) fn keeps(&self, segment: &Segment) -> bool {
        self.kept_until().is_some_and(|until| segment.meta.from.position < until)
    }
}

impl Cache {
    /// How many bytes may be kept.
    pub fn allowance(&self) -> u64 {
        if self.disk.limit > 0 { self.disk.limit / 4 * 3 } else { self.ram.limit / 2 }
    }

    pub fn kept_bytes(&self) -> u64 {
        let in_title = |title: &Title| {
            let until = title.kept_until().unwrap_or(-Micros::FOREVER);
            let kept = title.starting_in(-Micros::FOREVER, until);
            kept.map(|id| self.segments[id.key].file_cost()).sum::<u64>()
        };
        self.titles.iter().map(|(_, title)| in_title(title)).sum()
    }

    /// Keeps a title up to a position, or no longer. A restart may forget it until
    /// [`Self::save_keeping`], so that it can follow a fill without wearing the disk.
    pub fn keep(&mut self, key: &TitleKey, until: Option<Micros>) -> Result<(), OverAllowance> {
        let Some(&TitleId(index)) = self.current.get(key) else { return Ok(()) };
        let before = std::mem::replace(&mut self.titles[index].kept_until, until);
        if until > before && self.kept_bytes() > self.allowance() {
            self.titles[index].kept_until = before;
            return Err(OverAllowance);
        }
        self.ranking.keep(index, self.titles[index].kept_slices());
        self.disk.kept_unsaved.insert(TitleId(index));
        self.disk.review = true;
        Ok(())
    }

    pub fn save_keeping(&mut self, key: &TitleKey) {
        if let Some(&id) = self.current.get(key) {
            self.save_title(id);
        }
    }

    /// For a budget that has shrunk: lets titles go, the least recently used first.
    pub(super) fn keep_within_allowance(&mut self) {
        while self.kept_bytes() > self.allowance()
            && let Some(&(_, id)) =
                self.recency.iter().find(|&&(_, id)| self.title(id).kept_until().is_some())
        {
            let title = &mut self.titles[id.0];
            log::warn!("{} is no longer pinned: cache.disk is too small", title.identity.name);
            title.kept_until = None;
            self.ranking.keep(id.0, 0);
            self.save_title(id);
        }
    }
}
