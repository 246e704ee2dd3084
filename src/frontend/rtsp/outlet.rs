//! One track as the viewer receives it: one SSRC, one sequence and one clock, whether a packet
//! comes from the cache or from any of the origin's plays.

use super::path::{Lane, Path, Settled};
use crate::engine::TrackStart;
use crate::frontend::bare::Outflow;
use crate::link::{Link, Parts};
use crate::wire::rtcp::{Ntp, SenderReport};
use crate::wire::rtp::{self, Media, Packet, SeqNo};
use crate::wire::rtsp::Profile;
use crate::wire::{ClockRate, Micros, rtsp};

const MAX_BATCH: usize = 64;
/// An origin's first packet further than this from its announcement starts a numbering of its own.
const MAX_FIRST_LOSS: i16 = 64;

/// How an origin's sequence numbers become the viewer's.
#[derive(Clone, Copy, Debug)]
enum Numbering {
    /// Settled by the next packet, with the help of the numbers that it should have, likeliest first.
    Open([Option<SeqNo>; 2]),
    Offset(u16),
}

/// How timestamps, the origin's or the cache's, become the viewer's.
#[derive(Clone, Copy, Debug)]
enum Clocking {
    /// The next packet gets this timestamp.
    Open(u32),
    Offset(u32),
}

#[derive(Debug)]
pub(super) struct Outlet {
    pub path: Path,
    /// Set for a stream without RTP, which has no numbers, no clock and no reports.
    pub bare: Option<Outflow>,
    clock: ClockRate,
    ssrc: u32,
    next_seq: SeqNo,
    last_ticks: u32,
    numbering: Numbering,
    clocking: Clocking,
    /// A wall-clock time and the viewer's timestamp for it.
    pub anchor: Option<(Ntp, u32)>,
    pub cname: String,
    packets: u32,
    octets: u32,
    pub bytes_sent: u64,
    pub sending: bool,
}

impl Outlet {
    pub fn new(Settled { path, profile, ssrc }: Settled, clock: ClockRate, cname: String) -> Self {
        Self {
            path,
            clock,
            bare: (profile == Profile::Bare).then_some(Outflow::Whole),
            ssrc: ssrc.unwrap_or_else(|| fastrand::u32(..)),
            // Well clear of the wrap, which not every player survives straight after RTP-Info.
            next_seq: SeqNo(fastrand::u16(1..0x8000)),
            last_ticks: fastrand::u32(..0x8000_0000),
            numbering: Numbering::Offset(0),
            clocking: Clocking::Offset(0),
            anchor: None,
            cname,
            packets: 0,
            octets: 0,
            bytes_sent: 0,
            sending: false,
        }
    }

    /// Prepares for a play that starts at `start`, and returns that as the viewer will see it.
    /// If it has a clock of its own, that is made to read `step` more than the last packet's.
    pub fn begin(&mut self, start: TrackStart, step: Option<Micros>) -> TrackStart {
        (self.numbering, self.anchor, self.sending) =
            (Numbering::Open([None, start.seq]), None, false);
        if let Some(step) = step {
            let next = self.last_ticks.wrapping_add(self.clock.ticks(step));
            self.clocking = start
                .ticks
                .map_or(Clocking::Open(next), |ticks| Clocking::Offset(next.wrapping_sub(ticks)));
        }
        let ticks = match self.clocking {
            Clocking::Open(ticks) => Some(ticks),
            Clocking::Offset(offset) => start.ticks.map(|ticks| ticks.wrapping_add(offset)),
        };
        TrackStart { seq: Some(self.next_seq), ticks, ..start }
    }

    /// After [`Self::begin`]: the origin carries on from a pause, so if its next packet is not
    /// `next`, the viewer must see that some were lost.
    pub fn carry_on(&mut self, next: Option<SeqNo>) {
        if let Numbering::Open([likeliest, _]) = &mut self.numbering {
            *likeliest = next;
        }
    }

    /// Follows a packet that reaches the viewer untouched.
    pub fn observe(&mut self, packet: &Packet<'_>) {
        if !self.sending || packet.seq.ahead_of(self.next_seq) >= 0 {
            self.next_seq = packet.seq.plus(1);
        }
        self.ssrc = packet.ssrc;
        self.count(&packet.media);
    }

    /// Sends on an origin's packet, keeping any loss and disorder that it shows.
    pub fn forward(&mut self, link: &mut dyn Link, seq: SeqNo, media: Media<'_>) {
        let offset = match self.numbering {
            Numbering::Offset(offset) => offset,
            Numbering::Open(expected) => {
                let is_near = |&first: &SeqNo| (0..MAX_FIRST_LOSS).contains(&seq.ahead_of(first));
                let first = expected.into_iter().flatten().find(is_near);
                self.next_seq.0.wrapping_sub(first.unwrap_or(seq).0)
            }
        };
        self.numbering = Numbering::Offset(offset);
        let (seq, media) =
            (seq.plus(offset), Media { ticks: self.viewer_ticks(media.ticks), ..media });
        if seq.ahead_of(self.next_seq) >= 0 {
            self.next_seq = seq.plus(1);
        }
        self.transmit(link, seq, &[media]);
    }

