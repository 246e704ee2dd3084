//! A fill records one run of an origin's packets, from a request to play until it stops.
//!
//! ```text
//! packets ─▶ reorder ─▶ timing ─▶ units ─▶ window ─▶ splice ─▶ trail ─▶ cache
//! ```

mod end;
mod reorder;
mod splice;
mod timing;
mod track;
mod trail;
mod window;

use std::collections::VecDeque;
use std::time::Instant;

pub use end::Ending;
pub(super) use splice::{WOBBLE, is_distinctive, recognise};

use self::splice::Bearing;
use self::track::Track;
use self::trail::Ground;
use super::look_ahead::{Gap, GapSkip, LookAhead};
use super::planner::Fetch;
use super::{TrackSpec, uncertainty};
use crate::cache::{Cache, Digest, Freshness, Need, SegmentHold, SplicePointId, Timeline, TitleId};
use crate::wire::Micros;
use crate::wire::rtp::{Media, SeqNo};

/// How long a track whose content repeats waits for another to say where the origin landed.
const MAX_WAIT_FOR_FIX: Micros = Micros::secs(15);

/// A packet from the origin.
#[derive(Clone, Copy, Debug)]
pub struct InboundPacket<'a> {
    pub seq: SeqNo,
    pub media: Media<'a>,
    /// Something may be missing around it that the numbers do not show.
    pub doubtful: bool,
}

/// What an origin said when it agreed to play.
#[derive(Clone, Debug, Default)]
pub struct PlayResponse {
    pub position: Option<Micros>,
    /// Where it will stop, which for a title with no stated duration is the best that we have.
    pub until: Option<Micros>,
    pub tracks: Vec<TrackStart>,
}

/// What an origin said of one track's first packet.
#[derive(Clone, Copy, Debug, Default)]
pub struct TrackStart {
    pub seq: Option<SeqNo>,
    /// The timestamp of the landing position.
    pub ticks: Option<u32>,
    /// The packets come over a connection, so a first one that is late in the numbering is no loss.
    pub lossless: bool,
}

/// Where a fill believes that it starts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Claim {
    Start,
    /// On the origin's word, or for want of it, on the request.
    About(Micros),
}

/// Something that the fill's viewer should know about a track.
#[derive(Clone, Copy, Debug)]
pub(super) enum Event {
    /// A new segment has been started.
    Wrote,
    /// A cached splice point was recognised. The first time, this shows where the origin really `landed`.
    Found {
        landed: Option<Micros>,
        from_seek: bool,
    },
    /// The gap that the track was aimed at is being closed.
    Reached,
    /// The track has passed that gap without a match.
    Missed {
        gap_skip: GapSkip,
        cause: Cause,
    },
    GapSkip(GapSkip),
    /// For the first time, a whole cached segment has been seen to be what the origin sends.
    Agrees,
    /// The origin's content is not what is cached.
    Differs,
    /// There was no memory for a packet.
    Starved,
}

/// Why a fill has missed a gap.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Cause {
    /// Nothing matched: the origin landed too late, or has other content.
    Content,
    /// The origin stopped first.
    Ended,
    Loss,
    /// The content matched, but what led to the gap was evicted meanwhile.
    Eviction,
}

/// How far into the cache a track's packets have come.
#[derive(Clone, Debug)]
pub(super) struct FillPosition {
    pub segment: SegmentHold,
    pub seen: Digest,
    /// Bytes of filler after that.
    pub trailing: u32,
    /// All the bytes so far, filler or not.
    pub bytes: usize,
    /// Of the last unit seen, on the origin's clock.
    pub ticks: u32,
    pub arrival: Instant,
}

#[derive(Debug)]
pub(super) struct Fill {
    title: TitleId,
    specs: Vec<TrackSpec>,
    tracks: Vec<Track>,
    /// Per track: hold its packets until there is a fix.
    waiting: Vec<bool>,
    fix: Option<Bearing>,
    /// When the first packet arrived.
    epoch: Option<Instant>,
    /// Since then. `None` once the origin has been held back, which says nothing of its link.
    bytes: Option<u64>,
    pub need: Need,
    end: end::Watch,
    pub events: VecDeque<(usize, Event)>,
}

