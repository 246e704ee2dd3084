//! Sending one track.

use std::time::Instant;

use super::pace::{Beat, Boost, Burst, Pace};
use super::{Finish, Moment, REORDERING, SAME_FRAME, Sink, entry, prefetch};
use crate::cache::{Cache, Layers, Record, SegmentHold, SplicePoint};
use crate::engine::TrackSpec;
use crate::engine::fill::FillPosition;
use crate::engine::look_ahead::{Route, Step};
use crate::wire::rtp::{Flags, Media};
use crate::wire::{ClockRate, Micros};

/// As many as one `UDP_SEGMENT` call takes.
const MAX_BATCH: usize = 64;
/// How soon to look again for packets that a fill or the disk has yet to deliver.
const RETRY: Micros = Micros::millis(5);
/// Splice points passed in one poll, before other viewers get their turn.
const MAX_STEPS: usize = 16;
/// A gap this close before the end of a range hides no packet of the range.
pub(super) const GAP_AT_BOUND: Micros = Micros::millis(10);
const PREFETCH_EVERY: Micros = Micros::millis(250);
/// RFC 3551 §4.2 puts no more sound than this in a packet.
const LONGEST_FRAME: Micros = Micros::millis(200);

/// A viewer's place in a track.
#[derive(Debug)]
pub(super) struct Cursor {
    clock: ClockRate,
    /// The last splice point passed, and the moment that it stands for.
    pub splice_point: SplicePoint,
    base: Moment,
    /// Bytes sent of the segment after the splice point. That is pinned and in RAM, so it cannot go away.
    offset: usize,
    /// Bytes of the next record that the viewer has had from the origin.
    skip: usize,
    /// The times of the last packet sent, counted from the splice point.
    progress: Moment,
    /// The position that the schedule starts from, until the first packet has been found.
    begin: Option<Micros>,
    /// Packets that are over by then are left out.
    skips: bool,
    /// It pauses at the first packet at or after this position.
    pub until: Option<Micros>,
    pins: Vec<SegmentHold>,
    prefetch_due: Option<Instant>,
    state: State,
    burst: Burst,
    pub bytes_sent: u64,
    /// The segments passed that have layers, and those of them that were thinned.
    pub layered: (u64, u64),
    /// When a packet that the sink has refused was first due.
    refused_since: Option<Instant>,
    pub lateness: Option<Micros>,
}

#[derive(Clone, Copy, Debug)]
enum State {
    Paused,
    Sending { pace: Pace, wake: Instant, stalled: bool },
    Finished,
}

enum Stop {
    Until(Micros),
    /// The burst is used up.
    Rest,
    Stalled,
    Bound,
    Finished,
}

impl Cursor {
    /// A paused cursor at `splice_point`, where the viewer's clock reads zero.
    pub fn new(clock: ClockRate, splice_point: SplicePoint) -> Self {
        Self {
            clock,
            splice_point,
            base: Moment { position: splice_point.position, ..Moment::default() },
            offset: 0,
            skip: 0,
            progress: Moment::default(),
            begin: None,
            skips: false,
            until: None,
            pins: Vec::new(),
            prefetch_due: None,
            state: State::Paused,
            burst: Burst::default(),
            bytes_sent: 0,
            layered: (0, 0),
            refused_since: None,
            lateness: None,
        }
    }

    /// A paused cursor at `position`, which lies in the segment after `splice_point`. With `whole`, that
    /// is sent from its start all the same, as a key frame must be.
    pub fn within(
        clock: ClockRate,
        splice_point: SplicePoint,
        position: Micros,
        whole: bool,
    ) -> Self {
        Self { begin: Some(position), skips: !whole, ..Self::new(clock, splice_point) }
    }

    /// A cursor that carries on from the origin's last packet, on the origin's clock.
    pub fn after(cache: &Cache, spec: TrackSpec, spot: FillPosition) -> Option<Self> {
        let segment = cache.segment(spot.segment.id())?;
        let entry::Entry { offset, skip, last } = entry::find(spec, segment, &spot)?;
        let mut cursor = Self {
            offset,
            skip,
            progress: last,
            pins: vec![spot.segment],
            ..Self::new(spec.clock, segment.meta.from)
        };
        cursor.base.ticks = spot.ticks.wrapping_sub(last.ticks);
        cursor.start(spot.arrival, Boost::NONE);
        Some(cursor)
    }

    /// Where the last packet sent lies on the viewer's timeline.
    pub fn position(&self) -> Micros {
        self.begin.unwrap_or(self.base.position + self.progress.position)
    }

    /// The viewer's clock at `position`.
    pub fn ticks_at(&self, position: Micros) -> u32 {
        self.base.ticks.wrapping_add(self.clock.ticks(position - self.base.position))
    }

    /// How far past its splice point the cursor is on the schedule.
    pub fn progress(&self) -> Micros {
        self.progress.sent
    }

    pub fn is_finished(&self) -> bool {
        matches!(self.state, State::Finished)
    }

