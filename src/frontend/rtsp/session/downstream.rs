//! The viewer's side of a session's media: who feeds the viewer, and at which ports.

use std::io;

use serde::{Deserialize, Serialize};

use crate::engine::TrackSeam;
use crate::frontend::bare::Outflow;
use crate::frontend::nat::{NatLatch, PortMatch};
use crate::frontend::rtp::{RtpSender, RtpSenders, wall_clock};
use crate::frontend::rtsp::Context;
use crate::link::{Link, Parts, Udp};
use crate::upstream::rtsp::{Arrival, Inbound, Received, Track};
use crate::wire::ip::Flow;
use crate::wire::rtsp::{Lane, Pair, Path};
use crate::wire::{rtcp, satip};

/// Where the viewer's packets come from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Forwarding {
    /// The origin's packets pass untouched. A session that has left this state returns to it only
    /// if they cannot be stopped, because the viewer's numbers are no longer the origin's.
    #[default]
    Untouched,
    /// The origin's packets are withheld, and sent on with the viewer's numbers.
    Rewritten,
    /// The origin's packets are withheld, and the cache's are sent.
    Cache,
}

/// Each method that takes the origin's `tracks` needs them in the order of the senders.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct Downstream {
    pub senders: RtpSenders,
    /// There is one for each track that goes over UDP.
    latches: Vec<Option<NatLatch>>,
    forwarding: Forwarding,
    /// The origin is playing something that the viewer has not asked for.
    is_muted: bool,
    /// Nobody was watching for the viewer's datagrams when its tracks were set up.
    pub may_have_missed_nat: bool,
}

impl Downstream {
    /// Adds a track after the others, having removed the one that it `replaces`.
    pub fn add_track(&mut self, udp: &mut dyn Udp, sender: RtpSender, replaces: Option<usize>) {
        if let Some(index) = replaces {
            self.senders.tracks.remove(index);
            self.latches.remove(index);
        }
        self.latches.push(match sender.path {
            Path::Udp(flows) => Some(NatLatch::new(flows)),
            Path::Interleaved(_) => None,
        });
        self.senders.tracks.push(sender);
        self.watch_ports(udp);
    }

    /// Makes the last track, which has been added as an interleaved one, go by `flows` instead.
    pub fn send_last_track_over_udp(&mut self, udp: &mut dyn Udp, flows: Pair<Flow>) {
        if let (Some(mut sender), Some(_)) = (self.senders.tracks.pop(), self.latches.pop()) {
            sender.path = Path::Udp(flows);
            self.add_track(udp, sender, None);
        }
    }

    pub fn forwarding(&self) -> Forwarding {
        self.forwarding
    }

    pub fn is_untouched(&self) -> bool {
        self.forwarding == Forwarding::Untouched
    }

    /// Asks to be shown the origin's datagrams.
    pub fn tap(&self, udp: &mut dyn Udp, tracks: &[Track]) -> io::Result<()> {
        // The ports of a track that has been converted to TCP are ours already.
        if tracks.iter().all(Track::is_converted) {
            return Ok(());
        }
        self.flows(tracks).try_for_each(|flow| udp.tap(flow))
    }

    /// Whether no track is interleaved in the viewer's connection.
    pub fn is_over_udp(&self) -> bool {
        self.latches.iter().all(Option::is_some)
    }

    /// Whether any track goes over UDP.
    pub fn uses_udp(&self) -> bool {
        self.latches.iter().any(Option::is_some)
    }

    /// Asks to be shown what the viewer sends to the origin's ports.
    pub fn watch_ports(&self, udp: &mut dyn Udp) {
        for flow in self.senders.tracks.iter().flat_map(|sender| sender.path.flows()) {
            udp.watch(flow.from, true);
        }
    }

    /// Has `udp` do for the viewer's ports what another connection's did until now.
    pub fn take_ports_over(&self, udp: &mut dyn Udp, tracks: &[Track]) {
        for flow in self.flows(tracks) {
            udp.watch(flow.from, true);
            self.tap_as_the_others(udp, flow);
        }
    }

    /// Whether a newer session has taken one of the viewer's ports over.
    pub fn is_displaced(&self, udp: &dyn Udp, tracks: &[Track]) -> bool {
        self.flows(tracks).any(|flow| !udp.is_tapped(flow.to))
    }

    pub fn release_ports(&self, udp: &mut dyn Udp, tracks: &[Track]) {
        for flow in self.flows(tracks) {
            udp.untap(flow.to);
            udp.watch(flow.from, false);
        }
    }

    /// Stops the origin's packets from passing untouched, so that the viewer can be sent ours.
    pub fn withhold(&mut self, udp: &mut dyn Udp, tracks: &[Track]) -> io::Result<()> {
        if self.is_untouched() {
            self.flows(tracks).try_for_each(|flow| udp.withhold(flow.to))?;
            self.forwarding = Forwarding::Rewritten;
        }
        Ok(())
    }

    /// The origin's packets reach the viewer whatever we do, so the next play has their numbers.
    pub fn give_up_withholding(&mut self) {
        self.forwarding = Forwarding::Untouched;
    }

    /// Sends on none of the origin's packets until the next play begins or is refused.
    pub fn mute(&mut self) {
        self.is_muted = true;
    }

    pub fn unmute(&mut self) {
        self.is_muted = false;
    }

