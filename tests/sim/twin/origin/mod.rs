//! The model origin: an RTSP server whose sessions are found by id, on any connection.
//!
//! Nothing in it is random. Ids and starting numbers follow from the viewer and from how many sessions
//! it has had, so both runs of a scenario get the same ones.

mod session;
mod stamps;
mod tuner;

use std::collections::{BTreeMap, HashSet};

use millpond::wire::rtsp::{Frame, Framer, Message, Range, Transport};

use self::session::Session;
use super::calendar;
use super::content::Content;
use super::credentials;
use super::scenario::{OriginTrait, Scenario};
use crate::world::Micros;

/// The RTP port of the first track. RTCP and the other tracks follow it.
pub const SERVER_PORT: u16 = 6000;

/// For this long after a BYE, the box takes a hang-up for part of the title's end.
const AFTER_GOODBYE: Micros = Micros::millis(2_200);

/// The box takes a BYE that comes this near to the stated duration for the title's end.
const GOODBYE_NEAR_END: Micros = Micros::millis(2_200);

/// A TCP connection, as the origin sees it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Peer {
    pub viewer: usize,
    pub number: usize,
}

/// A PLAY that the origin has had.
#[derive(Clone, Debug)]
pub struct PlayAsked {
    pub at: Micros,
    pub viewer: usize,
    pub range: Option<String>,
}

impl PlayAsked {
    pub fn is_like(&self, other: &Self) -> bool {
        self.viewer == other.viewer && self.range == other.range
    }
}

pub enum Output {
    Stream(Peer, Vec<u8>),
    HangUp(Peer),
    Datagram { viewer: usize, from: u16, to: u16, bytes: Vec<u8> },
}

impl Output {
    /// The viewer that it is for, and its bytes.
    pub fn contents(&self) -> Option<(usize, &[u8])> {
        match self {
            Self::Stream(peer, bytes) => Some((peer.viewer, bytes)),
            Self::Datagram { viewer, bytes, .. } => Some((*viewer, bytes)),
            Self::HangUp(_) => None,
        }
    }
}

#[derive(Default)]
struct Connection {
    framer: Framer,
    nonce: u32,
    nonce_count: u32,
    closed: bool,
}

pub struct Origin<'a> {
    scenario: &'a Scenario,
    content: &'a Content,
    connections: BTreeMap<Peer, Connection>,
    sessions: Vec<Session<'a>>,
    /// How many sessions each viewer has had.
    session_counts: Vec<u32>,
    thrown_off: HashSet<usize>,
    /// How many RTP packets have been sent for each viewer.
    pub packets_sent: Vec<usize>,
    /// When it has sent each viewer its last RTP packet so far.
    pub last_sent: Vec<Micros>,
    /// When it has thrown off a viewer where the box could take that for the title's end.
    pub near_end_throw_offs: Vec<Micros>,
    /// For each viewer, when it has first agreed to a PLAY and stayed silent.
    pub first_ignored_plays: Vec<Option<Micros>>,
    /// For each viewer, when it has first played the title to its end.
    pub ends_sent: Vec<Option<Micros>>,
    /// Those that have not been challenged.
    pub plays: Vec<PlayAsked>,
    pub output: Vec<Output>,
}

impl<'a> Origin<'a> {
    pub fn new(scenario: &'a Scenario, content: &'a Content) -> Self {
        Self {
            scenario,
            content,
            connections: BTreeMap::new(),
            sessions: Vec::new(),
            session_counts: vec![0; scenario.viewers.len()],
            thrown_off: HashSet::new(),
            packets_sent: vec![0; scenario.viewers.len()],
            last_sent: vec![Micros::ZERO; scenario.viewers.len()],
            near_end_throw_offs: Vec::new(),
            first_ignored_plays: vec![None; scenario.viewers.len()],
            ends_sent: vec![None; scenario.viewers.len()],
            plays: Vec::new(),
            output: Vec::new(),
        }
    }

    pub fn receive(&mut self, now: Micros, peer: Peer, bytes: &[u8]) {
        let connection = self.connections.entry(peer).or_default();
        if connection.closed {
            return;
        }
        connection.framer.push(bytes);
        let mut requests = Vec::new();
        while let Some(frame) = connection.framer.pop() {
            if let Frame::Message(message) = frame
                && message.method().is_some()
            {
                requests.push(message);
            }
        }
        for request in requests {
            log::debug!("the origin gets {request:?}");
            let Some(mut reply) = self.answer(now, peer, &request) else { continue };
            reply.set("CSeq", request.cseq().unwrap());
            if self.scenario.has(OriginTrait::IsGStreamer) {
                reply.set("Server", "GStreamer RTSP server");
            }
            if self.scenario.has(OriginTrait::ForbidsCaching) {
                reply.set("Cache-Control", "no-cache");
            }
            if self.scenario.has(OriginTrait::HasExpired) {
                reply.set("Expires", "Thu, 01 Jan 2026 00:00:00 GMT");
                if reply.header("Cache-Control").is_none() {
                    reply.set("Cache-Control", "must-revalidate");
                }
            }
            self.output.push(Output::Stream(peer, reply.as_bytes().to_vec()));
            let is_torn_down = request.method() == Some("TEARDOWN")
                && reply.is_success()
                && !self.sessions.iter().any(|session| session.peer.viewer == peer.viewer);
            if is_torn_down && self.scenario.has(OriginTrait::ClosesAfterTeardown) {
                self.closed(peer);
                return self.output.push(Output::HangUp(peer));
            }
        }
    }

