//! What the origin grants, refuses and announces reaches the viewer, after PLAY too.

use super::*;

#[test]
fn when_it_throws_a_viewer_off() {
    assert_same_and_saves(0.9, hit(&[], &[], &[(from(0), 3_000), (GetThrownOff, 3_000)]));
}

#[test]
fn when_it_ends_a_session_and_keeps_the_connection() {
    let steps = [(from(0), 3_000), (GetThrownOff, 3_000), (KeepAlive, 1_000)];
    for way in [DismissesWithBye, DismissesWithNotice] {
        for viewer in [&[][..], &[Tcp]] {
            assert_same_and_saves(0.9, hit(&[way], viewer, &steps));
            assert_same(third_live_viewer(&[Live, way], &steps));
        }
    }
    assert_same(hit(&[DismissesWithNotice, DigestAuth], &[], &steps));
}

#[test]
fn and_a_viewer_whom_it_has_thrown_off_does_not_move_to_the_cache() {
    for way in [DismissesWithNotice, DismissesSilently] {
        let first = Scenario::new(&[way]).then(&[], &[(from(0), 905), (GetThrownOff, 20_000)]);
        let trial = Trial::run(first.beside(989, &[], &[(from(0), 19_000)]));
        let seen = &trial.boxed.transcripts[0].rtp;
        assert!(seen.last().unwrap().at < seen[0].at + Micros::secs(5), "{way:?}");
    }
}

#[test]
fn and_its_goodbye_to_one_viewer_ends_no_others_title() {
    let first =
        Scenario::new(&[DismissesWithBye]).then(&[], &[(from(0), 9_000), (GetThrownOff, 500)]);
    let trial = Trial::run(first.beside(1_400, &[], &[(from(0), 24_000)]));
    let (direct, boxed) = (&trial.direct.transcripts[1], &trial.boxed.transcripts[1]);
    assert_eq!(boxed.rtp.len(), direct.rtp.len());
}

#[test]
fn and_its_goodbye_reaches_the_viewer_whom_it_throws_off() {
    let steps = [(from(0), 3_000), (GetThrownOff, 3_000)];
    let trial = Trial::run(hit(&[DismissesWithBye], &[], &steps));
    let reports = &trial.boxed.transcripts.last().unwrap().rtcp;
    assert_eq!(reports.iter().filter(|rtcp| Notice::parse(&rtcp.bytes).bye).count(), 2);
}

#[test]
fn when_a_refused_request_is_the_first_sign_that_it_has_ended_a_session() {
    for origin in [&[DismissesSilently][..], &[DismissesSilently, DigestAuth]] {
        for request in [KeepAlive, Options] {
            let steps = [(from(0), 3_000), (GetThrownOff, 50), (request, 9_000)];
            assert_same(hit(origin, &[], &steps));
        }
    }
    let steps = [(from(0), 3_000), (GetThrownOff, 50), (from(8_000), 9_000)];
    assert_same(hit(&[DismissesSilently], &[], &steps));
}

#[test]
fn when_a_refusal_follows_its_goodbye_to_a_viewer_for_whom_the_box_cannot_sign() {
    let origin = [DismissesWithBye, DigestAuth];
    for request in [Pause, FastForward, from(8_000)] {
        // The origin is still playing the gap in one, and has played the title's end in the other.
        let steps = [(from(0), 720), (GetThrownOff, 2_000), (request, 9_000)];
        let partly = Scenario::new(&origin).watched_for(8_700).confirmed_by(&[]);
        let late_steps = [(from(0), 5_000), (GetThrownOff, 1_000), (request, 9_000)];
        for scenario in [partly.then(&[], &steps), hit(&origin, &[], &late_steps)] {
            let trial = Trial::run(scenario);
            let seen = trial.boxed.transcripts.last().unwrap();
            let refused = seen.exchanges.last().unwrap();
            assert_eq!(refused.statuses(), [403]);
            assert!(seen.rtp.last().unwrap().at <= refused.replies[0].0, "{request:?}");
        }
    }
}

