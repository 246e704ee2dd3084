//! Follows RTSP sessions by their requests and replies. It judges them with the rules that the
//! front end uses, but knows nothing of what only their media would show.

use std::collections::HashMap;
use std::net::SocketAddr;

use super::connection::Connection;
use super::ledger::{Ledger, Play};
use super::{Context, is_bypassed, is_idle};
use crate::cache::Identity;
use crate::clock::Instant;
use crate::frontend::rtsp::name_protocol;
use crate::metrics::Bypass;
use crate::upstream::rtsp::{Description, Presentation, Setup, objection};
use crate::wire::Micros;
use crate::wire::capture::Segment;
use crate::wire::ip::Flow;
use crate::wire::rtsp::{self, Direction, Message, Path, Range, TimeBase, url};

/// A connection can take up to 100 KiB, and usually takes 5. Further ones are not followed.
const MAX_CONNECTIONS: usize = 1_024;
const MAX_SESSIONS: usize = 1_024;
const MAX_PORTS: usize = 4 * MAX_SESSIONS;
/// RFC 7826 §4.3 sets this limit, and RFC 2326 none.
const MAX_SESSION_ID_BYTES: usize = 256;

/// An origin, and the id that it has given to a session. A session may outlast its connection.
type SessionKey = (SocketAddr, String);

#[derive(Debug, Default)]
pub(super) struct RtspSessions {
    /// Each flow is from the viewer to the origin.
    connections: HashMap<Flow, Connection>,
    sessions: HashMap<SessionKey, Session>,
    /// The session that each of the viewers' RTP ports belongs to.
    ports: HashMap<SocketAddr, SessionKey>,
}

#[derive(Debug)]
struct Session {
    /// There is none if the session would be bypassed.
    title: Option<Identity>,
    /// There is none unless the session is playing.
    play: Option<Play>,
    paused_at: Option<Micros>,
    last_seen: Instant,
}

impl RtspSessions {
    pub fn handle_viewers_segment(&mut self, cx: Context<'_>, flow: Flow, segment: &Segment<'_>) {
        let ports = &cx.config.intercept.rtsp_ports;
        if segment.opens && ports.iter().any(|port| port.get() == flow.to.port()) {
            if is_bypassed(cx.config, flow.to) {
                cx.metrics.bypass(cx.now, Bypass::Operator, flow, None);
            } else if self.connections.len() < MAX_CONNECTIONS {
                self.connections.insert(flow, Connection::new(cx.now));
            }
        }
        let Some(connection) = self.connections.get_mut(&flow) else { return };
        connection.last_seen = cx.now;
        let progress = connection.from_viewer.read(segment);
        for request in progress.messages {
            rtsp::trace(Direction::FromViewer, flow.from, &request);
            // Many players close the connection without waiting for the reply.
            if request.method() == Some("TEARDOWN")
                && let Some(id) = request.session()
            {
                self.sessions.remove(&(flow.to, id.into()));
            }
            connection.note_request(request);
        }
        if let Some(start) = &progress.foreign_start {
            cx.metrics.bypass(cx.now, name_protocol(start), flow, None);
        }
        if segment.resets || progress.foreign_start.is_some() {
            self.connections.remove(&flow);
        }
    }

    pub fn handle_origins_segment(
        &mut self,
        cx: Context<'_>,
        ledger: &mut Ledger,
        to_viewer: Flow,
        segment: &Segment<'_>,
    ) {
        let flow = to_viewer.reversed();
        let Some(mut connection) = self.connections.remove(&flow) else { return };
        let progress = connection.from_origin.read(segment);
        for reply in &progress.messages {
            rtsp::trace(Direction::FromOrigin, flow.from, reply);
            if let Some(request) = connection.agreed_by(reply) {
                self.handle_agreement(cx, flow, &mut connection, &request, reply);
            }
        }
        if let Some(id) = &connection.carries
            && let Some(session) = self.sessions.get_mut(&(flow.to, id.clone()))
        {
            session.count(cx, ledger, progress.other_bytes);
        }
        if !segment.resets && !segment.ends {
            connection.last_seen = cx.now;
            self.connections.insert(flow, connection);
        }
    }

    pub fn handle_datagram(
        &mut self,
        cx: Context<'_>,
        ledger: &mut Ledger,
        flow: Flow,
        len: usize,
    ) {
        let key = self.ports.get(&flow.to).filter(|(origin, _)| origin.ip() == flow.from.ip());
        if let Some(session) = key.and_then(|key| self.sessions.get_mut(key)) {
            session.count(cx, ledger, len);
        }
    }

    pub fn forget_idle(&mut self, now: Instant) {
        self.connections.retain(|_, connection| !is_idle(connection.last_seen, now));
        self.sessions.retain(|_, session| !is_idle(session.last_seen, now));
        self.ports.retain(|_, key| self.sessions.contains_key(key));
    }

