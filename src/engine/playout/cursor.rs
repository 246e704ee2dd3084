//! A viewer's place in one track.

use serde::{Deserialize, Serialize};

use super::entry::Entry;
use crate::cache::{Record, SegmentId, SegmentMeta, SplicePoint, Timelines};
use crate::wire::{ClockRate, Micros};

/// How far a B-frame can lie before the frame that was sent ahead of it.
pub(super) const REORDERING: Micros = Micros::millis(250);
/// Positions that differ by no more than this differ by rounding.
pub(super) const SAME_FRAME: Micros = Micros::millis(1);
/// A gap this close before the end of a range hides no packet of the range.
const GAP_AT_BOUND: Micros = Micros::millis(10);
/// This leaves time to read the segment that a range ends in.
const NEAR_BOUND: Micros = Micros::millis(1_500);
/// RFC 3551 §4.2 puts no more sound than this in a packet.
const LONGEST_FRAME: Micros = Micros::millis(200);
/// No schedule is further than this from its media clock, so a clock that is has jumped.
const CLOCK_JUMP: Micros = Micros::secs(12);

/// A point on the viewer's own timeline, which runs on evenly over every splice, or a step along it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Times {
    pub position: Micros,
    /// The RTP timestamp.
    pub ticks: u32,
    /// The time on the sending schedule.
    pub sent: Micros,
}

impl Times {
    /// A record's times, counted from the start of its segment.
    pub fn of(clock: ClockRate, record: &Record<'_>) -> Self {
        let by_clock = clock.between(0, record.media.ticks);
        let has_jumped = (by_clock - record.sent).abs() >= CLOCK_JUMP;
        let position = if has_jumped { record.sent } else { by_clock };
        Self { position, ticks: record.media.ticks, sent: record.sent }
    }
}

/// A position to start from, whose first packet has yet to be found.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) enum Seek {
    /// The whole segment is sent, since it starts with the key frame at this position.
    KeyFrame(Micros),
    /// The frames that are over by this position are left out.
    Within(Micros),
}

impl Seek {
    fn position(self) -> Micros {
        let (Self::KeyFrame(position) | Self::Within(position)) = self;
        position
    }
}

/// The beginning of a segment that is on the disk.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct PartSent {
    segment: SegmentId,
    /// The length of the packets' bodies. Unlike an offset, that is the same in any fill.
    bytes: usize,
}

/// The packets after a splice point that must not be sent again.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct Repeat {
    bytes: usize,
    /// The position of the last of them.
    position: Micros,
}

/// Where a track has got to in the cache, and what the viewer's clocks read there.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Cursor {
    clock: ClockRate,
    /// The last splice point passed.
    pub splice_point: SplicePoint,
    /// The viewer's times at that splice point.
    pub base: Times,
    /// The times of the last packet sent, counted from there.
    pub progress: Times,
    /// How many bytes of the next segment have been sent. That is held, so only a failing disk can
    /// take it away.
    pub offset: usize,
    /// What has been sent of that segment from blocks, in case it is taken away.
    from_blocks: Option<PartSent>,
    /// What the viewer has had of a segment that was taken away, and is being fetched again.
    repeat: Option<Repeat>,
    /// How many bytes of the next record the viewer has had from the origin.
    pub skip: usize,
    seek: Option<Seek>,
    /// A gap skip has led back over packets up to this position, which the viewer has had.
    had_until: Option<Micros>,
    /// The track pauses at the first packet at or after this position.
    pub until: Option<Micros>,
    /// So it does at this one, where the viewer is not told.
    pub hold: Option<Micros>,
    /// The position at which the schedule was at zero.
    pub epoch: Micros,
}

impl Cursor {
    /// A cursor at `splice_point`, where the viewer's timestamp is zero.
    pub fn at(clock: ClockRate, splice_point: SplicePoint) -> Self {
        Self {
            clock,
            splice_point,
            base: Times { position: splice_point.position, ..Times::default() },
            progress: Times::default(),
            offset: 0,
            from_blocks: None,
            repeat: None,
            skip: 0,
            seek: None,
            had_until: None,
            until: None,
            hold: None,
            epoch: splice_point.position,
        }
    }

