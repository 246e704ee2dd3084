//! Viewers behind a NAT of their own.
//!
//! Such a viewer names ports that exist only on its side of the NAT. The real ones show in the
//! packets that it sends to the server's ports to open the way. So we do as origins do and take
//! them from there: from the viewer's own address only, and once.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use crate::wire::ip::Flow;
use crate::wire::rtsp::{Lane, Pair};

/// How well a datagram from a viewer fits a session, best first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum PortMatch {
    /// It comes from a port that the session knows.
    Exact,
    /// The session has yet to hear from that port of its viewer's.
    Possible,
}

/// Learns where one track's datagrams must go to reach its viewer.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct NatLatch {
    /// From the server to the viewer, as the two of them named their ports.
    named: Pair<Flow>,
    /// The viewer's ports as they appear from here, once it has sent from them.
    heard_from: Pair<Option<SocketAddr>>,
}

impl NatLatch {
    /// `named` runs from the server to the viewer. A stream without RTCP gives one flow twice.
    pub fn new(named: Pair<Flow>) -> Self {
        Self { named, heard_from: Pair { rtp: None, rtcp: None } }
    }

    /// Whether a datagram on its way from a viewer to a server could be from this viewer.
    pub fn matches(&self, datagram: Flow) -> Option<PortMatch> {
        self.best_lane(datagram).map(|(_, quality)| quality)
    }

    /// Takes note of a datagram from the viewer. Returns true if [`Self::flows`] has changed.
    pub fn hear(&mut self, datagram: Flow) -> bool {
        let before = self.flows();
        match self.best_lane(datagram) {
            Some((Lane::Rtp, _)) => self.heard_from.rtp = Some(datagram.from),
            Some((Lane::Rtcp, _)) => self.heard_from.rtcp = Some(datagram.from),
            None => {}
        }
        self.flows() != before
    }

    /// Whether the viewer has opened the way for the media.
    pub fn is_open(&self) -> bool {
        self.heard_from.rtp.is_some()
    }

    /// The flows that reach the viewer.
    pub fn flows(&self) -> Pair<Flow> {
        let mut flows = self.named;
        // A player may send its reports from any port, so only the media's port shows a NAT.
        if let Some(rtp) = self.heard_from.rtp
            && rtp != self.named.rtp.to
        {
            flows.rtp.to = rtp;
            if self.named.rtp == self.named.rtcp {
                flows.rtcp.to = rtp;
            } else if let Some(rtcp) = self.heard_from.rtcp {
                flows.rtcp.to = rtcp;
            }
        }
        flows
    }

    fn best_lane(&self, datagram: Flow) -> Option<(Lane, PortMatch)> {
        let matching = |lane| Some((lane, self.lane_matches(lane, datagram)?));
        Lane::BOTH.into_iter().filter_map(matching).min_by_key(|&(_, quality)| quality)
    }

    fn lane_matches(&self, lane: Lane, datagram: Flow) -> Option<PortMatch> {
        let own = lane.of(self.flows());
        if datagram.to != own.from || datagram.from.ip() != own.to.ip() {
            return None;
        }
        match lane.of(self.heard_from) {
            Some(port) if port == datagram.from => Some(PortMatch::Exact),
            Some(_) => None,
            None if own.to == datagram.from => Some(PortMatch::Exact),
            None => Some(PortMatch::Possible),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn to_viewer(server_port: u16, viewer_port: u16) -> Flow {
        Flow {
            from: ([192, 0, 2, 1], server_port).into(),
            to: ([192, 0, 2, 2], viewer_port).into(),
        }
    }

    fn latch() -> NatLatch {
        NatLatch::new(Pair { rtp: to_viewer(6970, 5000), rtcp: to_viewer(6971, 5001) })
    }

    #[test]
    fn a_port_is_taken_once_and_from_the_viewers_address_only() {
        let mut latch = latch();
        let stranger = Flow { from: ([192, 0, 2, 9], 7).into(), to: to_viewer(6970, 0).from };
        assert!(!latch.hear(stranger));
        assert_eq!(latch.matches(to_viewer(6970, 40).reversed()), Some(PortMatch::Possible));
        assert!(latch.hear(to_viewer(6970, 40).reversed()));
        assert_eq!(latch.matches(to_viewer(6970, 40).reversed()), Some(PortMatch::Exact));
        assert!(!latch.hear(to_viewer(6970, 42).reversed()));
        assert_eq!(latch.flows(), Pair { rtp: to_viewer(6970, 40), rtcp: to_viewer(6971, 5001) });
    }

    #[test]
    fn reports_from_another_port_show_no_nat_until_the_media_port_does() {
        let mut latch = latch();
        assert!(!latch.hear(to_viewer(6971, 41).reversed()));
        assert!(latch.hear(to_viewer(6970, 40).reversed()));
        assert_eq!(latch.flows(), Pair { rtp: to_viewer(6970, 40), rtcp: to_viewer(6971, 41) });
    }
}
