//! What `make fuzz` runs on arbitrary bytes. Each of these may only panic on a fault of ours.

use millpond::cache::disk::{
    Done, Found, Job, MAX_BLOCK_LEN, Read, SegmentHeader, StoredTitle, Summary, TitleFile,
    popularity, purges, table,
};
use millpond::cache::{Cache, Record, Tiers};
use millpond::clock::Instant;
use millpond::cluster::Name;
use millpond::config::{Config, Layering, Policy, Url};
use millpond::engine::{Calendar, Engine, Settings};
use millpond::frontend::{dsmcc, rtsp};
use millpond::link::{Link, Parts, Udp};
use millpond::metrics::Metrics;
use millpond::observe::{self, Observer, Way};
use millpond::simulate::{Algorithm, Setup, Simulation, Trace};
use millpond::upstream::peer::Manifest;
use millpond::wire::codec::{Codec, Cutter, Dependency};
use millpond::wire::dsmcc::{Ack, Command};
use millpond::wire::ip::{self, Datagram, Flow};
use millpond::wire::mp4::{Cursor, Header, Movie, Sample};
use millpond::wire::mpeg::{self, Demuxer, Walker};
use millpond::wire::payload::Format;
use millpond::wire::rtsp::digest::{Challenge, Signature};
use millpond::wire::rtsp::{Frame, Framer, Range, RtpInfo, TimeBase, Transport, url};
use millpond::wire::satip::{self, Pids, Tuning};
use millpond::wire::sdp::Sdp;
use millpond::wire::{Micros, rtcp, rtp};

pub type Target = fn(&[u8]);

/// By the name of each one's folder in `tests/fixtures/fuzz`.
pub const TARGETS: [(&str, Target); 10] = [
    ("rtsp", rtsp_text),
    ("packets", packets),
    ("mpeg", mpeg_stream),
    ("mp4", |file| _ = play_mp4(file)),
    ("cache-files", cache_files),
    ("cache-tables", cache_tables),
    ("settings", settings),
    ("rtsp-session", rtsp_session),
    ("dsmcc-session", dsmcc_session),
    ("observed", observed),
];

/// Between the steps of a session.
const BREAK: &[u8] = b"~~";

fn rtsp_text(bytes: &[u8]) {
    let (mut framer, mut seen) = (Framer::default(), Vec::new());
    for piece in bytes.chunks(37) {
        framer.push(piece);
        while let Some(frame) = framer.pop() {
            match frame {
                Frame::Message(message) => {
                    let _ = (message.url(), message.status(), message.session(), message.cseq());
                    let _ = Signature::of(&message).map(|it| it.fits("sesame", "PLAY", bytes));
                    let _ = Challenge::all_in(&message);
                    seen.extend(message.as_bytes());
                    assert_eq!(
                        message.with("CSeq", 5).without("Session").with_url("/").cseq(),
                        Some(5)
                    );
                }
                Frame::Interleaved { bytes, .. } | Frame::Blank(bytes) | Frame::Junk(bytes) => {
                    seen.extend(bytes)
                }
            }
        }
    }
    assert_eq!([&seen, framer.pending()].concat(), bytes);
    let (text, _) = (String::from_utf8_lossy(bytes), Sdp::parse(bytes));
    for line in text.lines() {
        let value = line.split_once(' ').map_or(line, |(_, value)| value);
        let _ =
            (Range::parse(value), RtpInfo::parse_list(value), Transport::parse_list(value).count());
        if let Some(base) = TimeBase::of(value) {
            let _ = base.parse(value).map(|range| base.write(range));
        }
        let _ = Tuning::default().after(value).map(|tuning| tuning.query_in_place_of(line));
        let _ = (
            url::canonical(value),
            url::resolve(value, line),
            url::without_parameters(value, &["a".into()]),
        );
        assert!(url::redacted(value).bytes().all(|byte| byte.is_ascii_graphic()));
    }
}

