//! The viewer's half of DSM-CC. The server's half is `upstream::dsmcc`.
//!
//! A [`Session`] is one viewer's address and port talking to one server. Every select goes to the
//! server, which thereby decides who watches. After that the box has one of two roles. While it
//! *relays*, commands, acknowledgements and media all pass and are only watched. While it *stands
//! in*, it answers as the server, and moves the real one about as the engine needs it. A command that
//! the box cannot judge goes to the server, once that is in the viewer's position and state.
//!
//! | Module | Job |
//! |---|---|
//! | this one | The select, and when to forget a viewer |
//! | `commands` | Which commands the box answers itself, and those that are waiting |
//! | `stream` | Sees each command on a selected bitstream through to its answer |
//! | `unknown` | Does the same for a datagram that is no command of the standard |
//! | `relay` | Follows the server's answers to the viewer's own commands |
//! | `recovery` | Gives the viewer back to its server when the network fails the box |
//! | `feed` | Starts, stops and ends the media, from the server or from the cache |
//! | `switch` | How far a change from the server's media to the cache's has got |
//! | `playback` | Where the viewer believes that it is, and its place in the engine |
//! | `trust` | Who counts as the same viewer when a title earns trust |
//! | `sender` | Acknowledgements and cached media, sent as the server |

mod commands;
mod feed;
mod playback;
mod recovery;
mod relay;
mod sender;
mod stream;
mod switch;
mod trust;
mod unknown;

use std::num::NonZeroU16;

use serde::{Deserialize, Serialize};

use self::feed::Feed;
use self::playback::Mode;
use self::sender::Role;
use self::stream::Stream;
use super::path::{self, PathMonitor};
use crate::clock::Instant;
use crate::engine::{Engine, ViewerStatus, WAITING_POLL};
use crate::link::{Parts, Verdict};
use crate::metrics::Bypass;
pub use crate::upstream::dsmcc::Context;
use crate::wire::Micros;
use crate::wire::dsmcc::{Ack, Command, Subject};
use crate::wire::ip::{Datagram, Flow};

/// A viewer who is not playing is forgotten after this long, with the server left where the viewer
/// believes it to be.
const IDLE_TIME: Micros = Micros::secs(600);
/// How long a select waits for the server's answer.
const SELECT_TIME: Micros = Micros::secs(30);

/// The operator's description of a server.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Dialect {
    /// The viewer's port for media, if that is not the one that its commands come from.
    pub media_port: Option<NonZeroU16>,
    /// The value of `direction_indicator` that means forward.
    pub forward: bool,
}

/// One viewer of one server.
///
/// Feed it with the `handle_*` methods, call [`Self::poll`] after each and at [`Self::deadline`],
/// and [`Self::close`] it once it [`is_over`](Self::is_over).
#[derive(Debug, Serialize, Deserialize)]
pub struct Session {
    /// The way that commands take, from the viewer to the server.
    flow: Flow,
    dialect: Dialect,
    phase: Phase,
    /// The server may still be sending what the box asked for on an earlier bitstream, and
    /// answering the box's commands. None of that must reach the viewer.
    is_muted: bool,
    last_heard: Instant,
    path: PathMonitor,
}

#[derive(Debug, Serialize, Deserialize)]
enum Phase {
    /// No bitstream is selected that the box could cache.
    Unselected,
    /// The server has yet to answer a select.
    Selecting { bitstream: u32 },
    /// The server has let the viewer select a bitstream.
    Selected { stream: Box<Stream>, held: Option<HeldAck> },
    /// The viewer has gone or is being forgotten, and the server is being brought to rest.
    Leaving { stream: Box<Stream> },
}

/// The server's acceptance of a select, held back while a sibling sends the title's start.
#[derive(Debug, Serialize, Deserialize)]
struct HeldAck {
    ack: Ack,
    datagram: Vec<u8>,
    next_check: Instant,
}

impl Phase {
    fn stream_mut(&mut self) -> Option<&mut Stream> {
        match self {
            Self::Selected { stream, .. } | Self::Leaving { stream } => Some(stream),
            Self::Unselected | Self::Selecting { .. } => None,
        }
    }

    /// Changes from `Selected` to `Leaving`, and returns the stream if it has.
    fn begin_leaving(&mut self) -> Option<&mut Stream> {
        match std::mem::replace(self, Self::Unselected) {
            Self::Selected { stream, .. } => {
                *self = Self::Leaving { stream };
                self.stream_mut()
            }
            other => {
                *self = other;
                None
            }
        }
    }

    fn cancel_leaving(&mut self) {
        *self = match std::mem::replace(self, Self::Unselected) {
            Self::Leaving { stream } => Self::Selected { stream, held: None },
            other => other,
        };
    }
}

impl Session {
    pub fn new(flow: Flow, dialect: Dialect, now: Instant) -> Self {
        Self {
            flow,
            dialect,
            phase: Phase::Unselected,
            is_muted: false,
            last_heard: now,
            path: PathMonitor::default(),
        }
    }

