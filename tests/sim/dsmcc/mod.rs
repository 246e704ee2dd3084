//! The box answers as a DSM-CC server.

mod lab;
mod paths;
mod server;
mod title;
mod twin;

use millpond::wire::dsmcc::{Ack, Command, Pts};

use self::lab::{Lab, PLAY};
use self::title::{PACK_LEN, time_of};
use crate::world::{Disk, Micros, chance, for_seeds, millis_in, number_in, one_of, secs};

const BYTES_A_SECOND: usize = 50 * PACK_LEN;

fn jump(seconds: f64) -> Command {
    Command::Jump { direction: seconds > 0.0, span: Some(Pts::default().plus(secs(seconds.abs()))) }
}

#[track_caller]
fn watch_all(lab: &mut Lab) -> usize {
    lab.select();
    // A play goes on while its acknowledgements are being lost, so the one that comes may be late.
    let position = Lab::position(lab.command(PLAY));
    let had = time_of(lab.media.len());
    let slack = time_of(lab.datagram_len + PACK_LEN);
    assert!((position - had).abs() <= slack, "it is told {position} s after {had} s of media");
    lab.play_to_end();
    let same = lab.media.iter().zip(&lab.file).take_while(|(a, b)| a == b).count();
    assert_eq!((same, lab.media.len()), (lab.file.len(), lab.file.len()));
    lab.cost / BYTES_A_SECOND
}

#[track_caller]
fn assert_was_only_asked(lab: &Lab) {
    let empty_play = Command::Play { normal_speed: true, direction: true, span: Some(Pts::new(0)) };
    assert!(matches!(lab.commands[0], Command::Select { .. }));
    assert_eq!((&lab.commands[1..], lab.cost), (&[empty_play][..], 0));
}

fn cached(seconds: usize) -> Lab {
    let mut lab = Lab::new(seconds);
    assert_eq!(watch_all(&mut lab), seconds);
    confirm(&mut lab);
    lab
}

/// Plays the title's first moments again, after which the box trusts its copy.
fn confirm(lab: &mut Lab) {
    lab.select();
    lab.command(Command::Play {
        normal_speed: true,
        direction: true,
        span: Some(Pts::new(54_000)),
    });
    lab.run(secs(2.0));
}

#[test]
fn on_a_hit_the_server_hears_only_the_select_and_a_play_of_no_length() {
    let mut lab = cached(20);
    watch_all(&mut lab);
    assert_was_only_asked(&lab);
    assert_eq!(lab.acks.last(), Some(&Ack::END));
}

#[test]
fn a_refused_select_gets_no_cached_byte() {
    let mut lab = cached(5);
    lab.refuses_select = true;
    assert!(!lab.select().accepted);
    lab.command(PLAY);
    lab.run(secs(5.0));
    assert!(lab.media.is_empty());
}

#[test]
fn a_seam_is_exact_although_commands_and_acks_are_lost_and_repeated() {
    for_seeds(300, || {
        let mut lab = Lab::new(30);
        lab.datagram_len = one_of(&[333, 500, 700, 4_000]);
        lab.select();
        lab.command(PLAY);
        let watched = number_in(1..30);
        lab.run(Micros::secs(watched as i64) + millis_in(0..900));
        lab.vanish();
        assert!(lab.is_quiet());
        confirm(&mut lab);

        if chance(0.7) {
            lab.loss = 0.2;
            lab.repeats = 0.1;
        }
        let cost = watch_all(&mut lab);
        assert!(cost <= 30 - watched + 3 || lab.loss > 0.0, "it cost {cost} s");
        lab.loss = 0.0;
        lab.repeats = 0.0;
        watch_all(&mut lab);
        assert_eq!(watch_all(&mut lab), 0);
    });
}

#[test]
fn a_play_whose_acknowledgements_are_lost_is_told_how_far_it_has_come() {
    let mut lab = Lab::new(10);
    lab.select();
    lab.acks_to_lose = 5;
    let position = Lab::position(lab.command(PLAY));
    assert!(position > secs(2.0) && (position - time_of(lab.media.len())).abs() < secs(0.05));
    lab.play_to_end();
    confirm(&mut lab);
    assert_eq!(watch_all(&mut lab), 0);
}

