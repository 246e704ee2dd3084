//! Puts a viewer's command to a server that is fetching for the cache, without moving it.
//!
//! A server that is just ahead of its viewer could not make up for being moved back. Most such
//! commands are refused, and then the fetch goes on as if nothing had happened.

use super::control::{Controller, Outcome};
use super::recorder::{LULL, Recorder};
use super::{Context, Reply};
use crate::wire::dsmcc::Command;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Trial {
    command: Command,
}

impl Trial {
    pub fn begin(command: Command, control: &mut Controller, recorder: &mut Recorder) -> Self {
        recorder.begin_quarantine();
        control.relay(command);
        Self { command }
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
        let command = self.command;
        let reply = match outcome {
            // Only media that follows the answer shows that the command was judged during a play.
            Outcome::Answered(ack)
                if recorder.is_recording() && (!ack.accepted || command.is_position_query()) =>
            {
                control.await_media(cx.now + LULL, ack);
                return None;
            }
            // A pause and a resume lose nothing, so the fetch goes on, unless the pause has lasted
            // long enough to show in the schedule that later viewers get.
            Outcome::Answered(ack)
                if recorder.is_media_flowing(cx.now) && command == Command::Pause =>
            {
                control.resume();
                Reply::Undisturbed(ack)
            }
            Outcome::PlaysOn(ack) if recorder.is_recording() => Reply::Undisturbed(ack),
            Outcome::Silent(ack) => {
                recorder.end_quarantine(cx);
                Reply::Disturbed(ack)
            }
            Outcome::Answered(ack) | Outcome::PlaysOn(ack) => Reply::Disturbed(ack),
            _ => Reply::NoAnswer,
        };
        match reply {
            Reply::Undisturbed(_) => recorder.end_quarantine(cx),
            _ => recorder.abandon_play(cx),
        }
        Some(reply)
    }
}
