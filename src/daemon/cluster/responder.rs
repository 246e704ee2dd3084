//! The daemon's answers to its siblings.

use std::sync::Arc;
use std::time::Duration;

use hyper::body::Bytes;
use serde::Serialize;
use serde_json::from_slice;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::sleep;

use crate::clock::Instant;
use crate::daemon::preload::Preloads;
use crate::daemon::state::SharedEngine;
use crate::upstream::peer::serve::{self, Answer};
use crate::upstream::peer::{Route, http};

/// The most segments that may be on their way out. Each is held outside the cache's budget.
const MAX_SENDING: usize = 8;
const LOOK_AT_DISK_EVERY: Duration = Duration::from_millis(2);

#[derive(Clone)]
pub struct Responder {
    engine: SharedEngine,
    preloads: Preloads,
    sending: Arc<Semaphore>,
}

/// A segment that counts towards [`MAX_SENDING`] until the last of it has been sent.
struct Sending {
    body: Vec<u8>,
    _permit: OwnedSemaphorePermit,
}

impl AsRef<[u8]> for Sending {
    fn as_ref(&self) -> &[u8] {
        &self.body
    }
}

impl Responder {
    pub fn new(engine: SharedEngine, preloads: Preloads) -> Self {
        Self { engine, preloads, sending: Arc::new(Semaphore::new(MAX_SENDING)) }
    }

    /// Answers from the cache, waiting for the disk if need be. The server limits that wait.
    async fn answer_from_cache(&self, route: Route, request: &[u8]) -> Option<Vec<u8>> {
        let mut _hold = None;
        loop {
            match self.engine.with(|engine| serve::answer(engine, Instant::now(), route, request)) {
                Answer::Ready(body) => return Some(body),
                Answer::Soon(hold) => _hold = hold,
                Answer::NotFound => return None,
            }
            sleep(LOOK_AT_DISK_EVERY).await;
        }
    }
}

impl http::Respond for Responder {
    async fn respond(&self, route: Route, request: &[u8]) -> Option<Bytes> {
        match route {
            Route::Manifest | Route::Confirm => {
                self.answer_from_cache(route, request).await.map(Bytes::from)
            }
            Route::Segment => {
                let permit = self.sending.clone().acquire_owned().await.ok()?;
                let body = self.answer_from_cache(route, request).await?;
                Some(Bytes::from_owner(Sending { body, _permit: permit }))
            }
            Route::Preload => json(&self.preloads.start_here(from_slice(request).ok()?).ok()?),
            Route::Progress => json(&self.preloads.report(from_slice(request).ok()?)?),
            Route::Cancel => json(&self.preloads.cancel(from_slice(request).ok()?)?),
        }
    }
}

fn json(value: &impl Serialize) -> Option<Bytes> {
    serde_json::to_vec(value).ok().map(Bytes::from)
}
