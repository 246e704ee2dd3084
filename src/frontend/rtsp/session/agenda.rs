//! Our own requests to the origin, made one at a time in the viewer's name.

use std::collections::VecDeque;
use std::time::Instant;

use super::play::{blames_position, can_sign};
use super::{Phase, Purpose, Session};
use crate::engine::upstream::Command;
use crate::engine::upstream::Event;
use crate::frontend::rtsp::Context;
use crate::frontend::rtsp::description::Description;
use crate::frontend::rtsp::exchange::{Exchange, Pending};
use crate::frontend::rtsp::inlet::Inlet;
use crate::frontend::rtsp::path::Path;
use crate::wire::Micros;
use crate::wire::rtsp::{Message, Range};

/// Media that still comes this long after a PAUSE was answered shows that pausing does not work.
const DRAIN_TIME: Micros = Micros::millis(500);

/// One request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::frontend::rtsp) enum Step {
    Pause,
    /// Sent right behind a PLAY, so that not even a first frame gets out.
    PauseAtOnce,
    /// A PLAY to an origin that is playing may be queued behind the present one (RFC 2326 §10.5).
    PauseToSeek,
    Teardown,
    /// Some origins issue the session's id in answer to OPTIONS, and hang up on a DESCRIBE without it.
    Greet,
    Describe,
    Setup(usize),
    PlayFrom(Option<Micros>),
    ViewersPlay,
    KeepAlive,
}

#[derive(Debug, Default)]
pub(super) struct Agenda {
    pub steps: VecDeque<Step>,
    /// The origin goes on sending after PAUSE, as VLC does for over a second, or refuses it. It is
    /// stopped with TEARDOWN instead, and set up again if it is needed.
    pause_leaks: bool,
    /// The origin is known to take a request that arrives together with another. VLC drops it.
    pipelines: bool,
    paused_at: Option<Instant>,
    /// The origin has been asked to play and has not been stopped since.
    pub playing: bool,
    /// The description that a new session is being set up from.
    described: Option<Description>,
}

impl Agenda {
    /// Goes by the `Server` header for what could be learned only at a cost.
    pub fn recognise(&mut self, server: &str) {
        self.pause_leaks |= server.starts_with("VLC/");
        self.pipelines |= ["GStreamer", "millpond/"].iter().any(|name| server.starts_with(name));
    }

    pub fn halts_at_once(&self) -> bool {
        self.pipelines && !self.pause_leaks
    }

    pub fn halt(&self) -> Step {
        if self.pause_leaks { Step::Teardown } else { Step::Pause }
    }

    /// Media has come from the origin.
    pub fn heard(&mut self, now: Instant) {
        if !self.playing
            && self.steps.is_empty()
            && self.paused_at.take_if(|at| now > *at + DRAIN_TIME).is_some()
        {
            self.pause_leaks = true;
            self.steps.push_back(Step::Teardown);
        }
    }

    pub fn starts_playing(&mut self) {
        (self.playing, self.paused_at) = (true, None);
    }
}

impl Session {
    pub(super) fn obey(&mut self, command: Command) {
        match command {
            Command::Stop | Command::Close => self.agenda.steps.push_back(self.agenda.halt()),
            Command::Start { from: position, .. } if self.origin_id.is_none() => {
                self.after_setting_up(Step::PlayFrom(position))
            }
            Command::Start { from: position, .. } => {
                self.agenda.steps.extend(self.agenda.playing.then_some(Step::PauseToSeek));
                self.agenda.steps.push_back(Step::PlayFrom(position));
            }
        }
    }

    pub(super) fn give_up(&mut self, cx: &mut Context<'_>) {
        log::warn!(
            "the origin {} does not deliver the rest of a title; hanging up on {}",
            self.flow.to,
            self.flow.from
        );
        self.finish(cx);
        cx.link.hang_up();
    }

    /// Plans a new session with the origin, and then `step`.
    pub(super) fn after_setting_up(&mut self, step: Step) {
        let described =
            self.description.as_ref().is_none_or(|description| description.request.is_some());
        let greeted = self.describe_request().is_some_and(|request| request.session().is_some());
        self.agenda.steps.extend(greeted.then_some(Step::Greet));
        self.agenda.steps.extend(described.then_some(Step::Describe));
        self.agenda.described = self.description.clone();
        self.agenda.steps.extend((0..self.tracks.len()).map(Step::Setup));
        self.agenda.steps.push_back(step);
    }

