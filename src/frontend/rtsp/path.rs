//! The way that a track's packets take, as SETUP settled it.

use std::net::SocketAddr;

use crate::metrics::Bypass;
use crate::wire::ip::Flow;
use crate::wire::rtsp::{Message, Pair, Profile, Transport};

/// A track has one path for media and one for reports.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Lane {
    Rtp,
    Rtcp,
}

impl Lane {
    pub fn of_mut<T>(self, pair: &mut Pair<T>) -> &mut T {
        match self {
            Self::Rtp => &mut pair.rtp,
            Self::Rtcp => &mut pair.rtcp,
        }
    }

    pub fn of<T: Copy>(self, pair: Pair<T>) -> T {
        match self {
            Self::Rtp => pair.rtp,
            Self::Rtcp => pair.rtcp,
        }
    }
}

/// What a SETUP has agreed on.
#[derive(Clone, Copy, Debug)]
pub(super) struct Settled {
    pub path: Path,
    pub profile: Profile,
    /// What the viewer has been told to expect.
    pub ssrc: Option<u32>,
}

/// From the origin to the viewer. A bare stream has no reports, and both its lanes are the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Path {
    Udp(Pair<Flow>),
    Interleaved(Pair<u8>),
}

/// Where a packet turned up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Address {
    Udp(Flow),
    Channel(u8),
}

impl Path {
    /// Goes by the origin's reply, and by the request only for what that leaves out.
    pub fn settle(control: Flow, request: &Message, reply: &Message) -> Result<Settled, Bypass> {
        let list = |message: &Message| {
            Transport::parse_list(message.header("Transport").unwrap_or_default())
                .collect::<Vec<_>>()
        };
        let chosen = list(reply).swap_remove(0);
        let offered = list(request).into_iter().find(|offer| offer.over_tcp == chosen.over_tcp);
        let offered = offered.ok_or(Bypass::UnknownTransport)?;
        let is_viewer = |address: &str| address.parse() == Ok(control.from.ip());
        match chosen.profile {
            _ if chosen.record || offered.record => return Err(Bypass::Record),
            _ if chosen.multicast => return Err(Bypass::Multicast),
            Profile::Srtp => return Err(Bypass::Srtp),
            // We send to the viewer's own address or not at all.
            _ if chosen.rtcp_mux || !offered.destination.as_deref().is_none_or(is_viewer) => {
                return Err(Bypass::UnknownTransport);
            }
            Profile::Unknown => return Err(Bypass::UnknownTransport),
            Profile::Rtp | Profile::Bare => {}
        }
        let bare = chosen.profile == Profile::Bare;
        fn lanes<T: Copy + PartialEq>(pair: Pair<T>, bare: bool) -> Option<Pair<T>> {
            if bare {
                Some(Pair { rtcp: pair.rtp, ..pair })
            } else {
                Some(pair).filter(|pair| pair.rtp != pair.rtcp)
            }
        }
        let path = if chosen.over_tcp {
            chosen
                .interleaved
                .or(offered.interleaved)
                .and_then(|pair| lanes(pair, bare))
                .map(Self::Interleaved)
        } else {
            let viewer =
                chosen.client_port.or(offered.client_port).and_then(|pair| lanes(pair, bare));
            // A set-top box takes a bare stream from any port, so its origin may name none.
            let any_port = bare.then_some(Pair { rtp: control.to.port(), rtcp: 0 });
            let origin =
                chosen.server_port.or(any_port).map(|pair| lanes(pair, bare).unwrap_or(pair));
            let flow = |origin, viewer| Flow {
                from: (control.to.ip(), origin).into(),
                to: (control.from.ip(), viewer).into(),
            };
            let usable = |(origin, viewer): &(Pair<u16>, Pair<u16>)| {
                ![origin.rtp, origin.rtcp, viewer.rtp, viewer.rtcp].contains(&0)
            };
            let flows = |(origin, viewer): (Pair<u16>, Pair<u16>)| Pair {
                rtp: flow(origin.rtp, viewer.rtp),
                rtcp: flow(origin.rtcp, viewer.rtcp),
            };
            origin.zip(viewer).filter(usable).map(flows).map(Self::Udp)
        };
        Ok(Settled {
            path: path.ok_or(Bypass::UnknownTransport)?,
            profile: chosen.profile,
            ssrc: chosen.ssrc,
        })
    }

    /// Datagrams are told apart by where they go: media may come from another address or port.
    pub fn lane(&self, address: Address) -> Option<Lane> {
        [Lane::Rtp, Lane::Rtcp].into_iter().find(|lane| match (*self, address) {
            (Self::Udp(flows), Address::Udp(flow)) => lane.of(flows).to == flow.to,
            (Self::Interleaved(channels), Address::Channel(channel)) => {
                lane.of(channels) == channel
            }
            _ => false,
        })
    }

    pub fn overlaps(&self, other: &Self) -> bool {
        let addresses = match *other {
            Self::Udp(Pair { rtp, rtcp }) => [rtp, rtcp].map(Address::Udp),
            Self::Interleaved(Pair { rtp, rtcp }) => [rtp, rtcp].map(Address::Channel),
        };
        addresses.into_iter().any(|address| self.lane(address).is_some())
    }

    pub fn flows(&self) -> impl Iterator<Item = Flow> + use<> {
        match *self {
            Self::Udp(Pair { rtp, rtcp }) => Some([rtp, rtcp]),
            Self::Interleaved(_) => None,
        }
        .into_iter()
        .flatten()
    }
}

impl Address {
    pub fn source(self) -> Option<SocketAddr> {
        match self {
            Self::Udp(flow) => Some(flow.from),
            Self::Channel(_) => None,
        }
    }
}
