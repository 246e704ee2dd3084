//! One track of a session, and what the reply to a PLAY says of each.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use super::receiver::RtpReceiver;
use super::{OriginLink, Setup};
use crate::engine::{PlayResponse, TrackSpec, TrackStart};
use crate::upstream::bare::Intake;
use crate::wire::Micros;
use crate::wire::ip::Flow;
use crate::wire::rtp::SeqNo;
use crate::wire::rtsp::{Address, Lane, Message, Pair, Path, Range, RtpInfo, TimeBase, url};

const EMPTY_RTP: [u8; 12] = [0x80, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];
const EMPTY_RECEIVER_REPORT: [u8; 8] = [0x80, 201, 0, 1, 0, 0, 0, 0];

#[derive(Debug, Serialize, Deserialize)]
pub struct Track {
    pub spec: TrackSpec,
    /// The owner's SETUP.
    pub setup: Message,
    /// It is an MPEG stream with no RTP around it.
    pub is_bare: bool,
    /// The SSRC that the origin named when the track was first set up.
    #[serde(default)]
    pub stated_ssrc: Option<u32>,
    /// The owner has torn this track down, and goes on with the others.
    pub is_torn_down: bool,
    /// The owner's ports as they appear from here, if a NAT has changed them.
    pub public_ports: Option<Pair<SocketAddr>>,
    /// It is there while the origin sends over TCP what the owner has asked for over UDP.
    conversion: Option<Conversion>,
    /// A packet of the present play has had a date.
    pub(super) has_had_date: bool,
    pub(super) receiver: RtpReceiver,
    /// A bare stream has one from its first play on.
    pub(super) intake: Option<Intake>,
}

/// What the owner has really asked for, and has been told.
#[derive(Debug, Serialize, Deserialize)]
struct Conversion {
    setup: Message,
    flows: Pair<Flow>,
}

impl Track {
    pub(super) fn new(spec: TrackSpec, request: &Message, setup: &Setup) -> Self {
        Self {
            spec,
            setup: request.clone(),
            is_bare: setup.is_bare,
            stated_ssrc: setup.ssrc,
            is_torn_down: false,
            public_ports: None,
            conversion: None,
            has_had_date: false,
            receiver: RtpReceiver::new(setup.path, spec.clock),
            intake: None,
        }
    }

    pub fn url(&self) -> &str {
        self.setup.url().unwrap_or_default()
    }

    /// The way that the origin's present session sends.
    pub fn path(&self) -> Path {
        self.receiver.path
    }

    /// The track has been set up over TCP in place of the owner's `setup`, which asked for `flows`.
    pub fn convert(&mut self, setup: Message, flows: Pair<Flow>) {
        self.conversion = Some(Conversion { setup, flows });
    }

    /// Whether the origin sends over TCP what the owner gets over UDP.
    pub fn is_converted(&self) -> bool {
        self.conversion.is_some()
    }

    pub(super) fn reaches_owner_over_udp(&self) -> bool {
        self.is_converted() || matches!(self.path(), Path::Udp(_))
    }

    /// From now on the track is set up as the owner has asked.
    pub(super) fn end_conversion(&mut self) {
        if let Some(Conversion { setup, flows }) = self.conversion.take() {
            self.setup = setup;
            self.receiver = RtpReceiver::new(Path::Udp(flows), self.spec.clock);
        }
    }

    /// The viewer has had, or will have, all that has come so far.
    pub fn mark_used(&mut self) {
        self.receiver.mark_used();
    }

    /// The number after the last packet that was [marked as used](Self::mark_used).
    pub fn resumes_at(&self) -> Option<SeqNo> {
        self.receiver.resumes_at
    }

    /// How many bytes of a bare stream have arrived that the engine has yet to hear of.
    pub fn unreported_bytes(&self) -> usize {
        self.intake.as_ref().map_or(0, Intake::held_len)
    }

