//! Carries out a viewer's commands on the bitstream that it has selected.

use std::time::Instant;

use super::Context;
use super::commands::{Action, CommandQueue, Situation};
use super::playback::{Mode, Playback};
use super::sender::{MediaSink, Role, Sender};
use crate::engine::{Engine, Finish, PlayPlan, PlayRequest, PlayResponse, Start, ViewerStatus};
use crate::frontend::bare::Outflow;
use crate::link::Verdict;
use crate::upstream::dsmcc::{Reply, Server};
use crate::wire::Micros;
use crate::wire::dsmcc::{Ack, Command, Subject};
use crate::wire::ip::{Datagram, Flow};

/// Keeps what the viewer believes, the engine and the real server in agreement.
#[derive(Debug)]
pub(super) struct Stream {
    /// The way that commands take, from the viewer to the server.
    flow: Flow,
    /// The value of `direction_indicator` that means forward.
    forward: bool,
    playback: Playback,
    commands: CommandQueue,
    sender: Sender,
    server: Server,
}

impl Stream {
    pub fn new(
        cx: &mut Context<'_>,
        flow: Flow,
        media_flow: Flow,
        forward: bool,
        bitstream: u32,
    ) -> Self {
        let playback = Playback::join(cx, flow.to, bitstream);
        Self {
            flow,
            forward,
            server: Server::new(playback.viewer().upstream(), flow, media_flow, forward),
            playback,
            commands: CommandQueue::default(),
            sender: Sender::new(flow.reversed()),
        }
    }

    /// Whether a sibling is still sending the title's start. It may have told of the server too.
    pub fn awaits_sibling(&mut self, cx: &mut Context<'_>) -> bool {
        let viewer = self.playback.viewer();
        self.server.load_notes(viewer.title(cx.engine).notes());
        viewer.awaits_sibling(cx.engine, cx.now, PlayRequest::plain(Start::At(Micros::ZERO)))
    }

    pub fn handle_command(&mut self, cx: &mut Context<'_>, command: Command) -> Verdict {
        if self.is_standing_in() && (self.commands.pending.is_some() || !self.server.is_idle()) {
            self.commands.defer(command);
            return Verdict::Drop;
        }
        if let Some(ack) = self.commands.answer_to_repeat(cx.now, command) {
            log::debug!(
                "DSM-CC viewer {} has repeated a jump, which moves nothing",
                self.flow.from
            );
            return self.answer(cx, ack);
        }
        let situation = Situation {
            role: self.sender.role,
            mode: self.playback.mode,
            position: self.position(cx.engine),
            at_end: self.playback.at_end,
            is_receiving: self.server.is_receiving(),
            forward: self.forward,
        };
        match situation.action(command) {
            Action::Pass => Verdict::Pass,
            Action::Accept => self.accept(cx),
            Action::Refuse => self.answer(cx, Ack::REFUSED),
            Action::RepeatEnd => {
                self.accept(cx);
                self.answer(cx, Ack::END)
            }
            Action::Play { span } => {
                let position = situation.position.unwrap_or_default();
                self.playback.until = span.map(|span| position + span);
                self.play(cx, command)
            }
            Action::Resume => self.play(cx, command),
            Action::Halt(mode) => self.halt(cx, command, mode),
            Action::Jump { target, length } => self.jump(cx, command, target, length),
            Action::LeaveToServer(bypass) => {
                if let Some(reason) = bypass {
                    let title = self.playback.title_name().into();
                    cx.engine.metrics.bypass(cx.now, reason, self.flow, Some(title));
                    self.playback.plan_uncached_play(cx);
                }
                self.leave_to_server(cx, command)
            }
        }
    }

    pub fn handle_ack(&mut self, cx: &mut Context<'_>, ack: Ack) -> Verdict {
        let verdict = if self.is_standing_in() { Verdict::Drop } else { Verdict::Pass };
        if ack.subject == Subject::Error {
            self.handle_server_end(cx, true);
        } else if self.sender.is_relaying() {
            self.follow_relayed_ack(cx, ack);
        } else if let Some(reply) = self.server.handle_ack(cx, ack) {
            self.finish_pending(cx, reply);
        }
        verdict
    }

    pub fn handle_media(&mut self, cx: &mut Context<'_>, datagram: Datagram<'_>) -> Verdict {
        if datagram.flow.to != self.server.media_flow().to {
            return Verdict::Pass;
        }
        if self.is_standing_in() {
            if let Some(reply) = self.server.confirm_play(cx) {
                self.finish_pending(cx, reply);
            }
        } else if self.playback.mode != Mode::Playing
            && matches!(self.commands.pending, Some(Command::Play { .. } | Command::Resume))
        {
            // The acknowledgement has been lost or overtaken.
            self.start_from_server(cx);
        }
        self.server.handle_media(cx, datagram);
        if self.is_standing_in() {
            return Verdict::Drop;
        }
        self.sender.count_sent(cx, datagram.payload.len() as u64);
        Verdict::Pass
    }

