//! The segment writer follows a track's cached segments where there are some, and writes new ones
//! where there are none.
//!
//! Following reads no media. The writer counts units and compares digests at each segment's end, so
//! it always knows exactly where it is, and finds out if the origin's content has changed.

use serde::{Deserialize, Serialize};

use super::FillPosition;
use super::context::Context;
use super::dates::Leap;
use super::locator::Locator;
use super::overlap::TentativeRun;
use super::splice::{TimelineOffset, WOBBLE};
use super::timing::PacketTime;
use crate::cache::{
    Cache, Digest, Kind, Layers, NoRoom, Record, SegmentHold, SegmentId, SegmentMeta, SplicePoint,
    SplicePointId, TitleId,
};
use crate::clock::Instant;
use crate::engine::TrackSpec;
use crate::wire::Micros;
use crate::wire::codec::{Codec, Unit};
use crate::wire::rtp::Media;

/// A segment is cut at the first random access point after this long, or twice this for sound.
const SHORTEST_SEGMENT: Micros = Micros::millis(900);
/// A segment that meets no random access point is cut at any packet after this long.
pub(super) const LONGEST_SEGMENT: Micros = Micros::secs(4);
/// A run's first segment is cut this early, so that the next fill soon finds a splice point.
pub(super) const FIRST_SEGMENT: Micros = Micros::millis(250);

/// A unit on its way into the cache.
pub(super) struct Piece<'a> {
    pub unit: Unit,
    /// The unit's bytes, with the flags of its packet.
    pub media: Media<'a>,
    pub time: PacketTime,
    pub starts_packet: bool,
    /// Something may be missing around it.
    pub is_doubtful: bool,
    /// The greatest distance that the track has come.
    pub furthest: Micros,
    /// How far it is from there back to a random access point.
    pub gop: Micros,
    /// The track has had no random access point before it, so `gop` is zero.
    pub is_in_first_gop: bool,
}

impl Piece<'_> {
    /// Whether a segment should end before this piece.
    fn should_follow(&self, meta: &SegmentMeta, length: Micros, codec: Codec) -> bool {
        let is_first = meta.from.signature.is_none() && meta.to.signature.is_some();
        let longest = if is_first { FIRST_SEGMENT } else { LONGEST_SEGMENT };
        let shortest = if codec == Codec::Audio { SHORTEST_SEGMENT * 2 } else { SHORTEST_SEGMENT };
        // A segment that starts between key frames ends at the next, so that a seek can start there.
        let has_groups = codec.shows_key_frames();
        let starts_mid_gop = meta.kind == Kind::Media { random_access: false }
            && meta.from.signature.is_some()
            && (self.gop > Micros::ZERO
                || has_groups && self.is_in_first_gop
                || codec == Codec::Bare);
        let at_key_frame = self.unit.random_access && (length >= shortest || starts_mid_gop);
        if meta.digest.units == 0 {
            // What a splice has left of a bare datagram may have no unit, and is no part of the key
            // frame after it, as parameter sets would be.
            return codec == Codec::Bare && at_key_frame && meta.to.trailing > meta.from.trailing;
        }
        at_key_frame || (self.starts_packet && length >= longest)
    }
}

/// What the writer has passed on its way to the next unit.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Passed {
    /// A splice point that it has recognised by content.
    pub matched: Option<SplicePoint>,
    /// The splice point at which it has entered a cached segment.
    pub entered: Option<SplicePoint>,
    /// Whether a cached segment that it has followed to its end was what the origin sent.
    pub agreed: Option<bool>,
}

#[derive(Debug, Serialize, Deserialize)]
enum State {
    /// The track has no place in the cache, and its units are not stored.
    Unsynchronised,
    /// The next unit is the first after this splice point.
    At(SplicePoint),
    /// The track is in a segment, of which it has `seen` these units.
    In { hold: SegmentHold, seen: Digest },
}

/// One track's place in the cache.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct SegmentWriter {
    spec: TrackSpec,
    state: State,
    pub locator: Locator,
    /// How many bytes of the present segment have come.
    bytes: usize,
    /// How far the fill had come at that segment's start.
    entered_at: PacketTime,
    /// The timestamp of the present record, which is a packet or the part of one that starts a segment.
    record_ticks: u32,
    /// The timestamp of the record that had the last unit that was not filler.
    packet_ticks: u32,
    tentative: Option<TentativeRun>,
    /// The last unit was stored, so more of its packet goes into the same record.
    is_appending: bool,
}

