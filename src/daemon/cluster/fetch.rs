//! Runs the box's [`Fetcher`] with HTTP and the real clock.

use std::rc::Rc;

use hyper::body::Bytes;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tokio::task::{JoinSet, yield_now};
use tokio::time::sleep_until;

use super::local::SharedReplicator;
use crate::clock::Instant;
use crate::cluster::Pull;
use crate::daemon::state::{CurrentConfig, SharedEngine};
use crate::daemon::supervisor;
use crate::upstream::peer::http::{self, Client};
use crate::upstream::peer::{Fetcher, Output, Request, RequestId};

/// Takes the titles that are to be copied here. The replicator asks for only a few at a time.
pub type Copies = UnboundedSender<Pull>;

type Exchange = (RequestId, Result<Option<Bytes>, http::Error>);

pub struct FetchTask {
    pub engine: SharedEngine,
    pub config: CurrentConfig,
    pub replicator: SharedReplicator,
    pub client: Rc<Client>,
    pub fetcher: Fetcher,
}

impl FetchTask {
    pub fn spawn(self) -> Copies {
        let (sender, receiver) = unbounded_channel();
        supervisor::spawn_task("sibling fetches", self.run(receiver));
        sender
    }

    async fn run(mut self, mut copies: UnboundedReceiver<Pull>) {
        let mut exchanges = JoinSet::new();
        loop {
            // A response that has come must not be taken for a time-out because we were busy.
            while let Some(Ok(exchange)) = exchanges.try_join_next() {
                self.finish(exchange);
            }
            let deadline = self.poll(&mut exchanges);
            tokio::select! {
                Some(Ok(exchange)) = exchanges.join_next() => self.finish(exchange),
                Some(pull) = copies.recv() => self.fetcher.copy(pull),
                () = self.engine.peer_fetch_wanted() => {}
                () = wait_for(deadline) => {}
            }
        }
    }

    /// Carries out what the fetcher wants done, and returns its deadline.
    fn poll(&mut self, exchanges: &mut JoinSet<Exchange>) -> Option<Instant> {
        let now = Instant::now();
        if let Some(settings) = &self.config.get().cluster {
            self.fetcher.set_copy_rate(settings.copy_rate.0);
        }
        for output in self.engine.with(|engine| self.fetcher.poll(engine, now)) {
            match output {
                Output::Send(Request { id, sibling, route, body }) => {
                    let client = self.client.clone();
                    exchanges
                        .spawn_local(async move { (id, client.ask(sibling, route, body).await) });
                }
                Output::Copied { pull, mark } => self.engine.with(|engine| {
                    self.replicator.borrow_mut().pulled(&mut engine.cache, pull, mark, now);
                }),
                Output::Objected { sibling, objection } => {
                    log::debug!("nothing from {sibling}: {objection}");
                }
            }
        }
        self.fetcher.deadline(&self.engine.borrow(), now)
    }

    fn finish(&mut self, (id, result): Exchange) {
        let now = Instant::now();
        self.engine.with(|engine| match result {
            Ok(body) => self.fetcher.handle_response(engine, now, id, body.as_deref()),
            Err(error) => self.fetcher.handle_error(engine, now, id, &error),
        });
    }
}

async fn wait_for(deadline: Option<Instant>) {
    match deadline {
        // There is more to do at once, but viewers' packets may be due first.
        Some(deadline) if deadline <= Instant::now() => yield_now().await,
        Some(deadline) => sleep_until(deadline.into()).await,
        None => std::future::pending().await,
    }
}
