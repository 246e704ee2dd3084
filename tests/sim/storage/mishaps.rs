//! What is stored outlasts lost files, lost writes, a full disk and a move to another folder.

use std::collections::BTreeSet;
use std::fs;
use std::ops::Range;

use millpond::cache::disk::Done;
use millpond::cache::{Files, Tiers};
use millpond::metrics::PlayResult::Hit;
use tempfile::TempDir;

use super::bench::{Bench, identity};
use crate::world::*;

fn store(bench: &mut Bench, title: u8, seconds: Range<u8>) {
    let mut reader = bench.cache.join(&identity(title), Micros::ZERO);
    for second in seconds {
        bench.add(&mut reader, title, second, 4);
    }
    bench.cache.leave(reader);
}

fn seconds(title: u8, seconds: Range<i64>) -> BTreeSet<(String, Micros)> {
    seconds.map(|second| (title.to_string(), Micros::secs(second))).collect()
}

#[test]
fn deleting_what_a_lost_file_had_spares_what_has_been_written_since() {
    let mut bench = Bench::new(TempDir::new().unwrap(), 1 << 30, true);
    store(&mut bench, 0, 0..3);
    bench.pass(15);
    let folder = fs::read_dir(bench.dir.path()).unwrap().next().unwrap().unwrap().path();
    fs::remove_file(folder.join("media-0000000000000000")).unwrap();
    // The title is summarised again, after which its table no longer shows the loss.
    bench.cache.pin_title(&identity(0).key, Some(secs(1.0))).unwrap();
    bench.pass(15);

    store(&mut bench, 0, 3..6);
    bench.pass(4);
    let title = bench.cache.find(&identity(0).key).unwrap();
    for lost in Vec::from_iter(title.starting_in(START, secs(3.0))) {
        bench.cache.remove(lost);
    }
    bench.pass(4);

    assert_eq!(bench.survivors(), seconds(0, 3..6));
}

#[test]
fn what_a_failed_sync_has_lost_is_written_again() {
    let tiers = Tiers { ram: 64 << 20, disk: 1 << 30 };
    let mut world = World::with_tiers(Recipe::seconds(10).film(), tiers);
    world.disk().fail_next_sync();
    world.watch_all(Via::Udp);
    assert!(!world.engine.cache.has_disk());

    world.engine.cache.retry_disk();
    world.idle(5);
    world.crash();

    world.confirm().watch_all(Via::Udp).assert_was(Hit, 0.3);
}

#[test]
fn a_stop_writes_what_is_pinned_although_room_would_take_loading_a_table() {
    const FULL: u64 = 6 * 8_192;
    let mut bench = Bench::new(TempDir::new().unwrap(), FULL, true);
    store(&mut bench, 0, 0..6);
    bench.pass(15);
    let mut bench = Bench::new(bench.into_folder(), FULL, true);
    seed(1);
    store(&mut bench, 1, 0..3);
    bench.cache.pin_title(&identity(1).key, Some(Micros::FOREVER)).unwrap();

    bench.cache.spill_everything();
    bench.cache.pause_writes(true);
    bench.do_jobs();

    assert!(bench.survivors().is_superset(&seconds(1, 0..3)));
    let mut bench = Bench::new(bench.into_folder(), FULL, true);
    bench.pass(3);
    assert_eq!((bench.cache.used().disk, bench.cache.pinned_bytes()), (FULL, 3 * 8_192));
}

#[test]
fn a_move_to_a_copy_of_the_folder_keeps_what_is_written_there_again() {
    let mut bench = Bench::new(TempDir::new().unwrap(), 1 << 30, true);
    store(&mut bench, 0, 0..3);
    bench.pass(15);
    let found = bench.folder.load(bench.folder.list().unwrap()[0], drop).unwrap();

    bench.cache.resume(bench.cache.limits(), Files::LeftBehind);
    bench.do_jobs();
    bench.cache.handle_done(Done::Found(found.into()));
    bench.pass(15);

    assert_eq!(bench.survivors(), seconds(0, 0..3));
    assert_eq!(bench.cache.used().disk, 3 * 8_192);
}
