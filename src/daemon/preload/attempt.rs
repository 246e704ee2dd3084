//! One attempt at a preload: a session of the box's own, and the demand that the engine steers it by.

use std::net::SocketAddr;
use std::task::{self, Poll};
use std::time::Duration;

use super::environment::Environment;
use super::failure::Failure;
use super::web::WebSession;
use crate::cache::TitleKey;
use crate::clock::Instant;
use crate::config::Url;
use crate::daemon::driver::{Context, Driver, Input, Machine, Sockets};
use crate::daemon::origins;
use crate::daemon::own_ports::Ports;
use crate::daemon::transport::Peer;
use crate::engine::{Assignment, Engine, ExtraState, PreloadHandle, Stranded, ViewerStatus};
use crate::upstream::rtsp::OwnSession;
use crate::upstream::web::Output;
use crate::wire::Micros;
use crate::wire::ip::{Datagram, Flow};
use crate::{link, net};

const CONNECT_TIME: Duration = Duration::from_secs(10);
/// How long the origin gets to answer TEARDOWN.
pub const LEAVING_TIME: Duration = Duration::from_secs(2);

pub struct Attempt {
    server: SocketAddr,
    purpose: Purpose,
    upstream: Upstream,
    stage: Stage,
    /// The title's key and its number of tracks, once the origin has described it.
    pub described: Option<(TitleKey, u8)>,
    /// Why the attempt has ended by itself, until the job has taken note of that.
    pub ending: Option<Ending>,
}

/// What a session is for.
#[derive(Clone, Copy)]
pub enum Purpose {
    /// It fetches all that is missing, up to this position if there is one.
    Main(Option<Micros>),
    /// It helps a main session, and was last seen in this `state`.
    Extra { assignment: Assignment, state: ExtraState, main_ssrc: Option<u32> },
}

enum Upstream {
    Rtsp(Box<OwnSession>),
    Web(Box<WebSession>),
}

enum Stage {
    Opening,
    Fetching(PreloadHandle),
    /// The preload wants no more, but viewers close behind it need time to take over.
    Lingering(PreloadHandle),
    /// The engine has been let go of, and the origin's last reply is awaited until this time.
    Leaving(Instant),
}

pub enum Ending {
    /// What is still missing takes a new session.
    Exhausted,
    Failed(Failure),
}

/// What arrives other than over the connection to the origin.
pub enum Event {
    Datagram(Flow, Vec<u8>),
    Web(Option<Output>),
}

impl Attempt {
    /// Connects to `server`, and asks for the title's description.
    pub async fn open(
        env: &Environment,
        server: SocketAddr,
        url: &Url,
        purpose: Purpose,
    ) -> Result<Driver<Self>, Failure> {
        let config = env.config.get();
        let (upstream, sockets) = if origins::is_own(&config, server) {
            let session = WebSession::open(env, server, &url.without_credentials());
            (Upstream::Web(Box::new(session)), Sockets::new(None, None, Ports::new(server)))
        } else {
            let (stream, flow) = net::sockets::connect_as_box(server, CONNECT_TIME)
                .await
                .map_err(|error| Failure::Connect(server, error))?;
            let mut sockets = Sockets::new(None, Some(stream), Ports::new(flow.from));
            let session = env.host.engine.with(|engine| {
                let cx = &mut link::Context { engine, link: &mut sockets, now: Instant::now() };
                OwnSession::open(cx, flow, origins::policy(&config, server), url)
            });
            (Upstream::Rtsp(Box::new(session)), sockets)
        };
        let attempt = Self {
            server,
            purpose,
            upstream,
            stage: Stage::Opening,
            described: None,
            ending: None,
        };
        Ok(Driver::new(env.host.clone(), attempt, sockets))
    }

    pub fn bytes_fetched(&self) -> u64 {
        match &self.upstream {
            Upstream::Rtsp(session) => session.bytes_fetched(),
            Upstream::Web(session) => session.bytes_fetched,
        }
    }

