//! Adds segments that were not filled by this run: a sibling's, and those found on the disk.

use super::disk::Found;
use super::segment::State;
use super::store::Store;
use super::{
    Freshness, Identity, Kind, Need, NoRoom, Segment, SegmentId, SegmentMeta, Title, TitleId, pins,
    ram,
};
use crate::wire::Micros;

/// Each of a sibling's answers takes its own time to come, so the times of check that they give
/// differ a little. That is no reason to write the title's file again.
const CHECK_TOLERANCE: Micros = Micros::secs(1);

/// What a sibling's cache says of a title.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Provenance {
    pub identity: Identity,
    /// The Unix time at which the title's origin last delivered these bytes.
    pub checked: Micros,
    pub notes: Vec<u8>,
}

impl Provenance {
    /// Makes `title` no fresher than the sibling's, and fills in what it lacks. Returns whether
    /// that changed anything.
    fn apply_to(&self, title: &mut Title) -> bool {
        let before = (title.freshness, title.identity.duration, title.notes.len());
        match title.freshness {
            Freshness::Checked(own) if own <= self.checked + CHECK_TOLERANCE => {}
            _ => title.freshness = Freshness::Checked(self.checked),
        }
        title.identity.duration = title.identity.duration.or(self.identity.duration);
        if title.notes.is_empty() {
            title.notes.clone_from(&self.notes);
        }
        before != (title.freshness, title.identity.duration, title.notes.len())
    }
}

/// Adds a sibling's segment in place of those that are `replaced`, and returns its title.
pub(super) fn from_sibling(
    store: &mut Store,
    source: &Provenance,
    meta: SegmentMeta,
    records: &[u8],
    replaced: &[SegmentId],
) -> Result<TitleId, NoRoom> {
    store.make_ram_room(ram::cost(records.len()), Need::Optional)?;
    let mut buffer = store.ram.allocate(0, records.len()).ok_or(NoRoom)?;
    buffer.extend(records);

    let title = store.index.id_of(&source.identity.key).unwrap_or_else(|| {
        let title = Title::new(source.identity.clone(), Freshness::Provisional, fastrand::u64(..));
        let id = store.add_title(title);
        store.touch(id);
        id
    });
    if source.apply_to(&mut store.index[title]) {
        store.save_title(title);
    }
    // What an origin shows only at a title's end is missing from notes that were copied earlier.
    if matches!(meta.kind, Kind::End(_))
        && !source.notes.is_empty()
        && store.index[title].set_notes(&source.notes)
    {
        store.save_title(title);
    }
    for &old in replaced {
        store.unlink(old);
    }
    store.link(Segment::in_ram(title, meta, State::Sealed, buffer));
    store.disk.request_review();
    Ok(title)
}

/// Adds a title that an earlier run left, unless a viewer has started it afresh in the meantime.
pub(super) fn from_disk(store: &mut Store, Found { title: file, segments }: Found) {
    let id = match store.index.id_of(&file.identity.key) {
        // The cache has been copied to this folder, and a restart in place has moved to it.
        Some(id) if store.index[id].generation == file.generation => id,
        Some(_) => return store.disk.delete_title(file.generation),
        None => {
            let freshness = Freshness::Checked(file.checked);
            let mut title = Title::new(file.identity, freshness, file.generation);
            title.last_used = file.last_used;
            title.pinned_until = file.pinned_until;
            title.notes = file.notes;
            store.add_title(title)
        }
    };
    store.index[id].is_on_disk = true;

    for header in segments {
        let segment = Segment::on_disk(id, &header);
        store.disk.count_found(&segment);
        // A crash between an eviction and its deletion can leave two segments at one splice point.
        // A segment that is in RAM already is written again later.
        let title = &store.index[id];
        if title.after(segment.meta.track, segment.meta.from.id).is_some() {
            store.disk.delete_segment(title, &segment);
        } else {
            store.link(segment);
        }
    }
    store.drop_if_unused(id);

    // The disk's budget may have shrunk since the earlier run.
    if file.pinned_until.is_some() {
        pins::enforce_allowance(store);
    }
    store.shrink_disk();
}
