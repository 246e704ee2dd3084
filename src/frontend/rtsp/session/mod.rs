//! One viewer's RTSP session, from its first SETUP to its TEARDOWN.
//!
//! It outlives the origin's session, which may be torn down or lost during a hit and set up again
//! later under another id. The viewer knows only the first id.
//!
//! | Part | Job |
//! |---|---|
//! | [`Session`] | hands each request and reply to the part that it concerns |
//! | `Phase` | knows how far the session has come, and when the engine is joined and left |
//! | `Playback` | takes a PLAY from the request to the reply |
//! | `Bridge` | moves media between the origin's [`Client`], the engine and the downstream |
//! | `Downstream` | knows who feeds the viewer, and at which ports |
//! | `Replies` | answers in the origin's place, as the origin would |
//! | `phrases` | does so with what the origin has said to other viewers |
//! | `Queries` | knows which requests need the origin to be where the viewer is |
//! | `Contact` | tells an origin that has thrown the viewer off from one that is down |
//! | `checkup` | asks the origin which of the two it is |
//! | `Recovery` | gives the viewer back to its origin when the network fails the box |

mod attempt;
mod attendance;
mod bridge;
mod checkup;
mod contact;
mod downstream;
mod phase;
mod phrases;
mod playback;
mod query;
mod recovery;
mod replies;

use serde::{Deserialize, Serialize};

use self::attendance::Attendance;
use self::bridge::Bridge;
use self::checkup::Loss;
use self::phase::Phase;
use self::playback::Playback;
use self::query::Queries;
use self::recovery::{Recovery, Remedy};
use self::replies::with_pause_point;
use super::{Context, to_viewer};
use crate::clock::Instant;
use crate::engine::upstream::{Command, Event};
use crate::engine::{Engine, PathFault, ViewerStatus};
use crate::frontend::nat::PortMatch;
use crate::link::Verdict;
use crate::metrics::Bypass;
use crate::upstream::rtsp::{
    Client, Description, NotCached, Outcome, Pending, PendingRequests, Policy, Presentation,
    Purpose, Step, Tuner, is_final_refusal, is_forbidden, is_session_unknown,
};
use crate::wire::ip::Flow;
use crate::wire::rtsp::{Address, Message, Pair};

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Session {
    /// The id that the viewer knows.
    id: String,
    phase: Phase,
    bridge: Bridge,
    queries: Queries,
    attendance: Attendance,
    /// The viewer has shown that it expects the session to outlast a connection.
    changes_connections: bool,
    recovery: Recovery,
}

/// What the session is doing.
impl Session {
    pub fn id(&self) -> &str {
        &self.id
    }

    /// Whether a request is waiting its turn.
    pub fn is_busy(&self) -> bool {
        self.bridge.origin.is_busy()
            || self.bridge.contact.is_draining()
            || self.phase.playback().is_some_and(Playback::is_waiting)
    }

    /// Whether the cache feeds the viewer, who can then do without the origin.
    pub fn is_fed_from_cache(&self, engine: &Engine) -> bool {
        self.phase.viewer().is_some_and(|viewer| viewer.is_fed_from_cache(engine))
    }

    /// Whether the PLAY that awaits its reply will be served from the cache.
    pub fn plans_cache(&self) -> bool {
        self.phase.playback().is_some_and(Playback::plans_cache)
    }

    /// Whether the viewer has had packets of ours.
    pub fn has_interfered(&self) -> bool {
        !self.bridge.downstream.is_untouched() || self.is_converted()
    }

    /// Whether the origin sends over TCP what the viewer gets over UDP.
    pub fn is_converted(&self) -> bool {
        self.bridge.origin.is_converted()
    }

    /// How many tracks it has, if more may be set up.
    pub fn tracks_so_far(&self) -> Option<usize> {
        matches!(self.phase, Phase::SettingUp).then(|| self.bridge.tracks().len())
    }

    pub fn is_lingering(&self) -> bool {
        matches!(self.phase, Phase::Lingering(_))
    }

    /// Whether the viewer has closed its connection, and may still be watching.
    pub fn is_unattended(&self) -> bool {
        self.attendance.is_unattended() && self.can_outlive_connection()
    }

    fn can_outlive_connection(&self) -> bool {
        match self.phase {
            Phase::Viewing(_) => self.bridge.downstream.is_over_udp(),
            Phase::SettingUp | Phase::Unfit(_) | Phase::Bypassed => self.is_converted(),
            Phase::Lingering(_) | Phase::Ending => false,
        }
    }

