//! A viewer asks to play: from the cache, or from the origin?
//!
//! The cache is entered at a title's start, at a key frame whose position is exact, or where the
//! viewer paused. Any other play starts from the origin, and moves to the cache once the content
//! matches.

use super::watching::{self, has_room_for_playout};
use super::{
    Context, Delivery, archive, filling, hand_back, intake, leading, siblings, time_shift, trust,
};
use crate::cache::Freshness;
use crate::engine::look_ahead;
use crate::engine::origins::Seeks;
use crate::engine::planner::play::{Decision, Entry, Situation};
use crate::engine::planner::{self, CLAIM_AHEAD, Facts, NEAR_START};
use crate::engine::playout::{Boost, KeyFrame, Playout};
use crate::engine::title::{Demand, PendingPlay, Standing, TimeShift, Viewer, WaitingPlay};
use crate::engine::{PlayPlan, PlayRequest, PlayResponse, Start};
use crate::wire::Micros;

/// A viewer of a live stream catches up in this much time.
const CATCH_UP_TIME: Micros = Micros::secs(8);

/// Its schedule is this far ahead of the stream, so that a packet which comes early is not held back.
const LIVE_MARGIN: Micros = Micros::millis(100);

/// The longest that a viewer waits for its title's table. It then plays from the origin.
const TABLE_PATIENCE: Micros = Micros::millis(500);

/// Decides how to serve a request, and remembers that until the origin has answered.
pub fn plan(
    cx: &mut Context<'_>,
    delivery: &mut Delivery<'_, Viewer>,
    mut request: PlayRequest,
) -> PlayPlan {
    let start = resolve_start(delivery, request.start);
    request.names_no_start = request.plain && start != request.start;
    request.start = start;
    request.ends_at_origin = delivery.is_archive();
    let viewer = &mut *delivery.demand;
    viewer.awaits_table_since = None;
    if viewer.pending.is_none() || viewer.meter.asked_at.is_none() {
        viewer.meter.asked_at = Some(cx.now);
    }
    if let Some(peer_fetch) = delivery.peer_fetches.get_mut(&delivery.upstream.id) {
        peer_fetch.waiting_play = None;
    }
    if request.may_be_altered && request.plain {
        delivery.upstream.standing = Standing::Altered;
    }
    let (pending, why) = prepare(cx, delivery, request);
    log::debug!("{}: a request to {request} is served {}: {why}", delivery.name(), pending.plan);
    if let Some(playout) = &pending.playout {
        cx.cache.claim_from(&mut delivery.demand.hold.reader, playout.position());
    }
    let plan = delivery.demand.pending.insert(pending).plan;
    trust::expect_opening(delivery);
    plan
}

/// Where a play from `target` would really start, if the cache could serve it.
pub fn cached_start(
    cx: &mut Context<'_>,
    delivery: &mut Delivery<'_, Viewer>,
    target: Micros,
) -> Option<Micros> {
    let (pending, _) = prepare(cx, delivery, PlayRequest::plain(Start::At(target)));
    Some(pending.playout?.position())
}

/// A session that has never played stands at the title's start.
fn resolve_start(delivery: &Delivery<'_, Viewer>, start: Start) -> Start {
    let is_new = delivery.upstream.position.is_none() && !delivery.demand.is_fed_from_cache();
    if start == Start::Here && is_new { Start::At(Micros::ZERO) } else { start }
}

