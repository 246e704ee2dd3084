//! Plays that another box has cached, or is caching.

use millpond::cache::disk::FormatError;
use millpond::cache::{Scope, Tiers};
use millpond::cluster::Watermark;
use millpond::metrics::{Handover, PlayResult, Purpose};
use millpond::upstream::peer::{Objection, Route};

use crate::world::*;

const LONG: i64 = 200;

fn film(seconds: i64) -> Title {
    Recipe::seconds(seconds as _).film()
}

/// A box whose sibling has played the title to its end.
fn beside_a_full_sibling(seconds: i64) -> World {
    let mut ours = World::new(film(seconds));
    let mut theirs = World::new(film(seconds));
    theirs.watch_all(Via::Tcp);
    ours.borrow_from(theirs);
    ours
}

#[test]
fn a_short_title_is_a_hit_and_a_long_one_costs_one_try_of_the_origins_seeking() {
    for via in BOTH {
        // A sibling's copy is compared with the origin as the box's own is.
        beside_a_full_sibling(20).watch_all(via).assert_was(PlayResult::Hit, 1.0);

        let mut world = beside_a_full_sibling(LONG);
        assert!(world.watch_all(via).cost < 4.0);
        world.engine.cache.purge(Scope::All);
        world.watch_all(via).assert_was(PlayResult::Hit, 1.0);
    }
}

#[test]
fn a_seek_is_served_from_the_siblings_disk_and_only_a_runway_is_fetched() {
    let tiers = Tiers { ram: 1 << 20, disk: 1 << 30 };
    let mut world = World::new(film(LONG));
    let mut theirs = World::with_tiers(film(LONG), tiers);
    theirs.watch_all(Via::Tcp);
    world.borrow_from(theirs);
    world.watch(Via::Udp, START, Some(secs(5.0)));

    let visit = world.watch(Via::Udp, secs(100.0), Some(secs(10.0)));

    visit.assert_was(PlayResult::Hit, 0.2);
    for (heard, track) in visit.recording.tracks.iter().zip(&world.title.tracks) {
        let first = track.index_at(secs(100.0));
        assert!(heard.check(track, first).unwrap() >= track.index_at(secs(109.0)) - first);
    }
    let held =
        world.engine.cache.index().coverage(world.engine.cache.index().titles().next().unwrap());
    let length = held.spans.iter().fold(START, |sum, span| sum + span.to - span.from);
    assert!(length < secs(50.0), "{:?}", held.spans);
}

#[test]
fn a_sibling_that_fails_at_any_moment_costs_a_handover_and_no_stall() {
    let moments = [0.0, 0.7, 3.0, 10.3, 61.9, 195.0];
    for (failure, is_silent) in moments.into_iter().flat_map(|at| [(at, false), (at, true)]) {
        let mut world = beside_a_full_sibling(LONG);
        world.sibling().is_silent = is_silent;
        let id = world.set_up(Via::Udp);
        world.play(id, START);
        world.run(secs(failure));
        world.sibling().is_up = false;
        world.play_to_end(id);

        world.leave(id).assert_plays_part(&world.title, START, world.title.duration);
        assert!(world.cost(id) < LONG as f64 - failure + 4.0, "at {failure}: {}", world.cost(id));
        assert_eq!(world.handovers(Handover::Unmatched), 0);
    }
}

#[test]
fn a_silent_sibling_times_out_and_is_left_alone_for_a_while() {
    let mut world = beside_a_full_sibling(LONG);
    world.sibling().is_up = false;
    world.sibling().is_silent = true;
    let id = world.set_up(Via::Udp);
    world.play(id, START);

    world.run(secs(10.0));
    assert_eq!(world.sibling().requests, [Route::Manifest]);
    assert_eq!(world.engine.metrics.sibling_errors.get(), 1);

    world.sibling().is_up = true;
    world.run(secs(10.0));
    assert!(world.sibling().requests.contains(&Route::Segment));
}

#[test]
fn viewers_who_start_together_fetch_each_segment_once() {
    let orders = [1, 3].map(|viewers| {
        let mut world = beside_a_full_sibling(20);
        let ids: Vec<_> = (0..viewers).map(|_| world.set_up(Via::Udp)).collect();
        for id in ids {
            world.play(id, START);
        }
        world.run(secs(5.0));
        world.sibling().requests.iter().filter(|&&route| route == Route::Segment).count()
    });
    assert!(orders[0] > 0 && orders[0] == orders[1], "{orders:?}");
}

