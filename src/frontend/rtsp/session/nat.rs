//! Viewers behind a NAT of their own.
//!
//! Such a viewer names ports that exist only on its side of the NAT. The real ones show in the
//! packets that it sends to the origin's ports to open the way, so we do as origins do and take
//! them from there: from the viewer's own address only, and once.

use super::{Phase, Session};
use crate::frontend::rtsp::Context;
use crate::frontend::rtsp::path::{Lane, Path};
use crate::wire::ip::Flow;

/// How well a packet from a viewer fits a session, best first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Claim {
    /// It comes from a port that the session knows.
    Exact,
    /// The session has yet to hear from that port of its viewer's.
    Possible,
}

impl Session {
    pub fn punch_claim(&self, flow: Flow) -> Option<Claim> {
        self.lanes_for(flow).map(|(.., claim)| claim).min()
    }

    /// `sure` is false if another session has as good a claim.
    pub fn punched(&mut self, cx: &mut Context<'_>, flow: Flow, sure: bool) {
        let Some((index, lane, claim)) = self.lanes_for(flow).min_by_key(|&(.., claim)| claim)
        else {
            return;
        };
        if claim == Claim::Possible && !sure {
            // We cannot tell where to send, but the origin can.
            self.description = None;
            return;
        }
        let track = &mut self.tracks[index];
        if lane.of_mut(&mut track.heard_from).replace(flow.from).is_some() || claim == Claim::Exact
        {
            return;
        }
        // A player may send its reports from any port, so only the media's port shows a NAT.
        let (Path::Udp(named), Path::Udp(flows)) = (track.inlet.path, &mut track.outlet.path)
        else {
            return;
        };
        if let Some(rtp) = track.heard_from.rtp.filter(|&rtp| rtp != named.rtp.to) {
            let rtcp = if named.rtp == named.rtcp { Some(rtp) } else { track.heard_from.rtcp };
            (flows.rtp.to, flows.rtcp.to) = (rtp, rtcp.unwrap_or(named.rtcp.to));
        }
        if let Phase::Viewing(_) = self.phase {
            for flow in self.tracks[index]
                .outlet
                .path
                .flows()
                .filter(|flow| !cx.link.udp().is_tapped(flow.to))
                .collect::<Vec<_>>()
            {
                // If this fails, nothing is sent there.
                if cx.link.udp().tap(flow).is_ok()
                    && self.is_restamping()
                    && cx.link.udp().withhold(flow.to).is_err()
                {
                    cx.link.udp().untap(flow.to);
                }
            }
        }
    }

    fn lanes_for(&self, flow: Flow) -> impl Iterator<Item = (usize, Lane, Claim)> {
        let lanes = self
            .tracks
            .iter()
            .enumerate()
            .flat_map(|track| [(track, Lane::Rtp), (track, Lane::Rtcp)]);
        lanes.filter_map(move |((index, track), lane)| {
            let Path::Udp(flows) = track.outlet.path else { return None };
            let (own, heard_from) = (lane.of(flows), lane.of(track.heard_from));
            let claim = match heard_from {
                _ if own.from != flow.to || own.to.ip() != flow.from.ip() => return None,
                _ if heard_from.unwrap_or(own.to) == flow.from => Claim::Exact,
                None => Claim::Possible,
                Some(_) => return None,
            };
            Some((index, lane, claim))
        })
    }
}
