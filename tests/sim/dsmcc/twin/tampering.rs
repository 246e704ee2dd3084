//! The comparison can fail. Each test alters what a viewer saw of a hit, and the alteration must be
//! found.

use millpond::wire::dsmcc::Ack;

use super::Trial;
use super::compare::Kind;
use super::content::Content;
use super::scenario::Action::{JumpTo, Pause, Play, Resume, Stop};
use super::scenario::Scenario;
use super::viewer::Seen;
use crate::dsmcc::server::Piece;
use crate::world::Micros;

const PAUSE: usize = 2;
const RESUME: usize = 3;
const LAST_PLAY: usize = 6;

/// The differences in a hit, once one of its steps has been altered.
fn found_after(step: usize, alter: impl FnOnce(&mut Seen)) -> Vec<Kind> {
    let dialogue = [
        (Play, 2_000),
        (Pause, 500),
        (Resume, 1_000),
        (Stop, 500),
        (JumpTo(5), 500),
        (Play, 5_000),
    ];
    // An earlier viewer shows the box that the server pauses, so that the hit costs nothing.
    let cached = Scenario { seconds: 8, ..Scenario::new(&[]) }.watched();
    let mut trial = Trial::run(cached.then(&[(Play, 1_000), (Pause, 500)]).then(&dialogue));
    assert_eq!(trial.cost(2), Micros::ZERO);
    alter(&mut trial.boxed[2][step].seen);
    trial.cases().iter().map(|case| case.kind).collect()
}

#[test]
fn an_unaltered_hit_has_no_difference() {
    assert_eq!(found_after(PAUSE, |_| {}), []);
}

#[test]
fn an_altered_acknowledgement_is_found() {
    assert_eq!(found_after(PAUSE, |seen| seen.acks[0] = Ack::REFUSED), [Kind::Answer]);
    assert_eq!(found_after(PAUSE, |seen| seen.acks.push(seen.acks[0])), [Kind::Notice]);
    assert_eq!(found_after(LAST_PLAY, |seen| seen.acks.truncate(1)), [Kind::Notice]);
    let misplace = |seen: &mut Seen| {
        seen.acks[0] = Ack::at(seen.acks[0].position.unwrap().plus(Micros::millis(300)));
    };
    assert_eq!(found_after(PAUSE, misplace), [Kind::AckPosition]);
}

#[test]
fn altered_media_is_found() {
    let stray = Piece { bitstream: 0, edition: 0, is_trick: false, start: 700, end: 1_400 };
    assert_eq!(found_after(RESUME, |seen| seen.foreign = 1), [Kind::ForeignBytes]);
    assert_eq!(found_after(RESUME, |seen| seen.starts.push(stray)), [Kind::Media]);
    assert_eq!(found_after(LAST_PLAY, |seen| seen.starts[0].start += 1), [Kind::Media]);
    assert_eq!(found_after(LAST_PLAY, |seen| seen.starts[0].is_trick = true), [Kind::Media]);
    assert_eq!(found_after(LAST_PLAY, |seen| seen.starts[0].bitstream = 1), [Kind::Media]);
    assert_eq!(found_after(LAST_PLAY, |seen| seen.starts[0].edition = 1), [Kind::Media]);
    assert_eq!(found_after(RESUME, |seen| seen.position += Micros::millis(400)), [Kind::Progress]);
}

#[test]
fn a_delay_is_found() {
    assert_eq!(
        found_after(PAUSE, |seen| seen.delay = Some(Micros::millis(40))),
        [Kind::SlowAnswer]
    );
    assert_eq!(found_after(RESUME, |seen| seen.longest_wait = Micros::millis(300)), [Kind::Stall]);
}

#[test]
fn a_datagram_with_one_altered_byte_is_in_no_file() {
    let content = Content::new(&Scenario::new(&[]));
    let piece = Piece { bitstream: 1, edition: 3, is_trick: true, start: 7_000, end: 7_700 };
    let mut datagram = content.bytes(piece);
    assert_eq!(content.locate(&datagram, None), Some(piece));
    datagram[333] ^= 1;
    assert_eq!(content.locate(&datagram, Some(piece)), None);
}