impl SegmentWriter {
    pub fn new(spec: TrackSpec, offset: TimelineOffset) -> Self {
        Self {
            spec,
            state: State::Unsynchronised,
            locator: Locator::new(spec.codec, offset),
            bytes: 0,
            entered_at: PacketTime::default(),
            record_ticks: 0,
            packet_ticks: 0,
            tentative: None,
            is_appending: false,
        }
    }

    pub fn is_unsynchronised(&self) -> bool {
        matches!(self.state, State::Unsynchronised)
    }

    pub fn has_stored_last_unit(&self) -> bool {
        self.is_appending
    }

    /// The segment that it is in.
    pub fn segment(&self) -> Option<SegmentId> {
        match &self.state {
            State::In { hold, .. } => Some(hold.id()),
            State::Unsynchronised | State::At(_) => None,
        }
    }

    /// Where the last packet, which came at `arrival`, lies in the cache.
    pub fn position_in_cache(&self, arrival: Instant) -> Option<FillPosition> {
        let State::In { hold, seen } = &self.state else { return None };
        Some(FillPosition {
            segment: hold.clone(),
            seen: *seen,
            trailing: self.locator.window.trailing,
            bytes: self.bytes,
            ticks: self.packet_ticks,
            distance: self.locator.last.distance,
            arrival,
        })
    }

    /// The end of what is cached, if this writer is adding to it or is as good as level with the
    /// one that is. The segment there may just have been sealed by a fill that has stopped.
    pub fn edge(&self, cache: &Cache, title: TitleId) -> Option<SplicePointId> {
        let SegmentMeta { from, to, .. } = &cache.segment(self.segment()?)?.meta;
        let behind =
            to.position - from.position - (self.locator.last.distance - self.entered_at.distance);
        (behind < WOBBLE && cache.after(title, self.spec.number, to.id).is_none()).then_some(to.id)
    }

    /// Whether it is in a segment that it is not adding to.
    pub fn is_following(&self, cache: &Cache) -> bool {
        let State::In { hold, seen } = &self.state else { return false };
        let Some(segment) = cache.segment(hold.id()) else { return false };
        !segment.is_open() || *seen != segment.meta.digest
    }

    /// Whether the last unit that it took is the last before `splice_point`.
    pub fn is_at(&self, cache: &Cache, splice_point: SplicePointId) -> bool {
        match &self.state {
            State::At(at) => at.id == splice_point,
            _ => self.end_if_all_seen(cache).is_some_and(|end| end.id == splice_point),
        }
    }

    /// How many bytes of filler it is to the next place that may be a splice point. The datagrams
    /// of a bare stream are divided there.
    pub fn filler_to_next_splice_point(&self, cache: &Cache) -> Option<usize> {
        let Locator { window, index, .. } = &self.locator;
        let alike = window.signature().map_or(&[][..], |signature| index.with_hash(signature.hash));
        let ahead = alike.iter().chain(self.end_if_all_seen(cache)).map(|point| point.trailing);
        let nearest = ahead.filter(|&trailing| trailing > window.trailing).min()?;
        Some((nearest - window.trailing) as usize)
    }

    pub fn start_at(&mut self, splice_point: SplicePoint) {
        self.locator.index.note_passed(splice_point.id);
        self.state = State::At(splice_point);
        self.bytes = 0;
        self.entered_at = self.locator.last;
    }

    /// Sets the times that the first unit's are counted from.
    pub fn set_epoch(&mut self, time: PacketTime) {
        self.locator.last = time;
        self.packet_ticks = time.ticks;
    }

    /// Starts a run of segments that nothing leads to. It is dropped if it proves to be overlap.
    pub fn start_run(&mut self) -> SplicePoint {
        let splice_point = self.locator.new_splice_point();
        self.tentative = Some(TentativeRun::default());
        self.start_at(splice_point);
        splice_point
    }

    /// Keeps the present run even if it proves to be overlap, since a viewer has been led to it.
    pub fn keep_run(&mut self) {
        self.tentative = None;
    }

