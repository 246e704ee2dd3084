//! A request that the box relays meets the session that the viewer would have had.

use super::*;

#[test]
fn for_fast_forward() {
    assert_same_and_saves(0.3, hit(&[], &[], &[(from(0), 5_000), (FastForward, 2_000)]));
}

#[test]
fn for_fast_forward_at_an_origin_that_would_be_stuck_at_the_end() {
    let steps = [(from(0), 5_000), (FastForward, 2_000)];
    assert_same(hit(&[IsLive555, NoBye, DigestAuth], &[], &steps));
    assert_same_and_saves(0.3, hit(&[IsLive555, NoBye], &[], &steps));
}

#[test]
fn for_sound_that_is_turned_off_and_on_again() {
    let steps = [(from(0), 3_000), (DropSound, 3_000), (Setup(1), 200), (PlaySound, 4_000)];
    let soon = [(from(0), 2_200), (DropSound, 300), (Setup(1), 200), (PlaySound, 4_000)];
    for steps in [steps, soon] {
        for scenario in [
            hit(&[], &[], &steps),
            hit(&[RefusesPause], &[], &steps),
            hit(&[RefusesPause], &[Tcp], &steps),
            third_live_viewer(&[Live], &steps),
            third_live_viewer(&[Live, RefusesPause], &steps),
        ] {
            let trial = Trial::run(scenario);
            let seen = trial.boxed.transcripts.last().unwrap();
            let [.., setup, play] = &seen.exchanges[..] else { unreachable!() };
            let (_, reply) = setup.acceptance().unwrap();
            assert!(reply.header("Transport").is_some(), "{}", trial.scenario);
            for track in 0..2 {
                let of_track = seen.rtp.iter().filter(|rtp| rtp.track == track);
                let mut times = vec![play.sent];
                times.extend(of_track.map(|rtp| rtp.at).filter(|&at| at > play.sent));
                times.push(play.sent + Micros::secs(4));
                let longest = times.windows(2).map(|pair| pair[1] - pair[0]).max().unwrap();
                assert!(longest < Micros::millis(300), "track {track}: {}", trial.scenario);
            }
        }
    }
}

#[test]
fn but_is_not_started_for_a_keep_alive_whose_body_is_a_blank_line() {
    let cost = |viewer| {
        let steps = [(from(0), 6_000), (KeepAlive, 6_000), (KeepAlive, 2_000)];
        assert_same(hit(&[], viewer, &steps)).0
    };
    assert_eq!(cost(&[SendsBlankLine]), cost(&[]));
}

#[test]
fn and_one_that_has_gone_on_past_a_gap_is_not_waited_for() {
    let steps = [(from(0), 2_644), (Pause, 4_664), (Play, 2_093), (Pause, 1_817), (Play, 9_000)];
    let other = [(from(4_600), 1_713), (from(8_400), 1_943), (Pause, 2_217), (Play, 1_528)];
    let origin = Scenario::new(&[IgnoresRange]).over_wan(8);
    let scenario = origin.then(&[], &steps).beside(1_178, &[Guest], &other);
    Trial::run(scenario).assert_no_unnamed_difference();
}

#[test]
fn for_a_play_from_now() {
    assert_same_and_saves(0.9, hit(&[], &[], &[(from(0), 5_000), (PlayNow, 2_000)]));
}

#[test]
fn and_the_cache_serves_again_after_fast_forward() {
    let steps = [(from(0), 2_000), (FastForward, 1_000), (Play, 12_000)];
    assert_same_and_saves(0.5, hit(&[], &[], &steps));
}

#[test]
fn for_a_resume_after_a_parameter_is_set() {
    let steps = [(from(0), 4_000), (ReportBuffer, 1_000), (Pause, 1_000), (Play, 2_000)];
    assert_same_and_saves(0.5, hit(&[], &[], &steps));
}

#[test]
fn for_a_parameter_that_changes_the_media_in_mid_play() {
    for origin in [&[ObeysParameter][..], &[ObeysParameter, SoundLeads, EchoesRange]] {
        for viewer in [&[][..], &[Tcp]] {
            let steps = [(from(0), 4_500), (ReportBuffer, 14_000)];
            assert_same_and_saves(0.3, hit(origin, viewer, &steps));
        }
    }
}

