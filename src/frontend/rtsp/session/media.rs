//! The session's packets, from the origin and from the cache.

use std::io;
use std::time::Instant;

use super::{Phase, Session, Track};
use crate::cache::Signals;
use crate::engine::upstream::Event;
use crate::engine::{Cue, Finish, InboundPacket, PlayResponse, Sink};
use crate::frontend::bare::Outflow;
use crate::frontend::rtsp::Context;
use crate::frontend::rtsp::inlet::Arrival;
use crate::frontend::rtsp::path::{Address, Lane, Path};
use crate::link::{Link, Parts, Verdict};
use crate::metrics::Bypass;
use crate::upstream::bare::Intake;
use crate::wire::Micros;
use crate::wire::ip::Flow;
use crate::wire::rtcp::{Notice, Ntp};
use crate::wire::rtp::{Media, Packet};

/// What may arrive ahead of a PLAY's reply. More than this is lost.
const MAX_EARLY_BYTES: usize = 1 << 20;
/// What an early packet costs besides its bytes.
const EARLY_OVERHEAD: usize = 128;
const FIRST_REPORT: Micros = Micros::millis(200);
/// Within the five seconds of RFC 3550 §6.2.
const REPORT_EVERY: Micros = Micros::secs(4);

#[derive(Debug, Default)]
pub(super) struct State {
    /// The viewer has had packets of ours, so the origin's can no longer go through untouched.
    restamping: bool,
    /// Only the reply to a PLAY says which packets are its own, so those before it wait here.
    early: Option<Early>,
    pub next_report: Option<Instant>,
    /// The cache was feeding the viewer when we last looked.
    pub cached: bool,
    /// Something else is arriving at the ports of a viewer who has left.
    pub port_reused: bool,
    pub origin_bytes: u64,
    /// How much of what the outlets have sent is in the metrics.
    counted: u64,
    /// When the origin last had a request, which tells a timeout from an ending.
    pub last_request: Option<Instant>,
}

#[derive(Debug, Default)]
struct Early {
    packets: Vec<(Address, Vec<u8>)>,
    bytes: usize,
    /// They have reached the viewer already.
    passed: bool,
    /// The origin was playing when it was asked, so some may belong to that play.
    mixed: bool,
}

impl Session {
    pub fn is_restamping(&self) -> bool {
        self.media.restamping
    }

    /// Takes a packet from the origin.
    pub fn media(&mut self, cx: &mut Context<'_>, address: Address, bytes: &[u8]) -> Verdict {
        let Some((_, lane)) = self.find(address) else {
            return Verdict::Pass;
        };
        let untouched = if self.media.restamping { Verdict::Drop } else { Verdict::Pass };
        if !matches!(self.phase, Phase::Viewing(_)) {
            return untouched;
        }
        if lane == Lane::Rtp {
            self.media.origin_bytes += bytes.len() as u64;
            cx.engine.metrics.origin_bytes.inc_by(bytes.len() as u64);
            if cx.link.is_preload() {
                cx.engine.metrics.preloaded_bytes.inc_by(bytes.len() as u64);
            }
            self.agenda.heard(cx.now);
        }
        let Some(early) = &mut self.media.early else {
            return self.take(cx, address, bytes, false);
        };
        early.bytes += bytes.len() + EARLY_OVERHEAD;
        early.packets.extend((early.bytes <= MAX_EARLY_BYTES).then(|| (address, bytes.into())));
        untouched
    }

    /// Takes an interleaved packet from the viewer, which is most likely a receiver report.
    pub fn viewer_packet(&self, cx: &mut Context<'_>, channel: u8, frame: &[u8]) {
        let now_on = |track: &Track| match (
            track.outlet.path.lane(Address::Channel(channel))?,
            track.inlet.path,
        ) {
            (lane, Path::Interleaved(channels)) => Some(lane.of(channels)),
            (_, Path::Udp(_)) => None,
        };
        match self.tracks.iter().find_map(now_on) {
            Some(_) if self.origin_id.is_none() => {}
            Some(other) if other != channel => {
                cx.link.to_origin(&[&[b'$', other], &frame[2..]].concat())
            }
            _ => cx.link.to_origin(frame),
        }
    }

    pub fn discount_ending(&mut self, cx: &mut Context<'_>) {
        self.viewing()
            .into_iter()
            .for_each(|viewing| viewing.upstream().report(cx.engine, cx.now, Event::Interrupted));
    }

    pub(super) fn start_restamping(&mut self, cx: &mut Context<'_>) -> io::Result<()> {
        if !self.media.restamping {
            self.flows().try_for_each(|flow| cx.link.udp().withhold(flow.to))?;
            self.media.restamping = true;
        }
        Ok(())
    }

