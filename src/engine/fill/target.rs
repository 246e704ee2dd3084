//! The gap that a viewer needs a track to close, and what to do if the track passes it unmatched.

use serde::{Deserialize, Serialize};

use super::context::Context;
use super::locator::Locator;
use super::losses::Losses;
use super::splice::{WOBBLE, is_distinctive};
use super::{Cause, Finding};
use crate::cache::{SplicePoint, Timeline};
use crate::engine::look_ahead::{GapSkip, SkipTo};
use crate::wire::Micros;

/// What is known of a track, as far as it bears on finding a gap.
#[derive(Clone, Copy)]
pub(super) struct Progress<'a> {
    pub locator: &'a Locator,
    /// How far the track has come.
    pub distance: Micros,
    pub is_sound: bool,
    /// How far apart two positions may be that mean the same place.
    pub resolution: Micros,
    pub has_lost_packets: bool,
    pub losses: &'a Losses,
    /// A cached segment has turned out not to be what the origin sends.
    pub has_differed: bool,
}

/// A random access point at which a viewer can carry on.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Fallback {
    pub splice_point: SplicePoint,
    /// How far the track had come with the first packet after it.
    pub distance: Micros,
}

/// A gap that a track is aimed at.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Target {
    pub gap: SplicePoint,
    /// The origin was asked to start before this very gap.
    pub was_requested: bool,
    /// The origin has gone on from where it stood, so its word on where that is can be believed.
    pub is_start_certain: bool,
    /// The first random access point past the gap, where a viewer carries on if there is no match.
    pub fallback: Option<Fallback>,
}

impl Target {
    /// Whether carrying on from where the track is would repeat nothing that lies before the gap.
    pub fn is_behind(&self, cx: &Context<'_>, track: Progress<'_>) -> bool {
        // With no match to go by, the origin's word may be up to a GOP ahead of the truth.
        let is_unsure = self.may_be_hidden(track)
            && !cx.is_live
            && self.exact_start(cx, track).is_none()
            && track.locator.best_offset(*cx.last_match).timeline != Timeline::EXACT;
        let margin = if is_unsure { cx.cache.title(cx.title).gop() } else { Micros::ZERO };
        self.overshoot(cx, track) > margin + track.resolution
    }

    /// Whether the track is so far past the gap that no match can come any more.
    pub fn is_out_of_reach(&self, cx: &Context<'_>, track: Progress<'_>) -> bool {
        self.overshoot(cx, track) > self.uncertainty(cx, track)
    }

    /// Whether there is a fallback, but what follows it has been evicted, or dropped as overlap at
    /// a later match.
    pub fn has_lost_fallback(&self, cx: &Context<'_>) -> bool {
        self.fallback.is_some_and(|to| cx.segment_after(to.splice_point.id).is_none())
    }

    /// Forgets a fallback that is of no use any more. Returns true if that is because it lies before
    /// the gap: a match can show that the origin's word was wrong, and a loss can put it in doubt.
    pub fn review_fallback(&mut self, cx: &Context<'_>, track: Progress<'_>) -> bool {
        if self.has_lost_fallback(cx) {
            self.fallback = None;
        }
        // Sound is sent in the order in which it plays, so a playout can leave out what it has had.
        let can_trim =
            track.is_sound && !self.may_be_hidden(track) && self.exact_start(cx, track).is_some();
        let is_early = self.fallback.is_some_and(|fallback| {
            let distance = if can_trim { track.distance } else { fallback.distance };
            !self.is_behind(cx, Progress { distance, ..track })
        });
        if is_early {
            self.fallback = None;
        }
        is_early
    }

    /// The way to the fallback, if there is one yet.
    pub fn skip_to_fallback(&self, track: Progress<'_>) -> Option<SkipTo> {
        Some(SkipTo::To { to: self.fallback?.splice_point, lost: self.may_be_hidden(track).into() })
    }

    /// Reports that the gap has been missed, and where a viewer can go from there.
    pub fn report_miss(&self, cx: &mut Context<'_>, track: Progress<'_>, onward: SkipTo) {
        let cause = self.cause_of_miss(cx, track);
        log::debug!("{cx}: no match for the gap at {}", self.gap.position);
        cx.report(Finding::Missed { gap_skip: GapSkip { from: self.gap.id, onward }, cause });
    }

    /// Where the fill started on the gap's timeline, if that is known.
    fn exact_start(&self, cx: &Context<'_>, track: Progress<'_>) -> Option<Micros> {
        track.locator.start_on(self.gap.timeline, *cx.last_match, cx.timelines())
    }

    /// The best guess at how far the track is past the gap.
    fn overshoot(&self, cx: &Context<'_>, track: Progress<'_>) -> Micros {
        let guess = track.locator.best_offset(*cx.last_match).start;
        self.exact_start(cx, track).unwrap_or(guess) + track.distance - self.gap.position
    }

    /// How far out that guess may be.
    fn uncertainty(&self, cx: &Context<'_>, track: Progress<'_>) -> Micros {
        let is_exact = track.locator.is_located && self.exact_start(cx, track).is_some();
        if is_exact || self.is_start_certain || cx.is_live { WOBBLE } else { cx.uncertainty }
    }

    /// Whether a loss may keep the gap from being seen: one in this fill, or one just before the
    /// gap, which has left it without a signature.
    fn may_be_hidden(&self, track: Progress<'_>) -> bool {
        track.has_lost_packets || self.gap.signature.is_none()
    }

    /// Whether the track would have found the gap but for a loss. It would not if it began too late,
    /// or if all that it has lost lies elsewhere.
    fn is_hidden_by_loss(&self, cx: &Context<'_>, track: Progress<'_>) -> bool {
        let gap_distance = track.distance - self.overshoot(cx, track);
        let reach = self.gap.signature.map_or(Micros::ZERO, |signature| signature.reach);
        if gap_distance < reach {
            return false;
        }
        // A gap that is not distinctive is found by following the cache, which any loss breaks off.
        if !self.is_distinctive(cx) {
            return true;
        }
        let margin = self.uncertainty(cx, track);
        track.losses.touch(gap_distance - reach - margin..=gap_distance + margin)
    }

    /// Whether the gap can be recognised by its content alone.
    fn is_distinctive(&self, cx: &Context<'_>) -> bool {
        self.gap.signature.is_some_and(|signature| is_distinctive(&signature, cx.uncertainty))
    }

    fn cause_of_miss(&self, cx: &Context<'_>, track: Progress<'_>) -> Cause {
        // A fill that was started for another purpose may have had no chance to close the gap.
        if track.has_lost_packets && (self.was_requested || self.is_hidden_by_loss(cx, track)) {
            return Cause::Loss;
        }
        // A distinctive gap is found even with nothing leading to it. If it is missed all the same,
        // what did match may have been fetched since the origin's content changed.
        let has_passed = self.overshoot(cx, track) > Micros::ZERO;
        let was_on_course = !self.is_distinctive(cx) && track.locator.is_located && has_passed;
        if !track.has_differed && (was_on_course || !self.was_requested) {
            Cause::Eviction
        } else if has_passed {
            Cause::Content
        } else {
            Cause::Ended
        }
    }
}
