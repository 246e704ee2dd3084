//! A client for one member of etcd, and for the keys under one prefix. After any error, the caller
//! must connect again.

mod credentials;
mod grpc;
mod messages;

use std::cell::RefCell;
use std::io;
use std::net::IpAddr;
use std::rc::Rc;
use std::time::Duration;

use hyper::Uri;
use prost::Message;
use tokio::time::timeout;

pub use self::credentials::{Credentials, CredentialsError};
use self::grpc::{Channel, Replies};
use self::messages::*;
use crate::upstream::tls;

const TIMEOUT: Duration = Duration::from_secs(3);
const KEYS_PER_PAGE: u64 = 500;
/// The most changes in one write. etcd takes 128, unless its operator has changed that.
pub const MAX_CHANGES: usize = 100;

/// Why a call to etcd has failed.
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
    /// Whether to log in again and repeat the call. etcd's own client does so after these three.
    fn is_of_the_token(&self) -> bool {
        let signs = ["invalid auth token", "revision of auth store is old", "user name is empty"];
        matches!(self, Self::Refused(said) if signs.iter().any(|sign| said.contains(sign)))
    }

    fn refusal(said: &str) -> Self {
        Self::Refused(said.chars().filter(|c| matches!(c, ' '..='~')).take(200).collect())
    }
}

/// An etcd lease. The keys that are written under it are deleted when it is not renewed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Lease(i64);

/// A key without the prefix, and its value unless it is deleted.
#[derive(Clone, Debug)]
pub struct Change {
    pub name: String,
    pub value: Option<Vec<u8>>,
    /// The key's lease. The default value stands for none.
    pub lease: Lease,
    /// The revision at which the change was made. For its meaning in a write, see [`Etcd::write`].
    pub revision: Option<u64>,
}

/// A connection to one member of etcd.
#[derive(Clone)]
pub struct Etcd {
    channel: Channel,
    prefix: String,
    /// The user's name and password.
    user: Option<(String, String)>,
    /// What the last login has given.
    token: Rc<RefCell<Option<String>>>,
}

/// A stream of the changes to the keys under the prefix.
pub struct Watch<'a> {
    etcd: &'a Etcd,
    replies: Replies,
}

impl Etcd {
    /// Connects and logs in. `prefix` must end with a slash.
    pub async fn connect(
        endpoint: &Uri,
        credentials: &Credentials,
        prefix: &str,
    ) -> Result<Self, Error> {
        let tls = if tls::is_secure(endpoint) { credentials.tls.clone() } else { None };
        let channel = with_timeout(Channel::open(endpoint, tls)).await?;
        let user = credentials.user.clone();
        let etcd = Self { channel, prefix: prefix.into(), user, token: Rc::default() };
        etcd.log_in().await?;
        Ok(etcd)
    }

    /// Returns this box's address on the connection to etcd.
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

    /// Makes up to [`MAX_CHANGES`] changes in one transaction. None is made if the key of one with
    /// a `revision` has been written since then. Revision zero stands for a key that is not there.
    pub async fn write(&self, changes: Vec<Change>) -> Result<(), Error> {
        self.transact(TxnRequest::default(), changes).await.map(drop)
    }

    /// Makes the changes unless a key in `folder`, which ends with a slash, has been written after
    /// `revision`. Returns the revision at which they were made, if they were.
    pub async fn write_if_unchanged(
        &self,
        folder: &str,
        revision: u64,
        changes: Vec<Change>,
    ) -> Result<Option<u64>, Error> {
        let (key, range_end) = self.range(folder);
        let is_unchanged = Compare {
            result: RESULT_LESS,
            target: TARGET_MOD_REVISION,
            key,
            mod_revision: Some(revision + 1),
            range_end,
        };
        let request = TxnRequest { compare: vec![is_unchanged], ..TxnRequest::default() };
        let TxnResponse { header, succeeded } = self.transact(request, changes).await?;
        Ok(succeeded.then_some(header.revision))
    }

    async fn transact(
        &self,
        mut request: TxnRequest,
        changes: Vec<Change>,
    ) -> Result<TxnResponse, Error> {
        for Change { name, value, lease: Lease(lease), revision } in changes {
            let key = format!("{}{name}", self.prefix).into_bytes();
            if revision.is_some() {
                let target = TARGET_MOD_REVISION;
                request.compare.push(Compare {
                    target,
                    key: key.clone(),
                    mod_revision: revision,
                    ..Compare::default()
                });
            }
            request.success.push(match value {
                Some(value) => Operation { put: Some(Put { key, value, lease }), delete: None },
                None => Operation { put: None, delete: Some(Delete { key }) },
            });
        }
        self.call("KV/Txn", &request).await
    }

