//! The steps that every change to the cache folder is made of. A test can record them, and so show
//! what a power cut would leave at any one.

use std::fs::{self, DirBuilder, File};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, FileExt};
use std::path::Path;

use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, fallocate};
use nix::sys::resource::{Resource, getrlimit};

use super::layout::with_path;
use super::uncached;

/// One change to a file or folder. A power cut may undo it until the next [`Step::Sync`].
#[derive(Clone, Copy, Debug)]
pub enum Step<'a> {
    CreateFolder,
    /// Makes a file with just these bytes, in place of any that is there.
    Create(&'a [u8]),
    /// This and [`Step::Append`] make the file if need be.
    WriteAt(u64, &'a [u8]),
    Append(&'a [u8]),
    /// Gives the space of a part of a file back to the file system.
    PunchHole {
        offset: u64,
        len: u64,
    },
    RenameTo(&'a Path),
    /// It is no error if the file or the folder is gone already.
    RemoveFile,
    RemoveFolder,
    /// Waits until the disk has a file's contents, or a folder's names.
    Sync,
}

/// What takes the steps.
pub trait Medium {
    fn apply(&mut self, path: &Path, step: Step<'_>) -> io::Result<()>;

    /// Says whether files in `folder` can grow large, and give parts of their space back.
    fn takes_large_files(&mut self, folder: &Path) -> bool;
}

/// A medium whose errors name their file.
#[derive(Debug)]
pub(super) struct Steps<M>(pub M);

impl<M: Medium> Steps<M> {
    pub fn take(&mut self, path: &Path, step: Step<'_>) -> io::Result<()> {
        self.0.apply(path, step).map_err(|error| with_path(path, error))
    }

    /// Replaces a file, so that a power cut leaves either all of the old one or all of the new.
    pub fn replace(&mut self, path: &Path, bytes: &[u8]) -> io::Result<()> {
        let draft = path.with_extension("new");
        self.take(&draft, Step::Create(bytes))?;
        self.take(&draft, Step::Sync)?;
        self.take(&draft, Step::RenameTo(path))?;
        self.take(path.parent().expect("the file is in the cache folder"), Step::Sync)
    }
}

/// The real disk.
#[derive(Debug)]
pub struct FileSystem;

impl Medium for FileSystem {
    fn apply(&mut self, path: &Path, step: Step<'_>) -> io::Result<()> {
        let mut options = File::options();
        options.read(true).write(true);
        match step {
            // Other users of the machine must not read it, since media may be paid for.
            Step::CreateFolder => DirBuilder::new().recursive(true).mode(0o700).create(path),
            Step::Create(bytes) => fs::write(path, bytes),
            Step::WriteAt(offset, bytes) => {
                options.create(true).open(path)?.write_all_at(bytes, offset)
            }
            Step::Append(bytes) => options.create(true).append(true).open(path)?.write_all(bytes),
            Step::PunchHole { offset, len } => {
                match punch_hole(&options.open(path)?, offset, len) {
                    // The cache has been copied here from another file system. The space comes back when
                    // all of the file has been evicted.
                    Err(Errno::EOPNOTSUPP) => Ok(()),
                    outcome => Ok(outcome?),
                }
            }
            Step::RenameTo(name) => fs::rename(path, name),
            Step::RemoveFile => unless_gone(fs::remove_file(path)),
            Step::RemoveFolder => unless_gone(fs::remove_dir_all(path)),
            Step::Sync => sync(path),
        }
    }

    fn takes_large_files(&mut self, folder: &Path) -> bool {
        // The kernel kills a process whose file grows past this limit.
        if getrlimit(Resource::RLIMIT_FSIZE).is_ok_and(|(most, _)| most != nix::libc::RLIM_INFINITY)
        {
            return false;
        }
        let path = folder.join(".millpond-probe");
        let Ok(probe) = File::create(&path) else { return true };
        let outcome = punch_hole(&probe, 0, uncached::ALIGNMENT as u64);
        let _ = fs::remove_file(path);
        outcome != Err(Errno::EOPNOTSUPP)
    }
}

fn punch_hole(file: &File, offset: u64, len: u64) -> nix::Result<()> {
    let mode = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
    fallocate(file, mode, offset as _, len as _)
}

fn sync(path: &Path) -> io::Result<()> {
    let file = File::open(path)?;
    match file.sync_data() {
        // Some network file systems cannot sync a folder, and have no need to.
        Err(error) if error.kind() == io::ErrorKind::InvalidInput => {}
        outcome => outcome?,
    }
    uncached::forget_pages(&file);
    Ok(())
}

fn unless_gone(outcome: io::Result<()>) -> io::Result<()> {
    match outcome {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        other => other,
    }
}
