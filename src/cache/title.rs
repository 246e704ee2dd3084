//! One title: what is known of it, and how its segments follow each other.

use std::collections::{BTreeSet, HashMap, HashSet};

use serde::{Deserialize, Serialize};

use super::disk::{Summary, TitleFile};
use super::policy::{SLICES, Slices, slices};
use super::reader::Claims;
use super::slicing::Slicing;
use super::table::Table;
use super::totals::Totals;
use super::{Identity, Layers, Segment, SegmentId, SplicePoint, SplicePointId, Timelines, Trust};
use crate::wire::Micros;

const MAX_NOTES_LEN: usize = 64 << 10;
const MAX_BREAKS: usize = 1024;
/// Of the viewers who find a title thinned, one in this many gets it from the origin, which makes
/// it whole again.
const RESTORE_EVERY: u8 = 3;

/// Names a title in the cache. It is valid while a [`Reader`](super::Reader) of the title exists.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct TitleId(pub(super) usize);

/// Whether the stored media can be believed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Freshness {
    /// The title has no duration and has been played once, so it may be live. It is not written to
    /// disk.
    Provisional,
    /// Only the title's last moments are stored, in RAM, and only while someone is watching.
    Live,
    /// The origin last delivered these bytes at this Unix time.
    Checked(Micros),
    /// The origin has other content now. Those who are watching may finish.
    Retired,
}

/// One generation of a title, which is one version of its content.
#[derive(Debug, Serialize, Deserialize)]
pub struct Title {
    pub identity: Identity,
    pub(super) freshness: Freshness,
    pub(super) generation: u64,
    /// Something of the title has been written, so the disk must hear of changes to it.
    pub(super) is_on_disk: bool,
    pub(super) table: Table,
    /// A stamp that is larger for a title that was used more recently.
    pub(super) last_used: u64,
    /// The stamp that the title's file is known to have.
    pub(super) saved_use: u64,
    #[serde(with = "serde_bytes")]
    pub(super) notes: Vec<u8>,
    /// The Unix time at which the origin said that this content would expire. It is not written to
    /// disk.
    pub expires: Option<Micros>,
    pub trust: Trust,
    pub(super) pinned_until: Option<Micros>,
    pub(super) claims: Claims,
    pub(super) totals: Totals,
    pub(super) timelines: Timelines,
    /// The segment that starts at each splice point of each track.
    #[serde(with = "crate::snapshot::compact")]
    successors: HashMap<(u8, SplicePointId), SegmentId>,
    #[serde(with = "crate::snapshot::compact")]
    by_position: BTreeSet<(Micros, SegmentId)>,
    tracks: BTreeSet<u8>,
    slicing: Slicing,
    gop: Micros,
    pub(super) revision: u64,
    /// The number of viewers who have joined since a segment was thinned, if any segment is.
    plays_since_thinned: Option<u8>,
    /// For each track, where the origin last stopped without showing that the title was over.
    stops: HashMap<u8, SplicePointId>,
    /// Hashes of the breaks that have been seen in a stream with no sequence numbers.
    breaks: HashSet<u64>,
    /// The value that [`Self::recent_plays`] had at the Unix time `last_play`.
    plays: f64,
    last_play: Micros,
}

impl Title {
    pub(super) fn new(identity: Identity, freshness: Freshness, generation: u64) -> Self {
        Self {
            slicing: Slicing::of(identity.duration),
            identity,
            freshness,
            generation,
            is_on_disk: false,
            table: Table::default(),
            last_used: 0,
            saved_use: 0,
            notes: Vec::new(),
            expires: None,
            trust: Trust::default(),
            pinned_until: None,
            claims: Claims::default(),
            totals: Totals::default(),
            successors: HashMap::new(),
            by_position: BTreeSet::new(),
            tracks: BTreeSet::new(),
            gop: Micros::ZERO,
            revision: 0,
            plays_since_thinned: None,
            stops: HashMap::new(),
            timelines: Timelines::default(),
            breaks: HashSet::new(),
            plays: 0.0,
            last_play: Micros::ZERO,
        }
    }

    pub fn freshness(&self) -> Freshness {
        self.freshness
    }

    /// Returns a random number that differs for each version of the content.
    pub fn generation(&self) -> u64 {
        self.generation
    }

    /// Returns what a front end has asked to have stored with the title.
    pub fn notes(&self) -> &[u8] {
        &self.notes
    }

    /// Returns the segment of `track` that starts at `splice_point`.
    pub fn after(&self, track: u8, splice_point: SplicePointId) -> Option<SegmentId> {
        self.successors.get(&(track, splice_point)).copied()
    }

