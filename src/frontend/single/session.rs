//! One viewer's session: the tracks that it has set up, and its place in the backlog.

use serde::{Deserialize, Serialize};

use super::backlog::{Backlog, Packet, Place};
use crate::clock::Instant;
use crate::engine::{TrackSpec, TrackStart};
use crate::frontend::nat::{NatLatch, PortMatch};
use crate::frontend::rtp::{Continuity, RtpSender, wall_clock};
use crate::frontend::rtsp::Context;
use crate::frontend::rtsp::play::{TrackEntry, write_rtp_info};
use crate::frontend::transport::{describe_path, interleaved_path};
use crate::link::Udp;
use crate::wire::Micros;
use crate::wire::ip::Flow;
use crate::wire::rtcp::SenderReport;
use crate::wire::rtsp::{Message, Pair, Path, Range, Transport, url};

/// A viewer who starts at a key frame catches up at least this fast, even with fast start turned off.
const MIN_SPEED: f64 = 2.0;
/// A player takes a sender for gone that does not report, so the last report is repeated this often.
const REPEAT_REPORT: Micros = Micros::secs(8);
/// No more than this is written to a connection before looking whether it has been taken.
const MAX_BATCH_BYTES: usize = 64 << 10;
/// The camera's ports, from which UDP media seems to come, are drawn from here. Few servers use these.
const PORTS: std::ops::Range<u16> = 61_000..65_534;

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Session {
    pub id: String,
    tracks: Vec<Track>,
    state: State,
    /// How much of what has been sent is in the metrics.
    bytes_counted: u64,
}

#[derive(Debug, Serialize, Deserialize)]
struct Track {
    /// Its place among the stream's tracks.
    index: usize,
    /// The URL by which the viewer knows it.
    url: String,
    sender: RtpSender,
    /// Only a track that is sent over UDP has one.
    latch: Option<NatLatch>,
    /// The camera's report that the viewer has had last, and when it had that.
    reported: Option<(SenderReport, Instant)>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
enum State {
    /// The session has yet to play.
    New,
    Playing(Cursor),
    Paused,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct Cursor {
    next: Place,
    /// The play has started at `began`, with a packet that came at `first_arrival`.
    began: Instant,
    first_arrival: Instant,
    /// Nothing is due before this time.
    held_until: Option<Instant>,
}

impl Cursor {
    fn at_entry(backlog: &Backlog, now: Instant) -> Self {
        let (first_arrival, _) = backlog.start_of(0, now);
        Self { next: backlog.entry(), began: now, first_arrival, held_until: None }
    }

    /// Once the viewer has caught up, this lies before the packet's arrival.
    fn due(&self, packet: &Packet, speed: f64) -> Instant {
        self.began + Micros::between(self.first_arrival, packet.arrival).scaled(speed.recip())
    }
}

impl Session {
    pub fn new() -> Self {
        let id = format!("{:016x}", fastrand::u64(..));
        Self { id, tracks: Vec::new(), state: State::New, bytes_counted: 0 }
    }

    pub fn has_played(&self) -> bool {
        !matches!(self.state, State::New)
    }

    pub fn is_paused(&self) -> bool {
        matches!(self.state, State::Paused)
    }

    pub fn bytes_sent(&self) -> u64 {
        self.tracks.iter().map(|track| track.sender.bytes_sent()).sum()
    }

