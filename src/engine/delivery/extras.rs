//! Steers the extra sessions of a preload, and sees when its main session could do with some.
//!
//! An extra session is asked to play once, and is never asked again. Whatever it leaves undone is a
//! gap like any other, which the main session closes when it gets there.

use super::{Context, Delivery, filling, leading};
use crate::cache::Freshness;
use crate::engine::fill::Fill;
use crate::engine::lead_track;
use crate::engine::origins::Seeks;
use crate::engine::planner::Facts;
use crate::engine::title::{Assignment, Demand, Extra, ExtraState, Preload, Standing, StartReason};
use crate::engine::upstream::State;
use crate::wire::Micros;

const INTERVAL: Micros = Micros::millis(200);
/// A trial starts a GOP and this far behind the main session.
const TRIAL_LAG: Micros = Micros::secs(1);
/// An origin that starts a GOP before where it is asked must still be this far into the title, or
/// it could not be told from one that ignores the range.
const CLEAR_OF_START: Micros = Micros::secs(2);
/// The main session may read its packets this much later than an extra one does.
const SKEW: Micros = Micros::millis(500);
/// Besides a few GOPs, how long an origin gets to prove a session.
const PATIENCE: Micros = Micros::secs(12);
/// A range is joined to the one before it within this much of its start.
const JOINED_WITHIN: Micros = Micros::secs(3);
/// A session that is this far behind real time shows that the link or the origin is at its limit.
const MAX_LAG: Micros = Micros::secs(3);
/// So do this many losses.
const MAX_LOSSES: usize = 3;

/// What is known of a title whose main session is ready for a trial.
#[derive(Clone, Copy, Debug)]
pub struct Prospect {
    /// How far the main session has come.
    pub front: Micros,
    /// Where the preload ends.
    pub end: Micros,
    pub uncertainty: Micros,
}

/// Returns `None` unless the main session is adding to a recording at an origin that may seek.
pub fn prospect(cx: &Context<'_>, delivery: &Delivery<'_, Preload>) -> Option<Prospect> {
    let facts = delivery.facts(cx)?;
    let duration = facts.duration?;
    let front = delivery.upstream.fill_position()?;
    let is_adding = !delivery.upstream.role.edges.is_empty() && !facts.siblings.is_delivering;
    let is_ready = is_adding
        && delivery.is_fresh(cx)
        && !delivery.is_live(cx)
        && !delivery.is_archive()
        && facts.origin.seeks != Seeks::No
        && trial_start(&facts, front) - facts.gop >= CLEAR_OF_START;
    let end = delivery.demand.until.map_or(duration, |until| until.min(duration));
    is_ready.then_some(Prospect { front, end, uncertainty: facts.uncertainty })
}

/// Starts an extra session, or looks at how it is doing.
pub fn poll(cx: &mut Context<'_>, delivery: &mut Delivery<'_, Preload>, extra: &mut Extra) {
    let Some(facts) = delivery.facts(cx) else { return };
    if cx.now >= delivery.upstream.replan_at {
        delivery.upstream.replan_at = cx.now + INTERVAL;
        leading::publish(cx, delivery);
    }
    let Some(asked_at) = delivery.upstream.handover.last_request else {
        return start(cx, delivery, &facts, extra.assignment);
    };
    if extra.assignment != Assignment::Trial && drop_if_unjoinable(cx, delivery, &facts) {
        extra.state = ExtraState::Done;
        return;
    }
    let is_retired = delivery.title(cx).freshness() == Freshness::Retired;
    let state = match (delivery.upstream.fill(), extra.assignment) {
        (Some(fill), _) if fill.has_differed() => {
            // The origin may have one stream for all, and have moved the main session's too.
            if !is_retired {
                delivery.retire(cx);
            }
            ExtraState::Failed
        }
        _ if is_retired => ExtraState::Failed,
        (Some(fill), _) if !fill.has_started() => ExtraState::Unproven,
        (Some(fill), Assignment::Trial) => judge_trial(cx, delivery, &facts, fill, extra),
        (Some(fill), Assignment::Range { from, until }) => {
            judge_range(cx, delivery, &facts, fill, (from, until))
        }
        (None, _) if delivery.upstream.state() == State::Starting => ExtraState::Unproven,
        (None, _) if extra.state == ExtraState::Proven => ExtraState::Done,
        (None, _) => ExtraState::Failed,
    };
    let is_overdue = state == ExtraState::Unproven && cx.now > asked_at + PATIENCE + facts.gop * 3;
    let state = if is_overdue { ExtraState::Failed } else { state };
    if state != extra.state {
        log::debug!(
            "{}: the extra session from {} s is {state:?}",
            delivery.name(),
            asked(delivery)
        );
        extra.state = state;
    }
}

