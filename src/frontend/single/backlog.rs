//! The newest packets of a live stream, which each viewer reads at its own place.
//!
//! The camera stamps each of its sessions differently. The backlog gives each track one clock, which
//! runs on with real time while the camera is away, so that viewers play on when it is back.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use crate::clock::Instant;
use crate::engine::TrackSpec;
use crate::wire::Micros;
use crate::wire::codec::{Codec, Cutter};
use crate::wire::rtcp::SenderReport;
use crate::wire::rtp::{Flags, Media, SeqNo};

/// What lies before the newest key frame is kept this long, for viewers who are behind.
const KEEP_FOR: Micros = Micros::secs(5);
/// What a packet costs besides its body.
const OVERHEAD_BYTES: usize = 96;
/// A number that is further back than this is not a late packet's. The camera has numbered anew.
const MAX_LATENESS: i16 = 100;

/// Counts the packets of all tracks since the stream was opened.
pub(super) type Place = u64;

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Packet {
    pub track: usize,
    pub arrival: Instant,
    /// How many of the track's packets are missing just before this one.
    pub lost: u16,
    flags: Flags,
    ticks: u32,
    #[serde(with = "serde_bytes")]
    body: Vec<u8>,
}

impl Packet {
    pub fn media(&self) -> Media<'_> {
        Media { flags: self.flags, ticks: self.ticks, body: &self.body }
    }
}

