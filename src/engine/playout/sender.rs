//! Sends one track's cached packets when they are due.

use serde::{Deserialize, Serialize};

use super::cursor::Cursor;
use super::pace::{Beat, Boost, Burst, Pace, SendInterval};
use super::prefetch::Prefetcher;
use super::{Finish, Sink};
use crate::cache::{Cache, Layers, Record, Segment, SegmentId};
use crate::clock::Instant;
use crate::engine::look_ahead::{SegmentChain, Step};
use crate::wire::Micros;
use crate::wire::rtp::{Flags, Media};

/// One `UDP_SEGMENT` call takes this many packets.
const MAX_BATCH: usize = 64;
/// How soon to look again for packets that a fill or the disk has yet to deliver.
const RETRY: Micros = Micros::millis(5);
/// How many splice points one poll passes before other viewers get their turn.
const MAX_STEPS: usize = 16;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
enum State {
    /// The schedule had come as far as this, if it was running on time.
    Paused(Option<Micros>),
    Sending {
        pace: Pace,
        wake: Instant,
        is_stalled: bool,
    },
    Finished,
}

/// Why a poll sends no more.
#[derive(Clone, Copy)]
enum Stop {
    /// The next packet is due at this time on the schedule.
    Until(Micros),
    BurstUsedUp,
    /// The next packet is not in RAM, or the sink has refused it.
    Stalled,
    /// The viewer's range is over.
    Bound,
    Finished,
}

/// What a sender has done so far.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(super) struct Totals {
    pub bytes: u64,
    /// The segments passed that have layers, and those of them that were thinned.
    pub layered: u64,
    pub thinned: u64,
}

/// Sends one track to one viewer.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Sender {
    pub cursor: Cursor,
    prefetcher: Prefetcher,
    state: State,
    burst: Burst,
    pub totals: Totals,
    /// When a packet that the sink has refused was first due.
    refused_since: Option<Instant>,
    /// How late the latest packet has been since this was last taken.
    pub lateness: Option<Micros>,
    /// The track's last packet may come long before the title's end, so the sink is not told of it.
    pub ends_with_others: bool,
    /// The track's packets can be cut anywhere between two of its units.
    pub is_byte_stream: bool,
}

impl Sender {
    /// A paused sender, which has held what it will send first.
    pub fn new(cache: &mut Cache, chain: SegmentChain<'_>, now: Instant, cursor: Cursor) -> Self {
        let mut prefetcher = Prefetcher::default();
        prefetcher.refresh(cache, chain, &cursor, now);
        Self {
            cursor,
            prefetcher,
            state: State::Paused(None),
            burst: Burst::default(),
            totals: Totals::default(),
            refused_since: None,
            lateness: None,
            ends_with_others: false,
            is_byte_stream: false,
        }
    }

    pub fn is_finished(&self) -> bool {
        matches!(self.state, State::Finished)
    }

    pub fn is_stalled(&self) -> bool {
        matches!(self.state, State::Sending { is_stalled: true, .. })
    }

    pub fn is_reading_blocks(&self) -> bool {
        self.prefetcher.is_reading_blocks()
    }

    /// Starts sending from where the schedule was paused, or else as if the last packet had gone at `now`.
    pub fn start(&mut self, now: Instant, boost: Boost) {
        if let State::Paused(paused_at) = self.state {
            let last_sent = self.cursor.base.sent + self.cursor.progress.sent;
            let at = paused_at.map_or(last_sent, |at| at.max(last_sent));
            self.state = State::Sending {
                pace: Pace::starting(now, at, boost),
                wake: now,
                is_stalled: false,
            };
        }
    }

    pub fn pause(&mut self, now: Instant) {
        self.refused_since = None;
        self.lateness = None;
        if let State::Sending { pace, is_stalled, .. } = self.state {
            self.state = State::Paused((!is_stalled).then(|| pace.position(now)));
        }
    }

    pub fn scheduled_position(&self, now: Instant) -> Micros {
        let scheduled = match self.state {
            State::Sending { pace, .. } => pace.position(now),
            State::Paused(Some(at)) => at,
            State::Paused(None) | State::Finished => return self.cursor.position(),
        };
        self.cursor.epoch + scheduled
    }

    /// Sends no more, and lets go of what it has held.
    pub fn finish(&mut self) {
        self.state = State::Finished;
        self.prefetcher = Prefetcher::default();
    }