    pub(super) fn lose_origin(&mut self, cx: &mut Context<'_>) {
        self.flush_intakes(cx);
        (self.origin_id, self.agenda.playing, self.agenda.paused_at) = (None, false, None);
        self.viewing()
            .into_iter()
            .for_each(|viewing| viewing.upstream().report(cx.engine, cx.now, Event::Lost));
    }

    pub(super) fn work_through_agenda(
        &mut self,
        cx: &mut Context<'_>,
        exchange: &mut Exchange<Purpose>,
    ) {
        if self.keep_alive_due(exchange).is_some_and(|due| cx.now >= due) {
            self.agenda.steps.push_back(Step::KeepAlive);
        }
        while exchange.is_idle()
            && let Some(step) = self.agenda.steps.pop_front()
        {
            match (step, self.request_for(step)) {
                (Step::ViewersPlay, _) => self.send_play(cx, exchange),
                (_, None) => self.step_failed(cx, step, None),
                (_, Some(request)) => {
                    exchange.send(cx, request, Purpose::Ours(step));
                    match step {
                        Step::PlayFrom(_) => self.expect_media(cx),
                        Step::KeepAlive => self.punch(cx),
                        _ => {}
                    }
                }
            }
        }
    }

    /// A viewer whose media flows may see no need to speak, but an idle origin's patience runs out.
    pub(super) fn keep_alive_due(&self, exchange: &Exchange<Purpose>) -> Option<Instant> {
        let ours = matches!(self.phase, Phase::Viewing(_))
            && self.is_restamping()
            && self.origin_id.is_some();
        let quiet = self.agenda.steps.is_empty() && exchange.is_idle();
        exchange.last_sent.filter(|_| ours && quiet).map(|last| last + self.timeout * 2 / 3)
    }

    pub(super) fn step_answered(
        &mut self,
        cx: &mut Context<'_>,
        step: Step,
        pending: &Pending<Purpose>,
        reply: &Message,
    ) {
        let done = reply.is_success()
            && match step {
                Step::Describe => self.described_again(pending, reply),
                Step::Setup(track) => self.set_up_again(track, pending, reply),
                _ => true,
            };
        match step {
            _ if !done => {
                self.step_failed(cx, step, Some(reply).filter(|reply| !reply.is_success()))
            }
            Step::Pause | Step::PauseAtOnce | Step::PauseToSeek => {
                self.flush_intakes(cx);
                (self.agenda.playing, self.agenda.paused_at) = (false, Some(cx.now));
                self.viewing().into_iter().for_each(|viewing| {
                    viewing.upstream().report(cx.engine, cx.now, Event::Stopped)
                });
            }
            Step::Teardown => self.lose_origin(cx),
            Step::PlayFrom(_) => {
                let (landing, round_trip) =
                    (self.landing(reply), Micros::between(pending.sent, cx.now));
                self.viewing().into_iter().for_each(|viewing| {
                    viewing.upstream().report(
                        cx.engine,
                        cx.now,
                        Event::Started { response: &landing, round_trip },
                    )
                });
                self.release_early(cx, Some(&landing));
            }
            Step::Greet => self.origin_id = reply.session().map(Into::into),
            Step::Describe | Step::Setup(_) | Step::ViewersPlay | Step::KeepAlive => {}
        }
    }

