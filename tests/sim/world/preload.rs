//! A preload, on sessions that belong to the box.

use std::collections::VecDeque;
use std::io;

use millpond::clock::Instant;
use millpond::config::Url;
use millpond::engine::PreloadHandle;
use millpond::link::Context;
use millpond::upstream::rtsp::{OriginLink, OwnLink, OwnSession};
use millpond::wire::ip::Flow;
use millpond::wire::rtsp::Pair;

use super::origin::{Output, Server};
use super::{Micros, World, secs};

/// A preload that has had this many sessions is not going to finish.
const MAX_SESSIONS: usize = 8;
/// A session whose origin has been idle for this long has fetched all that it will.
const IDLE: Micros = Micros::secs(5);

/// What a preload has cost the origin.
#[derive(Debug, Default)]
pub struct Preloaded {
    pub sessions: usize,
    pub plays: usize,
    /// Seconds of the title that the origin sent.
    pub cost: f64,
}

#[derive(Default)]
struct Connection {
    outgoing: Vec<u8>,
}

impl OriginLink for Connection {
    fn send_to_origin(&mut self, bytes: &[u8]) {
        self.outgoing.extend(bytes);
    }

    fn punch_origin(&mut self, _: Flow, _: &[u8]) {}
}

impl OwnLink for Connection {
    fn open_ports(&mut self) -> io::Result<Pair<u16>> {
        unreachable!("the model origin interleaves")
    }
}

/// Preloads the world's title, with a new session whenever the engine asks for one. Viewers who are
/// watching play on meanwhile.
pub fn preload(world: &mut World, until: Option<Micros>) -> Preloaded {
    let mut total = Preloaded::default();
    loop {
        total.sessions += 1;
        assert!(total.sessions <= MAX_SESSIONS, "{total:?} does not finish");
        let mut server = Server::new(world.title.clone());
        let needs_another = run_session(world, &mut server, until);
        total.plays +=
            server.requests.iter().filter(|request| request.method() == Some("PLAY")).count();
        total.cost += server.media_bytes as f64 / world.title.bytes() as f64
            * world.title.duration.as_secs_f64();
        if !needs_another {
            return total;
        }
    }
}

/// Returns true if the engine wants a new session.
fn run_session(world: &mut World, server: &mut Server, until: Option<Micros>) -> bool {
    let flow = Flow { from: ([198, 51, 100, 1], 40_000).into(), to: ([192, 0, 2, 1], 554).into() };
    let url = Url::parse(&world.url).unwrap();
    let mut link = Connection::default();
    let cx = &mut Context { engine: &mut world.engine, link: &mut link, now: world.now };
    let mut session = OwnSession::open(cx, flow, world.policy.clone(), &url);
    let mut handle: Option<PreloadHandle> = None;
    let mut to_origin: VecDeque<(Instant, Vec<u8>)> = VecDeque::new();
    let mut from_origin: VecDeque<(Instant, Vec<u8>)> = VecDeque::new();
    let mut last_active = world.now;
    let latest = world.now + world.title.duration * 2 + secs(30.0);

    let is_stranded = loop {
        let now = world.now;
        assert!(now < latest, "the session does not end");
        server.poll(now, &world.behaviour);
        while let Some((_, bytes)) = to_origin.pop_front_if(|(at, _)| *at <= now) {
            server.receive(now, &world.behaviour, &bytes);
        }
        for output in server.output.drain(..) {
            if let Output::Stream(bytes) = output {
                from_origin.push_back((now + world.wan.delay, bytes));
            }
        }

        let cx = &mut Context { engine: &mut world.engine, link: &mut link, now };
        while let Some((_, bytes)) = from_origin.pop_front_if(|(at, _)| *at <= now) {
            session.handle_bytes(cx, &bytes);
        }
        if let Some(source) = session.source().cloned() {
            session.attach(
                handle.insert(PreloadHandle::join(cx.engine, now, source, until)).upstream(),
            );
        }
        if handle.as_ref().is_some_and(|handle| handle.poll(cx.engine, now).is_err()) {
            break true;
        }
        session.poll(cx).unwrap();
        if !link.outgoing.is_empty() {
            to_origin.push_back((now + world.wan.delay, std::mem::take(&mut link.outgoing)));
        }

        if server.is_playing() {
            last_active = now;
        } else if now >= last_active + IDLE {
            break false;
        }
        let deadlines = [
            to_origin.front().map(|&(at, _)| at),
            from_origin.front().map(|&(at, _)| at),
            server.deadline(),
            session.deadline(),
            handle.as_ref().map(|handle| handle.deadline(&world.engine)),
        ];
        let next = deadlines.into_iter().flatten().min().unwrap();
        world.run(Micros::between(now, next).max(Micros(1)));
    };

    session.close(&mut Context { engine: &mut world.engine, link: &mut link, now: world.now });
    handle.expect("the title has been set up").leave(&mut world.engine, world.now);
    is_stranded
}
