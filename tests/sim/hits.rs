//! Plays that the cache can serve whole, and plays that it must leave alone.

use millpond::engine::SendInterval;
use millpond::metrics::Bypass;
use millpond::metrics::PlayResult::{Hit, Miss, Partial};
use millpond::wire::ClockRate;
use millpond::wire::rtsp::{Message, Range};

use crate::world::*;

/// What slips through before the origin hears our PAUSE: the first frame.
const LEAK: f64 = 0.3;

fn cached(seconds: u32) -> World {
    let mut world = World::new(Recipe::seconds(seconds).film());
    world.watch_all(Via::Udp).assert_was(Miss, seconds.into());
    world.confirm();
    world
}

#[test]
fn the_second_viewer_costs_the_origin_less_than_a_group_of_pictures_and_the_third_nothing() {
    for via in BOTH {
        let mut world = World::new(Recipe::seconds(30).film());
        world.watch_all(via);
        let second = world.watch_all(via);
        second.assert_was(Hit, 1.0);
        assert!(second.cost > LEAK);
        world.watch_all(via).assert_was(Hit, LEAK);
    }
}

#[test]
fn each_manner_of_asking_is_compared_once() {
    let mut world = cached(30);
    world.header = |_| Some(("User-Agent", "another player".into()));
    assert!((LEAK..1.0).contains(&world.watch_all(Via::Udp).cost));
    world.watch_all(Via::Udp).assert_was(Hit, LEAK);
}

#[test]
fn a_trusted_title_costs_the_origin_nothing() {
    for via in BOTH {
        cached(30).watch_all(via).assert_was(Hit, LEAK);
    }
}

#[test]
fn an_origin_that_takes_two_requests_at_once_is_paused_without_a_round_trip() {
    let cost_from = |server| {
        let mut world = cached(20);
        world.behaviour.extra_header = Some(("Server", server));
        world.wan.delay = secs(0.5);
        world.watch_all(Via::Udp).cost
    };
    assert!(cost_from("GStreamer RTSP server") < LEAK && cost_from("Another") > 0.9);
}

#[test]
fn a_miss_leaves_the_proxy_untouched() {
    let mut world = World::new(Recipe::seconds(5).film());
    let miss = world.watch_all(Via::Tcp);
    let sent: Vec<_> = world
        .requests(miss.id)
        .iter()
        .map(|request| (request.method().unwrap(), request.cseq().unwrap()))
        .collect();
    assert_eq!(sent, [("DESCRIBE", 1), ("SETUP", 2), ("SETUP", 3), ("PLAY", 4), ("TEARDOWN", 5)]);
}

#[test]
fn a_hit_is_announced_paced_and_ended_as_the_origin_would() {
    let mut world = cached(20);
    let hit = world.watch_all(Via::Udp).recording;
    let mut starts = Vec::new();
    for ((heard, info), track) in hit.tracks.iter().zip(hit.rtp_info()).zip(&world.title.tracks) {
        let first = &heard.packets[0];
        assert_eq!((info.seq, info.rtptime), (Some(first.seq), Some(first.ticks)));
        for (packet, unit) in heard.packets.iter().zip(&track.units) {
            assert!((Micros::between(first.at, packet.at) - unit.due).abs() <= Micros::millis(5));
        }
        assert!(heard.goodbye && heard.reports.len() >= 5);
        let clock = ClockRate::new(track.hertz).unwrap();
        starts.extend(
            heard
                .reports
                .iter()
                .map(|report| report.ntp.plus(-clock.between(first.ticks, report.ticks)).0 >> 22),
        );
    }
    assert!(
        starts.iter().max().unwrap() - starts.iter().min().unwrap() <= 1,
        "the tracks are a millisecond apart"
    );
}

