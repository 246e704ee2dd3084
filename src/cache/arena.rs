//! The memory of the RAM tier, as a file that a restart in place hands to the new program.
//!
//! The file is a `memfd`, so it is on no disk and goes with the last process that has it. It is
//! divided into slots, of which only the pages that have been written take any memory.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use memmap2::{MmapMut, MmapOptions};
use nix::fcntl::{FallocateFlags, fallocate};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::resource::{Resource, getrlimit};

/// A slot is long enough for any segment that a fill or a sibling makes.
const SLOT_LEN: u64 = 2 << 20;

/// The file and its slots. Clones share them.
#[derive(Clone, Debug)]
pub struct Arena(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    file: File,
    slots: Mutex<Slots>,
}

#[derive(Debug)]
struct Slots {
    /// For each slot of the file, whether a buffer has it.
    is_used: Vec<bool>,
    /// The slots that are known to be empty.
    free: Vec<u32>,
    /// The program that made the file may yet take it back, so nothing in it may be erased.
    is_borrowed: bool,
}

/// One buffer's part of the arena. Dropping it gives its pages back to the kernel.
#[derive(Debug)]
pub(super) struct Slot {
    arena: Arena,
    pub number: u32,
}

impl Arena {
    pub fn new() -> io::Result<Self> {
        // The kernel kills a process whose file grows past this limit.
        if getrlimit(Resource::RLIMIT_FSIZE)?.0 != nix::libc::RLIM_INFINITY {
            return Err(io::Error::other("the size of files is limited (ulimit -f)"));
        }
        let file = memfd_create(c"millpond-ram", MFdFlags::MFD_CLOEXEC)?;
        let arena = Self::borrow(file)?;
        arena.take_over();
        Ok(arena)
    }

    /// Opens the arena of the program that ran before, and leaves it intact until
    /// [`Self::take_over`].
    pub fn borrow(file: OwnedFd) -> io::Result<Self> {
        let file = File::from(file);
        let is_used = vec![false; (file.metadata()?.len() / SLOT_LEN) as usize];
        let slots = Slots { is_used, free: Vec::new(), is_borrowed: true };
        Ok(Self(Arc::new(Shared { file, slots: Mutex::new(slots) })))
    }

    /// Erases the slots of a borrowed arena that no buffer has claimed.
    pub fn take_over(&self) {
        let Slots { is_used, free, is_borrowed } = &mut *self.slots();
        if !std::mem::take(is_borrowed) {
            return;
        }
        for (number, &is_used) in (0..).zip(&*is_used) {
            if !is_used {
                self.erase(number);
                free.push(number);
            }
        }
    }

    /// Maps the first `len` bytes of an empty slot.
    pub(super) fn allocate(&self, len: usize) -> io::Result<(MmapMut, Slot)> {
        let free = self.slots().free.pop();
        let number = match free {
            Some(number) => number,
            None => self.grow()?,
        };
        self.claim(number, len)
    }

    /// Maps the first `len` bytes of a given slot, with whatever it holds.
    #[allow(unsafe_code)]
    pub(super) fn claim(&self, number: u32, len: usize) -> io::Result<(MmapMut, Slot)> {
        match self.slots().is_used.get_mut(number as usize) {
            Some(is_used @ false) => *is_used = true,
            _ => return Err(io::Error::other(format!("slot {number} of the RAM is not free"))),
        }
        let slot = Slot { arena: self.clone(), number };
        if len as u64 > SLOT_LEN {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        let mut options = MmapOptions::new();
        options.offset(u64::from(number) * SLOT_LEN).len(len);
        // SAFETY: no other process has the file, and it never shrinks. `is_used` lets only one
        // mapping of a slot exist, and a slot is erased only after its mapping has been dropped.
        let map = unsafe { options.map_mut(&self.0.file) }?;
        Ok((map, slot))
    }

    /// Adds a slot to the end of the file, and returns its number.
    fn grow(&self) -> io::Result<u32> {
        let is_used = &mut self.slots().is_used;
        self.0.file.set_len((is_used.len() as u64 + 1) * SLOT_LEN)?;
        is_used.push(false);
        Ok(is_used.len() as u32 - 1)
    }

    fn erase(&self, number: u32) {
        let punch = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
        let offset = u64::from(number) * SLOT_LEN;
        // This cannot fail in a memfd without seals.
        let _ = fallocate(&self.0.file, punch, offset as _, SLOT_LEN as _);
    }

    fn slots(&self) -> MutexGuard<'_, Slots> {
        self.0.slots.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl AsFd for Arena {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.file.as_fd()
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        let mut slots = self.arena.slots();
        slots.is_used[self.number as usize] = false;
        if !slots.is_borrowed {
            self.arena.erase(self.number);
            slots.free.push(self.number);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::MetadataExt;

    use super::*;

    fn pages(arena: &Arena) -> u64 {
        arena.0.file.metadata().unwrap().blocks() / 8
    }

    #[test]
    fn a_dropped_slot_gives_its_pages_back_and_is_used_again_empty() {
        let arena = Arena::new().unwrap();
        let (mut map, slot) = arena.allocate(100).unwrap();
        map.fill(7);
        assert!(pages(&arena) > 0);
        drop((map, slot));
        assert_eq!(pages(&arena), 0);
        let (map, slot) = arena.allocate(100).unwrap();
        assert_eq!((slot.number, &map[..]), (0, &[0; 100][..]));
    }

    #[test]
    fn a_borrowed_arena_is_intact_until_it_is_taken_over() {
        let old = Arena::new().unwrap();
        let mut buffers = [1, 2].map(|_| old.allocate(1).unwrap());
        buffers[0].0[0] = 1;
        buffers[1].0[0] = 2;

        let new = Arena::borrow(old.as_fd().try_clone_to_owned().unwrap()).unwrap();
        drop(new.claim(0, 1).unwrap());
        let (kept, _slot) = new.claim(1, 1).unwrap();
        assert!(new.claim(1, 1).is_err() && new.claim(2, 1).is_err());
        assert_eq!([buffers[0].0[0], kept[0]], [1, 2]);
        new.take_over();
        assert_eq!([buffers[0].0[0], kept[0]], [0, 2]);
    }
}
