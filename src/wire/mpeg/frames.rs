//! Cuts an elementary stream into frames, and works out the times that their packets left out.

use std::collections::VecDeque;

use memchr::memmem;

const PICTURE: u8 = 0x00;
const SEQUENCE_HEADER: u8 = 0xb3;
const GROUP: u8 = 0xb8;
/// This is above the decoder buffer of any level, so a longer frame means some other codec.
const MAX_FRAME_LEN: usize = 2 << 20;
const MAX_STAMPS: usize = 1024;

/// The fields of a picture's header (ISO/IEC 13818-2 §6.2.3) that RTP repeats.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PictureHeader {
    /// The picture's place in its group, in the order shown.
    pub temporal_reference: u16,
    /// The picture's type, which is 1 to 3 for I, P and B.
    pub kind: u8,
    /// Four bits about its backward motion vectors, and four about the forward ones.
    pub vectors: u8,
}

impl PictureHeader {
    pub fn find(frame: &[u8]) -> Option<Self> {
        let &[a, b, _, d, e] = frame[find_code(frame, PICTURE)? + 4..].first_chunk()?;
        let kind = b >> 3 & 7;
        let forward = (d & 7) << 1 | e >> 7;
        let backward = e >> 3 & 0xf;
        let vectors = match kind {
            2 => forward,
            3 => backward << 4 | forward,
            _ => 0,
        };
        Some(Self { temporal_reference: u16::from_be_bytes([a, b]) >> 6, kind, vectors })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Video,
    Audio,
}

impl Kind {
    pub fn of(stream: u8) -> Option<Self> {
        match stream {
            0xc0..=0xdf => Some(Self::Audio),
            0xe0..=0xef => Some(Self::Video),
            _ => None,
        }
    }
}

/// Collects one elementary stream's payloads, and gives out its frames.
#[derive(Debug)]
pub(super) struct Frames {
    kind: Kind,
    bytes: Vec<u8>,
    /// Timestamps, each for the first frame that starts at or after its offset in `bytes`.
    stamps: VecDeque<(usize, u32)>,
    /// How far `bytes` has been searched for the end of the picture.
    searched: usize,
    /// The picture's slices have begun.
    in_slices: bool,
    /// The ticks that a picture lasts, which is unknown until there has been a sequence header.
    picture_time: Option<f64>,
    /// When the group's first picture is shown, or else the next frame of sound.
    base: Option<f64>,
    pictures_in_group: u16,
}

impl Frames {
    pub fn new(kind: Kind) -> Self {
        Self {
            kind,
            bytes: Vec::new(),
            stamps: VecDeque::new(),
            searched: 0,
            in_slices: false,
            picture_time: None,
            base: None,
            pictures_in_group: 0,
        }
    }

    pub fn push(&mut self, stamp: Option<u32>, payload: &[u8]) {
        if self.bytes.len() > MAX_FRAME_LEN || self.stamps.len() > MAX_STAMPS {
            *self = Self::new(self.kind);
        }
        if let Some(stamp) = stamp {
            self.stamps.push_back((self.bytes.len(), stamp));
        }
        self.bytes.extend_from_slice(payload);
    }

    /// Returns the time at which the next whole frame is shown, and that frame.
    pub fn pop(&mut self) -> Option<(u32, Vec<u8>)> {
        loop {
            let frame = match self.kind {
                Kind::Video => self.end_of_picture().map(|end| self.picture(end)),
                Kind::Audio => self.sound(),
            };
            if let Some(frame) = frame? {
                return Some(frame);
            }
        }
    }

    pub fn finish(&mut self) -> Option<(u32, Vec<u8>)> {
        if self.in_slices { self.picture(self.bytes.len()) } else { None }
    }

    fn end_of_picture(&mut self) -> Option<usize> {
        while let Some(found) = memmem::find(&self.bytes[self.searched..], &[0, 0, 1]) {
            self.searched += found;
            match *self.bytes.get(self.searched + 3)? {
                PICTURE | SEQUENCE_HEADER | GROUP if self.in_slices => return Some(self.searched),
                // The stream was joined in the middle of a picture.
                SEQUENCE_HEADER if self.searched > 0 => return Some(self.searched),
                0x01..=0xaf => self.in_slices = true,
                _ => {}
            }
            self.searched += 3;
        }
        self.searched = self.searched.max(self.bytes.len().saturating_sub(2));
        None
    }

