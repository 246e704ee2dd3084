//! Receives MPEG streams that travel with no RTP around them, for DSM-CC and for IPTV's RTSP.
//!
//! To the engine they are a track like any other. This module supplies what RTP would have:
//! sequence numbers that show loss, timestamps, and a mark on key frames.
//!
//! A loss shows only some way further on, where a length, a row or a counter does not fit. So the
//! newest datagrams are held back from the cache, though never from a viewer whom the origin is
//! feeding. When a flaw shows, they go in as a piece that joins nothing.

use std::collections::VecDeque;
use std::time::Instant;

use crate::engine::upstream::Event;
use crate::engine::{Engine, InboundPacket, UpstreamHandle};
use crate::wire::mpeg::Walker;
use crate::wire::rtp::{Flags, Media, SeqNo};
use crate::wire::{ClockRate, Micros};

/// More than a slice of video.
const HOLD_BYTES: u64 = 16 << 10;
const HOLD_TIME: Micros = Micros::millis(400);
const MAX_HELD: usize = 256;
/// ISO/IEC 13818-1 §2.7.1 allows 0.7 s between clock references.
const MAX_CLOCK_STEP: Micros = Micros::millis(750);
const JITTER: Micros = Micros::millis(100);

#[derive(Debug)]
struct Held {
    arrival: Instant,
    offset: u64,
    bytes: Vec<u8>,
    ticks: u32,
    key_frame: bool,
}

/// One run of one track.
#[derive(Debug)]
pub(crate) struct Intake {
    track: usize,
    walker: Walker,
    held: VecDeque<Held>,
    /// The last clock reference, and when it came.
    clock: Option<(u32, Instant)>,
    /// Follows that clock, but not its jumps.
    ticks: u32,
    /// What has been left out of that, and not yet asked for.
    jumped: Option<Micros>,
    seq: SeqNo,
}

impl Intake {
    /// What to tell the engine of the first sequence number.
    pub const FIRST: SeqNo = SeqNo(0);

    pub fn new(track: usize, from_start: bool) -> Self {
        Self {
            track,
            walker: Walker::new(from_start),
            held: VecDeque::new(),
            clock: None,
            ticks: 0,
            jumped: None,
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
        // ffmpeg's MPEG-1 packs last up to 2 s. The stream's word for that is checked by the clock.
        let waited = self.clock.map_or(Micros::ZERO, |(_, then)| Micros::between(then, now));
        let mut into_pack = self.walker.time_into_pack().min(waited + JITTER);
        let (offset, findings) = (self.walker.offset(), self.walker.walk(bytes));
        let repeated = self.held.back().is_some_and(|last| last.bytes == bytes);
        let (mut flaw, mut first_ticks) = (findings.flaw, None);
        for &clock in &findings.clocks {
            if let Some((previous, then)) = self.clock.replace((clock, now)) {
                let step = ClockRate::MPEG.between(previous, clock);
                // A clock that jumps does so at once. One that is missing took its time.
                let (longest, took) = (into_pack + MAX_CLOCK_STEP, Micros::between(then, now));
                let outage = step > longest && took > longest;
                let disorder = repeated || (-MAX_CLOCK_STEP..Micros::ZERO).contains(&step);
                flaw = flaw
                    .or((outage || disorder)
                        .then_some(u64::from(previous) << 32 | u64::from(clock)));
                let steady = outage || (Micros::ZERO..=longest).contains(&step);
                let taken = if steady { step } else { took.min(longest) };
                if !steady {
                    *self.jumped.get_or_insert_default() += step - taken;
                }
                self.ticks = self.ticks.wrapping_add(ClockRate::MPEG.ticks(taken));
            }
            into_pack = Micros::ZERO;
            first_ticks.get_or_insert(self.ticks);
        }
        let ticks =
            first_ticks.unwrap_or(self.ticks.wrapping_add(ClockRate::MPEG.ticks(into_pack)));
        self.held.push_back(Held {
            arrival: now,
            offset,
            bytes: bytes.into(),
            ticks,
            key_frame: false,
        });
        if let Some(start) =
            findings.key_frame.and_then(|at| self.held.iter_mut().rfind(|held| held.offset <= at))
        {
            start.key_frame = true;
        }

        // A break that has been met before is in the recording, and nothing was lost.
        if flaw.is_some_and(|flaw| !engine.cache.note_break(upstream.title_id(engine), flaw)) {
            self.seq = self.seq.plus(1);
            self.release(engine, upstream, true, |_, _| true);
            self.seq = self.seq.plus(1);
        }
        self.poll(engine, upstream, now);
    }

    pub fn poll(&mut self, engine: &mut Engine, upstream: UpstreamHandle, now: Instant) {
        let safe = self.walker.checked_to().min(self.walker.offset().saturating_sub(HOLD_BYTES));
        let due = |held: &Held, count| {
            held.offset + held.bytes.len() as u64 <= safe
                || now >= held.arrival + HOLD_TIME
                || count > MAX_HELD
        };
        self.release(engine, upstream, false, due);
    }

    /// The origin has stopped.
    pub fn flush(&mut self, engine: &mut Engine, upstream: UpstreamHandle) {
        self.release(engine, upstream, false, |_, _| true);
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.held.front().map(|held| held.arrival + HOLD_TIME)
    }

    /// Bytes that the engine has yet to hear of.
    pub fn held_len(&self) -> usize {
        self.held.iter().map(|held| held.bytes.len()).sum()
    }

    /// By the stream's clock.
    pub fn elapsed(&self) -> Micros {
        ClockRate::MPEG.span(self.ticks.into())
    }

    /// How far the stream's clock has jumped since this was last asked.
    pub fn take_clock_jump(&mut self) -> Option<Micros> {
        self.jumped.take()
    }

    pub fn walker(&self) -> &Walker {
        &self.walker
    }

    fn release(
        &mut self,
        engine: &mut Engine,
        upstream: UpstreamHandle,
        doubtful: bool,
        due: impl Fn(&Held, usize) -> bool,
    ) {
        while self.held.front().is_some_and(|held| due(held, self.held.len()))
            && let Some(held) = self.held.pop_front()
        {
            let media = Media {
                flags: Flags::marked(held.key_frame),
                ticks: held.ticks,
                body: &held.bytes,
            };
            let packet = &InboundPacket { seq: self.seq, media, doubtful };
            upstream.report(engine, held.arrival, Event::Packet { track: self.track, packet });
            self.seq = self.seq.plus(1);
        }
    }
}
