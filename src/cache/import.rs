//! Adds segments that were not filled by this run: a sibling's, and those found on the disk.

use super::disk::Found;
use super::segment::State;
use super::store::Store;
use super::table::{Table, TableState};
use super::{
    Freshness, Identity, Kind, Need, NoRoom, Segment, SegmentId, SegmentMeta, Title, TitleId,
    loading, pins, ram,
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
    let ours = store.index.id_of(&source.identity.key);
    if !ours.is_none_or(|id| loading::request(store, id)) || !store.index.has_room_for(1) {
        return Err(NoRoom);
    }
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
        // A summary is cut into slices by the duration, which may be new.
        store.index[title].table.note_change();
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
    let id = store.link(Segment::in_ram(title, meta, State::Sealed, buffer));
    store.write_soon(id);
    Ok(title)
}

/// Adds a title that an earlier run left, unless a viewer has started it afresh in the meantime.
pub(super) fn from_disk(store: &mut Store, Found { title: file, summary }: Found) {
    let id = match store.index.id_of(&file.identity.key) {
        // The cache has been copied to this folder, and a restart in place has moved to it.
        Some(id) if store.index[id].generation == file.generation => id,
        Some(_) => return store.disk.delete_title(file.generation),
        None => {
            let freshness = Freshness::Checked(file.checked);
            let mut title = Title::new(file.identity, freshness, file.generation);
            title.last_used = file.last_used;
            title.saved_use = file.last_used;
            title.pinned_until = file.pinned_until;
            title.notes = file.notes;
            store.add_title(title)
        }
    };
    if summary.table_len.is_none() || !summary.is_for_pin(file.pinned_until) {
        store.unsummarised.insert(id);
    }
    store.disk.recount(0, summary.cost);
    let title = &mut store.index[id];
    let is_in_use = title.reader_count() > 0 || title.segment_count() > 0;
    title.is_on_disk = true;
    title.learn_from(&summary);
    let is_summary_stale = !summary.is_for_pin(title.pinned_until);
    title.table = Table::unloaded(summary);
    title.table.is_summary_stale = is_summary_stale;
    store.index.set_table_state(id, TableState::Unloaded);
    store.eviction.relist_title(&store.index, id);
    if is_in_use {
        loading::request(store, id);
    }
    store.drop_if_unused(id);

    // The disk's budget may have shrunk since the earlier run.
    if file.pinned_until.is_some() {
        pins::enforce_allowance(store);
    }
    store.disk.request_review();
}
