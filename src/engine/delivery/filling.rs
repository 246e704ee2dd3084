//! Begins and ends the fill that records what an upstream sends.

use super::{Context, Delivery, leading, trust};
use crate::cache::{Kind, Need};
use crate::engine::PlayResponse;
use crate::engine::fill::{Fill, FillStart, Goal};
use crate::engine::look_ahead::{self, LookAhead};
use crate::engine::origins::Seeks;
use crate::engine::planner::missed::MAX_RETRIES;
use crate::engine::planner::{Consumer, Facts, Fetch, NEAR_START, grant};
use crate::engine::title::{Demand, Seek, Standing};
use crate::engine::{OPAQUE_GOP, lead_track};
use crate::wire::Micros;

/// An origin that ends up this far from where it stood has really moved.
pub const REAL_MOVE: Micros = Micros::secs(1);
/// A fill that is further ahead than a GOP and this can be stopped and started again in time.
const COMFORTABLE_LEAD: Micros = Micros::secs(4);

/// The upstream has agreed to play, from `asked` or else from where it stood.
pub fn begin<D: Demand>(
    cx: &mut Context<'_>,
    delivery: &mut Delivery<'_, D>,
    response: &PlayResponse,
    asked: Option<Micros>,
) {
    cx.cache.request_table(delivery.title_id());
    let stood = delivery.upstream.position;
    let reported = response.position.or(asked).or(stood).unwrap_or_default();
    let rewinds = stood.is_none()
        || delivery.upstream.seeks.has_rewound
        || delivery.capabilities(cx).seeks == Seeks::Yes;
    let start = if let Some(position) = live_position(cx, delivery) {
        FillStart::About(position)
    } else if asked == Some(Micros::ZERO) && reported < NEAR_START && rewinds {
        FillStart::Start
    } else {
        FillStart::About(reported)
    };
    match start {
        FillStart::Start => log::debug!("{}: recording from the start", delivery.name()),
        FillStart::About(at) => log::debug!("{}: recording from about {at} s", delivery.name()),
    }

    // A recording would have gone where it was asked to.
    if response.starts_now && asked > Some(NEAR_START) {
        delivery.sharing_mut().may_be_live = true;
    }

    trust::note_fill(cx, delivery, start);
    let is_first_fill = delivery.title(cx).segment_count() == 0;
    // The end of a range is passed on to the origin only while the origin feeds the viewer.
    let mut stops_short = delivery.demand.consumer() == Consumer::RelayedViewer
        && delivery.demand.request().is_some_and(|request| request.until.is_some());
    if let Some(until) = response.until {
        if is_first_fill && !stops_short && !delivery.is_archive() {
            cx.cache.learn_duration(delivery.title_id(), until);
        }
        stops_short |= grant::is_short(until, delivery.title(cx).identity.duration);
    }
    if is_first_fill {
        delivery.renew_expiry(cx);
    }
    delivery.upstream.came_after_first_gop = reaches_past_first_gop(cx, delivery);
    let goal = if delivery.is_archive() {
        Goal::Endless
    } else if stops_short || delivery.is_live(cx) {
        Goal::Short
    } else {
        Goal::End(delivery.title(cx).identity.duration)
    };
    cx.metrics.fills.inc();
    cx.metrics.fills_running.inc();
    let mut fill = Fill::new(delivery.title_id(), delivery.tracks(), response, start, goal);
    fill.set_earlier_position(stood.unwrap_or_default());
    fill.only_compares = delivery.upstream.standing == Standing::Altered;

    let upstream = &mut *delivery.upstream;
    upstream.set_filling(fill);
    upstream.position = Some(reported);
    let stood = stood.unwrap_or_default();
    upstream.seeks.last_seek = asked.map(|asked| Seek { stood, asked });
    if let Some(asked) = asked
        && (reported - stood).abs() > REAL_MOVE
    {
        cx.origins.learn(&upstream.origin, cx.now, |origin| {
            if asked > Micros::ZERO {
                let is_echo = (reported - asked).abs() <= Micros::millis(1);
                origin.echoes_range = Some(is_echo && origin.echoes_range != Some(false));
            }
            if origin.seeks == Seeks::Unknown {
                origin.seeks = Seeks::Reportedly;
            }
        });
    }
}

/// Whether the cache has the title's end, or a key frame after its first.
fn reaches_past_first_gop<D: Demand>(cx: &Context<'_>, delivery: &Delivery<'_, D>) -> bool {
    let lead = delivery.tracks()[lead_track(delivery.tracks())];
    let ids = delivery.title(cx).starting_in(Micros::ZERO, Micros::FOREVER);
    let segments = ids.filter_map(|id| cx.cache.segment(id)).map(|segment| &segment.meta);
    segments.filter(|meta| meta.track == lead.number).any(|meta| match meta.kind {
        Kind::End(_) => true,
        Kind::Media { random_access } if lead.codec.shows_key_frames() => {
            random_access && meta.from.position > NEAR_START
        }
        Kind::Media { .. } => meta.to.position > OPAQUE_GOP,
    })
}

