//! A fetch ahead of a viewer or a preload: the upstream that a title sees its siblings as.
//!
//! It works in rounds. In each, the title says what is missing, and siblings are asked for that in
//! turn until one of them has something.

use std::collections::VecDeque;
use std::net::SocketAddr;

use super::import::Import;
use super::limits::Limits;
use super::message::{Query, Route, to_json};
use super::transfer::{News, Response, Step, Transfer};
use crate::clock::Instant;
use crate::cluster::Replica;
use crate::engine::upstream::{self, Command, Event};
use crate::engine::{Engine, PeerSource, UpstreamHandle};
use crate::metrics::Purpose;
use crate::wire::Micros;

/// This is long enough for the title to have seen what the last round brought.
const BETWEEN_ROUNDS: Micros = Micros::millis(250);
/// The longer pause between rounds, once siblings have sent nothing for [`STILL_DELIVERING`].
const AFTER_NOTHING: Micros = Micros::secs(1);
const STILL_DELIVERING: Micros = Micros::secs(5);
/// How many siblings are tried in one round.
const MAX_SIBLINGS: usize = 3;

#[derive(Debug)]
pub(super) struct ViewerFetch {
    upstream: UpstreamHandle,
    source: PeerSource,
    state: State,
    /// When the last segment came, and from whom.
    last_gain: Option<(Instant, SocketAddr)>,
    /// The sibling that all of our copy has come from, so that a check of our copy against the
    /// origin holds for that sibling's too.
    sole_source: Option<(SocketAddr, Import)>,
}

#[derive(Debug)]
enum State {
    Resting {
        until: Instant,
    },
    InRound(Box<Round>),
    /// The title has no more use for this fetch.
    Closed,
}

#[derive(Debug)]
struct Round {
    query: Query,
    /// The sibling that is being asked, if one is.
    transfer: Option<Transfer>,
    untried: VecDeque<SocketAddr>,
    has_gained: bool,
}

impl ViewerFetch {
    pub fn new(now: Instant, upstream: UpstreamHandle, source: PeerSource) -> Self {
        let state = State::Resting { until: now };
        Self { upstream, source, state, last_gain: None, sole_source: None }
    }

    pub fn poll(&mut self, engine: &mut Engine, now: Instant, limits: &mut Limits) -> Option<Step> {
        match &mut self.state {
            State::Closed => None,
            State::Resting { until } if now < *until => None,
            State::Resting { .. } => {
                if let Some(confirmation) = self.take_confirmation(engine, now) {
                    return Some(confirmation);
                }
                self.state = self.next_round(engine, now);
                self.poll(engine, now, limits)
            }
            State::InRound(round) => {
                if self.upstream.state(engine) == upstream::State::Lost {
                    round.cancel(limits);
                }
                if let Some(transfer) = round.transfer() {
                    let step = transfer.poll(engine, now, limits)?;
                    if matches!(step, Step::Done { .. }) {
                        round.transfer = None;
                    }
                    return Some(step);
                }
                let has_gained = round.has_gained;
                self.end_round(engine, now, has_gained);
                None
            }
        }
    }

    pub fn handle_response(
        &mut self,
        engine: &mut Engine,
        now: Instant,
        limits: &mut Limits,
        response: Response<'_>,
    ) {
        // Outside a round this answers a confirmation, on which nothing depends.
        let State::InRound(round) = &mut self.state else { return };
        let Some(transfer) = &mut round.transfer else { return };
        match transfer.handle_response(engine, now, limits, response) {
            Some(News::Manifest { is_complete }) => {
                self.source.is_play = false;
                round.query.is_play = false;
                self.upstream.report(engine, now, Event::Offered { is_complete });
            }
            Some(News::Segment { is_first }) => {
                let sibling = transfer.sibling();
                if is_first {
                    self.sole_source = transfer.import().map(|import| (sibling, import.clone()));
                } else if self.sole_source.as_ref().is_some_and(|(sole, _)| *sole != sibling) {
                    self.sole_source = None;
                }
                round.has_gained = true;
                self.last_gain = Some((now, sibling));
                self.upstream.report(engine, now, Event::Segment);
            }
            None => {}
        }
    }