    /// `refusal` is the origin's reply, if it gave one.
    pub(super) fn step_failed(
        &mut self,
        cx: &mut Context<'_>,
        step: Step,
        refusal: Option<&Message>,
    ) {
        const SESSION_NOT_FOUND: u16 = 454;
        if refusal.and_then(Message::status) == Some(SESSION_NOT_FOUND)
            && self.can_outlive_origin(cx.engine)
        {
            self.lose_origin(cx);
        }
        match step {
            Step::Pause | Step::PauseAtOnce | Step::Teardown if self.origin_id.is_none() => {}
            // The PLAY before it was refused too.
            Step::PauseAtOnce if !self.agenda.playing => {}
            Step::Pause | Step::PauseAtOnce => {
                self.agenda.pause_leaks = true;
                self.agenda.steps.push_front(Step::Teardown);
            }
            Step::Teardown => self.viewing().into_iter().for_each(|viewing| {
                viewing.upstream().report(cx.engine, cx.now, Event::StopRefused)
            }),
            Step::PauseToSeek | Step::KeepAlive => {}
            Step::Greet
            | Step::Describe
            | Step::Setup(_)
            | Step::PlayFrom(_)
            | Step::ViewersPlay => {
                self.agenda.steps.clear();
                if matches!(step, Step::Describe | Step::Setup(_)) {
                    self.origin_id = None;
                }
                if self.playing.is_some() {
                    return self.refuse_play(cx, refusal);
                }
                let position =
                    matches!(step, Step::PlayFrom(_)) && refusal.is_some_and(blames_position);
                self.viewing().into_iter().for_each(|viewing| {
                    viewing.upstream().report(
                        cx.engine,
                        cx.now,
                        Event::Refused { blames_position: position },
                    )
                });
                self.release_early(cx, None);
            }
        }
    }

    /// A request on the origin's session, with the viewer's URL, credentials and name.
    pub(super) fn own_request(&self, method: &str) -> Option<Message> {
        let model =
            self.playing.as_ref().map(|attempt| &attempt.request).or(self.last_play.as_ref())?;
        let mut request = Message::request(method, model.url()?).with("CSeq", 0);
        let credentials = model.header("Authorization").filter(|_| can_sign(model));
        for (name, value) in
            [("User-Agent", model.header("User-Agent")), ("Authorization", credentials)]
        {
            value.into_iter().for_each(|value| request.set(name, value));
        }
        self.addressed(request)
    }

    fn request_for(&self, step: Step) -> Option<Message> {
        match step {
            Step::Pause | Step::PauseAtOnce | Step::PauseToSeek => self.own_request("PAUSE"),
            Step::Teardown => self.own_request("TEARDOWN"),
            Step::KeepAlive => self.own_request("OPTIONS"),
            Step::PlayFrom(Some(position)) => {
                self.addressed(self.last_play.clone()?.with("Range", Range::open(position)))
            }
            Step::PlayFrom(None) => self.addressed(self.last_play.clone()?.without("Range")),
            Step::Greet => {
                Some(Message::request("OPTIONS", self.describe_request()?.url()?).with("CSeq", 0))
            }
            Step::Describe => Some(self.in_new_session(self.describe_request()?.clone())),
            Step::Setup(track) => {
                let track = &self.tracks[track];
                let url = self
                    .agenda
                    .described
                    .as_ref()?
                    .track_url(track.spec.number, track.setup.url()?)?;
                Some(self.in_new_session(track.setup.clone().with_url(&url)))
            }
            Step::ViewersPlay => None,
        }
    }

    fn describe_request(&self) -> Option<&Message> {
        self.description.as_ref()?.request.as_ref()
    }

    /// With the id of the session being set up, once it has one.
    fn in_new_session(&self, request: Message) -> Message {
        let request = request.without("Session");
        self.addressed(request.clone()).unwrap_or(request)
    }

    /// False if the origin now describes other content.
    fn described_again(&mut self, pending: &Pending<Purpose>, reply: &Message) -> bool {
        let same = |new: &Description| {
            self.description.as_ref().is_some_and(|old| old.identity == new.identity)
        };
        self.agenda.described =
            Description::new(self.flow.to, &self.policy, &pending.request, reply).filter(same);
        self.agenda.described.is_some()
    }

    /// False if the media would now take a way that we are not watching.
    fn set_up_again(&mut self, track: usize, pending: &Pending<Purpose>, reply: &Message) -> bool {
        let track = &mut self.tracks[track];
        let ends = |path: &Path| path.flows().map(|flow| flow.to).collect::<Vec<_>>();
        let settled = Path::settle(self.flow, &pending.request, reply).ok();
        let Some(path) = settled
            .map(|settled| settled.path)
            .filter(|path| ends(path) == ends(&track.inlet.path))
        else {
            return false;
        };
        track.inlet = Inlet::new(path, track.spec.clock);
        self.origin_id = reply.session().map(Into::into).or(self.origin_id.take());
        self.origin_id.is_some()
    }
}
