//! A viewer who is watching: sends what is due, moves it to the cache, and lets it pause.

use super::{
    Context, Delivery, Stranded, archive, fetching, filling, hand_back, intake, leading,
    time_shift, trust,
};
use crate::engine::fill::Fill;
use crate::engine::look_ahead;
use crate::engine::planner::{self, CLAIM_AHEAD, Facts, LIVE_LAG};
use crate::engine::playout::{Beat, Playout, Sink};
use crate::engine::title::{Demand, HandBack, Viewer};
use crate::engine::upstream::{Event, State};
use crate::metrics::{Feed, PlayResult};
use crate::wire::Micros;

/// A playout that is this close to a gap has caught up with the fill that was feeding it.
const CAUGHT_UP: Micros = Micros::millis(300);
/// How soon to look again while a segment that a move to the cache needs is being read from disk.
const DISK_READ: Micros = Micros::millis(10);

/// Sends what is due, and asks the planner again if it is time to.
pub fn poll(
    cx: &mut Context<'_>,
    delivery: &mut Delivery<'_, Viewer>,
    sink: &mut impl Sink,
) -> Result<(), Stranded> {
    intake::poll_fill(cx, delivery, cx.now);
    let viewer = &mut *delivery.demand;
    if let Some(playout) = viewer.playout_mut() {
        let burst = if delivery.upstream.origin.over_udp { cx.settings.burst } else { usize::MAX };
        let beat =
            Beat { now: cx.now, first: cx.calendar.instant, interval: cx.send_interval, burst };
        playout.poll(cx.cache, beat, sink);
        if let Some(lateness) = playout.take_lateness() {
            cx.metrics.send_lateness.observe(lateness.max(Micros::ZERO).as_secs_f64());
            time_startup(cx, viewer, Feed::Cache);
        }
    }

    hand_back::poll(cx, delivery);

    // A segment that the disk has just lost may be only moments ahead.
    let losses = delivery.title(cx).losses();
    if std::mem::replace(&mut delivery.demand.known_losses, losses) != losses {
        delivery.upstream.replan_at = cx.now;
    }
    if cx.now < delivery.upstream.replan_at {
        return Ok(());
    }
    if cx.origins.has_remarks(&delivery.demand.hold.identity.key, cx.now) {
        step_aside(delivery);
    }
    leading::check_if_live(cx, delivery);
    leading::check_if_level(cx, delivery);
    time_shift::review(cx, delivery);
    let Some(facts) = delivery.facts(cx) else { return Ok(()) };
    let may_move = may_move_to_cache(cx, delivery, &facts);
    if may_move && let Some(playout) = playout_in_place_of_origin(cx, delivery, &facts) {
        log::debug!(
            "{}: moving a viewer to the cache at {} s, since the origin is sending what is cached",
            delivery.name(),
            playout.position()
        );
        delivery.demand.feed_from_cache(playout);
        if delivery.upstream.fill().is_some_and(|fill| fill.has_matched()) {
            trust::note_agreement(cx, delivery);
        }
    }
    // A play that is about to start has claimed what it needs.
    if delivery.demand.pending.is_none() {
        report_position(cx, delivery, &facts);
    }
    fetching::replan(cx, delivery, facts)?;
    // By the next regular look, the fill may have left the segments that are being read for it.
    if may_move && delivery.upstream.fill().is_some_and(|fill| !fill.is_in_ram(cx.cache)) {
        delivery.upstream.replan_at = cx.now + DISK_READ;
    }
    Ok(())
}

/// The origin may no longer send this viewer what is cached, so it should feed the viewer itself.
pub fn step_aside(delivery: &mut Delivery<'_, Viewer>) {
    let viewer = &mut *delivery.demand;
    if viewer.is_fed_from_cache() && viewer.hand_back == HandBack::No {
        viewer.hand_back = HandBack::Wanted;
    }
}

