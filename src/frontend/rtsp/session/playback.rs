//! Takes a viewer's PLAY from the request to the reply.
//!
//! The request may first have to wait. Then the engine plans how to serve it, the plan is put to
//! the origin, and the origin's reply is made to tell of what the viewer will really get.

use serde::{Deserialize, Serialize};

use super::attempt::{Attempt, Residue, read_request};
use super::bridge::Bridge;
use super::phrases;
use crate::clock::Instant;
use crate::engine::{PlayPlan, PlayRequest, PlayResponse, Start, ViewerHandle};
use crate::frontend::hold::{Hold, plan_or_hold};
use crate::frontend::log_bypass;
use crate::frontend::rtsp::{Context, offline, to_viewer};
use crate::metrics::Bypass;
use crate::upstream::rtsp::{Pending, PendingRequests, Purpose, blames_position, changes_speed};
use crate::wire::Micros;
use crate::wire::rtsp::{Message, Range};

/// How long the reply to a PLAY is held for the origin's first picture, which is compared with the
/// cache's before that is sent. Without the box, the viewer would have no picture by then either.
const OPENING_PATIENCE: Micros = Micros::millis(300);

/// A PLAY that cannot go on yet.
#[derive(Debug, Serialize, Deserialize)]
enum Waiting {
    /// The engine has yet to plan it.
    ForPlan { message: Message, hold: Hold },
    /// The origin has agreed to it, and has until this time to send its first picture.
    ForOpening { agreement: Agreement, until: Instant },
}

/// The origin's agreement to a PLAY.
#[derive(Debug, Serialize, Deserialize)]
struct Agreement {
    reply: Message,
    round_trip: Micros,
}

/// A viewer whom the engine knows, and its PLAY requests.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Playback {
    pub viewer: ViewerHandle,
    waiting: Option<Waiting>,
    attempt: Option<Attempt>,
    residue: Residue,
}

impl Playback {
    pub fn new(viewer: ViewerHandle) -> Self {
        Self { viewer, waiting: None, attempt: None, residue: Residue::None }
    }

    pub fn is_waiting(&self) -> bool {
        self.waiting.is_some()
    }

    /// Whether a PLAY has been planned and has yet to be answered.
    pub fn is_attempting(&self) -> bool {
        self.attempt.is_some()
    }

    /// Whether the PLAY that awaits its reply will be served from the cache.
    pub fn plans_cache(&self) -> bool {
        self.attempt.as_ref().is_some_and(|attempt| attempt.plan != PlayPlan::FromOrigin)
    }

    /// When a waiting PLAY is next looked at, provided that no request is pending.
    pub fn deadline(&self) -> Option<Instant> {
        Some(match self.waiting.as_ref()? {
            Waiting::ForPlan { hold, .. } => hold.deadline(),
            Waiting::ForOpening { until, .. } => *until,
        })
    }

    pub fn handle_play(
        &mut self,
        cx: &mut Context<'_>,
        bridge: &mut Bridge,
        requests: &mut PendingRequests,
        message: Message,
    ) {
        bridge.origin.note_account(requests, &message);
        self.plan(cx, bridge, requests, message, None);
    }

    /// Goes on with a waiting PLAY, if its time has come.
    pub fn poll(
        &mut self,
        cx: &mut Context<'_>,
        bridge: &mut Bridge,
        requests: &mut PendingRequests,
    ) {
        let is_due = match &self.waiting {
            Some(Waiting::ForPlan { hold, .. }) => {
                hold.is_due(cx.engine, cx.now, &self.viewer)
                    && !bridge.origin.is_busy()
                    && !bridge.contact.is_draining()
                    && requests.is_idle()
            }
            Some(Waiting::ForOpening { until, .. }) => {
                !self.awaits_opening(cx, bridge) || cx.now >= *until
            }
            None => false,
        };
        match self.waiting.take_if(|_| is_due) {
            Some(Waiting::ForPlan { message, hold }) => {
                self.plan(cx, bridge, requests, message, Some(hold));
            }
            Some(Waiting::ForOpening { agreement, .. }) => {
                self.handle_agreement(cx, bridge, requests, agreement);
                bridge.receive_released(cx, &self.viewer);
            }
            None => {}
        }
    }

