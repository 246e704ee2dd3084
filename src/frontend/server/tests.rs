//! Dialogues with the server, on a fake clock and with a scripted upstream.

use std::collections::VecDeque;

use super::*;
use crate::cache::{Cache, Tiers, TitleKey};
use crate::config::Prefetch;
use crate::engine::{Calendar, PlayResponse, Settings, TrackStart};
use crate::link::Udp;
use crate::metrics::{Bypass, Metrics, PlayResult};
use crate::upstream::web::{Error, Packets, Request};
use crate::wire::rtcp::Notice;
use crate::wire::rtp::{Flags, Packet, SeqNo};
use crate::wire::rtsp::RtpInfo;

const URL: &str = "rtsp://box:8555/films/a.mp4";
const TRACK_URL: &str = "rtsp://box:8555/films/a.mp4/track0";
const SDP: &str = "v=0\r\na=range:npt=0-2.000\r\nm=audio 0 RTP/AVP 14\r\na=control:track0\r\n";
const FRAME_TIME: Micros = Micros::millis(100);
const FRAMES: i64 = 20;

/// The viewer's end of the connection, and the requests to the upstream.
#[derive(Default)]
struct FakeLink {
    framer: Framer,
    replies: VecDeque<Message>,
    rtp: Vec<Vec<u8>>,
    goodbyes: usize,
    to_web: VecDeque<Request>,
    has_hung_up: bool,
}

impl Link for FakeLink {
    fn to_viewer(&mut self, parts: &[Parts<'_>]) {
        for part in parts {
            self.framer.push(&[part.head, part.body].concat());
            match self.framer.pop().expect("each part is a whole frame") {
                Frame::Message(reply) => self.replies.push_back(reply),
                Frame::Interleaved { channel: 0, bytes } => self.rtp.push(bytes[4..].into()),
                Frame::Interleaved { bytes, .. } => {
                    self.goodbyes += usize::from(Notice::parse(&bytes[4..]).bye);
                }
                other => panic!("the server sent {other:?}"),
            }
        }
    }

    fn viewer_is_behind(&self) -> bool {
        false
    }

    fn to_origin(&mut self, _: &[u8]) {
        panic!("there is no RTSP origin");
    }

    fn hang_up(&mut self) {
        self.has_hung_up = true;
    }

    fn udp(&mut self) -> &mut dyn Udp {
        panic!("these viewers play over TCP");
    }
}

impl ServerLink for FakeLink {
    fn open_ports(&mut self, _: u8, ports: Pair<u16>) -> io::Result<Pair<Flow>> {
        let to_viewer = |from, to| Flow {
            from: (flow().to.ip(), from).into(),
            to: (flow().from.ip(), to).into(),
        };
        Ok(Pair { rtp: to_viewer(6970, ports.rtp), rtcp: to_viewer(6971, ports.rtcp) })
    }

    fn redirect(&mut self, _: &Engine, _: Instant, _: &str) -> Option<String> {
        None
    }

    fn to_web(&mut self, request: Request) {
        self.to_web.push_back(request);
    }

    fn close_web(&mut self) {
        self.to_web.clear();
    }
}

fn flow() -> Flow {
    Flow { from: ([192, 0, 2, 2], 4000).into(), to: ([192, 0, 2, 1], 8555).into() }
}

fn payload(frame: i64) -> Vec<u8> {
    format!("this is frame number {frame}. ").repeat(10).into_bytes()
}

fn ticks(frame: i64) -> u32 {
    frame as u32 * 9_000
}

struct Dialogue {
    engine: Engine,
    server: Server,
    link: FakeLink,
    now: Instant,
    session: String,
}

impl Dialogue {
    fn new() -> Self {
        let now = Instant::now();
        let settings = Settings {
            revalidate_after: Micros::secs(3_600),
            fast_start: Micros::ZERO,
            udp_speed: 1.0,
            tcp_speed: 1.0,
            burst: 64 << 10,
        };
        let cache = Cache::new(Tiers { ram: 64 << 20, disk: 0 });
        let calendar = Calendar { instant: now, unix: Micros::secs(1_800_000_000) };
        Self {
            engine: Engine::new(cache, Metrics::default(), calendar, settings),
            server: Server::new(flow(), now),
            link: FakeLink::default(),
            now,
            session: String::new(),
        }
    }

