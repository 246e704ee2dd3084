//! What a viewer has received, and what it means for that to be right.

use std::ops::Range;

use millpond::clock::Instant;
use millpond::wire::Micros;
use millpond::wire::rtcp::{Notice, SenderReport};
use millpond::wire::rtp::{Packet, SeqNo};
use millpond::wire::rtsp::{Frame, Framer, Message, RtpInfo};

use super::origin::PARAMETER_SET;
use super::title::{TS_PACKET, Title, Track};

#[derive(Clone, Debug)]
pub struct Arrival {
    pub at: Instant,
    pub ssrc: u32,
    pub seq: SeqNo,
    pub ticks: u32,
    pub payload: Vec<u8>,
}

/// One track, from a PLAY that named a position until the next such.
#[derive(Clone, Debug, Default)]
pub struct Heard {
    pub packets: Vec<Arrival>,
    pub reports: Vec<SenderReport>,
    pub goodbye: bool,
    /// The packets that followed a resume, whose RTP-Info may start the clock anew.
    pub resumes: Vec<usize>,
}

#[derive(Clone, Debug)]
pub struct Recording {
    pub reply: Option<Message>,
    pub tracks: Vec<Heard>,
    pub paused: bool,
}

#[derive(Default)]
pub struct Viewer {
    framer: Framer,
    pub replies: Vec<Message>,
    /// All that it has read from the connection, but for media.
    pub text: Vec<u8>,
    /// The origin's first interleaved channel.
    pub first_channel: u8,
    pub recordings: Vec<Recording>,
    /// This takes over with the next reply, if that is a success.
    pub next_recording: Option<Recording>,
    pub takes_early_media: bool,
    pub hung_up_on: bool,
}

impl Viewer {
    pub fn receive(&mut self, now: Instant, bytes: &[u8]) {
        self.framer.push(bytes);
        while let Some(frame) = self.framer.pop() {
            match frame {
                Frame::Interleaved { channel, bytes } => {
                    let bytes = bytes[4..].to_vec();
                    self.packet(now, (channel - self.first_channel).into(), &bytes);
                }
                Frame::Message(reply) => {
                    self.text.extend(reply.as_bytes());
                    if let Some(recording) = self.next_recording.take()
                        && reply.is_success()
                    {
                        self.recordings.push(Recording { reply: Some(reply.clone()), ..recording });
                    }
                    self.replies.push(reply);
                }
                Frame::Blank(bytes) | Frame::Junk(bytes) => self.text.extend(bytes),
            }
        }
    }

    /// Even lanes are RTP, and odd ones RTCP.
    pub fn packet(&mut self, at: Instant, lane: usize, bytes: &[u8]) {
        let early = if self.takes_early_media { self.next_recording.as_mut() } else { None };
        let recording = self.recordings.last_mut().or(early);
        let heard =
            &mut recording.expect("no media comes before PLAY is accepted").tracks[lane / 2];
        if lane % 2 == 1 {
            let notice = Notice::parse(bytes);
            heard.reports.extend(notice.report);
            heard.goodbye |= notice.bye;
        } else {
            let Packet { ssrc, seq, media, .. } = Packet::parse(bytes).unwrap();
            heard.packets.push(Arrival {
                at,
                ssrc,
                seq,
                ticks: media.ticks,
                payload: media.body.into(),
            });
        }
    }
}

impl Recording {
    /// The viewer got the title from `from` to its end, as one stream with no stall.
    #[track_caller]
    pub fn assert_plays(&self, title: &Title, from: Micros) {
        self.assert_plays_part(title, from, title.duration);
    }

    #[track_caller]
    pub fn assert_plays_part(&self, title: &Title, from: Micros, to: Micros) {
        for (heard, track) in self.tracks.iter().zip(&title.tracks) {
            let first = track.index_at(from);
            let last = track.index_at(to);
            assert_eq!(heard.check(track, first), Ok(last - first), "{}", track.media);
            assert!(
                self.paused || heard.longest_silence() < Micros::millis(350),
                "stalled for {} s",
                heard.longest_silence()
            );
        }
    }

    pub fn rtp_info(&self) -> Vec<RtpInfo> {
        RtpInfo::parse_list(self.reply.as_ref().unwrap().header("RTP-Info").unwrap())
    }
}

impl Heard {
    pub fn longest_silence(&self) -> Micros {
        self.packets
            .windows(2)
            .map(|pair| Micros::between(pair[0].at, pair[1].at))
            .max()
            .unwrap_or_default()
    }

    /// How many of the track's units came, if they came from `first` on as one stream, with the
    /// origin's timestamp steps and none missing.
    pub fn check(&self, track: &Track, first: usize) -> Result<usize, String> {
        self.check_numbering()?;
        self.check_run(self.packets.iter(), track, first)
    }

    /// Fails unless the packets came as one stream, in order and with no number missing.
    pub fn check_numbering(&self) -> Result<(), String> {
        for (index, packet) in self.packets.iter().enumerate() {
            let opening = &self.packets[0];
            if packet.ssrc != opening.ssrc || packet.seq != opening.seq.plus(index as u16) {
                return Err(format!("packet {index} is not of the same stream: {packet:?}"));
            }
        }
        Ok(())
    }

