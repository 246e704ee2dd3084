//! One track as the origin sends it: which packets belong to the present play.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use crate::engine::{Ending, TrackStart};
use crate::wire::rtcp::Notice;
use crate::wire::rtp::{Packet, SeqNo};
use crate::wire::rtsp::Path;
use crate::wire::{ClockRate, Micros};

/// If a packet is further than this from the announced number, the announcement was simply wrong.
const MAX_IN_FLIGHT: i16 = 2_000;
/// How near the announced number a packet from an unexpected address must be to be believed.
const NEAR_ANNOUNCED: i16 = 16;
/// This many packets of another stream in a row say nothing against the present one.
const MAX_STRAYS: u8 = 4;
/// VLC fills in the SSRC of its RTCP when it first reports, five seconds into a play. The BYE of a
/// shorter play has this one.
const UNSTATED_SSRC: u32 = 0;
/// B-frames put two packets that follow each other up to this far apart in time.
const REORDERING: Micros = Micros::millis(300);

/// What a packet is to the present play.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Arrival {
    Current,
    /// It was sent before the last PLAY took effect.
    Stale,
    /// It is from the origin, but has another SSRC than the packets before it.
    Stray,
    /// So many like that have come in a row that the origin may have changed its stream.
    OtherStream,
    /// It has another SSRC too, but it is the first packet that the origin announced. So it is
    /// those before it that were of another stream.
    AnnouncedStream,
}

