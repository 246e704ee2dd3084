//! MPEG-2 transport streams (ISO/IEC 13818-1 §2.4.3).

use mpeg2ts_reader::packet::Packet;
use mpeg2ts_reader::pes::{PesContents, PesHeader};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::Unit;

const NULL_PID: u16 = 0x1fff;

/// Returns the payload as whole packets, if that is what it holds.
pub(super) fn packets(payload: &[u8]) -> Option<&[[u8; Packet::SIZE]]> {
    let (packets, rest) = payload.as_chunks();
    let aligned = packets.iter().all(|packet: &[u8; Packet::SIZE]| Packet::is_sync_byte(packet[0]));
    (aligned && rest.is_empty() && !packets.is_empty()).then_some(packets)
}

/// Finds key frames without waiting for the program tables.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Scanner {
    /// Once video has been seen, audio frames no longer count as random access points.
    has_video: bool,
}

impl Scanner {
    /// Makes a unit of one packet, which must start with the sync byte.
    pub fn unit(&mut self, bytes: &[u8; Packet::SIZE]) -> Unit {
        let packet = Packet::new(bytes);
        Unit {
            len: bytes.len(),
            hash: (u16::from(packet.pid()) != NULL_PID).then(|| xxh3_64(bytes)),
            random_access: packet.payload_unit_start_indicator() && self.is_random_access(&packet),
        }
    }

    fn is_random_access(&mut self, packet: &Packet<'_>) -> bool {
        let flagged =
            packet.adaptation_field().is_some_and(|field| field.random_access_indicator());
        match packet.payload() {
            _ if packet.transport_scrambling_control().is_scrambled() => flagged,
            Some(pes @ [0, 0, 1, 0xe0..=0xef, ..]) => {
                self.has_video = true;
                flagged || starts_key_frame(pes)
            }
            _ => flagged && !self.has_video,
        }
    }
}

/// Looks for a key frame in the content, for multiplexers that never set the random access flag.
fn starts_key_frame(pes: &[u8]) -> bool {
    let Some(header) = PesHeader::from_bytes(pes) else {
        return false;
    };
    let PesContents::Parsed(Some(contents)) = header.contents() else {
        return false;
    };
    contents.payload().windows(5).any(|code| match *code {
        [0, 0, 1, 0xb3, _] => true, // MPEG-2 sequence header
        [0, 0, 1, 0x27 | 0x47 | 0x67 | 0x25 | 0x65, _] => true, // H.264 SPS or IDR slice
        [0, 0, 1, 0x40, 1] => true, // H.265 VPS
        _ => false,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn packet(start: &[u8]) -> [u8; Packet::SIZE] {
        let mut packet = [0xff; Packet::SIZE];
        packet[..start.len()].copy_from_slice(start);
        packet
    }

    #[test]
    fn finds_key_frames_by_flag_or_by_content() {
        let sound = packet(&[0x47, 0x41, 1, 0x30, 1, 0x40, 0, 0, 1, 0xc0, 0, 0, 0x80, 0, 0]);
        let flagged = packet(&[0x47, 0x41, 0, 0x30, 1, 0x40, 0, 0, 1, 0xe0, 0, 0, 0x80, 0, 0]);
        let picture =
            |nal| packet(&[0x47, 0x41, 0, 0x10, 0, 0, 1, 0xe0, 0, 0, 0x80, 0, 0, 0, 0, 1, nal]);
        let mut scanner = Scanner::default();
        let found = [sound, flagged, picture(0x41), picture(0x67), sound]
            .map(|packet| scanner.unit(&packet).random_access);
        assert_eq!(found, [true, true, false, true, false]);
    }

    #[test]
    fn null_packets_are_filler() {
        let mut scanner = Scanner::default();
        assert_eq!(scanner.unit(&packet(&[0x47, 0x1f, 0xff, 0x10])).hash, None);
        assert!(scanner.unit(&packet(&[0x47, 0x01, 0x00, 0x10])).hash.is_some());
    }
}
