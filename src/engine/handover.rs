//! Where to ask an origin to play from so that it closes the next gap, and when to ask.

use super::look_ahead::LookAhead;
use super::schedule::{self, Demand, Link};
use crate::cache::{SplicePointId, Timeline};
use crate::config::Prefetch;
use crate::wire::Micros;

/// Covers B-frame reordering, and timestamps that differ a little from play to play.
const MARGIN: Micros = Micros::millis(300);
/// Covers an origin's time to seek, and our own to notice that the moment has come.
const SAFETY: Micros = Micros::millis(1_000);
/// About as long as a segment plays.
const WINDOW: Micros = Micros::secs(1);
/// An anchor further than this before a gap is not worth its overlap if another track has one.
const NEAR: Micros = Micros::secs(6);

/// What is known of the origin's manners.
#[derive(Clone, Copy, Debug)]
pub(super) struct Approach {
    /// It may start this much before the requested position,
    pub gop: Micros,
    /// or this much after it.
    pub back_off: Micros,
    pub link: Link,
    pub mode: Prefetch,
    /// Where the title ends, or else the play.
    pub end: Option<Micros>,
}

/// A request that would close the earliest gap.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Request {
    pub from: Micros,
    /// How long the request can still be put off. Negative if the viewer may have to wait.
    pub slack: Micros,
    pub gaps: Vec<SplicePointId>,
    /// The tracks that cannot be recognised by their own content there.
    pub dependants: Vec<usize>,
}

/// `None` if there is no gap in sight.
pub(super) fn plan(look_aheads: &[LookAhead], approach: Approach) -> Option<Request> {
    let first =
        look_aheads.iter().filter_map(|look_ahead| look_ahead.gap).min_by_key(|gap| gap.runway)?;
    let guide = (0..look_aheads.len()).max_by_key(|&track| look_aheads[track].anchor)?;

    let mut from = look_aheads[guide].anchor.unwrap_or(first.splice_point.position);
    let mut dependants = Vec::new();
    for (track, look_ahead) in look_aheads.iter().enumerate() {
        let Some(gap) = look_ahead.gap else { continue };
        let near = look_ahead.anchor.filter(|&anchor| gap.splice_point.position - anchor <= NEAR);
        if near.is_none() && track != guide {
            dependants.push(track);
        }
        let reach = gap.splice_point.signature.map_or(Micros::ZERO, |signature| signature.reach);
        // A position that rests on the origin's word may be up to a GOP too late.
        let uncertainty =
            if gap.splice_point.timeline == Timeline::EXACT { Micros::ZERO } else { approach.gop };
        from = from.min(near.unwrap_or(gap.splice_point.position - reach) - uncertainty);
    }

    let from = (from - MARGIN - approach.back_off).max(Micros::ZERO);
    let overlap = first.splice_point.position - (from - approach.gop).max(Micros::ZERO);
    // A link that is slower than the title must have a start that lasts it to the end.
    let missing = approach
        .end
        .map_or(Micros::ZERO, |end| end - first.splice_point.position)
        .max(Micros::ZERO);
    let cached: u64 = look_aheads.iter().map(|look_ahead| look_ahead.bytes).sum();
    let bytes =
        cached as f64 * (overlap + missing).as_secs_f64() / first.runway.max(WINDOW).as_secs_f64();
    let demands = [
        Demand { due: first.runway - overlap, bytes: 0 },
        Demand { due: first.runway + missing, bytes: bytes as u64 },
    ];
    Some(Request {
        from,
        slack: schedule::slack(approach.mode, approach.link, (WINDOW, SAFETY), demands),
        gaps: look_aheads
            .iter()
            .filter_map(|look_ahead| Some(look_ahead.gap?.splice_point.id))
            .collect(),
        dependants,
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cache::SplicePoint;
    use crate::engine::look_ahead::Gap;

    const APPROACH: Approach = Approach {
        gop: Micros::secs(2),
        back_off: Micros::ZERO,
        link: Link { latency: Micros::millis(50), rate: None },
        mode: Prefetch::Active,
        end: None,
    };

    /// A viewer at 0, with a gap and the last anchor at these seconds.
    fn track(gap: i64, anchor: i64) -> LookAhead {
        let (position, anchor) = (Micros::secs(gap), Some(Micros::secs(anchor)));
        let gap = Some(Gap {
            splice_point: SplicePoint { position, ..SplicePoint::START },
            runway: position,
            open: None,
        });
        LookAhead { gap, anchor, bytes: 0 }
    }

    #[test]
    fn asks_just_before_the_earliest_gap_in_time_for_a_whole_gop() {
        let request = plan(&[track(30, 30), track(20, 20)], APPROACH).unwrap();
        assert_eq!((request.from, request.slack), (Micros::millis(19_700), Micros::millis(16_600)));
        assert!(request.dependants.is_empty());
        assert_eq!(plan(&[LookAhead::default()], APPROACH), None);
    }

    #[test]
    fn silence_leans_on_the_picture() {
        let request = plan(&[track(20, 20), track(20, 0)], APPROACH).unwrap();
        assert_eq!((request.from, request.dependants), (Micros::millis(19_700), vec![1]));
    }

    #[test]
    fn a_silent_still_is_asked_for_from_before_it_began() {
        let request = plan(&[track(60, 10), track(60, 0)], APPROACH).unwrap();
        assert_eq!((request.from, request.dependants), (Micros::millis(9_700), vec![1]));
    }
}
