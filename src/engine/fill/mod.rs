//! A fill records one play of an origin, from its PLAY response until it stops.
//!
//! Each packet passes through these parts of its track:
//!
//! | Part | Job |
//! |---|---|
//! | [`reorder`] | Puts packets back in order, and decides when one is lost. |
//! | [`timing`] | Turns timestamps into distances from the start of the play. |
//! | [`track`] | Cuts a packet into units, and decides where a new run of segments may start. |
//! | [`dates`] | In an archive, keeps positions in step with the recording's dates. |
//! | [`writer`] | Compares the units with the cached segments, and stores those that are new. |
//! | [`locator`] | Works out where in the title the track is, from a [`signature`] of its last units. |
//! | [`splice`] | Decides whether that signature is a cached splice point's. |
//! | [`target`] | Decides whether the gap that a viewer waits for has been closed or missed. |
//!
//! When the origin stops, [`end`] decides whether the title is complete.

mod context;
mod dates;
mod end;
mod finding;
mod locator;
mod losses;
mod overlap;
mod play;
mod reorder;
mod signature;
mod splice;
mod target;
mod timing;
mod track;
mod writer;

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use self::context::Context;
use self::end::EndDetector;
pub use self::end::STRAGGLERS;
pub(super) use self::finding::{Cause, FillPosition, Finding};
pub use self::play::{Ending, InboundPacket, PlayResponse, TrackStart};
pub(super) use self::play::{FillStart, Goal};
use self::splice::TimelineOffset;
pub(super) use self::splice::{WOBBLE, is_distinctive, recognise};
use self::timing::Epoch;
use self::track::Track;
use super::look_ahead::{Gap, LookAhead};
use super::planner::Fetch;
use super::{TrackSpec, lead_track, uncertainty};
use crate::cache::{Cache, Freshness, Need, Signals, SplicePointId, Timeline, TitleId};
use crate::clock::Instant;
use crate::wire::Micros;

/// How long a track whose content repeats waits for another to show where the origin started.
const MAX_WAIT_FOR_MATCH: Micros = Micros::secs(15);
/// How long a fill must run to show that its link is slower than the title.
const TIME_TO_SEE_A_LIMIT: Micros = Micros::secs(2);
/// How long it must run to show that its link keeps up.
const TIME_TO_SEE_NO_LIMIT: Micros = Micros::secs(10);

/// Records the tracks of one play.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Fill {
    title: TitleId,
    specs: Vec<TrackSpec>,
    tracks: Vec<Track>,
    /// What the latest match by content has shown, on any track.
    last_match: Option<TimelineOffset>,
    first_packet: Option<Instant>,
    /// Where that packet lies in the source's own schedule, if it has one.
    #[serde(default)]
    first_due: Option<Micros>,
    /// The bytes that have come. It is `None` once the origin has been held back, since their rate
    /// then says nothing about its link.
    bytes: Option<u64>,
    end: EndDetector,
    /// A packet is being stored. This is still set afterwards only if that has panicked.
    is_storing: bool,
    /// How hard the cache should try to find room.
    pub need: Need,
    /// What comes may not be the title, so nothing is stored. It agrees only at the cached pace.
    pub only_compares: bool,
    /// What has happened, each with its track, for the owner to take.
    pub findings: VecDeque<(usize, Finding)>,
}

impl Fill {
    pub fn new(
        title: TitleId,
        specs: &[TrackSpec],
        response: &PlayResponse,
        fill_start: FillStart,
        goal: Goal,
    ) -> Self {
        let offset = match fill_start {
            FillStart::Start => TimelineOffset::FROM_START,
            FillStart::About(start) => TimelineOffset { timeline: Timeline::fresh(), start },
        };
        let mut tracks = Vec::new();
        for (index, &spec) in specs.iter().enumerate() {
            let start = response.tracks.get(index).copied().unwrap_or_default();
            tracks.push(Track::new(spec, start, offset));
        }
        Self {
            title,
            specs: specs.into(),
            tracks,
            last_match: None,
            first_packet: None,
            first_due: None,
            bytes: Some(0),
            end: EndDetector::new(goal, specs.len()),
            is_storing: false,
            need: Need::Optional,
            only_compares: false,
            findings: VecDeque::new(),
        }
    }

