//! A playout sends a title from the cache to one viewer, on the schedule that the origin kept.
//!
//! It starts at the title's start, at a key frame ([`seek`]) or after the origin's last packet
//! ([`entry`]). Each track has a [`sender`], which moves a [`cursor`] through the segments as
//! [`pace`] allows, while [`prefetch`] keeps the next of them in RAM. A silent track has no
//! segments to move through, and is [`sparse`].

mod cursor;
mod entry;
mod pace;
mod prefetch;
mod seek;
mod sender;
mod sink;
mod sparse;

use serde::{Deserialize, Serialize};

use self::cursor::{Cursor, REORDERING};
pub use self::pace::SendInterval;
pub(super) use self::pace::{Beat, Boost};
pub(super) use self::seek::KeyFrame;
use self::sender::Sender;
pub use self::sink::{Cue, Finish, Sink, TrackSeam};
use self::sparse::Sparse;
use super::fill::Fill;
use super::look_ahead::{GapSkip, Horizon, LookAhead, SegmentChain, SkipTo};
use super::{PlayRequest, TrackSpec, lead_track};
use crate::cache::{Cache, Freshness, Kind, SplicePoint, SplicePointId, Timeline, TitleId};
use crate::clock::Instant;
use crate::wire::Micros;
use crate::wire::codec::Codec;

/// An origin is asked for this much after a key frame, so that rounding cannot take it back to the one
/// before.
pub(super) const PAST_KEY_FRAME: Micros = Micros::millis(70);
/// An origin that is to send the end of a range takes over at least this long before it.
pub(super) const LAST_MOMENTS: Micros = Micros::millis(500);
/// A track remembers no more gap skips than this. A further gap is asked for again instead.
const MAX_GAP_SKIPS: usize = 128;
/// A gap skip is forgotten when it leads to this far behind the viewer.
const KEEP_GAP_SKIPS_FOR: Micros = Micros::secs(1);

#[derive(Debug, Serialize, Deserialize)]
struct Track {
    spec: TrackSpec,
    sender: Sender,
    gap_skips: Vec<GapSkip>,
    sparse: Option<Sparse>,
}

