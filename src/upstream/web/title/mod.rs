//! A file as tracks of timed frames, whatever its format.

mod clock;
mod mp4;
mod mp4_index;
mod mpeg_index;
mod program;
mod transport;

use std::rc::Rc;

use xxhash_rust::xxh3::xxh3_64;

use super::file::File;
use super::pieces::Pieces;
use super::reader::{PlannedRead, Reader};
use super::{Error, Library};
use crate::config::Prefetch;
use crate::wire::Micros;
use crate::wire::payload::Format;

/// How far ahead a player plans its reads.
const HORIZON: Micros = Micros::secs(4);
/// What is added to a title's duration, because GStreamer shows nothing after the stated one.
const LAST_FRAME: Micros = Micros::millis(100);
/// A transport stream needs more. It is measured by its sending clock, and may show a picture a
/// second after sending it.
const LAST_IN_TRANSPORT: Micros = Micros::secs(1);

pub(super) struct Title {
    pub formats: Vec<Format>,
    pub duration: Micros,
    pieces: Rc<Pieces>,
    index: Index,
}

enum Index {
    Mp4(Rc<mp4_index::Index>),
    Mpeg(Rc<mpeg_index::Index>),
}

/// One frame of one track. Its times count from the title's first frame.
#[derive(Debug)]
pub(super) struct Frame {
    pub track: usize,
    /// When the frame is to be sent.
    pub due: Micros,
    /// Its presentation time.
    pub shown: Micros,
    pub bytes: Vec<u8>,
}

/// The frames of a title, from some position on.
pub(super) struct Frames {
    reader: Reader,
    cursor: Cursor,
}

enum Cursor {
    Mp4(mp4::Cursor),
    Program(program::Cursor),
    Transport(transport::Cursor),
}

impl Index {
    /// Returns the index, the format of each track and the duration. `name` is for the log.
    async fn read(
        library: &Library,
        file: &File,
        name: &str,
    ) -> Result<(Self, Vec<Format>, Micros), Error> {
        if mp4_index::is_mp4(&file.read(0..1024).await?) {
            let index = mp4_index::Index::read(library, file).await?;
            for (number, why) in &index.movie.left_out {
                log::warn!("track {number} of {name} is left out: {why}");
            }
            let formats = index.movie.tracks.iter().map(|track| track.format.clone()).collect();
            let duration = index.duration;
            return Ok((Self::Mp4(index.into()), formats, duration));
        }
        let index = mpeg_index::Index::read(file).await?;
        if index.leaves_something_out {
            log::warn!("a stream of {name} is left out: it is neither MPEG-1 nor MPEG-2");
        }
        let formats = index.formats();
        let duration = index.duration;
        Ok((Self::Mpeg(index.into()), formats, duration))
    }
}

impl Title {
    /// Reads the file's index. `name` is for the log.
    pub async fn open(library: &Library, file: File, name: &str) -> Result<Self, Error> {
        let (index, formats, duration) = Index::read(library, &file, name).await?;
        file.close_kept_transfer();
        let pieces = Rc::new(Pieces::new(Rc::new(file), duration, library.piece_totals.clone()));
        let tail = if formats == [Format::Mp2t] { LAST_IN_TRANSPORT } else { LAST_FRAME };
        Ok(Self { formats, duration: duration.max(Micros::ZERO) + tail, pieces, index })
    }

    pub fn file(&self) -> &File {
        &self.pieces.file
    }

    /// Returns the title's SDP. Its `x-version` makes another version of the file another title to
    /// the cache, so any change to this text turns what is cached into misses.
    pub fn describe(&self) -> String {
        let File { url, version, .. } = self.file();
        let mut hashed = format!("{url} {}", version.len).into_bytes();
        for validator in [&version.tag, &version.modified] {
            hashed.push(b' ');
            if let Some(value) = validator {
                hashed.extend(value.as_bytes());
            }
        }
        let version = xxh3_64(&hashed);
        let mut sdp = format!(
            "v=0\r\no=- {} 1 IN IP4 0.0.0.0\r\ns=-\r\nc=IN IP4 0.0.0.0\r\nt=0 0\r\na=control:*\r\n\
             a=range:npt=0-{}\r\na=x-version:{version:016x}\r\n",
            version >> 1,
            self.duration
        );
        for (track, format) in self.formats.iter().enumerate() {
            sdp += &format!("{}a=control:track{track}\r\n", format.describe());
        }
        sdp
    }

    /// Returns the frames of the `chosen` tracks from the key frame at or before `target`, and a
    /// position that none of them lies before. A seek to the start costs no request.
    pub async fn seek(&self, target: Micros, chosen: &[bool]) -> Result<(Frames, Micros), Error> {
        let mut reader = Reader::new(self.pieces.clone());
        let target = (target > Micros::ZERO).then_some(target);
        let (cursor, position) = match &self.index {
            Index::Mp4(index) => {
                let (cursor, position) =
                    mp4::Cursor::seek(index.clone(), &mut reader, target, chosen).await?;
                (Cursor::Mp4(cursor), position)
            }
            Index::Mpeg(index) if index.streams.is_empty() => {
                let start = index.find(&mut reader, target).await?;
                (Cursor::Transport(transport::Cursor::new(index.clone(), start)), start.position)
            }
            Index::Mpeg(index) => {
                let start = index.find(&mut reader, target).await?;
                let mut cursor = program::Cursor::new(index.clone(), start, chosen);
                let position = match target {
                    Some(_) => cursor.position(&mut reader).await?,
                    None => Micros::ZERO,
                };
                (Cursor::Program(cursor), position)
            }
        };
        Ok((Frames { reader, cursor }, position.max(Micros::ZERO)))
    }
}

impl Frames {
    /// Returns the next frame in the order of sending. Cancelling this loses nothing.
    pub async fn next(&mut self) -> Result<Option<Frame>, Error> {
        match &mut self.cursor {
            Cursor::Mp4(cursor) => cursor.next(&mut self.reader).await,
            Cursor::Program(cursor) => cursor.next(&mut self.reader).await,
            Cursor::Transport(cursor) => cursor.next(&mut self.reader).await,
        }
    }

    /// Starts to fetch what will be read next, if it is time to. The play is at `position`.
    pub fn prefetch(&mut self, mode: Prefetch, position: Micros) {
        let reads = self.planned_reads();
        self.reader.prefetch(mode, position, &reads);
    }

    /// Starts to fetch all that will be read within the horizon, as far as there is room.
    pub fn fetch_ahead(&mut self) {
        let reads = self.planned_reads();
        self.reader.fetch_ahead(&reads);
    }

    fn planned_reads(&self) -> Vec<PlannedRead> {
        match &self.cursor {
            Cursor::Mp4(cursor) => cursor.planned_reads(),
            Cursor::Program(cursor) => cursor.planned_reads(),
            Cursor::Transport(cursor) => cursor.planned_reads(),
        }
    }
}