impl Fill {
    pub fn new(
        title: TitleId,
        specs: &[TrackSpec],
        landing: &PlayResponse,
        claim: Claim,
        end: Goal,
    ) -> Self {
        let bearing = match claim {
            Claim::Start => Bearing::FROM_START,
            Claim::About(offset) => Bearing { timeline: Timeline::fresh(), offset },
        };
        let track = |(index, &spec)| {
            Track::new(spec, landing.tracks.get(index).copied().unwrap_or_default(), bearing)
        };
        Self {
            title,
            specs: specs.into(),
            tracks: specs.iter().enumerate().map(track).collect(),
            waiting: vec![false; specs.len()],
            fix: None,
            epoch: None,
            bytes: Some(0),
            need: Need::Optional,
            end: end::Watch::new(end),
            events: VecDeque::new(),
        }
    }

    pub fn has_started(&self) -> bool {
        self.epoch.is_some()
    }

    pub fn position(&self, track: usize) -> Micros {
        self.tracks[track].position(self.fix)
    }

    /// Once it has run long enough to tell: its bytes a second, if that was less than real time needs.
    pub fn limit(&self) -> Option<Option<f64>> {
        const TO_SEE_A_LIMIT: Micros = Micros::secs(2);
        const TO_SEE_NONE: Micros = Micros::secs(10);
        let took = Micros::between(self.epoch?, self.last_packet()?);
        let played = self.tracks.iter().map(|track| track.timing.furthest).max()?;
        let rate = self.bytes? as f64 / took.as_secs_f64();
        match played < took.scaled(0.95) - WOBBLE {
            true => (took >= TO_SEE_A_LIMIT).then_some(Some(rate)),
            false => (took >= TO_SEE_NONE).then_some(None),
        }
    }

    /// Whether every track has delivered a whole cached segment unchanged.
    pub fn has_agreed(&self) -> bool {
        self.tracks.iter().all(|track| track.agreed)
    }

    /// Whether all that it brings is in the cache already.
    pub fn is_following(&self, cache: &Cache) -> bool {
        self.tracks.iter().all(|track| track.trail.is_following(cache))
    }

    /// Whether each track's next packet is the first of its gap.
    pub fn is_at(&self, cache: &Cache, look_aheads: &[LookAhead]) -> bool {
        let is_at = |(track, look_ahead): (&Track, &LookAhead)| {
            look_ahead.gap.is_some_and(|gap| track.trail.is_at(cache, gap.splice_point.id))
        };
        self.tracks.iter().zip(look_aheads).all(is_at)
    }

    /// The gaps that it is pushing away, or could be.
    pub fn edges(&self, cache: &Cache) -> impl Iterator<Item = SplicePointId> {
        self.tracks.iter().filter_map(|track| track.trail.edge(cache, self.title))
    }

    /// For a live stream, which turns out to be where another fill of it is.
    pub fn jump_to(&mut self, cache: &mut Cache, position: Micros) {
        let bearing = Bearing {
            timeline: Timeline::fresh(),
            offset: position - self.position(0) + self.tracks[0].trail.offset(self.fix),
        };
        self.move_to(cache, self.title);
        self.tracks
            .iter_mut()
            .for_each(|track| (track.trail.bearing, track.trail.located) = (bearing, false));
    }

    /// Asks the track to close `gap`. False if the fill is already past it.
    pub fn aim(&mut self, index: usize, gap: &Gap) -> bool {
        let track = &mut self.tracks[index];
        let aimed = track.gap();
        if aimed.is_some_and(|aimed| aimed.id == gap.splice_point.id)
            || (gap.open.is_some() && gap.open == track.trail.place().map(|(pin, ..)| pin.id()))
        {
            return true;
        }
        // Until the fill has been recognised, only the gap that it was asked for is surely ahead.
        let reach = aimed
            .filter(|_| !track.trail.located)
            .map_or(track.position(self.fix), |aimed| aimed.position);
        let ahead = reach <= gap.splice_point.position + WOBBLE
            && !track.trail.landmarks.has_passed(gap.splice_point.id);
        // Another fill's open segment has no end to aim at yet, and this fill will follow it anyway.
        if ahead && gap.open.is_none() {
            track.aim_at(gap.splice_point, false);
        }
        ahead
    }

    /// For a fill that was asked for to close these gaps: aims at them wherever it has landed, and
    /// holds back the `dependants` until another track has shown where that is.
    pub fn insist(&mut self, look_aheads: &[LookAhead], request: &Fetch) {
        for (index, (track, look_ahead)) in self.tracks.iter_mut().zip(look_aheads).enumerate() {
            // Eviction may have opened an earlier gap since.
            look_ahead.gap.iter().for_each(|gap| {
                track.aim_at(gap.splice_point, request.gaps.contains(&gap.splice_point.id))
            });
            self.waiting[index] = request.dependants.contains(&index) && !track.trail.located;
        }
    }

