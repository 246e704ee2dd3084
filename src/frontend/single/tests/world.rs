//! Drives the connections and the uplink as the daemon does, in steps of 10 ms.

use std::net::SocketAddr;

use fastrand::Rng;

use super::camera::{Camera, Power};
use crate::cache::{Cache, Tiers};
use crate::clock::Instant;
use crate::config::Accounts;
use crate::engine::{Calendar, Engine, Settings};
use crate::frontend::single::{Cameras, Connection, Handover, Need, Uplink};
use crate::link::{Context, Link, Parts, Udp};
use crate::metrics::Metrics;
use crate::snapshot;
use crate::wire::Micros;
use crate::wire::ip::Flow;
use crate::wire::rtcp::{Notice, SenderReport};
use crate::wire::rtp::{Packet, SeqNo};
use crate::wire::rtsp::digest::{Challenge, Signature};
use crate::wire::rtsp::{Frame, Framer, Message};

pub const URL: &str = "rtsp://camera/live";
const STEP: Micros = Micros::millis(10);
const BETWEEN_RESTARTS: Micros = Micros::millis(330);

pub fn request(method: &str, url: &str) -> Message {
    Message::request(method, url).with("CSeq", 1)
}

/// Overwrites a byte or two now and then, mostly near the start, where the headers are.
pub fn damage(rng: &mut Rng, bytes: &mut [u8]) {
    while !bytes.is_empty() && rng.u8(..4) == 0 {
        let reach = if rng.bool() { bytes.len().min(20) } else { bytes.len() };
        bytes[rng.usize(..reach)] = rng.u8(..);
    }
}

fn flow_from(address: [u8; 4]) -> Flow {
    Flow { from: (address, 40_000).into(), to: SocketAddr::from(([192, 0, 2, 8], 554)) }
}

#[derive(Clone, Copy)]
pub struct Seen {
    pub frame: u32,
    pub ticks: u32,
    seq: SeqNo,
}

/// What one viewer has received.
#[derive(Default)]
pub struct Viewer {
    pub packets: Vec<Seen>,
    pub reports: Vec<SenderReport>,
    pub goodbyes: usize,
    pub last_request: Option<Message>,
    pub is_behind: bool,
    pub is_hung_up: bool,
    reply: Option<Message>,
    framer: Framer,
}

impl Viewer {
    pub fn frames(&self) -> Vec<u32> {
        self.packets.iter().map(|packet| packet.frame).collect()
    }

    /// How many packets its sequence numbers show to be missing.
    pub fn lost(&self) -> i16 {
        self.packets.windows(2).map(|pair| pair[1].seq.ahead_of(pair[0].seq) - 1).sum()
    }
}

impl Link for Viewer {
    fn to_viewer(&mut self, parts: &[Parts<'_>]) {
        for Parts { head, body } in parts {
            self.framer.push(&[*head, *body].concat());
        }
        while let Some(frame) = self.framer.pop() {
            match frame {
                Frame::Message(reply) => self.reply = Some(reply),
                Frame::Interleaved { channel: 0, bytes } => {
                    let Packet { seq, media, .. } = Packet::parse(&bytes[4..]).unwrap();
                    let number = media.body.get(1..).and_then(|rest| rest.first_chunk());
                    let frame = number.map_or(u32::MAX, |&bytes| u32::from_be_bytes(bytes));
                    self.packets.push(Seen { frame, ticks: media.ticks, seq });
                }
                Frame::Interleaved { bytes, .. } => {
                    let notice = Notice::parse(&bytes[4..]);
                    self.reports.extend(notice.report);
                    self.goodbyes += usize::from(notice.bye);
                }
                other => panic!("a viewer has been sent {other:?}"),
            }
        }
    }

    fn viewer_is_behind(&self) -> bool {
        self.is_behind
    }

    fn to_origin(&mut self, _: &[u8]) {
        panic!("a viewer's connection has none to the camera");
    }

    fn hang_up(&mut self) {
        self.is_hung_up = true;
    }

    fn udp(&mut self) -> &mut dyn Udp {
        self
    }
}

impl Udp for Viewer {
    fn send(&mut self, _: Flow, _: &[Parts<'_>]) -> usize {
        panic!("these viewers use TCP");
    }

    fn punch(&mut self, _: Flow, _: &[u8]) {}
}

pub struct World {
    pub camera: Camera,
    pub cameras: Cameras,
    pub viewers: Vec<Viewer>,
    pub next_address: [u8; 4],
    /// It damages what the camera sends.
    pub noise: Option<Rng>,
    connections: Vec<Connection>,
    uplink: Option<Uplink>,
    engine: Engine,
    accounts: Accounts,
    restarts: bool,
    elapsed: Micros,
}

impl World {
    pub fn new(credentials_file: &str, restarts: bool) -> Self {
        let settings = Settings {
            revalidate_after: Micros::secs(600),
            fast_start: Micros::secs(2),
            udp_speed: 2.0,
            tcp_speed: 4.0,
            burst: 64 << 10,
        };
        let cache = Cache::new(Tiers { ram: 256 << 10, disk: 0 });
        let calendar = Calendar { instant: Instant::now(), unix: Micros::ZERO };
        Self {
            camera: Camera::new(),
            cameras: Cameras::default(),
            viewers: Vec::new(),
            next_address: [192, 0, 2, 2],
            noise: None,
            connections: Vec::new(),
            uplink: None,
            engine: Engine::new(cache, Metrics::default(), calendar, settings),
            accounts: Accounts::parse(credentials_file).unwrap(),
            restarts,
            elapsed: Micros::ZERO,
        }
    }

