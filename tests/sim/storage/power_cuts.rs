//! Cuts the power at every step that the cache's writer takes, and starts a cache on what is left.

use std::fs;
use std::os::unix::fs::MetadataExt;

use millpond::cache::disk::Write;
use millpond::cache::{Record, Scope};
use tempfile::TempDir;

use super::bench::{Bench, body, identity, listed, start_on};
use crate::world::*;

#[test]
fn a_power_cut_at_any_step_loses_only_the_last_seconds_and_nothing_that_was_pinned() {
    const PINNED: u8 = 1;
    const PURGED: u8 = 2;
    for takes_large_files in [true, false] {
        // There is room for three of the five titles.
        let mut bench = Bench::new(TempDir::new().unwrap(), 18 * 8_192, takes_large_files);
        // For each second, the number of steps by its end, and what the cache had then.
        let mut seconds = Vec::new();
        let (mut pinned_at, mut purged_at) = (0, 0);
        for title in 0..5 {
            let mut reader = bench.cache.join(&identity(title), Micros::ZERO);
            for second in 0..6 {
                bench.add(&mut reader, title, second, 4);
                bench.pass_a_second();
                seconds.push((bench.steps(), listed(&bench.cache)));
            }
            bench.cache.leave(reader);
            if title == PINNED {
                bench.cache.pin_title(&identity(title).key, Some(Micros::FOREVER)).unwrap();
                bench.cache.save_pin(&identity(title).key);
            } else if title == PURGED + 1 {
                bench.cache.purge(Scope::Title(identity(PURGED).key));
            } else {
                continue;
            }
            bench.pass_a_second();
            bench.writer.perform(bench.now, Write::Commit).1.unwrap();
            seconds.push((bench.steps(), listed(&bench.cache)));
            *(if title == PINNED { &mut pinned_at } else { &mut purged_at }) = bench.steps();
        }
        for _ in 0..12 {
            bench.pass_a_second();
            seconds.push((bench.steps(), listed(&bench.cache)));
        }
        assert!(bench.cache.evictions().disk > 0 && bench.steps() > 150);

        for (count, luck, mut disk) in bench.history.borrow().every_cut() {
            let cache = start_on(&mut disk);
            let found = listed(&cache);
            let case = format!("after {count} steps, {luck:?}");
            for (name, position) in &found {
                let title = cache.find(&identity(name.parse().unwrap()).key).unwrap();
                let id = title.starting_in(*position, Micros::FOREVER).next().unwrap();
                let mut records = cache.segment(id).unwrap().bytes().unwrap();
                let expected = body(name.parse().unwrap(), position.as_secs_f64() as u8);
                assert_eq!(Record::pop(&mut records).unwrap().media.body, expected, "{case}");
            }
            let now = seconds.iter().position(|&(steps, _)| steps >= count).unwrap();
            if let Some(earlier) = now.checked_sub(3) {
                let mut kept = seconds[earlier].1.intersection(&seconds[now].1);
                assert_eq!(kept.find(|segment| !found.contains(segment)), None, "{case}");
            }
            if count >= pinned_at {
                assert_eq!(cache.pinned_bytes(), 6 * 8_192, "{case}");
            }
            assert!(count < purged_at || cache.find(&identity(PURGED).key).is_none(), "{case}");
        }
    }
}

#[test]
fn an_upgrade_from_format_1_copies_no_media_and_can_be_cut_at_any_step() {
    let dir = TempDir::new().unwrap();
    copy_fixture("format-1", dir.path());
    let mut bench = Bench::new(dir, 1 << 30, true);
    let expected = start_on(&mut Disk::from_fixture("format-1"));
    assert_eq!(expected.index().loaded_segment_count(), 13);

    bench.pass_a_second();

    let history = bench.history.borrow();
    assert!((1..13 * 400).contains(&history.bytes_written), "{}", history.bytes_written);
    for (count, luck, mut disk) in history.every_cut() {
        let cache = start_on(&mut disk);
        assert_eq!(listed(&cache), listed(&expected), "after {count} steps, {luck:?}");
        assert_eq!(cache.used(), expected.used());
    }
}

#[test]
fn churn_writes_each_byte_once_and_the_files_take_no_more_than_the_budget() {
    const DISK: u64 = 4 << 20;
    for takes_large_files in [true, false] {
        let mut bench = Bench::new(TempDir::new().unwrap(), DISK, takes_large_files);
        let mut media_bytes = 0;
        for title in (0..6).cycle().take(24) {
            let mut reader = bench.cache.join(&identity(title), Micros::ZERO);
            bench.pass_a_second();
            let kept = bench.cache.title(reader.title()).segment_count() as u8;
            for second in kept..10 {
                bench.add(&mut reader, title, second, 70);
                media_bytes += 70 * 1_400;
                bench.pass_a_second();
            }
            bench.cache.leave(reader);
        }
        bench.writer.perform(bench.now, Write::Commit).1.unwrap();

        let written = bench.history.borrow().bytes_written;
        assert!(media_bytes > 3 * DISK as usize && written < media_bytes * 102 / 100, "{written}");
        let folders = fs::read_dir(bench.dir.path()).unwrap().map(|it| it.unwrap().path());
        let files = folders.flat_map(|folder| fs::read_dir(folder).unwrap());
        let space: u64 = files.map(|file| file.unwrap().metadata().unwrap().blocks() * 512).sum();
        assert!((DISK * 9 / 10..DISK * 103 / 100).contains(&space), "{space}");
    }
}