fn packets(bytes: &[u8]) {
    let _ = (
        Datagram::parse(bytes),
        ip::syn(bytes),
        ip::unreachable(bytes),
        ip::too_big(bytes),
        ip::rewrite(bytes, 1, b"payload"),
        rtcp::Notice::parse(bytes),
        satip::status_with_pids(bytes, &Pids::All),
    );
    let (command, ack) = (Command::parse(bytes), Ack::parse(bytes));
    assert_eq!(command.and_then(|command| Command::parse(&command.encode())), command);
    assert_eq!(ack.and_then(|ack| Ack::parse(&ack.encode())), ack);
    let Some(rtp::Packet { media, .. }) = rtp::Packet::parse(bytes) else { return };
    for codec in [Codec::H264, Codec::H265, Codec::Mp2t, Codec::Bare, Codec::Audio] {
        let (mut units, _) = (Vec::new(), Dependency::of(codec, media.payload()));
        Cutter::new(codec).cut(&media, &mut units);
        assert_eq!(units.iter().map(|unit| unit.len).sum::<usize>(), media.payload().len());
    }
}

fn mpeg_stream(bytes: &[u8]) {
    let (mut walker, mut demuxer) =
        (Walker::new(bytes.len().is_multiple_of(2)), Demuxer::default());
    for piece in bytes.chunks(1 + bytes.len() % 1_400) {
        assert!(walker.walk(piece).key_frame.is_none_or(|at| at < walker.offset()));
        assert!(mpeg::entry_point(piece).is_none_or(|at| at < piece.len()));
        demuxer.push(piece);
    }
    demuxer.finish();
    for frame in &demuxer.frames {
        let _ = Format::MpegVideo.packetise(&frame.bytes);
    }
}

/// Reads all that a play would, and returns how many pictures there were.
pub fn play_mp4(file: &[u8]) -> Option<usize> {
    let (mut movie, mut times, mut pictures, mut at) = (None::<Movie>, [0; 8], 0, 0);
    let mut play = |movie: &Movie, number: usize, sample: Sample| {
        let track = &movie.tracks[number];
        let frame = &file[sample.offset as usize..][..sample.len as usize];
        let _ = (track.shown_until(&sample), track.is_over_at(&sample));
        pictures += usize::from(track.format.packetise(frame).is_ok() && number == 0);
    };
    while let Some(header) = Header::parse(&file[at..], (file.len() - at) as u64) {
        let body = file[at..].get(header.header_len..header.len.try_into().ok()?)?;
        let end = at + header.len as usize;
        match (&header.name, &movie) {
            (b"moov", None) => {
                let movie = movie.insert(Movie::parse(body, file.len() as u64).ok()?);
                for (number, track) in movie.tracks.iter().enumerate() {
                    assert!(track.format.describe().len() < 10_000);
                    let mut cursor = Cursor::default();
                    while let Some(sample) = track.table.next(&mut cursor) {
                        play(movie, number, sample);
                    }
                }
            }
            (b"moof", Some(movie)) => {
                let tracks = movie.fragment(body, at as u64, &mut times).ok()?;
                for (number, samples) in tracks.into_iter().enumerate() {
                    for sample in samples {
                        play(movie, number, sample);
                    }
                }
            }
            (b"sidx", Some(movie)) => _ = movie.segment_index(body, end as u64),
            (b"mfra", Some(movie)) => _ = movie.random_access_index(body),
            _ => {}
        }
        at = end;
    }
    Some(pictures)
}

/// With the checksum put right, or nothing behind it would be reached.
fn cache_files(bytes: &[u8]) {
    let sealed = [bytes, &crc32fast::hash(bytes).to_le_bytes()].concat();
    let _ =
        (SegmentHeader::decode(&sealed), TitleFile::decode(&sealed), popularity::decode(&sealed));
    let _ = (purges::decode(&sealed), Manifest::decode(bytes));
    if let Ok(title) = StoredTitle::decode(&sealed) {
        assert_eq!(StoredTitle::decode(&title.encode()).map(|it| it.summary), Ok(title.summary));
    }
    let _ = str::from_utf8(bytes).map(Name::parse);
    let mut rest = bytes;
    while Record::pop(&mut rest).is_some() {}
}

