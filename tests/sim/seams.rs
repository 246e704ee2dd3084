//! Partial hits: every seam between cache and origin must be invisible.

use millpond::config::Prefetch;
use millpond::engine::SendInterval;
use millpond::metrics::Handover::{Matched, Refused, Unmatched};
use millpond::metrics::PlayResult::{Hit, Miss, Partial};

use crate::world::*;

/// The most that a handover fetches twice: a GOP, the signature and a margin.
const OVERLAP: f64 = 3.0;

fn with_prefix(title: Title, behaviour: Behaviour, seconds: f64) -> World {
    let mut world = World::new(title);
    world.behaviour = behaviour;
    world.watch(Via::Udp, START, Some(secs(seconds)));
    world.confirm();
    world
}

#[test]
fn a_partial_hit_costs_the_missing_part_and_the_overlap() {
    for via in BOTH {
        let mut world = with_prefix(Recipe::seconds(40).film(), Behaviour::default(), 25.3);
        world.watch_all(via).assert_was(Partial, 14.7 + OVERLAP);
        world.watch_all(via).assert_was(Hit, 0.3);
        assert_eq!((world.handovers(Matched), world.handovers(Unmatched)), (1, 0));
    }
}

#[test]
fn the_longest_send_interval_leaves_a_seam_whole() {
    for via in BOTH {
        let mut world = with_prefix(Recipe::seconds(40).film(), Behaviour::default(), 25.3);
        world.engine.send_interval = SendInterval::for_viewers(1_000, Micros::millis(40));
        world.watch_all(via).assert_was(Partial, 14.7 + OVERLAP);
        assert_eq!((world.handovers(Matched), world.handovers(Unmatched)), (1, 0));
    }
}

#[test]
fn the_second_play_is_a_partial_hit_too() {
    for via in BOTH {
        let mut world = World::new(Recipe::seconds(40).film());
        world.watch(via, START, Some(secs(25.3)));
        world.watch_all(via).assert_was(Partial, 0.5 + 14.7 + OVERLAP);
    }
}

/// The origin is asked for the gap once the viewer has had half a second, and loses that much time if
/// it does not seek.
#[test]
fn the_second_play_misses_nothing_at_an_origin_that_turns_out_not_to_seek() {
    let ignores = Behaviour { ignores_range: true, ..Behaviour::default() };
    let lies = Behaviour { echoes_range: true, ..ignores.clone() };
    for behaviour in [Behaviour { refuses_range: true, ..Behaviour::default() }, ignores, lies] {
        let mut world = World::new(Recipe::seconds(40).film());
        world.behaviour = behaviour;
        world.watch(Via::Udp, START, Some(secs(20.0)));
        assert!(world.watch_all(Via::Udp).cost < 41.0);
    }
}

#[test]
fn the_first_handover_is_asked_for_at_once_and_later_ones_just_in_time() {
    let mut world = with_prefix(Recipe::seconds(100).film(), Behaviour::default(), 50.0);
    assert!(world.watch(Via::Udp, START, Some(secs(10.0))).cost > 9.0);
    world.watch(Via::Udp, START, Some(secs(40.0))).assert_was(Hit, 0.3);
    world.watch_all(Via::Udp).assert_was(Partial, 43.0 + OVERLAP);
}

#[test]
fn a_play_crosses_several_ranges() {
    for behaviour in
        [Behaviour::default(), Behaviour { echoes_range: true, ..Behaviour::default() }]
    {
        let mut world = with_prefix(Recipe::seconds(120).film(), behaviour, 10.0);
        world.watch(Via::Udp, secs(31.3), Some(secs(30.0))).assert_was(Miss, 31.0);
        world.watch(Via::Udp, secs(81.9), None).assert_was(Miss, 41.0);
        world.watch_all(Via::Udp).assert_was(Partial, 40.0 + 4.0 * OVERLAP);
        world.watch_all(Via::Udp).assert_was(Hit, 0.3);
    }
}

#[test]
fn a_miss_moves_to_the_cache_when_it_meets_it() {
    let mut world = World::new(Recipe { silent: true, ..Recipe::seconds(60) }.film());
    world.watch(Via::Udp, secs(20.0), None);
    world.watch_all(Via::Udp).assert_was(Partial, 20.0 + OVERLAP);
}

