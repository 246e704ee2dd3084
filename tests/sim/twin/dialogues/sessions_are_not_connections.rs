//! Sessions outlive connections and move between them, and requests may go unanswered.

use super::*;

#[test]
fn a_viewer_may_open_a_connection_for_each_request() {
    let steps = [(from(0), 3_000), (KeepAlive, 1_000), (Pause, 1_000), (Play, 15_000)];
    assert_same_and_saves(0.9, hit(&[], &[ConnectionPerRequest], &steps));
    let partly_cached = Scenario::new(&[]).watched_for(9_000);
    assert_same_and_saves(0.3, partly_cached.then(&[ConnectionPerRequest], &[(from(0), 19_000)]));
}

#[test]
fn a_pause_may_come_over_a_second_connection() {
    assert_same_and_saves(0.9, hit(&[], &[SecondConnection], &[(from(0), 3_000), (Pause, 2_000)]));
}

#[test]
fn fast_forward_over_a_second_connection_is_not_stored() {
    let steps = [(from(0), 3_000), (FastForward, 3_000), (Teardown, 500)];
    assert_same(
        Scenario::new(&[]).then(&[SecondConnection], &steps).then(&[], &[(from(0), 8_000)]),
    );
}

#[test]
fn each_track_may_get_a_session_id() {
    assert_same(hit(&[SessionPerTrack], &[], &[(from(0), 3_000)]));
}

#[test]
fn a_keep_alive_may_go_unanswered() {
    let steps = [(from(0), 1_000), (KeepAlive, 1_000), (Pause, 11_000)];
    assert_same(Scenario::new(&[NeverAnswersGetParameter]).then(&[], &steps));
    assert_same_and_saves(0.8, hit(&[NeverAnswersGetParameter], &[], &steps));
}

#[test]
fn a_request_may_be_repeated_or_follow_another_at_once() {
    let steps = [
        (from(0), 0),
        (from(0), 3_000),
        (Pause, 0),
        (Pause, 0),
        (from(8_000), 0),
        (KeepAlive, 3_000),
    ];
    assert_same_and_saves(0.8, hit(&[], &[], &steps));
    let steps = [(from(0), 3_000), (Pause, 500), (Pause, 500), (Play, 500), (Play, 3_000)];
    assert_same_and_saves(0.8, hit(&[RefusesSecondPause], &[], &steps));
}

#[test]
fn another_sessions_packets_may_turn_up() {
    let origin = [LeaksOtherSession];
    assert_same_and_saves(0.9, hit(&origin, &[], &[(from(0), 19_000)]));
    assert_same(hit(&origin, &[], &[(from(0), 2_000), (FastForward, 5_000)]));
    let partly = Scenario::new(&origin).watched_for(3_500).confirmed_by(&[]);
    assert_same(partly.then(&[], &[(from(0), 19_000)]));
    assert_same(hit(&[LeaksOtherSession, ReportsFirst], &[], &[(from(0), 9_000)]));
    assert_same(hit(&[LeaksOtherSession, NoDuration], &[], &[(from(0), 19_000)]));
}

#[test]
fn no_unsigned_request_spoils_a_nonce() {
    assert_same(hit(&[DigestAuth], &[], &[(from(0), 1_000), (from(6_000), 2_000)]));
}

#[test]
fn no_media_follows_a_teardown() {
    let steps = [(from(0), 2_000), (Teardown, 500)];
    let partly = Scenario::new(&[DigestAuth]).over_wan(25).watched_for(8_000);
    assert_same(partly.confirmed_by(&[]).then(&[ConnectionPerRequest], &steps));
    let leader = Scenario::new(&[]).over_wan(25).then(&[], &[(from(0), 5_000), (Teardown, 9_000)]);
    assert_same(leader.beside(2_000, &[], &[(from(0), 14_000)]));
}

#[test]
fn an_origin_may_end_a_title_by_hanging_up() {
    for viewer in [&[][..], &[Tcp]] {
        assert_same_and_saves(0.95, hit(&[ClosesAtEnd], viewer, &[(from(0), 19_000)]));
    }
}

#[test]
fn but_not_on_a_viewer_whose_seek_is_waiting_for_others() {
    let origin =
        Scenario { format: Format::TransportStream, ..Scenario::new(&[ClosesAtEnd]) }.over_wan(6);
    let first = origin.then(&[Tcp, Guest], &[(from(10_500), 2_812), (Pause, 150), (Play, 5_000)]);
    let steps = [(between(14_500, 16_000), 1_779), (from(14_900), 6_000)];
    let trial = Trial::run(Scenario { fast_start: true, ..first.beside(2_814, &[], &steps) });
    trial.assert_no_unnamed_difference();
    assert_eq!(trial.boxed.transcripts[1].exchanges.last().unwrap().statuses(), [200]);
}

