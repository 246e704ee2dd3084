//! The operator's rules for one origin.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use crate::cache::TitleKey;
use crate::config::{Account, Accounts, Prefetch};
use crate::wire::rtsp::{Message, url};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Policy {
    pub ignore_no_cache: bool,
    pub serve_offline: bool,
    /// Query parameters that do not choose the content.
    pub drop_query: Vec<String>,
    /// This is set for each of several servers that have the same content under the same paths.
    pub shared_name: Option<SocketAddr>,
    /// The passwords with which the box may sign requests.
    pub accounts: Accounts,
    /// The one with which it may open a session of its own.
    pub own_account: Option<Account>,
    pub prefetch: Prefetch,
}

impl Policy {
    /// The key that the title at the URL `asked` is stored under.
    pub fn key(&self, server: SocketAddr, asked: &str) -> TitleKey {
        let url = url::without_parameters(&url::canonical(asked), &self.drop_query);
        match self.shared_name {
            Some(name) => TitleKey::new(name, url::path(&url)),
            None => TitleKey::new(server, &url),
        }
    }

    /// Whether a reply forbids a shared cache to keep the media (RFC 2326 §12.8), and the operator
    /// has not overruled that.
    pub fn forbids_caching(&self, reply: &Message) -> bool {
        const FORBIDDING: [&str; 3] = ["no-cache", "no-store", "private"];
        let forbids = |word: &str| FORBIDDING.iter().any(|no| word.trim().eq_ignore_ascii_case(no));
        let mut directives = reply.headers("Cache-Control").flat_map(|list| list.split([',', ';']));
        !self.ignore_no_cache && directives.any(forbids)
    }
}
