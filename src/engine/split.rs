//! Decides when a preload has extra sessions, so as to fetch several ranges at once.
//!
//! First one extra session makes a trial. If that is passed, each further range gets a session. The
//! trial's own is ended only when all of those are playing, so the origin is then known to have room
//! for one viewer more. As soon as a viewer has taken that, all extra sessions make way.

use std::net::IpAddr;
use std::ops::Range;

use super::delivery::extras::Prospect;
use super::planner::ranges;
use super::{Assignment, Engine, ExtraState, PreloadHandle};
use crate::cache::Tiers;
use crate::clock::Instant;
use crate::wire::Micros;

/// The extra sessions of one preload.
///
/// Its owner keeps a list of them, in the order of their opening. It calls [`poll`](Self::poll) a few
/// times a second, and carries out the answer.
#[derive(Debug)]
pub struct Split {
    host: IpAddr,
    stage: Stage,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Stage {
    /// There is no extra session.
    Waiting,
    Trying,
    /// The sessions for the ranges are being opened.
    Opening,
    Fetching,
    /// There will be no more extra sessions.
    Over,
}

/// What the owner of a [`Split`] is to do.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum SplitStep {
    Wait,
    /// Open a session for each of these, and add it to the list.
    Open(Vec<Assignment>),
    /// End the first session, and take it off the list.
    EndTrial,
    /// End every session, and empty the list.
    EndAll,
}

impl Split {
    /// `host` is the origin's address.
    pub fn new(host: IpAddr) -> Self {
        Self { host, stage: Stage::Waiting }
    }

    /// `ranges` is how many may be fetched at once, counting that of the `main` session.
    pub fn poll(
        &mut self,
        engine: &mut Engine,
        now: Instant,
        main: &PreloadHandle,
        extras: &[ExtraState],
        ranges: usize,
    ) -> SplitStep {
        if extras.contains(&ExtraState::Failed) {
            self.give_up(engine, now);
            return SplitStep::EndAll;
        }
        if self.stage == Stage::Over || engine.origins.wants_one_session(self.host, now) {
            return SplitStep::Wait;
        }
        if ranges <= 1 || engine.titles.has_viewer_at(self.host) {
            self.stage = Stage::Waiting;
            return SplitStep::EndAll;
        }
        let (stage, step) = match self.stage {
            Stage::Waiting => match divide(engine, now, main, ranges) {
                None => return SplitStep::Wait,
                Some(assignments) if assignments.is_empty() => (Stage::Over, SplitStep::Wait),
                Some(_) => (Stage::Trying, SplitStep::Open(vec![Assignment::Trial])),
            },
            _ if extras.contains(&ExtraState::Unproven) => return SplitStep::Wait,
            Stage::Trying => match divide(engine, now, main, ranges) {
                Some(assignments) => (Stage::Opening, SplitStep::Open(assignments)),
                None => (Stage::Waiting, SplitStep::EndAll),
            },
            Stage::Opening => (Stage::Fetching, SplitStep::EndTrial),
            Stage::Fetching | Stage::Over => return SplitStep::Wait,
        };
        self.stage = stage;
        step
    }

    /// Keeps preloads at this origin to one session for a while. The caller ends the extra ones.
    pub fn give_up(&mut self, engine: &mut Engine, now: Instant) {
        log::debug!("the origin {} is preloaded from with one session for now", self.host);
        engine.origins.learn_one_session(self.host, now);
        self.stage = Stage::Over;
    }
}

/// The ranges for extra sessions. Returns `None` if the main session is not ready for any.
fn divide(
    engine: &mut Engine,
    now: Instant,
    main: &PreloadHandle,
    ranges: usize,
) -> Option<Vec<Assignment>> {
    let Prospect { front, end, uncertainty } = main.prospect(engine, now)?;
    let title = engine.cache.title(main.upstream().title_id(engine));
    // Of a title that may not fit, the start is worth more than scattered ranges.
    let Tiers { ram, disk } = engine.cache.limits();
    let room = ram.max(disk).saturating_sub(engine.cache.pinned_bytes());
    if title.bytes_a_second() * (end - front).as_secs_f64() > room as f64 * 2.0 / 3.0 {
        return Some(Vec::new());
    }

    let mut missing: Vec<Range<Micros>> = Vec::new();
    let mut reached = front;
    for span in engine.cache.index().coverage(title).spans {
        if span.from > reached && span.from < end {
            missing.push(reached..span.from);
        }
        if span.from < end {
            reached = reached.max(span.to);
        }
    }
    if reached < end {
        missing.push(reached..end);
    }
    Some(ranges::divide(&missing, ranges - 1, uncertainty))
}
