//! Who has what: the auxiliary cache of Paknikar et al., held by every box.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::time::Instant;

use super::{Member, Stock};
use crate::cache::{Identity, TitleKey};
use crate::wire::Micros;

/// Any more are not taken in, and so not borrowed from.
const MAX_BOXES: usize = 1_024;
const MAX_STOCKS: usize = 100_000;
/// How long a sibling that has failed is left alone. By then, a dead one's lease has run out.
const SHUNNED_FOR: Micros = Micros::secs(10);

/// A box, which may be this one.
#[derive(Clone, Debug, Default)]
pub struct Sibling {
    pub member: Member,
    pub title_count: usize,
    /// Bytes of the titles that it means to keep.
    pub committed: u64,
    /// What this box has had from it.
    pub borrowed_bytes: u64,
    failed: Option<Instant>,
}

impl Sibling {
    pub fn is_reachable(&self, now: Instant) -> bool {
        self.failed.is_none_or(|failed| now >= failed + SHUNNED_FOR)
    }
}

/// Empty, unless the box is in touch with etcd.
#[derive(Debug, Default)]
pub struct Directory {
    /// This box, once it has read the whole list.
    pub own: Option<SocketAddr>,
    pub(super) boxes: BTreeMap<SocketAddr, Sibling>,
    pub(super) titles: BTreeMap<TitleKey, Vec<(SocketAddr, Stock)>>,
    stock_count: usize,
    /// Those whose placement is to be looked at.
    pub(super) changed: BTreeSet<TitleKey>,
}

impl Directory {
    /// A box that is gone takes its stocks with it.
    pub fn set_member(&mut self, address: SocketAddr, member: Option<Member>) {
        match member {
            Some(member) if self.boxes.len() < MAX_BOXES || self.boxes.contains_key(&address) => {
                self.boxes.entry(address).or_default().member = member;
            }
            Some(_) => {}
            None => {
                self.keys_of(address)
                    .into_iter()
                    .for_each(|key| self.set_stock(key, address, None));
                self.boxes.remove(&address);
            }
        }
    }

    pub fn set_stock(&mut self, key: TitleKey, address: SocketAddr, stock: Option<Stock>) {
        let Some(holder) = self.boxes.get_mut(&address) else { return };
        let stocks = self.titles.entry(key).or_default();
        let commitment = |stock: &Stock| if stock.home { stock.bytes } else { 0 };
        if let Some(index) = stocks.iter().position(|(other, _)| *other == address) {
            holder.committed -= commitment(&stocks.swap_remove(index).1);
            (holder.title_count, self.stock_count) = (holder.title_count - 1, self.stock_count - 1);
        }
        // The cache bounds our own.
        let has_room = self.stock_count < MAX_STOCKS || self.own == Some(address);
        if let Some(stock) = stock.filter(|_| has_room) {
            holder.committed += commitment(&stock);
            (holder.title_count, self.stock_count) = (holder.title_count + 1, self.stock_count + 1);
            stocks.reserve_exact(1);
            stocks.push((address, stock));
        }
        if stocks.is_empty() {
            self.titles.remove(&key);
            self.changed.remove(&key);
        } else {
            self.changed.insert(key);
        }
    }

    /// True if that is news.
    pub fn note_failure(&mut self, address: SocketAddr, now: Instant) -> bool {
        let sibling = self.boxes.get_mut(&address).filter(|sibling| sibling.is_reachable(now));
        sibling.map(|sibling| sibling.failed = Some(now)).is_some()
    }

    pub fn note_borrowed(&mut self, address: SocketAddr, bytes: u64) {
        self.boxes.entry(address).and_modify(|sibling| sibling.borrowed_bytes += bytes);
    }

    /// The other boxes.
    pub fn siblings(&self) -> impl Iterator<Item = (SocketAddr, &Sibling)> {
        let all = self.boxes.iter().map(|(&address, sibling)| (address, sibling));
        all.filter(|&(address, _)| self.own.is_some_and(|own| own != address))
    }

    pub fn sibling(&self, address: SocketAddr) -> Option<&Sibling> {
        self.boxes.get(&address)
    }

    pub fn stock_count(&self) -> usize {
        self.stock_count
    }

    pub fn keys(&self) -> impl Iterator<Item = TitleKey> {
        self.titles.keys().copied()
    }

    pub fn stocks(&self, key: &TitleKey) -> impl Iterator<Item = (SocketAddr, &Stock)> + use<'_> {
        self.titles.get(key).into_iter().flatten().map(|(address, stock)| (*address, stock))
    }

    pub fn stock(&self, key: &TitleKey, address: SocketAddr) -> Option<&Stock> {
        self.stocks(key).find(|&(other, _)| other == address).map(|(_, stock)| stock)
    }

    /// The siblings that may have these tracks of this version, the most promising first.
    pub fn lenders(
        &self,
        title: &Identity,
        tracks: u64,
        now: Instant,
    ) -> Vec<(SocketAddr, &Stock)> {
        let fits =
            |stock: &Stock| stock.fingerprint == title.fingerprint && stock.tracks & tracks != 0;
        let mut lenders = self.holders(&title.key, now);
        lenders.retain(|(_, stock)| fits(stock));
        lenders
    }

    /// The same, of any version.
    pub(super) fn holders(&self, key: &TitleKey, now: Instant) -> Vec<(SocketAddr, &Stock)> {
        let is_usable = |&(address, _): &(SocketAddr, &Stock)| {
            self.own.is_some_and(|own| own != address) && self.boxes[&address].is_reachable(now)
        };
        let mut holders: Vec<_> = self.stocks(key).filter(is_usable).collect();
        holders.sort_by_key(|(address, stock)| {
            (Reverse((stock.complete, stock.home)), self.boxes[address].member.viewers)
        });
        holders
    }

    pub(super) fn keys_of(&self, address: SocketAddr) -> Vec<TitleKey> {
        let has =
            |stocks: &[(SocketAddr, Stock)]| stocks.iter().any(|(other, _)| *other == address);
        self.titles.iter().filter(|(_, stocks)| has(stocks)).map(|(&key, _)| key).collect()
    }
}
