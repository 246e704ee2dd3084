//! A session that has played: the viewer's PLAY and PAUSE, and the engine's commands.
//!
//! The viewer and the engine share one upstream, which works on one request at a time.

use serde::{Deserialize, Serialize};

use super::Context;
use super::media::Media;
use super::reply::{self, Reply};
use super::setup::Setup;
use crate::clock::Instant;
use crate::engine::upstream::{Command, Event};
use crate::engine::{
    Engine, PlayPlan, PlayRequest, PlayResponse, Start, ViewerHandle, ViewerStatus,
};
use crate::frontend::hold::{Hold, plan_or_hold};
use crate::frontend::rtp::Continuity;
use crate::frontend::rtsp::play::parse_request;
use crate::frontend::{log_bypass, log_play};
use crate::upstream::rtsp::alters_media;
use crate::upstream::web::{Error, Output, Play, Request, Selection};
use crate::wire::Micros;
use crate::wire::ip::Flow;
use crate::wire::rtsp::{Message, Range, TimeBase};

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Playback {
    /// From the viewer to the box.
    flow: Flow,
    selection: Selection,
    /// A session that bypasses the cache has no place in the engine.
    viewer: Option<ViewerHandle>,
    media: Media,
    pending: Pending,
    /// A PLAY that the engine has yet to plan.
    held: Option<(ViewerPlay, Hold)>,
    stage: Stage,
    fetched_bytes: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum Stage {
    /// No PLAY has been accepted yet.
    New,
    Played,
    /// The viewer has left, and its upstream plays on for others.
    Lingering,
}

/// What the upstream has been asked, and has yet to answer.
#[derive(Debug, Serialize, Deserialize)]
enum Pending {
    Nothing,
    /// One of the engine's commands.
    Command,
    Play(ViewerPlay),
    Pause,
}

/// A PLAY that has yet to be answered.
#[derive(Debug, Serialize, Deserialize)]
struct ViewerPlay {
    message: Message,
    request: PlayRequest,
}

impl Playback {
    /// `request` is the session's first PLAY.
    pub fn new(cx: &mut Context<'_>, setup: Setup, request: &Message, uses_cache: bool) -> Self {
        let Setup { flow, title, bypass, tracks } = setup;
        let selection =
            Selection { title, tracks: tracks.values().map(|track| track.spec).collect() };
        let media = Media::new(tracks.into_values(), cx.now);
        let viewer = match bypass {
            _ if !uses_cache => None,
            Some(reason) => {
                log_bypass(cx.engine, cx.now, reason, flow, request);
                None
            }
            None => {
                let source = selection.source(flow.to, media.is_over_udp());
                Some(ViewerHandle::join(cx.engine, cx.now, source))
            }
        };
        Self {
            flow,
            selection,
            viewer,
            media,
            pending: Pending::Nothing,
            held: None,
            stage: Stage::New,
            fetched_bytes: 0,
        }
    }

    pub fn is_fed_from_cache(&self, engine: &Engine) -> bool {
        self.viewer.as_ref().is_some_and(|viewer| viewer.is_fed_from_cache(engine))
    }

    pub fn is_lingering(&self) -> bool {
        self.stage == Stage::Lingering
    }

    /// Whether the upstream has yet to answer a request.
    pub fn is_busy(&self) -> bool {
        !matches!(self.pending, Pending::Nothing)
    }

    /// Whether the viewer has left, and no other needs its upstream any more.
    pub fn is_over(&self, cx: &Context<'_>) -> bool {
        let is_needed = |viewer: &ViewerHandle| viewer.upstream().is_needed(cx.engine, cx.now);
        self.is_lingering() && !self.viewer.as_ref().is_some_and(is_needed)
    }

    /// When the viewer last took a packet.
    pub fn last_sent(&self) -> Instant {
        self.media.last_sent
    }

    pub fn status(&self, engine: &Engine) -> Option<ViewerStatus> {
        if self.is_lingering() {
            return None;
        }
        self.viewer.as_ref()?.status(engine, self.media.bytes_sent(), self.fetched_bytes)
    }

    pub fn deadline(&self, engine: &Engine) -> Option<Instant> {
        let viewer = self.viewer.as_ref()?;
        // While the upstream feeds the viewer, reports go out with its frames.
        let reports = if viewer.is_fed_from_cache(engine) { self.media.deadline() } else { None };
        let held = match &self.held {
            Some((_, hold)) if !self.is_busy() => Some(hold.deadline()),
            _ => None,
        };
        [viewer.deadline(engine), reports, held].into_iter().flatten().min()
    }

    /// Takes up a PLAY. The playback must not be busy.
    pub fn play(&mut self, cx: &mut Context<'_>, message: &Message) -> Reply {
        let title = &self.selection.title;
        let whole = Range { start: Some(Micros::ZERO), end: title.identity.duration };
        let mut request = match parse_request(message, TimeBase::Npt, whole) {
            Ok(PlayRequest { start: Start::At(start), .. }) if start > title.duration => {
                return Reply::Now(Message::reply(457, "Invalid Range"));
            }
            Ok(request) => request,
            Err(_) => return Reply::Now(Message::reply(457, "Invalid Range")),
        };
        request.plain = alters_media(message).is_none();
        self.plan(cx, ViewerPlay { message: message.clone(), request }, None)
    }

    /// Takes up a PAUSE. The playback must not be busy.
    pub fn pause(&mut self, cx: &mut Context<'_>) -> Reply {
        if self.pause_alone(cx) {
            return Reply::Now(reply::ok());
        }
        // The reply waits for the frames that are on their way, so that a pause loses none.
        cx.link.to_web(Request::Stop);
        self.pending = Pending::Pause;
        Reply::Later
    }

    /// The viewer has left. Returns true if its upstream must play on, because others need it.
    pub fn linger(&mut self, cx: &mut Context<'_>) -> bool {
        self.held = None;
        let is_seeking = matches!(self.pending, Pending::Play(_));
        if !self.is_lingering() && !is_seeking && self.pause_alone(cx) {
            let title = &self.selection.title.identity.name;
            log::debug!("{title}: {} has left, and its fetch goes on for others", self.flow.from);
            self.stage = Stage::Lingering;
        }
        self.is_lingering()
    }

    pub fn handle_back_pressure(&self, cx: &mut Context<'_>) {
        if let Some(viewer) = &self.viewer {
            viewer.upstream().report(cx.engine, cx.now, Event::Interrupted);
        }
    }

    /// Returns the reply to the viewer's PLAY or PAUSE, if this settles it.
    pub fn handle_web(&mut self, cx: &mut Context<'_>, output: &Output) -> Option<Message> {
        if matches!(output, Output::Started { .. } | Output::Refused { .. } | Output::Stopped) {
            return self.handle_answer(cx, output);
        }
        self.report(cx, output);
        if let Output::Packets(packets) = output {
            self.fetched_bytes += packets.size();
        }
        if self.is_fed_from_cache(cx.engine) {
            return None;
        }
        match output {
            Output::Packets(packets) => self.media.forward(cx, &self.selection, packets),
            // A goodbye just ahead of the reply to a seek would make the player stop.
            Output::Ended { .. } if matches!(self.pending, Pending::Play(_)) => {}
            Output::Ended { .. } => self.media.forward_end(cx),
            // There is no goodbye, so that the viewer does not take this for the title's end.
            Output::Failed(_) => cx.link.hang_up(),
            _ => {}
        }
        None
    }

    /// Sends what is due. Returns the reply to a PLAY that was held, once it has gone ahead.
    pub fn poll(&mut self, cx: &mut Context<'_>) -> Option<Message> {
        self.poll_engine(cx);
        let sent = self.media.take_new_bytes(cx);
        if self.viewer.is_some() {
            cx.engine.metrics.viewer_bytes.inc_by(sent);
        }

        let (_, hold) = self.held.as_ref()?;
        if self.is_busy() || !hold.is_due(cx.engine, cx.now, self.viewer.as_ref()?) {
            return None;
        }
        let (play, hold) = self.held.take()?;
        match self.plan(cx, play, Some(hold)) {
            Reply::Now(reply) => Some(reply),
            Reply::Later => None,
        }
    }

    pub fn close(self, cx: &mut Context<'_>) {
        cx.link.close_web();
        if let Some(viewer) = self.viewer {
            let bytes = (self.media.bytes_sent(), self.fetched_bytes);
            log_play(cx.engine, cx.now, viewer, self.flow.from.ip(), bytes);
        }
    }

    fn report(&self, cx: &mut Context<'_>, output: &Output) {
        if let Some(viewer) = &self.viewer {
            output.report(cx.engine, cx.now, viewer.upstream());
        }
    }

    fn poll_engine(&mut self, cx: &mut Context<'_>) {
        let Some(viewer) = &self.viewer else { return };
        // A viewer who does not keep up must not hold back an upstream that feeds others.
        if cx.link.viewer_is_behind() && !viewer.is_fed_from_cache(cx.engine) {
            viewer.detach(cx.engine, cx.now);
        }
        if self.media.play_out(cx, viewer).is_err() {
            log::warn!(
                "the origin {} does not deliver the rest of a title; hanging up on {}",
                self.flow.to,
                self.flow.from
            );
            return cx.link.hang_up();
        }
        if !self.is_busy()
            && let Some(command) = viewer.upstream().poll_command(cx.engine)
        {
            self.obey(cx, command);
        }
    }

    fn obey(&mut self, cx: &mut Context<'_>, command: Command) {
        cx.link.to_web(self.selection.request(command));
        self.pending = Pending::Command;
    }

    /// If other viewers need the upstream, stops this viewer's media alone and returns true.
    fn pause_alone(&mut self, cx: &mut Context<'_>) -> bool {
        let Some(viewer) = &self.viewer else { return false };
        if !viewer.detach(cx.engine, cx.now) {
            return false;
        }
        viewer.pause_alone(cx.engine, cx.now);
        self.media.stop();
        true
    }

    /// Asks the engine how to serve a PLAY. `held` is the hold that the PLAY has been in, if any.
    fn plan(&mut self, cx: &mut Context<'_>, play: ViewerPlay, held: Option<Hold>) -> Reply {
        let Some(viewer) = &self.viewer else { return self.start_upstream(cx, play, None) };
        let is_needed = viewer.detach(cx.engine, cx.now);
        let plan = match plan_or_hold(cx.engine, cx.now, viewer, play.request, is_needed, held) {
            Ok(plan) => plan,
            Err(hold) => {
                self.held = Some((play, hold));
                return Reply::Later;
            }
        };
        match plan {
            PlayPlan::FromOrigin => self.start_upstream(cx, play, None),
            PlayPlan::FromCache { from, stop: false } => self.start_upstream(cx, play, from),
            // The web server had its say at DESCRIBE, so nothing is started only to be stopped.
            PlayPlan::FromCache { stop: true, .. } => {
                self.obey(cx, Command::Stop);
                Reply::Now(self.begin(cx, &play, &PlayResponse::default(), Micros::ZERO))
            }
            PlayPlan::Local => {
                Reply::Now(self.begin(cx, &play, &PlayResponse::default(), Micros::ZERO))
            }
        }
    }

    /// Has the upstream play what the viewer asks for, or else to the end from `moved_to`.
    fn start_upstream(
        &mut self,
        cx: &mut Context<'_>,
        play: ViewerPlay,
        moved_to: Option<Micros>,
    ) -> Reply {
        let asked = match (play.request.start, &self.viewer) {
            (Start::At(position), _) => Some(position),
            // The upstream does not stand where a viewer of the cache does.
            (Start::Here, Some(viewer)) if !play.request.plain => viewer.position(cx.engine),
            (Start::Here, _) => None,
        };
        cx.link.to_web(Request::Start(Play {
            selection: self.selection.clone(),
            from: moved_to.or(asked),
            until: if moved_to.is_some() { None } else { play.request.until },
            stop_first: false,
        }));
        self.pending = Pending::Play(play);
        Reply::Later
    }

    /// Takes the upstream's answer to the pending request.
    fn handle_answer(&mut self, cx: &mut Context<'_>, answer: &Output) -> Option<Message> {
        match (std::mem::replace(&mut self.pending, Pending::Nothing), answer) {
            (Pending::Play(play), Output::Started { response, round_trip }) => {
                Some(self.begin(cx, &play, response, *round_trip))
            }
            (Pending::Play(play), Output::Refused { error, blames_position }) => {
                self.refused(cx, play, error, *blames_position)
            }
            (Pending::Pause, _) => {
                if let Some(viewer) = &self.viewer {
                    // A command given while the upstream was stopping no longer applies.
                    viewer.upstream().poll_command(cx.engine);
                    self.media.pause(cx, viewer);
                }
                self.media.stop();
                Some(reply::ok())
            }
            (_, answer) => {
                if let Output::Refused { error, .. } = answer {
                    reply::log_refusal(&self.selection.title.url, self.flow, error);
                }
                self.report(cx, answer);
                None
            }
        }
    }

    /// Returns the reply to a PLAY that the upstream has refused, unless it gets another try.
    fn refused(
        &mut self,
        cx: &mut Context<'_>,
        play: ViewerPlay,
        error: &Error,
        blames_position: bool,
    ) -> Option<Message> {
        let refusal = reply::refusal(play.message.url().unwrap_or_default(), self.flow, error);
        if let Some(viewer) = &self.viewer {
            if blames_position && viewer.fall_back(cx.engine, cx.now).is_some() {
                self.start_upstream(cx, play, None);
                return None;
            }
            viewer.cancel_request(cx.engine);
        }
        Some(refusal)
    }

    /// Starts the play that was planned, and returns the reply that says what the viewer will get.
    fn begin(
        &mut self,
        cx: &mut Context<'_>,
        play: &ViewerPlay,
        response: &PlayResponse,
        round_trip: Micros,
    ) -> Message {
        let was_cached = self.is_fed_from_cache(cx.engine);
        let mut cue = None;
        if let Some(viewer) = &self.viewer {
            viewer.start_play(cx.engine, cx.now, response, round_trip);
            cue = viewer.cue(cx.engine);
            if let Some(reason) = alters_media(&play.message) {
                log_bypass(cx.engine, cx.now, reason, self.flow, &play.message);
            }
        }
        let continuity = if self.stage == Stage::New || play.request.start != Start::Here {
            Continuity::Seek
        } else if was_cached == cue.is_some() {
            Continuity::Resume
        } else {
            Continuity::ResumeFromOtherSource
        };
        self.stage = Stage::Played;

        let end = play.request.until.or(self.selection.title.identity.duration);
        let mut reply = match cue {
            Some(cue) => self.media.begin_cached(&cue, end, continuity),
            None => self.media.begin_forwarding(response, continuity),
        };
        // A file plays at one speed only, and the reply must say so (RFC 2326 §12.34, §12.35).
        for name in ["Scale", "Speed"] {
            if play.message.header(name).is_some() {
                reply.set(name, 1);
            }
        }
        reply
    }
}
