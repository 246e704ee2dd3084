//! Summaries of what the cache has of a title, for the operator and for siblings.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::disk::Summary;
use super::index::TitleIndex;
use super::{Kind, Segment, SegmentMeta, SplicePointId, Tiers, Title};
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

impl Span {
    pub(super) fn of(meta: &SegmentMeta, tier: Tier) -> Self {
        Self { from: meta.from.position, to: meta.to.position.max(meta.from.position), tier }
    }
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
        if let Some(summary) = title.table.stand_in() {
            return Self::summarised(summary);
        }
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

    fn summarised(summary: &Summary) -> Self {
        let tracks = &summary.tracks;
        let bytes = tracks.values().map(|track| track.bytes).sum();
        let span = |&(from, to)| Span { from, to, tier: Tier::Disk };
        Self {
            bytes,
            tiers: Tiers { ram: 0, disk: bytes },
            tracks: tracks.keys().copied().collect(),
            spans: summary.spans.iter().map(span).collect(),
            complete: !tracks.is_empty() && tracks.values().all(|track| track.prefix.ended),
        }
    }
}

/// How far a track can be played from its start without a gap.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct CachedPrefix {
    pub position: Micros,
    /// The track ends at that position.
    pub ended: bool,
}

impl CachedPrefix {
    pub(super) fn of(index: &TitleIndex, title: &Title, track: u8) -> Self {
        if let Some(summary) = title.table.stand_in() {
            return summary.tracks.get(&track).map(|track| track.prefix).unwrap_or_default();
        }
        let after = |splice_point| Some(&index[title.after(track, splice_point)?].meta);
        Self::following(after, title.segment_count())
    }

    /// Follows a track from its start. `after` gives the segment that starts at a splice point.
    pub(super) fn following<'a>(
        after: impl Fn(SplicePointId) -> Option<&'a SegmentMeta>,
        segment_count: usize,
    ) -> Self {
        let mut prefix = Self::default();
        let mut splice_point = SplicePointId::START;
        // No path has more segments than the title, unless a wrong match has tied a loop.
        for _ in 0..segment_count {
            let Some(meta) = after(splice_point) else { break };
            prefix = Self { position: meta.to.position, ended: matches!(meta.kind, Kind::End(_)) };
            splice_point = meta.to.id;
        }
        prefix
    }
}

fn spans<'a>(segments: impl Iterator<Item = &'a Segment>) -> Vec<Span> {
    let tier = |segment: &Segment| if segment.buffer.is_some() { Tier::Ram } else { Tier::Disk };
    let with_media = segments.filter(|segment| segment.len > 0);
    join(with_media.map(|segment| Span::of(&segment.meta, tier(segment))))
}

/// Joins neighbouring spans of one tier. They must come in the order of their starts.
pub(super) fn join(pieces: impl Iterator<Item = Span>) -> Vec<Span> {
    let mut spans: Vec<Span> = Vec::new();
    for piece in pieces {
        match spans.last_mut() {
            Some(last) if last.tier == piece.tier && piece.from <= last.to + GAP_TOLERANCE => {
                last.to = last.to.max(piece.to);
            }
            _ => spans.push(piece),
        }
    }
    spans
}
