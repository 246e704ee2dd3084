//! The box's own RTSP server, for titles on web servers.
//!
//! There is no RTSP origin behind it, so it answers every request itself. Its viewers are served
//! from the cache or from a [web upstream](crate::upstream::web), as the engine decides.
//!
//! | Module | Job |
//! |---|---|
//! | this one | One connection: takes requests in order, and writes the replies |
//! | `session` | The states of the connection's session |
//! | `setup` | DESCRIBE and SETUP |
//! | `playback` | PLAY and PAUSE, and the engine's commands to the upstream |
//! | `media` | Packets and reports |

mod media;
mod playback;
mod reply;
mod session;
mod setup;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::io;
use std::rc::Rc;

use serde::{Deserialize, Serialize};

use self::playback::Playback;
use self::reply::Reply;
use self::session::Session;
use self::setup::Described;
use super::rtsp::name_protocol;
use crate::clock::Instant;
use crate::engine::{Engine, ViewerStatus};
use crate::link::{Link, Parts};
use crate::upstream::web::{self, Description, Output};
use crate::wire::Micros;
use crate::wire::ip::Flow;
use crate::wire::rtsp::{Direction, Frame, Framer, Message, Pair, trace};

const METHODS: &str =
    "OPTIONS, DESCRIBE, SETUP, PLAY, PAUSE, TEARDOWN, GET_PARAMETER, SET_PARAMETER";
/// A viewer who sends more than this behind a request that is still unanswered is hung up on.
const MAX_QUEUED_REQUESTS: usize = 16;
/// A connection is closed after this long with nothing sent either way. Players that have paused
/// keep their sessions alive well within it.
const IDLE_TIME: Micros = Micros::secs(150);

/// What the server needs of the world besides its viewer's connection. Nothing blocks.
pub trait ServerLink: Link {
    /// Opens the box's UDP ports for a track, and returns the flows to the viewer's `ports`.
    fn open_ports(&mut self, track: u8, ports: Pair<u16>) -> io::Result<Pair<Flow>>;
    /// Returns the URL on a sibling that the viewer should ask instead of `url`, if there is one.
    fn redirect(&mut self, engine: &Engine, now: Instant, url: &str) -> Option<String>;
    /// Sends a request to the connection's [`web::Task`], which is spawned if there is none.
    fn to_web(&mut self, request: web::Request);
    /// Drops that task, with whatever it has yet to deliver.
    fn close_web(&mut self);
}

pub type Context<'a> = crate::link::Context<'a, dyn ServerLink + 'a>;

/// One viewer's connection, which has one session at a time.
///
/// Feed it with the `handle_*` methods, call [`Self::poll`] after each and at [`Self::deadline`],
/// and end with [`Self::close`]. It hangs up when it has no more use for the connection.
#[derive(Debug, Serialize, Deserialize)]
pub struct Server {
    /// From the viewer to the box.
    flow: Flow,
    framer: Framer,
    /// The requests that have yet to be answered, in order.
    requests: VecDeque<Message>,
    /// The first of them has been taken up, and waits for the upstream or the engine.
    is_answering: bool,
    /// The title that the viewer named last.
    described: Option<Described>,
    session: Session,
    last_active: Instant,
    viewer_has_closed: bool,
    uses_cache: bool,
}

impl Server {
    pub fn new(flow: Flow, now: Instant) -> Self {
        Self {
            flow,
            framer: Framer::default(),
            requests: VecDeque::new(),
            is_answering: false,
            described: None,
            session: Session::None,
            last_active: now,
            viewer_has_closed: false,
            uses_cache: true,
        }
    }

    /// Makes this a plain origin, for a client inside the box that fills the cache itself.
    pub fn without_cache(self) -> Self {
        Self { uses_cache: false, ..self }
    }

    /// Whether the upstream's media is bound for the cache alone, so that a slow viewer need not
    /// hold it up.
    pub fn is_fed_from_cache(&self, engine: &Engine) -> bool {
        self.session.playback().is_some_and(|playback| playback.is_fed_from_cache(engine))
    }