#[test]
fn for_a_parameter_in_a_header_or_in_a_method_of_the_vendors_own() {
    for origin in [&[ObeysParameter][..], &[ObeysParameter, RefusesPause]] {
        for way in [SetsByHeader, SetsByOwnMethod] {
            let steps = [(from(0), 4_500), (ReportBuffer, 4_000), (from(2_000), 3_000)];
            assert_same_and_saves(0.3, hit(origin, &[way], &steps));
        }
    }
}

#[test]
fn and_a_header_of_a_later_play_may_outlast_its_request() {
    let steps = [(from(0), 3_000), (PlayDubbed, 2_000), (from(0), 19_000), (Teardown, 500)];
    assert_same(hit(&[ObeysParameter], &[], &steps));
    assert_same(Scenario::new(&[ObeysParameter]).then(&[], &steps).confirmed_by(&[]).watched());
    assert_same_and_saves(0.6, hit(&[], &[], &steps));
}

#[test]
fn and_a_scale_may_outlast_its_request() {
    let fast = [(from(0), 2_000), (FastForward, 1_000), (from(0), 10_000), (Teardown, 500)];
    assert_same(hit(&[KeepsScale], &[], &fast));
    let uncached = [(FastForward, 1_000), (from(0), 10_000), (Teardown, 500)];
    let first = Scenario::new(&[KeepsScale]).then(&[], &uncached);
    assert_same(first.then(&[], &uncached).watched());
    let steps = [(from(0), 2_000), (FastForward, 1_000), (NormalSpeed, 12_000)];
    assert_same_and_saves(0.5, hit(&[KeepsScale], &[], &steps));
}

#[test]
fn when_one_track_is_torn_down() {
    let steps = [(from(0), 5_000), (DropSound, 4_000), (from(2_000), 3_000)];
    assert_same_and_saves(0.4, hit(&[], &[], &steps));
    assert_same_and_saves(0.9, hit(&[KeepsTracksTogether], &[], &steps));
}

#[test]
fn with_its_parameters_in_a_session_that_is_set_up_again() {
    let steps = [(from(0), 3_000), (ReportBuffer, 3_000), (FastForward, 2_000)];
    assert_same_and_saves(0.3, hit(&[RefusesPause], &[], &steps));
}

#[test]
fn for_a_resume_just_behind_the_viewers_own_fill() {
    for pause in [500, 2_000, 8_000] {
        let steps = [(from(0), 8_000), (Pause, pause), (Play, 10_000)];
        assert_same_and_saves(0.1, Scenario::new(&[]).watched_for(7_500).then(&[], &steps));
    }
}

#[test]
fn for_a_resume_just_before_a_gap_that_nobody_is_closing() {
    let steps = [(from(0), 3_500), (Pause, 3_600), (Play, 4_000)];
    assert_same(Scenario::new(&[]).watched_for(4_000).beside(300, &[], &steps));
}

#[test]
fn and_one_that_only_goes_on_at_a_resume_is_not_asked_again() {
    let origin = Scenario::new(&[IgnoresRange]).over_wan(9);
    let partly = origin.watched_for(2_445).confirmed_by(&[VideoOnly]);
    let steps = [(from(0), 2_387), (Pause, 4_929), (Play, 9_000)];
    Trial::run(partly.then(&[VideoOnly], &steps)).assert_no_unnamed_difference();

    let origin = Scenario::new(&[IgnoresRange, NoRtpInfo]).over_wan(7);
    let picture = origin.then(&[VideoOnly], &[(from(0), 10_741), (Teardown, 500)]);
    let partly = picture.watched_for(2_781).confirmed_by(&[]);
    let steps = [(from(0), 4_252), (Pause, 4_213), (Play, 14_000)];
    Trial::run(partly.then(&[], &steps)).assert_no_unnamed_difference();
}

#[test]
fn for_another_speed_on_a_channel_with_time_shift() {
    let steps = [(from(0), 6_000), (FastForward, 3_000)];
    let trial = Trial::run(third_live_viewer(&[Live, TimeShift], &steps));
    trial.assert_no_unnamed_difference();
    for case in trial.cases() {
        assert!(!matches!(case.kind(), Kind::Repeat { .. }), "{case}");
    }
}