/// A title's file and its table, which are then loaded, read from and evicted. Each part has its
/// checksum put right.
fn cache_tables(script: &[u8]) {
    let seal = |bytes: &[u8]| [bytes, &crc32fast::hash(bytes).to_le_bytes()].concat();
    let mut parts = steps(script).map(|(_, part)| part);
    let Ok(StoredTitle { file, summary }) =
        StoredTitle::decode(&seal(parts.next().unwrap_or_default()))
    else {
        return;
    };
    let entries = table::replay(file.generation, &parts.flat_map(seal).collect::<Vec<_>>()).entries;
    let summary = summary.unwrap_or_else(|| Summary::of(&file, &entries));
    let identity = file.identity.clone();

    let mut cache = Cache::new(Tiers { ram: 4 << 20, disk: 1 << 50 });
    cache.handle_done(Done::Found(Box::new(Found { title: file, summary })));
    let reader = cache.join(&identity, Micros::ZERO);
    cache.index().coverage(cache.title(reader.title()));
    while let Some(job) = cache.poll_job() {
        if let Job::Read(Read::Table(title)) = job {
            cache.handle_done(Done::TableRead(title, Some(entries.clone())));
        }
    }
    let title = cache.title(reader.title());
    assert!(cache.index().coverage(title).bytes <= cache.used().disk);
    for id in title.starting_in(-Micros::FOREVER, Micros::FOREVER) {
        let blocks = cache.segment(id).unwrap().blocks();
        assert!(blocks.len() < 2 || blocks.iter().all(|it| it.range().len() <= MAX_BLOCK_LEN));
    }
    cache.leave(reader);
    cache.resize_disk(1);
    assert_eq!(cache.used().disk, 0);
}

fn settings(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    let _ = (Config::parse(&text).map_err(|mistake| mistake.to_string()), Url::parse(&text));
    if let Ok(trace) = Trace::read(bytes) {
        let setup = Setup {
            algorithm: Algorithm::Policy(Policy::Default),
            size: 1 << 20,
            layering: Layering::Lilo,
            layers: 2,
        };
        assert!((0.0..=1.0).contains(&Simulation::new(&trace).run(setup, drop).byte_hit_ratio));
    }
}

/// Each step is a packet that the observer is shown, and its first byte says how that is wrapped.
fn observed(script: &[u8]) {
    const SYN: u8 = 2;
    let config = "[intercept]\nlan = ['a']\n[[dsmcc]]\nserver = '192.0.2.1:554'";
    let (config, metrics) = (&Config::parse(config).unwrap(), &Metrics::default());
    let (mut observer, mut now, mut seq) = (Observer::default(), Instant::now(), [0u32; 2]);
    let opening = [(b'v', &b""[..]), (b'o', b"")];
    for (number, (kind, payload)) in opening.into_iter().chain(steps(script)).enumerate() {
        let way = if b"oGm".contains(&kind) { Way::ToViewers } else { Way::FromViewers };
        let seq = &mut seq[way as usize];
        // A capital letter stands for a segment that comes after a gap.
        *seq = seq.wrapping_add(if kind.is_ascii_uppercase() { 1_000 } else { 0 });
        let flags = if number < 2 { SYN } else { 0 };
        let (protocol, header) = if b"mc".contains(&kind) {
            (17, [(payload.len() as u16).wrapping_add(8).to_be_bytes(), [0, 0]].concat())
        } else {
            let header = [&seq.to_be_bytes()[..], &[0, 0, 0, 0, 0x50, flags], &[0; 6]].concat();
            *seq = seq.wrapping_add(payload.len() as u32 + u32::from(flags == SYN));
            (6, header)
        };
        let ends: &[u8] = match way {
            Way::FromViewers => &[192, 0, 2, 2, 192, 0, 2, 1, 0x13, 0x88, 2, 42],
            Way::ToViewers => &[192, 0, 2, 1, 192, 0, 2, 2, 2, 42, 0x13, 0x88],
        };
        let ip = [0x45, 0, 0xff, 0xff, 0, 0, 0, 0, 64, protocol, 0, 0];
        let wrapped = [&ip, ends, &header, payload].concat();
        now += std::time::Duration::from_millis(400);
        let cx = observe::Context { now, config, policy: |_, _| rtsp::Policy::default(), metrics };
        observer.handle_packet(cx, way, if kind == b'r' { payload } else { &wrapped });
    }
    assert!(metrics.savable_bytes.get() <= metrics.observed_bytes.get());
}

