//! One session at the model origin: where it is in the title, and the packets that it sends.

use millpond::wire::ClockRate;
use millpond::wire::rtcp::{Ntp, SenderReport};
use millpond::wire::rtp::{Flags, Media, SeqNo};
use millpond::wire::rtsp::{Message, Pair, Range, Transport, interleave};

use super::stamps::Stamps;
use super::tuner::Tuner;
use super::{Output, Peer, SERVER_PORT};
use crate::twin::UNIX_START;
use crate::twin::calendar::{self, GAP, GAP_AT};
use crate::twin::content::{Content, Place, Version};
use crate::twin::scenario::{EVENT, FIRST_REPORT, FOREIGN_SSRC, OriginTrait, Scenario};
use crate::world::{Micros, URL};

const PREVIEW: Micros = Micros::secs(6);
const DEFAULT_START: Micros = Micros::secs(4);
const CHAPTER: Micros = Micros::secs(7);
const SOUND_LEAD: Micros = Micros::millis(400);
const REPORT_INTERVAL: Micros = Micros::secs(3);
const PING_INTERVAL: Micros = Micros::secs(5);
const EVENT_INTERVAL: Micros = Micros::secs(9);
const YEAR: Micros = Micros::secs(365 * 86_400);
const PARAMETER_SET: [u8; 4] = [0x67, 1, 2, 3];
const APP_PACKET: [u8; 12] = [0x80, 204, 0, 2, 0, 0, 0, 0, b't', b'w', b'i', b'n'];

enum Route {
    Udp(Pair<u16>),
    Interleaved(Pair<u8>),
}

/// One track's RTP source. Its SSRC, numbering and clock carry on across seeks.
struct Sender {
    peer: Peer,
    track: usize,
    route: Route,
    clock: ClockRate,
    ssrc: u32,
    seq: SeqNo,
    ticks_at_zero: u32,
    /// The index of the track's next packet. It is past the last until a PLAY has started the track.
    next: usize,
    owes_parameter_sets: bool,
    stamps: Stamps,
    /// How far its timestamps leap at the gap in the recording.
    leap: Micros,
    packets: u32,
    octets: u32,
}

impl Sender {
    fn ticks_at(&self, position: Micros) -> u32 {
        let leap = if position >= GAP_AT { self.leap } else { Micros::ZERO };
        self.ticks_at_zero.wrapping_add(self.clock.ticks(position + leap))
    }

    fn rtp_info(&self, from: Micros) -> String {
        format!("url={URL}/track{};seq={};rtptime={}", self.track, self.seq.0, self.ticks_at(from))
    }

    fn rtp(&mut self, ticks: u32, marker: bool, stamp: Option<Vec<u8>>, payload: &[u8]) -> Output {
        let flags = Flags([u8::from(stamp.is_some()) << 4, u8::from(marker) << 7 | 96]);
        let body = &[&stamp.unwrap_or_default(), payload].concat();
        let media = Media { flags, ticks: self.ticks_at_zero.wrapping_add(ticks), body };
        let bytes = [&media.header(self.seq, self.ssrc)[..], body].concat();
        self.seq = self.seq.plus(1);
        self.packets += 1;
        self.octets += body.len() as u32;
        self.output(false, bytes)
    }

    fn foreign_packets(&self) -> [Output; 2] {
        let media = Media { flags: Flags([0, 96]), ticks: 0, body: b"another session" };
        let rtp = [&media.header(SeqNo(7), FOREIGN_SSRC), media.body].concat();
        let report =
            SenderReport { ssrc: FOREIGN_SSRC, ntp: Ntp(0), ticks: 0, packets: 1, octets: 1 };
        [self.output(false, rtp), self.output(true, report.encode("other", true))]
    }