    /// Passes every key to `take`, in order and as they all were at one revision, which it returns.
    pub async fn list(&self, mut take: impl FnMut(Change)) -> Result<u64, Error> {
        let (key, range_end) = self.range("");
        let mut request = RangeRequest { key, range_end, limit: KEYS_PER_PAGE, revision: 0 };
        loop {
            let RangeResponse { header, kvs, more } = self.call("KV/Range", &request).await?;
            if request.revision == 0 {
                request.revision = header.revision;
            }
            let next = kvs.last().map(|last| [&last.key[..], &[0]].concat());
            for change in kvs.into_iter().filter_map(|kv| self.change(kv, false)) {
                take(change);
            }
            match next {
                Some(next) if more => request.key = next,
                _ => return Ok(request.revision),
            }
        }
    }

    /// Watches for every change after `revision`.
    pub async fn watch(&self, revision: u64) -> Result<Watch<'_>, Error> {
        let (key, range_end) = self.range("");
        let start_revision = revision.saturating_add(1);
        let create = WatchCreateRequest { key, range_end, start_revision, fragment: true };
        let request = WatchRequest { create };
        let replies = with_timeout(self.send("Watch/Watch", &request)).await?;
        Ok(Watch { etcd: self, replies })
    }

    async fn call<T: Message + Default>(
        &self,
        method: &str,
        request: &impl Message,
    ) -> Result<T, Error> {
        let attempt = || with_timeout(async { self.send(method, request).await?.next().await });
        match attempt().await {
            Err(error) if error.is_of_the_token() && self.user.is_some() => {
                log::debug!("logging in to etcd again, because {error}");
                self.log_in().await?;
                attempt().await
            }
            outcome => outcome,
        }
    }

    async fn send(&self, method: &str, request: &impl Message) -> Result<Replies, Error> {
        let token = self.token.borrow().clone();
        self.channel.send(method, token.as_deref(), request).await
    }

    async fn log_in(&self) -> Result<(), Error> {
        let Some((name, password)) = self.user.clone() else { return Ok(()) };
        let request = AuthenticateRequest { name, password };
        let reply =
            async { self.channel.send("Auth/Authenticate", None, &request).await?.next().await };
        let AuthenticateResponse { token } = with_timeout(reply).await?;
        self.token.replace(Some(token));
        Ok(())
    }

    /// Returns the range of the keys in a folder under the prefix, or with no name of all of them. It
    /// ends at `0`, which follows `/` in ASCII.
    fn range(&self, folder: &str) -> (Vec<u8>, Vec<u8>) {
        let start = format!("{}{folder}", self.prefix);
        let end = format!("{}0", start.strip_suffix('/').unwrap_or(&start));
        (start.into(), end.into())
    }

    fn change(&self, kv: KeyValue, is_delete: bool) -> Option<Change> {
        let name = str::from_utf8(&kv.key).ok()?.strip_prefix(&self.prefix)?.into();
        let value = if is_delete { None } else { Some(kv.value) };
        Some(Change { name, value, lease: Lease(kv.lease), revision: Some(kv.mod_revision) })
    }
}

impl Watch<'_> {
    pub async fn next(&mut self) -> Result<Vec<Change>, Error> {
        match self.replies.next().await? {
            WatchResponse { compact_revision: 1.., .. } => Err(Error::Compacted),
            WatchResponse { canceled: true, cancel_reason, .. } => {
                Err(Error::refusal(&cancel_reason))
            }
            WatchResponse { events, .. } => {
                let change = |event: Event| self.etcd.change(event.kv, event.is_delete);
                Ok(events.into_iter().filter_map(change).collect())
            }
        }
    }
}

async fn with_timeout<T>(work: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
    timeout(TIMEOUT, work).await.unwrap_or(Err(Error::Silent))
}

fn root_cause(error: &(dyn std::error::Error + 'static)) -> String {
    std::iter::successors(Some(error), |error| error.source()).last().unwrap_or(error).to_string()
}