#[test]
fn in_the_headers_of_its_refusal_to_set_a_session_up_again() {
    let steps = [(between(11_000, 12_274), 7_200), (GetThrownOff, 900), (from(11_400), 1_000)];
    let trial = Trial::run(hit(&[DismissesWithNotice, RefusesPause], &[Tcp], &steps));
    let seek = trial.boxed.transcripts.last().unwrap().exchanges.last().unwrap();
    assert_eq!(seek.statuses(), [403]);
    assert_eq!(seek.replies[0].1.session(), None);
}

#[test]
fn in_the_date_of_a_goodbye_that_follows_the_titles_end() {
    let steps =
        [(from(0), 3_000), (FastForward, 1_000), (from(14_800), 3_200), (GetThrownOff, 1_000)];
    assert_same(hit(&[DismissesWithBye], &[Tcp], &steps));
}

#[test]
fn when_it_says_that_it_will_play_past_the_end_of_a_range() {
    assert_same(hit(&[IgnoresRange], &[], &[(between(0, 1_232), 4_000)]));
}

#[test]
fn when_it_hangs_up_on_a_viewer_for_whom_the_box_cannot_sign() {
    let trial = Trial::run(hit(&[DigestAuth], &[], &[(from(0), 5_000), (GetThrownOff, 9_000)]));
    let (direct, boxed) = (trial.direct.transcripts.last(), trial.boxed.transcripts.last());
    let late = boxed.unwrap().hung_up_on.unwrap() - direct.unwrap().hung_up_on.unwrap();
    assert!(late <= Micros::secs(5), "{late} s late");
}

#[test]
fn in_where_it_says_that_it_has_paused() {
    let steps = [(from(0), 5_000), (Pause, 1_000), (Play, 5_000), (Pause, 500), (Pause, 500)];
    assert_same_and_saves(0.9, hit(&[StatesPausePoint], &[], &steps));
    assert_same(Scenario::new(&[StatesPausePoint]).watched_for(7_000).then(&[], &steps));
}

#[test]
fn when_it_throws_off_a_viewer_whose_session_the_box_has_torn_down() {
    let steps = [(from(0), 3_000), (GetThrownOff, 3_000)];
    assert_same_and_saves(0.9, hit(&[RefusesPause], &[], &steps));
}

#[test]
fn when_it_refuses_to_set_a_session_up_again_for_a_seek() {
    let steps = [(from(0), 1_300), (GetThrownOff, 1_000), (from(9_500), 7_000)];
    let trial = Trial::run(hit(&[RefusesPause, ClosesAfterTeardown], &[Tcp], &steps));
    let seen = trial.boxed.transcripts.last().unwrap();
    let seek = seen.exchanges.last().unwrap();
    assert_eq!(seek.statuses(), [403]);
    assert!(seen.rtp.last().unwrap().at <= seek.replies[0].0);
}

#[test]
fn when_it_refuses_the_seek_of_a_viewer_whom_another_follows() {
    let steps = [(from(0), 10_150), (from(1_300), 9_000)];
    let first = Scenario::new(&[RefusesSeeks, HasDefaultStart]).then(&[], &steps);
    let trial = Trial::run(first.beside(6_400, &[], &[(Play, 9_000)]));
    assert_eq!(trial.boxed.transcripts[0].exchanges.last().unwrap().statuses(), [457]);
}

#[test]
fn when_it_refuses_a_viewer_who_has_come_back_with_a_question() {
    let steps = [
        (from(0), 1_400),
        (Pause, 1_400),
        (Play, 1_400),
        (GetThrownOff, 1_000),
        (AskPosition, 9_000),
    ];
    let trial = Trial::run(hit(&[RefusesPause], &[ConnectionPerRequest], &steps));
    let seen = trial.boxed.transcripts.last().unwrap();
    let question = seen.exchanges.last().unwrap();
    assert_eq!(question.statuses(), [403]);
    assert!(seen.rtp.last().unwrap().at <= question.replies[0].0);
}

#[test]
fn in_the_date_that_it_gives_a_live_play() {
    for origin in [&[Live, RepliesWithDate][..], &[Live, RepliesWithDate, CameraClock]] {
        let stay = [(from(0), 20_000)];
        let two = Scenario::new(origin).then(&[], &stay).beside(2_300, &[], &stay);
        assert_same_and_saves(0.9, two.beside(5_500, &[], &[(from(0), 6_000)]));
    }
}

