//! What a SETUP and its reply have agreed on.

use crate::metrics::Bypass;
use crate::wire::ip::Flow;
use crate::wire::rtsp::{Message, Pair, Path, Profile, Transport};

/// How one track will be delivered.
#[derive(Clone, Copy, Debug)]
pub struct Setup {
    pub path: Path,
    /// The track is an MPEG stream with no RTP around it.
    pub is_bare: bool,
    /// What the viewer has been told to expect.
    pub ssrc: Option<u32>,
}

impl Setup {
    /// Goes by the origin's reply, and by the request only for what that leaves out. `control`
    /// runs from the viewer to the origin.
    pub fn read(control: Flow, request: &Message, reply: &Message) -> Result<Self, Bypass> {
        let chosen = transports(reply).next().ok_or(Bypass::UnknownTransport)?;
        let offered = transports(request).find(|offer| offer.over_tcp == chosen.over_tcp);
        let offered = offered.ok_or(Bypass::UnknownTransport)?;
        // We send to the viewer's own address or not at all.
        let is_viewer = |address: &str| address.parse() == Ok(control.from.ip());
        let goes_elsewhere = !offered.destination.as_deref().is_none_or(is_viewer);
        if chosen.record || offered.record {
            return Err(Bypass::Record);
        }
        if chosen.multicast {
            return Err(Bypass::Multicast);
        }
        if chosen.profile == Profile::Srtp {
            return Err(Bypass::Srtp);
        }
        if chosen.profile == Profile::Unknown || chosen.rtcp_mux || goes_elsewhere {
            return Err(Bypass::UnknownTransport);
        }

        let is_bare = chosen.profile == Profile::Bare;
        let path = if chosen.over_tcp {
            let channels = chosen.interleaved.or(offered.interleaved);
            channels.and_then(|channels| lanes(channels, is_bare)).map(Path::Interleaved)
        } else {
            udp_flows(control, &offered, &chosen).map(Path::Udp)
        };
        Ok(Self { path: path.ok_or(Bypass::UnknownTransport)?, is_bare, ssrc: chosen.ssrc })
    }
}

fn transports(message: &Message) -> impl Iterator<Item = Transport> {
    Transport::parse_list(message.header("Transport").unwrap_or_default())
}

/// A bare stream uses only the first port or channel. RTP needs two that differ.
fn lanes<T: Copy + PartialEq>(pair: Pair<T>, is_bare: bool) -> Option<Pair<T>> {
    if is_bare {
        return Some(Pair { rtp: pair.rtp, rtcp: pair.rtp });
    }
    (pair.rtp != pair.rtcp).then_some(pair)
}

fn udp_flows(control: Flow, offered: &Transport, chosen: &Transport) -> Option<Pair<Flow>> {
    let is_bare = chosen.profile == Profile::Bare;
    let viewer = lanes(chosen.client_port.or(offered.client_port)?, is_bare)?;
    let origin = match chosen.server_port {
        Some(ports) => lanes(ports, is_bare).unwrap_or(ports),
        // A set-top box takes a bare stream from any port, so its origin may name none.
        None if is_bare => Pair { rtp: control.to.port(), rtcp: control.to.port() },
        None => return None,
    };
    if [origin.rtp, origin.rtcp, viewer.rtp, viewer.rtcp].contains(&0) {
        return None;
    }
    let flow = |origin_port, viewer_port| Flow {
        from: (control.to.ip(), origin_port).into(),
        to: (control.from.ip(), viewer_port).into(),
    };
    Some(Pair { rtp: flow(origin.rtp, viewer.rtp), rtcp: flow(origin.rtcp, viewer.rtcp) })
}
