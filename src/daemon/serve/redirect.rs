//! Sends a viewer on to the sibling that has a web title, or has room for it.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::net::IpAddr;
use std::time::Duration;

use crate::cache::TitleKey;
use crate::clock::Instant;
use crate::config::Config;
use crate::engine::Engine;
use crate::upstream::web;
use crate::wire::rtsp::url;

/// Two boxes may each take the other for the better. A viewer who is back this soon stays here.
const REMEMBER_FOR: Duration = Duration::from_secs(3);
/// While this many redirects are remembered, no more are made.
const MAX_REMEMBERED: usize = 1_024;

/// The redirects of the last few seconds, the oldest first.
#[derive(Default)]
pub struct Redirects(RefCell<VecDeque<Redirect>>);

struct Redirect {
    at: Instant,
    viewer: IpAddr,
    title: TitleKey,
}

impl Redirects {
    /// Returns the URL that a viewer should ask for instead of `asked`, if there is a better one.
    pub fn location(
        &self,
        engine: &Engine,
        config: &Config,
        now: Instant,
        viewer: IpAddr,
        asked: &str,
    ) -> Option<String> {
        let path = url::path(asked);
        let is_enabled = config.cluster.as_ref().is_some_and(|cluster| cluster.redirect);
        if !is_enabled || !config.web.iter().any(|web| path.starts_with(&web.mount)) {
            return None;
        }
        let title = web::title_key(asked);
        let sibling = engine.directory.better_server(&title, now)?;

        let mut recent = self.0.borrow_mut();
        while recent.pop_front_if(|oldest| now >= oldest.at + REMEMBER_FOR).is_some() {}
        let is_back = recent.iter().any(|other| other.viewer == viewer && other.title == title);
        let name = url::redacted(asked);
        if is_back || recent.len() >= MAX_REMEMBERED {
            log::debug!("{name}: {viewer} stays here, as it may have been to {sibling} already");
            return None;
        }
        log::debug!("{name}: {viewer} is redirected to {sibling}");
        recent.push_back(Redirect { at: now, viewer, title });
        engine.metrics.redirects.inc();
        Some(format!("rtsp://{sibling}{path}"))
    }
}
