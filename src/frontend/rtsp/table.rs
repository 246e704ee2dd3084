//! The sessions that have been set up over one connection.

use serde::{Deserialize, Serialize};

use super::session::Session;

/// Finds a session by the id that its viewer knows.
///
/// It has room for one, which is the connection's first. Any other at the same time is not in the
/// table, so its requests and media are only relayed.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct SessionTable {
    only: Option<Session>,
}

impl SessionTable {
    pub fn find(&mut self, id: Option<&str>) -> Option<&mut Session> {
        self.only.as_mut().filter(|session| Some(session.id()) == id)
    }

    /// Adds a session if there is room.
    pub fn add(&mut self, session: Session) {
        self.only.get_or_insert(session);
    }

    /// The session that anything without an id is about: media, hang-ups and our own requests.
    pub fn current(&self) -> Option<&Session> {
        self.only.as_ref()
    }

    pub fn current_mut(&mut self) -> Option<&mut Session> {
        self.only.as_mut()
    }

    pub fn remove_if(&mut self, condition: impl FnOnce(&Session) -> bool) -> Option<Session> {
        self.only.take_if(|session| condition(session))
    }
}
