//! Transport streams (ISO/IEC 13818-1 §2.4.3), whose packets carry continuity counters.

use std::collections::HashMap;

use mpeg2ts_reader::packet::Packet;
use serde::{Deserialize, Serialize};

use super::Findings;
use crate::wire::codec::TsScanner;

/// Returns where the first packet starts, if `piece` is part of a transport stream.
pub(super) fn first_packet(piece: &[u8]) -> Option<usize> {
    let in_sync = |start: usize| {
        piece[start..].iter().step_by(Packet::SIZE).all(|&byte| Packet::is_sync_byte(byte))
    };
    let convincing = |start: usize| {
        start + 2 * Packet::SIZE < piece.len()
            || (start == 0 && piece.len().is_multiple_of(Packet::SIZE))
    };
    (0..piece.len().min(Packet::SIZE)).find(|&start| convincing(start) && in_sync(start))
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct Walker {
    /// The part that has come of the next packet.
    partial: Vec<u8>,
    in_sync: bool,
    /// The last continuity counter of each of the 8,192 possible streams.
    counters: HashMap<u16, u8>,
    clock_pid: Option<u16>,
    scanner: TsScanner,
    /// The hash of the last packet that was not a null packet.
    previous: u64,
}

impl Walker {
    pub fn walk(&mut self, offset: u64, piece: &[u8], findings: &mut Findings) {
        let mut rest = piece;
        while !rest.is_empty() {
            if self.partial.is_empty() && !(self.in_sync && Packet::is_sync_byte(rest[0])) {
                if std::mem::take(&mut self.in_sync) {
                    findings.note_flaw(self.previous);
                    self.counters.clear();
                }
                let Some(start) = first_packet(rest) else { return };
                rest = &rest[start..];
                self.in_sync = true;
            }
            let (part, after) = rest.split_at(rest.len().min(Packet::SIZE - self.partial.len()));
            self.partial.extend_from_slice(part);
            rest = after;
            if let Ok(packet) = <[u8; Packet::SIZE]>::try_from(&self.partial[..]) {
                self.take(
                    &packet,
                    offset + (piece.len() - rest.len()) as u64 - Packet::SIZE as u64,
                    findings,
                );
                self.partial.clear();
            }
        }
    }

    pub fn is_between_packets(&self) -> bool {
        self.in_sync && self.partial.is_empty()
    }

    fn take(&mut self, bytes: &[u8; Packet::SIZE], offset: u64, findings: &mut Findings) {
        let packet = Packet::new(bytes);
        let unit = self.scanner.unit(bytes);
        let Some(hash) = unit.hash else { return };
        let pid = u16::from(packet.pid());
        let field = packet.adaptation_field();
        if unit.random_access {
            findings.note_key_frame(offset);
        }
        if let Some(Ok(clock)) = field.as_ref().map(|field| field.pcr())
            && *self.clock_pid.get_or_insert(pid) == pid
        {
            findings.clocks.push(clock.base() as u32);
        }

        let count = packet.continuity_counter().count();
        let expected = self
            .counters
            .insert(pid, count)
            .map(|last| (last + u8::from(packet.adaptation_control().has_payload())) % 16);
        // §2.4.3.3 allows a packet to be sent twice.
        let excused =
            hash == self.previous || field.is_some_and(|field| field.discontinuity_indicator());
        if expected.is_some_and(|expected| expected != count) && !excused {
            findings.note_flaw(hash ^ self.previous.rotate_left(1));
        }
        self.previous = hash;
    }
}
