//! Tests whether the network carries what a session relies on.

use std::io;
use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use crate::engine::PathFault;
use crate::metrics::Bypass;
use crate::net::conntrack::{Conntrack, Traffic};
use crate::net::queue::Message;
use crate::net::routes::{Egress, Routes};
use crate::net::udp::Sender;
use crate::net::{OUTPUT_PROBE_PORT, Protocol, QUEUE_PROBE_PORT};
use crate::wire::ip::Flow;

/// What the kernel can be asked about a path. All sessions share this.
pub(super) struct Paths {
    pub routes: Routes,
    pub conntrack: Conntrack,
}

impl Paths {
    pub fn open(manage_rules: bool) -> io::Result<Self> {
        Ok(Self { routes: Routes::open(manage_rules)?, conntrack: Conntrack::open()? })
    }

    /// Returns the way by which to reach the origin as the viewer whose `packet` opens `flow`.
    pub fn follow(
        &self,
        packet: &Message,
        flow: Flow,
        protocol: Protocol,
    ) -> Result<Egress, Bypass> {
        self.routes.follow(packet, flow, protocol).map_err(|mismatch| {
            log::debug!("between viewer {} and origin {}, {mismatch}", flow.from, flow.to);
            Bypass::OtherRoute
        })
    }
}

/// Finds out whether the firewall lets this sender's datagrams out, and shows us the origin's.
pub(super) fn probe_firewall(sender: &Sender, viewer: SocketAddr) -> Option<PathFault> {
    let passes = |port| {
        let mut to = viewer;
        to.set_port(port);
        sender.probe(to)
    };
    if passes(QUEUE_PROBE_PORT) {
        None
    } else if passes(OUTPUT_PROBE_PORT) {
        Some(PathFault::MediaUnseen)
    } else {
        Some(PathFault::SendRefused)
    }
}

/// What is known of whether the media of one flow goes past the queue.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Escape {
    /// Connection tracking had seen none of it when it was last asked.
    Unknown,
    /// It has since, and we have not. The datagram may still be waiting in the queue.
    Suspected,
    /// Connection tracking knew the flow before it was tapped, and so cannot show what is new.
    Untestable,
}

impl Escape {
    pub fn at_tap(conntrack: &Conntrack, media: Flow) -> Self {
        match conntrack.traffic(media) {
            Traffic::None => Self::Unknown,
            Traffic::Seen | Traffic::Offloaded => Self::Untestable,
        }
    }

    /// Returns true if the media goes past the queue. `was_queued` says whether any has come to us.
    pub fn test(&mut self, traffic: Traffic, was_queued: bool) -> bool {
        match (traffic, *self) {
            (Traffic::Offloaded, _) => true,
            _ if was_queued => false,
            (Traffic::Seen, Self::Suspected) => true,
            (Traffic::Seen, Self::Unknown) => {
                *self = Self::Suspected;
                false
            }
            (Traffic::None, _) | (_, Self::Untestable) => false,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn media_has_escaped_once_it_has_had_time_to_be_queued_or_if_it_is_offloaded() {
        let mut escape = Escape::Unknown;
        assert!(!escape.test(Traffic::None, false));
        assert!(!escape.test(Traffic::Seen, false));
        assert!(!escape.test(Traffic::Seen, true));
        assert!(escape.test(Traffic::Seen, false));

        let mut reused = Escape::Untestable;
        assert!(!reused.test(Traffic::Seen, false) && !reused.test(Traffic::Seen, false));
        assert!(reused.test(Traffic::Offloaded, true));
    }
}
