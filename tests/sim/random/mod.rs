//! Random plays, seeks, pauses, departures, evictions and loss never deliver a wrong byte, and
//! never withhold one that the WAN has delivered.

mod check;
mod schedule;

use self::schedule::{Shape, random_position, random_world, watch_a_part};
use crate::world::*;

#[test]
fn no_schedule_delivers_a_wrong_byte() {
    for_seeds(2_000, || schedule::run(random_world(Shape::random().title(0), 0), |_| {}));
}

/// The sibling has viewers of its own, so its segments are cut elsewhere, have gaps, and grow.
#[test]
fn no_schedule_with_a_sibling_delivers_a_wrong_byte() {
    for_seeds(400, || {
        let shape = Shape::random();
        let ours = random_world(shape.title(0), 0);
        let mut theirs = random_world(shape.title(0), 0);
        theirs.behaviour.adds_parameter_sets = ours.behaviour.adds_parameter_sets;
        for _ in 0..number_in(0..4) {
            watch_a_part(&mut theirs);
        }
        let mut theirs = Some(theirs);
        schedule::run(ours, |ours| {
            if let Some(theirs) = theirs.take_if(|_| chance(0.4)) {
                ours.borrow_from(theirs);
            }
            let Some(sibling) = &mut ours.sibling else { return };
            sibling.is_up = chance(0.8);
            sibling.damage = one_of(&[0.0, 0.0, 0.2]);
            if chance(0.2) {
                let id = sibling.world.set_up(Via::Tcp);
                sibling.world.play(id, random_position());
            }
        });
    });
}

#[test]
fn no_schedule_goes_astray_in_silence() {
    for_seeds(200, || {
        let recipe = Recipe { gop: one_of(&[10, 20, 30]), silent: true, ..Recipe::seconds(40) };
        schedule::run(random_world(recipe.film(), 0), |_| {});
    });
}

/// Digest credentials fit only the request that they came with, so the box can make none of its own.
#[test]
fn no_schedule_under_digest_delivers_a_wrong_byte() {
    for_seeds(200, || {
        let mut world = random_world(Shape::random().title(0), 0);
        world.header = |method| Some(("Authorization", format!("Digest {method}")));
        schedule::run(world, |_| {});
    });
}

#[test]
fn no_schedule_with_erased_segments_delivers_a_wrong_byte() {
    for_seeds(50, || {
        schedule::run(random_world(Shape::random().title(0), 1 << 30), |world| {
            world.disk().commit();
            let segments = world.disk().segments();
            if let Some(segment) = segments.get(number_in(0..2 * segments.len() + 1)) {
                segment.erase_from(0);
            }
        });
    });
}

#[test]
fn no_schedule_strands_a_viewer_of_a_title_that_has_been_replaced() {
    for_seeds(300, || {
        let shape = Shape::random();
        let mut world = random_world(shape.title(0), 0);
        world.behaviour.no_goodbye = false;
        world.wan.loss = 0.0;
        world.wan.disorder = 0.0;
        for _ in 0..number_in(1..4) {
            watch_a_part(&mut world);
        }
        world.title = shape.title(1).into();

        let mut present = Vec::new();
        for _ in 0..number_in(1..5) {
            let id = world.set_up(one_of(&BOTH));
            world.play(id, random_position());
            world.run(millis_in(0..15_000));
            if chance(0.3) {
                world.hang_up(id);
            } else {
                present.push(id);
            }
        }
        let has_ended =
            |world: &World, id| world.recording(id).tracks.iter().all(|heard| heard.goodbye);
        world.run_until(secs(120.0), |world| present.iter().all(|&id| has_ended(world, id)));
        for id in present {
            assert!(has_ended(&world, id), "{id:?} never got to the end");
            // The gap is given up only once the origin is surely past it, which takes a GOP and
            // 1.5 s, and the viewer then waits for the next key frame.
            let freeze = world.leave(id).tracks[0].longest_silence();
            let longest = world.title.gop() * 2 + secs(2.0);
            assert!(freeze < longest, "{id:?} was frozen for {freeze} s");
        }

        world.run(secs(3_600.0));
        world.watch_all(Via::Udp);
    });
}
