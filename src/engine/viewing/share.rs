//! One viewer's part in a [`Crowd`]: feeding others, or depending on them.

use std::time::Instant;

use super::steer::Course;
use super::{Origin, Viewing};
use crate::cache::SplicePointId;
use crate::engine::crowd::{Crowd, Feeder};
use crate::engine::handover::Request;
use crate::engine::look_ahead::{Gap, LookAhead};
use crate::engine::origins::Seeks;
use crate::engine::{Engine, lead_track};
use crate::wire::Micros;

/// On an origin that is not known to seek, a viewer follows another no further behind than this.
const MAX_UNPROVEN_LAG: Micros = Micros::secs(30);
/// With less time than this to spare, a viewer could not fend for itself.
const MIN_SLACK: Micros = Micros::secs(1);
/// A young title has not shown its GOP yet.
pub(super) const USUAL_GOP: Micros = Micros::secs(2);
const RELIEF_MARGIN: Micros = Micros::millis(400);
const RELIEF_PATIENCE: Micros = Micros::secs(4);

#[derive(Debug, Default)]
pub(super) struct Sharing {
    /// The gaps that the crowd knows this viewer's fill to be pushing away.
    published: Vec<SplicePointId>,
    /// The fill goes on only for others' sake.
    pub leaving: bool,
    /// The viewer is waiting to put a request of its own to the origin.
    pub wants_origin: bool,
    /// Times that going ahead did not get far enough ahead.
    attempts: u8,
}

impl Viewing {
    /// Whether other viewers would stall if this one's origin stopped now.
    pub fn is_needed(&self, engine: &Engine, now: Instant) -> bool {
        !self.sharing.published.is_empty()
            && engine
                .crowds
                .get(&self.reader.title())
                .is_some_and(|crowd| crowd.needs(self.id, now))
    }

    /// If others need the origin's packets, serves this viewer from the cache too, so that it can
    /// fall behind or go its own way. True if they do.
    pub fn detach(&mut self, engine: &mut Engine, now: Instant) -> bool {
        if self.is_needed(engine, now) && self.playout.is_none() {
            let playout = self.playout_after_fill(engine, now);
            self.set_playout(playout);
        }
        self.is_needed(engine, now) && self.playout.is_some()
    }

    /// After [`Self::detach`]: stops the viewer's media, and leaves the origin playing until an
    /// [`Order::Halt`](super::Order::Halt).
    pub fn pause_alone(&mut self, engine: &mut Engine, now: Instant) {
        self.playout.iter_mut().for_each(|playout| playout.pause());
        self.stop_watching(engine);
        self.steering.due = now;
    }

    /// Asks the others to stop needing this viewer's origin.
    pub fn reclaim_origin(&mut self, engine: &mut Engine) {
        (self.sharing.wants_origin, self.sharing.leaving) = (true, true);
        self.publish(engine);
    }

    pub(super) fn stop_watching(&mut self, engine: &mut Engine) {
        (self.watching, self.gate) = (false, None);
        self.crowd(engine).set_dependant(self.id, Vec::new());
        if self.is_live(engine) {
            engine.cache.stand_aside(&mut self.reader);
        }
    }

