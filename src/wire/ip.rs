//! The packets that NFQUEUE hands over, from the IP header on.

use std::net::{IpAddr, SocketAddr};

use pnet_packet::ip::{IpNextHeaderProtocol, IpNextHeaderProtocols};
use pnet_packet::ipv4::{self, Ipv4Flags, Ipv4Packet, MutableIpv4Packet};
use pnet_packet::ipv6::{Ipv6Packet, MutableIpv6Packet};
use pnet_packet::tcp::{TcpFlags, TcpPacket};
use pnet_packet::udp::{self, MutableUdpPacket, UdpPacket};
use serde::{Deserialize, Serialize};

const ICMP_HEADER_LEN: usize = 8;

/// The two ends of a flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Flow {
    #[serde(with = "crate::snapshot::text")]
    pub from: SocketAddr,
    #[serde(with = "crate::snapshot::text")]
    pub to: SocketAddr,
}

impl Flow {
    pub fn reversed(self) -> Self {
        Self { from: self.to, to: self.from }
    }
}

/// A whole UDP datagram with a right checksum.
#[derive(Clone, Copy, Debug)]
pub struct Datagram<'a> {
    pub flow: Flow,
    /// IPv6's flow label, or zero.
    pub label: u32,
    pub payload: &'a [u8],
}

impl<'a> Datagram<'a> {
    /// Reads an IP packet that holds an intact UDP datagram.
    ///
    /// A router does not check UDP checksums, but a cache must: a receiver would have dropped a
    /// damaged datagram, and we would serve it with a fresh checksum for ever.
    pub fn parse(packet: &'a [u8]) -> Option<Self> {
        let ((from, to), segment) = ip_payload(packet, IpNextHeaderProtocols::Udp)?;
        let segment = segment.get(..UdpPacket::new(segment)?.get_length().into())?;
        let udp = UdpPacket::new(segment)?;
        let intact = [0, checksum(&udp, from, to)?].contains(&udp.get_checksum());
        intact.then(|| Self {
            flow: Flow {
                from: (from, udp.get_source()).into(),
                to: (to, udp.get_destination()).into(),
            },
            label: match Ipv6Packet::new(packet) {
                Some(ip) if from.is_ipv6() => ip.get_flow_label(),
                _ => 0,
            },
            payload: &segment[UdpPacket::minimum_packet_size()..],
        })
    }
}

/// Returns where a UDP datagram is going, without checking that it is intact.
pub fn udp_destination(packet: &[u8]) -> Option<SocketAddr> {
    let ((_, to), segment) = ip_payload(packet, IpNextHeaderProtocols::Udp)?;
    Some((to, UdpPacket::new(segment)?.get_destination()).into())
}

/// Returns a copy of a UDP packet, with another source port and another payload.
pub fn rewrite(packet: &[u8], source_port: u16, payload: &[u8]) -> Option<Vec<u8>> {
    let ((from, to), _) = ip_payload(packet, IpNextHeaderProtocols::Udp)?;
    let udp_at = match from {
        IpAddr::V4(_) => usize::from(Ipv4Packet::new(packet)?.get_header_length()) * 4,
        IpAddr::V6(_) => Ipv6Packet::minimum_packet_size(),
    };
    let mut copy = [packet.get(..udp_at + UdpPacket::minimum_packet_size())?, payload].concat();
    let len = u16::try_from(copy.len()).ok()?;
    let udp_len = len - udp_at as u16;

    let mut udp = MutableUdpPacket::new(&mut copy[udp_at..])?;
    udp.set_source(source_port);
    udp.set_length(udp_len);
    udp.set_checksum(checksum(&udp.to_immutable(), from, to)?);
    if from.is_ipv4() {
        let mut ip = MutableIpv4Packet::new(&mut copy)?;
        ip.set_total_length(len);
        ip.set_checksum(ipv4::checksum(&ip.to_immutable()));
    } else {
        MutableIpv6Packet::new(&mut copy)?.set_payload_length(udp_len);
    }
    Some(copy)
}

