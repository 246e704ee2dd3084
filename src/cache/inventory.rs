//! What the cache has of each title, for the operator's eyes.

use std::collections::BTreeMap;

use super::{Cache, Freshness, Kind, Segment, SplicePointId, Tiers, Title};
use crate::metrics::Tier;
use crate::wire::Micros;

/// Positions from two fills are only as good as the origin's word, so this much is no gap.
const SEAM: Micros = Micros::millis(100);

/// A stretch of a title, and the fastest tier that has it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span {
    pub from: Micros,
    pub to: Micros,
    pub tier: Tier,
}

/// All that is stored of one title.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Holding {
    /// Counts a segment once, though both tiers may have it.
    pub bytes: u64,
    pub tiers: Tiers,
    pub tracks: Vec<u8>,
    /// Of the largest track.
    pub spans: Vec<Span>,
    /// Every track that has been seen runs from its start to its end.
    pub complete: bool,
}

/// How far a track can be played from its start.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reach {
    pub position: Micros,
    /// That is its end.
    pub ended: bool,
}

impl Cache {
    /// Those that new viewers can get, the most recently used first.
    pub fn titles(&self) -> impl Iterator<Item = &Title> {
        let all = self.recency.iter().rev().map(|&(_, id)| self.title(id));
        all.filter(|title| title.freshness != Freshness::Retired)
    }

    pub fn holding(&self, title: &Title) -> Holding {
        let segments = || title.timeline.iter().map(|(_, id)| &self.segments[id.key]);
        let (mut tracks, mut tiers) = (BTreeMap::<u8, u64>::new(), Tiers { ram: 0, disk: 0 });
        for segment in segments() {
            let len = segment.len as u64;
            *tracks.entry(segment.meta.track).or_default() += len;
            tiers.ram += if segment.buffer.is_some() { len } else { 0 };
            tiers.disk += if segment.has_file() { len } else { 0 };
        }
        let largest = tracks.iter().max_by_key(|(_, bytes)| **bytes).map(|(&track, _)| track);
        let is_whole = |&track| self.reach(title, track).ended;
        Holding {
            bytes: tracks.values().sum(),
            tiers,
            tracks: tracks.keys().copied().collect(),
            spans: spans(segments().filter(|segment| Some(segment.meta.track) == largest)),
            complete: largest.is_some() && tracks.keys().all(is_whole),
        }
    }

    pub fn reach(&self, title: &Title, track: u8) -> Reach {
        let next =
            |splice_point| title.after(track, splice_point).map(|id| &self.segments[id.key].meta);
        // No path is longer than this, unless a wrong match has tied a loop.
        let path = std::iter::successors(next(SplicePointId::START), |meta| next(meta.to.id));
        let last = path.take(title.segment_count()).last();
        Reach {
            position: last.map_or(Micros::ZERO, |last| last.to.position),
            ended: last.is_some_and(|last| matches!(last.kind, Kind::End(_))),
        }
    }
}

/// `segments` are in the order of their starts.
fn spans<'a>(segments: impl Iterator<Item = &'a Segment>) -> Vec<Span> {
    let mut spans: Vec<Span> = Vec::new();
    for segment in segments.filter(|segment| segment.len > 0) {
        let tier = if segment.buffer.is_some() { Tier::Ram } else { Tier::Disk };
        let (from, to) = (segment.meta.from.position, segment.meta.to.position);
        match spans.last_mut() {
            Some(last) if last.tier == tier && from <= last.to + SEAM => last.to = last.to.max(to),
            _ => spans.push(Span { from, to: to.max(from), tier }),
        }
    }
    spans
}