    /// Sets a track up, or gives it another transport, and returns the reply to the SETUP. `control`
    /// runs from the viewer to the camera.
    pub fn set_up(
        &mut self,
        udp: &mut dyn Udp,
        control: Flow,
        (index, spec): (usize, TrackSpec),
        request: &Message,
        offers: &[Transport],
    ) -> Message {
        if self.has_played() {
            return Message::reply(455, "Method Not Valid in This State");
        }
        for track in self.tracks.extract_if(.., |track| track.index == index) {
            release(udp, track.sender.path);
        }
        let is_free = |path: &Path| !self.tracks.iter().any(|it| it.sender.path.overlaps(path));
        let path = offers.iter().find_map(|offer| match offer.client_port {
            _ if offer.over_tcp => Some(interleaved_path(offer, spec.number)).filter(is_free),
            Some(ports) => {
                Some(udp_path(control, ports)).filter(|it| is_free(it) && claim(udp, *it))
            }
            None => None,
        });
        let Some(path) = path else { return Message::reply(461, "Unsupported Transport") };
        let sender = RtpSender::new(path, spec.clock, None, control.to.ip().to_string());
        let transport = format!("{};ssrc={:08X}", describe_path(path), sender.ssrc());
        let latch = match path {
            Path::Udp(flows) => Some(NatLatch::new(flows)),
            Path::Interleaved(_) => None,
        };
        let url = url::without_credentials(request.url().unwrap_or_default());
        self.tracks.push(Track { index, url, sender, latch, reported: None });
        Message::reply(200, "OK").with("Transport", transport)
    }

    /// Starts at the newest key frame, unless the session is playing. Returns the reply to the PLAY.
    pub fn play(&mut self, now: Instant, backlog: &Backlog) -> Message {
        let mut reply = Message::reply(200, "OK").with("Range", Range::UNSTATED);
        if let State::Playing(_) = self.state {
            return reply;
        }
        self.state = State::Playing(Cursor::at_entry(backlog, now));
        let mut entries = Vec::new();
        for Track { index, url, sender, reported, .. } in &mut self.tracks {
            let (_, ticks) = backlog.start_of(*index, now);
            let start = TrackStart { ticks: Some(ticks), ..TrackStart::default() };
            let start = sender.begin(start, Continuity::Seek);
            entries.push(TrackEntry { url, stated: None, start });
            *reported = None;
        }
        write_rtp_info(&mut reply, entries);
        reply
    }

    pub fn pause(&mut self) {
        if self.has_played() {
            self.state = State::Paused;
        }
    }

    /// Sends what is due.
    pub fn poll(&mut self, cx: &mut Context<'_>, backlog: &Backlog) {
        let State::Playing(mut cursor) = self.state else { return };
        if cursor.held_until.is_none_or(|until| cx.now >= until) {
            cursor.held_until = self.send_packets(cx, backlog, &mut cursor);
            self.state = State::Playing(cursor);
        }
        for track in &mut self.tracks {
            track.send_report(cx, backlog);
        }
        let sent = self.bytes_sent().max(self.bytes_counted);
        cx.engine.metrics.viewer_bytes.inc_by(sent - self.bytes_counted);
        self.bytes_counted = sent;
    }

    pub fn deadline(&self) -> Option<Instant> {
        let State::Playing(cursor) = self.state else { return None };
        let reports =
            self.tracks.iter().filter_map(|track| Some(track.reported?.1 + REPEAT_REPORT));
        reports.chain(cursor.held_until).min()
    }

    /// Whether a datagram on its way to the camera could be from this viewer.
    pub fn match_punch(&self, flow: Flow) -> Option<PortMatch> {
        self.tracks.iter().filter_map(|track| track.latch?.matches(flow)).min()
    }

    /// Sends to the ports that the viewer's NAT has given it, if this datagram shows them.
    pub fn handle_punch(&mut self, udp: &mut dyn Udp, flow: Flow) {
        for Track { sender, latch, .. } in &mut self.tracks {
            if let Some(latch) = latch
                && latch.hear(flow)
            {
                release(udp, sender.path);
                sender.path = Path::Udp(latch.flows());
                claim(udp, sender.path);
            }
        }
    }

    /// Tells the viewer that the stream is over.
    pub fn say_goodbye(&mut self, cx: &mut Context<'_>) {
        let now = wall_clock(cx.engine, cx.now);
        for track in &mut self.tracks {
            track.sender.end(cx.link, now, true);
        }
    }

    pub fn close(self, udp: &mut dyn Udp) {
        for track in self.tracks {
            release(udp, track.sender.path);
        }
    }