#[test]
fn a_busy_box_sends_no_packet_more_than_an_interval_off_its_time() {
    for millis in [16, 40] {
        let mut world = cached(20);
        world.engine.send_interval = SendInterval::for_viewers(1_000, Micros::millis(millis));
        let hit = world.watch_all(Via::Udp).recording;
        let mut worst = Micros::ZERO;
        for (heard, track) in hit.tracks.iter().zip(&world.title.tracks) {
            let first = &heard.packets[0];
            for (packet, unit) in heard.packets.iter().zip(&track.units) {
                worst = worst.max((Micros::between(first.at, packet.at) - unit.due).abs());
            }
        }
        assert!((Micros::millis(millis / 2)..=Micros::millis(millis + 1)).contains(&worst));
    }
}

#[test]
fn a_change_of_interval_loses_nothing_in_mid_play_or_at_a_pause() {
    for via in BOTH {
        let mut world = cached(20);
        let id = world.set_up(via);
        world.play(id, START);
        for viewers in [1_000, 1, 100, 40, 1_000] {
            world.engine.send_interval = SendInterval::for_viewers(viewers, Micros::millis(40));
            world.run(secs(1.37));
            assert!(world.pause(id).unwrap().is_success());
            assert!(world.resume(id).unwrap().is_success());
            world.run(secs(0.5));
        }
        world.play_to_end(id);
        world.leave(id).assert_plays(&world.title, START);
    }
}

#[test]
fn pause_and_resume_lose_nothing() {
    for via in BOTH {
        let mut world = cached(20);
        let id = world.set_up(via);
        world.play(id, START);
        world.run(secs(5.0));
        assert!(world.pause(id).unwrap().is_success());
        let heard = world.recording(id).tracks[0].packets.len();
        world.run(secs(100.0));
        assert_eq!(world.recording(id).tracks[0].packets.len(), heard);

        assert!(world.resume(id).unwrap().is_success());
        world.play_to_end(id);
        world.leave(id).assert_plays(&world.title, START);
        assert!(world.cost(id) < 2.0 * LEAK);
    }
}

#[test]
fn a_seek_is_served_from_the_key_frame_before_it() {
    for (via, target, key_frame) in [
        (Via::Udp, 11.3, 10.0),
        (Via::Tcp, 12.0, 12.0),
        (Via::Udp, 1.0, 0.0),
        (Via::Udp, 29.9, 28.0),
    ] {
        let mut world = cached(30);
        let visit = world.watch(via, secs(target), None);
        visit.recording.assert_plays(&world.title, secs(key_frame));
        visit.assert_was(Hit, LEAK);

        let range =
            visit.recording.reply.as_ref().unwrap().header("Range").and_then(Range::parse).unwrap();
        assert_eq!(range.start, Some(secs(key_frame)));
        for (heard, info) in visit.recording.tracks.iter().zip(visit.recording.rtp_info()) {
            assert_eq!(
                (info.seq, info.rtptime),
                (Some(heard.packets[0].seq), Some(heard.packets[0].ticks))
            );
        }
    }
}

#[test]
fn a_seek_into_a_range_of_uncertain_position_asks_the_origin_and_then_moves_to_the_cache() {
    let mut world = World::new(Recipe::seconds(60).film());
    world.behaviour.echoes_range = true;
    world.watch(Via::Udp, secs(11.9), None);
    let visit = world.watch(Via::Udp, secs(20.1), None);
    visit.recording.assert_plays(&world.title, secs(20.0));
    assert!(visit.cost < 2.5, "{}", visit.cost);
}

#[test]
fn a_closed_range_ends_where_it_says() {
    let mut world = cached(30);
    let id = world.set_up(Via::Udp);
    let range = Range { start: Some(secs(4.0)), end: Some(secs(10.0)) };
    world.play_with(id, Message::request("PLAY", &format!("{URL}/")).with("Range", range));
    world.play_to_end(id);
    world.leave(id).assert_plays_part(&world.title, secs(4.0), secs(10.0));
    assert!(world.cost(id) < LEAK);
}

