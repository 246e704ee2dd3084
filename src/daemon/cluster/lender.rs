//! The daemon's answers to its siblings.

use std::sync::Arc;
use std::time::{Duration, Instant};

use hyper::body::Bytes;
use serde::Serialize;
use serde_json::from_slice;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::sleep;

use crate::daemon::preload::Preloads;
use crate::daemon::state::SharedEngine;
use crate::engine::loan::{Order, Parcel};
use crate::upstream::peer::{Answer, Route};

/// Segments on their way out, each of which is held outside the cache's budget.
const MAX_SENDING: usize = 8;
const LOOK_AT_DISK_EVERY: Duration = Duration::from_millis(2);

#[derive(Clone)]
pub(super) struct Lender {
    engine: SharedEngine,
    preloads: Preloads,
    sending: Arc<Semaphore>,
}

/// It counts until the last of it has been sent.
struct Sending {
    parcel: Vec<u8>,
    _permit: OwnedSemaphorePermit,
}

impl AsRef<[u8]> for Sending {
    fn as_ref(&self) -> &[u8] {
        &self.parcel
    }
}

impl Lender {
    pub fn new(engine: SharedEngine, preloads: Preloads) -> Self {
        Self { engine, preloads, sending: Arc::new(Semaphore::new(MAX_SENDING)) }
    }

    async fn segment(&self, order: Order) -> Option<Bytes> {
        let (permit, mut _held) = (self.sending.clone().acquire_owned().await.ok()?, None);
        loop {
            match self.engine.with(|engine| engine.parcel(&order)) {
                Parcel::Ready(parcel) => {
                    return Some(Bytes::from_owner(Sending { parcel, _permit: permit }));
                }
                Parcel::Soon(pin) => _held = Some(pin),
                Parcel::Gone => return None,
            }
            sleep(LOOK_AT_DISK_EVERY).await;
        }
    }
}

impl Answer for Lender {
    async fn answer(&self, route: Route, question: &[u8]) -> Option<Bytes> {
        let now = Instant::now();
        match route {
            Route::Offer => {
                let query = from_slice(question).ok()?;
                Some(self.engine.with(|engine| engine.offer(now, &query))?.encode().into())
            }
            Route::Segment => self.segment(from_slice(question).ok()?).await,
            Route::Confirm => {
                let confirmation = from_slice(question).ok()?;
                self.engine.with(|engine| engine.take_confirmation(now, confirmation));
                Some(Bytes::new())
            }
            Route::Preload => json(&self.preloads.start_here(from_slice(question).ok()?).ok()?),
            Route::Progress => json(&self.preloads.report(from_slice(question).ok()?)?),
            Route::Cancel => json(&self.preloads.cancel(from_slice(question).ok()?)?),
        }
    }
}

fn json(value: &impl Serialize) -> Option<Bytes> {
    serde_json::to_vec(value).ok().map(Into::into)
}