    /// Returns when to go on, if there is a packet that is not due yet.
    fn send_packets(
        &mut self,
        cx: &mut Context<'_>,
        backlog: &Backlog,
        cursor: &mut Cursor,
    ) -> Option<Instant> {
        let settings = cx.engine.settings;
        let is_over_udp = self.tracks.iter().any(|track| track.latch.is_some());
        let speed =
            if is_over_udp { settings.udp_speed } else { settings.tcp_speed }.max(MIN_SPEED);
        let mut bytes_left = if is_over_udp { settings.burst } else { usize::MAX };
        while !cx.link.viewer_is_behind() {
            let Some(packets) = backlog.from(cursor.next) else {
                log::debug!("session {} is too far behind, and skips to the present", self.id);
                *cursor = Cursor::at_entry(backlog, cx.now);
                for track in &mut self.tracks {
                    track.sender.skip(1);
                }
                continue;
            };
            let mut packets = packets.peekable();
            let first = packets.next()?;
            let due = cursor.due(first, speed);
            if due > cx.now || bytes_left == 0 {
                return Some(due.max(cx.now + Micros::millis(1)));
            }
            let Some(track) = self.tracks.iter_mut().find(|it| it.index == first.track) else {
                cursor.next += 1;
                continue;
            };

            let mut batch = vec![first.media()];
            let mut bytes = first.media().body.len();
            let follows_on = |next: &&Packet| {
                next.track == first.track && next.lost == 0 && cursor.due(next, speed) <= cx.now
            };
            while let Some(next) = packets.next_if(follows_on)
                && bytes + next.media().body.len() <= bytes_left.min(MAX_BATCH_BYTES)
            {
                bytes += next.media().body.len();
                batch.push(next.media());
            }
            if track.sender.is_sending() {
                track.sender.skip(first.lost);
            }
            track.sender.forward_all(cx.link, &batch);
            cursor.next += batch.len() as Place;
            bytes_left = bytes_left.saturating_sub(bytes);
        }
        None
    }
}

impl Track {
    /// Passes on the camera's last report, if the viewer has not had it lately.
    fn send_report(&mut self, cx: &mut Context<'_>, backlog: &Backlog) {
        let newest = backlog.report(self.index).filter(|_| self.sender.is_sending());
        let (report, cname) = match (newest, self.reported) {
            (Some((newest, _)), Some((last, at)))
                if newest == last && cx.now < at + REPEAT_REPORT =>
            {
                return;
            }
            (Some(newest), _) => newest,
            (None, Some((last, at))) if cx.now >= at + REPEAT_REPORT => (last, None),
            (None, _) => return,
        };
        self.reported = Some((report, cx.now));
        if !cx.link.viewer_is_behind() {
            self.sender.observe_report(Some(report), cname.map(Into::into), false);
            self.sender.forward_report(cx.link, report);
        }
    }
}

/// A path from two ports of the camera's to the viewer's `ports`.
fn udp_path(control: Flow, ports: Pair<u16>) -> Path {
    let flow = |from, to| Flow {
        from: (control.to.ip(), from).into(),
        to: (control.from.ip(), to).into(),
    };
    let port = fastrand::u16(PORTS) & !1;
    Path::Udp(Pair { rtp: flow(port, ports.rtp), rtcp: flow(port + 1, ports.rtcp) })
}

/// Prepares to send on a path in the camera's name. Returns false if that cannot be done.
fn claim(udp: &mut dyn Udp, path: Path) -> bool {
    for flow in path.flows() {
        udp.watch(flow.from, true);
        if let Err(error) = udp.tap(flow) {
            log::debug!("cannot send to {} as {}: {error}", flow.to, flow.from);
            release(udp, path);
            return false;
        }
    }
    true
}

fn release(udp: &mut dyn Udp, path: Path) {
    for flow in path.flows() {
        udp.watch(flow.from, false);
        udp.untap(flow.to);
    }
}