    pub fn poll(&mut self, cx: &mut Context<'_>) {
        loop {
            if self.server.has_ended_silently(cx.now) {
                self.handle_server_end(cx, false);
            }
            self.server.poll_media(cx);
            self.poll_playout(cx);
            while let Some(reply) = self.server.poll_control(cx) {
                self.finish_pending(cx, reply);
            }
            let Some(command) = self.commands.deferred.take() else { return };
            if self.handle_command(cx, command) == Verdict::Pass {
                self.server.send(cx, command);
            }
            if self.commands.deferred.is_some() {
                return;
            }
        }
    }

    pub fn deadline(&self, engine: &Engine) -> Option<Instant> {
        let deadlines = [self.playback.viewer().deadline(engine), self.server.deadline()];
        deadlines.into_iter().flatten().min()
    }

    /// The viewer has gone. Its server plays on only for as long as other viewers need it.
    pub fn abandon(&mut self, cx: &mut Context<'_>) {
        self.detach(cx);
        self.stand_in(cx);
        self.commands.pending = None;
        self.commands.deferred = None;
        self.server.forget_viewer();
        self.stop_viewer(cx, Mode::Stopped);
    }

    /// Leaves the server where the viewer believes it to be, so that we can forget them both.
    pub fn step_aside(&mut self, cx: &mut Context<'_>) {
        if self.is_standing_in() {
            self.move_server(cx, self.position(cx.engine).unwrap_or_default());
        } else {
            self.server.observe_stop();
        }
        self.poll(cx);
    }

    /// Ends the play. A server that the box has started is told once to stop.
    pub fn close(&mut self, cx: &mut Context<'_>) {
        if self.is_standing_in() && !self.server.is_at_rest() {
            self.server.send(cx, Command::Stop);
        }
        self.end_play(cx);
    }

    pub fn status(&self, engine: &Engine) -> Option<ViewerStatus> {
        if self.playback.mode == Mode::Stopped {
            return None;
        }
        self.playback.viewer().status(engine, self.sender.sent, self.server.fetched())
    }

    /// When the viewer last had media, if it is playing.
    pub fn last_played(&self, now: Instant) -> Option<Instant> {
        match (self.playback.mode, self.sender.role) {
            (Mode::Playing, Role::Relaying) => self.server.last_media(),
            (Mode::Playing, Role::StandingIn) => Some(now),
            _ => None,
        }
    }

    pub fn is_standing_in(&self) -> bool {
        !self.sender.is_relaying()
    }

    pub fn server(&self) -> &Server {
        &self.server
    }

    fn play(&mut self, cx: &mut Context<'_>, command: Command) -> Verdict {
        match self.playback.plan_play(cx, self.server.is_clock_known()) {
            PlayPlan::FromOrigin => return self.leave_to_server(cx, command),
            _ if !self.stand_in(cx) => {
                self.playback.viewer().decline_cache(cx.engine);
                return self.leave_to_server(cx, command);
            }
            PlayPlan::FromCache { from: Some(from), stop: false } => {
                self.commands.pending = Some(command);
                self.server.play_for_viewer(from);
            }
            PlayPlan::FromCache { .. } => {
                let position = self.server.position();
                self.start_from_cache(cx, &PlayResponse { position, ..PlayResponse::default() });
                self.server.stop();
            }
            PlayPlan::Local => self.start_from_cache(cx, &PlayResponse::default()),
        }
        Verdict::Drop
    }

    fn halt(&mut self, cx: &mut Context<'_>, command: Command, mode: Mode) -> Verdict {
        if !self.detach(cx) && self.sender.is_relaying() {
            self.commands.pending = Some(command);
            return Verdict::Pass;
        }
        self.stop_viewer(cx, mode);
        self.accept(cx)
    }

    fn jump(
        &mut self,
        cx: &mut Context<'_>,
        command: Command,
        target: Micros,
        length: Micros,
    ) -> Verdict {
        if !self.stand_in(cx) {
            return self.leave_to_server(cx, command);
        }
        if self.playback.at_end && length >= Micros::ZERO {
            return self.accept(cx);
        }
        self.playback.at_end = false;
        let viewer = self.playback.viewer();
        if length == Micros::ZERO
            && self.playback.next == Start::Here
            && viewer.is_cached(cx.engine)
        {
            return self.accept(cx);
        }
        match viewer.cached_start(cx.engine, cx.now, target) {
            Some(start) if self.server.is_clock_known() => {
                self.finish_jump(cx, command, Some(start))
            }
            _ => {
                self.commands.pending = Some(command);
                self.move_server(cx, target);
            }
        }
        Verdict::Drop
    }

