//! Splices and seeks at awkward places: in filler, in silence, and at the very edge of the cache.

use std::ops::Range;

use millpond::cache::{SegmentId, SegmentMeta, Tiers};
use millpond::metrics::Handover::Unmatched;
use millpond::metrics::PlayResult::Hit;
use millpond::wire::rtsp;

use crate::world::*;

/// The cached segments of the title that was watched last.
fn segments(world: &World) -> Vec<(SegmentId, SegmentMeta)> {
    let cache = &world.engine.cache;
    let ids = cache.index().titles().next().unwrap().starting_in(-Micros::FOREVER, Micros::FOREVER);
    ids.map(|id| (id, cache.segment(id).unwrap().meta)).collect()
}

/// Removes a track's segments that start in this stretch of seconds.
fn evict(world: &mut World, track: u8, seconds: Range<f64>) {
    for (id, meta) in segments(world) {
        if meta.track == track && seconds.contains(&meta.from.position.as_secs_f64()) {
            world.engine.cache.remove(id);
        }
    }
}

/// Shows the box that the origin can seek, so that it asks for what is missing only just in time.
fn teach_that_the_origin_seeks(world: &mut World) {
    world.url = format!("{URL}-other");
    world.watch(Via::Udp, START, Some(secs(12.0)));
    world.confirm().watch(Via::Udp, START, Some(secs(5.0)));
    world.url = URL.into();
}

/// The WAN loses all that is sent in this time.
fn lose(world: &mut World, time: Micros) {
    world.wan.loss = 1.0;
    world.run(time);
    world.wan.loss = 0.0;
}

/// Plays on to the title's end. Nothing may come twice, or be missing unless the WAN has lost it.
fn assert_lacks_only_what_was_lost(world: &mut World, id: Id) {
    world.run(secs(60.0));
    let losses = world.losses();
    for (number, track) in world.title.tracks.iter().enumerate() {
        let runs = world.recording(id).tracks[number].runs(track).unwrap();
        let is_lost =
            |unit| losses.iter().any(|loss| loss.track == number && loss.units.contains(&unit));
        for unit in 0..track.units.len() {
            let has_come = runs.iter().any(|run| run.contains(&unit));
            assert!(has_come || is_lost(unit), "track {number} lacks unit {unit}");
        }
    }
}

/// The play from the start has a packet that begins with the null packet before the key frame at
/// 18 s, and starts a segment there. The play from 4 s has one that begins with the key frame.
#[test]
fn a_splice_point_is_recognised_one_null_packet_into_a_new_segment() {
    let mut world = World::new(Recipe::seconds(24).transport_stream());
    world.watch(Via::Udp, secs(4.0), None);
    evict(&mut world, 0, 0.0..17.9);
    let cached_from = segments(&world)[0].1.from;
    assert_eq!(cached_from.trailing, 188);

    world.watch_all(Via::Udp);
    assert!(segments(&world).iter().any(|(_, meta)| meta.to.id == cached_from.id));
}

#[test]
fn a_segment_that_closes_a_gap_is_not_evicted_under_a_viewer_who_then_pauses() {
    let mut title = Recipe { payload_len: 1_000, ..Recipe::seconds(30) }.film();
    title.tracks.truncate(1);
    let mut sibling = World::new(title.clone());
    sibling.watch_all(Via::Udp);
    let mut world = World::with_tiers(title, Tiers { ram: 2 << 20, disk: 0 });
    teach_that_the_origin_seeks(&mut world);
    world.watch(Via::Udp, START, Some(secs(9.93)));

    // The origin's packets are lost, so the viewer waits at the gap until the sibling closes it.
    let id = world.confirm().set_up(Via::Udp);
    world.play(id, START);
    world.wan.loss = 1.0;
    world.run(secs(10.0));
    let received = |world: &World| world.recording(id).tracks[0].packets.len();
    let before_gap = received(&world);
    world.borrow_from(sibling);
    world.run_until(secs(5.0), |world| received(world) > before_gap);
    assert!(received(&world) > before_gap);
    world.pause(id);

    world.wan.loss = 0.0;
    world.sibling().is_up = false;
    let cache = &world.engine.cache;
    let is_free = |&(id, _): &(SegmentId, _)| !cache.segment(id).unwrap().is_held();
    let free: Vec<_> = segments(&world).into_iter().filter(is_free).collect();
    for (segment, _) in free {
        world.engine.cache.remove(segment);
    }
    world.resume(id);
    world.play_to_end(id);
    world.leave(id).assert_plays(&world.title, START);
}

/// One of these seeks finds that the sound's frame at 10 s is the last one cached.
#[test]
fn a_seek_to_the_newest_key_frame_starts_with_that_frames_sound() {
    for millis in (9_980..10_080).step_by(10) {
        let mut world = World::new(Recipe::seconds(16).film());
        teach_that_the_origin_seeks(&mut world);
        let [leader, follower] = [Via::Udp; 2].map(|via| world.set_up(via));
        world.play(leader, START);
        world.run(Micros::millis(millis));
        world.play(follower, secs(10.0));
        world.play_to_end(follower);
        world.leave(follower).assert_plays(&world.title, secs(10.0));
    }
}

