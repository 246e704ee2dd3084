//! Titles that do not fit in RAM, restarts, and disks that misbehave.

mod bench;
mod blocks;
mod mishaps;
mod power_cuts;
mod tables;

use std::fs;
use std::path::PathBuf;

use millpond::cache::{
    Cache, Identity, Kind, Need, SegmentMeta, SplicePoint, SplicePointId, Tiers, TitleKey,
};
use millpond::clock::Instant;
use millpond::metrics::PlayResult::{Hit, Miss, Partial};

use crate::world::*;

const RAM: u64 = 512 << 10;

/// Ten times the RAM.
fn big(disk: u64) -> World {
    let world = World::with_tiers(
        Recipe { payload_len: 2_100, ..Recipe::seconds(120) }.film(),
        Tiers { ram: RAM, disk },
    );
    assert!(world.title.bytes() as u64 > 10 * RAM);
    world
}

#[test]
fn a_title_ten_times_the_ram_is_a_hit_and_again_after_a_restart() {
    let mut world = big(1 << 30);
    world.watch_all(Via::Udp);
    world.confirm().watch_all(Via::Udp).assert_was(Hit, 0.3);
    world.restart(true);
    world.confirm().watch_all(Via::Tcp).assert_was(Hit, 0.3);
}

#[test]
fn a_second_play_moves_to_the_cache_although_its_segments_on_disk_are_very_short() {
    let title = Recipe { payload_len: 9_000, ..Recipe::seconds(10) }.film();
    let mut world = World::with_tiers(title, Tiers { ram: 1 << 20, disk: 1 << 30 });
    world.watch_all(Via::Udp);
    world.restart(true);
    world.watch_all(Via::Udp).assert_was(Hit, 1.0);
}

#[test]
fn a_title_that_does_not_fit_keeps_its_beginning() {
    for (disk, kept) in [(0, 6.0), (3 << 20, 50.0)] {
        let mut world = big(disk);
        world.watch_all(Via::Udp);
        for _ in 0..3 {
            world.watch_all(Via::Udp).assert_was(Partial, 120.0 - kept + 3.0);
        }
    }
}

#[test]
fn a_crash_costs_only_what_was_not_yet_written() {
    let mut world =
        World::with_tiers(Recipe::seconds(20).film(), Tiers { ram: 64 << 20, disk: 1 << 30 });
    world.watch_all(Via::Udp);
    world.url = "rtsp://192.0.2.1/cut".into();
    let id = world.set_up(Via::Udp);
    world.play(id, START);
    world.run(secs(15.0));
    world.crash();

    world.confirm().watch_all(Via::Udp).assert_was(Partial, 20.0 - 15.0 + 5.0 + 3.0);
    world.url = URL.into();
    world.confirm().watch_all(Via::Udp).assert_was(Hit, 0.3);
}

#[test]
fn a_title_that_cannot_be_read_is_kept_unless_it_is_damaged() {
    let in_a_newer_format: fn(&PathBuf, &[u8]) = |file, bytes| {
        fs::write(file, [&bytes[..8], &[9, 0], &bytes[10..]].concat()).unwrap();
    };
    // A link to itself gives an I/O error, even to root.
    let unreadable: fn(&PathBuf, &[u8]) = |file, _| std::os::unix::fs::symlink(file, file).unwrap();
    let cut_short: fn(&PathBuf, &[u8]) = |file, bytes| fs::write(file, &bytes[..40]).unwrap();

    for (spoil, is_kept) in [(in_a_newer_format, true), (unreadable, true), (cut_short, false)] {
        let tiers = Tiers { ram: 64 << 20, disk: 1 << 30 };
        let mut world = World::with_tiers(Recipe::seconds(10).film(), tiers);
        world.watch_all(Via::Udp);
        world.restart(true);
        let file = world.disk().segments()[0].title_file();
        let bytes = fs::read(&file).unwrap();
        fs::remove_file(&file).unwrap();
        spoil(&file, &bytes);
        world.restart(false);
        assert_eq!(file.parent().unwrap().exists(), is_kept);

        if is_kept {
            fs::remove_file(&file).unwrap();
            fs::write(&file, bytes).unwrap();
            world.restart(false);
            world.confirm().watch_all(Via::Udp).assert_was(Hit, 0.3);
        }
    }
}

