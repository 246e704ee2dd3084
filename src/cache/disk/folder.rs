//! The cache folder: a subfolder for each title, holding `title` and a file for each segment.
//!
//! Every call here blocks. A file is written once, in one go, and never synced: after a power cut
//! its checksums decide. Segments are read into RAM rather than mapped, because a mapped file that
//! is later cut short kills the process, and one that is overwritten changes after its check.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use super::format::{FileName, FormatError, SEGMENT_HEADER_LEN, SegmentHeader, TitleFile};
use super::{Done, Found, Job, popularity, purges};
use crate::cache::{Layers, SegmentMeta};

const TITLE_FOLDER_PREFIX: &str = "title-";
const POPULARITY: &str = "popularity";
const PURGES: &str = "purges";
/// This is enough for the popularity of some 300,000 titles.
const MAX_LIST_LEN: u64 = 64 << 20;
const MAX_TITLE_FILE_LEN: u64 = 128 << 10;

/// Why the folder cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("another millpond is using the cache folder {0}")]
    InUse(PathBuf),
    #[error("cannot use the cache folder {0}: {1}")]
    Io(PathBuf, io::Error),
}

/// A cache folder, locked against a second daemon. What else is in it is left alone.
#[derive(Debug)]
pub struct Folder {
    path: PathBuf,
    _lock: File,
}

impl Folder {
    pub fn open(path: &Path) -> Result<Self, OpenError> {
        let failed = |error| OpenError::Io(path.into(), error);
        let lock = create_private(path).and_then(|()| File::open(path)).map_err(failed)?;
        match lock.try_lock() {
            Ok(()) => Ok(Self { path: path.into(), _lock: lock }),
            Err(TryLockError::WouldBlock) => Err(OpenError::InUse(path.into())),
            Err(TryLockError::Error(error)) => Err(failed(error)),
        }
    }

    /// Does a job. Returns what the cache must hear, and what the operator should.
    pub fn perform(&self, job: Job) -> (Option<Done>, io::Result<()>) {
        match job {
            Job::Read { id, name, meta, mut buffer } => {
                match self.read(name, meta, buffer.bytes_mut()) {
                    Ok(()) => (Some(Done::Read(id, buffer)), Ok(())),
                    failure => (Some(Done::Damaged(id)), failure),
                }
            }
            Job::Verify { id, name } => match self.verify(name) {
                Ok(()) => (None, Ok(())),
                failure => (Some(Done::Damaged(id)), failure),
            },
            Job::WriteSegment { id, name, meta, buffer } => {
                match self.write(name, meta, buffer.bytes()) {
                    Ok(()) => (Some(Done::Written(id)), Ok(())),
                    failure => (Some(Done::NotWritten(id)), failure),
                }
            }
            Job::Thin { id, name, meta, len } => match self.thin(name, meta, len) {
                Ok(()) => (Some(Done::Written(id)), Ok(())),
                failure => (Some(Done::Damaged(id)), failure),
            },
            Job::WritePopularity(all) => {
                (None, replace(&self.path.join(POPULARITY), &popularity::encode(&all)))
            }
            Job::WritePurges(all) => {
                (None, replace(&self.path.join(PURGES), &purges::encode(&all)))
            }
            Job::WriteTitle(title) => (None, self.write_title(&title)),
            Job::DeleteSegment(name) => (None, delete(&self.segment_path(name), fs::remove_file)),
            Job::DisownTitle { generation } => {
                (None, delete(&self.title_path(generation), fs::remove_file))
            }
            Job::DeleteTitle { generation } => {
                (None, delete(&self.folder_path(generation), fs::remove_dir_all))
            }
        }
    }

    /// Lists the generations of the titles that are in the folder.
    pub fn list(&self) -> io::Result<Vec<u64>> {
        let names = fs::read_dir(&self.path).map_err(|error| with_path(&self.path, error))?;
        let generation = |entry: fs::DirEntry| {
            parse_hex(entry.file_name().to_str()?.strip_prefix(TITLE_FOLDER_PREFIX)?)
        };
        Ok(names.flatten().filter_map(generation).collect())
    }

