//! A random series of arrivals, seeks, pauses and departures, and what each viewer should get.

use millpond::cache::Tiers;
use millpond::clock::Instant;

use super::check::{Expected, check_play};
use crate::world::*;

const MOVES: usize = 16;

/// The shape of a title. Titles of one shape differ only in their content.
#[derive(Clone, Copy, Debug)]
pub struct Shape {
    pub recipe: Recipe,
    pub is_ts: bool,
}

impl Shape {
    pub fn random() -> Self {
        let recipe = Recipe { gop: one_of(&[10, 20, 30]), payload_len: 400, ..Recipe::seconds(40) };
        let shape = Self { recipe, is_ts: chance(0.25) };
        log::debug!("{shape:?}");
        shape
    }

    pub fn title(self, content: u32) -> Title {
        let recipe = Recipe { seed: content, ..self.recipe };
        if self.is_ts { recipe.transport_stream() } else { recipe.film() }
    }
}

pub fn random_position() -> Micros {
    if chance(0.5) { START } else { millis_in(0..38_000) }
}

pub fn watch_a_part(world: &mut World) {
    world.watch(Via::Udp, random_position(), Some(millis_in(0..40_000)));
}

/// A box with `disk` bytes of disk, and with RAM for either half of the title or all of it.
pub fn random_world(title: Title, disk: u64) -> World {
    let mut world = World::with_tiers(title, Tiers { ram: one_of(&[256 << 10, 8 << 20]), disk });
    world.behaviour = Behaviour {
        echoes_range: chance(0.5),
        no_goodbye: chance(0.2),
        adds_parameter_sets: chance(0.5) && !world.title.tracks[0].is_ts,
        ..Behaviour::default()
    };
    world.wan.delay = millis_in(2..80);
    if chance(0.4) {
        world.wan.loss = 0.003;
        world.wan.disorder = 0.01;
    }
    log::debug!("{:?}, {:?}, {:?}", world.behaviour, world.wan, world.engine.cache.limits());
    world.engine.settings.fast_start = secs(one_of(&[0.0, 2.0]));
    world.engine.settings.udp_speed = 2.0;
    world
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Playing { since: Instant },
    Paused,
    Gone,
}

/// One of the schedule's viewers.
struct Guest {
    id: Id,
    state: State,
    /// One for each PLAY that named a position.
    plays: Vec<Expected>,
}

impl Guest {
    fn arrive(world: &mut World, via: Via, start: Micros) -> Self {
        let mut guest = Self { id: world.set_up(via), state: State::Paused, plays: Vec::new() };
        guest.play(world, start);
        guest
    }

    fn play(&mut self, world: &mut World, start: Micros) {
        world.play(self.id, start);
        self.plays.push(Expected { start, watched: Micros::ZERO, to_the_end: false });
        self.state = State::Playing { since: world.now };
    }

    fn pause(&mut self, world: &mut World) {
        if let State::Playing { .. } = self.state {
            self.stop_watching(world.now, State::Paused);
            let reply = world.pause(self.id).expect("the box hung up at a PAUSE");
            assert!(reply.is_success(), "a PAUSE was refused: {reply:?}");
        }
    }

    fn resume(&mut self, world: &mut World) {
        if self.state == State::Paused {
            let reply = world.resume(self.id).expect("the box hung up at a PLAY");
            assert!(reply.is_success(), "a PLAY was refused: {reply:?}");
            self.state = State::Playing { since: world.now };
        }
    }

    fn leave(&mut self, world: &mut World) {
        if self.state != State::Gone {
            assert!(!world.hung_up_on(self.id), "the box hung up on {:?}", self.id);
            self.stop_watching(world.now, State::Gone);
            world.hang_up(self.id);
        }
    }

    fn stop_watching(&mut self, now: Instant, next: State) {
        if let State::Playing { since } = self.state {
            self.plays.last_mut().unwrap().watched += Micros::between(since, now);
        }
        self.state = next;
    }
}

/// Runs a schedule, and panics unless every viewer gets what it should. `meanwhile` has its turn
/// before each move.
pub fn run(mut world: World, mut meanwhile: impl FnMut(&mut World)) {
    let mut guests = Vec::new();
    for _ in 0..MOVES {
        meanwhile(&mut world);
        make_a_move(&mut world, &mut guests);
        world.run(millis_in(0..5_000));
    }
    for guest in &mut guests {
        guest.resume(&mut world);
    }
    world.run(secs(90.0));

    let losses = world.losses();
    for (number, guest) in guests.iter_mut().enumerate() {
        guest.plays.last_mut().unwrap().to_the_end = guest.state != State::Gone;
        let recordings = world.recordings(guest.id);
        assert_eq!(recordings.len(), guest.plays.len());
        for (play, (recording, expected)) in recordings.iter().zip(&guest.plays).enumerate() {
            if let Err(error) = check_play(&world, recording, expected, &losses) {
                panic!("viewer {number}, play {play} from {}: {error:.200}", expected.start);
            }
        }
    }
    for guest in &mut guests {
        guest.leave(&mut world);
    }
    check_what_is_cached(&mut world);
}

fn make_a_move(world: &mut World, guests: &mut Vec<Guest>) {
    let position = random_position();
    let chosen = number_in(0..guests.len() + 2);
    let Some(guest) = guests.get_mut(chosen).filter(|guest| guest.state != State::Gone) else {
        let via = if chance(0.6) { Via::Udp } else { Via::Tcp };
        guests.push(Guest::arrive(world, via, position));
        return;
    };
    match number_in(0..4) {
        0 => guest.leave(world),
        1 => {
            if guest.state != State::Paused {
                guest.pause(world);
                world.run(Micros::millis(5));
            }
            guest.play(world, position);
        }
        _ if guest.state == State::Paused => guest.resume(world),
        _ => guest.pause(world),
    }
}

/// Whatever the schedule has left in the cache must be the title, and nothing else.
fn check_what_is_cached(world: &mut World) {
    world.wan.loss = 0.0;
    world.wan.disorder = 0.0;
    let id = world.set_up(Via::Udp);
    world.play(id, START);
    world.run(secs(60.0));
    assert!(!world.hung_up_on(id), "the box hung up on the last viewer");
    let expected = Expected { start: START, watched: secs(60.0), to_the_end: true };
    if let Err(error) = check_play(world, world.recording(id), &expected, &[]) {
        panic!("the last viewer: {error:.200}");
    }
    world.hang_up(id);
}