    pub fn has_started(&self) -> bool {
        self.first_packet.is_some()
    }

    pub fn last_packet(&self) -> Option<Instant> {
        self.end.last_packet()
    }

    /// Whether the origin has said goodbye on every track, and its last packets are in.
    pub fn is_over(&self) -> bool {
        self.end.is_over()
    }

    /// The best guess at how far into the title a track has come.
    pub fn position(&self, track: usize) -> Micros {
        self.tracks[track].position(self.last_match)
    }

    /// Where in the title a timestamp of a track lies, if that does not rest on the origin's word.
    pub fn exact_position(&self, cache: &Cache, track: usize, ticks: u32) -> Option<Micros> {
        Some(self.exact_start(cache, track)? + self.tracks[track].timing.distance_of(ticks)?)
    }

    /// The best guess at where in the title a timestamp of a track lies.
    pub fn position_of(&self, track: usize, ticks: u32) -> Option<Micros> {
        let distance = self.tracks[track].timing.distance_of(ticks)?;
        Some(self.position(track) - self.distance(track) + distance)
    }

    /// How much of a track has come.
    pub fn distance(&self, track: usize) -> Micros {
        self.tracks[track].timing.furthest
    }

    /// What limits the origin's link: `Some(rate)` in bytes a second if it has fallen behind real
    /// time, and `None` if it has kept up. The outer `None` means that it is too early to tell.
    pub fn measured_rate(&self) -> Option<Option<f64>> {
        let took = Micros::between(self.first_packet?, self.last_packet()?);
        let played = self.tracks.iter().map(|track| track.timing.furthest).max()?;
        let rate = self.bytes? as f64 / took.as_secs_f64();
        if played < took.scaled(0.95) - WOBBLE {
            (took >= TIME_TO_SEE_A_LIMIT).then_some(Some(rate))
        } else {
            (took >= TIME_TO_SEE_NO_LIMIT).then_some(None)
        }
    }

    /// How far it has fallen behind real time since its first packet.
    pub fn lag(&self, now: Instant) -> Micros {
        let took = self.first_packet.map(|first| Micros::between(first, now));
        let played = self.tracks.iter().map(|track| track.timing.furthest).max();
        took.unwrap_or_default() - played.unwrap_or_default()
    }

    /// Whether every track has delivered a whole cached segment unchanged.
    pub fn has_agreed(&self) -> bool {
        self.heard_tracks().all(|track| track.has_agreed)
    }

    /// Whether any track has delivered other content than the cache has in its place.
    pub fn has_differed(&self) -> bool {
        self.tracks.iter().any(|track| track.has_differed)
    }

    /// Whether it has come to where it is in the cache by recognising the content, and not by
    /// counting from the title's start.
    pub fn has_matched(&self) -> bool {
        self.heard_tracks().all(|track| track.has_matched)
    }

    /// It shares the end of every track with another fill. Whichever of the two is behind on a track
    /// has recognised the other's content, which counts for both. Early on they may only be counting
    /// from the same start.
    pub fn note_level(&mut self) {
        for track in &mut self.tracks {
            track.has_matched |= track.timing.furthest > writer::FIRST_SEGMENT * 2;
        }
    }

    /// Whether its place in the title does not rest on the origin's word.
    pub fn is_exact(&self, cache: &Cache) -> bool {
        (0..self.tracks.len())
            .all(|track| self.is_silent(track) || self.exact_start(cache, track).is_some())
    }

    /// Whether all that it brings is in the cache already.
    pub fn is_following(&self, cache: &Cache) -> bool {
        self.heard_tracks().all(|track| track.writer.is_following(cache))
    }

    /// Whether the content of any track repeats where it is, as silence and still pictures do.
    pub fn is_repeating(&self, uncertainty: Micros) -> bool {
        let mut signatures =
            self.tracks.iter().filter_map(|track| track.writer.locator.window.signature());
        signatures.any(|signature| !is_distinctive(&signature, uncertainty))
    }

    /// Drops what it has stored that nothing in the cache leads to. It must be closed next.
    pub fn discard_runs(&mut self, cache: &mut Cache) {
        for track in &mut self.tracks {
            track.writer.discard_run(cache);
        }
    }

