//! The RTSP front end.
//!
//! A [`Proxy`] stands between one viewer and its origin. It relays both ways byte for byte until
//! the cache has something to offer, and anything that it does not understand makes it step back
//! rather than guess.
//!
//! The proxy cuts the two byte streams into frames. Its `Router` takes each message to the
//! `Session` that it is about. A session's half at the origin is in [`crate::upstream::rtsp`].

mod conversion;
mod described;
mod handshake;
mod moving;
mod offline;
pub mod play;
mod router;
mod session;
mod table;
mod to_viewer;
mod translator;

use serde::{Deserialize, Serialize};

use self::moving::Search;
pub use self::moving::{ForeignRequest, Release};
use self::router::Router;
use self::session::Session;
pub use self::translator::Translator;
use super::nat::PortMatch;
use crate::clock::Instant;
use crate::engine::{Engine, ViewerStatus};
use crate::link::{Link, Parts, Verdict};
use crate::metrics::Bypass;
pub use crate::upstream::rtsp::Policy;
use crate::upstream::rtsp::Purpose;
use crate::wire::Micros;
use crate::wire::ip::{Datagram, Flow};
use crate::wire::rtsp::{Address, Direction, Frame, Framer, Message, trace};

/// How long the start of a connection is held for looking like RTSP. Another protocol may be
/// waiting for an answer to it.
const FIRST_MESSAGE_PATIENCE: Micros = Micros::millis(500);
/// How long a silent connection is kept if it has no session of ours. One with a session lasts
/// while both ends are there.
const IDLE_TIME: Micros = Micros::secs(3_600);

pub type Context<'a> = crate::link::Context<'a, dyn Link + 'a>;

/// How a connection's bytes are treated.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum Mode {
    /// They are read as RTSP.
    Reading,
    /// One side's first message has been incomplete since this time, and may not be RTSP.
    Undecided(Instant),
    /// They are passed on unread.
    Opaque,
}

/// One control connection.
///
/// Feed it with the `handle_*` methods, call [`Self::poll`] after each and at [`Self::deadline`],
/// and end with [`Self::close`].
#[derive(Debug, Serialize, Deserialize)]
pub struct Proxy {
    mode: Mode,
    from_viewer: Framer,
    from_origin: Framer,
    last_heard: Option<Instant>,
    /// A request that must wait for the ones before it to be answered.
    deferred: Option<Message>,
    router: Router,
    /// It is there if the box has challenged the viewer on this connection.
    translator: Option<Translator>,
}

impl Proxy {
    /// `flow` runs from the viewer to the origin.
    pub fn new(flow: Flow, policy: Policy) -> Self {
        Self {
            mode: Mode::Reading,
            from_viewer: Framer::default(),
            from_origin: Framer::default(),
            last_heard: None,
            deferred: None,
            router: Router::new(flow, policy),
            translator: None,
        }
    }

    /// The box has challenged the viewer on this connection, before it made way for the origin.
    pub fn translate_with(&mut self, translator: Translator) {
        self.translator = Some(translator);
    }

    /// The origin could not be reached, and its titles may be served all the same.
    pub fn go_offline(&mut self) {
        self.router.requests.go_offline();
    }

    /// Whether the origin's media is bound for the cache alone, so that a slow viewer need not
    /// hold it up.
    pub fn is_fed_from_cache(&self, engine: &Engine) -> bool {
        self.session().is_some_and(|session| session.is_fed_from_cache(engine))
    }

    /// Whether the proxy has work to do without the viewer's connection: the viewer plays on over
    /// UDP, or has left while its origin is feeding others.
    pub fn is_lingering(&self) -> bool {
        self.session().is_some_and(|session| session.is_lingering() || session.is_unattended())
    }

    /// Whether the viewer has closed its connection, and may be playing on over UDP.
    pub fn is_unattended(&self) -> bool {
        self.session().is_some_and(Session::is_unattended)
    }

    /// A waiting request whose session may be on another of the viewer's connections.
    pub fn foreign_request(&self) -> Option<ForeignRequest> {
        let Search::Wanted(_) = self.router.search else { return None };
        Some(ForeignRequest { message: self.deferred.clone()?, has_room: self.session().is_none() })
    }

    /// Returns `None` unless the session that `request` is about is here, and can move.
    pub fn release_session(
        &mut self,
        engine: &mut Engine,
        now: Instant,
        request: &ForeignRequest,
    ) -> Option<Release> {
        self.router.release(engine, now, request)
    }

    /// Takes another proxy's answer to the [foreign request](Self::foreign_request).
    pub fn adopt_session(&mut self, cx: &mut Context<'_>, release: Release) {
        self.router.adopt(cx, release);
    }

    /// A datagram for the viewer has come back as unreachable.
    pub fn handle_unreachable(&mut self, cx: &mut Context<'_>) {
        if let Some(session) = self.router.sessions.current_mut() {
            session.end_if_unattended(cx);
        }
    }

    /// While this is false, the viewer's bytes must be left unread.
    pub fn is_listening(&self) -> bool {
        self.deferred.is_none()
    }

