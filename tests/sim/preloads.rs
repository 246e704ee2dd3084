//! A preload is demand with no viewer: the engine fetches just what is missing.

use millpond::metrics::PlayResult::Hit;

use crate::world::*;

/// What slips through before the origin hears our PAUSE: the first frame.
const LEAK: f64 = 0.3;

fn film(seconds: u32) -> World {
    World::new(Recipe::seconds(seconds).film())
}

#[test]
fn a_cold_title_takes_one_play_and_its_first_viewer_gets_a_hit() {
    let mut world = film(20);
    let preloaded = preload(&mut world, None);
    assert_eq!((preloaded.sessions, preloaded.plays), (1, 1));
    world.confirm().watch_all(Via::Udp).assert_was(Hit, LEAK);
}

#[test]
fn a_title_that_is_cached_and_fresh_is_not_played() {
    let mut world = film(20);
    world.watch_all(Via::Tcp);
    assert_eq!(preload(&mut world, None).plays, 0);
}

#[test]
fn a_stale_title_is_compared_with_the_origin_and_not_fetched_again() {
    let mut world = film(60);
    world.watch_all(Via::Tcp);
    world.run(REVALIDATE_AFTER);
    let preloaded = preload(&mut world, None);
    assert!(preloaded.plays == 1 && preloaded.cost < 6.0, "{preloaded:?}");
    world.confirm().watch_all(Via::Udp).assert_was(Hit, LEAK);
}

#[test]
fn only_the_gaps_are_fetched() {
    let mut world = film(120);
    world.watch(Via::Tcp, START, Some(secs(40.0)));
    world.watch(Via::Tcp, secs(60.0), Some(secs(40.0)));
    let preloaded = preload(&mut world, None);
    // There are two gaps of 20 s, and each costs an overlap at either end.
    assert!(preloaded.sessions == 1 && preloaded.cost < 40.0 + 4.0 * 4.0, "{preloaded:?}");
    world.confirm().watch_all(Via::Udp).assert_was(Hit, LEAK);
}

#[test]
fn the_origin_is_stopped_at_the_limit() {
    let mut world = film(60);
    let preloaded = preload(&mut world, Some(secs(10.0)));
    assert!((10.0..12.0).contains(&preloaded.cost), "{preloaded:?}");
}

#[test]
fn a_viewer_who_is_fetching_the_title_spares_the_preload_its_own_stream() {
    let mut world = film(20);
    let viewer = world.set_up(Via::Tcp);
    world.play(viewer, START);
    world.run(secs(17.0));
    assert_eq!(preload(&mut world, None).plays, 0);
    world.leave(viewer).assert_plays_part(&world.title, START, world.title.duration);
    world.confirm().watch_all(Via::Udp).assert_was(Hit, LEAK);
}

#[test]
fn whatever_is_cached_and_however_the_origin_seeks_a_preload_completes_the_title() {
    for_seeds(60, || {
        let mut world = film(40);
        let behaviour = &mut world.behaviour;
        match number_in(0..6) {
            0 => behaviour.ignores_range = true,
            1 => behaviour.refuses_range = true,
            2 => behaviour.lands_late = true,
            3 => behaviour.echoes_range = true,
            4 => behaviour.no_goodbye = true,
            _ => {}
        }
        let seeks = !behaviour.ignores_range && !behaviour.refuses_range;
        for _ in 0..number_in(0..4) {
            let from = if seeks && chance(0.6) { millis_in(0..35_000) } else { START };
            world.watch(one_of(&BOTH), from, Some(millis_in(500..15_000)));
        }
        preload(&mut world, None);
        world.confirm().watch_all(Via::Udp).assert_was(Hit, LEAK);
    });
}

#[test]
fn a_file_that_is_read_at_once_is_stored_as_if_it_had_come_in_real_time() {
    let at_once = preload_file(&mut film(60), Reading::AtOnce, None);
    assert!(at_once.iter().all(|track| track.last().unwrap().until > secs(59.0)));
    assert!(at_once == preload_file(&mut film(60), Reading::InRealTime, None));
}

#[test]
fn a_file_that_is_read_at_once_is_stopped_at_the_limit() {
    for track in preload_file(&mut film(60), Reading::AtOnce, Some(secs(10.0))) {
        assert!((secs(10.0)..secs(10.5)).contains(&track.last().unwrap().until));
    }
}
