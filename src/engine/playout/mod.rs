//! A playout sends a title from the cache to one viewer, on the schedule that the origin kept.
//!
//! It starts at the title's start, at a key frame ([`seek`]) or after the origin's last packet
//! ([`entry`]). Each track has a [`sender`], which moves a [`cursor`] through the segments as
//! [`pace`] allows, while [`prefetch`] keeps the next of them in RAM.

mod cursor;
mod entry;
mod pace;
mod prefetch;
mod seek;
mod sender;
mod sink;

use serde::{Deserialize, Serialize};

use self::cursor::{Cursor, REORDERING};
pub use self::pace::BATCH;
pub(super) use self::pace::{Beat, Boost};
use self::sender::Sender;
pub use self::sink::{Cue, Finish, Sink, TrackSeam};
use super::fill::FillPosition;
use super::look_ahead::{GapSkip, Horizon, LookAhead, SegmentChain, SkipTo};
use super::{PlayRequest, TrackSpec, lead_track};
use crate::cache::{Cache, Kind, SplicePoint, SplicePointId, Timeline, TitleId};
use crate::clock::Instant;
use crate::wire::Micros;
use crate::wire::codec::Codec;

/// An origin is asked for this much after a key frame, so that rounding cannot take it back to the one
/// before.
pub(super) const PAST_KEY_FRAME: Micros = Micros::millis(70);
/// A track remembers no more gap skips than this. A further gap is asked for again instead.
const MAX_GAP_SKIPS: usize = 128;
/// A gap skip is forgotten when it leads to this far behind the viewer.
const KEEP_GAP_SKIPS_FOR: Micros = Micros::secs(1);

#[derive(Debug, Serialize, Deserialize)]
struct Track {
    spec: TrackSpec,
    sender: Sender,
    gap_skips: Vec<GapSkip>,
}

/// One viewer's place in every track of a title.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Playout {
    title: TitleId,
    tracks: Vec<Track>,
    /// A gap beyond the end of the viewer's range counts as one that it will reach.
    looks_past_range: bool,
}

impl Playout {
    /// A playout that is paused at the title's start, if the cache has that.
    pub fn at_start(
        cache: &mut Cache,
        now: Instant,
        title: TitleId,
        specs: &[TrackSpec],
    ) -> Option<Self> {
        let mut cursors = Vec::new();
        for spec in specs {
            cache.after(title, spec.number, SplicePointId::START)?;
            cursors.push(Cursor::at(spec.clock, SplicePoint::START));
        }
        Some(Self::new(cache, now, title, specs, cursors))
    }

    /// A playout that is paused at the last key frame at or before `target`, or with no target at
    /// the newest, if the cache has every track there.
    pub fn at_key_frame(
        cache: &mut Cache,
        now: Instant,
        title: TitleId,
        specs: &[TrackSpec],
        target: Option<Micros>,
    ) -> Option<Self> {
        let cursors = seek::cursors(cache, title, specs, target)?;
        Some(Self::new(cache, now, title, specs, cursors))
    }

    /// A playout that is already sending, from just after the origin's last packets and on the
    /// origin's clock. Returns `None` while a segment is on its way from the disk.
    pub fn after(
        cache: &mut Cache,
        now: Instant,
        title: TitleId,
        specs: &[TrackSpec],
        positions: Vec<FillPosition>,
    ) -> Option<Self> {
        for position in &positions {
            cache.promote(&position.segment);
        }
        let mut cursors = Vec::new();
        for (&spec, position) in specs.iter().zip(&positions) {
            let segment = cache.segment(position.segment.id())?;
            let entry = entry::find(spec, segment, position)?;
            cursors.push(Cursor::resuming(spec.clock, segment.meta.from, entry, position.ticks));
        }
        // Tracks that different fills have stored are lined up as the origin has just sent them.
        let lead = lead_track(specs);
        let start = cursors[lead].position() - positions[lead].distance;
        let timeline = cursors[lead].splice_point.timeline;
        for (cursor, position) in cursors.iter_mut().zip(&positions) {
            if cursor.splice_point.timeline != timeline {
                cursor.shift(start + position.distance - cursor.position());
            }
        }
        let mut playout = Self::new(cache, now, title, specs, cursors);
        for (track, position) in playout.tracks.iter_mut().zip(&positions) {
            track.sender.start(position.arrival, Boost::NONE);
        }
        Some(playout)
    }

