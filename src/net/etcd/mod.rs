//! A client for one member of etcd, and for the keys under one prefix. After any error, connect again.

mod credentials;
mod grpc;
mod messages;

use std::io;
use std::net::IpAddr;
use std::time::Duration;

use hyper::Uri;
use prost::Message;
use tokio::time::timeout;

pub use self::credentials::{Credentials, CredentialsError};
use self::grpc::{Channel, Replies};
use self::messages::*;
use crate::upstream::tls;

const PATIENCE: Duration = Duration::from_secs(3);
const PAGE: u64 = 500;
/// etcd takes 128 in one transaction, unless its operator has changed that.
pub const MAX_CHANGES: usize = 100;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("the connection has failed ({})", root_cause(.0))]
    Http(#[from] hyper::Error),
    #[error("it does not answer")]
    Silent,
    #[error("it says: {0}")]
    Refused(String),
    #[error("its answer makes no sense")]
    Garbled,
    #[error("it has hung up")]
    Ended,
    #[error("it has compacted changes that we had not seen")]
    Compacted,
    #[error("our lease has run out")]
    LeaseLost,
}

impl Error {
    fn refusal(said: &str) -> Self {
        Self::Refused(said.chars().filter(|c| matches!(c, ' '..='~')).take(200).collect())
    }
}

/// Keys that are written under it go when it is not renewed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Lease(i64);

/// A key without the prefix, and its value unless it is deleted.
#[derive(Clone, Debug)]
pub struct Change {
    pub name: String,
    pub value: Option<Vec<u8>>,
    /// The default for none.
    pub lease: Lease,
    /// When it was made. For writing, see [`Etcd::write`].
    pub revision: Option<u64>,
}

#[derive(Clone)]
pub struct Etcd {
    channel: Channel,
    prefix: String,
}

pub struct Watch<'a>(&'a Etcd, Replies);

impl Etcd {
    /// `prefix` ends with a slash.
    pub async fn connect(
        endpoint: &Uri,
        credentials: &Credentials,
        prefix: &str,
    ) -> Result<Self, Error> {
        let tls = credentials.tls.clone().filter(|_| tls::is_secure(endpoint));
        let channel = patiently(Channel::open(endpoint, tls)).await?;
        let mut etcd = Self { channel, prefix: prefix.into() };
        if let Some((name, password)) = credentials.user.clone() {
            let request = AuthenticateRequest { name, password };
            let AuthenticateResponse { token } = etcd.call("Auth/Authenticate", &request).await?;
            etcd.channel.token = Some(token);
        }
        Ok(etcd)
    }

    /// Ours, on the way to etcd.
    pub fn local_ip(&self) -> IpAddr {
        self.channel.local_ip
    }

    pub async fn grant(&self, life: Duration) -> Result<Lease, Error> {
        let request = LeaseRequest { number: life.as_secs() as i64 };
        self.call("Lease/LeaseGrant", &request).await.map(|LeaseResponse { id, .. }| Lease(id))
    }

    pub async fn renew(&self, Lease(number): Lease) -> Result<(), Error> {
        let LeaseResponse { ttl, .. } =
            self.call("Lease/LeaseKeepAlive", &LeaseRequest { number }).await?;
        if ttl > 0 { Ok(()) } else { Err(Error::LeaseLost) }
    }

    pub async fn revoke(&self, Lease(number): Lease) -> Result<(), Error> {
        self.call("Lease/LeaseRevoke", &LeaseRequest { number }).await
    }

    /// Makes all of up to [`MAX_CHANGES`], or none if the key of one with a `revision` has been
    /// written since that. Zero stands for a key that is not there.
    pub async fn write(&self, changes: Vec<Change>) -> Result<(), Error> {
        let mut request = TxnRequest::default();
        for Change { name, value, lease: Lease(lease), revision } in changes {
            let key = format!("{}{name}", self.prefix).into_bytes();
            let compare =
                Compare { target: TARGET_MOD_REVISION, key: key.clone(), mod_revision: revision };
            request.compare.extend(revision.map(|_| compare));
            request.success.push(match value {
                Some(value) => Operation { put: Some(Put { key, value, lease }), delete: None },
                None => Operation { put: None, delete: Some(Delete { key }) },
            });
        }
        self.call("KV/Txn", &request).await
    }

    /// Shows every key, in order and as they all were at one revision, which it returns.
    pub async fn list(&self, mut take: impl FnMut(Change)) -> Result<u64, Error> {
        let (key, range_end) = self.range();
        let mut request = RangeRequest { key, range_end, limit: PAGE, revision: 0 };
        loop {
            let RangeResponse { header, kvs, more } = self.call("KV/Range", &request).await?;
            if request.revision == 0 {
                request.revision = header.revision;
            }
            let next = kvs.last().filter(|_| more).map(|last| [&last.key[..], &[0]].concat());
            kvs.into_iter().filter_map(|kv| self.change(kv, false)).for_each(&mut take);
            match next {
                Some(next) => request.key = next,
                None => return Ok(request.revision),
            }
        }
    }

    /// Every change after `revision`.
    pub async fn watch(&self, revision: u64) -> Result<Watch<'_>, Error> {
        let ((key, range_end), start_revision) = (self.range(), revision.saturating_add(1));
        let create = WatchCreateRequest { key, range_end, start_revision, fragment: true };
        Ok(Watch(
            self,
            patiently(self.channel.send("Watch/Watch", &WatchRequest { create })).await?,
        ))
    }

    async fn call<T: Message + Default>(
        &self,
        method: &str,
        request: &impl Message,
    ) -> Result<T, Error> {
        patiently(async { self.channel.send(method, request).await?.next().await }).await
    }

    /// The character after a slash is a zero.
    fn range(&self) -> (Vec<u8>, Vec<u8>) {
        let stem = self.prefix.strip_suffix('/').unwrap_or(&self.prefix);
        (self.prefix.clone().into(), format!("{stem}0").into())
    }

    fn change(&self, kv: KeyValue, is_delete: bool) -> Option<Change> {
        let name = str::from_utf8(&kv.key).ok()?.strip_prefix(&self.prefix)?.into();
        let (lease, revision) = (Lease(kv.lease), Some(kv.mod_revision));
        Some(Change { name, value: (!is_delete).then_some(kv.value), lease, revision })
    }
}

impl Watch<'_> {
    pub async fn next(&mut self) -> Result<Vec<Change>, Error> {
        match self.1.next().await? {
            WatchResponse { compact_revision: 1.., .. } => Err(Error::Compacted),
            WatchResponse { canceled: true, cancel_reason, .. } => {
                Err(Error::refusal(&cancel_reason))
            }
            WatchResponse { events, .. } => {
                Ok(events.into_iter().filter_map(|it| self.0.change(it.kv, it.is_delete)).collect())
            }
        }
    }
}

async fn patiently<T>(work: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
    timeout(PATIENCE, work).await.unwrap_or(Err(Error::Silent))
}

fn root_cause(error: &(dyn std::error::Error + 'static)) -> String {
    std::iter::successors(Some(error), |error| error.source()).last().unwrap_or(error).to_string()
}
