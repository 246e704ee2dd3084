//! The viewer's commands after a select: what each calls for, and those that are waiting.

use serde::{Deserialize, Serialize};

use super::playback::{Admission, Mode, Play};
use super::sender::Role;
use crate::clock::Instant;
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
    pub play: Play,
    pub admission: Admission,
    /// Where the viewer believes that it is, if that is known.
    pub position: Option<Micros>,
    /// The cache has played the title out, and the viewer has not moved since.
    pub at_end: bool,
    /// The server's present play is being recorded.
    pub is_recording: bool,
    /// The server has been seen to accept a pause in this title.
    pub pauses: bool,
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
    /// Acknowledge it, and end the play as the server ends the title.
    RepeatEnd,
    /// Play at normal speed for this long, or to the end.
    Play {
        span: Option<Micros>,
    },
    Resume,
    /// Pause or stop.
    Halt(Mode),
    /// Move to `target`, which is `length` further on.
    Jump {
        target: Micros,
        length: Micros,
    },
    /// The server must judge it, in the viewer's position and state. Any reason is counted as a
    /// bypass.
    LeaveToServer(Option<Bypass>),
}

impl Situation {
    /// The box answers only what every server is taken to accept, and leaves the rest to this one.
    pub fn action(self, command: Command) -> Action {
        let is_plain = self.play != Play::Other;
        match (command, self.mode) {
            (Command::Select { .. } | Command::Record { .. } | Command::StopRecording, _) => {
                Action::LeaveToServer(Some(Bypass::Record))
            }
            (Command::Play { normal_speed, direction, .. }, _)
                if !normal_speed || direction != self.forward =>
            {
                Action::LeaveToServer(Some(Bypass::TrickPlay))
            }
            _ if self.admission == Admission::InDoubt => Action::LeaveToServer(None),
            (Command::Play { span, .. }, _) => self.play(span),
            (Command::Resume, Mode::Paused) if is_plain => Action::Resume,
            (Command::Resume, Mode::Playing) if is_plain => self.no_change(),
            (Command::Pause, Mode::Playing) if !self.pauses && self.role == Role::StandingIn => {
                Action::LeaveToServer(None)
            }
            (Command::Pause, Mode::Playing | Mode::Paused) => Action::Halt(Mode::Paused),
            (Command::Stop, _) => Action::Halt(Mode::Stopped),
            (_, Mode::Stopped) if command.is_position_query() => self.no_change(),
            (Command::Jump { direction, span: Some(span) }, Mode::Stopped) => {
                self.jump(if direction == self.forward { span.span() } else { -span.span() })
            }
            _ => Action::LeaveToServer(None),
        }
    }

    fn play(self, span: Option<Pts>) -> Action {
        let is_followed = self.role == Role::StandingIn || self.is_recording;
        let is_under_way =
            self.mode == Mode::Playing && is_followed && self.play == Play::UNBOUNDED;
        if is_under_way && span.is_none() {
            self.no_change()
        } else if self.at_end {
            // A play from the key frame before the end would repeat what the viewer has had.
            Action::RepeatEnd
        } else {
            Action::Play { span: span.map(Pts::span) }
        }
    }

    fn jump(self, length: Micros) -> Action {
        match self.position {
            Some(position) => {
                Action::Jump { target: (position + length).max(Micros::ZERO), length }
            }
            None => Action::LeaveToServer(None),
        }
    }

    fn no_change(self) -> Action {
        match self.role {
            Role::Relaying | Role::Inquiring | Role::Returning => Action::Pass,
            Role::StandingIn => Action::Accept,
        }
    }
}

/// The viewer's commands that are not done with.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct CommandQueue {
    /// The command that is being carried out, by the server or by the box.
    pub pending: Option<Command>,
    /// The latest command to come while the box was busy with the server.
    pub deferred: Option<Command>,
    last_jump: Option<AnsweredJump>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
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
        let is_recording = mode == Mode::Playing;
        let play = Play::UNBOUNDED;
        Situation {
            role,
            mode,
            play,
            admission: Admission::Granted,
            position,
            at_end: false,
            is_recording,
            pauses: false,
            forward: true,
        }
    }

    #[test]
    fn the_box_answers_for_the_server_only_while_it_stands_in() {
        let back = Command::Jump { direction: false, span: Some(Pts::new(15 * 90_000)) };
        let to_start = Action::Jump { target: Micros::ZERO, length: Micros::secs(-15) };
        let trick_play = Action::LeaveToServer(Some(Bypass::TrickPlay));
        let ask = Action::LeaveToServer(None);
        let table = [
            // The mode, the command, and the action while relaying and while standing in.
            (Mode::Playing, PLAY, Action::Pass, Action::Accept),
            (Mode::Playing, Command::Resume, Action::Pass, Action::Accept),
            (Mode::Playing, Command::Pause, Action::Halt(Mode::Paused), ask),
            (Mode::Playing, back, ask, ask),
            (Mode::Playing, FAST, trick_play, trick_play),
            (Mode::Paused, Command::Resume, Action::Resume, Action::Resume),
            (Mode::Stopped, Command::Resume, ask, ask),
            (Mode::Stopped, Command::Pause, ask, ask),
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