    /// Lists the segments of all tracks that start at `from` or later but before `to`, in order.
    pub fn starting_in(
        &self,
        from: Micros,
        to: Micros,
    ) -> impl DoubleEndedIterator<Item = SegmentId> {
        let first = SegmentId { key: 0, serial: 0 };
        self.by_position.range((from, first)..(to.max(from), first)).map(|&(_, id)| id)
    }

    pub fn reader_count(&self) -> usize {
        self.claims.count()
    }

    /// Returns a fading count of the plays here and through siblings. With steady demand, it is the
    /// number of plays in an hour.
    pub fn recent_plays(&self, unix_now: Micros) -> f64 {
        let age = (unix_now - self.last_play).as_secs_f64().max(0.0);
        self.plays * (-age / 3_600.0).exp()
    }

    pub fn timelines(&self) -> &Timelines {
        &self.timelines
    }

    /// Counts the title's segments, whether or not its table is loaded.
    pub fn segment_count(&self) -> usize {
        self.by_position.len() + self.table.outside.count
    }

    /// Says whether the title's segments can be looked up and added to. Until then it seems to have
    /// none, or only those around its viewers.
    pub fn is_table_loaded(&self) -> bool {
        self.table.is_loaded()
    }

    /// Says whether a segment starts at this splice point that is stored, but not in the index.
    pub fn continues_outside_index(&self, track: u8, splice_point: SplicePointId) -> bool {
        self.table.outside.edges.contains(&(track, splice_point))
    }

    /// Says the same, but counts the title's start too, which no segment in the index leads to.
    pub(super) fn may_have_outside_index(&self, track: u8, splice_point: SplicePointId) -> bool {
        self.continues_outside_index(track, splice_point)
            || splice_point == SplicePoint::START.id && self.table.outside.count > 0
    }

    /// Returns a number that changes whenever the disk turns out to have lost a segment.
    pub fn losses(&self) -> u32 {
        self.table.losses
    }

    /// Says whether playing the title may take reading it.
    pub fn has_segments_only_on_disk(&self) -> bool {
        self.totals.only_on_disk() > 0
    }

    /// Says whether this track has had any segment, even one that has been evicted since.
    pub fn has_track(&self, track: u8) -> bool {
        self.tracks.contains(&track)
    }

    /// Returns the longest distance seen between two random access points of a track.
    pub fn gop(&self) -> Micros {
        self.gop
    }

    /// Returns a number that changes whenever there is a new splice point.
    pub fn revision(&self) -> u64 {
        self.revision
    }

    /// Estimates the rate of all tracks together from what is stored. It is zero if nothing is.
    pub fn bytes_a_second(&self) -> f64 {
        match self.table.stand_in() {
            Some(summary) => summary.bytes_a_second,
            None => self.totals.bytes_a_second(),
        }
    }

    /// Returns the position before which segments are pinned. Only a checked title has any.
    pub fn pinned_until(&self) -> Option<Micros> {
        if self.is_checked() { self.pinned_until } else { None }
    }

    pub(super) fn is_checked(&self) -> bool {
        matches!(self.freshness, Freshness::Checked(_))
    }

    /// Returns what the disk keeps of the title, unless it is not to be believed after a restart.
    pub(super) fn file(&self) -> Option<TitleFile> {
        let Freshness::Checked(checked) = self.freshness else { return None };
        Some(TitleFile {
            generation: self.generation,
            identity: self.identity.clone(),
            checked,
            last_used: self.last_used,
            pinned_until: self.pinned_until,
            notes: self.notes.clone(),
        })
    }

    /// Takes up what the summary of its stored segments says of the title as a whole.
    pub(super) fn learn_from(&mut self, summary: &Summary) {
        self.tracks.extend(summary.tracks.keys());
        self.gop = self.gop.max(summary.gop);
        self.revision += 1;
        if summary.is_thinned {
            self.note_thinned();
        }
    }

    /// Gives back the memory of a table that has been emptied.
    pub(super) fn shrink(&mut self) {
        self.successors.shrink_to_fit();
    }

    /// Lists all segments in the order of their starts.
    pub(super) fn segments(&self) -> impl DoubleEndedIterator<Item = SegmentId> {
        self.by_position.iter().map(|&(_, id)| id)
    }

    pub(super) fn link(&mut self, id: SegmentId, segment: &mut Segment) {
        let from = segment.meta.from;
        let displaced = self.successors.insert((segment.meta.track, from.id), id);
        assert!(displaced.is_none(), "callers look for a successor before making one");
        self.by_position.insert((from.position, id));
        self.tracks.insert(segment.meta.track);
        self.note_revision(segment);
    }

