//! Takes each message of one connection to the session that it is about, or to the other end.

use serde::{Deserialize, Serialize};

use super::conversion::Conversion;
use super::described::Described;
use super::handshake::{self, Exchange};
use super::moving::{Answer, ForeignRequest, Release, Search};
use super::session::Session;
use super::table::SessionTable;
use super::{Context, offline, to_viewer};
use crate::clock::Instant;
use crate::engine::Engine;
use crate::metrics::Bypass;
use crate::upstream::rtsp::{Description, Pending, PendingRequests, Policy, Purpose, Tuner};
use crate::wire::ip::Flow;
use crate::wire::rtsp::Message;

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Router {
    /// From the viewer to the origin.
    pub flow: Flow,
    pub requests: PendingRequests,
    pub sessions: SessionTable,
    pub search: Search,
    /// The viewer has set up another session, which is only relayed and needs its origin.
    pub has_other_session: bool,
    /// A session whose media came over this connection has moved, and the viewer must not get the rest.
    pub has_left_media_behind: bool,
    policy: Policy,
    described: Described,
    /// It is there while such a SETUP awaits its reply.
    conversion: Option<Conversion>,
}

impl Router {
    pub fn new(flow: Flow, policy: Policy) -> Self {
        Self {
            flow,
            requests: PendingRequests::for_viewer(flow.from, policy.accounts.clone()),
            sessions: SessionTable::default(),
            search: Search::Idle,
            has_other_session: false,
            has_left_media_behind: false,
            policy,
            described: Described::Nothing,
            conversion: None,
        }
    }

    /// Takes a message from the viewer. Returns it if it is a request that has to wait.
    pub fn handle_viewer(&mut self, cx: &mut Context<'_>, message: Message) -> Option<Message> {
        let session = self.sessions.current();
        let Some(method) = message.method() else {
            if !session.is_some_and(|session| session.is_reply_to_us(&message)) {
                self.requests.write(cx.link, &message);
            }
            return None;
        };
        // The viewer wants its ports or channels back, and comes before the others.
        if session.is_some_and(Session::is_lingering) {
            self.close(cx);
            return Some(message);
        }
        // A viewer who does not wait for the reply to its TEARDOWN takes its session for ended.
        if self.requests.awaited().any(|purpose| purpose == Purpose::Teardown)
            && let Some(session) = self.sessions.current_mut()
        {
            session.finish(cx);
        }
        let session = self.sessions.current();
        // What a PLAY or a PAUSE means depends on the replies before it.
        let needs_replies = (matches!(method, "PLAY" | "PAUSE") || self.conversion.is_some())
            && self.requests.is_session_changing();
        // VLC drops a request that arrives while it is busy with another, so ours never overlap
        // with the viewer's.
        let is_busy =
            self.requests.awaited().any(Purpose::is_step) || session.is_some_and(Session::is_busy);
        if needs_replies || is_busy {
            self.search = Search::Idle;
            return Some(message);
        }
        let is_foreign =
            message.session().is_some() && self.sessions.find(message.session()).is_none();
        if is_foreign && self.search.holds_request(cx.now) {
            return Some(message);
        }
        if let Some(session) = self.sessions.find(message.session())
            && session.align_origin_for(cx, &message)
        {
            return Some(message);
        }
        self.handle_request(cx, message);
        None
    }

    /// Takes a request from the viewer, which does not wait.
    pub fn handle_request(&mut self, cx: &mut Context<'_>, request: Message) {
        self.search = Search::Idle;
        self.take_up_session(cx, &request);
        handshake::note_request(cx, self.flow, &request);
        if let Some(conversion) = self.plan_conversion(cx, &request) {
            self.requests.relay(cx, request, conversion.edited.clone(), Purpose::Other);
            self.conversion = Some(conversion);
            return;
        }
        match self.sessions.find(request.session()) {
            Some(session) => session.handle_request(cx, &mut self.requests, request),
            None => self.requests.relay(cx, request.clone(), request, Purpose::Other),
        }
        self.close_if_over(cx);
    }

