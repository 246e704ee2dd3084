//! Keeps what a track is about to send in RAM.
//!
//! While RAM is plentiful, whole segments are read, and stay for the next viewer. Otherwise a viewer
//! gets a few blocks at a time, so that a small cache can serve many titles from its disk.

use serde::{Deserialize, Serialize};

use super::cursor::Cursor;
use crate::cache::{BlockHold, Cache, Segment, SegmentHold, SegmentId, TitleId};
use crate::clock::Instant;
use crate::engine::look_ahead::{SegmentChain, Step};
use crate::wire::Micros;

/// How far ahead segments are held. A disk needs far less to answer, and more would only cost RAM.
const HOLD_AHEAD: Micros = Micros::secs(1);
/// Segments are checked this far ahead, and two GOPs more, which leaves time for a handover if one is
/// damaged.
const VERIFY_AHEAD: Micros = Micros::secs(6);
const REFRESH_EVERY: Micros = Micros::millis(250);
const MAX_STEPS: usize = 512;
/// A track that is read by blocks always holds the one that it is sending, and the next.
const MIN_BLOCKS: usize = 2;

/// The holds on a track's next few segments.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct Prefetcher {
    holds: Vec<SegmentHold>,
    /// The next few blocks of those of them that are not read whole.
    #[serde(skip)]
    blocks: Vec<BlockHold>,
    valid_until: Option<Instant>,
}

impl Prefetcher {
    /// Whether this is the first of the held segments.
    pub fn starts_with(&self, segment: SegmentId) -> bool {
        self.holds.first().is_some_and(|hold| hold.id() == segment)
    }

    /// The held block that has this byte of a segment.
    pub fn block_at(&self, segment: SegmentId, offset: usize) -> Option<BlockHold> {
        let has_it =
            |hold: &&BlockHold| hold.segment() == segment && hold.block().range().contains(&offset);
        self.blocks.iter().find(has_it).cloned()
    }

    pub fn is_reading_blocks(&self) -> bool {
        !self.blocks.is_empty()
    }

    pub fn is_due(&self, now: Instant) -> bool {
        self.valid_until.is_none_or(|until| now >= until)
    }

    /// Makes a refresh due at once.
    pub fn invalidate(&mut self) {
        self.valid_until = None;
    }

    /// Holds the cursor's segment and those that follow it closely, and has them read into RAM.
    pub fn refresh(
        &mut self,
        cache: &mut Cache,
        chain: SegmentChain<'_>,
        cursor: &Cursor,
        now: Instant,
    ) {
        let max_bytes = cache.limits().ram / 8;
        let horizon = VERIFY_AHEAD + cache.title(chain.title).gop() * 2;
        let mut holds = Vec::new();
        let mut unverified = Vec::new();
        let mut splice_point = cursor.splice_point.id;
        let mut position = cursor.splice_point.position;
        let mut distance = -cursor.progress.sent.max(Micros::ZERO);
        let mut bytes = 0;
        for _ in 0..MAX_STEPS {
            if distance > horizon {
                break;
            }
            match chain.step_after(cache, splice_point) {
                Step::Segment(id, segment) => {
                    let is_near = distance <= HOLD_AHEAD && (holds.len() < 2 || bytes <= max_bytes);
                    splice_point = segment.meta.to.id;
                    position = segment.meta.to.position;
                    distance += segment.meta.sent;
                    bytes += segment.stored_len() as u64;
                    if is_near {
                        holds.push(cache.hold(id));
                    } else if segment.is_unverified() {
                        unverified.push(id);
                    }
                }
                Step::GapSkip { to, .. } => splice_point = to.id,
                Step::End(..) => break,
                Step::Gap => {
                    // Damage is seldom alone, and the origin should not stop before the last of it.
                    let beyond = cache.title(chain.title).starting_in(position, position + horizon);
                    let is_unverified =
                        |&id: &_| cache.segment(id).is_some_and(Segment::is_unverified);
                    unverified.extend(beyond.filter(is_unverified));
                    break;
                }
            }
        }
        // All are held first, so that making room for one does not evict the next.
        self.holds = holds;
        self.read(cache, chain.title, cursor);
        for id in unverified {
            cache.verify(id);
        }
        self.valid_until = Some(now + REFRESH_EVERY);
    }

    /// Has the held segments read, each either whole or as far as its blocks are soon needed.
    fn read(&mut self, cache: &mut Cache, title: TitleId, cursor: &Cursor) {
        let mut had = std::mem::take(&mut self.blocks);
        // Those that have been sent go first, so that their buffers can take the next ones.
        had.retain(|hold| {
            let place = self.holds.iter().position(|segment| segment.id() == hold.segment());
            place.is_some_and(|place| place > 0 || hold.block().range().end > cursor.offset)
        });
        let is_shared = cache.title(title).reader_count() > 1;
        for (place, hold) in self.holds.iter().enumerate() {
            let Some(segment) = cache.segment(hold.id()) else { continue };
            if segment.bytes().is_some() {
                continue;
            }
            let offset = if place == 0 { cursor.offset } else { 0 };
            let has_begun = offset > 0 || had.iter().any(|block| block.segment() == hold.id());
            let needs_whole = place == 0 && cursor.is_seeking() || cursor.is_near_bound();
            let ram = cache.ram();
            let is_worth_whole =
                ram.is_plentiful(segment.stored_len()) || is_shared && ram.has_some_to_spare();
            let is_whole = segment.blocks().len() < 2
                || !has_begun && (needs_whole || is_worth_whole || segment.is_being_read());
            let blocks = if is_whole { Vec::new() } else { segment.blocks().to_vec() };
            if is_whole || needs_whole {
                cache.promote(hold);
            }
            for block in blocks.into_iter().filter(|block| block.range().end > offset) {
                let is_held = |it: &BlockHold| it.segment() == hold.id() && it.block() == block;
                let is_wanted = self.blocks.len() < MIN_BLOCKS
                    || had.iter().any(is_held)
                    || cache.ram().has_some_to_spare();
                if is_wanted && let Some(block) = cache.hold_block(hold, block) {
                    self.blocks.push(block);
                } else {
                    return;
                }
            }
        }
    }
}
