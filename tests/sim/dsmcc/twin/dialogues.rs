//! Dialogues that each show one rule.

use millpond::wire::dsmcc::Ack;

use super::Trial;
use super::compare::Verdict;
use super::scenario::Action::*;
use super::scenario::{Link, Mishap, Scenario};
use crate::dsmcc::lab::Toward;
use crate::dsmcc::server::ServerTrait::{self, *};
use crate::dsmcc::server::{Access, Programme};
use crate::dsmcc::title::time_of;
use crate::world::Micros;

const LOST_ACK: Mishap = Mishap { link: Link::Wan, toward: Toward::Viewer, after: 0, copies: 0 };

/// Runs a scenario as it is, in which the second viewer's play is compared with the server, and
/// again with a title that is trusted by then. Returns the latter.
#[track_caller]
fn same(scenario: Scenario) -> Trial {
    same_once(scenario.clone());
    same_once(scenario.confirmed())
}

#[track_caller]
fn same_once(scenario: Scenario) -> Trial {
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
fn media_that_comes_while_a_command_is_refused_counts_towards_later_positions() {
    let dialogue = [(Play, 2_617), (JumpToStart, 2_010), (Record, 1_806), (Record, 17_000)];
    let first = Scenario::new(&[]).then(&dialogue).with_mishap(2, LOST_ACK);
    same(first.then(&[(JumpTo(4), 1_900), (Play, 3_036), (Stop, 500)]));
}

#[test]
fn two_fills_that_are_level_leave_later_viewers_positions_right() {
    let first = Scenario::new(&[]).then(&[(Play, 2_989), (Stop, 1_040)]);
    let second = first.beside(1_783, &[(Play, 3_096), (Play, 20_000)]);
    same_once(second.beside(944, &[(Play, 6_192), (PlayFor(1_547), 5_754)]).watched());
}

#[test]
fn the_end_of_a_session_is_not_taken_for_a_silent_servers_report_of_the_titles_end() {
    let server = Scenario { has_end_code: true, ..Scenario::new(&[EndsSilently]) };
    let first = server.then(&[(JumpTo(16), 1_000), (Play, 6_000)]);
    let expired = first.with_access(Access::Expires(Micros::millis(5_900)));
    same_once(expired.then(&[(JumpTo(13), 1_000), (Play, 10_000)]).watched().watched());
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
    let trial =
        Trial::run(scenario.then(&[(Play, 15_000)]).with_access(Access::OnePlay).confirmed());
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

#[test]
fn an_error_is_not_taken_for_the_end() {
    // The errors fall between two packs, and two in a row fall at the same byte.
    let after = Micros::millis(5_005);
    let scenario = Scenario { datagram_len: 500, ..Scenario::new(&[]) };
    same(scenario.clone().watched().with_access(Access::Expires(after)).watched());
    same(scenario.clone().watched().with_access(Access::Fails(after)).watched());
    let twice = scenario.watched().with_access(Access::Expires(after));
    let trial = Trial::run(twice.watched().with_access(Access::Expires(after)).watched());
    assert!(matches!(trial.verdict(2), Verdict::Same));
}

#[test]
fn a_viewer_plays_on_from_the_very_byte_after_a_fault() {
    let scenario = Scenario::new(&[]).then(&[(Play, 7_000), (Play, 18_000)]);
    same(scenario.with_access(Access::Fails(Micros::secs(5))).watched());
}

#[test]
fn a_viewer_who_is_thrown_off_during_a_partial_hit_hears_so_at_once() {
    let scenario = Scenario::new(&[]).then(&[(Play, 5_000)]).watched();
    same(scenario.with_access(Access::Expires(Micros::secs(9))).watched());
}

#[test]
fn an_error_just_after_the_end_of_a_fill_is_not_ignored() {
    for millis in (16_000..19_500).step_by(250) {
        let scenario = Scenario::new(&[]).then(&[(Play, 5_000)]).watched();
        same(scenario.with_access(Access::Expires(Micros::millis(millis))));
    }
}

#[test]
fn a_server_that_cannot_be_moved_feeds_its_viewers_itself() {
    let dialogue = [(Play, 4_000), (Fast, 2_000), (Stop, 500), (JumpTo(3), 1_500), (Play, 2_000)];
    for has_end_code in [false, true] {
        let scenario = Scenario { has_end_code, ..Scenario::new(&[RefusesJump]) };
        same(scenario.clone().watched().then(&dialogue));
        same(scenario.then(&[(Play, 8_000)]).then(&[(AskPosition, 500), (Play, 23_000)]));
    }
}

#[test]
fn a_play_at_a_silent_end_draws_no_report() {
    let scenario = Scenario { has_end_code: true, ..Scenario::new(&[EndsSilently]) };
    let trial = same(scenario.watched().then(&[(Play, 23_000), (Play, 2_000)]));
    assert_eq!(trial.cost(1), Micros::ZERO);
}

#[test]
fn a_silent_end_is_noticed() {
    let scenario = Scenario { seconds: 12, datagram_len: 1_400, ..Scenario::new(&[EndsSilently]) };
    let second = [(Play, 4_000), (Pause, 2_400), (Resume, 6_250)];
    same(scenario.then(&[(Play, 6_700)]).then(&second).then(&[(Play, 12_800), (Pause, 500)]));
}

#[test]
fn positions_do_not_drift_over_splices() {
    let mut scenario = Scenario { seconds: 30, datagram_len: 1_400, ..Scenario::new(&[]) };
    for millis in (4_000..28_000).step_by(2_300) {
        scenario = scenario.then(&[(Play, millis)]);
    }
    same(scenario.watched().watched().then(&[(Play, 29_000), (Pause, 500)]));
}

#[test]
fn a_key_frame_just_after_a_splice_is_found() {
    let scenario = Scenario { datagram_len: 1_400, ..Scenario::new(&[]) };
    let first = [(Play, 5_656), (Reverse, 479), (Play, 23_000)];
    same(scenario.then(&first).then(&[(JumpTo(6), 500), (Play, 2_000)]));
}

#[test]
fn a_jump_to_a_splice_starts_with_the_key_frame() {
    let first = [(JumpTo(3), 1_100), (Play, 2_244), (Pause, 762), (Resume, 9_000)];
    let second = [(Play, 15_000), (Stop, 500), (JumpTo(6), 500), (Play, 2_000)];
    same(Scenario { seconds: 12, ..Scenario::new(&[]) }.then(&first).beside(2_678, &second));
}

#[test]
fn a_viewer_does_not_wait_when_the_one_ahead_turns_to_fast_play() {
    for lag in [700, 2_000, 3_500, 6_000] {
        let leader = [(Play, 8_900), (Fast, 2_000)];
        same(Scenario::new(&[]).then(&leader).beside(lag, &[(Play, 15_000)]));
    }
}

#[test]
fn a_viewer_who_is_far_enough_behind_another_shares_its_fill() {
    let trial = same(Scenario::new(&[]).watched().beside(7_000, &[(Play, 23_000)]));
    assert!(trial.cost(1) < Micros::secs(4), "it cost {} s", trial.cost(1));
}

#[test]
fn a_viewer_close_behind_its_own_fill_does_not_wait_after_a_halt_or_a_refusal() {
    let partly_cached = Scenario::new(&[RefusesTrickPlay]).then(&[(Play, 5_000)]);
    same(partly_cached.clone().then(&[(Play, 7_000), (Pause, 1_000), (Resume, 5_000)]));
    same(partly_cached.clone().then(&[(Play, 7_000), (Stop, 4_000), (Play, 5_000)]));
    let refused = [(Play, 7_000), (Fast, 2_000), (Record, 2_000), (JumpTo(1), 3_000)];
    same(partly_cached.then(&refused).watched());
}

#[test]
fn trick_play_that_interrupts_a_fill_starts_at_the_viewer_and_is_not_stored() {
    let partly_cached = Scenario::new(&[]).then(&[(Play, 5_000)]);
    same(partly_cached.then(&[(Play, 7_000), (Fast, 2_000)]).watched());
}

#[test]
fn a_forgotten_viewer_goes_back_no_further_than_the_last_key_frame() {
    let dialogue = [(Play, 2_700), (Pause, 700_000), (Resume, 2_000)];
    let trial = same(Scenario::new(&[]).watched().then(&dialogue));
    let start = time_of(trial.boxed[1][3].seen.starts[0].start);
    assert!((Micros::secs(2)..Micros::millis(2_900)).contains(&start), "it starts at {start} s");
}

#[test]
fn the_answer_to_an_unknown_question_gives_the_viewers_position() {
    let scenario = Scenario::new(&[AnswersUnknown]);
    same(scenario.clone().watched().then(&[(Play, 2_000), (Unknown, 500)]));
    same(scenario.then(&[(Play, 5_000)]).then(&[(Play, 7_000), (Unknown, 500)]));
}

#[test]
fn a_viewer_does_not_wait_after_a_bounded_play_that_ends_just_before_a_gap() {
    let dialogue = [(PlayFor(4_700), 6_000), (Play, 4_000)];
    same(Scenario::new(&[]).then(&[(Play, 5_000)]).then(&dialogue));
}

#[test]
fn a_hit_ends_on_time_at_a_server_that_gives_no_notice() {
    let scenario = Scenario { has_end_code: true, ..Scenario::new(&[EndsSilently]) };
    same(scenario.watched().then(&[(Play, 20_500), (Pause, 1_500), (Fast, 2_500)]));
}

#[test]
fn a_copy_of_the_refusal_of_the_boxs_jump_does_not_reach_the_viewer() {
    let scenario = Scenario::new(&[RefusesJump]).then(&[(Play, 8_000)]).then(&[(Play, 3_000)]);
    same(scenario.with_mishap(1, Mishap { copies: 2, ..LOST_ACK }));
}

#[test]
fn a_key_frame_is_found_wherever_the_splice_before_it_falls() {
    for datagram_len in [700, 1_400] {
        for millis in (6_820..7_000).step_by(28) {
            let scenario = Scenario { seconds: 12, datagram_len, ..Scenario::new(&[]) };
            let spliced = scenario.then(&[(Play, millis)]).watched();
            same(spliced.then(&[(JumpTo(7), 500), (Play, 1_000)]));
        }
    }
}

#[test]
fn a_silent_end_is_noticed_by_a_fill_that_brings_nothing_new() {
    let scenario = Scenario { seconds: 12, datagram_len: 500, ..Scenario::new(&[EndsSilently]) };
    same(scenario.watched().then(&[(Play, 13_000), (Pause, 500)]));
}

#[test]
fn a_viewer_does_not_wait_after_a_refusal_during_a_halt() {
    let partly_cached = Scenario::new(&[RefusesTrickPlay]).then(&[(Play, 5_000)]);
    for (halt, go) in [(Pause, Resume), (Stop, Play)] {
        for refused in [Fast, Record] {
            let dialogue = [(Play, 7_000), (halt, 300), (refused, 300), (go, 5_000)];
            same(partly_cached.clone().then(&dialogue));
        }
    }
}

#[test]
fn a_viewer_who_has_had_the_end_from_the_server_does_not_get_it_again_from_the_cache() {
    let scenario = Scenario { seconds: 12, ..Scenario::new(&[]) };
    let near_the_end = [(JumpTo(11), 500), (Play, 3_000)];
    same(scenario.then(&[(JumpTo(11), 500), (Play, 750)]).then(&near_the_end).then(&near_the_end));
}

#[test]
fn a_server_that_has_just_reached_the_end_does_not_judge_for_a_viewer_who_is_still_playing() {
    for traits in [&[][..], &[EndsSilently]] {
        for millis in (5_900..6_400).step_by(25) {
            let scenario = Scenario { seconds: 12, ..Scenario::new(traits) }.then(&[(Play, 6_900)]);
            let trial =
                Trial::run(scenario.then(&[(Play, millis), (AskPosition, 1_000)]).confirmed());
            assert_eq!(trial.boxed[1][2].seen.acks, [Ack::REFUSED], "after {millis} ms");
        }
    }
}

#[test]
fn a_viewer_whom_the_server_will_not_let_play_gets_nothing_of_a_hit() {
    let dialogue = [(Play, 2_000), (Stop, 500), (JumpTo(5), 500), (PlayFor(1_000), 2_000)];
    let trial = same(Scenario::new(&[]).watched().then(&dialogue).with_access(Access::NoPlay));
    assert!(trial.boxed[1].iter().all(|step| step.seen.starts.is_empty()));
}

#[test]
fn a_pause_that_the_server_would_refuse_is_refused() {
    let dialogue = [(Play, 7_000), (Pause, 1_000), (Resume, 3_000)];
    same(Scenario::new(&[RefusesPause]).watched().then(&dialogue));
    same(Scenario::new(&[RefusesPause]).then(&[(Play, 5_000)]).then(&dialogue));
}

#[test]
fn only_the_first_pause_in_a_title_is_put_to_the_server() {
    let dialogue = [(Play, 3_000), (Pause, 1_000), (Resume, 3_000)];
    let trial = same(Scenario::new(&[]).watched().then(&dialogue).then(&dialogue));
    assert!(trial.boxed[1][2].server.heard_viewer);
    assert_eq!(trial.boxed[2][2].server.box_commands, 0);
}

#[test]
fn a_title_is_served_once_a_second_play_at_the_same_address_has_agreed() {
    let scenario = Scenario::new(&[]).watched().watched().watched();
    let trial = same_once(scenario.watched().at_address(1).watched().at_address(1));
    for (compared, trusted) in [(1, 2), (3, 4)] {
        let cost = trial.cost(compared);
        assert!(cost > Micros::ZERO && cost < Micros::secs(1), "it cost {cost} s");
        assert_eq!(trial.cost(trusted), Micros::ZERO);
    }
}

#[test]
fn content_that_differs_for_each_viewer_reaches_no_other() {
    let trusted = Scenario::new(&[]).showing(Programme::PerViewer).watched().watched();
    same(trusted.clone().watched().at_address(1).watched());
    same(trusted.then(&[(JumpTo(9), 500), (Play, 5_000)]).at_address(1).watched());
}

#[test]
fn content_that_differs_for_each_select_is_never_served() {
    same(Scenario::new(&[]).showing(Programme::PerSelect).watched().watched().watched());
}

#[test]
fn a_select_that_agrees_with_its_own_earlier_play_earns_the_next_no_trust() {
    let twice = [(Play, 23_000), (Stop, 500), (JumpTo(0), 500), (Play, 5_000)];
    same_once(Scenario::new(&[]).showing(Programme::PerSelect).then(&twice).watched());
    let replaced = Scenario::new(&[]).showing(Programme::PerSelect).watched().watched();
    same_once(replaced.then(&[(Play, 6_000), (Reverse, 2_000), (Play, 5_000)]).watched());
}

#[test]
fn a_trusted_viewer_cannot_jump_into_what_was_stored_for_another() {
    let other = Scenario::new(&[]).showing(Programme::PerViewer).watched().watched().at_address(1);
    let trusted = other.then(&[(Play, 3_000)]).then(&[(Play, 1_000)]);
    same_once(trusted.then(&[(JumpTo(12), 500), (Play, 3_000)]));
}

/// The first viewer gets the very start of this feed, which is like that of a recording.
const LIVE: Programme = Programme::Live { since: Micros::millis(500) };

fn live(traits: &[ServerTrait]) -> Scenario {
    Scenario { seconds: 120, ..Scenario::new(traits) }.showing(LIVE)
}

#[test]
fn each_viewer_of_a_live_feed_gets_its_present() {
    let dialogue = [(AskPosition, 300), (Play, 5_000), (Pause, 2_000), (Resume, 3_000)];
    for traits in [&[][..], &[RefusesJump]] {
        same(live(traits).then(&[(Play, 9_000)]).then(&dialogue).then(&dialogue));
        for lag in [100, 700, 6_000] {
            same(live(traits).then(&[(Play, 15_000)]).beside(lag, &dialogue).then(&dialogue));
        }
    }
}

#[test]
fn a_jump_in_a_live_feed_does_not_bring_its_past() {
    let back = [(Play, 8_000), (Stop, 500), (JumpTo(2), 1_500), (Play, 3_000)];
    same(live(&[]).then(&back).then(&back));
    // A partial hit of another title has shown that the server seeks.
    let seeks =
        live(&[]).showing(Programme::Recording).then(&[(Play, 5_000)]).then(&[(Play, 9_000)]);
    let mut scenario = seeks.then(&[&[(Select(1), 100)][..], &back].concat());
    let viewer = &mut scenario.viewers[2];
    viewer.programme = Programme::Live { since: viewer.start + Micros::millis(500) };
    same(scenario);
}

#[test]
fn a_viewer_who_joins_a_live_feed_in_step_with_another_earns_no_trust() {
    let late_play = [(AskPosition, 2_000), (Play, 8_000)];
    let together = live(&[]).then(&[(Play, 20_000)]).beside(4_000, &late_play);
    same(together.then(&[(AskPosition, 300), (Play, 3_000)]));
}

#[test]
fn trust_is_lost_when_the_server_starts_at_another_time_stamp() {
    let recording = live(&[]).showing(Programme::Recording).then(&[(Play, 40_000)]);
    let trial = same_once(
        recording
            .then(&[(Play, 2_000)])
            .then(&[(Play, 2_000)])
            .showing(LIVE)
            .then(&[(Play, 5_000)]),
    );
    assert_eq!(trial.cost(2), Micros::ZERO);
}

#[test]
fn a_silent_end_is_noticed_by_a_viewer_who_is_behind_the_fetch() {
    let scenario = Scenario { seconds: 12, ..Scenario::new(&[EndsSilently]) };
    for play in [PlayFor(15_000), Play] {
        for millis in [12_300, 12_600, 13_500] {
            same(scenario.clone().then(&[(Play, 2_700)]).then(&[(play, millis), (Pause, 500)]));
        }
    }
}

#[test]
fn a_silent_end_is_cached_once_two_viewers_have_come_to_it() {
    let scenario = Scenario { seconds: 12, ..Scenario::new(&[EndsSilently]) };
    let trial = same(scenario.then(&[(Play, 5_000)]).watched().watched().watched());
    assert_eq!(trial.cost(3), Micros::ZERO);
}

#[test]
fn a_refusal_just_after_a_halt_does_not_interrupt_the_fetch() {
    let partly_cached = Scenario::new(&[RefusesTrickPlay]).then(&[(Play, 2_200)]);
    let dialogues = [
        (Pause, Record, Play),
        (Pause, Fast, Resume),
        (Pause, JumpTo(9), Resume),
        (Stop, Record, Play),
        (Stop, Resume, Play),
    ];
    for (halt, refused, go) in dialogues {
        let dialogue = [(Play, 4_000), (halt, 300), (refused, 300), (go, 5_000)];
        same(partly_cached.clone().then(&dialogue).watched());
    }
}

#[test]
fn the_answer_to_an_unknown_command_is_not_taken_for_one_of_the_boxs_own() {
    for answers in [AnswersUnknown, RefusesUnknown] {
        for cached in [8_000, 23_000] {
            let scenario = Scenario::new(&[answers]).then(&[(Play, cached)]);
            same(scenario.then(&[(Play, 100), (Unknown, 500)]));
        }
    }
}

#[test]
fn an_unknown_command_that_moves_the_server_moves_the_viewer_and_is_not_stored() {
    for cached in [300, 5_000, 23_000] {
        let scenario = Scenario::new(&[RewindsOnUnknown]).then(&[(Play, cached)]);
        let rewound = scenario.then(&[(Play, 7_000), (Unknown, 3_000)]);
        let trial = Trial::run(rewound.watched().confirmed());
        let (direct, boxed) = (&trial.direct[1][2].seen, &trial.boxed[1][2].seen);
        assert_eq!((&boxed.acks, &boxed.starts), (&direct.acks, &direct.starts));
        assert!(matches!(trial.verdict(2), Verdict::Same));
    }
}

#[test]
fn a_repeat_of_the_boxs_jump_back_is_put_right_although_it_ends_at_the_titles_start() {
    let scenario =
        Scenario::new(&[]).then(&[(Play, 15_000)]).then(&[(Play, 2_600), (Reverse, 300)]);
    same(
        scenario.with_mishap(2, Mishap { toward: Toward::Server, after: 2, copies: 2, ..LOST_ACK }),
    );
}

#[test]
fn a_lost_answer_to_a_question_about_the_position_does_not_interrupt_the_fetch() {
    let dialogue = [(Play, 6_000), (AskPosition, 3_000)];
    let scenario = Scenario::new(&[]).then(&[(Play, 5_000)]).then(&dialogue);
    let trial = same(scenario.with_mishap(2, LOST_ACK));
    assert!(trial.boxed[1][2].server.box_commands <= 2);
}

#[test]
fn a_key_frame_is_found_when_a_dropped_overlap_held_the_start_of_its_datagram() {
    // The first pause ends a fill at the very byte before the key frame at 13 s.
    let first = [(Play, 6_607), (PlayFor(2486), 5_619), (Stop, 882), (PlayFor(2585), 3_243)];
    let second = [
        (Play, 5_232),
        (JumpToStart, 2_477),
        (Pause, 2_028),
        (Resume, 6_747),
        (Pause, 1_922),
        (Resume, 1_328),
        (Stop, 1_977),
        (JumpTo(13), 1_100),
        (Play, 23_000),
    ];
    same_once(Scenario::new(&[]).then(&first).then(&second));
}