    fn output(&self, is_rtcp: bool, bytes: Vec<u8>) -> Output {
        match self.route {
            Route::Udp(ports) => Output::Datagram {
                viewer: self.peer.viewer,
                from: SERVER_PORT + 2 * self.track as u16 + u16::from(is_rtcp),
                to: if is_rtcp { ports.rtcp } else { ports.rtp },
                bytes,
            },
            Route::Interleaved(channels) => {
                let channel = if is_rtcp { channels.rtcp } else { channels.rtp };
                let prefix = interleave(channel, bytes.len() as u16);
                Output::Stream(self.peer, [&prefix[..], &bytes].concat())
            }
        }
    }
}

#[derive(Clone, Copy)]
enum State {
    Ready,
    Playing(Play),
    /// It has been paused, or has reached the end of its range.
    Stopped(Micros),
}

#[derive(Clone, Copy)]
struct Play {
    since: Micros,
    from: Micros,
    until: Micros,
    scale: i64,
    next_report: Micros,
    next_ping: Micros,
    is_before_chapter: bool,
}

impl Play {
    fn position(&self, now: Micros) -> Micros {
        self.until.min(self.from + (now - self.since) * self.scale)
    }

    fn time_of(&self, position: Micros) -> Micros {
        self.since + (position - self.from + Micros(self.scale - 1)) / self.scale
    }
}

pub struct Session<'a> {
    scenario: &'a Scenario,
    content: &'a Content,
    /// The connection on which it was set up.
    pub peer: Peer,
    number: u32,
    version: Version,
    is_guest: bool,
    /// A parameter has been set, which the replies to fast forward then show.
    pub has_parameter: bool,
    /// A PLAY has named a language, which lasts for the session.
    is_dubbed: bool,
    senders: Vec<Sender>,
    /// Its `next` counts events.
    metadata: Option<Sender>,
    tuner: Option<Tuner>,
    state: State,
    /// The scale of the last PLAY that named one.
    last_scale: i64,
    is_paused: bool,
    /// It has played to the title's end, and has not been paused since.
    has_run_out: bool,
    requests_sent: u32,
}

impl<'a> Session<'a> {
    /// `count` is how many sessions this viewer has had, with this one.
    pub fn new(scenario: &'a Scenario, content: &'a Content, peer: Peer, count: u32) -> Self {
        Self {
            scenario,
            content,
            peer,
            number: 10_000 * (peer.viewer as u32 + 1) + 10 * count,
            version: Version::Plain,
            is_guest: false,
            has_parameter: false,
            is_dubbed: false,
            senders: Vec::new(),
            metadata: None,
            tuner: scenario.has(OriginTrait::IsTuner).then(Tuner::default),
            state: State::Ready,
            last_scale: 1,
            is_paused: false,
            has_run_out: false,
            requests_sent: 0,
        }
    }

    pub fn is_known_as(&self, id: &str) -> bool {
        id.parse::<u32>().is_ok_and(|id| id / 10 == self.number / 10)
    }

    /// The number of a tuner's stream.
    pub fn stream(&self) -> Option<u32> {
        self.tuner.as_ref().map(|_| self.number / 1_000)
    }

    pub fn packets_sent(&self) -> usize {
        self.senders.iter().map(|sender| sender.packets as usize).sum()
    }

    pub fn is_interleaved(&self) -> bool {
        matches!(self.senders[0].route, Route::Interleaved(_))
    }

