//! Keeps what a track is about to send in RAM.

use serde::{Deserialize, Serialize};

use super::cursor::Cursor;
use crate::cache::{Cache, SegmentHold, SegmentId};
use crate::clock::Instant;
use crate::engine::look_ahead::{SegmentChain, Step};
use crate::wire::Micros;

/// How far ahead segments are held. A disk needs far less to answer, and more would only cost RAM.
const HOLD_AHEAD: Micros = Micros::secs(1);
/// Files are checked this far ahead, and two GOPs more, which leaves time for a handover if one is damaged.
const VERIFY_AHEAD: Micros = Micros::secs(6);
const REFRESH_EVERY: Micros = Micros::millis(250);
const MAX_STEPS: usize = 512;

/// The holds on a track's next few segments.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct Prefetcher {
    holds: Vec<SegmentHold>,
    valid_until: Option<Instant>,
}

impl Prefetcher {
    /// Whether this is the first of the held segments.
    pub fn starts_with(&self, segment: SegmentId) -> bool {
        self.holds.first().is_some_and(|hold| hold.id() == segment)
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
                    distance += segment.meta.sent;
                    bytes += segment.stored_len() as u64;
                    if is_near {
                        holds.push(cache.hold(id));
                    } else if segment.is_unverified() {
                        unverified.push(id);
                    }
                }
                Step::GapSkip { to, .. } => splice_point = to.id,
                Step::End(..) | Step::Gap => break,
            }
        }
        // All are held first, so that making room for one does not evict the next.
        for hold in &holds {
            cache.promote(hold);
        }
        for id in unverified {
            cache.verify(id);
        }
        self.holds = holds;
        self.valid_until = Some(now + REFRESH_EVERY);
    }
}