/// Takes an event of the viewer's upstream, and counts a packet that the viewer gets too.
pub fn handle_event(cx: &mut Context<'_>, delivery: &mut Delivery<'_, Viewer>, event: Event<'_>) {
    match event {
        Event::Packet { track, packet } if delivery.demand.is_fed_from_cache() => {
            trust::check_opening(cx, delivery, track, &packet.media);
        }
        Event::Packet { track, packet } => {
            delivery.demand.meter.forwarded_bytes += packet.media.body.len() as u64;
            time_startup(cx, delivery.demand, Feed::Origin);
            time_shift::take_sample(cx, delivery, track, &packet.media);
        }
        Event::Started { response, .. } => {
            // What comes now is from somewhere else in the title.
            delivery.demand.opening = None;
            if delivery.upstream.is_taking_back() {
                hand_back::finish(cx, delivery, response);
            }
        }
        Event::Refused { .. } if delivery.upstream.is_taking_back() => {
            hand_back::call_off(cx, delivery);
        }
        _ => {}
    }
    intake::handle_event(cx, delivery, event);
}

fn time_startup(cx: &Context<'_>, viewer: &mut Viewer, feed: Feed) {
    // While a request is pending, the media still belongs to the play before it.
    if viewer.pending.is_none() {
        viewer.meter.time_startup(cx.metrics, cx.now, feed);
    }
}

/// Whether the origin is feeding the viewer with what the cache has, and could be stopped.
fn may_move_to_cache(cx: &Context<'_>, delivery: &Delivery<'_, Viewer>, facts: &Facts) -> bool {
    let is_free_to_move = !delivery.demand.is_fed_from_cache()
        && delivery.demand.pending.is_none()
        && delivery.upstream.state() == State::Playing
        && facts.can_stop()
        && !facts.request.stays_with_origin
        && (facts.request.until.is_none() || facts.request.ends_at_origin);
    let is_in_cache =
        |fill: &Fill| fill.is_following(cx.cache) || leading::is_redundant(cx, delivery);
    is_free_to_move
        && delivery.upstream.fill().is_some_and(is_in_cache)
        && trust::allows_move(cx, delivery)
        && has_room_for_playout(cx, delivery)
}

/// For such a viewer: a playout to take over, if the cache has enough of the title.
fn playout_in_place_of_origin(
    cx: &mut Context<'_>,
    delivery: &Delivery<'_, Viewer>,
    facts: &Facts,
) -> Option<Playout> {
    let mut playout = playout_after_fill(cx, delivery)?;
    if !archive::has_room_to_end(delivery, facts, playout.position()) {
        return None;
    }
    playout.set_range(facts.request);
    let look_aheads = delivery.look_ahead_of(cx, facts, &playout);
    let fetch = planner::fetch::next(&look_aheads, facts);
    let has_leaders = !leading::leaders(cx, delivery, facts, &look_aheads).is_empty();
    let position = playout.position();
    planner::play::can_move_to_cache(facts, position, fetch.as_ref(), has_leaders)
        .then_some(playout)
}

/// A playout that goes on from just after the last packets that the origin has sent.
fn playout_after_fill(cx: &mut Context<'_>, delivery: &Delivery<'_, Viewer>) -> Option<Playout> {
    let fill = delivery.upstream.fill()?;
    Playout::after(cx.cache, cx.now, delivery.title_id(), delivery.tracks(), fill)
}

/// Whether one more playout could hold in RAM the two segments of each track that it may need, and
/// the disk has time for it.
pub fn has_room_for_playout(cx: &Context<'_>, delivery: &Delivery<'_, Viewer>) -> bool {
    let ram = cx.cache.ram();
    ram.can_hold((2 * delivery.tracks().len() * ram.segment_target()) as u64)
        && (cx.cache.has_disk_time_to_spare() || !delivery.title(cx).has_segments_only_on_disk())
}

