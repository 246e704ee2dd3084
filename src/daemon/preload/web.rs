//! A web upstream that belongs to the box, for a preload of one of the box's own titles.

use std::net::SocketAddr;
use std::task::{self, Poll};

use super::failure::Failure;
use crate::clock::Instant;
use crate::engine::upstream::Command;
use crate::engine::{Engine, Source, UpstreamHandle};
use crate::metrics::Bypass;
use crate::upstream::web::{Output, Request, Selection, Task};
use crate::wire::Micros;
use crate::wire::ip::Flow;

pub struct WebSession {
    /// The address of the box's own server.
    server: SocketAddr,
    task: Task,
    state: State,
    /// The last command was to start past the title's start.
    is_seeking: bool,
    pub bytes_fetched: u64,
}

enum State {
    Opening,
    /// The title is open, and the engine has yet to be told.
    Ready(Selection),
    Attached(Selection, UpstreamHandle),
    Closed,
}

impl WebSession {
    pub fn open(mut task: Task, server: SocketAddr, url: &str) -> Self {
        task.send(Request::Open(url.into()));
        Self { server, task, state: State::Opening, is_seeking: false, bytes_fetched: 0 }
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
        if let State::Attached(_, upstream) = self.state {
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
                self.bytes_fetched += packets.size();
                engine.metrics.preloaded_bytes.inc_by(packets.size());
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
    }
}
