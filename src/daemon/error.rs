//! The reasons for which the daemon fails to start or to stop cleanly.

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;

use crate::cache::disk::OpenError;
use crate::cluster::SecretError;
use crate::net::etcd::CredentialsError;
use crate::net::{PROXY_PORT, privileges, queue, rules};
use crate::{config, snapshot};

/// Why the daemon could not start or stop.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot get copies of packets for intercept.observe: {0}")]
    Capture(io::Error),
    #[error(transparent)]
    Config(#[from] config::Error),
    #[error(transparent)]
    Privileges(#[from] privileges::Missing),
    #[error(transparent)]
    Rules(#[from] rules::Error),
    #[error(transparent)]
    Cache(#[from] OpenError),
    #[error("cannot listen on {0} (admin.listen): {1}. Is millpond running already?")]
    Admin(SocketAddr, io::Error),
    #[error(
        "cannot listen on {0} (serve.listen): {1}. Is that address the box's, and the port free?"
    )]
    Serve(SocketAddr, io::Error),
    #[error(
        "cannot listen on {0} (cluster.listen): {1}. Is that address the box's, and the port free?"
    )]
    Cluster(SocketAddr, io::Error),
    #[error(transparent)]
    Secret(#[from] SecretError),
    #[error(transparent)]
    Credentials(#[from] CredentialsError),
    #[error("cannot listen on loopback port {PROXY_PORT}: {0}. Is millpond running already?")]
    Proxy(io::Error),
    #[error("cannot open NFQUEUE: {0}. Is the module nfnetlink_queue loaded, and are queues {first} to {last} free?", first = queue::GATE, last = queue::HOLD)]
    Queue(io::Error),
    #[error(
        "the rules are not in place ({0}): run `millpond rules apply`, or leave out --no-rules"
    )]
    NoRules(io::Error),
    #[error("cannot write to {0} (cache.trace): {1}")]
    Trace(PathBuf, io::Error),
    #[error("cannot read the snapshot of a daemon that is restarting: {0}")]
    NoSnapshot(io::Error),
    #[error("the running daemon's state is of version {found}, and this program reads {known}")]
    StateVersion { found: u32, known: u32 },
    #[error("cannot read the running daemon's state: {0}")]
    State(#[from] snapshot::Error),
    #[error("a bug has caused a panic")]
    Panicked,
    #[error("cannot start: {0}")]
    Other(#[from] io::Error),
}
