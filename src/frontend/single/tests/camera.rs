//! A camera with Digest that takes one connection, and sends one packet for each frame.

use std::io;

use crate::upstream::rtsp::{OriginLink, OwnLink};
use crate::wire::ip::Flow;
use crate::wire::rtcp::{Ntp, SenderReport};
use crate::wire::rtp::{Flags, Media, SeqNo};
use crate::wire::rtsp::digest::Signature;
use crate::wire::rtsp::{Frame, Framer, Message, Pair, interleave};
use crate::wire::{ClockRate, Micros};

pub const FRAME: Micros = Micros::millis(40);
pub const GOP_FRAMES: u32 = 50;
const FRAMES_BETWEEN_REPORTS: u32 = 125;
const SDP: &str = "v=0\r\nm=video 0 RTP/AVP 96\r\na=rtpmap:96 H264/90000\r\na=control:video\r\n";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Power {
    On,
    /// It says goodbye and hangs up.
    Rebooting,
    /// It falls silent.
    Cut,
}

pub struct Camera {
    pub power: Power,
    pub accounts: Vec<[&'static str; 2]>,
    /// It looks at no credentials on a connection once it has accepted some.
    pub checks_once: bool,
    pub has_key_frames: bool,
    pub extra_sdp: &'static str,
    pub connections: u32,
    pub teardowns: u32,
    pub wrong_passwords: u32,
    next_frame: u32,
    connection: Connection,
}

#[derive(Default)]
struct Connection {
    framer: Framer,
    output: Vec<u8>,
    /// It changes at each refusal, as live555's does.
    nonce: u32,
    is_accepted: bool,
    is_playing: bool,
    seq: SeqNo,
}

impl Camera {
    pub fn new() -> Self {
        Self {
            power: Power::On,
            accounts: vec![super::ADA, super::BOB],
            checks_once: false,
            has_key_frames: true,
            extra_sdp: "",
            connections: 0,
            teardowns: 0,
            wrong_passwords: 0,
            next_frame: 0,
            connection: Connection::default(),
        }
    }

    pub fn accept(&mut self) {
        self.connections += 1;
        let seq = SeqNo((self.connections * 65_500) as u16);
        self.connection = Connection { seq, ..Connection::default() };
    }

    pub fn last_frame(&self) -> u32 {
        self.next_frame - 1
    }

    pub fn lose_packets(&mut self, count: u16) {
        self.connection.seq = self.connection.seq.plus(count);
    }

    pub fn say_goodbye(&mut self) {
        self.report(true);
        self.connection.is_playing = false;
    }

    /// Returns what it has sent by this time since the story began.
    pub fn take_output(&mut self, time: Micros) -> Vec<u8> {
        while FRAME * self.next_frame.into() <= time {
            self.next_frame += 1;
            match self.power {
                _ if !self.connection.is_playing => {}
                Power::On => self.send_frame(self.last_frame()),
                Power::Rebooting | Power::Cut => self.connection.is_playing = false,
            }
        }
        std::mem::take(&mut self.connection.output)
    }

    fn send_frame(&mut self, frame: u32) {
        let is_key = self.has_key_frames && frame.is_multiple_of(GOP_FRAMES);
        let body =
            [&[if is_key { 0x65 } else { 0x41 }][..], &frame.to_be_bytes(), &[0; 200]].concat();
        let media = Media { flags: Flags([0, 96]), ticks: self.ticks(), body: &body };
        self.send(0, &[&media.header(self.connection.seq, self.connections)[..], &body].concat());
        self.lose_packets(1);
        if frame % FRAMES_BETWEEN_REPORTS == 10 {
            self.report(false);
        }
    }

    /// The timestamp of the last frame. Each session has an offset of its own.
    fn ticks(&self) -> u32 {
        let offset = self.connections.wrapping_mul(0xfffe_0000);
        ClockRate::MPEG.ticks(FRAME * self.last_frame().into()).wrapping_add(offset)
    }

    fn report(&mut self, bye: bool) {
        let ntp = Ntp::from_unix(FRAME * self.last_frame().into());
        let report = SenderReport {
            ssrc: self.connections,
            ntp,
            ticks: self.ticks(),
            packets: 0,
            octets: 0,
        };
        self.send(1, &report.encode("camera", bye));
    }

    fn send(&mut self, channel: u8, packet: &[u8]) {
        self.connection.output.extend(interleave(channel, packet.len() as u16));
        self.connection.output.extend(packet);
    }

    fn answer(&mut self, request: &Message) -> Message {
        let method = request.method().unwrap();
        let nonce = self.connection.nonce.to_string();
        let signature = Signature::of(request).filter(|it| it.challenge.nonce == nonce);
        let is_right = signature.as_ref().is_some_and(|signature| {
            let fits = |[user, password]: &[&str; 2]| {
                signature.user == *user && signature.fits(password, method, b"")
            };
            self.accounts.iter().any(fits)
        });
        if !(is_right || self.checks_once && self.connection.is_accepted) {
            self.wrong_passwords += u32::from(signature.is_some());
            self.connection.nonce += 1;
            let challenge = format!(r#"Digest realm="cam", nonce="{}""#, self.connection.nonce);
            return Message::reply(401, "Unauthorized").with("WWW-Authenticate", challenge);
        }
        self.connection.is_accepted = true;
        let ok = Message::reply(200, "OK");
        match method {
            "DESCRIBE" => return ok.with_body(format!("{SDP}{}", self.extra_sdp).as_bytes()),
            "SETUP" => {
                return ok.with("Session", "1").with("Transport", "RTP/AVP/TCP;interleaved=0-1");
            }
            "PLAY" => self.connection.is_playing = true,
            "TEARDOWN" => {
                self.teardowns += 1;
                self.connection.is_playing = false;
            }
            _ => {}
        }
        ok
    }
}

impl OriginLink for Camera {
    fn send_to_origin(&mut self, bytes: &[u8]) {
        self.connection.framer.push(bytes);
        while let Some(Frame::Message(request)) = self.connection.framer.pop() {
            if self.power == Power::On {
                let reply = self.answer(&request).with("CSeq", request.cseq().unwrap());
                self.connection.output.extend(reply.as_bytes());
            }
        }
    }

    fn punch_origin(&mut self, _: Flow, _: &[u8]) {}
}

impl OwnLink for Camera {
    fn open_ports(&mut self) -> io::Result<Pair<u16>> {
        Err(io::ErrorKind::Unsupported.into())
    }
}
