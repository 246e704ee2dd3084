//! Cuts payloads into *units*: the smallest pieces that come out the same in every play of a title.
//!
//! For most codecs a unit is an RTP payload. For a transport stream it is one 188-byte packet,
//! because origins group those differently after a seek. For a program stream, whose packs straddle
//! datagrams, it is what lies between two start codes.

mod bare;
mod nal;
mod ts;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

pub use self::nal::Dependency;
pub(super) use self::ts::Scanner as TsScanner;
use super::rtp::Media;

/// As much of a payload format as the cache needs to know.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Codec {
    H264,
    H265,
    Mp2t,
    /// A program or transport stream with no RTP around it. The marker bit stands for a key frame.
    Bare,
    /// AAC or any other audio, in which a decoder can start at every frame.
    Audio,
    /// Any other format. It is cached as it comes, and its key frames cannot be told apart.
    Opaque,
    /// Data that goes with a picture, such as a camera's events. It is cached like an opaque format,
    /// but may have nothing to say for hours.
    Metadata,
}

impl Codec {
    /// Whether it may have key frames that the box cannot see.
    pub fn is_opaque(self) -> bool {
        matches!(self, Self::Opaque | Self::Metadata)
    }

    /// Whether it has groups of pictures, whose key frames the box can see.
    pub fn shows_key_frames(self) -> bool {
        self != Self::Audio && !self.is_opaque()
    }

    /// Whether a decoder needs parameter sets that a key frame may come without.
    pub fn has_parameter_sets(self) -> bool {
        matches!(self, Self::H264 | Self::H265)
    }

    /// Whether a payload starts a key frame that parameter sets would lead into.
    pub fn starts_key_frame(self, payload: &[u8]) -> bool {
        let role = match self {
            Self::H264 => nal::h264(payload),
            Self::H265 => nal::h265(payload),
            Self::Mp2t | Self::Bare | Self::Audio | Self::Opaque | Self::Metadata => return false,
        };
        role.random_access && !role.filler
    }

    /// Whether a payload holds a sequence parameter set, which the others come with.
    pub fn carries_parameter_sets(self, payload: &[u8]) -> bool {
        match self {
            Self::H264 => nal::h264(payload).has_sps,
            Self::H265 => nal::h265(payload).has_sps,
            Self::Mp2t | Self::Bare | Self::Audio | Self::Opaque | Self::Metadata => false,
        }
    }
}

/// A piece of a payload.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Unit {
    pub len: usize,
    /// This is `None` for *filler*: parameter sets, which origins repeat on a timer of their own,
    /// null packets, and a repeat of the first frame. Filler is stored and sent like the rest, but
    /// says nothing about the position in the title.
    pub hash: Option<u64>,
    /// A decoder can start here.
    pub random_access: bool,
}

/// Cuts one track's payloads, which it must see in order.
#[derive(Debug, Serialize, Deserialize)]
pub struct Cutter {
    codec: Codec,
    /// The timestamp of the frame that last had a random access point. Each has at most one.
    last_random_access: Option<u32>,
    /// This is `None` once the first frame is over.
    first_frame: Option<FirstFrame>,
    ts: ts::Scanner,
    bare: Option<Box<bare::Chunker>>,
}

/// What has come of a play's first frame. VLC sends that frame twice on some plays.
#[derive(Debug, Default, Serialize, Deserialize)]
struct FirstFrame {
    ticks: Option<u32>,
    hashes: Vec<u64>,
}

impl Cutter {
    pub fn new(codec: Codec) -> Self {
        Self {
            codec,
            last_random_access: None,
            first_frame: Some(FirstFrame::default()),
            ts: ts::Scanner::default(),
            bare: None,
        }
    }

    /// Makes a cutter for payloads that do not begin where a play did.
    pub fn midway(codec: Codec) -> Self {
        Self { first_frame: None, ..Self::new(codec) }
    }

