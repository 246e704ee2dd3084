//! What the server has shown of itself, in this session or in the title's earlier ones.

use serde::{Deserialize, Serialize};

use super::Ability;
use super::clock::{Clock, Discontinuities, SAME_START};
use super::notes::Notes;
use super::recorder::Recorder;
use crate::cache::{Cache, TitleId};
use crate::engine::Engine;
use crate::wire::dsmcc::Pts;

/// Reads the title's [`Notes`] into a session, and keeps them up to date with what that learns.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Notebook {
    pub jumps: Ability,
    /// The server has accepted a pause in this title, and has refused none since.
    pub pauses: bool,
    /// The server starts this session at another time stamp than the cached title, as a live feed does.
    pub has_other_start: bool,
    compared: Option<Compared>,
}

/// What the notes were last compared with. They need another look only if this changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Compared {
    title: TitleId,
    first_pts: Pts,
    media_port: Option<u16>,
    discontinuities: usize,
}

impl Notebook {
    pub(super) fn new() -> Self {
        Self { jumps: Ability::Unknown, pauses: false, compared: None, has_other_start: false }
    }

    /// Takes up what an earlier play, here or at a sibling, has learned of the server. The clock
    /// belongs to the content, so it is taken only if the session `is_trusted` to get the same.
    pub(super) fn load(&mut self, engine: &Engine, recorder: &mut Recorder, is_trusted: bool) {
        let Some(notes) = read(&engine.cache, recorder.upstream.title_id(engine)) else { return };
        self.pauses = notes.pauses;
        if notes.jumps && self.jumps == Ability::Unknown {
            self.jumps = Ability::Accepts;
        }
        let has_played = recorder.last_media().is_some();
        if !has_played {
            recorder.media_flow.from.set_port(notes.media_port);
        }
        if is_trusted && !recorder.is_clock_known() && (!has_played || recorder.is_recording()) {
            // A server that has given no position has not been moved from the title's start.
            let clock = Clock::at_start(notes.first_pts);
            recorder.clock = Clock { discontinuities: notes.discontinuities, ..clock };
        }
    }

    /// Brings the notes and the session's knowledge of the server's clock and port into agreement,
    /// unless they describe different content.
    pub(super) fn reconcile(&mut self, engine: &mut Engine, recorder: &mut Recorder) {
        let Some(first_pts) = recorder.clock.first_pts else { return };
        let title = recorder.upstream.title_id(engine);
        let port = recorder.media_flow.from.port();
        let media_port = recorder.last_media().map(|_| port);
        let own = &mut recorder.clock.discontinuities;
        let compared = Compared { title, first_pts, media_port, discontinuities: own.count() };
        match self.compared.replace(compared) {
            Some(last) if last == compared => return,
            // The engine has dropped the content that those discontinuities were in.
            Some(last) if last.title != title => *own = Discontinuities::default(),
            _ => {}
        }

        let mut notes = read(&engine.cache, title).unwrap_or(Notes {
            first_pts,
            media_port: port,
            discontinuities: Discontinuities::default(),
            jumps: self.jumps == Ability::Accepts,
            pauses: self.pauses,
        });
        let differs = first_pts.since(notes.first_pts).abs() > SAME_START;
        self.has_other_start = differs && engine.cache.title(title).segment_count() > 0;
        if self.has_other_start {
            return;
        }
        if differs {
            notes = Notes { first_pts, discontinuities: Discontinuities::default(), ..notes };
        }
        notes.media_port = media_port.unwrap_or(notes.media_port);
        notes.discontinuities.merge(own);
        own.clone_from(&notes.discontinuities);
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
