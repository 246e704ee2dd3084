//! A file, indexed by its own clock.
//!
//! This shares no parser with the cache, so that the lab checks one against the other.

use std::ops::Range;

use millpond::wire::Micros;
use millpond::wire::dsmcc::Pts;

const PACK_START: [u8; 4] = [0, 0, 1, 0xba];
const SEQUENCE_HEADER: [u8; 4] = [0, 0, 1, 0xb3];
const TS_PACKET: usize = 188;
const TS_SYNC: u8 = 0x47;
/// A longer step is a jump. The standard allows 0.7 s, but ffmpeg's MPEG-1 packs last up to 2 s.
const MAX_CLOCK_STEP: Micros = Micros::secs(4);

pub struct Title {
    pub bytes: Vec<u8>,
    /// There is at least one mark, and the first is at offset 0.
    marks: Vec<Mark>,
    /// The marks that have a clock reference.
    clocks: Vec<Mark>,
}

/// The start of a pack, a video packet or a transport packet. Times count from the first clock
/// reference, and run on through wraps and jumps.
#[derive(Clone, Copy)]
struct Mark {
    offset: usize,
    due: Micros,
    /// The furthest that pictures have got, as the stream says it and as a time.
    pts: Pts,
    shown: Micros,
    /// For a key frame, where its pack or transport packet starts.
    entry: Option<usize>,
}

/// What the stream says at a mark.
#[derive(Default)]
struct Piece {
    offset: usize,
    clock: Option<Pts>,
    pts: Option<Pts>,
    /// For a key frame, where its pack or transport packet starts.
    entry: Option<usize>,
}

impl Title {
    /// Returns `None` unless it is a program or transport stream with a clock.
    pub fn new(bytes: Vec<u8>) -> Option<Self> {
        let pieces = match bytes.first() {
            Some(&TS_SYNC) => transport_packets(&bytes),
            _ if bytes.starts_with(&PACK_START) => packs(&bytes),
            _ => return None,
        };
        let marks = marks(&pieces)?;
        let mut clocks = Vec::new();
        for (piece, &mark) in pieces.iter().zip(&marks) {
            if piece.clock.is_some() {
                clocks.push(mark);
            }
        }
        Some(Self { bytes, marks, clocks })
    }

    /// When the byte at `offset` is to be sent: evenly from one clock reference to the next.
    pub fn due(&self, offset: usize) -> Micros {
        match self.clocks.split_at(self.clocks.partition_point(|mark| mark.offset <= offset)) {
            ([.., from], [to, ..]) => {
                let part = offset - from.offset;
                let whole = to.offset - from.offset;
                from.due + (to.due - from.due) * part as i64 / whole as i64
            }
            _ => self.mark(offset).due,
        }
    }

    pub fn position(&self, offset: usize) -> Pts {
        self.mark(offset).pts
    }

    /// The last key frame that is at most `span` on from `offset`, or else the start.
    pub fn landing(&self, offset: usize, span: Micros) -> usize {
        let target = self.mark(offset).shown + span;
        self.last_key(|mark| mark.shown <= target)
    }

    /// The bytes from the last key frame before `offset` up to `offset`.
    pub fn group_before(&self, offset: usize) -> Range<usize> {
        self.last_key(|mark| mark.entry < Some(offset))..offset
    }

    fn last_key(&self, wanted: impl Fn(&Mark) -> bool) -> usize {
        // What comes before the first key frame is the tables and headers that go with it.
        let keys = self.marks.iter().filter(|mark| mark.entry.is_some()).skip(1);
        keys.filter(|mark| wanted(mark)).last().and_then(|mark| mark.entry).unwrap_or(0)
    }

    fn mark(&self, offset: usize) -> Mark {
        self.marks[self.marks.partition_point(|mark| mark.offset <= offset) - 1]
    }
}

