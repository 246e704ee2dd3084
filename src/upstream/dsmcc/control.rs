//! Stops, moves and starts the server, over a network that loses and repeats datagrams.
//!
//! Acknowledgements carry no sequence number, and a jump is relative, so a jump whose
//! acknowledgement does not come is never simply sent again. A jump of no length asks where the
//! server is, and only if it has not moved does the real one follow. The network may also deliver a
//! jump twice, so the server is asked again afterwards, and brought back if it has gone too far.
//! An acknowledgement may be an earlier command's, so only media proves that it is playing.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use super::clock::Clock;
use crate::clock::Instant;
use crate::wire::Micros;
use crate::wire::dsmcc::{Ack, Command, Pts};

/// How long a command waits for its answer, besides two round trips.
const BASE_TIMEOUT: Micros = Micros::millis(300);
const MAX_TRIES: u8 = 8;
/// The pause after an answer, in which its repeats arrive and are not taken for the next answer.
const SETTLING: Micros = Micros::millis(10);
/// How long a server that has agreed to play is given to begin, before it is asked again.
const SPIN_UP: Micros = Micros::secs(1);
/// How long a command that the box does not know waits for its answer, besides two round trips. It
/// is short because a server may well give none, and the viewer's next command has to wait.
const UNKNOWN_TIMEOUT: Micros = Micros::millis(50);
const MAX_CORRECTIONS: u8 = 3;
/// Time stamps are rounded, and a key frame is shown a few frames after it is sent.
const NEAR_ENOUGH: Micros = Micros::millis(200);
/// A server starts at a key frame, so a shorter jump may leave it where it was.
const SURE_TO_MOVE: Micros = Micros::secs(3);

/// Something that the viewer has sent, for the server to judge.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Request {
    Known(Command),
    /// A datagram that is no command that the box knows.
    Unknown(Vec<u8>),
}

/// What the caller of [`Controller::poll`] is to do.
#[derive(Debug)]
pub(super) enum Output {
    Send(Request),
    Report(Outcome),
}

/// What the server has done at the box's bidding.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Outcome {
    Stopped,
    Playing,
    /// It stands still at the position that it was moved to.
    InPosition,
    /// It has answered the viewer's own command.
    Answered(Ack),
    /// It has not answered a command that the box does not know.
    Ignored,
    /// It has sent media since it gave this answer.
    PlaysOn(Ack),
    /// It has sent none.
    Silent(Ack),
    /// It has answered one of the box's questions.
    Told(Command, Ack),
    /// It has answered all the questions that it will.
    Asked,
    Refused,
    /// It says where it is, but no jump has got through to it.
    Unmoved,
    /// It has been moved, but will not play.
    PlayRefused,
    NoAnswer,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum Step {
    Stop,
    /// Jump to this position in the title.
    GoTo(Micros),
    /// Ask where a jump of this length, towards that target, has really left the server.
    Check {
        target: Micros,
        length: Micros,
    },
    Play,
    /// Send a play or a pause, only to put the server in the state that it leads to.
    Enter(Command),
    /// Send the viewer's own command, and report the answer.
    Relay(Command),
    /// Send the datagram in [`Controller::unknown`] once, and report any answer.
    RelayUnknown,
    /// Send a command that moves nothing, and report the answer.
    Ask(Command),
    /// Send nothing, and report that the steps before this one are done.
    Report(Outcome),
}

impl Step {
    /// Whether it leaves the server where it is, however often it is carried out.
    fn is_question(self) -> bool {
        match self {
            Self::Ask(_) => true,
            Self::Relay(command) => command.is_position_query(),
            _ => false,
        }
    }
}

/// How far the first step in the queue has got.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
struct Attempt {
    tries: u8,
    /// The command that is waiting for its answer, and when it was sent.
    sent: Option<(Command, Instant)>,
    jump: Option<Jump>,
}

/// A jump that has been sent, and whose fate is unknown.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct Jump {
    from: Pts,
    target: Micros,
}

