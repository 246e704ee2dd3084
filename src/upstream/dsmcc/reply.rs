//! What a [`Server`](super::Server) tells the front end.

use serde::{Deserialize, Serialize};

use crate::engine::PlayResponse;
use crate::wire::dsmcc::Ack;

/// How a move that was made for the viewer has come out.
#[derive(Debug)]
pub(crate) enum Reply {
    /// The server has done as `play_for_viewer` asked.
    Playing(PlayResponse),
    /// The server has done as `move_for_viewer` or `restate_play` asked.
    InPosition,
    /// The server has answered the viewer's own command.
    Answered(Ack),
    /// The server has answered `try_in_place`, and plays on for the cache as before.
    Undisturbed(Ack),
    /// The server has carried out the command of `try_in_place`, or had stopped playing when it
    /// judged it.
    Disturbed(Ack),
    /// The server has not answered a command that the box does not know.
    Ignored,
    /// The server has refused one of the box's own commands.
    Refused,
    /// The server answers, but none of the box's jumps has got through to it.
    Unmoved,
    NoAnswer,
    /// The server has answered the box's own questions.
    Found(Finding),
}

/// What the box has found out by asking the server.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Finding {
    /// The play has stopped at the end of the title.
    End,
    /// The play has stopped at what may not be the end.
    Fault,
    /// The server has ended the viewer's session.
    ThrownOff,
    /// The server has said whether it accepts jumps.
    JumpAbility,
    /// The server has said whether it lets the viewer play.
    Permission { is_granted: bool },
    /// The server has not answered, or its answers call for no action.
    Nothing,
}

/// Whether the server accepts a kind of command.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Ability {
    Unknown,
    Accepts,
    Refuses,
}