    /// Replaces `units` with those of the packet's payload. Their lengths add up to its length.
    ///
    /// Only the first is ever a random access point, so that a packet is not cut in two for one.
    pub fn cut(&mut self, media: &Media<'_>, units: &mut Vec<Unit>) {
        let payload = media.payload();
        units.clear();
        match (self.codec, ts::packets(payload)) {
            (Codec::Mp2t | Codec::Bare, Some(packets)) => {
                units.extend(packets.iter().map(|packet| self.ts.unit(packet)))
            }
            (Codec::Bare, None) => self.bare.get_or_insert_default().cut(payload, units),
            _ => {
                units.push(self.whole(media.ticks, payload));
                return;
            }
        }
        let mut any = false;
        for unit in units.iter_mut() {
            any |= unit.random_access;
            unit.random_access = false;
        }
        if let Some(first) = units.first_mut() {
            first.random_access =
                if self.codec == Codec::Bare { media.flags.marker() } else { any };
        }
    }

    fn whole(&mut self, ticks: u32, payload: &[u8]) -> Unit {
        let role = match self.codec {
            Codec::H264 => nal::h264(payload),
            Codec::H265 => nal::h265(payload),
            Codec::Mp2t | Codec::Bare => nal::Role::default(),
            Codec::Audio | Codec::Opaque | Codec::Metadata => nal::Role::KEY_FRAME,
        };
        let hash = if role.filler { None } else { Some(xxh3_64(payload)) };
        let hash = hash.filter(|&hash| !self.is_repeat(ticks, hash));
        let random_access = role.random_access && self.last_random_access != Some(ticks);
        if random_access {
            self.last_random_access = Some(ticks);
        }
        Unit { len: payload.len(), hash, random_access }
    }

    /// Says whether a payload belongs to the first frame and has been seen before.
    fn is_repeat(&mut self, ticks: u32, hash: u64) -> bool {
        const MAX_PAYLOADS: usize = 2048;
        let Some(first) = &mut self.first_frame else { return false };
        if *first.ticks.get_or_insert(ticks) != ticks {
            self.first_frame = None;
            return false;
        }
        let is_repeat = first.hashes.contains(&hash);
        if !is_repeat && first.hashes.len() < MAX_PAYLOADS {
            first.hashes.push(hash);
        }
        is_repeat
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Says of each payload whether it is a random access point, and whether it is filler.
    fn roles(codec: Codec, payloads: &[(u32, &[u8])]) -> Vec<(bool, bool)> {
        let mut cutter = Cutter::new(codec);
        let mut units = Vec::new();
        let role = |&(ticks, payload): &(u32, &[u8])| {
            cutter.cut(&Media { flags: Default::default(), ticks, body: payload }, &mut units);
            (units[0].random_access, units[0].hash.is_none())
        };
        payloads.iter().map(role).collect()
    }

    #[test]
    fn h264_is_entered_at_the_parameter_sets_or_else_at_the_key_frame() {
        let found = roles(
            Codec::H264,
            &[
                (0, &[0x78, 0, 1, 0x67, 0, 1, 0x68]), // STAP-A: SPS, PPS
                (0, &[0x7c, 0x85]),                   // FU-A: start of an IDR slice
                (1, &[0x41, 1]),
                (2, &[0x7c, 0x85]),
                (3, &[0x7c, 0x45]), // the end of one
                (4, &[0x06, 6, 1]), // recovery point
            ],
        );
        let expected = [
            (true, true),
            (false, false),
            (false, false),
            (true, false),
            (false, false),
            (true, false),
        ];
        assert_eq!(found, expected);
    }

    #[test]
    fn h265_is_entered_at_any_irap_picture() {
        let found = roles(
            Codec::H265,
            &[
                (0, &[32 << 1, 1]),
                (1, &[1 << 1, 1]),
                (2, &[49 << 1, 1, 0x80 | 21]),
                (3, &[48 << 1, 1, 0, 2, 34 << 1, 1, 0, 2, 19 << 1, 1]),
            ],
        );
        assert_eq!(found, [(true, true), (false, false), (true, false), (true, false)]);
    }

    #[test]
    fn a_repeat_is_filler_in_the_first_frame_alone() {
        let found = roles(Codec::Audio, &[(0, b"a"), (0, b"a"), (1, b"a"), (1, b"a")]);
        assert_eq!(found, [(true, false), (false, true), (true, false), (false, false)]);
    }

    #[test]
    fn a_fragmented_audio_frame_is_entered_at_its_first_piece() {
        let found = roles(Codec::Audio, &[(0, b"a"), (0, b"b"), (1024, b"c")]);
        assert_eq!(found, [(true, false), (false, false), (true, false)]);
    }
}
