//! One viewer's use of siblings: how far ahead to borrow, and how far to rely on it.

use std::rc::Rc;
use std::time::Instant;

use super::share::USUAL_GOP;
use super::{CLAIM, PlayRequest, Start, Viewing};
use crate::cache::Freshness;
use crate::cluster::Stock;
use crate::engine::handover::Request;
use crate::engine::loan::Errand;
use crate::engine::look_ahead::LookAhead;
use crate::engine::origins::Seeks;
use crate::engine::{Engine, lead_track};
use crate::wire::Micros;

/// The longest that a viewer's request waits for a sibling.
const PATIENCE: Micros = Micros::millis(500);
/// How often a request that is waiting should be tried.
pub const SIBLING_POLL: Micros = Micros::millis(2);
/// Besides two GOPs: enough to give up on one sibling, try another, and still hand over in time.
const RUNWAY: Micros = Micros::secs(5);
/// With this much time in hand, a play need not wait for more.
const SPARE: Micros = Micros::secs(2);
/// Trying out an origin costs a few seconds of a title. With less than this left, it is cheaper to
/// borrow all the rest at once.
const SHORT: Micros = Micros::secs(120);

#[derive(Debug)]
pub(super) struct Borrowing {
    errand: Rc<Errand>,
    reach: Micros,
    /// For a request that has yet to be accepted: its target, and when it came.
    opening: Option<(Micros, Instant)>,
}

impl Viewing {
    /// Whether to put off [`Self::propose`] for a moment, because a sibling is sending the start.
    pub fn awaits_loan(&mut self, engine: &mut Engine, now: Instant, wish: PlayRequest) -> bool {
        let target = match wish.start {
            Start::At(target) => target,
            Start::Here if self.origin_at.is_none() && self.playout.is_none() => Micros::ZERO,
            Start::Here => return false,
        };
        let Some(reach) = self.reach(engine, now, wish, target) else { return false };
        let playout = self.enter(engine, now, Start::At(target), false);
        let plan = playout.map(|it| self.plan(engine, now, &self.look_from(engine, now, &it)));
        if let Some(None) = plan {
            return false;
        }
        let same = self
            .borrowing
            .as_ref()
            .and_then(|it| Some((it, it.opening.filter(|it| it.0 == target)?.1)));
        let since = same.map_or(now, |(_, since)| since);
        // The first segments may show that the title's GOP is longer than usual.
        if same.is_none_or(|(it, _)| it.errand.news().is_settled && it.reach < reach) {
            engine.cache.claim_from(&mut self.reader, target - reach.min(CLAIM));
            self.send_errand(engine, reach, Some((target, since)))
                .window
                .set(Some((target, target + reach)));
        }
        let has_runway = plan.flatten().is_some_and(|request| request.slack >= SPARE)
            && (reach < Micros::FOREVER || self.is_promised(engine, now, wish));
        let is_settled = self.borrowing.as_ref().is_some_and(|it| it.errand.news().is_settled);
        !(has_runway || is_settled || now >= since + PATIENCE)
    }

    /// The request that was waiting goes on.
    pub(super) fn end_opening(&mut self) {
        self.borrowing.iter_mut().for_each(|borrowing| borrowing.opening = None);
    }

