use std::time::Duration;

use super::*;
use crate::metrics::Bypass;
use crate::wire::rtsp::{Message, interleave};

const URL: &str = "rtsp://192.0.2.1/";
const RECORDED: &str = "a=range:npt=0-60\r\nm=video 0 RTP/AVP 33\r\n";
const LIVE: &str = "m=video 0 RTP/AVP 33\r\n";
/// Each play gets ten packets of this size a second.
const PACKET: usize = 10_000;

struct Site {
    observer: Observer,
    config: Config,
    metrics: Metrics,
    now: Instant,
    next_port: u16,
}

/// A viewer's connection, with the next sequence number of each way.
struct Viewer {
    port: u16,
    seq: [u32; 2],
}

impl Site {
    fn new(settings: &str) -> Self {
        let config = Config::parse(&format!("[intercept]\nlan = ['a']\n{settings}")).unwrap();
        let (observer, metrics) = Default::default();
        Self { observer, config, metrics, now: Instant::now(), next_port: 5_000 }
    }

    /// `rest` is the transport header after its ports, and the payload.
    fn pass(&mut self, way: Way, protocol: u8, port: u16, rest: &[u8]) {
        let mut ends = [([192, 0, 2, 2], port), ([192, 0, 2, 1], 554)];
        if way == Way::ToViewers {
            ends.reverse();
        }
        let [high, low] = (24 + rest.len() as u16).to_be_bytes();
        let ip = [0x45, 0, high, low, 0, 0, 0, 0, 64, protocol, 0, 0];
        let [(from, from_port), (to, to_port)] = ends;
        let packet = [&ip, &from[..], &to, &from_port.to_be_bytes(), &to_port.to_be_bytes(), rest];
        let policy = |_: &Config, _| Policy::default();
        let cx = Context { now: self.now, config: &self.config, policy, metrics: &self.metrics };
        self.observer.handle_packet(cx, way, &packet.concat());
    }

    fn segment(&mut self, viewer: &mut Viewer, way: Way, flags: u8, payload: &[u8]) {
        let seq = &mut viewer.seq[way as usize];
        let header = [&seq.to_be_bytes()[..], &[0, 0, 0, 0, 0x50, flags], &[0; 6]].concat();
        *seq = seq.wrapping_add(payload.len() as u32 + u32::from(flags == 2));
        self.pass(way, 6, viewer.port, &[&header, payload].concat());
    }

    fn connect(&mut self) -> Viewer {
        self.next_port += 2;
        let mut viewer = Viewer { port: self.next_port, seq: [u32::MAX - 100; 2] };
        self.segment(&mut viewer, Way::FromViewers, 2, b"");
        self.segment(&mut viewer, Way::ToViewers, 2, b"");
        viewer
    }

    fn exchange(&mut self, viewer: &mut Viewer, request: Message, reply: Message) {
        let reply = reply.with("Session", viewer.port);
        for (way, message) in [(Way::FromViewers, request), (Way::ToViewers, reply)] {
            self.segment(viewer, way, 0, message.with("CSeq", 1).as_bytes());
        }
    }

    fn set_up(&mut self, name: &str, sdp: &str, over_tcp: bool) -> Viewer {
        let (mut viewer, url) = (self.connect(), format!("{URL}{name}"));
        let described = ok().with_body(sdp.as_bytes());
        self.exchange(&mut viewer, Message::request("DESCRIBE", &url), described);
        let port = viewer.port;
        let transport = match over_tcp {
            true => "RTP/AVP/TCP;interleaved=0-1".into(),
            false => format!("RTP/AVP;unicast;client_port={port}-{};server_port=554-555", port + 1),
        };
        let setup = Message::request("SETUP", &url).with("Transport", &transport);
        self.exchange(&mut viewer, setup, ok().with("Transport", transport));
        viewer
    }

    fn play(&mut self, viewer: &mut Viewer, from: u32) {
        let play = Message::request("PLAY", URL).with("Range", format!("npt={from}-"));
        self.exchange(viewer, play, ok());
    }

    fn stream(&mut self, viewers: &[&Viewer], seconds: usize) {
        for _ in 0..10 * seconds {
            for viewer in viewers {
                let [high, low] = (8 + PACKET as u16).to_be_bytes();
                self.pass(Way::ToViewers, 17, viewer.port, &[high, low, 0, 0, 0x80]);
            }
            self.now += Duration::from_millis(100);
        }
    }

