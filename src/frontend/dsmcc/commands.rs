//! The viewer's commands after a select, and the server's answers.

use super::server::{Outcome, Step};
use super::{Context, Mode, Stream};
use crate::engine::upstream::Event;
use crate::engine::{PlayPlan, PlayRequest, PlayResponse, Start, TrackStart};
use crate::frontend::bare::Outflow;
use crate::link::Verdict;
use crate::metrics::Bypass;
use crate::upstream::bare::Intake;
use crate::wire::Micros;
use crate::wire::dsmcc::{Ack, Command, Pts, Subject};

/// The same jump again this soon, with no other command between, is taken for a repeat. Nothing
/// in the protocol tells a repeat from a second jump.
const REPEAT_TIME: Micros = Micros::secs(1);
/// An acknowledgement this near the end of a bounded play is the one that ends it.
const NEAR_BOUND: Micros = Micros::millis(500);

impl Stream {
    pub(super) fn command(&mut self, cx: &mut Context<'_>, command: Command) -> Verdict {
        self.leaving = false;
        if !self.in_step && (self.pending.is_some() || !self.server.is_idle()) {
            self.deferred = Some(command).filter(|&command| Some(command) != self.pending);
            return Verdict::Drop;
        }
        match (command, self.last_jump.take()) {
            (_, Some((jump, at, ack))) if jump == command && cx.now < at + REPEAT_TIME => {
                self.last_jump = Some((jump, cx.now, ack));
                self.reply(cx, ack)
            }
            (Command::Jump { direction, span }, _) => {
                self.jump(cx, command, direction == self.forward, span)
            }
            (Command::Play { normal_speed: true, direction, span }, _)
                if direction == self.forward =>
            {
                self.play(cx, command, span)
            }
            (Command::Resume, _) if self.in_step && self.mode != Mode::Paused => Verdict::Pass,
            (Command::Resume | Command::Pause, _)
                if !self.in_step && self.mode == Mode::Stopped =>
            {
                self.reply(cx, Ack::REFUSED)
            }
            (Command::Resume, _) => self.play(cx, command, None),
            (Command::Pause | Command::Stop, _) => self.halt(cx, command),
            _ => {
                let reason = if matches!(command, Command::Play { .. }) {
                    Bypass::TrickPlay
                } else {
                    Bypass::Record
                };
                let title = self.source.identity.name.clone();
                cx.engine.metrics.bypass(cx.now, reason, self.flow, Some(title));
                self.viewing().plan_play(
                    cx.engine,
                    cx.now,
                    PlayRequest { plain: false, ..PlayRequest::plain(Start::Here) },
                );
                self.leave_to_server(cx, command)
            }
        }
    }

    pub(super) fn ack(&mut self, cx: &mut Context<'_>, ack: Ack) -> Verdict {
        let verdict = if self.in_step { Verdict::Pass } else { Verdict::Drop };
        match ack.subject {
            Subject::Error => self.server_ended(cx, true),
            _ if self.in_step => self.observe(cx, ack),
            _ => {
                let outcome = self.server.handle_ack(cx.now, ack, self.first_pts);
                self.follow_up(cx, outcome);
            }
        }
        verdict
    }

    /// Acts on what the server has done at our bidding.
    pub(super) fn follow_up(&mut self, cx: &mut Context<'_>, outcome: Option<Outcome>) {
        let round_trip = self.server.round_trip;
        match (outcome, self.pending) {
            (None, _) => {}
            (Some(Outcome::Stopped), _) => {
                self.end_intake(cx, None);
                if self.server.is_idle() {
                    self.viewing().upstream().report(cx.engine, cx.now, Event::Stopped);
                }
            }
            (Some(Outcome::Playing), None) => {
                let landing = self.begin_intake();
                self.viewing().upstream().report(
                    cx.engine,
                    cx.now,
                    Event::Started { response: &landing, round_trip },
                );
            }
            (Some(Outcome::Playing), Some(_)) => {
                let landing = self.begin_intake();
                self.start_from_cache(cx, &landing);
            }
            (Some(Outcome::Ready), Some(jump @ Command::Jump { span: Some(_), .. })) => {
                (self.in_step, self.next) =
                    (true, self.server_position().map_or(Start::Here, Start::At));
                self.acknowledge_jump(cx, jump);
            }
            (Some(Outcome::Ready), Some(command)) => self.send_as_viewer(cx, command),
            (Some(Outcome::Ready), None) => {}
            (Some(failure @ (Outcome::Refused | Outcome::NoAnswer)), None) => {
                self.viewing().upstream().report(
                    cx.engine,
                    cx.now,
                    Event::Refused { blames_position: failure == Outcome::Refused },
                )
            }
            // It will not be moved for us, so it is still where the viewer takes it to be.
            (Some(Outcome::Refused), Some(command))
                if self
                    .server_position()
                    .is_none_or(|position| Some(position) == self.position(cx.engine)) =>
            {
                self.viewing().fall_back(cx.engine, cx.now);
                self.send_as_viewer(cx, command);
            }
            // Silence is passed on as silence, so that the viewer tries again.
            (Some(failure @ (Outcome::Refused | Outcome::NoAnswer)), Some(_)) => {
                self.viewing().cancel_request(cx.engine);
                self.pending = None;
                if failure == Outcome::Refused {
                    self.answer(cx, Ack::REFUSED);
                }
            }
        }
    }

