//! Which boxes should keep a title: rendezvous hashing, weighted by the size of each disk.
//!
//! A hash alone would overflow one box while another has room, so a full box is passed over.

use std::net::{IpAddr, SocketAddr};

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{Directory, Replica, Sibling};
use crate::cache::TitleKey;
use crate::clock::Instant;

/// This share of each box is left free, for what its viewers fetch from siblings and what is on its
/// way elsewhere.
const RESERVE: f64 = 0.05;

/// How well a box suits a title. The best comes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Suitability {
    Pinned,
    HasRoom,
    /// The box is full but has the title. Where all are full, nothing is gained by moving it.
    AlreadyHome,
    Full,
}

impl Suitability {
    /// Judges a box for a title of `bytes`, of which it has `replica` already.
    fn of(sibling: &Sibling, replica: Option<&Replica>, bytes: u64) -> Self {
        let committed = replica.filter(|replica| replica.home).map(|replica| replica.bytes);
        let needed = sibling.committed - committed.unwrap_or(0) + bytes;
        if replica.is_some_and(|replica| replica.pinned) {
            Self::Pinned
        } else if (needed as f64) < sibling.member.capacity as f64 * (1.0 - RESERVE) {
            Self::HasRoom
        } else if committed.is_some() {
            Self::AlreadyHome
        } else {
            Self::Full
        }
    }
}

impl Directory {
    /// Lists the boxes that should keep a title, in order of preference. The list is empty unless
    /// this box is in touch with etcd.
    pub fn homes(&self, key: &TitleKey) -> Vec<SocketAddr> {
        if self.own.is_none() {
            return Vec::new();
        }
        let replicas = || self.replicas(key).map(|(_, replica)| replica);
        let bytes = replicas().map(|replica| replica.bytes).max().unwrap_or(0);
        let copies = replicas().map(|replica| usize::from(replica.copies)).max().unwrap_or(0);
        let mut ranked = Vec::new();
        for (&address, sibling) in &self.boxes {
            let suitability = Suitability::of(sibling, self.replica(key, address), bytes);
            let distance = distance(key, address, sibling.member.capacity as f64);
            ranked.push((suitability, distance.to_bits(), address));
        }
        ranked.sort_unstable();
        let pinned = ranked.iter().filter(|(fit, ..)| *fit == Suitability::Pinned).count();
        ranked.truncate(copies.max(pinned).max(1));
        ranked.into_iter().map(|(.., address)| address).collect()
    }

    /// Returns the RTSP server of a sibling that would serve a web title better than this box.
    pub fn better_server(&self, key: &TitleKey, now: Instant) -> Option<SocketAddr> {
        let own = self.own?;
        if self.replica(key, own).is_some_and(|ours| ours.home || ours.complete) {
            return None;
        }
        let server = |address| {
            let sibling = self.sibling(address)?;
            if address != own && sibling.is_reachable(now) { sibling.member.serve } else { None }
        };
        let holders = self.holders(key, now);
        if holders.is_empty() {
            return server(*self.homes(key).first()?);
        }
        holders
            .into_iter()
            .filter(|(_, replica)| replica.home)
            .find_map(|(address, _)| server(address))
    }
}

/// Returns the hashed distance from a title to a box. The nearest box wins, and each wins in
/// proportion to its weight. The result is never negative, so its bits sort as it does.
fn distance(key: &TitleKey, address: SocketAddr, weight: f64) -> f64 {
    let ip = match address.ip() {
        IpAddr::V4(ip) => ip.to_ipv6_mapped(),
        IpAddr::V6(ip) => ip,
    };
    let hash = xxh3_64_with_seed(&ip.octets(), key.short() ^ u64::from(address.port()));
    let uniform = ((hash >> 12) as f64 + 0.5) / (1u64 << 52) as f64;
    -uniform.ln() / weight.max(1.0)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cluster::Member;

    fn address(number: u8) -> SocketAddr {
        ([192, 0, 2, number], 9555).into()
    }

    fn key(number: usize) -> TitleKey {
        TitleKey::new(address(99), &number.to_string())
    }

    fn site(capacities: &[u64]) -> Directory {
        let mut directory = Directory::default();
        for (number, &capacity) in capacities.iter().enumerate() {
            directory
                .set_member(address(number as u8), Some(Member { capacity, ..Member::default() }));
        }
        directory.own = Some(address(0));
        directory
    }

    #[test]
    fn boxes_get_titles_by_their_disks_and_a_new_one_takes_only_its_own_share() {
        let before = site(&[100, 200]);
        let after = site(&[100, 200, 100]);
        let homes: Vec<_> =
            (0..4_000).map(key).map(|key| (before.homes(&key)[0], after.homes(&key)[0])).collect();
        assert!(homes.iter().all(|&(old, new)| old == new || new == address(2)));
        for (number, share) in [(0, 1_000), (1, 2_000), (2, 1_000)] {
            let count = homes.iter().filter(|&&(_, new)| new == address(number)).count();
            assert!(count.abs_diff(share) < 100, "box {number} has {count}");
        }
    }

    #[test]
    fn a_full_box_is_passed_over_a_hot_title_is_copied_and_a_pin_holds() {
        let mut directory = site(&[100; 3]);
        let replica = Replica { bytes: 10, copies: 3, ..Replica::default() };
        directory.set_replica(key(0), address(0), Some(replica.clone()));
        let [first, second, third] = directory.homes(&key(0))[..] else { panic!("not three") };

        let cold = Replica { copies: 1, ..replica };
        directory.set_replica(key(0), address(0), Some(cold.clone()));
        directory.set_replica(
            key(1),
            first,
            Some(Replica { bytes: 90, home: true, ..cold.clone() }),
        );
        assert_eq!(directory.homes(&key(0)), [second]);
        directory.set_replica(key(0), third, Some(Replica { pinned: true, ..cold }));
        assert_eq!(directory.homes(&key(0)), [third]);
    }
}