#[test]
fn in_a_report_that_came_before_the_viewer_moved_to_the_cache() {
    let origin = Scenario::new(&[ReportsFirst, CameraClock, NoRtpInfo]).over_wan(19);
    let first = origin.then(&[], &[(from(2_300), 4_000)]);
    assert_same(first.beside(1_590, &[], &[(from(5_100), 6_000)]));
}

#[test]
fn when_it_offers_to_send_lost_packets_again() {
    let (boxed, direct) = assert_same(hit(&[Retransmits], &[], &[(from(0), 5_000)]));
    assert_eq!(boxed, direct);
    let stay = [(from(0), 20_000), (Teardown, 500)];
    let over_tcp = Scenario::new(&[Retransmits]).then(&[Tcp], &stay).confirmed_by(&[Tcp]);
    assert_same_and_saves(0.9, over_tcp.then(&[Tcp], &[(from(0), 2_000)]));
}

#[test]
fn when_it_refuses_to_pause_a_viewer_whom_another_follows() {
    let origin = Scenario { format: Format::Opaque, ..Scenario::new(&[RefusesPause]) }.over_wan(5);
    let leader = origin.then(&[VideoOnly], &[(from(0), 3_190), (Pause, 3_000)]);
    let second = leader.beside(277, &[], &[(from(0), 1_357), (FastForward, 4_000)]);
    assert_same(second.beside(1_706, &[], &[(from(0), 4_000)]));
}

#[test]
fn when_it_ignores_the_end_of_a_range_and_cannot_be_stopped() {
    let trusted = Scenario::new(&[DigestAuth, IgnoresRange]).watched().watched();
    assert_same(trusted.then(&[], &[(between(200, 3_614), 6_000)]));
}

#[test]
fn in_its_goodbye_although_a_seek_has_crossed_that() {
    let first = Scenario::new(&[AnnouncesEnd]).over_wan(18);
    let steps = [(from(13_300), 4_000), (from(7_300), 12_000)];
    assert_same(Scenario { format: Format::TransportStream, ..first }.then(&[], &steps));
}

#[test]
fn in_what_it_says_of_its_own_accord() {
    assert_same(hit(&[SendsAppPackets], &[], &[(from(0), 9_000)]));
    assert_same(hit(&[AnnouncesChapter], &[], &[(from(0), 9_000)]));
    assert_same_and_saves(0.9, hit(&[AnnouncesEnd], &[], &[(from(0), 19_000)]));
}

#[test]
fn in_reporting_before_the_first_packet_of_a_seek() {
    let steps = [(from(0), 3_000), (from(8_000), 3_000), (FastForward, 2_000)];
    assert_same_and_saves(0.4, hit(&[ReportsFirst], &[], &steps));
}

#[test]
fn in_its_reports_to_a_viewer_who_shares_the_first_play() {
    let stay = [(from(0), 12_000)];
    let first = Scenario::new(&[CameraClock]).then(&[], &stay);
    assert_same_and_saves(0.8, first.beside(500, &[], &stay));
}

#[test]
fn in_whether_it_says_goodbye_at_the_end_of_a_range() {
    assert_same_and_saves(0.9, hit(&[NoBye], &[], &[(between(2_000, 6_000), 6_000)]));
}

#[test]
fn and_a_range_that_ends_in_the_last_frame_does_not_end_the_title() {
    assert_same(hit(&[AnnouncesEnd], &[], &[(between(12_000, 15_930), 6_000)]));
}

#[test]
fn when_it_states_only_the_end_that_it_is_asked_for() {
    let partly = Scenario::new(&[LeavesRangeOpen]).watched_for(9_000);
    let trusted = partly.confirmed_by(&[]);
    assert_same_and_saves(0.3, trusted.then(&[NamesTheEnd], &[(from(0), 19_000)]));
}

#[test]
fn and_a_resume_that_the_box_answers_states_no_end_either() {
    let steps = [(between(10_000, 16_000), 2_000), (Play, 2_000)];
    assert_same_and_saves(0.9, hit(&[LeavesRangeOpen, RefusesPause], &[], &steps));
}

#[test]
fn in_the_entries_of_rtp_info_for_tracks_that_the_viewer_has_not_set_up() {
    let steps = [(from(0), 3_000), (from(8_000), 3_000)];
    assert_same_and_saves(0.8, hit(&[ListsEveryTrack], &[VideoOnly], &steps));
}