    /// Whether no track is in a segment that is only on the disk.
    pub fn is_in_ram(&self, cache: &Cache) -> bool {
        let ids = self.tracks.iter().filter_map(|track| track.writer.segment());
        ids.filter_map(|id| cache.segment(id)).all(|segment| segment.bytes().is_some())
    }

    /// Whether each track's next packet is the first of its gap.
    pub fn is_at(&self, cache: &Cache, look_aheads: &[LookAhead]) -> bool {
        self.tracks.iter().zip(look_aheads).all(|(track, look_ahead)| {
            look_ahead.gap.is_some_and(|gap| track.writer.is_at(cache, gap.splice_point.id))
        })
    }

    /// The origin has fallen silent, perhaps just at a splice point that has yet to be recognised.
    pub fn look_for_match(&mut self, cache: &mut Cache) {
        for index in 0..self.tracks.len() {
            let (track, mut cx) = self.track_with_context(cache, index);
            track.look_for_match(&mut cx);
        }
    }

    /// The gaps that it is writing into, or is about to.
    pub fn edges(&self, cache: &Cache) -> impl Iterator<Item = SplicePointId> {
        let writers = if self.only_compares { &[] } else { &self.tracks[..] };
        let steady = writers.iter().filter(|track| !track.has_begun_late);
        steady.filter_map(|track| track.writer.edge(cache, self.title))
    }

    /// Whether a track is of metadata, and has had nothing to say.
    pub fn is_silent(&self, track: usize) -> bool {
        self.tracks[track].is_silent() && track != lead_track(&self.specs)
    }

    /// The timestamp that the origin has announced for the start of a track.
    pub fn announced_ticks(&self, track: usize) -> Option<u32> {
        self.tracks[track].timing.announced
    }

    /// How often packets have been lost, up to a limit.
    pub fn losses(&self) -> usize {
        self.tracks.iter().map(|track| track.losses.count()).sum()
    }

    /// Where a track's last packet lies in the cache. Returns `None` unless every packet that has
    /// come has its place there.
    pub fn spot(&self, track: usize) -> Option<FillPosition> {
        let track = &self.tracks[track];
        if !track.reorder.is_empty() {
            return None;
        }
        track.writer.position_in_cache(track.timing.last_arrival()?)
    }

    /// Asks a track to close `gap`. Returns false if the track is already past it.
    pub fn aim(&mut self, cache: &Cache, track: usize, gap: &Gap) -> bool {
        // An archive's origin that has fallen silent there has no more for now, however often it is asked.
        let is_waiting = matches!(self.end.goal, Goal::Endless) && !self.is_over();
        if is_waiting && self.tracks[track].writer.is_at(cache, gap.splice_point.id) {
            return true;
        }
        self.tracks[track].try_aim_at(gap, self.last_match, cache.title(self.title).timelines())
    }

    /// Aims a fill at the gaps that it was requested for, wherever the origin has started. Tracks
    /// that cannot be recognised there are held back until another has shown where that is.
    pub fn insist(&mut self, look_aheads: &[LookAhead], request: &Fetch) {
        for (index, (track, look_ahead)) in self.tracks.iter_mut().zip(look_aheads).enumerate() {
            if let Some(gap) = look_ahead.gap {
                // Eviction may have opened an earlier gap since the request was made.
                track.aim_at(gap.splice_point, request.gaps.contains(&gap.splice_point.id));
            }
            track.is_held = request.unanchored.contains(&index) && !track.writer.locator.is_located;
        }
    }

    /// The origin has started where it says, so a gap before that is not waited for.
    pub fn take_origin_at_its_word(&mut self) {
        for track in &mut self.tracks {
            track.take_origin_at_its_word();
        }
    }

    /// Says where the origin stood, and so may go on from if it ignores ranges.
    pub fn set_earlier_position(&mut self, stood: Micros) {
        for track in &mut self.tracks {
            track.stood = stood;
        }
    }

