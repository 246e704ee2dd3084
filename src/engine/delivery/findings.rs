//! Acts on what a fill finds out when it compares the origin's content with the cache.

use super::filling::{self, REAL_MOVE};
use super::{Context, Delivery, leading, trust};
use crate::cache::{Freshness, SplicePoint, SplicePointId, Timeline};
use crate::engine::fill::{Cause, Finding, WOBBLE};
use crate::engine::look_ahead::{GapSkip, SkipTo};
use crate::engine::origins::Seeks;
use crate::engine::planner::missed::{self, Remedy};
use crate::engine::planner::{self, Consumer, NEAR_START};
use crate::engine::title::{Demand, Leader, Seek};
use crate::engine::uncertainty;
use crate::metrics::Handover;
use crate::wire::Micros;

/// This is less than any frame lasts.
const AT_START: Micros = Micros::millis(10);

/// So many losses in one fill are the link's doing, and will happen again.
const LOSSY: usize = 3;

/// Takes all of the fill's findings, and closes it if it has reached its end.
pub fn handle_all<D: Demand>(cx: &mut Context<'_>, delivery: &mut Delivery<'_, D>) {
    while let Some(fill) = delivery.upstream.fill_mut() {
        match fill.findings.pop_front() {
            Some((track, finding)) => handle(cx, delivery, track, finding),
            None if fill.is_over() => {
                trust::stop_awaiting_report(cx, delivery);
                filling::close(cx, delivery);
            }
            None => return,
        }
    }
}

fn handle<D: Demand>(
    cx: &mut Context<'_>,
    delivery: &mut Delivery<'_, D>,
    track: usize,
    finding: Finding,
) {
    match finding {
        Finding::Wrote => handle_new_segment(cx, delivery),
        Finding::Found { landed, from_seek } => handle_match(cx, delivery, landed, from_seek),
        Finding::Displaced(by) => handle_displacement(cx, delivery, track, by),
        Finding::Reached => {
            log::debug!("{}: track {track} has been spliced at its gap", delivery.name());
            count_handover(cx, delivery, Handover::Matched);
        }
        Finding::Missed { gap_skip, cause } => handle_miss(cx, delivery, track, gap_skip, cause),
        Finding::GapSkip(gap_skip) => {
            let track_number = delivery.tracks()[track].number;
            let is_own_end = matches!(gap_skip.onward, SkipTo::End(_))
                && delivery.upstream.fill().is_some_and(|fill| fill.stops_short());
            if !is_own_end {
                delivery.sharing_mut().share_gap_skip(cx.now, track_number, gap_skip);
            }
            if delivery.upstream.fill().is_some_and(|fill| fill.losses() >= LOSSY) {
                cx.origins.learn_loss(delivery.demand.hold().identity.key, cx.now);
            }
            delivery.demand.offer_gap_skip(track, gap_skip);
        }
        Finding::Agrees => handle_agreement(cx, delivery),
        Finding::Differs => handle_difference(cx, delivery),
        Finding::Starved => {
            log::debug!("{}: there is no room to store track {track}", delivery.name());
            // A viewer behind this fill would reach a hole, so the gap is asked for again.
            if delivery.demand.consumer() == Consumer::CachedViewer {
                filling::close(cx, delivery);
            }
        }
    }
}

fn handle_new_segment<D: Demand>(cx: &mut Context<'_>, delivery: &mut Delivery<'_, D>) {
    delivery.upstream.has_fetched = true;
    trust::note_segment(cx, delivery);
    // Of a live stream, only what a new viewer needs to start on a key frame is kept.
    if delivery.is_live(cx)
        && let Some(fill) = delivery.upstream.fill()
    {
        let keep_from = fill.position(0) - uncertainty(delivery.title(cx), delivery.tracks()) * 2;
        cx.cache.trim(delivery.title_id(), keep_from);
    }
    rejoin_if_astray(cx, delivery);
}

