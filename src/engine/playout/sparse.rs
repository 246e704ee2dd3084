//! A track of metadata that has been silent so far.
//!
//! Silence leaves nothing in the cache, so such a track has no chain of segments to follow and no gap
//! to close. Whoever fetches the picture fetches this track too. If it does speak, its segments turn up
//! in the cache, and each is sent when the picture has come that far.

use serde::{Deserialize, Serialize};

use super::cursor::{Cursor, Seek};
use super::seek::first_packet;
use super::sender::Sender;
use crate::cache::{Cache, Freshness, Kind, SplicePoint};
use crate::clock::Instant;
use crate::engine::TrackSpec;
use crate::engine::look_ahead::{SegmentChain, Step};
use crate::wire::Micros;

/// Watches the cache for a sparse track's segments.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Sparse {
    /// The viewer needs nothing that starts at this position or before it.
    passed: Micros,
    /// The next segment's splice point, and the position of its first packet.
    next: Option<(SplicePoint, Micros)>,
    /// The title's revision when that was looked for.
    revision: Option<u64>,
}

impl Sparse {
    pub fn after(passed: Micros) -> Self {
        Self { passed, next: None, revision: None }
    }

    /// Starts the track's `sender` if there is something for a viewer at `position`, and stops it once
    /// that has been sent.
    pub fn poll(
        &mut self,
        cache: &Cache,
        chain: SegmentChain<'_>,
        spec: TrackSpec,
        sender: &mut Sender,
        (now, position): (Instant, Micros),
    ) {
        if !sender.is_finished() {
            let end = sender.cursor.splice_point;
            let Step::Gap = chain.step_after(cache, end.id) else { return };
            sender.finish();
            *self = Self::after(self.passed.max(end.position));
        }
        self.look_for_next(cache, chain);
        let is_live = cache.title(chain.title).freshness() == Freshness::Live;
        if let Some((from, first)) = self.next.take_if(|(_, first)| is_live || *first <= position) {
            let mut cursor = Cursor::seeking(spec.clock, from, Seek::KeyFrame(first));
            cursor.base.ticks = sender.cursor.ticks_at(from.position);
            sender.jump(now, cursor);
            *self = Self::after(first);
        }
    }

    fn look_for_next(&mut self, cache: &Cache, chain: SegmentChain<'_>) {
        let title = cache.title(chain.title);
        if !title.has_track(chain.track) || self.revision == Some(title.revision()) {
            return;
        }
        self.revision = Some(title.revision());
        let ids = title.starting_in(-Micros::FOREVER, Micros::FOREVER);
        self.next = ids
            .filter_map(|id| Some(&cache.segment(id)?.meta))
            .filter(|meta| meta.track == chain.track && matches!(meta.kind, Kind::Media { .. }))
            .map(|meta| (meta.from, first_packet(meta)))
            .find(|&(_, first)| first > self.passed);
    }
}
