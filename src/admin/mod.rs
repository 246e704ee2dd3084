//! The admin port: the status and settings pages, `/metrics`, `/healthz` and the API, and a client for that.

mod advice;
pub mod api;
mod client;
mod guard;
mod http;
mod routes;

use std::cell::Cell;
use std::convert::Infallible;
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;
use tokio::time::timeout;

use self::api::Refusal;
pub use self::client::{Client, Error as ClientError};
use crate::config::Config;

const MAX_CONNECTIONS: usize = 32;
/// The time allowed for a request and its answer together. Connections are not kept alive.
const TIME_LIMIT: Duration = Duration::from_secs(10);
/// The operator's own requests on the settings page get this much more, since one may bring an update.
const MAINTENANCE_TIME: Duration = Duration::from_secs(30 * 60);
const MAX_HEAD_BYTES: usize = 16 << 10;

/// The daemon, as the admin port sees it.
pub trait Backend: Clone + 'static {
    fn config(&self) -> Rc<Config>;
    fn maintenance(&self) -> &impl Maintenance;
    /// Says whether the daemon has started, and is neither draining nor stopping.
    fn is_at_work(&self) -> bool;
    /// Returns the metrics in Prometheus's text format.
    fn metrics(&self) -> String;
    fn status(&self) -> api::Status;
    fn history(&self) -> Vec<api::Sample>;
    async fn titles(&self, selection: api::Selection) -> Vec<api::Title>;
    async fn purge(&self, request: api::Purge) -> Result<api::Purged, Refusal>;
    async fn pin(&self, request: api::Pin) -> Result<api::Title, Refusal>;
    fn drain(&self) -> api::Drain;
    fn set_draining(&self, is_draining: bool);
    fn restart(&self) -> api::Restart;
    fn request_restart(&self);
    fn preloads(&self) -> Vec<api::Preload>;
    fn preload(&self, request: api::NewPreload) -> Result<api::Preload, Refusal>;
    fn cancel_preload(&self, id: u64) -> Option<api::Preload>;
}

/// What the settings page asks of the daemon.
pub trait Maintenance {
    async fn settings(&self) -> Result<api::Settings, Refusal>;
    async fn check_settings(&self, text: String) -> Result<api::Checked, Refusal>;
    /// Puts a change on trial.
    async fn apply_settings(&self, change: api::NewSettings) -> Result<api::Settings, Refusal>;
    async fn keep_settings(&self) -> Result<(), Refusal>;
    /// Returns the seconds until a change that is on trial is undone.
    fn trial(&self) -> Option<u64>;
    async fn log(&self) -> Result<Vec<String>, Refusal>;
    async fn report(&self, status: api::Status) -> Result<String, Refusal>;
    async fn update(&self) -> Result<api::Update, Refusal>;
    async fn receive_update(&self, bundle: Incoming) -> Result<api::Update, Refusal>;
}

/// Counts the admin port's open connections. Clones share their number.
#[derive(Clone, Default)]
pub struct Connections(Rc<Cell<usize>>);

/// Counts one connection until it is dropped.
struct Counted(Connections);

impl Connections {
    pub fn count(&self) -> usize {
        self.0.get()
    }

    fn add(&self) -> Counted {
        self.0.update(|count| count + 1);
        Counted(self.clone())
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        let Self(Connections(count)) = self;
        count.update(|count| count - 1);
    }
}

/// Answers requests on the admin port for ever.
pub async fn serve(listener: TcpListener, backend: impl Backend, open: Connections) {
    loop {
        let Ok((stream, peer)) = listener.accept().await else {
            // The process is most likely out of descriptors.
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        if open.count() >= MAX_CONNECTIONS {
            continue;
        }
        let backend = backend.clone();
        let counted = open.add();
        tokio::task::spawn_local(async move {
            let caller = routes::Caller { address: peer.ip(), may_take_long: Cell::new(false) };
            let service = hyper::service::service_fn(|request| async {
                Ok::<_, Infallible>(routes::answer(&backend, &caller, request).await)
            });
            let mut http = http1::Builder::new();
            let mut exchange = pin!(
                http.keep_alive(false)
                    .max_buf_size(MAX_HEAD_BYTES)
                    .serve_connection(TokioIo::new(stream), service)
            );
            if timeout(TIME_LIMIT, &mut exchange).await.is_err() && caller.may_take_long.get() {
                let _ = timeout(MAINTENANCE_TIME, exchange).await;
            }
            drop(counted);
        });
    }
}
