//! The RTSP front end.
//!
//! A [`Proxy`] stands between one viewer and its origin. It relays both ways byte for byte
//! until the cache has something to offer, and anything that it does not understand makes it step
//! back rather than guess.

mod description;
mod exchange;
mod inlet;
mod offline;
mod outlet;
mod path;
mod policy;
mod session;

use std::time::Instant;

use self::description::{Description, alters_media, forbids_caching};
use self::exchange::{Exchange, Pending};
use self::path::Address;
pub use self::policy::Policy;
pub use self::session::Claim;
use self::session::{Purpose, Session};
use crate::engine::{Engine, ViewerStatus};
use crate::link::{Link, Parts, Verdict};
use crate::metrics::Bypass;
use crate::wire::Micros;
use crate::wire::ip::{Datagram, Flow};
use crate::wire::rtsp::{Frame, Framer, Message};

/// How long the start of a connection is held for looking like RTSP. Another protocol may be
/// waiting for an answer to it.
const FIRST_MESSAGE_PATIENCE: Micros = Micros::millis(500);
/// For a connection with no session of ours. One with a session lasts while both ends are there.
const IDLE_TIME: Micros = Micros::secs(3_600);

pub type Context<'a> = crate::link::Context<'a, dyn Link + 'a>;

/// One control connection.
///
/// Feed it with the `handle_*` methods, call [`Self::poll`] after each and at [`Self::deadline`],
/// and end with [`Self::close`].
#[derive(Debug)]
pub struct Proxy {
    /// From the viewer to the origin.
    flow: Flow,
    policy: Policy,
    from_viewer: Framer,
    from_origin: Framer,
    /// When a first message that is still incomplete began to arrive.
    held_since: Option<Instant>,
    last_heard: Option<Instant>,
    /// Everything is passed on unread.
    opaque: bool,
    /// A request that must wait for the ones before it to be answered.
    deferred: Option<Message>,
    exchange: Exchange<Purpose>,
    described: Result<Description, Bypass>,
    /// The connection's first session. Any other at the same time is only relayed.
    session: Option<Session>,
}

impl Proxy {
    pub fn new(flow: Flow, policy: Policy) -> Self {
        Self {
            flow,
            policy,
            from_viewer: Framer::default(),
            from_origin: Framer::default(),
            held_since: None,
            last_heard: None,
            opaque: false,
            deferred: None,
            exchange: Exchange::new(),
            described: Err(Bypass::UnknownTitle),
            session: None,
        }
    }

    /// For an origin that could not be reached, and whose titles may be served all the same.
    pub fn go_offline(&mut self) {
        self.exchange.go_offline();
    }

    /// Whether the origin's media is bound for the cache alone, so that a slow viewer need not hold it up.
    pub fn is_cached(&self, engine: &Engine) -> bool {
        self.session.as_ref().is_some_and(|session| session.can_outlive_origin(engine))
    }

    /// Whether the viewer has left, and its origin is still feeding others.
    pub fn is_lingering(&self) -> bool {
        self.session.as_ref().is_some_and(Session::is_lingering)
    }

    pub fn status(&self, engine: &Engine) -> Option<ViewerStatus> {
        self.session.as_ref()?.status(engine)
    }

    /// Whether a datagram from a viewer to an origin could be from this viewer.
    pub fn punch_claim(&self, flow: Flow) -> Option<Claim> {
        self.session.as_ref()?.punch_claim(flow)
    }

    /// Such a datagram has been seen. It is not `sure` to be this viewer's if another has as good a claim.
    pub fn handle_punch(&mut self, cx: &mut Context<'_>, flow: Flow, sure: bool) {
        self.session.iter_mut().for_each(|session| session.punched(cx, flow, sure));
    }

    /// While this is false, the viewer's bytes must be left unread.
    pub fn is_listening(&self) -> bool {
        self.deferred.is_none()
    }