    /// Takes a command that is on its way from the viewer to the server.
    pub fn handle_command(&mut self, cx: &mut Context<'_>, command: Command) -> Verdict {
        log::trace!("dsmcc {} viewer->box {command}", self.flow.from);
        self.last_heard = cx.now;
        self.phase.cancel_leaving();
        let verdict = match (command, self.phase.stream_mut()) {
            (Command::Select { bitstream, for_retrieval }, _) => {
                self.select(cx, bitstream, for_retrieval);
                Verdict::Pass
            }
            (_, Some(stream)) => stream.handle_command(cx, command),
            (_, None) => Verdict::Pass,
        };
        if verdict == Verdict::Pass {
            log::trace!("dsmcc {} box->origin {command}", self.flow.from);
        }
        verdict
    }

    /// Takes a datagram that is on its way to the server, and is no command that the box knows.
    pub fn handle_unknown_command(&mut self, datagram: &[u8]) -> Verdict {
        match &mut self.phase {
            Phase::Selected { stream, .. } => stream.handle_unknown_command(datagram),
            _ => Verdict::Pass,
        }
    }

    /// Takes a datagram that is on its way to one of the viewer's ports.
    pub fn handle_datagram(&mut self, cx: &mut Context<'_>, datagram: Datagram<'_>) -> Verdict {
        if datagram.flow.from.ip() != self.flow.to.ip() {
            return Verdict::Pass;
        }
        if datagram.flow == self.flow.reversed()
            && let Some(ack) = Ack::parse(datagram.payload)
        {
            log::trace!("dsmcc {} origin->box {ack}", self.flow.from);
            let verdict = self.handle_ack(cx, ack, datagram);
            if verdict == Verdict::Pass {
                log::trace!("dsmcc {} box->viewer {ack}", self.flow.from);
            }
            return verdict;
        }
        cx.link.set_flow_label(datagram.label);
        self.path.note_media();
        match self.phase.stream_mut() {
            Some(stream) => stream.handle_media(cx, datagram),
            None => self.verdict_without_stream(),
        }
    }

    /// Something that was sent to the viewer has come back as unreachable.
    pub fn handle_unreachable(&mut self, cx: &mut Context<'_>) {
        if let Some(stream) = self.phase.begin_leaving() {
            log::debug!("DSM-CC viewer {} is unreachable, so its play ends", self.flow.from);
            stream.abandon(cx);
        }
    }

    pub fn poll(&mut self, cx: &mut Context<'_>) {
        if self.is_displaced(cx) {
            self.handle_unreachable(cx);
        }
        self.recover_from_path_fault(cx);
        match &mut self.phase {
            Phase::Selecting { .. } if cx.now >= self.last_heard + SELECT_TIME => {
                log::debug!("DSM-CC server {} has not answered a select", self.flow.to);
                self.phase = Phase::Unselected;
            }
            Phase::Selected { stream, held } => {
                // A server that has fallen silent is left as it is, to answer the viewer there.
                if stream.feed.sender.role == Role::StandingIn {
                    stream.feed.server.recorder.excuse_silence(cx);
                }
                if let Some(due) = held.take_if(|held| cx.now >= held.next_check) {
                    if stream.feed.must_wait(cx) {
                        *held = Some(HeldAck { next_check: cx.now + WAITING_POLL, ..due });
                    } else {
                        log::trace!("dsmcc {} box->viewer {}", self.flow.from, due.ack);
                        cx.link.send(self.flow.reversed(), &[Parts::whole(&due.datagram)]);
                    }
                }
            }
            _ => {}
        }
        let Some(stream) = self.phase.stream_mut() else { return };
        stream.poll(cx);
        if let Some(played) = stream.feed.last_played(cx.now) {
            self.last_heard = self.last_heard.max(played);
        }
        if cx.now >= self.last_heard + IDLE_TIME
            && let Some(stream) = self.phase.begin_leaving()
        {
            log::debug!("DSM-CC viewer {} is idle, and will be forgotten", self.flow.from);
            stream.step_aside(cx);
        }
        // The server of a viewer who has paused is left paused.
        if let Phase::Leaving { stream } = &mut self.phase
            && stream.feed.playback.mode == Mode::Paused
            && stream.feed.server.control.is_idle()
        {
            stream.feed.server.control.note_stopped();
        }
        // The server may just have finished a step of the way back.
        self.recover_from_path_fault(cx);
    }

    pub fn deadline(&self, engine: &Engine) -> Instant {
        let idle_at = self.last_heard + IDLE_TIME;
        match &self.phase {
            Phase::Unselected => idle_at,
            Phase::Selecting { .. } => self.last_heard + SELECT_TIME,
            Phase::Selected { stream, held } => {
                let own = held.as_ref().map_or(idle_at, |held| held.next_check);
                stream.feed.deadline(engine).map_or(own, |deadline| deadline.min(own))
            }
            Phase::Leaving { stream } => {
                stream.feed.deadline(engine).unwrap_or(idle_at + IDLE_TIME)
            }
        }
    }

