//! Finds an MP4 file's index, at either end, and the way to its fragments if it has any.

use std::ops::Range;

use tokio::sync::OwnedSemaphorePermit;

use crate::upstream::web::file::File;
use crate::upstream::web::{Error, Library};
use crate::wire::Micros;
use crate::wire::mp4::{self, Cursor, Header, Movie, Sample, Signpost, Track};

const MAX_INDEX_LEN: u64 = 16 << 20;
const MAX_FRAGMENT_INDEX_LEN: u64 = 2 << 20;
/// Besides fragments and their media. Each may cost a request.
const MAX_OTHER_BOXES: usize = 32;
const MAX_FRAGMENTS: usize = 20_000;
const SMALLEST_READ: u64 = 4 << 10;

pub(super) struct Index {
    pub movie: Movie,
    /// The earliest frame's place on the movie's timeline, which is the title's zero.
    pub zero: Micros,
    pub duration: Micros,
    /// In order. The first is the first fragment, and each other can be played without it.
    pub signposts: Vec<Signpost>,
    /// Where each track's clock stands after its table.
    pub table_ends: Vec<i64>,
    _memory: [OwnedSemaphorePermit; 2],
}

/// A box at the top of the file.
pub(super) struct Outer {
    pub name: [u8; 4],
    pub start: u64,
    pub body: Range<u64>,
}

impl Outer {
    /// `bytes` are those at `start`. `None` at the end of the file, which may have some padding.
    pub fn parse(bytes: &[u8], start: u64, file_len: u64) -> Result<Option<Self>, Error> {
        if bytes.len() < 8 {
            return Ok(None);
        }
        let header = Header::parse(bytes, file_len - start);
        let Header { name, header_len, len } =
            header.ok_or(Error::Unplayable("a box has no length"))?;
        if len > file_len - start {
            return Err(mp4::Error::Damaged(name).into());
        }
        Ok(Some(Self { name, start, body: start + header_len as u64..start + len }))
    }

    /// For a box that is to be read whole.
    pub fn small_body(&self) -> Result<Range<u64>, Error> {
        let most = if self.name == *b"moov" { MAX_INDEX_LEN } else { MAX_FRAGMENT_INDEX_LEN };
        let body = Some(self.body.clone()).filter(|body| body.end - body.start <= most);
        Ok(body.ok_or(mp4::Error::TooLarge("an index"))?)
    }
}

pub(super) fn is_mp4(start: &[u8]) -> bool {
    matches!(
        start.get(4..8),
        Some(b"ftyp" | b"moov" | b"mdat" | b"free" | b"skip" | b"wide" | b"pnot")
    )
}

impl Index {
    pub async fn read(library: &Library, file: &File) -> Result<Self, Error> {
        let mut boxes = Boxes { file, offset: 0, read: (0, Vec::new()) };
        let index = boxes.find(&[b"moov"]).await?.ok_or(mp4::Error::Missing(*b"moov"))?;
        let range = index.small_body()?;
        let memory = library.reserve(range.end - range.start)?;
        // The bytes and the tables are both there for a moment.
        let while_reading = library.reserve(range.end - range.start)?;
        let movie = Movie::parse(&boxes.read(range).await?, file.len())?;
        drop(while_reading);

        let mut span = Span { first: Micros::FOREVER, end: movie.duration };
        for track in &movie.tracks {
            let mut entered = enter_table(track, None);
            span.add_first(track, track.table.next(&mut entered).as_ref());
        }
        let table_end = |track: &Track| {
            let mut cursor = Cursor::default();
            let samples = std::iter::from_fn(|| track.table.next(&mut cursor));
            samples.last().map_or(0, |last| last.time + i64::from(last.duration))
        };
        let fragmented = movie.tracks.iter().filter(|_| movie.may_have_fragments());
        let table_ends: Vec<_> = fragmented.map(table_end).collect();
        let signposts = match movie.may_have_fragments() {
            true => boxes.survey(&movie, table_ends.clone(), &mut span).await?,
            false => Vec::new(),
        };
        if span.first == Micros::FOREVER {
            return Err(Error::Unplayable("it has no frames"));
        }
        let _memory = [memory, library.reserve(size_of_val(&signposts[..]) as u64)?];
        Ok(Self {
            movie,
            zero: span.first,
            duration: span.end - span.first,
            signposts,
            table_ends,
            _memory,
        })
    }
}

/// Before the last key frame that is early enough for `position`, or else at the start.
pub(super) fn enter_table(track: &Track, position: Option<Micros>) -> Cursor {
    let (latest, mut cursor, mut best) =
        (track.entry_for(position), Cursor::default(), Cursor::default());
    loop {
        let before = cursor;
        match track.table.next(&mut cursor) {
            Some(sample) if !sample.key => {}
            Some(sample) if track.shown_at(&sample) <= latest => best = before,
            _ => return best,
        }
    }
}

