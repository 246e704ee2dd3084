//! One track's RTP stream.

use super::Output;
use crate::upstream::web::Error;
use crate::upstream::web::title::Frame;
use crate::wire::Micros;
use crate::wire::payload::Format;
use crate::wire::rtcp::{Ntp, SenderReport};
use crate::wire::rtp::{Media, SeqNo};
use crate::wire::rtsp::{Pair, RtpInfo, interleave};

pub(super) struct Track {
    url: String,
    format: Format,
    route: Route,
    pub ssrc: u32,
    seq: SeqNo,
    /// The timestamp of position zero.
    base: u32,
    packets: u32,
    octets: u32,
}

#[derive(Clone, Copy)]
pub(super) enum Route {
    Udp { from: Pair<u16>, to: Pair<u16> },
    Interleaved(Pair<u8>),
}

impl Track {
    pub fn new(url: String, format: Format, route: Route) -> Self {
        let (ssrc, seq) = (fastrand::u32(..), SeqNo(fastrand::u16(1..0x8000)));
        let base = fastrand::u32(..0x4000_0000);
        Self { url, format, route, ssrc, seq, base, packets: 0, octets: 0 }
    }

    pub fn info(&self, position: Micros) -> RtpInfo {
        RtpInfo { url: self.url.clone(), seq: Some(self.seq), rtptime: Some(self.ticks(position)) }
    }

    pub fn report(&self, ntp: Ntp, position: Micros, bye: bool) -> Output {
        let (&Self { ssrc, packets, octets, .. }, ticks) = (self, self.ticks(position));
        let report = SenderReport { ssrc, ntp, ticks, packets, octets };
        self.route.carry(true, vec![report.encode("millpond", bye)])
    }

    fn ticks(&self, position: Micros) -> u32 {
        self.base.wrapping_add(self.format.clock().ticks(position))
    }

    pub fn send(&mut self, frame: &Frame) -> Result<Output, Error> {
        let (payloads, ticks) = (self.format.packetise(&frame.bytes)?, self.ticks(frame.shown));
        let mut packets = Vec::with_capacity(payloads.len());
        for (index, payload) in payloads.iter().enumerate() {
            let media =
                Media { flags: self.format.flags(index + 1 == payloads.len()), ticks, body: &[] };
            packets
                .push([&media.header(self.seq, self.ssrc), payload.head(), payload.body].concat());
            (self.seq, self.packets) = (self.seq.plus(1), self.packets.wrapping_add(1));
            self.octets =
                self.octets.wrapping_add((payload.head().len() + payload.body.len()) as u32);
        }
        Ok(self.route.carry(false, packets))
    }
}

impl Route {
    fn carry(self, is_report: bool, packets: Vec<Vec<u8>>) -> Output {
        match self {
            Self::Udp { from, to } if is_report => {
                Output::Datagrams { from: from.rtcp, to: to.rtcp, packets }
            }
            Self::Udp { from, to } => Output::Datagrams { from: from.rtp, to: to.rtp, packets },
            Self::Interleaved(Pair { rtp, rtcp }) => {
                let mut bytes = Vec::new();
                for packet in packets {
                    bytes.extend(interleave(
                        if is_report { rtcp } else { rtp },
                        packet.len() as u16,
                    ));
                    bytes.extend(packet);
                }
                Output::Stream(bytes)
            }
        }
    }
}

impl std::fmt::Display for Route {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Udp { from, to } => write!(
                f,
                "RTP/AVP;unicast;client_port={}-{};server_port={}-{}",
                to.rtp, to.rtcp, from.rtp, from.rtcp
            ),
            Self::Interleaved(Pair { rtp, rtcp }) => {
                write!(f, "RTP/AVP/TCP;unicast;interleaved={rtp}-{rtcp}")
            }
        }
    }
}
