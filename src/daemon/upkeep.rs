//! Brings the disk threads' results to the cache, and runs the cache's periodic work.

use std::time::Duration;

use tokio::sync::mpsc::UnboundedReceiver;
use tokio::time::{Instant, MissedTickBehavior, interval, interval_at};

use super::disk::DiskEvent;
use super::state::{Loading, SharedEngine};

/// How often to check whether the disk has stopped answering.
const CHECK_EVERY: Duration = Duration::from_secs(1);
/// How long a disk that has refused a write is left alone.
const RETRY_AFTER: Duration = Duration::from_secs(30);
/// How often the titles' popularity is saved.
const SAVE_EVERY: Duration = Duration::from_secs(3_600);

pub(super) async fn run(
    engine: SharedEngine,
    loading: Loading,
    mut events: UnboundedReceiver<DiskEvent>,
) {
    let mut retry = interval(RETRY_AFTER);
    let mut save = interval_at(Instant::now() + SAVE_EVERY, SAVE_EVERY);
    let mut check = interval(CHECK_EVERY);
    // Time that the daemon was stopped for is not the disk's fault.
    check.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        tokio::select! {
            event = events.recv() => match event {
                Some(DiskEvent::Done(done)) => engine.with(|engine| engine.cache.handle_done(done)),
                Some(DiskEvent::Loaded) => {
                    log::debug!("the cache is loaded titles={}", engine.borrow().cache.index().title_count());
                    engine.with(|engine| engine.cache.pause_writes(false));
                    loading.finish();
                }
                // There are no disk threads, so there is nothing more to do.
                None => return std::future::pending().await,
            },
            _ = check.tick() => check_disk(&engine),
            _ = save.tick() => engine.with(|engine| engine.cache.save_popularity()),
            _ = retry.tick() => engine.with(|engine| engine.cache.retry_disk()),
        }
    }
}

fn check_disk(engine: &SharedEngine) {
    let has_just_stalled = engine.with(|engine| engine.check_disk(crate::clock::Instant::now()));
    if has_just_stalled {
        engine.metrics().disk_errors.inc();
        log::warn!(
            "the disk does not answer; until it does, viewers get from their origins what is not in RAM"
        );
    }
}
