//! Asks connection tracking what has passed through the box. The protocol is in
//! `linux/netfilter/nfnetlink_conntrack.h`.

use std::io;

use nix::libc;
use nix::sys::socket::SockProtocol;

use super::netlink::{self, NESTED, Netlink, find, octets, wrap};
use super::{Family, Protocol};
use crate::wire::ip::Flow;

const GET: u16 = (libc::NFNL_SUBSYS_CTNETLINK as u16) << 8 | 1;
const DELETE: u16 = (libc::NFNL_SUBSYS_CTNETLINK as u16) << 8 | 2;
const HEADER_LEN: usize = 4;

/// These are bits of a connection's status.
const SEEN_REPLY: u32 = 1 << 1;
const OFFLOADED: u32 = 1 << 14;

mod attribute {
    pub const ORIGINAL: u16 = 1;
    pub const STATUS: u16 = 3;
    // These are nested in ORIGINAL.
    pub const ADDRESSES: u16 = 1;
    pub const TRANSPORT: u16 = 2;
    // These are nested in ADDRESSES, each as a source and a destination.
    pub const IPV4: [u16; 2] = [1, 2];
    pub const IPV6: [u16; 2] = [3, 4];
    // These are nested in TRANSPORT.
    pub const PROTOCOL: u16 = 1;
    pub const SOURCE_PORT: u16 = 2;
    pub const DESTINATION_PORT: u16 = 3;
}

/// What the kernel has seen of an origin's datagrams to one port of a viewer's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Traffic {
    /// None has come, or the kernel cannot say.
    None,
    /// At least one has reached the box.
    Seen,
    /// They are forwarded by a flow table, which takes them past every firewall rule.
    Offloaded,
}

#[derive(Debug)]
pub struct Conntrack(Netlink);

impl Conntrack {
    pub fn open() -> io::Result<Self> {
        Netlink::open(SockProtocol::NetlinkNetFilter).map(Self)
    }

    /// `media` goes from an origin to a viewer.
    pub fn traffic(&self, media: Flow) -> Traffic {
        // A NAT changes the viewer's address in one direction, but never in the viewer's own packets.
        let reply = self.0.query(GET, &selector(media.reversed(), Protocol::Udp));
        reply.ok().and_then(|reply| read_traffic(&reply, media)).unwrap_or(Traffic::None)
    }

    /// Forgets a TCP connection and its marks, so that its next SYN counts as its first.
    pub fn forget(&self, flow: Flow) -> io::Result<()> {
        self.0.command(DELETE, 0, &selector(flow, Protocol::Tcp))
    }
}

fn read_traffic(reply: &[u8], media: Flow) -> Option<Traffic> {
    let attributes = reply.get(HEADER_LEN..)?;
    let status = u32::from_be_bytes(*find(attributes, attribute::STATUS)?.first_chunk()?);
    let addresses = find(find(attributes, attribute::ORIGINAL)?, attribute::ADDRESSES)?;
    let [source, _] = address_kinds(media);
    let was_origin_first = find(addresses, source)? == octets(media.from.ip());
    Some(if status & OFFLOADED != 0 {
        Traffic::Offloaded
    } else if was_origin_first || status & SEEN_REPLY != 0 {
        Traffic::Seen
    } else {
        Traffic::None
    })
}

/// Names a connection. The kernel finds it whichever of its directions `flow` is.
fn selector(flow: Flow, protocol: Protocol) -> Vec<u8> {
    let [source, destination] = address_kinds(flow);
    let addresses =
        [wrap(source, &octets(flow.from.ip())), wrap(destination, &octets(flow.to.ip()))];
    let transport = [
        wrap(attribute::PROTOCOL, &[protocol as u8]),
        wrap(attribute::SOURCE_PORT, &flow.from.port().to_be_bytes()),
        wrap(attribute::DESTINATION_PORT, &flow.to.port().to_be_bytes()),
    ];
    let tuple = [
        wrap(attribute::ADDRESSES | NESTED, &addresses.concat()),
        wrap(attribute::TRANSPORT | NESTED, &transport.concat()),
    ];
    let header = [netlink::family(flow.to.ip()), 0, 0, 0];
    [&header[..], &wrap(attribute::ORIGINAL | NESTED, &tuple.concat())].concat()
}

fn address_kinds(flow: Flow) -> [u16; 2] {
    Family::of(flow.to.ip()).pick(attribute::IPV4, attribute::IPV6)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_origins_packets_count_as_traffic() {
        let media = Flow { from: ([192, 0, 2, 1], 6970).into(), to: ([10, 0, 0, 1], 5000).into() };
        let traffic = |first: Flow, status: u32| {
            let status = wrap(attribute::STATUS, &status.to_be_bytes());
            read_traffic(&[selector(first, Protocol::Udp), status].concat(), media)
        };
        assert_eq!(traffic(media.reversed(), 0), Some(Traffic::None));
        assert_eq!(traffic(media.reversed(), SEEN_REPLY), Some(Traffic::Seen));
        assert_eq!(traffic(media, 0), Some(Traffic::Seen));
        assert_eq!(traffic(media, SEEN_REPLY | OFFLOADED), Some(Traffic::Offloaded));
    }
}