    /// Puts the planned PLAY to the origin.
    pub fn send(
        &mut self,
        cx: &mut Context<'_>,
        bridge: &mut Bridge,
        requests: &mut PendingRequests,
    ) {
        let Some(attempt) = &self.attempt else { return };
        let asked_end = bridge.origin.presentation.selection.asked_end(&attempt.message);
        let (range, stop) = match attempt.plan {
            PlayPlan::FromCache { from, stop } => {
                // GStreamer's server can hang if a PAUSE comes while it is resuming.
                let resumes =
                    attempt.request.start == Start::Here && bridge.origin.last_play().is_some();
                // An end that is the title's own is kept, because live555 states only such a one.
                let end = asked_end.filter(|_| attempt.request.until.is_none());
                (from.map(|start| Range { start: Some(start), end }), stop && !resumes)
            }
            PlayPlan::FromOrigin | PlayPlan::Local => {
                // Origins differ in whether the last range's end holds for another speed.
                let end = asked_end.filter(|_| attempt.request.plain);
                (attempt.resume_at.map(|start| Range { start: Some(start), end }), false)
            }
        };
        let is_sent = bridge.origin.send_play(cx, requests, range, stop);
        if !is_sent {
            // One of the steps before it has lost the session.
            let needs_origin = bridge.origin.last_play().is_none() || !self.plans_cache();
            if !(needs_origin && self.retry(bridge)) {
                self.answer_without_origin(cx, bridge);
            }
            return;
        }
        let needs_punch = match bridge.origin.last_play() {
            // A player that opens its NAT itself does so before its first PLAY, or soon after.
            None => !bridge.downstream.has_heard_viewer(),
            Some(_) => !bridge.downstream.is_untouched(),
        };
        if needs_punch {
            bridge.origin.punch(cx.link);
        }
    }

    pub fn handle_reply(
        &mut self,
        cx: &mut Context<'_>,
        bridge: &mut Bridge,
        requests: &PendingRequests,
        pending: &Pending,
        reply: Message,
    ) {
        let Some(mut attempt) = self.attempt.take() else {
            return to_viewer::pass_reply(cx, requests, &pending.request, reply);
        };
        if !reply.is_success() {
            if blames_position(&reply) {
                let without_range = attempt.resume_at.take().map(|_| attempt.plan);
                if let Some(plan) = without_range.or(self.viewer.fall_back(cx.engine, cx.now)) {
                    self.attempt = Some(Attempt { plan, ..attempt });
                    return bridge.origin.repeat_play();
                }
            }
            self.viewer.cancel_request(cx.engine);
            bridge.origin.cancel_play();
            bridge.downstream.unmute();
            return to_viewer::pass_reply(cx, requests, &pending.request, reply);
        }

        self.attempt = Some(attempt);
        let PlayResponse { position, until, .. } = bridge.origin.read_play_response(&reply);
        let grants_nothing = until.is_some() && until <= position;
        let agreement = Agreement { reply, round_trip: Micros::between(pending.sent, cx.now) };
        let can_wait = requests.is_idle() && !requests.is_offline() && !grants_nothing;
        if self.awaits_opening(cx, bridge) && can_wait {
            let until = cx.now + OPENING_PATIENCE;
            self.waiting = Some(Waiting::ForOpening { agreement, until });
        } else {
            self.handle_agreement(cx, bridge, requests, agreement);
        }
    }

    /// Shows the engine what the origin has sent so far. Returns true if it would like to see more.
    fn awaits_opening(&self, cx: &mut Context<'_>, bridge: &Bridge) -> bool {
        self.viewer.check_opening(cx.engine, cx.now, bridge.origin.reception.early_media())
    }