    /// A PLAY has been sent.
    pub(super) fn expect_media(&mut self, cx: &mut Context<'_>) {
        let (passed, mixed) = (!self.media.restamping, self.agenda.playing);
        self.media.early.get_or_insert(Early { passed, mixed, ..Early::default() });
        // A player that opens the way does so before its first PLAY, or soon after.
        let unopened = self.tracks.iter().all(|track| track.heard_from.rtp.is_none());
        if self.last_play.as_ref().map_or(unopened, |_| self.media.restamping) {
            self.punch(cx);
        }
    }

    /// The PLAY has been answered: with a landing, or with a refusal that leaves all as it was.
    pub(super) fn release_early(&mut self, cx: &mut Context<'_>, landing: Option<&PlayResponse>) {
        let early = self.media.early.take().unwrap_or_default();
        if let Some(landing) = landing {
            self.agenda.starts_playing();
            let from_start = landing.position == Some(Micros::ZERO);
            for (index, (track, &start)) in self.tracks.iter_mut().zip(&landing.tracks).enumerate()
            {
                track.inlet.begin(start);
                track.intake = track.outlet.bare.map(|_| Intake::new(index, from_start));
            }
        }
        for (address, bytes) in early.packets {
            let numbered = |(track, lane): (usize, Lane)| {
                lane == Lane::Rtp
                    && self.tracks[track].outlet.bare.is_none()
                    && landing.is_some_and(|landing| landing.tracks[track].seq.is_some())
            };
            if landing.is_none() || !early.mixed || self.find(address).is_some_and(numbered) {
                self.take(cx, address, &bytes, early.passed);
            }
        }
    }

    /// Opens the way for media that has not flowed for a while, and shows a sign of life.
    pub(super) fn punch(&self, cx: &mut Context<'_>) {
        const EMPTY_RTP: [u8; 12] = [0x80, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];
        const EMPTY_RECEIVER_REPORT: [u8; 8] = [0x80, 201, 0, 1, 0, 0, 0, 0];
        for track in &self.tracks {
            let (Path::Udp(origin), Path::Udp(viewer)) = (track.inlet.path, track.outlet.path)
            else {
                continue;
            };
            let punches = [(Lane::Rtp, &EMPTY_RTP[..]), (Lane::Rtcp, &EMPTY_RECEIVER_REPORT)];
            let lanes = match track.outlet.bare {
                None => 2,
                // Its origin may have named no port.
                Some(_) => usize::from(origin.rtp.from != self.flow.to),
            };
            for &(lane, bytes) in &punches[..lanes] {
                let flow = Flow { from: lane.of(viewer).to, to: lane.of(origin).from };
                cx.link.udp().punch(flow, bytes);
            }
        }
    }

    /// Sends what is due from the cache.
    pub(super) fn play_out(&mut self, cx: &mut Context<'_>) {
        // A viewer who does not keep up must not hold back the origin that feeds others.
        if !self.media.cached && cx.link.viewer_is_behind() {
            self.detach(cx);
        }
        let Phase::Viewing(viewing) = &mut self.phase else {
            return;
        };
        self.tracks
            .iter_mut()
            .filter_map(|track| track.intake.as_mut())
            .for_each(|intake| intake.poll(cx.engine, viewing.upstream(), cx.now));
        let mut outlets =
            Outlets { tracks: &mut self.tracks, now: wall_clock(cx), link: cx.link, notice: false };
        let progress = viewing.poll(cx.engine, cx.now, &mut outlets);
        let command = viewing.upstream().poll_command(cx.engine);
        if outlets.notice && !self.tracks.iter().any(|track| track.outlet.sending) {
            self.announce_end(cx);
        }
        self.notice_cache(cx);
        self.send_reports(cx);
        let sent = self.bytes_sent();
        let new = sent - std::mem::replace(&mut self.media.counted, sent);
        cx.engine.metrics.viewer_bytes.inc_by(if cx.link.is_preload() { 0 } else { new });
        if progress.is_err() {
            self.give_up(cx);
        } else if let Some(command) = command {
            self.obey(command);
        }
    }

    /// If other viewers need this one's origin, serves this one from the cache and returns true.
    pub(super) fn detach(&mut self, cx: &mut Context<'_>) -> bool {
        let needed = self.viewing().is_some_and(|viewing| viewing.detach(cx.engine, cx.now));
        self.notice_cache(cx);
        needed
    }

    /// In that case, also stops this viewer's media.
    pub(super) fn pause_alone(&mut self, cx: &mut Context<'_>) -> bool {
        let needed = self.detach(cx);
        if let (true, Some(viewing)) = (needed, self.viewing()) {
            viewing.pause_alone(cx.engine, cx.now);
            self.restart_reports();
        }
        needed
    }

