//! An RTSP server with adjustable behaviour.

use std::ops;
use std::rc::Rc;

use fastrand::Rng;
use millpond::clock::Instant;
use millpond::wire::rtcp::{Ntp, SenderReport};
use millpond::wire::rtp::{Flags, Media, SeqNo};
use millpond::wire::rtsp::{Frame, Framer, Message, Pair, Range, Transport, interleave};
use millpond::wire::{ClockRate, Micros};

use super::seeds::fork;
use super::title::Title;

/// The first track's RTP port. Each track has two.
pub const SERVER_PORT: u16 = 6000;
pub const PARAMETER_SET: [u8; 4] = [0x67, 1, 2, 3];

/// How an origin behaves. By default it seeks to the key frame before the point asked for, and says so.
#[derive(Clone, Debug, Default)]
pub struct Behaviour {
    pub echoes_range: bool,
    pub ignores_range: bool,
    pub refuses_range: bool,
    /// It starts at the key frame after the point.
    pub lands_late: bool,
    pub audio_lead: Micros,
    pub adds_parameter_sets: bool,
    pub no_duration: bool,
    pub no_goodbye: bool,
    pub no_rtp_info: bool,
    pub first_seq: Option<u16>,
    pub ends_early_by: Micros,
    pub refuses_pause: bool,
    /// It answers PAUSE and plays on.
    pub ignores_pause: bool,
    pub hangs_up_after_teardown: bool,
    /// It plays from wherever the title has got to since this moment.
    pub live_since: Option<Instant>,
    /// The `Authorization` that a request must have, given its method.
    pub credentials: Option<fn(&str) -> Option<String>>,
    pub extra_header: Option<(&'static str, &'static str)>,
    /// These replace text in each reply, in order, and in the description before its length is taken.
    pub misspellings: &'static [(&'static str, &'static str)],
    /// This is sent instead of each reply.
    pub canned_reply: Option<Vec<u8>>,
    /// It issues the session's id at OPTIONS, and hangs up on a DESCRIBE that lacks it.
    pub greets: bool,
    /// This is added to the channels that the viewer asks for.
    pub channel_shift: u8,
    pub sends_before_it_answers: bool,
    /// It sends this much slower than real time, as through a narrow link.
    pub slowness: f64,
    /// Its first packet comes this long after its reply to PLAY.
    pub start_delay: Micros,
    pub fault: Option<Fault>,
    /// It refuses a preload more sessions than this.
    pub max_sessions: Option<usize>,
    /// A seek in one of a preload's extra sessions moves its main session too.
    pub shares_one_stream: bool,
    /// This follows each reply.
    pub junk: &'static [u8],
}

/// What befalls a connection at its request of this number, counted from 0.
#[derive(Clone, Copy, Debug)]
pub enum Fault {
    /// It stays open, and nothing more comes from it.
    Hang(usize),
    Reset(usize),
}

impl Behaviour {
    fn misspell(&self, text: String) -> String {
        self.misspellings.iter().fold(text, |text, (right, wrong)| text.replace(right, wrong))
    }
}

#[derive(Clone)]
pub enum Output {
    Stream(Vec<u8>),
    /// `units` are those of the track that it carries.
    Datagram {
        from: u16,
        to: u16,
        bytes: Vec<u8>,
        units: ops::Range<usize>,
    },
    HangUp,
}

struct Sender {
    track: usize,
    client: Option<Pair<u16>>,
    channels: Pair<u8>,
    ssrc: u32,
    seq: SeqNo,
    base: u32,
    next: usize,
    packets: u32,
    ended: bool,
    parameter_sets_due: bool,
}

/// One connection, with at most one session.
pub struct Server {
    title: Rc<Title>,
    rng: Rng,
    framer: Framer,
    session: u32,
    senders: Vec<Sender>,
    /// When the title's start was due, while playing.
    epoch: Option<Instant>,
    /// How long a second of the title takes.
    stretch: f64,
    position: Micros,
    end: Micros,
    next_report: Micros,
    pub requests: Vec<Message>,
    /// All that it has sent on the connection, but for media.
    pub said: Vec<u8>,
    pub output: Vec<Output>,
    pub media_bytes: usize,
}