    fn handle_agreement(
        &mut self,
        cx: &mut Context<'_>,
        bridge: &mut Bridge,
        requests: &PendingRequests,
        Agreement { mut reply, round_trip }: Agreement,
    ) {
        let Some(mut attempt) = self.attempt.take() else { return };
        let mut response = bridge.origin.read_play_response(&reply);
        let is_seek = attempt.request.start != Start::Here;
        bridge.origin.reception.release_earlier_play(cx.engine, cx.now, &response, is_seek);
        bridge.receive_released(cx, &self.viewer);
        if attempt.changes_title && self.change_title(cx, bridge, &mut attempt) {
            response = bridge.origin.read_play_response(&reply);
            bridge.replies.note(bridge.time_base(), &attempt.message, &reply);
        }
        // A step that is pending is the PAUSE that went right behind the PLAY.
        let is_pausing = requests.awaited().any(Purpose::is_step);
        if changes_speed(&reply) != Some(true)
            && attempt.objection != Some(Bypass::UnknownHeader)
            && !attempt.changes_title
            && let Some(plan) = self.viewer.carry_on_if_unmoved(cx.engine, cx.now, &response)
        {
            attempt.request = PlayRequest { start: Start::Here, until: None, ..attempt.request };
            attempt.plan = plan;
            attempt.resume_at = None;
        }
        let was_moved = matches!(attempt.plan, PlayPlan::FromCache { from: Some(_), .. });
        if !self.may_go_ahead(cx, bridge, &mut attempt, &reply, &response) {
            attempt.plan = PlayPlan::FromOrigin;
            attempt.resume_at = self.resume_position(cx, bridge, attempt.request, &attempt.message);
            if was_moved || is_pausing || attempt.resume_at.is_some() {
                // With no `Range`, the second try would go on from where the first has got to.
                if attempt.request.start == Start::Here {
                    let first_try = if was_moved { Some(Micros::ZERO) } else { response.position };
                    attempt.resume_at = attempt.resume_at.or(first_try);
                }
                bridge.downstream.mute();
                self.attempt = Some(attempt);
                return bridge.origin.discard_play(&response);
            }
        }
        if matches!(attempt.plan, PlayPlan::FromCache { stop: true, .. }) && !is_pausing {
            bridge.origin.stop_first();
        }
        self.residue = self.residue.after(&attempt, &reply);
        self.start(cx, bridge, &attempt, &response, round_trip, &mut reply);
        bridge.origin.accept_play(Some(&response));
        to_viewer::pass_reply(cx, requests, &attempt.message, reply);
    }

    /// Moves the viewer to the title that the origin has agreed to play, and plans the play there.
    /// Returns false if the session cannot be cached any more.
    fn change_title(
        &mut self,
        cx: &mut Context<'_>,
        bridge: &mut Bridge,
        attempt: &mut Attempt,
    ) -> bool {
        let Ok(source) = bridge.select_title(cx, &attempt.message) else { return false };
        bridge.origin.reception.detach(cx.engine);
        let viewer = ViewerHandle::join(cx.engine, cx.now, source);
        bridge.origin.reception.attach(viewer.upstream());
        bridge.leave_title(cx, std::mem::replace(&mut self.viewer, viewer));
        bridge.replies.forget_play();
        // A tuner starts afresh on each channel. Any other origin may go on from where it was.
        if !bridge.origin.is_tuner() {
            self.viewer.upstream().assume_has_played(cx.engine);
        }
        (attempt.request, attempt.objection) = self.read(cx, bridge, &attempt.message);
        self.viewer.plan_play(cx.engine, cx.now, attempt.request);
        self.viewer.decline_cache(cx.engine);
        true
    }

    /// Reads a PLAY for the engine, and says why it cannot be cached if it cannot.
    fn read(
        &self,
        cx: &Context<'_>,
        bridge: &Bridge,
        play: &Message,
    ) -> (PlayRequest, Option<Bypass>) {
        let (mut request, objection) = read_request(cx.engine, &self.viewer, bridge, play);
        request.may_be_altered |= self.residue.outlasts(play);
        (request, objection)
    }

    /// Whether the plan stands, now that the origin has agreed to play. If it does not, the origin
    /// must feed the viewer instead of the cache.
    fn may_go_ahead(
        &self,
        cx: &mut Context<'_>,
        bridge: &Bridge,
        attempt: &mut Attempt,
        reply: &Message,
        response: &PlayResponse,
    ) -> bool {
        let has_no_end =
            self.viewer.title(cx.engine).identity.duration.is_none() && response.until.is_none();
        let objection = if bridge.origin.presentation.forbids_caching(&attempt.message, reply) {
            Bypass::NoCache
        } else if changes_speed(reply) == Some(true) {
            Bypass::TrickPlay
        } else if bridge.time_base().is_dated()
            && reply.header("Range").is_some()
            && response.position.is_none()
        {
            Bypass::UnknownRange
        } else if has_no_end && !attempt.request.can_sign {
            // The origin can be neither stopped nor sent to the end, so nothing could be saved.
            Bypass::DigestAuth
        } else {
            return self.viewer.review_grant(cx.engine, cx.now, response);
        };
        attempt.objection.get_or_insert(objection);
        attempt.request.plain = false;
        self.viewer.plan_play(cx.engine, cx.now, attempt.request);
        attempt.plan == PlayPlan::FromOrigin
    }

