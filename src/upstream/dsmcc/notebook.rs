//! What the server has shown of itself, in this session or in the title's earlier ones.

use super::Ability;
use super::clock::Clock;
use super::notes::Notes;
use super::recorder::Recorder;
use crate::cache::{Cache, TitleId};
use crate::engine::Engine;
use crate::wire::Micros;
use crate::wire::dsmcc::Pts;

/// Reads the title's [`Notes`] into a session, and keeps them up to date with what that learns.
#[derive(Debug)]
pub(crate) struct Notebook {
    pub jumps: Ability,
    /// The server has accepted a pause in this title, and has refused none since.
    pub pauses: bool,
    saved: Option<Saved>,
}

/// What the notes were last saved from. They need saving again only if this changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Saved {
    title: TitleId,
    first_pts: Pts,
    media_port: u16,
    discontinuities: usize,
}

impl Notebook {
    pub(super) fn new() -> Self {
        Self { jumps: Ability::Unknown, pauses: false, saved: None }
    }

    /// Takes up what an earlier play, here or at a sibling, has learned of the server.
    pub(super) fn load(&mut self, engine: &Engine, recorder: &mut Recorder) {
        let Some(notes) = read(&engine.cache, recorder.upstream.title_id(engine)) else { return };
        self.pauses = notes.pauses;
        if notes.jumps && self.jumps == Ability::Unknown {
            self.jumps = Ability::Accepts;
        }
        if !recorder.is_clock_known() && recorder.last_media().is_none() {
            recorder.media_flow.from.set_port(notes.media_port);
            // A server that has just been selected stands at the title's start.
            let start = Some(notes.first_pts);
            let discontinuities = notes.discontinuities;
            recorder.clock =
                Clock { first_pts: start, reading: start, skew: Micros::ZERO, discontinuities };
        }
    }

    /// Stores what the session has learned of the server's clock and port.
    pub(super) fn save(&mut self, engine: &mut Engine, recorder: &Recorder) {
        let Some(first_pts) = recorder.clock.first_pts else { return };
        let title = recorder.upstream.title_id(engine);
        let media_port = recorder.media_flow.from.port();
        let discontinuities = &recorder.clock.discontinuities;
        let saved =
            Saved { title, first_pts, media_port, discontinuities: discontinuities.count() };
        if self.saved.replace(saved) == Some(saved) {
            return;
        }
        let stored = read(&engine.cache, title);
        let notes = Notes {
            first_pts,
            media_port,
            discontinuities: discontinuities.clone(),
            jumps: stored.as_ref().map_or(self.jumps == Ability::Accepts, |stored| stored.jumps),
            pauses: stored.map_or(self.pauses, |stored| stored.pauses),
        };
        engine.cache.set_notes(title, &notes.encode());
    }

    /// The server has accepted or refused a jump while it was stopped.
    pub(super) fn note_jump(&mut self, cache: &mut Cache, title: TitleId, accepted: bool) {
        self.jumps = if accepted { Ability::Accepts } else { Ability::Refuses };
        if let Some(notes) = read(cache, title) {
            cache.set_notes(title, &Notes { jumps: accepted, ..notes }.encode());
        }
    }

    /// The server has accepted or refused a pause during a play.
    pub(super) fn note_pause(&mut self, cache: &mut Cache, title: TitleId, accepted: bool) {
        self.pauses = accepted;
        if let Some(notes) = read(cache, title) {
            cache.set_notes(title, &Notes { pauses: accepted, ..notes }.encode());
        }
    }
}

fn read(cache: &Cache, title: TitleId) -> Option<Notes> {
    Notes::parse(cache.title(title).notes())
}
