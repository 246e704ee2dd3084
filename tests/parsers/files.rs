//! Files from a web server, whole and damaged. The fixtures are ffmpeg's test picture and tone.

use millpond::wire::mpeg::Demuxer;
use millpond::wire::payload::Format;
use proptest::prelude::*;
use proptest::sample::{Index, select};

use crate::targets::play_mp4;

const TABLES: &[u8] = include_bytes!("../fixtures/fuzz/mp4/tables.mp4");
const FRAGMENTS: &[u8] = include_bytes!("../fixtures/fuzz/mp4/fragments.mp4");
const PROGRAM: &[u8] = include_bytes!("../fixtures/fuzz/mpeg/program.vob");

fn demultiplex(file: &[u8], piece_len: usize) -> Vec<millpond::wire::mpeg::Frame> {
    let mut demuxer = Demuxer::default();
    for piece in file.chunks(piece_len) {
        demuxer.push(piece);
    }
    demuxer.finish();
    demuxer.frames.into()
}

/// With a few words overwritten by those that counts, sizes and offsets most often get wrong.
fn damaged(file: &'static [u8]) -> impl Strategy<Value = Vec<u8>> {
    let word = prop_oneof![select(&[0, 1, 8, 0x1b3, 1 << 31, u32::MAX][..]), any::<u32>()];
    prop::collection::vec((any::<Index>(), word), 1..6).prop_map(move |changes| {
        let mut file = file.to_vec();
        for (at, word) in changes {
            let at = at.index(file.len() - 4);
            file[at..][..4].copy_from_slice(&word.to_be_bytes());
        }
        file
    })
}

#[test]
fn the_fixtures_play() {
    assert_eq!([TABLES, FRAGMENTS].map(play_mp4), [Some(6); 2]);
    assert!(demultiplex(PROGRAM, 4096).iter().filter(|frame| frame.stream == 0xe0).count() > 10);
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn a_damaged_mp4_is_refused_or_stays_within_the_file(file in prop_oneof![damaged(TABLES), damaged(FRAGMENTS)]) {
        prop_assert!(play_mp4(&file).is_none_or(|pictures| pictures <= 400_000));
    }

    #[test]
    fn a_program_has_the_same_frames_however_it_arrives(file in damaged(PROGRAM), piece_len in 1..3_000usize) {
        let frames = demultiplex(&file, piece_len);
        for frame in frames.iter().filter(|frame| frame.stream >= 0xe0) {
            let payloads = Format::MpegVideo.packetise(&frame.bytes).unwrap();
            prop_assert_eq!(&payloads.iter().map(|payload| payload.body).collect::<Vec<_>>().concat(), &frame.bytes);
        }
        prop_assert_eq!(frames, demultiplex(&file, file.len()));
    }
}