    /// Whether it can do without the connection to the origin that it is on.
    pub fn can_move(&self, engine: &Engine) -> bool {
        matches!(self.phase, Phase::SettingUp | Phase::Viewing(_))
            && self.bridge.downstream.is_over_udp()
            && (!self.is_converted() || self.is_fed_from_cache(engine))
    }

    pub fn status(&self, engine: &Engine) -> Option<ViewerStatus> {
        let Phase::Viewing(playback) = &self.phase else { return None };
        let (sent, fetched) = self.bridge.title_bytes();
        playback.viewer.status(engine, sent, fetched)
    }

    pub fn is_over(&self, cx: &mut Context<'_>, requests: &PendingRequests) -> bool {
        match &self.phase {
            Phase::Ending => !requests.awaited().any(Purpose::is_teardown),
            Phase::Lingering(_) => {
                self.bridge.downstream.is_displaced(cx.link.udp(), self.bridge.tracks())
                    || self.bridge.origin.reception.are_ports_reused()
            }
            _ => self.attendance.has_timed_out(cx.now),
        }
    }

    pub fn deadline(&self, engine: &Engine, requests: &PendingRequests) -> Option<Instant> {
        let Some(playback) = self.phase.playback() else {
            return self.attendance.deadline().filter(|_| self.is_unattended());
        };
        let Bridge { origin, downstream, contact, .. } = &self.bridge;
        let deadlines = [
            playback.viewer.deadline(engine),
            downstream.senders.deadline().map(|due| engine.at_leisure(due)),
            origin.reception.deadline(),
            contact.deadline(),
            self.attendance.deadline(),
            if self.has_interfered() { origin.keep_alive_due(requests) } else { None },
            if requests.is_idle() && !contact.is_draining() { playback.deadline() } else { None },
        ];
        deadlines.into_iter().flatten().min()
    }
}

/// What happens to it.
impl Session {
    /// `flow` is the control connection, from the viewer to the origin.
    pub fn new(
        flow: Flow,
        policy: Policy,
        id: &str,
        description: Result<Description, Bypass>,
        tuner: Option<Tuner>,
    ) -> Self {
        let phase = match description {
            Ok(_) => Phase::SettingUp,
            Err(reason) => Phase::Unfit(reason),
        };
        let mut origin = Client::new(Presentation::new(flow, policy, description.ok()), id);
        origin.presentation.selection.tuner = tuner;
        Self {
            id: id.into(),
            phase,
            changes_connections: origin.is_tuner(),
            bridge: Bridge::new(origin),
            queries: Queries::default(),
            attendance: Attendance::Connected,
            recovery: Recovery::default(),
        }
    }

    /// Takes note of a SETUP that the origin has accepted.
    pub fn handle_setup(&mut self, cx: &mut Context<'_>, request: &Message, reply: &Message) {
        self.phase.handle_setup(cx, &mut self.bridge, &self.id, request, reply);
    }

    /// That SETUP was for TCP, in place of the viewer's `setup`, which asked for `flows`. Returns false
    /// if the track's packets cannot be sent on.
    pub fn convert_last_track(
        &mut self,
        cx: &mut Context<'_>,
        setup: Message,
        flows: Pair<Flow>,
    ) -> bool {
        let is_usable = matches!(self.phase, Phase::SettingUp);
        if is_usable {
            self.bridge.convert_last_track(cx, setup, flows);
        }
        is_usable
    }

    /// The session has been set up over connections that have closed since.
    pub fn note_earlier_connections(&mut self) {
        self.changes_connections = true;
        self.bridge.downstream.may_have_missed_nat = true;
    }

    /// Returns true if a request must wait, because the origin is first being brought to the viewer.
    pub fn align_origin_for(&mut self, cx: &mut Context<'_>, request: &Message) -> bool {
        let Phase::Viewing(playback) = &self.phase else { return false };
        self.queries.prepare(cx, &mut self.bridge, &playback.viewer, request);
        self.bridge.origin.is_busy()
    }

