//! The gap that a viewer needs a track to close, and what to do if the track passes it unmatched.

use super::context::Context;
use super::locator::Locator;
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
    pub has_lost_packets: bool,
    /// A cached segment has turned out not to be what the origin sends.
    pub has_differed: bool,
}

/// A random access point at which a viewer can carry on.
#[derive(Clone, Copy, Debug)]
pub(super) struct Fallback {
    pub splice_point: SplicePoint,
    /// How far the track had come with the first packet after it.
    pub distance: Micros,
}

/// A gap that a track is aimed at.
#[derive(Clone, Copy, Debug)]
pub(super) struct Target {
    pub gap: SplicePoint,
    /// The origin was asked to start before this very gap.
    pub was_requested: bool,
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
        self.overshoot(cx, track) > margin
    }

    /// Whether the track is so far past the gap that no match can come any more.
    pub fn is_out_of_reach(&self, cx: &Context<'_>, track: Progress<'_>) -> bool {
        let is_exact = track.locator.is_located && self.exact_start(cx, track).is_some();
        let margin = if is_exact || cx.is_live { WOBBLE } else { cx.uncertainty };
        self.overshoot(cx, track) > margin
    }

    /// Forgets a fallback that is of no use any more. Returns true if that is because it lies before
    /// the gap: a match can show that the origin's word was wrong, and a loss can put it in doubt.
    pub fn review_fallback(&mut self, cx: &Context<'_>, track: Progress<'_>) -> bool {
        // What follows the fallback may have been evicted, or dropped as overlap at a later match.
        if self.fallback.is_some_and(|to| cx.segment_after(to.splice_point.id).is_none()) {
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

    /// Whether a loss may keep the gap from being seen: one in this fill, or one just before the
    /// gap, which has left it without a signature.
    fn may_be_hidden(&self, track: Progress<'_>) -> bool {
        track.has_lost_packets || self.gap.signature.is_none()
    }

    fn cause_of_miss(&self, cx: &Context<'_>, track: Progress<'_>) -> Cause {
        // A fill that was started for another purpose, beyond the gap, had no chance to close it.
        let began_beyond =
            self.overshoot(cx, Progress { distance: Micros::ZERO, ..track }) > Micros::ZERO;
        if track.has_lost_packets && (self.was_requested || !began_beyond) {
            return Cause::Loss;
        }
        // A distinctive gap is found even with nothing leading to it. If it is missed all the same,
        // what did match may have been fetched since the origin's content changed.
        let is_distinctive =
            self.gap.signature.is_some_and(|signature| is_distinctive(&signature, cx.uncertainty));
        let has_passed = self.overshoot(cx, track) > Micros::ZERO;
        let was_on_course = !is_distinctive && track.locator.is_located && has_passed;
        if !track.has_differed && (was_on_course || !self.was_requested) {
            Cause::Eviction
        } else if has_passed {
            Cause::Content
        } else {
            Cause::Ended
        }
    }
}