#[test]
fn a_follower_takes_over_when_the_first_viewer_leaves() {
    let mut world = World::new(Recipe::seconds(60).film());
    let first = world.set_up(Via::Udp);
    let second = world.set_up(Via::Udp);
    world.play(first, START);
    world.run(secs(10.0));
    world.play(second, START);
    world.run(secs(30.0));
    world.leave(first);
    world.play_to_end(second);
    world.leave(second).assert_plays(&world.title, START);
    assert!(world.cost(second) < 20.0 + 2.0 * OVERLAP, "{}", world.cost(second));
}

#[test]
fn viewers_who_start_together_leave_one_copy() {
    let mut world = World::new(Recipe::seconds(20).film());
    let viewers = [Via::Udp, Via::Tcp, Via::Udp].map(|via| world.set_up(via));
    for &id in &viewers {
        world.play(id, START);
    }
    world.play_to_end(viewers[2]);
    for &id in &viewers {
        world.leave(id).assert_plays(&world.title, START);
    }

    let mut alone = World::new(Recipe::seconds(20).film());
    alone.watch_all(Via::Udp);
    assert!(world.engine.cache.used().ram <= alone.engine.cache.used().ram * 5 / 4);
    world.confirm().watch_all(Via::Udp).assert_was(Hit, 0.3);
}

#[test]
fn a_silent_still_picture_is_fetched_from_before_it_began() {
    let still = Recipe { silent: true, loop_frames: 20, ..Recipe::seconds(30) }.film();
    let mut world =
        with_prefix(still, Behaviour { echoes_range: true, ..Behaviour::default() }, 17.0);
    world.watch_all(Via::Udp);
    world.watch_all(Via::Udp).assert_was(Hit, 0.3);
}

#[test]
fn an_origin_that_refuses_or_ignores_ranges_plays_from_the_start() {
    let ignores = Behaviour { ignores_range: true, ..Behaviour::default() };
    let lies = Behaviour { echoes_range: true, ..ignores.clone() };
    for behaviour in [Behaviour { refuses_range: true, ..Behaviour::default() }, ignores, lies] {
        let mut world = with_prefix(Recipe::seconds(40).film(), behaviour, 20.0);
        world.watch(Via::Udp, START, Some(secs(30.0))).recording.assert_plays_part(
            &world.title,
            START,
            secs(30.0001),
        );
        world.watch_all(Via::Udp).assert_was(Miss, 40.0);
        world.watch_all(Via::Udp).assert_was(Hit, 0.3);
        assert_eq!(
            (world.handovers(Refused), world.handovers(Unmatched)),
            (world.behaviour.refuses_range.into(), 0)
        );
    }
}

#[test]
fn an_origin_that_lands_late_is_asked_again_from_further_back() {
    let mut world = with_prefix(
        Recipe::seconds(60).film(),
        Behaviour { lands_late: true, ..Behaviour::default() },
        31.5,
    );
    world.watch_all(Via::Udp).assert_was(Partial, 28.5 + 4.0 * OVERLAP);
    assert_eq!(world.handovers(Unmatched), 0);
}

#[test]
fn with_no_match_the_play_goes_on_from_a_key_frame_and_the_title_is_dropped() {
    let mut world = with_prefix(Recipe::seconds(20).film(), Behaviour::default(), 5.0);
    world.title = Recipe { seed: 1, ..Recipe::seconds(20) }.film().into();

    let video = &world.watch(Via::Udp, START, None).recording.tracks[0];
    let track = &world.title.tracks[0];
    let new: Vec<_> = video
        .packets
        .iter()
        .map(|packet| &packet.payload)
        .skip_while(|payload| payload[5] == 0)
        .collect();
    assert_eq!(
        new,
        track.units[track.index_at(secs(6.0))..]
            .iter()
            .map(|unit| &unit.payload)
            .collect::<Vec<_>>()
    );
    assert!(video.goodbye && world.handovers(Unmatched) > 0);
    world.watch_all(Via::Udp).assert_was(Miss, 20.0);
}

#[test]
fn where_udp_is_blocked_the_viewer_finds_out_at_once() {
    let mut world = with_prefix(Recipe::seconds(40).film(), Behaviour::default(), 20.0);
    world.wan.blocks_udp = true;
    assert!(world.watch(Via::Udp, START, Some(secs(10.0))).recording.tracks[0].packets.is_empty());
}