    /// Where the origin must start for a PLAY that goes on from where the cache has brought the viewer.
    fn resume_position(
        &self,
        cx: &mut Context<'_>,
        bridge: &Bridge,
        request: PlayRequest,
        message: &Message,
    ) -> Option<Micros> {
        let is_understood =
            message.header("Range").is_none_or(|text| bridge.time_base().parse(text).is_some());
        if request.start != Start::Here || !is_understood {
            return None;
        }
        self.viewer.takeover_position(cx.engine, cx.now)
    }

    /// The origin's session has been lost before the planned PLAY was put to it. Returns true if that
    /// is tried again in a new one, which is done once.
    pub fn retry(&mut self, bridge: &mut Bridge) -> bool {
        let Some(attempt) = self.attempt.as_mut().filter(|attempt| !attempt.is_retried) else {
            return false;
        };
        attempt.is_retried = true;
        bridge.origin.queue_play_afresh();
        true
    }

    /// Answers the planned PLAY, which cannot be put to the origin.
    pub fn answer_without_origin(&mut self, cx: &mut Context<'_>, bridge: &mut Bridge) {
        // The origin has let this viewer watch the title, and cannot be asked about the rest.
        if bridge.origin.last_play().is_some() && self.plans_cache() {
            self.start_alone(cx, bridge);
            bridge.origin.lose(cx.engine, cx.now);
        } else {
            self.refuse(cx, bridge, None);
        }
    }

    /// Refuses the planned PLAY, if there is one. The viewer is given the origin's reason for not
    /// setting the session up again, if the origin gave one.
    pub fn refuse(&mut self, cx: &mut Context<'_>, bridge: &mut Bridge, refusal: Option<Message>) {
        let Some(attempt) = self.attempt.take() else { return };
        self.viewer.cancel_request(cx.engine);
        bridge.origin.cancel_play();
        bridge.downstream.unmute();
        // The reply names the viewer's session only if the origin's refusal names one.
        let request = match &refusal {
            Some(refusal) if refusal.session().is_none() => attempt.message.without("Session"),
            _ => attempt.message,
        };
        let reply = refusal.unwrap_or_else(|| Message::reply(503, "Service Unavailable"));
        to_viewer::answer(cx, bridge.viewer_address(), &request, reply);
    }