    /// Returns the session id for the reply, and the SSRC if the reply is to name it.
    pub fn add_track(
        &mut self,
        track: usize,
        transport: &Transport,
        request: &Message,
    ) -> (u32, Option<u32>) {
        self.is_guest = request.header("User-Agent").unwrap().starts_with("guest");
        if self.has(OriginTrait::VariesByLanguage) && request.header("Accept-Language").is_some()
            || self.has(OriginTrait::VariesByUser) && self.is_guest
            || self.scenario.replaced_for.is_some_and(|first| self.peer.viewer >= first)
        {
            self.version = Version::French;
        }
        let own_id = self.number + track as u32;
        let ssrc = own_id.wrapping_mul(0x9e37_79b9);
        if let Some(tuner) = &mut self.tuner {
            tuner.tune(request.url().unwrap());
        }
        let source = self.content.title().tracks.get(track);
        let has_leap = self.scenario.has_dated(OriginTrait::TimestampsLeap);
        let sender = Sender {
            peer: self.peer,
            track,
            route: match transport.client_port {
                Some(ports) => Route::Udp(ports),
                None => Route::Interleaved(transport.interleaved.unwrap()),
            },
            clock: ClockRate::new(source.map_or(90_000, |source| source.hertz)).unwrap(),
            ssrc,
            seq: SeqNo((ssrc >> 8) as u16),
            ticks_at_zero: ssrc.rotate_left(13),
            next: usize::MAX,
            owes_parameter_sets: false,
            stamps: Stamps::default(),
            leap: if has_leap { GAP } else { Micros::ZERO },
            packets: 0,
            octets: 0,
        };
        match source {
            Some(_) => self.senders.push(sender),
            None => self.metadata = Some(sender),
        }
        let id = if self.has(OriginTrait::SessionPerTrack) { own_id } else { self.number };
        (id, self.has(OriginTrait::AnnouncesSsrc).then_some(ssrc))
    }

    pub fn position(&self, now: Micros) -> Micros {
        match self.state {
            State::Ready => Micros::ZERO,
            State::Playing(play) => play.position(now),
            State::Stopped(position) => position,
        }
    }

    pub fn drop_sound(&mut self) {
        self.metadata.take_if(|sender| sender.track == 1);
        self.senders.truncate(1);
    }

    /// Whether the last request that started or stopped it was a PAUSE.
    pub fn is_paused(&self) -> bool {
        self.is_paused
    }

    pub fn is_stuck_at_the_end(&self) -> bool {
        self.has_run_out && self.has(OriginTrait::IsLive555) && !self.has(OriginTrait::NoDuration)
    }

    pub fn pause(&mut self, now: Micros) {
        self.is_paused = true;
        self.has_run_out = false;
        if let State::Playing(play) = self.state {
            self.state = State::Stopped(play.position(now));
        }
    }

    pub fn play(&mut self, now: Micros, request: &Message) -> Message {
        if let Some(tuner) = &mut self.tuner {
            tuner.tune(request.url().unwrap());
            if let State::Playing(_) = self.state {
                return Message::reply(200, "OK");
            }
        }
        let asked = request.header("Range").and_then(|it| calendar::read_range(self.scenario, it));
        let asked_start = asked.and_then(|range| range.start);
        if self.has(OriginTrait::RefusesSeeks) && asked_start > Some(Micros::ZERO) {
            return Message::reply(457, "Invalid Range");
        }
        let is_live = self.has(OriginTrait::Live);
        let target = if is_live { self.live_target(now, asked) } else { self.target(asked_start) };
        let from = target.unwrap_or(self.position(now));
        let asked_end = asked.and_then(|range| range.end);
        let limit = self.limit(asked_end);
        let until = limit.unwrap_or(self.content.title().duration).max(from);
        // A live title cannot be played faster than it is made.
        let named_scale = request.header("Scale").map(|scale| scale.parse::<f64>().unwrap() as i64);
        let kept_scale = if self.has(OriginTrait::KeepsScale) { self.last_scale } else { 1 };
        self.last_scale = if is_live { 1 } else { named_scale.unwrap_or(kept_scale) };
        self.is_paused = false;
        self.is_dubbed |= request.header("x-Audio-Language").is_some();
        self.state = State::Playing(Play {
            since: now,
            from,
            until,
            scale: self.last_scale,
            next_report: if self.has(OriginTrait::ReportsFirst) { now } else { now + FIRST_REPORT },
            is_before_chapter: from < CHAPTER,
            next_ping: now + PING_INTERVAL,
        });
        let rtp_info = self.cue(from, target.is_some());
        for sender in &mut self.senders {
            sender.stamps.cseq = request.cseq().unwrap();
            sender.stamps.has_jumped |= target.is_some();
        }
        if self.is_stuck_at_the_end() {
            self.state = State::Stopped(from);
        }

        let mut range = Range { start: Some(from), end: Some(until) };
        if self.has(OriginTrait::EchoesRange) {
            range.start = asked_start.or(range.start);
        }
        if self.has(OriginTrait::LeavesRangeOpen) || self.has(OriginTrait::NoDuration) {
            range.end = limit;
        }
        if is_live {
            let start = self.has(OriginTrait::CountsFromZero).then_some(Micros::ZERO);
            range = Range { start, end: None };
        }
        let mut reply = Message::reply(200, "OK");
        if self.tuner.is_none() {
            reply.set("Range", calendar::write_range(self.scenario, range));
        }
        if self.scenario.has_live(OriginTrait::RepliesWithDate) {
            reply.set("Range", format!("clock={}-", calendar::write_date(self.date(now))));
        }
        if named_scale.is_some() {
            reply.set("Scale", format!("{}.000000", self.last_scale));
        }
        if named_scale > Some(1) {
            reply.set("x-has-parameter", self.has_parameter);
        }
        if !self.has(OriginTrait::NoRtpInfo) {
            reply.set("RTP-Info", rtp_info);
        }
        reply
    }