    pub fn stated_ssrc(&self) -> Option<u32> {
        match &self.upstream {
            Upstream::Rtsp(session) => session.stated_ssrc(),
            Upstream::Web(_) => None,
        }
    }

    /// The engine's side of it, for as long as it is fetching.
    pub fn preload(&self) -> Option<&PreloadHandle> {
        match &self.stage {
            Stage::Fetching(preload) => Some(preload),
            _ => None,
        }
    }

    /// How it is doing, if it is an extra session.
    pub fn extra_state(&self) -> Option<ExtraState> {
        let Purpose::Extra { state, .. } = self.purpose else { return None };
        Some(match (state, &self.ending) {
            (ExtraState::Unproven, Some(_)) => ExtraState::Failed,
            // Some origins hang up at the end of a title.
            (ExtraState::Proven, Some(_)) => ExtraState::Done,
            _ => state,
        })
    }

    /// Whether it is the box that is keeping the media waiting, and not the origin.
    pub fn is_held_back(&self) -> bool {
        matches!(&self.upstream, Upstream::Web(session) if session.deadline().is_some())
    }

    /// How far the origin has come, while what it sends is being recorded.
    pub fn fill_position(&self, engine: &Engine) -> Option<Micros> {
        self.preload()?.fill_position(engine)
    }

    /// Asks for no more. The session ends as soon as no viewer depends on it.
    pub fn finish(&mut self, cx: &mut Context<'_, Self>) {
        match std::mem::replace(&mut self.stage, Stage::Opening) {
            Stage::Opening => self.leave(cx),
            Stage::Fetching(preload) => {
                preload.finish(cx.engine, cx.now);
                self.stage = Stage::Lingering(preload);
            }
            stage => self.stage = stage,
        }
    }

    /// Gives the title to the engine, once the upstream has set it up.
    fn join_title(&mut self, cx: &mut Context<'_, Self>) {
        let source = match &self.upstream {
            Upstream::Rtsp(session) => session.source().cloned(),
            Upstream::Web(session) => session.source(),
        };
        let Some(source) = source else { return };
        // Sessions with one SSRC share one stream, which a seek in either would move for both.
        if let Purpose::Extra { main_ssrc: Some(ssrc), .. } = self.purpose
            && self.stated_ssrc() == Some(ssrc)
        {
            self.ending = Some(Ending::Exhausted);
            return self.leave(cx);
        }
        self.described = Some((source.identity.key, source.tracks.len() as u8));
        let preload = match self.purpose {
            Purpose::Main(until) => PreloadHandle::join(cx.engine, cx.now, source, until),
            Purpose::Extra { assignment, .. } => {
                PreloadHandle::join_as_extra(cx.engine, cx.now, source, assignment)
            }
        };
        match &mut self.upstream {
            Upstream::Rtsp(session) => session.attach(preload.upstream()),
            Upstream::Web(session) => session.attach(preload.upstream()),
        }
        self.stage = Stage::Fetching(preload);
    }

    fn fail(&mut self, cx: &mut Context<'_, Self>, failure: Failure) {
        if let Stage::Opening | Stage::Fetching(_) = self.stage {
            self.ending = Some(Ending::Failed(failure));
        }
        self.leave(cx);
    }

    /// Ends the session, and lets go of the title.
    fn leave(&mut self, cx: &mut Context<'_, Self>) {
        if let Stage::Leaving(_) = self.stage {
            return;
        }
        match &mut self.upstream {
            Upstream::Rtsp(session) => session.close(cx),
            Upstream::Web(session) => session.close(),
        }
        let stage = std::mem::replace(&mut self.stage, Stage::Leaving(cx.now + LEAVING_TIME));
        if let Stage::Fetching(preload) | Stage::Lingering(preload) = stage {
            preload.leave(cx.engine, cx.now);
        }
    }
}

