//! Reads from the cache folder. Every call here blocks.
//!
//! Segments are read into RAM rather than mapped, because a mapped file that is later cut short
//! kills the process, and one that is overwritten changes after its check.

use std::fs::{self, File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};

use memmap2::MmapMut;

use super::format::FormatError;
use super::layout::{self, Layout, proves_damage, with_path};
use super::survey::{Survey, read_up_to};
use super::uncached::{self, ALIGNMENT};
use super::{
    Block, Done, Extent, Fault, FileSystem, Found, Medium, Read, Step, StoredTitle, Summary,
    popularity, purges,
};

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
    pub(super) layout: Layout,
    _lock: File,
}

impl Folder {
    pub fn open(path: &Path) -> Result<Self, OpenError> {
        let failed = |error| OpenError::Io(path.into(), error);
        FileSystem.apply(path, Step::CreateFolder).map_err(failed)?;
        let lock = File::open(path).map_err(failed)?;
        match lock.try_lock() {
            Ok(()) => Ok(Self { layout: Layout { root: path.into() }, _lock: lock }),
            Err(TryLockError::WouldBlock) => Err(OpenError::InUse(path.into())),
            Err(TryLockError::Error(error)) => Err(failed(error)),
        }
    }

    /// Does a read, and returns what the cache must hear. The operator should hear of each error.
    pub fn perform(&self, read: Read, mut report: impl FnMut(io::Error)) -> Done {
        let layout = &self.layout;
        let mut fault_of = |error| {
            let fault = Fault::of(&error);
            report(error);
            fault
        };
        let (id, outcome) = match read {
            Read::Segment { id, extent, mut buffer } => {
                let outcome = read_segment(layout, &extent, buffer.pages_mut());
                (id, outcome.map(|()| Done::Read(id, buffer)))
            }
            Read::Block { id, extent, block, mut buffer } => {
                let outcome = read_blocks(layout, &extent, &[block], buffer.pages_mut());
                (id, outcome.map(|()| Done::BlockRead(id, block, buffer)))
            }
            Read::Verify { id, extent } => {
                let fault = read_for_now(layout, &extent).err().map(&mut fault_of);
                return Done::Verified(id, fault);
            }
            Read::Table(title) => {
                let survey = self.survey(title.number, &mut report);
                return Done::TableRead(title, survey.map(|survey| survey.entries));
            }
        };
        outcome.unwrap_or_else(|error| Done::Failed(id, fault_of(error)))
    }

    /// Lists the generations of the titles that are in the folder.
    pub fn list(&self) -> io::Result<Vec<u64>> {
        let root = &self.layout.root;
        let names = fs::read_dir(root).map_err(|error| with_path(root, error))?;
        let generation =
            |entry: fs::DirEntry| layout::parse_generation(entry.file_name().to_str()?);
        Ok(names.flatten().filter_map(generation).collect())
    }

    /// Reads what an earlier run has left besides its titles.
    pub fn load_lists(&self) -> impl Iterator<Item = io::Result<Done>> {
        let load = |path: PathBuf, decode: fn(&[u8]) -> Result<Done, FormatError>| match read_up_to(
            &path,
            MAX_LIST_LEN,
        ) {
            Ok(bytes) => Some(decode(&bytes).map_err(|error| with_path(&path, error.into()))),
            Err(error) if error.kind() == io::ErrorKind::NotFound => None,
            Err(error) => Some(Err(error)),
        };
        let decode_popularity =
            |bytes: &[u8]| Ok(Done::Popularity(popularity::decode(bytes)?.into()));
        let lists = [
            load(self.layout.popularity(), decode_popularity),
            load(self.layout.purges(), |bytes| purges::decode(bytes).map(Done::Purges)),
        ];
        lists.into_iter().flatten()
    }

    /// Reads a title's own file, and its table too unless that file has a summary of it. A title
    /// that cannot be read is deleted only if it is damaged or has been disowned, since an I/O error
    /// may pass and a newer release can read a newer format.
    pub fn load(&self, generation: u64, mut report: impl FnMut(io::Error)) -> Option<Found> {
        let paths = self.layout.title(generation);
        let StoredTitle { file, summary } = match read_title(&paths.title(), generation) {
            Ok(title) => title,
            Err(error) => {
                let is_useless = proves_damage(&error);
                report(error);
                if is_useless
                    && let Err(error) = FileSystem.apply(&paths.folder, Step::RemoveFolder)
                {
                    report(with_path(&paths.folder, error));
                }
                return None;
            }
        };
        let table_len = fs::metadata(paths.table()).ok().map(|metadata| metadata.len());
        let summary = match summary {
            Some(summary) if summary.table_len == table_len => summary,
            _ => Summary::of(&file, &self.survey(generation, &mut report)?.entries),
        };
        Some(Found { title: file, summary })
    }

    fn survey(&self, generation: u64, report: &mut impl FnMut(io::Error)) -> Option<Survey> {
        let survey = Survey::of(&self.layout.title(generation), generation);
        let mut survey = survey.map_err(&mut *report).ok()?;
        for error in survey.errors.drain(..) {
            report(error);
        }
        Some(survey)
    }
}

/// Reads a segment into memory that is outside the cache's budget, and so must soon be dropped.
pub(super) fn read_for_now(layout: &Layout, extent: &Extent) -> io::Result<MmapMut> {
    let mut pages = MmapMut::map_anon(extent.place.stored_len() + ALIGNMENT)?;
    read_segment(layout, extent, &mut pages)?;
    Ok(pages)
}

fn read_segment(layout: &Layout, extent: &Extent, pages: &mut [u8]) -> io::Result<()> {
    read_blocks(layout, extent, extent.place.blocks(), pages)
}

/// Reads blocks that follow each other, from the start of the first one's page, and checks them.
fn read_blocks(
    layout: &Layout,
    extent: &Extent,
    blocks: &[Block],
    pages: &mut [u8],
) -> io::Result<()> {
    let (Some(first), Some(last)) = (blocks.first(), blocks.last()) else { return Ok(()) };
    let start = first.range().start / ALIGNMENT * ALIGNMENT;
    let (path, offset) = layout.locate(extent);
    uncached::read(&path, offset + start as u64, pages, last.range().end - start)
        .map_err(|error| with_path(&path, error))?;
    for block in blocks {
        let range = block.range();
        if crc32fast::hash(&pages[range.start - start..range.end - start]) != block.crc {
            return Err(with_path(&path, FormatError::Checksum.into()));
        }
    }
    Ok(())
}

fn read_title(path: &Path, generation: u64) -> io::Result<StoredTitle> {
    match StoredTitle::decode(&read_up_to(path, MAX_TITLE_FILE_LEN)?) {
        Ok(title) if title.file.generation == generation => Ok(title),
        Ok(_) => Err(with_path(path, FormatError::Misplaced.into())),
        Err(error) => Err(with_path(path, error.into())),
    }
}