    fn finish_jump(&mut self, cx: &mut Context<'_>, jump: Command, position: Option<Micros>) {
        self.playback.move_to(position);
        let ack = self.acceptance(cx.engine);
        self.commands.finish_jump(cx.now, jump, ack);
        self.sender.acknowledge(cx, ack);
    }

    /// Has the server carry the command out, from where the viewer is.
    fn leave_to_server(&mut self, cx: &mut Context<'_>, command: Command) -> Verdict {
        self.commands.pending = Some(command);
        self.playback.at_end = false;
        if self.sender.is_relaying() {
            return Verdict::Pass;
        }
        self.move_server(cx, self.position(cx.engine).unwrap_or_default());
        Verdict::Drop
    }

    /// Takes the server back from the engine, and leaves it stopped at `position`.
    fn move_server(&mut self, cx: &mut Context<'_>, position: Micros) {
        log::debug!("moving the server of DSM-CC viewer {} to {position}", self.flow.from);
        self.server.flush(cx);
        self.playback.pause(cx);
        self.server.move_for_viewer(position);
    }

    /// Goes on with the pending command, for which the box has had to move the server.
    fn finish_pending(&mut self, cx: &mut Context<'_>, reply: Reply) {
        let Some(command) = self.commands.pending else { return };
        let server_at = self.server.position();
        match reply {
            Reply::Playing(response) => self.start_from_cache(cx, &response),
            Reply::InPosition if matches!(command, Command::Jump { span: Some(_), .. }) => {
                self.sender.relay();
                self.finish_jump(cx, command, server_at);
            }
            Reply::InPosition => self.relay_pending(cx, command),
            // The server will not be moved for us, so it is still where the viewer believes it is.
            Reply::Refused if server_at.is_none() || server_at == self.position(cx.engine) => {
                self.playback.viewer().fall_back(cx.engine, cx.now);
                self.relay_pending(cx, command);
            }
            Reply::Refused | Reply::NoAnswer => {
                self.playback.viewer().cancel_request(cx.engine);
                self.commands.pending = None;
                // Silence is passed on as silence, so that the viewer tries again.
                if matches!(reply, Reply::Refused) {
                    self.sender.acknowledge(cx, Ack::REFUSED);
                }
            }
        }
    }

    fn relay_pending(&mut self, cx: &mut Context<'_>, mut command: Command) {
        // The server is stopped, although the viewer believes it to be paused.
        if command == Command::Resume {
            command = Command::Play { normal_speed: true, direction: self.forward, span: None };
        }
        self.sender.relay();
        self.commands.pending = Some(command);
        self.server.send(cx, command);
    }

    /// Follows the server's answer to the viewer's own command.
    fn follow_relayed_ack(&mut self, cx: &mut Context<'_>, ack: Ack) {
        self.server.observe_ack(cx, ack);
        let position = self.server.position();
        match self.commands.pending.take() {
            Some(_) if !ack.accepted => self.playback.viewer().cancel_request(cx.engine),
            Some(Command::Play { .. } | Command::Resume | Command::Record { .. }) => {
                self.start_from_server(cx);
            }
            Some(Command::Pause) => {
                self.server.observe_pause();
                self.stop_viewer(cx, Mode::Paused);
            }
            Some(Command::Jump { .. } | Command::Select { .. }) => self.playback.move_to(position),
            None if !position.is_some_and(|position| self.playback.ends_at(position)) => {}
            // The server has been told to stop, or has come to the end of a bounded play.
            Some(Command::Stop | Command::StopRecording) | None => {
                self.server.observe_stop();
                self.stop_viewer(cx, Mode::Stopped);
            }
        }
    }

    fn start_from_server(&mut self, cx: &mut Context<'_>) {
        let response = self.server.observe_play(cx);
        self.playback.start(cx, &response, Micros::ZERO);
        self.commands.pending = None;
    }

    fn start_from_cache(&mut self, cx: &mut Context<'_>, response: &PlayResponse) {
        if let Start::At(start) = self.playback.next {
            self.sender.outflow =
                if start == Micros::ZERO { Outflow::Whole } else { Outflow::Align };
        }
        self.playback.start(cx, response, self.server.round_trip());
        self.commands.pending = None;
        self.accept(cx);
    }