    fn new(
        cache: &mut Cache,
        now: Instant,
        title: TitleId,
        specs: &[TrackSpec],
        cursors: Vec<Cursor>,
    ) -> Self {
        let mut tracks = Vec::new();
        for (&spec, cursor) in specs.iter().zip(cursors) {
            let chain = SegmentChain { title, track: spec.number, gap_skips: &[] };
            let sender = Sender::new(cache, chain, now, cursor);
            tracks.push(Track { spec, sender, gap_skips: Vec::new() });
        }
        Self { title, tracks, looks_past_range: false }
    }

    /// Whether each picture that it is about to start brings its parameter sets along. That is not
    /// known of a key frame that is on the disk.
    pub fn starts_with_parameter_sets(&self, cache: &Cache) -> bool {
        let mut pictures = self.tracks.iter().filter(|track| track.spec.codec.has_parameter_sets());
        pictures.all(|track| {
            seek::has_parameter_sets(
                cache,
                self.title,
                track.spec,
                track.sender.cursor.splice_point.id,
            )
        })
    }

    pub fn start(&mut self, now: Instant, boost: Boost) {
        for track in &mut self.tracks {
            track.sender.start(now, boost);
        }
    }

    /// Sets the end of the viewer's range.
    pub fn set_range(&mut self, request: PlayRequest) {
        self.looks_past_range = request.needs_own_slack;
        self.stop_at(request.until);
    }

    fn stop_at(&mut self, until: Option<Micros>) {
        for track in &mut self.tracks {
            track.sender.cursor.until = until;
            track.sender.cursor.is_only_held = false;
        }
    }

    /// The position of the next key frame that no track has come to yet, if the cache has one.
    pub fn next_key_frame(&self, cache: &Cache) -> Option<Micros> {
        const SEGMENTS: usize = 16;
        let lead = &self.tracks[lead_track(self.tracks.iter().map(|track| &track.spec))];
        if lead.spec.codec == Codec::Opaque {
            return None;
        }
        let furthest = self.senders().map(|sender| sender.cursor.position()).max()?;
        let mut start = lead.sender.cursor.base.position;
        let mut from = lead.sender.cursor.splice_point.id;
        for _ in 0..SEGMENTS {
            let meta = &cache.after(self.title, lead.spec.number, from)?.1.meta;
            let first_packet = start + meta.lead_in;
            if meta.kind == (Kind::Media { random_access: true }) && first_packet > furthest {
                return Some(first_packet);
            }
            start += meta.to.position - meta.from.position;
            from = meta.to.id;
        }
        None
    }

    /// Stops before `position`, with no word to the viewer.
    pub fn hold_at(&mut self, position: Micros) {
        for track in &mut self.tracks {
            track.sender.cursor.until = Some(position);
            track.sender.cursor.is_only_held = true;
        }
    }

    /// Whether every track has stopped.
    pub fn is_held(&self) -> bool {
        self.deadline().is_none()
    }

    /// Goes on from where it was [held](Self::hold_at).
    pub fn release(&mut self, now: Instant) {
        self.stop_at(None);
        self.start(now, Boost::NONE);
    }

    pub fn pause(&mut self, now: Instant) {
        for track in &mut self.tracks {
            track.sender.pause(now);
        }
    }

    pub fn drop_track(&mut self, track: usize) {
        self.tracks[track].sender.finish();
    }

    /// Sends what is due.
    pub fn poll(&mut self, cache: &mut Cache, beat: Beat, sink: &mut impl Sink) {
        for (index, Track { spec, sender, gap_skips }) in self.tracks.iter_mut().enumerate() {
            let chain = SegmentChain { title: self.title, track: spec.number, gap_skips };
            sender.poll(cache, chain, beat, index, sink);
        }
    }

    /// When [`Self::poll`] is next due.
    pub fn deadline(&self) -> Option<Instant> {
        self.senders().filter_map(Sender::deadline).min()
    }

    /// How late the latest packet has been since the last call, if any has been sent.
    pub fn take_lateness(&mut self) -> Option<Micros> {
        self.tracks.iter_mut().filter_map(|track| track.sender.lateness.take()).max()
    }

    /// The position of the unfinished track that is furthest behind, or else the title's end.
    pub fn position(&self) -> Micros {
        let position = |sender: &Sender| sender.cursor.position();
        let unfinished = self.senders().filter(|sender| !sender.is_finished()).map(position).min();
        unfinished.or_else(|| self.senders().map(position).max()).unwrap_or_default()
    }

    /// Where the cache has placed the viewer's last key frame, if that rests on an origin's word.
    pub fn last_inexact_key_frame(&self, cache: &Cache) -> Option<Micros> {
        let lead = &self.tracks[lead_track(self.tracks.iter().map(|track| &track.spec))];
        let passed = lead.sender.cursor.splice_point;
        if passed.timeline == Timeline::EXACT {
            return None;
        }
        seek::last_key_frame(cache, self.title, lead.spec, passed)
    }

