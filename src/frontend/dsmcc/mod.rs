//! The DSM-CC front end.
//!
//! A [`Session`] is one viewer's address and port talking to one server. Every select goes to the
//! server, which thereby decides who watches. After that the session is in one of two modes. While
//! the server is *in step*, commands, acknowledgements and media all pass and are only watched.
//! Otherwise we answer as the server, and move the real one about as the engine needs it.

mod commands;
mod jumps;
mod media;
mod server;

use std::num::NonZeroU16;
use std::time::Instant;

use self::jumps::Jumps;
use self::server::Server;
use super::bare::Outflow;
use super::log_play;
use crate::cache::{Identity, TitleKey};
use crate::config::Prefetch;
use crate::engine::{
    Engine, PlayRequest, SIBLING_POLL, Source, Start, TrackSpec, ViewerHandle, ViewerStatus,
};
use crate::link::{Parts, Udp, Verdict};
use crate::metrics::Bypass;
use crate::upstream::bare::Intake;
use crate::wire::codec::Codec;
use crate::wire::dsmcc::{Ack, Command, Pts, Subject};
use crate::wire::ip::{Datagram, Flow};
use crate::wire::{ClockRate, Micros};

/// A viewer who is not playing is forgotten after this long, with the server left in step.
const IDLE_TIME: Micros = Micros::secs(600);
const SELECT_TIME: Micros = Micros::secs(30);

pub type Context<'a> = crate::link::Context<'a, dyn Udp + 'a>;

/// The operator's description of a server.
#[derive(Clone, Copy, Debug)]
pub struct Dialect {
    pub media_port: Option<NonZeroU16>,
    /// The value of `direction_indicator` that means forward.
    pub forward: bool,
}

/// Feed it with the `handle_*` methods, call [`Self::poll`] after each and at [`Self::deadline`],
/// and [`Self::close`] it once it [`is_over`](Self::is_over).
#[derive(Debug)]
pub struct Session {
    /// From the viewer to the server.
    flow: Flow,
    dialect: Dialect,
    /// The bitstream of a select that has not been answered.
    selecting: Option<u32>,
    /// The server's acceptance of a select, while a sibling sends the title's start, and when to see
    /// again how that is going.
    held: Option<(Vec<u8>, Instant)>,
    /// The server may still be sending what we asked for, and answering our commands.
    muted: bool,
    stream: Option<Stream>,
    last_heard: Instant,
}

/// What the viewer believes the server to be doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Mode {
    Stopped,
    Playing,
    Paused,
}

/// A bitstream that the server has let the viewer select.
#[derive(Debug)]
struct Stream {
    flow: Flow,
    /// From the server to the viewer.
    media_flow: Flow,
    forward: bool,
    source: Source,
    /// `None` only while it is being replaced.
    viewing: Option<ViewerHandle>,
    mode: Mode,
    in_step: bool,
    server: Server,
    /// What the server calls the title's start.
    first_pts: Option<Pts>,
    /// Where the next play starts, and where the present one ends.
    next: Start,
    until: Option<Micros>,
    /// The cache has played the title out, and the viewer has not moved since.
    at_end: bool,
    /// The viewer's command that is being carried out, by the server or by us.
    pending: Option<Command>,
    /// One that came meanwhile.
    deferred: Option<Command>,
    last_jump: Option<(Command, Instant, Ack)>,
    intake: Option<Intake>,
    outflow: Outflow,
    last_media: Option<Instant>,
    sent: u64,
    fetched: u64,
    /// The viewer has gone, or is being forgotten.
    leaving: bool,
}

impl Session {
    pub fn new(flow: Flow, dialect: Dialect, now: Instant) -> Self {
        Self {
            flow,
            dialect,
            selecting: None,
            held: None,
            muted: false,
            stream: None,
            last_heard: now,
        }
    }

    pub fn handle_command(&mut self, cx: &mut Context<'_>, command: Command) -> Verdict {
        self.last_heard = cx.now;
        let Command::Select { bitstream, for_retrieval } = command else {
            return self
                .stream
                .as_mut()
                .map_or(Verdict::Pass, |stream| stream.command(cx, command));
        };
        self.close_stream(cx);
        let tapped = self.flows().into_iter().try_for_each(|flow| cx.link.tap(flow));
        self.selecting = (for_retrieval && tapped.is_ok()).then_some(bitstream);
        if self.selecting.is_none() {
            let reason = if for_retrieval { Bypass::LocalError } else { Bypass::Record };
            cx.engine.metrics.bypass(cx.now, reason, self.flow, None);
        }
        Verdict::Pass
    }

