//! One track of a fill. It cuts packets into units for the segment writer, decides where a new run
//! of segments starts, and reports what happens.

use serde::{Deserialize, Serialize};

use super::context::Context;
use super::dates;
use super::losses::Losses;
use super::reorder::Reorder;
use super::splice::{SpliceIndex, TimelineOffset, WOBBLE};
use super::target::{Fallback, Progress, Target};
use super::timing::{Epoch, LONGEST_GROUP, PacketTime, Timing};
use super::writer::{Passed, Piece, SegmentWriter};
use super::{Finding, InboundPacket, TrackStart};
use crate::cache::{Cache, Kind, MAX_BODY_LEN, Signals, SplicePoint, Timeline, Timelines};
use crate::clock::Instant;
use crate::engine::TrackSpec;
use crate::engine::look_ahead::{Gap, GapSkip, SkipTo};
use crate::wire::Micros;
use crate::wire::codec::{Codec, Cutter, Unit};
use crate::wire::mpeg;
use crate::wire::rtp::Media;

/// A live origin may replay its last GOP within this time, and so still close a gap.
const LIVE_PATIENCE: Micros = Micros::millis(300);
/// After finding no memory, a track lets this much media pass before it tries again.
const WAIT_FOR_MEMORY: Micros = Micros::secs(1);
/// Metadata that describes each picture has begun by this time.
const STEADY_METADATA: Micros = Micros::secs(1);
/// No packet is taken to play for longer than this.
const LONGEST_PACKET: Micros = Micros::secs(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum Phase {
    /// No packet has come yet.
    Waiting {
        from_start: bool,
    },
    Receiving,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Track {
    spec: TrackSpec,
    phase: Phase,
    pub reorder: Reorder,
    /// Its packets stay in `reorder` until another track has shown where the origin started.
    pub is_held: bool,
    pub timing: Timing,
    cutter: Cutter,
    /// This is kept only so that no packet needs an allocation.
    units: Vec<Unit>,
    pub writer: SegmentWriter,
    target: Option<Target>,
    last_random_access: Option<Micros>,
    /// No new run starts before this distance.
    next_run_from: Micros,
    /// Where the origin stood before this play.
    pub stood: Micros,
    /// What came would have matched if the origin had ignored the range, and had started here.
    start_in_opening: Option<TimelineOffset>,
    pub has_matched: bool,
    pub has_agreed: bool,
    pub has_differed: bool,
    pub has_lost_packets: bool,
    pub losses: Losses,
    /// It is of metadata, and was silent at first. Viewers do not wait for more of it.
    pub has_begun_late: bool,
    /// The last packet did not finish its frame.
    pub is_mid_frame: bool,
}

impl Track {
    pub fn new(spec: TrackSpec, start: TrackStart, offset: TimelineOffset) -> Self {
        let from_start = offset == TimelineOffset::FROM_START;
        Self {
            spec,
            phase: Phase::Waiting { from_start },
            reorder: Reorder::new(if start.lossless { None } else { start.seq }),
            is_held: false,
            timing: Timing::new(spec.clock, start.ticks, !from_start),
            cutter: Cutter::new(spec.codec),
            units: Vec::new(),
            writer: SegmentWriter::new(spec, offset),
            target: None,
            last_random_access: None,
            next_run_from: -Micros::FOREVER,
            stood: Micros::ZERO,
            start_in_opening: None,
            has_matched: false,
            has_agreed: false,
            has_differed: false,
            has_lost_packets: false,
            losses: Losses::default(),
            has_begun_late: false,
            is_mid_frame: false,
        }
    }

    /// The best guess at how far into the title it has come.
    pub fn position(&self, last_match: Option<TimelineOffset>) -> Micros {
        self.writer.locator.best_offset(last_match).start + self.timing.furthest
    }

    /// Where its last packet stops playing, if it has had any.
    pub fn end(&self, last_match: Option<TimelineOffset>) -> Option<Micros> {
        let end = self.position(last_match) + self.timing.last_step.min(LONGEST_PACKET);
        (self.phase == Phase::Receiving).then_some(end)
    }

    /// Whether it is of metadata, and has had no packet.
    pub fn is_silent(&self) -> bool {
        self.spec.codec == Codec::Metadata && self.phase != Phase::Receiving
    }

    /// The gap that it is aimed at.
    pub fn gap(&self) -> Option<SplicePoint> {
        self.target.map(|target| target.gap)
    }

    pub fn aim_at(&mut self, gap: SplicePoint, was_requested: bool) {
        self.target = Some(Target { gap, was_requested, is_start_certain: false, fallback: None });
        self.writer.locator.index.set_awaited(gap);
    }

    pub fn take_origin_at_its_word(&mut self) {
        if let Some(target) = &mut self.target {
            target.is_start_certain = true;
        }
    }

    /// Aims at `gap` and returns true, unless the track is already past it.
    pub fn try_aim_at(
        &mut self,
        gap: &Gap,
        last_match: Option<TimelineOffset>,
        timelines: &Timelines,
    ) -> bool {
        let is_aimed_at_it = self.gap().is_some_and(|aimed| aimed.id == gap.splice_point.id);
        let is_writing_there = gap.open.is_some() && gap.open == self.writer.segment();
        if is_aimed_at_it || is_writing_there {
            return true;
        }
        let locator = &self.writer.locator;
        let start = locator.start_on(gap.splice_point.timeline, last_match, timelines);
        let may_have_reached = match (self.gap(), start) {
            (_, Some(start)) => start + self.timing.furthest,
            // Until the fill has been recognised, only the gap that it was asked for is surely ahead.
            (Some(aimed), None) if !locator.is_located => aimed.position,
            _ => self.position(last_match),
        };
        let is_ahead = may_have_reached <= gap.splice_point.position + WOBBLE
            && !locator.index.has_passed(gap.splice_point.id);
        // Another fill's open segment has no end to aim at yet, and this fill will follow it anyway.
        if is_ahead && gap.open.is_none() {
            self.aim_at(gap.splice_point, false);
        }
        is_ahead
    }

    /// Takes the packet that is next in order, `lost` packets after the one before.
    pub fn take(
        &mut self,
        cx: &mut Context<'_>,
        epoch: Epoch,
        arrival: Instant,
        packet: &InboundPacket<'_>,
        mut lost: u16,
    ) {
        let before = self.timing.furthest;
        let time = self.timing.observe(epoch, arrival, packet.due, packet.media.ticks);
        self.timing.note_length(packet.media.payload().len());
        self.is_mid_frame =
            matches!(self.spec.codec, Codec::H264 | Codec::H265) && !packet.media.flags.marker();
        if let Phase::Waiting { from_start } = self.phase {
            self.has_begun_late = self.is_silent() && arrival > epoch.arrival + STEADY_METADATA;
            self.begin(time, from_start);
            // GStreamer numbers an encoder's priming frame and then leaves it out. Sound that
            // starts on the announced timestamp lacks nothing.
            if self.spec.codec == Codec::Audio && lost == 1 && time.distance <= Micros::millis(1) {
                lost = 0;
            }
        }
        if packet.media.body.len() > MAX_BODY_LEN {
            return self.note_loss(cx, before, 1);
        }
        if lost > 0 {
            self.note_loss(cx, before, lost);
        }

        let mut units = std::mem::take(&mut self.units);
        self.cutter.cut(&packet.media, &mut units);
        let key_frame = match self.spec.codec {
            Codec::Bare if packet.media.flags.marker() => mpeg::entry_point(packet.media.payload()),
            _ => None,
        };
        let mut offset = 0;
        for &(mut unit) in &units {
            loop {
                // Origins cut an MPEG stream into other packets after a seek. A time of its own for
                // each unit makes a splice point's position the same in every play.
                let time = match self.spec.codec {
                    Codec::Mp2t => self.timing.within_packet(time, offset),
                    Codec::Bare => self.timing.within_datagram(time, offset),
                    _ => time,
                };
                let precedes_key_frame = key_frame.is_some_and(|at| (1..=at).contains(&offset));
                let taken = self.take_unit(cx, packet, offset, unit, time, precedes_key_frame);
                offset += taken;
                if taken == unit.len {
                    break;
                }
                unit.len -= taken;
                unit.random_access = false;
            }
        }
        self.units = units;

        self.check_if_reached(cx);
        if !cx.is_live || arrival >= epoch.arrival + LIVE_PATIENCE {
            self.check_if_missed(cx);
        }
    }

    /// Looks for a splice point just after the last unit, which otherwise waits for the next unit.
    pub fn look_for_match(&mut self, cx: &mut Context<'_>) {
        if self.writer.is_unsynchronised() {
            let passed = self.writer.advance(cx, false);
            self.report_passed(cx, &passed);
        }
    }

    /// The origin has stopped. Returns the splice point where it did, if the cache reaches there.
    pub fn stop(&mut self, cx: &mut Context<'_>) -> Option<SplicePoint> {
        let passed = self.writer.advance(cx, true);
        let stop = self.writer.seal(cx.cache);
        self.report_passed(cx, &passed);
        stop
    }

    /// The origin will send no more, so a viewer who follows this track ends at `stop` too.
    pub fn finish(&mut self, cx: &mut Context<'_>, stop: Option<SplicePoint>, signals: Signals) {
        if let Some(target) = self.target.take() {
            let progress = self.progress();
            let onward = target.skip_to_fallback(progress).unwrap_or(SkipTo::End(signals));
            target.report_miss(cx, progress, onward);
        }
        if let Some(stop) = stop {
            cx.report(Finding::GapSkip(GapSkip { from: stop.id, onward: SkipTo::End(signals) }));
        }
    }

    /// The fill is over. What a handover has brought is kept only if content has shown where that
    /// lies, because an origin that ignores the range would bring the same again and confirm it.
    pub fn close(&mut self, cache: &mut Cache) {
        let was_handover = self.target.is_some_and(|target| target.was_requested);
        if was_handover && !self.writer.locator.is_located {
            self.writer.discard_run(cache);
        }
        self.writer.close(cache);
    }

    /// Forgets what it has learned of its title's segments.
    pub fn leave_title(&mut self, cache: &mut Cache) {
        self.writer.close(cache);
        self.writer.locator.index = SpliceIndex::default();
        self.has_matched = false;
        self.has_agreed = false;
    }

    fn begin(&mut self, first: PacketTime, from_start: bool) {
        self.phase = Phase::Receiving;
        if from_start {
            let ticks = first.ticks.wrapping_sub(self.spec.clock.ticks(first.distance));
            self.writer.set_epoch(PacketTime { ticks, ..PacketTime::default() });
            self.writer.start_at(SplicePoint::START);
        } else {
            self.writer.set_epoch(first);
        }
    }

    /// Takes the unit at `offset` in the payload, or as much of it as lies before a splice point.
    /// Returns how many bytes that was.
    fn take_unit(
        &mut self,
        cx: &mut Context<'_>,
        packet: &InboundPacket<'_>,
        offset: usize,
        mut unit: Unit,
        time: PacketTime,
        precedes_key_frame: bool,
    ) -> usize {
        let has_stored_last_unit = self.writer.has_stored_last_unit();
        let passed = self.writer.advance(cx, unit.hash.is_some());
        if cx.is_archive && offset == 0 {
            self.follow_date(cx, time, packet.date);
        }
        // If the cache has the datagram's first bytes already, the rest has the key frame.
        unit.random_access |=
            precedes_key_frame && (!has_stored_last_unit || passed.matched.is_some());
        self.report_passed(cx, &passed);
        if self.spec.codec == Codec::Bare
            && unit.hash.is_none()
            && let Some(len) = self.writer.filler_to_next_splice_point(cx.cache)
        {
            unit.len = unit.len.min(len);
        }
        let is_past_gap = self.target.is_none_or(|target| target.is_behind(cx, self.progress()));
        self.start_or_drop_run(cx, &unit, is_past_gap);

        let piece = Piece {
            unit,
            media: part_of(packet.media, offset, unit.len),
            time,
            starts_packet: offset == 0,
            is_doubtful: packet.doubtful,
            furthest: self.timing.furthest,
            is_in_first_gop: self.last_random_access.is_none(),
            gop: self.measure_gop(&unit),
        };
        let mut entered = passed.entered;
        match self.writer.write(cx, &piece) {
            Ok(None) => {}
            Ok(Some(start)) => {
                entered = Some(start);
                cx.report(Finding::Wrote);
            }
            Err(_) => {
                self.next_run_from = self.timing.furthest + WAIT_FOR_MEMORY;
                cx.report(Finding::Starved);
            }
        }
        if let Some(target @ Target { fallback: None, .. }) = &mut self.target
            && let Some(entered) = entered
            && is_past_gap
            && (unit.random_access || leads_to_key_frame(cx, &entered))
        {
            target.fallback = Some(Fallback { splice_point: entered, distance: piece.furthest });
        }
        unit.len
    }

    /// In an archive, brings the track's position to that of the next packet.
    fn follow_date(&mut self, cx: &mut Context<'_>, time: PacketTime, date: Option<Micros>) {
        if let Some(date) = date
            && self.writer.is_unsynchronised()
            && !dates::place(cx, &mut self.writer.locator, time, date)
        {
            self.next_run_from = Micros::FOREVER;
        }
        if let Some(leap) = dates::find_leap(&self.writer.locator, self.spec.clock, time, date) {
            self.writer.leap(cx, leap);
        }
    }

    /// Starts a run of segments at a random access point, unless what comes is cached before the gap.
    fn start_or_drop_run(&mut self, cx: &mut Context<'_>, next: &Unit, is_past_gap: bool) {
        if let Some(mut target @ Target { fallback: Some(_), .. }) = self.target {
            if target.review_fallback(cx, self.progress()) {
                self.writer.discard_run(cx.cache);
            }
            self.target = Some(target);
        }
        let may_start =
            is_past_gap && self.timing.furthest >= self.next_run_from && !cx.only_compares;
        if self.writer.is_unsynchronised() && next.random_access && may_start {
            self.writer.start_run();
            // Without its one event, the track would pass for a silent one.
            if self.spec.codec == Codec::Metadata && !cx.cache.title(cx.title).has_track(cx.track) {
                self.writer.keep_run();
            }
        } else if !self.writer.locator.is_located && self.target.is_some() {
            let start = self.writer.locator.start_in_opening(cx, self.stood, next.hash.is_some());
            self.start_in_opening = self.start_in_opening.or(start);
        }
    }

    /// How far the track has come since its last random access point before `next`.
    fn measure_gop(&mut self, next: &Unit) -> Micros {
        let furthest = self.timing.furthest;
        let gop = match (self.spec.codec, self.last_random_access) {
            (Codec::Audio | Codec::Opaque | Codec::Metadata, _) | (_, None) => Micros::ZERO,
            (_, Some(last)) => furthest - last,
        };
        if next.random_access {
            self.last_random_access = Some(furthest);
        }
        gop
    }

    fn progress(&self) -> Progress<'_> {
        let resolution = match self.spec.codec {
            // Within a packet of a transport stream, positions are only estimates.
            Codec::Mp2t => self.timing.last_step.min(LONGEST_GROUP),
            // Any frame is a way in, even one that was sent ahead of a B-frame before the gap.
            Codec::Opaque | Codec::Metadata if self.has_lost_packets => WOBBLE,
            _ => Micros::ZERO,
        };
        Progress {
            locator: &self.writer.locator,
            distance: self.timing.furthest,
            is_sound: self.spec.codec == Codec::Audio,
            resolution,
            has_lost_packets: self.has_lost_packets,
            losses: &self.losses,
            has_differed: self.has_differed,
        }
    }

    fn report_passed(&mut self, cx: &mut Context<'_>, passed: &Passed) {
        if let Some(matched) = passed.matched {
            let locator = &mut self.writer.locator;
            let landed = (!locator.is_located).then_some(locator.offset.start - locator.leapt);
            let TimelineOffset { timeline, start } = locator.offset;
            let was_counted = locator.is_located && !self.has_matched;
            if was_counted && timeline == Timeline::EXACT && start != Micros::ZERO {
                cx.report(Finding::Displaced(start.abs()));
            }
            locator.is_located = true;
            self.has_matched = true;
            cx.report(Finding::Found { landed, from_seek: matched.timeline != Timeline::EXACT });
        }
        match passed.agreed {
            Some(true) if !self.has_agreed => {
                self.has_agreed = true;
                cx.report(Finding::Agrees);
            }
            Some(false) => {
                self.has_differed = true;
                cx.report(Finding::Differs);
            }
            Some(true) | None => {}
        }
        self.check_if_reached(cx);
    }

    /// `lost` packets are missing since the track had come to the distance `since`.
    fn note_loss(&mut self, cx: &mut Context<'_>, since: Micros, lost: u16) {
        log::debug!("{cx}: packets lost before {}: {lost}", self.position(*cx.last_match));
        self.has_lost_packets = true;
        self.losses.add(since..=self.timing.furthest);
        let end = self.writer.break_off(cx.cache);
        self.check_if_reached(cx);
        // The cache keeps the gap for a later fill to mend. Only this fill's viewers step over it.
        if let Some(end) = end
            && cx.segment_after(end.id).is_none()
            && !cx.only_compares
        {
            let to = self.writer.start_run();
            self.writer.keep_run();
            cx.report(Finding::GapSkip(GapSkip { from: end.id, onward: SkipTo::To { to, lost } }));
        }
    }

    fn check_if_reached(&mut self, cx: &mut Context<'_>) {
        if let Some(target) = &self.target
            && self.writer.locator.index.has_passed(target.gap.id)
        {
            self.target = None;
            cx.report(Finding::Reached);
        }
    }

    /// Gives up on the target once the track is past it beyond doubt.
    fn check_if_missed(&mut self, cx: &mut Context<'_>) {
        let Some(target) = self.target else { return };
        // Storing this very packet may have evicted the fallback. The next one looks for another.
        if !target.is_out_of_reach(cx, self.progress()) || target.has_lost_fallback(cx) {
            return;
        }
        if let Some(offset) = self.start_in_opening
            && !self.writer.locator.is_located
            && cx.last_match.is_none()
        {
            log::debug!("{cx}: the origin has ignored the range and plays from {} s", offset.start);
            self.writer.discard_run(cx.cache);
            self.writer.locator.offset = offset;
            self.writer.locator.is_located = true;
            self.target = Some(Target { fallback: None, ..target });
            *cx.last_match = Some(offset);
            cx.report(Finding::Found { landed: Some(offset.start), from_seek: false });
        } else if let Some(onward) = target.skip_to_fallback(self.progress()) {
            self.target = None;
            self.writer.keep_run();
            target.report_miss(cx, self.progress(), onward);
        }
    }
}

/// The bytes of a packet's payload from `offset` on, as a packet of their own.
fn part_of(packet: Media<'_>, offset: usize, len: usize) -> Media<'_> {
    let payload = packet.payload();
    if len == payload.len() {
        return packet;
    }
    Media { flags: packet.flags.without_extras(), body: &payload[offset..][..len], ..packet }
}

/// A transport stream that was stored from other packets has its key frames marked on other units,
/// so the cache has to be asked.
fn leads_to_key_frame(cx: &Context<'_>, splice_point: &SplicePoint) -> bool {
    let next = cx.segment_after(splice_point.id);
    next.is_some_and(|(_, segment)| segment.meta.kind == Kind::Media { random_access: true })
}
