//! An extra session of a preload, which fetches one range while the main session fetches another.

use serde::{Deserialize, Serialize};

use crate::wire::Micros;

/// What an extra session is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Assignment {
    /// It plays what the main session has just stored, to show that the origin seeks, and that a
    /// seek in one session leaves the other alone.
    Trial,
    /// It records from one position until it runs into what is cached, or else up to the other.
    Range { from: Micros, until: Micros },
}

/// How an extra session is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ExtraState {
    /// The origin has yet to send what was asked for.
    Unproven,
    /// The trial has been passed, or the range is arriving.
    Proven,
    Done,
    /// The origin, or the link to it, is not up to several sessions.
    Failed,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Extra {
    pub assignment: Assignment,
    pub state: ExtraState,
    /// In a trial, how far the main session had come when the seek took effect.
    pub seam: Option<Micros>,
}

impl Extra {
    pub fn new(assignment: Assignment) -> Self {
        Self { assignment, state: ExtraState::Unproven, seam: None }
    }
}