    /// Takes a datagram that is on its way to one of the viewer's ports.
    pub fn handle_datagram(&mut self, cx: &mut Context<'_>, datagram: Datagram<'_>) -> Verdict {
        if datagram.flow.from.ip() != self.flow.to.ip() {
            return Verdict::Pass;
        }
        let ack = Ack::parse(datagram.payload).filter(|_| datagram.flow == self.flow.reversed());
        if ack.is_none() || self.stream.as_ref().is_none_or(|stream| stream.last_media.is_none()) {
            cx.link.set_flow_label(datagram.label);
        }
        match (ack, &mut self.stream) {
            (Some(Ack { subject: Subject::Select, accepted, .. }), _) => {
                self.muted = false;
                if let Some(bitstream) = self.selecting.take().filter(|_| accepted) {
                    let mut stream = Stream::new(cx, self, bitstream);
                    let waits = stream.awaits_loan(cx);
                    self.held = waits.then(|| (datagram.payload.into(), cx.now + SIBLING_POLL));
                    self.stream = Some(stream);
                }
                if self.held.is_some() { Verdict::Drop } else { Verdict::Pass }
            }
            (Some(ack), Some(stream)) => stream.ack(cx, ack),
            (None, Some(stream)) if datagram.flow.to == stream.media_flow.to => {
                stream.media(cx, datagram)
            }
            (_, None) if self.muted => Verdict::Drop,
            _ => Verdict::Pass,
        }
    }

    /// Something that was sent to the viewer has come back as unreachable.
    pub fn handle_unreachable(&mut self, cx: &mut Context<'_>) {
        self.stream.iter_mut().for_each(|stream| stream.abandon(cx));
    }

    pub fn poll(&mut self, cx: &mut Context<'_>) {
        self.selecting.take_if(|_| cx.now >= self.last_heard + SELECT_TIME);
        let Some(stream) = &mut self.stream else { return };
        if let Some((ack, _)) = self.held.take_if(|(_, check)| cx.now >= *check) {
            match stream.awaits_loan(cx) {
                true => self.held = Some((ack, cx.now + SIBLING_POLL)),
                false => _ = cx.link.send(self.flow.reversed(), &[Parts::whole(&ack)]),
            }
        }
        stream.poll(cx);
        if stream.mode == Mode::Playing {
            self.last_heard = self.last_heard.max(if stream.in_step {
                stream.last_media.unwrap_or(self.last_heard)
            } else {
                cx.now
            });
        }
        if cx.now >= self.last_heard + IDLE_TIME {
            stream.step_aside(cx);
        }
    }

    pub fn deadline(&self, engine: &Engine) -> Instant {
        let own = self.last_heard + if self.selecting.is_some() { SELECT_TIME } else { IDLE_TIME };
        let own = self.held.as_ref().map_or(own, |&(_, check)| check);
        match &self.stream {
            Some(stream) if stream.leaving => stream.deadline(engine).unwrap_or(own + IDLE_TIME),
            Some(stream) => stream.deadline(engine).map_or(own, |deadline| deadline.min(own)),
            None => own,
        }
    }

    pub fn status(&self, engine: &Engine) -> Option<ViewerStatus> {
        let stream =
            self.stream.as_ref().filter(|one| !one.leaving && one.mode != Mode::Stopped)?;
        stream.viewing.as_ref()?.status(engine, stream.sent, stream.fetched)
    }

    pub fn is_over(&self) -> bool {
        let done =
            |stream: &Stream| stream.leaving && stream.server.is_idle() && !stream.server.playing;
        self.selecting.is_none() && self.stream.as_ref().is_none_or(done)
    }

    pub fn close(&mut self, cx: &mut Context<'_>) {
        self.close_stream(cx);
        self.flows().into_iter().for_each(|flow| cx.link.untap(flow.to));
    }

    fn close_stream(&mut self, cx: &mut Context<'_>) {
        self.held = None;
        if let Some(mut stream) = self.stream.take() {
            self.muted = !stream.in_step;
            if self.muted && (stream.server.playing || !stream.server.is_idle()) {
                cx.link.punch(self.flow, &Command::Stop.encode());
            }
            stream.end_play(cx);
        }
    }

    /// Acknowledgements and media, which may be one and the same.
    fn flows(&self) -> [Flow; 2] {
        let mut media = self.flow.reversed();
        media.to.set_port(self.dialect.media_port.map_or(media.to.port(), NonZeroU16::get));
        [self.flow.reversed(), media]
    }
}