    /// Gives the server an input, and then polls it as a driver does.
    fn step(&mut self, input: impl FnOnce(&mut Server, &mut Context<'_>)) {
        let cx = &mut Context { engine: &mut self.engine, link: &mut self.link, now: self.now };
        input(&mut self.server, cx);
        self.server.poll(cx);
    }

    fn send(&mut self, request: Message) {
        self.step(|server, cx| server.handle_viewer(cx, request.as_bytes()));
    }

    fn web_says(&mut self, output: Output) {
        self.step(|server, cx| server.handle_web(cx, output));
    }

    fn wait(&mut self, span: Micros) {
        let until = self.now + span;
        while let Some(deadline) = self.server.deadline(&self.engine)
            && deadline <= until
            && !self.link.has_hung_up
        {
            self.now = deadline.max(self.now + Micros::millis(1));
            self.step(|_, _| {});
        }
        self.now = self.now.max(until);
    }

    fn reply(&mut self) -> Message {
        self.link.replies.pop_front().expect("the request has been answered")
    }

    fn ask(&mut self, request: Message) -> Message {
        self.send(request);
        self.reply()
    }

    fn request(&self, method: &str) -> Message {
        Message::request(method, URL).with("Session", &self.session)
    }

    fn open(&mut self, may_store: bool) {
        assert!(matches!(self.link.to_web.pop_front(), Some(Request::Open(url)) if url == URL));
        let title = Description::new(URL, SDP.into(), may_store, Prefetch::Active);
        self.web_says(Output::Opened(Ok(title.into())));
    }

    fn describe(&mut self, may_store: bool) -> Message {
        self.send(Message::request("DESCRIBE", URL));
        self.open(may_store);
        self.reply()
    }

    fn set_up(&mut self) {
        let reply = self.ask(Message::request("SETUP", TRACK_URL).with("Transport", "RTP/AVP/TCP"));
        self.session = reply.session().expect("SETUP begins a session").into();
    }

    /// Plays, and has the upstream start at `frame`. Returns the position that it was asked for,
    /// and the reply.
    fn play_from_web(&mut self, request: Message, frame: i64) -> (Option<Micros>, Message) {
        self.send(request);
        let Some(Request::Start(play)) = self.link.to_web.pop_front() else {
            panic!("the upstream was not started");
        };
        let seq = Some(SeqNo(frame as u16));
        let response = PlayResponse {
            starts_now: false,
            position: Some(FRAME_TIME * frame),
            until: Some(FRAME_TIME * FRAMES),
            tracks: vec![TrackStart { seq, ticks: Some(ticks(frame)), lossless: true }],
        };
        self.web_says(Output::Started { response, round_trip: Micros::ZERO });
        (play.from, self.reply())
    }

    fn web_sends(&mut self, frames: std::ops::Range<i64>) {
        for frame in frames {
            self.web_says(Output::Packets(Packets {
                frame: Default::default(),
                due: self.now,
                track: 0,
                position: FRAME_TIME * frame,
                first_seq: SeqNo(frame as u16),
                ticks: ticks(frame),
                payloads: vec![(Flags([0, 14]), payload(frame))],
            }));
            self.wait(FRAME_TIME);
        }
    }

    fn watch_from_web(&mut self) {
        self.set_up();
        let (_, reply) = self.play_from_web(self.request("PLAY"), 0);
        self.web_sends(0..FRAMES);
        self.web_says(Output::Ended { tracks: 1 });
        self.finish_watching(&reply);
    }

    /// Checks that the viewer gets the whole title as one stream, numbered as `reply` announced.
    fn finish_watching(&mut self, reply: &Message) {
        self.wait(Micros::secs(3));
        assert_eq!(reply.header("Range"), Some("npt=0.000-2.000"));
        let announced = RtpInfo::parse_list(reply.header("RTP-Info").unwrap()).remove(0);
        assert_eq!(announced.url, TRACK_URL);
        let received = std::mem::take(&mut self.link.rtp);
        assert_eq!(received.len() as i64, FRAMES);
        for (frame, bytes) in (0..).zip(&received) {
            let packet = Packet::parse(bytes).unwrap();
            assert_eq!(packet.media.body, payload(frame));
            assert_eq!(packet.seq, announced.seq.unwrap().plus(frame as u16));
            assert_eq!(packet.media.ticks, announced.rtptime.unwrap().wrapping_add(ticks(frame)));
        }
        assert_eq!(std::mem::take(&mut self.link.goodbyes), 1);
        assert!(self.ask(self.request("TEARDOWN")).is_success());
    }

    fn plays(&self, result: PlayResult) -> u64 {
        self.engine.metrics.plays.of(result).get()
    }
}

#[test]
fn the_second_play_is_a_hit_that_never_starts_the_upstream() {
    let mut dialogue = Dialogue::new();
    let description = dialogue.describe(true);
    assert_eq!(description.body(), SDP.as_bytes());
    assert_eq!(description.header("Content-Base"), Some("rtsp://box:8555/films/a.mp4/"));
    dialogue.watch_from_web();

    dialogue.describe(true);
    dialogue.set_up();
    let reply = dialogue.ask(dialogue.request("PLAY"));
    assert!(matches!(dialogue.link.to_web.pop_front(), Some(Request::Stop)));
    dialogue.web_says(Output::Stopped);
    dialogue.wait(FRAME_TIME * FRAMES);
    assert!(dialogue.link.to_web.is_empty());
    dialogue.finish_watching(&reply);

    assert_eq!((dialogue.plays(PlayResult::Miss), dialogue.plays(PlayResult::Hit)), (1, 1));
    // Caches on disk and siblings know the title by this key.
    let key = TitleKey::new("0.0.0.0:0".parse().unwrap(), "/films/a.mp4");
    assert!(dialogue.engine.cache.find(&key).is_some());
}

#[test]
fn a_file_that_may_not_be_stored_plays_without_the_cache() {
    let mut dialogue = Dialogue::new();
    assert_eq!(dialogue.describe(false).header("Cache-Control"), Some("no-cache"));
    dialogue.watch_from_web();

    assert!(dialogue.engine.cache.find(&web::title_key(URL)).is_none());
    assert_eq!(dialogue.engine.metrics.bypassed.of(Bypass::NoCache).get(), 1);
}

#[test]
fn a_pause_is_answered_behind_the_frames_on_their_way_and_loses_none() {
    let mut dialogue = Dialogue::new();
    dialogue.describe(true);
    dialogue.set_up();
    let (_, first_reply) = dialogue.play_from_web(dialogue.request("PLAY"), 0);
    dialogue.web_sends(0..5);

    dialogue.send(dialogue.request("PAUSE"));
    assert!(matches!(dialogue.link.to_web.pop_front(), Some(Request::Stop)));
    dialogue.web_sends(5..7);
    assert!(dialogue.link.replies.is_empty());
    dialogue.web_says(Output::Stopped);
    assert!(dialogue.reply().is_success());

    let (from, reply) = dialogue.play_from_web(dialogue.request("PLAY"), 7);
    assert_eq!((from, reply.header("Range")), (None, Some("npt=0.700-2.000")));
    dialogue.web_sends(7..FRAMES);
    dialogue.web_says(Output::Ended { tracks: 1 });
    dialogue.finish_watching(&first_reply);
}

#[test]
fn a_file_that_fails_halfway_is_a_hang_up_with_no_goodbye() {
    let mut dialogue = Dialogue::new();
    dialogue.describe(true);
    dialogue.set_up();
    dialogue.play_from_web(dialogue.request("PLAY"), 0);
    dialogue.web_sends(0..5);
    dialogue.web_says(Output::Failed(Error::Changed));

    assert!(dialogue.link.has_hung_up);
    assert_eq!(dialogue.link.goodbyes, 0);
}

#[test]
fn requests_that_cannot_be_met_are_refused_with_the_reason() {
    let mut dialogue = Dialogue::new();
    dialogue.describe(true);
    dialogue.set_up();
    let setup = |transport| dialogue.request("SETUP").with("Transport", transport);
    for (request, status) in [
        (dialogue.request("OPTIONS").with("Require", "x"), 551),
        (dialogue.request("RECORD"), 405),
        (dialogue.request("SET_PARAMETER").with_body(b"a: 1"), 451),
        (dialogue.request("PLAY").with("Session", "other"), 454),
        (dialogue.request("PLAY").without("Session"), 454),
        (setup("RTP/AVP/TCP").with_url(&format!("{URL}/track1")), 404),
        (setup("RTP/AVP/TCP").without("Session"), 455),
        (setup("RTP/AVP;multicast"), 461),
        (setup("RTP/AVP;client_port=5000-5001;destination=192.0.2.3"), 461),
        (dialogue.request("PLAY").with("Range", "npt=2.5-"), 457),
        (dialogue.request("PLAY").with("Range", "clock=20260101T000000Z-"), 457),
    ] {
        assert_eq!(dialogue.ask(request.clone()).status(), Some(status), "{request:?}");
    }
    assert!(dialogue.link.to_web.is_empty());

    dialogue.send(Message::request("DESCRIBE", "rtsp://box:8555/other"));
    dialogue.web_says(Output::Opened(Err(Error::NoMount)));
    let refusal = dialogue.reply();
    assert!(refusal.as_bytes().starts_with(b"RTSP/1.0 404 Not Found (no [[web]] mount has"));
}

#[test]
fn a_setup_with_no_describe_opens_the_title_and_takes_the_first_usable_transport() {
    let mut dialogue = Dialogue::new();
    let offers = "RTP/SAVP;client_port=4000-4001,RTP/AVP;unicast;client_port=5000-5001";
    dialogue.send(Message::request("SETUP", TRACK_URL).with("Transport", offers));
    dialogue.open(true);

    let reply = dialogue.reply();
    let transport = reply.header("Transport").unwrap();
    assert!(transport.starts_with("RTP/AVP;unicast;client_port=5000-5001;server_port=6970-6971;"));
    assert_eq!(reply.header("Cache-Control"), Some("no-cache"));
}

#[test]
fn requests_wait_their_turn_up_to_a_limit() {
    let mut dialogue = Dialogue::new();
    dialogue.send(Message::request("DESCRIBE", URL).with("CSeq", 1));
    dialogue.send(Message::request("OPTIONS", URL).with("CSeq", 2));
    dialogue.open(true);
    assert_eq!([dialogue.reply().cseq(), dialogue.reply().cseq()], [Some(1), Some(2)]);

    dialogue.send(Message::request("DESCRIBE", URL));
    for _ in 0..MAX_QUEUED_REQUESTS {
        dialogue.send(Message::request("OPTIONS", URL));
    }
    assert!(!dialogue.link.has_hung_up);
    dialogue.send(Message::request("OPTIONS", URL));
    assert!(dialogue.link.has_hung_up);
}

#[test]
fn a_connection_lasts_for_as_long_as_it_is_kept_alive() {
    let mut dialogue = Dialogue::new();
    for _ in 0..3 {
        dialogue.wait(Micros::secs(149));
        assert!(dialogue.ask(Message::request("GET_PARAMETER", URL)).is_success());
    }
    assert!(!dialogue.link.has_hung_up);
    dialogue.wait(Micros::secs(150));
    assert!(dialogue.link.has_hung_up);
}
