//! One spell of being in touch with etcd.

use std::cell::{Cell, RefCell};
use std::net::SocketAddr;

use crate::cluster::{Entry, Secret, Tombstones};
use crate::config::NoAddress;
use crate::net::etcd::{self, Change, CredentialsError, Etcd, Lease};

/// Why a session has ended, or could not begin.
#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error(transparent)]
    Etcd(#[from] etcd::Error),
    #[error(transparent)]
    Credentials(#[from] CredentialsError),
    #[error(transparent)]
    NoAddress(#[from] NoAddress),
    #[error(
        "the cluster there has another secret. Copy its cluster.secret_file here, or to change \
         the secret of all, delete the keys under cluster.prefix"
    )]
    OtherSecret,
    #[error("its list of purges has been replaced")]
    NewEpoch,
}

/// What the reading and the writing side of a session share.
pub struct Session {
    pub etcd: Etcd,
    pub lease: Lease,
    /// The address by which siblings know this box.
    pub own: SocketAddr,
    pub secret: Secret,
    /// This marks the purges that this run of the daemon has made.
    pub own_mark: u64,
    /// The list of purges, as etcd has shown it.
    pub tombstones: RefCell<Tombstones>,
    /// The latest of etcd's revisions that has been seen.
    pub revision: Cell<u64>,
}

impl Session {
    /// Signs an entry that goes when this box's lease does.
    pub fn put_leased(&self, entry: &Entry) -> Change {
        Change { lease: self.lease, ..self.put_lasting(entry) }
    }

    /// Signs an entry that outlives this box.
    pub fn put_lasting(&self, entry: &Entry) -> Change {
        let value = Some(entry.encode(&self.secret).into());
        Change { name: entry.name().to_string(), value, lease: Lease::default(), revision: None }
    }
}