impl Jump {
    /// Whether a server that gives the time stamp `pts` has carried this jump out. If the title's
    /// clock restarts, the time stamp at the target can be the very one that the server left.
    fn has_happened(self, clock: &Clock, pts: Pts) -> bool {
        if pts != self.from {
            return true;
        }
        let Some(first_pts) = clock.first_pts else { return false };
        let skew = clock.skew_on_arrival(self.target, pts);
        let position = pts.since(first_pts) - skew;
        (skew - clock.skew).abs() > SURE_TO_MOVE && (position - self.target).abs() <= SURE_TO_MOVE
    }
}

/// A queue of steps for the server, of which one at a time is sent until it is answered.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Controller {
    /// The value of `direction_indicator` that means forward.
    forward: bool,
    /// Whether the server needs a stop command before it will jump. A paused one does.
    pub(super) needs_stop: bool,
    round_trip: Micros,
    steps: VecDeque<Step>,
    attempt: Attempt,
    /// Nothing is sent before this.
    quiet_until: Option<Instant>,
    /// How often the server has been brought back on its way to the present target.
    corrections: u8,
    /// Whether the server has accepted the last of the box's jumps that it has answered.
    jump_answer: Option<bool>,
    /// The datagram of a [`Step::RelayUnknown`], until it is sent.
    unknown: Option<Vec<u8>>,
}

impl Controller {
    pub(super) fn new(forward: bool) -> Self {
        Self {
            forward,
            needs_stop: false,
            round_trip: Micros::ZERO,
            steps: VecDeque::new(),
            attempt: Attempt::default(),
            quiet_until: None,
            corrections: 0,
            jump_answer: None,
            unknown: None,
        }
    }

    /// Notes that the server is playing or paused without the box's bidding.
    pub fn note_started(&mut self) {
        self.needs_stop = true;
    }

    /// Notes that the server has stopped without the box's bidding, or is no longer its to stop.
    pub fn note_stopped(&mut self) {
        self.needs_stop = false;
    }

    pub fn stop(&mut self) {
        self.steps.push_back(Step::Stop);
    }

    /// Stops the server, since a jump is valid only while stopped, and moves it. It then gets the
    /// commands of `setup`, and last the viewer's own `request`, if there is one.
    pub(super) fn move_to(
        &mut self,
        position: Micros,
        setup: &[Command],
        request: Option<Request>,
    ) {
        self.steps.extend([Step::Stop, Step::GoTo(position)]);
        self.steps.extend(setup.iter().copied().map(Step::Enter));
        match request {
            Some(request) => self.relay(request),
            None => self.steps.push_back(Step::Report(Outcome::InPosition)),
        }
    }

    /// Sends the viewer's own command to the server as it stands.
    pub(super) fn relay(&mut self, request: Request) {
        match request {
            Request::Known(command) => self.steps.push_back(Step::Relay(command)),
            Request::Unknown(datagram) => {
                self.unknown = Some(datagram);
                self.steps.push_back(Step::RelayUnknown);
            }
        }
    }

    /// Sends a command that leaves the server where it is, and reports the answer.
    pub(super) fn tell(&mut self, command: Command) {
        self.steps.push_back(Step::Ask(command));
    }

    /// As [`Self::tell`], and then reports that the server is in position.
    pub(super) fn restate(&mut self, command: Command) {
        self.steps.extend([Step::Ask(command), Step::Report(Outcome::InPosition)]);
    }

    /// Reports whether media comes before `deadline` from a server that has just given this answer.
    pub(super) fn await_media(&mut self, deadline: Instant, ack: Ack) {
        self.quiet_until = Some(deadline);
        self.steps.push_front(Step::Report(Outcome::Silent(ack)));
    }