    pub fn status(&self, engine: &Engine) -> Option<ViewerStatus> {
        match &self.phase {
            Phase::Selected { stream, .. } => stream.feed.status(engine),
            _ => None,
        }
    }

    pub fn is_over(&self) -> bool {
        match &self.phase {
            Phase::Unselected => true,
            Phase::Selecting { .. } | Phase::Selected { .. } => false,
            Phase::Leaving { stream } => stream.feed.server.control.is_at_rest(),
        }
    }

    pub fn close(&mut self, cx: &mut Context<'_>) {
        self.unselect(cx);
        cx.link.untap(self.flow.from);
        cx.link.untap(self.media_flow().to);
    }

    fn select(&mut self, cx: &mut Context<'_>, bitstream: u32, for_retrieval: bool) {
        self.unselect(cx);
        let is_tapped =
            cx.link.tap(self.flow.reversed()).is_ok() && cx.link.tap(self.media_flow()).is_ok();
        let objection = if !for_retrieval {
            Some(Bypass::Record)
        } else if !is_tapped {
            Some(Bypass::LocalError)
        } else {
            path::admit(cx.engine, cx.link, cx.now, self.flow).err().map(|fault| fault.bypass())
        };
        match objection {
            Some(reason) => cx.engine.metrics.bypass(cx.now, reason, self.flow, None),
            None => self.phase = Phase::Selecting { bitstream },
        }
    }

    /// Whether another session has taken over the viewer's port, and would get what the box has asked
    /// the server for. A port that is the same for every session may just be this viewer's next.
    fn is_displaced(&self, cx: &Context<'_>) -> bool {
        let Phase::Selected { stream, .. } = &self.phase else { return false };
        self.dialect.media_port.is_none()
            && stream.feed.is_standing_in()
            && !cx.link.is_tapped(self.flow.from)
    }

    /// If the network has failed the box, brings the server to the viewer and then forgets them both.
    fn recover_from_path_fault(&mut self, cx: &mut Context<'_>) {
        let expects_server = match &self.phase {
            Phase::Selecting { .. } => true,
            Phase::Selected { stream, .. } => !stream.feed.server.control.is_at_rest(),
            Phase::Unselected | Phase::Leaving { .. } => return,
        };
        if let Some(fault) = self.path.poll(cx.engine, cx.link, cx.now, self.flow, expects_server) {
            cx.engine.metrics.bypass(cx.now, fault.bypass(), self.flow, None);
        }
        let Some(fault) = self.path.fault() else { return };
        if self.phase.stream_mut().is_none_or(|stream| stream.hand_back(cx, fault)) {
            log::debug!("DSM-CC viewer {} is left to its server", self.flow.from);
            self.unselect(cx);
        }
    }

    fn unselect(&mut self, cx: &mut Context<'_>) {
        if let Some(stream) = self.phase.stream_mut() {
            self.is_muted = stream.feed.is_standing_in();
            stream.feed.close(cx);
        }
        self.phase = Phase::Unselected;
    }

    fn handle_ack(&mut self, cx: &mut Context<'_>, ack: Ack, datagram: Datagram<'_>) -> Verdict {
        let stream = self.phase.stream_mut();
        // What the box sends takes the media's flow label, or until there is media, this one.
        if stream.as_ref().is_none_or(|stream| stream.feed.server.recorder.last_media().is_none()) {
            cx.link.set_flow_label(datagram.label);
        }
        match stream {
            _ if ack.subject == Subject::Select => {
                self.handle_select_ack(cx, ack, datagram.payload)
            }
            Some(stream) => stream.handle_ack(cx, ack),
            None => self.verdict_without_stream(),
        }
    }

    fn handle_select_ack(&mut self, cx: &mut Context<'_>, ack: Ack, datagram: &[u8]) -> Verdict {
        self.is_muted = false;
        match self.phase {
            Phase::Selecting { bitstream } if ack.accepted => {
                let forward = self.dialect.forward;
                let feed = Feed::new(cx, self.flow, self.media_flow(), forward, bitstream);
                let mut stream = Stream::new(feed);
                let held = stream.feed.must_wait(cx).then(|| HeldAck {
                    ack,
                    datagram: datagram.into(),
                    next_check: cx.now + WAITING_POLL,
                });
                self.phase = Phase::Selected { stream: Box::new(stream), held };
            }
            Phase::Selecting { .. } => self.phase = Phase::Unselected,
            _ => {}
        }
        match self.phase {
            Phase::Selected { held: Some(_), .. } => Verdict::Drop,
            _ => Verdict::Pass,
        }
    }

    fn verdict_without_stream(&self) -> Verdict {
        if self.is_muted { Verdict::Drop } else { Verdict::Pass }
    }

    /// The way that media is expected to take, which may be that of the acknowledgements.
    fn media_flow(&self) -> Flow {
        let mut flow = self.flow.reversed();
        if let Some(port) = self.dialect.media_port {
            flow.to.set_port(port.get());
        }
        flow
    }
}
