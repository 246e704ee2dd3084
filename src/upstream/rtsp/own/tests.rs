//! Dialogues between a session of the box's own and a scripted origin.

use std::collections::VecDeque;

use super::*;
use crate::cache::{Cache, Tiers};
use crate::engine::upstream::State as UpstreamState;
use crate::engine::{Calendar, PreloadHandle, Settings};
use crate::metrics::Metrics;
use crate::wire::rtsp::interleave;

const SDP: &[u8] = b"v=0\r\na=range:npt=0-60\r\nm=video 0 RTP/AVP 33\r\na=control:video\r\n\
                     m=audio 0 RTP/AVP 8\r\na=control:audio\r\n";

/// Keeps what the session sends.
#[derive(Default)]
struct Recorder {
    framer: Framer,
    messages: VecDeque<Message>,
    /// From our port to the origin's.
    punches: Vec<(u16, u16)>,
    ports_opened: u16,
}

impl OriginLink for Recorder {
    fn send_to_origin(&mut self, bytes: &[u8]) {
        self.framer.push(bytes);
        while let Some(Frame::Message(message)) = self.framer.pop() {
            self.messages.push_back(message);
        }
    }

    fn punch_origin(&mut self, flow: Flow, _: &[u8]) {
        self.punches.push((flow.from.port(), flow.to.port()));
    }
}

impl OwnLink for Recorder {
    fn open_ports(&mut self) -> io::Result<Pair<u16>> {
        let rtp = 5000 + self.ports_opened;
        self.ports_opened += 2;
        Ok(Pair { rtp, rtcp: rtp + 1 })
    }
}

struct Dialogue {
    engine: Engine,
    link: Recorder,
    now: Instant,
    session: OwnSession,
}

fn flow() -> Flow {
    Flow { from: ([192, 0, 2, 1], 40_000).into(), to: ([192, 0, 2, 2], 554).into() }
}

fn ok() -> Message {
    Message::reply(200, "OK")
}