#[test]
fn a_fast_start_fills_five_seconds_of_buffer_in_half_a_second() {
    let mut world = cached(30);
    world.engine.settings.fast_start = secs(5.0);
    world.engine.settings.udp_speed = 10.0;
    let asked = world.now;
    let hit = world.watch_all(Via::Udp).recording;
    let arrival = |second: usize| Micros::between(asked, hit.tracks[1].packets[second * 25].at);
    assert!(arrival(5) < secs(0.7), "{}", arrival(5));
    assert!((arrival(25) - arrival(5) - secs(20.0)).abs() < secs(0.01));
}

#[test]
fn a_fast_start_does_not_outrun_the_origin() {
    for (ignores_range, watched, cost) in [(false, 5.5, 27.0), (true, 15.5, 30.1)] {
        let mut world = World::new(Recipe::seconds(30).film());
        world.behaviour = Behaviour { ignores_range, echoes_range: true, ..Behaviour::default() };
        world.engine.settings.fast_start = secs(5.0);
        world.engine.settings.udp_speed = 10.0;
        world.watch(Via::Udp, START, Some(secs(watched)));
        world.confirm().watch_all(Via::Udp).assert_was(Partial, cost);
    }
}

#[test]
fn an_operator_can_name_the_query_parameters_that_do_not_matter() {
    let mut world = World::new(Recipe::seconds(5).film());
    world.policy.drop_query = vec!["token".into()];
    let cost = ["?token=1&film=a", "?film=a&token=2", "?token=1&film=b"].map(|query| {
        let id = world.connect();
        let url = format!("{URL}{query}");
        world.request(id, Message::request("DESCRIBE", &url));
        for track in 0..2 {
            world.set_up_track(id, Via::Udp, &url, track);
        }
        world.play_with(id, Message::request("PLAY", &format!("{url}/")));
        world.play_to_end(id);
        world.leave(id);
        world.cost(id).round()
    });
    assert_eq!(cost, [5.0, 0.0, 5.0]);
}

#[test]
fn an_idle_origin_is_kept_alive_for_a_silent_viewer() {
    let mut world = cached(100);
    let hit = world.watch_all(Via::Tcp);
    assert_eq!(
        world.requests(hit.id).iter().filter(|request| request.method() == Some("OPTIONS")).count(),
        2
    );
}

#[test]
fn a_slow_viewer_gets_everything_in_its_own_time() {
    let mut world = cached(10);
    let id = world.set_up(Via::Tcp);
    world.play(id, START);
    world.run(secs(2.0));
    world.stall(id, true);
    world.run(secs(20.0));
    assert!(world.recording(id).tracks[1].packets.len() < 60);
    world.stall(id, false);
    world.play_to_end(id);
    Recording { paused: true, ..world.leave(id) }.assert_plays(&world.title, START);
}

#[test]
fn a_viewer_of_one_track_is_served_from_a_fill_of_both() {
    let mut world = cached(10);
    let id = world.connect();
    world.request(id, Message::request("DESCRIBE", URL));
    world.set_up_track(id, Via::Udp, URL, 1);
    world.play(id, START);
    world.run(secs(11.0));
    let heard = world.leave(id).tracks;
    assert_eq!((heard[0].packets.len(), heard[1].check(&world.title.tracks[1], 0)), (0, Ok(250)));
    assert!(world.cost(id) < LEAK);
}

#[test]
fn an_old_title_is_compared_with_the_origin_and_then_served() {
    let mut world = cached(30);
    world.run(REVALIDATE_AFTER);
    let checked = world.watch_all(Via::Udp);
    checked.assert_was(Hit, 1.5);
    assert!(checked.cost > LEAK);
    world.watch_all(Via::Udp).assert_was(Hit, LEAK);
}

#[test]
fn a_title_that_has_expired_is_compared_at_every_play() {
    let past = ("Expires", "Thu, 01 Jan 1998 00:00:00 GMT");
    let distant = ("Expires", "Fri, 01 Jan 2100 00:00:00 GMT");
    let brief = ("Cache-Control", "max-age=5, must-revalidate");
    for (header, has_expired) in [(past, true), (brief, true), (distant, false)] {
        let mut world = World::new(Recipe::seconds(10).film());
        world.behaviour.extra_header = Some(header);
        world.watch_all(Via::Udp);
        world.watch_all(Via::Udp);
        assert_eq!(world.watch_all(Via::Udp).cost > LEAK, has_expired, "{header:?}");
    }
}