#[test]
fn pauses_stops_and_bounded_plays_lose_and_repeat_nothing() {
    let mut lab = cached(20);
    lab.select();
    lab.command(PLAY);
    lab.command(Command::Pause);
    lab.select();
    let near = |ack, seconds| {
        assert!((Lab::position(ack) - secs(seconds)).abs() < secs(0.1), "{}", Lab::position(ack))
    };
    lab.command(Command::Play {
        normal_speed: true,
        direction: true,
        span: Some(Pts::new(270_000)),
    });
    lab.run(secs(5.0));
    near(lab.acks[1], 3.0);
    for (halt, go, position) in
        [(Command::Pause, Command::Resume, 7.0), (Command::Stop, PLAY, 11.0)]
    {
        lab.command(PLAY);
        lab.run(secs(4.0));
        near(lab.command(halt), position);
        near(lab.command(halt), position);
        lab.run(secs(30.0));
        near(lab.command(go), position);
    }
    lab.play_to_end();
    assert!(lab.media == lab.file);
    assert_was_only_asked(&lab);
}

#[test]
fn a_repeated_jump_moves_the_viewer_once() {
    for mut lab in [cached(20), Lab::new(20)] {
        lab.select();
        assert_eq!([0, 1].map(|_| Lab::position(lab.command(jump(7.5))).0 / 100_000), [70, 70]);
        lab.run(secs(2.0));
        assert_eq!(Lab::position(lab.command(jump(-2.0))).0 / 100_000, 50);
        lab.command(PLAY);
        lab.play_to_end();
        assert!(lab.media == lab.file[5 * BYTES_A_SECOND..]);
    }
}

#[test]
fn the_server_is_brought_into_step_for_fast_play() {
    let mut lab = cached(20);
    lab.select();
    lab.command(PLAY);
    lab.run(secs(8.5));
    let fast = Command::Play { normal_speed: false, direction: true, span: None };
    assert_eq!(Lab::position(lab.command(fast)), secs(8.0));
    assert_eq!(lab.commands.last(), Some(&fast));
}

#[test]
fn lost_media_is_fetched_again() {
    for_seeds(30, || {
        let mut lab = Lab::new(40);
        lab.media_loss = 0.002;
        lab.select();
        lab.command(PLAY);
        lab.play_to_end();
        lab.media_loss = 0.0;
        watch_all(&mut lab);
        assert_eq!(watch_all(&mut lab), 0);
    });
}

#[test]
fn a_flaw_in_the_recording_is_passed_on_and_in_the_end_cached() {
    let mut lab = Lab::new(20);
    lab.file.drain(10 * BYTES_A_SECOND + 100..10 * BYTES_A_SECOND + 150);
    let costs = [0; 3].map(|_| watch_all(&mut lab));
    assert!(costs[1] < 10 && costs[2] == 0, "{costs:?}");
}

#[test]
fn a_title_stored_in_format_1_is_compared_and_is_then_a_hit() {
    let mut lab = Lab::new(2);
    lab.mount(Disk::from_fixture("format-1"));
    assert_eq!(watch_all(&mut lab), 0);
    assert!(lab.cost > 0);
    watch_all(&mut lab);
    assert_was_only_asked(&lab);
}

#[test]
fn a_play_at_the_end_draws_another_report_of_it_and_no_media() {
    let mut lab = cached(20);
    watch_all(&mut lab);
    lab.acks.clear();
    lab.command(PLAY);
    lab.run(secs(5.0));
    assert!(lab.media == lab.file && lab.acks.last() == Some(&Ack::END));

    lab.command(jump(-4.5));
    lab.command(PLAY);
    lab.run(secs(8.0));
    assert!(lab.media[lab.file.len()..] == lab.file[15 * BYTES_A_SECOND..]);
}
