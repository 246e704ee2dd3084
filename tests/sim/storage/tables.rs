//! Titles whose tables of segments are only on the disk.

use millpond::cache::{Cache, Coverage, Kind, Need, SegmentMeta, SplicePoint, Tiers, TitleKey};
use millpond::config::{Layering, Policy};
use millpond::metrics::PlayResult::{Hit, Miss, Partial};

use crate::world::*;

const TIERS: Tiers = Tiers { ram: 1 << 20, disk: 1 << 30 };

fn watch(world: &mut World, name: &str) -> Visit {
    world.url = format!("rtsp://192.0.2.1/{name}");
    world.watch_all(Via::Udp)
}

fn key(cache: &Cache, name: &str) -> TitleKey {
    let mut titles = cache.index().titles().map(|title| &title.identity);
    titles.find(|identity| identity.name.ends_with(name)).unwrap().key
}

fn coverage(cache: &Cache, name: &str) -> Coverage {
    cache.index().coverage(cache.find(&key(cache, name)).unwrap())
}

fn loaded(world: &World) -> usize {
    world.engine.cache.index().loaded_segment_count()
}

#[test]
fn a_start_reads_no_table_and_a_summary_says_what_its_table_does() {
    let mut world = World::with_tiers(Recipe::seconds(30).film(), TIERS);
    watch(&mut world, "whole");
    world.url = "rtsp://192.0.2.1/parts".into();
    world.watch(Via::Udp, START, Some(secs(5.0)));
    world.watch(Via::Udp, secs(20.0), Some(secs(5.0)));
    let parts = key(&world.engine.cache, "parts");
    world.engine.cache.pin_title(&parts, Some(secs(3.0))).unwrap();
    let totals =
        |world: &World| (world.engine.cache.used().disk, world.engine.cache.pinned_bytes());
    let before = totals(&world);

    world.restart(true);
    world.idle(2);

    assert_eq!((loaded(&world), world.disk().tables_read, totals(&world)), (0, 0, before));
    for (name, spans) in [("whole", 1), ("parts", 2)] {
        let summarised = coverage(&world.engine.cache, name);
        assert_eq!((summarised.spans.len(), summarised.complete), (spans, spans == 1));
        let id = world.engine.cache.id_of(&key(&world.engine.cache, name)).unwrap();
        assert!(!world.engine.cache.request_table(id));
        world.idle(1);
        assert!(world.engine.cache.request_table(id));
        assert_eq!(coverage(&world.engine.cache, name), summarised);
    }
    assert_eq!(totals(&world), before);
}

#[test]
fn idle_tables_make_way_for_others_and_come_back_whole() {
    let mut world = World::with_tiers(Recipe::seconds(30).film(), TIERS);
    watch(&mut world, "0");
    let each = loaded(&world);
    world.limit_index(each * 5 / 2);
    for name in ["1", "2", "3", "4", "0", "1", "2"] {
        world.idle(3);
        watch(&mut world, name);
        // Those that a fill has open when the limit is reached may still be closed by end markers.
        assert!(loaded(&world) <= each * 5 / 2 + 2, "{} of {each} each", loaded(&world));
    }
    for name in ["0", "1", "2"] {
        world.idle(3);
        watch(&mut world, name).assert_was(Hit, 0.3);
    }
    assert!(coverage(&world.engine.cache, "4").complete);
}

#[test]
fn a_table_that_does_not_come_or_fit_leaves_the_viewer_to_the_origin_and_the_title_as_it_is() {
    let hang: fn(&mut World) = |world| world.disk().jobs_left = 0;
    let crowd_out: fn(&mut World) = |world| world.limit_index(3);
    for hinder in [hang, crowd_out] {
        let mut world = World::with_tiers(Recipe::seconds(10).film(), TIERS);
        world.watch_all(Via::Udp);
        world.restart(true);
        let used = world.engine.cache.used();

        hinder(&mut world);
        let asked = world.now;
        let id = world.set_up(Via::Udp);
        world.play(id, START);
        assert!(Micros::between(asked, world.now) < secs(0.7));
        world.play_to_end(id);
        world.leave(id).assert_plays(&world.title, START);
        assert!(world.cost(id) > 9.9);
        assert_eq!(world.engine.cache.used(), used);

        world.disk().jobs_left = usize::MAX;
        world.limit_index(1_000);
        world.confirm().watch_all(Via::Udp).assert_was(Hit, 0.3);
    }
}

