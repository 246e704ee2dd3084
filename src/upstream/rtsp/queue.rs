//! The requests that a client has yet to make, one at a time, and how this origin is best stopped.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use super::{Description, Track};
use crate::clock::Instant;
use crate::wire::Micros;

/// Media that still comes this long after a PAUSE was answered shows that pausing does not work.
const DRAIN_TIME: Micros = Micros::millis(500);

/// One request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Step {
    Pause,
    /// This is sent right behind a PLAY, so that not even a first frame gets out.
    PauseAtOnce,
    /// An origin that is playing may queue a PLAY behind the present one (RFC 2326 §10.5).
    PauseToSeek,
    Teardown,
    /// Some origins issue the session's id in answer to OPTIONS, and hang up on a DESCRIBE
    /// without it.
    Greet,
    Describe,
    Setup(usize),
    /// One of the owner's parameters is set in a new session.
    SetParameter(usize),
    PlayFrom(Option<Micros>),
    /// The viewer's own PLAY, which has had to wait for the steps before it.
    ViewersPlay,
    KeepAlive,
}

impl Step {
    pub fn method(self) -> &'static str {
        match self {
            Self::Pause | Self::PauseAtOnce | Self::PauseToSeek => "PAUSE",
            Self::Teardown => "TEARDOWN",
            Self::Greet | Self::KeepAlive => "OPTIONS",
            Self::Describe => "DESCRIBE",
            Self::Setup(_) => "SETUP",
            Self::SetParameter(_) => "SET_PARAMETER",
            Self::PlayFrom(_) | Self::ViewersPlay => "PLAY",
        }
    }
}

/// What the origin's session is doing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Activity {
    #[default]
    Idle,
    /// It has agreed to play, and has not been stopped since.
    Playing,
    /// It agreed to our PAUSE at this time, so its media should soon stop.
    Paused(Instant),
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct RequestQueue {
    pub steps: VecDeque<Step>,
    pub activity: Activity,
    /// The origin goes on sending after PAUSE, as VLC does for over a second, or refuses it. It is
    /// stopped with TEARDOWN instead, and set up again if it is needed.
    pause_fails: bool,
    /// The origin is known to take a request that arrives together with another. VLC drops it.
    pipelines: bool,
}

impl RequestQueue {
    /// Goes by the `Server` header for what could otherwise be learned only at a cost.
    pub fn recognise(&mut self, server: &str) {
        self.pause_fails |= server.starts_with("VLC/");
        self.pipelines |= server.starts_with("GStreamer") || server.starts_with("millpond/");
    }

    pub fn is_playing(&self) -> bool {
        self.activity == Activity::Playing
    }

    /// Whether a PAUSE may follow a PLAY with no wait for the reply. A session that is already
    /// playing would be left paused if the PLAY were refused.
    pub fn can_pause_at_once(&self) -> bool {
        self.pipelines && !self.pause_fails && !self.is_playing()
    }

    /// The request that stops this origin.
    pub fn stop_step(&self) -> Step {
        if self.pause_fails { Step::Teardown } else { Step::Pause }
    }

    /// PAUSE has not stopped the origin, so TEARDOWN does, now and from now on.
    pub fn give_up_on_pause(&mut self) {
        self.pause_fails = true;
        self.steps.push_front(Step::Teardown);
    }

    /// Queues the requests that the owner once set the session up with.
    pub fn push_new_session(&mut self, description: Option<&Description>, tracks: &[Track]) {
        match description {
            // An owner who went straight to SETUP made no such request.
            Some(description) => {
                if let Some(describe) = &description.request {
                    if describe.session().is_some() {
                        self.steps.push_back(Step::Greet);
                    }
                    self.steps.push_back(Step::Describe);
                }
            }
            // The session is not cached, so this step cannot be written, which fails the start.
            None => self.steps.push_back(Step::Describe),
        }
        let wanted = (0..tracks.len()).filter(|&track| !tracks[track].is_torn_down);
        self.steps.extend(wanted.map(Step::Setup));
    }

    /// Media has come from the origin.
    pub fn handle_media(&mut self, now: Instant) {
        if let Activity::Paused(since) = self.activity
            && self.steps.is_empty()
            && now > since + DRAIN_TIME
        {
            log::debug!("an origin goes on sending after PAUSE, so it is stopped with TEARDOWN");
            self.activity = Activity::Idle;
            self.give_up_on_pause();
        }
    }
}
