//! Preloading: the box fetches a title before any viewer asks for it.
//!
//! To the engine a preload is demand with no viewer, and its upstream is a session that belongs to
//! the box. Each such session is an [`attempt`]. A [`job`] makes attempts until the title is there,
//! and at an origin that seeks, [`extras`] fetch later ranges meanwhile.

mod attempt;
mod environment;
mod extras;
mod failure;
mod job;
mod progress;
mod reposition;
mod session;
mod throttle;
mod tickets;
mod web;

use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use hyper::StatusCode;
use serde::{Deserialize, Serialize};

pub(super) use self::environment::Environment;
use self::failure::Failure;
use self::job::Job;
pub(super) use self::throttle::RateCap;
use self::tickets::{MAX_RUNNING, Ticket, Tickets};
use crate::admin::api::{self, PreloadState, Refusal};
use crate::cache::Scope;
use crate::config::Url;
use crate::wire::Micros;

const ASK_SIBLING_EVERY: Duration = Duration::from_millis(250);

/// The other boxes of a cluster, to which a preload may be handed on.
pub(super) trait Siblings: 'static {
    /// Starts the preload at the title's home. Returns `None` if the title's place is here, or its
    /// home will not have it.
    async fn delegate(
        &self,
        url: &Url,
        order: &api::NewPreload,
    ) -> Option<(SocketAddr, api::Preload)>;

    /// Returns `None` if the sibling is gone, or has been restarted.
    async fn follow_preload(&self, home: SocketAddr, id: u64, cancel: bool)
    -> Option<api::Preload>;
}

/// Starts, lists and cancels preloads. Clones share one list.
#[derive(Clone)]
pub(super) struct Preloads {
    env: Rc<Environment>,
    tickets: Rc<Tickets>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct SavedPreloads(Rc<Tickets>);

impl Preloads {
    pub fn new(env: Environment) -> Self {
        Self { env: Rc::new(env), tickets: Rc::default() }
    }

    pub fn list(&self) -> Vec<api::Preload> {
        self.tickets.list()
    }

    pub fn report(&self, id: u64) -> Option<api::Preload> {
        self.tickets.report(id)
    }

    pub fn cancel(&self, id: u64) -> Option<api::Preload> {
        self.tickets.cancel(id)
    }

    /// Cancels those that are fetching what has been purged.
    pub fn cancel_all(&self, scope: Scope) {
        self.tickets.cancel_all(scope);
    }

    /// Starts a preload on this box.
    pub fn start_here(&self, order: api::NewPreload) -> Result<api::Preload, Refusal> {
        let (ticket, url) = self.admit(order)?;
        self.spawn_here(ticket.clone(), url);
        Ok(ticket.report.borrow().clone())
    }

    /// Starts a preload on the box that should keep the title.
    pub fn start_in(
        &self,
        cluster: Rc<impl Siblings>,
        order: api::NewPreload,
    ) -> Result<api::Preload, Refusal> {
        let (ticket, url) = self.admit(order)?;
        let report = ticket.report.borrow().clone();
        let preloads = self.clone();
        tokio::task::spawn_local(async move {
            let outcome = match cluster.delegate(&url, &ticket.order).await {
                Some((home, theirs)) => mirror(&*cluster, &ticket, home, theirs).await,
                None => preloads.fetch(&ticket, &url).await,
            };
            finish(&ticket, &url, outcome);
        });
        Ok(report)
    }

    /// Whether no preload has a session, as is wanted for a restart in place.
    pub fn are_suspended(&self) -> bool {
        Rc::strong_count(&self.env.sessions) == 1
    }

    pub fn save(&self) -> SavedPreloads {
        SavedPreloads(self.tickets.clone())
    }