    /// Follows the server's answer to the viewer's own command.
    pub(super) fn observe(&mut self, cx: &mut Context<'_>, ack: Ack) {
        if self.first_pts.is_none() && ack.position.is_some() {
            // If the first acknowledgement was lost, this one comes some way into the play.
            let elapsed = self.intake.as_ref().map_or(Micros::ZERO, Intake::elapsed);
            self.first_pts = ack.position.map(|position| position.plus(-elapsed));
            self.save_notes(cx);
        }
        self.server.position = ack.position.or(self.server.position);
        let at_bound = self
            .until
            .zip(self.server_position())
            .is_some_and(|(until, position)| position + NEAR_BOUND >= until);
        match self.pending.take() {
            Some(_) if !ack.accepted => self.viewing().cancel_request(cx.engine),
            Some(Command::Play { .. } | Command::Resume | Command::Record { .. }) => {
                self.start_from_server(cx)
            }
            Some(command @ (Command::Pause | Command::Stop | Command::StopRecording)) => {
                self.server.playing = command == Command::Pause;
                self.stop_viewer(
                    cx,
                    if command == Command::Pause { Mode::Paused } else { Mode::Stopped },
                );
            }
            Some(_) => self.next = self.server_position().map_or(Start::Here, Start::At),
            None if at_bound && self.mode == Mode::Playing => {
                self.server.playing = false;
                self.stop_viewer(cx, Mode::Stopped);
            }
            None => {}
        }
    }

    /// The server, in step, has begun to play.
    pub(super) fn start_from_server(&mut self, cx: &mut Context<'_>) {
        self.end_intake(cx, None);
        let landing = self.begin_intake();
        self.viewing().start_play(cx.engine, cx.now, &landing, Micros::ZERO);
        (self.mode, self.next, self.server.playing, self.pending) =
            (Mode::Playing, Start::Here, true, None);
    }

    /// From now on we answer. False if the server's datagrams cannot be kept from the viewer.
    pub(super) fn take_over(&mut self, cx: &mut Context<'_>) -> bool {
        let held = !self.in_step
            || [self.flow.from, self.media_flow.to]
                .into_iter()
                .all(|port| cx.link.withhold(port).is_ok());
        self.in_step &= !held;
        held
    }

    fn play(&mut self, cx: &mut Context<'_>, command: Command, span: Option<Pts>) -> Verdict {
        if self.mode == Mode::Playing && self.intake.is_some() && self.in_step {
            return Verdict::Pass;
        } else if self.mode == Mode::Playing && !self.in_step {
            return self.reply(cx, self.acceptance(cx.engine));
        } else if self.at_end {
            // A play from the key frame before would repeat what the viewer has had.
            self.answer(cx, self.acceptance(cx.engine));
            return self.reply(cx, Ack::END);
        }
        if command != Command::Resume {
            self.until =
                span.map(|span| self.position(cx.engine).unwrap_or_default() + span.span());
        }
        // Without the server's word for where the title starts, our acknowledgements would be wrong.
        let is_blind =
            self.first_pts.is_none() && self.viewing().title(cx.engine).segment_count() > 0;
        let wish =
            PlayRequest { until: self.until, plain: !is_blind, ..PlayRequest::plain(self.next) };
        match self.viewing().plan_play(cx.engine, cx.now, wish) {
            PlayPlan::FromOrigin => return self.leave_to_server(cx, command),
            _ if !self.take_over(cx) => {
                self.viewing().decline_cache(cx.engine);
                return self.leave_to_server(cx, command);
            }
            PlayPlan::FromCache { from: Some(from), stop: false } => {
                self.pending = Some(command);
                self.server.plan([Step::GoTo(from), Step::Play]);
            }
            PlayPlan::FromCache { .. } => {
                let position = self.server_position();
                self.start_from_cache(cx, &PlayResponse { position, ..PlayResponse::default() });
                self.server.plan([]);
            }
            PlayPlan::Local => self.start_from_cache(cx, &PlayResponse::default()),
        }
        Verdict::Drop
    }

