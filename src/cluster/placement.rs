//! Which boxes should keep a title: rendezvous hashing, weighted by the size of each disk.
//!
//! A hash alone would overflow one box while another has room, so a box that is full is passed over.

use std::net::{IpAddr, SocketAddr};
use std::time::Instant;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{Directory, Sibling};
use crate::cache::TitleKey;

/// Left free on each box, for what its viewers borrow and what is on its way elsewhere.
const RESERVE: f64 = 0.05;

/// The best first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Claim {
    Pinned,
    HasRoom,
    /// Where all are full, nothing is gained by moving it.
    KeepsIt,
    Full,
}

impl Directory {
    /// In order of preference. Empty, unless the box is in touch with etcd.
    pub fn homes(&self, key: &TitleKey) -> Vec<SocketAddr> {
        let stocks = || self.stocks(key).map(|(_, stock)| stock);
        let bytes = stocks().map(|stock| stock.bytes).max().unwrap_or(0);
        let copies = stocks().map(|stock| usize::from(stock.copies)).max().unwrap_or(0);
        let rank = |(&address, sibling): (&SocketAddr, &Sibling)| {
            let (stock, capacity) = (self.stock(key, address), sibling.member.capacity as f64);
            let kept = stock.filter(|stock| stock.home).map(|stock| stock.bytes);
            let needed = sibling.committed - kept.unwrap_or(0) + bytes;
            let claim = match () {
                () if stock.is_some_and(|stock| stock.pinned) => Claim::Pinned,
                () if (needed as f64) < capacity * (1.0 - RESERVE) => Claim::HasRoom,
                () if kept.is_some() => Claim::KeepsIt,
                () => Claim::Full,
            };
            (claim, distance(key, address, capacity).to_bits(), address)
        };
        let mut ranked: Vec<_> =
            self.boxes.iter().filter(|_| self.own.is_some()).map(rank).collect();
        ranked.sort_unstable();
        let pinned = ranked.iter().filter(|(claim, ..)| *claim == Claim::Pinned).count();
        ranked.into_iter().take(copies.max(pinned).max(1)).map(|(.., address)| address).collect()
    }

    /// The RTSP server of the sibling that would serve a web title better than this box.
    pub fn better_server(&self, key: &TitleKey, now: Instant) -> Option<SocketAddr> {
        let own = self.stock(key, self.own?);
        let server = |address| {
            let sibling = self.sibling(address).filter(|sibling| sibling.is_reachable(now));
            sibling?.member.serve.filter(|_| self.own != Some(address))
        };
        let holders = self.holders(key, now);
        match own {
            Some(own) if own.home || own.complete => None,
            _ if holders.is_empty() => server(*self.homes(key).first()?),
            _ => holders
                .into_iter()
                .filter(|(_, it)| it.home)
                .find_map(|(address, _)| server(address)),
        }
    }
}

/// The least wins, and each box wins in proportion to its weight. It is never negative, so its bits
/// are in the same order.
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
    use crate::cluster::{Member, Stock};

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
        let (before, after) = (site(&[100, 200]), site(&[100, 200, 100]));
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
        let stock = Stock { bytes: 10, copies: 3, ..Stock::default() };
        directory.set_stock(key(0), address(0), Some(stock.clone()));
        let [first, second, third] = directory.homes(&key(0))[..] else { panic!("not three") };

        let cold = Stock { copies: 1, ..stock };
        directory.set_stock(key(0), address(0), Some(cold.clone()));
        directory.set_stock(key(1), first, Some(Stock { bytes: 90, home: true, ..cold.clone() }));
        assert_eq!(directory.homes(&key(0)), [second]);
        directory.set_stock(key(0), third, Some(Stock { pinned: true, ..cold }));
        assert_eq!(directory.homes(&key(0)), [third]);
    }
}
