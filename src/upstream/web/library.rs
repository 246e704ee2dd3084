//! The titles that are open, or were lately. A file's index is fetched once, and after that the web
//! server is only asked whether the file has changed.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use hyper::Uri;
use tokio::sync::{Mutex, OwnedSemaphorePermit, Semaphore};

use super::file::File;
use super::http::Client;
use super::pieces::Totals;
use super::reserve::ReadAhead;
use super::title::Title;
use super::{Error, mount};
use crate::clock::Instant;
use crate::config::Web;
use crate::metrics::Metrics;
use crate::wire::rtsp::url;

/// The memory for all indexes together. A two-hour film's takes about 5 MiB.
const MAX_INDEX_BYTES: usize = 32 << 20;
const MAX_IDLE_TITLES: usize = 64;

/// What all web upstreams share: HTTP connections, indexes and the memory for them.
pub struct Library {
    metrics: Metrics,
    clients: RefCell<Vec<Rc<Client>>>,
    /// The most recently used entry is the last.
    entries: RefCell<Vec<Rc<Entry>>>,
    index_memory: Arc<Semaphore>,
    pub(super) piece_totals: Rc<Totals>,
    pub read_ahead: Rc<ReadAhead>,
}

/// One file. Viewers who ask for it at once take turns, so that the later ones find it open.
struct Entry {
    url: Uri,
    client: Rc<Client>,
    open: Mutex<Option<OpenTitle>>,
}

/// A title, and what the web server last said about caching it.
#[derive(Clone)]
pub(super) struct OpenTitle {
    pub title: Rc<Title>,
    pub may_store: bool,
    fresh_until: Instant,
}

impl Library {
    pub fn new(metrics: &Metrics) -> Self {
        Self {
            metrics: metrics.clone(),
            clients: RefCell::default(),
            entries: RefCell::default(),
            read_ahead: Rc::default(),
            index_memory: Arc::new(Semaphore::new(MAX_INDEX_BYTES)),
            piece_totals: Rc::new(Totals::new(metrics.web_unplayed_bytes.clone())),
        }
    }

    /// Returns the title at one of the box's own URLs, once the web server has agreed.
    pub(super) async fn open(&self, mounts: &[Web], asked: &str) -> Result<OpenTitle, Error> {
        let arrived = Instant::now();
        let name = url::redacted(asked);
        let entry = self.entry(mounts, url::path(asked))?;
        let mut open = entry.open.lock().await;
        open.take_if(|known| !known.may_store || known.title.file().is_stale.get());
        if let Some(known) = &*open
            && arrived < known.fresh_until
        {
            log::debug!("{name}: the file is still fresh, so the web server is not asked");
            return Ok(known.clone());
        }

        let version = open.as_ref().map(|known| &known.title.file().version);
        let (changed, cache_control) = File::open(&entry.client, &entry.url, version).await?;
        let title = match changed {
            None => {
                log::debug!("{name}: the web server says that the file is unchanged");
                open.as_ref().ok_or(Error::Changed)?.title.clone()
            }
            Some(file) => {
                log::debug!("{name}: reading the index of a file of {} bytes", file.len());
                // The old index gives its memory back before the new one asks for any.
                *open = None;
                Rc::new(Title::open(self, file, &name).await?)
            }
        };
        // Without a validator, a new version could not be told from the stored one.
        let is_cacheable = cache_control.may_store && title.file().version.has_validator();
        let may_store = is_cacheable || entry.client.web.ignore_no_cache;
        if !may_store {
            log::debug!(
                "{name}: the file is not stored: that is forbidden, or it has no validator"
            );
        }
        let fresh_until = Instant::now() + cache_control.fresh_for;
        Ok(open.insert(OpenTitle { title, may_store, fresh_until }).clone())
    }

    /// Reserves memory for an index. It is given back when the permit is dropped.
    pub(super) fn reserve(&self, bytes: u64) -> Result<OwnedSemaphorePermit, Error> {
        let bytes = u32::try_from(bytes).map_err(|_| Error::Full)?;
        loop {
            if let Ok(permit) = self.index_memory.clone().try_acquire_many_owned(bytes) {
                return Ok(permit);
            }
            if !self.close_idle(0) {
                return Err(Error::Full);
            }
        }
    }

    fn entry(&self, mounts: &[Web], path: &str) -> Result<Rc<Entry>, Error> {
        let matching = mounts.iter().filter(|web| path.starts_with(&web.mount));
        let web = matching.max_by_key(|web| web.mount.len()).ok_or(Error::NoMount)?;
        let url = mount::locate(web, &path[web.mount.len()..])?;
        let client = self.client(mounts, web);
        while self.close_idle(MAX_IDLE_TITLES) {}

        let mut entries = self.entries.borrow_mut();
        let is_same = |entry: &Rc<Entry>| entry.url == url && Rc::ptr_eq(&entry.client, &client);
        let entry = match entries.iter().position(is_same) {
            Some(index) => entries.remove(index),
            None => Rc::new(Entry { url, client, open: Mutex::new(None) }),
        };
        entries.push(entry.clone());
        Ok(entry)
    }

    /// Returns the mount's HTTP client. A mount that a reload has changed gets a new one.
    fn client(&self, mounts: &[Web], web: &Web) -> Rc<Client> {
        let mut clients = self.clients.borrow_mut();
        clients.retain(|client| mounts.contains(&client.web));
        if let Some(client) = clients.iter().find(|client| client.web == *web) {
            return client.clone();
        }
        let client = Rc::new(Client::new(web.clone(), self.metrics.web_bytes.clone()));
        clients.push(client.clone());
        client
    }

    /// If more than `kept` titles are idle, closes the least recently used and returns true.
    fn close_idle(&self, kept: usize) -> bool {
        let mut entries = self.entries.borrow_mut();
        let idle: Vec<_> = (0..entries.len()).filter(|&index| entries[index].is_idle()).collect();
        if idle.len() <= kept {
            return false;
        }
        entries.remove(idle[0]);
        true
    }
}

impl Entry {
    /// Whether nobody is opening the title, and nobody is using it.
    fn is_idle(self: &Rc<Self>) -> bool {
        let Ok(open) = self.open.try_lock() else { return false };
        let is_unused = open.as_ref().is_none_or(|open| Rc::strong_count(&open.title) == 1);
        is_unused && Rc::strong_count(self) == 1
    }
}
