//! One viewer's connection, on which the box answers in the camera's place.

use serde::{Deserialize, Serialize};

use super::cameras::{Cameras, StreamId};
use super::login::Login;
use super::session::Session;
use super::stream::{Access, Content, Stream};
use crate::clock::Instant;
use crate::config::{Account, Accounts};
use crate::engine::ViewerStatus;
use crate::frontend::count_play;
use crate::frontend::nat::PortMatch;
use crate::frontend::rtsp::{Context, Translator};
use crate::frontend::transport::can_send;
use crate::link::Parts;
use crate::metrics::{Feed, PlayResult};
use crate::upstream::rtsp::changes_speed;
use crate::wire::Micros;
use crate::wire::ip::Flow;
use crate::wire::rtsp::{Direction, Frame, Framer, Message, Range, Transport, trace};

const METHODS: &str =
    "OPTIONS, DESCRIBE, SETUP, PLAY, PAUSE, TEARDOWN, GET_PARAMETER, SET_PARAMETER";
/// A connection is closed if it has given no password this long after it was made, or if it has no
/// session and has been silent for this long.
const IDLE_TIME: Micros = Micros::secs(60);
/// A DESCRIBE waits this long for the camera.
const PATIENCE: Micros = Micros::secs(20);

/// What the ordinary proxy needs to go on with a connection.
#[derive(Debug, Serialize, Deserialize)]
pub struct Handover {
    /// What the viewer has sent, and has had no answer to.
    pub unanswered: Vec<u8>,
    /// It is there if the viewer has been given a nonce of the box's.
    pub translator: Option<Translator>,
}

/// The viewer's part in a stream.
#[derive(Debug, Serialize, Deserialize)]
struct Membership {
    stream: StreamId,
    account: Account,
    /// The stream was opened for this viewer, so its play counts as the miss.
    is_first: bool,
    stage: Stage,
}

#[derive(Debug, Serialize, Deserialize)]
enum Stage {
    /// The viewer's DESCRIBE waits for the camera's word.
    Waiting { request: Message, since: Instant },
    /// The viewer has had the description of the content with this serial.
    Described { serial: u64, session: Option<Session> },
}

/// What comes of a request.
enum Outcome {
    Reply(Message),
    Wait,
    /// Only the camera can answer, for this reason.
    HandOver(&'static str),
}

/// Feed it with [`Self::handle_viewer`], and call [`Self::poll`] after that, at [`Self::deadline`] and
/// whenever its [stream](Self::stream) has changed. End with [`Self::close`].
#[derive(Debug, Serialize, Deserialize)]
pub struct Connection {
    /// From the viewer to the camera.
    flow: Flow,
    framer: Framer,
    login: Login,
    membership: Option<Membership>,
    last_active: Instant,
    /// Once this is there, the connection belongs to the ordinary proxy.
    pub handover: Option<Handover>,
}

impl Connection {
    pub fn new(now: Instant, flow: Flow, accounts: Accounts) -> Self {
        Self {
            flow,
            framer: Framer::default(),
            login: Login::new(accounts),
            membership: None,
            last_active: now,
            handover: None,
        }
    }

    pub fn stream(&self) -> Option<StreamId> {
        self.membership.as_ref().map(|membership| membership.stream)
    }

    /// While this is false, the viewer's bytes must be left unread.
    pub fn is_listening(&self) -> bool {
        self.waiting_since().is_none() && self.handover.is_none()
    }

    pub fn handle_viewer(&mut self, bytes: &[u8]) {
        self.framer.push(bytes);
    }

    /// Whether a datagram on its way to the camera could be from this viewer.
    pub fn match_punch(&self, flow: Flow) -> Option<PortMatch> {
        self.session()?.match_punch(flow)
    }

    /// Takes a datagram with which the viewer opens its NAT.
    pub fn handle_punch(&mut self, cx: &mut Context<'_>, flow: Flow) {
        if let Some(session) = self.session_mut() {
            session.handle_punch(cx.link.udp(), flow);
        }
    }

