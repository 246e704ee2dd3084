//! Sending a title from the cache, on the origin's schedule.

mod cursor;
mod entry;
mod pace;
mod prefetch;

use std::time::Instant;

use self::cursor::{Cursor, GAP_AT_BOUND};
pub use self::pace::BATCH;
pub(super) use self::pace::{Beat, Boost};
use super::fill::FillPosition;
use super::look_ahead::{Gap, GapSkip, Horizon, LookAhead, Route, SkipTo};
use super::{TrackSpec, lead_track};
use crate::cache::{Cache, Record, Signals, SplicePoint, SplicePointId, TitleId};
use crate::wire::codec::Codec;
use crate::wire::rtp::Media;
use crate::wire::{ClockRate, Micros};

/// Beyond this many on a track, a gap is asked for again instead.
const MAX_GAP_SKIPS: usize = 128;
/// How far a B-frame can lie before the frame that was sent ahead of it.
const REORDERING: Micros = Micros::millis(250);
/// Positions that differ by no more than this differ by rounding.
const SAME_FRAME: Micros = Micros::millis(1);

/// Where a playout's packets go. Tracks are numbered as the viewer chose them.
pub trait Sink {
    /// Returns how many of the packets it took. The rest are offered again.
    fn send(&mut self, track: usize, packets: &[Media<'_>]) -> usize;
    /// That many packets are missing here.
    fn skip(&mut self, track: usize, lost: u16);
    fn end(&mut self, track: usize, finish: Finish);
}

/// Why a track has stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Finish {
    /// It is over, and this is how the origin said so.
    Title(Signals),
    /// It has come as far as the viewer asked, and can be resumed.
    Bound,
}

/// A position, and what each track's clock reads there.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cue {
    pub position: Micros,
    pub ticks: Vec<u32>,
}

/// A point on the viewer's own timeline, which runs on evenly over every seam.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Moment {
    position: Micros,
    ticks: u32,
    sent: Micros,
}

impl Moment {
    /// Counted from the start of the record's segment.
    fn of(clock: ClockRate, record: &Record<'_>) -> Self {
        /// No schedule is further from its clock, so the clock has jumped.
        const JUMP: Micros = Micros::secs(12);
        let (ticks, sent) = (record.media.ticks, record.sent);
        let position =
            Some(clock.between(0, ticks)).filter(|&position| (position - sent).abs() < JUMP);
        Self { position: position.unwrap_or(sent), ticks, sent }
    }
}

#[derive(Debug)]
struct Track {
    spec: TrackSpec,
    cursor: Cursor,
    gap_skips: Vec<GapSkip>,
}

/// One viewer's place in every track of a title.
#[derive(Debug)]
pub(super) struct Playout {
    title: TitleId,
    tracks: Vec<Track>,
}

impl Playout {
    /// Paused at the title's start, if the cache has that.
    pub fn at_start(
        cache: &mut Cache,
        now: Instant,
        title: TitleId,
        specs: &[TrackSpec],
    ) -> Option<Self> {
        let cursor = |spec: &TrackSpec| {
            cache
                .after(title, spec.number, SplicePointId::START)
                .map(|_| Cursor::new(spec.clock, SplicePoint::START))
        };
        let cursors = specs.iter().map(cursor).collect::<Option<_>>()?;
        Some(Self::new(cache, now, title, specs, cursors))
    }

    /// Paused at the last key frame at or before `target`, or without one at the newest, if the
    /// cache has every track there.
    pub fn at_key_frame(
        cache: &mut Cache,
        now: Instant,
        title: TitleId,
        specs: &[TrackSpec],
        target: Option<Micros>,
    ) -> Option<Self> {
        let lead = lead_track(specs);
        let (splice_point, position) = entry::key_frame(cache, title, specs[lead], target)?;
        let cursor = |(index, spec): (usize, &TrackSpec)| match index == lead {
            true => {
                Some(Cursor::within(spec.clock, splice_point, position, spec.codec != Codec::Audio))
            }
            false => entry::splice_point_before(
                cache,
                title,
                spec.number,
                splice_point.timeline,
                position,
            )
            .map(|splice_point| Cursor::within(spec.clock, splice_point, position, false)),
        };
        let cursors = specs.iter().enumerate().map(cursor).collect::<Option<_>>()?;
        Some(Self::new(cache, now, title, specs, cursors))
    }

    /// Already sending, from just after the origin's last packets. `None` while a segment is on
    /// its way from the disk.
    pub fn after(
        cache: &mut Cache,
        now: Instant,
        title: TitleId,
        specs: &[TrackSpec],
        spots: Vec<FillPosition>,
    ) -> Option<Self> {
        spots.iter().for_each(|spot| cache.promote(&spot.segment));
        let cursors = specs
            .iter()
            .zip(spots)
            .map(|(&spec, spot)| Cursor::after(cache, spec, spot))
            .collect::<Option<_>>()?;
        Some(Self::new(cache, now, title, specs, cursors))
    }