fn checksum(udp: &UdpPacket<'_>, from: IpAddr, to: IpAddr) -> Option<u16> {
    let sum = match (from, to) {
        (IpAddr::V4(from), IpAddr::V4(to)) => udp::ipv4_checksum(udp, &from, &to),
        (IpAddr::V6(from), IpAddr::V6(to)) => udp::ipv6_checksum(udp, &from, &to),
        _ => return None,
    };
    // RFC 768: zero means "no checksum", so a sum of zero travels as all ones.
    Some(if sum == 0 { 0xffff } else { sum })
}

/// ICMPv6's "packet too big".
#[derive(Clone, Copy, Debug)]
pub struct TooBig<'a> {
    /// The flow of the datagram that could not be forwarded.
    pub flow: Flow,
    pub mtu: u32,
    /// The whole message, from its IP header on.
    pub packet: &'a [u8],
}

/// Reads such a message, if it is about a UDP datagram or the first fragment of one.
pub fn too_big(packet: &[u8]) -> Option<TooBig<'_>> {
    const FRAGMENT_HEADER_LEN: usize = 8;
    let (_, icmp) = ip_payload(packet, IpNextHeaderProtocols::Icmpv6)?;
    let (&[2, _, _, _, mtu @ ..], quoted) = icmp.split_first_chunk::<ICMP_HEADER_LEN>()? else {
        return None;
    };
    let ip = Ipv6Packet::new(quoted)?;
    let rest = &quoted[Ipv6Packet::minimum_packet_size()..];
    let udp = match (ip.get_next_header(), rest) {
        (IpNextHeaderProtocols::Udp, _) => rest,
        // The first fragment has UDP's number, and an offset of zero above three bits of flags.
        (IpNextHeaderProtocols::Ipv6Frag, [17, _, 0, 0..8, ..]) => {
            rest.get(FRAGMENT_HEADER_LEN..)?
        }
        _ => return None,
    };
    let udp = UdpPacket::new(udp)?;
    let flow = Flow {
        from: (ip.get_source(), udp.get_source()).into(),
        to: (ip.get_destination(), udp.get_destination()).into(),
    };
    Some(TooBig { flow, mtu: u32::from_be_bytes(mtu), packet })
}

/// Returns the flow that `packet` opens, if it is a TCP SYN.
pub fn syn(packet: &[u8]) -> Option<Flow> {
    let ((from, to), segment) = ip_payload(packet, IpNextHeaderProtocols::Tcp)?;
    let tcp = TcpPacket::new(segment)?;
    let opens = tcp.get_flags() & (TcpFlags::SYN | TcpFlags::ACK | TcpFlags::RST) == TcpFlags::SYN;
    opens.then(|| Flow {
        from: (from, tcp.get_source()).into(),
        to: (to, tcp.get_destination()).into(),
    })
}

/// If `packet` is ICMP's "destination unreachable" for a UDP datagram, returns who sent it and
/// where that datagram was going.
pub fn unreachable(packet: &[u8]) -> Option<(IpAddr, SocketAddr)> {
    let v4 = ip_payload(packet, IpNextHeaderProtocols::Icmp)
        .filter(|(_, icmp)| icmp.first() == Some(&3));
    let v6 = || {
        ip_payload(packet, IpNextHeaderProtocols::Icmpv6)
            .filter(|(_, icmp)| icmp.first() == Some(&1))
    };
    let ((sender, _), icmp) = v4.or_else(v6)?;
    let quoted = icmp.get(ICMP_HEADER_LEN..)?;
    let (to, protocol, header_len) = if sender.is_ipv4() {
        // Code 4 only asks for smaller packets.
        let ip =
            Ipv4Packet::new(quoted).filter(|ip| icmp[1] != 4 && ip.get_fragment_offset() == 0)?;
        (
            IpAddr::from(ip.get_destination()),
            ip.get_next_level_protocol(),
            usize::from(ip.get_header_length()) * 4,
        )
    } else {
        let ip = Ipv6Packet::new(quoted)?;
        (ip.get_destination().into(), ip.get_next_header(), Ipv6Packet::minimum_packet_size())
    };
    if protocol != IpNextHeaderProtocols::Udp {
        return None;
    }
    let udp = UdpPacket::new(quoted.get(header_len..)?)?;
    Some((sender, SocketAddr::new(to, udp.get_destination())))
}

