//! Which box has what. This is the auxiliary cache of Paknikar et al., and every box holds it all.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;

use super::{Member, Replica};
use crate::cache::{Identity, TitleKey};
use crate::clock::Instant;
use crate::wire::Micros;

/// Boxes and copies beyond these limits are ignored, so nothing is fetched from them.
const MAX_BOXES: usize = 1_024;
const MAX_STOCKS: usize = 100_000;
/// How long a sibling that has failed is left alone. By then, a dead one's lease has run out.
const FAILURE_BACKOFF: Micros = Micros::secs(10);

/// A box, which may be this one.
#[derive(Clone, Debug, Default)]
pub struct Sibling {
    pub member: Member,
    pub title_count: usize,
    /// The total size of the titles that the box means to keep.
    pub committed: u64,
    /// The bytes that this box has fetched from that one.
    pub borrowed_bytes: u64,
    failed: Option<Instant>,
}

impl Sibling {
    pub fn is_reachable(&self, now: Instant) -> bool {
        self.failed.is_none_or(|failed| now >= failed + FAILURE_BACKOFF)
    }
}

/// The boxes of the cluster and their copies. It is empty unless this box is in touch with etcd.
#[derive(Debug, Default)]
pub struct Directory {
    /// This box's address, which is set once it has read the whole list from etcd.
    pub own: Option<SocketAddr>,
    pub(super) boxes: BTreeMap<SocketAddr, Sibling>,
    pub(super) titles: BTreeMap<TitleKey, Vec<(SocketAddr, Replica)>>,
    replica_count: usize,
    /// The titles whose placement is to be looked at again.
    pub(super) changed: BTreeSet<TitleKey>,
}

impl Directory {
    /// Adds, updates or removes a box. A box that is gone takes its copies with it.
    pub fn set_member(&mut self, address: SocketAddr, member: Option<Member>) {
        match member {
            Some(member) if self.boxes.len() < MAX_BOXES || self.boxes.contains_key(&address) => {
                self.boxes.entry(address).or_default().member = member;
            }
            Some(_) => {}
            None => {
                for key in self.keys_of(address) {
                    self.set_replica(key, address, None);
                }
                self.boxes.remove(&address);
            }
        }
    }

    /// Adds, updates or removes a box's copy of a title. It does nothing for an unknown box.
    pub fn set_replica(&mut self, key: TitleKey, address: SocketAddr, replica: Option<Replica>) {
        let Some(holder) = self.boxes.get_mut(&address) else { return };
        let replicas = self.titles.entry(key).or_default();
        let commitment = |replica: &Replica| if replica.home { replica.bytes } else { 0 };
        if let Some(index) = replicas.iter().position(|(other, _)| *other == address) {
            holder.committed -= commitment(&replicas.swap_remove(index).1);
            holder.title_count -= 1;
            self.replica_count -= 1;
        }
        // This box's own copies need no limit here, since the cache bounds them.
        let has_room = self.replica_count < MAX_STOCKS || self.own == Some(address);
        if has_room && let Some(replica) = replica {
            holder.committed += commitment(&replica);
            holder.title_count += 1;
            self.replica_count += 1;
            replicas.reserve_exact(1);
            replicas.push((address, replica));
        }
        if replicas.is_empty() {
            self.titles.remove(&key);
            self.changed.remove(&key);
        } else {
            self.changed.insert(key);
        }
    }

    /// Leaves a sibling that has failed alone for a while. Returns true if it was thought
    /// reachable.
    pub fn note_failure(&mut self, address: SocketAddr, now: Instant) -> bool {
        match self.boxes.get_mut(&address) {
            Some(sibling) if sibling.is_reachable(now) => {
                sibling.failed = Some(now);
                true
            }
            _ => false,
        }
    }

    pub fn note_borrowed(&mut self, address: SocketAddr, bytes: u64) {
        if let Some(sibling) = self.boxes.get_mut(&address) {
            sibling.borrowed_bytes += bytes;
        }
    }

    /// Lists the boxes other than this one.
    pub fn siblings(&self) -> impl Iterator<Item = (SocketAddr, &Sibling)> {
        let all = self.boxes.iter().map(|(&address, sibling)| (address, sibling));
        all.filter(|&(address, _)| self.own.is_some_and(|own| own != address))
    }

    pub fn sibling(&self, address: SocketAddr) -> Option<&Sibling> {
        self.boxes.get(&address)
    }

    pub fn replica_count(&self) -> usize {
        self.replica_count
    }

    pub fn keys(&self) -> impl Iterator<Item = TitleKey> {
        self.titles.keys().copied()
    }

    pub fn replicas(
        &self,
        key: &TitleKey,
    ) -> impl Iterator<Item = (SocketAddr, &Replica)> + use<'_> {
        self.titles.get(key).into_iter().flatten().map(|(address, replica)| (*address, replica))
    }

    pub fn replica(&self, key: &TitleKey, address: SocketAddr) -> Option<&Replica> {
        self.replicas(key).find(|&(other, _)| other == address).map(|(_, replica)| replica)
    }

    /// Lists the siblings that may have these tracks of this version, the most promising first.
    pub fn sources_for(
        &self,
        title: &Identity,
        tracks: u64,
        now: Instant,
    ) -> Vec<(SocketAddr, &Replica)> {
        let fits = |replica: &Replica| {
            replica.fingerprint == title.fingerprint && replica.tracks & tracks != 0
        };
        let mut sources = self.holders(&title.key, now);
        sources.retain(|(_, replica)| fits(replica));
        sources
    }

    /// Lists the reachable siblings that have any version of a title, the most promising first.
    pub(super) fn holders(&self, key: &TitleKey, now: Instant) -> Vec<(SocketAddr, &Replica)> {
        let is_usable = |&(address, _): &(SocketAddr, &Replica)| {
            self.own.is_some_and(|own| own != address) && self.boxes[&address].is_reachable(now)
        };
        let mut holders: Vec<_> = self.replicas(key).filter(is_usable).collect();
        holders.sort_by_key(|(address, replica)| {
            (Reverse((replica.complete, replica.home)), self.boxes[address].member.viewers)
        });
        holders
    }

    pub(super) fn keys_of(&self, address: SocketAddr) -> Vec<TitleKey> {
        let has = |replicas: &[(SocketAddr, Replica)]| {
            replicas.iter().any(|(other, _)| *other == address)
        };
        self.titles.iter().filter(|(_, replicas)| has(replicas)).map(|(&key, _)| key).collect()
    }
}