#[test]
fn an_old_title_that_has_changed_is_replaced() {
    let mut world = cached(30);
    world.run(REVALIDATE_AFTER);
    world.title = Recipe { seed: 1, ..Recipe::seconds(30) }.film().into();
    world.watch_all(Via::Udp).assert_was(Miss, 30.0);
    world.watch_all(Via::Udp).assert_was(Partial, 5.0);
    world.confirm().watch_all(Via::Udp).assert_was(Hit, LEAK);
}

#[test]
fn a_trusted_title_that_has_changed_is_not_served_although_its_origin_is_slow_to_start() {
    for via in BOTH {
        let mut world = cached(10);
        world.title = Recipe { seed: 1, ..Recipe::seconds(10) }.film().into();
        world.behaviour.start_delay = Micros::millis(250);
        world.watch_all(via).assert_was(Miss, 10.0);
    }
}

#[test]
fn a_refused_viewer_gets_no_cached_byte() {
    let mut world = cached(10);
    world.behaviour.credentials = Some(|method| (method == "PLAY").then(|| "Basic right".into()));
    world.header = |_| Some(("Authorization", "Basic wrong".into()));
    let id = world.set_up(Via::Udp);
    assert_eq!(world.play(id, START).unwrap().status(), Some(401));
    world.run(secs(5.0));
    assert!(world.recordings(id).is_empty());

    world.header = |_| Some(("Authorization", "Basic right".into()));
    world.play(id, START);
    world.play_to_end(id);
    world.leave(id).assert_plays(&world.title, START);
}

#[test]
fn one_title_cannot_be_planted_under_the_name_of_another() {
    let mut world = World::new(Recipe { seed: 1, ..Recipe::seconds(5) }.film());
    let id = world.connect();
    world.request(id, Message::request("DESCRIBE", URL));
    for track in 0..2 {
        world.set_up_track(id, Via::Udp, "rtsp://origin/other", track);
    }
    world.play(id, START);
    world.play_to_end(id);
    world.leave(id);
    assert_eq!((world.bypassed(Bypass::UnknownTitle), world.engine.cache.used().ram), (1, 0));
}

#[test]
fn trick_play_and_closed_ranges_do_not_spoil_the_title() {
    let mut world = World::new(Recipe::seconds(10).film());
    let play = || Message::request("PLAY", &format!("{URL}/"));
    let id = world.set_up(Via::Udp);
    world.play_with(id, play().with("Range", "npt=0-").with("Scale", 2));
    world.play_to_end(id);
    assert_eq!((world.bypassed(Bypass::TrickPlay), world.engine.cache.used().ram), (1, 0));
    world.leave(id);

    for _ in 0..2 {
        let id = world.set_up(Via::Udp);
        world.play_with(
            id,
            play().with("Range", Range { start: Some(START), end: Some(secs(8.0)) }),
        );
        world.play_to_end(id);
        world.leave(id).assert_plays_part(&world.title, START, secs(8.0));
    }
    world.watch_all(Via::Udp).assert_was(Partial, 5.0);
}

#[test]
fn no_cache_is_obeyed_unless_the_operator_says_otherwise() {
    let mut world = World::new(Recipe::seconds(5).film());
    world.behaviour.extra_header = Some(("Cache-Control", "No-Cache"));
    assert_eq!(world.watch_all(Via::Udp).result, None);
    assert_eq!((world.bypassed(Bypass::NoCache), world.engine.cache.used().ram), (1, 0));

    world.policy.ignore_no_cache = true;
    world.watch_all(Via::Udp);
    world.confirm().watch_all(Via::Udp).assert_was(Hit, LEAK);
}