/// Each handover groups the packets differently, and must not shift the positions that follow.
#[test]
fn a_transport_stream_that_was_fetched_in_many_pieces_keeps_its_positions() {
    let mut world = World::new(Recipe { gop: 10, ..Recipe::seconds(40) }.transport_stream());
    teach_that_the_origin_seeks(&mut world);
    for piece in 1..=12 {
        world.watch(Via::Udp, START, Some(secs(3.3 * f64::from(piece))));
    }
    world.watch_all(Via::Udp);

    for second in 1..39 {
        let visit = world.watch(Via::Udp, Micros::secs(second) + secs(0.5), Some(secs(0.5)));
        visit.assert_was(Hit, 0.3);
        let track = &world.title.tracks[0];
        let first = visit.recording.tracks[0].runs(track).unwrap()[0].start;
        let reply = visit.recording.reply.unwrap();
        let announced = rtsp::Range::parse(reply.header("Range").unwrap()).unwrap().start.unwrap();
        let error = (announced - track.units[first].due).abs();
        assert!(error <= Micros::millis(1), "the seek to {second}.5 s is {error} s out");
    }
}

/// The picture and the sound at the gap were stored by different plays, each of which had only the
/// origin's word for its position.
#[test]
fn silence_is_placed_by_a_picture_that_another_play_has_stored() {
    let mut world = World::new(Recipe { silent: true, ..Recipe::seconds(40) }.film());
    world.behaviour.echoes_range = true;
    world.watch(Via::Udp, secs(20.7), None);
    evict(&mut world, 1, 0.0..50.0);
    world.watch(Via::Udp, secs(11.3), Some(secs(20.0)));

    let recording = world.watch(Via::Udp, secs(12.0), None).recording;
    recording.assert_plays(&world.title, secs(12.0));
    assert_eq!(world.handovers(Unmatched), 0);
}

/// The picture's only splice point within reach is its very end.
#[test]
fn silence_just_before_the_end_is_placed_by_the_pictures_last_frame() {
    let mut world = World::new(Recipe { silent: true, gop: 10, ..Recipe::seconds(20) }.film());
    teach_that_the_origin_seeks(&mut world);
    world.behaviour.echoes_range = true;
    world.watch_all(Via::Udp);
    evict(&mut world, 1, 19.0..21.0);
    world.watch_all(Via::Udp);
    assert_eq!(world.handovers(Unmatched), 0);
}

/// The sound's gap is at the other viewer's fill, and the picture's is much nearer.
#[test]
fn a_viewer_who_follows_another_in_one_track_still_fetches_the_other() {
    let mut world = World::new(Recipe::seconds(60).film());
    teach_that_the_origin_seeks(&mut world);
    let leader = world.set_up(Via::Udp);
    world.play(leader, START);
    world.run(secs(20.0));
    evict(&mut world, 0, 7.0..15.0);
    world.watch_all(Via::Udp);
}

/// The origin starts at 16 s, too late for the gap four frames on to be recognised, and under Digest
/// it is not asked again.
#[test]
fn sound_is_not_repeated_when_eviction_moves_a_gap_to_where_the_origin_starts() {
    let mut world = World::new(Recipe::seconds(40).film());
    world.behaviour.echoes_range = true;
    world.watch(Via::Udp, START, Some(secs(30.0)));
    world.header = |method| Some(("Authorization", format!("Digest {method}")));
    let id = world.confirm().set_up(Via::Udp);
    world.play(id, START);
    world.run(secs(10.0));

    let plays = |world: &World| {
        world.requests(id).iter().filter(|request| request.method() == Some("PLAY")).count()
    };
    evict(&mut world, 1, 17.0..19.0);
    world.run_until(secs(15.0), |world| plays(world) == 2);
    assert_eq!(plays(&world), 2);
    evict(&mut world, 1, 16.0..17.0);
    world.run(secs(40.0));
    Recording { paused: true, ..world.leave(id) }.assert_plays(&world.title, START);
}

/// The origin starts at 16 s, too late for the gap four frames on to be recognised, and then a packet
/// of sound is lost.
#[test]
fn a_loss_is_no_reason_to_step_over_a_gap_that_the_origin_started_too_late_for() {
    let mut world = World::new(Recipe::seconds(40).film());
    teach_that_the_origin_seeks(&mut world);
    world.watch(Via::Udp, START, Some(secs(30.0)));
    let id = world.confirm().set_up(Via::Udp);
    world.play(id, START);
    world.run(secs(10.0));

    let asked = world.requests(id).len();
    evict(&mut world, 1, 17.0..19.0);
    world.run_until(secs(15.0), |world| world.requests(id).len() > asked);
    evict(&mut world, 1, 16.0..17.0);
    world.run(secs(1.0));
    lose(&mut world, Micros::millis(40));
    assert_lacks_only_what_was_lost(&mut world, id);
}

