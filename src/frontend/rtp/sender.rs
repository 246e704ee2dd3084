//! One track as the viewer receives it: one SSRC, one sequence and one clock, whether a packet
//! comes from the cache or from any of the origin's plays.

use serde::{Deserialize, Serialize};

use super::Stamper;
use crate::engine::{TrackSeam, TrackStart};
use crate::frontend::bare::Outflow;
use crate::link::{Link, Parts};
use crate::wire::onvif::Stamp;
use crate::wire::rtcp::{self, Ntp, SenderReport};
use crate::wire::rtp::{self, Media, Packet, SeqNo};
use crate::wire::rtsp::{Lane, Path, interleave};
use crate::wire::{ClockRate, Micros};

const MAX_BATCH: usize = 64;
/// An origin's first packet further than this from its announcement starts a numbering of its own.
const MAX_FIRST_LOSS: i16 = 64;
/// How far the viewer's clock moves on at a seek: enough for an origin that starts before its
/// own mark.
const STEP_AT_SEEK: Micros = Micros::secs(2);
/// How far it moves on where another source resumes the play: about a frame.
const STEP_AT_RESUME: Micros = Micros::millis(40);

/// How a play relates to what the viewer was sent before.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Continuity {
    /// It is the first play, or starts somewhere else.
    Seek,
    /// It carries on, and so do the timestamps of its source.
    Resume,
    /// It carries on, from the cache instead of the origin or the other way round.
    ResumeFromOtherSource,
}

/// How an origin's sequence numbers become the viewer's.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
enum Numbering {
    /// The next packet settles it. That should follow the last one before a pause, or else bear
    /// the number that the origin announced. The viewer is shown the loss of any in between.
    Open {
        resumed: Option<SeqNo>,
        announced: Option<SeqNo>,
    },
    Offset(u16),
}

/// How timestamps, the origin's or the cache's, become the viewer's.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
enum Clocking {
    /// The next packet gets this timestamp.
    Open(u32),
    Offset(u32),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum Activity {
    Stopped,
    /// A play has begun, and its first packet is to come.
    Starting,
    Sending,
}

/// Sends one track to one viewer, over UDP or interleaved in its connection.
#[derive(Debug, Serialize, Deserialize)]
pub struct RtpSender {
    pub path: Path,
    /// It is there in an ONVIF replay.
    pub stamper: Option<Stamper>,
    /// It is set for a stream without RTP, which has no numbers, no clock and no reports.
    bare: Option<Outflow>,
    clock: ClockRate,
    ssrc: u32,
    next_seq: SeqNo,
    last_ticks: u32,
    numbering: Numbering,
    clocking: Clocking,
    /// A wall-clock time and the viewer's timestamp for it.
    anchor: Option<(Ntp, u32)>,
    /// The origin has sent this before the play's first packet.
    early_report: Option<SenderReport>,
    /// The viewer has had everything before this timestamp from the cache.
    had_until: Option<u32>,
    cname: String,
    /// The viewer has been told that name.
    is_named: bool,
    packets: u32,
    octets: u32,
    bytes_sent: u64,
    activity: Activity,
}

impl RtpSender {
    /// `ssrc` is what the viewer has been told to expect, if anything. `cname` names the sender
    /// in its reports.
    pub fn new(path: Path, clock: ClockRate, ssrc: Option<u32>, cname: String) -> Self {
        Self {
            path,
            stamper: None,
            clock,
            bare: None,
            ssrc: ssrc.unwrap_or_else(|| fastrand::u32(..)),
            // This is well clear of the wrap, which not every player survives right after RTP-Info.
            next_seq: SeqNo(fastrand::u16(1..0x8000)),
            last_ticks: fastrand::u32(..0x8000_0000),
            numbering: Numbering::Offset(0),
            clocking: Clocking::Offset(0),
            anchor: None,
            early_report: None,
            had_until: None,
            cname,
            is_named: false,
            packets: 0,
            octets: 0,
            bytes_sent: 0,
            activity: Activity::Stopped,
        }
    }

    /// Makes this the sender of an MPEG stream with no RTP around it.
    pub fn without_rtp(self) -> Self {
        Self { bare: Some(Outflow::Whole), ..self }
    }