#[test]
fn titles_that_are_not_loaded_are_evicted_in_their_turn_and_pins_are_not() {
    let mut world = World::with_tiers(Recipe::seconds(30).film(), TIERS);
    for name in ["pinned", "oldest", "old"] {
        watch(&mut world, name);
    }
    let pinned = key(&world.engine.cache, "pinned");
    world.engine.cache.pin_title(&pinned, Some(Micros::FOREVER)).unwrap();
    let each = world.engine.cache.used().disk / 3;
    world.restart_with(Tiers { disk: each * 7 / 2, ..TIERS });
    world.engine.cache.set_policy(Policy::Lru, Layering::Oioo, false);

    watch(&mut world, "new").assert_was(Miss, 30.0);

    assert_eq!(world.disk().tables_read, 1);
    world.restart(true);
    for name in ["pinned", "old", "new"] {
        assert!(coverage(&world.engine.cache, name).complete, "{name}");
    }
    world.url = "rtsp://192.0.2.1/oldest".into();
    world.confirm().watch_all(Via::Udp).assert_was(Partial, 20.0);
}

#[test]
fn a_table_that_is_slow_to_read_costs_no_other_title_anything() {
    let mut world = World::with_tiers(Recipe::seconds(60).film(), TIERS);
    for name in ["watched", "slow"] {
        watch(&mut world, name);
    }
    world.restart(true);
    let used = world.engine.cache.used().disk;
    let viewer = start(&mut world, "watched");

    world.disk().table_time = Some(secs(20.0));
    start(&mut world, "slow");

    world.play_to_end(viewer);
    world.leave(viewer).assert_plays(&world.title, START);
    assert!(world.cost(viewer) < 1.5, "it cost {} s", world.cost(viewer));
    assert_eq!(world.engine.cache.used().disk, used);
}

#[test]
fn a_table_that_does_not_fit_the_index_is_passed_over_when_the_disk_is_full() {
    let mut world = World::with_tiers(Recipe::seconds(120).film(), TIERS);
    watch(&mut world, "long");
    let long = loaded(&world);
    world.title = Recipe::seconds(20).film().into();
    watch(&mut world, "short");
    world.restart_with(Tiers { disk: world.engine.cache.used().disk, ..TIERS });
    world.engine.cache.set_policy(Policy::Lru, Layering::Oioo, false);
    world.limit_index(long / 2);

    world.title = Recipe::seconds(10).film().into();
    watch(&mut world, "new");
    world.idle(5);
    world.crash();

    assert!(["long", "new"].iter().all(|name| coverage(&world.engine.cache, name).complete));
}

#[test]
fn a_smaller_disk_is_met_although_no_table_is_loaded() {
    let mut world = World::with_tiers(Recipe::seconds(30).film(), TIERS);
    for name in ["a", "b", "c", "d"] {
        watch(&mut world, name);
    }
    let limit = world.engine.cache.used().disk / 3;
    world.restart_with(Tiers { disk: limit, ..TIERS });
    world.idle(5);
    let stored: usize = world.disk().segments().iter().map(StoredSegment::len).sum();
    assert!((limit * 9 / 10..=limit).contains(&world.engine.cache.used().disk));
    assert!((1..=limit).contains(&(stored as u64)));
}

#[test]
fn a_sibling_gets_a_title_whose_table_is_not_loaded() {
    let mut theirs = World::with_tiers(Recipe::seconds(20).film(), TIERS);
    theirs.watch_all(Via::Udp);
    theirs.restart(true);
    let mut ours = World::with_tiers(Recipe::seconds(20).film(), TIERS);
    ours.watch(Via::Udp, START, Some(secs(5.0)));
    ours.restart(true);
    ours.borrow_from(theirs);

    let cost = ours.confirm().watch_all(Via::Udp).cost;

    assert!(cost < 0.3, "it cost {cost} s");
}

/// A box with four titles of a quarter of an hour, whose index has room for a little over two.
fn crowded() -> (World, usize) {
    let mut world = World::with_tiers(Recipe::seconds(900).film(), Tiers { ram: 1 << 20, ..TIERS });
    for name in ["0", "1", "2", "3"] {
        watch(&mut world, name);
    }
    let each = loaded(&world) / 4;
    world.restart(true);
    world.limit_index(each * 9 / 4);
    (world, each)
}

