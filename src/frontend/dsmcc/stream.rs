//! Carries out a viewer's commands on the bitstream that it has selected.

use super::commands::{Action, CommandQueue, Situation};
use super::feed::Feed;
use super::playback::Mode;
use crate::engine::{PlayPlan, PlayResponse, Start};
use crate::link::Verdict;
use crate::upstream::dsmcc::{Context, Reply};
use crate::wire::Micros;
use crate::wire::dsmcc::{Ack, Command, Subject};
use crate::wire::ip::Datagram;

/// Sees each command through to its answer, be that the server's or the box's.
#[derive(Debug)]
pub(super) struct Stream {
    /// The value of `direction_indicator` that means forward.
    forward: bool,
    commands: CommandQueue,
    pub feed: Feed,
}

impl Stream {
    pub fn new(feed: Feed, forward: bool) -> Self {
        Self { forward, commands: CommandQueue::default(), feed }
    }

    pub fn handle_command(&mut self, cx: &mut Context<'_>, command: Command) -> Verdict {
        if self.feed.is_standing_in()
            && (self.commands.pending.is_some() || !self.feed.server.is_idle())
        {
            self.commands.defer(command);
            return Verdict::Drop;
        }
        if let Some(ack) = self.commands.answer_to_repeat(cx.now, command) {
            log::debug!(
                "DSM-CC viewer {} has repeated a jump, which moves nothing",
                self.feed.flow.from
            );
            return self.feed.answer(cx, ack);
        }
        let situation = Situation {
            role: self.feed.sender.role,
            mode: self.feed.playback.mode,
            position: self.feed.position(cx.engine),
            at_end: self.feed.playback.at_end,
            is_receiving: self.feed.server.is_receiving(),
            forward: self.forward,
        };
        match situation.action(command) {
            Action::Pass => Verdict::Pass,
            Action::Accept => self.feed.accept(cx),
            Action::Refuse => self.feed.answer(cx, Ack::REFUSED),
            Action::RepeatEnd => {
                self.feed.accept(cx);
                self.feed.answer(cx, Ack::END)
            }
            Action::Play { span } => {
                let position = situation.position.unwrap_or_default();
                self.feed.playback.until = span.map(|span| position + span);
                self.play(cx, command)
            }
            Action::Resume => self.play(cx, command),
            Action::Halt(mode) => self.halt(cx, command, mode),
            Action::Jump { target, length } => self.jump(cx, command, target, length),
            Action::LeaveToServer(bypass) => {
                if let Some(reason) = bypass {
                    let title = self.feed.playback.title_name().into();
                    cx.engine.metrics.bypass(cx.now, reason, self.feed.flow, Some(title));
                    self.feed.playback.plan_uncached_play(cx);
                }
                self.leave_to_server(cx, command)
            }
        }
    }

    pub fn handle_ack(&mut self, cx: &mut Context<'_>, ack: Ack) -> Verdict {
        let verdict = if self.feed.is_standing_in() { Verdict::Drop } else { Verdict::Pass };
        if ack.subject == Subject::Error {
            self.feed.handle_server_end(cx, true);
        } else if self.feed.sender.is_relaying() {
            self.follow_relayed_ack(cx, ack);
        } else if let Some(reply) = self.feed.server.handle_ack(cx, ack) {
            self.finish_pending(cx, reply);
        }
        verdict
    }

    pub fn handle_media(&mut self, cx: &mut Context<'_>, datagram: Datagram<'_>) -> Verdict {
        if datagram.flow.to != self.feed.server.media_flow().to {
            return Verdict::Pass;
        }
        if self.feed.is_standing_in() {
            if let Some(reply) = self.feed.server.confirm_play(cx) {
                self.finish_pending(cx, reply);
            }
        } else if self.feed.playback.mode != Mode::Playing
            && matches!(self.commands.pending, Some(Command::Play { .. } | Command::Resume))
        {
            // The acknowledgement has been lost or overtaken.
            self.commands.pending = None;
            self.feed.start_from_server(cx);
        }
        self.feed.handle_media(cx, datagram)
    }

    pub fn poll(&mut self, cx: &mut Context<'_>) {
        loop {
            self.feed.poll(cx, self.commands.pending.is_some());
            while let Some(reply) = self.feed.server.poll_control(cx) {
                self.finish_pending(cx, reply);
            }
            let Some(command) = self.commands.deferred.take() else { return };
            if self.handle_command(cx, command) == Verdict::Pass {
                self.feed.server.send(cx, command);
            }
            if self.commands.deferred.is_some() {
                return;
            }
        }
    }

    /// The viewer has gone. Its server plays on only for as long as other viewers need it.
    pub fn abandon(&mut self, cx: &mut Context<'_>) {
        self.feed.detach(cx, self.commands.pending.is_some());
        self.feed.stand_in(cx);
        self.commands.pending = None;
        self.commands.deferred = None;
        self.feed.server.forget_viewer();
        self.feed.stop_viewer(cx, Mode::Stopped);
    }

    /// Leaves the server where the viewer believes it to be, so that we can forget them both.
    pub fn step_aside(&mut self, cx: &mut Context<'_>) {
        if self.feed.is_standing_in() {
            self.feed.move_server(cx, self.feed.position(cx.engine).unwrap_or_default());
        } else {
            self.feed.server.observe_stop();
        }
        self.poll(cx);
    }