/// On the movie's timeline.
struct Span {
    first: Micros,
    end: Micros,
}

impl Span {
    fn add_first(&mut self, track: &Track, sample: Option<&Sample>) {
        self.first =
            sample.iter().map(|sample| track.shown_at(sample)).fold(self.first, Micros::min);
    }

    fn add(&mut self, movie: &Movie, fragment: &[Vec<Sample>]) {
        for (track, samples) in movie.tracks.iter().zip(fragment) {
            self.add_first(track, samples.first());
            self.end =
                samples.iter().map(|sample| track.shown_until(sample)).fold(self.end, Micros::max);
        }
    }
}

/// Steps through the boxes at the top of the file.
struct Boxes<'a> {
    file: &'a File,
    offset: u64,
    /// The last small read, and where it starts.
    read: (u64, Vec<u8>),
}

impl Boxes<'_> {
    async fn read(&mut self, range: Range<u64>) -> Result<Vec<u8>, Error> {
        let range = range.start..range.end.min(self.file.len());
        if range.end.saturating_sub(range.start) > SMALLEST_READ {
            return self.file.read(range).await;
        } else if range.start < self.read.0 || range.end > self.read.0 + self.read.1.len() as u64 {
            self.read =
                (range.start, self.file.read(range.start..range.start + SMALLEST_READ).await?);
        }
        let within =
            (range.start - self.read.0) as usize..range.end.saturating_sub(self.read.0) as usize;
        Ok(self.read.1.get(within).unwrap_or_default().into())
    }

    async fn find(&mut self, names: &[&[u8; 4]]) -> Result<Option<Outer>, Error> {
        for _ in 0..MAX_OTHER_BOXES {
            let bytes = self.read(self.offset..self.offset + Header::MAX_LEN as u64).await?;
            let Some(outer) = Outer::parse(&bytes, self.offset, self.file.len())? else {
                return Ok(None);
            };
            self.offset = outer.body.end;
            if names.contains(&&outer.name) {
                return Ok(Some(outer));
            }
        }
        Err(Error::Unplayable("it has too many boxes of other kinds"))
    }

    /// Reads the first fragment and the last few, if an index leads to those, and otherwise all.
    async fn survey(
        &mut self,
        movie: &Movie,
        mut times: Vec<i64>,
        span: &mut Span,
    ) -> Result<Vec<Signpost>, Error> {
        let (mut signposts, mut listed) = (Vec::new(), Vec::new());
        for _ in 0..MAX_FRAGMENTS {
            let names: &[_] = if signposts.is_empty() { &[b"moof", b"sidx"] } else { &[b"moof"] };
            let Some(outer) = self.find(names).await? else { return Ok(signposts) };
            let body = self.read(outer.small_body()?).await?;
            if outer.name == *b"sidx" {
                // One that covers only the next fragment is of no use.
                let index = movie.segment_index(&body, outer.body.end)?;
                listed = Some(index).filter(|index| index.len() > 1).unwrap_or(listed);
                continue;
            }
            let fragment = movie.fragment(&body, outer.start, &mut times)?;
            span.add(movie, &fragment);
            let (is_first, stands_alone) = (signposts.is_empty(), Movie::states_its_time(&body));
            let key_frame = fragment[0].iter().find(|sample| sample.key).filter(|_| stands_alone);
            let position = key_frame.map(|sample| movie.lead().shown_at(sample));
            let position = position.or(is_first.then_some(movie.duration));
            signposts.extend(position.map(|position| Signpost { position, offset: outer.start }));
            if is_first && stands_alone {
                if listed.is_empty() {
                    listed = self.random_access_index(movie).await?;
                }
                listed.retain(|signpost| (self.offset..self.file.len()).contains(&signpost.offset));
                listed.sort_by_key(|signpost| signpost.offset);
                self.offset = listed.pop().map_or(self.offset, |last| last.offset);
                signposts.append(&mut listed);
            }
        }
        Err(Error::Unplayable("it has too many fragments, and no index of them"))
    }

    /// The file's last box says how far back that starts.
    async fn random_access_index(&mut self, movie: &Movie) -> Result<Vec<Signpost>, Error> {
        let len = self.file.len();
        let [.., b'm', b'f', b'r', b'o', _, _, _, _, a, b, c, d] =
            self.read(len.saturating_sub(16)..len).await?[..]
        else {
            return Ok(Vec::new());
        };
        let start = len.saturating_sub(
            u64::from(u32::from_be_bytes([a, b, c, d])).min(MAX_FRAGMENT_INDEX_LEN),
        );
        match &self.read(start..len).await?[..] {
            [_, _, _, _, b'm', b'f', b'r', b'a', body @ ..] => Ok(movie.random_access_index(body)?),
            _ => Ok(Vec::new()),
        }
    }
}
