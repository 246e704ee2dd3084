//! Cuts frames into RTP payloads, and writes the SDP that says how to put them together again.

mod mpeg_video;

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD as BASE64;

use super::ClockRate;
use super::rtp::Flags;

/// With its headers, a payload this long passes an IPv6 tunnel whole.
pub const MAX_PAYLOAD_LEN: usize = 1_380;
/// An AU header has 13 bits for a frame's length (RFC 3640 §3.3.6).
const MAX_AAC_FRAME_LEN: usize = (1 << 13) - 1;

/// How one track travels in RTP.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Format {
    /// H.264 video (RFC 6184).
    H264(Nals),
    /// H.265 video (RFC 7798).
    H265(Nals),
    /// AAC audio (RFC 3640), with its AudioSpecificConfig.
    Aac { config: Vec<u8>, clock: ClockRate, channels: u8 },
    /// Opus audio (RFC 7587).
    Opus { stereo: bool },
    /// MPEG audio of layers I to III (RFC 2250 §3.5).
    MpegAudio,
    /// MPEG-1 or MPEG-2 video (RFC 2250 §3.4).
    MpegVideo,
    /// An MPEG-2 transport stream (RFC 2250 §2). A frame is up to seven transport packets.
    Mp2t,
}

/// The parameters of a track whose frames are NAL units, each behind its length.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Nals {
    pub length_size: usize,
    pub parameter_sets: Vec<Vec<u8>>,
}

/// A frame that cannot be what its track says it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a frame does not fit its track's format")]
pub struct BadFrame;

/// One payload: a header of ours, and a piece of the frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Payload<'a> {
    head: [u8; 4],
    head_len: usize,
    pub body: &'a [u8],
}

impl<'a> Payload<'a> {
    fn new<const N: usize>(head: [u8; N], body: &'a [u8]) -> Self {
        let mut padded = [0; 4];
        padded[..N].copy_from_slice(&head);
        Self { head: padded, head_len: N, body }
    }

    pub fn head(&self) -> &[u8] {
        &self.head[..self.head_len]
    }
}

impl Format {
    pub fn clock(&self) -> ClockRate {
        match self {
            Self::Aac { clock, .. } => *clock,
            Self::Opus { .. } => ClockRate::OPUS,
            _ => ClockRate::MPEG,
        }
    }

    pub fn is_sound(&self) -> bool {
        matches!(self, Self::Aac { .. } | Self::Opus { .. } | Self::MpegAudio)
    }

    /// Returns the header bits of a packet, which may be the `last` of its frame.
    pub fn flags(&self, last: bool) -> Flags {
        // In these three formats the marker would stand for a break in the clock or in the speech.
        let marks_frames = !matches!(self, Self::Opus { .. } | Self::MpegAudio | Self::Mp2t);
        Flags([0, Flags::marked(last && marks_frames).0[1] | self.payload_type()])
    }

    /// Writes the track's section of an SDP, without its control attribute.
    pub fn describe(&self) -> String {
        let (name, parameters) = match self {
            Self::H264(nals) => {
                let is_sps = |set: &&Vec<u8>| set.len() >= 4 && set[0] & 0x1f == 7;
                let profile = nals.parameter_sets.iter().find(is_sps);
                let profile = profile.map(|sps| format!("profile-level-id={}", hex(&sps[1..4])));
                let sets = nals.list("sprop-parameter-sets", |_| true);
                ("H264/90000".into(), vec![Some("packetization-mode=1".into()), profile, sets])
            }
            Self::H265(nals) => {
                let lists = [("sprop-vps", 32), ("sprop-sps", 33), ("sprop-pps", 34)]
                    .map(|(name, kind)| nals.list(name, |header| header >> 1 == kind));
                ("H265/90000".into(), lists.into())
            }
            Self::Aac { config, clock, channels } => {
                const HBR: &str = "streamtype=5;profile-level-id=1;mode=AAC-hbr;\
                                   sizelength=13;indexlength=3;indexdeltalength=3";
                let name = format!("MPEG4-GENERIC/{}/{channels}", clock.hertz());
                (name, vec![Some(format!("{HBR};config={}", hex(config)))])
            }
            Self::Opus { stereo } => {
                ("opus/48000/2".into(), vec![Some(format!("sprop-stereo={}", u8::from(*stereo)))])
            }
            Self::MpegAudio => ("MPA/90000".into(), vec![]),
            Self::MpegVideo => ("MPV/90000".into(), vec![]),
            Self::Mp2t => ("MP2T/90000".into(), vec![]),
        };
        let media = if self.is_sound() { "audio" } else { "video" };
        let number = self.payload_type();
        let section = format!("m={media} 0 RTP/AVP {number}\r\na=rtpmap:{number} {name}\r\n");
        match parameters.into_iter().flatten().collect::<Vec<String>>() {
            parameters if parameters.is_empty() => section,
            parameters => format!("{section}a=fmtp:{number} {}\r\n", parameters.join(";")),
        }
    }

