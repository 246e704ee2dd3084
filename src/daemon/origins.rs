//! What the operator's rules make of a server or a URL.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::time::Duration;

use crate::cache::TitleKey;
use crate::config::{Config, Origin, Prefetch, Serve, Servers, Url};
use crate::upstream::rtsp::Policy;
use crate::upstream::web;

const RESOLVE_TIME: Duration = Duration::from_secs(5);

/// Returns the policy for an intercepted server.
pub(super) fn policy(config: &Config, server: SocketAddr) -> Policy {
    let rule = config.origin(server);
    let is_named_by_others =
        config.origins.iter().any(|rule| rule.same_as.is_some_and(|host| host.covers(server)));
    let shared_name = match rule.and_then(|rule| rule.same_as) {
        Some(host) => Some(host.or_port(server.port())),
        None if is_named_by_others => Some(server),
        None => None,
    };
    // In a network, any host could ask for the password, and most would take it for a wrong guess.
    let own_account = match rule {
        Some(Origin { address: Servers::Host(_), accounts, .. }) => accounts.all().first().cloned(),
        _ => None,
    };
    Policy {
        own_account,
        ignore_no_cache: rule.is_some_and(|rule| rule.ignore_no_cache),
        serve_offline: rule.is_some_and(|rule| rule.serve_offline),
        drop_query: rule.map(|rule| rule.drop_query.clone()).unwrap_or_default(),
        shared_name,
        accounts: rule.map(|rule| rule.accounts.clone()).unwrap_or_default(),
        prefetch: Prefetch::Active,
    }
}

/// Returns the key of a title that the operator has named, which may be one of the box's own.
pub(super) fn title_key(config: &Config, server: SocketAddr, url: &Url) -> TitleKey {
    if is_own(config, server) {
        web::title_key(url.reveal())
    } else {
        policy(config, server).key(server, url.reveal())
    }
}

/// Whether `server` is the box's own RTSP server.
pub(super) fn is_own(config: &Config, server: SocketAddr) -> bool {
    let Some(Serve { listen, .. }) = config.serve else { return false };
    if listen == server {
        return true;
    }
    // A socket can be bound only to an address of the box itself.
    listen.port() == server.port()
        && listen.ip().is_unspecified()
        && UdpSocket::bind((server.ip(), 0)).is_ok()
}

/// Looks up the addresses that a viewer of `url` might connect to, the likeliest first.
pub(super) async fn resolve(url: &Url) -> io::Result<Vec<SocketAddr>> {
    let lookup = tokio::net::lookup_host((url.host.as_str(), url.port));
    Ok(tokio::time::timeout(RESOLVE_TIME, lookup).await??.collect())
}
