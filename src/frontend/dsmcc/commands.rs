//! The viewer's commands after a select: what each calls for, and those that are waiting.

use std::time::Instant;

use super::playback::Mode;
use super::sender::Role;
use crate::metrics::Bypass;
use crate::wire::Micros;
use crate::wire::dsmcc::{Ack, Command, Pts};

/// The same jump again this soon, with no other command between, is taken for a repeat. Nothing
/// in the protocol tells a repeat from a second jump.
const REPEAT_TIME: Micros = Micros::secs(1);

/// What the meaning of a command depends on.
#[derive(Clone, Copy, Debug)]
pub(super) struct Situation {
    pub role: Role,
    pub mode: Mode,
    /// Where the viewer believes that it is, if we know.
    pub position: Option<Micros>,
    /// The cache has played the title out, and the viewer has not moved since.
    pub at_end: bool,
    /// The server's present play is being recorded.
    pub is_receiving: bool,
    /// The value of `direction_indicator` that means forward.
    pub forward: bool,
}

/// What a command calls for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Action {
    /// Let it pass. It changes nothing that the box follows.
    Pass,
    /// Acknowledge it. It changes nothing.
    Accept,
    Refuse,
    /// Acknowledge it, and report the end of the title again.
    RepeatEnd,
    /// Play at normal speed for this long, or to the end.
    Play {
        span: Option<Micros>,
    },
    Resume,
    /// Pause or stop.
    Halt(Mode),
    /// Move to `target`. A jump of no `length` only asks for the position.
    Jump {
        target: Micros,
        length: Micros,
    },
    /// The server must carry it out, from where the viewer is. With a reason, what comes of it is
    /// not cached.
    LeaveToServer(Option<Bypass>),
}

impl Situation {
    pub fn action(self, command: Command) -> Action {
        let is_relaying = self.role == Role::Relaying;
        match command {
            Command::Jump { direction, span } => self.jump(direction == self.forward, span),
            Command::Play { normal_speed: true, direction, span } if direction == self.forward => {
                self.play(Action::Play { span: span.map(Pts::span) })
            }
            Command::Play { .. } => Action::LeaveToServer(Some(Bypass::TrickPlay)),
            Command::Resume if is_relaying && self.mode != Mode::Paused => Action::Pass,
            Command::Resume | Command::Pause if !is_relaying && self.mode == Mode::Stopped => {
                Action::Refuse
            }
            Command::Resume => self.play(Action::Resume),
            Command::Pause => Action::Halt(Mode::Paused),
            Command::Stop => Action::Halt(Mode::Stopped),
            Command::Select { .. } | Command::Record { .. } | Command::StopRecording => {
                Action::LeaveToServer(Some(Bypass::Record))
            }
        }
    }

    fn play(self, start: Action) -> Action {
        match (self.mode, self.role) {
            (Mode::Playing, Role::Relaying) if self.is_receiving => Action::Pass,
            (Mode::Playing, Role::StandingIn) => Action::Accept,
            // A play from the key frame before the end would repeat what the viewer has had.
            _ if self.at_end => Action::RepeatEnd,
            _ => start,
        }
    }

    fn jump(self, is_forward: bool, span: Option<Pts>) -> Action {
        // A jump is valid only while stopped.
        if self.mode != Mode::Stopped {
            return match self.role {
                Role::Relaying => Action::Pass,
                Role::StandingIn => Action::Refuse,
            };
        }
        let (Some(position), Some(span)) = (self.position, span) else {
            return Action::LeaveToServer(None);
        };
        let length = if is_forward { span.span() } else { -span.span() };
        Action::Jump { target: (position + length).max(Micros::ZERO), length }
    }
}

/// The viewer's commands that are not done with.
#[derive(Debug, Default)]
pub(super) struct CommandQueue {
    /// The command that is being carried out, by the server or by the box.
    pub pending: Option<Command>,
    /// The latest command to come while the box was busy with the server.
    pub deferred: Option<Command>,
    last_jump: Option<AnsweredJump>,
}

#[derive(Clone, Copy, Debug)]
struct AnsweredJump {
    command: Command,
    at: Instant,
    ack: Ack,
}

impl CommandQueue {
    /// Keeps a command for later, unless it is the pending one sent again.
    pub fn defer(&mut self, command: Command) {
        self.deferred = if self.pending == Some(command) { None } else { Some(command) };
    }

    /// Records the box's answer to a jump, in case the viewer does not get it.
    pub fn finish_jump(&mut self, now: Instant, command: Command, ack: Ack) {
        self.pending = None;
        self.last_jump = Some(AnsweredJump { command, at: now, ack });
    }

    /// Returns the answer to give again, if `command` repeats a jump that the box has carried out.
    pub fn answer_to_repeat(&mut self, now: Instant, command: Command) -> Option<Ack> {
        let last = self.last_jump.take()?;
        if last.command != command || now >= last.at + REPEAT_TIME {
            return None;
        }
        self.last_jump = Some(AnsweredJump { at: now, ..last });
        Some(last.ack)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PLAY: Command = Command::Play { normal_speed: true, direction: true, span: None };
    const FAST: Command = Command::Play { normal_speed: false, direction: true, span: None };
    const REVERSE: Command = Command::Play { normal_speed: true, direction: false, span: None };

    fn at_ten_seconds(role: Role, mode: Mode) -> Situation {
        let position = Some(Micros::secs(10));
        let is_receiving = mode == Mode::Playing;
        Situation { role, mode, position, at_end: false, is_receiving, forward: true }
    }

    #[test]
    fn the_box_answers_for_the_server_only_while_it_stands_in() {
        let back = Command::Jump { direction: false, span: Some(Pts::new(15 * 90_000)) };
        let to_start = Action::Jump { target: Micros::ZERO, length: Micros::secs(-15) };
        let trick_play = Action::LeaveToServer(Some(Bypass::TrickPlay));
        let table = [
            // The mode, the command, and the action while relaying and while standing in.
            (Mode::Playing, PLAY, Action::Pass, Action::Accept),
            (Mode::Playing, Command::Resume, Action::Pass, Action::Accept),
            (Mode::Playing, back, Action::Pass, Action::Refuse),
            (Mode::Playing, FAST, trick_play, trick_play),
            (Mode::Paused, Command::Resume, Action::Resume, Action::Resume),
            (Mode::Stopped, Command::Resume, Action::Pass, Action::Refuse),
            (Mode::Stopped, Command::Pause, Action::Halt(Mode::Paused), Action::Refuse),
            (Mode::Stopped, back, to_start, to_start),
            (Mode::Stopped, REVERSE, trick_play, trick_play),
        ];
        for (mode, command, relaying, standing_in) in table {
            let actions = [Role::Relaying, Role::StandingIn]
                .map(|role| at_ten_seconds(role, mode).action(command));
            assert_eq!(actions, [relaying, standing_in], "{command} while {mode:?}");
        }
    }
}
