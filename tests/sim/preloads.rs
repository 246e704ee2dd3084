//! A preload is demand with no viewer: the engine fetches just what is missing.

use millpond::cache::{SplicePointId, Tiers, Timeline};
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

fn in_three_ranges(world: &mut World) -> Preloaded {
    preload_ranges(world, None, 3, |_, _| {})
}

/// The title plays whole from the cache, and so does a seek into each third of it.
#[track_caller]
fn assert_plays_and_seeks(world: &mut World) {
    world.confirm().watch_all(Via::Udp).assert_was(Hit, LEAK);
    for sixths in [1, 3, 5] {
        let target = world.title.duration * sixths / 6 + secs(0.7);
        let visit = world.watch(Via::Tcp, target, None);
        visit.recording.assert_plays(&world.title, world.title.key_frame_before(target));
        visit.assert_was(Hit, LEAK);
    }
}

/// Every segment that the start leads to ends at the time of one of the title's own units.
#[track_caller]
fn assert_positions_are_exact(world: &World) {
    let cache = &world.engine.cache;
    let id = cache.id_of(&cache.index().titles().next().unwrap().identity.key).unwrap();
    for (number, track) in (0..).zip(&world.title.tracks) {
        let mut at = SplicePointId::START;
        let mut units = 0;
        while let Some((_, segment)) = cache.after(id, number, at) {
            let end = segment.meta.to;
            at = end.id;
            assert_eq!(end.timeline, Timeline::EXACT, "track {number} at {}", end.position);
            units += segment.meta.digest.units as usize;
            if !track.is_ts && !track.is_silent() {
                let ticks = i64::from(track.units[units - 1].ticks);
                let time = Micros(ticks * 1_000_000 / i64::from(track.hertz));
                assert!((end.position - time).abs() < Micros::millis(1), "{end:?} is at {time}");
            }
        }
    }
}

#[test]
fn an_origin_that_seeks_is_fetched_from_in_three_ranges_at_once() {
    for echoes_range in [false, true] {
        let mut world = film(300);
        world.behaviour.echoes_range = echoes_range;
        let mut open = Vec::new();
        let preloaded = preload_ranges(&mut world, None, 3, |_, sessions| open.push(sessions));
        open.dedup();
        // The trial's session is ended once the others play, which leaves room for a viewer.
        assert_eq!(open[..4], [1, 2, 4, 3]);
        assert!(preloaded.took < 115.0 && preloaded.cost < 315.0, "{preloaded:?}");
        assert_eq!((preloaded.sessions, preloaded.plays), (1, 4));
        assert_positions_are_exact(&world);
        assert_plays_and_seeks(&mut world);
    }
}

#[test]
fn ranges_that_are_many_times_the_ram_keep_their_exact_positions_through_a_restart() {
    let title = Recipe { payload_len: 1_000, ..Recipe::seconds(300) }.film();
    let mut world = World::with_tiers(title, Tiers { ram: 1 << 20, disk: 64 << 20 });
    world.behaviour.echoes_range = true;
    assert!(in_three_ranges(&mut world).took < 115.0);
    world.restart(true);
    assert_positions_are_exact(&world);
    assert_plays_and_seeks(&mut world);
}

#[test]
fn no_range_is_joined_on_in_silence() {
    let mut world = World::new(Recipe { silent: true, ..Recipe::seconds(90) }.film());
    world.behaviour.audio_lead = secs(0.8);
    let preloaded = in_three_ranges(&mut world);
    assert!(preloaded.peak > 1 && preloaded.cost < 100.0, "{preloaded:?}");
    world.confirm().watch_all(Via::Udp).assert_was(Hit, LEAK);
}

#[test]
fn ranges_end_at_the_limit() {
    let mut world = film(600);
    let preloaded = preload_ranges(&mut world, Some(secs(120.0)), 3, |_, _| {});
    assert!(preloaded.took < 60.0 && (120.0..145.0).contains(&preloaded.cost), "{preloaded:?}");
}

#[test]
fn a_title_that_is_short_or_has_no_duration_or_may_not_fit_takes_one_session() {
    let mut without_duration = film(120);
    without_duration.behaviour.no_duration = true;
    let large = Recipe { payload_len: 1_000, ..Recipe::seconds(120) }.film();
    let cramped = World::with_tiers(large, Tiers { ram: 256 << 10, disk: 3 << 20 });
    for mut world in [film(25), without_duration, cramped] {
        assert_eq!(preload_ranges(&mut world, Some(secs(100.0)), 3, |_, _| {}).peak, 1);
    }
}

