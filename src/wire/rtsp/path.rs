//! The way that a track's packets take, as SETUP settled it.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use super::Pair;
use crate::wire::ip::Flow;

/// A track has one lane for media and one for reports.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Lane {
    Rtp,
    Rtcp,
}

impl Lane {
    pub const BOTH: [Self; 2] = [Self::Rtp, Self::Rtcp];

    pub fn of<T: Copy>(self, pair: Pair<T>) -> T {
        match self {
            Self::Rtp => pair.rtp,
            Self::Rtcp => pair.rtcp,
        }
    }
}

/// From the server to the viewer. A bare stream has no reports, and both its lanes are the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Path {
    Udp(Pair<Flow>),
    Interleaved(Pair<u8>),
}

impl Path {
    /// The lane that a packet at `address` is on. Datagrams are told apart by where they go,
    /// because media may come from another address or port than SETUP named.
    pub fn lane(&self, address: Address) -> Option<Lane> {
        Lane::BOTH.into_iter().find(|lane| match (*self, address) {
            (Self::Udp(flows), Address::Udp(flow)) => lane.of(flows).to == flow.to,
            (Self::Interleaved(channels), Address::Channel(channel)) => {
                lane.of(channels) == channel
            }
            _ => false,
        })
    }

    /// Whether the two paths share a destination port or a channel.
    pub fn overlaps(&self, other: &Self) -> bool {
        let addresses = match *other {
            Self::Udp(Pair { rtp, rtcp }) => [rtp, rtcp].map(Address::Udp),
            Self::Interleaved(Pair { rtp, rtcp }) => [rtp, rtcp].map(Address::Channel),
        };
        addresses.into_iter().any(|address| self.lane(address).is_some())
    }

    /// The UDP flows, of which an interleaved path has none.
    pub fn flows(&self) -> impl Iterator<Item = Flow> + use<> {
        let flows = match *self {
            Self::Udp(Pair { rtp, rtcp }) => Some([rtp, rtcp]),
            Self::Interleaved(_) => None,
        };
        flows.into_iter().flatten()
    }
}

/// Where a packet turned up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Address {
    Udp(Flow),
    Channel(u8),
}

impl Address {
    /// Who sent a datagram. An interleaved packet can only be from the connection's other end.
    pub fn source(self) -> Option<SocketAddr> {
        match self {
            Self::Udp(flow) => Some(flow.from),
            Self::Channel(_) => None,
        }
    }
}
