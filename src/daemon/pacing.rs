//! Chooses how often cached media is sent, from the number of viewers.

use std::time::Duration;

use super::state::{CurrentConfig, Registry, SharedEngine};
use crate::engine::SendInterval;

const REVIEW_EVERY: Duration = Duration::from_millis(500);

pub(super) async fn run(engine: SharedEngine, registry: Registry, config: CurrentConfig) {
    loop {
        let longest = config.get().send.max_interval.into();
        let interval = SendInterval::for_viewers(registry.count(), longest);
        let before = engine.with(|engine| std::mem::replace(&mut engine.send_interval, interval));
        if interval != before {
            log::debug!("cached media is now sent every {} s", interval.length());
        }
        tokio::time::sleep(REVIEW_EVERY).await;
    }
}
