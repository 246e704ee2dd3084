//! Origins that cannot pause, end oddly, go away, or are live.

use millpond::metrics::PlayResult::{Hit, Miss, Partial};

use crate::world::*;

fn with(behaviour: Behaviour, seconds: u32) -> World {
    let mut world = World::new(Recipe::seconds(seconds).film());
    world.behaviour = behaviour;
    world
}

#[test]
fn a_hit_ends_the_way_that_the_fill_did() {
    for no_goodbye in [false, true] {
        let mut world = with(Behaviour { no_goodbye, ..Behaviour::default() }, 10);
        world.watch_all(Via::Udp);
        let hit = world.confirm().watch_all(Via::Udp);
        hit.assert_was(Hit, 0.3);
        assert!(hit.recording.tracks.iter().all(|track| track.goodbye != no_goodbye));
    }
}

#[test]
fn an_early_goodbye_is_believed_only_when_it_comes_twice() {
    let mut world = with(Behaviour { ends_early_by: secs(5.0), ..Behaviour::default() }, 20);
    world.watch_all(Via::Udp).assert_was(Miss, 20.0);
    world.watch_all(Via::Udp).assert_was(Partial, 4.0);
    world.watch_all(Via::Udp).assert_was(Hit, 0.3);
}

#[test]
fn an_origin_that_will_not_pause_is_torn_down_and_set_up_again() {
    let refuses =
        Behaviour { refuses_pause: true, hangs_up_after_teardown: true, ..Behaviour::default() };
    for behaviour in [refuses, Behaviour { ignores_pause: true, ..Behaviour::default() }] {
        let mut world = with(behaviour, 30);
        world.watch_all(Via::Udp);
        let id = world.confirm().set_up(Via::Udp);
        world.play(id, START);
        world.run(secs(5.0));
        assert!(!world.origin_is_playing(id) && world.cost(id) < 1.0);

        assert!(world.play(id, secs(20.5)).unwrap().is_success());
        world.play_to_end(id);
        world.leave(id).assert_plays(&world.title, secs(20.0));
    }
}

#[test]
fn digest_credentials_are_used_only_for_the_request_that_they_came_with() {
    let mut world = with(
        Behaviour {
            credentials: Some(|method| Some(format!("Digest {method}"))),
            ..Behaviour::default()
        },
        60,
    );
    world.header = |method| Some(("Authorization", format!("Digest {method}")));
    world.watch(Via::Udp, START, Some(secs(30.0)));
    world.confirm().watch_all(Via::Udp).assert_was(Partial, 33.0);
    let hit = world.watch_all(Via::Udp);
    hit.assert_was(Hit, 2.1);
    for request in world.requests(hit.id) {
        let own = format!("Digest {}", request.method().unwrap());
        assert!(request.header("Authorization").is_none_or(|credentials| credentials == own));
    }
}

#[test]
fn a_viewer_plays_on_while_the_origin_is_away_and_the_fill_is_retried() {
    for via in BOTH {
        let mut world = with(Behaviour::default(), 60);
        world.watch(via, START, Some(secs(40.0)));
        let id = world.set_up(via);
        world.play(id, START);
        world.run(secs(5.0));
        world.wan.down = true;
        world.cut(id);
        world.run(secs(30.0));
        world.wan.down = false;
        world.play_to_end(id);
        world.leave(id).assert_plays(&world.title, START);
    }
}

#[test]
fn a_viewer_at_a_gap_that_nobody_fills_is_let_go() {
    let mut world = with(Behaviour::default(), 60);
    world.watch(Via::Udp, START, Some(secs(10.0)));
    let id = world.set_up(Via::Udp);
    world.play(id, START);
    world.run(secs(1.0));
    world.wan.down = true;
    world.cut(id);
    world.run(secs(35.0));
    assert!(!world.hung_up_on(id));
    world.run(secs(10.0));
    assert!(world.hung_up_on(id));
}

#[test]
fn a_viewer_who_vanishes_leaves_no_origin_playing() {
    let mut world = with(Behaviour::default(), 60);
    world.watch(Via::Udp, START, Some(secs(10.0)));
    let id = world.set_up(Via::Udp);
    world.play(id, START);
    world.run(secs(3.0));
    assert!(world.origin_is_playing(id));
    world.vanish(id);
    assert!(!world.origin_is_playing(id));
}

#[test]
fn a_recording_with_no_duration_is_served_once_a_second_viewer_agrees() {
    let mut world = World::new(Recipe::seconds(20).transport_stream());
    world.behaviour = Behaviour { no_duration: true, ignores_range: true, ..Behaviour::default() };
    world.watch_all(Via::Udp).assert_was(Miss, 20.0);
    world.watch_all(Via::Udp).assert_was(Hit, 1.0);
    world.watch_all(Via::Udp).assert_was(Hit, 0.2);
}

#[test]
fn whole_titles_that_needed_no_credentials_are_served_while_the_origin_is_down() {
    for (watched, password, served) in
        [(None, false, true), (Some(secs(5.0)), false, false), (None, true, false)]
    {
        let mut world = with(Behaviour::default(), 10);
        world.policy.serve_offline = true;
        if password {
            world.header = |_| Some(("Authorization", "Basic right".into()));
        }
        world.watch(Via::Udp, START, watched);
        world.run(REVALIDATE_AFTER);
        world.header = |_| None;
        world.wan.down = true;

        let id = world.set_up(Via::Udp);
        assert_eq!(world.play(id, START).unwrap().is_success(), served);
        if served {
            world.play_to_end(id);
            world.leave(id).assert_plays(&world.title, START);
        }
    }
}
