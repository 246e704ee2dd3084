//! Random plays, seeks, pauses, departures, evictions and loss never deliver a wrong byte.

use millpond::cache::Tiers;
use millpond::wire::rtsp::Range;

use crate::world::*;

const SCHEDULES: u64 = 2_000;
const SILENT_SCHEDULES: u64 = 200;
const SCHEDULES_WITH_A_SIBLING: u64 = 400;
const SCHEDULES_WITH_A_NEW_TITLE: u64 = 300;
/// A position in a request has three decimals, so it may fall this short of the frame that it means.
const ROUNDING: Micros = Micros::millis(1);

struct Guest {
    id: Id,
    /// Where each of its recordings should start.
    starts: Vec<Micros>,
    paused: bool,
    present: bool,
}

/// Makes a title of one shape, given the seed of its content.
fn recipe() -> impl Fn(u32) -> Title {
    let recipe = Recipe { gop: one_of(&[10, 20, 30]), payload_len: 400, ..Recipe::seconds(40) };
    let is_ts = chance(0.25);
    log::debug!("{recipe:?}");
    move |seed| {
        let recipe = Recipe { seed, ..recipe };
        if is_ts { recipe.transport_stream() } else { recipe.film() }
    }
}

fn target() -> Micros {
    if chance(0.5) { START } else { Micros::millis(fastrand::i64(0..38_000)) }
}

fn watch_a_part(world: &mut World) {
    world.watch(Via::Udp, target(), Some(Micros::millis(fastrand::i64(0..40_000))));
}

fn world(title: Title) -> World {
    let mut world = World::with_tiers(
        title,
        Tiers { ram: if chance(0.5) { 256 << 10 } else { 8 << 20 }, disk: 0 },
    );
    world.manners = Manners {
        echoes_range: chance(0.5),
        no_goodbye: chance(0.2),
        adds_parameter_sets: chance(0.5) && !world.title.tracks[0].is_ts,
        ..Manners::default()
    };
    world.wan.delay = Micros::millis(fastrand::i64(2..80));
    (world.wan.loss, world.wan.disorder) = if chance(0.4) { (0.003, 0.01) } else { (0.0, 0.0) };
    log::debug!("{:?}, {:?}, {:?}", world.manners, world.wan, world.engine.cache.limits());
    world.engine.settings.fast_start = secs(one_of(&[0.0, 2.0]));
    world.engine.settings.udp_speed = 2.0;
    world
}

/// A viewer may get a little less or more of silence.
fn is_checked((_, track): &(&Heard, &Track)) -> bool {
    track.units[1].payload != track.units[2].payload
}

/// `meanwhile` has its turn before each viewer's move.
fn schedule(mut world: World, mut meanwhile: impl FnMut(&mut World)) -> Result<(), String> {
    let lossy = world.wan.loss > 0.0;
    let mut guests: Vec<Guest> = Vec::new();
    for _ in 0..16 {
        meanwhile(&mut world);
        let target = target();
        let chosen = fastrand::usize(..guests.len() + 2);
        match (guests.get_mut(chosen).filter(|guest| guest.present), fastrand::u8(..4)) {
            (None, _) => {
                let id = world.set_up(if chance(0.6) { Via::Udp } else { Via::Tcp });
                world.play(id, target);
                guests.push(Guest { id, starts: vec![target], paused: false, present: true });
            }
            (Some(guest), 0) => {
                world.leave(guest.id);
                guest.present = false;
            }
            (Some(guest), 1) => {
                if !guest.paused {
                    world.pause(guest.id);
                    world.run(Micros::millis(5));
                }
                world.play(guest.id, target);
                guest.starts.push(target);
                guest.paused = false;
            }
            (Some(guest), _) => {
                let reply =
                    if guest.paused { world.resume(guest.id) } else { world.pause(guest.id) };
                guest.paused ^= reply.ok_or("hung up")?.is_success();
            }
        }
        world.run(Micros::millis(fastrand::i64(0..5_000)));
    }
    for guest in guests.iter().filter(|guest| guest.present && guest.paused) {
        world.resume(guest.id);
    }
    world.run(secs(90.0));

    for (number, guest) in guests.iter().enumerate() {
        let recordings = world.recordings(guest.id);
        assert_eq!(recordings.len(), guest.starts.len());
        if world.hung_up_on(guest.id) && guest.present {
            return Err(format!("guest {number} was hung up on"));
        }
        for (play, (recording, &start)) in recordings.iter().zip(&guest.starts).enumerate() {
            let to_the_end = guest.present && play + 1 == recordings.len();
            // Where no segment starts at that key frame, the play starts at the one before, and says so.
            let range = recording.reply.as_ref().and_then(|reply| reply.header("Range"));
            let announced = range.and_then(Range::parse).unwrap().start.unwrap().min(start);
            for (heard, track) in
                recording.tracks.iter().zip(&world.title.tracks).filter(is_checked)
            {
                let check = |first| match lossy {
                    true => heard.check_lossy(track, first).map(drop),
                    false => heard.check(track, first).and_then(|count| {
                        match track.units.len() - first - count {
                            short @ 1.. if to_the_end => {
                                Err(format!("it ended {short} units early"))
                            }
                            _ => Ok(()),
                        }
                    }),
                };
                // A cached transport stream starts with the whole group of seven that has the key frame.
                let early = if track.is_ts { 6 } else { 0 };
                // Its place is known no better than that, and two caches' errors add up.
                let group =
                    Micros::millis(10) * early as i64 * (1 + world.sibling.is_some() as i64);
                let key_frames = [start, start + ROUNDING + group, announced + group]
                    .map(|start| track.index_at(world.title.key_frame_before(start)));
                let mut firsts =
                    key_frames.into_iter().flat_map(|key| key.saturating_sub(early)..=key);
                let outcome = check(key_frames[0]).or_else(|error| {
                    firsts.any(|first| check(first).is_ok()).then_some(()).ok_or(error)
                });
                outcome.map_err(|error| {
                    format!(
                        "guest {number}, play {play} from {start}, {}: {error:.200}",
                        &track.media[..5]
                    )
                })?;
            }
        }
    }
    guests.iter().filter(|guest| guest.present).for_each(|guest| _ = world.leave(guest.id));

    // Whatever all that left in the cache is the title, and nothing else.
    (world.wan.loss, world.wan.disorder) = (0.0, 0.0);
    let id = world.set_up(Via::Udp);
    world.play(id, START);
    world.run(secs(60.0));
    if world.hung_up_on(id) {
        return Err("the last viewer was hung up on".into());
    }
    for (heard, track) in world.leave(id).tracks.iter().zip(&world.title.tracks).filter(is_checked)
    {
        let count =
            heard.check(track, 0).map_err(|error| format!("the last viewer: {error:.200}"))?;
        if count != track.units.len() {
            return Err(format!("the last viewer got {count} of {} units", track.units.len()));
        }
    }
    Ok(())
}

