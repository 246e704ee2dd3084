//! Copies of packets, from the IP header on. Unlike a queued packet, a copy may have been cut short,
//! and its checksums may be yet to be filled in by a network card.

use std::net::IpAddr;

use pnet_packet::ip::IpNextHeaderProtocols;
use pnet_packet::ipv4::Ipv4Packet;
use pnet_packet::ipv6::Ipv6Packet;
use pnet_packet::tcp::{TcpFlags, TcpPacket};
use pnet_packet::udp::UdpPacket;

use super::ip::Flow;

#[derive(Clone, Copy, Debug)]
pub struct Captured<'a> {
    pub flow: Flow,
    pub content: Content<'a>,
}

#[derive(Clone, Copy, Debug)]
pub enum Content<'a> {
    Tcp(Segment<'a>),
    /// `len` is that of the whole payload, of which `start` has been copied.
    Udp {
        start: &'a [u8],
        len: usize,
    },
}

/// A TCP segment.
#[derive(Clone, Copy, Debug)]
pub struct Segment<'a> {
    pub seq: u32,
    pub opens: bool,
    pub ends: bool,
    pub resets: bool,
    pub payload: &'a [u8],
}

impl<'a> Captured<'a> {
    /// Returns `None` for other protocols, and for any fragment but the first of an IPv4 datagram.
    pub fn parse(packet: &'a [u8]) -> Option<Self> {
        let (from, to, protocol, header_len, len): (IpAddr, IpAddr, _, _, usize) =
            match packet.first()? >> 4 {
                4 => {
                    let ip = Ipv4Packet::new(packet).filter(|ip| ip.get_fragment_offset() == 0)?;
                    let header_len = usize::from(ip.get_header_length()) * 4;
                    let (protocol, len) = (ip.get_next_level_protocol(), ip.get_total_length());
                    let (from, to) = (ip.get_source().into(), ip.get_destination().into());
                    (from, to, protocol, header_len, len.into())
                }
                6 => {
                    let ip = Ipv6Packet::new(packet)?;
                    let header_len = Ipv6Packet::minimum_packet_size();
                    let len = header_len + usize::from(ip.get_payload_length());
                    let (from, to) = (ip.get_source().into(), ip.get_destination().into());
                    (from, to, ip.get_next_header(), header_len, len)
                }
                _ => return None,
            };
        // A short Ethernet frame is padded beyond the packet's end.
        let rest = packet.get(header_len..len.min(packet.len()))?;
        let (ports, content) = match protocol {
            IpNextHeaderProtocols::Tcp => {
                let tcp = TcpPacket::new(rest)?;
                let has = |flag| tcp.get_flags() & flag != 0;
                let segment = Segment {
                    seq: tcp.get_sequence(),
                    opens: has(TcpFlags::SYN),
                    ends: has(TcpFlags::FIN),
                    resets: has(TcpFlags::RST),
                    payload: rest.get(usize::from(tcp.get_data_offset()) * 4..)?,
                };
                ((tcp.get_source(), tcp.get_destination()), Content::Tcp(segment))
            }
            IpNextHeaderProtocols::Udp => {
                let udp = UdpPacket::new(rest)?;
                let header_len = UdpPacket::minimum_packet_size();
                let len = usize::from(udp.get_length()).checked_sub(header_len)?;
                let content = Content::Udp { start: &rest[header_len..], len };
                ((udp.get_source(), udp.get_destination()), content)
            }
            _ => return None,
        };
        Some(Self {
            flow: Flow { from: (from, ports.0).into(), to: (to, ports.1).into() },
            content,
        })
    }
}
