//! Seeded properties of everything that reads bytes from the network.

#![allow(clippy::unwrap_used)]

mod files;
mod targets;

use millpond::wire::codec::{Codec, Cutter};
use millpond::wire::dsmcc::{Ack, Command, Pts};
use millpond::wire::mpeg::{self, Walker};
use millpond::wire::rtcp::Notice;
use millpond::wire::rtp::{Media, Packet};
use millpond::wire::rtsp::{Frame, Framer, Message, Range, RtpInfo, Transport, interleave, url};
use millpond::wire::sdp::Sdp;
use millpond::wire::{Micros, ip};
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

/// Pieces of the real thing in any order, which reach much deeper than noise does.
fn text() -> impl Strategy<Value = String> {
    const PIECES: &[&str] = &[
        "RTSP/1.0",
        " 200 OK",
        "PLAY ",
        "rtsp://",
        "u:p@",
        "\r\n",
        "\n",
        "\r\n\r\n",
        ":",
        " ",
        "\t",
        ";",
        ",",
        "=",
        "-",
        "/",
        "?",
        ".",
        "Content-Length: ",
        "CSeq: ",
        "Session: ",
        "0",
        "7",
        "65535",
        "4294967295",
        "99999999999999999999",
        "é",
        "$",
        "npt=",
        "now",
        "url=",
        "seq=",
        "rtptime=",
        "RTP/AVP",
        "/TCP",
        "client_port=",
        "interleaved=",
        "ssrc=",
        "m=video 0 RTP/AVP 96",
        "a=rtpmap:96 H264/",
        "a=range:",
        "a=control:",
    ];
    prop::collection::vec(select(PIECES), 0..40).prop_map(|pieces| pieces.concat())
}

fn noise(start: &'static [u8], len: std::ops::Range<usize>) -> impl Strategy<Value = Vec<u8>> {
    let byte = prop_oneof![any::<u8>(), select(&[0u8, 0, 0, 1, 0x40, 0x80, 0xe0, 0xff][..])];
    prop::collection::vec(byte, len).prop_map(move |rest| [start, &rest].concat())
}

/// The start of a pack, a packet or a picture, followed by anything.
fn mpeg_piece() -> impl Strategy<Value = Vec<u8>> {
    prop_oneof![
        noise(b"", 0..20),
        noise(b"\0\0\x01\xba\x44\0\x04\0\x04\x01\0\0\x03\xf8", 0..1),
        noise(b"\0\0\x01\xba\x21", 0..12),
        noise(b"\0\0\x01\xba\x44", 0..12),
        noise(b"\0\0\x01\xe0\0\x10", 0..20),
        noise(b"\0\0\x01\xe0\0\x10\x80\0\0\0\0\x01\xb3", 9..10),
        noise(b"\0\0\x01\xb9", 0..1),
        noise(b"\x47\x41\0\x30", 184..185),
        noise(b"\x47\x41\0\x10\0\0\x01\xe0", 0..181),
    ]
}

fn well_formed_frame() -> impl Strategy<Value = Vec<u8>> {
    prop_oneof![
        (any::<u8>(), noise(b"", 0..300)).prop_map(|(channel, data)| [
            &interleave(channel, data.len() as u16)[..],
            &data
        ]
        .concat()),
        (noise(b"", 0..99), "[ -~]{0,30}").prop_map(|(body, value)| Message::reply(200, "OK")
            .with("X", value)
            .with_body(&body)
            .as_bytes()
            .into()),
        Just(b"OPTIONS * RTSP/1.0\nCSeq: 1\n\n".to_vec()),
    ]
}

/// The bytes of each frame, and what is left over.
fn frames(stream: &[u8], chunk: usize) -> (Vec<Vec<u8>>, Vec<u8>) {
    let (mut framer, mut frames) = (Framer::default(), Vec::new());
    for piece in stream.chunks(chunk) {
        framer.push(piece);
        while let Some(frame) = framer.pop() {
            frames.push(match frame {
                Frame::Message(message) => {
                    let _ = (message.url(), message.status(), message.session());
                    let edited = message.clone().with("CSeq", 5).without("Session").with_url("/");
                    assert_eq!(
                        (edited.cseq(), edited.body()),
                        (Some(5), message.body()),
                        "{edited:?}"
                    );
                    message.as_bytes().into()
                }
                Frame::Interleaved { bytes, .. } | Frame::Blank(bytes) | Frame::Junk(bytes) => {
                    bytes.into()
                }
            });
        }
    }
    (frames, framer.pending().into())
}

#[test]
fn the_fuzzers_seeds_and_finds_do_no_harm() {
    for (name, target) in targets::TARGETS {
        let folder =
            std::fs::read_dir(format!("{}/tests/fixtures/fuzz/{name}", env!("CARGO_MANIFEST_DIR")));
        let files: Vec<_> = folder.unwrap().map(|entry| entry.unwrap().path()).collect();
        assert!(!files.is_empty());
        for file in files {
            println!("{}", file.display());
            target(&std::fs::read(file).unwrap());
        }
    }
}