    /// Takes a request of the viewer's that bears this session's id.
    pub fn handle_request(
        &mut self,
        cx: &mut Context<'_>,
        requests: &mut PendingRequests,
        request: Message,
    ) {
        self.queries.note_sent();
        if let Some("PLAY" | "RECORD") = request.method() {
            self.phase.join_or_bypass(cx, &mut self.bridge, &request);
        }
        let is_for_one_track = self.bridge.origin.single_track(&request).is_some();
        let purpose = match (request.method(), self.phase.playback_mut()) {
            (Some("PAUSE" | "TEARDOWN"), Some(_)) if is_for_one_track => Purpose::Other,
            (Some("PLAY"), Some(playback)) => {
                if self.recovery.monitor.fault() == Some(PathFault::MediaUnseen) {
                    self.bridge.downstream.give_up_withholding();
                }
                return playback.handle_play(cx, &mut self.bridge, requests, request);
            }
            (Some("PAUSE"), Some(playback)) => {
                let is_ours_to_answer = match self.bridge.replies.pause_refusal() {
                    Some(_) => playback.viewer.is_fed_from_cache(cx.engine),
                    None if self.bridge.origin.is_tuner() => false,
                    None => self.bridge.pause_without_origin(cx, &playback.viewer),
                };
                if is_ours_to_answer {
                    return self.bridge.answer(cx, self.phase.viewer(), &request);
                }
                Purpose::Pause
            }
            (Some("TEARDOWN"), _) => {
                if self.phase.linger(cx, &mut self.bridge) {
                    return self.bridge.answer(cx, self.phase.viewer(), &request);
                }
                if self.has_interfered() && self.bridge.origin.session_id().is_some() {
                    // The origin may refuse, and the viewer then plays on. Its BYE ends no title.
                    self.bridge.origin.reception.report(cx.engine, cx.now, Event::Untrusted);
                } else {
                    self.finish(cx);
                }
                Purpose::Teardown
            }
            _ => {
                if let Some(change) = self.bridge.origin.precedent().change_by(&request) {
                    // Most origins refuse a method that we do not know, so its reply decides.
                    if change == NotCached::ParameterSet {
                        self.bridge.origin.presentation.stop_caching(change);
                    }
                    self.bridge.origin.reception.report(cx.engine, cx.now, Event::Untrusted);
                }
                Purpose::Other
            }
        };
        match self.bridge.origin.in_session(request.clone()) {
            Some(edited) => requests.relay(cx, request, edited, purpose),
            // A description does not depend on a session.
            None if request.method() == Some("DESCRIBE") => {
                let edited = request.clone().without("Session");
                requests.relay(cx, request, edited, purpose);
            }
            // The origin has no session to ask.
            None => self.bridge.answer(cx, self.phase.viewer(), &request),
        }
    }

    /// Takes the origin's reply to such a request, or to one of our own.
    pub fn handle_reply(
        &mut self,
        cx: &mut Context<'_>,
        requests: &mut PendingRequests,
        pending: &Pending,
        mut reply: Message,
    ) {
        self.bridge.note_reply(cx, self.phase.viewer(), pending, &reply);
        if pending.purpose.is_step() {
            let can_lose = self.is_fed_from_cache(cx.engine);
            let origin = &mut self.bridge.origin;
            let had_session = origin.session_id().is_some();
            let outcome = origin.handle_reply(cx.engine, cx.now, pending, &reply, can_lose);
            // A handover that has failed is tried again in any case, which shows if the viewer is refused.
            let is_tried_again = pending.purpose.is_start() && self.bridge.contact.sign().is_none();
            if had_session
                && origin.session_id().is_none()
                && !reply.is_success()
                && !is_tried_again
            {
                self.bridge.contact.note_loss(cx.now, origin.can_sign());
            }
            return self.follow_up(cx, requests, outcome);
        }
        if reply.session().is_some_and(|id| id != self.id)
            && reply.session() == self.bridge.origin.session_id()
        {
            reply.set("Session", &self.id);
        }
        match (pending.purpose, self.phase.playback_mut()) {
            (Purpose::Play, Some(playback)) => {
                playback.handle_reply(cx, &mut self.bridge, requests, pending, reply);
                return self.bridge.receive_released(cx, &playback.viewer);
            }
            (Purpose::Pause, Some(playback)) if reply.is_success() => {
                self.bridge.pause(cx, &playback.viewer);
                if playback.viewer.is_fed_from_cache(cx.engine)
                    && !playback.viewer.is_live(cx.engine)
                {
                    reply = with_pause_point(
                        cx,
                        Some(&playback.viewer),
                        self.bridge.time_base(),
                        reply,
                    );
                }
            }
            (Purpose::Teardown, Some(_)) if reply.is_success() || is_session_unknown(&reply) => {
                self.finish(cx);
            }
            (Purpose::Other, Some(playback))
                if pending.request.method() == Some("GET_PARAMETER") =>
            {
                if let Some(position) = playback.viewer.resume_position(cx.engine, cx.now) {
                    reply = self.queries.correct_position(reply, position);
                }
            }
            _ => {}
        }
        to_viewer::pass_reply(cx, requests, &pending.request, reply);
    }

