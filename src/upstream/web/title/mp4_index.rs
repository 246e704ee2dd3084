//! Finds an MP4 file's index, at either end, and the way to its fragments if it has any.

use std::ops::Range;

use tokio::sync::OwnedSemaphorePermit;

use crate::upstream::web::file::File;
use crate::upstream::web::{Error, Library};
use crate::wire::Micros;
use crate::wire::mp4::{self, Cursor, Header, Movie, Sample, Signpost, Track};

const MAX_INDEX_LEN: u64 = 16 << 20;
const MAX_FRAGMENT_INDEX_LEN: u64 = 2 << 20;
/// The most boxes that are stepped over in search of one, since each may cost a request.
const MAX_OTHER_BOXES: usize = 32;
const MAX_FRAGMENTS: usize = 20_000;
const SMALLEST_READ: u64 = 4 << 10;

pub(super) struct Index {
    pub movie: Movie,
    /// The earliest frame's place on the movie's timeline, which is the title's zero.
    pub zero: Micros,
    pub duration: Micros,
    /// The fragments at which a play can start, in order. The first is the first fragment, and each
    /// other can be played without what comes before it.
    pub signposts: Vec<Signpost>,
    /// Where each track's clock stands after its table.
    pub table_ends: Vec<i64>,
    _memory: [OwnedSemaphorePermit; 2],
}

/// A box at the top level of the file.
pub(super) struct TopBox {
    pub name: [u8; 4],
    pub start: u64,
    pub body: Range<u64>,
}

impl TopBox {
    /// Parses the `bytes` at `start`. Returns `None` at the end of the file, which may have padding.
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

    /// Returns the range of the body, unless that is too large to be read whole.
    pub fn small_body(&self) -> Result<Range<u64>, Error> {
        let most = if self.name == *b"moov" { MAX_INDEX_LEN } else { MAX_FRAGMENT_INDEX_LEN };
        if self.body.end - self.body.start > most {
            return Err(mp4::Error::TooLarge("an index").into());
        }
        Ok(self.body.clone())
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
        let mut boxes = Boxes { file, offset: 0, buffer_start: 0, buffer: Vec::new() };
        let index = boxes.find(&[b"moov"]).await?.ok_or(mp4::Error::Missing(*b"moov"))?;
        let range = index.small_body()?;
        let memory = library.reserve(range.end - range.start)?;
        // The bytes and the tables are both there for a moment.
        let while_reading = library.reserve(range.end - range.start)?;
        let movie = Movie::parse(&boxes.read(range).await?, file.len())?;
        drop(while_reading);

        let mut span = Span { first: Micros::FOREVER, end: movie.duration };
        for track in &movie.tracks {
            let mut cursor = seek_in_table(track, None);
            span.add_first(track, track.table.next(&mut cursor).as_ref());
        }
        let mut table_ends = Vec::new();
        let mut signposts = Vec::new();
        if movie.may_have_fragments() {
            table_ends.extend(movie.tracks.iter().map(table_end));
            signposts = boxes.scan_fragments(&movie, table_ends.clone(), &mut span).await?;
        }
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

/// Returns where the track's clock stands after the last sample in its table.
fn table_end(track: &Track) -> i64 {
    let mut cursor = Cursor::default();
    let mut end = 0;
    while let Some(sample) = track.table.next(&mut cursor) {
        end = sample.time + i64::from(sample.duration);
    }
    end
}

/// Returns a cursor before the last key frame that is early enough for `position`, or else at the
/// start.
pub(super) fn seek_in_table(track: &Track, position: Option<Micros>) -> Cursor {
    let latest = track.entry_for(position);
    let mut cursor = Cursor::default();
    let mut best = cursor;
    loop {
        let before = cursor;
        match track.table.next(&mut cursor) {
            Some(sample) if !sample.key => {}
            Some(sample) if track.shown_at(&sample) <= latest => best = before,
            _ => return best,
        }
    }
}

/// From the earliest frame to the end of the last, on the movie's timeline.
struct Span {
    first: Micros,
    end: Micros,
}

impl Span {
    fn add_first(&mut self, track: &Track, sample: Option<&Sample>) {
        if let Some(sample) = sample {
            self.first = self.first.min(track.shown_at(sample));
        }
    }

    fn add(&mut self, movie: &Movie, fragment: &[Vec<Sample>]) {
        for (track, samples) in movie.tracks.iter().zip(fragment) {
            self.add_first(track, samples.first());
            for sample in samples {
                self.end = self.end.max(track.shown_until(sample));
            }
        }
    }
}

/// Steps through the boxes at the top level of the file.
struct Boxes<'a> {
    file: &'a File,
    offset: u64,
    /// Small reads are rounded up and kept here, so that neighbouring boxes share a request.
    buffer: Vec<u8>,
    buffer_start: u64,
}

impl Boxes<'_> {
    async fn read(&mut self, range: Range<u64>) -> Result<Vec<u8>, Error> {
        let range = range.start..range.end.min(self.file.len());
        if range.end.saturating_sub(range.start) > SMALLEST_READ {
            return self.file.read(range).await;
        }
        let buffer_end = self.buffer_start + self.buffer.len() as u64;
        if range.start < self.buffer_start || range.end > buffer_end {
            self.buffer = self.file.read(range.start..range.start + SMALLEST_READ).await?;
            self.buffer_start = range.start;
        }
        let from = (range.start - self.buffer_start) as usize;
        let to = range.end.saturating_sub(self.buffer_start) as usize;
        Ok(self.buffer.get(from..to).unwrap_or_default().into())
    }