    /// Whether either side has seen anything that the other did not send.
    pub fn has_interfered(&self) -> bool {
        self.router.requests.has_interfered() || self.session().is_some_and(Session::has_interfered)
    }

    pub fn status(&self, engine: &Engine) -> Option<ViewerStatus> {
        self.session()?.status(engine)
    }

    /// Whether a datagram from a viewer to an origin could be from this viewer.
    pub fn punch_claim(&self, flow: Flow) -> Option<PortMatch> {
        self.session()?.match_punch(flow)
    }

    /// Takes a punch, which is a datagram that a viewer sends to its origin to open a NAT. It is not
    /// `sure` to be this viewer's if it fits another session as well.
    pub fn handle_punch(&mut self, cx: &mut Context<'_>, flow: Flow, sure: bool) {
        if let Some(session) = self.router.sessions.current_mut() {
            session.handle_punch(cx, flow, sure);
        }
    }

    pub fn handle_viewer(&mut self, cx: &mut Context<'_>, bytes: &[u8]) {
        self.last_heard = Some(cx.now);
        if self.mode == Mode::Opaque {
            return cx.link.to_origin(bytes);
        }
        self.from_viewer.push(bytes);
        self.read_viewer(cx);
    }

    pub fn handle_origin(&mut self, cx: &mut Context<'_>, bytes: &[u8]) {
        self.last_heard = Some(cx.now);
        if self.mode == Mode::Opaque {
            return cx.link.to_viewer(&[Parts::whole(bytes)]);
        }
        self.from_origin.push(bytes);
        while let Some(frame) = self.from_origin.pop() {
            match frame {
                Frame::Message(message) => {
                    trace(Direction::FromOrigin, self.router.flow.from, &message);
                    if let Some(message) = self.translate_refusal(cx, message) {
                        self.router.handle_origin(cx, message);
                    }
                }
                Frame::Interleaved { channel, bytes } => {
                    let address = Address::Channel(channel);
                    let verdict = match self.router.sessions.current_mut() {
                        Some(session) => session.handle_packet(cx, address, &bytes[4..]),
                        None if self.router.has_left_media_behind => Verdict::Drop,
                        None => Verdict::Pass,
                    };
                    if verdict == Verdict::Pass {
                        cx.link.to_viewer(&[Parts::whole(bytes)]);
                    }
                }
                Frame::Blank(bytes) => cx.link.to_viewer(&[Parts::whole(bytes)]),
                Frame::Junk(bytes) => {
                    cx.link.to_viewer(&[Parts::whole(bytes)]);
                    self.step_aside(cx, Bypass::NotRtsp);
                }
            }
        }
    }

    /// Whether [`Self::handle_datagram`] lets every datagram pass. No datagram changes this.
    pub fn lets_media_pass(&self) -> bool {
        !self.session().is_some_and(Session::has_interfered)
    }

    pub fn handle_datagram(&mut self, cx: &mut Context<'_>, datagram: Datagram<'_>) -> Verdict {
        match self.router.sessions.current_mut() {
            Some(session) => {
                session.handle_packet(cx, Address::Udp(datagram.flow), datagram.payload)
            }
            None => Verdict::Pass,
        }
    }

    /// The origin is not being read, because the viewer is not reading.
    pub fn handle_back_pressure(&mut self, cx: &mut Context<'_>) {
        if let Some(session) = self.session() {
            session.handle_interruption(cx);
        }
    }

    /// The viewer will send no more. What it has sent goes to the origin now.
    pub fn handle_viewer_closed(&mut self, cx: &mut Context<'_>) {
        while let Some(request) = self.deferred.take() {
            self.router.handle_request(cx, request);
            self.read_viewer(cx);
        }
        if let Some(session) = self.router.sessions.current_mut() {
            session.handle_viewer_closed(cx);
        }
        if !self.has_interfered() {
            self.flush_viewer(cx);
        }
    }

    /// The origin has hung up or cannot be reached. Returns true if the viewer plays on without it.
    pub fn handle_origin_closed(&mut self, cx: &mut Context<'_>) -> bool {
        self.router.note_hang_up(cx);
        if let Some(session) = self.router.sessions.current_mut()
            && session.handle_hang_up(cx, &mut self.router.requests)
            && !self.router.has_other_session
        {
            self.from_origin = Framer::default();
            return true;
        }
        self.flush_origin(cx);
        false
    }

    pub fn poll(&mut self, cx: &mut Context<'_>) {
        self.watch_first_message(cx);
        self.last_heard.get_or_insert(cx.now);
        if self.idle_until().is_some_and(|until| cx.now >= until) {
            return cx.link.hang_up();
        }
        self.router.expire_requests(cx);
        loop {
            if let Some(request) = self.deferred.take() {
                self.deferred = self.router.handle_viewer(cx, request);
                self.read_viewer(cx);
            }
            self.router.poll_sessions(cx);
            if !self.router.answer_offline(cx) {
                break;
            }
        }
    }

    pub fn deadline(&self, engine: &Engine) -> Option<Instant> {
        let first_message = match self.mode {
            Mode::Undecided(since) => Some(since + FIRST_MESSAGE_PATIENCE),
            Mode::Reading | Mode::Opaque => None,
        };
        [first_message, self.router.deadline(engine), self.idle_until()].into_iter().flatten().min()
    }

