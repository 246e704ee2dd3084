//! What a fill is told about the play that it records.

use serde::{Deserialize, Serialize};

use crate::wire::Micros;
use crate::wire::rtp::{Media, SeqNo};

/// A packet from the origin.
#[derive(Clone, Copy, Debug)]
pub struct InboundPacket<'a> {
    pub seq: SeqNo,
    pub media: Media<'a>,
    /// Something may be missing around it that the sequence numbers do not show.
    pub doubtful: bool,
    /// The position in an archive that the origin has given to this packet's frame.
    pub date: Option<Micros>,
    /// When it is to be sent by the source's own schedule, if the source has one, as a file does.
    /// That then counts in place of its time of arrival.
    pub due: Option<Micros>,
}

/// What an origin said when it agreed to play.
#[derive(Clone, Debug, Default)]
pub struct PlayResponse {
    /// Where it says that it starts.
    pub position: Option<Micros>,
    /// Where it will stop. For a title with no stated duration, nothing better is known.
    pub until: Option<Micros>,
    /// It starts at "now", as a live stream does.
    pub starts_now: bool,
    pub tracks: Vec<TrackStart>,
}

/// What an origin said of one track's first packet.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct TrackStart {
    pub seq: Option<SeqNo>,
    /// The timestamp of [`PlayResponse::position`].
    pub ticks: Option<u32>,
    /// The packets come over a connection, so a first one that is late in the numbering is no loss.
    pub lossless: bool,
}

/// Where a fill is believed to start.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::engine) enum FillStart {
    /// It starts with the title's first packet.
    Start,
    /// It starts near this position, going by the origin's response or else by the request.
    About(Micros),
}

/// Where a fill is expected to stop.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(in crate::engine) enum Goal {
    /// It runs to the end of the title, which is at this position if that is known.
    End(Option<Micros>),
    /// It stops where the viewer has asked it to, which says nothing about the title's end.
    Short,
    /// The title is an archive, which goes on for as long as the recorder does.
    Endless,
}

/// What a front end makes of an origin's goodbye.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Ending {
    Clean,
    /// The session may have timed out.
    Suspect,
    /// The origin counted more packets than arrived.
    Truncated,
    /// The origin has failed or has thrown the viewer off, which says nothing about the title's end.
    Fault,
}
