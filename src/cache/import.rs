//! Segments that another cache has made.

use std::rc::Weak;
use std::sync::Arc;

use super::segment::State;
use super::{
    Cache, Freshness, Identity, Need, NoRoom, Segment, SegmentId, SegmentMeta, Title, ram,
};
use crate::wire::Micros;

/// What another cache says of a title.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Provenance {
    pub identity: Identity,
    /// When its origin last delivered these bytes, in Unix time.
    pub checked: Micros,
    pub notes: Vec<u8>,
}

impl Cache {
    /// A sibling is faster than a disk, and what cannot be written in time would be evicted.
    pub fn is_ready_to_import(&self) -> bool {
        !self.has_disk() || self.totals.spilling.get() <= self.ram.limit / 8
    }

    /// Adds a whole segment, in place of those that are `replaced`. The title is created if need be,
    /// and is from now on no fresher than its `source`. The caller has seen that the two agree.
    pub fn import(
        &mut self,
        source: &Provenance,
        meta: SegmentMeta,
        records: &[u8],
        replaced: &[SegmentId],
    ) -> Result<(), NoRoom> {
        self.make_room(ram::cost(records.len()), Need::Optional)?;
        let mut buffer = self.ram.allocate(0, records.len()).ok_or(NoRoom)?;
        buffer.extend(records);

        let id = self.id_of(&source.identity.key).unwrap_or_else(|| {
            let title =
                Title::new(source.identity.clone(), Freshness::Provisional, fastrand::u64(..));
            let id = self.add_title(title);
            self.touch(id);
            id
        });
        let title = &mut self.titles[id.0];
        let before = (title.freshness, title.identity.duration, title.notes.len());
        title.freshness = match title.freshness {
            // Each answer takes its own time to come, which is no reason to write the file again.
            Freshness::Checked(own) if own <= source.checked + Micros::secs(1) => title.freshness,
            _ => Freshness::Checked(source.checked),
        };
        title.identity.duration = title.identity.duration.or(source.identity.duration);
        if title.notes.is_empty() {
            title.notes.clone_from(&source.notes);
        }
        if before != (title.freshness, title.identity.duration, title.notes.len()) {
            self.save_title(id);
        }

        replaced.iter().for_each(|&old| _ = self.unlink(old));
        self.link(Segment {
            meta,
            title: id,
            serial: fastrand::u64(..),
            revision: 0,
            state: State::Sealed,
            unverified: false,
            len: records.len(),
            last_record: 0,
            buffer: Some(Arc::new(buffer)),
            pin: Weak::new(),
        });
        self.disk.kept_unsaved.insert(id);
        self.disk.review = true;
        Ok(())
    }
}
