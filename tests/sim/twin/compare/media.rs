//! Compares RTP: which packets came, when, and with what headers.

use std::collections::BTreeSet;

use crate::twin::calendar;
use millpond::wire::rtp::Packet;
use millpond::wire::rtsp::RtpInfo;
use millpond::wire::{ClockRate, Micros};

use super::plays::{Stretch, TitlePacket, arrivals, title_packets};
use super::{Found, Kind, Twins};
use crate::twin::allowed::{EARLIER_START, RESOLUTION};
use crate::twin::content::Version;
use crate::twin::scenario::{Action, OriginTrait, ViewerTrait};
use crate::twin::transcript::Transcript;

const HAS_EXTENSION: u8 = 0x10;
/// Range is written to the millisecond.
const POSITION_ROUNDING: Micros = Micros::millis(2);

pub fn compare(twins: &Twins<'_>, stretches: &[Stretch], found: &mut Found) {
    for track in 0..twins.content.title().tracks.len() {
        for stretch in stretches {
            let passage = Passage {
                twins,
                stretch,
                track,
                direct: title_packets(twins, twins.direct, track, &stretch.plays),
                boxed: title_packets(twins, twins.boxed, track, &stretch.plays),
            };
            found.extend(passage.start());
            // Where the packets are out of order, the last one says nothing of the end.
            found.extend(passage.order().or_else(|| passage.end()));
            found.extend(passage.pace());
            for &play in &stretch.plays {
                compare_headers(twins, track, play, found);
                found.extend(super::stamps::compare(twins, stretch, track, play));
            }
        }
        if let Some(at) = stray_ssrc(twins.boxed, track) {
            found.push((at, Kind::Ssrc));
        }
    }
    let is_stray = |after: Option<usize>| {
        after.is_none_or(|exchange| !twins.boxed.exchanges[exchange].action.is_play())
    };
    // With no box too, media can overtake a reply that comes over another connection.
    let is_new = |after| !twins.direct.rtp.iter().any(|rtp| rtp.after == after);
    let mut strays: Vec<_> = twins.boxed.rtp.iter().filter(|rtp| is_stray(rtp.after)).collect();
    strays.dedup_by_key(|rtp| rtp.after);
    strays.retain(|rtp| is_new(rtp.after));
    found.extend(strays.iter().map(|rtp| (rtp.at, Kind::MediaWhileStopped)));
}

/// One track's packets in one stretch.
struct Passage<'a> {
    twins: &'a Twins<'a>,
    stretch: &'a Stretch,
    track: usize,
    direct: Vec<TitlePacket<'a>>,
    boxed: Vec<TitlePacket<'a>>,
}