    pub fn status(&self, engine: &Engine) -> Option<ViewerStatus> {
        self.session.playback()?.status(engine)
    }

    pub fn handle_viewer(&mut self, cx: &mut Context<'_>, bytes: &[u8]) {
        self.last_active = cx.now;
        self.framer.push(bytes);
        while let Some(frame) = self.framer.pop() {
            match frame {
                Frame::Message(request) if request.method().is_some() => {
                    trace(Direction::FromViewer, self.flow.from, &request);
                    if self.requests.len() > MAX_QUEUED_REQUESTS {
                        return self.hang_up(cx, "it sends too many requests at once");
                    }
                    self.requests.push_back(request);
                    self.answer_requests(cx);
                }
                Frame::Junk(bytes) => {
                    cx.engine.metrics.bypass(cx.now, name_protocol(bytes), self.flow, None);
                    return self.hang_up(cx, "it does not speak RTSP 1.0");
                }
                // Receiver reports and empty lines only show that the viewer is there.
                Frame::Message(_) | Frame::Interleaved { .. } | Frame::Blank(_) => {}
            }
        }
    }

    /// The viewer will send no more.
    pub fn handle_viewer_closed(&mut self, cx: &mut Context<'_>) {
        if std::mem::replace(&mut self.viewer_has_closed, true) {
            return;
        }
        self.requests.clear();
        self.is_answering = false;
        if let Some(playback) = self.session.playback_mut() {
            playback.linger(cx);
        }
    }

    pub fn handle_web(&mut self, cx: &mut Context<'_>, output: Output) {
        let reply = match (output, self.session.playback_mut()) {
            (Output::Opened(opened), _) => self.opened(cx, opened),
            (output, Some(playback)) => playback.handle_web(cx, &output),
            (_, None) => None,
        };
        if let Some(reply) = reply {
            self.send_reply(cx, reply);
        }
    }

    /// The upstream is not being read, because the viewer is not reading.
    pub fn handle_back_pressure(&mut self, cx: &mut Context<'_>) {
        if let Some(playback) = self.session.playback() {
            playback.handle_back_pressure(cx);
        }
    }

    pub fn poll(&mut self, cx: &mut Context<'_>) {
        if let Some(playback) = self.session.playback_mut() {
            let reply = playback.poll(cx);
            self.last_active = self.last_active.max(playback.last_sent());
            if playback.is_over(cx) {
                self.session.close(cx);
            }
            if let Some(reply) = reply {
                self.send_reply(cx, reply);
            }
        }
        self.answer_requests(cx);
        if self.is_lingering() {
            return;
        }
        if self.viewer_has_closed {
            self.hang_up(cx, "it has closed the connection");
        } else if cx.now >= self.last_active + IDLE_TIME {
            self.hang_up(cx, "the connection is idle");
        }
    }

    pub fn deadline(&self, engine: &Engine) -> Option<Instant> {
        let idle = (!self.is_lingering()).then(|| self.last_active + IDLE_TIME);
        let playback = self.session.playback().and_then(|playback| playback.deadline(engine));
        [idle, playback].into_iter().flatten().min()
    }

    pub fn close(&mut self, cx: &mut Context<'_>) {
        self.session.close(cx);
    }

    /// Whether the viewer has left its session, whose upstream is still feeding others.
    fn is_lingering(&self) -> bool {
        self.session.playback().is_some_and(Playback::is_lingering)
    }

    fn hang_up(&self, cx: &mut Context<'_>, reason: &str) {
        log::debug!("hanging up on {}: {reason}", self.flow.from);
        cx.link.hang_up();
    }

