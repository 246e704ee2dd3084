//! What a viewer has received, and what it means for that to be right.

use std::time::Instant;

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
    /// Takes over with the next reply, if that is a success.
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
                    let started = self.next_recording.take().filter(|_| reply.is_success());
                    self.recordings.extend(
                        started
                            .map(|recording| Recording { reply: Some(reply.clone()), ..recording }),
                    );
                    self.replies.push(reply);
                }
                Frame::Blank(bytes) | Frame::Junk(bytes) => self.text.extend(bytes),
            }
        }
    }

    /// Even lanes are RTP, and odd ones RTCP.
    pub fn packet(&mut self, at: Instant, lane: usize, bytes: &[u8]) {
        let early = self.next_recording.as_mut().filter(|_| self.takes_early_media);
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
            let (first, last) = (track.index_at(from), track.index_at(to));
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
        let mut expected = track.units[first..].iter();
        let mut clock = None;
        for (index, packet) in self.packets.iter().enumerate() {
            if (packet.ssrc, packet.seq)
                != (self.packets[0].ssrc, self.packets[0].seq.plus(index as u16))
            {
                return Err(format!("packet {index} is not of the same stream: {packet:?}"));
            }
            for payload in units(track, packet) {
                let Some(unit) = expected.next().filter(|unit| unit.payload == payload) else {
                    return Err(format!("packet {index} is wrong: {packet:?}"));
                };
                let offset = packet.ticks.wrapping_sub(unit.ticks);
                let drift = offset.wrapping_sub(clock.replace(offset).unwrap_or(offset)) as i32;
                // A transport stream's timestamp is that of the first of seven packets.
                if drift.abs() > if track.is_ts { 12_000 } else { 0 }
                    && !self.resumes.contains(&index)
                {
                    return Err(format!("packet {index} is {drift} ticks out"));
                }
            }
        }
        Ok(track.units.len() - first - expected.len())
    }

    /// Under loss: every unit is the title's, in order, and no break in the content goes without a
    /// break in the numbering. The track's payloads must be unique. Returns how many are missing.
    pub fn check_lossy(&self, track: &Track, first: usize) -> Result<usize, String> {
        let mut packets: Vec<_> = self.packets.iter().collect();
        packets.sort_by_key(|packet| packet.seq.ahead_of(self.packets[0].seq));
        packets.dedup_by(|a, b| (a.seq, &a.payload) == (b.seq, &b.payload));
        let (mut next, mut missing, mut broken) = (first, 0, true);
        for (index, packet) in packets.iter().enumerate() {
            broken |= index > 0 && packet.seq != packets[index - 1].seq.plus(1);
            if packet.ssrc != packets[0].ssrc || (index > 0 && packet.seq == packets[index - 1].seq)
            {
                return Err(format!("packet {index} is not of the same stream: {packet:?}"));
            }
            for payload in units(track, packet) {
                let is_null = track.is_ts && payload[1] == 0x1f;
                match track.units[next..].iter().position(|unit| unit.payload == payload) {
                    Some(skipped) if skipped == 0 || broken => {
                        (next, missing) = (next + skipped + 1, missing + skipped)
                    }
                    skipped => {
                        return Err(format!(
                            "packet {index} comes {skipped:?} units after {next}: {packet:?}"
                        ));
                    }
                }
                broken &= is_null;
            }
        }
        Ok(missing)
    }
}

fn units<'a>(track: &Track, packet: &'a Arrival) -> impl Iterator<Item = &'a [u8]> {
    packet
        .payload
        .chunks(if track.is_ts { TS_PACKET } else { usize::MAX })
        .filter(|payload| *payload != PARAMETER_SET)
}