/// The position that the origin has agreed to play from.
fn asked(delivery: &Delivery<'_, Preload>) -> Micros {
    delivery.upstream.seeks.last_seek.map_or(Micros::ZERO, |seek| seek.asked)
}

fn trial_start(facts: &Facts, front: Micros) -> Micros {
    front - facts.gop - TRIAL_LAG
}

fn start(
    cx: &Context<'_>,
    delivery: &mut Delivery<'_, Preload>,
    facts: &Facts,
    assignment: Assignment,
) {
    let from = match assignment {
        Assignment::Range { from, .. } => from,
        Assignment::Trial => {
            // What an origin that ignores the range sends must not be stored.
            delivery.upstream.standing = Standing::Altered;
            let front = delivery.demand.cached_position(cx.cache).unwrap_or_default();
            trial_start(facts, front).max(facts.gop + CLEAR_OF_START)
        }
    };
    log::debug!("{}: an extra session plays from {from} s", delivery.name());
    delivery.upstream.handover.last_request = Some(cx.now);
    delivery.upstream.start(Some(from), StartReason::Record { from: Some(from) });
}

/// Drops a range that begins in silence or a still picture, and returns true if it has. Content could
/// not show just where that joins on, and the main session needs no splice to get through it.
fn drop_if_unjoinable(
    cx: &mut Context<'_>,
    delivery: &mut Delivery<'_, Preload>,
    facts: &Facts,
) -> bool {
    let lead = lead_track(delivery.tracks());
    let Some(fill) = delivery.upstream.fill_mut() else { return false };
    if fill.distance(lead) > JOINED_WITHIN || !fill.is_repeating(facts.uncertainty) {
        return false;
    }
    fill.discard_runs(cx.cache);
    filling::close(cx, delivery);
    log::debug!("{}: a range is dropped, because its start repeats", delivery.name());
    true
}

/// A trial is passed once its content has shown where it began, and it has followed the main
/// session through the segment which that was storing at the time of the seek.
fn judge_trial(
    cx: &Context<'_>,
    delivery: &Delivery<'_, Preload>,
    facts: &Facts,
    fill: &Fill,
    extra: &mut Extra,
) -> ExtraState {
    if extra.seam.is_none() {
        extra.seam = delivery.demand.cached_position(cx.cache);
    }
    let lead = lead_track(delivery.tracks());
    let began = fill.position(lead) - fill.distance(lead);
    if facts.origin.seeks == Seeks::No || (began - asked(delivery)).abs() > facts.uncertainty {
        return ExtraState::Failed;
    }
    let segment = fill.spot(lead).and_then(|spot| cx.cache.segment(spot.segment.id()));
    let is_past_seam = segment
        .zip(extra.seam)
        .is_some_and(|(segment, seam)| segment.meta.from.position > seam + SKEW);
    let has_passed = is_past_seam && facts.origin_seeks() && fill.is_following(cx.cache);
    if has_passed { ExtraState::Proven } else { extra.state }
}

fn judge_range(
    cx: &Context<'_>,
    delivery: &Delivery<'_, Preload>,
    facts: &Facts,
    fill: &Fill,
    (from, until): (Micros, Micros),
) -> ExtraState {
    let position = fill.position(lead_track(delivery.tracks()));
    // A range may begin in the end of a cached stretch, so as to be joined to that.
    let has_run_into_next = position > from + facts.uncertainty * 2 && fill.is_following(cx.cache);
    let is_behind = fill.lag(cx.now) > MAX_LAG;
    // Some origins end a title with nothing but silence.
    let has_ended = is_behind && facts.duration.is_some_and(|end| position > end - MAX_LAG);
    if has_run_into_next || has_ended || position >= until {
        ExtraState::Done
    } else if is_behind || fill.losses() >= MAX_LOSSES {
        ExtraState::Failed
    } else {
        ExtraState::Proven
    }
}