    pub fn handle_viewer(&mut self, cx: &mut Context<'_>, bytes: &[u8]) {
        self.last_heard = Some(cx.now);
        if self.opaque {
            return cx.link.to_origin(bytes);
        }
        self.from_viewer.push(bytes);
        self.read_viewer(cx);
    }

    pub fn handle_origin(&mut self, cx: &mut Context<'_>, bytes: &[u8]) {
        self.last_heard = Some(cx.now);
        if self.opaque {
            return cx.link.to_viewer(&[Parts::whole(bytes)]);
        }
        self.from_origin.push(bytes);
        while let Some(frame) = self.from_origin.pop() {
            match frame {
                Frame::Message(message) => self.origin_message(cx, message),
                Frame::Interleaved { channel, bytes } => {
                    let verdict = self
                        .session
                        .as_mut()
                        .map(|session| session.media(cx, Address::Channel(channel), &bytes[4..]));
                    if verdict != Some(Verdict::Drop) {
                        cx.link.to_viewer(&[Parts::whole(bytes)]);
                    }
                }
                Frame::Blank(bytes) => cx.link.to_viewer(&[Parts::whole(bytes)]),
                Frame::Junk(bytes) => {
                    cx.link.to_viewer(&[Parts::whole(bytes)]);
                    self.junk(cx, Bypass::NotRtsp);
                }
            }
        }
    }

    pub fn handle_datagram(&mut self, cx: &mut Context<'_>, datagram: Datagram<'_>) -> Verdict {
        let session = self.session.as_mut();
        session.map_or(Verdict::Pass, |session| {
            session.media(cx, Address::Udp(datagram.flow), datagram.payload)
        })
    }

    /// The origin is not being read, because the viewer is not reading.
    pub fn handle_back_pressure(&mut self, cx: &mut Context<'_>) {
        self.session.iter_mut().for_each(|session| session.discount_ending(cx));
    }

    /// The viewer will send no more. What it has sent goes to the origin now.
    pub fn handle_viewer_closed(&mut self, cx: &mut Context<'_>) {
        while let Some(request) = self.deferred.take() {
            self.viewer_request(cx, request);
            self.read_viewer(cx);
        }
        self.session.iter_mut().for_each(|session| _ = session.linger(cx));
        if !self.has_interfered() {
            self.flush_viewer(cx);
        }
    }

    /// The origin has hung up or cannot be reached. True if the viewer plays on without it.
    pub fn handle_origin_closed(&mut self, cx: &mut Context<'_>) -> bool {
        let Some(session) =
            self.session.as_mut().filter(|session| session.can_outlive_origin(cx.engine))
        else {
            self.handle_back_pressure(cx);
            self.flush_origin(cx);
            return false;
        };
        self.from_origin = Framer::default();
        session.origin_closed(cx, self.exchange.abandon());
        true
    }

    /// Whether either side has seen anything that the other did not send.
    pub fn has_interfered(&self) -> bool {
        self.exchange.has_interfered() || self.session.as_ref().is_some_and(Session::is_restamping)
    }

    pub fn poll(&mut self, cx: &mut Context<'_>) {
        self.watch_first_message(cx);
        self.last_heard.get_or_insert(cx.now);
        if self.idle_until().is_some_and(|until| cx.now >= until) {
            return cx.link.hang_up();
        }
        while let Some(purpose) = self.exchange.expire(cx.now) {
            self.session.iter_mut().for_each(|session| session.unanswered(cx, purpose));
        }
        if let Some(request) = self.deferred.take() {
            self.viewer_message(cx, request);
            self.read_viewer(cx);
        }
        if let Some(session) = &mut self.session {
            session.poll(cx, &mut self.exchange);
        }
        self.tidy(cx);
        if let Some(pending) = self.exchange.offline.then(|| self.exchange.take_oldest()).flatten()
        {
            let playable = self.session.as_ref().is_some_and(Session::is_about_to_play_from_cache);
            let reply = offline::answer(
                &cx.engine.cache,
                self.flow,
                &self.policy,
                &pending.request,
                playable,
            );
            self.answered(cx, pending, reply);
            self.poll(cx);
        }
    }