    /// Puts questions to a stopped server, and stops it again if they have made it play.
    pub(super) fn ask(&mut self, questions: &[Command]) {
        self.steps.extend(questions.iter().copied().map(Step::Ask));
        self.steps.extend([Step::Stop, Step::Report(Outcome::Asked)]);
    }

    /// Sends nothing for a moment, so that copies of an error are not taken for an answer.
    pub(super) fn settle(&mut self, now: Instant) {
        self.quiet_until = Some(now + SETTLING);
    }

    /// Takes an error as the answer to a play that the box has asked about, whose acknowledgement may
    /// have been lost. Returns false if no such play is waiting for one.
    pub(super) fn handle_error(&mut self, now: Instant) -> bool {
        let is_answer = matches!(self.steps.front(), Some(Step::Ask(Command::Play { .. })))
            && self.attempt.sent.is_some();
        if is_answer {
            self.settle(now);
            self.next_step();
        }
        is_answer
    }

    /// Returns, once, whether the server has accepted the last of the box's jumps that it has answered.
    pub(super) fn take_jump_answer(&mut self) -> Option<bool> {
        self.jump_answer.take()
    }

    pub(super) fn position_query(&self) -> Command {
        self.jump_by(Micros::ZERO)
    }

    pub(super) fn unbounded_play(&self) -> Command {
        Command::Play { normal_speed: true, direction: self.forward, span: None }
    }

    /// A play of no length, which sends no media.
    pub(super) fn empty_play(&self) -> Command {
        Command::Play { normal_speed: true, direction: self.forward, span: Some(Pts::default()) }
    }

    /// Stops the server, moves it and has it play.
    pub(super) fn play_from(&mut self, position: Micros) {
        self.steps.extend([Step::Stop, Step::GoTo(position), Step::Play]);
    }

    /// Whether none of the box's own commands is under way.
    pub fn is_idle(&self) -> bool {
        self.steps.is_empty()
    }

    /// Whether the server is stopped, and none of the box's own commands is under way.
    pub fn is_at_rest(&self) -> bool {
        self.is_idle() && !self.needs_stop
    }

    /// Whether an acknowledgement that comes now could be for one of the box's own commands, or be a late
    /// copy of one that was.
    pub fn expects_ack(&self, now: Instant) -> bool {
        !self.is_idle() || self.quiet_until.is_some_and(|until| now < until + BASE_TIMEOUT)
    }

    pub fn round_trip(&self) -> Micros {
        self.round_trip
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        if self.is_idle() { None } else { self.quiet_until }
    }

    /// Call this until it returns `None`.
    pub(super) fn poll(&mut self, now: Instant, clock: &mut Clock) -> Option<Output> {
        if self.deadline().is_some_and(|deadline| now < deadline) {
            return None;
        }
        if let Some((Command::Jump { .. }, _)) = self.attempt.sent
            && self.steps.front().is_some_and(|step| !step.is_question())
        {
            // The jump or its answer was lost, so the server may be in either place.
            self.attempt.sent = None;
            clock.reading = None;
        }
        // A server that had never said where it is has not moved from the title's start.
        clock.first_pts = clock.first_pts.or(clock.reading);

        let step = *self.steps.front()?;
        // The viewer's jump is not sent twice. The viewer repeats it, and the server is moved again.
        let is_viewers_jump = matches!(step, Step::Relay(Command::Jump { .. }));
        let max_tries = if is_viewers_jump && !step.is_question() { 1 } else { MAX_TRIES };
        if self.attempt.tries == max_tries {
            return Some(Output::Report(self.give_up(clock)));
        }
        let command = match (step, clock.reading) {
            (Step::Report(outcome), _) => {
                self.next_step();
                return Some(Output::Report(outcome));
            }
            (Step::RelayUnknown, _) => return Some(self.poll_unknown(now)),
            (Step::Ask(question), _) => question,
            (Step::Stop, _) if !self.needs_stop => {
                self.next_step();
                return Some(Output::Report(Outcome::Stopped));
            }
            (Step::Stop, _) => Command::Stop,
            (Step::Play, _) => self.unbounded_play(),
            (Step::Enter(command) | Step::Relay(command), _) => {
                self.needs_stop = true;
                command
            }
            (Step::GoTo(_), None) | (Step::Check { .. }, _) => self.position_query(),
            (Step::GoTo(target), Some(reading)) => {
                let distance = clock.distance(reading, target)?;
                if distance == Micros::ZERO || self.has_jumped(clock, reading) {
                    self.arrive(clock);
                    return self.poll(now, clock);
                }
                self.attempt.jump = Some(Jump { from: reading, target });
                self.jump_by(distance)
            }
        };
        self.attempt.sent = Some((command, now));
        self.attempt.tries += 1;
        self.quiet_until = Some(now + BASE_TIMEOUT + self.round_trip * 2);
        Some(Output::Send(Request::Known(command)))
    }

