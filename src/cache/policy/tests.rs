use std::time::Duration;

use super::*;

/// Ranks three titles of 128 s and different sizes, of which slices 0 and 100 are listed. Each of
/// `plays` is a title and the last slice that its viewer sees.
fn played(policy: Policy, plays: &[(usize, usize)]) -> Ranking {
    let mut ranking = Ranking::new(1, 1);
    ranking.set_policy(policy, Layering::Oioo);
    for (title, size) in [10.0, 1.0, 100.0].into_iter().enumerate() {
        ranking.open(title, title as u64, 128.0);
        ranking.set_size(title, size);
        for slice in [0, 100] {
            ranking.set_listed(0, Piece { title, slice, layer: 0 }, true);
        }
    }
    for (stamp, &(title, last)) in (1..).zip(plays) {
        let mut viewer = ViewerPosition::default();
        ranking.touch(title, stamp);
        ranking.count_play(title, stamp as f64 * 3_600.0);
        viewer.note_played(slices(0, last));
        ranking.remove_viewer(title, viewer);
    }
    ranking
}

/// Returns the order of eviction, with each piece written as `title * 1000 + slice`.
fn order(ranking: &mut Ranking) -> Vec<usize> {
    ranking.refresh();
    ranking.lowest_first(0).map(|(_, piece)| piece.title * 1_000 + piece.slice).collect()
}

#[test]
fn each_policy_has_its_order() {
    let plays = [(0, 5), (0, 5), (0, 5), (2, 127), (2, 127), (1, 127)];
    for (policy, expected) in [
        (Policy::Lru, [100, 0, 2_100, 2_000, 1_100, 1_000]),
        (Policy::Lfu, [1_100, 1_000, 2_100, 2_000, 100, 0]),
        (Policy::Size, [2_100, 2_000, 100, 0, 1_100, 1_000]),
        (Policy::Hybrid([3.0, -1.0, 0.0]), [2_100, 2_000, 1_100, 1_000, 100, 0]),
        (Policy::Hybrid([0.0, 0.0, -1.0]), [100, 0, 2_100, 2_000, 1_100, 1_000]),
        (Policy::Segment, [100, 1_100, 1_000, 2_100, 2_000, 0]),
        (Policy::Prefix(Duration::from_secs(1)), [100, 2_100, 1_100, 0, 2_000, 1_000]),
    ] {
        assert_eq!(order(&mut played(policy, &plays)), expected, "{policy}");
    }
}

#[test]
fn only_admission_control_turns_away_a_title_that_is_being_played() {
    for (policy, first) in [(Policy::Lfu, 2_100), (Policy::LfuAdmission, 1_100)] {
        let mut ranking = played(policy, &[(0, 9), (0, 9), (0, 9), (2, 9), (2, 9), (1, 9)]);
        ranking.move_viewer(1, &mut ViewerPosition::default(), Some(120), 0);
        assert_eq!(order(&mut ranking)[0], first);
    }
}

#[test]
fn the_default_keeps_what_a_viewer_is_coming_to_and_what_people_get_to() {
    let mut plays = [(0, 5); 60];
    for play in plays[20..].iter_mut().step_by(4) {
        *play = (2, 127);
    }
    plays[0] = (1, 127);
    let mut ranking = played(Policy::Default, &plays);
    let order_before = order(&mut ranking);
    assert_eq!((order_before[0], order_before[5]), (1_100, 0));
    let place = |piece| order_before.iter().position(|&other| other == piece);
    assert!(place(100) < place(2_000), "few of the popular title's viewers get that far");

    let mut viewer = ViewerPosition::default();
    ranking.move_viewer(1, &mut viewer, Some(90), 0);
    assert_eq!(order(&mut ranking)[5], 1_100);
    ranking.move_viewer(1, &mut viewer, Some(101), 0);
    assert_eq!(order(&mut ranking), order_before);
}

#[test]
fn a_title_is_remembered_after_it_has_gone() {
    let mut ranking = played(Policy::Lfu, &[(0, 9), (0, 9), (1, 9)]);
    let pieces = [0, 100].map(|slice| Piece { title: 0, slice, layer: 0 });
    for piece in pieces {
        ranking.set_listed(0, piece, false);
    }
    ranking.close(0);
    assert_eq!(order(&mut ranking).len(), 4);
    ranking.open(0, 0, 128.0);
    ranking.set_listed(0, pieces[0], true);
    assert_eq!(order(&mut ranking).last(), Some(&0));
}