/// What is known of the present play.
#[derive(Debug, Default, Serialize, Deserialize)]
struct Play {
    start: TrackStart,
    /// An earlier play may still have packets on their way.
    has_stragglers: bool,
    /// The timestamp of the last packet of the earlier play.
    earlier_ticks: Option<u32>,
    /// The SSRC of the earlier play, which most origins keep.
    earlier_ssrc: Option<u32>,
    ticks: Option<u32>,
    ssrc: Option<u32>,
    /// How many packets in a row have had another one.
    strays: u8,
    highest: Option<SeqNo>,
    /// How far the last report counted ahead of the packets.
    last_excess: Option<i32>,
    /// The most that two reports in a row have. GStreamer's are always one ahead, while a packet
    /// that is late or lost puts only one report ahead.
    surplus: Option<i32>,
    goodbye: Option<Goodbye>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct Goodbye {
    /// The count of packets in the report that came with it.
    packets: Option<u32>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct RtpReceiver {
    pub path: Path,
    clock: ClockRate,
    play: Play,
    has_played: bool,
    /// The SSRC in the origin's reports, which with some cameras is not that of the media.
    reporter: Option<u32>,
    /// Where the media has turned out to come from, if that is not where SETUP said.
    other_source: Option<SocketAddr>,
    /// The number after the last that was of use to the viewer.
    pub resumes_at: Option<SeqNo>,
    /// How many packets the origin must have sent in this session, going by their numbers.
    expected: u32,
}

impl RtpReceiver {
    pub fn new(path: Path, clock: ClockRate) -> Self {
        Self {
            path,
            clock,
            play: Play::default(),
            has_played: false,
            reporter: None,
            other_source: None,
            resumes_at: None,
            expected: 0,
        }
    }

    pub fn begin(&mut self, start: TrackStart) {
        let earlier_ticks = self.play.ticks;
        let earlier_ssrc = self.play.ssrc.or(self.play.earlier_ssrc);
        let has_stragglers = self.has_played;
        self.play = Play { start, has_stragglers, earlier_ticks, earlier_ssrc, ..Play::default() };
        self.has_played = true;
    }

    /// Whether what comes from `source` is the origin's. Only the origin knows the number that it
    /// announced, so a first packet that bears it shows where its media comes from.
    pub fn trusts(&mut self, source: Option<SocketAddr>, seq: Option<SeqNo>) -> bool {
        let Some(source) = source else { return true };
        // Another port may be a session that the viewer has left, and that is still sending.
        let port_matters = seq.is_some() && self.play.start.seq.is_some();
        let is_source = |known: SocketAddr| {
            known.ip() == source.ip() && (known.port() == source.port() || !port_matters)
        };
        if self.path.flows().map(|flow| flow.from).chain(self.other_source).any(is_source) {
            return true;
        }
        let is_first = self.play.ssrc.is_none();
        if is_first && seq.is_some_and(|seq| self.since_announced(seq).is_some()) {
            self.other_source = Some(source);
            return true;
        }
        false
    }

    pub fn classify(&mut self, packet: &Packet<'_>) -> Arrival {
        if self.is_stale(packet) {
            self.expected = self.expected.wrapping_add(1);
            self.play.earlier_ticks = Some(packet.media.ticks);
            return Arrival::Stale;
        }
        if self.is_unlikely_start(packet) && self.play.strays < MAX_STRAYS {
            self.play.strays += 1;
            return Arrival::Stray;
        }
        if *self.play.ssrc.get_or_insert(packet.ssrc) != packet.ssrc {
            if self.play.start.seq == Some(packet.seq) {
                self.play.ssrc = Some(packet.ssrc);
                return Arrival::AnnouncedStream;
            }
            self.play.strays = self.play.strays.saturating_add(1);
            return if self.play.strays <= MAX_STRAYS {
                Arrival::Stray
            } else {
                Arrival::OtherStream
            };
        }
        self.play.strays = 0;
        self.play.ticks = Some(packet.media.ticks);
        let step = match self.play.highest {
            Some(highest) => packet.seq.ahead_of(highest),
            None => 1 + self.since_announced(packet.seq).unwrap_or(0),
        };
        if step > 0 {
            self.play.highest = Some(packet.seq);
            self.expected = self.expected.wrapping_add(step as u32);
            // We stop looking for stragglers before the numbers come round again.
            let is_near = |first| packet.seq.ahead_of(first).unsigned_abs() < MAX_IN_FLIGHT as u16;
            self.play.has_stragglers &= self.play.start.seq.is_some_and(is_near);
        }
        Arrival::Current
    }

    /// The viewer has had, or will have, all that has come so far.
    pub fn mark_used(&mut self) {
        self.resumes_at = self.play.highest.map(|highest| highest.plus(1));
    }

    /// Whether an RTCP packet is about another stream, such as one that had these ports before.
    pub fn is_about_other_stream(&self, notice: &Notice) -> bool {
        let (Some(report), Some(media)) = (notice.report, self.play.ssrc) else { return false };
        let is_known =
            [media, UNSTATED_SSRC].contains(&report.ssrc) || Some(report.ssrc) == self.reporter;
        !is_known && (notice.bye || self.reporter == Some(media))
    }

    pub fn handle_rtcp(&mut self, notice: &Notice) {
        if let (Some(report), false) = (notice.report, notice.bye) {
            self.reporter = Some(report.ssrc);
        }
        let packets = notice.report.map(|report| report.packets);
        if notice.bye {
            self.play.goodbye = Some(Goodbye { packets });
        } else if let Some(count) = packets {
            let excess = Some(self.excess(count));
            self.play.surplus = self.play.surplus.max(self.play.last_excess.min(excess));
            self.play.last_excess = excess;
        }
    }

    /// Returns `None` until the origin says goodbye. The count that comes with that shows whether
    /// the last few packets were lost, which no sequence number can.
    pub fn ending(&self) -> Option<Ending> {
        let surplus = self.play.surplus.or(self.play.last_excess).unwrap_or(1).max(0);
        let lost = match self.play.goodbye?.packets {
            Some(count) => self.excess(count).saturating_sub(surplus),
            None => 0,
        };
        let can_lose = matches!(self.path, Path::Udp(_));
        let is_truncated = can_lose && (1..MAX_IN_FLIGHT.into()).contains(&lost);
        Some(if is_truncated { Ending::Truncated } else { Ending::Clean })
    }

    /// How far a report's count of packets is ahead of ours.
    fn excess(&self, count: u32) -> i32 {
        count.wrapping_sub(self.expected) as i32
    }

    /// How far `seq` is past the number that the origin announced, if it is only just past it.
    fn since_announced(&self, seq: SeqNo) -> Option<i16> {
        let distance = seq.ahead_of(self.play.start.seq?);
        (0..NEAR_ANNOUNCED).contains(&distance).then_some(distance)
    }

    /// Whether a packet would be the play's first, but has neither the number that the origin has
    /// announced nor the SSRC that it has used so far.
    fn is_unlikely_start(&self, packet: &Packet<'_>) -> bool {
        let Play { start, ssrc, earlier_ssrc, .. } = self.play;
        let is_announced =
            |first| packet.seq.ahead_of(first).unsigned_abs() < NEAR_ANNOUNCED as u16;
        ssrc.is_none()
            && earlier_ssrc.is_some_and(|earlier| earlier != packet.ssrc)
            && start.seq.is_some_and(|first| !is_announced(first))
    }

    fn is_stale(&self, packet: &Packet<'_>) -> bool {
        self.play.has_stragglers && self.precedes(self.play.start, self.play.earlier_ticks, packet)
    }

    /// Whether a packet was sent before a play that is about to [begin](Self::begin) at `next`.
    pub fn is_before_next_play(&self, mut next: TrackStart, packet: &Packet<'_>) -> bool {
        // Two plays from one place can have the same timestamps, so only the numbers tell them apart.
        if next.ticks == self.play.start.ticks {
            next.ticks = None;
        }
        self.precedes(next, self.play.ticks, packet)
    }

    fn precedes(&self, start: TrackStart, earlier_ticks: Option<u32>, packet: &Packet<'_>) -> bool {
        let is_before = |first| (-MAX_IN_FLIGHT..0).contains(&packet.seq.ahead_of(first));
        // GStreamer can announce too high a number. The timestamp then shows the packet to be new,
        // unless it lies nearer to the earlier play's, as after a short seek back.
        let since = |ticks| self.clock.between(ticks, packet.media.ticks);
        let is_on_time = |announced| {
            (Micros::ZERO..Micros::secs(1)).contains(&since(announced))
                && earlier_ticks.is_none_or(|old| since(announced) + REORDERING <= since(old).abs())
        };
        start.seq.is_some_and(is_before) && !start.ticks.is_some_and(is_on_time)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::ip::Flow;
    use crate::wire::rtcp::{Ntp, SenderReport};
    use crate::wire::rtp::{Flags, Media};
    use crate::wire::rtsp::Pair;

    fn receiver() -> RtpReceiver {
        let flow = Flow { from: ([192, 0, 2, 1], 1).into(), to: ([192, 0, 2, 2], 1).into() };
        RtpReceiver::new(Path::Udp(Pair { rtp: flow, rtcp: flow }), ClockRate::MPEG)
    }

    /// How a play ends in which, at each step, a packet arrives and then a report with this count.
    /// The last report is the goodbye.
    fn ending(steps: &[(u16, u32)]) -> Option<Ending> {
        let mut receiver = receiver();
        for (index, &(seq, packets)) in steps.iter().enumerate() {
            let media = Media { flags: Flags::default(), ticks: 0, body: b"x" };
            receiver.classify(&Packet { ssrc: 1, seq: SeqNo(seq), media });
            let report = SenderReport { ssrc: 1, ntp: Ntp(0), ticks: 0, packets, octets: 0 };
            receiver.handle_rtcp(&Notice::parse(&report.encode("", index + 1 == steps.len())));
        }
        receiver.ending()
    }

    #[test]
    fn two_plays_from_one_key_frame_are_told_apart_by_their_numbers() {
        let start =
            |seq| TrackStart { seq: Some(SeqNo(seq)), ticks: Some(900), ..TrackStart::default() };
        let mut receiver = receiver();
        receiver.begin(start(10));
        let media = Media { flags: Flags::default(), ticks: 900, body: b"x" };
        let packet = |seq| Packet { ssrc: 1, seq: SeqNo(seq), media };
        assert!(receiver.is_before_next_play(start(16), &packet(10)));
        assert!(!receiver.is_before_next_play(start(16), &packet(16)));
    }

    #[test]
    fn a_goodbye_is_another_streams_only_if_it_names_one() {
        let mut receiver = receiver();
        let media = Media { flags: Flags::default(), ticks: 0, body: b"x" };
        receiver.classify(&Packet { ssrc: 7, seq: SeqNo(1), media });
        let is_foreign = |ssrc| {
            let report = SenderReport { ssrc, ntp: Ntp(0), ticks: 0, packets: 0, octets: 0 };
            receiver.is_about_other_stream(&Notice::parse(&report.encode("", true)))
        };
        assert_eq!([7, 0, 8].map(is_foreign), [false, false, true]);
    }

    #[test]
    fn a_report_that_overtakes_a_packet_does_not_hide_the_loss_of_the_last() {
        assert_eq!(ending(&[(1, 1), (2, 3), (3, 3), (4, 5)]), Some(Ending::Truncated));
        assert_eq!(ending(&[(1, 2), (2, 3), (3, 4), (4, 5)]), Some(Ending::Clean));
    }
}
