//! What a title knows of a fetch from sibling boxes.

use std::collections::HashMap;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::UpstreamId;
use crate::clock::Instant;
use crate::engine::planner::SiblingHelp;
use crate::engine::upstream::{Command, Event, State};
use crate::wire::Micros;

/// Siblings that have sent nothing for this long are not keeping a gap away.
const STILL_DELIVERING: Micros = Micros::secs(5);

/// The peer fetches of a title. Each is filed under the session with the origin that it spares,
/// and that takes over if the siblings fail.
pub type PeerFetches = HashMap<UpstreamId, PeerFetch>;

/// An upstream that fetches from siblings, in rounds. Each round asks for what is missing then.
#[derive(Debug, Serialize, Deserialize)]
pub struct PeerFetch {
    /// Tells it from an earlier fetch that spared the same session.
    pub serial: u64,
    /// The generation of our copy that it adds to.
    pub generation: u64,
    /// How far ahead of the viewer it is meant to stay.
    pub reach: Micros,
    /// The positions that are missing now.
    pub wanted: Option<Range<Micros>>,
    pub waiting_play: Option<WaitingPlay>,
    is_in_round: bool,
    last_round: Option<RoundOutcome>,
    /// A sibling has said that it has all of the title.
    has_complete_copy: bool,
    last_segment: Option<Instant>,
}

/// A request to play that is put off while its first segments come.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct WaitingPlay {
    pub target: Micros,
    pub since: Instant,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum RoundOutcome {
    Gained,
    Nothing,
}

impl PeerFetch {
    pub fn new(serial: u64, generation: u64, reach: Micros) -> Self {
        Self {
            serial,
            generation,
            reach,
            wanted: None,
            waiting_play: None,
            is_in_round: false,
            last_round: None,
            has_complete_copy: false,
            last_segment: None,
        }
    }

    pub fn state(&self) -> State {
        if self.is_in_round { State::Playing } else { State::Idle }
    }

    /// Begins a round, if the last has ended and something is missing.
    pub fn poll_command(&mut self) -> Option<Command> {
        if self.is_in_round {
            return None;
        }
        let wanted = self.wanted.clone()?;
        self.is_in_round = true;
        Some(Command::Start { from: Some(wanted.start), until: Some(wanted.end) })
    }

    pub fn handle_event(&mut self, now: Instant, event: Event<'_>) {
        match event {
            Event::Offered { is_complete } => self.has_complete_copy |= is_complete,
            Event::Segment => {
                self.last_segment = Some(now);
                if self.last_round.is_some() {
                    self.last_round = Some(RoundOutcome::Gained);
                }
            }
            Event::Stopped => self.end_round(RoundOutcome::Gained),
            Event::Refused { .. } | Event::Lost => self.end_round(RoundOutcome::Nothing),
            // The other events are about packets, which siblings do not send.
            _ => {}
        }
    }

    fn end_round(&mut self, outcome: RoundOutcome) {
        self.is_in_round = false;
        self.last_round = Some(outcome);
    }

    pub fn has_finished_a_round(&self) -> bool {
        self.last_round.is_some()
    }

    pub fn help(&self, now: Instant) -> SiblingHelp {
        SiblingHelp {
            is_delivering: self.last_segment.is_some_and(|at| now < at + STILL_DELIVERING),
            has_promised_rest: self.reach == Micros::FOREVER
                && self.has_complete_copy
                && self.last_round != Some(RoundOutcome::Nothing),
        }
    }
}
