//! A recording that is played by clock time is cached, and each viewer gets its own dates and numbers.

use super::*;

const RECORDERS: [&[OriginTrait]; 6] = [
    &[PlaysByClock],
    &[StampsFrames],
    &[StampsFrames, CameraClock, IsGStreamer],
    &[RecordingHasGap, CameraClock],
    &[RecordingHasGap, TimestampsLeap, LeavesRangeOpen],
    &[TimestampsLeap, LeavesRangeOpen],
];

/// A viewer of a recording that one viewer has watched, and whose start another has.
fn third(
    origin: &[OriginTrait],
    viewer: &[super::super::scenario::ViewerTrait],
    steps: &[(Action, i64)],
) -> Scenario {
    let second = [(from(2_000), 4_000), (Teardown, 500)];
    Scenario::new(origin).watched().then(viewer, &second).then(viewer, steps)
}

#[test]
fn a_stretch_that_is_cached_costs_only_its_last_group_of_pictures() {
    for origin in RECORDERS {
        for viewer in [&[][..], &[Tcp]] {
            assert_same_and_saves(0.7, third(origin, viewer, &[(between(1_000, 13_000), 16_000)]));
            assert_same_and_saves(0.6, third(origin, viewer, &[(from(2_500), 17_000)]));
        }
    }
}

#[test]
fn seeks_and_pauses_are_served_from_the_cache() {
    let steps = [
        (from(4_500), 2_000),
        (from(1_000), 2_000),
        (Pause, 1_000),
        (Play, 2_000),
        (from(8_300), 1_500),
    ];
    for origin in RECORDERS {
        assert_same_and_saves(0.85, third(origin, &[Tcp], &steps));
    }
}

#[test]
fn stretches_that_overlap_share_what_they_have_in_common() {
    for origin in RECORDERS {
        let earlier = Scenario::new(origin).then(&[], &[(between(0, 11_000), 12_000)]);
        // Of the 9 s, a GOP goes to the comparison, two to the handover, and one to the range's end.
        assert_same_and_saves(0.15, earlier.then(&[], &[(between(2_000, 15_500), 15_000)]));
    }
}

#[test]
fn the_end_of_one_viewers_range_is_not_the_end_of_the_recording() {
    for origin in RECORDERS {
        let earlier = Scenario::new(origin).then(&[], &[(between(0, 7_000), 9_000)]);
        let earlier = earlier.then(&[], &[(between(0, 7_000), 9_000)]);
        assert_same(earlier.then(&[], &[(from(0), 19_000)]));
    }
}

#[test]
fn another_users_copy_is_not_served() {
    let origin = Scenario::new(&[StampsFrames, VariesByUser]);
    let early = [(between(0, 7_000), 8_000)];
    let both = origin.then(&[], &early).then(&[Guest], &[(from(8_000), 9_000)]).then(&[], &early);
    assert_same(both.then(&[], &[(from(0), 1_000), (from(8_000), 3_000)]));
}

#[test]
fn a_session_may_begin_with_no_date() {
    let steps = [(Play, 1_000), (from(2_000), 12_000)];
    assert_same_and_saves(0.5, third(&[PlaysByClock], &[], &steps));
}

#[test]
fn another_speed_comes_from_the_origin() {
    let steps = [(from(0), 2_000), (FastForward, 2_000), (from(2_000), 3_000)];
    assert_same(third(&[StampsFrames], &[], &steps));
}

#[test]
fn a_viewer_may_pause_near_the_end_of_its_range() {
    let steps = [(from(9_300), 3_900), (Pause, 3_000), (Play, 9_000)];
    assert_same(hit(&[PlaysByClock], &[], &steps));
}

#[test]
fn a_recorder_that_states_no_end_and_hangs_up_there_is_not_asked_again() {
    let origin = [StampsFrames, LeavesRangeOpen, ClosesAtEnd];
    Trial::run(hit(&origin, &[], &[(from(0), 19_000)])).assert_no_unnamed_difference();
}

#[test]
fn an_event_is_not_lost_from_a_recording_that_is_otherwise_cached() {
    assert_same(hit(&[StampsFrames, ReportsEvents], &[], &[(from(0), 19_000)]));
}

#[test]
fn a_recorder_that_states_no_end_and_falls_silent_there_is_not_asked_again() {
    let origin = [StampsFrames, LeavesRangeOpen, NoBye];
    Trial::run(hit(&origin, &[], &[(from(0), 55_000)])).assert_no_unnamed_difference();
}

#[test]
fn a_fill_that_crosses_a_gap_in_the_recording_does_not_show_that_the_origin_cannot_seek() {
    let later_part = Scenario::new(&[TimestampsLeap]).then(&[], &[(from(10_000), 7_000)]);
    assert_same(later_part.then(&[], &[(from(7_000), 12_000)]));
    assert_same(hit(&[TimestampsLeap], &[VideoOnly, IsMedia3], &[(from(6_300), 12_000)]));
}