/// Moves a fill that may be live to where another is, if it is too far from that to recognise its
/// content. GStreamer's shared sources lead a fill astray in both of the ways below.
fn rejoin_if_astray<D: Demand>(cx: &mut Context<'_>, delivery: &mut Delivery<'_, D>) {
    let upstream = &*delivery.upstream;
    let leader = delivery.sharing().other_leaders(upstream.id, cx.now).next();
    let (Some(leader), Some(fill)) = (leader, upstream.fill()) else { return };
    let reach = uncertainty(delivery.title(cx), delivery.tracks());
    let present = leader.live_position(cx.now);
    let behind = present - fill.position(0);
    let is_astray = match delivery.title(cx).freshness() {
        // The timestamp that the origin has announced was seconds out.
        Freshness::Live => behind.abs() > reach,
        // Both began at the start, and a loss has kept their openings from being compared. In a
        // recording, this fill would have recognised something by now.
        Freshness::Provisional => {
            behind > reach
                && (leader.position - leader.distance).abs() < WOBBLE
                && upstream.seeks.last_seek.is_some_and(|seek| seek.asked == Micros::ZERO)
                && (upstream.began_now || fill.distance(0) > reach)
        }
        Freshness::Checked(_) | Freshness::Retired => false,
    };
    let is_free =
        delivery.demand.consumer() == Consumer::RelayedViewer && !leading::is_needed(cx, delivery);
    if !is_astray || !is_free || fill.has_matched() || fill.has_agreed() {
        return;
    }
    log::debug!("{}: a fill has recognised nothing, and may be at {present} s", delivery.name());
    delivery.sharing_mut().may_be_live = true;
    if let Some(fill) = delivery.upstream.fill_mut() {
        fill.jump_to(cx.cache, present);
    }
}

/// The fill has recognised a cached splice point. The first time, that shows where the origin has
/// really `landed`. With `from_seek`, the splice point had been placed on the origin's word.
fn handle_match<D: Demand>(
    cx: &mut Context<'_>,
    delivery: &mut Delivery<'_, D>,
    landed: Option<Micros>,
    from_seek: bool,
) {
    delivery.upstream.replan_at = cx.now;
    if let Some(landed) = landed {
        log::debug!("{}: the content shows that the origin began at {landed} s", delivery.name());
    }
    // Two viewers who have had the same opening may be watching a recording, in another version
    // than a third viewer has had.
    let is_same_opening = landed.is_some_and(|landed| is_a_leaders_opening(cx, delivery, landed));
    // Two viewers who came at different times are getting the same packets at the same time.
    if (landed.is_some() || from_seek)
        && !is_same_opening
        && delivery.sharing().may_be_live
        && delivery.title(cx).freshness() == Freshness::Provisional
    {
        delivery.make_live(cx);
    }

    let mut verdict = None;
    if let (Some(landed), Some(seek)) = (landed, delivery.upstream.seeks.last_seek) {
        if seek.asked == Micros::ZERO && !from_seek {
            delivery.upstream.seeks.has_rewound |=
                landed.abs() < AT_START && seek.stood > AT_START * 10;
        }
        verdict = judge_seek(seek, landed, uncertainty(delivery.title(cx), delivery.tracks()));
    }
    // What an earlier seek fetched has turned up where the origin said that it would.
    if verdict.is_none() && from_seek && delivery.capabilities(cx).seeks == Seeks::Reportedly {
        verdict = Some(Seeks::Yes);
    }
    if let Some(verdict) = verdict {
        cx.origins.learn(&delivery.upstream.origin, cx.now, |origin| origin.seeks = verdict);
    }
}

/// A fill that was asked for the title's start has begun somewhere else. A loss has kept it from
/// noticing that sooner, as happens when GStreamer's server adds a viewer to a live stream. The title
/// is live if the fill is nevertheless level with another.
fn handle_displacement<D: Demand>(
    cx: &mut Context<'_>,
    delivery: &mut Delivery<'_, D>,
    track: usize,
    by: Micros,
) {
    /// Two plays of one recording have been seen to differ by this much.
    const DRIFT: Micros = Micros::millis(100);
    let Some(position) = delivery.upstream.fill().map(|fill| fill.position(track)) else { return };
    let tolerance = (by / 2).clamp(DRIFT / 2, WOBBLE);
    let is_level = |leader: &Leader| (leader.live_position(cx.now) - position).abs() <= tolerance;
    let has_company = delivery.sharing().other_leaders(delivery.upstream.id, cx.now).any(is_level);
    let is_telling = by > if delivery.upstream.began_now { AT_START } else { DRIFT };
    if is_telling && has_company && delivery.title(cx).freshness() == Freshness::Provisional {
        delivery.make_live(cx);
    }
}