    /// Drops the present run and becomes unsynchronised, unless the run is being kept.
    pub fn discard_run(&mut self, cache: &mut Cache) {
        if let Some(run) = self.tentative.take() {
            self.unsynchronise(cache);
            run.discard(cache);
        }
    }

    /// Moves over every splice point that lies before the next unit. `is_settled` says that this
    /// unit is not filler.
    pub fn advance(&mut self, cx: &mut Context<'_>, is_settled: bool) -> Passed {
        let mut passed = Passed::default();
        while self.step(cx, is_settled, &mut passed) {}
        passed
    }

    /// Takes the next unit, after [`Self::advance`], and stores it if it is new. Returns the splice
    /// point before it if it has started a segment.
    pub fn write(
        &mut self,
        cx: &mut Context<'_>,
        piece: &Piece<'_>,
    ) -> Result<Option<SplicePoint>, NoRoom> {
        self.is_appending &= !piece.starts_packet;
        let outcome = self.store_if_new(cx, piece);
        if outcome.is_err() {
            self.unsynchronise(cx.cache);
            self.count(piece);
        }
        outcome
    }

    /// Seals the segment being written, and returns the splice point that the writer is at, if any.
    pub fn seal(&mut self, cache: &mut Cache) -> Option<SplicePoint> {
        if let Some(segment) = self.segment()
            && let Some(&end) = self.end_if_all_seen(cache)
        {
            cache.seal(segment);
            self.arrive_at(end);
        }
        match self.state {
            State::At(splice_point) => Some(splice_point),
            State::Unsynchronised | State::In { .. } => None,
        }
    }

    /// Makes a leap before the next unit, and stores it if the writer is at the end of what is cached.
    pub fn leap(&mut self, cx: &mut Context<'_>, leap: Leap) {
        log::debug!("{cx}: the recording leaps by {} s", leap.by);
        let from = self.seal(cx.cache).filter(|from| cx.segment_after(from.id).is_none());
        self.locator.offset.start += leap.by;
        self.locator.leapt += leap.by;
        self.pass_leap(leap.ticks);
        let Some(from) = from.filter(|_| !cx.only_compares) else { return };
        let mut meta = SegmentMeta::empty(cx.track, Kind::Media { random_access: false }, from);
        meta.to.position += leap.by;
        meta.to.signature = None;
        meta.ticks = leap.ticks;
        let Ok(hold) = cx.cache.begin(cx.title, meta, cx.need) else {
            return self.unsynchronise(cx.cache);
        };
        cx.cache.seal(hold.id());
        if let Some(run) = &mut self.tentative {
            run.push(hold.id());
        }
        self.arrive_at(meta.to);
    }

    /// A play that starts just after a leap has nothing from before it to make a signature of.
    fn pass_leap(&mut self, ticks: u32) {
        self.locator.window.forget_units();
        self.locator.last.ticks = self.locator.last.ticks.wrapping_add(ticks);
    }

    /// Becomes unsynchronised, as after a loss. Returns the splice point that it was at, if any.
    pub fn break_off(&mut self, cache: &mut Cache) -> Option<SplicePoint> {
        let end = self.seal(cache);
        self.unsynchronise(cache);
        self.locator.window.reset();
        end
    }

    /// As [`Self::break_off`], but drops a run that is too short to be of use.
    pub fn close(&mut self, cache: &mut Cache) {
        let run = self.tentative.take();
        if let Some(end) = self.break_off(cache)
            && let Some(run) = run
        {
            run.discard_if_short(cache, &end);
        }
    }

    /// Makes one change of state, and returns whether there may be another.
    fn step(&mut self, cx: &mut Context<'_>, is_settled: bool, passed: &mut Passed) -> bool {
        let matched = match &self.state {
            State::Unsynchronised => self.locator.find_match(cx, None, is_settled),
            &State::At(splice_point) => {
                let Some((id, next)) = cx.segment_after(splice_point.id) else { return false };
                if let Kind::End(_) = next.meta.kind {
                    return false;
                }
                self.state = State::In { hold: cx.cache.hold(id), seen: Digest::default() };
                self.is_appending = false;
                passed.entered = Some(splice_point);
                return true;
            }
            State::In { hold, seen } => {
                return self.step_in_segment(cx, hold.id(), *seen, is_settled, passed);
            }
        };
        self.splice(cx, matched, passed)
    }