    pub fn is_bare(&self) -> bool {
        self.bare.is_some()
    }

    pub fn ssrc(&self) -> u32 {
        self.ssrc
    }

    pub fn bytes_sent(&self) -> u64 {
        self.bytes_sent
    }

    /// Takes the bytes that have not left the box off those that count as sent.
    pub(super) fn discount_unsent(&mut self, link: &mut dyn Link) {
        if let Path::Udp(flows) = self.path {
            let unsent = link.udp().take_unsent_bytes(flows.rtp);
            self.bytes_sent = self.bytes_sent.saturating_sub(unsent);
        }
    }

    /// Whether a packet of the present play has been sent, and the track has not ended since.
    pub fn is_sending(&self) -> bool {
        self.activity == Activity::Sending
    }

    /// Whether the track has come to the end of the title or of its range, and has not been paused since.
    pub fn has_ended(&self) -> bool {
        self.activity == Activity::Stopped && self.is_anchored()
    }

    /// Whether the viewer dates this track by a report from an earlier play, and is about to get a
    /// new one's packets.
    pub(super) fn has_outdated_report(&self) -> bool {
        self.awaits_date() && self.is_named
    }

    /// Whether a play is under way whose timestamps have yet to be given a date.
    pub(super) fn awaits_date(&self) -> bool {
        self.activity != Activity::Stopped && !self.is_anchored()
    }

    /// Prepares for a play that starts at `start`, and returns that as the viewer will see it.
    pub fn begin(&mut self, start: TrackStart, continuity: Continuity) -> TrackStart {
        self.stop();
        self.activity = Activity::Starting;
        self.numbering = Numbering::Open { resumed: None, announced: start.seq };
        let step = match continuity {
            Continuity::Seek => Some(STEP_AT_SEEK),
            Continuity::ResumeFromOtherSource => Some(STEP_AT_RESUME),
            Continuity::Resume => None,
        };
        if let Some(step) = step {
            let next = self.last_ticks.wrapping_add(self.clock.ticks(step));
            self.clocking = match start.ticks {
                Some(ticks) => Clocking::Offset(next.wrapping_sub(ticks)),
                None => Clocking::Open(next),
            };
        }
        let ticks = match self.clocking {
            Clocking::Open(ticks) => Some(ticks),
            Clocking::Offset(offset) => start.ticks.map(|ticks| ticks.wrapping_add(offset)),
        };
        TrackStart { seq: Some(self.next_seq), ticks, ..start }
    }

    /// Follows [`Self::begin`] when the origin carries on from a pause. If its next packet is not
    /// `next`, the viewer must see that some were lost.
    pub fn resume_at(&mut self, next: Option<SeqNo>) {
        if let Numbering::Open { resumed, .. } = &mut self.numbering {
            *resumed = next;
        }
    }

    /// The origin takes over from the cache in mid-play, and the viewer's clock runs on.
    pub fn join_origin(&mut self, seam: TrackSeam) {
        let at_seam = self.viewer_ticks(seam.cached);
        self.clocking = match seam.origin {
            Some(ticks) => Clocking::Offset(at_seam.wrapping_sub(ticks)),
            None => Clocking::Open(at_seam),
        };
        self.had_until = Some(at_seam);
        if let Some(stamper) = &mut self.stamper {
            stamper.join_origin();
        }
        self.skip(0);
    }

    /// Says what a bare stream leaves out of the next cached datagrams. RTP leaves out nothing.
    pub(in crate::frontend) fn set_outflow(&mut self, outflow: Outflow) {
        if let Some(bare) = &mut self.bare {
            *bare = outflow;
        }
    }

    /// The play has stopped, so its timestamps no longer follow the wall clock.
    pub fn stop(&mut self) {
        self.anchor = None;
        self.early_report = None;
        self.had_until = None;
        self.activity = Activity::Stopped;
    }

    /// The track is over. With `goodbye`, the viewer is told so by RTCP.
    pub fn end(&mut self, link: &mut dyn Link, now: Ntp, goodbye: bool) {
        if goodbye {
            self.report(link, now, true);
        }
        self.activity = Activity::Stopped;
    }