/// One viewer's place in every track of a title.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Playout {
    title: TitleId,
    tracks: Vec<Track>,
    /// A gap beyond the end of the viewer's range counts as one that it will reach.
    looks_past_range: bool,
    /// The origin sends the end of that range, so a gap there need not be closed.
    ends_at_origin: bool,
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
        for (index, spec) in specs.iter().enumerate() {
            if seek::is_silent(cache, title, specs, index) {
                cursors.push(None);
            } else {
                cache.after(title, spec.number, SplicePointId::START)?;
                cursors.push(Some(Cursor::at(spec.clock, SplicePoint::START)));
            }
        }
        Some(Self::new(cache, now, title, specs, cursors))
    }

    /// A playout that is paused at a key frame, if the cache has every track there.
    pub fn at_key_frame(
        cache: &mut Cache,
        now: Instant,
        title: TitleId,
        specs: &[TrackSpec],
        wanted: KeyFrame,
    ) -> Option<Self> {
        let cursors = seek::cursors(cache, title, specs, wanted)?;
        Some(Self::new(cache, now, title, specs, cursors))
    }

    /// A playout that is already sending, from just after a fill's last packets and on the origin's
    /// clock. Returns `None` unless they all have their places in the cache, and those are in RAM.
    pub fn after(
        cache: &mut Cache,
        now: Instant,
        title: TitleId,
        specs: &[TrackSpec],
        fill: &Fill,
    ) -> Option<Self> {
        // What a live stream has said before this viewer came is not for this viewer.
        let is_live = cache.title(title).freshness() == Freshness::Live;
        let mut spots = Vec::new();
        for index in 0..specs.len() {
            let is_silent =
                fill.is_silent(index) && (is_live || seek::is_silent(cache, title, specs, index));
            spots.push(if is_silent { None } else { Some(fill.spot(index)?) });
        }
        for spot in spots.iter().flatten() {
            cache.promote(&spot.segment);
        }
        let mut cursors = Vec::new();
        for (&spec, spot) in specs.iter().zip(&spots) {
            cursors.push(match spot {
                Some(spot) => Some(entry::cursor(cache, spec, spot)?),
                None => None,
            });
        }
        // Tracks that different fills have stored are lined up as the origin has just sent them.
        let lead = lead_track(specs);
        let (lead_cursor, lead_spot) = cursors[lead].as_ref().zip(spots[lead].as_ref())?;
        let start = lead_cursor.position() - lead_spot.distance;
        let timeline = lead_cursor.splice_point.timeline;
        for (cursor, spot) in cursors.iter_mut().flatten().zip(spots.iter().flatten()) {
            if cursor.splice_point.timeline != timeline {
                cursor.shift(start + spot.distance - cursor.position());
            }
        }
        let mut playout = Self::new(cache, now, title, specs, cursors);
        for (index, Track { sender, .. }) in playout.tracks.iter_mut().enumerate() {
            if let Some(spot) = &spots[index] {
                sender.start(spot.arrival, Boost::NONE);
            } else {
                sender.cursor.shift(start);
                sender.cursor.base.ticks = fill.announced_ticks(index).unwrap_or_default();
            }
        }
        Some(playout)
    }

    /// A track with no cursor is sparse.
    fn new(
        cache: &mut Cache,
        now: Instant,
        title: TitleId,
        specs: &[TrackSpec],
        cursors: Vec<Option<Cursor>>,
    ) -> Self {
        let start = cursors.iter().flatten().map(Cursor::position).min().unwrap_or_default();
        let mut tracks = Vec::new();
        for (index, (&spec, cursor)) in specs.iter().zip(cursors).enumerate() {
            let chain = SegmentChain { title, track: spec.number, gap_skips: &[] };
            let sparse = cursor.is_none().then(|| Sparse::after(start));
            let cursor = cursor.unwrap_or(Cursor::at(spec.clock, SplicePoint::START));
            let mut sender = Sender::new(cache, chain, now, cursor);
            sender.ends_with_others = spec.codec == Codec::Metadata && index != lead_track(specs);
            sender.is_byte_stream = matches!(spec.codec, Codec::Mp2t | Codec::Bare);
            if sparse.is_some() {
                sender.finish();
            }
            tracks.push(Track { spec, sender, gap_skips: Vec::new(), sparse });
        }
        Self { title, tracks, looks_past_range: false, ends_at_origin: false }
    }

    /// The splice point that the picture has passed last, or that it is about to start at.
    pub fn splice_point(&self) -> SplicePointId {
        self.lead().sender.cursor.splice_point.id
    }

    /// Where the cache has placed that splice point.
    pub fn stored_position(&self) -> Micros {
        self.lead().sender.cursor.splice_point.position
    }

    pub fn has_sparse_track(&self) -> bool {
        self.tracks.iter().any(|track| track.sparse.is_some())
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
        self.ends_at_origin = request.ends_at_origin;
        for track in &mut self.tracks {
            track.sender.cursor.until = request.until;
            track.sender.cursor.hold = None;
        }
    }

    /// The positions of the next few key frames that no track has come to yet.
    pub fn key_frames_ahead(&self, cache: &Cache) -> Vec<Micros> {
        const SEGMENTS: usize = 16;
        let lead = self.lead();
        let furthest = self.senders().map(|sender| sender.cursor.position()).max();
        let mut key_frames = Vec::new();
        let mut start = lead.sender.cursor.base.position;
        let mut from = lead.sender.cursor.splice_point.id;
        for _ in 0..SEGMENTS {
            let Some((_, segment)) = cache.after(self.title, lead.spec.number, from) else { break };
            let meta = &segment.meta;
            let first_packet = start + meta.lead_in;
            let is_key_frame =
                meta.kind == Kind::Media { random_access: true } && !lead.spec.codec.is_opaque();
            if is_key_frame && Some(first_packet) > furthest {
                key_frames.push(first_packet);
            }
            start += meta.to.position - meta.from.position;
            from = meta.to.id;
        }
        key_frames
    }

    /// Stops before `position`, with no word to the viewer.
    pub fn hold_at(&mut self, position: Micros) {
        for track in &mut self.tracks {
            track.sender.cursor.hold = Some(position);
        }
    }

    /// Whether every track has stopped. Metadata may have nothing to stop at.
    pub fn is_held(&self) -> bool {
        let has_stopped = |track: &Track| track.sender.deadline().is_none();
        self.tracks.iter().all(|track| has_stopped(track) || track.spec.codec == Codec::Metadata)
    }

    /// Goes on from where it was [held](Self::hold_at).
    pub fn release(&mut self, now: Instant) {
        for track in &mut self.tracks {
            track.sender.cursor.hold = None;
        }
        self.start(now, Boost::NONE);
    }

    pub fn pause(&mut self, now: Instant) {
        for track in &mut self.tracks {
            track.sender.pause(now);
        }
    }

    pub fn drop_track(&mut self, track: usize) {
        self.tracks[track].sender.finish();
        self.tracks[track].sparse = None;
    }

    /// Sends what is due.
    pub fn poll(&mut self, cache: &mut Cache, beat: Beat, sink: &mut impl Sink) {
        let is_sending =
            self.has_sparse_track() && self.senders().any(|it| it.deadline().is_some());
        let position = is_sending.then(|| self.position());
        let mut finish = None;
        for (index, Track { spec, sender, gap_skips, sparse }) in self.tracks.iter_mut().enumerate()
        {
            let chain = SegmentChain { title: self.title, track: spec.number, gap_skips };
            if let (Some(sparse), Some(position)) = (sparse.as_mut(), position) {
                sparse.poll(cache, chain, *spec, sender, (beat.now, position));
            }
            if let Some(how) = sender.poll(cache, chain, beat, index, sink) {
                finish = Some(how);
                if sender.ends_with_others && sender.is_finished() {
                    *sparse = Some(Sparse::after(Micros::FOREVER));
                }
            }
        }
        if let Some(finish) = finish {
            self.end_sparse_tracks(finish, sink);
        }
    }

    /// A sparse track ends with the last of the others.
    fn end_sparse_tracks(&mut self, finish: Finish, sink: &mut impl Sink) {
        let has_ended = |sender: &Sender| match finish {
            Finish::Bound => sender.deadline().is_none(),
            Finish::Title(_) => sender.is_finished(),
        };
        if !self.steady_tracks().all(|track| has_ended(&track.sender)) {
            return;
        }
        for (index, track) in self.tracks.iter_mut().enumerate() {
            if track.sparse.is_some() {
                track.sender.finish();
                sink.end(index, finish);
            }
        }
    }

    /// When [`Self::poll`] is next due.
    pub fn deadline(&self) -> Option<Instant> {
        self.tracks.iter().filter_map(|track| track.sender.deadline()).min()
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
        let lead = self.lead();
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
        let ends = self.steady_tracks().flat_map(|Track { spec, sender, .. }| {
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
        let ticks =
            self.tracks.iter().map(|track| track.sender.cursor.ticks_at(position)).collect();
        Cue { position, ticks }
    }

    /// Whether each track has sent every byte that is cached before a gap.
    pub fn has_sent_all(&self, cache: &Cache) -> bool {
        self.steady_tracks().all(|Track { spec, sender, .. }| {
            let cursor = &sender.cursor;
            let next = cache.after(self.title, spec.number, cursor.splice_point.id);
            !cursor.is_within_disk_segment()
                && next.is_none_or(|(_, next)| next.is_open() && cursor.offset == next.stored_len())
        })
    }

    /// Whether a track is within a segment on the disk. If that is lost, the gap lies behind the viewer.
    pub fn is_within_disk_segment(&self) -> bool {
        self.tracks.iter().any(|track| track.sender.cursor.is_within_disk_segment())
    }

    /// Whether it reads from the disk for itself alone, or is waiting for something.
    pub fn may_be_loading_disk(&self) -> bool {
        self.senders().any(|sender| sender.is_reading_blocks() || sender.is_stalled())
    }

    pub fn bytes_sent(&self) -> u64 {
        self.tracks.iter().map(|track| track.sender.totals.bytes).sum()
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
        for (index, Track { spec, sender, gap_skips, sparse }) in self.tracks.iter().enumerate() {
            if sparse.is_some() {
                look_aheads.push(LookAhead::default());
                continue;
            }
            let cursor = &sender.cursor;
            let chain = SegmentChain { title: self.title, track: spec.number, gap_skips };
            let horizon = Horizon { distance, anchored: index == lead, uncertainty };
            let mut look_ahead = chain.survey(cache, cursor.splice_point, horizon);
            if let Some(gap) = &mut look_ahead.gap {
                gap.runway = gap.runway - cursor.progress.sent;
                // Should the origin not take over after all, the viewer comes to such a gap.
                let is_left_to_origin = self.ends_at_origin && gap.runway > Micros::ZERO;
                let margin = if is_left_to_origin { LAST_MOMENTS } else { Micros::ZERO };
                let is_beyond = cursor.is_gap_beyond_range(gap.splice_point.position + margin);
                if sender.is_finished() || is_beyond && !self.looks_past_range {
                    look_ahead.gap = None;
                }
            }
            look_aheads.push(look_ahead);
        }
        look_aheads
    }

    fn lead(&self) -> &Track {
        &self.tracks[lead_track(self.tracks.iter().map(|track| &track.spec))]
    }

    /// The tracks that are not sparse.
    fn steady_tracks(&self) -> impl Iterator<Item = &Track> {
        self.tracks.iter().filter(|track| track.sparse.is_none())
    }

    /// The senders that say where the viewer is. One of metadata stands still between events.
    fn senders(&self) -> impl Iterator<Item = &Sender> {
        self.tracks.iter().map(|track| &track.sender).filter(|sender| !sender.ends_with_others)
    }
}
