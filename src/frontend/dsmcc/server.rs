//! Moves the real server, in the viewer's name, over a network that loses and repeats datagrams.
//!
//! Acknowledgements carry no sequence number, and a jump is relative, so a jump whose
//! acknowledgement does not come is never simply sent again. A jump of no length asks where the
//! server is, and only if it has not moved does the real one follow. The network may also deliver a
//! jump twice, so the server is asked again afterwards, and brought back if it has gone too far.
//! An acknowledgement may be an earlier command's, so only media proves that it is playing.

use std::collections::VecDeque;
use std::time::Instant;

use super::Context;
use super::jumps::Jumps;
use crate::wire::Micros;
use crate::wire::dsmcc::{Ack, Command, Pts};
use crate::wire::ip::Flow;

const FIRST_TIMEOUT: Micros = Micros::millis(300);
const MAX_TRIES: u8 = 8;
/// The pause after an answer, in which its repeats arrive and are not taken for the next answer.
const SETTLING: Micros = Micros::millis(10);
/// How long a server that has agreed to play is given to begin, before it is asked again.
const SPIN_UP: Micros = Micros::secs(1);
const MAX_CORRECTIONS: u8 = 3;
/// Time stamps are rounded, and a key frame is shown a few frames after it is sent.
const NEAR_ENOUGH: Micros = Micros::millis(200);
/// A server starts at a key frame, so a shorter jump may leave it where it was.
const SURE_TO_MOVE: Micros = Micros::secs(3);

/// Something for the server to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Step {
    Stop,
    /// To this far from the title's start.
    GoTo(Micros),
    /// Ask where a jump of this length, towards that target, has really left it.
    Check {
        target: Micros,
        length: Micros,
    },
    /// For the cache.
    Play,
    /// Nothing: all before it is done, and the viewer's command can go on.
    Ready,
}

/// How a plan has come out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Outcome {
    Stopped,
    Playing,
    Ready,
    Refused,
    NoAnswer,
}

#[derive(Clone, Copy, Debug)]
struct Sent {
    command: Command,
    at: Instant,
}

#[derive(Debug)]
pub(super) struct Server {
    flow: Flow,
    forward: bool,
    /// Where it last said that it was. `None` if it may have moved since.
    pub position: Option<Pts>,
    /// How far its clock has jumped between the title's start and there.
    pub skew: Micros,
    pub jumps: Jumps,
    pub playing: bool,
    pub round_trip: Micros,
    steps: VecDeque<Step>,
    sent: Option<Sent>,
    /// Nothing is sent before this.
    quiet_until: Option<Instant>,
    tries: u8,
    corrections: u8,
    /// Where it stood when a jump was sent whose fate is unknown.
    jumped_from: Option<Pts>,
    /// The target of that jump, and what the server calls the title's start.
    aim: Option<(Micros, Pts)>,
}

impl Server {
    pub fn new(flow: Flow, forward: bool, position: Option<Pts>, jumps: Jumps) -> Self {
        Self {
            flow,
            forward,
            position,
            skew: Micros::ZERO,
            jumps,
            playing: false,
            round_trip: Micros::ZERO,
            steps: VecDeque::new(),
            sent: None,
            quiet_until: None,
            tries: 0,
            corrections: 0,
            jumped_from: None,
            aim: None,
        }
    }

    pub fn is_idle(&self) -> bool {
        self.steps.is_empty()
    }

    /// Adds to the plan. A jump is valid only while stopped, so every plan starts with that.
    pub fn plan(&mut self, steps: impl IntoIterator<Item = Step>) {
        self.steps.push_back(Step::Stop);
        self.steps.extend(steps);
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.quiet_until.filter(|_| !self.is_idle())
    }

    /// Sends what is due. `first_pts` is learned here if the server has never said where it is.
    pub fn poll(&mut self, cx: &mut Context<'_>, first_pts: &mut Option<Pts>) -> Option<Outcome> {
        if self.deadline().is_some_and(|deadline| cx.now < deadline) {
            return None;
        }
        if self.sent.take_if(|sent| matches!(sent.command, Command::Jump { .. })).is_some() {
            self.position = None;
        }
        *first_pts = first_pts.or(self.position);
        let command = match (*self.steps.front()?, self.position.zip(*first_pts)) {
            // It says where it is, but no jump gets through: the viewer can still play from there.
            (_, Some((position, _)))
                if self.tries == MAX_TRIES && self.aim.is_some() && !self.has_moved(position) =>
            {
                return self.fail(Outcome::Refused);
            }
            _ if self.tries == MAX_TRIES => return self.fail(Outcome::NoAnswer),
            (Step::Ready, _) => return self.done(Some(Outcome::Ready)),
            (Step::Stop, _) if !self.playing => return self.done(Some(Outcome::Stopped)),
            (Step::Stop, _) => Command::Stop,
            (Step::Play, _) => {
                Command::Play { normal_speed: true, direction: self.forward, span: None }
            }
            (Step::GoTo(_), None) | (Step::Check { .. }, _) => self.jump(Micros::ZERO),
            (Step::GoTo(target), Some((position, first))) => {
                let distance = first.plus(target + self.skew).since(position);
                if distance == Micros::ZERO || self.has_moved(position) {
                    self.land();
                    return self.poll(cx, first_pts);
                }
                (self.jumped_from, self.aim) = (Some(position), Some((target, first)));
                self.jump(distance)
            }
        };
        cx.link.punch(self.flow, &command.encode());
        (self.sent, self.tries) = (Some(Sent { command, at: cx.now }), self.tries + 1);
        self.quiet_until = Some(cx.now + FIRST_TIMEOUT + self.round_trip * 2);
        None
    }

