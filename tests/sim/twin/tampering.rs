//! The comparison can fail. Each test alters what a viewer saw of a hit, and the alteration must be
//! found and must not pass for a known difference.

use millpond::wire::rtsp::Message;

use super::compare::{Kind, Signal};
use super::content::{Content, Place, Version};
use super::scenario::{Action, Scenario};
use super::transcript::{Arrival, Transcript};
use super::{Trial, cost};
use crate::world::{Micros, START};

/// The second viewer's exchanges, after OPTIONS, DESCRIBE and two SETUPs.
const DESCRIBE: usize = 1;
const PLAY: usize = 4;
const PAUSE: usize = 5;

/// The unnamed differences in a hit with a pause, once its transcript has been altered.
fn found_after(alter: impl FnOnce(&mut Transcript, &Content)) -> Vec<Kind> {
    let dialogue = [
        (Action::PlayFrom(START), 6_050),
        (Action::Pause, 2_000),
        (Action::Play, 14_000),
        (Action::Teardown, 500),
    ];
    let mut trial = Trial::run(Scenario::new(&[]).watched().then(&[], &dialogue));
    assert!(trial.boxed.stood_in_since[1].is_some(), "the cache served nothing");
    alter(&mut trial.boxed.transcripts[1], &trial.content);
    trial.unnamed().into_iter().map(|case| case.difference.kind).collect()
}

macro_rules! assert_finds {
    ($kind:pat, $alter:expr) => {
        let found = found_after($alter);
        assert!(found.iter().any(|kind| matches!(kind, $kind)), "found {found:?}");
    };
}

#[test]
fn too_high_a_cost_is_found() {
    let excess_after = |alter: fn(&mut Trial)| {
        let steps = [(Action::PlayFrom(START), 19_000)];
        let partly = Scenario::new(&[]).watched_for(9_000).confirmed_by(&[]);
        let mut trial = Trial::run(partly.then(&[], &steps));
        alter(&mut trial);
        cost::excess(&trial).len()
    };
    assert_eq!(excess_after(|_| {}), 0);
    assert_eq!(
        excess_after(|trial| trial.boxed.packets_sent[2] += trial.direct.packets_sent[2] * 2),
        1
    );
    assert_eq!(excess_after(|trial| trial.hits += 2), 1);
    let ask_twice_more = |trial: &mut Trial| {
        let handover = trial.boxed.plays.last().unwrap().clone();
        trial.boxed.plays.extend([handover.clone(), handover]);
    };
    assert_eq!(excess_after(ask_twice_more), 1);
}

fn reply(seen: &mut Transcript, exchange: usize) -> &mut Message {
    &mut seen.exchanges[exchange].replies[0].1
}

/// The picture's packets from the 50th on, which is in the third second.
fn later_packets(seen: &mut Transcript) -> impl Iterator<Item = &mut Arrival> {
    seen.rtp.iter_mut().filter(|rtp| rtp.track == 0).skip(50)
}

fn remove_packet(seen: &mut Transcript, bytes: &[u8]) {
    let index = seen.rtp.iter().position(|rtp| rtp.bytes == bytes).unwrap();
    seen.rtp.remove(index);
    for rtcp in seen.rtcp.iter_mut().filter(|rtcp| rtcp.rtp_before > index) {
        rtcp.rtp_before -= 1;
    }
}

#[test]
fn an_unaltered_hit_has_no_unnamed_difference() {
    assert_eq!(found_after(|_, _| {}), []);
}

#[test]
fn an_altered_reply_is_found() {
    assert_finds!(Kind::Status { .. }, |seen, _| {
        *reply(seen, PAUSE) = Message::reply(455, "Method Not Valid in This State");
    });
    assert_finds!(Kind::Header { .. }, |seen, _| reply(seen, PLAY).set("Session", 1));
    assert_finds!(Kind::Header { .. }, |seen, _| reply(seen, PAUSE).set("Via", "box"));
    assert_finds!(Kind::Position(_), |seen, _| reply(seen, PLAY).set("Range", "npt=0.100-16.000"));
    assert_finds!(Kind::Body { .. }, |seen, _| {
        *reply(seen, DESCRIBE) = reply(seen, DESCRIBE).clone().with_body(b"v=0\r\n");
    });
}

#[test]
fn an_altered_packet_is_found() {
    let flip = |byte: usize| {
        move |seen: &mut Transcript, _: &Content| {
            later_packets(seen).next().unwrap().bytes[byte] ^= 0x80;
        }
    };
    assert_finds!(Kind::Flags, flip(1));
    assert_finds!(Kind::Numbering, flip(3));
    assert_finds!(Kind::Timestamps, flip(7));
    assert_finds!(Kind::Ssrc, flip(11));
    assert_finds!(Kind::OtherPayloads { .. }, flip(60));
    assert_finds!(Kind::SourcePort, |seen, _| later_packets(seen).next().unwrap().source = Some(9));
    assert_finds!(Kind::Version { .. }, |seen, content| {
        let packet = &mut later_packets(seen).next().unwrap().bytes;
        let place = Place { version: Version::French, ..content.find(&packet[12..]).unwrap() };
        packet[12..].copy_from_slice(content.payload(place));
    });
}

#[test]
fn a_missing_or_repeated_packet_is_found() {
    assert_finds!(Kind::Start { .. }, |seen, _| {
        let first = seen.rtp[0].bytes.clone();
        remove_packet(seen, &first);
    });
    assert_finds!(Kind::Skip { track: 0, packets: 1 }, |seen, _| {
        let middle = later_packets(seen).next().unwrap().bytes.clone();
        remove_packet(seen, &middle);
    });
    assert_finds!(Kind::End { track: 0, .. }, |seen, _| {
        let last = later_packets(seen).last().unwrap().bytes.clone();
        remove_packet(seen, &last);
    });
    assert_finds!(Kind::Repeat { .. }, |seen, _| seen.rtp.insert(100, seen.rtp[100].clone()));
}

#[test]
fn a_delay_is_found() {
    assert_finds!(Kind::LateReply(_), |seen, _| {
        seen.exchanges[DESCRIBE].replies[0].0 += Micros::millis(1);
    });
    assert_finds!(Kind::Behind { track: 0, .. }, |seen, _| {
        for packet in later_packets(seen) {
            packet.at += Micros::millis(400);
        }
    });
}

#[test]
fn an_altered_ending_is_found() {
    assert_finds!(Kind::Missing(Signal::Bye { .. }), |seen, _| drop(seen.rtcp.pop()));
    assert_finds!(Kind::Extra(Signal::HangUp), |seen, _| {
        seen.hung_up_on = Some(seen.exchanges[PLAY].sent + Micros::secs(3));
    });
    assert_finds!(Kind::Extra(Signal::Request(_)), |seen, _| {
        let at = seen.exchanges[PLAY].sent + Micros::secs(3);
        seen.requests.push((at, Message::request("REDIRECT", "*")));
    });
}

#[test]
fn an_altered_sender_report_is_found() {
    let flip =
        |byte: usize| move |seen: &mut Transcript, _: &Content| seen.rtcp[0].bytes[byte] ^= 1;
    assert_finds!(Kind::Ssrc, flip(7));
    assert_finds!(Kind::ReportDate(_), flip(10));
    assert_finds!(Kind::ReportSync(_), flip(17));
    assert_finds!(Kind::ReportCounts, flip(23));
}
