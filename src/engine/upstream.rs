//! The one interface between a title and whatever can deliver it: an RTSP origin, a DSM-CC server,
//! a web server or a sibling box.
//!
//! The engine gives an upstream [`Command`]s, and the upstream reports [`Event`]s. Neither knows
//! the other's protocol.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use super::{Ending, InboundPacket, PlayResponse, TrackSpec};
use crate::cache::{Identity, Manner, Signals};
use crate::config::Prefetch;
use crate::wire::Micros;
use crate::wire::rtcp::SenderReport;

/// What an upstream has set up with an origin.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Source {
    pub server: SocketAddr,
    pub identity: Identity,
    pub kind: TitleKind,
    pub tracks: Vec<TrackSpec>,
    /// Whether the origin's media takes a path of its own, which may be blocked.
    pub over_udp: bool,
    /// Whether pausing the origin and resuming it loses nothing.
    pub pauses_in_place: bool,
    pub prefetch: Prefetch,
    /// How long the origin lets a copy be served before it is compared again, if it has said so.
    pub lifetime: Option<Micros>,
    /// Who asks for the title and how. There is none if its identity proves its content, as a web
    /// server's validator does.
    pub manner: Option<Manner>,
}

/// What the protocol says about a title before any of it has been played.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum TitleKind {
    /// It is a recording with a start and an end, unless it turns out to be live.
    Ordinary,
    /// It is a live stream.
    Broadcast,
    /// It is one day of a recording that is played by clock time. Its positions are times of day,
    /// and it has neither a start nor an end.
    Archive,
}

/// What a fetch from siblings is for.
#[derive(Clone, Debug)]
pub struct PeerSource {
    pub identity: Identity,
    /// The generation of our own copy. Once that has been replaced, the fetch is of no use.
    pub generation: u64,
    /// The numbers of the tracks that are wanted.
    pub tracks: Vec<u8>,
    /// A play has just begun, which the sibling should count towards the title's popularity.
    pub is_play: bool,
}

/// What the engine asks of an upstream.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Command {
    /// Deliver the title from this position, stopping first if need be. A live stream has no
    /// position. The answer is [`Event::Started`] or [`Event::Refused`].
    ///
    /// Siblings are told `until` where to stop, since they send faster than real time. An origin is
    /// told so only if it is to end its viewer's range.
    Start { from: Option<Micros>, until: Option<Micros> },
    /// The answer is [`Event::Stopped`] or [`Event::StopRefused`].
    Stop,
    /// The title has no more use for an upstream that it asked for itself. Every later poll gives
    /// this command again.
    Close,
}

/// What an upstream tells the engine.
#[derive(Clone, Copy, Debug)]
pub enum Event<'a> {
    /// It has accepted a [`Command::Start`].
    Started { response: &'a PlayResponse, round_trip: Micros },
    /// It has refused a [`Command::Start`], because of the position or for another reason. Siblings
    /// refuse when none of them has anything to send.
    Refused { blames_position: bool },
    /// A packet of the present play. Tracks are numbered as in [`Source::tracks`].
    Packet { track: usize, packet: &'a InboundPacket<'a> },
    /// A sender report has given the date of one of a track's timestamps.
    Dated { track: usize, report: SenderReport, cname: Option<&'a str> },
    /// It has told its viewer something that the cache could not repeat to another.
    Remarked,
    /// A sibling has listed what it has, and has said whether that is all of the title.
    Offered { is_complete: bool },
    /// A whole segment has come from a sibling, and is in the cache.
    Segment,
    /// It has said that a track is over.
    Ended { track: usize, ending: Ending, signals: Signals },
    /// It has stopped sending. A sibling does so by itself, once it has sent what it has.
    Stopped,
    /// It will not stop, and plays on.
    StopRefused,
    /// Its session is gone. The next [`Command::Start`] needs a new one.
    Lost,
    /// It is not being read, so its silence does not mean that the title is over.
    Interrupted,
    /// It has closed its connection, which is how some origins end a title. Its last packets may
    /// follow for the time of [`STRAGGLERS`](super::STRAGGLERS).
    HungUp,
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