#[test]
fn a_copy_to_keep_holds_to_its_rate_and_outlives_the_sibling() {
    let mut unlimited = beside_a_full_sibling(60);
    unlimited.sibling().copy_title(Watermark::default(), u64::MAX);
    unlimited.run(secs(1.0));
    let size = unlimited.engine.metrics.borrowed_bytes.of(Purpose::Placement).get();

    let mut world = beside_a_full_sibling(60);
    world.sibling().copy_title(Watermark::default(), size / 20);
    world.run(secs(15.0));
    assert_eq!(world.sibling().copies, [], "{size} bytes have come too soon");
    world.run(secs(6.0));
    assert!(matches!(world.sibling().copies[..], [Some(_)]));

    world.sibling().is_up = false;
    assert!(world.watch_all(Via::Udp).cost < 4.0);
}

#[test]
fn a_viewer_follows_a_fill_at_the_sibling_unless_it_is_too_close_for_a_handover() {
    for (lag, is_shared) in [(1.0, false), (7.0, true), (30.0, true)] {
        let mut world = World::new(film(LONG));
        let mut theirs = World::new(film(LONG));
        let first = theirs.set_up(Via::Udp);
        theirs.play(first, START);
        world.borrow_from(theirs);
        world.run(secs(lag));

        let id = world.set_up(Via::Udp);
        world.play(id, START);
        world.run(secs(100.0));
        assert_eq!(world.cost(id) < 5.0, is_shared, "{lag} s behind it cost {}", world.cost(id));
        world.sibling().world.leave(first);
        world.play_to_end(id);
        world.leave(id).assert_plays_part(&world.title, START, world.title.duration);
    }
}

#[test]
fn an_origin_that_ignores_ranges_is_not_needed_once_all_has_been_fetched() {
    let mut world = beside_a_full_sibling(LONG);
    world.behaviour.ignores_range = true;
    let id = world.set_up(Via::Udp);
    world.play(id, START);
    world.run(secs(30.0));
    world.sibling().is_up = false;
    world.play_to_end(id);

    world.leave(id).assert_plays_part(&world.title, START, world.title.duration);
    assert!(world.cost(id) < 20.0, "it cost {}", world.cost(id));
}

#[test]
fn a_damaged_segment_is_refused_and_the_origin_sends_it() {
    let mut world = beside_a_full_sibling(20);
    world.sibling().damage = 1.0;

    world.watch_all(Via::Udp).assert_was(PlayResult::Miss, 21.0);

    assert!(world.sibling().objections.contains(&Objection::Damaged(FormatError::Checksum)));
}

#[test]
fn a_stale_copy_is_compared_with_the_origin_and_the_sibling_hears_of_it() {
    let mut world = beside_a_full_sibling(60);
    world.run(REVALIDATE_AFTER);
    let visit = world.watch_all(Via::Udp);
    assert!((0.3..5.0).contains(&visit.cost), "it cost {}", visit.cost);

    let sibling = world.sibling();
    assert_eq!(sibling.requests.iter().filter(|&&route| route == Route::Confirm).count(), 1);
    sibling.world.confirm().watch_all(Via::Udp).assert_was(PlayResult::Hit, 0.2);
}

#[test]
fn content_that_has_changed_is_not_fetched_again_and_the_cluster_is_to_be_told() {
    let mut world = beside_a_full_sibling(60);
    world.engine.cache.expect_siblings();
    world.run(REVALIDATE_AFTER);
    world.title = Recipe { seed: 1, ..Recipe::seconds(60) }.film().into();

    assert!(world.watch_all(Via::Udp).cost > 59.0);

    assert_eq!(world.engine.cache.purge_log().state().unpublished.len(), 1);
    // What showed the change was not stored.
    world.watch_all(Via::Udp).assert_was(PlayResult::Partial, 3.0);
}

#[test]
fn a_sibling_that_has_missed_a_purge_sends_nothing() {
    let mut world = beside_a_full_sibling(20);
    world.engine.cache.update_purges(|purges| purges.applied = 7);
    world.watch_all(Via::Udp).assert_was(PlayResult::Miss, 21.0);
}
