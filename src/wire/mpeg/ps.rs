//! Program streams: MPEG-2 (ISO/IEC 13818-1 §2.5.3) and MPEG-1 (ISO/IEC 11172-1 §2.4.3).

use memchr::memmem;
use serde::{Deserialize, Serialize};

use super::Findings;
use super::video::Video;
use crate::wire::Micros;
use crate::wire::dsmcc::Pts;

const END_CODE: u8 = 0xb9;
const PACK: u8 = 0xba;
const PACK_START: [u8; 4] = [0, 0, 1, PACK];
const SYSTEM_HEADER_START: [u8; 4] = [0, 0, 1, 0xbb];
const SEQUENCE_START: [u8; 4] = [0, 0, 1, 0xb3];

/// Returns where in `piece` to start a decoder: at the pack that has a sequence header, or else at
/// the last pack, whose picture is still to come.
pub(super) fn entry_point(piece: &[u8]) -> Option<usize> {
    let before_picture = memmem::find(piece, &SEQUENCE_START)
        .and_then(|at| memmem::rfind(&piece[..at], &PACK_START));
    before_picture.or_else(|| memmem::rfind(piece, &PACK_START))
}

/// Recognises the first pack of a stream, which has a system header right behind its own.
pub(super) fn is_first_pack(piece: &[u8]) -> bool {
    piece.starts_with(&PACK_START)
        && memmem::find(&piece[..piece.len().min(32)], &SYSTEM_HEADER_START).is_some()
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct Walker {
    /// The part that has come of the next header.
    header: Vec<u8>,
    /// The number of bytes left of the present packet.
    payload: usize,
    /// The present packet belongs to the video.
    in_video: bool,
    /// This is false until the first pack, and after a flaw until the next.
    in_sync: bool,
    ended: bool,
    video_id: Option<u8>,
    video: Video,
    pack_at: u64,
    packet_at: u64,
    clock: u32,
    /// The present pack's rate, in units of 50 bytes a second.
    mux_rate: u32,
}

/// What some bytes are, when read as the header of a pack or a packet.
pub(super) enum Header {
    Incomplete,
    Bad,
    Whole { clock: Option<u32>, payload: usize },
}

impl Walker {
    pub fn walk(&mut self, offset: u64, piece: &[u8], findings: &mut Findings) {
        let mut rest = piece;
        while let [byte, after @ ..] = rest {
            if self.payload > 0 {
                let (payload, after) = rest.split_at(self.payload.min(rest.len()));
                self.take_payload(payload, findings);
                rest = after;
            } else {
                rest = after;
                self.take_header_byte(*byte, offset + (piece.len() - rest.len()) as u64, findings);
            }
        }
        if !self.in_sync {
            self.packet_at = offset + piece.len() as u64;
        }
    }

    pub fn checked_to(&self) -> u64 {
        self.packet_at
    }

    pub fn time_into_pack(&self, offset: u64) -> Micros {
        let micros = ((offset - self.pack_at) * (1_000_000 / 50)).checked_div(self.mux_rate.into());
        Micros(micros.unwrap_or(0) as i64)
    }

    pub fn is_between_packets(&self) -> bool {
        self.in_sync && self.payload == 0 && self.header.iter().all(|&byte| byte == 0)
    }

    pub fn has_ended(&self) -> bool {
        self.ended
    }

    fn take_payload(&mut self, payload: &[u8], findings: &mut Findings) {
        self.payload -= payload.len();
        if self.in_video {
            let seen = self.video.scan(payload);
            if seen.key_frame {
                findings.note_key_frame(self.pack_at);
            }
            if seen.missing_rows {
                findings.note_flaw(self.clock.into());
            }
        }
    }

    /// Adds a byte to the next header. `end` is the stream's offset just after that byte.
    fn take_header_byte(&mut self, byte: u8, end: u64, findings: &mut Findings) {
        // Video CDs pad their packs with zeros.
        let is_padding = byte == 0 && self.header == [0, 0];
        if !is_padding {
            self.header.push(byte);
        }
        let is_pack = PACK_START.starts_with(&self.header[..self.header.len().min(4)]);
        let header = if self.in_sync || is_pack { read(&self.header) } else { Header::Bad };
        match header {
            Header::Incomplete => {}
            Header::Bad => {
                if std::mem::take(&mut self.in_sync) {
                    let into_pack = (end - self.pack_at) & 0xffff_ffff;
                    findings.note_flaw(u64::from(self.clock) << 32 | into_pack);
                    self.video.lose_track();
                }
                self.header.clear();
                if byte == 0 {
                    self.header.push(0);
                }
            }
            Header::Whole { clock, payload } => {
                let id = self.header[3];
                self.packet_at = end - self.header.len() as u64;
                self.payload = payload;
                self.in_sync = true;
                self.ended = id == END_CODE;
                self.in_video =
                    (0xe0..=0xef).contains(&id) && *self.video_id.get_or_insert(id) == id;
                if let Some(clock) = clock {
                    self.clock = clock;
                    self.pack_at = self.packet_at;
                    self.mux_rate = mux_rate(&self.header);
                    findings.clocks.push(clock);
                }
                self.header.clear();
            }
        }
    }
}

pub(super) fn read(header: &[u8]) -> Header {
    let pack = |clock, payload| Header::Whole { clock: Some(clock), payload };
    match *header {
        [0] | [0, 0] | [0, 0, 1] => Header::Incomplete,
        [0, 0, 1, END_CODE] => Header::Whole { clock: None, payload: 0 },
        [0, 0, 1, PACK, a @ 0x20..=0x2f, b, c, d, e, _, _, _] => {
            Pts::parse([a, b, c, d, e]).map_or(Header::Bad, |scr| pack(scr.ticks() as u32, 0))
        }
        [0, 0, 1, PACK, a @ 0x40..=0x7f, b, c, d, e, _, _, _, _, stuffing]
            if a & c & e & 4 != 0 =>
        {
            let [a, b, c, d, e] = [a, b, c, d, e].map(u32::from);
            pack(
                (a >> 3 & 3) << 30
                    | (a & 3) << 28
                    | b << 20
                    | (c >> 3) << 15
                    | (c & 3) << 13
                    | d << 5
                    | e >> 3,
                usize::from(stuffing & 7),
            )
        }
        [0, 0, 1, PACK, ref rest @ ..] if rest.len() < 10 => Header::Incomplete,
        [0, 0, 1, 0xbb..=0xff] | [0, 0, 1, 0xbb..=0xff, _] => Header::Incomplete,
        [0, 0, 1, id @ 0xbb..=0xff, high, low, ref rest @ ..] => {
            let len = usize::from(u16::from_be_bytes([high, low]));
            // Only the video is looked into, so only its header has to be told from its payload.
            if (0xe0..=0xef).contains(&id) && rest.len() < len && !is_whole_pes_header(rest) {
                Header::Incomplete
            } else {
                Header::Whole { clock: None, payload: len - rest.len() }
            }
        }
        _ => Header::Bad,
    }
}

/// Reads the rate from a whole pack header.
fn mux_rate(header: &[u8]) -> u32 {
    match *header {
        [_, _, _, _, 0x20..=0x2f, .., a, b, c] => u32::from_be_bytes([0, a & 0x7f, b, c]) >> 1,
        [.., a, b, c, _] => u32::from_be_bytes([0, a, b, c]) >> 2,
        _ => 0,
    }
}

/// Says whether the bytes that follow a packet's length hold all of its PES header.
pub(super) fn is_whole_pes_header(header: &[u8]) -> bool {
    const MAX_STUFFING: usize = 16;
    if let [0x80..=0xbf, ref rest @ ..] = *header {
        return rest.get(1).is_some_and(|&len| rest.len() >= 2 + usize::from(len));
    }
    let mut rest =
        &header[header.iter().take(MAX_STUFFING).take_while(|&&byte| byte == 0xff).count()..];
    if let [0x40..=0x7f, ..] = rest {
        rest = rest.get(2..).unwrap_or_default();
    }
    match rest.first() {
        None => false,
        Some(0x20..=0x2f) => rest.len() >= 5,
        Some(0x30..=0x3f) => rest.len() >= 10,
        Some(_) => true,
    }
}