    pub(super) fn flush_intakes(&mut self, cx: &mut Context<'_>) {
        if let Phase::Viewing(viewing) = &mut self.phase {
            self.tracks
                .iter_mut()
                .filter_map(|track| track.intake.as_mut())
                .for_each(|intake| intake.flush(cx.engine, viewing.upstream()));
        }
    }

    /// The engine may have moved the viewer from the origin's packets to the cache.
    fn notice_cache(&mut self, cx: &mut Context<'_>) {
        if self.can_outlive_origin(cx.engine) && !std::mem::replace(&mut self.media.cached, true) {
            // Should the firewall fail us, only an overload would show.
            let _ = self.start_restamping(cx);
            self.media.restamping = true;
            for Track { intake, outlet, .. } in &mut self.tracks {
                outlet.bare =
                    outlet.bare.map(|_| Outflow::Skip(intake.as_ref().map_or(0, Intake::held_len)));
            }
        }
    }

    pub(super) fn paused(&mut self, cx: &mut Context<'_>) {
        self.flush_intakes(cx);
        if let Phase::Viewing(viewing) = &mut self.phase {
            let now = wall_clock(cx);
            viewing.pause(
                cx.engine,
                cx.now,
                &mut Outlets { tracks: &mut self.tracks, link: cx.link, now, notice: false },
            );
        }
        self.agenda.playing = false;
        self.restart_reports();
    }

    pub(super) fn restart_reports(&mut self) {
        self.media.next_report = None;
        for track in &mut self.tracks {
            (track.outlet.anchor, track.outlet.sending) = (None, false);
        }
    }

    pub(super) fn bytes_sent(&self) -> u64 {
        self.tracks.iter().map(|track| track.outlet.bytes_sent).sum()
    }

    fn find(&self, address: Address) -> Option<(usize, Lane)> {
        self.tracks.iter().enumerate().find_map(|(index, track)| {
            Some((
                index,
                track.inlet.path.lane(address).or(track
                    .outlet
                    .path
                    .lane(address)
                    .filter(|_| address.source().is_some()))?,
            ))
        })
    }

    fn take(
        &mut self,
        cx: &mut Context<'_>,
        address: Address,
        bytes: &[u8],
        passed: bool,
    ) -> Verdict {
        let Some((index, lane)) = self.find(address) else {
            return Verdict::Pass;
        };
        let is_bare = self.tracks[index].outlet.bare.is_some();
        let packet = Packet::parse(bytes).filter(|_| lane == Lane::Rtp && !is_bare);
        let trusted =
            self.tracks[index].inlet.trusts(address.source(), packet.map(|packet| packet.seq));
        self.media.port_reused |= self.lingering && !trusted;
        match packet {
            _ if !trusted => {}
            _ if is_bare => self.take_bare(cx, index, bytes, passed),
            Some(packet) => self.take_media(cx, index, &packet, passed),
            None => self.take_other(cx, index, lane, bytes),
        }
        // Again after each straggler, which may complete a track that seemed truncated.
        if let Some(ending) = self.tracks[index].inlet.ending() {
            self.pass_on_ending(cx, index, ending, Signals { goodbye: true, ..Signals::default() });
        }
        if self.media.restamping && !self.media.port_reused { Verdict::Drop } else { Verdict::Pass }
    }

    fn take_bare(&mut self, cx: &mut Context<'_>, index: usize, bytes: &[u8], passed: bool) {
        let (Phase::Viewing(viewing), Track { intake, outlet, .. }) =
            (&mut self.phase, &mut self.tracks[index])
        else {
            return;
        };
        intake
            .iter_mut()
            .for_each(|intake| intake.push(cx.engine, viewing.upstream(), cx.now, bytes));
        if passed || !self.media.restamping {
            outlet.bytes_sent += bytes.len() as u64;
        } else if !viewing.is_cached(cx.engine) {
            outlet.send_bare(cx.link, &[Parts::whole(bytes)]);
        }
    }

