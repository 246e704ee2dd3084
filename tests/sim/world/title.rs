//! Synthetic titles. Every payload is well formed, and all but deliberate repeats are unique.

use millpond::wire::Micros;

pub const TS_PACKET: usize = 188;

#[derive(Clone, Debug)]
pub struct Unit {
    pub due: Micros,
    pub ticks: u32,
    pub payload: Vec<u8>,
    pub marker: bool,
    pub key: bool,
}

#[derive(Clone, Debug)]
pub struct Track {
    pub media: &'static str,
    pub hertz: u32,
    pub is_ts: bool,
    pub units: Vec<Unit>,
}

#[derive(Clone, Debug)]
pub struct Title {
    pub duration: Micros,
    pub tracks: Vec<Track>,
}

impl Title {
    /// The same title, described with no parameter sets.
    pub fn without_fmtp(mut self) -> Self {
        for track in &mut self.tracks {
            track.media = track.media.split("\r\na=fmtp").next().unwrap();
        }
        self
    }
}

/// How to make a title.
#[derive(Clone, Copy, Debug)]
pub struct Recipe {
    pub seconds: u32,
    pub seed: u32,
    /// Frames from one key frame to the next, at ten a second.
    pub gop: u32,
    pub payload_len: usize,
    pub silent: bool,
    /// Its B-frames say that nothing refers to them.
    pub layered: bool,
    /// The picture repeats after this many frames.
    pub loop_frames: u32,
}

impl Recipe {
    pub fn seconds(seconds: u32) -> Self {
        Self {
            seconds,
            seed: 0,
            gop: 20,
            payload_len: 100,
            silent: false,
            layered: false,
            loop_frames: u32::MAX,
        }
    }

    /// H.264 with B-frames, and AAC.
    pub fn film(self) -> Title {
        let media = "video 0 RTP/AVP 96\r\na=rtpmap:96 H264/90000\r\na=fmtp:96 sprop-parameter-sets=ZwECAw==";
        self.title(vec![self.video(media), self.audio()])
    }

    pub fn opaque(self) -> Title {
        self.title(vec![self.video("video 0 RTP/AVP 32"), self.audio()])
    }

    /// Each unit is one 188-byte packet, and every fifth is a null packet.
    pub fn transport_stream(self) -> Title {
        const PER_FRAME: u32 = 10;
        let unit = |index: u32| {
            let key = index.is_multiple_of(self.gop * PER_FRAME);
            let mut payload = match (key, index % 5) {
                (true, _) => self.fill(&[0x47, 0x41, 0, 0x30, 1, 0x40, 0, 0, 1, 0xe0], index),
                (_, 4) => vec![0x47, 0x1f, 0xff, 0x10],
                _ => self.fill(&[0x47, 0x01, 0, 0x10], index),
            };
            payload.resize(TS_PACKET, 0xff);
            Unit {
                due: Micros::millis(10) * index.into(),
                ticks: index * 900,
                payload,
                marker: false,
                key,
            }
        };
        let units = (0..self.seconds * 10 * PER_FRAME).map(unit).collect();
        self.title(vec![Track { media: "video 0 RTP/AVP 33", hertz: 90_000, is_ts: true, units }])
    }

    fn title(self, tracks: Vec<Track>) -> Title {
        Title { duration: Micros::secs(self.seconds.into()), tracks }
    }

    fn video(self, media: &'static str) -> Track {
        let mut units = Vec::new();
        for frame in 0..self.seconds * 10 {
            let within = frame % self.gop;
            let key = frame.is_multiple_of(self.gop);
            // Sent as I P B P B, shown as I B P B P.
            let shown = match within % 2 {
                1 if within + 1 < self.gop => frame + 1,
                0 if !key => frame - 1,
                _ => frame,
            };
            let pieces = if key { 4 } else { 2 };
            for piece in 0..pieces {
                let first = piece == 0;
                let last = piece + 1 == pieces;
                let fragment = u8::from(first) << 7 | u8::from(last) << 6 | if key { 5 } else { 1 };
                let header = if self.layered && shown < frame { 0x1c } else { 0x7c };
                let payload = self.fill(&[header, fragment], frame % self.loop_frames * 4 + piece);
                let due = Micros::millis(100) * frame.into();
                units.push(Unit {
                    due,
                    ticks: shown * 9_000,
                    payload,
                    marker: last,
                    key: key && first,
                });
            }
        }
        Track { media, hertz: 90_000, is_ts: false, units }
    }

    fn audio(self) -> Track {
        let unit = |index: u32| Unit {
            due: Micros::millis(40) * index.into(),
            ticks: index * 1_920,
            payload: self.fill(&[0, 16], if self.silent { 0 } else { index })[..10].into(),
            marker: true,
            key: true,
        };
        let media = "audio 0 RTP/AVP 97\r\na=rtpmap:97 MPEG4-GENERIC/48000";
        Track {
            media,
            hertz: 48_000,
            is_ts: false,
            units: (0..self.seconds * 25).map(unit).collect(),
        }
    }

    fn fill(self, header: &[u8], index: u32) -> Vec<u8> {
        let mut payload = [header, &self.seed.to_be_bytes(), &index.to_be_bytes()].concat();
        payload.resize(payload.len().max(self.payload_len), 7);
        payload
    }
}

impl Title {
    pub fn bytes(&self) -> usize {
        self.tracks.iter().flat_map(|track| &track.units).map(|unit| unit.payload.len()).sum()
    }

    /// The time from one key frame to the next.
    pub fn gop(&self) -> Micros {
        let second = self.tracks[0].units[1..].iter().find(|unit| unit.key);
        second.map_or(self.duration, |unit| unit.due)
    }

    /// The time of the last key frame at or before `position`.
    pub fn key_frame_before(&self, position: Micros) -> Micros {
        let keys = self.tracks[0].units.iter().filter(|unit| unit.key && unit.due <= position);
        keys.map(|unit| unit.due).next_back().unwrap_or_default()
    }
}

impl Track {
    /// Whether all its units are alike.
    pub fn is_silent(&self) -> bool {
        self.units[1].payload == self.units[2].payload
    }

    pub fn index_at(&self, position: Micros) -> usize {
        self.units.partition_point(|unit| unit.due < position)
    }
}