    /// Steps past the next box that has one of these names, and returns it.
    async fn find(&mut self, names: &[&[u8; 4]]) -> Result<Option<TopBox>, Error> {
        for _ in 0..MAX_OTHER_BOXES {
            let bytes = self.read(self.offset..self.offset + Header::MAX_LEN as u64).await?;
            let Some(top_box) = TopBox::parse(&bytes, self.offset, self.file.len())? else {
                return Ok(None);
            };
            self.offset = top_box.body.end;
            if names.contains(&&top_box.name) {
                return Ok(Some(top_box));
            }
        }
        Err(Error::Unplayable("it has too many boxes of other kinds"))
    }

    /// Finds the fragments at which a play can start, and widens `span` to cover them all. If the
    /// file lists them, only the first and the last few are read.
    async fn scan_fragments(
        &mut self,
        movie: &Movie,
        mut times: Vec<i64>,
        span: &mut Span,
    ) -> Result<Vec<Signpost>, Error> {
        let mut signposts = Vec::new();
        let mut listed = Vec::new();
        for _ in 0..MAX_FRAGMENTS {
            let names: &[_] = if signposts.is_empty() { &[b"moof", b"sidx"] } else { &[b"moof"] };
            let Some(top_box) = self.find(names).await? else { return Ok(signposts) };
            let body = self.read(top_box.small_body()?).await?;
            if top_box.name == *b"sidx" {
                // An index that covers only the next fragment is of no use.
                let index = movie.segment_index(&body, top_box.body.end)?;
                if index.len() > 1 {
                    listed = index;
                }
                continue;
            }
            let fragment = movie.fragment(&body, top_box.start, &mut times)?;
            span.add(movie, &fragment);
            let is_first = signposts.is_empty();
            let stands_alone = Movie::states_its_time(&body);
            let position = match fragment[0].iter().find(|sample| sample.key) {
                Some(key_frame) if stands_alone => Some(movie.lead().shown_at(key_frame)),
                _ if is_first => Some(movie.duration),
                _ => None,
            };
            if let Some(position) = position {
                signposts.push(Signpost { position, offset: top_box.start });
            }
            if is_first && stands_alone {
                if listed.is_empty() {
                    listed = self.random_access_index(movie).await?;
                }
                listed.retain(|signpost| (self.offset..self.file.len()).contains(&signpost.offset));
                listed.sort_by_key(|signpost| signpost.offset);
                if let Some(last) = listed.pop() {
                    self.offset = last.offset;
                }
                signposts.append(&mut listed);
            }
        }
        Err(Error::Unplayable("it has too many fragments, and no index of them"))
    }

    /// Reads the `mfra` box, if there is one. The file's last box says how far back it starts.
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