    /// Takes a packet as it arrives.
    pub fn push(
        &mut self,
        cache: &mut Cache,
        now: Instant,
        index: usize,
        packet: &InboundPacket<'_>,
    ) {
        let arrival = *self.first_packet.get_or_insert(now);
        // A fill that an earlier release began has gone by arrivals so far, and carries on from there.
        self.first_due =
            self.first_due.or(packet.due.map(|due| due - Micros::between(arrival, now)));
        let epoch = Epoch { arrival, due: self.first_due };
        self.end.note_packet(now);
        if let Some(bytes) = &mut self.bytes {
            *bytes += packet.media.body.len() as u64;
        }
        self.is_storing = true;
        let track = &mut self.tracks[index];
        if track.reorder.offer(now, packet, track.is_held) {
            let (track, mut cx) = self.track_with_context(cache, index);
            track.take(&mut cx, epoch, now, packet, 0);
        }
        self.release_held_packets(cache, now);
        self.is_storing = false;
    }

    /// The origin has said that a track is over.
    pub fn goodbye(&mut self, now: Instant, track: usize, ending: Ending, signals: Signals) {
        self.end.note_goodbye(now, track, ending, signals);
    }

    /// The origin has closed its connection.
    pub fn hang_up(&mut self, now: Instant) {
        self.discount(now);
        self.end.note_hang_up(now);
    }

    /// Whether a goodbye at this point is for the origin's own viewer alone. That viewer may have
    /// asked for less than the title, or have been thrown off.
    pub fn stops_short(&self) -> bool {
        let reached = (0..self.tracks.len()).map(|track| self.position(track)).max();
        match self.end.goal {
            Goal::Short | Goal::Endless => true,
            Goal::End(duration) => {
                duration.zip(reached).is_some_and(|(end, reached)| end - reached > end::UNFLUSHED)
            }
        }
    }

    /// The origin is being held back, or has hung up, so its silence or goodbye proves nothing.
    pub fn discount(&mut self, now: Instant) {
        self.bytes = None;
        self.end.discount(now);
    }

    pub fn poll(&mut self, cache: &mut Cache, now: Instant) {
        self.release_held_packets(cache, now);
        if self.end.deadline().is_some_and(|deadline| now >= deadline) {
            self.conclude(cache, now);
        }
    }

    /// When [`Self::poll`] is next due.
    pub fn deadline(&self) -> Option<Instant> {
        let deadline = |track: &Track| {
            if track.is_held { self.end_of_holding() } else { track.reorder.deadline() }
        };
        self.tracks.iter().filter_map(deadline).chain(self.end.deadline()).min()
    }

    /// Starts afresh at `position`. This is for a live stream, which has turned out to be where
    /// another fill of it is.
    pub fn jump_to(&mut self, cache: &mut Cache, position: Micros) {
        let start = position - self.tracks[0].timing.furthest;
        let offset = TimelineOffset { timeline: Timeline::fresh(), start };
        self.move_to(cache, self.title);
        for track in &mut self.tracks {
            track.writer.locator.offset = offset;
            track.writer.locator.is_located = false;
        }
    }

    /// Carries on in another title, which has nothing of this fill yet.
    pub fn move_to(&mut self, cache: &mut Cache, title: TitleId) {
        for track in &mut self.tracks {
            track.leave_title(cache);
        }
        self.title = title;
        self.last_match = None;
        self.findings.clear();
    }

    /// Ends the fill. What it has recorded stays in the cache.
    pub fn close(mut self, cache: &mut Cache, now: Instant) {
        if self.is_storing {
            // A segment may have half a packet.
            cache.retire(self.title);
        } else if self.end.awaits_stragglers() {
            self.conclude(cache, now);
        }
        for track in &mut self.tracks {
            track.close(cache);
        }
    }

    fn heard_tracks(&self) -> impl Iterator<Item = &Track> {
        (0..self.tracks.len())
            .filter(|&track| !self.is_silent(track))
            .map(|track| &self.tracks[track])
    }

    /// Where a track began, counted from the title's start, if content has shown that.
    fn exact_start(&self, cache: &Cache, track: usize) -> Option<Micros> {
        let offset = self.tracks[track].writer.locator.best_offset(self.last_match);
        cache.title(self.title).timelines().convert(offset.start, offset.timeline, Timeline::EXACT)
    }

    fn end_of_holding(&self) -> Option<Instant> {
        self.first_packet.map(|first| first + MAX_WAIT_FOR_MATCH)
    }