    /// Starts the sound where the picture is. A picture that is not playing stays stopped.
    pub fn play_sound(&mut self, now: Micros, request: &Message) -> Message {
        if !matches!(self.state, State::Playing(_)) {
            self.play(now, request);
            self.senders[0].next = usize::MAX;
        }
        let position = self.position(now);
        let sound = &mut self.senders[1];
        sound.next = self.content.title().tracks[1].index_at(position);
        Message::reply(200, "OK").with("RTP-Info", sound.rtp_info(position))
    }

    /// Where a PLAY of a recording starts, unless it carries on.
    fn target(&self, asked: Option<Micros>) -> Option<Micros> {
        match (asked, self.state) {
            (Some(asked), _) if !self.has(OriginTrait::IgnoresRange) => {
                Some(self.content.title().key_frame_before(asked))
            }
            (None, State::Ready) if self.has(OriginTrait::HasDefaultStart) => Some(DEFAULT_START),
            (_, State::Ready) => Some(Micros::ZERO),
            _ => None,
        }
    }

    /// Where a PLAY of a live title starts, unless it carries on.
    fn live_target(&self, now: Micros, asked: Option<Range>) -> Option<Micros> {
        let title = self.content.title();
        let shifts = self.has(OriginTrait::TimeShift);
        match (asked, self.state) {
            (Some(Range { start: Some(start), .. }), _) if shifts && start > Micros::ZERO => {
                Some(title.key_frame_before(start.min(now)))
            }
            (None, State::Stopped(_)) if shifts => None,
            (None, State::Playing(_)) => None,
            (_, State::Playing(_)) if !shifts => None,
            _ if self.has(OriginTrait::StartsAtLastKeyFrame) => Some(title.key_frame_before(now)),
            _ => Some(now),
        }
    }

    /// Where a PLAY must stop, if not at the title's end.
    fn limit(&self, asked: Option<Micros>) -> Option<Micros> {
        if self.has(OriginTrait::Live) {
            return None;
        }
        let asked = if self.has(OriginTrait::IgnoresRange) { None } else { asked };
        if self.is_guest && self.has(OriginTrait::GuestsGetPreview) {
            return Some(asked.unwrap_or(PREVIEW).min(PREVIEW));
        }
        asked
    }

