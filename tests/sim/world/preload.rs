//! A preload, on sessions that belong to the box.

use std::collections::VecDeque;
use std::io;
use std::net::{IpAddr, Ipv4Addr};

use millpond::cache::TitleKey;
use millpond::clock::Instant;
use millpond::config::Url;
use millpond::engine::{
    Assignment, ExtraState, PreloadHandle, Repositioned, Repositioning, Split, SplitStep,
};
use millpond::link::Context;
use millpond::upstream::rtsp::{OriginLink, OwnLink, OwnSession};
use millpond::wire::ip::Flow;
use millpond::wire::rtsp::Pair;

use super::origin::{Output, Server};
use super::{Behaviour, Micros, World, secs};

/// A preload that has had this many sessions is not going to finish.
const MAX_SESSIONS: usize = 8;
/// A session whose origin has been idle for this long has fetched all that it will.
const IDLE: Micros = Micros::secs(5);

/// How often the daemon looks at a preload's extra sessions.
const TICK: Micros = Micros::millis(250);
const ORIGIN: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 0, 2, 1));

/// What a preload has cost the origin.
#[derive(Debug, Default)]
pub struct Preloaded {
    /// How many main sessions it has had, one after the other.
    pub sessions: usize,
    pub plays: usize,
    /// Seconds of the title that the origin sent.
    pub cost: f64,
    /// The most sessions that were open at once.
    pub peak: usize,
    /// Seconds until the origin sent the last packet.
    pub took: f64,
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

/// One connection, and the origin's end of it.
struct Session {
    own: OwnSession,
    link: Connection,
    server: Server,
    /// The main session has none.
    assignment: Option<Assignment>,
    until: Option<Micros>,
    handle: Option<PreloadHandle>,
    to_origin: VecDeque<(Instant, Vec<u8>)>,
    from_origin: VecDeque<(Instant, Vec<u8>)>,
    /// How it has ended, if it has.
    outcome: Option<ExtraState>,
}

/// Preloads the world's title, with a new session whenever the engine asks for one. Viewers who are
/// watching play on meanwhile.
pub fn preload(world: &mut World, until: Option<Micros>) -> Preloaded {
    preload_ranges(world, until, 1, |_, _| {})
}

/// As [`preload`], with up to so many `ranges` at once. `meanwhile` is called a few times a second,
/// with the number of sessions that are open.
pub fn preload_ranges(
    world: &mut World,
    until: Option<Micros>,
    ranges: usize,
    mut meanwhile: impl FnMut(&mut World, usize),
) -> Preloaded {
    let mut run = Run { began: world.now, until, ranges, key: None, total: Preloaded::default() };
    loop {
        run.total.sessions += 1;
        assert!(run.total.sessions <= MAX_SESSIONS, "{:?} does not finish", run.total);
        if !run.attempt(world, &mut meanwhile) {
            reposition(world, &run.key.expect("the title has been set up"));
            return run.total;
        }
    }
}

struct Run {
    began: Instant,
    until: Option<Micros>,
    ranges: usize,
    key: Option<TitleKey>,
    total: Preloaded,
}

impl Run {
    /// Runs one main session and its extra ones. Returns true if the engine wants a new session.
    fn attempt(
        &mut self,
        world: &mut World,
        meanwhile: &mut impl FnMut(&mut World, usize),
    ) -> bool {
        let mut sessions = vec![Session::open(world, None, self.until)];
        let mut split = Split::new(ORIGIN);
        let mut last_active = world.now;
        let mut next_tick = world.now;
        let latest = world.now + world.title.duration * 2 + secs(30.0);

        let is_stranded = loop {
            let now = world.now;
            assert!(now < latest, "the session does not end");
            self.step(world, &mut sessions);
            if sessions[0].outcome.is_some() {
                if sessions.len() > 1 {
                    split.give_up(&mut world.engine, now);
                }
                break true;
            }
            if sessions.iter().any(Session::is_playing) {
                last_active = now;
                self.total.took = Micros::between(self.began, now).as_secs_f64();
            } else if now >= last_active + IDLE {
                break false;
            }
            if now >= next_tick {
                next_tick = now + TICK;
                self.follow(&mut split, world, &mut sessions);
                let open = sessions.iter().filter(|session| session.outcome.is_none()).count();
                self.total.peak = self.total.peak.max(open);
                meanwhile(world, open);
            }
            let deadlines = sessions.iter().filter_map(|session| session.deadline(world));
            let next = deadlines.fold(next_tick, Instant::min);
            world.run(Micros::between(world.now, next).max(Micros(1)));
        };
        self.end(world, sessions);
        is_stranded
    }

    fn step(&mut self, world: &mut World, sessions: &mut [Session]) {
        let mut place = 0;
        for index in 0..sessions.len() {
            if sessions[index].outcome.is_some() {
                continue;
            }
            let mut behaviour = world.behaviour.clone();
            place += 1;
            if behaviour.max_sessions.is_some_and(|most| place > most) {
                behaviour.misspellings = &[("200 OK", "453 Not Enough Bandwidth")];
            }
            let seeks = sessions[index].step(world, &behaviour, &mut self.key);
            if seeks && behaviour.shares_one_stream && index > 0 {
                let position = sessions[index].server.position();
                sessions[0].server.jump_to(world.now, position);
            }
        }
    }

