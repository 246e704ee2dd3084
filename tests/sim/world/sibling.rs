//! Another box, with viewers and an origin of its own, that this one fetches from.
//!
//! Both ends run the daemon's own code. Only the network between them, and etcd, are simulated.

use std::net::SocketAddr;

use fastrand::Rng;
use millpond::clock::Instant;
use millpond::cluster::{Member, Pull, Replicator, Watermark};
use millpond::engine::Engine;
use millpond::upstream::peer::serve::{self, Answer};
use millpond::upstream::peer::{Fetcher, Objection, Output, Request, Route};

use super::{Micros, World, fork};

/// How often the sibling tells what it has.
const PUBLISH_EVERY: Micros = Micros::millis(250);
/// This many polls at one instant mean that the fetcher is spinning.
const MAX_POLLS: usize = 100_000;

pub struct Sibling {
    pub world: World,
    pub is_up: bool,
    /// While it is down, requests are lost and not refused.
    pub is_silent: bool,
    /// The share of its segments that have a bit flipped on the way.
    pub damage: f64,
    /// What this box has objected to, and what it has asked of the sibling.
    pub objections: Vec<Objection>,
    pub requests: Vec<Route>,
    /// How each copy to keep has ended.
    pub copies: Vec<Option<Watermark>>,
    rng: Rng,
    replicator: Replicator,
    fetcher: Fetcher,
    last_step: Instant,
}

fn address(number: u8) -> SocketAddr {
    ([203, 0, 113, number], 9555).into()
}

impl Sibling {
    pub fn join(mut world: World, ours: &mut Engine, now: Instant) -> Self {
        for (engine, own) in [(&mut world.engine, 1), (&mut *ours, 2)] {
            engine.directory.set_member(address(1), Some(Member::default()));
            engine.directory.own = Some(address(own));
        }
        let mut sibling = Self {
            world,
            is_up: true,
            is_silent: false,
            damage: 0.0,
            objections: Vec::new(),
            requests: Vec::new(),
            copies: Vec::new(),
            rng: fork(),
            replicator: Replicator::default(),
            fetcher: Fetcher::new(u64::MAX),
            last_step: now,
        };
        sibling.step(ours, now);
        sibling
    }

    /// Has this box copy what is new `since` a mark of the sibling's one title.
    pub fn copy_title(&mut self, since: Watermark, bytes_a_second: u64) {
        let key = self.world.engine.directory.keys().next().unwrap();
        self.fetcher.set_copy_rate(bytes_a_second);
        self.fetcher.copy(Pull { key, from: address(1), since });
    }

    pub fn deadline(&self, ours: &Engine, now: Instant) -> Instant {
        let publish = self.last_step + PUBLISH_EVERY;
        self.fetcher.deadline(ours, now).map_or(publish, |fetch| fetch.min(publish))
    }

    pub fn step(&mut self, ours: &mut Engine, now: Instant) {
        self.world.run(Micros::between(self.last_step, now));
        self.last_step = now;
        self.publish(ours);

        for _ in 0..MAX_POLLS {
            if self.deadline(ours, now) > now {
                return;
            }
            for output in self.fetcher.poll(ours, now) {
                match output {
                    Output::Send(request) => self.carry(ours, now, request),
                    Output::Objected { objection, .. } => self.objections.push(objection),
                    Output::Copied { mark, .. } => self.copies.push(mark),
                }
            }
        }
        panic!("the fetcher's deadline stays in the past");
    }

    /// Does what etcd would: tells this box what the sibling has.
    fn publish(&mut self, ours: &mut Engine) {
        let World { engine: theirs, now, .. } = &mut self.world;
        let times = (*now, theirs.calendar.unix_at(*now));
        self.replicator.poll(&mut theirs.cache, &mut theirs.directory, times);
        for key in std::mem::take(&mut self.replicator.unpublished) {
            let replica = theirs.directory.replica(&key, address(1)).cloned();
            ours.directory.set_replica(key, address(1), replica);
        }
    }

    /// Takes a request to the sibling and its response back, in no time.
    fn carry(&mut self, ours: &mut Engine, now: Instant, request: Request) {
        self.requests.push(request.route);
        if !self.is_up {
            if !self.is_silent {
                self.fetcher.handle_error(ours, now, request.id, &"connection refused");
            }
            return;
        }
        let mut body = self.answer(&request);
        if let Some(body) = &mut body
            && request.route == Route::Segment
            && self.rng.f64() < self.damage
        {
            let at = self.rng.usize(1..body.len());
            body[at] ^= 1 << self.rng.u8(..8);
        }
        self.fetcher.handle_response(ours, now, request.id, body.as_deref());
    }

    fn answer(&mut self, request: &Request) -> Option<Vec<u8>> {
        let ask = |world: &mut World| {
            serve::answer(&mut world.engine, world.now, request.route, &request.body)
        };
        let answer = match ask(&mut self.world) {
            Answer::Soon(_hold) => {
                self.world.serve_disk();
                ask(&mut self.world)
            }
            answer => answer,
        };
        match answer {
            Answer::Ready(body) => Some(body),
            Answer::Soon(_) | Answer::NotFound => None,
        }
    }
}
