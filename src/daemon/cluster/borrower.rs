//! Fetching from siblings: ahead of a viewer, and to keep.

use std::net::SocketAddr;
use std::rc::Rc;
use std::time::{Duration, Instant};

use hyper::body::Bytes;
use serde::Serialize;
use tokio::sync::Mutex;
use tokio::time::{sleep, sleep_until};

use super::{Cluster, LOOK_EVERY};
use crate::cache::TitleKey;
use crate::cluster::{Mark, Pull};
use crate::engine::loan::{Errand, Loan, Lot, Objection, Query, Window};
use crate::metrics::Purpose;
use crate::upstream::peer::Route;
use crate::wire::Micros;

/// Long enough for the viewing to have seen what the last round brought.
const BETWEEN_ROUNDS: Duration = Duration::from_millis(250);
const AFTER_NOTHING: Duration = Duration::from_millis(750);
/// For the disk to catch up.
const MAX_WAIT_FOR_DISK: Duration = Duration::from_secs(2);

/// Why nothing more comes from a sibling for now.
enum Halt {
    Failed,
    Objection(Objection),
}

impl Cluster {
    /// Returns once the viewing has let go of the errand.
    pub async fn run_errand(self: Rc<Self>, errand: Errand) {
        // The sibling that all of our copy has come from, so that a check of ours holds for its too.
        let mut sole_source = None;
        while !errand.is_closed(&self.local.engine.borrow()) {
            if let Some(window) = self.local.engine.with(|engine| errand.begin_round(engine)) {
                let lenders =
                    self.local.engine.with(|engine| errand.lenders(engine, Instant::now(), window));
                let mut has_gained = false;
                for lender in lenders {
                    let outcome = self
                        .borrow(&errand, lender, window, &mut sole_source, &mut has_gained)
                        .await;
                    self.note(lender, outcome.err());
                    if has_gained {
                        break;
                    }
                }
                self.local.engine.with(|engine| errand.settle(engine, Instant::now(), has_gained));
                if !errand.is_lending(Instant::now()) {
                    sleep(AFTER_NOTHING).await;
                }
            }
            sleep(BETWEEN_ROUNDS).await;
            if let Some((lender, loan)) = &sole_source
                && let Some(news) =
                    self.local.engine.with(|engine| loan.confirmation(engine, Instant::now()))
            {
                let _ = self.ask(*lender, Route::Confirm, &news).await;
                sole_source = None;
            }
        }
    }

    pub(super) async fn pull(self: Rc<Self>, pull: Pull) {
        let outcome = self.copy(pull).await;
        self.local.engine.with(|engine| {
            let mark = outcome.as_ref().ok().copied();
            self.keeper.borrow_mut().pulled(&mut engine.cache, pull, mark, Instant::now())
        });
        self.note(pull.from, outcome.err());
    }

    async fn borrow(
        &self,
        errand: &Errand,
        lender: SocketAddr,
        (mut from, until): Window,
        sole_source: &mut Option<(SocketAddr, Loan)>,
        has_gained: &mut bool,
    ) -> Result<(), Halt> {
        loop {
            let query = self.local.engine.with(|engine| errand.query(engine, (from, until)));
            let loan = self.loan(lender, &query).await?;
            self.local
                .engine
                .with(|engine| errand.note_offer(engine, Instant::now(), loan.offer.is_complete));
            for lot in loan
                .offer
                .lots
                .iter()
                .take_while(|_| !errand.is_closed(&self.local.engine.borrow()))
            {
                let is_first = self.holds_nothing_of(&query.key);
                if self.fetch(lender, &loan, lot, Purpose::Viewer).await?.is_some() {
                    self.local
                        .engine
                        .with(|engine| errand.note_gain(engine, Instant::now(), lender));
                    sole_source.take_if(|(other, _)| *other != lender);
                    *sole_source = is_first.then(|| (lender, loan.clone())).or(sole_source.take());
                    *has_gained = true;
                }
            }
            match loan
                .offer
                .resumes_at()
                .filter(|&next| next > from && !errand.is_closed(&self.local.engine.borrow()))
            {
                Some(next) => from = next,
                None => return Ok(()),
            }
        }
    }

