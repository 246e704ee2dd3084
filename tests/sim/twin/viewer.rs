//! The model viewer. It sets up its session, keeps to its script and writes down all that it sees.

use std::collections::{BTreeMap, VecDeque};

use millpond::wire::rtsp::{Frame, Framer, Message, Range};
use millpond::wire::sdp::Sdp;

use super::calendar;
use super::credentials;
use super::scenario::{
    Action, DURATION, FOREIGN_SSRC, OriginTrait, Scenario, Script, Step, ViewerTrait,
};
use super::transcript::{Arrival, Exchange, Transcript};
use crate::world::{Micros, URL};

/// The RTP port of the first track. RTCP and the other tracks follow it.
const CLIENT_PORT: u16 = 5000;

/// The numbers are those of the viewer's connections. One opens when it is first written to.
pub enum Output {
    Stream(usize, Vec<u8>),
    Close(usize),
    AskToBeThrownOff,
}

pub struct Viewer<'a> {
    scenario: &'a Scenario,
    script: &'a Script,
    /// The requests that set up the session, each sent when the one before it has been accepted.
    opening: VecDeque<Action>,
    steps: VecDeque<Step>,
    connections: BTreeMap<usize, Framer>,
    current_connection: usize,
    cseq: u32,
    /// The exchange that each unanswered CSeq belongs to.
    awaited: BTreeMap<u32, usize>,
    tracks: usize,
    /// The end of the title, if the viewer names it in each Range and the description has given it.
    named_end: Option<Micros>,
    session: Option<String>,
    /// The number that a tuner has given to its stream.
    stream: Option<String>,
    /// The latest challenge, and how many requests have answered it.
    challenge: Option<(String, u32)>,
    last_accepted: Option<usize>,
    pub has_left: bool,
    pub transcript: Transcript,
    pub output: Vec<Output>,
}

impl<'a> Viewer<'a> {
    pub fn new(scenario: &'a Scenario, script: &'a Script, title_tracks: usize) -> Self {
        let tracks = if script.has(ViewerTrait::VideoOnly) { 1 } else { title_tracks };
        let mut opening = VecDeque::new();
        if !scenario.has(OriginTrait::IsTuner) {
            opening.push_back(Action::Describe);
        }
        opening.extend((0..tracks).map(Action::Setup));
        if scenario.has_metadata() && !script.has(ViewerTrait::VideoOnly) {
            opening.push_back(Action::Setup(title_tracks));
        }
        let mut steps = VecDeque::from(script.steps.clone());
        steps.push_front(Step { at: script.arrives, action: Action::Options });
        Self {
            scenario,
            script,
            opening,
            steps,
            connections: BTreeMap::new(),
            current_connection: 0,
            cseq: 0,
            awaited: BTreeMap::new(),
            tracks,
            named_end: None,
            session: None,
            stream: None,
            challenge: None,
            last_accepted: None,
            has_left: false,
            transcript: Transcript::default(),
            output: Vec::new(),
        }
    }

    pub fn deadline(&self) -> Option<Micros> {
        self.steps.front().map(|step| step.at)
    }

    pub fn poll(&mut self, now: Micros) {
        while let Some(Step { action, .. }) = self.steps.pop_front_if(|step| step.at <= now) {
            match action {
                Action::Leave => {
                    self.has_left = true;
                    self.close_connections();
                }
                Action::GetThrownOff => self.output.push(Output::AskToBeThrownOff),
                _ if self.transcript.hung_up_on.is_some() => {}
                Action::DropSound if self.tracks == 1 => {}
                Action::DropSound => {
                    self.tracks = 1;
                    self.begin(now, action);
                }
                _ => self.begin(now, action),
            }
        }
    }

    pub fn receive(&mut self, now: Micros, connection: usize, bytes: &[u8]) {
        let Some(mut framer) = self.connections.remove(&connection) else { return };
        framer.push(bytes);
        let mut is_done = false;
        let mut is_accepted = false;
        while let Some(frame) = framer.pop() {
            match frame {
                Frame::Interleaved { channel, bytes } => {
                    self.record(now, channel.into(), None, &bytes[4..]);
                }
                Frame::Message(request) if request.method().is_some() => {
                    let reply = Message::reply(200, "OK").with("CSeq", request.cseq().unwrap());
                    self.output.push(Output::Stream(connection, reply.as_bytes().to_vec()));
                    self.transcript.requests.push((now, request));
                }
                Frame::Message(reply) => {
                    is_accepted = reply.is_success();
                    is_done = self.take_reply(now, reply);
                }
                Frame::Blank(bytes) | Frame::Junk(bytes) => {
                    self.transcript.junk.push((now, bytes.to_vec()));
                }
            }
        }
        self.connections.insert(connection, framer);
        let exchanges = &self.transcript.exchanges;
        let awaits_steering = self.awaited.values().any(|&index| exchanges[index].action.steers());
        let reconnects = self.script.has_over_udp(ViewerTrait::ConnectionPerRequest);
        let has_begun = self.last_accepted.is_some()
            || reconnects && self.script.has(ViewerTrait::ReconnectsFromTheStart);
        if is_done && has_begun && !awaits_steering {
            if reconnects {
                self.close_connections();
                self.current_connection += 1;
            } else if self.script.has_over_udp(ViewerTrait::SecondConnection) {
                self.current_connection = 1;
            }
        }
        if is_done
            && is_accepted
            && let Some(next) = self.opening.pop_front()
        {
            self.begin(now, next);
        }
    }