/// Whether another viewer's fill began at this very position.
fn is_a_leaders_opening<D: Demand>(
    cx: &Context<'_>,
    delivery: &Delivery<'_, D>,
    position: Micros,
) -> bool {
    // A fill that has differed from the title's start has not had the opening of a play from there.
    // It is placed there when such a play has run into its packets, as happens in a live stream.
    let has_differed = delivery.upstream.fill().is_some_and(|fill| fill.has_differed());
    if has_differed && position.abs() < AT_START {
        return false;
    }
    let mut leaders = delivery.sharing().other_leaders(delivery.upstream.id, cx.now);
    leaders.any(|leader| (leader.position - leader.distance - position).abs() < AT_START)
}

/// Whether the place where an origin has landed shows that it seeks, or that it does not.
fn judge_seek(seek: Seek, landed: Micros, uncertainty: Micros) -> Option<Seeks> {
    let error = (landed - seek.asked).abs();
    if error > uncertainty * 2 {
        Some(Seeks::No)
    } else if (landed - seek.stood).abs() > REAL_MOVE {
        Some(Seeks::Yes)
    } else if error > uncertainty {
        Some(Seeks::No)
    } else {
        None
    }
}

/// The fill has passed a gap without closing it.
fn handle_miss<D: Demand>(
    cx: &mut Context<'_>,
    delivery: &mut Delivery<'_, D>,
    track: usize,
    gap_skip: GapSkip,
    cause: Cause,
) {
    let Some(facts) = delivery.facts(cx) else { return };
    let look_aheads = delivery.look_ahead(cx, &facts);
    let first_gap = look_aheads.get(track).and_then(|look_ahead| look_ahead.gap);
    let Some(gap) = first_gap.map(|gap| gap.splice_point).filter(|gap| gap.id == gap_skip.from)
    else {
        // Another fill has closed it, or it is no longer the first.
        return;
    };
    if facts.is_live {
        delivery.upstream.handover.is_open = false;
        return delivery.demand.offer_gap_skip(track, gap_skip);
    }

    let is_replaced = delivery.sharing().is_replaced;
    let is_at_end = matches!(gap_skip.onward, SkipTo::End(_));
    // A fill that has run to the title's end shows by its length where it began.
    let has_had_its_chance = is_at_end
        && delivery.upstream.fill().zip(facts.duration).is_some_and(|(fill, duration)| {
            started_in_time(duration - fill.distance(track), &gap, facts.gop)
        });
    let upstream = &mut *delivery.upstream;
    let fetch = planner::fetch::next(&look_aheads, &facts);
    let has_passed =
        upstream.fill().is_some_and(|fill| fill.position(track) > gap.position + WOBBLE);
    let situation = missed::Situation {
        cause,
        can_sign: facts.request.can_sign,
        retries: upstream.handover.retries,
        has_time: delivery.demand.consumer() == Consumer::Preload
            || fetch.is_some_and(|fetch| fetch.slack > facts.back_off_step()),
        would_cut_short: has_passed && is_at_end,
        is_replaced,
        has_had_its_chance,
        was_blamed_on_eviction: upstream.handover.blamed_on_eviction == Some(gap.id),
        has_signature: gap.signature.is_some(),
    };
    // A gap at the start is found as soon as the origin has shown that it rewinds, so missing it
    // twice proves nothing. One just after the start is then counted to, and is given one more try.
    let is_near_start = gap.timeline == Timeline::EXACT && gap.position < NEAR_START;
    let awaits_rewind = gap.id == SplicePointId::START || is_near_start && situation.retries == 0;
    if cause == Cause::Eviction && !awaits_rewind {
        upstream.handover.blamed_on_eviction = Some(gap.id);
    }
    let remedy = missed::decide(&situation);
    log::debug!(
        "{}: track {track} has missed its gap at {} s, because {}; {remedy}",
        delivery.name(),
        gap.position,
        explain(cause)
    );
    match remedy {
        Remedy::AskAgain { further_back } => {
            filling::retry(cx, delivery, further_back.then(|| facts.back_off_step()));
        }
        Remedy::StepOver { drop_title } => {
            // Asking from further back has not helped, so later handovers need not.
            let needless = facts.back_off_step() * i64::from(situation.retries);
            if cause == Cause::Content && needless > Micros::ZERO {
                let origin = &delivery.upstream.origin;
                cx.origins.learn(origin, cx.now, |origin| origin.back_off_by(-needless));
            }
            delivery.upstream.handover.is_open = true;
            count_handover(cx, delivery, Handover::Unmatched);
            delivery.demand.offer_gap_skip(track, gap_skip);
            if drop_title {
                delivery.sharing_mut().is_replaced |= cause == Cause::Content;
                cx.cache.retire(delivery.title_id());
            }
        }
    }
}

