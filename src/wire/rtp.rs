//! RTP (RFC 3550 §5), split into what belongs to the media and what belongs to one session.

use serde::{Deserialize, Serialize};

/// The length of the fixed header. Whatever follows it is the packet's body.
pub const HEADER_LEN: usize = 12;

const VERSION: u8 = 0x80;
const EXTENSION: u8 = 0x10;
const CSRC_COUNT: u8 = 0x0f;
const MARKER: u8 = 0x80;

/// A sequence number, which wraps.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SeqNo(pub u16);

impl SeqNo {
    /// Returns how far this number is ahead of `other`, which is negative if it is the earlier.
    pub fn ahead_of(self, other: Self) -> i16 {
        self.0.wrapping_sub(other.0) as i16
    }

    pub fn plus(self, count: u16) -> Self {
        Self(self.0.wrapping_add(count))
    }
}

/// The header bits that every viewer gets unchanged: extension, CSRC count, marker, payload type.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Flags(pub [u8; 2]);

impl Flags {
    pub fn marked(marker: bool) -> Self {
        Self([0, if marker { MARKER } else { 0 }])
    }

    pub fn marker(self) -> bool {
        self.0[1] & MARKER != 0
    }

    /// Whether the body has a header extension, and no CSRC before that.
    pub fn starts_with_extension(self) -> bool {
        self.0[0] & (EXTENSION | CSRC_COUNT) == EXTENSION
    }

    /// Clears the extension bit and the CSRC count, for a body that is only a piece of the payload.
    pub fn without_extras(self) -> Self {
        Self([0, self.0[1]])
    }
}

/// One packet of media, with nothing in it that names a session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Media<'a> {
    pub flags: Flags,
    pub ticks: u32,
    /// The CSRCs, header extension and payload, without padding.
    pub body: &'a [u8],
}

impl<'a> Media<'a> {
    /// Returns the body without its CSRCs and header extension.
    pub fn payload(&self) -> &'a [u8] {
        let rest =
            self.body.get(4 * usize::from(self.flags.0[0] & CSRC_COUNT)..).unwrap_or_default();
        match *rest {
            [_, _, high, low, ref rest @ ..] if self.flags.0[0] & EXTENSION != 0 => {
                rest.get(4 * usize::from(u16::from_be_bytes([high, low]))..).unwrap_or_default()
            }
            _ => rest,
        }
    }

    pub fn header(&self, seq: SeqNo, ssrc: u32) -> [u8; HEADER_LEN] {
        let mut header = [0; HEADER_LEN];
        header[..2].copy_from_slice(&[VERSION | self.flags.0[0], self.flags.0[1]]);
        header[2..4].copy_from_slice(&seq.0.to_be_bytes());
        header[4..8].copy_from_slice(&self.ticks.to_be_bytes());
        header[8..].copy_from_slice(&ssrc.to_be_bytes());
        header
    }
}

/// A packet as an origin sent it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Packet<'a> {
    pub ssrc: u32,
    pub seq: SeqNo,
    pub media: Media<'a>,
}

impl<'a> Packet<'a> {
    /// Returns `None` for anything but RTP, which includes RTCP on the same port (RFC 5761 §4).
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let rtp = rtp_types::RtpPacket::parse(bytes).ok()?;
        if (200..=207).contains(&bytes[1]) {
            return None;
        }
        Some(Self {
            ssrc: rtp.ssrc(),
            seq: SeqNo(rtp.sequence_number()),
            media: Media {
                flags: Flags([bytes[0] & (EXTENSION | CSRC_COUNT), bytes[1]]),
                ticks: rtp.timestamp(),
                body: &bytes[HEADER_LEN..rtp.payload_offset() + rtp.payload_len()],
            },
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keeps_the_extension_and_drops_the_padding() {
        let header = [0xb0, 0xe0, 0, 7, 0, 0, 0, 9, 0, 0, 0, 1];
        let bytes = [&header[..], &[0xbe, 0xde, 0, 0], b"abc", &[0, 2]].concat();
        let packet = Packet::parse(&bytes).unwrap();
        assert_eq!(packet.media.payload(), b"abc");
        assert!(packet.media.flags.marker());

        let again = [&packet.media.header(SeqNo(7), 1)[..], packet.media.body].concat();
        assert_eq!(again.len(), bytes.len() - 2);
        assert_eq!(Packet::parse(&again), Some(packet));
    }

    #[test]
    fn a_sender_report_is_not_media() {
        let mut report = [0; 28];
        report[..4].copy_from_slice(&[0x80, 200, 0, 6]);
        assert_eq!(Packet::parse(&report), None);
    }
}