    /// Readies each track for a play, and returns the RTP-Info for it.
    fn cue(&mut self, from: Micros, moves: bool) -> String {
        let mut entries = Vec::new();
        for sender in &mut self.senders {
            let mut start = from;
            if moves && sender.track > 0 && self.scenario.has(OriginTrait::SoundLeads) {
                start = Micros::ZERO.max(from - SOUND_LEAD);
            }
            if moves {
                sender.next = self.content.title().tracks[sender.track].index_at(start);
            }
            let track = &self.content.title().tracks[sender.track];
            sender.owes_parameter_sets =
                track.media.contains("H264") && self.scenario.has(OriginTrait::ParameterSetsOnce);
            entries.push(sender.rtp_info(from));
        }
        let title_tracks = entries.len();
        if let Some(sender) = &mut self.metadata {
            if moves {
                sender.next = ((from - Micros(1)).0 / EVENT_INTERVAL.0) as usize + 1;
            }
            entries.push(sender.rtp_info(from));
        }
        if self.has(OriginTrait::ListsEveryTrack) {
            let others = title_tracks..self.content.title().tracks.len();
            entries.extend(others.map(|track| format!("url={URL}/track{track};seq=0;rtptime=0")));
        }
        entries.join(",")
    }

    pub fn deadline(&self) -> Option<Micros> {
        let State::Playing(play) = self.state else { return None };
        let mut next = play.until;
        for sender in &self.senders {
            if let Some(unit) = self.content.title().tracks[sender.track].units.get(sender.next) {
                next = next.min(unit.due);
            }
        }
        Some(play.time_of(next.max(play.from)).min(play.next_report).min(play.next_ping))
    }

    /// Returns true if this brings the play to the end of the title.
    pub fn send_due(&mut self, now: Micros, output: &mut Vec<Output>) -> bool {
        let State::Playing(mut play) = self.state else { return false };
        let position = play.position(now);
        if play.next_report == play.since {
            play.next_report += REPORT_INTERVAL;
            self.send_reports(now, false, output);
        }
        self.send_media(&play, position, output);
        self.send_events(position, output);
        if position == play.until {
            self.state = State::Stopped(position);
            let is_title_end = position == self.content.title().duration;
            self.has_run_out = is_title_end;
            self.signal_end(now, is_title_end, output);
            return is_title_end;
        }
        if now >= play.next_report {
            let is_second = (REPORT_INTERVAL..REPORT_INTERVAL * 2).contains(&(now - play.since));
            if is_second && self.has(OriginTrait::LeaksOtherSession) && !self.is_interleaved() {
                output.extend(self.senders.iter().flat_map(Sender::foreign_packets));
            }
            play.next_report += REPORT_INTERVAL;
            self.send_reports(now, false, output);
        }
        if position >= CHAPTER
            && std::mem::take(&mut play.is_before_chapter)
            && self.has(OriginTrait::AnnouncesChapter)
        {
            let request = self.request(Message::request("ANNOUNCE", URL).with_body(b"chapter: 2"));
            output.push(request);
        }
        if now >= play.next_ping {
            play.next_ping += PING_INTERVAL;
            if self.has(OriginTrait::PingsViewer) {
                output.push(self.request(Message::request("GET_PARAMETER", URL)));
            }
        }
        self.state = State::Playing(play);
        false
    }

