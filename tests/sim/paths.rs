//! Networks that refuse what the box sends, or take the origin's media past it.

use millpond::engine::PathFault::{MediaUnseen, SendRefused};
use millpond::metrics::Bypass;
use millpond::metrics::PlayResult::Hit;

use crate::world::*;

/// A world whose cache has the first `cached` seconds of a title of 30, and trusts them.
fn world_with(cached: f64) -> World {
    let mut world = World::new(Recipe::seconds(30).film());
    world.watch(Via::Udp, START, Some(secs(cached)));
    world.confirm();
    world
}

/// The viewer's packets from the last time that each track was at `position`.
fn since(world: &World, id: Id, position: Micros) -> Recording {
    let mut recording = world.recording(id).clone();
    for (heard, track) in recording.tracks.iter_mut().zip(&world.title.tracks) {
        let first = &track.units[track.index_at(position)].payload;
        let start = heard.packets.iter().rposition(|packet| packet.payload == *first).unwrap();
        heard.packets.drain(..start);
    }
    recording
}

#[test]
fn a_viewer_that_the_box_cannot_send_to_plays_from_the_origin() {
    let mut world = world_with(31.0);
    let id = world.set_up(Via::Udp);
    world.break_path(id, SendRefused);
    world.play(id, START);
    world.play_to_end(id);

    world.recording(id).assert_plays(&world.title, START);
    assert!(world.was_relayed_unchanged(id));
    assert_eq!(world.bypassed(Bypass::SendRefused), 1);
    world.hang_up(id);
    world.watch_all(Via::Udp).assert_was(Hit, 0.5);
}

#[test]
fn a_hit_whose_packets_are_refused_goes_back_to_the_origin_at_its_next_key_frame() {
    let mut world = world_with(31.0);
    let sent_before = world.engine.metrics.viewer_bytes.get();
    let id = world.set_up(Via::Udp);
    world.play(id, START);
    world.run(secs(10.5));
    world.break_path(id, SendRefused);
    world.play_to_end(id);

    since(&world, id, secs(12.0)).assert_plays(&world.title, secs(12.0));
    let packets = world.recording(id).tracks.iter().flat_map(|track| &track.packets);
    let received: usize = packets.map(|packet| 12 + packet.payload.len()).sum();
    assert_eq!(world.engine.metrics.viewer_bytes.get() - sent_before, received as u64);
    for (heard, track) in world.recording(id).tracks.iter().zip(&world.title.tracks) {
        let lost = track.index_at(secs(12.0)) - track.index_at(secs(10.5));
        assert!(heard.check_lossy(track, 0).unwrap().abs_diff(lost) <= lost / 10);
    }
    assert_eq!(world.bypassed(Bypass::SendRefused), 1);
}

#[test]
fn a_viewer_whom_neither_the_box_nor_its_origin_can_serve_is_hung_up_on() {
    let mut world = world_with(31.0);
    world.header = |_| Some(("Authorization", "Digest username=\"a\", response=\"b\"".into()));
    world.confirm();
    let id = world.set_up(Via::Udp);
    world.play(id, START);
    world.run(secs(3.0));
    world.break_path(id, SendRefused);

    world.run(secs(11.0));
    assert!(!world.hung_up_on(id));
    world.run(secs(2.0));
    assert!(world.hung_up_on(id));
}

#[test]
fn a_viewer_who_has_paused_resumes_from_the_origin() {
    for fault in [SendRefused, MediaUnseen] {
        let mut world = world_with(31.0);
        let id = world.set_up(Via::Udp);
        world.play(id, START);
        world.run(secs(10.5));
        world.find_fault(id, fault);
        world.pause(id);
        world.run(secs(20.0));
        world.resume(id);
        world.play_to_end(id);

        since(&world, id, secs(10.0)).assert_plays(&world.title, secs(10.0));
    }
}

#[test]
fn an_origin_that_plays_unseen_is_sent_back_to_where_the_viewer_is() {
    let mut world = world_with(20.0);
    let id = world.set_up(Via::Udp);
    world.break_path(id, MediaUnseen);
    world.play(id, START);
    world.run(secs(32.0));

    since(&world, id, START).assert_plays(&world.title, START);
    assert!(world.cost(id) < 30.5, "it played {} s from the wrong place", world.cost(id) - 30.0);
    assert_eq!(world.bypassed(Bypass::MediaUnseen), 1);
    assert_eq!(world.engine.metrics.fills_running.get(), 0);
}

#[test]
fn a_handover_that_goes_unseen_leaves_the_rest_to_the_origin() {
    let mut world = world_with(12.0);
    world.watch(Via::Udp, START, Some(secs(5.0)));
    let id = world.set_up(Via::Udp);
    world.play(id, START);
    world.run(secs(5.0));
    assert!(!world.origin_is_playing(id));
    world.break_path(id, MediaUnseen);
    world.run(secs(30.0));

    assert_eq!(world.bypassed(Bypass::MediaUnseen), 1);
    for (heard, track) in world.recording(id).tracks.iter().zip(&world.title.tracks) {
        let has = |payload| heard.packets.iter().any(|packet| packet.payload == payload);
        assert!(track.units.iter().all(|unit| has(&unit.payload[..])));
    }
    since(&world, id, secs(18.0)).assert_plays(&world.title, secs(18.0));
}

#[test]
fn a_miss_that_goes_unseen_is_left_alone() {
    let mut world = World::new(Recipe::seconds(10).film());
    let id = world.set_up(Via::Udp);
    world.break_path(id, MediaUnseen);
    world.play(id, START);
    world.play_to_end(id);

    world.recording(id).assert_plays(&world.title, START);
    assert!(world.was_relayed_unchanged(id));
    assert_eq!(world.bypassed(Bypass::MediaUnseen), 1);
}
