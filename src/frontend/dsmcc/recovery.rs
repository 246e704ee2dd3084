//! Gives a viewer back to its server when the network has failed the box.

use serde::{Deserialize, Serialize};

use super::feed::Feed;
use super::playback::Mode;
use super::sender::Role;
use crate::engine::PathFault;
use crate::upstream::dsmcc::{Context, Reply};
use crate::wire::dsmcc::{Ack, Command};

/// How far the server has come on its way to the viewer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Recovery {
    #[default]
    NotBegun,
    /// The server is being moved to a viewer who is playing, and will then be given this command.
    Moving(Command),
    /// It has arrived there.
    InPosition(Command),
    /// The box's last commands are under way.
    Finishing,
}

impl Recovery {
    /// Says whether the box must drop what it is doing with the server. It would wait in vain for
    /// media that it cannot see, and that meanwhile reaches the viewer.
    pub fn interrupts(self, feed: &Feed, fault: PathFault) -> bool {
        self == Self::NotBegun
            && fault == PathFault::MediaUnseen
            && !feed.server.control.is_at_rest()
    }

    /// Takes the next step, for which none of the box's commands must be under way. Returns true
    /// once the box has no more to do.
    pub fn advance(&mut self, cx: &mut Context<'_>, feed: &mut Feed, fault: PathFault) -> bool {
        let is_playing = feed.playback.mode == Mode::Playing;
        *self = match *self {
            // The cache's media arrives, and can go on until the server is needed.
            Self::NotBegun
                if is_playing
                    && fault == PathFault::MediaUnseen
                    && feed.server.control.is_at_rest() =>
            {
                Self::NotBegun
            }
            Self::NotBegun if is_playing => {
                let play = feed.rest_of_play(cx.engine);
                feed.move_server(cx, feed.position_for_server(cx.engine));
                Self::Moving(play)
            }
            Self::NotBegun => {
                feed.playback.plan_uncached_play(cx);
                feed.align_server(cx, None);
                Self::Finishing
            }
            // The viewer is not sent the answer to this play, but it does get the media.
            Self::InPosition(play) if is_playing => {
                feed.sender.role = Role::Returning;
                feed.playback.plan_uncached_play(cx);
                feed.start_from_server(cx);
                feed.server.restate_play(play);
                Self::Finishing
            }
            // A server that could not be moved must not play from somewhere else.
            Self::Moving(_) if is_playing => {
                feed.sender.acknowledge(cx, Ack::END);
                return true;
            }
            Self::Moving(_) | Self::InPosition(_) | Self::Finishing => {
                feed.sender.relay();
                return true;
            }
        };
        false
    }

    pub fn note_reply(&mut self, reply: &Reply) {
        if let (Self::Moving(play), Reply::InPosition) = (*self, reply) {
            *self = Self::InPosition(play);
        }
    }
}