    pub fn deadline(&self) -> Option<Instant> {
        match self.state {
            State::Sending { wake, .. } => Some(wake),
            State::Paused(_) | State::Finished => None,
        }
    }

    /// Goes on from another place, at once.
    pub fn jump(&mut self, now: Instant, cursor: Cursor) {
        self.cursor = cursor;
        self.prefetcher = Prefetcher::default();
        self.state = State::Paused(None);
        self.start(now, Boost::NONE);
    }

    /// Sends all that is due, as the sink's track number `track`. Returns how the track has ended, if
    /// it has just done so.
    pub fn poll(
        &mut self,
        cache: &mut Cache,
        chain: SegmentChain<'_>,
        beat: Beat,
        track: usize,
        sink: &mut impl Sink,
    ) -> Option<Finish> {
        let State::Sending { pace, is_stalled, .. } = self.state else { return None };
        let now = beat.now;
        self.burst.renew(now, beat.burst);
        let mut output = Output {
            now,
            interval: beat.interval,
            pace,
            was_stalled: is_stalled,
            track,
            sink,
            finish: None,
        };
        let mut stop = Stop::Stalled;
        for _ in 0..MAX_STEPS {
            if let Some(reason) = self.step(cache, chain, &mut output) {
                stop = reason;
                break;
            }
            self.prefetcher.invalidate();
        }

        let sending = |wake, is_stalled| State::Sending { pace: output.pace, wake, is_stalled };
        self.state = match stop {
            Stop::Until(sent) => sending(beat.before(output.pace.due(sent)), false),
            Stop::BurstUsedUp => sending(self.burst.end().unwrap_or(now), false),
            Stop::Stalled => sending(now + RETRY, true),
            Stop::Bound => State::Paused(None),
            Stop::Finished => State::Finished,
        };
        match stop {
            Stop::Finished => self.prefetcher = Prefetcher::default(),
            Stop::Until(_) | Stop::BurstUsedUp if !self.prefetcher.is_due(now) => {}
            _ => self.prefetcher.refresh(cache, chain, &self.cursor, now),
        }
        output.finish
    }

    /// Works through what follows the cursor's splice point. Returns `None` if that has brought it
    /// to the next one, or to the end of a block.
    fn step(
        &mut self,
        cache: &Cache,
        chain: SegmentChain<'_>,
        output: &mut Output<'_, impl Sink>,
    ) -> Option<Stop> {
        let base = self.cursor.base;
        let next = chain.step_after(cache, self.cursor.splice_point.id);
        self.cursor.check_segment(if let Step::Segment(id, _) = next { Some(id) } else { None });
        match next {
            Step::Segment(_, segment) if segment.is_leap() => {
                self.cursor.pass_leap(&segment.meta);
                None
            }
            Step::Segment(id, segment) => {
                // A segment that has come since the last look must be held before this poll is
                // over, or it could be replaced while the viewer is paused within it.
                if !self.prefetcher.starts_with(id) {
                    debug_assert_eq!(
                        self.cursor.offset, 0,
                        "a segment was replaced under its viewer"
                    );
                    self.prefetcher.invalidate();
                }
                self.send_segment(cache, chain, (id, segment), output)
            }
            Step::GapSkip { to, lost } => {
                let title = cache.title(chain.title);
                log::debug!(
                    "{}, track {}: stepping over the gap at {}",
                    title.identity.name,
                    chain.track,
                    self.cursor.splice_point.position
                );
                output.sink.skip(output.track, lost);
                self.cursor.pass_gap(to, lost, title.timelines());
                None
            }
            Step::End(signals, _) if self.ends_with_others => {
                output.finish = Some(Finish::Title(signals));
                Some(Stop::Finished)
            }
            Step::End(signals, delay) => {
                Some(output.end(base.sent + delay, Finish::Title(signals)))
            }
            Step::Gap if self.cursor.stops_before_gap(base.position) => {
                Some(self.stop_at_bound(base.sent, output))
            }
            Step::Gap => Some(Stop::Stalled),
        }
    }

