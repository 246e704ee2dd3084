//! Keeps what a cursor is about to send in RAM.

use crate::cache::{Cache, SegmentHold, SplicePointId};
use crate::engine::look_ahead::{Route, Step};
use crate::wire::Micros;

/// Far more than a disk needs to answer. More would only cost RAM.
const AHEAD: Micros = Micros::secs(1);
/// Beyond a GOP, enough for a handover should a file turn out to be damaged.
const VERIFY_AHEAD: Micros = Micros::secs(6);
const MAX_STEPS: usize = 512;

/// Pins and promotes the segment that starts at `splice_point`, of which `progress` has been sent, and
/// those that follow it closely.
pub(super) fn hold(
    cache: &mut Cache,
    route: Route<'_>,
    mut splice_point: SplicePointId,
    progress: Micros,
) -> Vec<SegmentHold> {
    let most = cache.limits().ram / 8;
    let far = VERIFY_AHEAD + cache.title(route.title).gop() * 2;
    let (mut pins, mut beyond, mut distance, mut bytes) = (Vec::new(), Vec::new(), -progress, 0);
    for _ in 0..MAX_STEPS {
        let near = distance <= AHEAD && (pins.len() < 2 || bytes <= most);
        if distance > far {
            break;
        }
        match route.step_after(cache, splice_point) {
            Step::Segment(id, segment) => {
                (splice_point, distance) = (segment.meta.to.id, distance + segment.meta.sent);
                bytes += segment.stored_len() as u64;
                if near {
                    pins.push(cache.hold(id))
                } else {
                    beyond.extend(segment.is_unverified().then_some(id))
                }
            }
            Step::GapSkip { to, .. } => splice_point = to.id,
            Step::End(..) | Step::Gap => break,
        }
    }
    // Only now: making room for one must not evict the next.
    pins.iter().for_each(|pin| cache.promote(pin));
    beyond.into_iter().for_each(|id| cache.verify(id));
    pins
}
