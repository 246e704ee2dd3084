//! Named dialogues in which a viewer must see what it would with no box.

use millpond::wire::rtcp::Notice;

use super::Trial;
use super::compare::Kind;
use super::listed::{between, from, hit};
use super::scenario::Action::*;
use super::scenario::OriginTrait::*;
use super::scenario::ViewerTrait::{
    ConnectionPerRequest, French, Guest, IsMedia3, LossyPath, NamesTheEnd, SecondConnection,
    SendsBlankLine, SetsByHeader, SetsByOwnMethod, Tcp, VideoOnly,
};
use super::scenario::{Action, Format, OriginTrait, Scenario};
use crate::world::Micros;

/// Nothing may differ but the time of a reply. Returns how many packets the origin sent for the last viewer, through the box and with none.
#[track_caller]
fn assert_same(scenario: Scenario) -> (usize, usize) {
    let trial = Trial::run(scenario);
    let mut others = Vec::new();
    for case in trial.cases() {
        if super::listed::name_of(&case) != Some("later_reply") {
            others.push(case.to_string());
        }
    }
    assert!(others.is_empty(), "{others:#?}");
    (*trial.boxed.packets_sent.last().unwrap(), *trial.direct.packets_sent.last().unwrap())
}

/// The same, and the cache has saved the origin at least this share of the last viewer's packets.
#[track_caller]
fn assert_same_and_saves(share: f64, scenario: Scenario) {
    let (boxed, direct) = assert_same(scenario);
    assert!(boxed as f64 <= direct as f64 * (1.0 - share), "{boxed} packets against {direct}");
}

/// A viewer who joins a live title that two others are watching, which has shown the box that it is live.
fn third_live_viewer(origin: &[OriginTrait], steps: &[(Action, i64)]) -> Scenario {
    let stay = [(from(0), 40_000)];
    Scenario::new(origin).then(&[], &stay).beside(2_300, &[], &stay).beside(4_400, &[], steps)
}

mod the_origin_is_where_the_viewer_is {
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
        let steps =
            [(from(0), 2_644), (Pause, 4_664), (Play, 2_093), (Pause, 1_817), (Play, 9_000)];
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
        assert!(!trial.cases().iter().any(|case| matches!(case.kind(), Kind::Repeat { .. })));
    }

    #[test]
    fn for_a_resume_on_a_channel_with_time_shift() {
        let steps = [(from(0), 3_000), (Pause, 4_000), (Play, 3_000)];
        assert_same_and_saves(0.3, third_live_viewer(&[Live, TimeShift], &steps));
    }

    #[test]
    fn for_a_seek_into_a_channels_past() {
        assert_same(third_live_viewer(&[Live, TimeShift], &[(from(2_000), 3_000)]));
        assert_same(third_live_viewer(
            &[Live, TimeShift],
            &[(from(0), 3_000), (from(2_000), 3_000)],
        ));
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
        let stream =
            Scenario { format: Format::TransportStream, ..Scenario::new(&[]) }.over_wan(14);
        let first = Scenario { fast_start: true, ..stream };
        let partly =
            first.then(&[Guest], &[(from(1_500), 6_860), (Teardown, 500)]).confirmed_by(&[]);
        assert_same_and_saves(
            0.1,
            partly.then(&[NamesTheEnd], &[(from(0), 4_450), (AskPosition, 14_000)]),
        );
    }
}

mod the_origins_word_stands {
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
        let origin =
            Scenario { format: Format::Opaque, ..Scenario::new(&[RefusesPause]) }.over_wan(5);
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
}

mod a_url_is_not_proof_of_content {
    use super::*;

    #[test]
    fn each_language_is_a_title_of_its_own() {
        let french = hit(&[VariesByLanguage], &[French], &[(from(0), 19_000), (Teardown, 500)]);
        assert_same_and_saves(
            0.9,
            french.confirmed_by(&[French]).then(&[French], &[(from(0), 2_000)]),
        );
    }

    #[test]
    fn a_title_that_has_expired_is_compared_at_every_play() {
        let steps = [(from(0), 9_000)];
        let (fresh, _) = assert_same(hit(&[], &[], &steps));
        let (expired, direct) = assert_same(hit(&[HasExpired], &[], &steps));
        assert!((fresh * 2..direct / 2).contains(&expired), "{fresh} and {expired} of {direct}");
    }

