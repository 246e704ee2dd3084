//! Viewers and a model camera on a simulated clock. Each story is told with a restart in place every
//! 330 ms too, and must end the same way.

mod camera;
mod world;

use self::camera::{GOP_FRAMES, Power};
use self::world::{URL, World, damage, request};
use crate::wire::rtcp::Ntp;
use crate::wire::rtsp::Message;
use crate::wire::{ClockRate, Micros};

const ADA: [&str; 2] = ["ada", "sesame"];
const BOB: [&str; 2] = ["bob", "builder"];
/// This is in the file, for another camera.
const ELSEWHERE: [&str; 2] = ["ada", "other"];
const WRONG: [&str; 2] = ["ada", "guess"];

fn with_and_without_restarts(story: impl Fn(World)) {
    for restarts in [false, true] {
        story(World::new("ada:other\nada:sesame\nbob:builder", restarts));
    }
}

fn secs(seconds: i64) -> Micros {
    Micros::secs(seconds)
}

/// How many times the frames' numbers do not follow on.
fn jumps(frames: &[u32]) -> usize {
    frames.windows(2).filter(|pair| pair[1] != pair[0] + 1).count()
}

#[test]
fn a_late_viewer_starts_at_a_key_frame_and_catches_up() {
    with_and_without_restarts(|mut world| {
        let first = world.watch(ADA);
        world.run(Micros::millis(3_500));
        let late = world.watch(ADA);
        world.run(secs(3));

        let frames = world.viewers[late].frames();
        assert_eq!((frames[0], jumps(&frames)), (GOP_FRAMES, 0));
        assert_eq!(frames.last(), Some(&world.camera.last_frame()));
        world.leave(first);
        world.run(secs(100));
        assert_eq!(jumps(&world.viewers[late].frames()), 0);
        assert_eq!(world.viewers[late].frames().last(), Some(&world.camera.last_frame()));
        assert_eq!(world.camera.connections, 1);
    });
}

#[test]
fn reports_date_each_viewers_packets_as_the_camera_has() {
    with_and_without_restarts(|mut world| {
        world.watch(ADA);
        world.run(secs(7));
        let late = world.watch(ADA);
        world.run(Micros::millis(50));

        let viewer = &world.viewers[late];
        let (report, packet) = (viewer.reports[0], viewer.packets[0]);
        let date = report.ntp.plus(ClockRate::MPEG.between(report.ticks, packet.ticks));
        let taken = Ntp::from_unix(camera::FRAME * packet.frame.into());
        assert!(date.since(taken).abs() < Micros::millis(1));
    });
}

#[test]
fn the_camera_is_let_go_shortly_after_the_last_viewer() {
    with_and_without_restarts(|mut world| {
        let viewer = world.watch(ADA);
        world.leave(viewer);
        world.run(secs(1));
        let again = world.watch(ADA);
        world.leave(again);
        world.run(secs(4));
        assert_eq!((world.camera.connections, world.camera.teardowns), (1, 1));
        world.run(secs(61));
        assert_eq!(world.cameras.ids().count(), 0);
    });
}

#[test]
fn viewers_clocks_run_on_through_a_reboot_however_the_camera_goes_down() {
    for power in [Power::Rebooting, Power::Cut] {
        with_and_without_restarts(|mut world| {
            let viewer = world.watch(ADA);
            world.run(secs(6));
            world.camera.power = power;
            world.run(secs(40));
            let reports = world.viewers[viewer].reports.len();
            world.camera.power = Power::On;
            world.run(secs(5));

            let viewer = &world.viewers[viewer];
            assert!(!viewer.is_hung_up && viewer.goodbyes == 0 && reports >= 5);
            assert_eq!((jumps(&viewer.frames()), viewer.lost()), (1, 0));
            let [first, .., last] = viewer.packets[..] else { panic!("no media") };
            assert_eq!(last.frame, world.camera.last_frame());
            let by_clock = ClockRate::MPEG.between(first.ticks, last.ticks);
            let real = camera::FRAME * (last.frame - first.frame).into();
            assert!((by_clock - real).abs() < Micros::millis(20));
        });
    }
}

#[test]
fn viewers_must_start_again_if_the_camera_is_back_with_another_format_or_not_at_all() {
    for outage in [secs(5), secs(310)] {
        with_and_without_restarts(|mut world| {
            let viewer = world.watch(ADA);
            world.run(secs(1));
            world.camera.power = Power::Rebooting;
            world.camera.extra_sdp = "a=fmtp:96 sprop-parameter-sets=new\r\n";
            world.run(outage);
            assert_eq!(world.viewers[viewer].is_hung_up, outage > secs(300));
            world.camera.power = Power::On;
            world.run(secs(3));
            assert!(world.viewers[viewer].is_hung_up);
            assert_eq!(jumps(&world.viewers[viewer].frames()), 0);
        });
    }
}