    /// Starts sending, as if the last packet had gone at `now`.
    pub fn start(&mut self, now: Instant, boost: Boost) {
        if let State::Paused = self.state {
            let pace = Pace::starting(now, self.base.sent + self.progress.sent, boost);
            self.state = State::Sending { pace, wake: now, stalled: false };
        }
    }

    pub fn pause(&mut self) {
        (self.refused_since, self.lateness) = (None, None);
        if let State::Sending { .. } = self.state {
            self.state = State::Paused;
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        match self.state {
            State::Sending { wake, .. } => Some(wake),
            State::Paused | State::Finished => None,
        }
    }

    pub fn prefetch(&mut self, cache: &mut Cache, route: Route<'_>, now: Instant) {
        self.pins = prefetch::hold(
            cache,
            route,
            self.splice_point.id,
            self.progress.sent.max(Micros::ZERO),
        );
        self.prefetch_due = Some(now + PREFETCH_EVERY);
    }

    /// Sends all that is due.
    pub fn poll(
        &mut self,
        cache: &mut Cache,
        route: Route<'_>,
        beat @ Beat { now, burst, .. }: Beat,
        track: usize,
        sink: &mut impl Sink,
    ) {
        let State::Sending { mut pace, stalled, .. } = self.state else {
            return;
        };
        self.burst.renew(now, burst);
        let mut out = Output { now, pace: &mut pace, stalled, track, sink };
        let step = |_| {
            let stop = self.step(cache, route, &mut out);
            self.prefetch_due = self.prefetch_due.filter(|_| stop.is_some());
            stop
        };
        let stop = (0..MAX_STEPS).find_map(step).unwrap_or(Stop::Stalled);
        self.state = match stop {
            Stop::Until(sent) => {
                State::Sending { pace, wake: beat.before(pace.due(sent)), stalled: false }
            }
            Stop::Rest => {
                State::Sending { pace, wake: self.burst.end().unwrap_or(now), stalled: false }
            }
            Stop::Stalled => State::Sending { pace, wake: now + RETRY, stalled: true },
            Stop::Bound => State::Paused,
            Stop::Finished => State::Finished,
        };
        match stop {
            Stop::Finished => self.pins.clear(),
            Stop::Until(_) | Stop::Rest if self.prefetch_due.is_some_and(|due| now < due) => {}
            Stop::Until(_) | Stop::Rest | Stop::Stalled | Stop::Bound => {
                self.prefetch(cache, route, now)
            }
        }
    }

    /// Works through what follows the splice point. `None` if that brought it to the next splice point.
    fn step(
        &mut self,
        cache: &Cache,
        route: Route<'_>,
        out: &mut Output<'_, impl Sink>,
    ) -> Option<Stop> {
        let segment = match route.step_after(cache, self.splice_point.id) {
            Step::Segment(id, segment) => {
                // It has come since we last looked, and is to be pinned before this poll is over.
                if self.pins.first().is_none_or(|pin| pin.id() != id) {
                    debug_assert_eq!(self.offset, 0, "a segment was replaced under its viewer");
                    self.prefetch_due = None;
                }
                segment
            }
            Step::GapSkip { to, lost } => return self.gap_skip(to, lost, out),
            Step::End(signals, delay) => {
                return Some(out.end(self.base.sent + delay, Finish::Title(signals)));
            }
            Step::Gap if self.is_past(self.base.position + GAP_AT_BOUND) => {
                return Some(out.end(self.base.sent, Finish::Bound));
            }
            Step::Gap => return Some(Stop::Stalled),
        };
        let meta = &segment.meta;
        let Some(bytes) = segment.bytes() else {
            return Some(Stop::Stalled);
        };

        let mut rest = &bytes[self.offset..];
        if self.begin.is_some() {
            let next = cache.after(route.title, route.track, meta.to.id);
            self.find_beginning(&mut rest, next.map(|(_, next)| next.meta.lead_in));
        }
        let stop = self.send(&mut rest, out);
        self.offset = bytes.len() - rest.len();
        if stop.is_some() || segment.is_open() {
            return stop.or(Some(Stop::Stalled));
        }
        self.layered.0 += u64::from(meta.layers != Layers::One);
        self.layered.1 += u64::from(meta.layers == Layers::Thinned);
        let position = meta.to.position - meta.from.position;
        let sent = if self.begin.is_some() { Micros::ZERO } else { meta.sent };
        self.pass(meta.to, Moment { position, ticks: meta.ticks, sent });
        None
    }

    /// Drops the records before the beginning, and sets the schedule by the first one that is left.
    /// The segment's `last_frame` lasts until the next segment's first.
    fn find_beginning(&mut self, records: &mut &[u8], last_frame: Option<Micros>) {
        while let (Some(begin), Some(record)) = (self.begin, Record::pop(&mut { *records })) {
            let delay = self.position_of(&record) - begin;
            if self.skips && self.is_over_by(records, last_frame, begin) {
                Record::pop(records);
                continue;
            }
            let sent = record.sent - delay.max(Micros::ZERO);
            self.progress = Moment { position: begin - self.base.position, sent, ticks: 0 };
            (self.base.sent, self.begin) = (-sent, None);
        }
    }

    /// Whether the first record's frame has been played out by `position`.
    fn is_over_by(&self, mut records: &[u8], last_frame: Option<Micros>, position: Micros) -> bool {
        let records = std::iter::from_fn(|| Record::pop(&mut records));
        let mut starts = records.map(|record| self.position_of(&record));
        starts.next().is_some_and(|start| {
            let length = starts.find(|&next| next > start).map(|next| next - start).or(last_frame);
            start + length.unwrap_or_default().min(LONGEST_FRAME) <= position + SAME_FRAME
        })
    }

    fn position_of(&self, record: &Record<'_>) -> Micros {
        self.base.position + Moment::of(self.clock, record).position
    }

    fn is_past(&self, position: Micros) -> bool {
        self.until.is_some_and(|until| position >= until)
    }

    /// Whether the range is over. A frame beyond its end still goes if one within it follows.
    fn ends_before(&self, mut records: &[u8]) -> bool {
        let mut records = std::iter::from_fn(|| Record::pop(&mut records));
        let Some(next) = records
            .next()
            .filter(|next| self.until.is_some() && self.is_past(self.position_of(next)))
        else {
            return false;
        };
        records
            .take_while(|later| later.sent <= next.sent + REORDERING)
            .all(|later| self.is_past(self.position_of(&later)))
    }

    /// Sends from the front of `records`. `None` once they are all sent.
    fn send(&mut self, records: &mut &[u8], out: &mut Output<'_, impl Sink>) -> Option<Stop> {
        loop {
            let next = Record::pop(&mut { *records })?;
            let first = self.base.sent + next.sent;
            if self.ends_before(records) {
                return Some(out.end(first, Finish::Bound));
            }
            // Before the pace makes allowance for a stall.
            let due = self.refused_since.unwrap_or(out.pace.due(first));
            let allowed = out.allowed(first) - self.base.sent;
            let mut batch = [Media { flags: Flags::default(), ticks: 0, body: &[] }; MAX_BATCH];
            let (mut ahead, mut count) = (*records, 0);
            while count < MAX_BATCH
                && !self.ends_before(ahead)
                && let Some(Record { media, .. }) =
                    Record::pop(&mut ahead).filter(|record| record.sent <= allowed)
                && self.burst.take(out.now, media.body.len())
            {
                batch[count] = Media { ticks: self.base.ticks.wrapping_add(media.ticks), ..media };
                count += 1;
            }
            if count == 0 {
                return Some(if next.sent <= allowed { Stop::Rest } else { Stop::Until(first) });
            }
            batch[0].body = &batch[0].body[self.skip..];
            let taken = out.sink.send(out.track, &batch[..count]);
            self.refused_since = (taken == 0).then_some(due);
            self.lateness = self.lateness.max((taken > 0).then(|| Micros::between(due, out.now)));
            for record in std::iter::from_fn(|| Record::pop(records)).take(taken) {
                self.progress = Moment::of(self.clock, &record);
                self.bytes_sent +=
                    (record.media.body.len() - std::mem::take(&mut self.skip)) as u64;
            }
            if taken < count {
                return Some(Stop::Stalled);
            }
        }
    }

    fn gap_skip(
        &mut self,
        to: SplicePoint,
        lost: u16,
        out: &mut Output<'_, impl Sink>,
    ) -> Option<Stop> {
        let skipped = (to.position - self.splice_point.position).max(Micros::ZERO);
        out.sink.skip(out.track, lost);
        self.pass(
            to,
            Moment { position: skipped, ticks: self.clock.ticks(skipped), sent: skipped },
        );
        None
    }

    fn pass(&mut self, splice_point: SplicePoint, step: Moment) {
        self.base = Moment {
            position: self.base.position + step.position,
            ticks: self.base.ticks.wrapping_add(step.ticks),
            sent: self.base.sent + step.sent,
        };
        (self.splice_point, self.offset, self.progress) = (splice_point, 0, Moment::default());
    }
}

/// What one poll sends to, and by which clock.
struct Output<'a, S> {
    now: Instant,
    pace: &'a mut Pace,
    stalled: bool,
    track: usize,
    sink: &'a mut S,
}

impl<S: Sink> Output<'_, S> {
    fn allowed(&mut self, next: Micros) -> Micros {
        if std::mem::take(&mut self.stalled) {
            self.pace.recover(self.now, next);
        }
        self.pace.allowed(self.now)
    }

    fn end(&mut self, at: Micros, finish: Finish) -> Stop {
        if self.pace.allowed(self.now) < at {
            return Stop::Until(at);
        }
        self.sink.end(self.track, finish);
        if finish == Finish::Bound { Stop::Bound } else { Stop::Finished }
    }
}
