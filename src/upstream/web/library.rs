//! The titles that are open, or were lately: an index is fetched once, and then only checked.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use hyper::Uri;
use tokio::sync::{Mutex, OwnedSemaphorePermit, Semaphore};

use super::file::File;
use super::http::Client;
use super::reader::Ledger;
use super::title::Title;
use super::{Error, mount};
use crate::config::Web;
use crate::metrics::Metrics;
use crate::wire::rtsp::url;

/// For all indexes. A two-hour film's takes about 5 MiB.
const MAX_INDEX_BYTES: usize = 32 << 20;
const MAX_IDLE_TITLES: usize = 64;

/// What all connections to the box's RTSP server share.
pub struct Library {
    metrics: Metrics,
    clients: RefCell<Vec<Rc<Client>>>,
    /// The most recently used last.
    slots: RefCell<Vec<Rc<Slot>>>,
    index_room: Arc<Semaphore>,
    pub(super) ledger: Rc<Ledger>,
}

/// Viewers who ask for one file at once take turns, so that the later ones find it open.
struct Slot {
    url: Uri,
    client: Rc<Client>,
    open: Mutex<Option<Open>>,
}

#[derive(Clone)]
pub(super) struct Open {
    pub title: Rc<Title>,
    pub may_store: bool,
    fresh_until: Instant,
}

impl Library {
    pub fn new(metrics: &Metrics) -> Self {
        Self {
            metrics: metrics.clone(),
            clients: RefCell::default(),
            slots: RefCell::default(),
            index_room: Arc::new(Semaphore::new(MAX_INDEX_BYTES)),
            ledger: Rc::new(Ledger {
                held: Cell::new(0),
                unplayed: metrics.web_unplayed_bytes.clone(),
            }),
        }
    }

    /// The title that a viewer means by `asked`, once the web server has agreed.
    pub(super) async fn open(&self, mounts: &[Web], asked: &str) -> Result<Open, Error> {
        let (arrived, slot) = (Instant::now(), self.slot(mounts, url::path(asked))?);
        let mut open = slot.open.lock().await;
        let known = open.take().filter(|open| open.may_store && !open.title.file().is_stale.get());
        *open = known.clone();
        if let Some(fresh) = known.as_ref().filter(|known| arrived < known.fresh_until) {
            return Ok(fresh.clone());
        }
        let version = known.as_ref().map(|known| &known.title.file().version);
        let (file, terms) = File::open(&slot.client, &slot.url, version).await?;
        let title = match (file, known) {
            (None, Some(known)) => known.title,
            (file, known) => {
                drop((known, open.take()));
                Rc::new(Title::open(self, file.ok_or(Error::Changed)?, asked).await?)
            }
        };
        // Without a validator, a new version could not be told from the stored one.
        let may_store =
            terms.may_store && title.file().version.is_known() || slot.client.web.ignore_no_cache;
        Ok(open
            .insert(Open { title, may_store, fresh_until: Instant::now() + terms.fresh_for })
            .clone())
    }

    /// Memory for an index, which is given back when the permit is dropped.
    pub(super) fn reserve(&self, bytes: u64) -> Result<OwnedSemaphorePermit, Error> {
        let bytes = u32::try_from(bytes).map_err(|_| Error::Full)?;
        loop {
            match self.index_room.clone().try_acquire_many_owned(bytes) {
                Ok(permit) => return Ok(permit),
                Err(_) if self.forget_idle(0) => {}
                Err(_) => return Err(Error::Full),
            }
        }
    }

    fn slot(&self, mounts: &[Web], path: &str) -> Result<Rc<Slot>, Error> {
        let within = mounts.iter().filter(|web| path.starts_with(&web.mount));
        let web = within.max_by_key(|web| web.mount.len()).ok_or(Error::NoMount)?;
        let (url, client) =
            (mount::locate(web, &path[web.mount.len()..])?, self.client(mounts, web));
        while self.forget_idle(MAX_IDLE_TITLES) {}
        let mut slots = self.slots.borrow_mut();
        let slot = match slots
            .iter()
            .position(|slot| slot.url == url && Rc::ptr_eq(&slot.client, &client))
        {
            Some(index) => slots.remove(index),
            None => Rc::new(Slot { url, client, open: Mutex::new(None) }),
        };
        Ok(slots.push_mut(slot).clone())
    }

    /// A mount that a reload has changed starts afresh.
    fn client(&self, mounts: &[Web], web: &Web) -> Rc<Client> {
        let mut clients = self.clients.borrow_mut();
        clients.retain(|client| mounts.contains(&client.web));
        clients.iter().find(|client| client.web == *web).cloned().unwrap_or_else(|| {
            clients
                .push_mut(Rc::new(Client::new(web.clone(), self.metrics.web_bytes.clone())))
                .clone()
        })
    }

    /// Closes the least recently used title that nobody is using, if there are more than `kept`.
    fn forget_idle(&self, kept: usize) -> bool {
        let is_idle = |slot: &Rc<Slot>| {
            let unused = |open: &Open| Rc::strong_count(&open.title) == 1;
            Rc::strong_count(slot) == 1
                && slot.open.try_lock().is_ok_and(|open| open.iter().all(unused))
        };
        let mut slots = self.slots.borrow_mut();
        let idle: Vec<_> = (0..slots.len()).filter(|&index| is_idle(&slots[index])).collect();
        idle.get(kept).map(|_| slots.remove(idle[0])).is_some()
    }
}