#[test]
fn and_want_digest_credentials_too() {
    let steps = [(from(0), 5_000), (Pause, 1_000), (Play, 14_000)];
    assert_same(hit(&[ClosesAtEnd, DigestAuth], &[], &steps));
}

#[test]
fn with_the_password_a_digest_viewer_hits_hands_over_and_shares_like_any_other() {
    let steps =
        [(from(0), 2_000), (KeepAlive, 1_000), (Pause, 1_000), (Play, 1_000), (from(9_000), 9_000)];
    let cost = |origin: &[OriginTrait]| {
        let partly = Scenario::new(origin).watched_for(8_000).confirmed_by(&[]);
        let live = third_live_viewer(&[origin, &[Live]].concat(), &[(from(0), 20_000)]);
        [hit(origin, &[], &steps), partly.then(&[], &[(from(0), 19_000)]), live].map(assert_same)
    };
    for digest in [DigestWithKnownPassword, CountsNonces] {
        assert_eq!(cost(&[digest]), cost(&[BasicAuth]), "{digest:?}");
        assert_eq!(cost(&[digest, RefusesPause]), cost(&[BasicAuth, RefusesPause]), "{digest:?}");
    }
    assert_ne!(cost(&[DigestAuth]), cost(&[BasicAuth]));
}

#[test]
fn and_gets_hits_from_an_origin_that_hangs_up_or_is_stuck_at_the_end() {
    let steps = [(from(0), 3_000), (Pause, 1_000), (Play, 2_000), (FastForward, 1_000)];
    for origin in [&[CountsNonces, ClosesAtEnd][..], &[CountsNonces, IsLive555, NoBye]] {
        assert_same_and_saves(0.5, hit(origin, &[], &steps));
    }
}

#[test]
fn a_foreign_packet_that_comes_first_in_a_play_is_not_taken_for_the_title() {
    let steps = [(from(0), 3_068), (FastForward, 4_012), (NormalSpeed, 3_000)];
    let first = Scenario::new(&[LeaksOtherSession]).over_wan(19).then(&[], &[(from(0), 11_000)]);
    Trial::run(first.beside(1_588, &[], &steps)).assert_no_unnamed_difference();
}

#[test]
fn a_play_is_never_repeated_to_an_origin_that_counts_nonces() {
    let steps = [(from(0), 1_300), (ReportBuffer, 1_000), (PlayDubbed, 3_000)];
    let partly = Scenario::new(&[DigestAuth, CountsNonces]).watched_for(6_300).confirmed_by(&[]);
    assert_same(partly.then(&[], &steps));
    assert_same(hit(&[DigestAuth, CountsNonces, RefusesSeeks], &[], &[(from(0), 3_000)]));
}

#[test]
fn with_the_password_it_is_signed_anew() {
    let partly = Scenario::new(&[CountsNonces, RefusesSeeks]).watched_for(6_000).confirmed_by(&[]);
    assert_same(partly.then(&[], &[(from(0), 3_000)]));
}

#[test]
fn a_digest_play_that_can_never_be_cached_is_counted_as_that() {
    let bypasses = |origin| Trial::run(hit(origin, &[], &[(from(0), 3_000)])).digest_bypasses;
    assert_eq!(bypasses(&[DigestAuth]), 0);
    assert_eq!(bypasses(&[DigestWithKnownPassword, Live]), 0);
    assert_eq!(bypasses(&[DigestAuth, Live]), 3);
    assert_eq!(bypasses(&[DigestAuth, NoDuration]), 3);
    assert_eq!(bypasses(&[DigestAuth, CountsNonces]), 3);
    // The first play shows how the origin ends the title.
    assert_eq!(bypasses(&[DigestAuth, ClosesAtEnd]), 2);
}

#[test]
fn two_requests_that_are_held_together_do_not_spoil_each_others_nonce() {
    let steps = [(Play, 2_417), (FastForward, 803), (NormalSpeed, 6_000)];
    let leader = Scenario::new(&[CountsNonces]).then(&[SecondConnection], &steps);
    let trial = Trial::run(leader.beside(1_177, &[], &[(from(0), 8_000)]));
    trial.assert_no_unnamed_difference();
    let exchanges = &trial.boxed.transcripts[0].exchanges;
    assert!(exchanges.iter().all(|exchange| exchange.acceptance().is_some()));
}

#[test]
fn a_leader_who_has_left_is_let_go_although_its_follower_takes_no_sound() {
    let leader = Scenario::new(&[Live]).then(&[], &[(from(0), 6_000), (Teardown, 500)]);
    let trial = Trial::run(leader.beside(1_147, &[VideoOnly], &[(from(0), 30_000)]));
    trial.assert_no_unnamed_difference();
    assert!(trial.boxed.last_sent[0] < Micros::secs(12), "{}", trial.boxed.last_sent[0]);
}
