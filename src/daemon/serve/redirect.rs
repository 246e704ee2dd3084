//! Sending a viewer on to the sibling that has a web title, or has room for it.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use super::server::Server;
use crate::cache::TitleKey;
use crate::daemon::origins;
use crate::wire::ip::Flow;
use crate::wire::rtsp::{Message, url};

/// Two boxes may each take the other for the better. A viewer who is back this soon stays here.
const MEMORY: Duration = Duration::from_secs(3);
const MAX_REMEMBERED: usize = 1_024;

/// Those of the last moments, the oldest first.
#[derive(Default)]
pub(super) struct Redirects(RefCell<VecDeque<(Instant, IpAddr, TitleKey)>>);

impl Redirects {
    /// Where the viewer should ask instead.
    pub fn location(&self, own: &Server, flow: Flow, request: &Message) -> Option<String> {
        let (config, now, viewer) = (own.config.get(), Instant::now(), flow.from.ip());
        let asked = request.url().filter(|_| request.method() == Some("DESCRIBE"))?;
        let is_mounted = config.web.iter().any(|web| url::path(asked).starts_with(&web.mount));
        config.cluster.as_ref().filter(|cluster| cluster.redirect && is_mounted)?;
        let key = origins::own_policy(&config).key(flow.to, asked);

        let mut recent = self.0.borrow_mut();
        while recent.pop_front_if(|(at, ..)| now >= *at + MEMORY).is_some() {}
        let is_back = recent.iter().any(|&(_, other, title)| (other, title) == (viewer, key));
        let server = own.host.engine.with(|engine| engine.directory.better_server(&key, now));
        let server = server.filter(|_| !is_back && recent.len() < MAX_REMEMBERED)?;
        recent.push_back((now, viewer, key));
        own.host.engine.metrics().redirects.inc();
        Some(format!("rtsp://{server}{}", url::path(asked)))
    }
}