impl Stream {
    fn new(cx: &mut Context<'_>, session: &Session, bitstream: u32) -> Self {
        let (flow, name) = (session.flow, format!("dsmcc://{}/{bitstream}", session.flow.to));
        let source = Source {
            server: flow.to,
            identity: Identity {
                key: TitleKey::new(flow.to, &name),
                name,
                fingerprint: 0,
                duration: None,
                recorded: true,
            },
            tracks: vec![TrackSpec { number: 0, codec: Codec::Bare, clock: ClockRate::MPEG }],
            over_udp: true,
            pauses_in_place: false,
            prefetch: Prefetch::Active,
        };
        let viewing = ViewerHandle::join(cx.engine, cx.now, source.clone());
        Self {
            flow,
            media_flow: session.flows()[1],
            forward: session.dialect.forward,
            source,
            viewing: Some(viewing),
            mode: Mode::Stopped,
            in_step: true,
            server: Server::new(flow, session.dialect.forward, None, Jumps::default()),
            first_pts: None,
            next: Start::At(Micros::ZERO),
            until: None,
            at_end: false,
            pending: None,
            deferred: None,
            last_jump: None,
            intake: None,
            outflow: Outflow::Whole,
            last_media: None,
            sent: 0,
            fetched: 0,
            leaving: false,
        }
    }

    /// Before any play. Takes up what is known of the title, which a sibling may have just told.
    fn awaits_loan(&mut self, cx: &mut Context<'_>) -> bool {
        let notes = Notes::parse(self.viewing().title(cx.engine).notes());
        if let Some(Notes { first_pts, media_port, jumps }) =
            notes.filter(|_| self.first_pts.is_none())
        {
            self.media_flow.from.set_port(media_port);
            self.first_pts = Some(first_pts);
            self.server = Server::new(self.flow, self.forward, self.first_pts, jumps);
        }
        self.viewing().awaits_sibling(
            cx.engine,
            cx.now,
            PlayRequest::plain(Start::At(Micros::ZERO)),
        )
    }

    fn viewing(&mut self) -> &mut ViewerHandle {
        self.viewing.as_mut().expect("it is replaced as soon as it is taken")
    }

    /// In the title, as far as the viewer knows.
    fn position(&self, engine: &Engine) -> Option<Micros> {
        match self.next {
            Start::At(position) => Some(position),
            Start::Here if self.in_step => self.server_position(),
            Start::Here => self.viewing.as_ref()?.position(engine),
        }
    }

    fn server_position(&self) -> Option<Micros> {
        Some((self.server.position?.since(self.first_pts?) - self.server.skew).max(Micros::ZERO))
    }

    fn answer(&self, cx: &mut Context<'_>, ack: Ack) {
        cx.link.send(self.flow.reversed(), &[Parts::whole(&ack.encode())]);
    }

    fn acceptance(&self, engine: &Engine) -> Ack {
        let position = self.position(engine).unwrap_or_default();
        Ack::at(
            self.first_pts.unwrap_or_default().plus(position + self.server.jumps.skew_at(position)),
        )
    }

    fn save_notes(&mut self, cx: &mut Context<'_>) {
        if let Some(first_pts) = self.first_pts {
            let (media_port, jumps) = (self.media_flow.from.port(), self.server.jumps.clone());
            let notes = Notes { first_pts, media_port, jumps };
            cx.engine.cache.set_notes(self.viewing().title_id(cx.engine), &notes.encode());
        }
    }

    /// Counts and logs what has been played. [`Self::viewing`] is gone afterwards.
    fn end_play(&mut self, cx: &mut Context<'_>) {
        self.end_intake(cx, None);
        let (sent, fetched) = (std::mem::take(&mut self.sent), std::mem::take(&mut self.fetched));
        if let Some(viewing) = self.viewing.take() {
            log_play(cx.engine, cx.now, viewing, self.flow.from.ip(), (sent, fetched));
        }
    }
}

/// What a hit needs to know that only the server can tell. Kept with the title.
#[derive(Debug)]
struct Notes {
    first_pts: Pts,
    /// The port that media comes from.
    media_port: u16,
    jumps: Jumps,
}

impl Notes {
    fn parse(bytes: &[u8]) -> Option<Self> {
        let (pts, rest) = bytes.split_first_chunk()?;
        let (port, jumps) = rest.split_first_chunk()?;
        Some(Self {
            first_pts: Pts::new(u64::from_le_bytes(*pts)),
            media_port: u16::from_le_bytes(*port),
            jumps: Jumps::parse(jumps),
        })
    }

    fn encode(self) -> Vec<u8> {
        [
            &self.first_pts.ticks().to_le_bytes()[..],
            &self.media_port.to_le_bytes(),
            &self.jumps.encode(),
        ]
        .concat()
    }
}