/// Whether a fill that began at `start` has had all the content by which `gap` is recognised.
fn started_in_time(start: Micros, gap: &SplicePoint, gop: Micros) -> bool {
    // A position that rests on the origin's word may be up to a GOP too late.
    let error = if gap.timeline == Timeline::EXACT { Micros::ZERO } else { gop };
    gap.signature.is_some_and(|signature| start <= gap.position - signature.reach - error)
}

fn explain(cause: Cause) -> &'static str {
    match cause {
        Cause::Content => "no content matched",
        Cause::Ended => "the origin stopped first",
        Cause::Loss => "packets were lost there",
        Cause::Eviction => "what led up to it has been evicted",
    }
}

/// Counts the outcome of the open handover, if there is one.
fn count_handover<D: Demand>(
    cx: &mut Context<'_>,
    delivery: &mut Delivery<'_, D>,
    outcome: Handover,
) {
    let upstream = &mut *delivery.upstream;
    if !upstream.handover.is_open {
        return;
    }
    cx.metrics.handovers.of(outcome).inc();
    upstream.has_fetched = true;
    upstream.handover.is_open = false;
    upstream.handover.retries = 0;
    upstream.handover.stalled_since = None;
    let has_matched = outcome == Handover::Matched;
    cx.origins.learn(&upstream.origin, cx.now, |origin| origin.note_handover(has_matched));
}

/// Takes the title for fresh and trusts it, once every track has been seen to agree with the origin.
fn handle_agreement<D: Demand>(cx: &mut Context<'_>, delivery: &mut Delivery<'_, D>) {
    let Some(fill) = delivery.upstream.fill_mut().filter(|fill| fill.has_agreed()) else { return };
    fill.only_compares = false;
    delivery.upstream.replan_at = cx.now;
    trust::note_agreement(cx, delivery);
    // Two viewers of a live stream can start on the same key frame, so with others watching or
    // soon after another, agreement counts only for a title that is known to be a recording.
    let title = delivery.title(cx);
    let is_telling = title.identity.duration.is_some()
        || delivery.demand.hold().identity.recorded
        || (title.reader_count() == 1 && delivery.upstream.came_after_first_gop);
    if is_telling && !delivery.is_fresh(cx) {
        log::debug!("{}: the origin still sends what is cached", delivery.name());
        cx.cache.confirm(delivery.title_id(), cx.unix_now());
        delivery.renew_expiry(cx);
    }
}

/// The origin has other content than the cache.
fn handle_difference<D: Demand>(cx: &mut Context<'_>, delivery: &mut Delivery<'_, D>) {
    if delivery.upstream.fill().is_some_and(|fill| fill.only_compares) {
        return;
    }
    let id = delivery.upstream.id;
    let leader = delivery.sharing().other_leaders(id, cx.now).next();
    let leader_position = leader.map(|leader| leader.live_position(cx.now));
    let may_be_misplaced = match delivery.title(cx).freshness() {
        Freshness::Provisional => true,
        // It may have been put at the title's start just before that turned out to be live.
        Freshness::Live => delivery.upstream.fill().is_some_and(|fill| !fill.has_agreed()),
        Freshness::Checked(_) | Freshness::Retired => false,
    };
    if may_be_misplaced
        && let Some(position) = leader_position
        && let Some(fill) = delivery.upstream.fill_mut()
    {
        // These are not the other viewer's first packets, so they may be its newest.
        fill.jump_to(cx.cache, position);
        delivery.sharing_mut().may_be_live = true;
        return;
    }

    log::debug!("{}: the origin has other content, so what is cached is dropped", delivery.name());
    delivery.retire(cx);
    // A playout reads on from the old generation. Anyone else moves to a new one with the fill.
    if !delivery.demand.has_playout() {
        delivery.move_to_next_generation(cx);
        // The new generation's start will come from another session, which may be sent yet another
        // version. So what this fill stores must not be entered until content leads to it.
        if let Some(fill) = delivery.upstream.fill_mut() {
            fill.jump_to(cx.cache, fill.position(0));
        }
    }
}