    fn follow(&mut self, split: &mut Split, world: &mut World, sessions: &mut Vec<Session>) {
        let Some(main) = &sessions[0].handle else { return };
        let states: Vec<_> = sessions[1..].iter().map(|session| session.state(world)).collect();
        match split.poll(&mut world.engine, world.now, main, &states, self.ranges) {
            SplitStep::Wait => {}
            SplitStep::Open(assignments) => {
                for assignment in assignments {
                    sessions.push(Session::open(world, Some(assignment), None));
                }
            }
            SplitStep::EndTrial => self.end(world, vec![sessions.remove(1)]),
            SplitStep::EndAll => self.end(world, sessions.split_off(1)),
        }
    }

    fn end(&mut self, world: &mut World, sessions: Vec<Session>) {
        for mut session in sessions {
            session.close(world);
            let Server { requests, media_bytes, .. } = &session.server;
            self.total.plays += requests.iter().filter(|it| it.method() == Some("PLAY")).count();
            self.total.cost += *media_bytes as f64 / world.title.bytes() as f64
                * world.title.duration.as_secs_f64();
        }
    }
}

impl Session {
    fn open(world: &mut World, assignment: Option<Assignment>, until: Option<Micros>) -> Self {
        let flow = Flow { from: ([198, 51, 100, 1], 40_000).into(), to: (ORIGIN, 554).into() };
        let url = Url::parse(&world.url).unwrap();
        let mut link = Connection::default();
        let cx = &mut Context { engine: &mut world.engine, link: &mut link, now: world.now };
        Self {
            own: OwnSession::open(cx, flow, world.policy.clone(), &url),
            link,
            server: Server::new(world.title.clone()),
            assignment,
            until,
            handle: None,
            to_origin: VecDeque::new(),
            from_origin: VecDeque::new(),
            outcome: None,
        }
    }

    fn is_playing(&self) -> bool {
        self.outcome.is_none() && self.server.is_playing()
    }

    fn state(&self, world: &World) -> ExtraState {
        let running = self.handle.as_ref().and_then(|handle| handle.extra_state(&world.engine));
        self.outcome.or(running).unwrap_or(ExtraState::Unproven)
    }

    /// Does what is due. Returns true if the origin has just begun to play.
    fn step(
        &mut self,
        world: &mut World,
        behaviour: &Behaviour,
        key: &mut Option<TitleKey>,
    ) -> bool {
        let now = world.now;
        self.server.poll(now, behaviour);
        let was_playing = self.server.is_playing();
        while let Some((_, bytes)) = self.to_origin.pop_front_if(|(at, _)| *at <= now) {
            self.server.receive(now, behaviour, &bytes);
        }
        for output in self.server.output.drain(..) {
            if let Output::Stream(bytes) = output {
                self.from_origin.push_back((now + world.wan.delay, bytes));
            }
        }

        let cx = &mut Context { engine: &mut world.engine, link: &mut self.link, now };
        while let Some((_, bytes)) = self.from_origin.pop_front_if(|(at, _)| *at <= now) {
            self.own.handle_bytes(cx, &bytes);
        }
        if let Some(source) = self.own.source().cloned() {
            *key = Some(source.identity.key);
            let handle = match self.assignment {
                Some(assignment) => {
                    PreloadHandle::join_as_extra(cx.engine, now, source, assignment)
                }
                None => PreloadHandle::join(cx.engine, now, source, self.until),
            };
            self.own.attach(self.handle.insert(handle).upstream());
        }
        if let Some(handle) = &self.handle
            && handle.poll(cx.engine, now).is_err()
        {
            self.outcome = handle.extra_state(cx.engine).or(Some(ExtraState::Done));
        } else if let Err(failure) = self.own.poll(cx) {
            assert!(self.assignment.is_some(), "{failure}");
            self.outcome = Some(ExtraState::Failed);
        }
        if self.outcome.is_some() {
            self.close(world);
        } else if !self.link.outgoing.is_empty() {
            let bytes = std::mem::take(&mut self.link.outgoing);
            self.to_origin.push_back((now + world.wan.delay, bytes));
        }
        !was_playing && self.server.is_playing()
    }

    fn deadline(&self, world: &World) -> Option<Instant> {
        if self.outcome.is_some() {
            return None;
        }
        let deadlines = [
            (!self.link.outgoing.is_empty()).then_some(world.now),
            self.to_origin.front().map(|&(at, _)| at),
            self.from_origin.front().map(|&(at, _)| at),
            self.server.deadline(),
            self.own.deadline(),
            self.handle.as_ref().map(|handle| handle.deadline(&world.engine)),
        ];
        deadlines.into_iter().flatten().min()
    }

    fn close(&mut self, world: &mut World) {
        let World { engine, now, .. } = world;
        self.own.close(&mut Context { engine, link: &mut self.link, now: *now });
        if let Some(handle) = self.handle.take() {
            handle.leave(engine, *now);
        }
    }
}

fn reposition(world: &mut World, key: &TitleKey) {
    let Some(mut walk) = Repositioning::begin(&mut world.engine, world.now, key) else { return };
    let mut waits = 0;
    loop {
        match walk.step(&mut world.engine.cache) {
            Repositioned::OneMore => waits = 0,
            Repositioned::NotYet => waits += 1,
            Repositioned::All => return walk.leave(&mut world.engine.cache),
        }
        assert!(waits < 10, "a segment is never repositioned");
        world.serve_disk();
    }
}