    /// The connection has closed, which ends the sessions whose media it carried.
    pub fn closed(&mut self, peer: Peer) {
        self.connections.entry(peer).or_default().closed = true;
        self.sessions.retain(|session| !(session.peer == peer && session.is_interleaved()));
    }

    pub fn throw_off(&mut self, now: Micros, viewer: usize) {
        let near_end = match self.scenario.has(OriginTrait::DismissesWithBye) {
            true if self.scenario.has(OriginTrait::NoDuration) => Micros::ZERO,
            true => self.content.title().duration - GOODBYE_NEAR_END,
            false => self.content.title().duration - Micros::millis(500),
        };
        let mut sessions = self.sessions.iter().filter(|session| session.peer.viewer == viewer);
        let has_said_goodbye =
            !self.scenario.has(OriginTrait::NoBye) && now > self.last_sent[viewer] + AFTER_GOODBYE;
        if sessions.any(|session| session.position(now) >= near_end) && !has_said_goodbye {
            self.near_end_throw_offs.push(now);
        }
        self.thrown_off.insert(viewer);
        if self.scenario.dismisses_by_hang_up() {
            return self.end_sessions_of(viewer);
        }
        for mut session in self.sessions.extract_if(.., |session| session.peer.viewer == viewer) {
            session.dismiss(now, &mut self.output);
        }
    }

    pub fn deadline(&self) -> Option<Micros> {
        self.sessions.iter().filter_map(Session::deadline).min()
    }

    pub fn poll(&mut self, now: Micros) {
        let mut finished = Vec::new();
        for session in &mut self.sessions {
            let before = session.packets_sent();
            if session.send_due(now, &mut self.output) {
                finished.push(session.peer.viewer);
                self.ends_sent[session.peer.viewer].get_or_insert(now);
            }
            self.packets_sent[session.peer.viewer] += session.packets_sent() - before;
            if session.packets_sent() > before {
                self.last_sent[session.peer.viewer] = now;
            }
        }
        if self.scenario.has(OriginTrait::ClosesAtEnd) {
            for viewer in finished {
                self.end_sessions_of(viewer);
            }
        }
    }

    fn end_sessions_of(&mut self, viewer: usize) {
        self.sessions.retain(|session| session.peer.viewer != viewer);
        for (&peer, connection) in &mut self.connections {
            if peer.viewer == viewer && !connection.closed {
                connection.closed = true;
                self.output.push(Output::HangUp(peer));
            }
        }
    }

    fn answer(&mut self, now: Micros, peer: Peer, request: &Message) -> Option<Message> {
        let method = request.method().unwrap();
        if method == "GET_PARAMETER" && self.scenario.has(OriginTrait::NeverAnswersGetParameter) {
            return None;
        }
        if self.thrown_off.contains(&peer.viewer) {
            return Some(Message::reply(403, "Forbidden"));
        }
        if let Some(challenge) = self.challenge(peer, request) {
            return Some(Message::reply(401, "Unauthorized").with("WWW-Authenticate", challenge));
        }
        // That is how a tuner is paused.
        if method == "PLAY" && !request.url().unwrap().ends_with("pids=none") {
            let range = request.header("Range").map(String::from);
            self.plays.push(PlayAsked { at: now, viewer: peer.viewer, range });
        }
        let is_for_tcp = request.header("Transport").is_some_and(|it| it.contains("/TCP"));
        if is_for_tcp && self.scenario.has(OriginTrait::RefusesTcp) {
            return Some(Message::reply(461, "Unsupported Transport"));
        }
        let ok = Message::reply(200, "OK");
        let Some(id) = request.session() else {
            return Some(match method {
                "OPTIONS" => ok.with("Public", "DESCRIBE, SETUP, PLAY, PAUSE, TEARDOWN"),
                "DESCRIBE" => self.describe(request),
                "SETUP" => {
                    self.session_counts[peer.viewer] += 1;
                    let count = self.session_counts[peer.viewer];
                    self.sessions.push(Session::new(self.scenario, self.content, peer, count));
                    set_up(self.sessions.last_mut().unwrap(), request)
                }
                _ => Message::reply(454, "Session Not Found"),
            });
        };
        let Some(index) = self.sessions.iter().position(|session| session.is_known_as(id)) else {
            return Some(Message::reply(454, "Session Not Found"));
        };
        let session = &mut self.sessions[index];
        let reply = match method {
            "SETUP" => return Some(set_up(session, request)),
            "PLAY" if request.url().unwrap().ends_with("track1") => {
                session.play_sound(now, request)
            }
            "PLAY" => {
                if session.is_stuck_at_the_end() {
                    self.first_ignored_plays[peer.viewer].get_or_insert(now);
                }
                session.play(now, request)
            }
            "PAUSE" if self.scenario.has(OriginTrait::RefusesPause) => {
                Message::reply(405, "Method Not Allowed")
            }
            "PAUSE"
                if self.scenario.has(OriginTrait::RefusesSecondPause) && session.is_paused() =>
            {
                Message::reply(455, "Method Not Valid in This State")
            }
            "PAUSE" => {
                session.pause(now);
                let states_point = self.scenario.has(OriginTrait::StatesPausePoint)
                    && !self.scenario.has(OriginTrait::Live);
                let point =
                    calendar::write_range(self.scenario, Range::open(session.position(now)));
                if states_point { ok.with("Range", point) } else { ok }
            }
            "GET_PARAMETER" if !request.body().trim_ascii().is_empty() => ok
                .with("Content-Type", "text/parameters")
                .with_body(format!("position: {}\r\n", session.position(now)).as_bytes()),
            "SET_PARAMETER" | "X_REPORT" => {
                session.has_parameter = true;
                ok
            }
            "TEARDOWN" if request.url().unwrap().ends_with("track1") => {
                if self.scenario.has(OriginTrait::KeepsTracksTogether) {
                    Message::reply(460, "Only Aggregate Operation Allowed")
                } else {
                    session.drop_sound();
                    ok
                }
            }
            "TEARDOWN" => {
                self.sessions.remove(index);
                ok
            }
            _ => ok,
        };
        Some(reply.with("Session", id))
    }

