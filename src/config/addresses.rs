//! The ways in which the configuration names hosts and networks.

use std::fmt;
use std::net::{IpAddr, SocketAddr};

use serde::{Deserialize, Deserializer};

use super::values::parsed;

/// A range of addresses, such as `192.0.2.0/24`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Network {
    pub address: IpAddr,
    prefix: u8,
}

impl Network {
    pub(super) fn new(text: &str) -> Option<Self> {
        let (address, prefix) = text.split_once('/')?;
        let address: IpAddr = address.parse().ok()?;
        let prefix: u8 = prefix.parse().ok()?;
        let longest = if address.is_ipv4() { 32 } else { 128 };
        (1..=longest).contains(&prefix).then_some(Self { address, prefix })
    }

    /// Says whether the address is one that an IPv4 host of this network could have.
    pub(super) fn names_ipv4_host(&self) -> bool {
        let IpAddr::V4(address) = self.address else { return false };
        let host_bits = u32::MAX.checked_shr(self.prefix.into()).unwrap_or(0);
        let is_edge = self.prefix < 31 && [0, host_bits].contains(&(address.to_bits() & host_bits));
        !is_edge && !address.is_loopback() && !address.is_multicast()
    }

    pub fn contains(&self, address: IpAddr) -> bool {
        let bits_in_common = match (self.address, address) {
            (IpAddr::V4(own), IpAddr::V4(other)) => {
                (own.to_bits() ^ other.to_bits()).leading_zeros()
            }
            (IpAddr::V6(own), IpAddr::V6(other)) => {
                (own.to_bits() ^ other.to_bits()).leading_zeros()
            }
            _ => return false,
        };
        bits_in_common >= self.prefix.into()
    }
}

impl fmt::Display for Network {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.address, self.prefix)
    }
}

/// An address, with or without a port.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Host {
    ip: IpAddr,
    port: Option<u16>,
}

impl Host {
    fn new(text: &str) -> Option<Self> {
        match text.parse::<SocketAddr>() {
            Ok(address) => Some(Self { ip: address.ip(), port: Some(address.port()) }),
            Err(_) => Some(Self { ip: text.parse().ok()?, port: None }),
        }
    }

    /// Returns this host's address, with `port` if it has none of its own.
    pub fn or_port(&self, port: u16) -> SocketAddr {
        SocketAddr::new(self.ip, self.port.unwrap_or(port))
    }

    pub fn covers(&self, server: SocketAddr) -> bool {
        self.ip == server.ip() && self.port.is_none_or(|port| port == server.port())
    }
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.port {
            Some(port) => self.or_port(port).fmt(f),
            None => self.ip.fmt(f),
        }
    }
}

impl<'de> Deserialize<'de> for Host {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        parsed(
            input,
            Self::new,
            "an address such as \"192.0.2.7\" or \"192.0.2.7:554\", not a name",
        )
    }
}

/// The servers that an `[[origin]]` table is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Servers {
    Host(Host),
    Network(Network),
}

impl Servers {
    fn new(text: &str) -> Option<Self> {
        Host::new(text).map(Self::Host).or_else(|| Network::new(text).map(Self::Network))
    }

    pub fn covers(&self, server: SocketAddr) -> bool {
        match self {
            Self::Host(host) => host.covers(server),
            Self::Network(network) => network.contains(server.ip()),
        }
    }

    /// Says whether these are all the servers that `other` covers, and perhaps more.
    pub(super) fn includes(&self, other: Self) -> bool {
        match (*self, other) {
            (Self::Host(own), Self::Host(other)) => {
                own.ip == other.ip && (own.port.is_none() || own.port == other.port)
            }
            (Self::Host(_), Self::Network(_)) => false,
            (Self::Network(own), Self::Host(other)) => own.contains(other.ip),
            (Self::Network(own), Self::Network(other)) => {
                own.prefix <= other.prefix && own.contains(other.address)
            }
        }
    }
}

impl fmt::Display for Servers {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Host(host) => host.fmt(f),
            Self::Network(network) => network.fmt(f),
        }
    }
}

impl<'de> Deserialize<'de> for Servers {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let wanted =
            "an address such as \"192.0.2.7\", \"192.0.2.7:554\" or \"192.0.2.0/24\", not a name";
        parsed(input, Self::new, wanted)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn servers(text: &str) -> Servers {
        Servers::new(text).unwrap()
    }

    #[test]
    fn a_network_covers_its_own_addresses_at_any_port() {
        for (network, server, expected) in [
            ("192.0.2.0/25", "192.0.2.127:554", true),
            ("192.0.2.0/25", "192.0.2.128:554", false),
            ("192.0.2.9/24", "192.0.2.200:8554", true),
            ("192.0.2.9/32", "192.0.2.9:1", true),
            ("192.0.2.9/32", "192.0.2.8:1", false),
            ("2001:db8::/64", "[2001:db8::1]:554", true),
            ("2001:db8::/64", "[2001:db8:0:1::1]:554", false),
            ("::/1", "1.2.3.4:554", false),
        ] {
            assert_eq!(servers(network).covers(server.parse().unwrap()), expected, "{server}");
        }
    }

    #[test]
    fn a_network_includes_its_hosts_and_smaller_networks() {
        let includes = |one, other| servers(one).includes(servers(other));
        assert!(includes("192.0.2.0/24", "192.0.2.7:554"));
        assert!(includes("192.0.2.0/24", "192.0.2.128/25"));
        assert!(!includes("192.0.2.0/25", "192.0.2.0/24"));
        assert!(!includes("192.0.2.0", "192.0.2.0/24"));
    }
}
