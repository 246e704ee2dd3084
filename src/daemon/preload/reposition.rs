//! Runs the engine's [`Repositioning`] of a preloaded title, at the pace of the disk.

use std::time::Duration;

use tokio::task::yield_now;
use tokio::time::sleep;

use super::environment::Environment;
use super::tickets::Ticket;
use crate::cache::TitleKey;
use crate::clock::Instant;
use crate::engine::{Repositioned, Repositioning};

const RECHECK: Duration = Duration::from_millis(2);
/// After so long a wait for one segment, the rest are left as they are. They play all the same.
const PATIENCE: Duration = Duration::from_secs(10);

/// Returns false if a restart in place has cut it short.
pub(super) async fn run(env: &Environment, ticket: &Ticket, key: &TitleKey) -> bool {
    let engine = &env.host.engine;
    let Some(mut walk) = engine.with(|engine| Repositioning::begin(engine, Instant::now(), key))
    else {
        return true;
    };
    // Its hold on the title cannot be carried through a restart.
    let _counted = env.sessions.clone();
    let mut last_progress = Instant::now();
    while !env.restarts.is_settling() && !ticket.cancelled.get() {
        match engine.with(|engine| walk.step(&mut engine.cache)) {
            Repositioned::OneMore => {
                last_progress = Instant::now();
                yield_now().await;
            }
            Repositioned::NotYet if last_progress.elapsed() < PATIENCE => sleep(RECHECK).await,
            Repositioned::NotYet | Repositioned::All => break,
        }
    }
    engine.with(|engine| walk.leave(&mut engine.cache));
    !env.restarts.is_settling()
}
