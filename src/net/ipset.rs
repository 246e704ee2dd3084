//! Changes the sets that select media for the queues, over netlink. The protocol is in
//! `linux/netfilter/ipset/ip_set.h`. Running `ipset` would hold up every PLAY by milliseconds.

use std::io;
use std::net::{IpAddr, SocketAddr};

use nix::libc;
use nix::sys::socket::SockProtocol;

use super::Family;
use super::netlink::{BIG_ENDIAN, NESTED, Netlink, wrap};

/// How long an entry of [`Set::Alive`] lasts.
pub const ALIVE_SECONDS: u8 = 4;

const PROTOCOL_VERSION: u8 = 6;
const FLUSH: u16 = 4;
const ADD: u16 = 9;
const DELETE: u16 = 10;

mod attribute {
    pub const PROTOCOL: u16 = 1;
    pub const SET_NAME: u16 = 2;
    pub const DATA: u16 = 7;
    // These are nested in DATA.
    pub const IP: u16 = 1;
    pub const CIDR: u16 = 3;
    pub const PORT: u16 = 4;
    pub const PROTO: u16 = 7;
    // These are nested in IP.
    pub const IPV4: u16 = 1;
    pub const IPV6: u16 = 2;
}

/// A set of destinations.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Set {
    /// The destinations whose media is shown to the daemon.
    Tap,
    /// The tapped destinations whose media goes to the queue which does not fail open.
    Hold,
    /// The origins' ports to which viewers send to open their NATs.
    Punch,
    /// The daemon's heartbeat. It has every address for as long as the daemon keeps renewing it.
    Alive,
}

impl Set {
    pub const ALL: [Self; 4] = [Self::Tap, Self::Hold, Self::Punch, Self::Alive];

    pub fn name(self, family: Family) -> &'static str {
        match self {
            Self::Tap => family.pick("millpond_tap", "millpond_tap6"),
            Self::Hold => family.pick("millpond_hold", "millpond_hold6"),
            Self::Punch => family.pick("millpond_punch", "millpond_punch6"),
            Self::Alive => family.pick("millpond_alive", "millpond_alive6"),
        }
    }
}

/// A netlink socket through which the kernel's sets are changed.
#[derive(Debug)]
pub struct Sets(Netlink);

impl Sets {
    pub fn open() -> io::Result<Self> {
        Netlink::open(SockProtocol::NetlinkNetFilter).map(Self)
    }

    pub fn add(&self, set: Set, member: SocketAddr) -> io::Result<()> {
        self.command(ADD, set.name(Family::of(member.ip())), &element(member))
    }

    pub fn delete(&self, set: Set, member: SocketAddr) -> io::Result<()> {
        self.command(DELETE, set.name(Family::of(member.ip())), &element(member))
    }

    /// Renews [`Set::Alive`]. A set cannot hold a network of every address, so it gets two halves.
    pub fn keep_alive(&self, family: Family) -> io::Result<()> {
        for top in [0, 0x80] {
            let mut octets = [0; 16];
            octets[0] = top;
            let half = family.pick(IpAddr::from([top, 0, 0, 0]), IpAddr::from(octets));
            let fields = [address(half), wrap(attribute::CIDR, &[1])];
            self.command(
                ADD,
                Set::Alive.name(family),
                &wrap(attribute::DATA | NESTED, &fields.concat()),
            )?;
        }
        Ok(())
    }

    pub fn flush(&self, set: Set, family: Family) -> io::Result<()> {
        self.command(FLUSH, set.name(family), &[])
    }

    fn command(&self, command: u16, set: &str, data: &[u8]) -> io::Result<()> {
        let body = [
            &[libc::AF_INET as u8, 0, 0, 0][..],
            &wrap(attribute::PROTOCOL, &[PROTOCOL_VERSION]),
            &wrap(attribute::SET_NAME, &[set.as_bytes(), b"\0"].concat()),
            data,
        ]
        .concat();
        self.0.command((libc::NFNL_SUBSYS_IPSET as u16) << 8 | command, 0, &body)
    }
}

fn address(ip: IpAddr) -> Vec<u8> {
    let octets = match ip {
        IpAddr::V4(ip) => wrap(attribute::IPV4 | BIG_ENDIAN, &ip.octets()),
        IpAddr::V6(ip) => wrap(attribute::IPV6 | BIG_ENDIAN, &ip.octets()),
    };
    wrap(attribute::IP | NESTED, &octets)
}

fn element(member: SocketAddr) -> Vec<u8> {
    let fields = [
        address(member.ip()),
        wrap(attribute::PORT | BIG_ENDIAN, &member.port().to_be_bytes()),
        wrap(attribute::PROTO, &[libc::IPPROTO_UDP as u8]),
    ];
    wrap(attribute::DATA | NESTED, &fields.concat())
}
