//! One peer fetch: which siblings to ask, and what to tell the title of their answers.

use std::cell::Cell;
use std::net::SocketAddr;
use std::time::Instant;

use super::Query;
use crate::cluster::Stock;
use crate::engine::upstream::{Command, Event, State};
use crate::engine::{Engine, PeerSource, UpstreamHandle};
use crate::wire::Micros;

/// A sibling that has sent nothing for this long is not keeping a gap away.
const STILL_LENDING: Micros = Micros::secs(5);
/// How many siblings are tried in one round.
const MAX_LENDERS: usize = 3;

/// From and until.
pub type Window = (Micros, Micros);

#[derive(Debug)]
pub struct Errand {
    upstream: UpstreamHandle,
    source: PeerSource,
    /// Until a sibling has been told of the play.
    is_play: Cell<bool>,
    last_gain: Cell<Option<(Instant, SocketAddr)>>,
}

impl Errand {
    /// Takes a peer fetch that a title has asked for.
    pub fn poll(engine: &mut Engine) -> Option<Self> {
        let (upstream, source) = engine.poll_peer_fetch()?;
        Some(Self { upstream, is_play: source.is_play.into(), source, last_gain: Cell::new(None) })
    }

    pub fn is_closed(&self, engine: &Engine) -> bool {
        self.upstream.state(engine) == State::Lost
    }

    /// Begins a round, if something is missing. End it with [`Self::settle`].
    pub fn begin_round(&self, engine: &mut Engine) -> Option<Window> {
        match self.upstream.poll_command(engine)? {
            Command::Start { from, until } => from.zip(until),
            Command::Stop | Command::Close => None,
        }
    }

    pub fn is_lending(&self, now: Instant) -> bool {
        self.last_gain.get().is_some_and(|(at, _)| now < at + STILL_LENDING)
    }

    /// Whom to ask in turn, until one has something. The last to have had is first.
    pub fn lenders(&self, engine: &Engine, now: Instant, window: Window) -> Vec<SocketAddr> {
        let PeerSource { identity, generation, tracks, .. } = &self.source;
        let is_ours =
            engine.cache.find(&identity.key).is_some_and(|title| title.generation() == *generation);
        let all = engine.directory.lenders(identity, Stock::mask(tracks.clone()), now);
        let likely = all.into_iter().filter(|(_, stock)| is_ours && stock.touches(window));
        let mut lenders: Vec<_> = likely.map(|(address, _)| address).collect();
        let last = self.last_gain.get().map(|(_, lender)| lender);
        lenders.sort_by_key(|&lender| Some(lender) != last);
        lenders.truncate(MAX_LENDERS);
        lenders
    }

    pub fn query(&self, engine: &Engine, window: Window) -> Query {
        let query = engine.query(self.source.identity.key, window, None);
        Query { tracks: self.source.tracks.clone(), is_play: self.is_play.get(), ..query }
    }

    pub fn note_offer(&self, engine: &mut Engine, now: Instant, is_complete: bool) {
        self.is_play.set(false);
        self.upstream.report(engine, now, Event::Offered { is_complete });
    }

    pub fn note_gain(&self, engine: &mut Engine, now: Instant, lender: SocketAddr) {
        self.last_gain.set(Some((now, lender)));
        self.upstream.report(engine, now, Event::Segment);
    }

    /// Every lender has been tried for a window, or one has had something.
    pub fn settle(&self, engine: &mut Engine, now: Instant, has_gained: bool) {
        let event =
            if has_gained { Event::Stopped } else { Event::Refused { blames_position: false } };
        self.upstream.report(engine, now, event);
    }
}
