use super::*;

const PACK_LEN: usize = 128;

/// Each picture has four rows, and each row a pack. Every third picture is a key frame.
fn program_stream(mpeg2: bool) -> Vec<u8> {
    let pack = |index: u8| {
        let mut pack = if mpeg2 {
            vec![0, 0, 1, 0xba, 0x44, 0, 4, index, 4, 1, 0, 0, 3, 0xf8]
        } else {
            vec![0, 0, 1, 0xba, 0x21, 0, 1, index >> 2, index << 6 | 1, 0x80, 0, 1]
        };
        if index == 0 {
            pack.extend([0, 0, 1, 0xbb, 0, 1, 0xff]);
        }
        pack.extend([0, 0, 1, 0xe0, 0, (PACK_LEN - pack.len() - 6) as u8]);
        pack.extend(if mpeg2 { &[0x80, 0, 1, 0xff][..] } else { &[0xff, 0x0f] });
        if index.is_multiple_of(12) {
            pack.extend([0, 0, 1, 0xb3, 9, 0, 0, 1, 0xb5, 9]);
        }
        if index.is_multiple_of(4) {
            pack.extend([0, 0, 1, 0, 9]);
        }
        pack.extend([0, 0, 1, 1 + index % 4]);
        pack.resize(PACK_LEN, 9);
        pack
    };
    (0..24).flat_map(pack).chain([0, 0, 1, 0xb9]).collect()
}

fn transport_stream() -> Vec<u8> {
    let packet = |index: u8| {
        let mut packet = vec![0x47, 0x01, 0, 0x30 | (index % 16), 7, 0x10, 0, 0, 0, index, 0, 0];
        packet.resize(188, index);
        packet
    };
    (0..40).flat_map(packet).collect()
}

fn walk<'a>(pieces: impl IntoIterator<Item = &'a [u8]>) -> (Walker, Vec<Findings>) {
    let mut walker = Walker::new(true);
    let findings = pieces.into_iter().map(|piece| walker.walk(piece)).collect();
    (walker, findings)
}

fn flaws(stream: &[u8], size: usize, lost: usize) -> Vec<u64> {
    let pieces = stream.chunks(size).enumerate().filter(|&(index, _)| index != lost);
    walk(pieces.map(|(_, piece)| piece)).1.iter().filter_map(|findings| findings.flaw).collect()
}

#[test]
fn a_program_stream_reads_the_same_however_it_is_cut() {
    for (mpeg2, size) in
        [false, true].into_iter().flat_map(|mpeg2| (32..300).map(move |size| (mpeg2, size)))
    {
        let (walker, findings) = walk(program_stream(mpeg2).chunks(size));
        let clocks: Vec<_> = findings.iter().flat_map(|findings| findings.clocks.clone()).collect();
        assert_eq!(clocks, (0..24).map(|index| index * 32).collect::<Vec<_>>());
        assert_eq!(
            findings.iter().filter_map(|findings| findings.key_frame).collect::<Vec<_>>(),
            [0, 12 * PACK_LEN as u64]
        );
        assert!(
            findings.iter().all(|findings| findings.flaw.is_none())
                && walker.has_ended()
                && walker.is_between_packets()
        );
    }
}

#[test]
fn a_lost_piece_shows_in_the_lengths_the_rows_or_the_counters() {
    for (stream, size) in [
        (program_stream(true), 100),
        (program_stream(true), PACK_LEN),
        (transport_stream(), 3 * 188),
        (transport_stream(), 500),
    ] {
        assert_eq!(flaws(&stream, size, usize::MAX), [0; 0]);
        for lost in 5..12 {
            assert!(!flaws(&stream, size, lost).is_empty(), "piece {lost} of {size} bytes");
        }
    }
    assert!(!flaws(&program_stream(true), PACK_LEN, 0).is_empty());
}

#[test]
fn a_flaw_of_the_recording_has_one_name_however_it_is_cut() {
    let mut stream = transport_stream();
    stream.drain(10 * 188..11 * 188);
    assert_eq!(flaws(&stream, 7 * 188, usize::MAX).len(), 1);
    assert_eq!(flaws(&stream, 7 * 188, usize::MAX), flaws(&stream, 500, usize::MAX));
}

#[test]
fn a_decoder_starts_at_the_pack_that_has_the_sequence_header() {
    assert_eq!(
        entry_point(&program_stream(true)[10 * PACK_LEN + 5..15 * PACK_LEN]),
        Some(2 * PACK_LEN - 5)
    );
}