fn seeded() -> ProptestConfig {
    ProptestConfig {
        cases: 2_000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn framing_keeps_every_byte_of_anything(start in select(&["", "RTSP/1.0 200 OK\r\n", "PLAY / RTSP/1.0\n"][..]), text in text(), chunk in 1..50usize) {
        let stream = format!("{start}{text}").into_bytes();
        let (frames, rest) = frames(&stream, chunk);
        prop_assert_eq!([frames.concat(), rest].concat(), stream);
    }

    #[test]
    fn frames_are_found_however_they_arrive(rest in prop::collection::vec(well_formed_frame(), 0..8), chunk in 1..400usize) {
        let sent = [vec![Message::request("OPTIONS", "*").as_bytes().to_vec()], rest].concat();
        prop_assert_eq!(frames(&sent.concat(), chunk), (sent, vec![]));
    }

    #[test]
    fn header_values_that_parse_mean_the_same_when_written_again(text in text(), other in text()) {
        if let Some(range) = Range::parse(&text) {
            let again = Range::parse(&range.to_string()).unwrap();
            prop_assert!((again.start.unwrap_or_default() - range.start.unwrap_or_default()).abs() <= Micros::millis(1));
        }
        for info in RtpInfo::parse_list(&text) {
            let again = RtpInfo::parse_list(&RtpInfo { url: "u".into(), ..info.clone() }.to_string());
            prop_assert_eq!((again[0].seq, again[0].rtptime), (info.seq, info.rtptime));
        }
        prop_assert!(Transport::parse_list(&text).count() >= 1);
        prop_assert!(url::same(&text, &text) && !url::resolve(&text, &other).is_empty());
        prop_assert!(url::redacted(&text).bytes().all(|byte| byte.is_ascii_graphic()));
    }

    #[test]
    fn a_description_does_not_depend_on_its_session_id(text in text(), id in any::<u64>()) {
        prop_assert_eq!(Sdp::parse(format!("o=- {id}\n{text}").as_bytes()), Sdp::parse(text.as_bytes()));
    }

    #[test]
    fn an_rtp_packet_that_parses_is_rebuilt_unchanged(first in 0x80..0xc0u8, rest in noise(b"", 0..100)) {
        let bytes = [&[first][..], &rest].concat();
        if let Some(packet) = Packet::parse(&bytes) {
            let again = [&packet.media.header(packet.seq, packet.ssrc), packet.media.body].concat();
            prop_assert_eq!(Packet::parse(&again), Some(packet));
            prop_assert_eq!(packet.media.payload(), rtp_types::RtpPacket::parse(&bytes).unwrap().payload().to_vec());
        }
    }

    #[test]
    fn rtcp_says_goodbye_only_with_a_bye(kind in 200..205u8, count in 0x80..0xc0u8, words in 0..12u8, rest in noise(b"", 0..60)) {
        let bytes = [&[count, kind, 0, words][..], &rest].concat();
        prop_assert!(!Notice::parse(&bytes).bye || bytes.contains(&203));
    }

    #[test]
    fn a_datagram_lies_within_its_packet(packet in prop_oneof![noise(b"\x45\0\0\x24\0\0\0\0\0\x11", 0..40), noise(b"\x60\0\0\0\0\x0c\x11", 0..60), noise(b"", 0..60)]) {
        prop_assert!(ip::Datagram::parse(&packet).is_none_or(|datagram| datagram.payload.len() + 28 <= packet.len()));
        prop_assert!(ip::syn(&packet).is_none() || packet.len() >= 40);
    }

    #[test]
    fn units_cover_their_payload(
        codec in select(&[Codec::H264, Codec::H265, Codec::Mp2t, Codec::Bare, Codec::Audio][..]),
        payload in prop_oneof![
            noise(b"", 0..40),
            noise(b"\x18\0", 0..40),
            noise(b"\x47\x41\0", 185..186),
            noise(b"\x47\x41\0\x10\0\0\x01\xe0", 180..181),
        ],
    ) {
        let mut units = Vec::new();
        Cutter::new(codec).cut(&Media { flags: Default::default(), ticks: 0, body: &payload }, &mut units);
        prop_assert_eq!(units.iter().map(|unit| unit.len).sum::<usize>(), payload.len());
    }

    #[test]
    fn a_damaged_command_or_ack_is_refused_or_means_the_same_when_written_again(
        ticks in any::<u64>(),
        kind in 0..5usize,
        flips in prop::collection::vec((any::<Index>(), 0..8u8), 0..3),
        cut in prop::option::weighted(0.2, any::<Index>()),
    ) {
        let span = Some(Pts::new(ticks));
        let mut bytes = [
            Command::Select { bitstream: ticks as u32, for_retrieval: true }.encode(),
            Command::Jump { direction: true, span }.encode(),
            Command::Play { normal_speed: true, direction: false, span }.encode(),
            Command::Stop.encode(),
            Ack::at(Pts::new(ticks)).encode(),
        ][kind].clone();
        for (at, bit) in &flips {
            *at.get_mut(&mut bytes) ^= 1 << bit;
        }
        bytes.truncate(cut.map_or(bytes.len(), |cut| cut.index(bytes.len())));

        let (command, ack) = (Command::parse(&bytes), Ack::parse(&bytes));
        prop_assert_eq!(command.and_then(|command| Command::parse(&command.encode())), command);
        prop_assert_eq!(ack.and_then(|ack| Ack::parse(&ack.encode())), ack);
        let parses = command.is_some() || ack.is_some();
        prop_assert!(!flips.is_empty() || parses == cut.is_none());
    }

    #[test]
    fn a_walk_stays_within_any_stream(pieces in prop::collection::vec(mpeg_piece(), 0..30), from_start in any::<bool>()) {
        let (mut walker, mut len) = (Walker::new(from_start), 0);
        for piece in &pieces {
            let findings = walker.walk(piece);
            len += piece.len() as u64;
            prop_assert!(walker.offset() == len && walker.checked_to() <= len);
            prop_assert!(findings.key_frame.is_none_or(|at| at < len));
            prop_assert!(walker.time_into_pack() >= Micros::ZERO);
            prop_assert!(mpeg::entry_point(piece).is_none_or(|at| at < piece.len()));
        }
    }
}