/// A loss hides the gap, which lies within the origin's packet that has the next key frame.
#[test]
fn a_transport_stream_repeats_nothing_when_its_gap_is_just_before_a_key_frame() {
    for millis in (5_800..6_100).step_by(20) {
        // So little RAM makes for short segments, so that the fill is located before the loss.
        let title = Recipe { gop: 30, ..Recipe::seconds(15) }.transport_stream();
        let mut world = World::with_tiers(title, Tiers { ram: 256 << 10, disk: 0 });
        teach_that_the_origin_seeks(&mut world);
        evict(&mut world, 0, 0.0..15.0);
        world.watch(Via::Udp, START, Some(Micros::millis(millis)));
        let id = world.confirm().set_up(Via::Udp);
        world.play(id, START);
        let asked = world.requests(id).len() + 1;
        world.run_until(secs(15.0), |world| world.requests(id).len() > asked);
        world.run(secs(2.6));
        lose(&mut world, Micros::millis(100));
        world.run(secs(30.0));
        let runs = world.recording(id).tracks[0].runs(&world.title.tracks[0]).unwrap();
        assert_eq!(runs.last().unwrap().end, world.title.tracks[0].units.len());
        if millis < 6_000 {
            assert_eq!(world.handovers(Unmatched), 1, "the gap at {millis} ms was not hidden");
        }
    }
}

/// Too few units lead up to the gap to recognise it by, so it can only be counted to from the start.
#[test]
fn a_gap_just_after_the_start_is_closed() {
    for millis in (200..500).step_by(20) {
        let mut world = World::new(Recipe::seconds(20).transport_stream());
        teach_that_the_origin_seeks(&mut world);
        world.watch(Via::Udp, START, Some(Micros::millis(millis)));
        // The viewer's own session is leading another's, so its seek is served from the cache.
        let [id, follower] = [Via::Udp; 2].map(|via| world.set_up(via));
        world.play(id, secs(10.0));
        world.run(secs(1.0));
        world.play(follower, secs(10.0));
        world.run(secs(2.0));
        world.pause(id);
        world.play(id, START);
        assert_lacks_only_what_was_lost(&mut world, id);
    }
}

/// Starts a hit at an origin that is not known to seek, and evicts from 0.2 s to the end of the
/// segment that is playing at `until`.
fn open_a_gap_just_after_the_start(until: f64) -> (World, Id) {
    let mut world = World::new(Recipe::seconds(20).transport_stream());
    world.behaviour.echoes_range = true;
    world.watch(Via::Udp, START, Some(Micros::millis(200)));
    world.watch_all(Via::Udp);
    let id = world.confirm().set_up(Via::Udp);
    world.play(id, START);
    evict(&mut world, 0, 0.1..until);
    (world, id)
}

/// The box cannot count from the start until the origin has shown that it goes back there, which
/// takes it two tries.
#[test]
fn a_short_gap_just_after_the_start_is_closed_by_an_origin_that_is_not_known_to_seek() {
    let (mut world, id) = open_a_gap_just_after_the_start(1.0);
    assert_lacks_only_what_was_lost(&mut world, id);
}

/// This is a known fault. No cached splice point is near enough to show where the origin has started,
/// so the viewer misses the rest of the first two GOPs although the WAN has lost nothing.
#[test]
fn a_long_gap_just_after_the_start_is_still_skipped_at_an_origin_that_is_not_known_to_seek() {
    let (mut world, id) = open_a_gap_just_after_the_start(5.0);
    world.run(secs(60.0));
    let track = &world.title.tracks[0];
    let runs = world.recording(id).tracks[0].runs(track).unwrap();
    let [before, after] = &runs[..] else { panic!("it got {runs:?}") };
    assert_eq!((before.start, after.end), (0, track.units.len()));
    assert!(after.start <= track.index_at(world.title.gop() * 2), "it got {runs:?}");
}

/// The handover falls due while the viewer's PAUSE is on its way.
#[test]
fn a_pause_calls_off_a_handover_that_is_queued_behind_it() {
    for millis in (0..1_000).step_by(100) {
        let mut world = World::new(Recipe::seconds(30).film());
        world.watch_all(Via::Udp);
        world.header = |method| Some(("Authorization", format!("Digest {method}")));
        world.wan.delay = Micros::millis(100);
        let id = world.confirm().set_up(Via::Udp);
        world.play(id, START);
        world.run(secs(5.0));
        evict(&mut world, 0, 12.0..16.0);
        world.run(Micros::millis(millis));

        let before = world.requests(id).len();
        world.pause(id);
        world.run(secs(1.0));
        let requests = world.requests(id);
        let mut since_pause =
            requests[before..].iter().skip_while(|request| request.method() != Some("PAUSE"));
        assert!(since_pause.all(|request| request.method() != Some("PLAY")), "at {millis} ms");
    }
}
