//! Carries out a viewer's commands on the bitstream that it has selected.

use serde::{Deserialize, Serialize};

use super::commands::{Action, CommandQueue, Situation};
use super::feed::Feed;
use super::playback::{Admission, End, Mode, Play};
use super::recovery::Recovery;
use super::relay;
use super::sender::Role;
use super::unknown::UnknownCommand;
use crate::engine::{PathFault, PlayPlan, PlayResponse, Start};
use crate::link::Verdict;
use crate::upstream::dsmcc::{Ability, Context, Finding, Reply, Request};
use crate::wire::Micros;
use crate::wire::dsmcc::{Ack, Command, Subject};
use crate::wire::ip::Datagram;

/// Sees each command through to its answer, be that the server's or the box's.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Stream {
    commands: CommandQueue,
    unknown: UnknownCommand,
    recovery: Recovery,
    pub feed: Feed,
}

impl Stream {
    pub fn new(feed: Feed) -> Self {
        Self {
            commands: CommandQueue::default(),
            unknown: UnknownCommand::None,
            recovery: Recovery::NotBegun,
            feed,
        }
    }

    pub fn handle_command(&mut self, cx: &mut Context<'_>, command: Command) -> Verdict {
        if self.must_wait(command) {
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
        self.feed.load_notes(cx.engine);
        let situation = Situation {
            role: self.feed.sender.role,
            mode: self.feed.playback.mode,
            play: self.feed.playback.play,
            admission: self.feed.playback.admission,
            position: self.feed.position(cx.engine),
            at_end: self.feed.playback.is_at_end(),
            is_recording: self.feed.server.recorder.is_recording(),
            pauses: self.feed.server.notebook.pauses,
            forward: self.feed.forward,
        };
        match situation.action(command) {
            Action::Pass if self.can_tell_start(cx, command) => self.feed.accept(cx),
            Action::Pass => self.pass(cx, command),
            Action::Accept => self.feed.accept(cx),
            Action::RepeatEnd => self.repeat_end(cx),
            Action::Play { span } => {
                let position = situation.position.unwrap_or_default();
                self.play(cx, command, span.map(|span| position + span))
            }
            Action::Resume => self.play(cx, command, situation.play.until()),
            Action::Halt(mode) => self.halt(cx, command, mode),
            Action::Jump { target, length } => self.jump(cx, command, target, length),
            Action::LeaveToServer(bypass) => {
                if let Some(reason) = bypass {
                    let title = self.feed.playback.title_name().into();
                    cx.engine.metrics.bypass(cx.now, reason, self.feed.flow, Some(title));
                }
                self.leave_to_server(cx, command)
            }
        }
    }

    pub fn handle_unknown_command(&mut self, datagram: &[u8]) -> Verdict {
        if self.feed.is_standing_in() { self.unknown.hold(datagram) } else { Verdict::Pass }
    }

    pub fn handle_ack(&mut self, cx: &mut Context<'_>, ack: Ack) -> Verdict {
        if self.feed.sender.role == Role::Returning && ack.subject == Subject::Error {
            self.feed.finish_return(cx);
        }
        match (self.feed.sender.is_relaying(), ack.subject) {
            (true, Subject::Error) => {
                self.feed.handle_relayed_end(cx, true, self.commands.pending.is_none());
                self.feed.playback.admission = Admission::InDoubt;
            }
            (true, _) => relay::follow(cx, &mut self.feed, self.commands.pending.take(), ack),
            (false, Subject::Error) if self.feed.server.handle_error(cx) => return Verdict::Drop,
            (false, Subject::Error) => self.feed.throw_off(cx),
            (false, _) if !self.feed.server.control.expects_ack(cx.now) => {
                return self.handle_answer_to_unknown(cx, ack);
            }
            (false, _) => {
                return match self.feed.server.handle_ack(cx, ack) {
                    Some(reply) => self.handle_reply(cx, reply),
                    None => Verdict::Drop,
                };
            }
        }
        Verdict::Pass
    }

    pub fn handle_media(&mut self, cx: &mut Context<'_>, datagram: Datagram<'_>) -> Verdict {
        if datagram.flow.to != self.feed.server.recorder.media_flow().to {
            return Verdict::Pass;
        }
        if self.feed.sender.role == Role::StandingIn && self.feed.server.control.is_at_rest() {
            // The server has taken a play of no length for one with no limit.
            self.feed.server.control.note_started();
            self.feed.server.control.stop();
        } else if self.feed.is_standing_in() {
            if let Some(reply) = self.feed.server.confirm_play(cx) {
                self.handle_reply(cx, reply);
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
            if self.feed.server.recorder.has_ended_silently(cx.now) {
                self.handle_silent_end(cx);
            }
            self.feed.poll(cx);
            if self.feed.sender.role == Role::StandingIn && self.commands.pending.is_none() {
                self.feed.server.follow_up_stray_error();
            }
            if let Some(reply) = self.feed.server.poll_control(cx) {
                self.handle_reply(cx, reply);
                continue;
            }
            if self.unknown.is_waiting() && !self.is_busy() {
                self.unknown.send(cx, &mut self.feed);
                continue;
            }
            let Some(command) = self.commands.deferred.take() else { return };
            self.carry_out_dropped(cx, command);
            if self.commands.deferred.is_some() {
                return;
            }
        }
    }

    /// The viewer has gone. Its server plays on only for as long as other viewers need it.
    pub fn abandon(&mut self, cx: &mut Context<'_>) {
        self.feed.playback.viewer().cancel_request(cx.engine);
        self.feed.detach(cx);
        self.feed.stand_in(cx);
        self.commands.pending = None;
        self.commands.deferred = None;
        self.unknown = UnknownCommand::None;
        self.feed.server.forget_viewer(cx);
        self.feed.stop_viewer(cx, Mode::Stopped);
    }

    /// Leaves the server where the viewer believes it to be, so that the box can forget them both.
    pub fn step_aside(&mut self, cx: &mut Context<'_>) {
        if self.feed.is_standing_in() {
            self.feed.align_server(cx, None);
        } else {
            self.feed.server.control.note_stopped();
        }
        self.poll(cx);
    }

    /// Brings the server a step nearer to feeding the viewer by itself. Returns true once it does.
    pub fn hand_back(&mut self, cx: &mut Context<'_>, fault: PathFault) -> bool {
        if self.feed.sender.is_relaying() && self.recovery == Recovery::NotBegun {
            return true;
        }
        if self.recovery.interrupts(&self.feed, fault) {
            self.commands.deferred = self.commands.deferred.or(self.commands.pending.take());
            self.feed.playback.viewer().cancel_request(cx.engine);
            self.feed.server.control.interrupt(cx.now);
        }
        let is_done = !self.is_busy() && self.recovery.advance(cx, &mut self.feed, fault);
        if let Some(command) = self.commands.deferred.take_if(|_| is_done) {
            self.feed.server.send(cx, command);
        }
        is_done
    }

    /// Whether the box is carrying out a command, or has one of its own under way.
    fn is_busy(&self) -> bool {
        self.feed.is_standing_in()
            && (self.commands.pending.is_some() || !self.feed.server.control.is_idle())
    }

    /// Whether the box is too busy with the server to take up `command` now.
    fn must_wait(&self, command: Command) -> bool {
        let halts_playout = self.feed.sender.role == Role::StandingIn
            && self.feed.playback.mode == Mode::Playing
            && self.feed.playback.admission == Admission::Granted
            && (command == Command::Stop
                || command == Command::Pause && self.feed.server.notebook.pauses);
        let server = &self.feed.server;
        let is_free = server.control.is_idle() || halts_playout && server.is_being_asked();
        self.feed.is_standing_in() && (self.commands.pending.is_some() || !is_free)
            || self.recovery != Recovery::NotBegun
    }

    fn play(&mut self, cx: &mut Context<'_>, command: Command, until: Option<Micros>) -> Verdict {
        let are_jumps_untried = self.feed.server.notebook.jumps == Ability::Unknown;
        let is_play_untried = self.feed.playback.admission == Admission::Unasked;
        // A play that is only being compared could not move to the cache without the answer.
        if are_jumps_untried
            && self.feed.may_join_others_media(cx.engine)
            && self.feed.begin_inquiry(cx)
        {
            return self.ask_about_jumps(command);
        }
        match self.feed.playback.plan_play(cx, until, &self.feed.server) {
            PlayPlan::FromOrigin => return self.play_from_server(cx, command),
            PlayPlan::Local | PlayPlan::FromCache { stop: true, .. }
                if (are_jumps_untried || is_play_untried) && self.feed.begin_inquiry(cx) =>
            {
                self.feed.playback.viewer().cancel_request(cx.engine);
                return if are_jumps_untried {
                    self.ask_about_jumps(command)
                } else {
                    self.ask_about_play(command)
                };
            }
            _ if !self.feed.stand_in(cx) => {
                self.feed.playback.viewer().decline_cache(cx.engine);
                return self.play_from_server(cx, command);
            }
            PlayPlan::FromCache { from: Some(from), stop: false } => {
                self.commands.pending = Some(command);
                self.feed.fetch_from(cx, from);
            }
            PlayPlan::FromCache { .. } => {
                self.commands.pending = None;
                let position = self.feed.server.recorder.position();
                self.feed
                    .start_from_cache(cx, &PlayResponse { position, ..PlayResponse::default() });
                self.feed.server.control.stop();
            }
            PlayPlan::Local => {
                self.commands.pending = None;
                self.feed.start_from_cache(cx, &PlayResponse::default());
            }
        }
        Verdict::Drop
    }

    /// The cache serves a viewer only if its server could be brought to it later. So the command
    /// waits until the server has said whether it accepts jumps.
    fn ask_about_jumps(&mut self, command: Command) -> Verdict {
        self.commands.pending = Some(command);
        self.feed.server.ask_about_jumps();
        Verdict::Drop
    }

    /// The server decides who watches, so it is asked before the cache serves a viewer's first play.
    fn ask_about_play(&mut self, command: Command) -> Verdict {
        self.commands.pending = Some(command);
        self.feed.server.ask_about_play();
        Verdict::Drop
    }

    /// Takes an answer that the box is not waiting for. It is for an unknown command, and is either
    /// late or for one that has passed because another was being held.
    fn handle_answer_to_unknown(&self, cx: &mut Context<'_>, ack: Ack) -> Verdict {
        if !ack.accepted {
            Verdict::Pass
        } else if self.feed.server.recorder.is_unmoved(ack) {
            self.feed.answer(cx, Ack { subject: ack.subject, ..self.feed.acceptance(cx.engine) })
        } else {
            Verdict::Drop
        }
    }

    fn handle_silent_end(&mut self, cx: &mut Context<'_>) {
        if self.feed.sender.is_relaying() {
            self.feed.handle_relayed_end(cx, false, self.commands.pending.is_none());
        } else {
            self.feed.server.handle_end(cx, false, self.feed.server.control.is_idle());
        }
    }

    /// Answers a play at the end of the title as the server would.
    fn repeat_end(&self, cx: &mut Context<'_>) -> Verdict {
        self.feed.accept(cx);
        if self.feed.playback.end == (End::Reached { notice: true }) {
            self.feed.sender.acknowledge(cx, Ack::END);
        }
        Verdict::Drop
    }

    fn halt(&mut self, cx: &mut Context<'_>, command: Command, mode: Mode) -> Verdict {
        // A server that owes the viewer an answer may have stopped already, so it cannot be lent.
        let is_lent = self.commands.pending.is_none() && self.feed.detach(cx);
        if !is_lent && self.feed.sender.is_relaying() {
            return self.pass(cx, command);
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
        let jumps = self.feed.server.notebook.jumps;
        if jumps == Ability::Unknown && self.feed.begin_inquiry(cx) {
            return self.ask_about_jumps(command);
        }
        if jumps != Ability::Accepts || !self.feed.stand_in(cx) {
            return self.leave_to_server(cx, command);
        }
        if self.feed.playback.is_at_end() && length >= Micros::ZERO {
            return self.feed.accept(cx);
        }
        self.feed.playback.end = End::NotReached;
        match self.feed.playback.cached_start(cx, target) {
            Some(start) if self.feed.server.recorder.is_clock_known() => {
                self.finish_jump(cx, command, Some(start));
                self.feed.playback.jump_target = Some(target);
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

    /// Whether the command asks for the position before any play, and the box can answer from what
    /// earlier viewers were told.
    fn can_tell_start(&self, cx: &Context<'_>, command: Command) -> bool {
        command.is_position_query()
            && self.feed.playback.is_trusted(cx.engine)
            && self.feed.server.notebook.jumps == Ability::Accepts
            && self.feed.playback.next == Start::At(Micros::ZERO)
            && self.feed.server.recorder.is_clock_known()
    }

    /// Lets a command through that cannot change what kind of media the server sends.
    fn pass(&mut self, cx: &mut Context<'_>, command: Command) -> Verdict {
        // The engine must not move the viewer to the cache while the server owes it an answer.
        self.feed.playback.plan_uncached_play(cx);
        self.commands.pending = Some(command);
        Verdict::Pass
    }

    /// Has the server carry out a plain play, from where the viewer is.
    fn play_from_server(&mut self, cx: &mut Context<'_>, command: Command) -> Verdict {
        self.commands.pending = Some(command);
        if self.feed.sender.is_relaying() {
            return Verdict::Pass;
        }
        self.feed.move_server(cx, self.feed.position_for_server(cx.engine));
        Verdict::Drop
    }

    /// Has the server judge a command whose effect the box cannot tell. Nothing is recorded from now
    /// on, because what comes of the command can overtake its acknowledgement.
    fn leave_to_server(&mut self, cx: &mut Context<'_>, command: Command) -> Verdict {
        self.feed.playback.plan_uncached_play(cx);
        self.commands.pending = Some(command);
        // A server that is fetching just ahead of the viewer could not make up for a move.
        if self.feed.is_standing_in() && self.feed.server.recorder.is_media_flowing(cx.now) {
            let halt = match (command, self.feed.playback.mode) {
                // A play does the same in every state.
                (Command::Play { .. }, _) | (_, Mode::Playing) => None,
                (_, Mode::Paused) => Some(Command::Pause),
                (_, Mode::Stopped) => Some(Command::Stop),
            };
            self.feed.server.try_in_place(Request::Known(command), halt);
            return Verdict::Drop;
        }
        // A server that has never said where the title starts has to be asked before it moves.
        let is_start_unknown = !self.feed.server.recorder.is_clock_known()
            && self.feed.server.recorder.last_media().is_none()
            && self.feed.playback.mode == Mode::Stopped;
        if self.feed.is_standing_in() || is_start_unknown && self.feed.stand_in(cx) {
            self.feed.align_server(cx, Some(Request::Known(command)));
            return Verdict::Drop;
        }
        self.feed.server.recorder.abandon_play(cx);
        Verdict::Pass
    }

    /// Goes on with the pending command, for which the box has had to move or ask the server. The
    /// verdict is for the acknowledgement that has brought the reply.
    fn handle_reply(&mut self, cx: &mut Context<'_>, reply: Reply) -> Verdict {
        self.recovery.note_reply(&reply);
        if let Reply::Found(finding) = reply {
            self.feed.handle_finding(cx, finding);
        } else if self.feed.sender.role == Role::Returning {
            self.feed.finish_return(cx);
        } else if self.unknown.awaits_reply() {
            return self.unknown.handle_reply(cx, &mut self.feed, reply);
        }
        let Some(command) = self.commands.pending.take() else { return Verdict::Drop };
        let server_at = self.feed.server.recorder.position();
        match reply {
            Reply::Found(Finding::JumpAbility | Finding::Permission { .. }) => {
                self.carry_out_dropped(cx, command)
            }
            Reply::Found(_) => {}
            // The server was asked only for its consent, and the cache holds the viewer's place.
            Reply::Undisturbed(ack) | Reply::Answered(ack)
                if ack.accepted && command == Command::Pause && self.is_playing_from_cache() =>
            {
                self.feed.server.observe_answer_to_pause(cx, true);
                self.feed.playback.viewer().cancel_request(cx.engine);
                self.feed.stop_viewer(cx, Mode::Paused);
                self.feed.accept(cx);
            }
            Reply::Undisturbed(ack) => {
                self.feed.playback.viewer().cancel_request(cx.engine);
                let answer = if ack.accepted { self.feed.acceptance(cx.engine) } else { ack };
                self.feed.sender.acknowledge(cx, answer);
            }
            // A storage command changes the server's files, so it is not carried out a second time.
            Reply::Disturbed(ack) if ack.accepted && command.is_storage() => {
                relay::return_to_server(cx, &mut self.feed, Some(command), ack);
                return Verdict::Pass;
            }
            Reply::Disturbed(_) => {
                self.commands.pending = Some(command);
                self.feed.align_server(cx, Some(Request::Known(command)));
            }
            Reply::Playing(response) => {
                self.feed.playback.admission = Admission::Granted;
                self.feed.start_from_cache(cx, &response);
            }
            Reply::InPosition if matches!(command, Command::Jump { .. }) => {
                self.feed.sender.relay();
                self.finish_jump(cx, command, server_at);
            }
            Reply::InPosition => self.relay_pending(cx, command),
            // The server could be brought only to the last key frame, and would repeat what follows.
            Reply::Answered(ack) if ack.accepted && self.would_play_past_end(command) => {
                self.feed.release_server(cx);
                self.repeat_end(cx);
            }
            Reply::Answered(ack)
                if ack.accepted
                    && command.is_position_query()
                    && self.feed.playback.admission != Admission::InDoubt =>
            {
                self.feed.release_server(cx);
                self.feed.accept(cx);
            }
            Reply::Answered(ack) => {
                if ack.accepted {
                    relay::return_to_server(cx, &mut self.feed, Some(command), ack);
                } else {
                    self.feed.release_server(cx);
                }
                return Verdict::Pass;
            }
            // The server will not be moved for the box, so it is still where the viewer believes it is.
            Reply::Refused | Reply::Unmoved
                if self.feed.playback.mode != Mode::Playing
                    && (server_at.is_none() || server_at == self.feed.position(cx.engine)) =>
            {
                self.feed.playback.viewer().fall_back(cx.engine, cx.now);
                self.relay_pending(cx, command);
            }
            Reply::Refused => {
                self.feed.release_server(cx);
                let subject =
                    if command.is_storage() { Subject::Storage } else { Subject::Retrieval };
                self.feed.sender.acknowledge(cx, Ack { subject, ..Ack::REFUSED });
            }
            // Silence is passed on as silence, so that the viewer tries again.
            Reply::NoAnswer | Reply::Ignored | Reply::Unmoved => self.feed.release_server(cx),
        }
        Verdict::Drop
    }

    fn is_playing_from_cache(&self) -> bool {
        self.feed.playback.mode == Mode::Playing
            && self.feed.playback.admission == Admission::Granted
    }

    fn would_play_past_end(&self, command: Command) -> bool {
        let plays_forward = match command {
            Command::Play { direction, .. } => direction == self.feed.forward,
            _ => command == Command::Resume,
        };
        plays_forward && self.feed.playback.is_at_end()
    }

    /// Takes up a command whose datagram the box has dropped.
    fn carry_out_dropped(&mut self, cx: &mut Context<'_>, command: Command) {
        if self.handle_command(cx, command) == Verdict::Pass {
            self.feed.server.send(cx, command);
        }
    }

    /// Steps aside, and sends the server the command that the box had held.
    fn relay_pending(&mut self, cx: &mut Context<'_>, mut command: Command) {
        // The server is stopped, although the viewer believes it to be paused.
        if command == Command::Resume && self.feed.playback.planned != Play::Other {
            command = self.feed.rest_of_play(cx.engine);
        }
        self.feed.sender.relay();
        self.commands.pending = Some(command);
        self.feed.server.send(cx, command);
    }
}
