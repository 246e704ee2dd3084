//! Reads that leave no copy in the kernel's page cache.
//!
//! The cache keeps in its own RAM what is worth keeping, so a second copy would only push other
//! things out of a small box's memory.

use std::fs::File;
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};

use super::format::FormatError;

/// `O_DIRECT` wants the offset, the length and the buffer to be multiples of this.
pub(super) const ALIGNMENT: usize = 4096;

/// Fills the first `len` bytes of `pages` from `offset` in a file. It may fill a little more.
pub(super) fn read(path: &Path, offset: u64, pages: &mut [u8], len: usize) -> io::Result<()> {
    if offset.is_multiple_of(ALIGNMENT as u64) {
        match read_directly(path, offset, pages, len) {
            // Not every file system can do this.
            Err(error) if error.kind() == io::ErrorKind::InvalidInput => {}
            outcome => return outcome,
        }
    }
    let file = File::open(path)?;
    let outcome = read_at_least(&file, offset, &mut pages[..len], len);
    forget_pages(&file);
    outcome
}

/// Asks the kernel to drop those of a file's pages that the disk has too.
pub(super) fn forget_pages(file: &File) {
    let _ = posix_fadvise(file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED);
}

fn read_directly(path: &Path, offset: u64, pages: &mut [u8], len: usize) -> io::Result<()> {
    let file = File::options().read(true).custom_flags(nix::libc::O_DIRECT).open(path)?;
    let pages = pages.get_mut(..len.next_multiple_of(ALIGNMENT));
    read_at_least(&file, offset, pages.ok_or(io::ErrorKind::InvalidInput)?, len)
}

fn read_at_least(file: &File, offset: u64, buffer: &mut [u8], len: usize) -> io::Result<()> {
    let mut filled = 0;
    while filled < len {
        match file.read_at(&mut buffer[filled..], offset + filled as u64) {
            Ok(0) => return Err(FormatError::Short.into()),
            Ok(more) => filled += more,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}