    pub(super) fn crowd<'a>(&self, engine: &'a mut Engine) -> &'a mut Crowd {
        engine.crowds.entry(self.reader.title()).or_default()
    }

    pub(super) fn leave_crowd(&mut self, engine: &mut Engine) {
        self.sharing.published.clear();
        self.crowd(engine).forget(self.id);
        if self.title(engine).reader_count() == 1 {
            engine.crowds.remove(&self.reader.title());
        }
    }

    pub(super) fn publish_if_moved(&mut self, engine: &mut Engine) {
        if !self.own_edges(engine).eq(self.sharing.published.iter().copied()) {
            self.publish(engine);
        }
    }

    /// Tells the crowd whether, and where, this viewer's fill is feeding.
    pub(super) fn publish(&mut self, engine: &mut Engine) {
        let edges: Vec<_> = self.own_edges(engine).collect();
        let feeder = self.fill.as_ref().filter(|_| !edges.is_empty()).and_then(|fill| {
            let position = fill.position(lead_track(&self.key.tracks));
            Some(Feeder {
                viewer: self.id,
                edges: edges.clone(),
                position,
                heard: fill.last_packet()?,
                leaving: self.sharing.leaving,
            })
        });
        if !std::mem::replace(&mut self.sharing.published, edges).is_empty() || feeder.is_some() {
            self.crowd(engine).set_feeder(self.id, feeder);
        }
    }

    /// The other viewers whose fills are pushing these gaps away. Empty unless, with this viewer's
    /// own fill, they see to all of them and can be relied on.
    pub(super) fn feeders(
        &self,
        engine: &Engine,
        now: Instant,
        look_aheads: &[LookAhead],
    ) -> Vec<Feeder> {
        let gaps = || look_aheads.iter().filter_map(|look_ahead| look_ahead.gap);
        let feeds = |edges: &[SplicePointId], gap: Gap| edges.contains(&gap.splice_point.id);
        let feeders: Vec<_> = self
            .other_feeders(engine, now)
            .filter(|feeder| gaps().any(|gap| feeds(&feeder.edges, gap)))
            .cloned()
            .collect();
        let moving = gaps().all(|gap| {
            feeds(&self.sharing.published, gap)
                || feeders.iter().any(|feeder| feeds(&feeder.edges, gap))
        });
        let near = gaps().all(|gap| gap.runway <= MAX_UNPROVEN_LAG);
        if moving
            && (near || self.is_live(engine) || self.capabilities(engine, now).seeks == Seeks::Yes)
        {
            feeders
        } else {
            Vec::new()
        }
    }

    pub(super) fn is_fed(&self, engine: &Engine, now: Instant, look_aheads: &[LookAhead]) -> bool {
        !self.feeders(engine, now, look_aheads).is_empty()
    }

    /// Whether an earlier viewer's fill is level with this one's, and will do for both.
    pub(super) fn is_second_feeder(&self, engine: &Engine, now: Instant) -> bool {
        let own = &self.sharing.published;
        let does_for_both = |other: &Feeder| {
            other.viewer < self.id
                && !other.leaving
                && own.iter().all(|edge| other.edges.contains(edge))
        };
        !own.is_empty() && self.other_feeders(engine, now).any(does_for_both)
    }

    /// For a viewer whose gaps `feeders` are pushing away.
    pub(super) fn follow(
        &mut self,
        engine: &mut Engine,
        now: Instant,
        request: &Request,
        feeders: &[Feeder],
        settled: bool,
    ) -> Course {
        let seeks = self.capabilities(engine, now).seeks;
        let depends = request.slack < MIN_SLACK || seeks != Seeks::Yes;
        let can_relieve = self.is_live(engine) || seeks != Seeks::No;
        if depends {
            self.crowd(engine)
                .set_dependant(self.id, feeders.iter().map(|feeder| feeder.viewer).collect());
        }
        let is_ahead = can_relieve
            && self.origin_is_playing()
            && self.crowd(engine).is_relieving(self.id, now);
        let is_level = feeders
            .iter()
            .any(|feeder| self.sharing.published.iter().any(|edge| feeder.edges.contains(edge)));
        let is_proving = self.steering.unresolved && self.fill.is_some() && seeks == Seeks::Unknown;
        if is_ahead || is_proving || (is_level && !self.is_second_feeder(engine, now)) {
            return Course::Keep;
        }
        let feeder = &feeders[0];

        // The origin may go back a GOP from there, and must still be ahead of the feeder.
        let gop = self.gop(engine).max(USUAL_GOP) * (1 + i64::from(self.sharing.attempts));
        let from = feeder.position + gop + self.steering.round_trip * 2 + RELIEF_MARGIN;
        let in_title = self
            .title(engine)
            .identity
            .duration
            .is_none_or(|duration| from + RELIEF_MARGIN < duration);
        if !depends || feeders.iter().any(|feeder| !feeder.leaving) {
            self.sharing.attempts = 0;
        } else if can_relieve
            && in_title
            && settled
            && self.crowd(engine).volunteer(self.id, now, now + gop + RELIEF_PATIENCE)
        {
            self.sharing.attempts = self.sharing.attempts.saturating_add(1).min(4);
            return Course::GoAhead(from);
        }
        Course::Halt
    }

    /// As [`Self::look_ahead`], but a viewer with no time to fetch what another's fill has just
    /// lost steps over it as that one did.
    pub(super) fn look_ahead_with_others(
        &mut self,
        engine: &mut Engine,
        now: Instant,
    ) -> Vec<LookAhead> {
        const MAX_ROUNDS: usize = 32;
        let mut look_aheads = self.look_ahead(engine, now);
        for _ in 0..MAX_ROUNDS {
            let too_late = self
                .plan(engine, now, &look_aheads)
                .is_some_and(|request| request.slack < -MIN_SLACK / 2);
            let shared = |(track, look_ahead): (usize, &LookAhead)| {
                let (crowd, gap) = (engine.crowds.get(&self.reader.title())?, look_ahead.gap?);
                let gap_skips = crowd.gap_skips(now, self.key.tracks[track].number);
                Some((
                    track,
                    gap_skips.filter(|gap_skip| gap_skip.from == gap.splice_point.id).last()?,
                ))
            };
            let Some((track, gap_skip)) =
                look_aheads.iter().enumerate().find_map(shared).filter(|_| too_late)
            else {
                break;
            };
            self.add_gap_skip(track, gap_skip);
            look_aheads = self.look_ahead(engine, now);
        }
        look_aheads
    }

    /// Where a new fill of a live title starts, if the title has begun.
    pub(super) fn live_position(&self, engine: &Engine, now: Instant) -> Option<Micros> {
        let fed = self
            .other_feeders(engine, now)
            .map(|feeder| feeder.position + Micros::between(feeder.heard, now))
            .next();
        let newest = self.title(engine).starting_in(-Micros::FOREVER, Micros::FOREVER).next_back();
        let idle =
            self.steering.stuck_since.map_or(Micros::ZERO, |since| Micros::between(since, now));
        let stopped = newest
            .and_then(|id| engine.cache.segment(id))
            .map(|segment| segment.meta.to.position + idle);
        fed.or(stopped).filter(|_| self.is_live(engine))
    }

    fn other_feeders<'a>(
        &self,
        engine: &'a Engine,
        now: Instant,
    ) -> impl Iterator<Item = &'a Feeder> + use<'a> {
        let viewer = self.id;
        engine
            .crowds
            .get(&self.reader.title())
            .into_iter()
            .flat_map(move |crowd| crowd.feeders(viewer, now))
    }

    /// Only a fill that we could keep going after its viewer has left is offered to others.
    fn own_edges<'a>(&'a self, engine: &'a Engine) -> impl Iterator<Item = SplicePointId> + 'a {
        let lasting = self
            .wish
            .is_some_and(|wish| wish.can_sign && (wish.until.is_none() || self.playout.is_some()));
        let fill =
            self.fill.as_ref().filter(|_| lasting && !matches!(self.origin, Origin::Halting));
        fill.into_iter().flat_map(|fill| fill.edges(&engine.cache))
    }
}