    fn step_in_segment(
        &mut self,
        cx: &mut Context<'_>,
        id: SegmentId,
        seen: Digest,
        is_settled: bool,
        passed: &mut Passed,
    ) -> bool {
        let Some(segment) = cx.cache.segment(id) else {
            self.state = State::Unsynchronised;
            return true;
        };
        let SegmentMeta { digest, to: end, sent, .. } = segment.meta;
        let is_open = segment.is_open();
        if segment.is_leap() {
            self.locator.leapt += end.position - segment.meta.from.position;
            self.pass_leap(segment.meta.ticks);
            self.arrive_at(end);
            return true;
        }
        let is_at_end = self.is_at_end_of(&segment.meta, &seen, is_settled);

        if let Some(awaited) = self.locator.find_awaited(cx, id, is_settled)
            && awaited.id != end.id
            && !(is_at_end && is_open)
        {
            // The viewer is on other segments than these, so this one is left as it is.
            self.state = State::Unsynchronised;
            return self.splice(cx, Some(awaited), passed);
        }
        if !is_at_end {
            return false;
        }
        if seen != digest {
            log::debug!("{cx}: the origin's content differs from the cache's at {}", end.position);
            passed.agreed = Some(false);
            self.state = State::Unsynchronised;
            return false;
        }
        if !is_open {
            // A segment that this writer has just stored proves nothing.
            let took = self.locator.last.sent - self.entered_at.sent;
            let has_kept_pace = !cx.only_compares || (took - sent).abs() <= sent / 4;
            if digest.units > 0 && !self.is_appending && has_kept_pace {
                passed.agreed.get_or_insert(true);
            }
            self.arrive_at(end);
            return true;
        }
        // A splice point may lie after as little as one null packet of a new segment.
        if self.bytes == 0 {
            return false;
        }
        let matched = self.locator.find_match(cx, Some(id), is_settled);
        self.splice(cx, matched, passed)
    }

    /// Joins what has been written to a splice point that was already in the cache. Returns false
    /// if there is none.
    fn splice(
        &mut self,
        cx: &mut Context<'_>,
        matched: Option<SplicePoint>,
        passed: &mut Passed,
    ) -> bool {
        let Some(splice_point) = matched else { return false };
        log::debug!("{cx}: spliced at {}", splice_point.position);
        if let State::In { hold, .. } = &self.state {
            cx.cache.seal_at(hold, splice_point.id);
        }
        self.locator.note_match(cx, &splice_point);
        passed.matched = Some(splice_point);
        self.arrive_at(splice_point);
        if let Some(run) = self.tentative.take() {
            run.discard_if_covered(cx, &splice_point);
        }
        true
    }

    fn store_if_new(
        &mut self,
        cx: &mut Context<'_>,
        piece: &Piece<'_>,
    ) -> Result<Option<SplicePoint>, NoRoom> {
        if cx.only_compares
            && (matches!(self.state, State::At(_)) || self.is_past_segment(cx.cache, piece))
        {
            self.state = State::Unsynchronised;
        }
        if let State::In { hold, seen } = &self.state {
            let segment = cx.cache.segment(hold.id()).expect("`advance` has just seen it");
            let meta = &segment.meta;
            if self.is_at_end_of(meta, seen, piece.unit.hash.is_some()) {
                let is_full =
                    !self.is_appending && segment.stored_len() >= cx.cache.ram().segment_target();
                let length = meta.to.position - meta.from.position + piece.furthest
                    - self.locator.last.distance;
                if !is_full && !piece.should_follow(meta, length, self.spec.codec) {
                    return self.append(cx, piece).map(|()| None);
                }
                self.seal(cx.cache);
            }
        }
        let State::At(from) = self.state else {
            self.is_appending = false;
            self.count(piece);
            return Ok(None);
        };
        self.begin_segment(cx, from, piece)?;
        self.append(cx, piece)?;
        Ok(Some(from))
    }

