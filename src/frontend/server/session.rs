//! The states of a session.

use serde::{Deserialize, Serialize};

use super::Context;
use super::playback::Playback;
use super::reply::{self, Reply};
use super::setup::{Described, Setup};
use crate::wire::ip::Flow;
use crate::wire::rtsp::Message;

#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Session {
    None,
    SettingUp {
        id: String,
        setup: Setup,
    },
    /// The session has played, so its tracks are fixed.
    Started {
        id: String,
        playback: Box<Playback>,
    },
}

impl Session {
    pub fn id(&self) -> Option<&str> {
        match self {
            Self::None => None,
            Self::SettingUp { id, .. } | Self::Started { id, .. } => Some(id),
        }
    }

    pub fn playback(&self) -> Option<&Playback> {
        match self {
            Self::Started { playback, .. } => Some(playback),
            _ => None,
        }
    }

    pub fn playback_mut(&mut self) -> Option<&mut Playback> {
        match self {
            Self::Started { playback, .. } => Some(playback),
            _ => None,
        }
    }

    /// Answers a SETUP for a track of the `described` title. The first one begins the session.
    pub fn set_up(
        &mut self,
        cx: &mut Context<'_>,
        flow: Flow,
        described: &Described,
        request: &Message,
    ) -> Message {
        let Some(track) = described.track(request) else {
            return Message::reply(404, "Not Found (the title has no such track)");
        };
        match self {
            Self::None => {
                let mut setup = Setup::new(flow, described);
                let reply = setup.add(cx, track, request);
                if reply.is_success() {
                    *self = Self::SettingUp { id: format!("{:016x}", fastrand::u64(..)), setup };
                }
                reply
            }
            Self::SettingUp { setup, .. }
                if request.session().is_some() && setup.title.is_same_version(&described.title) =>
            {
                setup.add(cx, track, request)
            }
            _ => Message::reply(455, "Method Not Valid in This State"),
        }
    }

    pub fn play(&mut self, cx: &mut Context<'_>, request: &Message, uses_cache: bool) -> Reply {
        *self = match std::mem::replace(self, Self::None) {
            Self::SettingUp { id, setup } => {
                Self::Started { id, playback: Playback::new(cx, setup, request, uses_cache).into() }
            }
            other => other,
        };
        match self.playback_mut() {
            Some(playback) => playback.play(cx, request),
            None => Reply::Now(reply::no_session()),
        }
    }

    pub fn close(&mut self, cx: &mut Context<'_>) {
        if let Self::Started { playback, .. } = std::mem::replace(self, Self::None) {
            playback.close(cx);
        }
    }
}