    /// No reply has come to a request of our own, or none will.
    pub fn handle_silence(
        &mut self,
        cx: &mut Context<'_>,
        requests: &mut PendingRequests,
        step: Step,
    ) {
        let outcome = self.bridge.origin.handle_failure(cx.engine, cx.now, step, None);
        self.follow_up(cx, requests, outcome);
    }

    /// Takes a request of the origin's, and returns it if it is for the viewer.
    pub fn handle_origin_request(
        &mut self,
        cx: &mut Context<'_>,
        requests: &PendingRequests,
        request: Message,
    ) -> Option<Message> {
        let mut request =
            self.bridge.handle_origin_request(cx, self.phase.viewer(), requests, request)?;
        if self.bridge.origin.is_concerned_by(&request)
            && request.session().is_some_and(|id| id != self.id)
        {
            request.set("Session", &self.id);
        }
        Some(request)
    }

    /// Whether a viewer's reply is to a request of ours, and so must not reach the origin.
    pub fn is_reply_to_us(&self, reply: &Message) -> bool {
        self.bridge.is_reply_to_us(reply)
    }

    pub fn handle_packet(
        &mut self,
        cx: &mut Context<'_>,
        address: Address,
        bytes: &[u8],
    ) -> Verdict {
        self.recovery.monitor.note_media();
        self.bridge.handle_packet(cx, self.phase.viewer(), address, bytes)
    }

    pub fn handle_viewer_packet(&self, cx: &mut Context<'_>, channel: u8, frame: &[u8]) {
        self.bridge.handle_viewer_packet(cx, channel, frame);
    }

    pub fn match_punch(&self, flow: Flow) -> Option<PortMatch> {
        self.bridge.downstream.match_punch(flow).map(|(_, quality)| quality)
    }

    pub fn handle_punch(&mut self, cx: &mut Context<'_>, flow: Flow, sure: bool) {
        // A receiver report is a sign of life too (RFC 2326 §A).
        if let Attendance::UnattendedUntil(until) = &mut self.attendance {
            *until = cx.now + self.bridge.origin.timeout();
        }
        self.bridge.handle_punch(cx, flow, sure, self.phase.viewer().is_some());
    }

    /// The origin is not being read, so its silence is not the title's end.
    pub fn handle_interruption(&self, cx: &mut Context<'_>) {
        self.bridge.origin.reception.report(cx.engine, cx.now, Event::Interrupted);
    }

    /// The origin has hung up or cannot be reached. Returns true if the viewer plays on without it.
    pub fn handle_hang_up(&mut self, cx: &mut Context<'_>, requests: &mut PendingRequests) -> bool {
        if requests.awaited().any(|purpose| purpose == Purpose::Teardown) {
            self.finish(cx);
        }
        // A SAT>IP server closes a connection that is idle, and a session over UDP goes on. One that
        // has ended cannot be set up again, to ask whether its viewer may still watch.
        if self.bridge.origin.is_tuner() && self.phase.playback().is_some() {
            if !self.bridge.downstream.is_over_udp() {
                return false;
            }
            if requests.is_idle() {
                return true;
            }
        }
        // An origin that only closes in its turn is not ending the title.
        let is_echo = self.attendance == Attendance::Left && !self.is_lingering();
        let event = if is_echo { Event::Interrupted } else { Event::HungUp };
        self.bridge.origin.reception.report(cx.engine, cx.now, event);
        if !self.is_fed_from_cache(cx.engine) {
            return false;
        }
        log::debug!("the origin has hung up on {}, who plays on", self.bridge.viewer_address());
        let end = self.phase.viewer().and_then(|viewer| viewer.end_signals(cx.engine));
        let Bridge { origin, contact, .. } = &mut self.bridge;
        contact.note_hang_up(cx.now, origin, requests, end);
        if origin.is_playing() && requests.is_idle() {
            contact.drain(cx.now);
        } else {
            self.outlive_origin(cx, requests);
        }
        true
    }