    /// `None` unless every packet that has come has its place in the cache.
    pub fn spot(&self, track: usize) -> Option<FillPosition> {
        let Track { trail, timing, .. } =
            Some(&self.tracks[track]).filter(|track| track.reorder.is_empty())?;
        let (segment, seen, trailing) = trail.place()?;
        let bytes = trail.bytes;
        Some(FillPosition {
            segment: segment.clone(),
            seen,
            trailing,
            bytes,
            ticks: trail.last.ticks,
            arrival: timing.last_arrival()?,
        })
    }

    pub fn push(
        &mut self,
        cache: &mut Cache,
        now: Instant,
        index: usize,
        packet: &InboundPacket<'_>,
    ) {
        self.epoch.get_or_insert(now);
        self.end.heard(now);
        self.bytes = self.bytes.map(|bytes| bytes + packet.media.body.len() as u64);
        if self.tracks[index].reorder.offer(now, packet, self.waiting[index]) {
            self.take(cache, now, index, packet, 0);
        }
        self.release(cache, now);
    }

    pub fn poll(&mut self, cache: &mut Cache, now: Instant) {
        self.release(cache, now);
        self.watch_end(cache, now);
    }

    pub fn deadline(&self) -> Option<Instant> {
        let deadline = |(track, &waiting): (&Track, &bool)| match waiting {
            true => self.epoch.map(|epoch| epoch + MAX_WAIT_FOR_FIX),
            false => track.reorder.deadline(),
        };
        self.tracks.iter().zip(&self.waiting).filter_map(deadline).chain(self.end.deadline()).min()
    }

    /// Carries on in another title, which has nothing of this fill yet.
    pub fn move_to(&mut self, cache: &mut Cache, title: TitleId) {
        self.break_off(cache);
        (self.title, self.fix) = (title, None);
        self.events.clear();
        for track in &mut self.tracks {
            (track.trail.landmarks, track.agreed) = (splice::Landmarks::default(), false);
        }
    }

    /// What has been recorded stays in the cache.
    pub fn close(mut self, cache: &mut Cache, now: Instant) {
        self.conclude_if_ended(cache, now);
        self.break_off(cache);
    }

    fn break_off(&mut self, cache: &mut Cache) {
        self.tracks.iter_mut().for_each(|track| track.trail.close(cache));
    }

    /// Takes the held packets whose turn has come.
    fn release(&mut self, cache: &mut Cache, now: Instant) {
        let waited = self.epoch.is_some_and(|epoch| now >= epoch + MAX_WAIT_FOR_FIX);
        for index in 0..self.tracks.len() {
            self.waiting[index] = self.waiting[index]
                && !waited
                && !self.tracks[index].reorder.is_full()
                && self.may_yet_place(cache, index);
            while !self.waiting[index]
                && let Some((held, lost)) = self.tracks[index].reorder.pop(now)
            {
                self.take(cache, held.arrival, index, &held.packet(), lost);
            }
        }
    }

    /// Whether a fix may still come that says better where the track's gap is. Only one on the
    /// gap's own timeline can tell one repeat from the next.
    fn may_yet_place(&self, cache: &Cache, index: usize) -> bool {
        let (Some(fix), Some(gap)) = (self.fix, self.tracks[index].gap()) else {
            return self.fix.is_none();
        };
        let latest = gap.position + uncertainty(cache.title(self.title), &self.specs);
        fix.timeline != gap.timeline && self.tracks.iter().all(|it| it.position(self.fix) <= latest)
    }

    fn take(
        &mut self,
        cache: &mut Cache,
        arrival: Instant,
        index: usize,
        packet: &InboundPacket<'_>,
        lost: u16,
    ) {
        let times = (self.epoch.unwrap_or(arrival), arrival);
        self.with_track(cache, index, |track, ground, mut report| {
            track.take(ground, times, packet, lost, &mut report)
        })
    }

    fn with_track<T>(
        &mut self,
        cache: &mut Cache,
        index: usize,
        work: impl FnOnce(&mut Track, &mut Ground<'_>, &mut dyn FnMut(Event)) -> T,
    ) -> T {
        let uncertainty = uncertainty(cache.title(self.title), &self.specs);
        let live = cache.title(self.title).freshness() == Freshness::Live;
        let mut ground = Ground {
            cache,
            title: self.title,
            need: self.need,
            uncertainty,
            live,
            fix: &mut self.fix,
        };
        work(&mut self.tracks[index], &mut ground, &mut |event| {
            self.events.push_back((index, event))
        })
    }
}

/// Where a fill is expected to stop.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Goal {
    /// At the end of the title, which is here if that is known.
    End(Option<Micros>),
    /// Where the viewer asked it to.
    Short,
}
