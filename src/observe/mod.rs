//! Works out what the box would save and bypass, from copies of packets that it leaves alone.
//! There is no I/O here and no clock.
//!
//! | Part | Job |
//! |---|---|
//! | `stream` | finds the RTSP messages in one direction of a TCP connection |
//! | `connection` | matches a connection's replies to its requests |
//! | `rtsp`, `dsmcc` | follow sessions, to know which second of which title a viewer is getting |
//! | `ledger` | remembers which seconds a cache would have, and counts bytes against that |

mod connection;
mod dsmcc;
mod ledger;
mod rtsp;
mod stream;
#[cfg(test)]
mod tests;

use std::net::{IpAddr, SocketAddr};

use self::dsmcc::DsmccSessions;
use self::ledger::Ledger;
use self::rtsp::RtspSessions;
use crate::clock::Instant;
use crate::config::Config;
use crate::metrics::Metrics;
use crate::upstream::rtsp::Policy;
use crate::wire::Micros;
use crate::wire::capture::{Captured, Content};

/// A connection or a session that has shown no packet for this long is forgotten. Players that have
/// paused send a keep-alive about once a minute.
const IDLE_TIME: Micros = Micros::secs(180);
const SWEEP_EVERY: Micros = Micros::secs(10);

/// Which way a packet has crossed the viewers' interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Way {
    FromViewers,
    ToViewers,
}

/// What the observer needs to know at each packet.
#[derive(Clone, Copy)]
pub struct Context<'a> {
    pub now: Instant,
    pub config: &'a Config,
    /// Gives the operator's rules for an origin.
    pub policy: fn(&Config, SocketAddr) -> Policy,
    pub metrics: &'a Metrics,
}

/// Follows viewers' sessions without taking part in them.
#[derive(Debug, Default)]
pub struct Observer {
    rtsp: RtspSessions,
    dsmcc: DsmccSessions,
    ledger: Ledger,
    next_sweep: Option<Instant>,
}

impl Observer {
    /// Takes a packet from its IP header on. A datagram may have been cut short.
    pub fn handle_packet(&mut self, cx: Context<'_>, way: Way, packet: &[u8]) {
        if self.next_sweep.is_none_or(|due| cx.now >= due) {
            self.next_sweep = Some(cx.now + SWEEP_EVERY);
            self.rtsp.forget_idle(cx.now);
            self.dsmcc.forget_idle(cx.now);
        }
        let Some(Captured { flow, content }) = Captured::parse(packet) else { return };
        let viewer = if way == Way::FromViewers { flow.from } else { flow.to };
        if !is_viewer(cx.config, viewer.ip()) {
            return;
        }
        let ledger = &mut self.ledger;
        match (content, way) {
            (Content::Tcp(segment), Way::FromViewers) => {
                self.rtsp.handle_viewers_segment(cx, flow, &segment);
            }
            (Content::Tcp(segment), Way::ToViewers) => {
                self.rtsp.handle_origins_segment(cx, ledger, flow, &segment);
            }
            (Content::Udp { start, .. }, Way::FromViewers) => {
                self.dsmcc.handle_command(cx, flow, start);
            }
            (Content::Udp { start, len }, Way::ToViewers) => {
                self.rtsp.handle_datagram(cx, ledger, flow, len);
                self.dsmcc.handle_datagram(cx, ledger, flow, start, len);
            }
        }
    }
}

fn is_viewer(config: &Config, address: IpAddr) -> bool {
    let networks = &config.intercept.viewers;
    networks.is_empty() || networks.iter().any(|network| network.contains(address))
}

fn is_idle(last_seen: Instant, now: Instant) -> bool {
    now > last_seen + IDLE_TIME
}

fn is_bypassed(config: &Config, server: SocketAddr) -> bool {
    config.origin(server).is_some_and(|rule| rule.bypass)
}