/// Returns the addresses and the payload of an IP packet of this protocol. Connection tracking has
/// already put fragments together.
fn ip_payload(packet: &[u8], protocol: IpNextHeaderProtocol) -> Option<((IpAddr, IpAddr), &[u8])> {
    match packet.first()? >> 4 {
        4 => {
            let ip =
                Ipv4Packet::new(packet).filter(|ip| ip.get_next_level_protocol() == protocol)?;
            let whole =
                ip.get_fragment_offset() == 0 && ip.get_flags() & Ipv4Flags::MoreFragments == 0;
            let payload = packet
                .get(usize::from(ip.get_header_length()) * 4..ip.get_total_length().into())?;
            whole.then_some(((ip.get_source().into(), ip.get_destination().into()), payload))
        }
        6 => {
            let ip = Ipv6Packet::new(packet).filter(|ip| ip.get_next_header() == protocol)?;
            let payload = packet[Ipv6Packet::minimum_packet_size()..]
                .get(..ip.get_payload_length().into())?;
            Some(((ip.get_source().into(), ip.get_destination().into()), payload))
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// "hey" from 192.0.2.1:5000 to 192.0.2.2:6000.
    const DATAGRAM: [u8; 31] = [
        0x45, 0, 0, 31, 0, 0, 0x40, 0, 64, 17, 0, 0, 192, 0, 2, 1, 192, 0, 2, 2, // IP
        0x13, 0x88, 0x17, 0x70, 0, 11, 0x6f, 0x76, b'h', b'e', b'y',
    ];

    #[test]
    fn reads_a_datagram() {
        let datagram = Datagram::parse(&DATAGRAM).unwrap();
        assert_eq!(datagram.flow.from.to_string(), "192.0.2.1:5000");
        assert_eq!(datagram.flow.to.to_string(), "192.0.2.2:6000");
        assert_eq!(datagram.payload, b"hey");
        assert_eq!(syn(&DATAGRAM), None);
    }

    #[test]
    fn a_rewritten_datagram_is_intact() {
        let packet = rewrite(&DATAGRAM, 5002, b"longer").unwrap();
        let datagram = Datagram::parse(&packet).unwrap();
        assert_eq!((datagram.flow.from.port(), datagram.flow.to.port()), (5002, 6000));
        assert_eq!(datagram.payload, b"longer");
        assert_eq!(rewrite(&DATAGRAM, 5002, &[0; 65_530]), None);
    }

    #[test]
    fn packet_too_big_names_the_flow_of_a_datagram_or_of_its_first_fragment() {
        let ipv6 = |next_header, payload: &[u8]| {
            let start = [0x60, 0, 0, 0, 0, payload.len() as u8, next_header, 64];
            [&start[..], &[1; 16], &[2; 16], payload].concat()
        };
        let read = |quoted: Vec<u8>| {
            let icmp = [&[2, 0, 0, 0, 0, 0, 5, 20], &quoted[..]].concat();
            too_big(&ipv6(58, &icmp)).map(|it| (it.flow.from.port(), it.flow.to.port(), it.mtu))
        };
        let udp = &DATAGRAM[20..];
        let fragment = |offset| ipv6(44, &[&[17, 0, offset, 1, 0, 0, 0, 0], udp].concat());
        assert_eq!(read(ipv6(17, udp)), Some((5000, 6000, 1300)));
        assert_eq!(read(fragment(0)), Some((5000, 6000, 1300)));
        assert_eq!(read(fragment(5)), None);
        assert_eq!(read(ipv6(6, udp)), None);
        assert_eq!(read(ipv6(17, &udp[..7])), None);
    }

    #[test]
    fn refuses_a_damaged_or_short_datagram() {
        let mut damaged = DATAGRAM;
        damaged[30] ^= 1;
        assert!(Datagram::parse(&damaged).is_none());
        assert!(Datagram::parse(&DATAGRAM[..30]).is_none());
    }
}