impl Passage<'_> {
    fn start(&self) -> Option<(Micros, Kind)> {
        let (direct, boxed) = (self.direct.first()?.place.index, self.boxed.first()?.place.index);
        if self.only_losses_between(direct, boxed) {
            return None;
        }
        let by = self.due(boxed) - self.due(direct);
        let units = &self.twins.content.title().tracks[self.track].units;
        let is_at_key_frame = units[boxed].key || (self.is_lost(boxed - 1) && units[boxed - 1].key);
        let setback = self.stretch.setback;
        let is_allowed = match self.track {
            // The viewer may have been ahead by a fast start.
            _ if self.stretch.carries_on => {
                let earliest = -self.stretch.earlier_setback - EARLIER_START - RESOLUTION * 2;
                (earliest..=self.twins.lead() + RESOLUTION * 2).contains(&by)
            }
            0 => is_at_key_frame && boxed < direct && setback <= EARLIER_START,
            // Sound may be taken back with the picture.
            _ => boxed < direct && setback > Micros::ZERO && -by <= setback + RESOLUTION,
        };
        if is_allowed {
            return None;
        }
        Some((self.stretch.from, Kind::Start { track: self.track, by }))
    }

    /// Within a stretch the origin sends each packet once and in order.
    fn order(&self) -> Option<(Micros, Kind)> {
        for pair in self.boxed.windows(2) {
            let (last, next, at) = (pair[0].place.index, pair[1].place.index, pair[1].arrival.at);
            // If it is the first packet after a PLAY, the reply has told of the same jump.
            let at = match pair[1].arrival.after {
                Some(play) if pair[0].arrival.after != Some(play) => {
                    self.twins.boxed.exchanges[play].sent
                }
                _ => at,
            };
            if next <= last {
                return Some((at, Kind::Repeat { track: self.track }));
            }
            let packets = (last + 1..next).filter(|&index| !self.is_lost(index)).count();
            if packets > 0 {
                return Some((at, Kind::Skip { track: self.track, packets }));
            }
        }
        None
    }

    /// If the origin stops by itself, the box must stop at the very same packet.
    fn end(&self) -> Option<(Micros, Kind)> {
        let (direct, boxed) = (self.direct.last()?, self.boxed.last()?);
        let at = direct.arrival.at;
        let settled = at + self.stretch.setback + RESOLUTION * 2;
        if self.twins.is_steered_between(at - self.twins.lead() - RESOLUTION, settled)
            || self.only_losses_between(direct.place.index, boxed.place.index)
            || self.track > 0 && self.twins.has_dropped_sound(settled)
        {
            return None;
        }
        let by = self.due(boxed.place.index) - self.due(direct.place.index);
        // A short ending shows when the first of the missing packets would have come.
        let missing = self.direct.iter().find(|each| each.place.index > boxed.place.index);
        let at = missing.map_or(at, |missing| missing.arrival.at);
        Some((at, Kind::End { track: self.track, by }))
    }

    /// At every arrival in either run, compares how far the two viewers have got.
    fn pace(&self) -> Option<(Micros, Kind)> {
        let mut times: Vec<_> =
            self.direct.iter().chain(&self.boxed).map(|s| s.arrival.at).collect();
        times.sort();
        let keeps_scale = self.twins.scenario.has(OriginTrait::KeepsScale);
        let is_fast = |&play: &usize| {
            let requests = &self.twins.direct.exchanges[if keeps_scale { 0 } else { play }..=play];
            requests.iter().any(|each| each.action == Action::FastForward)
        };
        let scale = if self.stretch.plays.iter().any(is_fast) { 2 } else { 1 };
        // A run that has no packets at all stays where the other one starts.
        let reached = |own: &[TitlePacket<'_>], other: &[TitlePacket<'_>], time: Micros| {
            let count = own.partition_point(|packet| packet.arrival.at <= time);
            self.due(own.get(count.saturating_sub(1)).unwrap_or_else(|| &other[0]).place.index)
        };
        times.retain(|&time| time < self.stretch.until);
        let lead_at = |time: Micros| {
            reached(&self.boxed, &self.direct, time) - reached(&self.direct, &self.boxed, time)
        };
        for &time in &times {
            if -lead_at(time) > self.stretch.setback + RESOLUTION * scale {
                let by = -times.iter().map(|&time| lead_at(time)).min()? - self.stretch.setback;
                return Some((time, Kind::Behind { track: self.track, by }));
            }
            if lead_at(time) > self.twins.lead() + RESOLUTION * scale {
                let by = times.iter().map(|&time| lead_at(time)).max()? - self.twins.lead();
                return Some((time, Kind::Ahead { track: self.track, by }));
            }
        }
        None
    }

    fn due(&self, index: usize) -> Micros {
        self.twins.content.due(self.track, index)
    }

    fn is_lost(&self, index: usize) -> bool {
        self.twins.scenario.loses(self.twins.viewer, index)
    }

    /// Whether two packets are the same, or neighbours of which the WAN loses one.
    fn only_losses_between(&self, one: usize, other: usize) -> bool {
        one == other || (one.abs_diff(other) == 1 && (self.is_lost(one) || self.is_lost(other)))
    }
}