    /// Goes on with the preloads of a snapshot. Each fetches what the cache still lacks.
    pub fn resume(&self, saved: SavedPreloads, cluster: Option<&Rc<impl Siblings>>) {
        for ticket in self.tickets.resume(&saved.0) {
            let Ok(url) = Url::parse(&ticket.order.url) else { continue };
            let ours = ticket.report.borrow().clone();
            match (ours.sibling.zip(ticket.id_at_sibling.get()), cluster.cloned()) {
                (Some((home, id)), Some(cluster)) => {
                    tokio::task::spawn_local(async move {
                        let outcome =
                            mirror(&*cluster, &ticket, home, api::Preload { id, ..ours }).await;
                        finish(&ticket, &url, outcome);
                    });
                }
                (Some((home, _)), None) => finish(&ticket, &url, Err(Failure::SiblingGone(home))),
                (None, _) => self.spawn_here(ticket, url),
            }
        }
    }

    fn spawn_here(&self, ticket: Rc<Ticket>, url: Url) {
        let preloads = self.clone();
        tokio::task::spawn_local(async move {
            let outcome = preloads.fetch(&ticket, &url).await;
            finish(&ticket, &url, outcome);
        });
    }

    fn admit(&self, order: api::NewPreload) -> Result<(Rc<Ticket>, Url), Refusal> {
        let bad = |why: String| Refusal::new(StatusCode::BAD_REQUEST, why);
        let url =
            Url::parse(&order.url).map_err(|error| bad(format!("the URL is wrong: {error}")))?;
        // This also keeps the box from being used to knock on other ports.
        let is_own =
            |address| super::origins::is_own(&self.env.config.get(), (address, url.port).into());
        if !self.env.config.get().intercept.rtsp_ports.iter().any(|port| port.get() == url.port)
            && !url.host.parse::<std::net::IpAddr>().is_ok_and(is_own)
        {
            let port = url.port;
            return Err(bad(format!(
                "port {port} is not in intercept.rtsp_ports, so no viewer would gain"
            )));
        } else if order.seconds == Some(0) {
            return Err(bad("`seconds` must be at least 1".into()));
        }
        let ticket = self.tickets.add(&url, order).ok_or_else(|| {
            Refusal::new(
                StatusCode::TOO_MANY_REQUESTS,
                format!("{MAX_RUNNING} preloads are running"),
            )
        })?;
        Ok((ticket, url))
    }

    async fn fetch(&self, ticket: &Ticket, url: &Url) -> Result<(), Failure> {
        let order = &ticket.order;
        let until = order.seconds.map(|seconds| Micros::secs(seconds.into()));
        Job::run(&self.env, &self.tickets, ticket, url, until, order.pin).await
    }
}

fn finish(ticket: &Ticket, url: &Url, outcome: Result<(), Failure>) {
    let report = &mut *ticket.report.borrow_mut();
    report.error = outcome.err().map(|failure| failure.to_string().trim_end().into());
    let fetched = report.origin_bytes;
    report.state = match &report.error {
        None => {
            log::info!("preloaded fetched={fetched} pinned={} title={url}", ticket.order.pin);
            PreloadState::Done
        }
        Some(error) => {
            log::warn!("cannot preload {url}: {error}");
            PreloadState::Failed
        }
    };
}

/// Has our report follow that of a sibling's preload, to its end.
async fn mirror(
    cluster: &impl Siblings,
    ticket: &Ticket,
    home: SocketAddr,
    mut theirs: api::Preload,
) -> Result<(), Failure> {
    ticket.id_at_sibling.set(Some(theirs.id));
    loop {
        let api::Preload { id, state, error, cached_seconds, wanted_seconds, origin_bytes, .. } =
            theirs;
        ticket.report.replace_with(|ours| api::Preload {
            cached_seconds,
            wanted_seconds,
            origin_bytes,
            sibling: Some(home),
            ..ours.clone()
        });
        if state != PreloadState::Running {
            return error.map_or(Ok(()), |error| Err(Failure::AtSibling(error)));
        }
        tokio::time::sleep(ASK_SIBLING_EVERY).await;
        let news = cluster.follow_preload(home, id, ticket.cancelled.get()).await;
        theirs = news.ok_or(Failure::SiblingGone(home))?;
    }
}
