//! One track as the origin sends it: which packets belong to the present play.

use std::net::SocketAddr;

use super::path::Path;
use crate::engine::{Ending, TrackStart};
use crate::wire::rtcp::Notice;
use crate::wire::rtp::{Packet, SeqNo};
use crate::wire::{ClockRate, Micros};

/// Further than this from the announced number, the announcement was simply wrong.
const MAX_IN_FLIGHT: i16 = 2_000;
/// How near the announced number a packet from an unexpected address must be to be believed.
const LATCH_WINDOW: i16 = 16;

/// What a packet is to the present play.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Arrival {
    Current,
    /// Sent before the last PLAY took effect.
    Stale,
    /// From the origin, but of another stream than the rest.
    Odd,
    /// It is the first that the origin announced, so it is those before it that were odd.
    Rightful,
}

#[derive(Debug)]
pub(super) struct Inlet {
    pub path: Path,
    clock: ClockRate,
    start: TrackStart,
    begun: bool,
    /// An earlier play may still have packets on their way.
    stragglers: bool,
    ssrc: Option<u32>,
    /// Another address or port than SETUP named that the media has turned out to come from.
    latched: Option<SocketAddr>,
    highest: Option<SeqNo>,
    /// The number after the last that was of use to the viewer.
    pub resumes_at: Option<SeqNo>,
    /// Packets that the origin must have sent in this session, going by their numbers.
    expected: u32,
    /// How far this play's reports have counted ahead of that. GStreamer's are always one ahead.
    surplus: Option<i32>,
    /// The count in the report that came with the goodbye.
    goodbye: Option<Option<u32>>,
}

impl Inlet {
    pub fn new(path: Path, clock: ClockRate) -> Self {
        Self {
            path,
            clock,
            start: TrackStart::default(),
            begun: false,
            stragglers: false,
            ssrc: None,
            latched: None,
            highest: None,
            resumes_at: None,
            expected: 0,
            surplus: None,
            goodbye: None,
        }
    }

    pub fn begin(&mut self, start: TrackStart) {
        self.stragglers = std::mem::replace(&mut self.begun, true);
        (self.start, self.ssrc, self.highest) = (start, None, None);
        (self.surplus, self.goodbye) = (None, None);
    }

    /// Whether what comes from `source` is the origin's. Only the origin knows the number that it
    /// announced, so a first packet that bears it shows where its media comes from.
    pub fn trusts(&mut self, source: Option<SocketAddr>, seq: Option<SeqNo>) -> bool {
        let Some(source) = source else { return true };
        // Another port may be a session that the viewer has left, and that is still sending.
        let by_port = seq.is_some() && self.start.seq.is_some();
        let is_same = |named: SocketAddr| {
            named.ip() == source.ip() && (named.port() == source.port() || !by_port)
        };
        let known = self.path.flows().map(|flow| flow.from).chain(self.latched).any(is_same);
        let announced = seq
            .zip(self.start.seq)
            .is_some_and(|(seq, first)| (0..LATCH_WINDOW).contains(&seq.ahead_of(first)));
        if !known && announced && self.ssrc.is_none() {
            self.latched = Some(source);
        }
        known || Some(source) == self.latched
    }

    pub fn classify(&mut self, packet: &Packet<'_>) -> Arrival {
        if self.is_stale(packet) {
            self.expected = self.expected.wrapping_add(1);
            return Arrival::Stale;
        }
        if *self.ssrc.get_or_insert(packet.ssrc) != packet.ssrc {
            return if self.start.seq == Some(packet.seq) {
                Arrival::Rightful
            } else {
                Arrival::Odd
            };
        }
        let announced =
            self.start.seq.filter(|&first| (0..LATCH_WINDOW).contains(&packet.seq.ahead_of(first)));
        let step = self
            .highest
            .map_or(1 + packet.seq.ahead_of(announced.unwrap_or(packet.seq)), |highest| {
                packet.seq.ahead_of(highest)
            });
        if step > 0 {
            (self.highest, self.expected) =
                (Some(packet.seq), self.expected.wrapping_add(step as u32));
            // Before the numbers come round again.
            self.stragglers &= self.start.seq.is_some_and(|first| {
                packet.seq.ahead_of(first).unsigned_abs() < MAX_IN_FLIGHT as u16
            });
        }
        Arrival::Current
    }

    /// The viewer has had, or will have, all that has come so far.
    pub fn use_up(&mut self) {
        self.resumes_at = self.highest.map(|highest| highest.plus(1));
    }

    pub fn note(&mut self, notice: &Notice) {
        let counted = notice.report.map(|report| report.packets);
        if notice.bye {
            self.goodbye = Some(counted);
        } else {
            self.surplus =
                self.surplus.max(counted.map(|counted| counted.wrapping_sub(self.expected) as i32));
        }
    }

    /// `None` until the origin says goodbye. The count that comes with that shows whether the last
    /// few packets were lost, which no sequence number can.
    pub fn ending(&self) -> Option<Ending> {
        let ahead = self.goodbye?.map(|counted| counted.wrapping_sub(self.expected) as i32);
        let lost = ahead.map_or(0, |ahead| ahead.saturating_sub(self.surplus.unwrap_or(1).max(0)));
        let truncated =
            matches!(self.path, Path::Udp(_)) && (1..MAX_IN_FLIGHT.into()).contains(&lost);
        Some(if truncated { Ending::Truncated } else { Ending::Clean })
    }

    fn is_stale(&self, packet: &Packet<'_>) -> bool {
        let early = |first| (-MAX_IN_FLIGHT..0).contains(&packet.seq.ahead_of(first));
        // GStreamer can announce too high a number. The timestamp then shows the packet to be new.
        let on_cue = |ticks| {
            (Micros::ZERO..Micros::secs(1)).contains(&self.clock.between(ticks, packet.media.ticks))
        };
        self.stragglers
            && self.start.seq.is_some_and(early)
            && !self.start.ticks.is_some_and(on_cue)
    }
}