    /// Gives the origin's session up, and answers what the origin has left open.
    fn outlive_origin(&mut self, cx: &mut Context<'_>, requests: &mut PendingRequests) {
        self.bridge.origin.lose(cx.engine, cx.now);
        for pending in requests.abandon() {
            match (pending.purpose, self.phase.playback_mut()) {
                (Purpose::Step(_), _) if pending.is_overdue => {}
                (Purpose::Other, _) if pending.is_passed_over => {}
                (Purpose::Step(step), playback) => {
                    let prepares_play = step != Step::PauseAtOnce && step != Step::KeepAlive;
                    let playback = playback.filter(|_| prepares_play);
                    if !playback.is_some_and(|playback| playback.retry(&mut self.bridge)) {
                        self.handle_silence(cx, requests, step);
                    }
                }
                (Purpose::Play, Some(playback)) => {
                    playback.answer_without_origin(cx, &mut self.bridge);
                    self.bridge.receive_released(cx, &playback.viewer);
                }
                (Purpose::Pause, Some(playback)) => {
                    self.bridge.pause(cx, &playback.viewer);
                    self.bridge.answer(cx, Some(&playback.viewer), &pending.request);
                }
                _ => self.bridge.answer(cx, None, &pending.request),
            }
        }
    }

    pub fn poll(&mut self, cx: &mut Context<'_>, requests: &mut PendingRequests) {
        let is_displaced = self.attendance.is_unattended()
            && self.bridge.downstream.is_displaced(cx.link.udp(), self.bridge.tracks());
        if is_displaced || self.attendance.has_timed_out(cx.now) {
            self.end_if_unattended(cx);
        }
        // The origin's last packets are withheld until it has answered the TEARDOWN.
        if let Phase::Lingering(playback) = &self.phase
            && !playback.viewer.upstream().is_needed(cx.engine, cx.now)
        {
            self.bridge.origin.tear_down(cx, requests);
            self.finish(cx);
        }
        if let Some(playback) = self.phase.playback_mut() {
            let awaits_play = playback.is_waiting() || playback.is_attempting();
            if self.bridge.play_out(cx, &playback.viewer, &self.id, awaits_play).is_err() {
                return self.give_up(cx);
            }
            playback.poll(cx, &mut self.bridge, requests);
            match checkup::poll(cx, &mut self.bridge, &playback.viewer, requests) {
                Some(Loss::Session) if self.bridge.origin.is_tuner() => return self.throw_off(cx),
                Some(Loss::Session) => self.outlive_origin(cx, requests),
                Some(Loss::Viewer) => return self.throw_off(cx),
                None if self.bridge.contact.is_draining() => return,
                None => {}
            }
            // Until we interfere, keeping the session alive is the viewer's business.
            if self.has_interfered() {
                self.bridge.origin.keep_alive(cx.now, requests);
            }
        }
        self.recover_from_path_fault(cx, requests);
        while let Some(outcome) = self.bridge.origin.poll(cx, requests) {
            self.follow_up(cx, requests, Some(outcome));
        }
    }

    /// The viewer has closed its connection. A session that the origin could not carry on by itself
    /// is kept for as long as the origin would keep it.
    pub fn handle_viewer_closed(&mut self, cx: &mut Context<'_>) {
        let is_of_use = self.phase.viewer().is_some_and(|viewer| {
            viewer.upstream().is_needed(cx.engine, cx.now) || viewer.is_being_compared(cx.engine)
        });
        let may_play_on = self.has_interfered() || is_of_use || self.changes_connections;
        if self.can_outlive_connection() && may_play_on {
            log::debug!(
                "{} has closed its connection, and may play on",
                self.bridge.viewer_address()
            );
            let until = self.attendance.deadline().unwrap_or(cx.now + self.bridge.origin.timeout());
            self.attendance = Attendance::UnattendedUntil(until);
        } else {
            self.attendance = Attendance::Left;
            self.phase.linger(cx, &mut self.bridge);
        }
    }

    /// There is a sign that the viewer is gone, which counts if it has no connection either.
    pub fn end_if_unattended(&mut self, cx: &mut Context<'_>) {
        if self.attendance.is_unattended() {
            self.attendance = if self.phase.linger(cx, &mut self.bridge) {
                Attendance::Left
            } else {
                Attendance::UnattendedUntil(cx.now)
            };
        }
    }

    /// Carries on over the connection `flow`, which is the one that `cx` writes to.
    pub fn move_to(&mut self, cx: &mut Context<'_>, flow: Flow) {
        log::debug!("the session of {} moves to {}", self.bridge.viewer_address(), flow.from);
        self.attendance = Attendance::Connected;
        self.bridge.origin.presentation.flow = flow;
        if self.is_converted() {
            self.bridge.origin.end_conversion();
        }
        let Bridge { origin, downstream, .. } = &self.bridge;
        if let Phase::SettingUp = self.phase {
            self.changes_connections = true;
            downstream.watch_ports(cx.link.udp());
        } else {
            downstream.take_ports_over(cx.link.udp(), &origin.reception.tracks);
        }
    }