/// Where a new fill of a live title starts, if the title is live and has begun.
fn live_position<D: Demand>(cx: &Context<'_>, delivery: &Delivery<'_, D>) -> Option<Micros> {
    if !delivery.is_live(cx) {
        return None;
    }
    if let Some(leader) = delivery.sharing().other_leaders(delivery.upstream.id, cx.now).next() {
        return Some(leader.live_position(cx.now));
    }
    // What a viewer's origin has sent after a seek may lie anywhere, so the viewer's own gap counts first.
    let look_aheads = delivery.demand.look_ahead(cx.cache, Micros::FOREVER, Micros::ZERO);
    let first_gap = look_ahead::first_gap(&look_aheads);
    // The stream has gone on since its leader last had a packet.
    if let Some(silent) =
        first_gap.and_then(|gap| delivery.sharing().leader_at(gap.splice_point.id))
    {
        return Some(silent.live_position(cx.now));
    }
    let end = match first_gap {
        Some(gap) => gap.splice_point.position,
        None => {
            let mut segments = delivery.title(cx).starting_in(-Micros::FOREVER, Micros::FOREVER);
            cx.cache.segment(segments.next_back()?)?.meta.to.position
        }
    };
    let stalled_since = delivery.upstream.handover.stalled_since.unwrap_or(cx.now);
    Some(end + Micros::between(stalled_since, cx.now))
}

/// The upstream has agreed to play from just before the gaps of `fetch`.
pub fn begin_handover<D: Demand>(
    cx: &mut Context<'_>,
    delivery: &mut Delivery<'_, D>,
    response: &PlayResponse,
    fetch: &Fetch,
) {
    let stood = delivery.upstream.position;
    begin(cx, delivery, response, (!fetch.resumes).then_some(fetch.from));
    delivery.upstream.handover.last_request = Some(cx.now);
    delivery.upstream.handover.is_open = true;
    let Some(facts) = delivery.facts(cx) else { return };

    // A splice point can be aimed at only once its segment is sealed. A fill that is still adding
    // to that segment just starts the next one.
    for gap in look_ahead::gaps(&delivery.look_ahead(cx, &facts)) {
        if let Some(segment) = gap.open {
            cx.cache.seal(segment);
        }
    }
    let look_aheads = delivery.look_ahead(cx, &facts);
    if let Some(fill) = delivery.upstream.fill_mut() {
        fill.insist(&look_aheads, fetch);
    }
    aim(cx, delivery, &facts, &look_aheads);

    // An origin that says that it has started past a gap need not be heard out.
    let has_overshot = look_ahead::gaps(&look_aheads)
        .any(|gap| response.position > Some(gap.splice_point.position));
    let may_retry = facts.request.can_sign && delivery.upstream.handover.retries < MAX_RETRIES;
    // One that has only gone on from where it stood would do so again, further from the gap each time.
    let has_gone_on = !facts.origin_seeks()
        && stood.zip(response.position).is_some_and(|(stood, at)| (at - stood).abs() < NEAR_START);
    if !has_overshot || facts.is_live {
        return;
    }
    log::debug!("{}: the origin says that it has started past the gap", delivery.name());
    if has_gone_on && let Some(fill) = delivery.upstream.fill_mut() {
        fill.take_origin_at_its_word();
    } else if may_retry {
        retry(cx, delivery, Some(facts.back_off_step()));
    }
}

/// Points the fill at each track's gap. Returns true if it is on its way to all of them.
pub fn aim<D: Demand>(
    cx: &Context<'_>,
    delivery: &mut Delivery<'_, D>,
    facts: &Facts,
    look_aheads: &[LookAhead],
) -> bool {
    let is_viewer_close = delivery.demand.consumer() != Consumer::Preload
        && look_ahead::gaps(look_aheads).any(|gap| gap.runway < facts.gop + COMFORTABLE_LEAD);
    let is_vital = is_viewer_close || leading::is_needed(cx, delivery);
    let Some(fill) = delivery.upstream.fill_mut() else { return false };
    fill.need = if is_vital { Need::Vital } else { Need::Optional };
    let mut covers_gaps = true;
    for (track, look_ahead) in look_aheads.iter().enumerate() {
        if let Some(gap) = &look_ahead.gap {
            covers_gaps &= fill.aim(cx.cache, track, gap);
        }
    }
    covers_gaps
}

/// Drops the fill, so that the gap is asked for again, from `further_back` if that is given.
pub fn retry<D: Demand>(
    cx: &mut Context<'_>,
    delivery: &mut Delivery<'_, D>,
    further_back: Option<Micros>,
) {
    if let Some(step) = further_back {
        cx.origins.learn(&delivery.upstream.origin, cx.now, |origin| origin.back_off_by(step));
    }
    let handover = &mut delivery.upstream.handover;
    handover.retries = handover.retries.saturating_add(1);
    close(cx, delivery);
}

/// Ends the upstream's fill, if it has one. What has been recorded stays in the cache.
pub fn close<D: Demand>(cx: &mut Context<'_>, delivery: &mut Delivery<'_, D>) {
    let upstream = &mut *delivery.upstream;
    let Some(fill) = upstream.take_fill() else { return };
    cx.metrics.fills_running.dec();
    if fill.has_started() {
        upstream.position = Some(fill.position(lead_track(&upstream.origin.tracks)));
    }
    if let Some(rate) = fill.measured_rate() {
        cx.origins.learn(&upstream.origin, cx.now, |origin| origin.rate = rate);
    }
    fill.close(cx.cache, cx.now);
    leading::publish(cx, delivery);
}