    /// Ends the track with a report for `date`. A report is for the time at which it is sent (RFC 3550
    /// §6.4.1), and the last packet's timestamp may lie before or after that.
    pub(super) fn say_goodbye_at(&mut self, link: &mut dyn Link, date: Ntp) {
        let ticks = match self.anchor {
            Some((then, ticks)) => ticks.wrapping_add(self.clock.ticks(date.since(then))),
            None => self.last_ticks,
        };
        self.send_report(link, date, ticks, true);
        self.activity = Activity::Stopped;
    }

    /// Follows a packet that reaches the viewer untouched.
    pub fn observe(&mut self, packet: &Packet<'_>) {
        if !self.is_sending() || packet.seq.ahead_of(self.next_seq) >= 0 {
            self.next_seq = packet.seq.plus(1);
        }
        self.ssrc = packet.ssrc;
        self.count(&packet.media);
    }

    /// Counts a bare datagram that reaches the viewer untouched.
    pub fn observe_bare(&mut self, datagram: &[u8]) {
        self.bytes_sent += datagram.len() as u64;
    }

    /// Adopts the origin's name and wall clock, so that our reports agree with its own.
    /// A report that the viewer gets `untouched` counts even before the play's first packet.
    pub fn observe_report(
        &mut self,
        report: Option<SenderReport>,
        cname: Option<String>,
        untouched: bool,
    ) {
        if let Some(report) = report
            && (self.is_sending() || untouched)
        {
            self.anchor = Some((report.ntp, self.viewer_ticks(report.ticks)));
        }
        if let Some(cname) = cname {
            self.cname = cname;
            self.is_named = true;
        }
    }

    /// Sends on a report of the origin's that has been observed, with the viewer's numbers. One that
    /// comes before a play's first packet, as live555's does, waits for that to set the clock.
    pub fn forward_report(&mut self, link: &mut dyn Link, report: SenderReport) {
        match self.activity {
            Activity::Sending => self.report_at(link, report.ticks),
            Activity::Starting => self.early_report = Some(report),
            Activity::Stopped => {}
        }
    }

    /// Sends on a BYE of the origin's that has been observed. A track that has stopped no longer
    /// follows the origin's clock, so the `report` that came with the BYE keeps its own date.
    pub fn forward_goodbye(&mut self, link: &mut dyn Link, now: Ntp, report: Option<SenderReport>) {
        match (report, self.activity, self.clocking) {
            (Some(report), Activity::Stopped, Clocking::Offset(offset)) => {
                self.send_report(link, report.ntp, report.ticks.wrapping_add(offset), true);
            }
            _ => self.report(link, now, true),
        }
    }

    /// Takes the name that the origin has used elsewhere, unless the viewer has been given one.
    pub(super) fn suggest_cname(&mut self, cname: Option<&str>) {
        if let (Some(cname), false) = (cname, self.is_named) {
            self.cname = cname.into();
        }
    }

    /// Sends on an origin's packet, keeping any loss and disorder that it shows.
    pub fn forward(&mut self, link: &mut dyn Link, seq: SeqNo, media: Media<'_>) {
        let media = Media { ticks: self.viewer_ticks(media.ticks), ..media };
        if self.had_until.is_some_and(|until| self.clock.between(until, media.ticks) < Micros::ZERO)
        {
            return;
        }
        self.had_until = None;
        if let Some(report) = self.early_report.take() {
            self.anchor_at(report.ntp, report.ticks);
            self.report_at(link, report.ticks);
        }
        let offset = match self.numbering {
            Numbering::Offset(offset) => offset,
            Numbering::Open { resumed, announced } => {
                let is_near = |&first: &SeqNo| (0..MAX_FIRST_LOSS).contains(&seq.ahead_of(first));
                let first = resumed.filter(is_near).or(announced.filter(is_near)).unwrap_or(seq);
                self.next_seq.0.wrapping_sub(first.0)
            }
        };
        self.numbering = Numbering::Offset(offset);
        let seq = seq.plus(offset);
        if seq.ahead_of(self.next_seq) >= 0 {
            self.next_seq = seq.plus(1);
        }
        self.transmit(link, seq, &[media]);
    }

