//! Feeds a viewer from its server or from the cache, and changes from one to the other.

use serde::{Deserialize, Serialize};

use super::playback::{Admission, End, Mode, Play, Playback};
use super::sender::{MediaSink, Role, Sender};
use super::switch::Switch;
use crate::clock::Instant;
use crate::engine::{Engine, Finish, PlayRequest, PlayResponse, Start, ViewerStatus};
use crate::frontend::bare::Outflow;
use crate::link::Verdict;
use crate::upstream::dsmcc::{Context, Finding, Request, Server};
use crate::wire::Micros;
use crate::wire::dsmcc::{Ack, Command, Pts};
use crate::wire::ip::{Datagram, Flow};

/// Keeps what the viewer believes, the engine and the real server in agreement as media starts,
/// stops and ends. It knows nothing of the viewer's commands.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Feed {
    /// The way that commands take, from the viewer to the server.
    pub flow: Flow,
    pub playback: Playback,
    pub sender: Sender,
    pub server: Server,
    /// The value of `direction_indicator` that means forward.
    pub forward: bool,
    switch: Switch,
}

impl Feed {
    pub fn new(
        cx: &mut Context<'_>,
        flow: Flow,
        media_flow: Flow,
        forward: bool,
        bitstream: u32,
    ) -> Self {
        let playback = Playback::join(cx, flow, bitstream);
        Self {
            flow,
            server: Server::new(playback.viewer().upstream(), flow, media_flow, forward),
            playback,
            sender: Sender::new(flow.reversed()),
            forward,
            switch: Switch::None,
        }
    }

    /// Whether the title's start is still on its way. A sibling may have told of the server too.
    pub fn must_wait(&mut self, cx: &mut Context<'_>) -> bool {
        self.load_notes(cx.engine);
        let request = PlayRequest::plain(Start::At(Micros::ZERO));
        self.playback.viewer().must_wait(cx.engine, cx.now, request)
    }

    /// Takes up what other viewers' plays have shown of the server.
    pub fn load_notes(&mut self, engine: &Engine) {
        self.server.load_notes(engine, self.playback.is_trusted(engine));
    }

    /// Whether the viewer has had no media yet, and the cache has some that its play might move to.
    pub fn may_join_others_media(&self, engine: &Engine) -> bool {
        self.playback.mode == Mode::Stopped
            && self.server.recorder.last_media().is_none()
            && self.playback.viewer().title(engine).segment_count() > 0
    }

    /// Takes a datagram of the server's media, which passes unless the box is standing in.
    pub fn handle_media(&mut self, cx: &mut Context<'_>, datagram: Datagram<'_>) -> Verdict {
        self.server.handle_media(cx, datagram);
        if matches!(self.sender.role, Role::StandingIn | Role::Inquiring) {
            return Verdict::Drop;
        }
        self.sender.count_sent(cx, datagram.payload.len() as u64);
        Verdict::Pass
    }

    /// The server has accepted the planned play, and its own media goes to the viewer.
    pub fn start_from_server(&mut self, cx: &mut Context<'_>) {
        if self.playback.planned != Play::Other {
            self.playback.admission = Admission::Granted;
        }
        let response = self.server.observe_play(cx, self.playback.planned != Play::Other);
        self.forget_switch();
        self.playback.start(cx, &response, Micros::ZERO);
    }

    /// Records the plain play that the server is in the middle of.
    pub fn record_again(&mut self, cx: &mut Context<'_>, until: Option<Micros>) {
        self.playback.plan_play(cx, until, &self.server);
        self.playback.viewer().decline_cache(cx.engine);
        self.start_from_server(cx);
    }

    /// Starts the planned play from the cache, and acknowledges it.
    pub fn start_from_cache(&mut self, cx: &mut Context<'_>, response: &PlayResponse) {
        if let Start::At(start) = self.playback.next {
            self.sender.outflow =
                if start == Micros::ZERO { Outflow::Whole } else { Outflow::Align };
            self.switch = Switch::None;
        }
        self.switch.end_catching_up();
        self.playback.start(cx, response, self.server.control.round_trip());
        self.accept(cx);
    }

    /// Pauses or stops the viewer, as `mode` says.
    pub fn stop_viewer(&mut self, cx: &mut Context<'_>, mode: Mode) {
        let was_playing = std::mem::replace(&mut self.playback.mode, mode) == Mode::Playing;
        if mode == Mode::Stopped {
            self.playback.play = Play::UNBOUNDED;
        }
        let is_behind = self.is_standing_in() && matches!(self.sender.outflow, Outflow::Skip(1..));
        if was_playing && is_behind {
            self.switch = Switch::CatchingUp { from: self.switch.position() };
        }
        if !self.switch.is_catching_up() {
            self.stop_media(cx);
        }
    }