impl Server {
    pub fn new(title: Rc<Title>) -> Self {
        Self {
            end: title.duration,
            title,
            rng: fork(),
            framer: Framer::default(),
            session: 0,
            senders: Vec::new(),
            epoch: None,
            stretch: 1.0,
            position: Micros::ZERO,
            next_report: Micros::ZERO,
            requests: Vec::new(),
            said: Vec::new(),
            output: Vec::new(),
            media_bytes: 0,
        }
    }

    pub fn is_playing(&self) -> bool {
        self.deadline().is_some()
    }

    pub fn position(&self) -> Micros {
        self.position
    }

    /// Goes on from another place, with no break in its numbers or its timestamps.
    pub fn jump_to(&mut self, now: Instant, position: Micros) {
        for sender in &mut self.senders {
            let track = &self.title.tracks[sender.track];
            let step = ClockRate::new(track.hertz).unwrap().ticks(self.position - position);
            sender.base = sender.base.wrapping_add(step);
            sender.next = track.index_at(position);
        }
        self.position = position;
        self.epoch = Some(now + -position);
    }

    pub fn reset(&mut self) {
        self.framer = Framer::default();
        self.epoch = None;
        self.position = Micros::ZERO;
        self.senders.clear();
    }

    pub fn receive(&mut self, now: Instant, behaviour: &Behaviour, bytes: &[u8]) {
        self.framer.push(bytes);
        while let Some(frame) = self.framer.pop() {
            let Frame::Message(request) = frame else { continue };
            match behaviour.fault {
                Some(Fault::Hang(number)) if number == self.requests.len() => return self.reset(),
                Some(Fault::Reset(number)) if number == self.requests.len() => {
                    self.requests.push(request);
                    self.output.push(Output::HangUp);
                    return self.reset();
                }
                _ => {}
            }
            let mut reply =
                self.answer(now, behaviour, &request).with("CSeq", request.cseq().unwrap());
            if let Some((name, value)) = behaviour.extra_header {
                reply.set(name, value);
            }
            let (head, body) =
                reply.as_bytes().split_at(reply.as_bytes().len() - reply.body().len());
            let head = behaviour.misspell(String::from_utf8(head.into()).unwrap());
            let bytes = [head.as_bytes(), body, behaviour.junk].concat();
            let bytes = behaviour.canned_reply.clone().unwrap_or(bytes);
            if behaviour.sends_before_it_answers {
                self.poll(now, behaviour);
            }
            self.said.extend(&bytes);
            self.output.push(Output::Stream(bytes));
            let ungreeted =
                behaviour.greets && request.session() != Some(&self.session.to_string());
            if request.method() == Some("TEARDOWN") && behaviour.hangs_up_after_teardown
                || request.method() == Some("DESCRIBE") && ungreeted
            {
                self.output.push(Output::HangUp);
            }
            self.requests.push(request);
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        let due = |sender: &Sender| {
            self.title.tracks[sender.track]
                .units
                .get(sender.next)
                .map_or(self.end, |unit| unit.due.min(self.end))
        };
        let next = self.senders.iter().filter(|sender| !sender.ended).map(due).min()?;
        Some(self.epoch? + Micros((next.0 as f64 * self.stretch).ceil() as i64))
    }

    pub fn poll(&mut self, now: Instant, behaviour: &Behaviour) {
        let Some(epoch) = self.epoch else { return };
        let elapsed = Micros::between(epoch, now).0 as f64;
        self.position = Micros((elapsed / self.stretch + 1e-3) as i64).min(self.end);
        let report = self.position >= self.next_report;
        if report {
            self.next_report = self.position + Micros::secs(3);
        }
        let title = self.title.clone();
        let mut senders = std::mem::take(&mut self.senders);
        for sender in senders.iter_mut().filter(|sender| !sender.ended) {
            let track = &title.tracks[sender.track];
            let group = if track.is_ts { 7 } else { 1 };
            while let Some(next) = track.units.get(sender.next)
                && next.due <= self.position
                && next.due < self.end
            {
                let units = &track.units[sender.next..];
                let count = units.iter().take(group).take_while(|unit| unit.due < self.end).count();
                let units = &units[..count];
                if std::mem::take(&mut sender.parameter_sets_due) {
                    self.send(sender, units[0].ticks, false, &[&PARAMETER_SET], 0);
                }
                let payloads: Vec<_> = units.iter().map(|unit| &unit.payload[..]).collect();
                self.send(sender, units[0].ticks, units[0].marker, &payloads, count);
                sender.next += units.len();
            }
            sender.ended = self.position >= self.end;
            if report || (sender.ended && !behaviour.no_goodbye) {
                let ticks = sender
                    .base
                    .wrapping_add(ClockRate::new(track.hertz).unwrap().ticks(self.position));
                let report = SenderReport {
                    ssrc: sender.ssrc,
                    ntp: Ntp(7 << 40).plus(self.position),
                    ticks,
                    packets: sender.packets,
                    octets: 0,
                };
                self.emit(
                    sender,
                    true,
                    report.encode("origin", sender.ended && !behaviour.no_goodbye),
                    0,
                );
            }
        }
        self.senders = senders;
    }

    fn send(
        &mut self,
        sender: &mut Sender,
        ticks: u32,
        marker: bool,
        payloads: &[&[u8]],
        units: usize,
    ) {
        let media = Media {
            flags: Flags([0, u8::from(marker) << 7 | 96]),
            ticks: sender.base.wrapping_add(ticks),
            body: &[],
        };
        let length: usize = payloads.iter().map(|payload| payload.len()).sum();
        let header = media.header(sender.seq, sender.ssrc);
        let mut bytes = Vec::with_capacity(header.len() + length);
        bytes.extend_from_slice(&header);
        for payload in payloads {
            bytes.extend_from_slice(payload);
        }
        self.emit(sender, false, bytes, units);
        sender.seq = sender.seq.plus(1);
        sender.packets += 1;
        self.media_bytes += length;
    }

    fn emit(&mut self, sender: &Sender, rtcp: bool, bytes: Vec<u8>, units: usize) {
        self.output.push(match sender.client {
            Some(ports) => Output::Datagram {
                from: SERVER_PORT + 2 * sender.track as u16 + u16::from(rtcp),
                to: if rtcp { ports.rtcp } else { ports.rtp },
                bytes,
                units: sender.next..sender.next + units,
            },
            None => {
                let channel = if rtcp { sender.channels.rtcp } else { sender.channels.rtp };
                Output::Stream([&interleave(channel, bytes.len() as u16)[..], &bytes].concat())
            }
        });
    }

    fn answer(&mut self, now: Instant, behaviour: &Behaviour, request: &Message) -> Message {
        let method = request.method().unwrap();
        let url = request.url().unwrap();
        let ok = Message::reply(200, "OK");
        if behaviour.canned_reply.is_some() {
            return ok;
        }
        if behaviour.greets && method == "OPTIONS" && request.session().is_none() {
            self.session = self.rng.u32(..);
            return ok.with("Session", self.session);
        }
        let demanded = behaviour.credentials.and_then(|credentials| credentials(method));
        if demanded.is_some_and(|demanded| request.header("Authorization") != Some(&demanded)) {
            return Message::reply(401, "Unauthorized");
        }
        let exists = behaviour.greets || !self.senders.is_empty();
        if request.session().is_some_and(|id| id != self.session.to_string() || !exists) {
            return Message::reply(454, "Session Not Found");
        }
        match method {
            "DESCRIBE" => ok
                .with("Content-Base", format!("{url}/"))
                .with_body(behaviour.misspell(self.sdp(behaviour)).as_bytes()),
            "SETUP" => self
                .set_up(behaviour, url, request)
                .with("Session", format!("{};timeout=60", self.session)),
            "PLAY" => self.play(now, behaviour, request).with("Session", self.session),
            "PAUSE" if behaviour.refuses_pause => Message::reply(405, "Method Not Allowed"),
            "PAUSE" if self.epoch.is_none() => {
                Message::reply(455, "Method Not Valid in This State")
            }
            "PAUSE" => {
                self.epoch.take_if(|_| !behaviour.ignores_pause);
                ok.with("Session", self.session)
            }
            "TEARDOWN" => {
                self.epoch = None;
                self.position = Micros::ZERO;
                self.senders.clear();
                ok
            }
            _ => ok,
        }
    }

    fn sdp(&mut self, behaviour: &Behaviour) -> String {
        let mut sdp =
            format!("v=0\r\no=- {} 1 IN IP4 192.0.2.1\r\na=control:*\r\n", self.rng.u32(..));
        if !behaviour.no_duration {
            sdp += &format!("a=range:npt=0-{}\r\n", self.title.duration);
        }
        let tracks = self.title.tracks.iter().enumerate();
        sdp.extend(
            tracks.map(|(index, track)| format!("m={}\r\na=control:track{index}\r\n", track.media)),
        );
        sdp
    }

    fn set_up(&mut self, behaviour: &Behaviour, url: &str, request: &Message) -> Message {
        let track: usize = url.rsplit_once("track").unwrap().1.parse().unwrap();
        let asked = request.header("Transport").unwrap();
        let transport = Transport::parse_list(asked).next().unwrap();
        if self.senders.is_empty() && !behaviour.greets {
            self.session = self.rng.u32(..);
        }
        let rtp = 2 * track as u8 + behaviour.channel_shift;
        let channels = Pair { rtp, rtcp: rtp + 1 };
        self.senders.push(Sender {
            track,
            client: transport.client_port,
            channels,
            ssrc: self.rng.u32(..),
            seq: SeqNo(behaviour.first_seq.unwrap_or_else(|| self.rng.u16(..))),
            base: self.rng.u32(..),
            next: 0,
            packets: 0,
            ended: false,
            parameter_sets_due: false,
        });
        let answer = match transport.client_port {
            Some(_) => format!("{asked};server_port={}-{}", 6000 + 2 * track, 6001 + 2 * track),
            None => format!("RTP/AVP/TCP;unicast;interleaved={rtp}-{}", channels.rtcp),
        };
        Message::reply(200, "OK").with("Transport", answer)
    }

    fn play(&mut self, now: Instant, behaviour: &Behaviour, request: &Message) -> Message {
        let range = request.header("Range").and_then(Range::parse);
        let asked = range.and_then(|range| range.start);
        if behaviour.refuses_range && asked > Some(Micros::ZERO) {
            return Message::reply(457, "Invalid Range");
        }
        let target = match behaviour.live_since {
            Some(since) => Some(Micros::between(since, now)),
            None if behaviour.ignores_range => None,
            None => asked.map(|asked| {
                let late = if behaviour.lands_late && asked > Micros::ZERO {
                    Micros::millis(1_999)
                } else {
                    Micros::ZERO
                };
                self.title.key_frame_before(asked + late)
            }),
        };
        self.position = target.unwrap_or(self.position);
        self.end = range
            .and_then(|range| range.end)
            .unwrap_or(self.title.duration - behaviour.ends_early_by);
        self.stretch = 1.0 + behaviour.slowness;
        let start = now + behaviour.start_delay;
        self.epoch = Some(start + -Micros((self.position.0 as f64 * self.stretch) as i64));
        self.next_report = self.position + Micros::secs(1);

        let mut info = Vec::new();
        for sender in &mut self.senders {
            let track = &self.title.tracks[sender.track];
            let lead = if sender.track > 0 && target.is_some() {
                behaviour.audio_lead.min(self.position)
            } else {
                Micros::ZERO
            };
            if target.is_some() {
                sender.next = track.index_at(self.position - lead);
                sender.ended = false;
                sender.parameter_sets_due =
                    behaviour.adds_parameter_sets && sender.track == 0 && sender.next > 0;
            }
            let rtptime = sender
                .base
                .wrapping_add(ClockRate::new(track.hertz).unwrap().ticks(self.position - lead));
            info.push(format!(
                "url={}track{};seq={};rtptime={rtptime}",
                request.url().unwrap(),
                sender.track,
                sender.seq.0
            ));
        }
        let said =
            if behaviour.echoes_range { asked.unwrap_or(self.position) } else { self.position };
        let reply = Message::reply(200, "OK").with(
            "Range",
            Range { start: behaviour.live_since.is_none().then_some(said), end: None },
        );
        if behaviour.no_rtp_info { reply } else { reply.with("RTP-Info", info.join(",")) }
    }
}