    fn stop_viewer(&mut self, cx: &mut Context<'_>, mode: Mode) {
        self.playback.mode = mode;
        if self.is_standing_in() && self.detach(cx) {
            self.playback.viewer().pause_alone(cx.engine, cx.now);
            return;
        }
        self.server.flush(cx);
        self.playback.pause(cx);
        if self.is_standing_in() {
            self.server.stop();
        }
    }

    /// Sends the cached media that is due, and acts on what the engine has decided.
    fn poll_playout(&mut self, cx: &mut Context<'_>) {
        let mut sink = MediaSink::new(cx.link, self.server.media_flow(), &mut self.sender.outflow);
        let is_stranded = self.playback.viewer().poll(cx.engine, cx.now, &mut sink).is_err();
        let MediaSink { sent, finish, .. } = sink;
        self.sender.count_sent(cx, sent);
        self.server.poll_engine(cx);
        self.follow_switch_to_cache(cx);
        if is_stranded {
            log::debug!("DSM-CC viewer {} is at a gap that will not be filled", self.flow.from);
            self.finish_playout(cx, true);
        }
        match finish {
            Some(Finish::Title(signals)) => {
                self.finish_playout(cx, signals.notice);
                self.playback.at_end = true;
            }
            Some(Finish::Bound) => {
                self.stop_viewer(cx, Mode::Stopped);
                self.accept(cx);
            }
            None => {}
        }
    }

    /// If other viewers need this one's server, serves this one from the cache and returns true.
    fn detach(&mut self, cx: &mut Context<'_>) -> bool {
        let is_needed = self.playback.viewer().detach(cx.engine, cx.now);
        self.follow_switch_to_cache(cx);
        is_needed
    }

    /// Stands in, if the engine has moved the viewer from the server's datagrams to the cache.
    fn follow_switch_to_cache(&mut self, cx: &mut Context<'_>) {
        if self.sender.is_relaying()
            && self.playback.mode == Mode::Playing
            && self.commands.pending.is_none()
            && self.playback.viewer().is_cached(cx.engine)
        {
            self.sender.outflow = Outflow::Skip(self.server.held_len());
            // Even if the firewall fails us, the server's datagrams are dropped as we see them, and
            // only an overload would let some through.
            self.stand_in(cx);
            self.sender.role = Role::StandingIn;
        }
    }

    /// The cache has sent all that it will. The viewer gets a `notice` of that or not.
    fn finish_playout(&mut self, cx: &mut Context<'_>, notice: bool) {
        if notice {
            self.sender.acknowledge(cx, Ack::END);
        }
        self.server.stop();
        self.restart(cx, self.position(cx.engine));
    }

    fn handle_server_end(&mut self, cx: &mut Context<'_>, notice: bool) {
        let was_feeding_viewer = self.sender.is_relaying() && self.server.is_receiving();
        self.server.handle_end(cx, notice);
        if was_feeding_viewer {
            self.restart(cx, None);
        }
    }

    /// Ends the play, and leaves the viewer stopped at `position`, ready for another.
    fn restart(&mut self, cx: &mut Context<'_>, position: Option<Micros>) {
        self.end_play(cx);
        self.playback.rejoin(cx, position);
        self.server.rejoin(cx, self.playback.viewer().upstream());
    }

    fn end_play(&mut self, cx: &mut Context<'_>) {
        self.server.flush(cx);
        let sent = std::mem::take(&mut self.sender.sent);
        self.playback.leave(cx, self.flow.from.ip(), sent, self.server.take_fetched());
    }

    fn stand_in(&mut self, cx: &mut Context<'_>) -> bool {
        self.sender.stand_in(cx, self.server.media_flow())
    }

    /// Where in the title the viewer believes that it is.
    fn position(&self, engine: &Engine) -> Option<Micros> {
        match (self.playback.next, self.sender.role) {
            (Start::At(position), _) => Some(position),
            (Start::Here, Role::Relaying) => self.server.position(),
            (Start::Here, Role::StandingIn) => self.playback.viewer().position(engine),
        }
    }

    fn acceptance(&self, engine: &Engine) -> Ack {
        Ack::at(self.server.pts_at(self.position(engine).unwrap_or_default()))
    }

    fn accept(&self, cx: &mut Context<'_>) -> Verdict {
        self.answer(cx, self.acceptance(cx.engine))
    }

    /// Answers a command as the server, which then must not see it.
    fn answer(&self, cx: &mut Context<'_>, ack: Ack) -> Verdict {
        self.sender.acknowledge(cx, ack);
        Verdict::Drop
    }
}