fn start(world: &mut World, name: &str) -> Id {
    world.url = format!("rtsp://192.0.2.1/{name}");
    let id = world.set_up(Via::Udp);
    world.play(id, START);
    world.run(secs(6.0));
    id
}

#[test]
fn a_crowded_index_keeps_only_what_lies_ahead_of_viewers_and_they_can_still_seek() {
    let (mut world, each) = crowded();
    let used = world.engine.cache.used().disk;
    let viewers = ["0", "1", "2", "3"].map(|name| start(&mut world, name));
    for _ in 0..40 {
        world.run(secs(10.0));
        assert!(loaded(&world) <= each * 9 / 4);
    }
    world.pause(viewers[0]);
    world.play(viewers[0], secs(801.0));

    for (number, id) in viewers.into_iter().enumerate() {
        world.play_to_end(id);
        world.leave(id).assert_plays(&world.title, if number == 0 { secs(800.0) } else { START });
        assert!(world.cost(id) < 1.5, "it cost {} s", world.cost(id));
    }
    assert_eq!(world.engine.cache.used().disk, used);
    assert!(coverage(&world.engine.cache, "1").complete);
}

#[test]
fn a_gap_beyond_what_a_crowded_index_has_kept_is_closed_in_time() {
    let (mut world, _) = crowded();
    let is_in_gap =
        |it: &StoredSegment| (secs(400.0)..secs(404.0)).contains(&it.entry.meta.from.position);
    for segment in world.disk().segments().iter().filter(|segment| is_in_gap(segment)) {
        segment.spoil_entry(0, 0);
    }
    // The first viewer's handover shows that the origin seeks, so the others' come just in time.
    let viewers = ["0", "1", "2"].map(|name| start(&mut world, name));
    for id in viewers {
        world.play_to_end(id);
        world.leave(id).assert_plays(&world.title, START);
        assert!((3.0..20.0).contains(&world.cost(id)), "it cost {} s", world.cost(id));
    }
    world.restart(true);
    assert!(["0", "1", "2"].iter().all(|name| coverage(&world.engine.cache, name).complete));
}

/// Has the first title's viewer get so far that the index has only a window of its table.
fn narrowed() -> (World, Id) {
    let (mut world, _) = crowded();
    let [viewer, ..] = ["0", "1", "2"].map(|name| start(&mut world, name));
    world.run(secs(60.0));
    let cache = &world.engine.cache;
    assert!(!cache.find(&key(cache, "0")).unwrap().is_table_loaded());
    (world, viewer)
}

#[test]
fn no_segment_is_begun_where_one_starts_that_is_outside_the_index() {
    let (mut world, _) = narrowed();
    let cache = &mut world.engine.cache;
    let id = cache.id_of(&key(cache, "0")).unwrap();
    let in_window = cache.title(id).starting_in(START, secs(800.0));
    let edge = in_window.last().map(|last| cache.segment(last).unwrap().meta).unwrap();

    for from in [SplicePoint::START, edge.to] {
        let meta = SegmentMeta::empty(edge.track, Kind::Media { random_access: true }, from);
        assert!(cache.begin(id, meta, Need::Vital).is_err());
    }
}

#[test]
fn a_segment_that_is_deleted_from_a_window_does_not_come_back_with_the_table() {
    let (mut world, _) = narrowed();
    world.limit_index(100_000);
    let cache = &mut world.engine.cache;
    let id = cache.id_of(&key(cache, "0")).unwrap();
    let before = cache.title(id).segment_count();
    cache.remove(cache.title(id).starting_in(START, secs(800.0)).last().unwrap());
    let used = cache.used().disk;

    cache.request_table(id);
    world.disk.as_mut().unwrap().serve(cache, world.now);

    assert!(cache.title(id).is_table_loaded());
    assert_eq!((cache.title(id).segment_count(), cache.used().disk), (before - 1, used));
}

#[test]
fn a_seek_in_a_title_whose_table_cannot_be_made_whole_goes_to_the_origin_and_costs_no_segment() {
    let (mut world, viewer) = narrowed();
    let used = world.engine.cache.used().disk;
    world.limit_index(loaded(&world) + 10);

    world.pause(viewer);
    world.play(viewer, secs(100.0));
    world.play_to_end(viewer);

    world.leave(viewer).assert_plays(&world.title, secs(100.0));
    assert!(world.cost(viewer) > 799.0, "it cost {} s", world.cost(viewer));
    assert_eq!(world.engine.cache.used().disk, used);
}
