//! Preloading: the box watches a title itself.
//!
//! A [`player`] talks to the RTSP front end as any viewer would, through [`line`] instead of a
//! socket, and the engine fills the cache as it always does. A [`job`] only looks at the cache, to
//! decide where to play from and when to stop.

mod job;
mod line;
mod player;

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use hyper::StatusCode;

use self::job::Job;
use super::cluster::Cluster;
use super::hub::Hub;
use crate::admin::api::{self, PreloadState, Refusal};
use crate::cache::{Scope, TitleKey};
use crate::config::{Size, Url};
use crate::wire::Micros;

const MAX_RUNNING: usize = 16;
/// Those that have ended are remembered until this many are listed.
const MAX_LISTED: usize = 128;
const ASK_SIBLING_EVERY: Duration = Duration::from_millis(250);

/// Why a preload has stopped short.
#[derive(Debug, thiserror::Error)]
enum Failure {
    #[error("cannot look the host up: {0}")]
    Resolve(io::Error),
    #[error("cannot connect to {0}: {1}")]
    Connect(SocketAddr, io::Error),
    #[error("cannot open ports for the media: {0}")]
    Ports(io::Error),
    #[error("the origin has hung up")]
    HungUp,
    #[error("the origin does not answer {0}")]
    Unanswered(&'static str),
    #[error("the origin answers {0} with status {1}")]
    Refused(&'static str, u16),
    #[error("the origin has no such title")]
    NotFound,
    #[error("the origin wants a user and password that it knows, as in rtsp://USER:PASSWORD@HOST/")]
    Credentials,
    #[error("the origin sends viewers on to {0}; preload that")]
    Moved(String),
    #[error("the origin's description has no tracks, or too many")]
    Tracks,
    #[error("it is not cached ({}). {} {}", .0.reason, .0.meaning, .0.setting.as_deref().unwrap_or_default())]
    Bypassed(Box<api::Bypass>),
    #[error("it is live, or cannot be told from a live stream")]
    Live,
    #[error("it states no duration and has not ended after {0} s; give a limit in seconds")]
    Endless(Micros),
    #[error("the origin's media stops, or does not join up, at {0} s")]
    Stuck(Micros),
    #[error("the cache is full at {0} s; raise cache.disk, or preload only the first seconds")]
    Full(Micros),
    #[error("pinned titles may take {0} in all; purge some, or raise cache.disk")]
    OverAllowance(Size),
    #[error("it is being preloaded already")]
    Duplicate,
    #[error("sibling {0}, which was fetching it, has gone")]
    SiblingGone(SocketAddr),
    #[error("{0}")]
    AtSibling(String),
    #[error("it was cancelled")]
    Cancelled,
}

/// What a job and the admin port share.
#[derive(Default)]
struct Ticket {
    report: RefCell<api::Preload>,
    key: Cell<Option<TitleKey>>,
    cancelled: Cell<bool>,
}

/// Oldest first.
#[derive(Default)]
pub(super) struct Preloads(RefCell<VecDeque<Rc<Ticket>>>);

impl Ticket {
    fn is_running(&self) -> bool {
        self.report.borrow().state == PreloadState::Running
    }
}

impl Preloads {
    pub fn list(&self) -> Vec<api::Preload> {
        self.0.borrow().iter().map(|ticket| ticket.report.borrow().clone()).collect()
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

    fn running(&self, key: TitleKey) -> Option<Rc<Ticket>> {
        let has_it = |ticket: &&Rc<Ticket>| ticket.key.get() == Some(key) && ticket.is_running();
        self.0.borrow().iter().find(has_it).cloned()
    }

    fn add(&self, url: &Url) -> Option<Rc<Ticket>> {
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
        tickets.push_back(Rc::new(Ticket { report: report.into(), ..Ticket::default() }));
        tickets.back().cloned()
    }
}

/// On the box that should keep the title.
pub(super) fn start(hub: &Rc<Hub>, order: api::NewPreload) -> Result<api::Preload, Refusal> {
    start_in(hub, hub.cluster(), order)
}

pub(super) fn start_here(hub: &Rc<Hub>, order: api::NewPreload) -> Result<api::Preload, Refusal> {
    start_in(hub, None, order)
}

fn start_in(
    hub: &Rc<Hub>,
    cluster: Option<Rc<Cluster>>,
    order: api::NewPreload,
) -> Result<api::Preload, Refusal> {
    let bad = |why: String| Refusal::new(StatusCode::BAD_REQUEST, why);
    let url = Url::parse(&order.url).map_err(|error| bad(format!("the URL is wrong: {error}")))?;
    // This also keeps the box from being used to knock on other ports.
    let is_own = |address| super::origins::is_own(&hub.config(), (address, url.port).into());
    if !hub.config().intercept.rtsp_ports.iter().any(|port| port.get() == url.port)
        && !url.host.parse::<std::net::IpAddr>().is_ok_and(is_own)
    {
        let port = url.port;
        return Err(bad(format!(
            "port {port} is not in intercept.rtsp_ports, so no viewer would gain"
        )));
    } else if order.seconds == Some(0) {
        return Err(bad("`seconds` must be at least 1".into()));
    }
    let ticket = hub.preloads.add(&url).ok_or_else(|| {
        Refusal::new(StatusCode::TOO_MANY_REQUESTS, format!("{MAX_RUNNING} preloads are running"))
    })?;
    let report = ticket.report.borrow().clone();
    let (hub, until) = (hub.clone(), order.seconds.map(|seconds| Micros::secs(seconds.into())));
    tokio::task::spawn_local(async move {
        let outcome = if let Some(cluster) = cluster
            && let Some((home, theirs)) = cluster.delegate(&url, &order).await
        {
            mirror(&cluster, &ticket, home, theirs).await
        } else {
            Job::run(&hub, &ticket, &url, until, order.pin).await
        };
        let report = &mut *ticket.report.borrow_mut();
        report.error = outcome.err().map(|failure| failure.to_string().trim_end().into());
        let fetched = report.origin_bytes;
        report.state = match &report.error {
            None => {
                log::info!("preloaded fetched={fetched} pinned={} title={url}", order.pin);
                PreloadState::Done
            }
            Some(error) => {
                log::warn!("cannot preload {url}: {error}");
                PreloadState::Failed
            }
        };
    });
    Ok(report)
}

/// Has our report follow that of a sibling's preload, to its end.
async fn mirror(
    cluster: &Cluster,
    ticket: &Ticket,
    home: SocketAddr,
    mut theirs: api::Preload,
) -> Result<(), Failure> {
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
