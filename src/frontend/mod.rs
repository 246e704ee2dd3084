//! What a viewer's commands mean. Each protocol is a front end on the engine in [`crate::engine`].
//!
//! There is no I/O here and no clock: output goes to a [`Link`], and the time is passed in.

mod bare;
pub mod dsmcc;
mod hold;
pub mod nat;
mod path;
pub mod rtp;
pub mod rtsp;
pub mod server;
pub mod single;
mod transport;

use std::net::IpAddr;

use crate::clock::Instant;
use crate::engine::{Engine, ViewerHandle};
use crate::metrics::{Bypass, PlayResult};
use crate::wire::ip::Flow;
use crate::wire::rtsp::{Message, url};

/// Ends a viewing, counts it and writes its line in the log. `bytes` are those sent and fetched.
fn log_play(
    engine: &mut Engine,
    now: Instant,
    viewing: ViewerHandle,
    viewer: IpAddr,
    bytes: (u64, u64),
) {
    let title = viewing.title(engine).identity.name.clone();
    if let Some(result) = viewing.leave(engine, now) {
        count_play(engine, result, viewer, &title, bytes);
    }
}

/// Counts a play that has ended, and writes its line in the log. `title` is safe to show.
fn count_play(
    engine: &Engine,
    result: PlayResult,
    viewer: IpAddr,
    title: &str,
    (sent, fetched): (u64, u64),
) {
    engine.metrics.plays.of(result).inc();
    let saved = sent.saturating_sub(fetched);
    log::info!(
        "play result={result} saved={saved} sent={sent} fetched={fetched} viewer={viewer} title={title}"
    );
}

/// Counts a PLAY that leaves the cache alone, and writes its line in the log.
fn log_bypass(engine: &Engine, now: Instant, reason: Bypass, flow: Flow, play: &Message) {
    let title = url::redacted(play.url().unwrap_or_default());
    log::info!("play result=bypass reason={reason} viewer={} title={title}", flow.from.ip());
    engine.metrics.bypass(now, reason, flow, Some(title));
}