    /// Stops the viewer's media, and the server too unless its fetch is still needed.
    fn stop_media(&mut self, cx: &mut Context<'_>) {
        self.switch.end_catching_up();
        let viewer = self.playback.viewer();
        let fills_on = self.is_standing_in()
            && (viewer.detach(cx.engine, cx.now) || viewer.should_fill_on(cx.engine, cx.now));
        if fills_on {
            return viewer.pause_alone(cx.engine, cx.now);
        }
        self.server.recorder.flush(cx);
        self.playback.pause(cx);
        if self.is_standing_in() {
            self.server.control.stop();
        }
    }

    /// Has the server play from `position` for the cache, before the viewer's play starts.
    pub fn fetch_from(&mut self, cx: &mut Context<'_>, position: Micros) {
        if self.switch.is_catching_up() {
            self.stop_media(cx);
        }
        self.server.play_for_viewer(position);
    }

    /// Takes the server back from the engine, and leaves it stopped at `position`.
    pub fn move_server(&mut self, cx: &mut Context<'_>, position: Micros) {
        log::debug!("moving the server of DSM-CC viewer {} to {position}", self.flow.from);
        self.switch.end_catching_up();
        self.server.recorder.flush(cx);
        self.playback.pause(cx);
        self.server.move_for_viewer(position, &[], None);
    }

    /// Brings the server to the viewer's position and state, and then sends it the viewer's
    /// `request`, if there is one. The cache plays on meanwhile, since the server may refuse.
    pub fn align_server(&mut self, cx: &mut Context<'_>, request: Option<Request>) {
        let position = self.position_for_server(cx.engine);
        log::debug!("bringing the server of DSM-CC viewer {} to {position}", self.flow.from);
        let play = self.rest_of_play(cx.engine);
        let setup: &[Command] = match (&request, self.playback.mode) {
            // A play does the same in every state.
            (Some(Request::Known(Command::Play { .. })), _) | (_, Mode::Stopped) => &[],
            (_, Mode::Playing) => &[play],
            (_, Mode::Paused) => &[play, Command::Pause],
        };
        self.server.recorder.abandon_play(cx);
        self.server.move_for_viewer(position, setup, request);
    }

    /// Leaves the viewer as it was before its command, and gives the server back to the engine.
    pub fn release_server(&mut self, cx: &mut Context<'_>) {
        self.playback.viewer().cancel_request(cx.engine);
        if !self.server.control.is_at_rest() {
            self.server.control.stop();
        }
    }

    /// Ends [`Role::Returning`], whether or not the server has answered.
    pub fn finish_return(&mut self, cx: &mut Context<'_>) {
        self.server.control.drop_steps();
        self.server.forget_viewer(cx);
        self.playback.viewer().cancel_request(cx.engine);
        self.sender.relay();
    }

    /// Where to send a server so that it lands where the viewer is.
    pub fn position_for_server(&self, engine: &Engine) -> Micros {
        self.playback.jump_target.or(self.position(engine)).unwrap_or_default()
    }

    /// The command that has a stopped server play what is left of the present play.
    pub fn rest_of_play(&self, engine: &Engine) -> Command {
        let position = self.position(engine).unwrap_or_default();
        let left = self.playback.play.until().map(|until| (until - position).max(Micros::ZERO));
        let span = left.map(|left| Pts::default().plus(left));
        Command::Play { normal_speed: true, direction: self.forward, span }
    }

    /// Moves the media that is due, from the server and from the cache, and acts on what the engine
    /// has decided.
    pub fn poll(&mut self, cx: &mut Context<'_>) {
        self.server.poll_media(cx);
        if self.server.notebook.has_other_start && self.playback.is_trusted(cx.engine) {
            log::debug!("{} starts at another time stamp now", self.playback.title_name());
            self.playback.withdraw_trust(cx.engine);
        }

        let flow = self.server.recorder.media_flow();
        let is_catching_up = self.switch.is_catching_up();
        let mut sink = MediaSink::new(cx.link, flow, &mut self.sender.outflow, is_catching_up);
        let is_stranded = self.playback.viewer().poll(cx.engine, cx.now, &mut sink).is_err();
        let MediaSink { sent, finish, has_new_media, .. } = sink;
        self.sender.count_taken(cx, flow, sent);
        self.server.poll_engine(cx);
        self.follow_switch_to_cache(cx);
        self.return_to_silent_server(cx);
        if is_catching_up && (has_new_media || self.sender.outflow == Outflow::Skip(0)) {
            self.stop_media(cx);
        }
        if is_stranded {
            log::debug!("DSM-CC viewer {} is at a gap that will not be filled", self.flow.from);
            self.finish_playout(cx, true);
        }
        if self.server.take_ban() && self.is_standing_in() {
            log::debug!("the server no longer plays for DSM-CC viewer {}", self.flow.from);
            self.playback.admission = Admission::InDoubt;
            if self.playback.mode == Mode::Playing {
                return self.finish_playout(cx, true);
            }
        }
        match finish {
            Some(Finish::Title(signals)) => {
                self.finish_playout(cx, signals.notice);
                if self.playback.end == End::FaultAhead {
                    self.playback.end = End::NotReached;
                    self.playback.admission = Admission::InDoubt;
                } else {
                    self.playback.end = End::Reached { notice: signals.notice };
                }
            }
            Some(Finish::Bound) => {
                let bound = self.playback.play.until();
                self.stop_viewer(cx, Mode::Stopped);
                // The playout's position is where its last datagram starts, which is short of that.
                self.switch.advance_to(bound);
                self.accept(cx);
            }
            None => {}
        }
    }