    fn watch(&mut self, name: &str, from: u32, seconds: usize) {
        let mut viewer = self.set_up(name, RECORDED, false);
        self.play(&mut viewer, from);
        self.stream(&[&viewer], seconds);
    }

    /// How many seconds of media have been seen, and how many could have been saved.
    fn seconds(&self) -> (u64, u64) {
        let seconds = |bytes: u64| (bytes as f64 / (10 * PACKET) as f64).round() as u64;
        (seconds(self.metrics.observed_bytes.get()), seconds(self.metrics.savable_bytes.get()))
    }
}

fn ok() -> Message {
    Message::reply(200, "OK")
}

#[test]
fn only_what_an_earlier_viewer_has_fetched_could_be_saved() {
    let mut site = Site::new("");
    site.watch("a", 0, 10);
    site.watch("b", 0, 10);
    assert_eq!(site.seconds(), (20, 0));
    site.watch("a", 6, 10);
    assert_eq!(site.seconds(), (30, 4));
}

#[test]
fn a_cache_that_is_too_small_keeps_the_latest_title_or_the_start_of_a_long_one() {
    let mut site = Site::new("[cache]\nram = '1.5MB'\ndisk = '0'");
    for name in ["a", "b", "a"] {
        site.watch(name, 0, 10);
    }
    assert_eq!(site.seconds(), (30, 0));
    site.watch("long", 0, 40);
    site.watch("long", 0, 40);
    assert_eq!(site.seconds(), (110, 15));
}

#[test]
fn a_live_stream_could_be_saved_only_while_another_viewer_is_getting_it() {
    let mut site = Site::new("");
    let [mut first, mut second] = [(); 2].map(|()| site.set_up("camera", LIVE, false));
    site.play(&mut first, 0);
    site.stream(&[&first], 5);
    site.play(&mut second, 0);
    site.stream(&[&first, &second], 3);
    site.stream(&[&second], 4);
    assert_eq!(site.seconds(), (15, 3));
}

#[test]
fn interleaved_media_is_counted_once_across_lost_and_repeated_segments_and_a_seek() {
    let mut site = Site::new("");
    site.watch("a", 30, 10);
    let mut viewer = site.set_up("a", RECORDED, true);
    let packet = [&interleave(0, PACKET as u16 - 4)[..], &[0x80; PACKET - 4]].concat();
    for from in [0, 30] {
        site.play(&mut viewer, from);
        for number in 0..50 {
            let seq = &mut viewer.seq[Way::ToViewers as usize];
            if number % 7 == 3 {
                *seq = seq.wrapping_add(PACKET as u32);
            } else {
                let mut repeat = Viewer { ..viewer };
                site.segment(&mut viewer, Way::ToViewers, 0, &packet);
                site.segment(&mut repeat, Way::ToViewers, 0, &packet);
            }
            site.now += Duration::from_millis(100);
        }
    }
    assert_eq!(site.seconds(), (20, 5));
}

#[test]
fn what_would_be_bypassed_is_named_and_saves_nothing() {
    let mut site = Site::new("");
    site.watch("a", 0, 2);
    let mut viewer = site.set_up("a", RECORDED, false);
    site.exchange(&mut viewer, Message::request("PLAY", URL).with("Scale", 2), ok());
    site.stream(&[&viewer], 2);
    let mut encrypted = site.connect();
    site.segment(&mut encrypted, Way::FromViewers, 0, &[0x16, 3, 1, 0, 0]);

    assert_eq!(site.seconds(), (4, 0));
    let reasons = Vec::from_iter(site.metrics.bypasses.latest_first().iter().map(|it| it.reason));
    assert_eq!(reasons, [Bypass::Tls, Bypass::TrickPlay]);
}

#[test]
fn connections_beyond_the_limit_are_followed_once_the_idle_ones_are_forgotten() {
    let mut site = Site::new("");
    site.watch("a", 0, 1);
    for _ in 0..1_024 {
        site.connect();
    }
    site.watch("a", 0, 1);
    assert_eq!(site.seconds(), (1, 0));
    site.now += Duration::from_secs(200);
    site.watch("a", 0, 1);
    assert_eq!(site.seconds(), (2, 1));
}