    pub fn deadline(&self, engine: &Engine, now: Instant, limits: &Limits) -> Option<Instant> {
        match &self.state {
            State::Resting { until } => Some(*until),
            State::InRound(round) => match &round.transfer {
                Some(transfer) => transfer.deadline(engine, now, limits),
                None => Some(now),
            },
            State::Closed => None,
        }
    }

    pub fn is_closed(&self) -> bool {
        matches!(self.state, State::Closed)
    }

    /// Carries out the title's next command.
    fn next_round(&self, engine: &mut Engine, now: Instant) -> State {
        let (from, until) = match self.upstream.poll_command(engine) {
            Some(Command::Start { from, until }) => {
                (from.unwrap_or_default(), until.unwrap_or(Micros::FOREVER))
            }
            Some(Command::Close) => return State::Closed,
            Some(Command::Stop) => {
                self.upstream.report(engine, now, Event::Stopped);
                return State::Resting { until: now + BETWEEN_ROUNDS };
            }
            None => return State::Resting { until: now + BETWEEN_ROUNDS },
        };
        let untried = self.choose_siblings(engine, now, from, until);
        let name = &self.source.identity.name;
        log::debug!("asking siblings {untried:?} for {from} to {until} of {name}");
        let query = Query {
            tracks: self.source.tracks.clone(),
            is_play: self.source.is_play,
            ..Query::new(self.source.identity.key, from, until)
        };
        State::InRound(Box::new(Round { query, transfer: None, untried, has_gained: false }))
    }

    /// Returns the siblings that are likely to have some of a span, in the order to ask them in.
    /// The one that sent the last segment comes first.
    fn choose_siblings(
        &self,
        engine: &Engine,
        now: Instant,
        from: Micros,
        until: Micros,
    ) -> VecDeque<SocketAddr> {
        let PeerSource { identity, generation, tracks, .. } = &self.source;
        if engine.cache.find(&identity.key).is_none_or(|ours| ours.generation() != *generation) {
            return VecDeque::new();
        }
        let last = self.last_gain.map(|(_, sibling)| sibling);
        let mut siblings = VecDeque::new();
        for (sibling, replica) in
            engine.directory.sources_for(identity, Replica::mask(tracks.clone()), now)
        {
            if !replica.touches((from, until)) {
                continue;
            }
            if Some(sibling) == last {
                siblings.push_front(sibling);
            } else {
                siblings.push_back(sibling);
            }
        }
        siblings.truncate(MAX_SIBLINGS);
        siblings
    }

    fn end_round(&mut self, engine: &mut Engine, now: Instant, has_gained: bool) {
        let event =
            if has_gained { Event::Stopped } else { Event::Refused { blames_position: false } };
        self.upstream.report(engine, now, event);
        let is_delivering = self.last_gain.is_some_and(|(at, _)| now < at + STILL_DELIVERING);
        let pause = if is_delivering { BETWEEN_ROUNDS } else { AFTER_NOTHING };
        self.state = State::Resting { until: now + pause };
    }

    /// Returns the request that tells the sole source, once, that the origin has confirmed its copy.
    fn take_confirmation(&mut self, engine: &Engine, now: Instant) -> Option<Step> {
        let (sibling, import) = self.sole_source.as_ref()?;
        let body = to_json(&import.confirmation(engine, now)?);
        let sibling = *sibling;
        log::debug!("telling sibling {sibling} that {} is unchanged", self.source.identity.name);
        self.sole_source = None;
        Some(Step::Ask { sibling, route: Route::Confirm, body })
    }
}

impl Round {
    /// Returns the transfer that is under way, or else begins one with the next sibling. Returns
    /// `None` once a sibling has had something, or all have been tried.
    fn transfer(&mut self) -> Option<&mut Transfer> {
        if self.transfer.is_none() && !self.has_gained {
            let sibling = self.untried.pop_front()?;
            self.transfer = Some(Transfer::new(sibling, Purpose::Viewer, self.query.clone()));
        }
        self.transfer.as_mut()
    }

    fn cancel(&mut self, limits: &mut Limits) {
        self.untried.clear();
        if let Some(transfer) = self.transfer.take() {
            transfer.cancel(limits);
        }
    }
}