    fn send_media(&mut self, play: &Play, position: Micros, output: &mut Vec<Output>) {
        let is_changed = self.has_parameter || self.is_dubbed;
        let tuned = self.tuner.as_ref().map(Tuner::version);
        let version = match play.scale {
            _ if tuned.is_some() => tuned.flatten().unwrap_or(Version::Plain),
            1 if is_changed && self.has(OriginTrait::ObeysParameter) => Version::French,
            1 => self.version,
            _ => Version::FastForward,
        };
        for sender in &mut self.senders {
            let track = &self.content.title().tracks[sender.track];
            while let Some(unit) = track.units.get(sender.next)
                && unit.due <= position
                && unit.due < play.until
            {
                if tuned == Some(None) {
                    sender.next += 1;
                    continue;
                }
                if std::mem::take(&mut sender.owes_parameter_sets) {
                    output.push(sender.rtp(unit.ticks, false, None, &PARAMETER_SET));
                }
                let place = Place { version, track: sender.track, index: sender.next };
                let stamp = sender.stamps.next(self.scenario, track, sender.next, play.until);
                let packet =
                    sender.rtp(unit.ticks, unit.marker, stamp, self.content.payload(place));
                let can_lose = matches!(sender.route, Route::Udp(_));
                if !(can_lose && self.scenario.loses(self.peer.viewer, sender.next)) {
                    output.push(packet);
                }
                sender.next += 1;
            }
        }
    }

    fn send_events(&mut self, position: Micros, output: &mut Vec<Output>) {
        let reports_events = self.has(OriginTrait::ReportsEvents);
        let Some(sender) = self.metadata.as_mut().filter(|_| reports_events) else { return };
        let due = EVENT_INTERVAL * sender.next as i64;
        if sender.next != usize::MAX && due <= position {
            let ticks = sender.ticks_at(due).wrapping_sub(sender.ticks_at_zero);
            let event = format!("{EVENT}{}/>", sender.next);
            output.push(sender.rtp(ticks, true, None, event.as_bytes()));
            sender.next += 1;
        }
    }

    fn signal_end(&mut self, now: Micros, is_title_end: bool, output: &mut Vec<Output>) {
        let closes = is_title_end && self.has(OriginTrait::ClosesAtEnd);
        if !self.has(OriginTrait::NoBye) && !closes {
            self.send_reports(now, true, output);
        }
        if is_title_end && self.has(OriginTrait::AnnouncesEnd) {
            let notice = "2101 \"End-of-Stream Reached\"";
            output.push(self.request(Message::request("ANNOUNCE", URL).with("Notice", notice)));
        }
    }

    /// Tells the viewer that the session is over, if this origin does.
    pub fn dismiss(&mut self, now: Micros, output: &mut Vec<Output>) {
        if self.has(OriginTrait::DismissesWithBye) {
            self.send_reports(now, true, output);
        }
        if self.has(OriginTrait::DismissesWithNotice) {
            let notice = "5402 \"Client Session Terminated\"";
            output.push(self.request(Message::request("ANNOUNCE", URL).with("Notice", notice)));
        }
    }

    /// The date that it gives the present position.
    fn date(&self, now: Micros) -> Micros {
        match self.has(OriginTrait::CameraClock) {
            true if self.scenario.is_dated() => {
                calendar::date_of(self.scenario, self.position(now))
            }
            true => UNIX_START - YEAR + self.position(now),
            false => UNIX_START + now,
        }
    }

    fn send_reports(&self, now: Micros, bye: bool, output: &mut Vec<Output>) {
        let position = self.position(now);
        let date = self.date(now);
        for sender in self.senders.iter().chain(&self.metadata) {
            let report = SenderReport {
                ssrc: sender.ssrc,
                ntp: Ntp::from_unix(date),
                ticks: sender.ticks_at(position),
                packets: sender.packets,
                octets: sender.octets,
            };
            output.push(sender.output(true, report.encode("origin", bye)));
            if self.has(OriginTrait::SendsAppPackets) {
                output.push(sender.output(true, APP_PACKET.to_vec()));
            }
            if let Some(tuner) = &self.tuner {
                output.push(sender.output(true, tuner.status()));
            }
        }
    }

    fn request(&mut self, request: Message) -> Output {
        self.requests_sent += 1;
        let request = request.with("CSeq", self.requests_sent).with("Session", self.number);
        Output::Stream(self.peer, request.as_bytes().to_vec())
    }

    fn has(&self, wanted: OriginTrait) -> bool {
        self.scenario.has(wanted)
    }
}