    fn plan(
        &mut self,
        cx: &mut Context<'_>,
        bridge: &mut Bridge,
        requests: &mut PendingRequests,
        message: Message,
        held: Option<Hold>,
    ) {
        let (mut request, objection) = self.read(cx, bridge, &message);
        request.offline = requests.is_offline();
        let changes_title = bridge.origin.presentation.selection.is_changed_by(&message);
        if changes_title {
            let start = Start::At(Micros::ZERO);
            request = PlayRequest { start, until: None, plain: false, ..request };
        }
        let viewer = &self.viewer;
        let is_needed = bridge.detach(cx, viewer);
        let mut plan = match plan_or_hold(cx.engine, cx.now, viewer, request, is_needed, held) {
            Ok(plan) => plan,
            Err(hold) => {
                self.waiting = Some(Waiting::ForPlan { message, hold });
                return;
            }
        };
        let was_cached = viewer.is_fed_from_cache(cx.engine);
        // The origin's first packets show whether the viewer's ports are the ones that it has named.
        let is_unsure_of_ports = bridge.downstream.may_have_missed_nat
            && bridge.origin.last_play().is_none()
            && !bridge.downstream.has_heard_viewer();
        if is_unsure_of_ports {
            plan = viewer.decline_cache(cx.engine);
        }
        // A recorder puts the PLAY's `CSeq` in its packets, and we have given it another.
        let has_wrong_cseq = requests.has_interfered()
            && bridge.origin.presentation.is_replay(bridge.tracks(), &message);
        if (plan != PlayPlan::FromOrigin || has_wrong_cseq)
            && let Err(error) =
                bridge.downstream.withhold(cx.link.udp(), &bridge.origin.reception.tracks)
        {
            log::debug!("cannot withhold the media of {}: {error}", bridge.viewer_address());
            plan = viewer.decline_cache(cx.engine);
        }
        bridge.origin.propose_play(message.clone());
        // A track that is turned on joins the others, for which the origin has been started already.
        let joins_others =
            bridge.origin.single_track(&message).is_some() && bridge.origin.is_playing();
        let resume_at = match plan {
            PlayPlan::FromOrigin if joins_others => None,
            PlayPlan::FromOrigin => self.resume_position(cx, bridge, request, &message),
            PlayPlan::FromCache { .. } | PlayPlan::Local => None,
        };
        self.attempt = Some(Attempt {
            message,
            request,
            plan,
            resume_at,
            objection,
            changes_title,
            is_retried: false,
        });

        let has_session = bridge.origin.session_id().is_some();
        // The origin has already let this viewer watch what it is about to resume.
        let resumes_hit = matches!(plan, PlayPlan::FromCache { stop: true, .. })
            && request.start == Start::Here
            && bridge.origin.last_play().is_some();
        // An origin that is filling the cache is somewhere else than the viewer, and must be paused.
        // A live one is where a viewer who is playing is.
        let is_in_step = plan == PlayPlan::FromOrigin
            && request.start == Start::Here
            && self.viewer.is_live(cx.engine)
            && !self.viewer.is_paused(cx.engine);
        let is_filling = was_cached && bridge.origin.is_playing() && !joins_others && !is_in_step;
        if plan == PlayPlan::Local {
            self.start_alone(cx, bridge);
        } else if has_session && !is_filling {
            self.send(cx, bridge, requests);
        } else if !has_session && (resumes_hit || !request.can_sign) {
            self.answer_without_origin(cx, bridge);
        } else {
            bridge.origin.queue_play();
        }
    }

    /// Starts the planned play from the cache, and answers it without the origin.
    fn start_alone(&mut self, cx: &mut Context<'_>, bridge: &mut Bridge) {
        let Some(attempt) = self.attempt.take() else { return };
        let mut reply = bridge.replies.model(cx, &attempt.message);
        if bridge.replies.is_play_bounded() && reply.header("Range").is_some() {
            let usual_end = if phrases::leaves_range_open(cx, &self.viewer) {
                None
            } else {
                self.viewer.title(cx.engine).identity.duration
            };
            let selection = &bridge.origin.presentation.selection;
            let start = selection.range_of(&reply).and_then(|range| range.start);
            let asked = selection.asked_end(&attempt.message).or(usual_end);
            let end = asked.into_iter().chain(self.viewer.granted_until(cx.engine)).min();
            reply.set("Range", selection.time_base.write(Range { start, end }));
        }
        self.start(cx, bridge, &attempt, &PlayResponse::default(), Micros::ZERO, &mut reply);
        bridge.origin.accept_play(None);
        to_viewer::answer(cx, bridge.viewer_address(), &attempt.message, reply);
    }

    /// Starts the play, and makes `reply` tell of what the viewer will really get.
    fn start(
        &self,
        cx: &mut Context<'_>,
        bridge: &mut Bridge,
        attempt: &Attempt,
        response: &PlayResponse,
        round_trip: Micros,
        reply: &mut Message,
    ) {
        let was_cached = self.viewer.is_fed_from_cache(cx.engine);
        self.viewer.start_play(cx.engine, cx.now, response, round_trip);
        if let Some(reason) = attempt.objection {
            log_bypass(cx.engine, cx.now, reason, bridge.flow(), &attempt.message);
        }
        if !attempt.request.can_sign {
            cx.engine.digest_origins.note(bridge.flow().to);
        }
        offline::remember(cx.engine, &self.viewer, &bridge.origin, &attempt.message);
        let is_cached = self.viewer.is_fed_from_cache(cx.engine);
        bridge.downstream.begin(is_cached);
        attempt.prepare_dates(bridge, is_cached);
        if bridge.downstream.is_untouched() {
            return;
        }

        attempt.announce(cx, &self.viewer, bridge, was_cached, response, reply);
    }
}
