//! Takes the packets of a session's tracks to the engine.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use super::{Arrival, END_OF_STREAM, NOTICE_HEADERS, Selection, Track, stamps};
use crate::cache::Signals;
use crate::clock::Instant;
use crate::engine::upstream::Event;
use crate::engine::{Ending, Engine, InboundPacket, PlayResponse, UpstreamHandle};
use crate::upstream::bare::Intake;
use crate::wire::Micros;
use crate::wire::rtcp::Notice;
use crate::wire::rtp::{Media, Packet};
use crate::wire::rtsp::{Address, Lane, Message, TimeBase};

/// What may arrive ahead of a PLAY's reply. More than this is lost.
const MAX_EARLY_BYTES: usize = 1 << 20;
/// What an early packet costs besides its bytes.
const EARLY_OVERHEAD: usize = 128;

/// Where a packet has turned up.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Inbound {
    pub track: usize,
    pub lane: Lane,
    /// The sender of a datagram.
    pub source: Option<SocketAddr>,
    /// The owner is a viewer, and gets this packet untouched whatever we make of it.
    pub passes: bool,
}

/// What a packet has turned out to be.
#[derive(Debug)]
pub enum Received<'a> {
    /// It is not from the origin.
    Foreign,
    /// It is part of a stream without RTP.
    Bare,
    Rtp(Packet<'a>, Arrival),
    /// It is RTCP, or something else that is not RTP. This is what we could read of it.
    Control(Notice),
}

/// The packets that have come ahead of the reply to a PLAY, which alone says whose they are.
#[derive(Debug, Serialize, Deserialize)]
struct Early {
    packets: Vec<(Inbound, Vec<u8>)>,
    bytes: usize,
    /// The origin was playing when it was asked, so some may belong to that play.
    is_mixed: bool,
}

/// Who has the ports that the media comes to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
enum Ports {
    #[default]
    Owned,
    /// The viewer has left, and may give them to another session.
    Abandoned,
    /// It has done so, for something else is arriving there.
    Reused,
}

/// A session's tracks, and its way to the engine. Nothing is reported while it is not attached.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Reception {
    pub tracks: Vec<Track>,
    upstream: Option<UpstreamHandle>,
    /// It is there while a PLAY awaits its reply.
    early: Option<Early>,
    released: Vec<(Inbound, Vec<u8>)>,
    ports: Ports,
    /// The media that the origin has sent, without its reports.
    pub bytes: u64,
}

impl Reception {
    pub fn attach(&mut self, upstream: UpstreamHandle) {
        self.upstream = Some(upstream);
    }

    pub fn detach(&mut self, engine: &mut Engine) {
        self.flush(engine);
        self.upstream = None;
    }

    pub fn report(&self, engine: &mut Engine, now: Instant, event: Event<'_>) {
        if let Some(upstream) = self.upstream {
            upstream.report(engine, now, event);
        }
    }

    /// Returns `None` for a packet that belongs to none of the tracks.
    pub fn find(&self, address: Address, passes: bool) -> Option<Inbound> {
        self.tracks.iter().enumerate().find_map(|(index, track)| {
            let lane = track.lane(address)?;
            Some(Inbound { track: index, lane, source: address.source(), passes })
        })
    }

    /// The viewer has left. From now on, a packet of another stream says nothing against the title.
    pub fn abandon_ports(&mut self) {
        if self.ports == Ports::Owned {
            self.ports = Ports::Abandoned;
        }
    }

    /// Whether something else is arriving at the ports of a viewer who has left.
    pub fn are_ports_reused(&self) -> bool {
        self.ports == Ports::Reused
    }

    /// Takes the packets that were held back for a PLAY that has since been settled. Pass each to
    /// [`Client::receive`](super::Client::receive).
    pub fn take_released(&mut self) -> Vec<(Inbound, Vec<u8>)> {
        std::mem::take(&mut self.released)
    }

    /// The RTP that is being held back for the reply to a PLAY, each packet with its track.
    pub fn early_media(&self) -> impl Iterator<Item = (usize, Media<'_>)> {
        let packets = self.early.iter().flat_map(|early| &early.packets);
        packets
            .filter(|(inbound, _)| inbound.lane == Lane::Rtp)
            .filter_map(|(inbound, bytes)| Some((inbound.track, Packet::parse(bytes)?.media)))
    }

    /// A PLAY has been sent, so packets are held back until it is settled.
    pub(super) fn expect_play(&mut self, is_playing: bool) {
        self.early.get_or_insert(Early { packets: Vec::new(), bytes: 0, is_mixed: is_playing });
    }