    pub fn deadline(&self, engine: &Engine) -> Option<Instant> {
        let deadlines = [self.playback.viewer().deadline(engine), self.server.deadline()];
        deadlines.into_iter().flatten().min()
    }

    /// If other viewers need this one's server, serves this one from the cache and returns true.
    pub fn detach(&mut self, cx: &mut Context<'_>) -> bool {
        let is_needed = self.playback.viewer().detach(cx.engine, cx.now);
        self.follow_switch_to_cache(cx);
        is_needed
    }

    /// The server that feeds the viewer has stopped by itself, with or without `notice`. The box
    /// `can_ask` it why unless it owes the viewer an answer.
    pub fn handle_relayed_end(&mut self, cx: &mut Context<'_>, notice: bool, can_ask: bool) {
        let is_asking = can_ask && self.server.recorder.is_recording() && self.begin_inquiry(cx);
        self.server.handle_end(cx, notice, is_asking);
        if is_asking {
            // The viewer has had the end, so the engine must not move it to the cache meanwhile.
            self.playback.plan_uncached_play(cx);
        } else {
            self.end_relayed_play(cx);
        }
    }

    /// Keeps the server's answers from the viewer until [`Self::handle_finding`]. Returns false if
    /// that cannot be done.
    pub fn begin_inquiry(&mut self, cx: &mut Context<'_>) -> bool {
        if self.sender.is_relaying() && self.stand_in(cx) {
            self.sender.role = Role::Inquiring;
        }
        self.is_standing_in()
    }

    /// Acts on what the box has found out by asking the server.
    pub fn handle_finding(&mut self, cx: &mut Context<'_>, finding: Finding) {
        if let Finding::Permission { is_granted } = finding
            && self.playback.admission == Admission::Unasked
        {
            self.playback.admission =
                if is_granted { Admission::Granted } else { Admission::Withheld };
        }
        if self.sender.role == Role::Inquiring {
            self.sender.relay();
            return self.end_relayed_play(cx);
        }
        match finding {
            Finding::Fault => self.playback.end = End::FaultAhead,
            Finding::ThrownOff => {
                self.throw_off(cx);
                self.sender.acknowledge(cx, Ack::END);
            }
            Finding::End | Finding::JumpAbility | Finding::Permission { .. } | Finding::Nothing => {
            }
        }
    }

    /// Ends the viewer's play from the cache, because the server may have ended its session.
    pub fn throw_off(&mut self, cx: &mut Context<'_>) {
        self.stop_viewer(cx, Mode::Stopped);
        self.playback.admission = Admission::InDoubt;
    }

    fn end_relayed_play(&mut self, cx: &mut Context<'_>) {
        if self.playback.mode == Mode::Playing {
            self.server.observe_end();
            self.start_afresh(cx, None);
        } else {
            self.playback.viewer().cancel_request(cx.engine);
        }
    }

    /// Returns false if the server's datagrams cannot be kept from the viewer.
    pub fn stand_in(&mut self, cx: &mut Context<'_>) -> bool {
        if self.sender.is_relaying() {
            self.switch = Switch::Made { from: self.server.recorder.media_position() };
        }
        self.sender.stand_in(cx, self.server.recorder.media_flow())
    }

    /// Whether the server's acknowledgements are the box's, which they are in any role but relaying.
    pub fn is_standing_in(&self) -> bool {
        !self.sender.is_relaying()
    }

    /// Where in the title the viewer believes that it is.
    pub fn position(&self, engine: &Engine) -> Option<Micros> {
        match (self.playback.next, self.sender.role) {
            (Start::At(position), _) => Some(position),
            (Start::Here, Role::Relaying | Role::Inquiring | Role::Returning) => {
                self.server.recorder.media_position()
            }
            (Start::Here, Role::StandingIn) => {
                self.playback.viewer().position(engine).max(self.switch.position())
            }
        }
    }