    /// Sends cached packets, and returns how many were taken.
    pub fn send(&mut self, link: &mut dyn Link, packets: &[Media<'_>]) -> usize {
        if packets.is_empty()
            || matches!(self.path, Path::Interleaved(_)) && link.viewer_is_behind()
        {
            return 0;
        }
        if let Some(mut outflow) = self.bare {
            let taken = outflow.send(packets, |parts| self.send_bare(link, parts));
            self.bare = Some(outflow);
            return taken;
        }
        let taken = self.send_next(link, &packets[..packets.len().min(MAX_BATCH)]);
        self.skip(taken as u16);
        taken
    }

    /// Sends on the packets of an upstream that loses none and keeps them in order. The viewer is
    /// shown the loss of any that the link does not take.
    pub fn forward_all(&mut self, link: &mut dyn Link, packets: &[Media<'_>]) {
        for batch in packets.chunks(MAX_BATCH) {
            self.send_next(link, batch);
            self.skip(batch.len() as u16);
        }
    }

    /// Sends datagrams of a bare stream, and returns how many were taken.
    pub fn send_bare(&mut self, link: &mut dyn Link, datagrams: &[Parts<'_>]) -> usize {
        let taken = match self.path {
            Path::Udp(flows) => link.udp().send(flows.rtp, datagrams),
            Path::Interleaved(channels) => {
                let prefix = |parts: &Parts<'_>| interleave(channels.rtp, parts.size() as u16);
                let prefixes: Vec<_> = datagrams.iter().map(prefix).collect();
                let mut frames = datagrams.to_vec();
                for (frame, prefix) in frames.iter_mut().zip(&prefixes) {
                    frame.head = prefix;
                }
                link.to_viewer(&frames);
                datagrams.len()
            }
        };
        self.bytes_sent += datagrams[..taken].iter().map(|parts| parts.size() as u64).sum::<u64>();
        taken
    }

    /// Sends on the APP packets that have come with a report of the origin's.
    pub fn forward_app_data(&self, link: &mut dyn Link, compound: &[u8]) {
        for packet in rtcp::packets(compound).filter(|packet| rtcp::is_app(packet)) {
            self.send_raw(link, Lane::Rtcp, packet);
        }
    }

    /// Sends a packet as it is.
    pub fn send_raw(&self, link: &mut dyn Link, lane: Lane, body: &[u8]) {
        match self.path {
            Path::Udp(flows) => {
                link.udp().send(lane.of(flows), &[Parts::whole(body)]);
            }
            Path::Interleaved(channels) => {
                let head = &interleave(lane.of(channels), body.len() as u16);
                link.to_viewer(&[Parts { head, body }]);
            }
        }
    }

    /// Moves the sequence on by `count` packets.
    pub fn skip(&mut self, count: u16) {
        self.next_seq = self.next_seq.plus(count);
        self.numbering = Numbering::Open { resumed: None, announced: None };
    }

    /// Whether the wall-clock time of the viewer's timestamps is known.
    pub fn is_anchored(&self) -> bool {
        self.anchor.is_some()
    }

    /// The wall-clock time that the source's timestamp `ticks` stands for, if that is known.
    pub(super) fn time_of(&mut self, ticks: u32) -> Option<Ntp> {
        let ticks = self.viewer_ticks(ticks);
        self.wall_clock(ticks)
    }

    /// The date has leapt, so the next report is not to follow from the last.
    pub(super) fn drop_anchor(&mut self) {
        self.anchor = None;
    }

    /// Makes the source's timestamp `ticks` stand for `time`, unless the clock is anchored already.
    pub(super) fn anchor_at(&mut self, time: Ntp, ticks: u32) {
        let ticks = self.viewer_ticks(ticks);
        self.anchor.get_or_insert((time, ticks));
    }

    /// Sends a sender report for the source's timestamp `ticks`, if the clock is anchored.
    pub(super) fn report_at(&mut self, link: &mut dyn Link, ticks: u32) {
        let ticks = self.viewer_ticks(ticks);
        if let Some(date) = self.wall_clock(ticks) {
            self.send_report(link, date, ticks, false);
        }
    }

    /// Sends a sender report for the last packet. `now` is used only if there is no anchor.
    pub fn report(&mut self, link: &mut dyn Link, now: Ntp, goodbye: bool) {
        let date = self.wall_clock(self.last_ticks).unwrap_or(now);
        self.send_report(link, date, self.last_ticks, goodbye);
    }

    fn send_report(&mut self, link: &mut dyn Link, ntp: Ntp, ticks: u32, goodbye: bool) {
        if self.is_bare() {
            return;
        }
        let report = SenderReport {
            ssrc: self.ssrc,
            ntp,
            ticks,
            packets: self.packets,
            octets: self.octets,
        };
        // The anchor moves along, so that the distance from it never wraps.
        if self.is_anchored() {
            self.anchor = Some((report.ntp, report.ticks));
        }
        if goodbye {
            self.activity = Activity::Stopped;
        }
        self.is_named = true;
        self.send_raw(link, Lane::Rtcp, &report.encode(&self.cname, goodbye));
    }

    fn viewer_ticks(&mut self, ticks: u32) -> u32 {
        let offset = match self.clocking {
            Clocking::Open(first) => first.wrapping_sub(ticks),
            Clocking::Offset(offset) => offset,
        };
        self.clocking = Clocking::Offset(offset);
        ticks.wrapping_add(offset)
    }

    /// The wall-clock time that the viewer's timestamp `ticks` stands for.
    fn wall_clock(&self, ticks: u32) -> Option<Ntp> {
        self.anchor.map(|(ntp, anchor)| ntp.plus(self.clock.between(anchor, ticks)))
    }

    /// Sends from one to [`MAX_BATCH`] packets under the next numbers, and returns how many were taken.
    fn send_next(&mut self, link: &mut dyn Link, packets: &[Media<'_>]) -> usize {
        let mut batch = [packets[0]; MAX_BATCH];
        let batch = &mut batch[..packets.len()];
        for (stamped, media) in batch.iter_mut().zip(packets) {
            *stamped = Media { ticks: self.viewer_ticks(media.ticks), ..*media };
        }
        self.transmit(link, self.next_seq, batch)
    }

    fn transmit(&mut self, link: &mut dyn Link, first: SeqNo, batch: &[Media<'_>]) -> usize {
        const PREFIX: usize = 4;
        const STAMP_AT: usize = PREFIX + rtp::HEADER_LEN;
        let mut heads = [[0; STAMP_AT + Stamp::LEN]; MAX_BATCH];
        let mut parts = [Parts::default(); MAX_BATCH];
        let mut stamper = self.stamper;
        for (index, (head, media)) in heads.iter_mut().zip(batch).enumerate() {
            let header = media.header(first.plus(index as u16), self.ssrc);
            head[PREFIX..STAMP_AT].copy_from_slice(&header);
            let (head, body) = match stamper.as_mut().and_then(|stamper| stamper.restamp(media)) {
                Some(stamp) => {
                    head[STAMP_AT..].copy_from_slice(&stamp.0);
                    (&mut head[..], &media.body[Stamp::LEN..])
                }
                None => (&mut head[..STAMP_AT], media.body),
            };
            let head = match self.path {
                Path::Udp(_) => &head[PREFIX..],
                Path::Interleaved(channels) => {
                    let len = (rtp::HEADER_LEN + media.body.len()) as u16;
                    head[..PREFIX].copy_from_slice(&interleave(channels.rtp, len));
                    head
                }
            };
            parts[index] = Parts { head, body };
        }
        let parts = &parts[..batch.len()];
        let taken = match self.path {
            Path::Udp(flows) => link.udp().send(flows.rtp, parts),
            Path::Interleaved(_) => {
                link.to_viewer(parts);
                parts.len()
            }
        };
        if taken > 0 {
            self.stamper = stamper;
        }
        for media in &batch[..taken] {
            self.count(media);
        }
        taken
    }

    fn count(&mut self, media: &Media<'_>) {
        self.last_ticks = media.ticks;
        self.activity = Activity::Sending;
        self.packets = self.packets.wrapping_add(1);
        self.octets = self.octets.wrapping_add(media.body.len() as u32);
        self.bytes_sent += (rtp::HEADER_LEN + media.body.len()) as u64;
    }
}
