//! All that one viewer saw in one run, as it came. The comparison has nothing else to go on.

use millpond::wire::rtsp::Message;

use super::scenario::Action;
use crate::world::Micros;

/// One of the viewer's requests.
#[derive(Clone, Debug, PartialEq)]
pub struct Exchange {
    pub action: Action,
    pub sent: Micros,
    /// A challenge is answered once, so a 401 may have a second reply after it.
    pub replies: Vec<(Micros, Message)>,
}

impl Exchange {
    pub fn statuses(&self) -> Vec<u16> {
        self.replies.iter().map(|(_, reply)| reply.status().unwrap()).collect()
    }

    /// The reply that accepted the request, and when it came.
    pub fn acceptance(&self) -> Option<&(Micros, Message)> {
        self.replies.last().filter(|(_, reply)| reply.is_success())
    }
}

/// An RTP or RTCP packet.
#[derive(Clone, Debug, PartialEq)]
pub struct Arrival {
    pub at: Micros,
    pub track: usize,
    /// The port that it came from, unless it was interleaved.
    pub source: Option<u16>,
    /// The exchange of the last PLAY, PAUSE or TEARDOWN that had been accepted by then.
    pub after: Option<usize>,
    /// How many RTP packets of any track had come before it.
    pub rtp_before: usize,
    pub bytes: Vec<u8>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Transcript {
    pub exchanges: Vec<Exchange>,
    pub rtp: Vec<Arrival>,
    pub rtcp: Vec<Arrival>,
    /// The origin's own requests.
    pub requests: Vec<(Micros, Message)>,
    /// Replies to nothing, and bytes that are not RTSP.
    pub junk: Vec<(Micros, Vec<u8>)>,
    pub hung_up_on: Option<Micros>,
}
