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
use super::reader::{Reader, Shelf, Want};
use super::{Error, Library};
use crate::wire::Micros;
use crate::wire::payload::Format;
use crate::wire::rtsp::url;

/// How far ahead a player says what it will want.
const HORIZON: Micros = Micros::secs(4);
/// GStreamer shows nothing after the stated duration, so that must not be short. A transport
/// stream is measured by its sending clock, and may show a picture a second after sending it.
const LAST_FRAME: Micros = Micros::millis(100);
const LAST_IN_TRANSPORT: Micros = Micros::secs(1);

pub(super) struct Title {
    pub formats: Vec<Format>,
    pub duration: Micros,
    shelf: Rc<Shelf>,
    index: Index,
}

enum Index {
    Mp4(Rc<mp4_index::Index>),
    Mpeg(Rc<mpeg_index::Index>),
}

/// Its times count from the title's first frame.
#[derive(Debug)]
pub(super) struct Frame {
    pub track: usize,
    /// When to send it, and when it is shown.
    pub due: Micros,
    pub shown: Micros,
    pub bytes: Vec<u8>,
}

/// A place in a title.
pub(super) struct Frames {
    pub reader: Reader,
    cursor: Cursor,
}

enum Cursor {
    Mp4(mp4::Cursor),
    Program(program::Cursor),
    Transport(transport::Cursor),
}

impl Title {
    /// `name` is for the log.
    pub async fn open(library: &Library, file: File, name: &str) -> Result<Self, Error> {
        let (file, name) = (Rc::new(file), url::redacted(name));
        let opened = async {
            let start = file.read(0..1024).await?;
            if mp4_index::is_mp4(&start) {
                let index = mp4_index::Index::read(library, &file).await?;
                for (number, why) in &index.movie.left_out {
                    log::warn!("track {number} of {name} is left out: {why}");
                }
                let formats: Vec<_> =
                    index.movie.tracks.iter().map(|track| track.format.clone()).collect();
                return Ok::<_, Error>((formats, index.duration, Index::Mp4(index.into())));
            }
            let index = mpeg_index::Index::read(&file).await?;
            if index.leaves_something_out {
                log::warn!("a stream of {name} is left out: it is neither MPEG-1 nor MPEG-2");
            }
            Ok((index.formats(), index.duration, Index::Mpeg(index.into())))
        };
        let (formats, duration, index) = opened.await?;
        file.rest();
        let shelf = Rc::new(Shelf::new(file, duration, library.ledger.clone()));
        let tail = if formats == [Format::Mp2t] { LAST_IN_TRANSPORT } else { LAST_FRAME };
        Ok(Self { formats, duration: duration.max(Micros::ZERO) + tail, shelf, index })
    }

    pub fn file(&self) -> &File {
        &self.shelf.file
    }

    /// Its `x-version` makes another version of the file another title to the cache.
    pub fn describe(&self) -> String {
        let File { url, version, .. } = self.file();
        let parts =
            [&version.tag, &version.modified].map(|part| part.as_ref().map(|it| it.as_bytes()));
        let named = format!("{url} {}", version.len);
        let version = xxh3_64(
            &[named.as_bytes(), parts[0].unwrap_or(b""), parts[1].unwrap_or(b"")].join(&b' '),
        );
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

    /// The frames of the `chosen` tracks from the key frame at or before `target`, and a position
    /// that none of them lies before. The start costs no request.
    pub async fn enter(&self, target: Micros, chosen: &[bool]) -> Result<(Frames, Micros), Error> {
        let (mut reader, target) =
            (Reader::new(self.shelf.clone()), Some(target).filter(|it| it.0 > 0));
        let (cursor, position) = match &self.index {
            Index::Mp4(index) => {
                let (cursor, position) =
                    mp4::Cursor::enter(index.clone(), &mut reader, target, chosen).await?;
                (Cursor::Mp4(cursor), position)
            }
            Index::Mpeg(index) => {
                let place = index.find(&mut reader, target).await?;
                if index.streams.is_empty() {
                    (
                        Cursor::Transport(transport::Cursor::new(index.clone(), place)),
                        place.position,
                    )
                } else {
                    let mut cursor = program::Cursor::new(index.clone(), place, chosen);
                    let position = if target.is_some() {
                        cursor.position(&mut reader).await?
                    } else {
                        Micros::ZERO
                    };
                    (Cursor::Program(cursor), position)
                }
            }
        };
        Ok((Frames { reader, cursor }, position.max(Micros::ZERO)))
    }
}

impl Frames {
    /// In the order of sending. Cancelling this loses nothing.
    pub async fn next(&mut self) -> Result<Option<Frame>, Error> {
        match &mut self.cursor {
            Cursor::Mp4(cursor) => cursor.next(&mut self.reader).await,
            Cursor::Program(cursor) => cursor.next(&mut self.reader).await,
            Cursor::Transport(cursor) => cursor.next(&mut self.reader).await,
        }
    }

    /// What will be read next, the earliest first.
    pub fn wants(&self) -> Vec<Want> {
        match &self.cursor {
            Cursor::Mp4(cursor) => cursor.wants(),
            Cursor::Program(cursor) => cursor.wants(),
            Cursor::Transport(cursor) => cursor.wants(),
        }
    }
}
