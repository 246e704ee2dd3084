//! Devices that are unusual, and whose viewers can be served from the cache all the same.

use super::*;

const TUNER: [OriginTrait; 3] = [IsTuner, Live, RefusesPause];

#[test]
fn a_track_of_metadata_may_be_silent() {
    assert_same_and_saves(0.9, hit(&[HasMetadata], &[], &[(from(0), 19_000)]));
    assert_same_and_saves(0.9, hit(&[HasMetadata], &[], &[(from(5_000), 3_000)]));
    assert_same_and_saves(0.9, third_live_viewer(&[Live, HasMetadata], &[(from(0), 9_000)]));
}

#[test]
fn a_silent_tracks_first_event_reaches_every_viewer() {
    assert_same_and_saves(0.9, third_live_viewer(&[Live, ReportsEvents], &[(from(0), 25_000)]));
    let first_half = Scenario::new(&[ReportsEvents]).watched_for(8_000).confirmed_by(&[]);
    assert_same_and_saves(0.2, first_half.then(&[], &[(from(0), 19_000)]));
}

#[test]
fn what_a_viewer_without_metadata_has_fetched_does_not_show_it_to_be_silent() {
    let without = Scenario::new(&[ReportsEvents]).then(&[VideoOnly], &[(from(0), 19_000)]);
    assert_same(without.watched_for(3_000).confirmed_by(&[]).then(&[], &[(from(0), 19_000)]));
}

#[test]
fn viewers_of_a_tuner_share_a_channel_and_get_their_own_signal_status() {
    assert_same_and_saves(0.9, third_live_viewer(&TUNER, &[(Play, 9_000), (KeepAlive, 9_000)]));
}

#[test]
fn a_viewer_of_a_tuner_may_change_the_channel_and_the_pids() {
    let away_and_back = [(Play, 3_000), (PlayDubbed, 2_000), (between(0, 0), 20_000)];
    assert_same_and_saves(0.6, third_live_viewer(&TUNER, &away_and_back));
    let more_pids = [(Play, 3_000), (FastForward, 2_000), (NormalSpeed, 20_000)];
    assert_same_and_saves(0.6, third_live_viewer(&TUNER, &more_pids));
}

#[test]
fn another_viewers_tuner_takes_over_when_the_first_leaves() {
    let first = Scenario::new(&TUNER).then(&[], &[(Play, 9_000), (Teardown, 500)]);
    assert_same(first.beside(2_300, &[], &[(Play, 19_000)]));
}

#[test]
fn a_viewer_may_open_a_connection_for_every_request_from_the_first() {
    let viewer = [ConnectionPerRequest, ReconnectsFromTheStart];
    let first = Scenario::new(&[]).then(&viewer, &[(from(0), 19_000), (Teardown, 500)]);
    let steps = [(from(0), 3_000), (KeepAlive, 1_000), (Pause, 1_000), (Play, 15_000)];
    assert_same_and_saves(0.9, first.confirmed_by(&viewer).then(&viewer, &steps));
}

/// How many packets the viewers have had, through the box, and how many the origin has sent for them.
fn seen_and_sent(origin: &[OriginTrait]) -> Vec<(usize, usize)> {
    let whole = [(from(0), 19_000), (Teardown, 500)];
    let mut scenario = Scenario::new(origin);
    for _ in 0..3 {
        scenario = scenario.then(&[LossyPath], &whole);
    }
    let trial = Trial::run(scenario);
    trial.assert_no_unnamed_difference();
    let seen = trial.boxed.transcripts.iter().map(|seen| seen.rtp.len());
    seen.zip(trial.boxed.packets_sent).collect()
}

#[test]
fn over_a_lossy_link_the_second_viewer_loses_nothing_and_the_third_costs_nothing() {
    for origin in [&[][..], &[DigestWithKnownPassword]] {
        let [(first, whole), (second, _), (third, cost)] = seen_and_sent(origin)[..] else {
            panic!()
        };
        assert!(first < whole - 10, "{first} of {whole}");
        assert_eq!((second, third), (whole, whole));
        assert!(cost < 10, "{cost}");
    }
}

#[test]
fn an_origin_that_refuses_tcp_is_asked_as_the_viewer_has_asked() {
    let [(first, _), (second, _), _] = seen_and_sent(&[RefusesTcp])[..] else { panic!() };
    assert!(second >= first - 2, "{second} against {first}");
}

#[test]
fn a_track_that_seldom_speaks_does_not_hold_the_viewers_position_back() {
    let trial = Trial::run(hit(&[ReportsEvents], &[], &[(from(0), 4_000), (FastForward, 2_000)]));
    trial.assert_no_unnamed_difference();
}

#[test]
fn a_viewer_whom_the_tuner_has_thrown_off_does_not_play_on_from_anothers_stream() {
    let first = Scenario::new(&TUNER).then(&[], &[(Play, 20_000)]);
    assert_same(first.beside(2_300, &[Tcp], &[(Play, 5_000), (GetThrownOff, 9_000)]));
}
