//! Follows DSM-CC sessions by their commands and acknowledgements.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};

use super::ledger::{Ledger, Play};
use super::{Context, is_bypassed, is_idle};
use crate::cache::TitleKey;
use crate::clock::Instant;
use crate::config::{Config, Dsmcc};
use crate::metrics::Bypass;
use crate::wire::dsmcc::{Ack, Command};
use crate::wire::ip::Flow;

const MAX_SESSIONS: usize = 4_096;

/// The sessions, by their server's address and the viewer's port for media.
#[derive(Debug, Default)]
pub(super) struct DsmccSessions(HashMap<(IpAddr, SocketAddr), Session>);

#[derive(Debug)]
struct Session {
    title: TitleKey,
    /// The last play that was asked for is forward, at normal speed.
    is_plain: bool,
    play: Play,
    last_seen: Instant,
}

impl DsmccSessions {
    pub fn handle_command(&mut self, cx: Context<'_>, flow: Flow, datagram: &[u8]) {
        let Some(server) = server_at(cx.config, flow.to) else { return };
        let key = session_key(server, flow.from);
        let bypass = |reason| cx.metrics.bypass(cx.now, reason, flow, None);
        match (Command::parse(datagram), self.0.get_mut(&key)) {
            (Some(Command::Select { .. }), _) if is_bypassed(cx.config, flow.to) => {
                bypass(Bypass::Operator);
            }
            (Some(Command::Select { for_retrieval: false, .. }), _) => {
                self.0.remove(&key);
                bypass(Bypass::Record);
            }
            (Some(Command::Select { bitstream, .. }), _) => {
                self.0.remove(&key);
                if self.0.len() < MAX_SESSIONS {
                    let title = TitleKey::new(flow.to, &bitstream.to_string());
                    let play = Play::Uncached;
                    self.0.insert(key, Session { title, is_plain: true, play, last_seen: cx.now });
                }
            }
            (Some(Command::Play { normal_speed, direction, .. }), Some(session)) => {
                session.is_plain = normal_speed && direction == server.forward_direction;
                if !session.is_plain {
                    session.play = Play::Uncached;
                    bypass(Bypass::TrickPlay);
                }
            }
            (Some(_), _) => {}
            (None, _) => bypass(Bypass::MalformedCommand),
        }
    }

    /// Takes a datagram for a viewer, of which only the `start` has been copied.
    pub fn handle_datagram(
        &mut self,
        cx: Context<'_>,
        ledger: &mut Ledger,
        flow: Flow,
        start: &[u8],
        len: usize,
    ) {
        if let Some(server) = server_at(cx.config, flow.from)
            && let Some(ack) = Ack::parse(start)
        {
            let session = self.0.get_mut(&session_key(server, flow.to)).filter(|it| it.is_plain);
            if let Some((session, position)) = session.zip(ack.position) {
                session.play = Play::recorded(session.title, position.span(), cx.now);
            }
        } else if let Some(session) = self.0.get_mut(&(flow.from.ip(), flow.to)) {
            session.last_seen = cx.now;
            ledger.count(cx, &mut session.play, len);
        }
    }

    pub fn forget_idle(&mut self, now: Instant) {
        self.0.retain(|_, session| !is_idle(session.last_seen, now));
    }
}

fn server_at(config: &Config, address: SocketAddr) -> Option<&Dsmcc> {
    config.dsmcc.iter().find(|dsmcc| dsmcc.server == address)
}

/// `viewer` is where the commands come from.
fn session_key(server: &Dsmcc, viewer: SocketAddr) -> (IpAddr, SocketAddr) {
    let port = server.media_port.map_or(viewer.port(), |port| port.get());
    (server.server.ip(), SocketAddr::new(viewer.ip(), port))
}
