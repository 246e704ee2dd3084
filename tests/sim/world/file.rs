//! A preload from a source with a schedule of its own, as a file on a web server has.

use millpond::cache::{Identity, Signals, SplicePointId, TitleKey};
use millpond::config::Prefetch;
use millpond::engine::upstream::{Command, Event};
use millpond::engine::{
    Ending, InboundPacket, PlayResponse, PreloadHandle, STRAGGLERS, Source, TitleKind, TrackSpec,
    TrackStart,
};
use millpond::wire::ClockRate;
use millpond::wire::codec::Codec;
use millpond::wire::rtp::{Flags, Media, SeqNo};

use super::{Micros, URL, World};

/// How a file's packets come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reading {
    /// Each arrives just when it is due, and says nothing of that.
    InRealTime,
    /// All arrive at one moment, and each says when it is due.
    AtOnce,
}

/// All of a segment that decides how it plays.
#[derive(Debug, PartialEq, Eq)]
pub struct Stored {
    pub until: Micros,
    pub sent: Micros,
    pub records: Vec<u8>,
}

/// Preloads the world's film until the engine stops that, and returns each track's segments.
pub fn preload_file(
    world: &mut World,
    reading: Reading,
    until: Option<Micros>,
) -> Vec<Vec<Stored>> {
    let source = source(world);
    let key = source.identity.key;
    let World { engine, title, now: began, .. } = world;
    let mut now = *began;
    let preload = PreloadHandle::join(engine, now, source, until);
    let upstream = preload.upstream();
    preload.poll(engine, now).unwrap();
    assert!(matches!(upstream.poll_command(engine), Some(Command::Start { .. })));
    let start = TrackStart { seq: Some(SeqNo(0)), ticks: Some(0), lossless: true };
    let tracks = vec![start; 2];
    let response = &PlayResponse { position: Some(Micros::ZERO), tracks, ..Default::default() };
    upstream.report(engine, now, Event::Started { response, round_trip: Micros::ZERO });

    let mut packets = Vec::new();
    for (number, track) in title.tracks.iter().enumerate() {
        packets.extend((0..).zip(&track.units).map(|(seq, unit)| (number, SeqNo(seq), unit)));
    }
    packets.sort_by_key(|(_, _, unit)| unit.due);
    for (track, seq, unit) in packets {
        if reading == Reading::InRealTime {
            now = *began + unit.due;
        }
        let flags = Flags([0, u8::from(unit.marker) << 7 | 96]);
        let media = Media { flags, ticks: unit.ticks, body: &unit.payload };
        let due = (reading == Reading::AtOnce).then_some(unit.due);
        let packet = &InboundPacket { seq, media, doubtful: false, date: None, due };
        upstream.report(engine, now, Event::Packet { track, packet });
        preload.poll(engine, now).unwrap();
        if upstream.poll_command(engine) == Some(Command::Stop) {
            upstream.report(engine, now, Event::Stopped);
            break;
        }
    }
    for track in 0..2 {
        let signals = Signals { goodbye: true, ..Signals::default() };
        upstream.report(engine, now, Event::Ended { track, ending: Ending::Clean, signals });
    }
    preload.leave(engine, now + STRAGGLERS);

    let cache = &engine.cache;
    let id = cache.id_of(&key).unwrap();
    let mut stored = vec![Vec::new(), Vec::new()];
    for (track, segments) in (0..).zip(&mut stored) {
        let mut at = SplicePointId::START;
        while let Some((_, segment)) = cache.after(id, track, at) {
            let records = segment.bytes().unwrap_or_default().into();
            segments.push(Stored {
                until: segment.meta.to.position,
                sent: segment.meta.sent,
                records,
            });
            at = segment.meta.to.id;
        }
    }
    stored
}

fn source(world: &World) -> Source {
    let server = ([192, 0, 2, 1], 554).into();
    let mut tracks = Vec::new();
    for ((number, track), codec) in (0..).zip(&world.title.tracks).zip([Codec::H264, Codec::Audio])
    {
        tracks.push(TrackSpec { number, codec, clock: ClockRate::new(track.hertz).unwrap() });
    }
    Source {
        server,
        identity: Identity {
            key: TitleKey::new(server, URL),
            name: URL.into(),
            fingerprint: 1,
            duration: Some(world.title.duration),
            recorded: true,
        },
        kind: TitleKind::Ordinary,
        tracks,
        over_udp: false,
        pauses_in_place: true,
        prefetch: Prefetch::Active,
        lifetime: None,
        manner: None,
    }
}
