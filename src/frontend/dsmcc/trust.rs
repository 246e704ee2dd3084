//! Whether the cache may answer a viewer before its server has sent it anything.
//!
//! A bitstream id does not prove content. It may stand for a live feed, or for something else for
//! each viewer or each select. A command carries nothing but its sender's address, so that address
//! is the manner for which the engine has a title earn trust.

use std::net::IpAddr;

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::cache::Manner;
use crate::wire::Micros;

/// The manner that all selects from this address share.
pub(super) fn manner_of(address: IpAddr) -> Manner {
    Manner(match address {
        IpAddr::V4(address) => xxh3_64(&address.octets()),
        IpAddr::V6(address) => xxh3_64(&address.octets()),
    })
}

/// A manner that only one select has. After its first play, what a select agrees with may be its
/// own media, which says nothing of what the next would bring.
pub(super) fn private_manner(shared: Manner, unix_now: Micros) -> Manner {
    Manner(xxh3_64_with_seed(&unix_now.0.to_le_bytes(), shared.0))
}