    pub fn handle_origin(&mut self, cx: &mut Context<'_>, message: Message) {
        if let Some(pending) = self.requests.resolve(cx.now, &message) {
            if !self.requests.answer_challenge(cx, &pending, &message) {
                self.handle_reply(cx, &pending, message);
            }
            return;
        }
        let for_viewer = match self.sessions.current_mut() {
            Some(session) if message.method().is_some() => {
                session.handle_origin_request(cx, &self.requests, message)
            }
            _ => Some(message),
        };
        if let Some(message) = for_viewer {
            to_viewer::send(cx, self.flow.from, &message);
        }
    }

    /// The origin has closed the connection, which may be how it refuses TCP.
    pub fn note_hang_up(&mut self, cx: &mut Context<'_>) {
        if self.conversion.take().is_some() {
            self.learn_tcp_fails(cx);
        }
    }

    /// Gives up the session that a request on another connection is about, if it is here and can move.
    pub fn release(
        &mut self,
        engine: &mut Engine,
        now: Instant,
        request: &ForeignRequest,
    ) -> Option<Release> {
        let session = self.sessions.find(request.message.session())?;
        if !request.has_room || !session.can_move(engine) {
            session.note_request_elsewhere(engine, now, &request.message);
            return None;
        }
        if session.is_busy() || !self.requests.is_idle() {
            return Some(Release(Answer::Busy));
        }
        self.has_left_media_behind |= session.is_converted();
        let session = Box::new(self.sessions.remove_if(|_| true)?);
        Some(Release(Answer::Session { session, last_request: self.requests.last_sent() }))
    }

    pub fn adopt(&mut self, cx: &mut Context<'_>, release: Release) {
        let Answer::Session { mut session, last_request } = release.0 else {
            return self.search.retry(cx.now);
        };
        self.search = Search::Idle;
        self.requests.note_sent_elsewhere(last_request);
        session.move_to(cx, self.flow);
        self.sessions.add(*session);
    }

    /// Stops waiting for replies that are overdue.
    pub fn expire_requests(&mut self, cx: &mut Context<'_>) {
        while let Some(&Pending { purpose, .. }) = self.requests.expire(cx.now) {
            match (purpose, self.sessions.current_mut()) {
                (Purpose::Step(step), Some(session)) => {
                    session.handle_silence(cx, &mut self.requests, step);
                }
                (Purpose::Teardown, Some(session)) => session.finish(cx),
                _ => {}
            }
        }
    }

    pub fn poll_sessions(&mut self, cx: &mut Context<'_>) {
        if let Some(session) = self.sessions.current_mut() {
            session.poll(cx, &mut self.requests);
        }
        self.close_if_over(cx);
    }

    /// While the origin is down, answers one request in its place. Returns false if none is pending.
    pub fn answer_offline(&mut self, cx: &mut Context<'_>) -> bool {
        let Some(pending) = self.requests.take_offline() else { return false };
        let can_play = self.sessions.current().is_some_and(Session::plans_cache);
        let reply = offline::answer(
            &cx.engine.cache,
            self.flow.to,
            &self.policy,
            &pending.request,
            can_play,
        );
        self.handle_reply(cx, &pending, reply);
        true
    }

    pub fn deadline(&self, engine: &Engine) -> Option<Instant> {
        let session = self.sessions.current();
        let session_deadline = session.and_then(|session| session.deadline(engine, &self.requests));
        [session_deadline, self.requests.deadline(), self.search.deadline()]
            .into_iter()
            .flatten()
            .min()
    }

    pub fn close(&mut self, cx: &mut Context<'_>) {
        if let Some(session) = self.sessions.remove_if(|_| true) {
            session.close(cx, &mut self.requests);
        }
    }

    fn close_if_over(&mut self, cx: &mut Context<'_>) {
        if let Some(session) =
            self.sessions.remove_if(|session| session.is_over(cx, &self.requests))
        {
            session.close(cx, &mut self.requests);
        }
    }

    /// Makes the session that a request is about, if the viewer has set it up over other connections
    /// and has yet to play it.
    fn take_up_session(&mut self, cx: &mut Context<'_>, request: &Message) {
        if request.session().is_none() || self.sessions.current().is_some() {
            return;
        }
        for Exchange { request, reply } in handshake::recall(cx, self.flow, request.session()) {
            self.note_setup(cx, &request, &reply);
        }
        if let Some(session) = self.sessions.current_mut() {
            session.note_earlier_connections();
        }
    }