    fn take_media(
        &mut self,
        cx: &mut Context<'_>,
        index: usize,
        packet: &Packet<'_>,
        passed: bool,
    ) {
        if let Some(belied) = self.description.take_if(|one| one.is_belied_by(&packet.media)) {
            let title = Some(belied.identity.name);
            cx.engine.metrics.bypass(cx.now, Bypass::UnknownTitle, self.flow, title);
            self.viewing()
                .into_iter()
                .for_each(|viewing| viewing.upstream().report(cx.engine, cx.now, Event::Untrusted));
        }
        let Phase::Viewing(viewing) = &mut self.phase else { return };
        let Track { inlet, outlet, .. } = &mut self.tracks[index];
        let arrival = inlet.classify(packet);
        match arrival {
            Arrival::Current => viewing.upstream().report(
                cx.engine,
                cx.now,
                Event::Packet {
                    track: index,
                    packet: &InboundPacket {
                        seq: packet.seq,
                        media: packet.media,
                        doubtful: false,
                    },
                },
            ),
            Arrival::Odd | Arrival::Rightful if self.lingering => self.media.port_reused = true,
            Arrival::Odd => viewing.upstream().report(cx.engine, cx.now, Event::Untrusted),
            Arrival::Rightful => viewing.upstream().report(cx.engine, cx.now, Event::WrongContent),
            Arrival::Stale => {}
        }
        if arrival == Arrival::Current
            && (!viewing.is_cached(cx.engine) || viewing.upstream().state(cx.engine).is_active())
        {
            inlet.use_up();
        }
        if passed || !self.media.restamping {
            outlet.observe(packet);
        } else if arrival != Arrival::Stale && !viewing.is_cached(cx.engine) {
            outlet.forward(cx.link, packet.seq, packet.media);
        }
    }

    fn take_other(&mut self, cx: &mut Context<'_>, index: usize, lane: Lane, bytes: &[u8]) {
        let Phase::Viewing(viewing) = &mut self.phase else { return };
        let (Track { inlet, outlet, .. }, notice) = (&mut self.tracks[index], Notice::parse(bytes));
        inlet.note(&notice);
        if viewing.is_cached(cx.engine) {
            return;
        }
        if let Some(report) = notice.report.filter(|_| outlet.sending) {
            outlet.anchor = Some((report.ntp, outlet.viewer_ticks(report.ticks)));
        }
        if let Some(cname) = notice.cname {
            outlet.cname = cname;
        }
        let bye = notice.bye;
        match notice.report {
            _ if !self.media.restamping => {}
            None if !bye => outlet.send_raw(cx.link, lane, bytes),
            _ if bye || outlet.anchor.is_some() => {
                outlet.report(cx.link, Ntp::from_unix(cx.engine.calendar.unix_at(cx.now)), bye)
            }
            _ => {}
        }
    }

    /// Once the cache feeds the viewer, the reports are ours to make.
    fn send_reports(&mut self, cx: &mut Context<'_>) {
        let Phase::Viewing(viewing) = &self.phase else { return };
        if !viewing.is_cached(cx.engine) || !self.tracks.iter().any(|track| track.outlet.sending) {
            self.media.next_report = None;
            return;
        }
        if cx.now < *self.media.next_report.get_or_insert(cx.now + FIRST_REPORT) {
            return;
        }
        self.media.next_report = Some(cx.now + REPORT_EVERY);

        // One wall-clock time for the cue keeps the tracks in step. It is the origin's if the
        // viewer has had a report from there.
        let Some(Cue { ticks, .. }) = viewing.cue(cx.engine) else { return };
        let outlets = self.tracks.iter_mut().map(|track| &mut track.outlet);
        let clocks: Vec<_> = outlets
            .zip(ticks)
            .map(|(outlet, ticks)| (outlet.viewer_ticks(ticks), outlet))
            .collect();
        let time = clocks
            .iter()
            .find_map(|(ticks, outlet)| outlet.wall_clock(*ticks))
            .unwrap_or(wall_clock(cx));
        for (ticks, outlet) in clocks {
            outlet.anchor.get_or_insert((time, ticks));
            if outlet.sending {
                outlet.report(cx.link, time, false);
            }
        }
    }
}

fn wall_clock(cx: &Context<'_>) -> Ntp {
    Ntp::from_unix(cx.engine.calendar.unix_at(cx.now))
}

struct Outlets<'a> {
    tracks: &'a mut [Track],
    link: &'a mut dyn Link,
    now: Ntp,
    /// A track has ended that the origin ended with a notice.
    notice: bool,
}

impl Sink for Outlets<'_> {
    fn send(&mut self, track: usize, packets: &[Media<'_>]) -> usize {
        self.tracks[track].outlet.send(self.link, packets)
    }

    fn skip(&mut self, track: usize, lost: u16) {
        self.tracks[track].outlet.skip(lost);
    }

    fn end(&mut self, track: usize, finish: Finish) {
        let signals = match finish {
            Finish::Title(signals) => signals,
            // A player has no other way of knowing.
            Finish::Bound => Signals { goodbye: true, notice: false },
        };
        let outlet = &mut self.tracks[track].outlet;
        if signals.goodbye {
            outlet.report(self.link, self.now, true);
        }
        (outlet.sending, self.notice) = (false, self.notice || signals.notice);
    }
}