    pub fn deadline(&self, engine: &Engine) -> Option<Instant> {
        let first_message = self.held_since.map(|since| since + FIRST_MESSAGE_PATIENCE);
        let session =
            self.session.as_ref().and_then(|session| session.deadline(engine, &self.exchange));
        [first_message, session, self.exchange.deadline(), self.idle_until()]
            .into_iter()
            .flatten()
            .min()
    }

    pub fn close(&mut self, cx: &mut Context<'_>) {
        if let Some(session) = self.session.take() {
            session.close(cx, &mut self.exchange);
        }
    }

    fn idle_until(&self) -> Option<Instant> {
        self.last_heard.filter(|_| self.session.is_none()).map(|last| last + IDLE_TIME)
    }

    fn read_viewer(&mut self, cx: &mut Context<'_>) {
        while self.deferred.is_none()
            && let Some(frame) = self.from_viewer.pop()
        {
            match frame {
                Frame::Message(message) => self.viewer_message(cx, message),
                Frame::Interleaved { .. } | Frame::Blank(_) | Frame::Junk(_)
                    if self.exchange.offline => {}
                Frame::Interleaved { channel, bytes } => match &self.session {
                    Some(session) => session.viewer_packet(cx, channel, bytes),
                    None => cx.link.to_origin(bytes),
                },
                Frame::Blank(bytes) => cx.link.to_origin(bytes),
                Frame::Junk(bytes) => {
                    let reason = name_protocol(bytes);
                    cx.link.to_origin(bytes);
                    self.junk(cx, reason);
                }
            }
        }
    }

    fn viewer_message(&mut self, cx: &mut Context<'_>, message: Message) {
        // What a PLAY or PAUSE means depends on the replies before it. And VLC drops a request
        // that arrives while it is busy with another, so ours never overlap with the viewer's.
        let steers = matches!(message.method(), Some("PLAY" | "PAUSE")) && !self.exchange.is_idle();
        let busy = self.exchange.awaited().any(Purpose::is_ours)
            || self.session.as_ref().is_some_and(Session::is_busy);
        match message.method() {
            None if self.session.as_ref().is_some_and(|session| session.is_our_reply(&message)) => {
            }
            None => cx.link.to_origin(message.as_bytes()),
            // The viewer wants its ports or channels back, and comes before the others.
            Some(_) if self.is_lingering() => {
                self.close(cx);
                self.deferred = Some(message);
            }
            Some(_) if steers || busy => self.deferred = Some(message),
            Some(_) => self.viewer_request(cx, message),
        }
    }

    fn viewer_request(&mut self, cx: &mut Context<'_>, request: Message) {
        match &mut self.session {
            Some(session) if session.owns(&request) => {
                session.request(cx, &mut self.exchange, request)
            }
            _ => self.exchange.relay(cx, request.clone(), request, Purpose::Relay),
        }
        self.tidy(cx);
    }

    fn origin_message(&mut self, cx: &mut Context<'_>, message: Message) {
        let is_final = message.status().is_some_and(|status| status >= 200);
        if let Some(pending) = is_final.then(|| self.exchange.resolve(&message)).flatten() {
            return self.answered(cx, pending, message);
        }
        let for_viewer = match &mut self.session {
            Some(session) if message.method().is_some() => session.origin_request(cx, message),
            _ => Some(message),
        };
        for_viewer
            .iter()
            .for_each(|message| cx.link.to_viewer(&[Parts::whole(message.as_bytes())]));
    }

    fn tidy(&mut self, cx: &mut Context<'_>) {
        if let Some(session) = self.session.take_if(|session| session.is_over(cx, &self.exchange)) {
            session.close(cx, &mut self.exchange);
        }
    }

