//! Gives a viewer whom the cache serves back to its origin, in mid-play and without a seam.
//!
//! This is for a session whose origin may no longer send what is cached, as after a parameter has
//! been set, and for the end of a range in an archive. The playout stops just before its next key
//! frame, the origin is started at that key frame, and the front end carries the viewer's clocks on
//! over the change.

use super::{Context, Delivery, archive, filling, leading};
use crate::engine::origins::Seeks;
use crate::engine::playout::PAST_KEY_FRAME;
use crate::engine::title::{Demand, HandBack, Viewer};
use crate::engine::{PlayResponse, TrackSeam, lead_track};
use crate::wire::Micros;

/// Takes the hand-back a step further, if one is wanted.
pub fn poll(cx: &mut Context<'_>, delivery: &mut Delivery<'_, Viewer>) {
    match delivery.demand.hand_back.clone() {
        HandBack::Wanted if is_possible(cx, delivery) => {
            let Some(playout) = delivery.demand.playout() else { return };
            let until = delivery.demand.request().and_then(|request| request.until);
            if let Some(&key_frame) = playout.key_frames_ahead(cx.cache).first()
                && until.is_none_or(|until| key_frame < until)
            {
                hold(delivery, key_frame);
            }
        }
        HandBack::No if delivery.is_archive() && cx.now >= delivery.upstream.replan_at => {
            if let Some(key_frame) = archive::last_key_frame(cx, delivery)
                && is_possible(cx, delivery)
            {
                hold(delivery, key_frame);
            }
        }
        HandBack::At(key_frame) => {
            let is_there = delivery.demand.playout().is_some_and(|playout| playout.is_held());
            if is_there && delivery.is_settled() {
                log::debug!("{}: handing a viewer back at {key_frame} s", delivery.name());
                filling::close(cx, delivery);
                delivery.upstream.handover.is_open = false;
                let until = delivery.demand.request().and_then(|request| request.until);
                delivery.upstream.take_back(key_frame + PAST_KEY_FRAME, until);
            }
        }
        _ => {}
    }
}

fn hold(delivery: &mut Delivery<'_, Viewer>, key_frame: Micros) {
    if let Some(playout) = delivery.demand.playout_mut() {
        playout.hold_at(key_frame);
        delivery.demand.hand_back = HandBack::At(key_frame);
    }
}

fn is_possible(cx: &Context<'_>, delivery: &Delivery<'_, Viewer>) -> bool {
    let Some(facts) = delivery.facts(cx) else { return false };
    delivery.demand.is_active()
        && delivery.demand.pending.is_none()
        && !facts.is_live
        && facts.request.can_sign
        && (facts.request.until.is_none() || facts.request.ends_at_origin)
        && facts.origin.seeks != Seeks::No
        && !facts.origin.misses_key_frames
        && !leading::is_needed(cx, delivery)
}

/// The origin has agreed to play. It feeds the viewer from now on, if it starts at the key frame.
pub fn finish(cx: &mut Context<'_>, delivery: &mut Delivery<'_, Viewer>, response: &PlayResponse) {
    let (HandBack::At(key_frame), Some(playout)) =
        (delivery.demand.hand_back.clone(), delivery.demand.playout())
    else {
        return;
    };
    let start = response.position.unwrap_or(key_frame);
    // An origin that ignores the range may happen to stand just after the key frame.
    let may_not_have_moved = delivery.capabilities(cx).seeks != Seeks::Yes
        && delivery
            .upstream
            .position
            .is_some_and(|stood| (stood - start).abs() < PAST_KEY_FRAME * 3);
    if may_not_have_moved
        || is_unaligned(response)
        || (start - key_frame).abs() > PAST_KEY_FRAME + Micros::millis(1)
    {
        return call_off(cx, delivery);
    }
    let starts = playout.cue_at(key_frame).ticks.into_iter().zip(&response.tracks);
    let mut seams: Vec<_> =
        starts.map(|(cached, origin)| TrackSeam { cached, origin: origin.ticks }).collect();
    // An origin that repeats the position asked for may give the timestamp of that, and the key frame
    // would then pass for one that the viewer has had.
    if start > key_frame + PAST_KEY_FRAME / 2
        && let Some(picture) = seams.get_mut(lead_track(delivery.tracks()))
    {
        picture.origin = None;
    }
    delivery.demand.feed_from_origin();
    delivery.demand.hand_back = HandBack::Done(seams);
}

/// Without a timestamp for each track, sound and picture could not be kept in step.
pub fn is_unaligned(response: &PlayResponse) -> bool {
    response.tracks.len() > 1 && response.tracks.iter().all(|track| track.ticks.is_none())
}

/// The origin cannot take over, so the playout goes on.
pub fn call_off(cx: &mut Context<'_>, delivery: &mut Delivery<'_, Viewer>) {
    if let HandBack::At(_) = delivery.demand.hand_back {
        cx.origins
            .learn(&delivery.upstream.origin, cx.now, |origin| origin.misses_key_frames = true);
        log::debug!("{}: the origin does not take the viewer back", delivery.name());
        delivery.demand.hand_back = HandBack::No;
        if let Some(playout) = delivery.demand.playout_mut() {
            playout.release(cx.now);
        }
    }
}
