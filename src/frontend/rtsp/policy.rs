//! The operator's rules for one origin.

use std::net::SocketAddr;

use crate::cache::TitleKey;
use crate::config::Prefetch;
use crate::wire::rtsp::url;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Policy {
    pub ignore_no_cache: bool,
    pub serve_offline: bool,
    /// Query parameters that do not choose the content.
    pub drop_query: Vec<String>,
    /// Set for each of several servers that have the same content under the same paths.
    pub shared_name: Option<SocketAddr>,
    pub prefetch: Prefetch,
}

impl Policy {
    pub fn key(&self, server: SocketAddr, asked: &str) -> TitleKey {
        let url = url::without_parameters(&url::canonical(asked), &self.drop_query);
        match self.shared_name {
            Some(name) => TitleKey::new(name, url::path(&url)),
            None => TitleKey::new(server, &url),
        }
    }
}