    pub fn receive_datagram(&mut self, now: Micros, from: u16, to: u16, bytes: &[u8]) {
        self.record(now, (to - CLIENT_PORT).into(), Some(from), bytes);
    }

    /// After a hang-up the viewer makes no more requests, but goes on listening for datagrams.
    pub fn handle_hang_up(&mut self, now: Micros, connection: usize) {
        if self.connections.remove(&connection).is_some() {
            self.transcript.hung_up_on.get_or_insert(now);
        }
    }

    fn close_connections(&mut self) {
        for connection in std::mem::take(&mut self.connections).into_keys() {
            self.output.push(Output::Close(connection));
        }
    }

    /// Even lanes are RTP, and odd ones RTCP.
    fn record(&mut self, at: Micros, lane: usize, source: Option<u16>, bytes: &[u8]) {
        let ssrc_at = if lane.is_multiple_of(2) { 8 } else { 4 };
        if bytes[ssrc_at..].starts_with(&FOREIGN_SSRC.to_be_bytes()) {
            return;
        }
        let arrival = Arrival {
            at,
            track: lane / 2,
            source,
            after: self.last_accepted,
            rtp_before: self.transcript.rtp.len(),
            bytes: bytes.into(),
        };
        match lane % 2 {
            0 => self.transcript.rtp.push(arrival),
            _ => self.transcript.rtcp.push(arrival),
        }
    }

    /// Returns true if the reply ends an exchange.
    fn take_reply(&mut self, now: Micros, reply: Message) -> bool {
        log::debug!("the viewer gets {reply:?}");
        let Some(index) = reply.cseq().and_then(|cseq| self.awaited.remove(&cseq)) else {
            self.transcript.junk.push((now, reply.as_bytes().to_vec()));
            return false;
        };
        let exchange = &mut self.transcript.exchanges[index];
        exchange.replies.push((now, reply.clone()));
        if let Some(challenge) = reply.header("WWW-Authenticate") {
            self.challenge = Some((challenge.into(), 0));
            if exchange.replies.len() == 1 {
                self.send(index);
                return false;
            }
        }
        if reply.is_success() {
            if exchange.action.steers() {
                self.last_accepted = Some(index);
            }
            if exchange.action == Action::Describe && self.script.has(ViewerTrait::NamesTheEnd) {
                let described = Sdp::parse(reply.body()).duration;
                self.named_end = described.or(self.scenario.is_dated().then_some(DURATION));
            }
            if self.session.is_none() {
                self.session = reply.session().map(String::from);
            }
            if let Some(stream) = reply.header("com.ses.streamID") {
                self.stream = Some(stream.into());
            }
        }
        true
    }

    fn begin(&mut self, now: Micros, action: Action) {
        self.transcript.exchanges.push(Exchange { action, sent: now, replies: Vec::new() });
        self.send(self.transcript.exchanges.len() - 1);
    }

    fn send(&mut self, exchange: usize) {
        self.cseq += 1;
        self.awaited.insert(self.cseq, exchange);
        let action = self.transcript.exchanges[exchange].action;
        let (request, body) = match self.scenario.has(OriginTrait::IsTuner) {
            true => (self.request_to_tuner(action), ""),
            false => self.request_for(action),
        };
        let mut request = request.with("CSeq", self.cseq);
        if self.scenario.has_stamps() && matches!(request.method(), Some("SETUP" | "PLAY")) {
            request.set("Require", "onvif-replay");
        }
        let agent = if self.script.has(ViewerTrait::Guest) { "guest" } else { "subscriber" };
        let library =
            if self.script.has(ViewerTrait::IsMedia3) { " AndroidXMedia3/1.4" } else { "" };
        request.set("User-Agent", format!("{agent}{library}"));
        if self.script.has(ViewerTrait::French) {
            request.set("Accept-Language", "fr");
        }
        if let Some(session) = &self.session {
            request.set("Session", session);
        }
        if let Some((challenge, count)) = &mut self.challenge {
            *count += 1;
            request.set("Authorization", credentials::answer(challenge, &request, *count));
        }
        if !body.is_empty() {
            request = request.with("Content-Type", "text/parameters").with_body(body.as_bytes());
        }
        log::debug!("the viewer sends {request:?}");
        self.connections.entry(self.current_connection).or_default();
        self.output.push(Output::Stream(self.current_connection, request.as_bytes().to_vec()));
    }

