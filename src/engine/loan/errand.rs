//! What one viewer wants from siblings, and how that is going.

use std::cell::Cell;
use std::net::SocketAddr;
use std::time::Instant;

use super::Query;
use crate::cache::Identity;
use crate::cluster::Stock;
use crate::engine::Engine;
use crate::wire::Micros;

/// A sibling that has sent nothing for this long is not keeping a gap away.
const STILL_LENDING: Micros = Micros::secs(5);
/// For one window.
const MAX_LENDERS: usize = 3;

/// From and until.
pub type Window = (Micros, Micros);

/// Shared by a viewing and whoever runs it, who should stop once the viewing has let go.
#[derive(Debug)]
pub struct Errand {
    identity: Identity,
    generation: u64,
    tracks: Vec<u8>,
    /// What is missing now.
    pub window: Cell<Option<Window>>,
    /// Until a sibling has been told of the play.
    is_play: Cell<bool>,
    news: Cell<News>,
}

#[derive(Clone, Copy, Debug, Default)]
pub(in crate::engine) struct News {
    /// The first window has been gone through.
    pub is_settled: bool,
    /// A sibling has said that it has all of the title.
    pub is_complete: bool,
    /// The last window brought nothing.
    pub has_failed: bool,
    last_gain: Option<(Instant, SocketAddr)>,
}

impl Errand {
    pub(in crate::engine) fn new(
        identity: Identity,
        generation: u64,
        tracks: Vec<u8>,
        is_play: bool,
    ) -> Self {
        let (window, news) = Default::default();
        Self { identity, generation, tracks, window, is_play: is_play.into(), news }
    }

    pub(in crate::engine) fn news(&self) -> News {
        self.news.get()
    }

    pub(in crate::engine) fn is_for(&self, generation: u64) -> bool {
        self.generation == generation
    }

    pub fn is_lending(&self, now: Instant) -> bool {
        self.news().last_gain.is_some_and(|(at, _)| now < at + STILL_LENDING)
    }

    /// Whom to ask in turn, until one has something. The last to have had is first.
    pub fn lenders(&self, engine: &Engine, now: Instant, window: Window) -> Vec<SocketAddr> {
        let is_ours =
            engine.cache.find(&self.identity.key).is_some_and(|it| self.is_for(it.generation()));
        let all = engine.directory.lenders(&self.identity, Stock::mask(self.tracks.clone()), now);
        let likely = all.into_iter().filter(|(_, stock)| is_ours && stock.touches(window));
        let mut lenders: Vec<_> = likely.map(|(address, _)| address).collect();
        let last = self.news().last_gain.map(|(_, lender)| lender);
        lenders.sort_by_key(|&lender| Some(lender) != last);
        lenders.truncate(MAX_LENDERS);
        lenders
    }

    pub fn query(&self, engine: &Engine, window: Window) -> Query {
        let query = engine.query(self.identity.key, window, None);
        Query { tracks: self.tracks.clone(), is_play: self.is_play.get(), ..query }
    }

    pub fn note_offer(&self, is_complete: bool) {
        self.is_play.set(false);
        self.news.update(|news| News { is_complete: news.is_complete || is_complete, ..news });
    }

    pub fn note_gain(&self, now: Instant, lender: SocketAddr) {
        self.news.update(|news| News { last_gain: Some((now, lender)), has_failed: false, ..news });
    }

    /// Every lender has been tried for a window, or one has had something.
    pub fn settle(&self, has_gained: bool) {
        self.news.update(|news| News { is_settled: true, has_failed: !has_gained, ..news });
    }
}