/// What a player can tell from one track's packets after one PLAY. None of it depends on where in the
/// title they start or stop, or on the offsets that are allowed.
#[derive(Default)]
struct Headers {
    versions: BTreeSet<Version>,
    other_payloads: Vec<Vec<u8>>,
    /// Each packet's first two bytes, with the marker flipped where the title has one.
    flags: BTreeSet<[u8; 2]>,
    source_ports: BTreeSet<Option<u16>>,
    /// Each packet's timestamp, less the title's own.
    tick_offsets: BTreeSet<u32>,
    /// How far the first sequence number is from RTP-Info's, and from the last one before this PLAY.
    seq_from_announced: Option<i16>,
    seq_from_previous: Option<i16>,
    /// The position that the reply gives a packet, less its true one.
    position_error: Option<Micros>,
    /// The date that the reply gives the title's start.
    date_of_start: Option<Micros>,
}

impl Headers {
    fn of(twins: &Twins<'_>, transcript: &Transcript, track: usize, play: usize) -> Option<Self> {
        let source = &twins.content.title().tracks[track];
        let mut headers = Self::default();
        let arrivals = arrivals(&transcript.rtp, track, &[play]);
        for arrival in &arrivals {
            headers.source_ports.insert(arrival.source);
            let packet = Packet::parse(&arrival.bytes).expect("RTP is well formed");
            let place = twins.content.find(packet.media.payload());
            let Some(place) = place.filter(|place| place.track == track) else {
                headers.other_payloads.push(packet.media.body.to_vec());
                continue;
            };
            let unit = &source.units[place.index];
            headers.versions.insert(place.version);
            headers.flags.insert([
                arrival.bytes[0] & !HAS_EXTENSION,
                arrival.bytes[1] ^ (u8::from(unit.marker) << 7),
            ]);
            headers.tick_offsets.insert(packet.media.ticks.wrapping_sub(unit.ticks));
        }
        let ticks_at_zero = *headers.tick_offsets.first()?;

        let first_seq = Packet::parse(&arrivals[0].bytes)?.seq;
        let previous =
            transcript.rtp.iter().rfind(|rtp| rtp.track == track && rtp.after < Some(play));
        let previous = previous.and_then(|rtp| Packet::parse(&rtp.bytes));
        headers.seq_from_previous = previous.map(|previous| first_seq.ahead_of(previous.seq));

        let (_, reply) = transcript.exchanges[play].acceptance()?;
        let announced = RtpInfo::parse_list(reply.header("RTP-Info").unwrap_or_default());
        let name = format!("track{track}");
        if let Some(info) = announced.iter().find(|info| info.url.ends_with(&name)) {
            headers.seq_from_announced = info.seq.map(|seq| first_seq.ahead_of(seq));
            let start =
                reply.header("Range").and_then(|it| calendar::clock_at_start(twins.scenario, it));
            if let Some(rtptime) = info.rtptime {
                let back = ClockRate::new(source.hertz).unwrap().between(rtptime, ticks_at_zero);
                headers.position_error = start.map(|start| start + back);
                let dates =
                    reply.header("Range").and_then(calendar::dates_in).filter(|_| start.is_none());
                headers.date_of_start = dates.map(|(date, _)| date + back);
            }
        }
        Some(headers)
    }
}