#[test]
fn damaged_files_are_dropped_and_fetched_again() {
    let damages: [fn(&StoredSegment); 4] = [
        |segment| segment.erase_from(0),
        |segment| segment.erase_from(200),
        |segment| segment.flip_bit(segment.len() - 1),
        |segment| drop(fs::remove_file(segment.location().0)),
    ];
    let cases = damages.into_iter().flat_map(|damage| [(damage, false), (damage, true)]);
    for ((damage, restart), includes_start) in cases.flat_map(|it| [(it, false), (it, true)]) {
        let mut world = big(1 << 30);
        world.watch_all(Via::Udp);
        world.disk().commit();
        let segments = world.disk().segments();
        let large = segments.iter().filter(|it| it.len() > 10_000);
        for segment in large.skip(usize::from(!includes_start)).step_by(20) {
            damage(segment);
        }
        if restart {
            world.restart(true);
        }
        let id = world.set_up(Via::Udp);
        world.play(id, START);
        world.run(secs(60.0));
        world.play_to_end(id);
        // Damage that shows only when the file is read leaves too little time for a smooth handover.
        Recording { paused: true, ..world.leave(id) }.assert_plays(&world.title, START);
        // What is still in RAM hides the damage to its file until it has been evicted.
        world.restart(true);
        world.watch(Via::Udp, START, None);
        if includes_start {
            // That play began at the origin, so it takes another to read the first segment.
            world.confirm();
        }
        world.confirm().watch_all(Via::Udp).assert_was(Hit, 0.3);
    }
}

#[test]
fn damaged_segments_that_follow_each_other_are_all_found_in_time() {
    let mut world = big(1 << 30);
    world.watch_all(Via::Udp);
    world.restart(true);
    let starts_within = |segment: &StoredSegment, from: f64, to: f64| {
        (secs(from)..secs(to)).contains(&segment.entry.meta.from.position)
    };
    for segment in world.disk().segments() {
        // The first handover shows that the origin seeks, so the second comes just in time.
        if starts_within(&segment, 20.0, 21.0) || starts_within(&segment, 60.0, 64.0) {
            segment.erase_from(0);
        }
    }
    world.confirm().watch_all(Via::Udp).assert_was(Partial, 20.0);
    world.watch_all(Via::Udp).assert_was(Hit, 0.3);
}

#[test]
fn a_disk_that_takes_nothing_leaves_a_cache_in_ram() {
    let mut world = big(1 << 30);
    let folder = world.disk.as_ref().unwrap().path();
    fs::remove_dir(folder).unwrap();
    fs::write(folder, "in the way").unwrap();
    world.watch_all(Via::Udp);
    world.watch_all(Via::Udp).assert_was(Partial, 117.0);
    assert_eq!(world.engine.cache.used().disk, 0);
    fs::remove_file(world.disk.as_ref().unwrap().path()).unwrap();
}

#[test]
fn a_changed_title_does_not_come_back_after_a_restart() {
    let mut world = big(1 << 30);
    world.watch(Via::Udp, START, Some(secs(30.0)));
    world.title = Recipe { seed: 1, ..Recipe::seconds(10) }.film().into();
    world.watch_all(Via::Udp).assert_was(Miss, 10.0);
    world.restart(true);
    world.confirm().watch_all(Via::Udp).assert_was(Hit, 0.3);
    assert!(world.disk().segments().len() < 20);
}

