//! What the engine costs for each packet, against copying the packet once: `make bench`.
//!
//! No socket is involved, so this is the part of a miss or a hit that is not the kernel's.

use std::hint::black_box;
use std::time::Duration;

use millpond::cache::{Cache, Identity, Signals, Tiers, TitleKey};
use millpond::clock::Instant;
use millpond::engine::upstream::Event;
use millpond::engine::{
    Calendar, Ending, Engine, Finish, InboundPacket, PlayRequest, PlayResponse, Settings, Sink,
    Source, Start, TrackSpec, ViewerHandle,
};
use millpond::metrics::{Metrics, PlayResult};
use millpond::wire::codec::Codec;
use millpond::wire::rtp::{Flags, Media, SeqNo};
use millpond::wire::{ClockRate, Micros};

/// The title is two minutes of H.264 at 8 Mbit/s.
const FRAMES: u32 = 3_000;
const PACKETS_PER_FRAME: u32 = 30;
const FRAME_TIME: Micros = Micros::millis(40);
const PAYLOAD_LEN: usize = 1_316;
const ROUNDS: usize = 7;

/// A sink that only counts the packets that it is sent.
struct Count(u32);

impl Sink for Count {
    fn send(&mut self, _: usize, packets: &[Media<'_>]) -> usize {
        self.0 += black_box(packets).len() as u32;
        packets.len()
    }

    fn skip(&mut self, _: usize, _: u16) {}
    fn end(&mut self, _: usize, _: Finish) {}
}

fn packets(mut take: impl FnMut(Micros, &InboundPacket<'_>)) {
    let mut body = [7; PAYLOAD_LEN];
    for index in 0..FRAMES * PACKETS_PER_FRAME {
        let frame = index / PACKETS_PER_FRAME;
        let piece = index % PACKETS_PER_FRAME;
        body[..2].copy_from_slice(&[
            0x7c,
            u8::from(piece == 0) << 7 | if frame.is_multiple_of(50) { 5 } else { 1 },
        ]);
        body[2..6].copy_from_slice(&index.to_be_bytes());
        let flags = Flags([0, u8::from(piece + 1 == PACKETS_PER_FRAME) << 7]);
        let media = Media { flags, ticks: frame * 3_600, body: &body };
        take(
            FRAME_TIME * frame.into(),
            &InboundPacket {
                seq: SeqNo(index as u16),
                media,
                doubtful: false,
                date: None,
                due: None,
            },
        );
    }
}

fn watch(engine: &mut Engine, now: Instant) -> ViewerHandle {
    let server = ([192, 0, 2, 1], 554).into();
    let duration = Some(FRAME_TIME * FRAMES.into());
    let identity = Identity {
        key: TitleKey::new(server, "a"),
        name: "a".into(),
        fingerprint: 0,
        duration,
        recorded: true,
    };
    let tracks = vec![TrackSpec { number: 0, codec: Codec::H264, clock: ClockRate::MPEG }];
    let viewer = ViewerHandle::join(
        engine,
        now,
        Source {
            server,
            identity,
            kind: millpond::engine::TitleKind::Ordinary,
            tracks,
            over_udp: false,
            pauses_in_place: true,
            prefetch: Default::default(),
            lifetime: None,
            manner: None,
        },
    );
    viewer.plan_play(engine, now, PlayRequest::plain(Start::At(Micros::ZERO)));
    viewer.start_play(engine, now, &PlayResponse::default(), Micros::ZERO);
    viewer
}

fn timed(work: impl FnOnce()) -> Duration {
    let began = Instant::now();
    work();
    began.elapsed()
}

/// Times a plain copy of the title, a miss and a hit.
fn round() -> [Duration; 3] {
    let start = Instant::now();
    let cache = Cache::new(Tiers { ram: 256 << 20, disk: 0 });
    let engine = &mut Engine::new(
        cache,
        Metrics::default(),
        Calendar { instant: start, unix: Micros::ZERO },
        Settings {
            revalidate_after: Micros::FOREVER,
            fast_start: Micros::ZERO,
            udp_speed: 1.0,
            tcp_speed: 1.0,
            burst: 64 << 10,
        },
    );
    let copy = timed(|| {
        let mut all = Vec::with_capacity((FRAMES * PACKETS_PER_FRAME) as usize * PAYLOAD_LEN);
        packets(|_, packet| all.extend_from_slice(packet.media.body));
        black_box(all);
    });

    let miss = watch(engine, start);
    let end = start + FRAME_TIME * FRAMES.into();
    let fill = timed(|| {
        packets(|time, packet| {
            miss.upstream().report(engine, start + time, Event::Packet { track: 0, packet })
        })
    });
    let ended = Event::Ended { track: 0, ending: Ending::Clean, signals: Signals::default() };
    miss.upstream().report(engine, end, ended);
    miss.leave(engine, end);

    let hit = watch(engine, start);
    let mut sent = Count(0);
    let playout = timed(|| {
        while let Some(now) = hit.deadline(engine).filter(|&now| now <= end) {
            assert_eq!(hit.poll(engine, now, &mut sent), Ok(()));
        }
    });
    assert_eq!(
        (sent.0, hit.leave(engine, end)),
        (FRAMES * PACKETS_PER_FRAME, Some(PlayResult::Hit))
    );
    [copy, fill, playout]
}

fn main() {
    let rounds: Vec<_> = (0..ROUNDS).map(|_| round()).collect();
    let best = |work: usize| rounds.iter().map(|round| round[work]).min().unwrap_or_default();
    println!("{:<26}{:>12}{:>10}", "best of 7", "ns a packet", "ratio");
    for (work, name) in
        ["copy into fresh memory", "fill: hash, index, store", "playout: pace and batch"]
            .iter()
            .enumerate()
    {
        let each = best(work) / (FRAMES * PACKETS_PER_FRAME);
        println!("{name:<26}{:>12}{:>10.2}", each.as_nanos(), best(work).div_duration_f64(best(0)));
    }
}
