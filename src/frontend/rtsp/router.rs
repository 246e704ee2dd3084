//! Takes each message of one connection to the session that it is about, or to the other end.

use serde::{Deserialize, Serialize};

use super::moving::{Answer, ForeignRequest, Release, Search};
use super::session::Session;
use super::table::SessionTable;
use super::{Context, offline, to_viewer};
use crate::clock::Instant;
use crate::engine::Engine;
use crate::metrics::Bypass;
use crate::upstream::rtsp::{Description, Pending, PendingRequests, Policy, Purpose, objection};
use crate::wire::ip::Flow;
use crate::wire::rtsp::Message;

/// What the connection's last DESCRIBE has shown. The next session is set up from it.
#[derive(Debug, Serialize, Deserialize)]
enum Described {
    Nothing,
    Title(Box<Description>),
    Uncacheable(Bypass),
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Router {
    /// From the viewer to the origin.
    pub flow: Flow,
    pub requests: PendingRequests,
    pub sessions: SessionTable,
    pub search: Search,
    /// The viewer has set up another session, which is only relayed and needs its origin.
    pub has_other_session: bool,
    policy: Policy,
    described: Described,
}

impl Router {
    pub fn new(flow: Flow, policy: Policy) -> Self {
        Self {
            flow,
            requests: PendingRequests::for_viewer(flow.from, policy.accounts.clone()),
            sessions: SessionTable::default(),
            search: Search::Idle,
            has_other_session: false,
            policy,
            described: Described::Nothing,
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
        let needs_replies =
            matches!(method, "PLAY" | "PAUSE") && self.requests.is_session_changing();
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

    /// Gives up the session that a request on another connection is about, if it is here and can move.
    pub fn release(
        &mut self,
        engine: &mut Engine,
        now: Instant,
        request: &ForeignRequest,
    ) -> Option<Release> {
        let session = self.sessions.find(request.message.session())?;
        if !request.has_room || !session.can_move() {
            session.note_request_elsewhere(engine, now, &request.message);
            return None;
        }
        if session.is_busy() || !self.requests.is_idle() {
            return Some(Release(Answer::Busy));
        }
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
        self.sessions.add_with(|| *session);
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

    fn handle_reply(&mut self, cx: &mut Context<'_>, pending: &Pending, reply: Message) {
        let request = &pending.request;
        if pending.purpose == Purpose::Other && reply.is_success() {
            match request.method() {
                Some("DESCRIBE") => self.note_description(request, &reply),
                Some("SETUP") => self.note_setup(cx, request, &reply),
                _ => {}
            }
        }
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

    fn note_description(&mut self, request: &Message, reply: &Message) {
        self.described = match objection(&self.policy, request, reply) {
            Some(reason) => Described::Uncacheable(reason),
            None => match Description::new(self.flow.to, &self.policy, request, reply) {
                Some(description) => Described::Title(Box::new(description)),
                None => Described::Nothing,
            },
        };
    }

    fn note_setup(&mut self, cx: &mut Context<'_>, request: &Message, reply: &Message) {
        if let Some(session) = self.sessions.find(request.session()) {
            return session.handle_setup(cx, request, reply);
        }
        let Some(id) = reply.session().or(request.session()) else { return };
        self.sessions.add_with(|| {
            let description = match &self.described {
                Described::Title(description) => Ok(Description::clone(description)),
                Described::Uncacheable(reason) => Err(*reason),
                Described::Nothing => Description::implied(self.flow.to, &self.policy, request)
                    .ok_or(Bypass::UnknownTitle),
            };
            Session::new(self.flow, self.policy.clone(), id, description)
        });
        let session = self.sessions.find(Some(id));
        self.has_other_session = session.is_none();
        if let Some(session) = session {
            session.handle_setup(cx, request, reply);
        }
    }
}