    async fn copy(&self, Pull { key, from: lender, since }: Pull) -> Result<Mark, Halt> {
        let (mut from, mut mark) = (-Micros::FOREVER, None);
        loop {
            let query = self
                .local
                .engine
                .with(|engine| engine.query(key, (from, Micros::FOREVER), Some(since)));
            let loan = self.loan(lender, &query).await?;
            for lot in &loan.offer.lots {
                sleep_until(self.copying_resumes.get().into()).await;
                let is_first = self.holds_nothing_of(&key);
                let Some(bytes) = self.fetch(lender, &loan, lot, Purpose::Placement).await? else {
                    continue;
                };
                let rate =
                    self.local.config.get().cluster.as_ref().unwrap_or(&self.settings).copy_rate;
                let took = Duration::from_secs_f64(bytes as f64 / rate.0 as f64);
                self.copying_resumes.update(|resumes| resumes.max(Instant::now()) + took);
                // For the play that brought it to the sibling, or our policy would not let it in.
                self.local.engine.with(|engine| {
                    let (id, unix_now) =
                        (engine.cache.id_of(&key), engine.calendar.unix_at(Instant::now()));
                    id.filter(|_| is_first)
                        .into_iter()
                        .for_each(|id| engine.cache.count_play(id, unix_now));
                });
            }
            let first = *mark.get_or_insert(loan.offer.mark);
            match loan.offer.resumes_at().filter(|&next| next > from) {
                Some(next) => from = next,
                None => return Ok(first),
            }
        }
    }

    async fn loan(&self, lender: SocketAddr, query: &Query) -> Result<Loan, Halt> {
        let offer = self.ask(lender, Route::Offer, query).await?.ok_or(Halt::Failed)?;
        let loan =
            self.local.engine.with(|engine| Loan::new(engine, Instant::now(), query, &offer));
        loan.map_err(Halt::Objection)
    }

    /// The bytes gained, if the lot was of use and the sibling still had it.
    async fn fetch(
        &self,
        lender: SocketAddr,
        loan: &Loan,
        lot: &Lot,
        purpose: Purpose,
    ) -> Result<Option<u64>, Halt> {
        let (local, turn) = (&self.local, self.turn(loan.offer.identity.key));
        let _turn = turn.lock().await;
        let order = local.engine.with(|engine| loan.order(engine, Instant::now(), lot));
        let Some(order) = order.map_err(Halt::Objection)? else {
            // An offer has hundreds of lots, and packets are due meanwhile.
            tokio::task::consume_budget().await;
            return Ok(None);
        };
        let began = Instant::now();
        while !local.engine.with(|engine| engine.cache.is_ready_to_import()) {
            if began.elapsed() > MAX_WAIT_FOR_DISK {
                return Err(Halt::Objection(Objection::NoRoom));
            }
            sleep(LOOK_EVERY).await;
        }
        let _permit = self.fetches.acquire().await;
        let Some(parcel) = self.ask(lender, Route::Segment, &order).await? else { return Ok(None) };
        local.engine.with(|engine| {
            let gain = loan.take(engine, Instant::now(), &parcel).map_err(Halt::Objection)?;
            local.engine.metrics().borrowed_bytes.of(purpose).inc_by(gain.unwrap_or(0));
            engine
                .directory
                .note_borrowed(lender, gain.filter(|_| purpose == Purpose::Viewer).unwrap_or(0));
            Ok(gain)
        })
    }

    async fn ask(
        &self,
        sibling: SocketAddr,
        route: Route,
        question: &impl Serialize,
    ) -> Result<Option<Bytes>, Halt> {
        // It may have failed someone else while this waited for its turn.
        let is_reachable = self.local.engine.with(|engine| {
            engine.directory.sibling(sibling).is_some_and(|it| it.is_reachable(Instant::now()))
        });
        if !is_reachable {
            return Err(Halt::Failed);
        }
        let answer = self.client.ask(sibling, route, question).await;
        answer.map_err(|error| self.shun(sibling, &error)).map_err(|()| Halt::Failed)
    }

    fn note(&self, lender: SocketAddr, halt: Option<Halt>) {
        match halt {
            Some(Halt::Objection(objection @ Objection::Damaged(_))) => {
                self.shun(lender, &objection)
            }
            Some(Halt::Objection(objection)) => log::debug!("nothing from {lender}: {objection}"),
            Some(Halt::Failed) | None => {}
        }
    }

    pub(super) fn shun(&self, sibling: SocketAddr, why: &dyn std::error::Error) {
        self.local.engine.metrics().sibling_errors.inc();
        if self.local.engine.with(|engine| engine.directory.note_failure(sibling, Instant::now())) {
            log::warn!("sibling {sibling} is left alone for a while: {why}");
        }
    }

    fn holds_nothing_of(&self, key: &TitleKey) -> bool {
        self.local
            .engine
            .with(|engine| engine.cache.find(key).is_none_or(|it| it.segment_count() == 0))
    }

    fn turn(&self, key: TitleKey) -> Rc<Mutex<()>> {
        let mut turns = self.turns.borrow_mut();
        turns.retain(|_, turn| turn.strong_count() > 0);
        let turn = turns.get(&key).and_then(std::rc::Weak::upgrade).unwrap_or_default();
        turns.insert(key, Rc::downgrade(&turn));
        turn
    }
}
