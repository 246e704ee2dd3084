//! Takes a program stream apart into pictures and frames of sound, since players take those in RTP
//! and not the stream itself.

use std::collections::VecDeque;

use super::frames::{Frames, Kind};
use super::ps::{self, Header};
use crate::wire::dsmcc::Pts;

const PRIVATE_STREAM: u8 = 0xbd;

/// A picture, or a frame of sound.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Frame {
    pub stream: u8,
    /// The low 32 bits of its time stamp.
    pub shown: u32,
    pub bytes: Vec<u8>,
}

/// Takes a program stream in any pieces, from any place. Each track begins where it can be decoded.
#[derive(Debug, Default)]
pub struct Demuxer {
    pending: Vec<u8>,
    /// The streams with their ids, of which there are at most 48.
    streams: Vec<(u8, Frames)>,
    /// A private stream has been seen, which is how AC-3 and the like are carried.
    pub has_private_stream: bool,
    pub frames: VecDeque<Frame>,
}

impl Demuxer {
    pub fn push(&mut self, bytes: &[u8]) {
        let mut pending = std::mem::take(&mut self.pending);
        pending.extend_from_slice(bytes);
        let mut rest = &pending[..];
        while let Some(len) = self.take(rest) {
            rest = &rest[len..];
        }
        pending.drain(..pending.len() - rest.len());
        self.pending = pending;
    }

    /// Gives out the last picture, once the stream is over.
    pub fn finish(&mut self) {
        for (stream, frames) in &mut self.streams {
            if let Some((shown, bytes)) = frames.finish() {
                self.frames.push_back(Frame { stream: *stream, shown, bytes });
            }
        }
    }

    /// Lists the ids of the MPEG video and audio streams that have had packets.
    pub fn streams(&self) -> impl Iterator<Item = u8> {
        self.streams.iter().map(|&(id, _)| id)
    }

    /// Takes one packet or header. Returns how many bytes it has used, or `None` if it needs more.
    fn take(&mut self, bytes: &[u8]) -> Option<usize> {
        if let [0, 0, 1, id @ 0xbb..=0xff, high, low, ref rest @ ..] = *bytes {
            let packet = rest.get(..u16::from_be_bytes([high, low]).into())?;
            self.packet(id, packet);
            return Some(6 + packet.len());
        }
        (1..=bytes.len().min(14)).find_map(|len| match ps::read(&bytes[..len]) {
            Header::Incomplete => None,
            Header::Bad => Some(1),
            Header::Whole { .. } => Some(len),
        })
    }

    fn packet(&mut self, stream: u8, packet: &[u8]) {
        self.has_private_stream |= stream == PRIVATE_STREAM;
        let Some(kind) = Kind::of(stream) else { return };
        let Some((stamp, payload)) = split(packet) else { return };
        let index = self.streams.iter().position(|&(id, _)| id == stream).unwrap_or_else(|| {
            self.streams.push((stream, Frames::new(kind)));
            self.streams.len() - 1
        });
        let frames = &mut self.streams[index].1;
        frames.push(stamp, payload);
        while let Some((shown, bytes)) = frames.pop() {
            self.frames.push_back(Frame { stream, shown, bytes });
        }
    }
}

/// Splits what follows a packet's length into its time stamp and its payload.
fn split(packet: &[u8]) -> Option<(Option<u32>, &[u8])> {
    let len = (1..=packet.len()).find(|&len| ps::is_whole_pes_header(&packet[..len]))?;
    let (header, payload) = packet.split_at(len);
    let stamp = match header {
        [0x80..=0xbf, flags, _, rest @ ..] => (flags & 0x80 != 0).then_some(rest),
        _ => match &header[header.iter().take_while(|&&byte| byte == 0xff).count()..] {
            [0x40..=0x7f, _, rest @ ..] | rest => Some(rest),
        },
    };
    let stamp = stamp.and_then(|bytes| Pts::parse(*bytes.first_chunk()?));
    Some((stamp.map(|stamp| stamp.ticks() as u32), payload))
}
