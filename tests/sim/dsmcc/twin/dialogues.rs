//! Dialogues that each show one rule. A known difference is no excuse here.

use millpond::wire::dsmcc::Ack;

use super::Trial;
use super::compare::Verdict;
use super::scenario::Action::*;
use super::scenario::{Link, Mishap, Scenario};
use crate::dsmcc::lab::Toward;
use crate::dsmcc::server::Access;
use crate::dsmcc::server::ServerTrait::*;
use crate::world::Micros;

const LOST_ACK: Mishap = Mishap { link: Link::Wan, toward: Toward::Viewer, after: 0, copies: 0 };

#[track_caller]
fn same(scenario: Scenario) -> Trial {
    let trial = Trial::run(scenario);
    if let Some(case) = trial.cases().first() {
        panic!("{case}");
    }
    for viewer in 0..trial.boxed.len() {
        assert!(matches!(trial.verdict(viewer), Verdict::Same), "viewer {viewer} had a close call");
    }
    trial
}

#[test]
fn a_miss_does_not_differ_at_all() {
    let dialogue = [(Play, 3_000), (Pause, 1_000), (Resume, 1_000), (Fast, 1_000), (Record, 500)];
    let trial = same(Scenario::new(&[]).then(&dialogue));
    assert_eq!(trial.boxed, trial.direct);
}

#[test]
fn a_refused_command_does_not_interrupt_a_hit() {
    let dialogue = [(Play, 2_000), (Fast, 2_000), (Record, 2_000), (JumpTo(1), 2_000)];
    let trial = same(Scenario::new(&[RefusesTrickPlay]).watched().then(&dialogue));
    assert!(trial.cost(1) < Micros::secs(1));
}

#[test]
fn the_server_judges_a_command_in_the_viewers_state() {
    let dialogue = [(Play, 2_000), (JumpTo(9), 2_000), (Stop, 500), (Resume, 2_000)];
    same(Scenario::new(&[JumpsAnyTime, ResumesAnyTime]).watched().then(&dialogue));
    let dialogue = [(Play, 2_000), (Pause, 500), (JumpTo(9), 2_000), (Resume, 2_000)];
    same(Scenario::new(&[JumpsAnyTime]).watched().then(&dialogue));
}

#[test]
fn trick_play_is_not_stored_although_its_acknowledgement_is_lost() {
    let scenario = Scenario::new(&[]).then(&[(Play, 3_000), (Fast, 2_000)]);
    same(scenario.with_mishap(2, LOST_ACK).watched());
}

#[test]
fn trick_play_that_is_resumed_is_not_stored() {
    let dialogue = [(Play, 3_000), (Fast, 1_000), (Pause, 500), (Resume, 2_000)];
    same(Scenario::new(&[ResumesTrickPlay]).then(&dialogue).watched());
}

#[test]
fn reverse_play_leaves_later_viewers_positions_right() {
    let scenario = Scenario::new(&[]).watched().then(&[(Play, 9_000), (Reverse, 4_000)]);
    same(scenario.then(&[(Play, 12_000), (Pause, 500)]));
}

#[test]
fn the_cache_serves_again_after_trick_play() {
    let dialogue = [(Play, 2_000), (Fast, 1_000), (Play, 12_000)];
    let trial = same(Scenario::new(&[]).watched().then(&dialogue));
    assert!(trial.cost(1) < Micros::secs(6), "it cost {} s", trial.cost(1));
}

#[test]
fn fast_play_at_the_end_repeats_nothing() {
    same(Scenario::new(&[]).watched().then(&[(Play, 23_000), (Fast, 2_500)]));
}

#[test]
fn a_play_during_a_play_changes_the_bound() {
    let dialogue = [(Play, 2_000), (PlayFor(2_000), 4_000), (PlayFor(3_000), 1_000), (Play, 5_000)];
    same(Scenario::new(&[]).watched().then(&dialogue));
}

#[test]
fn asking_for_the_position_does_not_move_the_viewer() {
    same(Scenario::new(&[]).then(&[(Play, 3_600), (Stop, 500), (AskPosition, 500), (Play, 2_000)]));
}

#[test]
fn a_refused_jump_leaves_the_viewer_where_it_was() {
    same(Scenario::new(&[RefusesJump]).then(&[
        (Play, 3_600),
        (Stop, 500),
        (JumpTo(9), 500),
        (Play, 2_000),
    ]));
}

#[test]
fn a_first_jump_to_the_end_is_not_taken_for_the_titles_start() {
    let scenario = Scenario::new(&[]).then(&[(JumpToEnd, 500), (Play, 3_000)]);
    same(scenario.watched().then(&[(Play, 2_000), (Pause, 500)]));
}

#[test]
fn a_viewer_whom_the_server_throws_off_gets_no_more_of_a_hit() {
    let scenario = Scenario::new(&[]).watched().then(&[(Play, 6_000), (Play, 2_000)]);
    same(scenario.with_access(Access::Expires(Micros::secs(3))));
}

#[test]
fn a_partial_hit_ends_when_the_server_will_not_play_the_rest() {
    let scenario = Scenario::new(&[]).then(&[(Play, 8_000)]).then(&[
        (Play, 3_000),
        (Stop, 500),
        (Play, 9_000),
    ]);
    let trial = Trial::run(scenario.then(&[(Play, 15_000)]).with_access(Access::NoPlay));
    assert_eq!(trial.boxed[2][1].seen.acks.last(), Some(&Ack::END));
    assert!(trial.boxed[2][1].server.box_commands < 10);
}

#[test]
fn the_refusal_of_an_unknown_command_reaches_the_viewer_of_a_hit() {
    same(Scenario::new(&[RefusesUnknown]).watched().then(&[(Play, 2_000), (Unknown, 1_000)]));
}

#[test]
fn a_viewer_whom_another_follows_is_told_where_it_has_paused() {
    let dialogue = [(Play, 4_000), (Pause, 1_500), (Resume, 3_000)];
    same(Scenario::new(&[]).then(&dialogue).beside(2_000, &[(Play, 5_000)]));
}

#[test]
fn a_viewer_whom_another_follows_is_answered_after_a_lost_stop() {
    let dialogue = [(Play, 6_000), (Stop, 2_000), (JumpTo(1), 1_500), (Play, 2_000)];
    let lost_command = Mishap { toward: Toward::Server, ..LOST_ACK };
    let scenario = Scenario::new(&[]).then(&dialogue).with_mishap(2, lost_command);
    let trial = Trial::run(scenario.beside(3_000, &[(Play, 8_000)]));
    assert!(matches!(trial.verdict(0), Verdict::Same));
}

#[test]
fn a_partial_hit_starts_at_once() {
    same(Scenario::new(&[]).then(&[(Play, 8_000)]).watched());
}