/// Whether the viewer may need more of its title's table than the part that lies just ahead of it.
pub fn needs_whole_table(cx: &Context<'_>, delivery: &Delivery<'_, Viewer>) -> bool {
    let Some(facts) = delivery.facts(cx) else { return true };
    if delivery.upstream.fill().is_some() || delivery.demand.pending.is_some() {
        return true;
    }
    let Some(playout) = delivery.demand.playout() else { return false };
    // Looking for a gap can take a walk through all of the table, which only a crowded index needs.
    let may_be_narrowed = cx.cache.index().is_crowded() || !delivery.title(cx).is_table_loaded();
    !may_be_narrowed
        || delivery.is_archive()
        || playout.has_sparse_track()
        || look_ahead::first_gap(&delivery.look_ahead(cx, &facts)).is_some()
}

fn position(delivery: &Delivery<'_, Viewer>) -> Option<Micros> {
    delivery.demand.playout().map(Playout::position).or(delivery.upstream.fill_position())
}

/// Tells the cache where the viewer is, so that eviction spares what it will need.
fn report_position(cx: &mut Context<'_>, delivery: &mut Delivery<'_, Viewer>, facts: &Facts) {
    let position = position(delivery);
    let viewer = &mut *delivery.demand;
    // A live stream does not wait for a viewer who has paused.
    let is_left_behind = facts.is_live && !viewer.is_active();
    let (Some(position), false) = (position, is_left_behind) else {
        return cx.cache.release_claim(&mut viewer.hold.reader);
    };
    let can_fetch_again = facts.request.can_sign && !facts.request.offline && facts.origin_seeks();
    let claim_end =
        if can_fetch_again { position + CLAIM_AHEAD + facts.gop } else { Micros::FOREVER };
    let earliest = viewer.playout().and_then(|playout| playout.earliest_ahead(cx.cache));
    let claim_start = earliest.map_or(position, |earliest| earliest.min(position));
    let unix_now = cx.unix_now();
    cx.cache.move_reader(&mut viewer.hold.reader, position, claim_start..=claim_end, unix_now);
    viewer.meter.extend_span(unix_now, position, viewer.bytes_sent());
}

/// The viewer is about to seek or leave, so what it has watched goes to the operator's trace.
pub fn end_span(cx: &mut Context<'_>, delivery: &mut Delivery<'_, Viewer>) {
    let position = position(delivery);
    let bytes = delivery.demand.bytes_sent();
    let title = delivery.title(cx);
    let span = delivery.demand.meter.end_span(&title.identity, position, bytes);
    if !delivery.is_live(cx)
        && let Some(spans) = cx.watched_spans
    {
        spans.extend(span);
    }
}

/// The viewer has paused, and so has its upstream.
pub fn pause(cx: &mut Context<'_>, delivery: &mut Delivery<'_, Viewer>, sink: &mut impl Sink) {
    // A live origin that resumes at all does so from the present, so the viewer is brought to that.
    if delivery.is_live(cx)
        && let Some(playout) = delivery.demand.playout_mut()
    {
        let soon = cx.now + LIVE_LAG;
        playout.poll(cx.cache, Beat::up_to(soon), sink);
    }
    let is_in_step = delivery.upstream.is_paused_in_step() || catch_up(cx, delivery, sink);
    filling::close(cx, delivery);
    stop_media(cx, delivery);
    if is_in_step {
        delivery.upstream.set_paused_in_step();
    } else {
        delivery.upstream.set_idle();
    }
}

/// An origin that cannot seek resumes only where it paused. A viewer who is close behind its fill
/// is sent the rest now, so that the origin's own packets can take over then. Returns true if the
/// viewer has caught up.
fn catch_up(
    cx: &mut Context<'_>,
    delivery: &mut Delivery<'_, Viewer>,
    sink: &mut impl Sink,
) -> bool {
    let Some(facts) = delivery.facts(cx) else { return false };
    let is_behind_fill = delivery.demand.is_fed_from_cache() && delivery.upstream.fill().is_some();
    if !is_behind_fill || !delivery.upstream.pauses_in_place || facts.origin_seeks() {
        return false;
    }
    let look_aheads = delivery.look_ahead(cx, &facts);
    if look_ahead::first_gap(&look_aheads).is_none_or(|gap| gap.runway > CAUGHT_UP) {
        return false;
    }
    let soon = cx.now + CAUGHT_UP;
    intake::poll_fill(cx, delivery, soon);
    if let Some(playout) = delivery.demand.playout_mut() {
        playout.poll(cx.cache, Beat::up_to(soon), sink);
    }
    let look_aheads = delivery.look_ahead(cx, &facts);
    look_ahead::is_at_gaps(&look_aheads)
        && !delivery.demand.playout().is_some_and(Playout::is_within_disk_segment)
        && delivery.upstream.fill().is_some_and(|fill| fill.is_at(cx.cache, &look_aheads))
}