    #[test]
    fn each_user_gets_its_own_content_although_nothing_says_that_it_varies() {
        let plays = [(from(0), 5_000), (Teardown, 500)];
        assert_same(hit(&[VariesByUser], &[], &plays).then(&[Guest], &plays).then(&[], &plays));
    }

    #[test]
    fn and_two_users_of_another_version_do_not_make_a_recording_live() {
        let stay = [(from(0), 12_000)];
        let guest = Scenario::new(&[VariesByUser, NoDuration]).then(&[Guest], &stay);
        let steps = [(from(0), 4_000), (Pause, 3_000), (Play, 3_000)];
        assert_same(guest.beside(3_090, &[], &stay).beside(1_510, &[], &steps));
    }

    #[test]
    fn a_loss_at_a_gap_repeats_no_frame_of_an_unknown_codec() {
        let first = Scenario { format: Format::Opaque, ..Scenario::new(&[]) }.over_wan(4);
        let second = first.watched_for(8_850).then(&[LossyPath], &[(from(0), 12_000)]);
        let trial = Trial::run(Scenario { fast_start: true, ..second });
        trial.assert_no_unnamed_difference();
        assert!(trial.cases().iter().any(|case| matches!(case.kind(), Kind::Skip { .. })));
    }

    #[test]
    fn and_cannot_seek_from_its_own_into_anothers() {
        let guest = [(from(5_300), 4_100), (from(1_300), 3_000)];
        let first = Scenario::new(&[VariesByUser]).then(&[Guest], &guest);
        assert_same(first.beside(1_100, &[], &[(from(0), 9_000)]));
    }

    #[test]
    fn and_cannot_seek_into_what_another_has_stored_after_a_difference() {
        let guest = [(from(0), 20_000), (Teardown, 500)];
        let replaced = Scenario::new(&[VariesByUser]).watched_for(3_000).then(&[Guest], &guest);
        let trusted = replaced.watched_for(3_000).confirmed_by(&[]);
        assert_same(trusted.then(&[], &[(from(0), 1_000), (from(10_000), 3_000)]));
    }

    #[test]
    fn a_session_that_agrees_with_itself_earns_no_trust_for_others() {
        let guest = [(from(0), 9_000), (Teardown, 500)];
        let replaced = Scenario::new(&[VariesByUser]).watched_for(3_000).then(&[Guest], &guest);
        let again = [(from(0), 5_000), (from(0), 2_000), (Teardown, 500)];
        let (boxed, _) = assert_same(replaced.then(&[], &again).then(&[], &[(from(0), 1_000)]));
        assert!(boxed > 10, "the origin has sent only {boxed} packets to compare");
    }

    #[test]
    fn a_trusted_title_is_still_compared_at_every_play() {
        for start in [0, 6_000] {
            let trusted = Scenario::new(&[]).watched().confirmed_by(&[]);
            assert_same(trusted.replaced().then(&[], &[(from(start), 5_000)]));
        }
    }

    #[test]
    fn a_live_stream_may_pose_as_a_recording_in_every_reply() {
        let poser = [Live, ClaimsDuration, CountsFromZero, StartsAtLastKeyFrame];
        let probe = [(from(0), 400), (Teardown, 100)];
        let scenario = Scenario::new(&poser).starting_at(1_600).then(&[], &probe);
        assert_same(scenario.beside(600, &[], &[(from(0), 6_000)]).then(&[], &[(from(0), 3_000)]));
    }

    #[test]
    fn a_play_with_no_range_starts_where_the_origin_starts_it() {
        assert_same(hit(&[HasDefaultStart], &[], &[(Play, 2_000)]));
        assert_same(
            Scenario::new(&[HasDefaultStart]).watched_for(9_000).then(&[], &[(Play, 2_000)]),
        );
        assert_same(hit(&[HasDefaultStart, IsGStreamer], &[], &[(Play, 2_000)]));
    }

    #[test]
    fn a_live_stream_may_state_a_duration() {
        assert_same(hit(&[Live, ClaimsDuration], &[], &[(from(0), 2_000)]));
        let camera = Scenario::new(&[Live, ClaimsDuration, RepliesWithDate]);
        let steps =
            [(from(4_400), 3_550), (Pause, 690), (Play, 3_110), (Pause, 120), (from(3_000), 2_000)];
        let two =
            camera.then(&[], &[(from(0), 6_110)]).beside(3_220, &[], &[(from(1_800), 19_000)]);
        assert_same(two.beside(4_540, &[Guest], &steps));
    }