/// Works out how a request would be served, and why.
pub(super) fn prepare(
    cx: &mut Context<'_>,
    delivery: &mut Delivery<'_, Viewer>,
    request: PlayRequest,
) -> (PendingPlay, &'static str) {
    let from_origin = |why| (PendingPlay::from_origin(request), why);
    if !request.plain {
        return from_origin("it is not for the title as it is");
    }
    let is_resuming = request.start == Start::Here && delivery.demand.is_fed_from_cache();
    if !delivery.title(cx).is_table_loaded() && !is_resuming {
        return from_origin("the title's table of segments is not loaded");
    }
    let facts = delivery.facts_for(cx, request);
    if delivery.seems_live(cx) && time_shift::may_leave_live(delivery, request) {
        return from_origin("only the origin knows where a live stream goes on from");
    }
    if delivery.upstream.standing == Standing::Altered {
        return from_origin("an earlier request may still be changing the media");
    }
    if request.offline && delivery.is_archive() {
        return from_origin("only the origin can show where a date lies");
    }
    let knows_end = facts.is_live || request.ends_at_origin || delivery.knows_goodbye(cx);
    if request.until.is_some() && request.hears_end && !knows_end {
        return from_origin(
            "it is not known whether the origin says goodbye at the end of a range",
        );
    }
    let mut new_playout = None;
    if request.start != Start::Here {
        if !request.offline && !trust::is_earned(cx, delivery) {
            return from_origin("no second play that was asked for in this manner has agreed");
        }
        if !request.offline && trust::awaits_report(cx, delivery) {
            return from_origin("the origin's RTCP has yet to be seen");
        }
        match enter_cache(cx, delivery, &facts, request.start) {
            Ok(playout) => new_playout = Some(playout),
            Err(why) => return from_origin(why),
        }
    }
    if let Some(playout) = new_playout.as_mut().or(delivery.demand.playout_mut()) {
        playout.set_range(request);
    }
    let (playout, entry) = match (&new_playout, delivery.demand.playout()) {
        (Some(playout), _) => (playout, Entry::New),
        (None, Some(playout)) => (playout, Entry::Resume(playout.position())),
        (None, None) => return from_origin("the origin was feeding this viewer before"),
    };

    if request.ends_at_origin
        && entry == Entry::New
        && !archive::has_room_to_end(delivery, &facts, playout.position())
    {
        return from_origin("the origin could not take over before the end of the range");
    }
    let look_aheads = delivery.look_ahead_of(cx, &facts, playout);
    let situation = Situation {
        facts,
        entry,
        fetch: planner::fetch::next(&look_aheads, &facts),
        has_leaders: !leading::leaders(cx, delivery, &facts, &look_aheads).is_empty(),
        origin_judges_viewer: delivery.upstream.manner.is_some(),
        upstream_is_needed: leading::is_needed(cx, delivery),
        upstream_is_filling: delivery.upstream.is_filling(),
        upstream_position: delivery.upstream.position,
        upstream_is_in_step: delivery.upstream.is_paused_in_step()
            && look_ahead::is_at_gaps(&look_aheads),
        has_room_for_fill: cx.cache.has_disk()
            || cx.cache.ram().can_hold(planner::play::bytes_ahead(&look_aheads, &facts)),
    };
    let Decision { plan, handover, why } = planner::play::decide(&situation);
    if plan == PlayPlan::FromOrigin {
        return from_origin(why);
    }
    let is_moved = matches!(plan, PlayPlan::FromCache { from: Some(_), .. });
    if delivery.is_archive() && entry == Entry::New && (is_moved || plan == PlayPlan::Local) {
        return from_origin("the origin must show which picture that date starts with");
    }
    if is_moved && request.names_no_start && !facts.origin.starts_at_zero {
        return from_origin(
            "the origin has yet to show where it starts a play that names no start",
        );
    }
    if is_moved && request.until.is_some() && request.hears_end && !facts.origin_seeks() {
        return from_origin("the origin has yet to show that it heeds a range");
    }
    (PendingPlay { request, plan, playout: new_playout, handover, has_same_picture: false }, why)
}

/// A playout that begins at `start`, or else the reason why the cache cannot be entered there.
fn enter_cache(
    cx: &mut Context<'_>,
    delivery: &Delivery<'_, Viewer>,
    facts: &Facts,
    start: Start,
) -> Result<Playout, &'static str> {
    let was_checked = matches!(delivery.title(cx).freshness(), Freshness::Checked(_));
    if !(facts.is_live || delivery.is_fresh(cx) || facts.request.offline && was_checked) {
        return Err("the title has to be compared with the origin first");
    }
    if !has_room_for_playout(cx, delivery) {
        return Err("there is no RAM or disk time for another playout");
    }
    let title = delivery.title_id();
    let tracks = delivery.tracks();
    let playout = match start {
        _ if facts.is_live => enter_live(cx, delivery),
        Start::At(Micros::ZERO) => Playout::at_start(cx.cache, cx.now, title, tracks),
        Start::At(_) if facts.origin.seeks == Seeks::No => {
            return Err("the origin would not play from there, since it does not seek");
        }
        Start::At(target) => {
            let is_checked = delivery.is_archive();
            let wanted = if is_checked { KeyFrame::Near(target) } else { KeyFrame::Before(target) };
            Playout::at_key_frame(cx.cache, cx.now, title, tracks, wanted)
        }
        Start::Here => None,
    };
    let playout = playout.ok_or("that place is not cached")?;
    if facts.request.lacks_parameter_sets && !playout.starts_with_parameter_sets(cx.cache) {
        return Err("the viewer needs the parameter sets that the origin starts a play with");
    }
    Ok(playout)
}

/// A live stream is entered at its newest key frame. What has been lost since then is lost for
/// good, as it is to the other viewers.
fn enter_live(cx: &mut Context<'_>, delivery: &Delivery<'_, Viewer>) -> Option<Playout> {
    let tracks = delivery.tracks();
    let mut playout =
        Playout::at_key_frame(cx.cache, cx.now, delivery.title_id(), tracks, KeyFrame::Newest)?;
    for (index, track) in tracks.iter().enumerate() {
        for gap_skip in delivery.sharing().gap_skips(cx.now, track.number) {
            playout.add_gap_skip(index, gap_skip);
        }
    }
    Some(playout)
}