fn challenge() -> Message {
    Message::reply(401, "Unauthorized").with("WWW-Authenticate", r#"Digest realm="r", nonce="n""#)
}

impl Dialogue {
    fn open(url: &str) -> Self {
        let now = Instant::now();
        let settings = Settings {
            revalidate_after: Micros::secs(600),
            fast_start: Micros::secs(1),
            udp_speed: 2.0,
            tcp_speed: 2.0,
            burst: 4 << 10,
        };
        let cache = Cache::new(Tiers { ram: 1 << 20, disk: 0 });
        let calendar = Calendar { instant: now, unix: Micros::ZERO };
        let mut engine = Engine::new(cache, Metrics::default(), calendar, settings);
        let mut link = Recorder::default();
        let cx = &mut Context { engine: &mut engine, link: &mut link, now };
        let session = OwnSession::open(cx, flow(), Policy::default(), &Url::parse(url).unwrap());
        Self { engine, link, now, session }
    }

    /// A session whose origin has described the film.
    fn described() -> Self {
        let mut dialogue = Self::open("rtsp://host/film");
        dialogue.answer("OPTIONS", ok().with("Public", "DESCRIBE, GET_PARAMETER"));
        dialogue.answer("DESCRIBE", ok().with_body(SDP));
        dialogue
    }

    /// A session that has set both tracks up over TCP.
    fn ready() -> Self {
        let mut dialogue = Self::described();
        for channels in ["0-1", "2-3"] {
            dialogue.accept_setup(&format!("RTP/AVP/TCP;interleaved={channels}"));
        }
        dialogue
    }

    fn with<T>(
        &mut self,
        work: impl FnOnce(&mut OwnSession, &mut Context<'_, Recorder>) -> T,
    ) -> T {
        let cx = &mut Context { engine: &mut self.engine, link: &mut self.link, now: self.now };
        work(&mut self.session, cx)
    }

    fn poll(&mut self) -> Result<(), Failure> {
        self.with(|session, cx| session.poll(cx))
    }

    /// Takes the one request that the session has made, answers it, and returns it.
    #[track_caller]
    fn answer(&mut self, method: &str, reply: Message) -> Message {
        let request = self.link.messages.pop_front().expect("no request was made");
        assert_eq!(request.method(), Some(method));
        assert!(self.link.messages.is_empty());
        let reply = reply.with("CSeq", request.cseq().unwrap());
        self.with(|session, cx| session.handle_bytes(cx, reply.as_bytes()));
        request
    }

    #[track_caller]
    fn accept_setup(&mut self, transport: &str) -> Message {
        self.answer("SETUP", ok().with("Session", "abc;timeout=30").with("Transport", transport))
    }

    /// Hands the session to the engine, which then asks for the title.
    fn preload(&mut self) -> PreloadHandle {
        let source = self.session.source().unwrap().clone();
        let preload = PreloadHandle::join(&mut self.engine, self.now, source, None);
        self.session.attach(preload.upstream());
        preload.poll(&mut self.engine, self.now).unwrap();
        self.poll().unwrap();
        preload
    }

    fn wait_for_deadline(&mut self) {
        self.now = self.session.deadline().unwrap();
    }
}

#[test]
fn sets_every_track_up_keeps_the_session_alive_and_tears_it_down() {
    let mut dialogue = Dialogue::ready();
    let source = dialogue.session.source().unwrap();
    assert_eq!(source.identity.key, Policy::default().key(flow().to, "rtsp://HOST:554/film"));
    assert_eq!(source.identity.duration, Some(Micros::secs(60)));
    assert_eq!((source.tracks.len(), source.over_udp), (2, false));

    let set_up_at = dialogue.now;
    dialogue.wait_for_deadline();
    assert_eq!(dialogue.now, set_up_at + Micros::secs(10));
    assert_eq!(dialogue.poll(), Ok(()));
    assert_eq!(dialogue.answer("GET_PARAMETER", ok()).session(), Some("abc"));

    dialogue.with(|session, cx| session.close(cx));
    assert!(!dialogue.session.is_closed());
    assert_eq!(dialogue.answer("TEARDOWN", ok()).url(), Some("rtsp://host/film"));
    assert!(dialogue.session.is_closed());
}

#[test]
fn falls_back_to_udp_and_opens_the_way() {
    let mut dialogue = Dialogue::described();
    dialogue.answer("SETUP", Message::reply(461, "Unsupported Transport"));
    let video = dialogue.accept_setup("RTP/AVP;unicast;server_port=6000-6001");
    assert_eq!(video.header("Transport"), Some("RTP/AVP;unicast;client_port=5000-5001"));
    let audio = dialogue.accept_setup("RTP/AVP;unicast;server_port=6002-6003");
    assert_eq!((audio.url(), audio.session()), (Some("rtsp://host/film/audio"), Some("abc")));
    assert!(dialogue.session.source().unwrap().over_udp);
    assert_eq!(dialogue.link.punches, [(5000, 6000), (5001, 6001), (5002, 6002), (5003, 6003)]);
}

#[test]
fn answers_each_challenge_once() {
    let mut dialogue = Dialogue::open("rtsp://ann:sesame@host/film");
    assert_eq!(dialogue.answer("OPTIONS", ok()).url(), Some("rtsp://host/film"));
    assert_eq!(dialogue.answer("DESCRIBE", challenge()).header("Authorization"), None);
    dialogue.answer("DESCRIBE", ok().with_body(SDP));
    let setup = dialogue.answer("SETUP", challenge());
    let signature = setup.header("Authorization").unwrap();
    assert!(signature.starts_with(r#"Digest username="ann""#), "{signature}");
    assert!(signature.contains(r#"uri="rtsp://host/film/video""#), "{signature}");
    dialogue.answer("SETUP", challenge());
    assert_eq!(dialogue.poll(), Err(Failure::Credentials));
    assert!(dialogue.link.messages.is_empty());
}

#[test]
fn names_what_is_wrong_with_the_reply_to_describe() {
    let moved = Message::reply(302, "Moved").with("Location", "rtsp://other/film?token=1");
    let private = ok().with("Cache-Control", "private").with_body(SDP);
    for (reply, failure) in [
        (challenge(), Failure::Credentials),
        (moved, Failure::Moved("rtsp://other/film?...".into())),
        (Message::reply(404, "Not Found"), Failure::NotFound),
        (Message::reply(500, "Error"), Failure::Refused("DESCRIBE", 500)),
        (ok().with_body(b"v=0\r\n"), Failure::Tracks),
        (private, Failure::Bypassed(Bypass::NoCache)),
    ] {
        let mut dialogue = Dialogue::open("rtsp://host/film");
        dialogue.answer("OPTIONS", Message::reply(501, "Not Implemented"));
        dialogue.answer("DESCRIBE", reply);
        assert_eq!(dialogue.poll(), Err(failure));
    }
}

#[test]
fn a_session_that_cannot_be_cached_is_counted_and_torn_down() {
    let mut dialogue = Dialogue::described();
    dialogue.accept_setup("RTP/SAVP/TCP;interleaved=0-1");
    assert_eq!(dialogue.poll(), Err(Failure::Bypassed(Bypass::Srtp)));
    assert_eq!(dialogue.engine.metrics.bypassed.of(Bypass::Srtp).get(), 1);
    dialogue.with(|session, cx| session.close(cx));
    assert_eq!(dialogue.answer("TEARDOWN", ok()).session(), Some("abc"));
}

#[test]
fn gives_up_on_an_origin_that_is_silent_or_hangs_up() {
    let mut silent = Dialogue::described();
    silent.wait_for_deadline();
    assert_eq!(silent.poll(), Err(Failure::Unanswered("SETUP")));

    let mut gone = Dialogue::ready();
    gone.with(|session, cx| session.handle_hang_up(cx.engine, cx.now));
    assert_eq!(gone.poll(), Err(Failure::HungUp));
    gone.with(|session, cx| session.close(cx));
    assert!(gone.session.is_closed() && gone.link.messages.is_empty());
}

#[test]
fn plays_and_pauses_as_the_engine_commands() {
    let mut dialogue = Dialogue::ready();
    let preload = dialogue.preload();
    let play = dialogue.answer("PLAY", ok().with("Range", "npt=0-60"));
    assert_eq!((play.session(), play.header("Range")), (Some("abc"), Some("npt=0.000-")));
    assert_eq!(preload.upstream().state(&dialogue.engine), UpstreamState::Playing);

    let packet = [0x80, 8, 0, 1, 0, 0, 0, 0, 0, 0, 0, 7, 0xd5, 0xd5];
    let frame = [&interleave(2, packet.len() as u16)[..], &packet].concat();
    dialogue.with(|session, cx| session.handle_bytes(cx, &frame));
    assert_eq!(dialogue.session.last_media(), Some(dialogue.now));
    assert_eq!(dialogue.session.bytes_fetched(), 14);
    assert_eq!(dialogue.engine.metrics.preloaded_bytes.get(), 14);

    dialogue.now += std::time::Duration::from_secs(2);
    preload.finish(&mut dialogue.engine, dialogue.now);
    preload.poll(&mut dialogue.engine, dialogue.now).unwrap();
    dialogue.poll().unwrap();
    dialogue.answer("PAUSE", ok());
    assert_eq!(preload.upstream().state(&dialogue.engine), UpstreamState::Idle);
}

#[test]
fn a_play_that_is_refused_or_must_not_be_stored_fails_the_session() {
    for (reply, failure) in [
        (Message::reply(453, "Not Enough Bandwidth"), Failure::Refused("PLAY", 453)),
        (ok().with("Cache-Control", "no-cache"), Failure::Bypassed(Bypass::NoCache)),
    ] {
        let mut dialogue = Dialogue::ready();
        let preload = dialogue.preload();
        dialogue.answer("PLAY", reply);
        assert_eq!(dialogue.poll(), Err(failure));
        assert_ne!(preload.upstream().state(&dialogue.engine), UpstreamState::Playing);
    }
}