    /// Under loss: how many units are missing between `first` and the last that came.
    pub fn check_lossy(&self, track: &Track, first: usize) -> Result<usize, String> {
        let mut next = first;
        let mut missing = 0;
        for run in self.runs(track)? {
            missing += run.start.checked_sub(next).ok_or("it starts too early")?;
            next = run.end;
        }
        Ok(missing)
    }

    /// The unbroken runs of units that came, if every unit is the title's, they are numbered in
    /// order and keep time, and each break in the content has a break in the numbering. The track's
    /// payloads must be unique, but for null packets.
    pub fn runs(&self, track: &Track) -> Result<Vec<Range<usize>>, String> {
        let mut runs: Vec<Range<usize>> = Vec::new();
        for group in self.in_order()?.chunk_by(|a, b| b.seq == a.seq.plus(1)) {
            let mut payloads = group.iter().flat_map(|packet| units(track, packet)).enumerate();
            let is_null = |payload: &[u8]| track.is_ts && payload[1] == 0x1f;
            let Some((nulls, payload)) = payloads.find(|(_, payload)| !is_null(payload)) else {
                continue;
            };
            let found = track.units.iter().position(|unit| unit.payload == payload);
            let Some(start) = found.and_then(|found| found.checked_sub(nulls)) else {
                return Err(format!("a packet is not the title's: {:?}", group[0]));
            };
            if let Some(last) = runs.last().filter(|last| start < last.end) {
                return Err(format!("units {start}..{} come again", last.end));
            }
            runs.push(start..start + self.check_run(group.iter().copied(), track, start)?);
        }
        Ok(runs)
    }

    /// As [`Self::runs`], for a track whose units are all alike, so that only numbers and timestamps
    /// tell them apart. The packet numbered `announced` has the unit `first`.
    ///
    /// The length of a loss may be known only from the origin's word on its position, so a break is
    /// taken to be shorter than the timestamps say if what follows would not fit into the title.
    pub fn runs_of_silence(
        &self,
        track: &Track,
        first: usize,
        announced: SeqNo,
    ) -> Result<Vec<Range<usize>>, String> {
        let mut runs = Vec::new();
        let mut next = first;
        let mut previous: Option<&Arrival> = None;
        let packets = self.in_order()?;
        let mut to_come = packets.len();
        for group in packets.chunk_by(|a, b| b.seq == a.seq.plus(1)) {
            let packet = group[0];
            let skipped = match previous {
                None => packet.seq.ahead_of(announced).into(),
                Some(previous) if self.follows_resume(packet) => {
                    i32::from(packet.seq.ahead_of(previous.seq)) - 1
                }
                Some(previous) => {
                    packet.ticks.wrapping_sub(previous.ticks) as i32 / track.units[1].ticks as i32
                        - 1
                }
            };
            let skipped = usize::try_from(skipped).map_err(|_| format!("{packet:?} goes back"))?;
            let start = (next + skipped).min(track.units.len().saturating_sub(to_come)).max(next);
            to_come -= group.len();
            next = start + self.check_run(group.iter().copied(), track, start)?;
            runs.push(start..next);
            previous = group.last().copied();
        }
        Ok(runs)
    }

    /// The packets as a player would have them: sorted, and without the WAN's duplicates.
    fn in_order(&self) -> Result<Vec<&Arrival>, String> {
        let mut packets: Vec<_> = self.packets.iter().collect();
        packets.sort_by_key(|packet| packet.seq.ahead_of(self.packets[0].seq));
        packets.dedup_by(|a, b| a.seq == b.seq && a.payload == b.payload);
        for pair in packets.windows(2) {
            if pair[1].ssrc != pair[0].ssrc || pair[1].seq == pair[0].seq {
                return Err(format!("a packet is not of the same stream: {:?}", pair[1]));
            }
        }
        Ok(packets)
    }

    /// How many units the packets have, if those are the track's from `first` on and keep its time.
    fn check_run<'a>(
        &self,
        packets: impl Iterator<Item = &'a Arrival>,
        track: &Track,
        first: usize,
    ) -> Result<usize, String> {
        // A transport stream's timestamp is that of the first of seven packets.
        let tolerance = if track.is_ts { 12_000 } else { 0 };
        let mut next = first;
        let mut clock = None;
        for packet in packets {
            for payload in units(track, packet) {
                let Some(unit) = track.units.get(next).filter(|unit| unit.payload == payload)
                else {
                    let is = track.units.iter().position(|unit| unit.payload == payload);
                    return Err(format!("unit {is:?} comes in place of unit {next}"));
                };
                let offset = packet.ticks.wrapping_sub(unit.ticks);
                let drift = offset.wrapping_sub(clock.replace(offset).unwrap_or(offset)) as i32;
                if drift.abs() > tolerance && !self.follows_resume(packet) {
                    return Err(format!("unit {next} is {drift} ticks out"));
                }
                next += 1;
            }
        }
        Ok(next - first)
    }

    /// Whether the packet is the first after a resume. The WAN may have let others overtake it.
    fn follows_resume(&self, packet: &Arrival) -> bool {
        self.resumes.iter().any(|&count| {
            let after = self.packets[count..].iter();
            after.map(|other| other.seq.ahead_of(packet.seq)).min() == Some(0)
        })
    }
}

fn units<'a>(track: &Track, packet: &'a Arrival) -> impl Iterator<Item = &'a [u8]> {
    packet
        .payload
        .chunks(if track.is_ts { TS_PACKET } else { usize::MAX })
        .filter(|payload| *payload != PARAMETER_SET)
}