fn compare_headers(twins: &Twins<'_>, track: usize, play: usize, found: &mut Found) {
    // A play that has packets in only one run shows in the comparison of pace.
    let Some(direct) = Headers::of(twins, twins.direct, track, play) else { return };
    let Some(boxed) = Headers::of(twins, twins.boxed, track, play) else { return };
    let at = twins.direct.exchanges[play].sent;
    let mut differs = |kind| found.push((at, kind));

    if direct.versions != boxed.versions {
        let list = |headers: &Headers| headers.versions.iter().copied().collect();
        differs(Kind::Version { direct: list(&direct), boxed: list(&boxed) });
    }
    let has_had = |transcript: &Transcript, payload: &Vec<u8>| {
        let mut so_far =
            transcript.rtp.iter().filter(|rtp| rtp.track == track && rtp.after <= Some(play));
        so_far.any(|rtp| rtp.bytes.ends_with(payload))
    };
    if !direct.other_payloads.iter().all(|payload| has_had(twins.boxed, payload))
        || !boxed.other_payloads.iter().all(|payload| has_had(twins.direct, payload))
    {
        let (direct, boxed) = (direct.other_payloads.len(), boxed.other_payloads.len());
        differs(Kind::OtherPayloads { direct, boxed });
    }
    if direct.flags != boxed.flags {
        differs(Kind::Flags);
    }
    if direct.source_ports != boxed.source_ports {
        differs(Kind::SourcePort);
    }
    if let (Some(direct), Some(boxed)) = (direct.position_error, boxed.position_error)
        && (boxed - direct).abs() > POSITION_ROUNDING
        // A live origin counts from whenever it is asked.
        && !twins.scenario.has(OriginTrait::Live)
    {
        differs(Kind::Position(boxed - direct));
    }

    if let (Some(direct), Some(boxed)) = (direct.date_of_start, boxed.date_of_start)
        && (boxed - direct).abs() > RESOLUTION
    {
        differs(Kind::ReportDate(boxed - direct));
    }
    // Either run may lose the packet next to a PLAY without the other.
    let slack = i16::from(twins.script().has_over_udp(ViewerTrait::LossyPath));
    let agree = |direct: Option<i16>, boxed: Option<i16>| match (direct, boxed) {
        (Some(direct), Some(boxed)) => direct.abs_diff(boxed) <= slack.unsigned_abs(),
        _ => true,
    };
    if !agree(direct.seq_from_announced, boxed.seq_from_announced)
        || !agree(direct.seq_from_previous, boxed.seq_from_previous)
    {
        differs(Kind::Numbering);
    }

    // These are dated by the packet at which the offset changes, because a jump in the content there
    // explains them.
    let seen = title_packets(twins, twins.boxed, track, &[play]);
    let units = &twins.content.title().tracks[track].units;
    let change = |offset: &dyn Fn(&TitlePacket<'_>) -> u32| {
        seen.iter().find(|each| offset(each) != offset(&seen[0])).unwrap_or(&seen[0]).arrival.at
    };
    // Other payloads take numbers too, and may come at other times.
    let others = arrivals(&twins.boxed.rtp, track, &[play]);
    let others: Vec<_> = others
        .into_iter()
        .filter(|rtp| {
            Packet::parse(&rtp.bytes)
                .and_then(|it| twins.content.find(it.media.payload()))
                .is_none()
        })
        .collect();
    let seq_offset = |each: &TitlePacket<'_>| -> u32 {
        let before =
            others.iter().filter(|other| other.rtp_before < each.arrival.rtp_before).count();
        each.packet.seq.0.wrapping_sub((each.place.index + before) as u16).into()
    };
    if seen.iter().any(|each| seq_offset(each) != seq_offset(&seen[0])) {
        found.push((change(&seq_offset), Kind::Numbering));
    }
    if direct.tick_offsets.len() != boxed.tick_offsets.len() {
        let at =
            change(&|each| each.packet.media.ticks.wrapping_sub(units[each.place.index].ticks));
        found.push((at, Kind::Timestamps));
    }
}

/// When a packet first has another SSRC than the one that SETUP announced, or than the track's first.
/// With no box that never happens.
fn stray_ssrc(transcript: &Transcript, track: usize) -> Option<Micros> {
    let setup = transcript.exchanges.iter().find(|each| each.action == Action::Setup(track))?;
    let announced = setup.acceptance()?.1.header("Transport")?.split_once("ssrc=");
    let mut ssrc = announced.map(|(_, hex)| u32::from_str_radix(hex, 16).unwrap());
    for arrival in transcript.rtp.iter().filter(|arrival| arrival.track == track) {
        let own = Packet::parse(&arrival.bytes)?.ssrc;
        if *ssrc.get_or_insert(own) != own {
            return Some(arrival.at);
        }
    }
    None
}