    /// Keeps the packet and returns true, if a PLAY awaits its reply.
    pub(super) fn hold(&mut self, inbound: Inbound, bytes: &[u8]) -> bool {
        let Some(early) = &mut self.early else { return false };
        early.bytes += bytes.len() + EARLY_OVERHEAD;
        if early.bytes <= MAX_EARLY_BYTES {
            early.packets.push((inbound, bytes.into()));
        }
        true
    }

    /// A PLAY has been agreed to by an origin that was playing. Releases the packets of that earlier
    /// play, which must be received before [`Self::begin`]. Only its number can show which of two
    /// plays a packet belongs to, so one with no number is not stored as either's.
    pub fn release_earlier_play(
        &mut self,
        engine: &mut Engine,
        now: Instant,
        response: &PlayResponse,
        is_seek: bool,
    ) {
        let Some(early) = self.early.as_mut().filter(|early| early.is_mixed) else { return };
        let mut is_doubtful = false;
        for (inbound, bytes) in std::mem::take(&mut early.packets) {
            let Track { receiver, is_bare, .. } = &self.tracks[inbound.track];
            if *is_bare || inbound.lane != Lane::Rtp {
                continue;
            }
            let mut start = response.tracks[inbound.track];
            // The timestamps of a play that carries on say nothing of where the earlier one ends.
            if !is_seek {
                start.ticks = None;
            }
            match (start.seq, Packet::parse(&bytes)) {
                (Some(_), Some(packet)) if !receiver.is_before_next_play(start, &packet) => {
                    early.packets.push((inbound, bytes));
                }
                (seq, packet) => {
                    is_doubtful |= seq.is_none() || packet.is_none();
                    self.released.push((inbound, bytes));
                }
            }
        }
        if is_doubtful {
            self.report(engine, now, Event::Untrusted);
        }
    }

    /// The PLAY has been agreed to.
    pub(super) fn begin(&mut self, response: &PlayResponse) {
        let from_start = response.position == Some(Micros::ZERO);
        for (index, (track, &start)) in self.tracks.iter_mut().zip(&response.tracks).enumerate() {
            track.receiver.begin(start);
            track.has_had_date = false;
            track.intake = track.is_bare.then(|| Intake::new(index, from_start));
        }
        let Some(early) = self.early.take() else { return };
        for (inbound, bytes) in early.packets {
            // Only its number can show which of two plays a packet belongs to.
            let is_numbered = inbound.lane == Lane::Rtp
                && !self.tracks[inbound.track].is_bare
                && response.tracks[inbound.track].seq.is_some();
            if is_numbered || !early.is_mixed {
                self.released.push((inbound, bytes));
            }
        }
    }

    /// The PLAY has been refused, which leaves all as it was.
    pub(super) fn cancel_play(&mut self) {
        if let Some(early) = self.early.take() {
            self.released.extend(early.packets);
        }
    }

    /// The PLAY will never be answered, so there is no telling whose the packets before it are.
    pub(super) fn drop_early(&mut self) {
        self.early = None;
    }

