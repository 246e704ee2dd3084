//! The list of preloads, running and ended.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::net::IpAddr;
use std::rc::Rc;

use serde::{Deserialize, Serialize};

use super::progress::PinBefore;
use crate::admin::api::{self, PreloadState};
use crate::cache::{Scope, TitleKey};
use crate::config::Url;

pub(super) const MAX_RUNNING: usize = 16;
/// Those that have ended are remembered until this many are listed.
const MAX_LISTED: usize = 128;

/// What a job and the admin port share.
#[derive(Serialize, Deserialize)]
pub(super) struct Ticket {
    pub order: api::NewPreload,
    pub report: RefCell<api::Preload>,
    /// A job sets this when it starts, so it is left out of a snapshot.
    #[serde(skip)]
    pub key: Cell<Option<TitleKey>>,
    /// The origin that a job has a session with, or is about to.
    #[serde(skip)]
    pub host: Cell<Option<IpAddr>>,
    /// The job has more than one session there.
    #[serde(skip)]
    pub has_extras: Cell<bool>,
    pub cancelled: Cell<bool>,
    pub pin_before: Cell<PinBefore>,
    /// The id of the preload at the sibling in the report, if it has been handed on.
    pub id_at_sibling: Cell<Option<u64>>,
}

/// Oldest first.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Tickets(RefCell<VecDeque<Rc<Ticket>>>);

impl Ticket {
    pub fn is_running(&self) -> bool {
        self.report.borrow().state == PreloadState::Running
    }
}

impl Tickets {
    pub fn list(&self) -> Vec<api::Preload> {
        self.0.borrow().iter().map(|ticket| ticket.report.borrow().clone()).collect()
    }

    /// Takes over the list of a snapshot, and returns those that are running.
    pub fn resume(&self, saved: &Self) -> Vec<Rc<Ticket>> {
        self.0.swap(&saved.0);
        self.0.borrow().iter().filter(|ticket| ticket.is_running()).cloned().collect()
    }

    pub fn cancel(&self, id: u64) -> Option<api::Preload> {
        let tickets = self.0.borrow();
        let ticket = tickets.iter().find(|ticket| ticket.report.borrow().id == id)?;
        ticket.cancelled.set(true);
        Some(ticket.report.borrow().clone())
    }

    pub fn report(&self, id: u64) -> Option<api::Preload> {
        self.list().into_iter().find(|report| report.id == id)
    }

    /// Those that are fetching what has been purged.
    pub fn cancel_all(&self, scope: Scope) {
        for ticket in self.0.borrow().iter() {
            if scope == Scope::All || ticket.key.get().map(Scope::Title) == Some(scope) {
                ticket.cancelled.set(true);
            }
        }
    }

    pub fn running(&self, key: TitleKey) -> Option<Rc<Ticket>> {
        let has_it = |ticket: &&Rc<Ticket>| ticket.key.get() == Some(key) && ticket.is_running();
        self.0.borrow().iter().find(has_it).cloned()
    }

    pub fn running_at(&self, host: IpAddr) -> Vec<Rc<Ticket>> {
        let is_there =
            |ticket: &&Rc<Ticket>| ticket.host.get() == Some(host) && ticket.is_running();
        self.0.borrow().iter().filter(is_there).cloned().collect()
    }

    pub fn add(&self, url: &Url, order: api::NewPreload) -> Option<Rc<Ticket>> {
        let mut tickets = self.0.borrow_mut();
        if tickets.iter().filter(|ticket| ticket.is_running()).count() >= MAX_RUNNING {
            return None;
        } else if tickets.len() >= MAX_LISTED {
            let oldest = tickets.iter().position(|ticket| !ticket.is_running())?;
            tickets.remove(oldest);
        }
        // Random, so that no id means another preload after a restart. JavaScript holds 53 bits.
        let id = fastrand::u64(1..1 << 53);
        let report = api::Preload { id, title: url.to_string(), ..api::Preload::default() };
        tickets.push_back(Rc::new(Ticket {
            order,
            report: report.into(),
            key: Cell::default(),
            host: Cell::default(),
            has_extras: Cell::default(),
            cancelled: Cell::default(),
            pin_before: Cell::default(),
            id_at_sibling: Cell::default(),
        }));
        tickets.back().cloned()
    }
}