impl Machine for Attempt {
    type Udp = Ports;
    type Event = Event;

    fn handle(&mut self, cx: &mut Context<'_, Self>, input: Input<'_, Event>) {
        match (&mut self.upstream, input) {
            (Upstream::Rtsp(session), Input::Origin(bytes)) => session.handle_bytes(cx, bytes),
            (Upstream::Rtsp(session), Input::OriginClosed) => {
                session.handle_hang_up(cx.engine, cx.now);
            }
            (Upstream::Rtsp(session), Input::Event(Event::Datagram(flow, payload))) => {
                let datagram = Datagram { flow, label: 0, payload: &payload };
                session.handle_datagram(cx.engine, cx.now, datagram);
            }
            (Upstream::Web(session), Input::Event(Event::Web(output))) => {
                if let Err(failure) = session.handle_output(cx.engine, cx.now, output) {
                    self.fail(cx, failure);
                }
            }
            // The other inputs are about a viewer, and there is none.
            _ => {}
        }
    }

    fn poll(&mut self, cx: &mut Context<'_, Self>) {
        if let Stage::Opening = self.stage {
            self.join_title(cx);
        }
        if let Upstream::Web(session) = &mut self.upstream {
            session.release_frame(cx.engine, cx.now);
        }
        if let Stage::Fetching(preload) = &self.stage {
            let outcome = preload.poll(cx.engine, cx.now);
            if let Purpose::Extra { state, .. } = &mut self.purpose {
                *state = preload.extra_state(cx.engine).unwrap_or(*state);
            }
            if outcome == Err(Stranded) {
                self.ending = Some(Ending::Exhausted);
                self.finish(cx);
            }
        }
        if let Stage::Lingering(preload) = &self.stage
            && (!preload.upstream().is_needed(cx.engine, cx.now)
                || preload.poll(cx.engine, cx.now).is_err())
        {
            self.leave(cx);
        }
        match &mut self.upstream {
            Upstream::Rtsp(session) => {
                if let Err(failure) = session.poll(cx) {
                    self.fail(cx, Failure::from_rtsp(failure, self.server));
                }
            }
            Upstream::Web(session) => session.poll(cx.engine),
        }
        // An origin that keeps making requests and reads no answers would fill the queue for ever.
        if cx.link.origin.is_overfull() {
            self.fail(cx, Failure::HungUp);
        }
    }

    fn deadline(&self, engine: &Engine, _: &Sockets<Ports>) -> Option<Instant> {
        let own = match &self.stage {
            Stage::Opening => None,
            Stage::Fetching(preload) | Stage::Lingering(preload) => Some(preload.deadline(engine)),
            Stage::Leaving(until) => Some(*until),
        };
        let upstream = match &self.upstream {
            Upstream::Rtsp(session) => session.deadline(),
            Upstream::Web(session) => session.deadline(),
        };
        own.into_iter().chain(upstream).min()
    }

    fn is_over(&self, sockets: &Sockets<Ports>, now: Instant) -> bool {
        let Stage::Leaving(until) = self.stage else { return false };
        match &self.upstream {
            Upstream::Rtsp(session) => {
                session.is_closed() || sockets.origin.peer != Peer::Open || now >= until
            }
            Upstream::Web(_) => true,
        }
    }

    /// This finds the attempt still under way only if the daemon is stopping.
    fn close(&mut self, cx: &mut Context<'_, Self>) {
        self.fail(cx, Failure::Cancelled);
    }

    fn status(&self, _: &Engine) -> Option<ViewerStatus> {
        None
    }

    fn poll_event(&mut self, ports: &mut Ports, task: &mut task::Context<'_>) -> Poll<Event> {
        match &mut self.upstream {
            Upstream::Rtsp(_) => {
                ports.poll_recv(task).map(|(flow, payload)| Event::Datagram(flow, payload))
            }
            Upstream::Web(session) => session.poll_output(task).map(Event::Web),
        }
    }
}
