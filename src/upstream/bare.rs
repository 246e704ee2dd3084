//! Receives MPEG streams that travel with no RTP around them, for DSM-CC and for IPTV's RTSP.
//!
//! To the engine they are a track like any other. This module supplies what RTP would have:
//! sequence numbers that show loss, timestamps, and a mark on key frames.
//!
//! A loss shows only some way further on, where a length, a row or a counter does not fit. So the
//! newest datagrams are held back from the cache, though never from a viewer whom the origin is
//! feeding. When a flaw shows, they go in as a piece that joins nothing.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use crate::clock::Instant;
use crate::engine::upstream::Event;
use crate::engine::{Engine, InboundPacket, UpstreamHandle};
use crate::wire::mpeg::Walker;
use crate::wire::rtp::{Flags, Media, SeqNo};
use crate::wire::{ClockRate, Micros};

/// How much is held back, which is more than a slice of video.
const HOLD_BYTES: u64 = 16 << 10;
const HOLD_TIME: Micros = Micros::millis(400);
const MAX_HELD: usize = 256;
/// ISO/IEC 13818-1 §2.7.1 allows 0.7 s between clock references.
const MAX_CLOCK_STEP: Micros = Micros::millis(750);
/// How much later than its clock says a datagram may come.
const JITTER: Micros = Micros::millis(100);

/// Follows the clock references in a stream, but not their jumps.
#[derive(Debug, Default, Serialize, Deserialize)]
struct StreamClock {
    /// The last clock reference, and when it came.
    last: Option<(u32, Instant)>,
    /// How long the stream has played, up to that reference.
    ticks: u32,
    /// The jumps that have been left out of the ticks, and not yet asked for.
    jumped: Option<Micros>,
}

impl StreamClock {
    /// Takes a clock reference that comes `into_pack` after the last one, going by the stream's own
    /// rate. Returns a number that stands for the flaw, if the step shows a loss or a disorder.
    fn advance(
        &mut self,
        now: Instant,
        reference: u32,
        into_pack: Micros,
        is_repeat: bool,
    ) -> Option<u64> {
        let (previous, then) = self.last.replace((reference, now))?;
        let step = ClockRate::MPEG.between(previous, reference);
        let longest = into_pack + MAX_CLOCK_STEP;
        let took = Micros::between(then, now);
        // A clock that jumps does so at once, whereas a stretch that is missing took its time.
        let is_outage = step > longest && took > longest;
        let is_disorder = is_repeat || (-MAX_CLOCK_STEP..Micros::ZERO).contains(&step);

        let mut played = step;
        if !is_outage && !(Micros::ZERO..=longest).contains(&step) {
            played = took.min(longest);
            *self.jumped.get_or_insert_default() += step - played;
        }
        self.ticks = self.ticks.wrapping_add(ClockRate::MPEG.ticks(played));
        (is_outage || is_disorder).then_some(u64::from(previous) << 32 | u64::from(reference))
    }

    fn since_last(&self, now: Instant) -> Micros {
        self.last.map_or(Micros::ZERO, |(_, then)| Micros::between(then, now))
    }
}

/// A datagram that the engine has yet to hear of.
#[derive(Debug, Serialize, Deserialize)]
struct Held {
    arrival: Instant,
    offset: u64,
    #[serde(with = "serde_bytes")]
    bytes: Vec<u8>,
    ticks: u32,
    key_frame: bool,
}

/// Numbers and stamps the datagrams of one play of one track.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Intake {
    track: usize,
    walker: Walker,
    held: VecDeque<Held>,
    clock: StreamClock,
    seq: SeqNo,
}

impl Intake {
    /// The sequence number of the first datagram, which the engine is to be told of.
    pub const FIRST: SeqNo = SeqNo(0);

    pub fn new(track: usize, from_start: bool) -> Self {
        Self {
            track,
            walker: Walker::new(from_start),
            held: VecDeque::new(),
            clock: StreamClock::default(),
            seq: Self::FIRST,
        }
    }