    /// The start of the request, and its body.
    fn request_for(&self, action: Action) -> (Message, &'static str) {
        let on_session = |method| Message::request(method, &format!("{URL}/"));
        let play = |start, end| {
            on_session("PLAY")
                .with("Range", calendar::write_range(self.scenario, Range { start, end }))
        };
        let request = match action {
            Action::Options => Message::request("OPTIONS", URL),
            Action::Describe => Message::request("DESCRIBE", URL),
            Action::Setup(track) => Message::request("SETUP", &format!("{URL}/track{track}"))
                .with("Transport", self.transport(2 * track as u16)),
            Action::PlayFrom(start) => play(Some(start), self.named_end),
            Action::PlayBetween(start, end) => play(Some(start), Some(end)),
            Action::PlayNow => play(None, None),
            Action::Play => on_session("PLAY"),
            Action::FastForward => on_session("PLAY").with("Scale", 2),
            Action::NormalSpeed => on_session("PLAY").with("Scale", "1.000000"),
            Action::PlayDubbed => on_session("PLAY").with("x-Audio-Language", "fr"),
            Action::DropSound => Message::request("TEARDOWN", &format!("{URL}/track1")),
            Action::Pause => on_session("PAUSE"),
            Action::PlaySound => Message::request("PLAY", &format!("{URL}/track1")),
            Action::KeepAlive if self.script.has(ViewerTrait::SendsBlankLine) => {
                return (on_session("GET_PARAMETER"), "\r\n");
            }
            Action::KeepAlive => on_session("GET_PARAMETER"),
            Action::AskPosition => return (on_session("GET_PARAMETER"), "position\r\n"),
            Action::ReportBuffer if self.script.has(ViewerTrait::SetsByHeader) => {
                on_session("SET_PARAMETER").with("x-Buffer", 1_500)
            }
            Action::ReportBuffer if self.script.has(ViewerTrait::SetsByOwnMethod) => {
                return (on_session("X_REPORT"), "buffer: 1500\r\n");
            }
            Action::ReportBuffer => return (on_session("SET_PARAMETER"), "buffer: 1500\r\n"),
            Action::Teardown => on_session("TEARDOWN"),
            Action::Leave | Action::GetThrownOff => unreachable!("{action:?} is not a request"),
        };
        (request, "")
    }

    /// A tuner cannot seek, so each kind of PLAY stands for something else that it can do.
    fn request_to_tuner(&self, action: Action) -> Message {
        const PLAIN: &str = "?src=1&freq=11494&pids=0,256";
        const FRENCH: &str = "?src=1&freq=10744&pids=0,256";
        let stream = self.stream.as_deref().unwrap_or_default();
        let on_stream = |method, query: &str| {
            Message::request(method, &format!("rtsp://origin/stream={stream}{query}"))
        };
        match action {
            Action::Setup(_) => {
                let query = if self.script.has(ViewerTrait::French) { FRENCH } else { PLAIN };
                Message::request("SETUP", &format!("rtsp://origin/{query}"))
                    .with("Transport", self.transport(0))
            }
            Action::PlayDubbed => on_stream("PLAY", FRENCH),
            Action::PlayBetween(..) => on_stream("PLAY", PLAIN),
            Action::FastForward => on_stream("PLAY", "?addpids=17"),
            Action::NormalSpeed => on_stream("PLAY", "?delpids=17"),
            Action::Pause => on_stream("PAUSE", ""),
            Action::Teardown => on_stream("TEARDOWN", ""),
            _ if action.is_play() => on_stream("PLAY", ""),
            _ => Message::request("OPTIONS", "rtsp://origin/"),
        }
    }

    fn transport(&self, lane: u16) -> String {
        if self.script.has(ViewerTrait::Tcp) {
            return format!("RTP/AVP/TCP;unicast;interleaved={lane}-{}", lane + 1);
        }
        format!("RTP/AVP;unicast;client_port={}-{}", CLIENT_PORT + lane, CLIENT_PORT + lane + 1)
    }
}