    fn new(
        cache: &mut Cache,
        now: Instant,
        title: TitleId,
        specs: &[TrackSpec],
        cursors: Vec<Cursor>,
    ) -> Self {
        let track = |(&spec, mut cursor): (&TrackSpec, Cursor)| {
            cursor.prefetch(cache, Route { title, track: spec.number, gap_skips: &[] }, now);
            Track { spec, cursor, gap_skips: Vec::new() }
        };
        Self { title, tracks: specs.iter().zip(cursors).map(track).collect() }
    }

    pub fn start(&mut self, now: Instant, boost: Boost) {
        self.tracks.iter_mut().for_each(|track| track.cursor.start(now, boost));
    }

    pub fn stop_at(&mut self, until: Option<Micros>) {
        self.tracks.iter_mut().for_each(|track| track.cursor.until = until);
    }

    pub fn pause(&mut self) {
        self.tracks.iter_mut().for_each(|track| track.cursor.pause());
    }

    /// Sends what is due.
    pub fn poll(&mut self, cache: &mut Cache, beat: Beat, sink: &mut impl Sink) {
        for (index, Track { spec, cursor, gap_skips }) in self.tracks.iter_mut().enumerate() {
            cursor.poll(
                cache,
                Route { title: self.title, track: spec.number, gap_skips },
                beat,
                index,
                sink,
            );
        }
    }

    /// The worst of what has been sent since the last call.
    pub fn take_lateness(&mut self) -> Option<Micros> {
        self.tracks.iter_mut().filter_map(|track| track.cursor.lateness.take()).max()
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.cursors().filter_map(Cursor::deadline).min()
    }

    /// Of the track that is furthest behind, unless that is over.
    pub fn position(&self) -> Micros {
        let unfinished =
            self.cursors().filter(|cursor| !cursor.is_finished()).map(Cursor::position).min();
        unfinished.or(self.cursors().map(Cursor::position).max()).unwrap_or_default()
    }

    /// A position that no packet still to be sent lies before.
    pub fn cue(&self) -> Cue {
        let margin = if self.bytes_sent() > 0 { REORDERING } else { Micros::ZERO };
        let position = (self.position() - margin).max(Micros::ZERO);
        Cue { position, ticks: self.cursors().map(|cursor| cursor.ticks_at(position)).collect() }
    }

    pub fn bytes_sent(&self) -> u64 {
        self.cursors().map(|cursor| cursor.bytes_sent).sum()
    }

    /// How many segments with layers it has sent, and how many of those were thinned.
    pub fn layered(&self) -> (u64, u64) {
        self.cursors().map(|cursor| cursor.layered).max().unwrap_or_default()
    }

    pub fn add_gap_skip(&mut self, track: usize, gap_skip: GapSkip) {
        let Track { cursor, gap_skips, .. } = &mut self.tracks[track];
        let behind = cursor.splice_point.position - Micros::secs(1);
        gap_skips.retain(
            |gap_skip| !matches!(gap_skip.onward, SkipTo::To { to, .. } if to.position < behind),
        );
        gap_skips.extend((gap_skips.len() < MAX_GAP_SKIPS).then_some(gap_skip));
    }

    /// What lies ahead of each track, up to `distance`.
    pub fn look_ahead(
        &self,
        cache: &Cache,
        distance: Micros,
        uncertainty: Micros,
    ) -> Vec<LookAhead> {
        let lead = lead_track(self.tracks.iter().map(|track| &track.spec));
        let look = |(index, Track { spec, cursor, gap_skips }): (usize, &Track)| {
            let horizon = Horizon { distance, anchored: index == lead, uncertainty };
            let mut look_ahead = Route { title: self.title, track: spec.number, gap_skips }.survey(
                cache,
                cursor.splice_point,
                horizon,
            );
            let beyond = |gap: &mut Gap| {
                cursor.until.is_some_and(|until| gap.splice_point.position + GAP_AT_BOUND >= until)
            };
            look_ahead.gap.take_if(|gap| cursor.is_finished() || beyond(gap));
            look_ahead.gap.iter_mut().for_each(|gap| gap.runway = gap.runway - cursor.progress());
            look_ahead
        };
        self.tracks.iter().enumerate().map(look).collect()
    }

    fn cursors(&self) -> impl Iterator<Item = &Cursor> {
        self.tracks.iter().map(|track| &track.cursor)
    }
}
