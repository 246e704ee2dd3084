//! Gives the observer its packets, for a box with `intercept.observe`.

use std::time::Duration;

use super::origins;
use super::state::CurrentConfig;
use crate::clock::Instant;
use crate::metrics::Metrics;
use crate::net::capture::{Capture, MAX_PACKET_BYTES, Received};
use crate::observe::{Context, Observer, Way};

const LOOK_FOR_INTERFACES_EVERY: Duration = Duration::from_secs(5);

pub(super) async fn run(capture: Capture, config: CurrentConfig, metrics: Metrics) {
    let mut observer = Observer::default();
    let mut buffer = vec![0; MAX_PACKET_BYTES];
    let mut looks = tokio::time::interval(LOOK_FOR_INTERFACES_EVERY);
    loop {
        let received = tokio::select! {
            received = capture.receive(&mut buffer) => received,
            _ = looks.tick() => {
                if let Err(error) = capture.select(&config.get().intercept) {
                    log::warn!("cannot look for new interfaces to observe: {error}");
                }
                continue;
            }
        };
        if let Ok(Received { len, is_outgoing }) = received {
            let config = &config.get();
            let cx =
                Context { now: Instant::now(), config, policy: origins::policy, metrics: &metrics };
            let way = if is_outgoing { Way::ToViewers } else { Way::FromViewers };
            observer.handle_packet(cx, way, &buffer[..len]);
        }
        // A flood of packets must not keep the other tasks from running.
        tokio::task::coop::consume_budget().await;
    }
}
