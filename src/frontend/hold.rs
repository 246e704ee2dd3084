//! A request to play that must wait a moment before the engine can plan it.

use serde::{Deserialize, Serialize};

use crate::clock::Instant;
use crate::engine::{Engine, PlayPlan, PlayRequest, ViewerHandle, WAITING_POLL};
use crate::wire::Micros;

/// The longest that a viewer waits for a sibling, or for others to stop depending on its upstream.
const MAX_WAIT: Micros = Micros::secs(5);

/// Why a request waits, and for how long.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Hold {
    reason: WaitsFor,
    /// The request goes on at this time in any case.
    latest: Instant,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
enum WaitsFor {
    /// The disk or a sibling is sending the start. We see at this time whether that is enough.
    Start(Instant),
    /// Other viewers need what the upstream is sending, until one of them has taken over.
    OtherViewers,
}

impl Hold {
    pub fn deadline(&self) -> Instant {
        match self.reason {
            WaitsFor::Start(next_look) => next_look,
            WaitsFor::OtherViewers => self.latest,
        }
    }

    /// Whether it is time to call [`plan_or_hold`] again.
    pub fn is_due(&self, engine: &Engine, now: Instant, viewer: &ViewerHandle) -> bool {
        now >= self.deadline()
            || matches!(self.reason, WaitsFor::OtherViewers)
                && !viewer.upstream().is_needed(engine, now)
    }
}

/// Has the engine plan a request, unless that must wait. `is_needed` is what
/// [`ViewerHandle::detach`] has just returned, and `earlier` is the hold that the request has been
/// in, if any.
pub(super) fn plan_or_hold(
    engine: &mut Engine,
    now: Instant,
    viewer: &ViewerHandle,
    request: PlayRequest,
    is_needed: bool,
    earlier: Option<Hold>,
) -> Result<PlayPlan, Hold> {
    let latest = earlier.map_or(now + MAX_WAIT, |hold| hold.latest);
    let can_wait = now < latest;
    if can_wait && viewer.must_wait(engine, now, request) {
        return Err(Hold { reason: WaitsFor::Start(now + WAITING_POLL), latest });
    }
    let plan = viewer.plan_play(engine, now, request);
    if can_wait && is_needed && plan != PlayPlan::Local {
        let title = &viewer.title(engine).identity.name;
        log::debug!("{title}: a request to {request} waits, because others need its upstream");
        viewer.cancel_request(engine);
        viewer.upstream().reclaim(engine);
        return Err(Hold { reason: WaitsFor::OtherViewers, latest });
    }
    Ok(plan)
}