    fn handle_agreement(
        &mut self,
        cx: Context<'_>,
        flow: Flow,
        connection: &mut Connection,
        request: &Message,
        reply: &Message,
    ) {
        let id = reply.session().or(request.session()).unwrap_or_default();
        let key = (flow.to, id.to_owned());
        match (request.method(), self.sessions.get_mut(&key)) {
            (Some("DESCRIBE"), _) => {
                let policy = (cx.policy)(cx.config, flow.to);
                connection.described = match objection(&policy, request, reply) {
                    Some(reason) => Some(Err(reason)),
                    None => Description::new(flow.to, &policy, request, reply).map(Ok),
                };
            }
            (Some("SETUP"), _) if id.len() <= MAX_SESSION_ID_BYTES => {
                self.set_up(cx, flow, connection, key, request, reply);
            }
            (Some("PLAY"), Some(session)) => session.play(cx, flow, request, reply),
            (Some("PAUSE"), Some(session)) => session.pause(cx.now),
            (_, Some(session)) => session.last_seen = cx.now,
            (_, None) => {}
        }
    }

    fn set_up(
        &mut self,
        cx: Context<'_>,
        flow: Flow,
        connection: &mut Connection,
        key: SessionKey,
        request: &Message,
        reply: &Message,
    ) {
        let is_new = !self.sessions.contains_key(&key);
        if is_new && self.sessions.len() >= MAX_SESSIONS {
            return;
        }
        let setup = Setup::read(flow, request, reply);
        match setup.map(|setup| setup.path) {
            Ok(Path::Interleaved(_)) => connection.carries = Some(key.1.clone()),
            Ok(Path::Udp(flows)) if self.ports.len() < MAX_PORTS => {
                self.ports.insert(flows.rtp.to, key.clone());
            }
            _ => {}
        }
        let verdict = setup.and_then(|it| judge_setup(cx, flow, connection, request, reply, &it));
        let new = Session { title: None, play: None, paused_at: None, last_seen: cx.now };
        let session = self.sessions.entry(key).or_insert(new);
        if is_new || session.title.is_some() {
            if let Err(reason) = verdict {
                cx.metrics.bypass(cx.now, reason, flow, request.url().map(url::redacted));
            }
            session.title = verdict.ok();
        }
    }
}

/// Returns the title that a track would be cached under, or else why it would not be.
fn judge_setup(
    cx: Context<'_>,
    flow: Flow,
    connection: &Connection,
    request: &Message,
    reply: &Message,
    setup: &Setup,
) -> Result<Identity, Bypass> {
    let policy = (cx.policy)(cx.config, flow.to);
    let description = match &connection.described {
        Some(described) => described.clone()?,
        None => Description::implied(flow.to, &policy, request).ok_or(Bypass::UnknownTitle)?,
    };
    let mut presentation = Presentation::new(flow, policy, Some(description));
    presentation.note_setup(request, reply)?;
    presentation.check_setup(request, setup).cloned()
}

impl Session {
    fn count(&mut self, cx: Context<'_>, ledger: &mut Ledger, len: usize) {
        self.last_seen = cx.now;
        // Over UDP, the first packets can overtake the reply to PLAY.
        ledger.count(cx, self.play.as_mut().unwrap_or(&mut Play::Uncached), len);
    }

    fn pause(&mut self, now: Instant) {
        if let Some(play) = self.play.take() {
            self.paused_at = play.position(now);
        }
    }

    fn play(&mut self, cx: Context<'_>, flow: Flow, request: &Message, reply: &Message) {
        self.pause(cx.now);
        let Some(title) = &self.title else { return };
        match judge_play(cx, flow, title, self.paused_at, request, reply) {
            Ok(play) => self.play = Some(play),
            Err(reason) => cx.metrics.bypass(cx.now, reason, flow, Some(title.name.clone())),
        }
    }
}

/// Returns what a viewer is sent after a PLAY, or else why that would be bypassed.
fn judge_play(
    cx: Context<'_>,
    flow: Flow,
    title: &Identity,
    paused_at: Option<Micros>,
    request: &Message,
    reply: &Message,
) -> Result<Play, Bypass> {
    let policy = (cx.policy)(cx.config, flow.to);
    if let Some(reason) = objection(&policy, request, reply) {
        return Err(reason);
    }
    // A changed description means new content, under the same URL.
    let key = title.key.variant(&title.fingerprint.to_string());
    let asked = request.header("Range");
    let base = asked.map(|range| TimeBase::of(range).ok_or(Bypass::UnknownRange)).transpose()?;
    if let Some(range) = asked.filter(|_| base.is_some_and(TimeBase::is_dated)) {
        return Ok(Play::recorded(key.variant(range), Micros::ZERO, cx.now));
    }
    let granted = reply.header("Range").and_then(Range::parse).unwrap_or(Range::UNSTATED);
    if title.recorded || granted.end.is_some() {
        let asked = asked.and_then(Range::parse).and_then(|range| range.start);
        let position = granted.start.or(asked).or(paused_at).unwrap_or_default();
        return Ok(Play::recorded(key, position, cx.now));
    }
    // Viewers share a live stream only if the box can pause their sessions in their names.
    let credentials = request.header("Authorization").unwrap_or_default().to_ascii_lowercase();
    let can_sign = !credentials.starts_with("digest") || !policy.accounts.all().is_empty();
    if can_sign { Ok(Play::live(title.key)) } else { Err(Bypass::DigestAuth) }
}
