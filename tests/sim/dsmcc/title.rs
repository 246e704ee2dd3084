//! The MPEG stream that the model server plays, and its clock.

use millpond::wire::dsmcc::Pts;

use crate::world::Micros;

pub const PACK_LEN: usize = 500;
pub const PACK_TIME: Micros = Micros::millis(20);
pub const PACKS_PER_GOP: usize = 50;
/// The title starts five seconds before the 33-bit clock wraps.
const FIRST_PTS: u64 = (1 << 33) - 450_000;

/// Makes a constant-rate MPEG-2 program stream.
pub fn program_stream(seconds: usize) -> Vec<u8> {
    let pack = |index: usize| {
        let scr = pts_at(index * PACK_LEN).ticks();
        let clock = [
            0x44 | (scr >> 30) << 3 | scr >> 28 & 3,
            scr >> 20,
            (scr >> 15) << 3 | 4 | scr >> 13 & 3,
            scr >> 5,
            scr << 3 | 4,
        ];
        let mut pack =
            [&[0, 0, 1, 0xba][..], &clock.map(|byte| byte as u8), &[1, 0, 0, 3, 0xf8]].concat();
        pack.extend(if index == 0 { &[0, 0, 1, 0xbb, 0, 1, 0xff][..] } else { &[] });
        let len = (PACK_LEN - pack.len() - 6) as u16;
        pack.extend([&[0, 0, 1, 0xe0][..], &len.to_be_bytes(), &[0x80, 0, 0]].concat());
        pack.extend(if index.is_multiple_of(PACKS_PER_GOP) { &[0, 0, 1, 0xb3][..] } else { &[] });
        pack.resize(PACK_LEN, 2 + (index % 250) as u8);
        pack
    };
    (0..seconds * 50).flat_map(pack).collect()
}

/// How long this many bytes take to play.
pub fn time_of(len: usize) -> Micros {
    PACK_TIME * len as i64 / PACK_LEN as i64
}

/// The time stamp of the pack that holds the byte at `offset`.
pub fn pts_at(offset: usize) -> Pts {
    Pts::new(FIRST_PTS).plus(PACK_TIME * (offset / PACK_LEN) as i64)
}

/// How far into the title a time stamp is.
pub fn position_of(pts: Pts) -> Micros {
    pts.since(Pts::new(FIRST_PTS))
}