    /// The viewer has sent a request over another connection, where it is only relayed.
    pub fn note_request_elsewhere(&mut self, engine: &mut Engine, now: Instant, request: &Message) {
        if let Attendance::UnattendedUntil(until) = &mut self.attendance {
            let is_leaving = request.method() == Some("TEARDOWN");
            *until = if is_leaving { now } else { now + self.bridge.origin.timeout() };
        }
        if self.phase.viewer().is_some()
            && !matches!(request.method(), Some("OPTIONS" | "GET_PARAMETER"))
        {
            self.bridge.origin.presentation.stop_caching(NotCached::SteeredElsewhere);
            self.bridge.origin.reception.report(engine, now, Event::Untrusted);
        }
    }

    pub fn close(mut self, cx: &mut Context<'_>, requests: &mut PendingRequests) {
        // The viewer's TEARDOWN has not reached the origin, which we may have set playing.
        if self.phase.playback().is_some() && self.has_interfered() {
            self.bridge.origin.tear_down(cx, requests);
        }
        self.finish(cx);
        self.bridge.drop_tracks(cx);
    }

    /// Gives the viewer back to its origin, if the network has failed the box.
    fn recover_from_path_fault(&mut self, cx: &mut Context<'_>, requests: &PendingRequests) {
        let Phase::Viewing(playback) = &self.phase else { return };
        if self.is_busy() || playback.is_attempting() || !requests.is_idle() {
            return;
        }
        let Some(remedy) = self.recovery.poll(cx, &mut self.bridge, &playback.viewer) else {
            return;
        };
        log::debug!("stepping out of the session of {}: {remedy:?}", self.bridge.viewer_address());
        self.finish(cx);
        match remedy {
            Remedy::HangUp => return cx.link.hang_up(),
            Remedy::Restart(from) => self.bridge.origin.obey(Command::Start { from, until: None }),
            Remedy::Bypass => {}
        }
        self.phase = Phase::Bypassed;
        self.bridge.drop_tracks(cx);
    }

    /// Sees to what one of the origin's steps has led to.
    fn follow_up(
        &mut self,
        cx: &mut Context<'_>,
        requests: &mut PendingRequests,
        outcome: Option<Outcome>,
    ) {
        let Some(playback) = self.phase.playback_mut() else { return };
        match outcome {
            Some(Outcome::ViewersTurn) => playback.send(cx, &mut self.bridge, requests),
            Some(Outcome::StartFailed { refusal: Some(refusal), .. })
                if is_final_refusal(&refusal)
                    && !playback.is_attempting()
                    && (self.bridge.origin.can_sign() || is_forbidden(&refusal)) =>
            {
                // A request that is waiting goes on to the origin, which refuses it in its own words.
                if self.queries.is_waiting() {
                    return self.finish(cx);
                }
                return self.throw_off(cx);
            }
            Some(Outcome::StartFailed { refusal, .. }) => {
                if self.bridge.origin.session_id().is_some() {
                    self.bridge.contact.clear_sign();
                }
                let is_turned_away = refusal.as_ref().is_some_and(is_forbidden)
                    && self.bridge.origin.session_id().is_none();
                playback.refuse(cx, &mut self.bridge, refusal);
                // The origin will not even set the session up again, and the viewer has been told so.
                if is_turned_away {
                    return self.finish(cx);
                }
            }
            None => {}
        }
        self.bridge.receive_released(cx, &playback.viewer);
    }

    /// Stops a viewer whom the origin will not have any more.
    fn throw_off(&mut self, cx: &mut Context<'_>) {
        let Flow { from: viewer, to: origin } = self.bridge.flow();
        log::info!("the origin {origin} has ended the session of {viewer}");
        self.finish(cx);
        self.bridge.dismiss(cx);
    }

    /// Hangs up on a viewer who is stuck at a gap, so that its player can start another session.
    fn give_up(&mut self, cx: &mut Context<'_>) {
        let Flow { from: viewer, to: origin } = self.bridge.flow();
        log::warn!(
            "the origin {origin} does not deliver the rest of a title; hanging up on {viewer}"
        );
        self.finish(cx);
        cx.link.hang_up();
    }

    /// Leaves the engine, and logs the play.
    pub fn finish(&mut self, cx: &mut Context<'_>) {
        self.phase.finish(cx, &mut self.bridge);
    }
}