#[derive(Debug, Serialize, Deserialize)]
struct Track {
    spec: TrackSpec,
    /// The time and the timestamp of the last packet, or else of the backlog's beginning.
    last: (Instant, u32),
    /// It is there from the first packet of the camera's present session.
    numbering: Option<Numbering>,
    /// The camera's last report in that session, with the camera's own timestamp.
    report: Option<SenderReport>,
    cname: Option<String>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct Numbering {
    next_seq: SeqNo,
    /// This is added to the camera's timestamps.
    offset: u32,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Backlog {
    tracks: Vec<Track>,
    packets: VecDeque<Packet>,
    /// The place of the oldest packet.
    first: Place,
    bytes: usize,
    /// The track whose key frames viewers start at: the picture, if there is one.
    lead: usize,
    cutter: Cutter,
    key_frame: Option<Place>,
    /// Only parameter sets have come since that place, so the key frame itself has yet to.
    awaits_picture: bool,
}

impl Backlog {
    pub fn new(now: Instant, specs: &[TrackSpec]) -> Self {
        let track =
            |&spec| Track { spec, last: (now, 0), numbering: None, report: None, cname: None };
        let rank = |spec: &TrackSpec| match spec.codec {
            Codec::Metadata => 3,
            Codec::Audio => 2,
            Codec::Opaque => 1,
            _ => 0,
        };
        let lead = (0..specs.len()).min_by_key(|&index| rank(&specs[index])).unwrap_or(0);
        Self {
            tracks: specs.iter().map(track).collect(),
            packets: VecDeque::new(),
            first: 0,
            bytes: 0,
            lead,
            cutter: Cutter::midway(specs.get(lead).map_or(Codec::Opaque, |spec| spec.codec)),
            key_frame: None,
            awaits_picture: false,
        }
    }

    /// Adds a packet as the camera has sent it. One that has been overtaken counts as lost.
    pub fn push(&mut self, now: Instant, index: usize, seq: SeqNo, media: Media<'_>) {
        let ticks_now = self.ticks_at(index, now);
        let track = &mut self.tracks[index];
        let first = Numbering { next_seq: seq, offset: ticks_now.wrapping_sub(media.ticks) };
        let numbering = track.numbering.get_or_insert(first);
        let lost = match seq.ahead_of(numbering.next_seq) {
            ahead @ 0.. => ahead.unsigned_abs(),
            behind if behind >= -MAX_LATENESS => return,
            _ => 0,
        };
        numbering.next_seq = seq.plus(1);
        let ticks = media.ticks.wrapping_add(numbering.offset);
        track.last = (now, ticks);

        if index == self.lead {
            self.look_for_key_frame(Media { ticks, ..media });
        }
        self.bytes += media.body.len() + OVERHEAD_BYTES;
        let body = media.body.into();
        let packet = Packet { track: index, arrival: now, lost, flags: media.flags, ticks, body };
        self.packets.push_back(packet);
    }

    pub fn note_report(&mut self, index: usize, report: SenderReport, cname: Option<String>) {
        let track = &mut self.tracks[index];
        track.report = Some(report);
        track.cname = cname.or(track.cname.take());
    }

    /// The camera's session is over, and the next will have other numbers.
    pub fn interrupt(&mut self) {
        for track in &mut self.tracks {
            track.numbering = None;
            track.report = None;
        }
        self.key_frame = None;
        self.awaits_picture = false;
    }

    /// Drops the packets that are too old, and as many more as it takes to keep within `max_bytes`.
    pub fn trim(&mut self, now: Instant, max_bytes: usize) {
        while let Some(oldest) = self.packets.front() {
            let is_needed = self.key_frame == Some(self.first) || now < oldest.arrival + KEEP_FOR;
            if is_needed && self.bytes <= max_bytes {
                return;
            }
            self.bytes -= oldest.body.len() + OVERHEAD_BYTES;
            self.packets.pop_front();
            self.first += 1;
            self.key_frame.take_if(|place| *place < self.first);
        }
    }

    /// Where a viewer starts: at the newest key frame, or if there is none, with the next packet.
    pub fn entry(&self) -> Place {
        self.key_frame.unwrap_or(self.end())
    }

    /// The packets from `place` on, unless that has been dropped.
    pub fn from(&self, place: Place) -> Option<impl Iterator<Item = &Packet>> {
        let skipped = usize::try_from(place.checked_sub(self.first)?).ok()?;
        Some(self.packets.range(skipped.min(self.packets.len())..))
    }

    /// When the packet at the [entry](Self::entry) came, and a track's timestamp for that time.
    pub fn start_of(&self, index: usize, now: Instant) -> (Instant, u32) {
        let packets = || self.from(self.entry()).into_iter().flatten();
        let time = packets().next().map_or(now, |packet| packet.arrival);
        let ticks = match packets().find(|packet| packet.track == index) {
            Some(Packet { arrival, ticks, .. }) => {
                let later = Micros::between(time, *arrival);
                ticks.wrapping_sub(self.tracks[index].spec.clock.ticks(later))
            }
            None => self.ticks_at(index, time),
        };
        (time, ticks)
    }

    /// The camera's last report for a track, on the backlog's clock, and the name that it goes by.
    pub fn report(&self, index: usize) -> Option<(SenderReport, Option<&str>)> {
        let track = &self.tracks[index];
        let report = track.report?;
        let ticks = report.ticks.wrapping_add(track.numbering?.offset);
        Some((SenderReport { ticks, ..report }, track.cname.as_deref()))
    }

    fn end(&self) -> Place {
        self.first + self.packets.len() as Place
    }

    fn ticks_at(&self, index: usize, time: Instant) -> u32 {
        let Track { spec, last: (then, ticks), .. } = self.tracks[index];
        ticks.wrapping_add(spec.clock.ticks(Micros::between(then, time)))
    }

    /// Looks at the lead track's packet that is about to be added.
    fn look_for_key_frame(&mut self, media: Media<'_>) {
        let mut units = Vec::new();
        self.cutter.cut(&media, &mut units);
        let Some(unit) = units.first() else { return };
        // Some cameras give the parameter sets another timestamp than their key frame.
        let is_led_into = self.awaits_picture && self.key_frame.is_some();
        if unit.random_access && !is_led_into {
            self.key_frame = Some(self.end());
        }
        self.awaits_picture = unit.hash.is_none() && (unit.random_access || is_led_into);
    }
}
