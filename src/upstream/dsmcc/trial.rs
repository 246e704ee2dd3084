//! Puts a viewer's command to a server that is fetching for the cache, without moving it.
//!
//! A server that is just ahead of its viewer could not make up for being moved back. Most such
//! commands are refused, and then the fetch goes on as if nothing had happened.
//! The verdict may depend on whether the server is playing, so for a viewer who has paused or
//! stopped, the server does the same for a moment.

use serde::{Deserialize, Serialize};

use super::control::{Controller, Outcome, Request};
use super::recorder::{LULL, Recorder};
use super::{Context, Reply};
use crate::wire::dsmcc::{Ack, Command};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Trial {
    request: Request,
    phase: Phase,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum Phase {
    /// The server has been told to pause or to stop.
    Halting,
    /// It has been sent the viewer's command.
    Judging { halt: Option<Halt> },
    /// It has given its `verdict`, and has been told to play on.
    Restarting { halt: Halt, verdict: Ack },
    /// Only media that follows the verdict shows that the server had not ended its play before.
    AwaitingMedia,
}

/// A pause or a stop that the server has accepted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Halt {
    command: Command,
    ack: Ack,
}

impl Trial {
    /// The server gets the command `halt` first, if there is one.
    pub fn begin(
        request: Request,
        halt: Option<Command>,
        control: &mut Controller,
        recorder: &mut Recorder,
    ) -> Self {
        recorder.begin_quarantine();
        if let Some(halt) = halt {
            control.tell(halt);
            return Self { request, phase: Phase::Halting };
        }
        control.relay(request.clone());
        Self { request, phase: Phase::Judging { halt: None } }
    }

    /// Goes on recording if the command has changed nothing, and otherwise stops. Returns the reply
    /// for the viewer once the trial is over.
    pub fn handle_outcome(
        &mut self,
        cx: &mut Context<'_>,
        outcome: Outcome,
        control: &mut Controller,
        recorder: &mut Recorder,
    ) -> Option<Reply> {
        // A halt that outlasts a lull would show in the schedule that later viewers get.
        let may_restart = recorder.is_media_flowing(cx.now);
        let reply = match (self.phase, outcome) {
            (Phase::Halting, Outcome::Told(command, ack)) if ack.accepted => {
                control.relay(self.request.clone());
                self.phase = Phase::Judging { halt: Some(Halt { command, ack }) };
                return None;
            }
            (Phase::Halting, Outcome::Told(_, refusal)) => Reply::Disturbed(refusal),
            (Phase::Judging { halt }, Outcome::Answered(verdict)) => match halt {
                None if self.changes_nothing(verdict, recorder) => {
                    return self.await_media(cx, verdict, control);
                }
                // A pause and a resume lose nothing.
                None if may_restart && self.request == Request::Known(Command::Pause) => {
                    control.tell(Command::Resume);
                    Reply::Undisturbed(verdict)
                }
                Some(halt) if may_restart && self.changes_nothing(verdict, recorder) => {
                    let is_paused = halt.command == Command::Pause;
                    control.tell(if is_paused {
                        Command::Resume
                    } else {
                        control.unbounded_play()
                    });
                    self.phase = Phase::Restarting { halt, verdict };
                    return None;
                }
                _ => Reply::Disturbed(verdict),
            },
            (Phase::Restarting { halt, verdict }, Outcome::Told(_, ack)) => {
                if ack == halt.ack && recorder.is_recording() {
                    return self.await_media(cx, verdict, control);
                }
                Reply::Disturbed(verdict)
            }
            (_, Outcome::PlaysOn(verdict)) if recorder.is_recording() => {
                Reply::Undisturbed(verdict)
            }
            (_, Outcome::PlaysOn(verdict)) => Reply::Disturbed(verdict),
            (_, Outcome::Silent(verdict)) => {
                recorder.end_quarantine(cx);
                Reply::Disturbed(verdict)
            }
            (_, Outcome::Ignored) => Reply::Ignored,
            _ => Reply::NoAnswer,
        };
        match reply {
            Reply::Undisturbed(_) | Reply::Ignored if recorder.is_recording() => {
                recorder.end_quarantine(cx);
            }
            _ => recorder.abandon_play(cx),
        }
        Some(reply)
    }

    /// Whether a server that has given this verdict would go on with the play that is being recorded.
    fn changes_nothing(&self, verdict: Ack, recorder: &Recorder) -> bool {
        let moves_nothing = match &self.request {
            Request::Known(command) => command.is_position_query(),
            Request::Unknown(_) => recorder.is_unmoved(verdict),
        };
        recorder.is_recording() && (!verdict.accepted || moves_nothing)
    }

    fn await_media(
        &mut self,
        cx: &Context<'_>,
        verdict: Ack,
        control: &mut Controller,
    ) -> Option<Reply> {
        control.await_media(cx.now + LULL, verdict);
        self.phase = Phase::AwaitingMedia;
        None
    }
}