    /// Takes the track into a new session. Returns false if its media would take a way that we are
    /// not watching.
    pub(super) fn renew(&mut self, setup: &Setup) -> bool {
        let destinations = |path: Path| path.flows().map(|flow| flow.to);
        if !destinations(setup.path).eq(destinations(self.path())) {
            return false;
        }
        self.receiver = RtpReceiver::new(setup.path, self.spec.clock);
        true
    }

    /// The origin may send to the ports that the owner named, or to those that a NAT gave it.
    pub(super) fn lane(&self, address: Address) -> Option<Lane> {
        if let Some(lane) = self.path().lane(address) {
            return Some(lane);
        }
        let Address::Udp(flow) = address else { return None };
        let ports = self.public_ports?;
        Lane::BOTH.into_iter().find(|lane| lane.of(ports) == flow.to)
    }

    /// Opens the way for media that has not flowed for a while, and shows a sign of life.
    /// `server` is the origin's end of the control connection.
    pub(super) fn punch<L: OriginLink + ?Sized>(&self, link: &mut L, server: SocketAddr) {
        let Path::Udp(flows) = self.path() else { return };
        let own = self.public_ports.unwrap_or(Pair { rtp: flows.rtp.to, rtcp: flows.rtcp.to });
        // The origin of a bare stream may have named no port.
        if !self.is_bare || flows.rtp.from != server {
            link.punch_origin(Flow { from: own.rtp, to: flows.rtp.from }, &EMPTY_RTP);
        }
        if !self.is_bare {
            link.punch_origin(Flow { from: own.rtcp, to: flows.rtcp.from }, &EMPTY_RECEIVER_REPORT);
        }
    }
}

/// What the reply to a PLAY says of the packets that will follow.
pub(super) fn read_play_response(
    tracks: &[Track],
    time_base: TimeBase,
    reply: &Message,
) -> PlayResponse {
    let stated = reply.header("Range").and_then(|text| time_base.parse(text));
    let range = stated.unwrap_or(Range::UNSTATED);
    let mut starts = Vec::new();
    for (track, info) in tracks.iter().zip(read_rtp_info(tracks, reply)) {
        let info = info.unwrap_or_default();
        starts.push(if track.is_bare {
            TrackStart { seq: Some(Intake::FIRST), ..TrackStart::default() }
        } else {
            let lossless = matches!(track.path(), Path::Interleaved(_));
            TrackStart { seq: info.seq, ticks: info.rtptime, lossless }
        });
    }
    let until = range.end.filter(|&end| end > Micros::ZERO);
    // An ONVIF camera gives the date of "now" instead.
    let is_open_date = |text: &str| text.starts_with("clock=") && text.ends_with('-');
    let starts_now = match stated {
        Some(stated) => stated == Range::UNSTATED,
        None => reply.header("Range").is_some_and(is_open_date),
    };
    PlayResponse { position: range.start, until, starts_now, tracks: starts }
}

/// Each track's entry in `RTP-Info`. Origins name a track by its whole URL, by the end of it, or
/// wrongly. If no name fits, the order decides.
pub fn read_rtp_info(tracks: &[Track], reply: &Message) -> Vec<Option<RtpInfo>> {
    let entries: Vec<_> = reply.headers("RTP-Info").flat_map(RtpInfo::parse_list).collect();
    let by_name: Vec<_> = tracks.iter().map(|track| entry_for(&entries, track.url())).collect();
    if by_name.iter().all(Option::is_none) && entries.len() == tracks.len() {
        return entries.into_iter().map(Some).collect();
    }
    by_name
}

fn entry_for(entries: &[RtpInfo], track_url: &str) -> Option<RtpInfo> {
    if let Some(exact) = entries.iter().find(|entry| url::same(&entry.url, track_url)) {
        return Some(exact.clone());
    }
    let mut alike = entries.iter().filter(|entry| last_part(&entry.url) == last_part(track_url));
    let first = alike.next()?;
    alike.next().is_none().then(|| first.clone())
}

fn last_part(url: &str) -> &str {
    url.trim_end_matches('/').rsplit('/').next().unwrap_or_default()
}
