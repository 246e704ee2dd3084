//! Origins that hang or reset, crashes, slow disks and clocks that were wrong.

use millpond::cache::Tiers;
use millpond::metrics::PlayResult::Hit;
use millpond::wire::rtsp::Message;

use crate::world::*;

#[test]
fn an_origin_that_hangs_or_resets_at_any_request_spoils_nothing() {
    let faults = (0..8).flat_map(|request| [Fault::Hang(request), Fault::Reset(request)]);
    for (fault, cached) in faults.flat_map(|fault| [0.0, 12.0, 31.0].map(|cached| (fault, cached)))
    {
        for via in BOTH {
            let mut world = World::new(Recipe::seconds(30).film());
            world.watch(via, START, Some(secs(cached)));
            world.behaviour.fault = Some(fault);
            let id = world.set_up(via);
            world.play(id, START);
            world.run(secs(5.0));
            if !world.recordings(id).is_empty() {
                world.pause(id);
                world.resume(id);
            }
            world.run(secs(70.0));
            for (heard, track) in world
                .recordings(id)
                .iter()
                .flat_map(|play| play.tracks.iter().zip(&world.title.tracks))
            {
                let outcome = heard.check(track, 0).map(drop);
                assert_eq!(outcome, Ok(()), "{fault:?} with {cached} s cached, over {via:?}");
            }
            world.vanish(id);
            assert_eq!(world.engine.metrics.fills_running.get(), 0);

            world.behaviour.fault = None;
            world.watch_all(via);
            // An origin that has ignored a PAUSE is asked for its last group of pictures instead.
            world.watch_all(via).assert_was(Hit, 2.1);
        }
    }
}

#[test]
fn a_crash_between_or_within_any_two_disk_jobs_spoils_nothing() {
    for_seeds(40, || {
        let title = Recipe { payload_len: 1_000, ..Recipe::seconds(40) }.film();
        let mut world = World::with_tiers(title, Tiers { ram: 256 << 10, disk: 600 << 10 });
        for _ in 0..4 {
            world.disk.as_mut().unwrap().jobs_left = number_in(0..30);
            world.watch(Via::Udp, secs(one_of(&[0.0, 10.0, 24.0])), Some(secs(15.0)));
            let disk = world.disk.as_mut().unwrap();
            let mut rng = fork();
            if let Some(torn) = rng.choice(disk.segments()) {
                torn.truncate(rng.usize(..=torn.len()));
            }
            disk.jobs_left = usize::MAX;
            world.restart(false);
        }
        world.watch_all(Via::Udp);
    });
}

#[test]
fn a_disk_that_stops_answering_costs_one_wait_and_is_used_again_when_it_does() {
    let title = Recipe { payload_len: 2_100, ..Recipe::seconds(60) }.film();
    let mut world = World::with_tiers(title, Tiers { ram: 512 << 10, disk: 1 << 30 });
    world.watch_all(Via::Udp);
    let id = world.set_up(Via::Udp);
    world.play(id, START);
    world.run(secs(20.0));
    world.disk.as_mut().unwrap().jobs_left = 0;
    world.idle(50);
    let recording = world.leave(id);
    assert!(recording.tracks[0].longest_silence() < secs(3.5));
    Recording { paused: true, ..recording }.assert_plays(&world.title, START);

    world.disk.as_mut().unwrap().jobs_left = usize::MAX;
    world.watch_all(Via::Udp);
    world.watch_all(Via::Udp).assert_was(Hit, 0.3);
}

#[test]
fn a_title_that_was_checked_in_the_future_is_compared_with_the_origin() {
    let mut world =
        World::with_tiers(Recipe::seconds(30).film(), Tiers { ram: 8 << 20, disk: 1 << 30 });
    world.watch_all(Via::Udp);
    world.engine.calendar.unix = Micros::ZERO;
    world.restart(true);
    world.title = Recipe { seed: 1, ..Recipe::seconds(30) }.film().into();
    world.watch_all(Via::Udp);
}

#[test]
fn segments_of_a_later_format_are_fetched_again() {
    for includes_start in [false, true] {
        let tiers = Tiers { ram: 8 << 20, disk: 1 << 30 };
        let mut world = World::with_tiers(Recipe::seconds(30).film(), tiers);
        world.watch_all(Via::Udp);
        world.restart(true);
        let mut segments = world.disk().segments();
        segments.retain(|segment| includes_start || segment.entry.meta.from.position > START);
        for segment in segments.iter().step_by(5) {
            segment.spoil_entry(8, 200);
        }
        world.restart(false);
        assert_eq!(world.watch_all(Via::Udp).result.filter(|&result| result == Hit), None);
        if includes_start {
            // That play has stored the title's start, so it has not counted as a second one.
            world.confirm();
        }
        world.watch_all(Via::Udp).assert_was(Hit, 0.3);
    }
}

#[test]
fn a_connection_is_closed_after_a_silent_hour_unless_it_has_a_session() {
    let mut world = World::new(Recipe::seconds(5).film());
    let idle = world.connect();
    let paused = world.set_up(Via::Udp);
    world.request(idle, Message::request("OPTIONS", URL));
    world.run(secs(3_590.0));
    assert!(!world.hung_up_on(idle));
    world.run(secs(20.0));
    assert!(world.hung_up_on(idle) && !world.hung_up_on(paused));
}

#[test]
fn no_track_gets_more_than_a_burst_in_a_millisecond() {
    let mut world = World::new(Recipe { payload_len: 1_000, ..Recipe::seconds(10) }.film());
    let mut most_at_once = |burst| {
        world.engine.settings.burst = burst;
        let picture = world.watch_all(Via::Udp).recording.tracks.swap_remove(0).packets;
        let within = |at: usize| {
            picture[at..]
                .iter()
                .take_while(|packet| packet.at < picture[at].at + Micros::millis(1))
                .count()
        };
        (0..picture.len()).map(within).max().unwrap()
    };
    assert_eq!(
        [64 << 10, 64 << 10, 2_500].map(|burst| most_at_once(burst) > 2),
        [true, true, false]
    );
}