    /// Sends cached packets, and returns how many were taken.
    pub fn send(&mut self, link: &mut dyn Link, packets: &[Media<'_>]) -> usize {
        if matches!(self.path, Path::Interleaved(_)) && link.viewer_is_behind() {
            return 0;
        }
        if let Some(mut outflow) = self.bare {
            let taken = outflow.send(packets, |parts| self.send_bare(link, parts));
            self.bare = Some(outflow);
            return taken;
        }
        let mut batch = [packets[0]; MAX_BATCH];
        let batch = &mut batch[..packets.len().min(MAX_BATCH)];
        for (stamped, media) in batch.iter_mut().zip(packets) {
            *stamped = Media { ticks: self.viewer_ticks(media.ticks), ..*media };
        }
        let taken = self.transmit(link, self.next_seq, batch);
        self.skip(taken as u16);
        taken
    }

    /// Returns how many datagrams were taken.
    pub fn send_bare(&mut self, link: &mut dyn Link, datagrams: &[Parts<'_>]) -> usize {
        let taken = match self.path {
            Path::Udp(flows) => link.udp().send(flows.rtp, datagrams),
            Path::Interleaved(channels) => {
                let heads: Vec<_> = datagrams
                    .iter()
                    .map(|parts| rtsp::interleave(channels.rtp, parts.size() as u16))
                    .collect();
                link.to_viewer(
                    &heads
                        .iter()
                        .zip(datagrams)
                        .map(|(head, parts)| Parts { head, ..*parts })
                        .collect::<Vec<_>>(),
                );
                datagrams.len()
            }
        };
        self.bytes_sent += datagrams[..taken].iter().map(|parts| parts.size() as u64).sum::<u64>();
        taken
    }

    pub fn skip(&mut self, count: u16) {
        (self.next_seq, self.numbering) = (self.next_seq.plus(count), Numbering::Open([None; 2]));
    }

    pub fn viewer_ticks(&mut self, ticks: u32) -> u32 {
        let offset = match self.clocking {
            Clocking::Open(first) => first.wrapping_sub(ticks),
            Clocking::Offset(offset) => offset,
        };
        self.clocking = Clocking::Offset(offset);
        ticks.wrapping_add(offset)
    }

    /// The wall-clock time that the viewer's timestamp `ticks` stands for.
    pub fn wall_clock(&self, ticks: u32) -> Option<Ntp> {
        self.anchor.map(|(ntp, anchor)| ntp.plus(self.clock.between(anchor, ticks)))
    }

    /// Sends a sender report for the last packet. `now` is used only if there is no anchor.
    pub fn report(&mut self, link: &mut dyn Link, now: Ntp, bye: bool) {
        if self.bare.is_some() {
            return;
        }
        let (ssrc, ticks, packets, octets) =
            (self.ssrc, self.last_ticks, self.packets, self.octets);
        let ntp = self.wall_clock(ticks).unwrap_or(now);
        self.anchor = self.anchor.map(|_| (ntp, ticks));
        self.sending &= !bye;
        self.send_raw(
            link,
            Lane::Rtcp,
            &SenderReport { ssrc, ntp, ticks, packets, octets }.encode(&self.cname, bye),
        );
    }

    pub fn send_raw(&self, link: &mut dyn Link, lane: Lane, body: &[u8]) {
        match self.path {
            Path::Udp(flows) => _ = link.udp().send(lane.of(flows), &[Parts::whole(body)]),
            Path::Interleaved(channels) => link.to_viewer(&[Parts {
                head: &rtsp::interleave(lane.of(channels), body.len() as u16),
                body,
            }]),
        }
    }

    fn transmit(&mut self, link: &mut dyn Link, first: SeqNo, batch: &[Media<'_>]) -> usize {
        const PREFIX: usize = 4;
        let mut heads = [[0; PREFIX + rtp::HEADER_LEN]; MAX_BATCH];
        let mut parts = [Parts::default(); MAX_BATCH];
        for (index, ((head, part), media)) in
            heads.iter_mut().zip(&mut parts).zip(batch).enumerate()
        {
            head[PREFIX..].copy_from_slice(&media.header(first.plus(index as u16), self.ssrc));
            let head = match self.path {
                Path::Udp(_) => &head[PREFIX..],
                Path::Interleaved(channels) => {
                    head[..PREFIX].copy_from_slice(&rtsp::interleave(
                        channels.rtp,
                        (rtp::HEADER_LEN + media.body.len()) as u16,
                    ));
                    head
                }
            };
            *part = Parts { head, body: media.body };
        }
        let parts = &parts[..batch.len()];
        let taken = match self.path {
            Path::Udp(flows) => link.udp().send(flows.rtp, parts),
            Path::Interleaved(_) => {
                link.to_viewer(parts);
                parts.len()
            }
        };
        batch[..taken].iter().for_each(|media| self.count(media));
        taken
    }

    fn count(&mut self, media: &Media<'_>) {
        (self.last_ticks, self.sending) = (media.ticks, true);
        self.packets = self.packets.wrapping_add(1);
        self.octets = self.octets.wrapping_add(media.body.len() as u32);
        self.bytes_sent += (rtp::HEADER_LEN + media.body.len()) as u64;
    }
}