    fn begin_segment(
        &mut self,
        cx: &mut Context<'_>,
        from: SplicePoint,
        first: &Piece<'_>,
    ) -> Result<(), NoRoom> {
        // Only an end marker can be in the way, and the origin has just proved it wrong.
        if let Some((marker, _)) = cx.segment_after(from.id) {
            cx.cache.remove(marker);
        }
        let kind = Kind::Media { random_access: first.unit.random_access };
        let meta = SegmentMeta {
            lead_in: first.time.distance - self.locator.last.distance,
            layers: Layers::of(self.spec.codec),
            ..SegmentMeta::empty(self.spec.number, kind, from)
        };
        let hold = cx.cache.begin(cx.title, meta, cx.need)?;
        if let Some(run) = &mut self.tentative {
            run.push(hold.id());
            if run.is_too_long() {
                self.keep_run();
            }
        }
        self.state = State::In { hold, seen: Digest::default() };
        self.is_appending = false;
        Ok(())
    }

    /// Adds a piece to the open segment at whose end the writer stands.
    fn append(&mut self, cx: &mut Context<'_>, piece: &Piece<'_>) -> Result<(), NoRoom> {
        let State::In { hold, .. } = &self.state else {
            unreachable!("the caller is in a segment")
        };
        let so_far = &cx.cache.segment(hold.id()).expect("the caller has just seen it").meta;
        // Two fills that are level take turns in one segment, and may time a unit differently. Media
        // time is counted from the segment's start, so that those differences do not add up.
        let start = self.entered_at;
        let ticks = piece.time.ticks.wrapping_sub(start.ticks);
        let sent = so_far.sent + piece.time.sent - self.locator.last.sent;
        let record = Record { sent, media: Media { ticks, ..piece.media } };
        let meta = cx.cache.append(hold, record, self.is_appending, cx.need)?;
        self.is_appending = true;
        self.count(piece);

        meta.to.trailing = self.locator.window.trailing;
        meta.gop = meta.gop.max(piece.gop);
        if let Some(hash) = piece.unit.hash {
            meta.ticks = ticks;
            meta.sent = sent;
            meta.digest.add(hash);
            meta.to.position = meta.from.position + piece.time.distance - start.distance;
            meta.to.signature = self.locator.window.signature();
        }
        Ok(())
    }

    /// Notes that a piece has come, whether or not it is stored.
    fn count(&mut self, piece: &Piece<'_>) {
        if piece.starts_packet || self.bytes == 0 {
            self.record_ticks = piece.time.ticks;
        }
        self.bytes += piece.unit.len;
        self.locator.window.push(&piece.unit, piece.furthest);
        if piece.is_doubtful {
            // No splice point here must ever be recognised.
            self.locator.window.forget_units();
        }
        if let Some(hash) = piece.unit.hash {
            self.locator.last = piece.time;
            self.packet_ticks = self.record_ticks;
            if let State::In { seen, .. } = &mut self.state {
                seen.add(hash);
            }
        }
    }

    fn arrive_at(&mut self, splice_point: SplicePoint) {
        let splice_point = self.locator.adopt(splice_point);
        self.start_at(splice_point);
    }

    fn unsynchronise(&mut self, cache: &mut Cache) {
        if let State::In { hold, .. } = std::mem::replace(&mut self.state, State::Unsynchronised) {
            cache.seal(hold.id());
            if cache.segment(hold.id()).is_some_and(|segment| segment.stored_len() == 0) {
                cache.remove(hold.id());
            }
        }
        self.tentative = None;
        self.is_appending = false;
    }

    fn is_at_end_of(&self, meta: &SegmentMeta, seen: &Digest, is_settled: bool) -> bool {
        let has_all_filler = is_settled || self.locator.window.trailing >= meta.to.trailing;
        seen.units >= meta.digest.units && has_all_filler
    }

    /// Whether it is in a segment that does not reach as far as `piece`.
    fn is_past_segment(&self, cache: &Cache, piece: &Piece<'_>) -> bool {
        let State::In { hold, seen } = &self.state else { return false };
        let segment = cache.segment(hold.id());
        segment.is_some_and(|each| self.is_at_end_of(&each.meta, seen, piece.unit.hash.is_some()))
    }

    /// The end of the present segment, if every unit of it that is not filler has come.
    fn end_if_all_seen<'c>(&self, cache: &'c Cache) -> Option<&'c SplicePoint> {
        let State::In { hold, seen } = &self.state else { return None };
        let meta = &cache.segment(hold.id())?.meta;
        (meta.digest == *seen).then_some(&meta.to)
    }
}
