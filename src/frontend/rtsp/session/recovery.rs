//! Decides how a viewer gets back to its origin when the network has failed the box.

use serde::{Deserialize, Serialize};

use super::bridge::Bridge;
use crate::clock::Instant;
use crate::engine::upstream::Event;
use crate::engine::{PathFault, ViewerHandle};
use crate::frontend::path::PathMonitor;
use crate::frontend::rtsp::Context;
use crate::upstream::rtsp::NotCached;
use crate::wire::Micros;

/// The origin has this long to take over at a key frame. Few titles have them further apart.
const HAND_BACK_TIME: Micros = Micros::secs(12);

/// What the session must do about a fault.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Remedy {
    /// Leave the engine. The viewer is getting the origin's own packets, from the right place.
    Bypass,
    /// Leave the engine, and start the origin at this position. The viewer is getting the origin's
    /// own packets, from where we have sent it.
    Restart(Option<Micros>),
    /// Hang up, so that the player can start a session that the box will keep out of.
    HangUp,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct Recovery {
    pub monitor: PathMonitor,
    /// The viewer has been playing from the cache, and getting nothing, since this time.
    starved_since: Option<Instant>,
}

impl Recovery {
    /// Call this only while no request is under way.
    pub fn poll(
        &mut self,
        cx: &mut Context<'_>,
        bridge: &mut Bridge,
        viewer: &ViewerHandle,
    ) -> Option<Remedy> {
        let is_playing = bridge.origin.is_playing();
        if let Some(fault) =
            self.monitor.poll(cx.engine, cx.link.udp(), cx.now, bridge.flow(), is_playing)
        {
            let title = viewer.title(cx.engine).identity.name.clone();
            cx.engine.metrics.bypass(cx.now, fault.bypass(), bridge.flow(), Some(title));
            bridge.origin.presentation.stop_caching(NotCached::Path(fault));
            bridge.origin.reception.report(cx.engine, cx.now, Event::Untrusted);
            if fault == PathFault::SendRefused {
                viewer.step_aside(cx.engine, cx.now);
            }
        }
        let fault = self.monitor.fault()?;
        let is_fed_from_cache = viewer.is_fed_from_cache(cx.engine);
        if fault == PathFault::SendRefused && !bridge.downstream.is_untouched() {
            // The viewer's numbers are ours by now, so its packets are still rewritten.
            if !is_fed_from_cache || viewer.is_paused(cx.engine) {
                self.starved_since = None;
                return None;
            }
            let since = *self.starved_since.get_or_insert(cx.now);
            return (cx.now >= since + HAND_BACK_TIME).then_some(Remedy::HangUp);
        }
        if bridge.origin.is_converted() {
            Some(Remedy::HangUp)
        } else if !is_fed_from_cache {
            Some(Remedy::Bypass)
        } else if !is_playing || viewer.is_paused(cx.engine) {
            // The cache's packets arrive, and can go on until the origin is needed.
            None
        } else if bridge.origin.can_sign() {
            Some(Remedy::Restart(viewer.resume_position(cx.engine, cx.now)))
        } else {
            Some(Remedy::HangUp)
        }
    }
}
