//! What each bypass means, and the setting that would change it. `docs/metrics.md` says the same.

use std::net::SocketAddr;

use super::api;
use crate::config::{Config, Origin};
use crate::engine::FaultyPath;
use crate::metrics::{Bypass, Bypassed};
use crate::wire::Micros;

const CREDENTIALS_SETTING: &str = "credentials_file = \"/etc/millpond/credentials\"";

impl api::DigestOrigin {
    pub fn new(origin: SocketAddr, config: &Config) -> Self {
        const IN_FILE: &str = "put a line user:password for each user in that file, and reload";
        let (setting, lines) = match config.origin(origin) {
            Some(Origin { credentials_file: Some(path), .. }) => {
                let path = path.display();
                (
                    format!("No line in {path} fits a viewer. Add its user:password, and reload."),
                    vec![],
                )
            }
            Some(Origin { address, .. }) => (
                format!("Add this to the [[origin]] table for {address}, {IN_FILE}."),
                vec![CREDENTIALS_SETTING.into()],
            ),
            None => {
                let address = format!("address = \"{}\"", origin.ip());
                let lines = vec!["[[origin]]".into(), address, CREDENTIALS_SETTING.into()];
                (format!("Add this to the configuration, {IN_FILE}."), lines)
            }
        };
        Self { origin, setting, lines }
    }
}

impl From<Bypassed> for api::Bypass {
    fn from(Bypassed { reason, flow, title, latest, count }: Bypassed) -> Self {
        Self {
            reason: reason.to_string(),
            meaning: meaning(reason).into(),
            setting: setting(reason, flow.to),
            viewer: flow.from.ip(),
            origin: flow.to,
            title,
            seconds_ago: latest.elapsed().as_secs(),
            count,
        }
    }
}

impl From<(FaultyPath, Micros)> for api::PathFault {
    fn from((FaultyPath { fault, viewer, origin }, left): (FaultyPath, Micros)) -> Self {
        let reason = fault.bypass();
        Self {
            reason: reason.to_string(),
            meaning: meaning(reason).into(),
            setting: setting(reason, (origin, 0).into()),
            viewer,
            origin,
            seconds_left: left.as_secs_f64().ceil() as u64,
        }
    }
}

fn meaning(reason: Bypass) -> &'static str {
    match reason {
        Bypass::NotRtsp => "The connection does not speak RTSP.",
        Bypass::Tls => "The connection is encrypted.",
        Bypass::HttpTunnel => "RTSP is tunnelled through HTTP.",
        Bypass::Rtsp2 => "The viewer speaks RTSP 2.0.",
        Bypass::Srtp => "The media is encrypted.",
        Bypass::Record => "The viewer is sending media, not watching it.",
        Bypass::Multicast => "The media goes to a multicast group.",
        Bypass::UnknownTransport => "The media takes a transport that the cache cannot send on.",
        Bypass::UnknownTitle => "The viewer played a URL that no description leads to.",
        Bypass::UnknownClock => "The description gives no clock rate for a track.",
        Bypass::NoCache => "The origin forbids caching.",
        Bypass::Operator => "The configuration says to leave this origin alone.",
        Bypass::MalformedCommand => "A datagram for a DSM-CC server is not a command.",
        Bypass::TrickPlay => "The viewer asked for another speed, direction or form of the title.",
        Bypass::UnknownRange => {
            "The viewer asked for a range that is neither in normal play time nor in UTC."
        }
        Bypass::AtCapacity => "The box has reached its limit of connections, sessions or tracks.",
        Bypass::OriginUnreachable => "The box could not connect to the origin.",
        Bypass::LocalError => "The box could not open a socket or change a firewall set.",
        Bypass::HeldUp => "The daemon stood still for seconds while the viewer was connecting.",
        Bypass::UnknownHeader => "A request has a header that may change the media.",
        Bypass::UnknownMethod => "The viewer has made a request that may change the media.",
        Bypass::ParameterSet => "The viewer has set a parameter that may change the media.",
        Bypass::TrackAdded => "The viewer has set up a track after it began to play.",
        Bypass::SplitSession => "The session has several ids, or is spread over connections.",
        Bypass::AmbiguousPort => "Two sessions behind one NAT could own the same port.",
        Bypass::OriginEvents => "The origin tells its viewers things that the cache cannot repeat.",
        Bypass::TrackRemoved => "The viewer has paused or torn down only some of its tracks.",
        Bypass::Retransmission => "The origin offers to make up for lost packets.",
        Bypass::ReferenceClock => "The media's timestamps tell the time on a reference clock.",
        Bypass::DigestAuth => "The box would have to pause this origin, and lacks the password.",
        Bypass::SendRefused => "The box's firewall or routes refuse what it sends to the viewer.",
        Bypass::MediaUnseen => "The origin's media goes past the daemon, as with flow offloading.",
        Bypass::OtherRoute => "The box's own packets would not be routed as the viewer's are.",
        Bypass::HandshakeFailed => "The viewer could not complete its connection to the box.",
    }
}

/// Says what the operator could change to have such a play cached, if anything.
fn setting(reason: Bypass, origin: SocketAddr) -> Option<String> {
    let rule = |key| format!("Set {key} under [[origin]] with address = \"{}\".", origin.ip());
    Some(match reason {
        Bypass::NotRtsp => format!(
            "If port {} never carries RTSP, take it out of intercept.rtsp_ports.",
            origin.port()
        ),
        Bypass::Tls | Bypass::Srtp => "Turn encryption off in the player or the origin.".into(),
        Bypass::AmbiguousPort | Bypass::Retransmission => "Set the player to RTP over TCP.".into(),
        Bypass::HttpTunnel | Bypass::Multicast | Bypass::UnknownTransport => {
            "Set the player to unicast RTP over UDP or TCP.".into()
        }
        Bypass::Rtsp2 => "Set the player to RTSP 1.0.".into(),
        Bypass::NoCache => rule("ignore_no_cache = true"),
        Bypass::DigestAuth => rule(CREDENTIALS_SETTING),
        Bypass::Operator => rule("bypass = false"),
        Bypass::OriginUnreachable => rule("serve_offline = true"),
        Bypass::MalformedCommand => format!("Check that {origin} is right under [[dsmcc]]."),
        Bypass::AtCapacity => "Raise the limit on open files (LimitNOFILE).".into(),
        Bypass::LocalError
        | Bypass::SendRefused
        | Bypass::MediaUnseen
        | Bypass::OtherRoute
        | Bypass::HandshakeFailed => "Run `millpond check`.".into(),
        Bypass::HeldUp => "Find what starves the box of processor time or memory.".into(),
        Bypass::Record
        | Bypass::UnknownTitle
        | Bypass::UnknownClock
        | Bypass::ReferenceClock
        | Bypass::TrickPlay
        | Bypass::UnknownHeader
        | Bypass::ParameterSet
        | Bypass::UnknownMethod
        | Bypass::TrackAdded
        | Bypass::TrackRemoved
        | Bypass::OriginEvents
        | Bypass::SplitSession
        | Bypass::UnknownRange => return None,
    })
}
