//! Viewers who overlap share one stream from the origin.

use crate::world::*;

fn arrive(world: &mut World, count: usize, apart: f64) -> Vec<Id> {
    let one = |index| {
        let id = world.set_up(BOTH[index % 2]);
        world.play(id, START);
        world.run(secs(apart));
        id
    };
    (0..count).map(one).collect()
}

fn total_cost(world: &World, viewers: &[Id]) -> f64 {
    viewers.iter().map(|&id| world.cost(id)).sum()
}

#[test]
fn twenty_viewers_within_ten_seconds_cost_little_more_than_one() {
    for fast_start in [0.0, 2.0] {
        let mut world = World::new(Recipe::seconds(60).film());
        world.engine.settings.fast_start = secs(fast_start);
        world.engine.settings.udp_speed = 2.0;
        let viewers = arrive(&mut world, 20, 0.4);
        world.play_to_end(viewers[19]);
        for &id in &viewers {
            world.leave(id).assert_plays(&world.title, START);
        }
        assert!(total_cost(&world, &viewers) <= 1.2 * 60.0, "{}", total_cost(&world, &viewers));
    }
}

#[test]
fn nobody_notices_when_the_viewer_who_feeds_the_others_goes_its_own_way() {
    for_seeds(200, || {
        let mut world = World::new(Recipe::seconds(60).film());
        world.behaviour = Behaviour {
            echoes_range: chance(0.5),
            refuses_pause: chance(0.2),
            ..Behaviour::default()
        };
        let viewers = arrive(&mut world, 4, one_of(&[0.0, 0.3, 1.5]));
        world.run(millis_in(2_000..20_000));

        let first = viewers[0];
        let action = number_in(0..if world.behaviour.refuses_pause { 3 } else { 5 });
        log::debug!("action {action}");
        match action {
            0 => _ = world.leave(first),
            1 => world.vanish(first),
            2 => _ = world.play(first, secs(45.0)),
            3 => _ = world.play(first, secs(2.0)),
            _ => {
                world.pause(first);
                world.run(secs(10.0));
                world.resume(first);
            }
        }
        world.run(secs(75.0));
        for &id in &viewers[1..] {
            world.recording(id).assert_plays(&world.title, START);
        }
        match action {
            0 | 1 => assert!(!world.origin_is_playing(first) && world.cost(first) < 35.0),
            _ => world
                .recording(first)
                .assert_plays(&world.title, secs([44.0, 2.0, 0.0][action - 2])),
        }
        assert!(total_cost(&world, &viewers) < 1.4 * 60.0, "{}", total_cost(&world, &viewers));
    });
}

#[test]
fn an_origin_that_cannot_seek_goes_on_feeding_those_who_stay() {
    let mut world = World::new(Recipe::seconds(40).film());
    world.behaviour.ignores_range = true;
    let viewers = arrive(&mut world, 3, 1.0);
    world.run(secs(5.0));
    world.leave(viewers[0]);
    world.play_to_end(viewers[2]);
    for &id in &viewers[1..] {
        world.leave(id).assert_plays(&world.title, START);
    }
    assert!(total_cost(&world, &viewers) < 50.0, "{}", total_cost(&world, &viewers));
}

#[test]
fn a_viewer_who_stops_reading_holds_up_no_one() {
    let mut world = World::new(Recipe::seconds(30).film());
    let slow = world.set_up(Via::Tcp);
    world.play(slow, START);
    world.run(secs(1.0));
    let other = arrive(&mut world, 1, 5.0)[0];
    world.stall(slow, true);
    world.play_to_end(other);
    world.leave(other).assert_plays(&world.title, START);
    assert!(world.recording(slow).tracks[1].packets.len() < 8 * 25);

    world.stall(slow, false);
    world.play_to_end(slow);
    Recording { paused: true, ..world.leave(slow) }.assert_plays(&world.title, START);
}

#[test]
fn followers_step_over_a_loss_as_the_first_viewer_does() {
    seed(3);
    let mut world = World::new(Recipe::seconds(60).film());
    let viewers = arrive(&mut world, 5, 0.2);
    world.wan.loss = 0.004;
    world.play_to_end(viewers[4]);
    for &id in &viewers {
        let heard = &world.recording(id).tracks[0];
        assert!((1..20).contains(&heard.check_lossy(&world.title.tracks[0], 0).unwrap()));
        assert!(heard.longest_silence() < secs(0.6), "{}", heard.longest_silence());
    }
    assert!(total_cost(&world, &viewers) < 1.5 * 60.0, "{}", total_cost(&world, &viewers));
}