    fn answer_requests(&mut self, cx: &mut Context<'_>) {
        while !self.is_answering
            && let Some(request) = self.requests.front().cloned()
        {
            // A viewer who is back wants its ports or channels, and comes before the others.
            if self.is_lingering() {
                self.session.close(cx);
            }
            // What a PLAY or PAUSE must do depends on how the engine's last command turns out.
            let is_busy = self.session.playback().is_some_and(Playback::is_busy);
            if is_busy && matches!(request.method(), Some("PLAY" | "PAUSE")) {
                return;
            }
            match self.answer(cx, &request) {
                Reply::Now(reply) => self.send_reply(cx, reply),
                Reply::Later => self.is_answering = true,
            }
        }
    }

    fn answer(&mut self, cx: &mut Context<'_>, request: &Message) -> Reply {
        if let Some(required) = request.header("Require") {
            let refusal = Message::reply(551, "Option Not Supported");
            return Reply::Now(refusal.with("Unsupported", required));
        }
        let url = request.url().unwrap_or_default();
        let in_session = request.session().is_some() && request.session() == self.session.id();
        let reply = match request.method().unwrap_or_default() {
            "OPTIONS" => reply::ok().with("Public", METHODS),
            "DESCRIBE"
                if !in_session && let Some(location) = cx.link.redirect(cx.engine, cx.now, url) =>
            {
                Message::reply(302, "Moved Temporarily").with("Location", location)
            }
            "DESCRIBE" => return open(cx, url),
            _ if request.session().is_some() && !in_session => reply::no_session(),
            "PLAY" | "PAUSE" | "TEARDOWN" if !in_session => reply::no_session(),
            "SETUP" => {
                let (title_url, _) = setup::split_track(url);
                match &self.described {
                    Some(described) if described.is_at(&title_url) => {
                        self.session.set_up(cx, self.flow, described, request)
                    }
                    _ => return open(cx, &title_url),
                }
            }
            "PLAY" => return self.session.play(cx, request, self.uses_cache),
            "PAUSE" => match self.session.playback_mut() {
                Some(playback) => return playback.pause(cx),
                None => reply::ok(),
            },
            "TEARDOWN" => {
                if !self.session.playback_mut().is_some_and(|playback| playback.linger(cx)) {
                    self.session.close(cx);
                }
                reply::ok()
            }
            "GET_PARAMETER" | "SET_PARAMETER" if request.body().is_empty() => reply::ok(),
            "GET_PARAMETER" | "SET_PARAMETER" => Message::reply(451, "Parameter Not Understood"),
            _ => Message::reply(405, "Method Not Allowed").with("Allow", METHODS),
        };
        Reply::Now(reply)
    }

    /// Returns the reply to the DESCRIBE or SETUP for which a title was being opened.
    fn opened(
        &mut self,
        cx: &mut Context<'_>,
        opened: Result<Rc<Description>, web::Error>,
    ) -> Option<Message> {
        let request = self.requests.front()?;
        let title = match opened {
            Ok(title) => title,
            Err(error) => {
                return Some(reply::refusal(request.url().unwrap_or_default(), self.flow, &error));
            }
        };
        let described = self.described.insert(Described::new(title, request));
        if request.method() == Some("DESCRIBE") {
            return Some(described.reply());
        }
        let reply = self.session.set_up(cx, self.flow, described, request);
        Some(if reply.is_success() { reply.with("Cache-Control", "no-cache") } else { reply })
    }

    /// Answers the first of the requests.
    fn send_reply(&mut self, cx: &mut Context<'_>, mut reply: Message) {
        let Some(request) = self.requests.pop_front() else { return };
        self.is_answering = false;
        reply.set("CSeq", request.header("CSeq").unwrap_or("0"));
        if let Some(id) = self.session.id()
            && (request.method() == Some("SETUP") || request.session().is_some())
        {
            reply.set("Session", id);
        }
        reply.set("Server", concat!("millpond/", env!("CARGO_PKG_VERSION")));
        trace(Direction::ToViewer, self.flow.from, &reply);
        cx.link.to_viewer(&[Parts::whole(reply.as_bytes())]);
    }
}

fn open(cx: &mut Context<'_>, url: &str) -> Reply {
    cx.link.to_web(web::Request::Open(url.into()));
    Reply::Later
}