#[test]
fn in_timestamps_that_tell_the_time_on_a_reference_clock() {
    let trial = Trial::run(third_live_viewer(&[Live, HasReferenceClock], &[(from(0), 5_000)]));
    assert!(trial.boxed.transcripts == trial.direct.transcripts);
}

#[test]
fn in_the_timestamps_of_a_live_stream_whose_leader_has_stopped() {
    let origin = Scenario::new(&[Live, RepliesWithDate]).over_wan(2);
    let first = origin.then(&[VideoOnly, Guest], &[(Play, 2_046), (Pause, 3_000)]);
    let leader = first.beside(1_386, &[Guest], &[(from(0), 1_931), (ReportBuffer, 4_000)]);
    Trial::run(leader.beside(270, &[], &[(from(0), 3_500)])).assert_no_unnamed_difference();
}

#[test]
fn when_it_grants_only_a_preview() {
    assert_same_and_saves(0.9, hit(&[GuestsGetPreview], &[Guest], &[(from(0), 9_000)]));
}

#[test]
fn and_a_resume_that_the_box_answers_keeps_to_that() {
    let steps = [(from(0), 3_400), (Pause, 100), (Play, 5_000)];
    assert_same(hit(&[GuestsGetPreview, RefusesPause], &[Guest, NamesTheEnd], &steps));
}

#[test]
fn and_a_preview_is_not_taken_for_the_title() {
    for origin in [&[GuestsGetPreview][..], &[GuestsGetPreview, NoDuration]] {
        let preview = [(from(0), 9_000), (Teardown, 500)];
        let guests = Scenario::new(origin).then(&[Guest], &preview).then(&[Guest], &preview);
        assert_same(guests.watched());
    }
}

#[test]
fn when_it_refuses_to_pause() {
    assert_same_and_saves(0.9, hit(&[RefusesPause], &[], &[(from(0), 3_000), (Pause, 1_000)]));
}

#[test]
fn when_it_ignores_a_seek() {
    assert_same(hit(&[IgnoresRange], &[], &[(from(12_000), 2_000)]));
    assert_same(hit(&[IgnoresRange], &[], &[(from(2_400), 2_000)]));
    assert_same(hit(&[IgnoresRange, IsGStreamer], &[], &[(from(12_000), 2_000)]));
    assert_same(hit(&[IgnoresRange, IsGStreamer, RefusesPause], &[], &[(from(2_000), 2_000)]));
}

#[test]
fn and_a_viewer_whose_seek_it_ignores_in_mid_play_goes_on_from_the_cache() {
    let steps = [(from(0), 5_000), (from(12_000), 2_000), (Pause, 100), (from(1_000), 12_000)];
    assert_same_and_saves(0.9, hit(&[IgnoresRange], &[], &steps));
    let steps = [(from(0), 5_000), (ReportBuffer, 3_000), (Pause, 1_000), (Play, 2_000)];
    for origin in [IgnoresRange, RefusesSeeks] {
        assert_same(hit(&[origin], &[], &steps));
    }
}

#[test]
fn but_a_seek_may_land_just_where_the_box_has_stopped_the_origin() {
    let steps = [(from(2_600), 2_270), (Pause, 90), (Play, 3_980), (from(5_700), 4_000)];
    let origin = Scenario::new(&[NoDuration]).over_wan(3).watched().watched();
    assert_same(origin.confirmed_by(&[]).then(&[], &steps));
}

#[test]
fn and_its_packets_before_a_seek_arrive_although_it_does_not_number_its_plays() {
    let steps = [(from(0), 6_000), (from(10_000), 2_000), (from(0), 3_000)];
    assert_same(Scenario::new(&[NoRtpInfo]).over_wan(25).then(&[], &steps));
}

#[test]
fn in_the_dates_that_it_gives_its_pictures() {
    let steps = [(from(0), 3_000), (from(9_000), 3_000)];
    assert_same_and_saves(0.9, hit(&[CameraClock], &[], &steps));
    assert_same_and_saves(0.9, third_live_viewer(&[Live, CameraClock], &[(from(0), 6_000)]));
}

