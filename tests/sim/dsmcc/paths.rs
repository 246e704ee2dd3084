//! Networks that refuse what the box sends, or take the server's media past it.

use millpond::engine::PathFault::{MediaUnseen, SendRefused};
use millpond::wire::dsmcc::{Ack, Command};

use super::lab::{Lab, PLAY};
use super::{BYTES_A_SECOND, cached, confirm, watch_all};
use crate::world::secs;

/// The viewer has had the title's end from the server, which took over at most a group of pictures
/// before the `had` bytes that came first.
#[track_caller]
fn assert_server_took_over(lab: &Lab, had: usize) {
    let (before, after) = lab.media.split_at(had);
    assert!(lab.file.starts_with(before) && lab.file.ends_with(after));
    let repeated = lab.media.len().checked_sub(lab.file.len());
    assert!(repeated.is_some_and(|bytes| bytes <= 2 * BYTES_A_SECOND), "{repeated:?}");
    assert!(!lab.has_session());
}

#[test]
fn a_hit_whose_datagrams_are_refused_goes_back_to_the_server() {
    let mut lab = cached(20);
    lab.select();
    let counted_before = lab.viewer_bytes();
    lab.command(PLAY);
    lab.run(secs(7.3));
    let had = lab.media.len();
    lab.acks.clear();
    lab.set_path_fault(Some(SendRefused));
    lab.run(secs(0.03));
    assert_eq!(lab.viewer_bytes() - counted_before, had as u64);
    lab.play_to_end();

    assert_server_took_over(&lab, had);
    assert_eq!(lab.acks, [Ack::END]);
}

#[test]
fn a_viewer_who_has_paused_finds_its_server_paused_in_the_same_place() {
    let mut lab = cached(20);
    lab.select();
    lab.command(PLAY);
    lab.run(secs(7.3));
    lab.command(Command::Pause);
    let had = lab.media.len();
    lab.set_path_fault(Some(SendRefused));

    assert!(lab.command(Command::Resume).accepted);
    lab.play_to_end();

    assert_server_took_over(&lab, had);
}

#[test]
fn the_box_keeps_out_of_the_path_for_a_minute() {
    let mut lab = cached(10);
    lab.set_path_fault(Some(SendRefused));
    assert_eq!(watch_all(&mut lab), 10);

    lab.set_path_fault(None);
    assert_eq!(watch_all(&mut lab), 10);
    lab.run(secs(10.0));
    assert_eq!(watch_all(&mut lab), 0);
}

#[test]
fn a_server_that_plays_unseen_is_brought_to_the_viewer() {
    let mut lab = Lab::new(30);
    lab.select();
    lab.command(PLAY);
    lab.run(secs(20.0));
    lab.vanish();
    confirm(&mut lab);
    lab.select();
    lab.set_path_fault(Some(MediaUnseen));
    lab.command(PLAY);
    lab.play_to_end();

    let ending = &lab.file[21 * BYTES_A_SECOND..];
    assert!(lab.media.ends_with(ending) && !lab.has_session());
    let extra = lab.media.len().checked_sub(lab.file.len());
    assert!(extra.is_some_and(|bytes| bytes <= 3 * BYTES_A_SECOND), "{extra:?}");
}

#[test]
fn a_server_that_fills_a_gap_is_stopped_when_another_session_takes_the_viewers_port() {
    let mut lab = Lab::new(60);
    lab.select();
    lab.command(PLAY);
    lab.run(secs(10.0));
    lab.command(Command::Stop);
    confirm(&mut lab);
    lab.select();
    lab.command(PLAY);
    lab.run(secs(6.0));
    lab.cost = 0;
    lab.run(secs(1.0));
    assert!(lab.cost > BYTES_A_SECOND / 2, "the server is not filling a gap");

    let had = lab.media.len();
    lab.give_port_to_another_session();
    lab.run(secs(40.0));
    assert!(lab.media.len() - had < BYTES_A_SECOND / 10, "{}", lab.media.len() - had);
    assert!(lab.is_quiet());
}