    pub fn push(
        &mut self,
        engine: &mut Engine,
        upstream: UpstreamHandle,
        now: Instant,
        bytes: &[u8],
    ) {
        // ffmpeg's MPEG-1 packs last up to 2 s. The stream's word for that is checked against the
        // time that has really passed.
        let mut into_pack = self.walker.time_into_pack().min(self.clock.since_last(now) + JITTER);
        let offset = self.walker.offset();
        let findings = self.walker.walk(bytes);
        let is_repeat = self.held.back().is_some_and(|last| last.bytes == bytes);

        // A datagram has the time of its first clock reference, if it has one.
        let mut ticks = self.clock.ticks.wrapping_add(ClockRate::MPEG.ticks(into_pack));
        let mut flaw = findings.flaw;
        for (index, &reference) in findings.clocks.iter().enumerate() {
            let clock_flaw = self.clock.advance(now, reference, into_pack, is_repeat);
            flaw = flaw.or(clock_flaw);
            into_pack = Micros::ZERO;
            if index == 0 {
                ticks = self.clock.ticks;
            }
        }
        let held = Held { arrival: now, offset, bytes: bytes.into(), ticks, key_frame: false };
        self.held.push_back(held);
        if let Some(key_frame) = findings.key_frame
            && let Some(start) = self.held.iter_mut().rfind(|held| held.offset <= key_frame)
        {
            start.key_frame = true;
        }

        // A break that has been met before is in the recording, and nothing was lost.
        if let Some(flaw) = flaw
            && !engine.cache.note_break(upstream.title_id(engine), flaw)
        {
            // A sequence number is skipped on each side, so that the doubtful piece joins nothing.
            self.seq = self.seq.plus(1);
            while !self.held.is_empty() {
                self.release_oldest(engine, upstream, true);
            }
            self.seq = self.seq.plus(1);
        }
        self.poll(engine, upstream, now);
    }

    /// Releases the datagrams that are known to be sound, or have been held for long enough.
    pub fn poll(&mut self, engine: &mut Engine, upstream: UpstreamHandle, now: Instant) {
        let safe = self.walker.checked_to().min(self.walker.offset().saturating_sub(HOLD_BYTES));
        while let Some(oldest) = self.held.front() {
            let is_safe = oldest.offset + oldest.bytes.len() as u64 <= safe;
            if !is_safe && now < oldest.arrival + HOLD_TIME && self.held.len() <= MAX_HELD {
                break;
            }
            self.release_oldest(engine, upstream, false);
        }
    }

    /// Releases all that is held, because the origin has stopped.
    pub fn flush(&mut self, engine: &mut Engine, upstream: UpstreamHandle) {
        while !self.held.is_empty() {
            self.release_oldest(engine, upstream, false);
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.held.front().map(|held| held.arrival + HOLD_TIME)
    }

    /// How many bytes have come that the engine has yet to hear of.
    pub fn held_len(&self) -> usize {
        self.held.iter().map(|held| held.bytes.len()).sum()
    }

    /// How long the play has lasted, by the stream's clock.
    pub fn elapsed(&self) -> Micros {
        ClockRate::MPEG.span(self.clock.ticks.into())
    }

    /// How far the stream's clock has jumped since this was last asked.
    pub fn take_clock_jump(&mut self) -> Option<Micros> {
        self.clock.jumped.take()
    }

    pub fn walker(&self) -> &Walker {
        &self.walker
    }

    fn release_oldest(&mut self, engine: &mut Engine, upstream: UpstreamHandle, doubtful: bool) {
        let Some(held) = self.held.pop_front() else { return };
        let media =
            Media { flags: Flags::marked(held.key_frame), ticks: held.ticks, body: &held.bytes };
        let packet = &InboundPacket { seq: self.seq, media, doubtful, date: None, due: None };
        upstream.report(engine, held.arrival, Event::Packet { track: self.track, packet });
        self.seq = self.seq.plus(1);
    }
}
