//! What a [`Task`](super::Task) is asked, and what it sends back.

use std::rc::Rc;

use serde::{Deserialize, Serialize};

use super::bookmark::FrameMark;
use super::{Description, Error, Selection};
use crate::cache::Signals;
use crate::clock::Instant;
use crate::engine::upstream::Event;
use crate::engine::{Ending, Engine, InboundPacket, PlayResponse, UpstreamHandle};
use crate::wire::Micros;
use crate::wire::rtp::{self, Flags, Media, SeqNo};

/// Each request gets one answer, in order, behind any packets that were already on their way.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Request {
    /// Opens the title at one of the box's own URLs. The answer is [`Output::Opened`].
    Open(String),
    /// The answer is [`Output::Started`] or [`Output::Refused`].
    Start(Play),
    /// Stops in place, so that a later start can carry on. The answer is [`Output::Stopped`].
    Stop,
}

/// What to play. A title that the task no longer holds is opened again, and must be unchanged.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Play {
    pub selection: Selection,
    /// With no position, the last play carries on. If there was none, this one is from the start.
    pub from: Option<Micros>,
    /// Where to stop, if that is short of the title's end.
    pub until: Option<Micros>,
    /// Whether the present play stops even if this one is refused.
    pub stop_first: bool,
}

#[derive(Clone, Debug)]
pub enum Output {
    Opened(Result<Rc<Description>, Error>),
    /// `round_trip` is how long it took to find the position.
    Started {
        response: PlayResponse,
        round_trip: Micros,
    },
    Refused {
        error: Error,
        blames_position: bool,
    },
    Stopped,
    /// A frame is due.
    Packets(Packets),
    /// The play has reached its end, on all of its `tracks`.
    Ended {
        tracks: usize,
    },
    /// The play has stopped short, and cannot be resumed.
    Failed(Error),
}

/// One frame as RTP packets.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Packets {
    /// The track's place in the [`Selection`].
    pub track: usize,
    /// The position that the play has reached.
    pub position: Micros,
    /// When the frame is to be sent.
    pub due: Instant,
    pub first_seq: SeqNo,
    pub ticks: u32,
    pub payloads: Vec<(Flags, Vec<u8>)>,
    pub frame: FrameMark,
}

impl Output {
    /// Whether this is the answer to a [`Request`].
    pub(super) fn is_answer(&self) -> bool {
        matches!(
            self,
            Self::Opened(_) | Self::Started { .. } | Self::Refused { .. } | Self::Stopped
        )
    }

    /// Tells the engine what this means for its upstream, and counts the bytes that were fetched.
    pub fn report(&self, engine: &mut Engine, now: Instant, upstream: UpstreamHandle) {
        if let Self::Packets(packets) = self {
            engine.metrics.origin_bytes.inc_by(packets.size());
        }
        let mut report = |event: Event<'_>| upstream.report(engine, now, event);
        match *self {
            Self::Opened(_) => {}
            Self::Started { ref response, round_trip } => {
                report(Event::Started { response, round_trip });
            }
            Self::Refused { blames_position, .. } => report(Event::Refused { blames_position }),
            Self::Stopped => report(Event::Stopped),
            Self::Packets(ref packets) => {
                let due = Some(packets.frame.due);
                for (index, media) in packets.media().enumerate() {
                    let seq = packets.first_seq.plus(index as u16);
                    let packet = &InboundPacket { seq, media, doubtful: false, date: None, due };
                    report(Event::Packet { track: packets.track, packet });
                }
            }
            Self::Ended { tracks } => {
                // Viewers of the cached title are told of its end by RTCP, as on a miss.
                let signals = Signals { goodbye: true, ..Signals::default() };
                for track in 0..tracks {
                    report(Event::Ended { track, ending: Ending::Clean, signals });
                }
            }
            Self::Failed(_) => {
                report(Event::Interrupted);
                report(Event::Lost);
            }
        }
    }
}

impl Packets {
    pub fn media(&self) -> impl Iterator<Item = Media<'_>> {
        self.payloads.iter().map(|(flags, body)| Media { flags: *flags, ticks: self.ticks, body })
    }

    /// The bytes in all the packets, with their RTP headers.
    pub fn size(&self) -> u64 {
        self.payloads.iter().map(|(_, body)| (rtp::HEADER_LEN + body.len()) as u64).sum()
    }
}