    /// Takes the packets whose turn has come.
    fn release_held_packets(&mut self, cache: &mut Cache, now: Instant) {
        let Some(arrival) = self.first_packet else { return };
        let epoch = Epoch { arrival, due: self.first_due };
        for index in 0..self.tracks.len() {
            if self.tracks[index].is_held && self.is_worth_holding(cache, now, index) {
                continue;
            }
            // A loss on another track may have hidden the match that this one was waiting for.
            if std::mem::take(&mut self.tracks[index].is_held) {
                let has_lost_packets = self.tracks.iter().any(|track| track.has_lost_packets);
                self.tracks[index].has_lost_packets = has_lost_packets;
            }
            while let Some((held, lost)) = self.tracks[index].reorder.pop(now) {
                let (track, mut cx) = self.track_with_context(cache, index);
                track.take(&mut cx, epoch, held.arrival, &held.packet(), lost);
            }
        }
    }

    /// Whether a match may still come that says better where a held track's gap is. Only one on
    /// the gap's own timeline, or on one that is linked to it, can tell one repeat from the next.
    fn is_worth_holding(&self, cache: &Cache, now: Instant, index: usize) -> bool {
        let track = &self.tracks[index];
        if track.reorder.is_full() || self.end_of_holding().is_some_and(|end| now >= end) {
            return false;
        }
        let Some(last_match) = self.last_match else { return true };
        let Some(gap) = track.gap() else { return false };
        let latest = gap.position + uncertainty(cache.title(self.title), &self.specs);
        let timelines = cache.title(self.title).timelines();
        track.writer.locator.start_on(gap.timeline, Some(last_match), timelines).is_none()
            && self.tracks.iter().all(|track| track.position(self.last_match) <= latest)
    }

    /// Acts on the origin's goodbye or silence. After mere silence the fill stays open, and more
    /// packets would undo what is recorded here.
    fn conclude(&mut self, cache: &mut Cache, now: Instant) {
        self.end.conclude();
        if self.only_compares {
            return;
        }
        // The title may have turned out to be live since the fill began, and then has no end.
        if cache.title(self.title).freshness() == Freshness::Live {
            self.end.goal = Goal::Short;
        }
        // A track's very last unit may give the match that a held track is waiting for.
        self.release_held_packets(cache, now + STRAGGLERS);
        for index in 0..self.tracks.len() {
            let (track, mut cx) = self.track_with_context(cache, index);
            if !track.is_held {
                track.stop(&mut cx);
            }
            track.is_held = false;
        }
        self.release_held_packets(cache, now + STRAGGLERS);
        let mut stops = Vec::new();
        for index in 0..self.tracks.len() {
            let (track, mut cx) = self.track_with_context(cache, index);
            stops.push(track.stop(&mut cx));
        }
        let reached = self.tracks.iter().filter_map(|track| track.end(self.last_match)).max();
        let is_exact = self.is_exact(cache);

        for (index, stop) in stops.into_iter().enumerate() {
            let verdict =
                self.end.verdict(index, reached, is_exact, self.tracks[index].is_mid_frame);
            let (track, mut cx) = self.track_with_context(cache, index);
            if let Some(stop) = stop {
                verdict.record(&mut cx, stop);
            }
            // An origin that never says goodbye sends nothing more that could close the gap.
            // One that hangs up at the end has ended this play, whether or not it ends every play so.
            let is_last_word = track.gap().is_some() || verdict.signals.hang_up;
            let may_be_end =
                verdict.has_reached_duration || cx.is_archive && verdict.signals.hang_up;
            if verdict.is_over || (may_be_end && is_last_word) {
                track.finish(&mut cx, stop, verdict.signals);
            }
        }
    }

    fn track_with_context<'a>(
        &'a mut self,
        cache: &'a mut Cache,
        index: usize,
    ) -> (&'a mut Track, Context<'a>) {
        let title = cache.title(self.title);
        let cx = Context {
            uncertainty: uncertainty(title, &self.specs),
            is_live: title.freshness() == Freshness::Live,
            is_archive: matches!(self.end.goal, Goal::Endless),
            cache,
            title: self.title,
            index,
            track: self.specs[index].number,
            need: self.need,
            only_compares: self.only_compares,
            last_match: &mut self.last_match,
            findings: &mut self.findings,
        };
        (&mut self.tracks[index], cx)
    }
}