    pub(super) fn unlink(&mut self, id: SegmentId, segment: &Segment) {
        self.successors.remove(&(segment.meta.track, segment.meta.from.id));
        self.by_position.remove(&(segment.meta.from.position, id));
    }

    /// Starts a new revision for a segment that has just been added or sealed.
    pub(super) fn note_revision(&mut self, segment: &mut Segment) {
        self.gop = self.gop.max(segment.meta.gop);
        self.revision += 1;
        segment.revision = self.revision as u32;
        if segment.meta.layers == Layers::Thinned {
            self.note_thinned();
        }
    }

    pub(super) fn note_thinned(&mut self) {
        self.plays_since_thinned.get_or_insert(0);
    }

    pub(super) fn note_restored(&mut self) {
        self.plays_since_thinned = None;
    }

    /// Counts a viewer who has just joined, and says whether it should fetch the thinned segments
    /// whole again. That never happens while another viewer is watching.
    pub(super) fn should_restore_layers(&mut self, serves_thinned: bool) -> bool {
        let Some(plays) = &mut self.plays_since_thinned else { return false };
        *plays = plays.saturating_add(1);
        self.claims.count() == 1 && (!serves_thinned || *plays >= RESTORE_EVERY)
    }

    /// Marks the title as checked unless it is live or retired, and says whether it did.
    pub(super) fn confirm(&mut self, unix_now: Micros) -> bool {
        if matches!(self.freshness, Freshness::Live | Freshness::Retired) {
            return false;
        }
        self.freshness = Freshness::Checked(unix_now);
        true
    }

    pub(super) fn make_live(&mut self) {
        if self.freshness == Freshness::Provisional {
            self.freshness = Freshness::Live;
        }
    }

    /// Replaces the notes unless the new ones are too long, and says whether they have changed.
    pub(super) fn set_notes(&mut self, notes: &[u8]) -> bool {
        if self.notes == notes || notes.len() > MAX_NOTES_LEN {
            return false;
        }
        self.notes = notes.into();
        true
    }

    /// Remembers a break in the stream, and says whether it was known already.
    pub(super) fn note_break(&mut self, hash: u64) -> bool {
        let is_known = self.breaks.contains(&hash);
        if self.breaks.len() < MAX_BREAKS {
            self.breaks.insert(hash);
        }
        is_known
    }

    /// Remembers where the origin stopped, and says whether it stopped there last time too.
    pub(super) fn note_stop(&mut self, track: u8, at: SplicePointId) -> bool {
        self.stops.insert(track, at) == Some(at)
    }

    pub(super) fn count_play(&mut self, unix_now: Micros) {
        self.plays = self.recent_plays(unix_now) + 1.0;
        self.last_play = unix_now;
    }

    pub(super) fn pins(&self, segment: &Segment) -> bool {
        self.pinned_until().is_some_and(|until| segment.meta.from.position < until)
    }

    /// Lists the segments that are pinned.
    pub(super) fn pinned(&self) -> impl Iterator<Item = SegmentId> {
        self.starting_in(-Micros::FOREVER, self.pinned_until().unwrap_or(-Micros::FOREVER))
    }

    /// Returns the slices that are pinned from end to end.
    pub(super) fn pinned_slices(&self) -> Slices {
        match self.pinned_until {
            None => 0,
            Some(Micros::FOREVER) => Slices::MAX,
            Some(until) => !slices(self.slice_at(until), SLICES),
        }
    }

    /// Returns the length of all slices together.
    pub(super) fn length(&self) -> Micros {
        self.slicing.start_of(SLICES)
    }

    pub(super) fn slice_at(&self, position: Micros) -> usize {
        self.slicing.slice_at(position)
    }

    /// Returns the slices of the title's summary that overlap one of its own. They differ if the
    /// duration has been learned since the title was added.
    pub(super) fn slices_in_summary(&self, slice: usize) -> Slices {
        self.slicing.overlap(slice, Slicing::of(self.identity.duration))
    }

    /// Lists the segments that start in a slice. The first and last slices have no outer edge.
    pub(super) fn in_slice(&self, slice: usize) -> impl DoubleEndedIterator<Item = SegmentId> {
        let edge = |slice| match slice {
            0 => Micros(i64::MIN),
            SLICES => Micros(i64::MAX),
            _ => self.slicing.start_of(slice),
        };
        self.starting_in(edge(slice), edge(slice + 1))
    }
}
