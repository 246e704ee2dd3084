//! Makes the daemon's packets to an origin leave by the way that its viewer's would.
//!
//! The operator's policy rules may go by the interface that a packet came in on, or by a whole mark,
//! and our packets match neither. A kill switch in the FORWARD chain does not see them at all. So
//! our sockets are bound to the interface that the viewer's own packet was about to leave by. The
//! kernel then passes over every route that leads elsewhere, and comes to a last rule of ours, which
//! names the table that routed the viewer.

use std::io;
use std::net::IpAddr;
use std::num::NonZeroU32;

use nix::libc;
use nix::sys::socket::SockProtocol;
use serde::{Deserialize, Serialize};

use super::netlink::{self, Netlink, find, octets, wrap};
use super::queue::Message;
use super::{Mark, Protocol};
use crate::wire::ip::Flow;

/// This comes after the main table, so these rules change no route that works without them.
pub(super) const FALLBACK_PRIORITY: u32 = 39_554;

/// This is the length of both `struct rtmsg` and `struct fib_rule_hdr`.
const HEADER_LEN: usize = 12;
/// With this flag, the answer names the table in which the route was found.
const LOOKUP_TABLE: u32 = 0x1000;
const RULE_GOES_TO_TABLE: u8 = 1;

/// The attributes of a route, from `linux/rtnetlink.h`.
mod route {
    pub const DESTINATION: u16 = 1;
    pub const SOURCE: u16 = 2;
    pub const INPUT_INTERFACE: u16 = 3;
    pub const OUTPUT_INTERFACE: u16 = 4;
    pub const GATEWAY: u16 = 5;
    pub const TABLE: u16 = 15;
    pub const MARK: u16 = 16;
    pub const GATEWAY_OF_OTHER_FAMILY: u16 = 18;
    pub const PROTOCOL: u16 = 27;
    pub const SOURCE_PORT: u16 = 28;
    pub const DESTINATION_PORT: u16 = 29;
}

/// The attributes of a policy rule, from `linux/fib_rules.h`.
mod rule {
    pub const PRIORITY: u16 = 6;
    pub const MARK: u16 = 10;
    pub const TABLE: u16 = 15;
    pub const MARK_MASK: u16 = 16;
    pub const PROTOCOL: u16 = 21;
}

/// How a viewer's packets leave the box for its origin.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Egress {
    /// The operator's bits of the packet mark.
    pub mark: u32,
    /// There is none for a packet that is bridged, and so not routed by the box.
    pub interface: Option<NonZeroU32>,
}

/// Why the daemon's packets would not go the way that the viewer's and the origin's do.
#[derive(Debug, thiserror::Error)]
pub enum Mismatch {
    #[error("the box's own route to the origin is not the viewer's")]
    ToOrigin,
    #[error("the box's own route to the viewer is not the origin's")]
    ToViewer,
}

/// The kernel's answer to where a packet would go.
#[derive(Debug)]
struct Route {
    table: Option<u32>,
    interface: u32,
    gateway: Option<Vec<u8>>,
}

/// Where a packet comes from, as far as routing goes.
#[derive(Clone, Copy)]
enum Source {
    /// It has arrived on this interface.
    Forwarded(u32),
    /// It is from a socket of ours, which may be bound to an interface.
    Socket(Option<NonZeroU32>),
}

#[derive(Debug)]
pub struct Routes {
    netlink: Netlink,
    may_add_rules: bool,
}

impl Routes {
    pub fn open(may_add_rules: bool) -> io::Result<Self> {
        Ok(Self { netlink: Netlink::open(SockProtocol::NetlinkRoute)?, may_add_rules })
    }

    /// Prepares to send as the viewer whose queued `packet` opens `flow`, and as its origin.
    pub fn follow(
        &self,
        packet: &Message,
        flow: Flow,
        protocol: Protocol,
    ) -> Result<Egress, Mismatch> {
        let mark = Mark::None.within(packet.mark());
        let (input, output) = (packet.input, packet.output);
        if packet.bridge_output != 0 {
            return Ok(Egress { mark, interface: None });
        }
        let egress = Egress { mark, interface: NonZeroU32::new(output) };
        // Before Linux 5.5, a packet in POSTROUTING does not say where it came in.
        if input == 0 {
            return Ok(egress);
        }
        if !self.reaches_viewer(flow.reversed(), protocol, input, output) {
            return Err(Mismatch::ToViewer);
        }
        let viewers = self.look_up(flow, protocol, mark, Source::Forwarded(input));
        // The mark may have been changed since the packet was routed, and then only its interface
        // is known.
        let Some(viewers) = viewers.filter(|route| route.interface == output) else {
            return Ok(egress);
        };
        if !self.is_followed(&viewers, flow, protocol, egress) {
            self.add_fallback(flow.to.ip(), viewers.table);
            if !self.is_followed(&viewers, flow, protocol, egress) {
                return Err(Mismatch::ToOrigin);
            }
        }
        Ok(egress)
    }

    /// Whether there is a router between the box and the viewer that `media` goes to.
    pub fn is_beyond_router(&self, media: Flow) -> bool {
        let mark = Mark::Cached.within(0);
        let route = self.look_up(media, Protocol::Udp, mark, Source::Socket(None));
        route.is_some_and(|route| route.gateway.is_some())
    }