    fn start_from_cache(&mut self, cx: &mut Context<'_>, landing: &PlayResponse) {
        if matches!(self.next, Start::At(_)) {
            self.outflow =
                if self.next == Start::At(Micros::ZERO) { Outflow::Whole } else { Outflow::Align };
        }
        let round_trip = self.server.round_trip;
        self.viewing().start_play(cx.engine, cx.now, landing, round_trip);
        (self.mode, self.next, self.pending) = (Mode::Playing, Start::Here, None);
        self.answer(cx, self.acceptance(cx.engine));
    }

    fn halt(&mut self, cx: &mut Context<'_>, command: Command) -> Verdict {
        let mode = if command == Command::Pause { Mode::Paused } else { Mode::Stopped };
        if !self.detach(cx) && self.in_step {
            self.pending = Some(command);
            return Verdict::Pass;
        }
        self.stop_viewer(cx, mode);
        self.reply(cx, self.acceptance(cx.engine))
    }

    fn jump(
        &mut self,
        cx: &mut Context<'_>,
        command: Command,
        forward: bool,
        span: Option<Pts>,
    ) -> Verdict {
        let target = match (self.position(cx.engine), span, forward) {
            _ if self.mode != Mode::Stopped && self.in_step => return Verdict::Pass,
            _ if self.mode != Mode::Stopped => return self.reply(cx, Ack::REFUSED),
            (Some(position), Some(span), true) => position + span.span(),
            (Some(position), Some(span), false) => (position - span.span()).max(Micros::ZERO),
            _ => return self.leave_to_server(cx, command),
        };
        if !self.take_over(cx) {
            return self.leave_to_server(cx, command);
        } else if self.at_end && (forward || span == Some(Pts::default())) {
            return self.reply(cx, self.acceptance(cx.engine));
        }
        self.at_end = false;
        if span == Some(Pts::default())
            && self.next == Start::Here
            && self.viewing().is_cached(cx.engine)
        {
            return self.reply(cx, self.acceptance(cx.engine));
        }
        match self
            .viewing()
            .cached_start(cx.engine, cx.now, target)
            .filter(|_| self.first_pts.is_some())
        {
            Some(place) => {
                self.next = Start::At(place);
                self.acknowledge_jump(cx, command);
            }
            None => {
                self.pending = Some(command);
                self.release_server(cx, target);
            }
        }
        Verdict::Drop
    }

    fn acknowledge_jump(&mut self, cx: &mut Context<'_>, jump: Command) {
        let ack = self.acceptance(cx.engine);
        (self.pending, self.last_jump) = (None, Some((jump, cx.now, ack)));
        self.answer(cx, ack);
    }

    /// Has the server carry the command out, from where the viewer is.
    fn leave_to_server(&mut self, cx: &mut Context<'_>, command: Command) -> Verdict {
        (self.pending, self.at_end) = (Some(command), false);
        if self.in_step {
            return Verdict::Pass;
        }
        self.release_server(cx, self.position(cx.engine).unwrap_or_default());
        Verdict::Drop
    }

    pub(super) fn release_server(&mut self, cx: &mut Context<'_>, position: Micros) {
        self.end_intake(cx, None);
        self.viewing().pause(cx.engine, cx.now, &mut super::media::Nowhere);
        self.server.plan([Step::GoTo(position), Step::Ready]);
    }

    fn send_as_viewer(&mut self, cx: &mut Context<'_>, command: Command) {
        // It is stopped, although the viewer takes it to be paused.
        let resumed = Command::Play { normal_speed: true, direction: self.forward, span: None };
        let command = if command == Command::Resume { resumed } else { command };
        (self.in_step, self.pending) = (true, Some(command));
        cx.link.punch(self.flow, &command.encode());
    }

    fn begin_intake(&mut self) -> PlayResponse {
        let position = self.server_position();
        self.intake =
            Some(Intake::new(0, position.is_none_or(|position| position == Micros::ZERO)));
        PlayResponse {
            position,
            until: None,
            tracks: vec![TrackStart { seq: Some(Intake::FIRST), ..TrackStart::default() }],
        }
    }

    fn reply(&self, cx: &mut Context<'_>, ack: Ack) -> Verdict {
        self.answer(cx, ack);
        Verdict::Drop
    }
}