    /// Takes the picture that ends at `end`. Returns `None` for what comes before the first picture
    /// that can be decoded and timed.
    fn picture(&mut self, end: usize) -> Option<(u32, Vec<u8>)> {
        const RATES: [f64; 8] = [24e3 / 1001., 24., 25., 30e3 / 1001., 30., 50., 60e3 / 1001., 60.];
        self.searched = 0;
        self.in_slices = false;
        let (stamp, frame) = self.take(find_code(&self.bytes[..end], PICTURE), end);
        if let [0, 0, 1, SEQUENCE_HEADER, _, _, _, code, ..] = frame[..] {
            let rate = usize::from(code & 0xf).checked_sub(1).and_then(|index| RATES.get(index));
            self.picture_time = rate.map(|rate| 90_000.0 / rate);
        }
        let step = self.picture_time?;
        let place = PictureHeader::find(&frame)?.temporal_reference;
        if find_code(&frame, GROUP).is_some() {
            let length = f64::from(std::mem::take(&mut self.pictures_in_group)) * step;
            self.base = self.base.map(|base| base + length);
        }
        self.pictures_in_group = self.pictures_in_group.max(place + 1);
        self.base = stamp.map(|stamp| f64::from(stamp) - f64::from(place) * step).or(self.base);
        Some((ticks(self.base? + f64::from(place) * step), frame))
    }

    /// Takes a frame of audio. Returns `None` if more bytes are needed, and `Some(None)` if it has
    /// skipped some.
    fn sound(&mut self) -> Option<Option<(u32, Vec<u8>)>> {
        let header = |at: usize| sound_header(*self.bytes.get(at..)?.first_chunk()?);
        let last = self.bytes.len().checked_sub(4)?;
        let Some((len, length)) = header(0) else {
            let next = (1..=last).find(|&at| header(at).is_some());
            self.take(None, next.unwrap_or(last + 1));
            return Some(None);
        };
        // Until there has been a frame, a header may be a chance pattern: the next must follow it.
        if self.bytes.len() < len + if self.base.is_none() { 4 } else { 0 } {
            return None;
        }
        if self.base.is_none() && header(len).is_none() {
            self.take(None, 1);
            return Some(None);
        }
        let (stamp, frame) = self.take(Some(0), len);
        let shown = stamp.map(f64::from).or(self.base);
        self.base = shown.map(|shown| shown + length);
        Some(shown.map(|shown| (ticks(shown), frame)))
    }

    /// Takes the bytes up to `end`, and the stamp for a frame that `starts` among them.
    fn take(&mut self, starts: Option<usize>, end: usize) -> (Option<u32>, Vec<u8>) {
        let mut stamp = None;
        while let Some((_, own)) = self.stamps.pop_front_if(|(at, _)| Some(*at) <= starts) {
            stamp = Some(own);
        }
        for (at, _) in &mut self.stamps {
            *at = at.saturating_sub(end);
        }
        (stamp, self.bytes.drain(..end).collect())
    }
}

fn find_code(bytes: &[u8], code: u8) -> Option<usize> {
    memmem::find(bytes, &[0, 0, 1, code])
}

fn ticks(time: f64) -> u32 {
    time.round() as i64 as u32
}

/// Reads a frame's length in bytes and in ticks (ISO/IEC 11172-3 §2.4.2.3, 13818-3 §2.4.2.3).
fn sound_header([sync, b, c, _]: [u8; 4]) -> Option<(usize, f64)> {
    const KILOBITS: [[u16; 14]; 5] = [
        [32, 64, 96, 128, 160, 192, 224, 256, 288, 320, 352, 384, 416, 448],
        [32, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 384],
        [32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320],
        [32, 48, 56, 64, 80, 96, 112, 128, 144, 160, 176, 192, 224, 256],
        [8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160],
    ];
    // The version and layer give the row above, the samples in a frame, and the bytes in a slot.
    let (row, samples, slot) = match (sync, b & 0xfe) {
        (0xff, 0xfe) => (0, 384, 4),
        (0xff, 0xfc) => (1, 1152, 1),
        (0xff, 0xfa) => (2, 1152, 1),
        (0xff, 0xf6) => (3, 384, 4),
        (0xff, 0xf4) => (4, 1152, 1),
        (0xff, 0xf2) => (4, 576, 1),
        _ => return None,
    };
    let bits = usize::from(*KILOBITS[row].get(usize::from(c >> 4).checked_sub(1)?)?) * 1_000;
    let hertz =
        [44_100, 48_000, 32_000].get(usize::from(c >> 2 & 3))? / if row < 3 { 1 } else { 2 };
    let slots = samples / 8 / slot * bits / hertz + usize::from(c >> 1 & 1);
    Some((slots * slot, samples as f64 * 90_000.0 / hertz as f64))
}