fn marks(pieces: &[Piece]) -> Option<Vec<Mark>> {
    let mut clock = pieces.iter().find_map(|piece| piece.clock)?;
    let mut pts = pieces.iter().find_map(|piece| piece.pts).unwrap_or(clock);
    let mut due = Micros::ZERO;
    let mut shown = pts.since(clock);
    let mut has_jumped = false;
    let mut marks = Vec::new();
    for piece in pieces {
        if let Some(next) = piece.clock {
            let step = next.since(clock);
            clock = next;
            if (Micros::ZERO..=MAX_CLOCK_STEP).contains(&step) {
                due += step;
            } else {
                has_jumped = true;
            }
        }
        if let Some(next) = piece.pts
            && (has_jumped || next.since(pts) > Micros::ZERO)
        {
            pts = next;
            shown = shown.max(due + next.since(clock));
            has_jumped = false;
        }
        marks.push(Mark { offset: piece.offset, due, pts, shown, entry: piece.entry });
    }
    Some(marks)
}

fn packs(bytes: &[u8]) -> Vec<Piece> {
    let mut pieces = Vec::<Piece>::new();
    let mut pack = 0;
    let mut offset = 0;
    while offset < bytes.len() {
        let rest = &bytes[offset..];
        offset += match *rest {
            // This is an MPEG-2 pack header.
            [0, 0, 1, 0xba, a, b, c, d, e, _, _, _, _, stuffing, ..] if a >> 6 == 1 => {
                let [a, b, c, d, e] = [a, b, c, d, e].map(u64::from);
                let high = (a >> 3 & 7) << 30 | (a & 3) << 28 | b << 20 | (c >> 3) << 15;
                let clock = Pts::new(high | (c & 3) << 13 | d << 5 | e >> 3);
                pieces.push(Piece { offset, clock: Some(clock), ..Piece::default() });
                pack = offset;
                14 + usize::from(stuffing & 7)
            }
            // This is an MPEG-1 pack header.
            [0, 0, 1, 0xba, a, b, c, d, e, ..] => {
                let clock = Pts::parse([a, b, c, d, e]);
                pieces.push(Piece { offset, clock, ..Piece::default() });
                pack = offset;
                12
            }
            [0, 0, 1, stream @ 0xbb..=0xff, high, low, ..] => {
                let len = rest.len().min(6 + usize::from(u16::from_be_bytes([high, low])));
                if let 0xe0..=0xef = stream {
                    // A pack's first picture is the position from the start of the pack.
                    let header = pieces.pop_if(|last| last.clock.is_some() && last.pts.is_none());
                    pieces.push(Piece {
                        pts: pes_pts(&rest[6..len]),
                        entry: has_sequence_header(&rest[6..len]).then_some(pack),
                        ..header.unwrap_or(Piece { offset, ..Piece::default() })
                    });
                }
                len
            }
            _ => 1,
        };
    }
    pieces
}

fn transport_packets(bytes: &[u8]) -> Vec<Piece> {
    let piece = |(index, packet): (usize, &[u8; TS_PACKET])| {
        let (field, payload) = match packet[3] & 0x20 {
            0 => (&[][..], &packet[4..]),
            _ => packet[5..].split_at_checked(packet[4].into()).unwrap_or_default(),
        };
        let mut piece = Piece { offset: index * TS_PACKET, ..Piece::default() };
        if let [flags, a, b, c, d, e, ..] = *field
            && flags & 0x10 != 0
        {
            piece.clock = Some(Pts::new(u64::from_be_bytes([0, 0, 0, a, b, c, d, e]) >> 7));
        }
        if let [0, 0, 1, 0xe0..=0xef, _, _, pes @ ..] = payload
            && packet[1] & 0x40 != 0
        {
            let random_access = field.first().is_some_and(|flags| flags & 0x40 != 0);
            piece.pts = pes_pts(pes);
            piece.entry = (random_access || has_sequence_header(pes)).then_some(piece.offset);
        }
        piece
    };
    bytes.as_chunks().0.iter().enumerate().map(piece).collect()
}

/// `pes` is what follows the length field, in either MPEG-2's form or MPEG-1's.
fn pes_pts(pes: &[u8]) -> Option<Pts> {
    let field = match &pes[pes.iter().position(|&byte| byte != 0xff)?..] {
        [0x80..=0xbf, 0x80..=0xff, _, field @ ..] | [0x40..=0x7f, _, field @ ..] => field,
        field => field,
    };
    Pts::parse(*field.first_chunk().filter(|field| field[0] >> 5 == 1)?)
}

fn has_sequence_header(video: &[u8]) -> bool {
    video.windows(4).any(|code| code == SEQUENCE_HEADER)
}