#[test]
fn a_camera_that_says_goodbye_and_stays_up_has_ended_the_stream() {
    with_and_without_restarts(|mut world| {
        let viewer = world.watch(ADA);
        world.run(secs(1));
        world.camera.say_goodbye();
        world.run(secs(10));
        assert_eq!((world.viewers[viewer].goodbyes, world.camera.connections), (1, 1));
    });
}

#[test]
fn a_viewer_who_does_not_read_holds_nobody_up_and_goes_on_from_a_key_frame() {
    with_and_without_restarts(|mut world| {
        let [slow, other] = [world.watch(ADA), world.watch(ADA)];
        for (stall, expected_jumps) in [(secs(3), 0), (secs(60), 1)] {
            world.viewers[slow].is_behind = true;
            world.run(stall);
            world.viewers[slow].is_behind = false;
            world.run(secs(3));
            assert_eq!(jumps(&world.viewers[slow].frames()), expected_jumps);
        }

        let frames = world.viewers[slow].frames();
        let after_jump = frames.windows(2).find(|pair| pair[1] != pair[0] + 1).unwrap()[1];
        assert_eq!(after_jump % GOP_FRAMES, 0);
        assert!(world.viewers[slow].lost() > 0);
        assert_eq!(frames.last(), world.viewers[other].frames().last());
        assert_eq!(jumps(&world.viewers[other].frames()), 0);
    });
}

#[test]
fn a_stream_with_no_more_key_frames_stays_within_its_memory() {
    let mut world = World::new("ada:sesame", false);
    world.watch(ADA);
    world.run(secs(1));
    world.camera.has_key_frames = false;
    world.run(secs(600));
    let late = world.watch(ADA);
    world.run(secs(1));
    assert!(world.snapshot().len() < 300 << 10);
    assert_eq!(world.viewers[late].frames().last(), Some(&world.camera.last_frame()));
}

#[test]
fn the_cameras_loss_is_shown_and_a_paused_viewer_resumes_in_the_present() {
    with_and_without_restarts(|mut world| {
        let viewer = world.watch(ADA);
        world.run(secs(1));
        world.camera.lose_packets(3);
        world.run(secs(1));
        assert_eq!(world.viewers[viewer].lost(), 3);

        assert_eq!(world.ask(viewer, request("PAUSE", URL)), Some(200));
        let before = world.viewers[viewer].packets.len();
        world.run(secs(20));
        assert_eq!(world.viewers[viewer].packets.len(), before);
        assert_eq!(world.ask(viewer, request("PLAY", URL).with("Range", "npt=2-")), Some(200));
        world.run(secs(3));
        let frames = world.viewers[viewer].frames();
        assert_eq!(frames[before] % GOP_FRAMES, 0);
        assert_eq!(frames.last(), Some(&world.camera.last_frame()));
    });
}

#[test]
fn another_cameras_password_opens_nothing_whoever_comes_first() {
    with_and_without_restarts(|mut world| {
        assert_eq!(world.describe(ELSEWHERE).1, Some(401));
        let viewer = world.watch(ADA);
        world.run(secs(70));
        world.camera.wrong_passwords = 0;
        for _ in 0..3 {
            assert_eq!(world.describe(ELSEWHERE).1, Some(401));
        }
        assert_eq!(world.describe(BOB).1, Some(200));
        world.run(secs(70));
        assert_eq!(jumps(&world.viewers[viewer].frames()), 0);
        assert_eq!((world.camera.connections, world.camera.wrong_passwords), (2, 1));
    });
}

#[test]
fn a_camera_that_checks_a_connection_only_once_is_left_to_judge_a_second_account() {
    with_and_without_restarts(|mut world| {
        world.camera.checks_once = true;
        world.watch(ADA);
        let (viewer, status) = world.describe(ELSEWHERE);
        assert!(status.is_none() && world.handover(viewer).is_some());
    });
}

#[test]
fn a_first_viewer_whose_password_the_camera_has_dropped_takes_nobody_along() {
    with_and_without_restarts(|mut world| {
        let [ada, bob] = [world.watch(ADA), world.watch(BOB)];
        world.camera.power = Power::Rebooting;
        world.camera.accounts.retain(|account| *account != ADA);
        world.run(secs(5));
        world.camera.power = Power::On;
        world.run(secs(5));
        assert!(world.viewers[ada].is_hung_up);
        assert_eq!(world.viewers[bob].frames().last(), Some(&world.camera.last_frame()));
    });
}