    /// Returns `None` once all of the segment is sent, or all of one of its blocks.
    fn send_segment(
        &mut self,
        cache: &Cache,
        chain: SegmentChain<'_>,
        (id, segment): (SegmentId, &Segment),
        output: &mut Output<'_, impl Sink>,
    ) -> Option<Stop> {
        let meta = &segment.meta;
        let offset = self.cursor.offset;
        let block = self.prefetcher.block_at(id, offset);
        let unsent = if let Some(bytes) = segment.bytes() {
            &bytes[offset..]
        } else if let Some(block) = &block
            && let Some(bytes) = block.records()
        {
            &bytes[offset - block.block().range().start..]
        } else {
            return Some(Stop::Stalled);
        };
        let mut records = unsent;
        self.cursor.drop_refetched(&mut records, self.is_byte_stream);
        self.cursor.drop_repeats(&mut records);
        if self.cursor.is_seeking() {
            let next = cache.after(chain.title, chain.track, meta.to.id);
            self.cursor.finish_seek(&mut records, next.map(|(_, next)| next.meta.lead_in));
        }
        let stop = self.send_records(&mut records, output);
        let passed = &unsent[..unsent.len() - records.len()];
        self.cursor.offset += passed.len();
        if segment.bytes().is_none() {
            self.cursor.note_block_sent(id, passed);
        }
        if stop.is_some() || self.cursor.offset < segment.stored_len() {
            return stop;
        }
        if segment.is_open() {
            return Some(Stop::Stalled);
        }
        self.totals.layered += u64::from(meta.layers != Layers::One);
        self.totals.thinned += u64::from(meta.layers == Layers::Thinned);
        self.cursor.pass_segment(meta);
        None
    }

    /// The cursor has come to its bound, and the next packet would be due `at` this time.
    fn stop_at_bound(&self, at: Micros, output: &mut Output<'_, impl Sink>) -> Stop {
        if self.cursor.hold.is_some() { Stop::Bound } else { output.end(at, Finish::Bound) }
    }

    /// Sends from the front of `records`. Returns `None` once they are all sent.
    fn send_records(
        &mut self,
        records: &mut &[u8],
        output: &mut Output<'_, impl Sink>,
    ) -> Option<Stop> {
        let base = self.cursor.base;
        loop {
            let next = base.sent + Record::pop(&mut { *records })?.sent;
            if self.cursor.range_ends_before(records) {
                return Some(self.stop_at_bound(next, output));
            }
            // Lateness is measured before the pace makes allowance for a stall.
            let pace_before = output.pace;
            let allowed = output.allowed(next);
            if next > allowed {
                return Some(Stop::Until(next));
            }

            let mut batch = [Media { flags: Flags::default(), ticks: 0, body: &[] }; MAX_BATCH];
            let mut count = 0;
            let mut rest = *records;
            while count < MAX_BATCH
                && !self.cursor.range_ends_before(rest)
                && let Some(Record { sent, media }) = Record::pop(&mut rest)
                && base.sent + sent <= allowed
                && self.burst.take(output.now, media.body.len())
            {
                batch[count] = Media { ticks: base.ticks.wrapping_add(media.ticks), ..media };
                count += 1;
            }
            if count == 0 {
                return Some(Stop::BurstUsedUp);
            }
            batch[0].body = &batch[0].body[self.cursor.skip..];
            let taken = output.sink.send(output.track, &batch[..count]);

            let due = self.refused_since.take().unwrap_or_else(|| pace_before.due(next));
            if taken == 0 {
                self.refused_since = Some(due);
            } else {
                self.lateness = self.lateness.max(Some(Micros::between(due, output.now)));
            }
            for record in std::iter::from_fn(|| Record::pop(records)).take(taken) {
                self.totals.bytes += self.cursor.note_sent(&record) as u64;
            }
            if taken < count {
                return Some(Stop::Stalled);
            }
        }
    }
}

/// What one poll sends to, and at which pace.
struct Output<'a, S> {
    now: Instant,
    interval: SendInterval,
    pace: Pace,
    was_stalled: bool,
    track: usize,
    sink: &'a mut S,
    /// The sink has been told that the track has ended.
    finish: Option<Finish>,
}

impl<S: Sink> Output<'_, S> {
    /// How far into the schedule sending may go, given that the next packet is at `next`.
    fn allowed(&mut self, next: Micros) -> Micros {
        if std::mem::take(&mut self.was_stalled) {
            self.pace.recover(self.now, next);
        }
        self.pace.allowed(self.now, self.interval)
    }

    /// Ends the track if the schedule has come as far as `at`.
    fn end(&mut self, at: Micros, finish: Finish) -> Stop {
        if self.pace.allowed(self.now, self.interval) < at {
            return Stop::Until(at);
        }
        self.sink.end(self.track, finish);
        self.finish = Some(finish);
        if finish == Finish::Bound { Stop::Bound } else { Stop::Finished }
    }
}
