//! The `Transport` header, for the front ends that answer SETUP themselves.

use std::net::IpAddr;

use crate::wire::rtsp::{Pair, Path, Profile, Transport};

/// Whether we can send by a transport that a viewer offers. Media goes to the viewer's own address or
/// not at all.
pub(super) fn can_send(offer: &Transport, viewer: IpAddr) -> bool {
    let is_to_viewer = offer.destination.as_deref().is_none_or(|to| to.parse() == Ok(viewer));
    offer.profile == Profile::Rtp && !offer.multicast && !offer.record && is_to_viewer
}

/// The path for an offer of TCP, which may leave the channels to us.
pub(super) fn interleaved_path(offer: &Transport, track: u8) -> Path {
    Path::Interleaved(offer.interleaved.unwrap_or(Pair { rtp: 2 * track, rtcp: 2 * track + 1 }))
}

/// Writes a path as the `Transport` header does.
pub(super) fn describe_path(path: Path) -> String {
    match path {
        Path::Udp(Pair { rtp, rtcp }) => format!(
            "RTP/AVP;unicast;client_port={}-{};server_port={}-{}",
            rtp.to.port(),
            rtcp.to.port(),
            rtp.from.port(),
            rtcp.from.port()
        ),
        Path::Interleaved(Pair { rtp, rtcp }) => {
            format!("RTP/AVP/TCP;unicast;interleaved={rtp}-{rtcp}")
        }
    }
}