    /// Takes an acknowledgement of a retrieval command.
    pub fn handle_ack(
        &mut self,
        now: Instant,
        ack: Ack,
        first_pts: Option<Pts>,
    ) -> Option<Outcome> {
        let Sent { command, at } = self.sent?;
        let far =
            matches!(command, Command::Jump { span: Some(span), .. } if span.span() > SURE_TO_MOVE);
        let unmoved = ack.position.is_some_and(|position| !self.has_moved(position));
        if far && unmoved && self.corrections == 0 {
            // The last acknowledgement, come late.
            return None;
        }
        (self.round_trip, self.quiet_until) = (Micros::between(at, now), Some(now + SETTLING));
        // It refuses to stop if it had stopped by itself.
        if command == Command::Stop {
            (self.playing, self.position) = (false, ack.position);
            return self.done(Some(Outcome::Stopped));
        }
        let Some(position) = ack.position.filter(|_| ack.accepted) else {
            return self.fail(Outcome::Refused);
        };
        self.position = Some(position);
        match (*self.steps.front()?, first_pts) {
            (Step::Play, _) => self.quiet_until = Some(now + SPIN_UP),
            (Step::Check { target, length }, Some(first)) => {
                self.check(target, length, position.since(first) - self.skew - target)
            }
            _ if command == self.jump(Micros::ZERO) => self.sent = None,
            _ => self.land(),
        }
        None
    }

    /// Media shows that a play has been accepted, whatever has become of the acknowledgement.
    pub fn handle_media(&mut self, now: Instant) -> Option<Outcome> {
        if self.steps.front() != Some(&Step::Play) || self.sent.is_none() {
            return None;
        }
        (self.playing, self.quiet_until) = (true, Some(now + SETTLING));
        self.done(Some(Outcome::Playing))
    }

    /// It has played through a jump of its clock, at this position in the title if that is known.
    pub fn handle_clock_jump(&mut self, at: Option<Micros>, by: Micros) {
        self.skew += by;
        self.position = self.position.map(|position| position.plus(by));
        at.into_iter().for_each(|at| self.jumps.note(at, self.skew));
    }

    /// Whether a jump has taken it to `position`. If the clock restarts, the time stamp at the
    /// target can be the very one that it left.
    fn has_moved(&self, position: Pts) -> bool {
        let recurs = |(target, first): (Micros, Pts)| {
            let said = position.since(first);
            let skew = self.jumps.skew_on_landing(target, said);
            (skew - self.skew).abs() > SURE_TO_MOVE && (said - skew - target).abs() <= SURE_TO_MOVE
        };
        self.jumped_from.is_some_and(|from| from != position || self.aim.is_some_and(recurs))
    }

    fn jump(&self, distance: Micros) -> Command {
        let direction = self.forward == (distance >= Micros::ZERO);
        Command::Jump { direction, span: Some(Pts::default().plus(distance.abs())) }
    }

    /// The jump to the present target has been carried out, or is not needed.
    fn land(&mut self) {
        let moved = self.position.filter(|&position| self.has_moved(position));
        let jump = moved.zip(self.jumped_from).zip(self.aim);
        self.done(None);
        if let Some(((position, from), (target, first))) = jump {
            let length = first.plus(target + self.skew).since(from);
            self.skew = self.jumps.skew_on_landing(target, position.since(first));
            self.steps.push_front(Step::Check { target, length });
        } else {
            self.corrections = 0;
        }
    }

    /// Jumps again if the `error` is what a second jump of that `length` would leave. A server may
    /// go back to a key frame, so it has not gone too far unless it is later, or a long way earlier.
    fn check(&mut self, target: Micros, length: Micros, error: Micros) {
        let overshoot = if length > Micros::ZERO {
            NEAR_ENOUGH..length + NEAR_ENOUGH
        } else {
            length - SURE_TO_MOVE * 2..length.max(-SURE_TO_MOVE) + NEAR_ENOUGH
        };
        self.done(None);
        if overshoot.contains(&error) && self.corrections < MAX_CORRECTIONS {
            self.corrections += 1;
            self.steps.push_front(Step::GoTo(target));
        } else {
            self.corrections = 0;
        }
    }

    fn done(&mut self, outcome: Option<Outcome>) -> Option<Outcome> {
        self.steps.pop_front();
        (self.sent, self.tries, self.jumped_from, self.aim) = (None, 0, None, None);
        outcome
    }

    fn fail(&mut self, outcome: Outcome) -> Option<Outcome> {
        if outcome == Outcome::NoAnswer {
            (self.position, self.playing) = (None, false);
        }
        self.steps.clear();
        self.corrections = 0;
        self.done(Some(outcome))
    }
}