/// A live stream may have come to another key frame while the origin was being asked. Returns a
/// playout that begins there, or else the `planned` one.
fn renew_if_live(
    cx: &mut Context<'_>,
    delivery: &Delivery<'_, Viewer>,
    request: PlayRequest,
    planned: Playout,
) -> Playout {
    let facts = delivery.facts_for(cx, request);
    if facts.is_live
        && let Ok(mut newest) = enter_cache(cx, delivery, &facts, request.start)
        && newest.position() > planned.position()
    {
        newest.set_range(request);
        return newest;
    }
    planned
}

/// Whether to put off [`plan`] for a moment, because the title's table is being read from the disk
/// or a sibling is sending the first segments.
pub fn must_wait(
    cx: &mut Context<'_>,
    delivery: &mut Delivery<'_, Viewer>,
    request: PlayRequest,
) -> bool {
    let title = delivery.title_id();
    if cx.cache.request_table(title) {
        delivery.demand.awaits_table_since = None;
        return awaits_sibling(cx, delivery, request);
    }
    let since = *delivery.demand.awaits_table_since.get_or_insert(cx.now);
    cx.cache.is_table_coming(title) && (cx.now < since + TABLE_PATIENCE || request.offline)
}

fn awaits_sibling(
    cx: &mut Context<'_>,
    delivery: &mut Delivery<'_, Viewer>,
    request: PlayRequest,
) -> bool {
    let Start::At(target) = resolve_start(delivery, request.start) else { return false };
    let facts = delivery.facts_for(cx, request);
    let Some(reach) = siblings::reach(cx, delivery, &facts, target) else { return false };
    let mut slack = None;
    if let Ok(playout) = enter_cache(cx, delivery, &facts, Start::At(target)) {
        match planner::fetch::next(&delivery.look_ahead_of(cx, &facts, &playout), &facts) {
            Some(fetch) => slack = Some(fetch.slack),
            None => return false,
        }
    }

    let mut play = WaitingPlay { target, since: cx.now };
    let mut needs_new_fetch = true;
    if let Some(peer_fetch) = delivery.peer_fetch()
        && let Some(waiting) = peer_fetch.waiting_play
        && waiting.target == target
    {
        play = waiting;
        // The first segments may show that the title's GOP is longer than usual.
        needs_new_fetch = peer_fetch.has_finished_a_round() && peer_fetch.reach < reach;
    }
    if needs_new_fetch {
        cx.cache.claim_from(&mut delivery.demand.hold.reader, target - reach.min(CLAIM_AHEAD));
        let peer_fetch = siblings::start_peer_fetch(cx, delivery, reach);
        peer_fetch.waiting_play = Some(play);
        peer_fetch.wanted = Some(target..target + reach);
    }

    let has_runway = slack >= Some(planner::siblings::SPARE)
        && (reach < Micros::FOREVER || delivery.facts_for(cx, request).is_promised());
    let has_all_there_is = delivery.peer_fetch().is_some_and(|fetch| fetch.has_finished_a_round());
    !has_runway && !has_all_there_is && cx.now < play.since + siblings::PATIENCE
}

/// The origin has refused the position that the plan moved the request to. Returns the new plan if
/// the viewer's own request is worth a try.
pub fn fall_back(cx: &mut Context<'_>, delivery: &mut Delivery<'_, Viewer>) -> Option<PlayPlan> {
    let pending = delivery.demand.pending.as_mut()?;
    match pending.plan {
        PlayPlan::FromCache { from: Some(_), stop: true } => {
            pending.plan = PlayPlan::FromCache { from: None, stop: true };
        }
        PlayPlan::FromCache { from: Some(_), stop: false } if pending.playout.is_some() => {
            *pending = PendingPlay::from_origin(pending.request);
        }
        // A viewer who resumes stays on its playout, and the origin goes on from where it stands.
        PlayPlan::FromCache { from: Some(_), stop: false } => {
            pending.plan = PlayPlan::FromCache { from: None, stop: false };
            if let Some(fetch) = &mut pending.handover {
                fetch.resumes = true;
            }
        }
        _ => return None,
    }
    let plan = pending.plan;
    intake::count_refusal(cx, delivery, true);
    Some(plan)
}

