//! The one interface between a title and whatever can deliver it: an RTSP origin, a DSM-CC server,
//! a web server or a sibling box.
//!
//! The engine gives an upstream [`Command`]s, and the upstream reports [`Event`]s. Neither knows
//! the other's protocol.

use super::{Ending, InboundPacket, PlayResponse};
use crate::cache::Signals;
use crate::wire::Micros;

/// What the engine asks of an upstream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Command {
    /// Deliver the title from this position, stopping first if need be. A live stream has no
    /// position. The answer is [`Event::Started`] or [`Event::Refused`].
    Start { from: Option<Micros> },
    /// The answer is [`Event::Stopped`] or [`Event::StopRefused`].
    Stop,
}

/// What an upstream tells the engine.
#[derive(Clone, Copy, Debug)]
pub enum Event<'a> {
    /// It has accepted a [`Command::Start`].
    Started { response: &'a PlayResponse, round_trip: Micros },
    /// It has refused a [`Command::Start`], because of the position or for another reason.
    Refused { blames_position: bool },
    /// A packet of the present play. Tracks are numbered as in [`Source::tracks`](super::Source).
    Packet { track: usize, packet: &'a InboundPacket<'a> },
    /// It has said that a track is over.
    Ended { track: usize, ending: Ending, signals: Signals },
    /// It has stopped sending.
    Stopped,
    /// It will not stop, and plays on.
    StopRefused,
    /// Its session is gone. The next [`Command::Start`] needs a new one.
    Lost,
    /// It is not being read, or has hung up, so its silence does not mean that the title is over.
    Interrupted,
    /// What it sends from now on may not be the title, and must not be stored.
    Untrusted,
    /// What it has sent so far was not the title, which must be dropped.
    WrongContent,
}

/// What an upstream is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Idle,
    Starting,
    Playing,
    Stopping,
    Lost,
}

impl State {
    /// Whether the upstream is sending, or is about to.
    pub fn is_active(self) -> bool {
        matches!(self, Self::Starting | Self::Playing | Self::Stopping)
    }
}