    /// Takes an acknowledgement of a retrieval or storage command.
    pub(super) fn handle_ack(
        &mut self,
        now: Instant,
        clock: &mut Clock,
        ack: Ack,
    ) -> Option<Outcome> {
        let is_relayed = match self.steps.front()? {
            Step::Relay(_) => self.attempt.sent.is_some(),
            Step::RelayUnknown => self.unknown.is_none(),
            _ => false,
        };
        if is_relayed {
            self.needs_stop |= ack.accepted;
            self.quiet_until = Some(now + SETTLING);
            self.next_step();
            return Some(Outcome::Answered(ack));
        }
        let (command, sent_at) = self.attempt.sent?;
        let must_move =
            matches!(command, Command::Jump { span: Some(span), .. } if span.span() > SURE_TO_MOVE);
        let has_not_moved = ack.position.is_some_and(|pts| !self.has_jumped(clock, pts));
        if must_move && has_not_moved && self.corrections == 0 {
            // This is the previous command's acknowledgement, come late.
            return None;
        }
        self.round_trip = Micros::between(sent_at, now);
        self.quiet_until = Some(now + SETTLING);
        if let Command::Jump { .. } = command {
            self.jump_answer = Some(ack.accepted);
        }
        if let Some(Step::Ask(_)) = self.steps.front() {
            self.next_step();
            return Some(Outcome::Told(command, ack));
        }

        // A refusal counts too, because a server refuses to stop if it has stopped by itself.
        if command == Command::Stop {
            self.needs_stop = false;
            clock.reading = ack.position;
            self.next_step();
            return Some(Outcome::Stopped);
        }
        let (true, Some(pts)) = (ack.accepted, ack.position) else {
            let is_play = self.steps.front() == Some(&Step::Play);
            let outcome = if is_play { Outcome::PlayRefused } else { Outcome::Refused };
            // The report waits for copies of the refusal, which must not reach the viewer.
            self.drop_steps();
            self.steps.push_back(Step::Report(outcome));
            return None;
        };
        clock.reading = Some(pts);
        match (*self.steps.front()?, clock.position_of(pts)) {
            (Step::Play, _) => self.quiet_until = Some(now + SPIN_UP),
            (Step::Enter(_), _) => self.next_step(),
            (Step::Check { target, length }, Some(position)) => {
                self.correct(target, length, position - target);
            }
            _ if command == self.position_query() => self.attempt.sent = None,
            _ => self.arrive(clock),
        }
        None
    }

    /// Media shows that a play has been accepted, whatever has become of the acknowledgement.
    pub(super) fn handle_media(&mut self, now: Instant) -> Option<Outcome> {
        if let Some(&Step::Report(Outcome::Silent(ack))) = self.steps.front() {
            self.settle(now);
            self.next_step();
            return Some(Outcome::PlaysOn(ack));
        }
        if self.steps.front() != Some(&Step::Play) || self.attempt.sent.is_none() {
            return None;
        }
        self.needs_stop = true;
        self.quiet_until = Some(now + SETTLING);
        self.next_step();
        Some(Outcome::Playing)
    }