    /// Says what is missing within reach of the viewer, or of its fill if that is further on.
    pub(super) fn tend_loan(
        &mut self,
        engine: &mut Engine,
        now: Instant,
        look_aheads: &[LookAhead],
        request: Option<&Request>,
    ) {
        if self
            .borrowing
            .as_ref()
            .is_some_and(|it| it.opening.is_some_and(|(_, since)| now < since + PATIENCE))
        {
            return;
        }
        let filled = self.fill.as_ref().map(|fill| fill.position(lead_track(&self.key.tracks)));
        let gap =
            look_aheads.iter().filter_map(|look_ahead| look_ahead.gap).min_by_key(|gap| gap.runway);
        let edge = match (self.position(), gap) {
            (Some(position), Some(gap)) => {
                let lead =
                    filled.map_or(Micros::ZERO, |filled| (filled - position).max(Micros::ZERO));
                Some((gap.splice_point.position, gap.runway - lead))
            }
            (None, _) if self.watching => filled.map(|filled| (filled, Micros::ZERO)),
            _ => None,
        };
        let reach =
            edge.zip(self.wish).and_then(|((from, _), wish)| self.reach(engine, now, wish, from));
        let (Some((from, runway)), Some(reach)) = (edge, reach) else {
            return self.borrowing.iter().for_each(|it| it.errand.window.set(None));
        };
        // A still picture is asked for from before it began, which takes a longer runway.
        let needed = request.zip(gap).map(|(request, gap)| gap.runway - request.slack + SPARE * 2);
        let short_by = reach.max(needed.unwrap_or_default().min(CLAIM)) - runway;
        let generation = self.title(engine).generation();
        let errand = match self.borrowing.as_mut().filter(|it| it.errand.is_for(generation)) {
            Some(borrowing) => {
                borrowing.reach = reach;
                &borrowing.errand
            }
            None => self.send_errand(engine, reach, None),
        };
        errand.window.set((short_by > Micros::ZERO).then_some((from, from + short_by)));
    }

    /// Whether a sibling is pushing this viewer's gap away.
    pub(super) fn is_lent(&self, now: Instant) -> bool {
        self.borrowing.as_ref().is_some_and(|borrowing| borrowing.errand.is_lending(now))
    }

    /// Whether all the rest is on its way, so that an origin that is not known to seek need not be
    /// asked ahead of time.
    pub(super) fn is_promised(&self, engine: &Engine, now: Instant, wish: PlayRequest) -> bool {
        let is_coming = |it: &Borrowing| {
            it.reach == Micros::FOREVER
                && it.errand.news().is_complete
                && !it.errand.news().has_failed
        };
        self.borrowing.as_ref().is_some_and(is_coming) && self.could_hand_over(engine, now, wish)
    }

    /// How far beyond `position` to borrow. `None` if no sibling can help.
    fn reach(
        &self,
        engine: &Engine,
        now: Instant,
        wish: PlayRequest,
        position: Micros,
    ) -> Option<Micros> {
        let (title, tracks) =
            (self.title(engine), self.key.tracks.iter().map(|track| track.number));
        let lenders = engine.directory.lenders(&self.identity, Stock::mask(tracks), now);
        let is_open = matches!(title.freshness(), Freshness::Checked(_) | Freshness::Provisional);
        let &(_, stock) = lenders.first().filter(|_| is_open && wish.plain && !wish.offline)?;
        let left = title.identity.duration.unwrap_or(stock.end()) - position;
        let is_proven = self.capabilities(engine, now).seeks == Seeks::Yes;
        let whole = (stock.bytes <= engine.cache.allowance() / 2).then_some(Micros::FOREVER);
        let runway = self.gop(engine).max(USUAL_GOP) * 2 + RUNWAY;
        match self.could_hand_over(engine, now, wish) {
            true => whole.filter(|_| !is_proven && left <= SHORT).or(Some(runway)),
            false => whole,
        }
    }

    pub(super) fn could_hand_over(&self, engine: &Engine, now: Instant, wish: PlayRequest) -> bool {
        self.can_halt(engine, now, wish) && self.capabilities(engine, now).seeks != Seeks::No
    }

    fn send_errand(
        &mut self,
        engine: &mut Engine,
        reach: Micros,
        opening: Option<(Micros, Instant)>,
    ) -> &Errand {
        let tracks = self.key.tracks.iter().map(|track| track.number).collect();
        let (generation, is_play) = (self.title(engine).generation(), self.borrowing.is_none());
        let errand = Rc::new(Errand::new(self.identity.clone(), generation, tracks, is_play));
        engine.errands.push(errand.clone());
        &self.borrowing.insert(Borrowing { errand, reach, opening }).errand
    }
}