    /// Whether what we send on `flow` leaves by the viewer's interface, or else as the origin's
    /// packets would.
    fn reaches_viewer(&self, flow: Flow, protocol: Protocol, viewers: u32, origins: u32) -> bool {
        let interface = |source| Some(self.look_up(flow, protocol, 0, source)?.interface);
        interface(Source::Socket(None)).is_some_and(|ours| {
            ours == viewers || Some(ours) == interface(Source::Forwarded(origins))
        })
    }

    fn is_followed(&self, viewers: &Route, flow: Flow, protocol: Protocol, egress: Egress) -> bool {
        let mark = Mark::Upstream.within(egress.mark);
        // A look-up for IPv6 keeps to the interface, as a bound socket does, only if it names no
        // source. But some routes are found only with one.
        let mut from_anywhere = flow;
        from_anywhere.from.set_ip(std::net::Ipv6Addr::UNSPECIFIED.into());
        [flow, from_anywhere].into_iter().any(|flow| {
            self.look_up(flow, protocol, mark, Source::Socket(egress.interface)).is_some_and(
                |ours| {
                    // One table can spread its flows over several gateways.
                    ours.interface == viewers.interface
                        && (ours.table == viewers.table || ours.gateway == viewers.gateway)
                },
            )
        })
    }

    /// Has our packets to origins looked up in `table` when nothing else routes them. There is at
    /// most one such rule for each of the operator's tables.
    fn add_fallback(&self, origin: IpAddr, table: Option<u32>) {
        let Some(table) = table.filter(|_| self.may_add_rules) else { return };
        let mut header = [0; HEADER_LEN];
        header[0] = netlink::family(origin);
        header[7] = RULE_GOES_TO_TABLE;
        let body = [
            &header[..],
            &wrap(rule::PRIORITY, &FALLBACK_PRIORITY.to_ne_bytes()),
            &wrap(rule::MARK, &Mark::Upstream.within(0).to_ne_bytes()),
            &wrap(rule::MARK_MASK, &Mark::MASK.to_ne_bytes()),
            &wrap(rule::TABLE, &table.to_ne_bytes()),
            // systemd-networkd deletes the rules that it does not know, except for the kernel's.
            &wrap(rule::PROTOCOL, &[libc::RTPROT_KERNEL]),
        ];
        let flags = libc::NLM_F_CREATE | libc::NLM_F_EXCL;
        match self.netlink.command(libc::RTM_NEWRULE, flags, &body.concat()) {
            Ok(()) => log::debug!("connections to origins may now use routing table {table}"),
            Err(error) => log::debug!("no rule is added for routing table {table}: {error}"),
        }
    }

    fn look_up(&self, flow: Flow, protocol: Protocol, mark: u32, source: Source) -> Option<Route> {
        let destination = octets(flow.to.ip());
        let prefix_len = 8 * destination.len() as u8;
        let mut body = vec![0; HEADER_LEN];
        body[..2].copy_from_slice(&[netlink::family(flow.to.ip()), prefix_len]);
        if flow.to.is_ipv4() {
            body[8..].copy_from_slice(&LOOKUP_TABLE.to_ne_bytes());
        }
        body.extend(wrap(route::DESTINATION, &destination));
        body.extend(wrap(route::MARK, &mark.to_ne_bytes()));
        body.extend(wrap(route::PROTOCOL, &[protocol as u8]));
        body.extend(wrap(route::SOURCE_PORT, &flow.from.port().to_be_bytes()));
        body.extend(wrap(route::DESTINATION_PORT, &flow.to.port().to_be_bytes()));
        // For a socket, IPv4 refuses to look up a source address that is not the box's own.
        if flow.to.is_ipv6() || matches!(source, Source::Forwarded(_)) {
            body[2] = prefix_len;
            body.extend(wrap(route::SOURCE, &octets(flow.from.ip())));
        }
        match source {
            Source::Forwarded(index) => {
                body.extend(wrap(route::INPUT_INTERFACE, &index.to_ne_bytes()));
            }
            Source::Socket(Some(index)) => {
                body.extend(wrap(route::OUTPUT_INTERFACE, &index.get().to_ne_bytes()));
            }
            Source::Socket(None) => {}
        }

        let reply = self.netlink.query(libc::RTM_GETROUTE, &body).ok()?;
        let attributes = reply.get(HEADER_LEN..)?;
        let gateway = find(attributes, route::GATEWAY)
            .or_else(|| find(attributes, route::GATEWAY_OF_OTHER_FAMILY));
        Some(Route {
            table: number(attributes, route::TABLE).filter(|&table| table != 0),
            interface: number(attributes, route::OUTPUT_INTERFACE)?,
            gateway: gateway.map(Into::into),
        })
    }
}

fn number(attributes: &[u8], kind: u16) -> Option<u32> {
    Some(u32::from_ne_bytes(*find(attributes, kind)?.first_chunk()?))
}

/// Tells when any program has changed the policy rules.
#[derive(Debug)]
pub struct RuleChanges(Netlink);

impl RuleChanges {
    pub fn open() -> io::Result<Self> {
        let netlink = Netlink::open(SockProtocol::NetlinkRoute)?;
        netlink
            .subscribe(1 << (libc::RTNLGRP_IPV4_RULE - 1) | 1 << (libc::RTNLGRP_IPV6_RULE - 1))?;
        Ok(Self(netlink))
    }

    /// Returns true if there has been a change since the last call.
    pub fn take(&self) -> bool {
        self.0.take_announcements()
    }
}
