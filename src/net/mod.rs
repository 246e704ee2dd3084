//! The kernel's side: queues, transparent sockets, batched sends and the rules that steer packets
//! to them. It has `unsafe` only in [`queue`] and [`descriptors`].

pub mod capture;
pub mod conntrack;
pub mod descriptors;
pub mod etcd;
pub mod ipset;
mod links;
pub mod machine;
mod netlink;
pub mod privileges;
pub mod queue;
pub mod routes;
pub mod rules;
pub mod signals;
pub mod sockets;
pub(crate) mod tool;
pub mod udp;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use serde::{Deserialize, Serialize};

/// The port on the loopback address to which TPROXY delivers connections.
pub const PROXY_PORT: u16 = 9553;

/// A datagram of ours for one of these ports of a viewer's is a probe, which the rules keep from
/// leaving the box. The first shows whether the firewall lets our datagrams out, and the second also
/// whether media is queued.
pub const OUTPUT_PROBE_PORT: u16 = 9552;
pub const QUEUE_PROBE_PORT: u16 = 9553;

/// A transport protocol, with its number.
#[derive(Clone, Copy, Debug)]
pub enum Protocol {
    Tcp = 6,
    Udp = 17,
}

/// An address family. Each has rules, sets and a listener of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display, Serialize, Deserialize)]
pub enum Family {
    IPv4,
    IPv6,
}

impl Family {
    pub const BOTH: [Self; 2] = [Self::IPv4, Self::IPv6];

    pub fn of(address: IpAddr) -> Self {
        if address.is_ipv4() { Self::IPv4 } else { Self::IPv6 }
    }

    pub fn loopback(self) -> IpAddr {
        self.pick(Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into())
    }

    fn iptables(self) -> &'static str {
        self.pick("iptables", "ip6tables")
    }

    fn pick<T>(self, v4: T, v6: T) -> T {
        if self == Self::IPv4 { v4 } else { v6 }
    }
}

/// Our values for three bits of the packet and connection marks. The rest stay the operator's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mark {
    None = 0,
    /// The packet is a viewer's SYN, on its way to the gate.
    Gate = 1,
    /// The packet is for the box itself, although it is addressed elsewhere.
    Local = 2,
    /// The packet goes from the box to an origin, in a viewer's name.
    Upstream = 3,
    /// The packet is media from the box to a viewer, in an origin's name.
    Cached = 4,
    /// The listener has this, so that `tcp_fwmark_accept` does not give its sockets
    /// [`Self::Local`].
    Listener = 5,
    /// A viewer's datagram that the daemon wants to see: a DSM-CC command, or a sign of its port.
    FromViewer = 6,
}

impl Mark {
    const SHIFT: u32 = 24;
    pub const MASK: u32 = 0b111 << Self::SHIFT;

    /// Returns `other` with our bits set to this mark.
    pub fn within(self, other: u32) -> u32 {
        (other & !Self::MASK) | ((self as u32) << Self::SHIFT)
    }
}