    /// A cursor at a position in the segment after `splice_point`.
    pub fn seeking(clock: ClockRate, splice_point: SplicePoint, seek: Seek) -> Self {
        Self { seek: Some(seek), epoch: seek.position(), ..Self::at(clock, splice_point) }
    }

    /// A cursor that carries on from the origin's last packet, whose timestamp was `ticks`.
    pub fn resuming(clock: ClockRate, splice_point: SplicePoint, entry: Entry, ticks: u32) -> Self {
        let mut cursor = Self::at(clock, splice_point);
        cursor.offset = entry.offset;
        cursor.skip = entry.skip;
        cursor.progress = entry.last;
        cursor.base.ticks = ticks.wrapping_sub(entry.last.ticks);
        cursor
    }

    /// Corrects its position, and leaves its timestamps and its schedule as they are.
    pub fn shift(&mut self, by: Micros) {
        self.base.position += by;
        self.epoch += by;
    }

    /// Where the last packet sent lies on the viewer's timeline.
    pub fn position(&self) -> Micros {
        self.seek.map_or(self.base.position + self.progress.position, Seek::position)
    }

    /// The viewer's timestamp for `position`.
    pub fn ticks_at(&self, position: Micros) -> u32 {
        self.base.ticks.wrapping_add(self.clock.ticks(position - self.base.position))
    }

    pub fn is_seeking(&self) -> bool {
        self.seek.is_some()
    }

    /// Whether the track may stop soon. Finding the packet to stop at takes those that follow it.
    pub fn is_near_bound(&self) -> bool {
        self.is_beyond_range(self.position() + NEAR_BOUND)
    }

    /// Whether the viewer is beyond its splice point, in a segment that the disk has lost or may lose.
    pub fn is_within_disk_segment(&self) -> bool {
        self.repeat.is_some() || self.from_blocks.is_some()
    }

    /// Whether a gap at `position` lies beyond what the viewer has asked for.
    pub fn is_gap_beyond_range(&self, position: Micros) -> bool {
        self.until.is_some_and(|until| position + GAP_AT_BOUND >= until)
    }

    /// Whether the track would stop before it needed what follows a gap at `position`.
    pub fn stops_before_gap(&self, position: Micros) -> bool {
        self.is_beyond_range(position + GAP_AT_BOUND)
    }

    /// Whether the range ends before these records. A frame beyond its end is still sent if a
    /// B-frame within it follows.
    pub fn range_ends_before(&self, mut records: &[u8]) -> bool {
        if self.hold.or(self.until).is_none() {
            return false;
        }
        let Some(next) = Record::pop(&mut { records }) else { return false };
        while let Some(record) = Record::pop(&mut records)
            && record.sent <= next.sent + REORDERING
        {
            if !self.is_beyond_range(self.position_of(&record)) {
                return false;
            }
        }
        true
    }

    /// Drops the records before the position sought, and sets the schedule by the first that is
    /// left. `last_frame` is how long the segment's last frame plays, if that is known.
    pub fn finish_seek(&mut self, records: &mut &[u8], last_frame: Option<Micros>) {
        let Some(seek) = self.seek else { return };
        if let Seek::Within(position) = seek {
            while self.is_over_by(records, last_frame, position) {
                Record::pop(records);
            }
        }
        let Some(first) = Record::pop(&mut { *records }) else { return };
        let delay = (self.position_of(&first) - seek.position()).max(Micros::ZERO);
        let sent = first.sent - delay;
        self.progress = Times { position: seek.position() - self.base.position, sent, ticks: 0 };
        self.base.sent = -sent;
        self.seek = None;
    }

    /// Notes that a record has been sent, and returns how many of its bytes were.
    pub fn note_sent(&mut self, record: &Record<'_>) -> usize {
        self.progress = Times::of(self.clock, record);
        record.media.body.len() - std::mem::take(&mut self.skip)
    }

    /// Notes that the viewer is past these records of a block of `segment`.
    pub fn note_block_sent(&mut self, segment: SegmentId, mut records: &[u8]) {
        let part = self.from_blocks.get_or_insert(PartSent { segment, bytes: 0 });
        while let Some(record) = Record::pop(&mut records) {
            part.bytes += record.media.body.len();
        }
    }