#[test]
fn a_lost_packet_is_never_served_as_whole_and_is_fetched_again() {
    seed(1);
    let mut world = World::new(Recipe::seconds(120).film());
    world.wan.loss = 0.001;
    world.wan.disorder = 0.05;
    let lossy = world.watch(Via::Udp, START, None).recording;
    assert!(lossy.tracks[0].check_lossy(&world.title.tracks[0], 0).unwrap() > 0);

    world.wan.loss = 0.0;
    world.confirm().watch_all(Via::Udp).assert_was(Partial, 60.0);
    world.watch_all(Via::Udp).assert_was(Hit, 0.3);
}

#[test]
fn the_loss_of_the_last_packets_is_noticed() {
    let mut world = World::new(Recipe::seconds(10).film());
    let id = world.set_up(Via::Udp);
    world.play(id, START);
    world.run(secs(9.85));
    world.wan.loss = 1.0;
    world.play_to_end(id);
    world.leave(id);
    world.wan.loss = 0.0;
    world.watch_all(Via::Udp).assert_was(Partial, OVERLAP);
}

#[test]
fn any_seam_is_invisible() {
    for_seeds(600, || {
        let gop = one_of(&[5, 10, 20, 50]);
        let silent = chance(0.5);
        let kind = number_in(0..3);
        let recipe =
            Recipe { gop, silent, loop_frames: one_of(&[100, u32::MAX]), ..Recipe::seconds(30) };
        let title = [Recipe::film, Recipe::opaque, Recipe::transport_stream][kind](recipe);
        let behaviour = Behaviour {
            echoes_range: chance(0.5),
            adds_parameter_sets: chance(0.5) && kind == 0,
            no_goodbye: chance(0.5),

            refuses_pause: chance(0.3),
            hangs_up_after_teardown: chance(0.5),
            // Unless the origin says how its tracks line up, nothing tells how much silence there is.
            no_rtp_info: chance(0.3) && !silent,
            audio_lead: if silent { Micros::ZERO } else { millis_in(0..800) },
            ..Behaviour::default()
        };
        log::debug!("kind {kind}, {recipe:?}, {behaviour:?}");
        let mut world = World::new(title);
        world.behaviour = behaviour;
        world.watch(Via::Udp, START, Some(secs(draw(|rng| rng.f64()) * 30.0)));
        if chance(0.7) {
            world.confirm();
        }
        world.wan.delay = millis_in(1..150);
        let via = one_of(&BOTH);

        world.watch_all(via);
        world.confirm().watch_all(via).assert_was(Hit, 1.5);
        assert_eq!(world.handovers(Unmatched), 0);
    });
}

#[test]
fn an_origin_that_says_it_has_landed_past_the_gap_leaves_no_hole() {
    let behaviour = Behaviour { lands_late: true, ..Behaviour::default() };
    let mut world = with_prefix(Recipe::seconds(12).film(), behaviour, 9.0);
    let id = world.set_up(Via::Udp);
    world.play(id, START);
    world.run(secs(20.0));
    world.leave(id).assert_plays(&world.title, START);
}

#[test]
fn a_loss_at_a_seam_after_the_last_key_frame_does_not_cut_the_title_short() {
    let mut world = with_prefix(Recipe::seconds(4).film(), Behaviour::default(), 3.05);
    let id = world.set_up(Via::Udp);
    world.play(id, START);
    for (loss, seconds) in [(0.0, 0.85), (1.0, 0.1), (0.0, 20.0)] {
        world.wan.loss = loss;
        world.run(secs(seconds));
    }
    let video = &world.title.tracks[0];
    assert_eq!(world.recording(id).tracks[0].check(video, 0), Ok(video.units.len()));
}

#[test]
fn a_prefix_covers_for_a_link_that_is_slower_than_the_title() {
    let units_behind = |prefetch| {
        let mut world = with_prefix(Recipe::seconds(120).film(), Behaviour::default(), 45.0);
        world.behaviour.slowness = 0.4;
        world.policy.prefetch = prefetch;
        // This one shows that the origin seeks, and how slow it is.
        world.watch(Via::Tcp, START, Some(secs(8.0)));
        let id = world.set_up(Via::Tcp);
        world.play(id, START);
        world.run(secs(121.0));
        let picture = &world.recording(id).tracks[0];
        let track = &world.title.tracks[0];
        track.units.len() - picture.check(track, 0).unwrap()
    };
    assert_eq!(units_behind(Prefetch::Active), 0);
    assert!(units_behind(Prefetch::Window) > 100);
}
