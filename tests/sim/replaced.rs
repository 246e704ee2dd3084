//! A partly cached title is replaced at its origin, under the same description and with the same
//! opening, so that only a handover can show it. The viewer who finds that out sees a jump, and is
//! the only one.

use millpond::metrics::Handover::Unmatched;

use crate::world::*;

/// Too short to ask again, in the middle, and so near the end that the origin stops first.
const CACHED: [f64; 8] = [9.0, 15.0, 30.0, 53.0, 55.0, 57.0, 58.5, 59.5];

fn film(seed: u32) -> Title {
    Recipe { seed, ..Recipe::seconds(60) }.film()
}

fn with_opening_of(mut title: Title, other: &Title) -> Title {
    for (track, other) in title.tracks.iter_mut().zip(&other.tracks) {
        let opening = track.index_at(secs(2.0));
        track.units[..opening].clone_from_slice(&other.units[..opening]);
    }
    title
}

/// `arrange` is called just before the title is replaced, and `meanwhile` just after.
#[track_caller]
fn assert_recovers(
    title: fn(u32) -> Title,
    arrange: fn(&mut World),
    meanwhile: fn(&mut World, f64),
) {
    for cached in CACHED {
        let mut world = World::new(title(0));
        arrange(&mut world);
        world.watch(Via::Udp, START, Some(secs(cached)));
        world.confirm().title = with_opening_of(title(1), &title(0)).into();
        meanwhile(&mut world, cached);

        let id = world.set_up(Via::Udp);
        world.play(id, START);
        let has_ended =
            |world: &World| world.recording(id).tracks.iter().all(|heard| heard.goodbye);
        world.run_until(secs(90.0), has_ended);
        assert_eq!(has_ended(&world), !world.behaviour.no_goodbye, "{cached}");
        assert!(!world.hung_up_on(id) && world.handovers(Unmatched) > 0, "{cached}");
        let picture = &world.leave(id).tracks[0];
        let played = picture.packets.last().unwrap().at - picture.packets[0].at;
        assert!(played.as_secs() >= 54, "{cached}");
        let freeze = picture.longest_silence();
        assert!(freeze < secs(3.0), "frozen for {freeze} s with {cached} s cached");

        world.watch_all(Via::Udp);
    }
}

#[test]
fn whatever_the_origins_behaviour() {
    assert_recovers(film, |_| {}, |_, _| {});
    assert_recovers(film, |world| world.behaviour.no_goodbye = true, |_, _| {});
    assert_recovers(film, |world| world.behaviour.echoes_range = true, |_, _| {});
    assert_recovers(film, |world| world.behaviour.lands_late = true, |_, _| {});
}

#[test]
fn whatever_the_media() {
    let silent = |seed| Recipe { seed, silent: true, ..Recipe::seconds(60) }.film();
    let stream = |seed| Recipe { seed, ..Recipe::seconds(60) }.transport_stream();
    assert_recovers(silent, |_| {}, |_, _| {});
    assert_recovers(stream, |_| {}, |_, _| {});
}

#[test]
fn at_an_origin_that_is_known_to_seek() {
    let teach = |world: &mut World| {
        world.url = format!("{URL}2");
        world.watch(Via::Udp, START, Some(secs(20.0)));
        world.confirm().watch_all(Via::Udp);
        world.url = URL.into();
    };
    assert_recovers(film, teach, |_, _| {});
}

#[test]
fn for_a_viewer_whose_origin_cannot_be_asked_again() {
    let digest = |world: &mut World| {
        world.header = |method| Some(("Authorization", format!("Digest {method}")))
    };
    assert_recovers(film, digest, |_, _| {});
}

#[test]
fn although_the_new_content_around_the_gap_is_cached_too() {
    let seek = |world: &mut World, cached| {
        world.watch(Via::Udp, secs(cached - 4.0), Some(secs(12.0)));
    };
    assert_recovers(film, |_| {}, seek);
}
