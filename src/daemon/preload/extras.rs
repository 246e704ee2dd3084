//! Opens and ends a preload's extra sessions, as the engine's [`Split`] asks.

use std::net::SocketAddr;
use std::time::Duration;

use tokio::time::timeout;

use super::attempt::{Attempt, Purpose};
use super::environment::Environment;
use super::session::Session;
use super::tickets::{Ticket, Tickets};
use crate::clock::Instant;
use crate::config::Url;
use crate::daemon::driver::Driver;
use crate::daemon::origins;
use crate::engine::{Assignment, ExtraState, Split, SplitStep};

/// The job waits meanwhile, so an origin that takes longer counts as having refused.
const CONNECT_TIME: Duration = Duration::from_secs(2);

/// The extra sessions beside one main session.
pub(super) struct Extras<'a> {
    env: &'a Environment,
    tickets: &'a Tickets,
    ticket: &'a Ticket,
    url: &'a Url,
    server: SocketAddr,
    split: Split,
    sessions: Vec<Session>,
    /// What the sessions that have been taken off the list had fetched.
    bytes_before: u64,
}

impl<'a> Extras<'a> {
    pub fn new(
        env: &'a Environment,
        tickets: &'a Tickets,
        ticket: &'a Ticket,
        url: &'a Url,
        server: SocketAddr,
    ) -> Self {
        let split = Split::new(server.ip());
        Self { env, tickets, ticket, url, server, split, sessions: Vec::new(), bytes_before: 0 }
    }

    pub fn is_empty(&self) -> bool {
        self.sessions.is_empty()
    }

    pub fn bytes_fetched(&self) -> u64 {
        self.bytes_before + self.sessions.iter().map(bytes_fetched).sum::<u64>()
    }

    pub async fn poll(&mut self, main: &Driver<Attempt>) {
        let mut states = Vec::new();
        for session in &self.sessions {
            let state = session.driver.with_machine(|attempt| attempt.extra_state());
            states.push(state.flatten().unwrap_or(ExtraState::Failed));
        }
        let ranges = self.allowed_ranges();
        let step = main.with(Instant::now(), |attempt, cx| {
            Some(self.split.poll(cx.engine, cx.now, attempt.preload()?, &states, ranges))
        });
        match step.flatten() {
            None | Some(SplitStep::Wait) => {}
            Some(SplitStep::Open(assignments)) => self.open(main, assignments).await,
            Some(SplitStep::EndTrial) => self.end_first(1).await,
            Some(SplitStep::EndAll) => self.end_all().await,
        }
    }

    /// Keeps preloads at this origin to one session for a while.
    pub fn give_up(&mut self) {
        self.env.host.engine.with(|engine| self.split.give_up(engine, Instant::now()));
    }

    pub async fn end_all(&mut self) {
        self.end_first(self.sessions.len()).await;
        self.ticket.has_extras.set(false);
    }

    /// Several titles from one origin have a session each already, and need the room.
    fn allowed_ranges(&self) -> usize {
        let config = self.env.config.get();
        let is_alone = self.tickets.running_at(self.server.ip()).len() == 1;
        let is_camera = config.origin(self.server).is_some_and(|rule| rule.single_session);
        if is_alone && !is_camera && !origins::is_own(&config, self.server) {
            config.preload.ranges
        } else {
            1
        }
    }

    async fn open(&mut self, main: &Driver<Attempt>, assignments: Vec<Assignment>) {
        let main_ssrc = main.with_machine(|attempt| attempt.stated_ssrc()).flatten();
        self.ticket.has_extras.set(true);
        for assignment in assignments {
            let purpose = Purpose::Extra { assignment, state: ExtraState::Unproven, main_ssrc };
            let opening = Attempt::open(self.env, self.server, self.url, purpose);
            let Ok(Ok(attempt)) = timeout(CONNECT_TIME, opening).await else {
                self.give_up();
                return self.end_all().await;
            };
            self.sessions.push(Session::spawn(self.env, attempt));
        }
    }

    async fn end_first(&mut self, count: usize) {
        let mut endings = Vec::new();
        for session in self.sessions.drain(..count) {
            self.bytes_before += bytes_fetched(&session);
            endings.push(session.end());
        }
        for ending in endings {
            ending.await;
        }
    }
}

fn bytes_fetched(session: &Session) -> u64 {
    session.driver.with_machine(|attempt| attempt.bytes_fetched()).unwrap_or_default()
}