#[test]
fn after_too_many_guesses_even_the_right_password_must_wait() {
    with_and_without_restarts(|mut world| {
        for _ in 0..10 {
            assert_eq!(world.describe(WRONG).1, Some(401));
        }
        assert_eq!([world.describe(WRONG).1, world.describe(ADA).1], [Some(403); 2]);
        assert_eq!(world.camera.connections, 0);
        world.run(secs(10));
        assert_eq!(world.describe(ADA).1, Some(200));
    });
}

#[test]
fn an_overheard_request_is_of_no_use_on_another_connection() {
    with_and_without_restarts(|mut world| {
        let (viewer, _) = world.describe(ADA);
        let overheard = world.viewers[viewer].last_request.clone().unwrap();
        let thief = world.connect();
        for _ in 0..2 {
            assert_eq!(world.ask(thief, overheard.clone()), Some(401));
        }
        assert_eq!(world.ask(thief, request("PLAY", URL)), Some(454));
        world.run(secs(61));
        assert!(world.viewers[thief].is_hung_up && world.viewers[thief].packets.is_empty());
    });
}

#[test]
fn what_only_the_camera_can_answer_is_handed_over_unchanged() {
    let tunnel = b"GET /live HTTP/1.0\r\nx-sessioncookie: 1\r\n\r\n".to_vec();
    let requests = [
        request("DESCRIBE", URL).with("Require", "www.onvif.org/ver20/backchannel"),
        request("SETUP", URL).with("Transport", "RTP/AVP/TCP"),
        request("ANNOUNCE", URL),
        request("GET_PARAMETER", URL).with("Session", "the camera's"),
    ];
    for bytes in requests.iter().map(Message::as_bytes).chain([&*tunnel]) {
        let mut world = World::new("ada:sesame", true);
        let viewer = world.connect();
        world.send(viewer, bytes);
        let handover = world.handover(viewer).unwrap();
        assert_eq!(handover.unanswered, bytes);
        assert_eq!(world.camera.connections, 0);
    }
}

#[test]
fn a_recording_or_a_camera_that_the_box_cannot_reach_is_left_to_the_viewer() {
    for (range, power) in [
        ("a=range:npt=0-60\r\n", Power::On),
        ("a=range:clock=20260101T000000Z-20260101T010000Z\r\n", Power::On),
        ("", Power::Cut),
    ] {
        with_and_without_restarts(|mut world| {
            world.camera.extra_sdp = range;
            world.camera.power = power;
            let (viewer, _) = world.describe(ADA);
            let handover = world.handover(viewer).unwrap();
            assert!(handover.unanswered.starts_with(b"DESCRIBE") && handover.translator.is_some());
        });
    }
}

#[test]
fn a_viewer_who_asks_for_the_past_is_not_given_the_present() {
    for (name, value) in
        [("Range", "clock=20260101T000000Z-"), ("Range", "npt=30-"), ("Scale", "2")]
    {
        with_and_without_restarts(|mut world| {
            let viewer = world.set_up(ADA);
            assert_eq!(world.ask(viewer, request("PLAY", URL).with(name, value)), Some(457));
            world.run(secs(1));
            assert!(world.viewers[viewer].packets.is_empty());
            let (again, _) = world.describe(ADA);
            assert!(world.handover(again).unwrap().translator.is_none());
        });
    }
}

#[test]
fn damage_from_the_camera_or_a_viewer_does_no_lasting_harm() {
    let requests = [
        request("PLAY", URL).with("Range", "npt=0.5-20").with("Scale", 1),
        request("PAUSE", URL),
        request("SETUP", URL).with("Transport", "RTP/AVP/TCP;interleaved=254-255"),
        request("GET_PARAMETER", URL).with_body(b"position\r\n"),
    ];
    for seed in 0..100 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut world = World::new("ada:sesame", seed % 10 == 0);
        world.watch(ADA);
        let unruly = world.watch(ADA);
        world.noise = Some(rng.fork());
        for _ in 0..40 {
            let mut bytes = requests[rng.usize(..requests.len())].as_bytes().to_vec();
            damage(&mut rng, &mut bytes);
            world.send(unruly, &bytes);
            world.run(Micros::millis(300));
        }
        world.noise = None;
        world.run(secs(30));

        // An address that has asked for the past is left to the camera for a while.
        world.next_address = [192, 0, 2, 3];
        let viewer = world.watch(ADA);
        world.run(secs(5));
        let frames = world.viewers[viewer].frames();
        assert_eq!(frames.last(), Some(&world.camera.last_frame()), "seed {seed}");
    }
}
