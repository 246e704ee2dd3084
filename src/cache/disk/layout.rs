//! The names of the files in a cache folder.

use std::io;
use std::path::{Path, PathBuf};

use super::format::FormatError;
use super::{Address, Extent, SEGMENT_HEADER_LEN};

const TITLE_FOLDER_PREFIX: &str = "title-";
const MEDIA_PREFIX: &str = "media-";
const OWN_FILE_SUFFIX: &str = ".seg";
/// A segment that starts within each such stretch of a title's addresses is in the same file.
pub(super) const MEDIA_FILE_SPAN: u64 = 1 << 30;

/// The paths in one cache folder.
#[derive(Clone, Debug)]
pub(super) struct Layout {
    pub root: PathBuf,
}

/// The paths in one title's folder.
#[derive(Clone, Debug)]
pub(super) struct TitlePaths {
    pub folder: PathBuf,
}

/// A file in a title's folder that has segments in it.
pub(super) enum SegmentFile {
    Media { number: u64 },
    Own { serial: u64 },
}

impl Layout {
    pub fn popularity(&self) -> PathBuf {
        self.root.join("popularity")
    }

    pub fn purges(&self) -> PathBuf {
        self.root.join("purges")
    }

    pub fn title(&self, generation: u64) -> TitlePaths {
        TitlePaths { folder: self.root.join(format!("{TITLE_FOLDER_PREFIX}{generation:016x}")) }
    }

    /// Returns the file that has a segment, and the offset of its records there.
    pub fn locate(&self, Extent { name, place }: &Extent) -> (PathBuf, u64) {
        let title = self.title(name.generation);
        match place.address {
            Address::Packed(address) => {
                (title.media(address / MEDIA_FILE_SPAN), address % MEDIA_FILE_SPAN)
            }
            Address::OwnFile => (title.own_file(name.serial), SEGMENT_HEADER_LEN as u64),
        }
    }
}

impl TitlePaths {
    pub fn title(&self) -> PathBuf {
        self.folder.join("title")
    }

    pub fn table(&self) -> PathBuf {
        self.folder.join("table")
    }

    pub fn media(&self, number: u64) -> PathBuf {
        self.folder.join(format!("{MEDIA_PREFIX}{number:016x}"))
    }

    pub fn own_file(&self, serial: u64) -> PathBuf {
        self.folder.join(format!("{serial:016x}{OWN_FILE_SUFFIX}"))
    }
}

impl SegmentFile {
    pub fn parse(name: &str) -> Option<Self> {
        match name.strip_prefix(MEDIA_PREFIX) {
            // Every address in a media file must fit its type, with room to count on from it.
            Some(number) => parse_hex(number)
                .filter(|&number| number < u64::MAX / MEDIA_FILE_SPAN / 2)
                .map(|number| Self::Media { number }),
            None => Some(Self::Own { serial: parse_hex(name.strip_suffix(OWN_FILE_SUFFIX)?)? }),
        }
    }
}

/// Reads the generation from the name of a title's folder.
pub(super) fn parse_generation(name: &str) -> Option<u64> {
    parse_hex(name.strip_prefix(TITLE_FOLDER_PREFIX)?)
}

/// Reads a number only if it is spelled as this module writes it.
fn parse_hex(text: &str) -> Option<u64> {
    u64::from_str_radix(text, 16).ok().filter(|number| format!("{number:016x}") == text)
}

/// Names the file in an error, and keeps its kind.
pub(super) fn with_path(path: &Path, error: io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("{}: {error}", path.display()))
}

/// Says whether a file has been read and found wrong, or is not there. Any other error may pass, or
/// a later release may be able to read the file.
pub(super) fn proves_damage(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::InvalidData | io::ErrorKind::NotFound)
}

impl From<FormatError> for io::Error {
    fn from(error: FormatError) -> Self {
        let kind = match error {
            FormatError::Version(_) => io::ErrorKind::Unsupported,
            _ => io::ErrorKind::InvalidData,
        };
        Self::new(kind, error)
    }
}
