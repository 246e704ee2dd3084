//! Path MTU discovery for IPv6 datagrams that bear an origin's address.
//!
//! A router that finds one too big tells the origin, and the box only forwards that message. So we
//! give a copy to the box's own kernel, which from then on sends that viewer fragments, as the
//! origin's kernel would. IPv4 needs none of this, because its routers fragment for us.

use serde::{Deserialize, Serialize};

use crate::net::Family;
use crate::net::routes::Routes;
use crate::net::sockets::Reinjector;
use crate::net::udp::{self, Sender};
use crate::wire::ip::{Flow, TooBig};

/// Every IPv6 link carries this much (RFC 8200 §5), so a message that names less is false.
const MIN_MTU: u32 = 1280;
/// A kernel that has ignored this many copies in a row is not getting them.
const MAX_IGNORED: u8 = 8;

/// Has the routers on the way say whether `media` may be too big, before any is lost in that way.
pub(super) fn probe(routes: &Routes, media: Flow) {
    if media.to.is_ipv6()
        && routes.is_beyond_router(media)
        && let Err(error) = Sender::as_origin(media).and_then(Sender::probe_mtu)
    {
        log::debug!("cannot probe the MTU of the path to {}: {error}", media.to);
    }
}

/// What one session has told the kernel.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(super) struct PathMtu {
    told: Option<u32>,
    /// How many messages in a row have found the kernel without that MTU.
    ignored: u8,
}

impl PathMtu {
    /// Tells the kernel of a smaller MTU. Returns false if it will not learn, so that our datagrams
    /// cannot arrive. A forged message can therefore cause fragments, but no more than that.
    pub fn lower(&mut self, routes: &Routes, TooBig { flow, mtu, packet }: TooBig<'_>) -> bool {
        let (Ok(known), MIN_MTU..) = (udp::path_mtu(flow), mtu) else { return true };
        let was_ignored = self.told.is_some_and(|told| told < known);
        self.ignored = if was_ignored { self.ignored.saturating_add(1) } else { 0 };
        if mtu < known {
            log::debug!("the path to viewer {} has an MTU of {mtu}", flow.to.ip());
            let copy =
                Reinjector::open(Family::IPv6).and_then(|it| it.send(packet, flow.from.ip()));
            if let Err(error) = copy {
                log::debug!("the kernel cannot be told of that: {error}");
            }
            // A link further on may be narrower still.
            if self.told.replace(mtu).is_none_or(|told| mtu < told) {
                probe(routes, flow);
            }
        }
        self.ignored < MAX_IGNORED
    }
}
