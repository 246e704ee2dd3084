//! The little that a cache needs from a session description (RFC 8866). The viewer always gets
//! the origin's own bytes, so nothing here writes SDP, and a line we cannot read is skipped.

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::Xxh3Default;

use super::codec::Codec;
use super::rtsp::Range;
use super::{ClockRate, Micros};

/// These attributes differ between two sessions of the same content.
const PER_SESSION: [&str; 9] = [
    "control",
    "ssrc",
    "ssrc-group",
    "ts-refclk",
    "mediaclk",
    "source-filter",
    "rtcp",
    "tool",
    "x-gst-clock",
];
/// These encodings mend losses, and name the packets that they are for by the origin's numbers:
/// retransmission (RFC 4588) and forward error correction (RFC 5109 and RFC 8627).
const REPAIR_ENCODINGS: [&str; 3] = ["rtx/", "ulpfec/", "flexfec"];

/// A title, as its origin describes it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sdp {
    pub control: Option<String>,
    /// What the origin calls the start. It is not zero where an edit list delays the first frame.
    pub start: Option<Micros>,
    /// This is `None` for a live stream, and for a recording whose origin does not know.
    pub duration: Option<Micros>,
    pub tracks: Vec<Track>,
    pub encrypted: bool,
    /// A timestamp gives the time on a clock that viewers read too (RFC 7273 §5.2).
    pub has_reference_clock: bool,
    /// It was written by live555's server.
    pub is_from_live555: bool,
    /// A hash that changes when the content does, as far as SDP can tell.
    pub fingerprint: u64,
    /// The same without any range that is given in dates. A time-shift buffer's slides all the time.
    pub undated_fingerprint: u64,
}

/// One `m=` section.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Track {
    pub control: Option<String>,
    pub codec: Codec,
    pub clock: Option<ClockRate>,
    /// It gives the parameter sets of H.264 (RFC 6184 §8.1) or H.265 (RFC 7798 §7.1).
    pub has_parameter_sets: bool,
    /// It offers to make up for lost packets.
    pub repairs_loss: bool,
    /// It is marked `sendonly`, which is how ONVIF tells a back channel from the camera's own tracks.
    pub is_send_only: bool,
    format: String,
}

impl Sdp {
    pub fn parse(bytes: &[u8]) -> Self {
        let mut sdp = Self::default();
        let mut fingerprint = Xxh3Default::new();
        let mut undated = Xxh3Default::new();
        for line in String::from_utf8_lossy(bytes).lines() {
            let lasting = match line.trim().split_once('=') {
                Some(("m", media)) => {
                    let mut words: Vec<_> = media.split_ascii_whitespace().collect();
                    sdp.tracks.push(Track::new(&words));
                    if let Some(port) = words.get_mut(1) {
                        *port = "";
                    }
                    words.join(" ")
                }
                Some(("a", attribute)) => {
                    let (name, value) = attribute.split_once(':').unwrap_or((attribute, ""));
                    sdp.read_attribute(name, value.trim());
                    if PER_SESSION.contains(&name) {
                        continue;
                    }
                    attribute.into()
                }
                // These hold session ids, addresses, the time of day and measured bit rates.
                Some(("o" | "c" | "t" | "b", _)) | None => continue,
                Some(_) => line.trim().into(),
            };
            fingerprint.update(lasting.as_bytes());
            fingerprint.update(b"\n");
            if !is_range_in_dates(&lasting) {
                undated.update(lasting.as_bytes());
                undated.update(b"\n");
            }
        }
        sdp.fingerprint = fingerprint.digest();
        sdp.undated_fingerprint = undated.digest();
        sdp
    }

    fn read_attribute(&mut self, name: &str, value: &str) {
        match (name, self.tracks.last_mut()) {
            ("control", Some(track)) => track.control = Some(value.into()),
            ("control", None) => self.control = Some(value.into()),
            ("rtpmap", Some(track)) => track.read_rtpmap(value),
            ("sendonly", Some(track)) => track.is_send_only = true,
            ("fmtp", Some(track)) => track.read_fmtp(value),
            ("range", _) => {
                // The end counts whatever the start is, because GStreamer describes a 14 s file as
                // `npt=now-14`.
                let Some(Range { start, end }) = Range::parse(value) else { return };
                self.start = self.start.into_iter().chain(start).min();
                self.duration = self.duration.max(end.filter(|&end| end > Micros::ZERO));
            }
            ("mediaclk", _) => self.has_reference_clock |= value.contains("direct"),
            ("tool", _) => self.is_from_live555 |= value.starts_with("LIVE555"),
            ("crypto" | "key-mgmt", _) => self.encrypted = true,
            _ => {}
        }
    }
}

fn is_range_in_dates(attribute: &str) -> bool {
    attribute.strip_prefix("range:").is_some_and(|range| range.trim_start().starts_with("clock"))
}