    /// Goes back to the splice point if the cache has lost the segment that the viewer is in.
    /// `present` is the segment that starts there now.
    pub fn check_segment(&mut self, present: Option<SegmentId>) {
        if let Some(lost) = self.from_blocks.take_if(|part| Some(part.segment) != present) {
            let earlier = self.repeat.map_or(0, |repeat| repeat.bytes);
            let bytes = lost.bytes + std::mem::take(&mut self.skip) + earlier;
            self.repeat = (bytes > 0).then_some(Repeat { bytes, position: self.position() });
            self.offset = 0;
        }
    }

    /// Drops the records that the viewer has had from a lost segment. A `byte_stream` may be grouped
    /// into other packets each time that it is fetched.
    pub fn drop_refetched(&mut self, records: &mut &[u8], byte_stream: bool) {
        while let Some(repeat) = &mut self.repeat
            && let Some(next) = Record::pop(&mut { *records })
        {
            if let Some(rest) = repeat.bytes.checked_sub(next.media.body.len()) {
                repeat.bytes = rest;
                Record::pop(records);
            } else {
                self.skip = if byte_stream { repeat.bytes } else { 0 };
                repeat.bytes = 0;
            }
            self.repeat.take_if(|repeat| repeat.bytes == 0);
        }
    }

    /// Moves to the end of the present segment.
    pub fn pass_segment(&mut self, meta: &SegmentMeta) {
        let position = meta.to.position - meta.from.position;
        let sent = if self.is_seeking() { Micros::ZERO } else { meta.sent };
        self.move_to(meta.to, Times { position, ticks: meta.ticks, sent });
    }

    /// Moves over a segment that stands for a time in which nothing was recorded.
    pub fn pass_leap(&mut self, meta: &SegmentMeta) {
        self.epoch += meta.to.position - meta.from.position;
        self.pass_segment(meta);
    }

    /// Drops the records that a gap skip has led back over.
    pub fn drop_repeats(&mut self, records: &mut &[u8]) {
        while let Some(had_until) = self.had_until
            && let Some(next) = Record::pop(&mut { *records })
        {
            if self.position_of(&next) <= had_until + SAME_FRAME {
                Record::pop(records);
            } else {
                self.had_until = None;
            }
        }
    }

    /// Steps over a gap to where `lost` packets are missing, and keeps the viewer's clocks true.
    pub fn pass_gap(&mut self, to: SplicePoint, lost: u16, timelines: &Timelines) {
        let from = self.splice_point;
        let repeat = self.repeat.take();
        let length = match timelines.convert(to.position, to.timeline, from.timeline) {
            Some(position) => {
                self.had_until = (lost == 0).then_some(self.base.position);
                position - from.position
            }
            // The distance is only as good as the origin's word, but the clocks must not go back.
            None => (to.position - from.position).max(Micros::ZERO),
        };
        self.had_until = repeat.map(|repeat| repeat.position).or(self.had_until);
        self.move_to(to, Times { position: length, ticks: self.clock.ticks(length), sent: length });
    }

    fn move_to(&mut self, splice_point: SplicePoint, step: Times) {
        self.base.position += step.position;
        self.base.ticks = self.base.ticks.wrapping_add(step.ticks);
        self.base.sent += step.sent;
        self.splice_point = splice_point;
        self.offset = 0;
        self.from_blocks = None;
        self.progress = Times::default();
    }

    /// Whether there is a first record, and its frame has been played out by `position`.
    fn is_over_by(&self, mut records: &[u8], last_frame: Option<Micros>, position: Micros) -> bool {
        let Some(first) = Record::pop(&mut records) else { return false };
        let start = self.position_of(&first);
        // A frame that starts at the position is wanted even if nothing shows how long it lasts.
        if start + SAME_FRAME >= position {
            return false;
        }
        let mut length = last_frame.unwrap_or_default();
        while let Some(later) = Record::pop(&mut records) {
            if self.position_of(&later) > start {
                length = self.position_of(&later) - start;
                break;
            }
        }
        start + length.min(LONGEST_FRAME) <= position + SAME_FRAME
    }

    fn position_of(&self, record: &Record<'_>) -> Micros {
        self.base.position + Times::of(self.clock, record).position
    }

    fn is_beyond_range(&self, position: Micros) -> bool {
        self.hold.or(self.until).is_some_and(|bound| position >= bound)
    }
}