#[test]
fn a_title_stored_in_any_released_format_is_a_hit_and_again_after_a_restart() {
    for fixture in ["format-1", "format-2"] {
        let tiers = Tiers { ram: 1 << 20, disk: 1 << 30 };
        let mut world = World::with_tiers(Recipe::seconds(4).film().without_fmtp(), tiers);
        world.disk = Some(Disk::from_fixture(fixture));
        for is_clean in [false, true] {
            world.restart(is_clean);
            world.confirm().watch_all(Via::Udp).assert_was(Hit, 0.3);
            world.watch(Via::Tcp, secs(2.5), None).recording.assert_plays(&world.title, secs(2.0));
        }
    }
}

#[test]
fn a_title_in_format_1_loses_its_tail_and_is_made_whole_in_format_2() {
    let tiers = Tiers { ram: 1 << 20, disk: 1 << 30 };
    let mut world = World::with_tiers(Recipe::seconds(4).film().without_fmtp(), tiers);
    world.disk = Some(Disk::from_fixture("format-1"));
    world.restart(false);
    world.confirm();
    let own_files = |world: &mut World| {
        let titles = fs::read_dir(world.disk().path()).unwrap().map(|it| it.unwrap().path());
        let files = titles.filter_map(|title| fs::read_dir(title).ok()).flatten();
        files.filter(|file| file.as_ref().unwrap().path().extension().is_some()).count()
    };
    let before = own_files(&mut world);
    let cache = &mut world.engine.cache;
    let title = cache.index().titles().next().unwrap();
    let tail = Vec::from_iter(title.starting_in(secs(1.5), Micros::FOREVER));
    for &segment in &tail {
        cache.remove(segment);
    }

    world.restart(true);
    world.confirm().watch_all(Via::Udp).assert_was(Miss, 4.0);
    world.restart(true);

    world.confirm().watch_all(Via::Udp).assert_was(Hit, 0.3);
    assert_eq!(own_files(&mut world), before - tail.len());
}

#[test]
fn any_one_segment_that_goes_missing_costs_no_media_even_the_first() {
    for (gone, from_table) in (0..).flat_map(|gone| [(gone, false), (gone, true)]) {
        let title = Recipe { gop: 10, ..Recipe::seconds(6) }.film();
        let mut world = World::with_tiers(title, Tiers { ram: 1 << 20, disk: 1 << 30 });
        world.wan.delay = Micros::millis(47);
        world.watch_all(Via::Udp);
        world.restart(true);
        let segments = world.disk().segments();
        let Some(segment) = segments.get(gone) else { return assert!(gone > 8) };
        if from_table {
            segment.spoil_entry(0, 0);
        } else {
            segment.erase_from(0);
        }

        let seen = world.watch(Via::Udp, START, Some(secs(30.0))).recording;
        for (heard, track) in seen.tracks.iter().zip(&world.title.tracks) {
            assert_eq!(heard.check(track, 0), Ok(track.units.len()), "segment {gone}");
        }
    }
}

#[test]
fn a_gap_in_a_recording_is_still_one_after_a_restart() {
    let tiers = Tiers { ram: RAM, disk: 1 << 20 };
    let (mut disk, mut cache) = (Disk::empty(), Cache::new(tiers));
    let key = TitleKey::new(([192, 0, 2, 1], 554).into(), "day");
    let identity =
        Identity { key, name: "day".into(), fingerprint: 0, duration: None, recorded: true };
    let from =
        SplicePoint { id: SplicePointId::fresh(), position: secs(100.0), ..SplicePoint::START };
    let mut leap = SegmentMeta::empty(0, Kind::Media { random_access: false }, from);
    leap.to.position += secs(3_600.0);
    let reader = cache.join(&identity, Micros::ZERO);
    let segment = cache.begin(reader.title(), leap, Need::Optional).unwrap().id();
    cache.seal(segment);
    cache.spill_everything();
    disk.serve(&mut cache, Instant::now());

    let mut cache = Cache::new(tiers);
    disk.load(&mut cache);

    let title = cache.join(&identity, Micros::ZERO).title();
    disk.serve(&mut cache, Instant::now());
    let (_, loaded) = cache.after(title, 0, from.id).unwrap();
    assert!(loaded.is_leap());
    assert_eq!(loaded.meta, leap);
}