    fn answered(&mut self, cx: &mut Context<'_>, pending: Pending<Purpose>, message: Message) {
        if pending.purpose == Purpose::Relay && message.is_success() {
            self.learn(cx, &pending.request, &message);
        }
        match &mut self.session {
            Some(session)
                if pending.purpose != Purpose::Relay || session.owns(&pending.request) =>
            {
                session.reply(cx, &mut self.exchange, pending, message);
            }
            _ if pending.purpose.is_ours() => {}
            _ => self.exchange.answer(cx, &pending.request, message),
        }
        self.tidy(cx);
    }

    fn learn(&mut self, cx: &mut Context<'_>, request: &Message, reply: &Message) {
        let objection = match () {
            () if forbids_caching(reply) && !self.policy.ignore_no_cache => Some(Bypass::NoCache),
            () if alters_media(request) => Some(Bypass::TrickPlay),
            () => None,
        };
        match request.method() {
            Some("DESCRIBE") => {
                let description = Description::new(self.flow.to, &self.policy, request, reply)
                    .ok_or(Bypass::UnknownTitle);
                self.described = objection.map_or(description, Err);
            }
            Some("SETUP") => {
                let Some(id) = reply.session().or(request.session()) else { return };
                let description = || match self.described.clone() {
                    Err(Bypass::UnknownTitle) => {
                        Description::implied(self.flow.to, &self.policy, request)
                            .ok_or(Bypass::UnknownTitle)
                    }
                    described => described,
                };
                let start = || Session::new(self.flow, self.policy.clone(), id, description());
                self.session.get_or_insert_with(start).set_up(cx, request, reply, objection);
            }
            _ => {}
        }
    }

    fn watch_first_message(&mut self, cx: &mut Context<'_>) {
        let holds = |framer: &Framer| !framer.is_established() && !framer.pending().is_empty();
        let holding =
            !self.has_interfered() && (holds(&self.from_viewer) || holds(&self.from_origin));
        self.held_since = holding.then(|| self.held_since.unwrap_or(cx.now));
        if self.held_since.take_if(|since| cx.now >= *since + FIRST_MESSAGE_PATIENCE).is_some() {
            self.junk(cx, Bypass::NotRtsp);
        }
    }

    /// Steps out of the way if it still can. If not, the framers look for the next frame.
    fn junk(&mut self, cx: &mut Context<'_>, reason: Bypass) {
        if !self.has_interfered() && !std::mem::replace(&mut self.opaque, true) {
            cx.engine.metrics.bypass(cx.now, reason, self.flow, None);
            self.close(cx);
            self.flush_viewer(cx);
            self.flush_origin(cx);
        }
    }

    /// Passes on what has been read from the viewer and not yet acted on.
    fn flush_viewer(&mut self, cx: &mut Context<'_>) {
        self.deferred.take().into_iter().for_each(|request| cx.link.to_origin(request.as_bytes()));
        cx.link.to_origin(std::mem::take(&mut self.from_viewer).pending());
    }

    fn flush_origin(&mut self, cx: &mut Context<'_>) {
        cx.link.to_viewer(&[Parts::whole(std::mem::take(&mut self.from_origin).pending())]);
    }
}

/// Names what a viewer speaks instead of RTSP 1.0.
fn name_protocol(bytes: &[u8]) -> Bypass {
    let line = bytes.split(|&byte| byte == b'\n').next().unwrap_or_default().trim_ascii_end();
    match line {
        [0x16, 0x03, ..] => Bypass::Tls,
        _ if line.ends_with(b" RTSP/2.0") => Bypass::Rtsp2,
        _ if bytes.windows(15).any(|name| name.eq_ignore_ascii_case(b"x-sessioncookie")) => {
            Bypass::HttpTunnel
        }
        _ => Bypass::NotRtsp,
    }
}
