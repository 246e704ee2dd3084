//! The keys and values in etcd. Boxes of different releases share them, so they must stay as
//! `docs/cluster.md` describes them.
//!
//! A value is JSON and a signature, so that access to etcd is not enough to speak for a box.

use std::fmt;
use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use super::{Replica, Secret};
use crate::cache::{Scope, TitleKey};

/// What a box says of itself.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    /// The size of the box's disk tier in bytes, or of its RAM tier if it has no disk.
    pub capacity: u64,
    pub viewers: u32,
    /// The address of the box's RTSP server for web titles.
    pub serve: Option<SocketAddr>,
}

/// A purge. Its number is the revision at which it was written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tombstone {
    /// Names the box that made the purge, by a number that is random for each run of each box.
    pub by: u64,
    /// No purge was written between this revision and the purge's own, so a box that has carried out
    /// a later one knows a replay. The first release does not state it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub after: Option<u64>,
}

/// A key, without the cluster's prefix.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Name {
    Member(SocketAddr),
    Replica(TitleKey, SocketAddr),
    Purge(Scope),
    Epoch,
    Forgotten,
}

/// A key together with its value.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Entry {
    Member(SocketAddr, Member),
    Replica(TitleKey, SocketAddr, Replica),
    Purge(Scope, Tombstone),
    /// A random number that is written once. Another number means that etcd has started afresh.
    Epoch(u64),
    /// The number of the last purge that has been taken off the list.
    Forgotten(u64),
}

impl Name {
    pub fn parse(text: &str) -> Option<Self> {
        Some(match text.split('/').collect::<Vec<_>>()[..] {
            ["boxes", address] => Self::Member(address.parse().ok()?),
            ["titles", key, address] => {
                Self::Replica(TitleKey::from_hex(key)?, address.parse().ok()?)
            }
            ["purges", "all"] => Self::Purge(Scope::All),
            ["purges", key] => Self::Purge(Scope::Title(TitleKey::from_hex(key)?)),
            ["epoch"] => Self::Epoch,
            ["forgotten"] => Self::Forgotten,
            _ => return None,
        })
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Member(address) => write!(f, "boxes/{address}"),
            Self::Replica(key, address) => write!(f, "titles/{key}/{address}"),
            Self::Purge(Scope::All) => f.write_str("purges/all"),
            Self::Purge(Scope::Title(key)) => write!(f, "purges/{key}"),
            Self::Epoch => f.write_str("epoch"),
            Self::Forgotten => f.write_str("forgotten"),
        }
    }
}

impl Entry {
    pub fn name(&self) -> Name {
        match *self {
            Self::Member(address, _) => Name::Member(address),
            Self::Replica(key, address, _) => Name::Replica(key, address),
            Self::Purge(scope, _) => Name::Purge(scope),
            Self::Epoch(_) => Name::Epoch,
            Self::Forgotten(_) => Name::Forgotten,
        }
    }

    pub fn encode(&self, secret: &Secret) -> String {
        let json = match self {
            Self::Member(_, member) => serde_json::to_string(member),
            Self::Replica(.., replica) => serde_json::to_string(replica),
            Self::Purge(_, tombstone) => serde_json::to_string(tombstone),
            Self::Epoch(number) | Self::Forgotten(number) => Ok(number.to_string()),
        };
        secret.sign(&self.name().to_string(), &json.expect("these types have no maps"))
    }

    /// Reads a value. Returns `None` unless a box with this secret has written it under this name.
    pub fn decode(secret: &Secret, name: Name, value: &[u8]) -> Option<Self> {
        let json = secret.verify(&name.to_string(), str::from_utf8(value).ok()?)?;
        Some(match name {
            Name::Member(address) => Self::Member(address, serde_json::from_str(json).ok()?),
            Name::Replica(key, address) => Self::Replica(
                key,
                address,
                serde_json::from_str(json).ok().filter(Replica::is_within_limits)?,
            ),
            Name::Purge(scope) => Self::Purge(scope, serde_json::from_str(json).ok()?),
            Name::Epoch => Self::Epoch(json.parse().ok()?),
            Name::Forgotten => Self::Forgotten(json.parse().ok()?),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_entry_reads_back_only_with_its_secret_and_under_its_name() {
        let ours = Secret::new(b"ours");
        let theirs = Secret::new(b"theirs");
        let address = "[2001:db8::1]:9555".parse().unwrap();
        let key = TitleKey::new(address, "rtsp://h/a?token=hunter2");
        for entry in [
            Entry::Member(address, Member { capacity: 1, viewers: 2, serve: Some(address) }),
            Entry::Replica(key, address, Replica { ranges: vec![(0, 9)], ..Replica::default() }),
            Entry::Purge(Scope::Title(key), Tombstone { by: u64::MAX, after: Some(7) }),
            Entry::Purge(Scope::All, Tombstone { by: 1, after: None }),
            Entry::Forgotten(7),
        ] {
            let name = entry.name();
            let value = entry.encode(&ours);
            assert_eq!(Name::parse(&name.to_string()), Some(name));
            assert_eq!(Entry::decode(&theirs, name, value.as_bytes()), None);
            assert_eq!(Entry::decode(&ours, name, value.as_bytes()), Some(entry));
        }
        let one = Entry::Purge(Scope::Title(key), Tombstone { by: 1, after: None }).encode(&ours);
        assert_eq!(Entry::decode(&ours, Name::Purge(Scope::All), one.as_bytes()), None);
    }
}
