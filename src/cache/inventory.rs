//! Summaries of what the cache has of a title, for the operator and for siblings.

use std::collections::BTreeMap;

use super::index::TitleIndex;
use super::{Kind, Segment, SplicePointId, Tiers, Title};
use crate::metrics::Tier;
use crate::wire::Micros;

/// Positions from two fills are only as good as the origin's word, so this much is no gap.
const GAP_TOLERANCE: Micros = Micros::millis(100);

/// A stretch of a title, and the fastest tier that has it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span {
    pub from: Micros,
    pub to: Micros,
    pub tier: Tier,
}

/// All that is stored of one title.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Coverage {
    /// The size of its segments. Each counts once, even if both tiers have it.
    pub bytes: u64,
    pub tiers: Tiers,
    pub tracks: Vec<u8>,
    /// The stretches that are stored of the largest track.
    pub spans: Vec<Span>,
    /// Every track that has been seen runs from its start to its end.
    pub complete: bool,
}

impl Coverage {
    pub(super) fn of(index: &TitleIndex, title: &Title) -> Self {
        let mut track_bytes = BTreeMap::<u8, u64>::new();
        let mut tiers = Tiers::default();
        for segment in index.segments_of(title) {
            let len = segment.len as u64;
            *track_bytes.entry(segment.meta.track).or_default() += len;
            if segment.buffer.is_some() {
                tiers.ram += len;
            }
            if segment.has_file() {
                tiers.disk += len;
            }
        }
        let tracks: Vec<u8> = track_bytes.keys().copied().collect();
        let largest = tracks.iter().copied().max_by_key(|track| track_bytes[track]);
        let is_whole = |&track: &u8| CachedPrefix::of(index, title, track).ended;
        let segments = index.segments_of(title);
        Self {
            bytes: track_bytes.values().sum(),
            tiers,
            spans: spans(segments.filter(|segment| Some(segment.meta.track) == largest)),
            complete: !tracks.is_empty() && tracks.iter().all(is_whole),
            tracks,
        }
    }
}

/// How far a track can be played from its start without a gap.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CachedPrefix {
    pub position: Micros,
    /// The track ends at that position.
    pub ended: bool,
}

impl CachedPrefix {
    pub(super) fn of(index: &TitleIndex, title: &Title, track: u8) -> Self {
        let mut prefix = Self { position: Micros::ZERO, ended: false };
        let mut splice_point = SplicePointId::START;
        // No path has more segments than the title, unless a wrong match has tied a loop.
        for _ in 0..title.segment_count() {
            let Some(id) = title.after(track, splice_point) else { break };
            let meta = &index[id].meta;
            prefix = Self { position: meta.to.position, ended: matches!(meta.kind, Kind::End(_)) };
            splice_point = meta.to.id;
        }
        prefix
    }
}

/// Joins neighbouring segments of one tier. They must come in the order of their starts.
fn spans<'a>(segments: impl Iterator<Item = &'a Segment>) -> Vec<Span> {
    let mut spans: Vec<Span> = Vec::new();
    for segment in segments.filter(|segment| segment.len > 0) {
        let tier = if segment.buffer.is_some() { Tier::Ram } else { Tier::Disk };
        let from = segment.meta.from.position;
        let to = segment.meta.to.position;
        match spans.last_mut() {
            Some(last) if last.tier == tier && from <= last.to + GAP_TOLERANCE => {
                last.to = last.to.max(to);
            }
            _ => spans.push(Span { from, to: to.max(from), tier }),
        }
    }
    spans
}