    fn play(&mut self, cx: &mut Context<'_>, command: Command) -> Verdict {
        match self.feed.playback.plan_play(cx, self.feed.server.is_clock_known()) {
            PlayPlan::FromOrigin => return self.leave_to_server(cx, command),
            _ if !self.feed.stand_in(cx) => {
                self.feed.playback.viewer().decline_cache(cx.engine);
                return self.leave_to_server(cx, command);
            }
            PlayPlan::FromCache { from: Some(from), stop: false } => {
                self.commands.pending = Some(command);
                self.feed.server.play_for_viewer(from);
            }
            PlayPlan::FromCache { .. } => {
                self.commands.pending = None;
                let position = self.feed.server.position();
                self.feed
                    .start_from_cache(cx, &PlayResponse { position, ..PlayResponse::default() });
                self.feed.server.stop();
            }
            PlayPlan::Local => {
                self.commands.pending = None;
                self.feed.start_from_cache(cx, &PlayResponse::default());
            }
        }
        Verdict::Drop
    }

    fn halt(&mut self, cx: &mut Context<'_>, command: Command, mode: Mode) -> Verdict {
        if !self.feed.detach(cx, self.commands.pending.is_some()) && self.feed.sender.is_relaying()
        {
            self.commands.pending = Some(command);
            return Verdict::Pass;
        }
        self.feed.stop_viewer(cx, mode);
        self.feed.accept(cx)
    }

    fn jump(
        &mut self,
        cx: &mut Context<'_>,
        command: Command,
        target: Micros,
        length: Micros,
    ) -> Verdict {
        if !self.feed.stand_in(cx) {
            return self.leave_to_server(cx, command);
        }
        if self.feed.playback.at_end && length >= Micros::ZERO {
            return self.feed.accept(cx);
        }
        self.feed.playback.at_end = false;
        let viewer = self.feed.playback.viewer();
        if length == Micros::ZERO
            && self.feed.playback.next == Start::Here
            && viewer.is_fed_from_cache(cx.engine)
        {
            return self.feed.accept(cx);
        }
        match viewer.cached_start(cx.engine, cx.now, target) {
            Some(start) if self.feed.server.is_clock_known() => {
                self.finish_jump(cx, command, Some(start))
            }
            _ => {
                self.commands.pending = Some(command);
                self.feed.move_server(cx, target);
            }
        }
        Verdict::Drop
    }

    fn finish_jump(&mut self, cx: &mut Context<'_>, jump: Command, position: Option<Micros>) {
        self.feed.playback.move_to(position);
        let ack = self.feed.acceptance(cx.engine);
        self.commands.finish_jump(cx.now, jump, ack);
        self.feed.sender.acknowledge(cx, ack);
    }

    /// Has the server carry the command out, from where the viewer is.
    fn leave_to_server(&mut self, cx: &mut Context<'_>, command: Command) -> Verdict {
        self.commands.pending = Some(command);
        self.feed.playback.at_end = false;
        if self.feed.sender.is_relaying() {
            return Verdict::Pass;
        }
        self.feed.move_server(cx, self.feed.position(cx.engine).unwrap_or_default());
        Verdict::Drop
    }

    /// Goes on with the pending command, for which the box has had to move the server.
    fn finish_pending(&mut self, cx: &mut Context<'_>, reply: Reply) {
        let Some(command) = self.commands.pending else { return };
        let server_at = self.feed.server.position();
        match reply {
            Reply::Playing(response) => {
                self.commands.pending = None;
                self.feed.start_from_cache(cx, &response);
            }
            Reply::InPosition if matches!(command, Command::Jump { span: Some(_), .. }) => {
                self.feed.sender.relay();
                self.finish_jump(cx, command, server_at);
            }
            Reply::InPosition => self.relay_pending(cx, command),
            // The server will not be moved for us, so it is still where the viewer believes it is.
            Reply::Refused if server_at.is_none() || server_at == self.feed.position(cx.engine) => {
                self.feed.playback.viewer().fall_back(cx.engine, cx.now);
                self.relay_pending(cx, command);
            }
            Reply::Refused | Reply::NoAnswer => {
                self.feed.playback.viewer().cancel_request(cx.engine);
                self.commands.pending = None;
                // Silence is passed on as silence, so that the viewer tries again.
                if matches!(reply, Reply::Refused) {
                    self.feed.sender.acknowledge(cx, Ack::REFUSED);
                }
            }
        }
    }

    fn relay_pending(&mut self, cx: &mut Context<'_>, mut command: Command) {
        // The server is stopped, although the viewer believes it to be paused.
        if command == Command::Resume {
            command = Command::Play { normal_speed: true, direction: self.forward, span: None };
        }
        self.feed.sender.relay();
        self.commands.pending = Some(command);
        self.feed.server.send(cx, command);
    }

    /// Follows the server's answer to the viewer's own command.
    fn follow_relayed_ack(&mut self, cx: &mut Context<'_>, ack: Ack) {
        self.feed.server.observe_ack(cx, ack);
        let position = self.feed.server.position();
        match self.commands.pending.take() {
            Some(_) if !ack.accepted => self.feed.playback.viewer().cancel_request(cx.engine),
            Some(Command::Play { .. } | Command::Resume | Command::Record { .. }) => {
                self.feed.start_from_server(cx);
            }
            Some(Command::Pause) => {
                self.feed.server.observe_pause();
                self.feed.stop_viewer(cx, Mode::Paused);
            }
            Some(Command::Jump { .. } | Command::Select { .. }) => {
                self.feed.playback.move_to(position)
            }
            None if !position.is_some_and(|position| self.feed.playback.ends_at(position)) => {}
            // The server has been told to stop, or has come to the end of a bounded play.
            Some(Command::Stop | Command::StopRecording) | None => {
                self.feed.server.observe_stop();
                self.feed.stop_viewer(cx, Mode::Stopped);
            }
        }
    }
}
