//! Blocks that are read ahead of a viewer, when RAM is too short for whole segments.
//!
//! A block is in RAM only while a viewer holds it. Its buffer then goes back to a pool, because a
//! buffer that has been used before costs the kernel no new pages.

use std::cell::{OnceCell, RefCell};
use std::collections::HashMap;
use std::rc::{Rc, Weak};

use super::SegmentId;
use super::disk::{Block, MAX_BLOCK_LEN};
use super::ram::{Buffer, PAGE};

/// A block is read in whole pages, and may begin anywhere in its first.
pub(super) const BUFFER_LEN: usize = MAX_BLOCK_LEN + PAGE as usize;
/// The most buffers that wait to be used again.
const MAX_SPARE: usize = 16;

/// The blocks that viewers hold, and the spare buffers.
#[derive(Debug, Default)]
pub(super) struct BlockPool(Rc<RefCell<Pool>>);

#[derive(Debug, Default)]
struct Pool {
    held: HashMap<(SegmentId, Block), Weak<HeldBlock>>,
    spare: Vec<Buffer>,
}

/// Keeps a block in RAM, from when it has been read. Viewers at the same place share one.
#[derive(Clone, Debug)]
pub struct BlockHold(Rc<HeldBlock>);

#[derive(Debug)]
struct HeldBlock {
    segment: SegmentId,
    block: Block,
    buffer: OnceCell<Buffer>,
    pool: Rc<RefCell<Pool>>,
}

impl BlockPool {
    /// Returns the RAM that the held blocks take, or will once they have been read.
    pub fn held_bytes(&self) -> u64 {
        (self.0.borrow().held.len() * BUFFER_LEN) as u64
    }

    /// Returns another hold on a block that someone holds already.
    pub fn find(&self, segment: SegmentId, block: Block) -> Option<BlockHold> {
        self.0.borrow().held.get(&(segment, block))?.upgrade().map(BlockHold)
    }

    /// Makes the first hold on a block, which the caller is about to have read.
    pub fn hold(&self, segment: SegmentId, block: Block) -> BlockHold {
        let pool = self.0.clone();
        let held = Rc::new(HeldBlock { segment, block, buffer: OnceCell::new(), pool });
        self.0.borrow_mut().held.insert((segment, block), Rc::downgrade(&held));
        BlockHold(held)
    }

    /// Takes a block that has been read. Its viewers may have left meanwhile.
    pub fn finish_read(&self, segment: SegmentId, block: Block, buffer: Buffer) {
        let unwanted = match self.find(segment, block) {
            Some(hold) => hold.0.buffer.set(buffer).err(),
            None => Some(buffer),
        };
        if let Some(buffer) = unwanted {
            self.0.borrow_mut().recycle(buffer);
        }
    }

    pub fn take_spare(&self) -> Option<Buffer> {
        self.0.borrow_mut().spare.pop()
    }

    /// Frees the spare buffers, if no viewer is reading by blocks.
    pub fn shrink_if_idle(&self) {
        let mut pool = self.0.borrow_mut();
        if pool.held.is_empty() {
            pool.spare.clear();
        }
    }
}

impl Pool {
    fn recycle(&mut self, buffer: Buffer) {
        if self.spare.len() < MAX_SPARE {
            self.spare.push(buffer);
        }
    }
}

impl BlockHold {
    pub fn segment(&self) -> SegmentId {
        self.0.segment
    }

    pub fn block(&self) -> Block {
        self.0.block
    }

    /// Returns the block's [records](super::Record), once it has been read.
    pub fn records(&self) -> Option<&[u8]> {
        let range = self.0.block.range();
        Some(&self.0.buffer.get()?.bytes()[range.start % PAGE as usize..][..range.len()])
    }
}

impl Drop for HeldBlock {
    fn drop(&mut self) {
        let mut pool = self.pool.borrow_mut();
        pool.held.remove(&(self.segment, self.block));
        if let Some(buffer) = self.buffer.take() {
            pool.recycle(buffer);
        }
    }
}