#[test]
fn an_origin_that_is_not_up_to_ranges_gets_one_session_and_is_not_tried_again() {
    let faults: [fn(&mut Behaviour); 6] = [
        |origin| origin.ignores_range = true,
        |origin| origin.refuses_range = true,
        |origin| origin.max_sessions = Some(1),
        // This leaves room for the three ranges, but for no viewer beside them.
        |origin| origin.max_sessions = Some(3),
        |origin| origin.slowness = 0.3,
        |origin| origin.shares_one_stream = true,
    ];
    for (number, fault) in faults.into_iter().enumerate() {
        let mut world = film(120);
        fault(&mut world.behaviour);
        let mut ticks_with_extras = 0;
        let preloaded = preload_ranges(&mut world, None, 3, |_, sessions| {
            ticks_with_extras += usize::from(sessions > 1);
        });
        assert!((1..100).contains(&ticks_with_extras), "{number}: {ticks_with_extras} ticks");
        assert!(preloaded.cost < 150.0, "{number}: {preloaded:?}");
        assert_positions_are_exact(&world);
        world.behaviour.slowness = 0.0;
        let viewer = world.confirm().set_up(Via::Udp);
        world.play(viewer, START);
        world.run(secs(130.0));
        world.leave(viewer).assert_plays(&world.title, START);
        assert!(world.cost(viewer) <= LEAK, "{number}");

        world.url += "-2";
        assert_eq!(in_three_ranges(&mut world).peak, 1, "{number}");
    }
}

#[test]
fn extra_sessions_make_way_for_a_viewer_and_come_back_afterwards() {
    let mut world = film(300);
    let began = world.now;
    let mut viewer = None;
    let mut peak_beside_viewer = 0;
    let preloaded = preload_ranges(&mut world, None, 3, |world, sessions| {
        let is_viewers_time = (began + secs(40.0)..began + secs(70.0)).contains(&world.now);
        match viewer {
            None if is_viewers_time => {
                assert_eq!(sessions, 3);
                let id = *viewer.insert(world.set_up(Via::Udp));
                world.play(id, START);
            }
            Some(_) if is_viewers_time => peak_beside_viewer = peak_beside_viewer.max(sessions),
            Some(id) => {
                world.leave(id).tracks[0].check(&world.title.tracks[0], 0).unwrap();
                viewer = None;
            }
            None => {}
        }
    });
    assert_eq!(peak_beside_viewer, 1);
    assert!(preloaded.took < 190.0 && preloaded.cost < 340.0, "{preloaded:?}");
    assert_positions_are_exact(&world);
    assert_plays_and_seeks(&mut world);
}

#[test]
fn whatever_the_title_and_its_origin_are_like_ranges_join_into_all_of_it() {
    for_seeds(24, || {
        let recipe = Recipe {
            gop: one_of(&[10, 20, 20, 50]),
            silent: chance(0.2),
            ..Recipe::seconds(one_of(&[90, 150]))
        };
        let mut world = World::new(match number_in(0..5) {
            0 => recipe.transport_stream(),
            1 => recipe.opaque(),
            _ => recipe.film(),
        });
        let behaviour = &mut world.behaviour;
        behaviour.echoes_range = chance(0.4);
        behaviour.lands_late = chance(0.15);
        behaviour.no_goodbye = chance(0.2);
        behaviour.refuses_pause = chance(0.15);
        behaviour.audio_lead = one_of(&[Micros::ZERO, Micros::ZERO, secs(0.8)]);
        // Nothing can place silence that a viewer has fetched from an origin that misstates its time.
        let is_misstated = recipe.silent && behaviour.audio_lead > Micros::ZERO;
        for _ in 0..if is_misstated { 0 } else { number_in(0..3) } {
            world.watch(one_of(&BOTH), millis_in(0..80_000), Some(millis_in(500..15_000)));
        }
        let preloaded = preload_ranges(&mut world, None, number_in(2..6), |_, _| {});
        let duration = world.title.duration.as_secs_f64();
        assert!(preloaded.took < duration + 15.0, "{preloaded:?}");
        assert_positions_are_exact(&world);
        world.confirm().watch_all(Via::Udp).assert_was(Hit, LEAK);
    });
}