impl Track {
    fn new(words: &[&str]) -> Self {
        let format = words.get(3).copied().unwrap_or_default();
        // The static payload types of RFC 3551 §6 need no rtpmap.
        let hertz = match format.parse() {
            Ok(0 | 3..=5 | 7..=9 | 12 | 13 | 15 | 18) => 8_000,
            Ok(6) => 16_000,
            Ok(10 | 11) => 44_100,
            Ok(16) => 11_025,
            Ok(17) => 22_050,
            Ok(14 | 25 | 26 | 28 | 31..=34u8) => 90_000,
            _ => 0,
        };
        Self {
            control: None,
            codec: match (words.first(), format) {
                (_, "33") => Codec::Mp2t,
                (Some(&"audio"), _) => Codec::Audio,
                (Some(&"application"), _) => Codec::Metadata,
                _ => Codec::Opaque,
            },
            clock: ClockRate::new(hertz),
            has_parameter_sets: false,
            repairs_loss: false,
            is_send_only: false,
            format: format.into(),
        }
    }

    fn read_fmtp(&mut self, fmtp: &str) {
        for parameter in fmtp.split([' ', ';']) {
            let Some((name, value)) = parameter.split_once('=') else { continue };
            let names = ["sprop-parameter-sets", "sprop-sps"];
            // Some cameras write the parameter before they have anything to put in it.
            self.has_parameter_sets |= names.iter().any(|known| known.eq_ignore_ascii_case(name))
                && !value.trim_matches(',').is_empty();
        }
    }

    fn read_rtpmap(&mut self, rtpmap: &str) {
        let Some((format, encoding)) = rtpmap.split_once(' ') else { return };
        if format != self.format {
            let encoding = encoding.trim().to_ascii_lowercase();
            self.repairs_loss |= REPAIR_ENCODINGS.iter().any(|name| encoding.starts_with(name));
            return;
        }
        let mut parts = encoding.trim().split('/');
        match parts.next().unwrap_or_default().to_ascii_uppercase().as_str() {
            "H264" => self.codec = Codec::H264,
            "H265" => self.codec = Codec::H265,
            "MP2T" => self.codec = Codec::Mp2t,
            _ => {}
        }
        let hertz = parts.next().and_then(|hertz| hertz.trim().parse().ok());
        self.clock = hertz.and_then(ClockRate::new).or(self.clock);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CLIP: &str = "v=0\no=- 1 1 IN IP4 192.0.2.1\na=\na=range: npt=0-14.5\n\
        m=video 0 RTP/AVP 96\na=rtpmap:96 h264/90000\na=control:s1/t0\nm=audio 0 RTP/AVP 8\n";

    #[test]
    fn reads_tracks_and_duration() {
        let sdp = Sdp::parse(CLIP.as_bytes());
        assert_eq!(sdp.duration, Some(Micros::millis(14_500)));
        let tracks: Vec<_> = sdp.tracks.iter().map(|track| (track.codec, track.clock)).collect();
        assert_eq!(
            tracks,
            [(Codec::H264, Some(ClockRate::MPEG)), (Codec::Audio, ClockRate::new(8_000))]
        );
        assert_eq!(Sdp::parse(b"a=range:npt=0.000-").duration, None);
    }

    #[test]
    fn parameter_sets_count_only_if_they_have_a_value() {
        for (fmtp, expected) in [
            ("96 packetization-mode=1; sprop-parameter-sets=Z0IA,aM4=", true),
            ("96 sprop-vps=QAE=;Sprop-SPS=QgE=", true),
            ("96 sprop-parameter-sets=,;packetization-mode=1", false),
            ("96 packetization-mode=1", false),
        ] {
            let sdp = Sdp::parse(format!("m=video 0 RTP/AVP 96\na=fmtp:{fmtp}\n").as_bytes());
            assert_eq!(sdp.tracks[0].has_parameter_sets, expected, "{fmtp}");
        }
    }

    #[test]
    fn knows_what_ties_a_viewer_to_the_origins_own_numbers() {
        let with = |line: &str| Sdp::parse(format!("m=video 0 RTP/AVP 96\n{line}\n").as_bytes());
        for (encoding, repairs) in
            [("rtx", true), ("ULPFEC", true), ("flexfec-03", true), ("red", false)]
        {
            let sdp = with(&format!("a=rtpmap:97 {encoding}/90000"));
            assert_eq!(sdp.tracks[0].repairs_loss, repairs, "{encoding}");
        }
        assert!(with("a=mediaclk:direct=963214424").has_reference_clock);
        assert!(!with("a=mediaclk:sender").has_reference_clock);
    }

    #[test]
    fn the_fingerprint_follows_the_content_and_not_the_session() {
        let of = |from, to| Sdp::parse(CLIP.replace(from, to).as_bytes()).fingerprint;
        let original = of("v=0", "v=0");
        for (from, to) in
            [("- 1 1", "- 2 2"), ("s1/", "s2/"), ("video 0", "video 5004"), ("\n", "\r\n")]
        {
            assert_eq!(of(from, to), original, "{to}");
        }
        assert_eq!(of("a=\n", "a=\na=x-gst-clock:GstSystemClock 192.0.2.1:8554 7\n"), original);
        assert_ne!(of("14.5", "15"), original);
        assert_ne!(of("h264", "h265"), original);
    }
}
