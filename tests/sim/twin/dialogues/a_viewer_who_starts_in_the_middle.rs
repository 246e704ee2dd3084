//! Such a viewer gets what it needs to decode, and a live one comes close to the present.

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