/// If the viewer has had every packet that its upstream has sent, has the upstream feed it from now
/// on. Returns true if so.
pub fn return_to_origin(cx: &mut Context<'_>, delivery: &mut Delivery<'_, Viewer>) -> bool {
    let Some(facts) = delivery.facts(cx) else { return false };
    let has_had_all =
        delivery.demand.playout().is_some_and(|playout| playout.has_sent_all(cx.cache));
    if !has_had_all || !delivery.upstream.is_filling() {
        return false;
    }
    let look_aheads = delivery.look_ahead(cx, &facts);
    let Some(fill) = delivery.upstream.fill_mut() else { return false };
    fill.look_for_match(cx.cache);
    let is_level = fill.is_at(cx.cache, &look_aheads);
    if is_level {
        log::debug!("{}: a viewer has caught up with its origin", delivery.name());
        delivery.demand.feed_from_origin();
    }
    is_level
}

/// If other viewers need the upstream's packets, serves this viewer from the cache too, so that it
/// can fall behind or go its own way. Returns true if they do.
pub fn detach(cx: &mut Context<'_>, delivery: &mut Delivery<'_, Viewer>) -> bool {
    if !leading::is_needed(cx, delivery) {
        return false;
    }
    if !delivery.demand.is_fed_from_cache()
        && let Some(playout) = playout_after_fill(cx, delivery)
    {
        log::debug!(
            "{}: moving a viewer to the cache, since others need its origin",
            delivery.name()
        );
        delivery.demand.feed_from_cache(playout);
    }
    delivery.demand.is_fed_from_cache()
}

/// Whether a viewer who pauses now should leave its upstream filling, so that it can resume at once.
pub fn should_fill_on(cx: &Context<'_>, delivery: &Delivery<'_, Viewer>) -> bool {
    let Some(facts) = delivery.facts(cx) else { return false };
    let fetch = planner::fetch::next(&delivery.look_ahead(cx, &facts), &facts);
    delivery.upstream.is_filling() && planner::upstream::should_fill_on(&facts, fetch.as_ref())
}

/// Stops the viewer's media. Its upstream goes on until the planner stops it.
pub fn pause_alone(cx: &mut Context<'_>, delivery: &mut Delivery<'_, Viewer>) {
    stop_media(cx, delivery);
    delivery.upstream.replan_at = cx.now;
}

fn stop_media(cx: &mut Context<'_>, delivery: &mut Delivery<'_, Viewer>) {
    delivery.demand.pause(cx.now);
    let id = delivery.upstream.id;
    delivery.sharing_mut().set_follower(id, Vec::new());
    if delivery.is_live(cx) {
        cx.cache.release_claim(&mut delivery.demand.hold.reader);
    }
}

/// The viewer is about to be removed. Says how it was served, unless it never played in a way that
/// could be cached.
pub fn finish(cx: &mut Context<'_>, delivery: &mut Delivery<'_, Viewer>) -> Option<PlayResult> {
    end_span(cx, delivery);
    intake::close(cx, delivery);
    let is_live = delivery.is_live(cx);
    // Playouts hold segments, which must be let go of before the title is.
    let viewer = &mut *delivery.demand;
    viewer.feed_from_origin();
    viewer.pending = None;
    let result =
        viewer.meter.result(delivery.upstream.has_fetched, delivery.upstream.bytes, is_live);
    if result == Some(PlayResult::Hit) {
        cx.metrics.hit_quality.inc_by(viewer.meter.quality());
    }
    result
}