    /// What to demand of a request that lacks the right credentials.
    fn challenge(&mut self, peer: Peer, request: &Message) -> Option<String> {
        let connection = self.connections.get_mut(&peer).unwrap();
        let challenge = credentials::challenge(self.scenario, connection.nonce)?;
        if credentials::accepts(&challenge, request, &mut connection.nonce_count) {
            return None;
        }
        connection.nonce += 1;
        connection.nonce_count = 0;
        credentials::challenge(self.scenario, connection.nonce)
    }

    fn describe(&self, request: &Message) -> Message {
        let mut sdp = "v=0\r\no=- 1 1 IN IP4 192.0.2.1\r\na=control:*\r\n".to_owned();
        if self.scenario.has(OriginTrait::IsLive555) {
            sdp += "a=tool:LIVE555 Streaming Media v2024.10.31\r\n";
        }
        if self.scenario.has(OriginTrait::HasReferenceClock) {
            sdp += "a=ts-refclk:ntp=192.0.2.1\r\na=mediaclk:direct=0\r\n";
        }
        if self.scenario.has_live(OriginTrait::ClaimsDuration) {
            sdp += "a=range:npt=0-18000\r\n";
        } else if self.scenario.has(OriginTrait::Live) {
            sdp += &format!("a=range:{}\r\n", Range { start: None, end: None });
        } else if self.scenario.is_dated() {
            let so_far =
                Range { start: Some(Micros::ZERO), end: Some(self.content.title().duration) };
            sdp += &format!("a=range:{}\r\n", calendar::write_range(self.scenario, so_far));
        } else if !self.scenario.has(OriginTrait::NoDuration) {
            sdp += &format!("a=range:npt=0-{}\r\n", self.content.title().duration);
        }
        for (number, track) in self.content.title().tracks.iter().enumerate() {
            sdp += &format!("m={}\r\na=control:track{number}\r\n", track.media);
            if self.scenario.has(OriginTrait::Retransmits) {
                sdp += &format!("a=rtpmap:120 rtx/{}\r\n", track.hertz);
            }
        }
        if self.scenario.has_metadata() {
            let number = self.content.title().tracks.len();
            sdp += "m=application 0 RTP/AVP 107\r\na=rtpmap:107 vnd.onvif.metadata/90000\r\n";
            sdp += &format!("a=control:track{number}\r\n");
        }
        let mut reply = Message::reply(200, "OK")
            .with("Content-Base", format!("{}/", request.url().unwrap()))
            .with("Content-Type", "application/sdp");
        if self.scenario.has(OriginTrait::VariesByLanguage) {
            reply.set("Vary", "Accept-Language");
        }
        reply.with_body(sdp.as_bytes())
    }
}

fn set_up(session: &mut Session<'_>, request: &Message) -> Message {
    let track = request.url().unwrap().rsplit_once("track").map_or(0, |it| it.1.parse().unwrap());
    let asked = request.header("Transport").unwrap();
    let transport = Transport::parse_list(asked).next().unwrap();
    let mut answer = asked.to_owned();
    if transport.client_port.is_some() {
        let port = SERVER_PORT + 2 * track as u16;
        answer += &format!(";server_port={port}-{}", port + 1);
    }
    let (id, ssrc) = session.add_track(track, &transport, request);
    if let Some(ssrc) = ssrc {
        answer += &format!(";ssrc={ssrc:08X}");
    }
    let reply = Message::reply(200, "OK")
        .with("Transport", answer)
        .with("Session", format!("{id};timeout=60"));
    match session.stream() {
        Some(stream) => reply.with("com.ses.streamID", stream),
        None => reply,
    }
}