    /// Reads what an earlier run has left besides its titles.
    pub fn load_lists(&self) -> impl Iterator<Item = io::Result<Done>> {
        let load = |name, decode: fn(&[u8]) -> Result<Done, FormatError>| {
            let path = self.path.join(name);
            let bytes = read_up_to(&path, MAX_LIST_LEN);
            match bytes.and_then(|bytes| decode(&bytes).map_err(io::Error::other)) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => None,
                other => Some(other.map_err(|error| with_path(&path, error))),
            }
        };
        let lists = [
            load(POPULARITY, |bytes| Ok(Done::Popularity(popularity::decode(bytes)?.into()))),
            load(PURGES, |bytes| purges::decode(bytes).map(Done::Purges)),
        ];
        lists.into_iter().flatten()
    }

    /// Reads the headers of one title's files. What cannot be read is reported. It is deleted only if
    /// it is damaged, since an I/O error may pass and a newer release can read a newer format.
    pub fn load(&self, generation: u64, mut report: impl FnMut(io::Error)) -> Option<Found> {
        let folder = self.folder_path(generation);
        let mut discard = |error, path: &Path, remove: fn(PathBuf) -> io::Result<()>| {
            let is_useless = proves_damage(&error);
            report(error);
            if is_useless {
                delete(path, remove).unwrap_or_else(&mut report);
            }
        };
        let title = match self.read_title(generation) {
            Ok(title) => title,
            Err(error) => {
                discard(error, &folder, fs::remove_dir_all);
                return None;
            }
        };
        let mut segments = Vec::new();
        for entry in fs::read_dir(&folder).ok()?.flatten() {
            let Some(serial) = segment_serial(&entry) else { continue };
            let name = FileName { generation, serial };
            let path = self.segment_path(name);
            match open_segment(&path, name) {
                Ok((_, header)) => segments.push(header),
                Err(error) => discard(with_path(&path, error), &path, fs::remove_file),
            }
        }
        Some(Found { title, segments })
    }

    fn read(&self, name: FileName, meta: SegmentMeta, body: &mut [u8]) -> io::Result<()> {
        let path = self.segment_path(name);
        let mut read = || {
            let (mut file, header) = open_segment(&path, name)?;
            file.read_exact(body)?;
            ensure(header == SegmentHeader::describing(name, meta, body), FormatError::Checksum)
        };
        read().map_err(|error| with_path(&path, error))
    }

    fn verify(&self, name: FileName) -> io::Result<()> {
        let path = self.segment_path(name);
        let verify = || {
            let (file, header) = open_segment(&path, name)?;
            let mut body = BufReader::with_capacity(64 << 10, file.take(header.len as u64));
            let mut crc = crc32fast::Hasher::new();
            while let chunk @ [_, ..] = body.fill_buf()? {
                let len = chunk.len();
                crc.update(chunk);
                body.consume(len);
            }
            ensure(crc.finalize() == header.body_crc, FormatError::Checksum)
        };
        verify().map_err(|error| with_path(&path, error))
    }

    fn write(&self, name: FileName, meta: SegmentMeta, body: &[u8]) -> io::Result<()> {
        let path = self.segment_path(name);
        let write = || {
            create_private(&self.folder_path(name.generation))?;
            let mut file = File::create_new(&path)?;
            file.write_all(&SegmentHeader::describing(name, meta, body).encode())?;
            file.write_all(body)
        };
        write().map_err(|error| with_path(&path, error))
    }

    fn thin(&self, name: FileName, meta: SegmentMeta, len: usize) -> io::Result<()> {
        let mut whole = vec![0; len];
        self.read(name, meta, &mut whole)?;
        let base = meta.layers.base(&whole).concat();
        let header =
            SegmentHeader::describing(name, SegmentMeta { layers: Layers::Thinned, ..meta }, &base);
        replace(&self.segment_path(name), &[header.encode(), base].concat())
    }

    fn read_title(&self, generation: u64) -> io::Result<TitleFile> {
        let path = self.title_path(generation);
        let read = || {
            let bytes = read_up_to(&path, MAX_TITLE_FILE_LEN)?;
            let title = TitleFile::decode(&bytes).map_err(unreadable)?;
            ensure(title.generation == generation, FormatError::Misplaced)?;
            Ok(title)
        };
        read().map_err(|error| with_path(&path, error))
    }

    fn write_title(&self, title: &TitleFile) -> io::Result<()> {
        let folder = self.folder_path(title.generation);
        create_private(&folder).map_err(|error| with_path(&folder, error))?;
        replace(&self.title_path(title.generation), &title.encode())
    }

    fn folder_path(&self, generation: u64) -> PathBuf {
        self.path.join(format!("{TITLE_FOLDER_PREFIX}{generation:016x}"))
    }

    fn title_path(&self, generation: u64) -> PathBuf {
        self.folder_path(generation).join("title")
    }

    fn segment_path(&self, name: FileName) -> PathBuf {
        self.folder_path(name.generation).join(format!("{:016x}.seg", name.serial))
    }
}