    /// Says what a packet is, and takes note of it. The engine hears nothing yet.
    pub(super) fn classify<'a>(&mut self, inbound: Inbound, bytes: &'a [u8]) -> Received<'a> {
        let Track { receiver, is_bare, .. } = &mut self.tracks[inbound.track];
        let may_be_rtp = inbound.lane == Lane::Rtp && !*is_bare;
        let packet = if may_be_rtp { Packet::parse(bytes) } else { None };
        if !receiver.trusts(inbound.source, packet.map(|packet| packet.seq)) {
            if self.ports == Ports::Abandoned {
                self.ports = Ports::Reused;
            }
            return Received::Foreign;
        }
        match packet {
            Some(packet) => Received::Rtp(packet, receiver.classify(&packet)),
            None if *is_bare => Received::Bare,
            None => {
                let notice = Notice::parse(bytes);
                if receiver.is_about_other_stream(&notice) {
                    return Received::Control(Notice::default());
                }
                receiver.handle_rtcp(&notice);
                Received::Control(notice)
            }
        }
    }

    /// Tells the engine of a packet that has been classified.
    pub(super) fn report_packet(
        &mut self,
        engine: &mut Engine,
        now: Instant,
        selection: &Selection,
        track: usize,
        received: &Received<'_>,
        bytes: &[u8],
    ) {
        let Some(upstream) = self.upstream else { return };
        match *received {
            Received::Rtp(Packet { seq, media, .. }, Arrival::Current) => {
                let has_had_date = &mut self.tracks[track].has_had_date;
                let (date, body) = match selection.time_base {
                    TimeBase::Clock { midnight } => stamps::read(&media, midnight, !*has_had_date),
                    TimeBase::Npt => (None, media.body.into()),
                };
                *has_had_date |= date.is_some();
                let media = Media { body: &body, ..media };
                let packet = &InboundPacket { seq, media, doubtful: false, date, due: None };
                upstream.report(engine, now, Event::Packet { track, packet });
            }
            // Each viewer of a tuner is sent its own signal status.
            Received::Control(Notice { has_app_data: true, .. }) if selection.tuner.is_none() => {
                upstream.report(engine, now, Event::Remarked);
            }
            Received::Control(Notice { report: Some(report), ref cname, bye: false, .. }) => {
                let cname = cname.as_deref();
                upstream.report(engine, now, Event::Dated { track, report, cname });
            }
            Received::Foreign | Received::Control(_) | Received::Rtp(_, Arrival::Stale) => {}
            Received::Rtp(..) if self.ports != Ports::Owned => self.ports = Ports::Reused,
            Received::Rtp(_, Arrival::Stray) => {}
            Received::Rtp(_, Arrival::OtherStream) => {
                upstream.report(engine, now, Event::Untrusted)
            }
            Received::Rtp(_, Arrival::AnnouncedStream) => {
                upstream.report(engine, now, Event::WrongContent)
            }
            Received::Bare => {
                if let Some(intake) = &mut self.tracks[track].intake {
                    intake.push(engine, upstream, now, bytes);
                }
            }
        }
    }

    /// Reports the track's end, if the origin has said goodbye. That is suspect if the session
    /// `may_have_timed_out`.
    pub(super) fn report_goodbye(
        &self,
        engine: &mut Engine,
        now: Instant,
        track: usize,
        may_have_timed_out: bool,
    ) {
        let Some(ending) = self.tracks[track].receiver.ending() else { return };
        let ending = if may_have_timed_out { Ending::Suspect } else { ending };
        let signals = Signals { goodbye: true, ..Signals::default() };
        self.report(engine, now, Event::Ended { track, ending, signals });
        // A track that has been torn down will say nothing.
        for track in (0..self.tracks.len()).filter(|&track| self.tracks[track].is_torn_down) {
            self.report(engine, now, Event::Ended { track, ending, signals });
        }
    }

    /// Takes a request of the origin's about this session. If that announces the end of the title,
    /// reports the end and returns true.
    pub fn handle_request(&mut self, engine: &mut Engine, now: Instant, request: &Message) -> bool {
        let mut notices = NOTICE_HEADERS.iter().filter_map(|name| request.header(name));
        if !notices.any(|notice| notice.starts_with(END_OF_STREAM)) {
            if is_remark(request) {
                self.report(engine, now, Event::Remarked);
            }
            return false;
        }
        self.flush(engine);
        // Any BYE that has come with it is being held back, so the end would be stored without that.
        if self.early.as_ref().is_some_and(|early| early.is_mixed) {
            self.report(engine, now, Event::Untrusted);
        }
        for (index, track) in self.tracks.iter().enumerate() {
            let is_cut = |intake: &Intake| !intake.walker().is_between_packets();
            let is_truncated = track.intake.as_ref().is_some_and(is_cut);
            let ending = if is_truncated { Ending::Truncated } else { Ending::Clean };
            let signals = Signals { notice: true, ..Signals::default() };
            self.report(engine, now, Event::Ended { track: index, ending, signals });
        }
        true
    }

    /// Reports the datagrams of bare streams that have been held for long enough.
    pub fn poll(&mut self, engine: &mut Engine, now: Instant) {
        let Some(upstream) = self.upstream else { return };
        for intake in self.tracks.iter_mut().filter_map(|track| track.intake.as_mut()) {
            intake.poll(engine, upstream, now);
        }
    }

    /// The origin has stopped, so all the datagrams of bare streams are reported.
    pub(super) fn flush(&mut self, engine: &mut Engine) {
        let Some(upstream) = self.upstream else { return };
        for intake in self.tracks.iter_mut().filter_map(|track| track.intake.as_mut()) {
            intake.flush(engine, upstream);
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.tracks.iter().filter_map(|track| track.intake.as_ref()?.deadline()).min()
    }
}

/// Whether a request of the origin's says that it has ended the session.
pub fn ends_session(request: &Message) -> bool {
    const SESSION_TERMINATED: &str = "5402";
    let mut notices = NOTICE_HEADERS.iter().filter_map(|name| request.header(name));
    request.method() == Some("TEARDOWN")
        || notices.any(|notice| notice.starts_with(SESSION_TERMINATED))
}

/// Whether a request of the origin's tells of the title, and is not a keep-alive or about the fate
/// of one session. Notices from 4000 up are errors.
fn is_remark(request: &Message) -> bool {
    let mut notices = NOTICE_HEADERS.iter().filter_map(|name| request.header(name));
    let is_about_title = match notices.next() {
        Some(notice) => notice < "4",
        None => !request.body().is_empty(),
    };
    is_about_title && matches!(request.method(), Some("ANNOUNCE" | "SET_PARAMETER"))
}