/// The unit that each track began with. All that followed must be unbroken.
#[track_caller]
fn live_start(world: &World, id: Id) -> [usize; 2] {
    [0, 1].map(|index| {
        let heard = &world.recording(id).tracks[index];
        let track = &world.title.tracks[index];
        let first =
            track.units.iter().position(|unit| unit.payload == heard.packets[0].payload).unwrap();
        heard.check(track, first).unwrap();
        assert!(heard.longest_silence() < secs(0.35), "{}", heard.longest_silence());
        first
    })
}

#[test]
fn a_live_stream_crosses_once_and_later_viewers_start_at_its_last_key_frame() {
    for_seeds(50, || {
        let tiers = millpond::cache::Tiers { ram: 1 << 20, disk: 1 << 30 };
        let mut world = World::with_tiers(Recipe::seconds(200).film(), tiers);
        let since = world.now;
        world.behaviour = Behaviour {
            no_duration: true,
            live_since: Some(since),
            refuses_pause: chance(0.5),
            ..Behaviour::default()
        };
        world.run(millis_in(0..5_000));
        let mut viewers = arrive(&mut world, 2, 7.3);
        for _ in 0..3 {
            let joined = Micros::between(since, world.now);
            viewers.extend(arrive(&mut world, 1, 4.9));
            let [video, audio] = live_start(&world, *viewers.last().unwrap());
            let [video, audio] =
                [&world.title.tracks[0].units[video], &world.title.tracks[1].units[audio]];
            assert!(
                video.key && video.due + secs(2.1) > joined,
                "it starts at {} for one who came at {joined}",
                video.due
            );
            assert!((video.due - audio.due).abs() <= secs(0.1));
        }
        for &leaver in &viewers[..3] {
            world.leave(leaver);
            world.run(secs(30.0));
        }
        for &id in &viewers {
            live_start(&world, id);
        }
        assert!(world.recording(viewers[4]).tracks[1].packets.len() > 94 * 25);

        let elapsed = Micros::between(since, world.now).as_secs_f64();
        let used = world.engine.cache.used();
        assert!(
            total_cost(&world, &viewers) < elapsed + 20.0,
            "{} s in {elapsed} s",
            total_cost(&world, &viewers)
        );
        assert!(used.disk == 0 && used.ram < 256 << 10, "{used:?}");
        for &id in &viewers[3..] {
            world.leave(id);
        }
        assert_eq!(world.engine.cache.used().ram, 0);
    });
}

#[test]
fn a_viewer_who_joins_long_after_a_key_frame_catches_up_with_live() {
    for via in BOTH {
        let mut world = World::new(Recipe { gop: 100, ..Recipe::seconds(90) }.film());
        let since = world.now;
        world.behaviour =
            Behaviour { no_duration: true, live_since: Some(since), ..Behaviour::default() };
        arrive(&mut world, 2, 13.8);
        let id = world.set_up(via);
        world.play(id, START);
        world.run(secs(10.0));

        let picture = &world.title.tracks[0];
        let first = live_start(&world, id)[0];
        assert_eq!(picture.units[first].due, secs(20.0));
        let last = first + world.recording(id).tracks[0].packets.len() - 1;
        let lag = Micros::between(since, world.now) - picture.units[last].due;
        assert!(lag < secs(2.0) && world.cost(id) < 0.3, "{lag} s behind");
    }
}

#[test]
fn a_live_stream_is_never_replayed() {
    let mut world = World::new(Recipe::seconds(60).film());
    let since = world.now;
    world.behaviour =
        Behaviour { no_duration: true, live_since: Some(since), ..Behaviour::default() };
    for _ in 0..3 {
        let joined = Micros::between(since, world.now);
        let id = world.watch(Via::Udp, START, Some(secs(10.0))).id;
        assert!(world.title.tracks[0].units[live_start(&world, id)[0]].due >= joined);
    }
}

#[test]
fn a_viewer_who_joins_a_live_stream_after_a_loss_shares_it_all_the_same() {
    for_seeds(5, || {
        let mut world = World::new(Recipe::seconds(60).film());
        let live_since = Some(world.now);
        world.behaviour = Behaviour { no_duration: true, live_since, ..Behaviour::default() };
        let first = world.set_up(Via::Udp);
        world.play(first, START);
        world.run(secs(3.0));
        arrive(&mut world, 1, 7.3);
        world.wan.loss = 1.0;
        world.run(secs(0.15));
        world.wan.loss = 0.0;
        world.run(secs(0.5));

        let late = arrive(&mut world, 1, 20.0)[0];
        let heard = &world.recording(late).tracks[0];
        let video = &world.title.tracks[0];
        let key_frame = video.index_at(secs(10.0));
        assert_eq!(heard.packets[0].payload, video.units[key_frame].payload);
        assert!((1..=4).contains(&heard.check_lossy(video, key_frame).unwrap()));
        assert!(world.cost(late) < 0.5, "{}", world.cost(late));
    });
}