#[test]
fn for_a_resume_on_a_channel_with_time_shift() {
    let steps = [(from(0), 3_000), (Pause, 4_000), (Play, 3_000)];
    assert_same_and_saves(0.3, third_live_viewer(&[Live, TimeShift], &steps));
}

#[test]
fn for_a_seek_into_a_channels_past() {
    assert_same(third_live_viewer(&[Live, TimeShift], &[(from(2_000), 3_000)]));
    assert_same(third_live_viewer(&[Live, TimeShift], &[(from(0), 3_000), (from(2_000), 3_000)]));
}

#[test]
fn and_one_viewers_past_is_not_anothers_present() {
    let probe = [(from(0), 5_000), (Teardown, 500)];
    let known_to_be_live =
        || Scenario::new(&[Live, TimeShift]).then(&[], &probe).beside(2_300, &[], &probe);
    for past in [[(Pause, 4_000), (Play, 15_000)], [(Pause, 500), (from(1_000), 18_500)]] {
        let shifted = known_to_be_live().then(&[], &[(from(0), 2_000), past[0], past[1]]);
        assert_same(shifted.beside(12_000, &[], &[(from(0), 5_000)]));
    }
}

#[test]
fn and_a_viewer_who_is_live_again_shares_again() {
    let steps = [(from(0), 2_000), (Pause, 2_000), (PlayNow, 25_000)];
    assert_same_and_saves(0.75, third_live_viewer(&[Live, TimeShift], &steps));
    let steps = [(from(0), 2_000), (Pause, 2_000), (Play, 25_000)];
    assert_same_and_saves(0.75, third_live_viewer(&[Live], &steps));
}

#[test]
fn and_an_earlier_stall_does_not_delay_a_live_viewer_who_takes_over() {
    let origin = Scenario::new(&[Live, ClaimsDuration]);
    let first = origin.then(&[Tcp], &[(from(0), 724), (FastForward, 12_000)]);
    let leader = first.beside(628, &[LossyPath], &[(from(0), 21_695), (Teardown, 500)]);
    let steps = [(Play, 972), (Pause, 2_327), (from(4_000), 937), (from(8_000), 20_000)];
    Trial::run(leader.beside(4_524, &[], &steps)).assert_no_unnamed_difference();
}

#[test]
fn and_a_play_while_playing_live_changes_nothing() {
    assert_same_and_saves(0.9, third_live_viewer(&[Live], &[(from(0), 3_000), (Play, 3_000)]));
}

#[test]
fn for_a_question_about_the_position() {
    let steps = [(from(0), 5_500), (AskPosition, 1_000), (AskPosition, 1_000)];
    assert_same_and_saves(0.9, hit(&[], &[], &steps));
    assert_same_and_saves(0.9, hit(&[RefusesPause], &[], &steps));
    assert_same(Scenario::new(&[]).watched_for(6_500).then(&[], &steps));
}

#[test]
fn and_that_question_costs_no_stall_at_the_next_gap() {
    let stream = Scenario { format: Format::TransportStream, ..Scenario::new(&[]) }.over_wan(14);
    let first = Scenario { fast_start: true, ..stream };
    let partly = first.then(&[Guest], &[(from(1_500), 6_860), (Teardown, 500)]).confirmed_by(&[]);
    assert_same_and_saves(
        0.1,
        partly.then(&[NamesTheEnd], &[(from(0), 4_450), (AskPosition, 14_000)]),
    );
}

#[test]
fn an_origin_that_echoes_ranges_skips_nothing_when_it_takes_over() {
    let first = Scenario::new(&[EchoesRange]).over_wan(2).then(&[], &[(from(1_900), 12_000)]);
    let steps = [(from(1_000), 4_134), (FastForward, 2_000)];
    let trial = Trial::run(first.beside(2_983, &[], &steps));
    trial.assert_no_unnamed_difference();
    let (boxed, direct) = (trial.boxed.packets_sent[1], trial.direct.packets_sent[1]);
    assert!(boxed < direct, "the cache has served nothing");
}