    /// A play begins. One from the cache needs the origin's packets to be withheld already.
    pub fn begin(&mut self, is_fed_from_cache: bool) {
        self.senders.stop();
        self.is_muted = false;
        if !self.is_untouched() {
            self.forwarding =
                if is_fed_from_cache { Forwarding::Cache } else { Forwarding::Rewritten };
        }
    }

    /// The engine has moved the viewer from the origin's packets to the cache, in mid-play.
    pub fn switch_to_cache(&mut self, udp: &mut dyn Udp, tracks: &[Track]) {
        // Should the firewall fail us, that would show only under overload.
        let _ = self.withhold(udp, tracks);
        self.forwarding = Forwarding::Cache;
        for (sender, track) in self.senders.tracks.iter_mut().zip(tracks) {
            sender.set_outflow(Outflow::Skip(track.unreported_bytes()));
        }
    }

    /// The engine has moved the viewer from the cache to the origin's packets, in mid-play.
    pub fn switch_to_origin(&mut self, seams: Vec<TrackSeam>) {
        self.forwarding = Forwarding::Rewritten;
        for (sender, seam) in self.senders.tracks.iter_mut().zip(seams) {
            sender.join_origin(seam);
        }
    }

    /// Follows or sends on a packet of the origin's. The viewer's playout sends it instead if the
    /// viewer `is_fed_from_cache`.
    pub fn forward(
        &mut self,
        cx: &mut Context<'_>,
        inbound: Inbound,
        received: Received<'_>,
        bytes: &[u8],
        is_fed_from_cache: bool,
    ) {
        let is_untouched = self.is_untouched();
        let sender = &mut self.senders.tracks[inbound.track];
        match received {
            Received::Bare if inbound.passes => sender.observe_bare(bytes),
            Received::Rtp(_, Arrival::Stray) if inbound.passes => {}
            Received::Rtp(packet, _) if inbound.passes => sender.observe(&packet),
            Received::Rtp(packet, Arrival::Current) if is_fed_from_cache => {
                if let Some(stamper) = &mut sender.stamper {
                    stamper.observe(&packet.media);
                }
            }
            _ if is_fed_from_cache || self.is_muted => {}
            Received::Foreign | Received::Rtp(_, Arrival::Stale) => {}
            Received::Bare => {
                sender.send_bare(cx.link, &[Parts::whole(bytes)]);
            }
            // Under our SSRC, the viewer would take it for part of its own stream.
            Received::Rtp(_, Arrival::Stray) => sender.send_raw(cx.link, inbound.lane, bytes),
            Received::Rtp(packet, _) => sender.forward(cx.link, packet.seq, packet.media),
            Received::Control(notice) => {
                sender.observe_report(notice.report, notice.cname, is_untouched);
                if is_untouched {
                    return;
                }
                match (notice.bye, notice.report) {
                    (true, report) => {
                        sender.forward_goodbye(cx.link, wall_clock(cx.engine, cx.now), report);
                    }
                    (false, Some(report)) => sender.forward_report(cx.link, report),
                    (false, None) => return sender.send_raw(cx.link, inbound.lane, bytes),
                }
                if notice.has_app_data {
                    sender.forward_app_data(cx.link, bytes);
                }
            }
        }
    }

    /// Sends on the signal status in the RTCP of a tuner that we may have asked for other `pids`.
    pub fn forward_signal_status(
        &self,
        link: &mut dyn Link,
        track: usize,
        rtcp: &[u8],
        pids: &satip::Pids,
    ) {
        for status in rtcp::packets(rtcp).filter_map(|it| satip::status_with_pids(it, pids)) {
            self.senders.tracks[track].send_raw(link, Lane::Rtcp, &status);
        }
    }

    /// Whether the viewer has opened the way through a NAT for any track.
    pub fn has_heard_viewer(&self) -> bool {
        self.latches.iter().flatten().any(NatLatch::is_open)
    }

    /// The track that a datagram from a viewer to an origin fits best, if any.
    pub fn match_punch(&self, datagram: Flow) -> Option<(usize, PortMatch)> {
        let latches = self.latches.iter().enumerate();
        let matching = latches.filter_map(|(index, latch)| {
            latch.as_ref()?.matches(datagram).map(|quality| (index, quality))
        });
        matching.min_by_key(|&(_, quality)| quality)
    }

    /// Takes such a datagram. Returns the track's new flows, if it shows a NAT.
    pub fn handle_punch(&mut self, track: usize, datagram: Flow) -> Option<Pair<Flow>> {
        let latch = self.latches[track].as_mut()?;
        if !latch.hear(datagram) {
            return None;
        }
        self.senders.tracks[track].path = Path::Udp(latch.flows());
        Some(latch.flows())
    }

    /// Treats flows that a NAT has revealed like the others. If that fails, nothing is sent there.
    pub fn tap_late(&self, udp: &mut dyn Udp, flows: Pair<Flow>) {
        for flow in [flows.rtp, flows.rtcp] {
            self.tap_as_the_others(udp, flow);
        }
    }

    fn tap_as_the_others(&self, udp: &mut dyn Udp, flow: Flow) {
        if udp.is_tapped(flow.to) || udp.tap(flow).is_err() {
            return;
        }
        if !self.is_untouched() && udp.withhold(flow.to).is_err() {
            udp.untap(flow.to);
        }
    }

    /// Our flows and the origin's differ for a viewer behind a NAT, and the origin may use either.
    fn flows(&self, tracks: &[Track]) -> impl Iterator<Item = Flow> {
        let both = self.senders.tracks.iter().zip(tracks);
        both.flat_map(|(sender, track)| sender.path.flows().chain(track.path().flows()))
    }
}