    /// Sends the unknown datagram, or reports that its time for an answer is up.
    fn poll_unknown(&mut self, now: Instant) -> Output {
        if let Some(datagram) = self.unknown.take() {
            self.quiet_until = Some(now + UNKNOWN_TIMEOUT + self.round_trip * 2);
            return Output::Send(Request::Unknown(datagram));
        }
        // An answer that still comes is not for one of the box's own commands.
        self.quiet_until = None;
        self.next_step();
        Output::Report(Outcome::Ignored)
    }

    fn has_jumped(&self, clock: &Clock, pts: Pts) -> bool {
        self.attempt.jump.is_some_and(|jump| jump.has_happened(clock, pts))
    }

    fn jump_by(&self, distance: Micros) -> Command {
        let direction = self.forward == (distance >= Micros::ZERO);
        Command::Jump { direction, span: Some(Pts::default().plus(distance.abs())) }
    }

    /// Ends a [`Step::GoTo`] whose jump has been carried out, or is not needed.
    fn arrive(&mut self, clock: &mut Clock) {
        let jump = self.attempt.jump;
        self.next_step();
        if let Some(jump) = jump
            && let Some(reading) = clock.reading
            && jump.has_happened(clock, reading)
            && let Some(length) = clock.distance(jump.from, jump.target)
        {
            clock.skew = clock.skew_on_arrival(jump.target, reading);
            self.steps.push_front(Step::Check { target: jump.target, length });
        } else {
            self.corrections = 0;
        }
    }

    /// Ends a [`Step::Check`], and jumps again if the `error` is what a second jump of that `length`
    /// would leave. A server may go back to a key frame, so it has not gone too far unless it is
    /// later than the target, or a long way earlier.
    fn correct(&mut self, target: Micros, length: Micros, error: Micros) {
        let overshoot = if length > Micros::ZERO {
            NEAR_ENOUGH..length + NEAR_ENOUGH
        } else {
            length - SURE_TO_MOVE * 2..length.max(-SURE_TO_MOVE) + NEAR_ENOUGH
        };
        // A second jump back may have been cut short by the title's start.
        let has_hit_start =
            length < Micros::ZERO && error < -NEAR_ENOUGH && target + error < NEAR_ENOUGH;
        self.next_step();
        if (overshoot.contains(&error) || has_hit_start) && self.corrections < MAX_CORRECTIONS {
            log::debug!("a DSM-CC server is {error} s from {target}, as if it had jumped twice");
            self.corrections += 1;
            self.steps.push_front(Step::GoTo(target));
        } else {
            self.corrections = 0;
        }
    }

    fn give_up(&mut self, clock: &mut Clock) -> Outcome {
        // If the server says where it is but no jump gets through, the viewer can still play from
        // there.
        let is_unmoved = self.attempt.jump.is_some()
            && clock.reading.is_some_and(|reading| !self.has_jumped(clock, reading));
        let may_be_playing =
            matches!(self.steps.front(), Some(Step::Enter(_) | Step::Relay(_) | Step::Ask(_)));
        let was_asking = self.steps.contains(&Step::Report(Outcome::Asked));
        self.drop_steps();
        if was_asking {
            return Outcome::Asked;
        }
        if is_unmoved {
            return Outcome::Unmoved;
        }
        clock.reading = None;
        self.needs_stop = may_be_playing;
        Outcome::NoAnswer
    }

    fn next_step(&mut self) {
        self.steps.pop_front();
        self.attempt = Attempt::default();
    }

    /// Gives up the commands that are under way, any of which may have started the server.
    pub fn interrupt(&mut self, now: Instant) {
        self.drop_steps();
        self.note_started();
        self.settle(now);
    }

    /// Sends none of the commands that are still queued.
    pub fn drop_steps(&mut self) {
        self.steps.clear();
        self.attempt = Attempt::default();
        self.corrections = 0;
    }
}
