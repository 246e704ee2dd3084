//! A web upstream that belongs to the box, for a preload of one of the box's own titles.
//!
//! It reads the file as fast as its [`Throttle`] lets frames through.

use std::net::SocketAddr;
use std::task::{self, Poll};

use super::environment::Environment;
use super::failure::Failure;
use super::throttle::{Conditions, Throttle, Turn};
use crate::clock::Instant;
use crate::daemon::state::CurrentConfig;
use crate::engine::upstream::{Command, Event};
use crate::engine::{Engine, Source, UpstreamHandle};
use crate::metrics::Bypass;
use crate::upstream::web::{Output, Pace, Packets, Request, Selection, Task};
use crate::wire::Micros;
use crate::wire::ip::Flow;

pub struct WebSession {
    /// The address of the box's own server.
    server: SocketAddr,
    task: Task,
    state: State,
    /// The last command was to start past the title's start.
    is_seeking: bool,
    config: CurrentConfig,
    throttle: Throttle,
    /// The task is not read while there is one.
    waiting: Option<WaitingFrame>,
    pub bytes_fetched: u64,
}

/// A frame that the throttle has yet to let through.
struct WaitingFrame {
    packets: Packets,
    turn: Turn,
    ask_at: Instant,
}

enum State {
    Opening,
    /// The title is open, and the engine has yet to be told.
    Ready(Selection),
    Attached(Selection, UpstreamHandle),
    Closed,
}

impl WebSession {
    pub fn open(env: &Environment, server: SocketAddr, url: &str) -> Self {
        let mut task = Task::spawn(env.library.clone(), env.config.get(), Pace::Unpaced);
        task.send(Request::Open(url.into()));
        Self {
            server,
            task,
            state: State::Opening,
            is_seeking: false,
            config: env.config.clone(),
            throttle: Throttle::new(env.web_cap.clone()),
            waiting: None,
            bytes_fetched: 0,
        }
    }

    /// The title and its tracks, from when it is open until the session is attached.
    pub fn source(&self) -> Option<Source> {
        match &self.state {
            State::Ready(selection) => Some(selection.source(self.server, false)),
            _ => None,
        }
    }

    pub fn attach(&mut self, upstream: UpstreamHandle) {
        if let State::Ready(selection) = &self.state {
            self.state = State::Attached(selection.clone(), upstream);
        }
    }

    /// Gives the engine the frame that is waiting, if it may have that now.
    pub fn release_frame(&mut self, engine: &mut Engine, now: Instant) {
        let State::Attached(_, upstream) = self.state else { return };
        let Some(frame) = self.waiting.take() else { return };
        let conditions = Conditions {
            is_disk_ready: engine.cache.is_ready_to_import(),
            is_followed: upstream.is_needed(engine, now),
        };
        match self.throttle.admit(now, frame.turn, frame.packets.position, conditions) {
            Ok(()) => {
                self.bytes_fetched += frame.packets.size();
                engine.metrics.preloaded_bytes.inc_by(frame.packets.size());
                Output::Packets(frame.packets).report(engine, now, upstream);
            }
            Err(ask_at) => {
                upstream.report(engine, now, Event::Interrupted);
                self.waiting = Some(WaitingFrame { ask_at, ..frame });
            }
        }
    }

    /// When [`Self::release_frame`] is next due. It is `None` unless a frame is being held back.
    pub fn deadline(&self) -> Option<Instant> {
        self.waiting.as_ref().map(|frame| frame.ask_at)
    }

    /// Passes the engine's command on to the task.
    pub fn poll(&mut self, engine: &mut Engine) {
        if let State::Attached(selection, upstream) = &self.state
            && let Some(command) = upstream.poll_command(engine)
        {
            self.is_seeking =
                matches!(command, Command::Start { from: Some(from), .. } if from > Micros::ZERO);
            self.task.send(selection.request(command));
        }
    }

    /// The output is `None` if the task has gone.
    pub fn poll_output(&mut self, task: &mut task::Context<'_>) -> Poll<Option<Output>> {
        match self.state {
            State::Closed => Poll::Pending,
            _ if self.waiting.is_some() => Poll::Pending,
            _ => self.task.poll_recv(task),
        }
    }

    pub fn handle_output(
        &mut self,
        engine: &mut Engine,
        now: Instant,
        output: Option<Output>,
    ) -> Result<(), Failure> {
        let output = output.ok_or(Failure::HungUp)?;
        if let State::Attached(_, upstream) = self.state
            && !matches!(output, Output::Packets(_))
        {
            output.report(engine, now, upstream);
        }
        match output {
            Output::Opened(Ok(title)) if title.may_store => {
                self.state = State::Ready(Selection::all(title));
            }
            Output::Opened(Ok(title)) => {
                let flow = Flow { from: self.server, to: self.server };
                engine.metrics.bypass(
                    now,
                    Bypass::NoCache,
                    flow,
                    Some(title.identity.name.clone()),
                );
                return Err(Failure::bypassed(Bypass::NoCache, self.server));
            }
            Output::Packets(packets) => {
                let rate = self.config.get().preload.web_rate;
                let turn = self.throttle.book(now, packets.size(), rate);
                self.waiting = Some(WaitingFrame { packets, turn, ask_at: now });
            }
            // The engine has learned from this, and asks for the title's start instead.
            Output::Refused { blames_position: true, .. } if self.is_seeking => {}
            Output::Opened(Err(error)) | Output::Refused { error, .. } => {
                return Err(Failure::from_web(error));
            }
            Output::Failed(error) => return Err(Failure::BrokeOff(error)),
            Output::Started { .. } | Output::Stopped | Output::Ended { .. } => {}
        }
        Ok(())
    }

    /// Lets go of the engine.
    pub fn close(&mut self) {
        self.state = State::Closed;
        self.waiting = None;
    }
}
