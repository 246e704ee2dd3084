//! Another box, with viewers and an origin of its own, that lends to this one.

use std::net::SocketAddr;
use std::time::Instant;

use millpond::cluster::{Keeper, Member};
use millpond::engine::Engine;
use millpond::engine::loan::{Errand, Loan, Objection, Parcel, Window};

use super::{Micros, World, fork};

const ROUND: Micros = Micros::millis(250);

pub struct Sibling {
    pub world: World,
    pub is_up: bool,
    /// The share of its parcels that have a bit flipped on the way.
    pub damage: f64,
    pub objections: Vec<Objection>,
    pub last_loan: Option<Loan>,
    rng: fastrand::Rng,
    keeper: Keeper,
    errands: Vec<Errand>,
    last_round: Instant,
}

fn address(number: u8) -> SocketAddr {
    ([203, 0, 113, number], 9555).into()
}

impl Sibling {
    pub fn join(mut world: World, borrower: &mut Engine, now: Instant) -> Self {
        for (engine, own) in [(&mut world.engine, 1), (&mut *borrower, 2)] {
            engine.directory.set_member(address(1), Some(Member::default()));
            engine.directory.own = Some(address(own));
        }
        let (keeper, errands, objections, last_loan) = Default::default();
        let mut sibling = Self {
            world,
            is_up: true,
            damage: 0.0,
            objections,
            last_loan,
            rng: fork(),
            keeper,
            errands,
            last_round: now,
        };
        sibling.step(borrower, now);
        sibling
    }

    pub fn deadline(&self, borrower: &Engine, now: Instant) -> Instant {
        if borrower.has_new_peer_fetch() { now } else { self.last_round + ROUND }
    }

    pub fn step(&mut self, borrower: &mut Engine, now: Instant) {
        self.world.run(Micros::between(std::mem::replace(&mut self.last_round, now), now));
        let World { engine: lender, now: then, .. } = &mut self.world;
        self.keeper.poll(
            &mut lender.cache,
            &mut lender.directory,
            (*then, lender.calendar.unix_at(*then)),
        );
        for key in std::mem::take(&mut self.keeper.untold) {
            borrower.directory.set_stock(
                key,
                address(1),
                lender.directory.stock(&key, address(1)).cloned(),
            );
        }

        let mut errands = std::mem::take(&mut self.errands);
        errands.extend(std::iter::from_fn(|| Errand::poll(borrower)));
        errands.retain(|errand| !errand.is_closed(borrower));
        for errand in &errands {
            if let Some(window) = errand.begin_round(borrower) {
                let mut has_gained = false;
                if self.is_up && !errand.lenders(borrower, now, window).is_empty() {
                    let outcome = self.lend(borrower, now, errand, window, &mut has_gained);
                    self.objections.extend(outcome.err());
                }
                errand.settle(borrower, now, has_gained);
            }
        }
        self.errands = errands;
    }

    fn lend(
        &mut self,
        borrower: &mut Engine,
        now: Instant,
        errand: &Errand,
        window: Window,
        has_gained: &mut bool,
    ) -> Result<(), Objection> {
        let query = errand.query(borrower, window);
        let Some(offer) = self.world.engine.offer(self.world.now, &query) else { return Ok(()) };
        let loan = Loan::new(borrower, now, &query, &offer.encode())?;
        errand.note_offer(borrower, now, loan.offer.is_complete);
        self.last_loan = Some(loan.clone());
        for lot in &loan.offer.lots {
            let Some(order) = loan.order(borrower, now, lot)? else { continue };
            let first = self.world.engine.parcel(&order);
            self.world.serve_disk();
            let Parcel::Ready(mut parcel) = self.world.engine.parcel(&order) else { continue };
            drop(first);
            if self.rng.f64() < self.damage {
                let at = self.rng.usize(1..parcel.len());
                parcel[at] ^= 1 << self.rng.u8(..8);
            }
            if loan.take(borrower, now, &parcel)?.is_some() {
                errand.note_gain(borrower, now, address(1));
                *has_gained = true;
            }
        }
        Ok(())
    }
}