/// Each step's first byte says what happens, and the rest is what is sent.
fn rtsp_session(script: &[u8]) {
    let (mut now, flow, link) = (Instant::now(), flow(554), &mut Nowhere);
    let (engine, new) = (&mut engine(now), || rtsp::Proxy::new(flow, rtsp::Policy::default()));
    let mut proxy = new();
    for (kind, bytes) in steps(script) {
        now += std::time::Duration::from_millis(if kind == b'w' { 700 } else { 20 });
        let cx = &mut rtsp::Context { engine, link, now };
        match kind {
            b'v' if proxy.is_listening() => proxy.handle_viewer(cx, bytes),
            b'o' => proxy.handle_origin(cx, bytes),
            b'u' => {
                _ = proxy.handle_datagram(
                    cx,
                    Datagram { flow: flow.reversed(), label: 0, payload: bytes },
                )
            }
            b'x' if proxy.handle_origin_closed(cx) => {}
            b'x' | b'n' => std::mem::replace(&mut proxy, new()).close(cx),
            _ => {}
        }
        proxy.poll(cx);
        proxy.deadline(cx.engine);
    }
    proxy.close(&mut rtsp::Context { engine, link, now });
    assert_eq!(engine.metrics.fills_running.get(), 0);
}

fn dsmcc_session(script: &[u8]) {
    let (mut now, flow, link) = (Instant::now(), flow(4_000), &mut Nowhere);
    let (engine, dialect) = (&mut engine(now), dsmcc::Dialect { media_port: None, forward: true });
    let mut session = dsmcc::Session::new(flow, dialect, now);
    for (kind, payload) in steps(script) {
        now += std::time::Duration::from_millis(if kind == b'w' { 700 } else { 20 });
        let cx = &mut dsmcc::Context { engine, link, now };
        match (kind, Command::parse(payload)) {
            (b'v', Some(command)) => _ = session.handle_command(cx, command),
            (b'v', None) => _ = session.handle_unknown_command(payload),
            (b'u', _) => {
                _ = session
                    .handle_datagram(cx, Datagram { flow: flow.reversed(), label: 0, payload })
            }
            (b'x', _) => session.handle_unreachable(cx),
            _ => {}
        }
        session.poll(cx);
        session.deadline(cx.engine);
    }
    session.close(&mut dsmcc::Context { engine, link, now });
    assert_eq!(engine.metrics.fills_running.get(), 0);
}

fn steps(mut script: &[u8]) -> impl Iterator<Item = (u8, &[u8])> {
    std::iter::from_fn(move || {
        let (&kind, rest) = script.split_first()?;
        let end =
            rest.windows(BREAK.len()).position(|window| window == BREAK).unwrap_or(rest.len());
        script = rest.get(end + BREAK.len()..).unwrap_or_default();
        Some((kind, &rest[..end]))
    })
}

fn flow(port: u16) -> Flow {
    Flow { from: ([10, 0, 0, 1], 5_000).into(), to: ([192, 0, 2, 1], port).into() }
}

fn engine(now: Instant) -> Engine {
    let (cache, calendar) = (
        Cache::new(Tiers { ram: 256 << 10, disk: 0 }),
        Calendar { instant: now, unix: Micros::ZERO },
    );
    let (revalidate_after, fast_start) = (Micros::secs(20), Micros::secs(1));
    let settings =
        Settings { revalidate_after, fast_start, udp_speed: 2.0, tcp_speed: 2.0, burst: 4 << 10 };
    Engine::new(cache, Default::default(), calendar, settings)
}

struct Nowhere;

impl Link for Nowhere {
    fn to_viewer(&mut self, _: &[Parts<'_>]) {}
    fn to_origin(&mut self, _: &[u8]) {}
    fn hang_up(&mut self) {}

    fn viewer_is_behind(&self) -> bool {
        false
    }

    fn udp(&mut self) -> &mut dyn Udp {
        self
    }
}

impl Udp for Nowhere {
    fn punch(&mut self, _: Flow, _: &[u8]) {}

    fn send(&mut self, flow: Flow, datagrams: &[Parts<'_>]) -> usize {
        assert_eq!(flow.to.ip(), self::flow(0).from.ip(), "media goes to the viewer alone");
        datagrams.len()
    }
}