#[test]
fn in_the_headers_of_a_reply_that_only_another_viewer_has_had() {
    let leader = Scenario::new(&[HasExpired]).then(&[], &[(from(0), 4_500), (Pause, 2_000)]);
    assert_same(leader.beside(1_800, &[], &[(from(0), 4_000)]));
}

#[test]
fn in_its_clock_although_a_live_leader_has_fallen_silent() {
    let origin = Scenario {
        format: Format::Opaque,
        ..Scenario::new(&[Live, RepliesWithDate, DismissesSilently])
    };
    let leader = origin.over_wan(13).then(&[Tcp], &[(from(0), 3_450), (GetThrownOff, 9_000)]);
    Trial::run(leader.beside(2_304, &[VideoOnly], &[(from(0), 9_000)]))
        .assert_no_unnamed_difference();
}

#[test]
fn in_how_it_words_its_replies() {
    for wording in [IsGStreamer, NoRtpInfo, LeavesRangeOpen] {
        let steps = [(from(0), 2_000), (Pause, 1_000), (Play, 2_000)];
        assert_same_and_saves(0.9, hit(&[wording], &[], &steps));
    }
}

#[test]
fn but_its_goodbye_to_the_first_viewer_of_a_live_stream_is_for_that_one_alone() {
    let first = Scenario::new(&[Live, CountsFromZero, DismissesWithBye]).over_wan(5);
    let first = first.then(&[Tcp], &[(from(0), 6_982), (GetThrownOff, 9_000)]);
    let second = first.beside(432, &[Tcp], &[(from(0), 2_713)]);
    let trial = Trial::run(second.beside(1_508, &[Tcp, French], &[(from(0), 15_000)]));
    trial.assert_no_unnamed_difference();
    let last = trial.boxed.transcripts[2].rtp.last().unwrap();
    assert!(last.at > trial.scenario.viewers[2].leaves() - Micros::millis(200));
}

#[test]
fn and_a_play_of_which_it_grants_nothing_is_answered_at_once() {
    let trial = Trial::run(hit(&[GuestsGetPreview], &[Guest], &[(from(8_100), 2_000)]));
    let play = trial.boxed.transcripts.last().unwrap().exchanges.last().unwrap();
    assert_eq!(play.replies[0].0 - play.sent, trial.scenario.wan_delay * 2);
}

/// How long the last viewer's media has gone on after this many milliseconds of its play.
fn played_on_after(millis: i64, scenario: Scenario) -> Micros {
    let at = scenario.viewers.last().unwrap().steps[0].at + Micros::millis(millis);
    let trial = Trial::run(scenario);
    trial.assert_no_unnamed_difference();
    trial.boxed.transcripts.last().unwrap().rtp.last().unwrap().at - at
}

#[test]
fn a_digest_viewer_stops_soon_after_any_refusal_if_it_has_been_thrown_off() {
    let steps = [(from(0), 3_000), (GetThrownOff, 1_000), (FastForward, 9_000)];
    let scenario = hit(&[DigestAuth, DismissesSilently], &[], &steps);
    assert!(played_on_after(4_000, scenario) < Micros::secs(2));
}

#[test]
fn and_soon_after_a_goodbye_that_ends_no_play() {
    let steps = [(from(0), 5_000), (GetThrownOff, 9_000)];
    let scenario = hit(&[DigestAuth, DismissesWithBye], &[], &steps);
    assert!(played_on_after(5_000, scenario) < Micros::secs(2));
}

#[test]
fn and_after_a_hang_up_that_comes_before_the_usual_goodbye() {
    let steps = [(from(0), 1_000), (GetThrownOff, 9_000)];
    let scenario = hit(&[DigestAuth, EchoesRange], &[], &steps);
    assert!(played_on_after(1_000, scenario) < Micros::secs(4));
}

#[test]
fn a_viewer_can_be_thrown_off_after_the_origin_has_hung_up_at_the_end_of_its_gap() {
    let partly = Scenario::new(&[ClosesAtEnd]).watched_for(14_000).confirmed_by(&[]);
    let scenario = partly.then(&[], &[(from(0), 7_000), (GetThrownOff, 9_000)]);
    assert!(played_on_after(7_000, scenario) < Micros::secs(1));
}