    /// The acknowledgement that the server would give at the viewer's position.
    pub fn acceptance(&self, engine: &Engine) -> Ack {
        Ack::at(self.server.recorder.pts_at(self.position(engine).unwrap_or_default()))
    }

    pub fn accept(&self, cx: &mut Context<'_>) -> Verdict {
        self.answer(cx, self.acceptance(cx.engine))
    }

    /// Answers a command as the server, which then must not see it.
    pub fn answer(&self, cx: &mut Context<'_>, ack: Ack) -> Verdict {
        self.sender.acknowledge(cx, ack);
        Verdict::Drop
    }

    pub fn status(&self, engine: &Engine) -> Option<ViewerStatus> {
        if self.playback.mode == Mode::Stopped {
            return None;
        }
        self.playback.viewer().status(engine, self.sender.sent, self.server.recorder.fetched())
    }

    /// When the viewer last had media, if it is playing.
    pub fn last_played(&self, now: Instant) -> Option<Instant> {
        match (self.playback.mode, self.sender.role) {
            (Mode::Playing, Role::Relaying) => self.server.recorder.last_media(),
            (Mode::Playing, Role::StandingIn) => Some(now),
            _ => None,
        }
    }

    /// Ends the play. A server that the box has started is told once to stop.
    pub fn close(&mut self, cx: &mut Context<'_>) {
        if self.is_standing_in() && !self.server.control.is_at_rest() {
            self.server.send(cx, Command::Stop);
        }
        self.end_play(cx);
    }

    /// Stands in, if the engine has moved the viewer from the server's datagrams to the cache.
    fn follow_switch_to_cache(&mut self, cx: &mut Context<'_>) {
        if self.sender.is_relaying()
            && self.playback.mode == Mode::Playing
            && self.playback.viewer().is_fed_from_cache(cx.engine)
        {
            // The server's acknowledgements may all have been lost, but its content has agreed.
            self.server.load_notes(cx.engine, true);
            self.sender.outflow = Outflow::Skip(self.server.recorder.held_len());
            // Even if the firewall rule fails, the server's datagrams are dropped as they are seen, and
            // only an overload would let some through.
            self.stand_in(cx);
            self.sender.role = Role::StandingIn;
        }
    }

    /// Steps aside if the server has fallen silent and the viewer has had all that it sent. Only the
    /// server knows whether its play has ended or stalled, and it stands just where the viewer does.
    fn return_to_silent_server(&mut self, cx: &mut Context<'_>) {
        let may_be_level = self.sender.role == Role::StandingIn
            && self.playback.mode == Mode::Playing
            && self.sender.outflow == Outflow::Whole
            && self.server.control.is_idle()
            && self.server.recorder.is_recording()
            && self.server.recorder.held_len() == 0;
        if !may_be_level || !self.playback.viewer().return_to_origin(cx.engine, cx.now) {
            return;
        }
        self.forget_switch();
        self.server.recorder.count_silence(cx);
        if self.playback.play.until().is_none() {
            return self.sender.relay();
        }
        // The box's play has no bound, and a server that has only stalled would overrun the viewer's.
        self.sender.role = Role::Returning;
        self.playback.plan_uncached_play(cx);
        self.server.restate_play(self.rest_of_play(cx.engine));
    }

    /// The playout that took over from the server is being dropped.
    fn forget_switch(&mut self) {
        self.switch = Switch::None;
        self.sender.outflow = Outflow::Whole;
    }

    /// The cache has sent all that it will. The viewer gets a `notice` of that or not.
    fn finish_playout(&mut self, cx: &mut Context<'_>, notice: bool) {
        if notice && self.playback.mode == Mode::Playing {
            self.sender.acknowledge(cx, Ack::END);
        }
        self.server.control.stop();
        self.start_afresh(cx, self.position(cx.engine));
    }

    /// Ends the play, and leaves the viewer stopped at `position`, ready for another.
    fn start_afresh(&mut self, cx: &mut Context<'_>, position: Option<Micros>) {
        self.forget_switch();
        self.end_play(cx);
        self.playback.rejoin(cx, position);
        self.server.rejoin(cx, self.playback.viewer().upstream());
    }

    fn end_play(&mut self, cx: &mut Context<'_>) {
        self.server.recorder.flush(cx);
        let sent = std::mem::take(&mut self.sender.sent);
        self.playback.leave(cx, self.flow.from.ip(), sent, self.server.recorder.take_fetched());
    }
}