/// Opens a segment's file and checks its header, leaving the file at the start of its body.
fn open_segment(path: &Path, name: FileName) -> io::Result<(File, SegmentHeader)> {
    let mut file = File::open(path)?;
    let mut bytes = Vec::with_capacity(SEGMENT_HEADER_LEN);
    (&mut file).take(SEGMENT_HEADER_LEN as u64).read_to_end(&mut bytes)?;
    let header = SegmentHeader::decode(&bytes).map_err(unreadable)?;
    ensure(header.name == name, FormatError::Misplaced)?;
    ensure(file.metadata()?.len() >= (SEGMENT_HEADER_LEN + header.len) as u64, FormatError::Short)?;
    Ok((file, header))
}

/// Replaces a file by renaming another over it, so that nobody finds it half written.
fn replace(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let draft = path.with_extension("new");
    fs::write(&draft, bytes)
        .and_then(|()| fs::rename(&draft, path))
        .map_err(|error| with_path(path, error))
}

/// Creates a folder that other users of the machine cannot read, since media may be paid for.
fn create_private(folder: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(folder)
}

fn delete(path: &Path, remove: fn(PathBuf) -> io::Result<()>) -> io::Result<()> {
    match remove(path.into()) {
        Err(error) if error.kind() != io::ErrorKind::NotFound => Err(with_path(path, error)),
        _ => Ok(()),
    }
}

fn read_up_to(path: &Path, limit: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?.take(limit).read_to_end(&mut bytes)?;
    Ok(bytes)
}

fn segment_serial(entry: &fs::DirEntry) -> Option<u64> {
    parse_hex(entry.file_name().to_str()?.strip_suffix(".seg")?)
}

/// Reads a number only if it is spelled as this module writes it.
fn parse_hex(text: &str) -> Option<u64> {
    u64::from_str_radix(text, 16).ok().filter(|number| format!("{number:016x}") == text)
}

fn ensure(holds: bool, otherwise: FormatError) -> io::Result<()> {
    if holds { Ok(()) } else { Err(unreadable(otherwise)) }
}

fn unreadable(error: FormatError) -> io::Error {
    let kind = match error {
        FormatError::Version(_) => io::ErrorKind::Unsupported,
        _ => io::ErrorKind::InvalidData,
    };
    io::Error::new(kind, error)
}

/// Whether a file has been read and found wrong, or is not there. A title is disowned by deleting
/// its `title` file.
fn proves_damage(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::InvalidData | io::ErrorKind::NotFound)
}

fn with_path(path: &Path, error: io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("{}: {error}", path.display()))
}