fn alone() {
    schedule(world(recipe()(0)), |_| {}).unwrap()
}

/// The sibling has viewers of its own, so its chains are cut elsewhere, have gaps, and grow.
fn with_a_sibling() {
    let title = recipe();
    let (ours, mut theirs) = (world(title(0)), world(title(0)));
    theirs.manners.adds_parameter_sets = ours.manners.adds_parameter_sets;
    (0..fastrand::u8(..4)).for_each(|_| watch_a_part(&mut theirs));
    let mut theirs = Some(theirs);
    let meanwhile = |ours: &mut World| {
        theirs.take_if(|_| chance(0.4)).into_iter().for_each(|theirs| ours.borrow_from(theirs));
        let Some(sibling) = &mut ours.sibling else { return };
        (sibling.is_up, sibling.damage) = (chance(0.8), one_of(&[0.0, 0.0, 0.2]));
        if chance(0.2) {
            let id = sibling.world.set_up(Via::Tcp);
            sibling.world.play(id, target());
        }
    };
    schedule(ours, meanwhile).unwrap()
}

#[test]
fn no_schedule_delivers_a_wrong_byte() {
    for_seeds(SCHEDULES, alone);
}

#[test]
fn no_schedule_with_a_sibling_delivers_a_wrong_byte() {
    for_seeds(SCHEDULES_WITH_A_SIBLING, with_a_sibling);
}

#[test]
fn no_schedule_stops_a_picture_for_a_gap_in_silence() {
    for_seeds(SILENT_SCHEDULES, || {
        let recipe = Recipe { gop: one_of(&[10, 20, 30]), silent: true, ..Recipe::seconds(40) };
        schedule(world(recipe.film()), |_| {}).unwrap()
    });
}

#[test]
fn a_gap_is_recognised_one_null_packet_into_a_new_chain() {
    seed(4309);
    alone();
}

#[test]
fn a_segment_that_closes_a_gap_is_not_replaced_under_a_viewer_who_then_pauses() {
    for number in [435, 1201] {
        seed(number);
        with_a_sibling();
    }
}

#[test]
fn no_schedule_strands_a_viewer_of_a_title_that_has_been_replaced() {
    for_seeds(SCHEDULES_WITH_A_NEW_TITLE, || {
        let title = recipe();
        let mut world = world(title(0));
        (world.manners.no_goodbye, world.wan.loss, world.wan.disorder) = (false, 0.0, 0.0);
        (0..fastrand::u8(1..4)).for_each(|_| watch_a_part(&mut world));
        world.title = title(1).into();

        let mut present = Vec::new();
        for _ in 0..fastrand::u8(1..5) {
            let id = world.set_up(one_of(&BOTH));
            world.play(id, target());
            world.run(Micros::millis(fastrand::i64(0..15_000)));
            if chance(0.3) { drop(world.leave(id)) } else { present.push(id) }
        }
        let has_ended = |world: &World, id| world.recording(id).tracks.iter().all(|it| it.goodbye);
        world.run_until(secs(120.0), |world| present.iter().all(|&id| has_ended(world, id)));
        for id in present {
            assert!(has_ended(&world, id));
            // The origin is asked three times, each from further back.
            assert!(world.leave(id).tracks[0].longest_silence() < secs(15.0));
        }

        world.run(secs(3_600.0));
        world.watch_all(Via::Udp);
    });
}