    /// Decides whether to put a SETUP to the origin for TCP. A viewer who has asked for the description
    /// over another connection may not keep this one open.
    fn plan_conversion(&mut self, cx: &mut Context<'_>, request: &Message) -> Option<Conversion> {
        let (Some("SETUP"), Described::Title(title)) = (request.method(), &self.described) else {
            return None;
        };
        let track = match self.sessions.current() {
            None if cx.engine.needs_tcp(&title.identity.key) => 0,
            Some(session) if session.is_converted() && request.session() == Some(session.id()) => {
                session.tracks_so_far()?
            }
            _ => return None,
        };
        let is_possible = title.has_track(request)
            && self.requests.can_sign_like(request)
            && !self.requests.is_offline()
            && !self.has_other_session;
        if is_possible { Conversion::new(cx, self.flow, request, track) } else { None }
    }

    /// Takes the origin's reply to such a SETUP.
    fn finish_conversion(
        &mut self,
        cx: &mut Context<'_>,
        conversion: Conversion,
        pending: &Pending,
        reply: Message,
    ) {
        if !reply.is_success() {
            conversion.abandon(cx);
            if reply.status() == Some(401) {
                return self.pass_reply(cx, pending, reply);
            }
            self.learn_tcp_fails(cx);
            return self.requests.relay_again(cx, pending);
        }
        self.note_setup(cx, &conversion.edited, &reply);
        let reply = conversion.reply_for_viewer(reply);
        let Conversion { request, flows, .. } = conversion;
        if self.sessions.current_mut().is_some_and(|it| it.convert_last_track(cx, request, flows)) {
            return self.pass_reply(cx, pending, reply);
        }
        // The player's next try is left as it is.
        self.learn_tcp_fails(cx);
        cx.link.hang_up();
    }

    fn learn_tcp_fails(&self, cx: &mut Context<'_>) {
        if let Described::Title(title) = &self.described {
            log::debug!("{}: the origin does not deliver it over TCP", title.identity.name);
            cx.engine.learn_tcp_fails(title.identity.key, cx.now);
        }
    }

    fn handle_reply(&mut self, cx: &mut Context<'_>, pending: &Pending, reply: Message) {
        let request = &pending.request;
        if let Some(conversion) = self.conversion.take_if(|it| it.request == *request) {
            return self.finish_conversion(cx, conversion, pending, reply);
        }
        if pending.purpose == Purpose::Other && reply.is_success() {
            match request.method() {
                Some("DESCRIBE") => {
                    handshake::note_description(cx, self.flow, request, &reply);
                    self.described = Described::read(self.flow, &self.policy, request, &reply);
                }
                Some("SETUP") => {
                    handshake::note_setup(cx, self.flow, request, &reply);
                    self.note_setup(cx, request, &reply);
                }
                _ => {}
            }
        }
        self.pass_reply(cx, pending, reply);
    }

    /// Gives a reply to the session that it is for, or else to the viewer.
    fn pass_reply(&mut self, cx: &mut Context<'_>, pending: &Pending, reply: Message) {
        let request = &pending.request;
        let session = if pending.purpose.is_step() {
            self.sessions.current_mut()
        } else {
            self.sessions.find(request.session())
        };
        match session {
            Some(session) => session.handle_reply(cx, &mut self.requests, pending, reply),
            None if pending.purpose.is_step() => {}
            None => to_viewer::pass_reply(cx, &self.requests, request, reply),
        }
        self.close_if_over(cx);
    }

    fn note_setup(&mut self, cx: &mut Context<'_>, request: &Message, reply: &Message) {
        if let Some(session) = self.sessions.find(request.session()) {
            return session.handle_setup(cx, request, reply);
        }
        let Some(id) = reply.session().or(request.session()) else { return };
        if self.sessions.current().is_none() {
            let tuner = Tuner::new(request, reply);
            let description = match &tuner {
                Some(tuner) => Description::of_tuner(self.flow.to, &self.policy, tuner)
                    .ok_or(Bypass::UnknownTitle),
                None => self.described.for_setup(cx, self.flow, &self.policy, request),
            };
            self.sessions.add(Session::new(self.flow, self.policy.clone(), id, description, tuner));
        }
        let session = self.sessions.find(Some(id));
        self.has_other_session = session.is_none();
        if let Some(session) = session {
            session.handle_setup(cx, request, reply);
        }
    }
}