    pub fn connect(&mut self) -> usize {
        let flow = flow_from(self.next_address);
        self.connections.push(Connection::new(self.now(), flow, self.accounts.clone()));
        self.viewers.push(Viewer::default());
        self.viewers.len() - 1
    }

    /// Returns a new viewer, and the status that its signed DESCRIBE has got.
    pub fn describe(&mut self, account: [&str; 2]) -> (usize, Option<u16>) {
        let viewer = self.connect();
        let describe = request("DESCRIBE", URL);
        if self.ask(viewer, describe.clone()) != Some(401) {
            return (viewer, None);
        }
        let challenges = Challenge::all_in(self.viewers[viewer].reply.as_ref().unwrap());
        let signature = Signature::new(&describe, URL, account, &challenges[0], 1);
        (viewer, self.ask(viewer, describe.with("Authorization", signature)))
    }

    pub fn set_up(&mut self, account: [&str; 2]) -> usize {
        let (viewer, status) = self.describe(account);
        assert_eq!(status, Some(200));
        // This is the same camera by another name.
        let setup = request("SETUP", "rtsp://192.0.2.8/live/video");
        assert_eq!(self.ask(viewer, setup.with("Transport", "RTP/AVP/TCP;unicast")), Some(200));
        viewer
    }

    pub fn watch(&mut self, account: [&str; 2]) -> usize {
        let viewer = self.set_up(account);
        assert_eq!(self.ask(viewer, request("PLAY", URL).with("Range", "npt=0-")), Some(200));
        viewer
    }

    pub fn leave(&mut self, viewer: usize) {
        assert_eq!(self.ask(viewer, request("TEARDOWN", URL)), Some(200));
    }

    /// Returns the reply's status, unless the connection is handed over.
    pub fn ask(&mut self, viewer: usize, request: Message) -> Option<u16> {
        self.viewers[viewer].reply = None;
        self.send(viewer, request.as_bytes());
        self.viewers[viewer].last_request = Some(request);
        while self.viewers[viewer].reply.is_none() && self.handover(viewer).is_none() {
            assert!(!self.viewers[viewer].is_hung_up);
            self.run(STEP);
        }
        self.viewers[viewer].reply.as_ref()?.status()
    }

    pub fn send(&mut self, viewer: usize, bytes: &[u8]) {
        self.connections[viewer].handle_viewer(bytes);
        self.poll_viewer(viewer);
    }

    pub fn handover(&self, viewer: usize) -> Option<&Handover> {
        self.connections[viewer].handover.as_ref()
    }

    pub fn snapshot(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        snapshot::write(&mut bytes, &(&self.cameras, &self.connections, &self.uplink)).unwrap();
        bytes
    }

    pub fn run(&mut self, time: Micros) {
        for _ in 0..time.0 / STEP.0 {
            self.elapsed += STEP;
            let has_news = self.poll_stream();
            for viewer in 0..self.viewers.len() {
                if has_news
                    || self.connections[viewer].deadline().is_some_and(|at| at <= self.now())
                {
                    self.poll_viewer(viewer);
                }
            }
            if self.restarts && self.elapsed.0 % BETWEEN_RESTARTS.0 == 0 {
                (self.cameras, self.connections, self.uplink) =
                    snapshot::read(&self.snapshot()).unwrap();
            }
        }
    }

    fn now(&self) -> Instant {
        self.engine.calendar.instant + self.elapsed
    }

    fn poll_viewer(&mut self, viewer: usize) {
        let now = self.now();
        let link = &mut self.viewers[viewer];
        if link.is_hung_up || self.connections[viewer].handover.is_some() {
            return;
        }
        let cx = &mut Context { engine: &mut self.engine, link: link as &mut dyn Link, now };
        self.connections[viewer].poll(cx, &mut self.cameras);
        let link = &mut self.viewers[viewer];
        if link.is_hung_up {
            let cx = &mut Context { engine: &mut self.engine, link: link as &mut dyn Link, now };
            self.connections[viewer].close(cx, &mut self.cameras);
        }
    }

    /// Returns true if the daemon would wake the viewers.
    fn poll_stream(&mut self) -> bool {
        let now = self.now();
        let power = self.camera.power;
        if power == Power::Rebooting && self.uplink.is_some() {
            self.camera.say_goodbye();
        }
        let mut bytes = self.camera.take_output(self.elapsed);
        if let Some(rng) = &mut self.noise {
            damage(rng, &mut bytes);
        }
        let cx = &mut Context { engine: &mut self.engine, link: &mut self.camera, now };
        if let Some(uplink) = &mut self.uplink {
            uplink.session.handle_bytes(cx, &bytes);
            let mut has_news = uplink.poll(cx, &mut self.cameras);
            if power == Power::Rebooting {
                uplink.handle_hang_up(cx, &mut self.cameras);
                has_news |= uplink.poll(cx, &mut self.cameras);
            }
            assert!(uplink.is_over() || uplink.deadline(&self.cameras).is_some_and(|at| at > now));
            self.uplink.take_if(|uplink| uplink.is_over());
            return has_news;
        }
        let Some(id) = self.cameras.ids().next() else { return false };
        let stream = self.cameras.get_mut(id).unwrap();
        match stream.need(now) {
            Need::Connection(account) if power == Power::On => {
                cx.link.accept();
                self.uplink =
                    Some(Uplink::open(cx, flow_from([192, 0, 2, 1]), (id, stream), account));
            }
            Need::Connection(_) => stream.interrupt(now, "the camera is down"),
            Need::Wait(_) => {}
            Need::Nothing => self.cameras.remove(id),
        }
        true
    }
}
