//! The RTCP that a sender writes (RFC 3550 §6): sender reports and BYE.

use std::time::{Duration, SystemTime};

use rtcp_types::prelude::*;
use rtcp_types::{Bye, Compound, Packet, Sdes, SdesChunk, SdesItem};
use serde::{Deserialize, Serialize};

use super::Micros;

/// Wall-clock time in 32.32 fixed point since 1900.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ntp(pub u64);

impl Ntp {
    const UNIX_EPOCH: Self = Self(2_208_988_800 << 32);

    pub fn from_unix(since_epoch: Micros) -> Self {
        Self::UNIX_EPOCH.plus(since_epoch)
    }

    /// The date, which is taken to lie between 1970 and 2106.
    pub fn to_system_time(self) -> SystemTime {
        let fixed = u128::from(self.0.wrapping_sub(Self::UNIX_EPOCH.0));
        SystemTime::UNIX_EPOCH + Duration::from_nanos(((fixed * 1_000_000_000) >> 32) as u64)
    }

    pub fn plus(self, span: Micros) -> Self {
        let fixed = (i128::from(span.0) << 32) / 1_000_000;
        Self(self.0.wrapping_add(fixed as u64))
    }

    /// How much later this is than `other`, up to 68 years either way.
    pub fn since(self, other: Self) -> Micros {
        let fixed = i128::from(self.0.wrapping_sub(other.0) as i64);
        Micros(((fixed * 1_000_000) >> 32) as i64)
    }
}

/// Ties a media clock to the wall clock, which is how a player keeps sound and picture in step.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SenderReport {
    pub ssrc: u32,
    pub ntp: Ntp,
    pub ticks: u32,
    pub packets: u32,
    pub octets: u32,
}

impl SenderReport {
    /// Writes a compound packet: the report, the CNAME that §6.1 requires, and a BYE if asked for.
    pub fn encode(&self, cname: &str, bye: bool) -> Vec<u8> {
        let report = rtcp_types::SenderReport::builder(self.ssrc)
            .ntp_timestamp(self.ntp.0)
            .rtp_timestamp(self.ticks)
            .packet_count(self.packets)
            .octet_count(self.octets);
        let name = SdesItem::builder(SdesItem::CNAME, &cname[..cname.floor_char_boundary(255)]);
        let names = Sdes::builder().add_chunk(SdesChunk::builder(self.ssrc).add_item(name));
        let mut compound = Compound::builder().add_packet(report).add_packet(names);
        if bye {
            compound = compound.add_packet(Bye::builder().add_source(self.ssrc));
        }
        let mut bytes = vec![0; 512];
        let len = compound.write_into(&mut bytes);
        bytes.truncate(len.expect("a report, 255 bytes of name and a BYE fit"));
        bytes
    }
}

/// The parts of a compound packet, as far as it makes sense. A stray trailing byte hides nothing.
pub fn packets(mut compound: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let [_, _, high, low, ..] = *compound else { return None };
        let len = (usize::from(u16::from_be_bytes([high, low])) + 1) * 4;
        let (packet, rest) = compound.split_at_checked(len)?;
        compound = rest;
        Some(packet)
    })
}

/// Whether it is an APP packet, whose meaning only the application knows (RFC 3550 §6.7).
pub fn is_app(packet: &[u8]) -> bool {
    matches!(packet, [0x80..0xc0, 204, ..])
}

/// What a compound packet from a sender says.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Notice {
    pub report: Option<SenderReport>,
    pub cname: Option<String>,
    pub bye: bool,
    pub has_app_data: bool,
}

impl Notice {
    pub fn parse(compound: &[u8]) -> Self {
        let mut notice = Self::default();
        for packet in packets(compound) {
            notice.read_packet(packet);
        }
        notice
    }

    fn read_packet(&mut self, bytes: &[u8]) {
        match bytes {
            // The first item of the first chunk is where every sender puts its CNAME.
            [_, 202, _, _, _, _, _, _, SdesItem::CNAME, len, text @ ..] => {
                let name = text.get(..usize::from(*len));
                self.cname = name.map(|name| String::from_utf8_lossy(name).into_owned());
            }
            _ if is_app(bytes) => self.has_app_data = true,
            [_, 200 | 203, ..] => match Packet::parse(bytes) {
                Ok(Packet::Sr(report)) => {
                    self.report = Some(SenderReport {
                        ssrc: report.ssrc(),
                        ntp: Ntp(report.ntp_timestamp()),
                        ticks: report.rtp_timestamp(),
                        packets: report.packet_count(),
                        octets: report.octet_count(),
                    });
                }
                Ok(Packet::Bye(_)) => self.bye = true,
                _ => {}
            },
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_goodbye_reads_back_despite_a_stray_byte() {
        let report = SenderReport {
            ssrc: 7,
            ntp: Ntp::from_unix(Micros::millis(1_500)),
            ticks: 9,
            packets: 10,
            octets: 11,
        };
        assert_eq!(report.ntp.0, (2_208_988_801 << 32) + (1 << 31));
        let mut bytes = report.encode("origin", true);
        bytes.push(0);
        let notice = Notice::parse(&bytes);
        assert_eq!(notice.report, Some(report));
        assert_eq!(notice.cname.as_deref(), Some("origin"));
        assert!(notice.bye);
        assert!(!Notice::parse(&report.encode(&"é".repeat(300), false)).bye);
    }
}
