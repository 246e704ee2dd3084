//! Viewers who are read from the disk a block at a time, because RAM is short.

use millpond::cache::Tiers;
use millpond::metrics::PlayResult::Hit;
use millpond::wire::rtsp::{Message, Range};

use crate::world::*;

const VIEWERS: usize = 8;
/// This is less than one segment for each viewer.
const RAM: u64 = 4 << 20;

/// Its segments have 512 KiB, which is five blocks.
fn heavy_film() -> Title {
    Recipe { payload_len: 14_000, ..Recipe::seconds(16) }.film()
}

fn url(number: usize) -> String {
    format!("rtsp://192.0.2.1/{number}")
}

/// A box that has stored a title under several names with much RAM, and now has little.
fn short_of_ram(title: Title, names: usize, ram: u64) -> World {
    let mut world = World::with_tiers(title, Tiers { ram: 64 << 20, disk: 1 << 30 });
    for number in 0..names {
        world.url = url(number);
        world.watch_all(Via::Tcp);
    }
    world.restart_with(Tiers { ram, disk: 1 << 30 });
    for number in 0..names {
        world.url = url(number);
        world.confirm();
    }
    world
}

fn start_all(world: &mut World) -> Vec<Id> {
    let start = |number| {
        world.url = url(number);
        let id = world.set_up(Via::Udp);
        world.play(id, START);
        world.run(secs(0.7));
        id
    };
    (0..VIEWERS).map(start).collect()
}

#[test]
fn many_titles_are_hits_at_once_with_less_than_a_segment_of_ram_for_each() {
    let mut world = short_of_ram(heavy_film(), VIEWERS, RAM);
    world.disk().read_time = Micros::millis(2);
    for id in start_all(&mut world) {
        world.play_to_end(id);
        world.leave(id).assert_plays(&world.title, START);
        assert!(world.cost(id) < 0.3, "it cost {} s", world.cost(id));
    }
    assert!(world.disk().blocks_read > 20 * VIEWERS);
}

#[test]
fn a_seek_and_the_end_of_a_range_are_the_same_as_from_ram() {
    let play = |ram| {
        let mut world = short_of_ram(heavy_film(), 1, ram);
        let id = world.set_up(Via::Tcp);
        let range = Range { start: Some(secs(4.5)), end: Some(secs(12.45)) };
        world.play_with(id, Message::request("PLAY", &format!("{}/", url(0))).with("Range", range));
        world.run(secs(12.0));
        assert!(world.cost(id) < 0.3);
        let tracks = world.title.tracks.iter().zip(world.recording(id).tracks.clone());
        let counts = tracks.map(|(track, heard)| heard.check(track, track.index_at(secs(4.0))));
        (counts.collect::<Result<Vec<_>, _>>().unwrap(), world.disk().blocks_read)
    };
    let (from_ram, none) = play(64 << 20);
    let (by_blocks, some) = play(1 << 20);
    assert_eq!(by_blocks, from_ram);
    assert!(none == 0 && some > 0, "{none} and {some} blocks were read");
}

#[test]
fn damage_in_the_middle_of_a_segment_costs_a_wait_and_no_packet() {
    for (segment, block) in [(4, 0), (4, 2), (5, 3), (6, 1)] {
        let mut world = short_of_ram(heavy_film(), VIEWERS, RAM);
        let viewers = start_all(&mut world);
        let stored = world.disk().segments();
        let mut pictures: Vec<_> = stored.iter().filter(|it| it.len() > 500_000).collect();
        pictures.sort_by_key(|stored| stored.entry.meta.from.position);
        for stored in &pictures[segment * VIEWERS..][..VIEWERS] {
            stored.flip_bit(stored.entry.place.blocks()[block].range().start + 100);
        }
        world.run(secs(10.0));
        for id in viewers {
            world.play_to_end(id);
            assert!(world.cost(id) > 1.0, "the damage has not shown");
            Recording { paused: true, ..world.leave(id) }.assert_plays(&world.title, START);
        }
    }
}

#[test]
fn a_disk_that_cannot_keep_up_leaves_some_viewers_to_their_origins() {
    let title = Recipe { payload_len: 14_000, ..Recipe::seconds(40) }.film();
    let mut world = short_of_ram(title, VIEWERS, RAM);
    // Each viewer needs about three reads a second, so this is enough for five.
    world.disk().read_time = Micros::millis(60);
    let viewers = start_all(&mut world);
    world.run(secs(42.0));
    let mut hits = 0;
    for id in viewers {
        hits += usize::from(world.cost(id) < 0.3);
        // With no relief, the last packet would be 25 s late.
        let pictures = &world.recording(id).tracks[0];
        assert!(pictures.goodbye, "a viewer is still behind");
        assert_eq!(
            pictures.check(&world.title.tracks[0], 0),
            Ok(world.title.tracks[0].units.len())
        );
    }
    assert!((1..VIEWERS).contains(&hits), "{hits} hits");

    world.disk().read_time = Micros::ZERO;
    world.idle(30);
    world.watch_all(Via::Udp).assert_was(Hit, 0.3);
}
