//! What the box holds of a title that it wants for itself.

use super::{UpstreamHandle, add_upstream, borrow_preload, remove_upstream};
use crate::clock::Instant;
use crate::engine::delivery::extras::{self, Prospect};
use crate::engine::delivery::{intake, preloading};
use crate::engine::fill::Fill;
use crate::engine::title::{
    Assignment, DemandId, Extra, ExtraState, Preload, TitleSlot, Upstream, UpstreamId,
};
use crate::engine::{Engine, Source, Stranded};
use crate::wire::Micros;

/// Demand for a title with no viewer. Give it back with [`Self::leave`].
///
/// Call [`poll`](Self::poll) after each report to its [`upstream`](Self::upstream) and at the
/// [`deadline`](Self::deadline), and carry out the upstream's commands.
#[derive(Debug)]
pub struct PreloadHandle {
    title: TitleSlot,
    slot: usize,
    upstream: UpstreamId,
}

impl PreloadHandle {
    /// Asks for a title from its start to `until`, or to its end. `source` is a session with the
    /// origin that belongs to the box, and that has not played yet.
    pub fn join(engine: &mut Engine, now: Instant, source: Source, until: Option<Micros>) -> Self {
        let (title, hold, upstream) = add_upstream(engine, now, &source, |title| {
            DemandId::Preload(title.preloads.vacant_key())
        });
        let preload = Preload::new(hold, upstream, &source.tracks, until);
        let slot = engine.titles[title].preloads.insert(preload);
        Self { title, slot, upstream }
    }

    /// As [`Self::join`], for a session that a [`Split`](crate::engine::Split) has asked for. Its
    /// [`poll`](Self::poll) fails once the session is of no more use.
    pub fn join_as_extra(
        engine: &mut Engine,
        now: Instant,
        source: Source,
        assignment: Assignment,
    ) -> Self {
        let handle = Self::join(engine, now, source, None);
        engine.titles[handle.title].preloads[handle.slot].extra = Some(Extra::new(assignment));
        handle
    }

    /// How it is doing, if it is an extra session.
    pub fn extra_state(&self, engine: &Engine) -> Option<ExtraState> {
        Some(engine.titles[self.title].preloads[self.slot].extra?.state)
    }

    /// Returns `None` unless extra sessions could be tried out beside this one now.
    pub(in crate::engine) fn prospect(
        &self,
        engine: &mut Engine,
        now: Instant,
    ) -> Option<Prospect> {
        let (cx, delivery) = borrow_preload(engine, now, self.title, self.slot);
        extras::prospect(&cx, &delivery)
    }

    /// Makes a handle for each preload in a snapshot, whose own handle has not come with it.
    pub(in crate::engine) fn all(engine: &Engine) -> Vec<Self> {
        let mut handles = Vec::new();
        for (title, state) in engine.titles.iter() {
            for (slot, preload) in &state.preloads {
                handles.push(Self { title, slot, upstream: preload.upstream });
            }
        }
        handles
    }

    pub fn upstream(&self) -> UpstreamHandle {
        UpstreamHandle::of_origin(self.title, self.upstream)
    }

    /// Decides what the upstream should do next. It fails if the rest takes a new session.
    pub fn poll(&self, engine: &mut Engine, now: Instant) -> Result<(), Stranded> {
        let (mut cx, mut delivery) = borrow_preload(engine, now, self.title, self.slot);
        preloading::poll(&mut cx, &mut delivery)
    }

    /// When [`Self::poll`] next has something to do.
    pub fn deadline(&self, engine: &Engine) -> Instant {
        let upstream = self.upstream_state(engine);
        let fill = upstream.fill().and_then(Fill::deadline);
        fill.map_or(upstream.replan_at, |fill| fill.min(upstream.replan_at))
    }

    /// How far the origin has come, while what it sends is being recorded.
    pub fn fill_position(&self, engine: &Engine) -> Option<Micros> {
        self.upstream_state(engine).fill_position()
    }

    /// Asks for no more. Viewers may be following the upstream, so keep it going for as long as it
    /// [is needed](UpstreamHandle::is_needed).
    pub fn finish(&self, engine: &mut Engine, now: Instant) {
        let title = &mut engine.titles[self.title];
        title.preloads[self.slot].wants_more = false;
        title.upstreams[self.upstream.slot].replan_at = now;
    }

    /// Removes the preload and its upstream.
    pub fn leave(self, engine: &mut Engine, now: Instant) {
        let (mut cx, mut delivery) = borrow_preload(engine, now, self.title, self.slot);
        intake::close(&mut cx, &mut delivery);
        let preload = engine.titles[self.title].preloads.remove(self.slot);
        remove_upstream(engine, self.title, preload.hold, self.upstream);
    }

    fn upstream_state<'a>(&self, engine: &'a Engine) -> &'a Upstream {
        &engine.titles[self.title].upstreams[self.upstream.slot]
    }
}
