//! What the operator gets to see of a viewing.

use std::time::Instant;

use super::Viewing;
use crate::engine::playout::Playout;
use crate::engine::{Engine, lead_track};
use crate::metrics::Feed;
use crate::wire::Micros;

/// A viewer at this moment.
#[derive(Clone, Debug)]
pub struct ViewerStatus {
    /// Safe to show.
    pub title: String,
    pub feed: Feed,
    pub paused: bool,
    pub position: Option<Micros>,
    pub duration: Option<Micros>,
    pub sent: u64,
    pub fetched: u64,
}

impl Viewing {
    /// Nobody is watching, so it counts as no play and is not timed.
    pub fn mark_as_preload(&mut self) {
        self.is_preload = true;
    }

    /// `None` until it has played. The front end counts the bytes.
    pub fn status(&self, engine: &Engine, sent: u64, fetched: u64) -> Option<ViewerStatus> {
        let filled = self.fill.as_ref().map(|fill| fill.position(lead_track(&self.key.tracks)));
        self.wish.map(|_| ViewerStatus {
            title: self.identity.name.clone(),
            feed: if self.is_cached() { Feed::Cache } else { Feed::Origin },
            paused: !self.watching,
            position: self
                .position()
                .or(filled)
                .or(self.origin_at)
                .filter(|_| !self.is_live(engine)),
            duration: self.title(engine).identity.duration,
            sent,
            fetched,
        })
    }

    /// Follows a poll of the playout.
    pub(super) fn time_playout(&mut self, engine: &Engine, now: Instant) {
        if let Some(lateness) = self.playout.as_mut().and_then(Playout::take_lateness)
            && !self.is_preload
        {
            engine.metrics.send_lateness.observe(lateness.max(Micros::ZERO).as_secs_f64());
            self.time_start(engine, now, Feed::Cache);
        }
    }

    /// Media has left for the viewer. While a proposal is open, it belongs to the play before.
    pub(super) fn time_start(&mut self, engine: &Engine, now: Instant, feed: Feed) {
        if let Some(asked) = self.asked.take_if(|_| self.proposal.is_none() && !self.is_preload) {
            engine.metrics.startup.of(feed).observe(Micros::between(asked, now).as_secs_f64());
        }
    }
}