    pub fn close(&mut self, cx: &mut Context<'_>) {
        self.router.close(cx);
    }

    fn session(&self) -> Option<&Session> {
        self.router.sessions.current()
    }

    fn idle_until(&self) -> Option<Instant> {
        if self.session().is_some() {
            return None;
        }
        Some(self.last_heard? + IDLE_TIME)
    }

    fn read_viewer(&mut self, cx: &mut Context<'_>) {
        while self.deferred.is_none()
            && let Some(frame) = self.from_viewer.pop()
        {
            match frame {
                Frame::Message(message) => {
                    trace(Direction::FromViewer, self.router.flow.from, &message);
                    let message = match &mut self.translator {
                        Some(translator) => translator.translate(message),
                        None => message,
                    };
                    self.deferred = self.router.handle_viewer(cx, message);
                }
                _ if self.router.requests.is_offline() => {}
                Frame::Interleaved { channel, bytes } => match self.router.sessions.current() {
                    Some(session) => session.handle_viewer_packet(cx, channel, bytes),
                    None => cx.link.to_origin(bytes),
                },
                Frame::Blank(bytes) => cx.link.to_origin(bytes),
                Frame::Junk(bytes) => {
                    let reason = name_protocol(bytes);
                    cx.link.to_origin(bytes);
                    self.step_aside(cx, reason);
                }
            }
        }
    }

    /// Returns a message of the origin's, unless it is a challenge that the translator has answered.
    fn translate_refusal(&mut self, cx: &mut Context<'_>, mut message: Message) -> Option<Message> {
        let (Some(translator), Some(401)) = (&mut self.translator, message.status()) else {
            return Some(message);
        };
        let requests = &mut self.router.requests;
        // No session is waiting for such a reply, so none needs to hear of it.
        if requests.awaited().eq([Purpose::Other])
            && !requests.has_interfered()
            && self.deferred.is_none()
            && let Some(request) = translator.answer(&message)
            && let Some(pending) = requests.resolve(cx.now, &message)
        {
            // This only shows the signer the challenge, as the request was the viewer's.
            requests.answer_challenge(cx, &pending, &message);
            self.deferred = self.router.handle_viewer(cx, request);
            return None;
        }
        translator.pass_on(&mut message);
        Some(message)
    }

    /// Steps aside if a first message has been incomplete for too long.
    fn watch_first_message(&mut self, cx: &mut Context<'_>) {
        let is_partial = |framer: &Framer| !framer.is_established() && !framer.pending().is_empty();
        let is_undecided = !self.has_interfered()
            && (is_partial(&self.from_viewer) || is_partial(&self.from_origin));
        match self.mode {
            Mode::Reading if is_undecided => self.mode = Mode::Undecided(cx.now),
            Mode::Undecided(_) if !is_undecided => self.mode = Mode::Reading,
            Mode::Undecided(since) if cx.now >= since + FIRST_MESSAGE_PATIENCE => {
                self.step_aside(cx, Bypass::NotRtsp);
            }
            _ => {}
        }
    }

    /// Stops reading the connection, unless we have interfered with it. In that case the framers
    /// look for the next frame.
    fn step_aside(&mut self, cx: &mut Context<'_>, reason: Bypass) {
        if self.mode == Mode::Opaque || self.has_interfered() {
            return;
        }
        log::debug!("the connection of {} is passed on unread: {reason}", self.router.flow.from);
        self.mode = Mode::Opaque;
        cx.engine.metrics.bypass(cx.now, reason, self.router.flow, None);
        self.close(cx);
        self.flush_viewer(cx);
        self.flush_origin(cx);
    }

    /// Passes on what has been read from the viewer and not yet acted on.
    fn flush_viewer(&mut self, cx: &mut Context<'_>) {
        if let Some(request) = self.deferred.take() {
            self.router.search = Search::Idle;
            self.router.requests.write(cx.link, &request);
        }
        cx.link.to_origin(std::mem::take(&mut self.from_viewer).pending());
    }

    fn flush_origin(&mut self, cx: &mut Context<'_>) {
        cx.link.to_viewer(&[Parts::whole(std::mem::take(&mut self.from_origin).pending())]);
    }
}

/// Names what a viewer speaks instead of RTSP 1.0.
pub fn name_protocol(bytes: &[u8]) -> Bypass {
    const TLS_HANDSHAKE: [u8; 2] = [0x16, 0x03];
    const TUNNEL_HEADER: &[u8] = b"x-sessioncookie";
    let line = bytes.split(|&byte| byte == b'\n').next().unwrap_or_default().trim_ascii_end();
    if line.starts_with(&TLS_HANDSHAKE) {
        Bypass::Tls
    } else if line.ends_with(b" RTSP/2.0") {
        Bypass::Rtsp2
    } else if bytes
        .windows(TUNNEL_HEADER.len())
        .any(|name| name.eq_ignore_ascii_case(TUNNEL_HEADER))
    {
        Bypass::HttpTunnel
    } else {
        Bypass::NotRtsp
    }
}