    /// Answers the viewer's requests, and sends it the media that is due.
    pub fn poll(&mut self, cx: &mut Context<'_>, cameras: &mut Cameras) {
        if self.is_cut_off(cameras) {
            if let Some(session) = self.session_mut() {
                session.say_goodbye(cx);
            }
            self.close(cx, cameras);
            return self.hang_up(cx, "its stream is over");
        }
        self.answer_waiting(cx, cameras);
        self.read_requests(cx, cameras);
        if let Some(content) = self.content(cameras)
            && let Some(session) = self.session_mut()
        {
            session.poll(cx, &content.backlog);
        }
        if self.idle_until().is_some_and(|until| cx.now >= until) {
            self.hang_up(cx, "the connection is idle");
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        let waiting = self.waiting_since().map(|since| since + PATIENCE);
        let media = self.session().and_then(Session::deadline);
        [waiting, media, self.idle_until()].into_iter().flatten().min()
    }

    pub fn status(&self, cameras: &Cameras) -> Option<ViewerStatus> {
        let membership = self.membership.as_ref()?;
        let session = self.session().filter(|session| session.has_played())?;
        let sent = session.bytes_sent();
        Some(ViewerStatus {
            title: cameras.get(membership.stream)?.name(),
            feed: if membership.is_first { Feed::Origin } else { Feed::Cache },
            paused: session.is_paused(),
            position: None,
            duration: None,
            sent,
            fetched: if membership.is_first { sent } else { 0 },
        })
    }

    /// Ends the viewer's session, and leaves its stream.
    pub fn close(&mut self, cx: &mut Context<'_>, cameras: &mut Cameras) {
        if let Some(ViewerStatus { title, feed, sent, fetched, .. }) = self.status(cameras) {
            let result = if feed == Feed::Origin { PlayResult::Miss } else { PlayResult::Hit };
            if result == PlayResult::Hit {
                cx.engine.metrics.hit_quality.inc();
            }
            count_play(cx.engine, result, self.flow.from.ip(), &title, (sent, fetched));
        }
        let Some(Membership { stream, account, stage, .. }) = self.membership.take() else {
            return;
        };
        if let Stage::Described { session: Some(session), .. } = stage {
            session.close(cx.link.udp());
        }
        if let Some(stream) = cameras.get_mut(stream) {
            stream.leave(cx.now, &account);
        }
    }

    fn read_requests(&mut self, cx: &mut Context<'_>, cameras: &mut Cameras) {
        while self.is_listening()
            && let Some(frame) = self.framer.pop()
        {
            match frame {
                Frame::Message(request) if request.method().is_some() => {
                    trace(Direction::FromViewer, self.flow.from, &request);
                    let outcome = self.answer(cx, cameras, &request);
                    self.carry_out(cx, cameras, request, outcome);
                    if self.login.is_proven() {
                        self.last_active = cx.now;
                    }
                    self.answer_waiting(cx, cameras);
                }
                Frame::Junk(bytes) => {
                    let bytes = bytes.to_vec();
                    if self.session().is_none() {
                        self.hand_over(cx, cameras, bytes, "it does not speak RTSP 1.0");
                    }
                }
                // The viewer's reports are about a session that the camera does not have.
                Frame::Message(_) | Frame::Interleaved { .. } | Frame::Blank(_) => {}
            }
        }
    }

    fn answer(
        &mut self,
        cx: &mut Context<'_>,
        cameras: &mut Cameras,
        request: &Message,
    ) -> Outcome {
        let method = request.method().unwrap_or_default();
        let url = request.url().unwrap_or_default();
        // This is how ONVIF asks for talk-back, and for a replay.
        if let Some(required) = request.header("Require") {
            if self.session().is_none() {
                return Outcome::HandOver("it requires an extension");
            }
            self.hand_over_next_time(cx.now, cameras);
            return Outcome::Reply(
                Message::reply(551, "Option Not Supported").with("Unsupported", required),
            );
        }
        match (request.session(), self.session()) {
            (Some(named), Some(session)) if named != session.id => {
                return refuse(454, "Session Not Found");
            }
            (Some(_), None) if !self.login.is_proven() => {
                // A session of ours ends with its connection, so this player needs the camera's.
                cameras.make_exception(cx.now, self.flow, url);
                return Outcome::HandOver("it names a session of another connection's");
            }
            _ => {}
        }
        let ok = Message::reply(200, "OK");
        match (method, self.session_mut()) {
            ("OPTIONS", _) => Outcome::Reply(ok.with("Public", METHODS)),
            ("GET_PARAMETER" | "SET_PARAMETER", _) if request.body().is_empty() => {
                Outcome::Reply(ok)
            }
            ("DESCRIBE", None) => self.join(cx, cameras, request),
            ("DESCRIBE", Some(_)) => refuse(455, "Method Not Valid in This State"),
            ("SETUP", _) => self.set_up(cx, cameras, request),
            ("PLAY", Some(_)) => self.play(cx, cameras, request),
            ("PAUSE", Some(session)) => {
                session.pause();
                Outcome::Reply(ok)
            }
            ("TEARDOWN", _) => {
                self.close(cx, cameras);
                Outcome::Reply(ok)
            }
            ("PLAY" | "PAUSE", None) => refuse(454, "Session Not Found"),
            (_, None) => Outcome::HandOver("only the camera knows its request"),
            ("GET_PARAMETER" | "SET_PARAMETER", Some(_)) => refuse(451, "Parameter Not Understood"),
            (_, Some(_)) => {
                Outcome::Reply(Message::reply(405, "Method Not Allowed").with("Allow", METHODS))
            }
        }
    }

    /// Takes up a DESCRIBE.
    fn join(&mut self, cx: &mut Context<'_>, cameras: &mut Cameras, request: &Message) -> Outcome {
        let url = request.url().unwrap_or_default();
        if cameras.is_exception(cx.now, self.flow, url) {
            return Outcome::HandOver("it has needed a session of its own before");
        }
        let account = match self.login.check(&mut cameras.guesses, cx.now, self.flow, request) {
            Ok(account) => account,
            Err(refusal) => return Outcome::Reply(refusal),
        };
        self.close(cx, cameras);
        let Some((id, stream)) = cameras.open(cx.now, self.flow.to, url) else {
            return Outcome::HandOver("too many streams are open");
        };
        let is_first = stream.join(cx.now, &account, url);
        let stage = Stage::Waiting { request: request.clone(), since: cx.now };
        self.membership = Some(Membership { stream: id, account, is_first, stage });
        Outcome::Wait
    }

    /// Answers the DESCRIBE that is waiting, once the camera has had its say.
    fn answer_waiting(&mut self, cx: &mut Context<'_>, cameras: &mut Cameras) {
        let Some(Membership { stream, account, stage, .. }) = &mut self.membership else { return };
        let Stage::Waiting { request, since } = stage else { return };
        let Some(stream) = cameras.get(*stream) else { return };
        let access = stream.access(account);
        if let (Access::Allowed, Some(content)) = (access, &stream.content) {
            let request = request.clone();
            *stage = Stage::Described { serial: content.serial, session: None };
            return self.send_reply(cx, &request, describe(content));
        }
        let outcome = match access {
            Access::Unknown | Access::Allowed if cx.now < *since + PATIENCE => return,
            Access::Unknown | Access::Allowed => refuse(503, "Service Unavailable"),
            Access::Refused => {
                cameras.guesses.note_wrong(cx.now, self.flow);
                Outcome::Reply(self.login.challenge())
            }
            Access::Unshared => {
                cameras.make_exception(cx.now, self.flow, request.url().unwrap_or_default());
                Outcome::HandOver("its stream cannot be shared with it")
            }
            Access::Failed => Outcome::HandOver("the box cannot open its stream"),
        };
        let request = request.clone();
        self.last_active = cx.now;
        self.close(cx, cameras);
        self.carry_out(cx, cameras, request, outcome);
    }

    fn set_up(
        &mut self,
        cx: &mut Context<'_>,
        cameras: &mut Cameras,
        request: &Message,
    ) -> Outcome {
        let flow = self.flow;
        let offers = Transport::parse_list(request.header("Transport").unwrap_or_default());
        let offers: Vec<_> = offers.filter(|offer| can_send(offer, flow.from.ip())).collect();
        let track = self.content(cameras).and_then(|Content { description, .. }| {
            let index = description.track_at(request.url()?)?;
            Some((index, description.tracks[index]))
        });
        let Some(Membership { stage: Stage::Described { session, .. }, .. }) = &mut self.membership
        else {
            return Outcome::HandOver("it has not asked for a description");
        };
        match (track, &session) {
            (None, None) => Outcome::HandOver("it sets up a track that has not been described"),
            (None, Some(_)) => refuse(404, "Not Found"),
            (_, None) if offers.is_empty() => Outcome::HandOver("it wants another transport"),
            (Some(track), _) => {
                let session = session.get_or_insert_with(Session::new);
                Outcome::Reply(session.set_up(cx.link.udp(), flow, track, request, &offers))
            }
        }
    }

    fn play(&mut self, cx: &mut Context<'_>, cameras: &mut Cameras, request: &Message) -> Outcome {
        if !self.asks_for_present(request) {
            self.hand_over_next_time(cx.now, cameras);
            return refuse(457, "Invalid Range");
        }
        match (self.content(cameras), self.session_mut()) {
            (Some(content), Some(session)) => {
                Outcome::Reply(session.play(cx.now, &content.backlog))
            }
            _ => refuse(454, "Session Not Found"),
        }
    }

    /// Whether a PLAY is for the stream as it is now. A player that resumes may name where it paused.
    fn asks_for_present(&self, play: &Message) -> bool {
        let is_resume = self.session().is_some_and(Session::is_paused);
        let is_present = |Range { start, end }| {
            end.is_none() && (is_resume || start.is_none_or(|start| start == Micros::ZERO))
        };
        let range = play.header("Range").map_or(Some(Range::UNSTATED), Range::parse);
        range.is_some_and(is_present) && changes_speed(play) != Some(true)
    }

    fn carry_out(
        &mut self,
        cx: &mut Context<'_>,
        cameras: &mut Cameras,
        request: Message,
        outcome: Outcome,
    ) {
        match outcome {
            Outcome::Reply(reply) => self.send_reply(cx, &request, reply),
            Outcome::Wait => {}
            Outcome::HandOver(reason) => {
                self.hand_over(cx, cameras, request.as_bytes().into(), reason)
            }
        }
    }

    fn send_reply(&self, cx: &mut Context<'_>, request: &Message, mut reply: Message) {
        reply.set("CSeq", request.header("CSeq").unwrap_or("0"));
        if let Some(session) = self.session()
            && (request.method() == Some("SETUP") || request.session().is_some())
        {
            reply.set("Session", &session.id);
        }
        trace(Direction::ToViewer, self.flow.from, &reply);
        cx.link.to_viewer(&[Parts::whole(reply.as_bytes())]);
    }

    fn hand_over(
        &mut self,
        cx: &mut Context<'_>,
        cameras: &mut Cameras,
        mut unanswered: Vec<u8>,
        reason: &str,
    ) {
        log::debug!(
            "viewer {} gets its own connection to {}: {reason}",
            self.flow.from,
            self.flow.to
        );
        self.close(cx, cameras);
        unanswered.extend_from_slice(self.framer.pending());
        self.handover = Some(Handover { unanswered, translator: self.login.translator() });
    }

    /// A connection that has a session of ours cannot be handed over, but the player's next one can.
    fn hand_over_next_time(&self, now: Instant, cameras: &mut Cameras) {
        if let Some(stream) = self.stream().and_then(|id| cameras.get(id)) {
            let url = stream.url.clone();
            cameras.make_exception(now, self.flow, &url);
        }
    }

    fn hang_up(&self, cx: &mut Context<'_>, reason: &str) {
        log::debug!("hanging up on {}: {reason}", self.flow.from);
        cx.link.hang_up();
    }

    /// Whether the viewer has had the description of something that it can no longer watch.
    fn is_cut_off(&self, cameras: &Cameras) -> bool {
        matches!(self.membership, Some(Membership { stage: Stage::Described { .. }, .. }))
            && self.content(cameras).is_none()
    }

    /// What has been described to the viewer, for as long as it may watch that.
    fn content<'a>(&self, cameras: &'a Cameras) -> Option<&'a Content> {
        let Membership { stream, account, stage, .. } = self.membership.as_ref()?;
        let Stage::Described { serial, .. } = stage else { return None };
        let is_allowed = |stream: &&Stream| stream.access(account) == Access::Allowed;
        let content = cameras.get(*stream).filter(is_allowed)?.content.as_ref()?;
        (content.serial == *serial).then_some(content)
    }

    fn session(&self) -> Option<&Session> {
        match &self.membership.as_ref()?.stage {
            Stage::Described { session, .. } => session.as_ref(),
            Stage::Waiting { .. } => None,
        }
    }

    fn session_mut(&mut self) -> Option<&mut Session> {
        match &mut self.membership.as_mut()?.stage {
            Stage::Described { session, .. } => session.as_mut(),
            Stage::Waiting { .. } => None,
        }
    }

    fn waiting_since(&self) -> Option<Instant> {
        match self.membership.as_ref()?.stage {
            Stage::Waiting { since, .. } => Some(since),
            Stage::Described { .. } => None,
        }
    }

    fn idle_until(&self) -> Option<Instant> {
        self.session().is_none().then(|| self.last_active + IDLE_TIME)
    }
}

fn describe(Content { description, .. }: &Content) -> Message {
    Message::reply(200, "OK")
        .with("Content-Type", "application/sdp")
        .with("Content-Base", description.base())
        .with_body(&description.sdp_for_viewers())
}

fn refuse(status: u16, reason: &str) -> Outcome {
    Outcome::Reply(Message::reply(status, reason))
}