/// The origin has agreed to the plan, so the viewer's media can begin.
pub fn start(
    cx: &mut Context<'_>,
    delivery: &mut Delivery<'_, Viewer>,
    response: &PlayResponse,
    round_trip: Micros,
) {
    let Some(PendingPlay { mut request, plan, playout, handover, .. }) =
        delivery.demand.pending.take()
    else {
        return;
    };
    if delivery.demand.request().is_none() {
        delivery.upstream.began_now = response.starts_now;
    }
    if request.names_no_start && !matches!(plan, PlayPlan::FromCache { from: Some(_), .. }) {
        let is_zero = response.position.is_none_or(|position| position < NEAR_START);
        cx.origins
            .learn(&delivery.upstream.origin, cx.now, |origin| origin.starts_at_zero = is_zero);
    }
    if request.ends_at_origin && plan != PlayPlan::Local && hand_back::is_unaligned(response) {
        cx.origins
            .learn(&delivery.upstream.origin, cx.now, |origin| origin.misses_key_frames = true);
    }
    let may_leave_live = time_shift::may_leave_live(delivery, request);
    request.until = request.until.into_iter().chain(delivery.demand.granted_until).min();
    if request.start != Start::Here {
        watching::end_span(cx, delivery);
    }
    delivery.upstream.begin_new_play(cx.now, plan != PlayPlan::Local);
    delivery.upstream.time_shift = may_leave_live.then(|| TimeShift::new(cx.now, response));
    if plan != PlayPlan::Local {
        delivery.upstream.round_trip = round_trip;
    }

    let playout = playout.map(|planned| renew_if_live(cx, delivery, request, planned));
    let viewer = &mut *delivery.demand;
    let has_new_playout = playout.is_some();
    match playout {
        Some(playout) => viewer.feed_from_cache(playout),
        None if plan == PlayPlan::FromOrigin => {
            viewer.feed_from_origin();
            viewer.opening = None;
        }
        None => {}
    }
    viewer.watch(request);
    viewer.meter.has_cacheable_play |= request.plain;
    let boost = if has_new_playout { fast_start(cx, delivery, request) } else { Boost::NONE };
    delivery.demand.prepare_playout(boost);
    if plan == PlayPlan::Local {
        return delivery.demand.start_pending_playout(cx.now);
    }

    filling::close(cx, delivery);
    delivery.upstream.set_playing();
    let is_worth_storing = request.plain
        && delivery.title(cx).is_table_loaded()
        && delivery.title(cx).freshness() != Freshness::Retired
        && !(may_leave_live && delivery.is_live(cx));
    if let Some(fetch) = &handover {
        filling::begin_handover(cx, delivery, response, fetch);
    } else if plan == PlayPlan::FromOrigin && is_worth_storing {
        let asked = match request.start {
            // An origin that has a start of its own has not shown that it seeks by going there.
            Start::At(_) if request.names_no_start && response.position > Some(NEAR_START) => None,
            Start::At(position) => Some(position),
            Start::Here => None,
        };
        filling::begin(cx, delivery, response, asked);
    }
    let upstream = &mut *delivery.upstream;
    upstream.position = response.position.or(upstream.position).or(Some(Micros::ZERO));
    if matches!(plan, PlayPlan::FromCache { stop: true, .. }) {
        upstream.set_stopping();
    }

    // A player whose UDP is blocked tries again over TCP, but only if it gets nothing at all. So a
    // partial hit waits for the first packet of an origin that has not yet been seen to get through.
    let may_be_blocked = upstream.origin.over_udp && delivery.capabilities(cx).seeks != Seeks::Yes;
    if handover.is_none() || !may_be_blocked {
        delivery.demand.start_pending_playout(cx.now);
    }
}

/// The operator's fast start, but never so far ahead that the viewer would wait at a gap. A viewer
/// who joins a live stream gets enough to catch up with it.
fn fast_start(cx: &Context<'_>, delivery: &Delivery<'_, Viewer>, request: PlayRequest) -> Boost {
    let facts = delivery.facts_for(cx, request);
    let look_aheads = delivery.look_ahead(cx, &facts);
    let has_leaders = !leading::leaders(cx, delivery, &facts, &look_aheads).is_empty();
    let settings = cx.settings;
    let speed =
        if delivery.upstream.origin.over_udp { settings.udp_speed } else { settings.tcp_speed };
    let wanted_lead = settings.fast_start.scaled(1.0 - speed.recip());
    let spare_time = planner::play::spare_time(&look_aheads, &facts, has_leaders);
    if facts.is_live && spare_time < Micros::FOREVER {
        let lead = spare_time + LIVE_MARGIN;
        let needed = 1.0 + lead.as_secs_f64() / CATCH_UP_TIME.as_secs_f64();
        return Boost { speed: speed.max(needed), lead };
    }
    Boost { speed, lead: wanted_lead.min(spare_time) }
}