    pub fn packetise<'a>(&self, frame: &'a [u8]) -> Result<Vec<Payload<'a>>, BadFrame> {
        let pieces = || frame.chunks(MAX_PAYLOAD_LEN - 4).enumerate();
        Ok(match self {
            Self::H264(nals) => nals.packetise(frame, 1, |header, flags, piece| {
                Payload::new([header[0] & 0xe0 | 28, flags | header[0] & 0x1f], piece)
            })?,
            Self::H265(nals) => nals.packetise(frame, 2, |header, flags, piece| {
                let kind = header[0] >> 1 & 0x3f;
                Payload::new([header[0] & 0x81 | 49 << 1, header[1], flags | kind], piece)
            })?,
            Self::Aac { .. } if frame.len() > MAX_AAC_FRAME_LEN => return Err(BadFrame),
            Self::Aac { .. } => {
                let [high, low] = ((frame.len() as u16) << 3).to_be_bytes();
                pieces().map(|(_, piece)| Payload::new([0, 16, high, low], piece)).collect()
            }
            // None of these has a way to go in pieces, or to name an offset that large.
            Self::Opus { .. } | Self::Mp2t | Self::MpegAudio if frame.len() > 60_000 => {
                return Err(BadFrame);
            }
            Self::Opus { .. } | Self::Mp2t => vec![Payload::new([], frame)],
            Self::MpegAudio => {
                let offset = |index| ((index * (MAX_PAYLOAD_LEN - 4)) as u32).to_be_bytes();
                pieces().map(|(index, piece)| Payload::new(offset(index), piece)).collect()
            }
            Self::MpegVideo => mpeg_video::packetise(frame),
        })
    }

    fn payload_type(&self) -> u8 {
        match self {
            Self::MpegAudio => 14,
            Self::MpegVideo => 32,
            Self::Mp2t => 33,
            Self::H264(_) | Self::H265(_) => 96,
            Self::Aac { .. } | Self::Opus { .. } => 97,
        }
    }
}

impl Nals {
    /// Writes an SDP parameter that lists the parameter sets whose first byte `fits`, if any does.
    fn list(&self, name: &str, fits: impl Fn(u8) -> bool) -> Option<String> {
        let sets = self
            .parameter_sets
            .iter()
            .filter(|set| set.first().is_some_and(|&header| fits(header)));
        let sets: Vec<_> = sets.map(|set| BASE64.encode(set)).collect();
        (!sets.is_empty()).then(|| format!("{name}={}", sets.join(",")))
    }

    /// Makes a payload of each unit, or several if it is long. `fragment` makes one of those from
    /// the unit's header, the start and end flags, and a piece of the unit.
    fn packetise<'a>(
        &self,
        mut frame: &'a [u8],
        header_len: usize,
        fragment: impl Fn(&[u8], u8, &'a [u8]) -> Payload<'a>,
    ) -> Result<Vec<Payload<'a>>, BadFrame> {
        /// An 8K picture has a few hundred slices.
        const MAX_UNITS: usize = 4_096;
        let mut payloads = Vec::new();
        for _ in 0..MAX_UNITS {
            if frame.is_empty() {
                return Ok(payloads);
            }
            let (len, rest) = frame.split_at_checked(self.length_size).ok_or(BadFrame)?;
            let len = len.iter().fold(0, |len, &byte| len << 8 | usize::from(byte));
            let (unit, after) = rest.split_at_checked(len).ok_or(BadFrame)?;
            frame = after;
            if unit.len() > MAX_PAYLOAD_LEN {
                let (header, body) = unit.split_at(header_len);
                let pieces = body.chunks(MAX_PAYLOAD_LEN - header_len - 1);
                let last = pieces.len() - 1;
                for (index, piece) in pieces.enumerate() {
                    let flags = u8::from(index == 0) << 7 | u8::from(index == last) << 6;
                    payloads.push(fragment(header, flags, piece));
                }
            } else if !unit.is_empty() {
                payloads.push(Payload::new([], unit));
            }
        }
        Err(BadFrame)
    }
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn nals() -> Nals {
        Nals { length_size: 2, parameter_sets: vec![vec![0x67, 0x64, 0, 0x1f], vec![0x68, 0xee]] }
    }

    fn heads(format: &Format, frame: &[u8]) -> Vec<(Vec<u8>, usize)> {
        let payloads = format.packetise(frame).unwrap();
        payloads.iter().map(|payload| (payload.head().into(), payload.body.len())).collect()
    }

    #[test]
    fn a_long_unit_goes_in_fragments_and_a_short_one_whole() {
        let frame = |header: &[u8]| [&[0, 2, 6, 1, 0x0b, 0xb8][..], header, &[7; 2_998]].concat();
        assert_eq!(
            heads(&Format::H264(nals()), &frame(&[0x65, 7])),
            [(vec![], 2), (vec![0x7c, 0x85], 1378), (vec![0x7c, 5], 1378), (vec![0x7c, 0x45], 243)]
        );
        let h265 = heads(&Format::H265(nals()), &frame(&[0x26, 1]));
        assert_eq!((&h265[1].0[..], &h265[3].0[..]), (&[0x62, 1, 0x93][..], &[0x62, 1, 0x53][..]));
    }

    #[test]
    fn a_length_that_leads_out_of_the_frame_is_refused() {
        for frame in [&[0, 3, 1, 2][..], &[0, 1, 1, 0], &[0; 10_000]] {
            assert_eq!(Format::H264(nals()).packetise(frame), Err(BadFrame));
        }
    }

    #[test]
    fn each_piece_of_sound_says_where_it_belongs() {
        let aac = Format::Aac { config: vec![], clock: ClockRate::OPUS, channels: 6 };
        let whole_size = vec![0, 16, 0x3e, 0x80];
        assert_eq!(heads(&aac, &[1; 2_000]), [(whole_size.clone(), 1376), (whole_size, 624)]);
        assert_eq!(heads(&Format::MpegAudio, &[1; 1_440])[1], (vec![0, 0, 5, 0x60], 64));
    }

    #[test]
    fn the_description_has_the_parameter_sets() {
        assert_eq!(
            Format::H264(nals()).describe(),
            "m=video 0 RTP/AVP 96\r\na=rtpmap:96 H264/90000\r\na=fmtp:96 packetization-mode=1;\
             profile-level-id=64001f;sprop-parameter-sets=Z2QAHw==,aO4=\r\n"
        );
    }
}