    /// The earliest position at which the cache has placed any of the next segments' ends. That lies
    /// behind the viewer's own position where an origin's word on a seek was wrong.
    pub fn earliest_ahead(&self, cache: &Cache) -> Option<Micros> {
        const SEGMENTS: usize = 8;
        let ends = self.tracks.iter().flat_map(|Track { spec, sender, .. }| {
            let chain = SegmentChain { title: self.title, track: spec.number, gap_skips: &[] };
            chain.splice_points_after(cache, sender.cursor.splice_point.id).take(SEGMENTS)
        });
        ends.map(|end| end.position).min()
    }

    /// A position that no packet still to be sent lies before.
    pub fn cue(&self) -> Cue {
        let margin = if self.bytes_sent() > 0 { REORDERING } else { Micros::ZERO };
        self.cue_at((self.position() - margin).max(Micros::ZERO))
    }

    /// The position that the schedule has come to. Unlike the packets' own, it moves on evenly.
    pub fn cue_of_clock(&self, now: Instant) -> Cue {
        const FRAME_OR_TWO: Micros = Micros::millis(200);
        let position = self.position();
        let unfinished = self.senders().filter(|sender| !sender.is_finished());
        let by_schedule = unfinished.map(|sender| sender.scheduled_position(now)).min();
        let by_schedule = by_schedule.unwrap_or(position).max(position - FRAME_OR_TWO);
        // The schedule runs on during a stall, and the packets then catch up with it.
        if self.senders().any(Sender::is_stalled) {
            return self.cue_at(by_schedule);
        }
        self.cue_at(by_schedule.min(position + FRAME_OR_TWO))
    }

    pub fn cue_at(&self, position: Micros) -> Cue {
        let ticks = self.senders().map(|sender| sender.cursor.ticks_at(position)).collect();
        Cue { position, ticks }
    }

    /// Whether each track has sent every byte that is cached before a gap.
    pub fn has_sent_all(&self, cache: &Cache) -> bool {
        self.tracks.iter().all(|Track { spec, sender, .. }| {
            let cursor = &sender.cursor;
            let next = cache.after(self.title, spec.number, cursor.splice_point.id);
            next.is_none_or(|(_, next)| next.is_open() && cursor.offset == next.stored_len())
        })
    }

    pub fn bytes_sent(&self) -> u64 {
        self.senders().map(|sender| sender.totals.bytes).sum()
    }

    /// How many segments with layers it has sent, and how many of those were thinned.
    pub fn layered(&self) -> (u64, u64) {
        let counts = self.senders().map(|sender| (sender.totals.layered, sender.totals.thinned));
        counts.max().unwrap_or_default()
    }

    /// Lets a track step over a gap, unless a fill has closed it by the time that it gets there.
    pub fn add_gap_skip(&mut self, track: usize, gap_skip: GapSkip) {
        let Track { sender, gap_skips, .. } = &mut self.tracks[track];
        let behind = sender.cursor.splice_point.position - KEEP_GAP_SKIPS_FOR;
        gap_skips.retain(|old| match old.onward {
            SkipTo::To { to, .. } => to.position >= behind,
            SkipTo::End(_) => true,
        });
        if gap_skips.len() < MAX_GAP_SKIPS {
            gap_skips.push(gap_skip);
        }
    }

    /// What lies ahead of each track, up to `distance`.
    pub fn look_ahead(
        &self,
        cache: &Cache,
        distance: Micros,
        uncertainty: Micros,
    ) -> Vec<LookAhead> {
        let lead = lead_track(self.tracks.iter().map(|track| &track.spec));
        let mut look_aheads = Vec::new();
        for (index, Track { spec, sender, gap_skips }) in self.tracks.iter().enumerate() {
            let cursor = &sender.cursor;
            let chain = SegmentChain { title: self.title, track: spec.number, gap_skips };
            let horizon = Horizon { distance, anchored: index == lead, uncertainty };
            let mut look_ahead = chain.survey(cache, cursor.splice_point, horizon);
            if let Some(gap) = &mut look_ahead.gap {
                gap.runway = gap.runway - cursor.progress.sent;
                // A hold may be called off, and the viewer then needs what lies beyond it.
                let is_beyond =
                    cursor.is_gap_beyond_range(gap.splice_point.position) && !cursor.is_only_held;
                if sender.is_finished() || is_beyond && !self.looks_past_range {
                    look_ahead.gap = None;
                }
            }
            look_aheads.push(look_ahead);
        }
        look_aheads
    }

    fn senders(&self) -> impl Iterator<Item = &Sender> {
        self.tracks.iter().map(|track| &track.sender)
    }
}
