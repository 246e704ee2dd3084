//! The admin port: the status page, `/metrics`, `/healthz` and the API, and a client for that.

mod advice;
pub mod api;
mod client;
mod guard;
mod routes;

use std::cell::Cell;
use std::convert::Infallible;
use std::rc::Rc;
use std::time::Duration;

use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;

use self::api::Refusal;
pub use self::client::{Client, Error as ClientError};
use crate::config::Config;

const MAX_CONNECTIONS: usize = 32;
/// The time allowed for a request and its answer together. Connections are not kept alive.
const TIME_LIMIT: Duration = Duration::from_secs(10);
const MAX_HEAD_BYTES: usize = 16 << 10;

/// The daemon, as the admin port sees it.
pub trait Backend: Clone + 'static {
    fn config(&self) -> Rc<Config>;
    fn is_intercepting(&self) -> bool;
    /// Returns the metrics in Prometheus's text format.
    fn metrics(&self) -> String;
    fn status(&self) -> api::Status;
    fn history(&self) -> Vec<api::Sample>;
    async fn titles(&self, selection: api::Selection) -> Vec<api::Title>;
    async fn purge(&self, request: api::Purge) -> Result<api::Purged, Refusal>;
    fn drain(&self) -> api::Drain;
    fn set_draining(&self, is_draining: bool);
    fn restart(&self) -> api::Restart;
    fn request_restart(&self);
    fn preloads(&self) -> Vec<api::Preload>;
    fn preload(&self, request: api::NewPreload) -> Result<api::Preload, Refusal>;
    fn cancel_preload(&self, id: u64) -> Option<api::Preload>;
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
            let service = hyper::service::service_fn(|request| async {
                Ok::<_, Infallible>(routes::answer(&backend, peer.ip(), request).await)
            });
            let mut http = http1::Builder::new();
            let exchange = http
                .keep_alive(false)
                .max_buf_size(MAX_HEAD_BYTES)
                .serve_connection(TokioIo::new(stream), service);
            let _ = tokio::time::timeout(TIME_LIMIT, exchange).await;
            drop(counted);
        });
    }
}
