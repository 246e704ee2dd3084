//! Who asks and how can change what comes, and a live stream can look like a recording.

use super::*;

#[test]
fn each_language_is_a_title_of_its_own() {
    let french = hit(&[VariesByLanguage], &[French], &[(from(0), 19_000), (Teardown, 500)]);
    assert_same_and_saves(0.9, french.confirmed_by(&[French]).then(&[French], &[(from(0), 2_000)]));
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
    assert_same(Scenario::new(&[HasDefaultStart]).watched_for(9_000).then(&[], &[(Play, 2_000)]));
    assert_same(hit(&[HasDefaultStart, IsGStreamer], &[], &[(Play, 2_000)]));
}

#[test]
fn a_live_stream_may_state_a_duration() {
    assert_same(hit(&[Live, ClaimsDuration], &[], &[(from(0), 2_000)]));
    let camera = Scenario::new(&[Live, ClaimsDuration, RepliesWithDate]);
    let steps =
        [(from(4_400), 3_550), (Pause, 690), (Play, 3_110), (Pause, 120), (from(3_000), 2_000)];
    let two = camera.then(&[], &[(from(0), 6_110)]).beside(3_220, &[], &[(from(1_800), 19_000)]);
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