    #[test]
    fn two_plays_of_a_live_stream_may_start_at_the_same_key_frame() {
        let probe = [(from(0), 400), (Teardown, 100)];
        let scenario = Scenario::new(&[Live, StartsAtLastKeyFrame])
            .starting_at(1_600)
            .then(&[], &probe)
            .beside(600, &[], &[(from(0), 6_000), (Teardown, 500)]);
        assert_same(scenario.beside(18_000, &[], &[(from(0), 3_000)]));
    }

    #[test]
    fn the_end_of_a_range_is_not_the_end_of_the_title() {
        let steps =
            [(Play, 3_400), (between(2_200, 3_422), 3_900), (Pause, 3_000), (from(1_200), 6_000)];
        assert_same(Scenario::new(&[]).then(&[], &steps));
    }

    #[test]
    fn packets_from_before_a_short_seek_back_are_not_taken_for_new() {
        let steps = [(from(0), 1_000), (from(12_000), 600), (from(12_500), 2_000)];
        assert_same(Scenario::new(&[]).over_wan(25).watched_for(5_000).then(&[], &steps));
    }
}

mod sessions_are_not_connections {
    use super::*;

    #[test]
    fn a_viewer_may_open_a_connection_for_each_request() {
        let steps = [(from(0), 3_000), (KeepAlive, 1_000), (Pause, 1_000), (Play, 15_000)];
        assert_same_and_saves(0.9, hit(&[], &[ConnectionPerRequest], &steps));
        let partly_cached = Scenario::new(&[]).watched_for(9_000);
        assert_same_and_saves(
            0.3,
            partly_cached.then(&[ConnectionPerRequest], &[(from(0), 19_000)]),
        );
    }

    #[test]
    fn a_pause_may_come_over_a_second_connection() {
        assert_same_and_saves(
            0.9,
            hit(&[], &[SecondConnection], &[(from(0), 3_000), (Pause, 2_000)]),
        );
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
        let leader =
            Scenario::new(&[]).over_wan(25).then(&[], &[(from(0), 5_000), (Teardown, 9_000)]);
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
        let origin = Scenario { format: Format::TransportStream, ..Scenario::new(&[ClosesAtEnd]) }
            .over_wan(6);
        let first =
            origin.then(&[Tcp, Guest], &[(from(10_500), 2_812), (Pause, 150), (Play, 5_000)]);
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
}

mod a_viewer_who_starts_in_the_middle {
    use super::*;

    #[test]
    fn gets_the_origins_first_packet_if_it_will_discard_that() {
        let steps = [(from(6_000), 6_000)];
        let (plain, _) = assert_same(hit(&[], &[], &steps));
        let (media3, direct) = assert_same(hit(&[], &[IsMedia3], &steps));
        assert!((plain * 10..direct / 2).contains(&media3), "{plain} and {media3} of {direct}");
    }

    #[test]
    fn gets_a_live_key_frame_that_comes_while_its_play_is_with_the_origin() {
        let stay = [(from(0), 12_000)];
        let two = Scenario::new(&[Live]).over_wan(14).then(&[], &stay).beside(2_300, &[], &stay);
        assert_same_and_saves(0.9, two.beside(4_205, &[], &[(from(0), 3_000)]));
    }

    #[test]
    fn gets_the_first_key_frame_of_a_live_fill_that_began_between_two() {
        let steps = [(from(0), 760), (Pause, 109), (from(2_000), 14_000)];
        let first = Scenario::new(&[Live, CountsFromZero]).over_wan(17).then(&[], &steps);
        let second = first.beside(3_626, &[], &[(Play, 10_000)]);
        assert_same_and_saves(0.9, second.beside(5_741, &[], &[(from(0), 3_000)]));
    }

    #[test]
    fn does_not_start_at_parameter_sets_that_no_key_frame_follows() {
        let origin = Scenario::new(&[Live, TimeShift, ParameterSetsOnce]).over_wan(15);
        let first = origin.then(&[Tcp], &[(from(0), 3_541), (Pause, 3_000)]);
        let second = first.beside(2_083, &[Tcp], &[(from(0), 9_000)]);
        assert_same(second.beside(1_998, &[Tcp], &[(from(0), 2_000)]));
    }

    #[test]
    fn gets_the_parameter_sets_that_come_once_after_each_play() {
        assert_same_and_saves(0.5, hit(&[ParameterSetsOnce], &[], &[(from(3_000), 14_000)]));
        let live = third_live_viewer(&[Live, ParameterSetsOnce], &[(from(0), 20_000)]);
        assert_same_and_saves(0.75, live);
    }
}
